"""Running the command line, in this process or in a subprocess."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

from steadyprice.cli import run

COMMAND = [sys.executable, "-m", "steadyprice"]


class CommandResult(NamedTuple):
    exit_code: int
    stdout: str
    stderr: str

    @property
    def json(self):
        assert self.exit_code in (0, 130), self.stderr
        return json.loads(self.stdout)


def make_cli_runner(capsys):
    def run_command(*arguments):
        code = run([str(argument) for argument in arguments])
        return CommandResult(code, *capsys.readouterr())

    return run_command


def run_subprocess(*arguments, **environment):
    command = [*COMMAND, *map(str, arguments)]
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    process = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    return CommandResult(process.returncode, process.stdout, process.stderr)


def install_plugin(directory, name, source):
    """Write a one-module plugin to `directory`, for a process that has it on its PYTHONPATH."""
    (directory / f"{name}.py").write_text(source)
    info = directory / f"{name}-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[steadyprice]\n{name} = {name}\n")
