"""The command line in a subprocess: signals, pipes, terminals, plugins and imports."""

import contextlib
import os
import re
import signal
import subprocess

import pytest

import steadyprice
from support.commands import COMMAND, install_plugin, run_subprocess

SLOW_SOLVE = ["solve", "example:synthetic", "--aggregate"]
SIGNAL_PLUGIN = """
import os, signal, time
from steadyprice import hookimpl
from steadyprice.api.checkpoints import MIN_SAVE_INTERVAL_SECONDS

@hookimpl
def steadyprice_progress(iteration):
    number = int(os.environ["SIGNAL"])
    if iteration.number == 3 and number == signal.SIGKILL:
        time.sleep(MIN_SAVE_INTERVAL_SECONDS)
    if iteration.number == 5:
        signal.raise_signal(number)
"""
SHADOWING_PLUGIN = """
from steadyprice import hookimpl

@hookimpl
def steadyprice_register(registrar):
    registrar.add("oracle", "noisy", "steadyprice.oracles.noisy:Noisy")
    registrar.add("oracle", "fast", "steadyprice.oracles.noisy:Noisy")
    registrar.add("master", "hollow", object)
"""
ALIAS_PLUGIN = """
from steadyprice import hookimpl

@hookimpl
def steadyprice_register(registrar):
    registrar.add("oracle", "{}", "steadyprice.oracles.noisy:Noisy")
"""

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")


def solve_with_signal(directory, name):
    install_plugin(directory, "signaller", SIGNAL_PLUGIN)
    number = int(getattr(signal, name))
    return run_subprocess(
        *SLOW_SOLVE, "--out", directory / "out", PYTHONPATH=directory, SIGNAL=number
    )


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_signal_exits_130_with_the_best_prices_written(name, tmp_path):
    output = solve_with_signal(tmp_path, name)
    assert output.exit_code == 130, output.stderr
    result = steadyprice.read_result(tmp_path / "out")
    assert (result.status, result.iterations) == ("interrupted", 5)
    assert result.bound >= result.history[0].estimate - 1e-6
    assert "interrupted" in output.stdout


@posix
def test_killed_run_resumes_to_the_same_bound(tmp_path, cli):
    assert solve_with_signal(tmp_path, "SIGKILL").exit_code == -signal.SIGKILL
    resumed = cli(*SLOW_SOLVE, "--out", "out", "--resume", "--json")
    assert resumed.stderr.splitlines()[1].split()[0] != "1"
    uninterrupted = cli("solve", "example:synthetic", "--json")
    assert resumed.json["bound"] == pytest.approx(uninterrupted.json["bound"], rel=1e-5)


@posix
@pytest.mark.parametrize(("closed", "code"), [("stdout", 1), ("stderr", 0)])
def test_closed_pipe_loses_no_file_and_gives_no_traceback(closed, code, tmp_path):
    read_end, write_end = os.pipe()
    os.close(read_end)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, closed: write_end}
    command = [*COMMAND, "solve", "example:synthetic", "--out", tmp_path]
    output = subprocess.run(command, **streams, text=True, timeout=300)
    os.close(write_end)
    assert output.returncode == code
    assert not re.search("Traceback|Exception|Error", output.stderr or "")
    assert steadyprice.read_result(tmp_path).status == "converged"


@posix
def test_terminal_gets_a_live_line_with_the_log_above_it():
    screen, terminal = os.openpty()
    command = [*COMMAND, "solve", "example:synthetic", "--verbose"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment) as child:
        os.close(terminal)
        screen_output = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(screen, 4096):
                screen_output += chunk
    os.close(screen)
    assert child.returncode == 0
    assert re.search(rb"iteration \x1b\[1m\d+.*converged", screen_output, re.DOTALL)
    assert not re.search(rb"iteration +step +estimate", screen_output)
    assert re.search(rb"\r\x1b\[2Kinfo: ", screen_output)  # The live line is erased first.


@pytest.mark.parametrize(
    ("command", "other_modules"), [("--help", {"numpy", "attrs"}), ("plugins", set())]
)
def test_quick_commands_import_nothing_heavy(command, other_modules):
    output = run_subprocess(command, PYTHONPROFILEIMPORTTIME=1)
    imported = set(re.findall(r"\| +(\w+)", output.stderr))
    assert "click" in imported
    heavy = {"numba", "pyscipopt", "scipy", "highspy", "rich", "cattrs", "matplotlib", "pandas"}
    assert imported & (heavy | other_modules) == set()


def test_plugins_lists_components_and_reports_failures(tmp_path):
    install_plugin(tmp_path, "broken", "import a_module_that_is_absent")
    install_plugin(tmp_path, "claimant", SHADOWING_PLUGIN)
    install_plugin(tmp_path, "rival", ALIAS_PLUGIN.format("fast"))
    output = run_subprocess("plugins", "--json", PYTHONPATH=tmp_path)
    listing = output.json
    (noisy,) = [p for p in listing["parts"] if (p["name"], p["package"]) == ("noisy", "claimant")]
    assert (noisy["kind"], noisy["version"], noisy["options"]["seed"]) == ("oracle", "1.0", 0)
    failures = "\n".join(listing["failures"])
    for pattern in (
        '"broken".*a_module_that_is_absent',
        'both claim the oracle "fast"; write .*rival/fast',
        "hollow.*lacks start",
    ):
        assert re.search(pattern, failures)
    assert "noisy" not in failures
    assert "steadyprice/noisy" in [part["name"] for part in listing["parts"]]
    (warning,) = listing["warnings"]
    assert re.search('"claimant".* hides .* claimant/noisy or steadyprice/noisy', warning)
    assert warning in output.stderr


def test_plugins_and_version_print_text(cli):
    assert re.search(r"noisy +\(steadyprice 0\.\d.*\n.*\n +error=0.1 seed=0", cli("plugins").stdout)
    assert cli("--version").stdout == f"steadyprice {steadyprice.__version__}\n"
