"""An earlier release, installed in its own environment as a baseline for the benchmarks."""

import functools
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from support import solve_figures

ROOT = Path(__file__).parents[2]


@functools.cache
def get_release_python(commit):
    """Return the interpreter of an environment with `commit` installed, building it if needed."""

    environment = ROOT / "build" / f"release-{commit}"
    if not (environment / "bin/steadyprice").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", environment], check=True)
        source = environment / "source.tar.gz"
        archive = ["git", "-C", ROOT, "archive", "--prefix=source/", "-o", source, commit]
        subprocess.run(archive, check=True)
        subprocess.run([environment / "bin/pip", "install", "-q", source], check=True)
    return str(environment / "bin/python")


@functools.cache
def measure_solve(python, source, **settings):
    """Return the figures of a solve on one worker, under the interpreter `python`."""
    command = [python, "-P", solve_figures.__file__, source, json.dumps({"workers": 1, **settings})]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return SimpleNamespace(**json.loads(process.stdout))
