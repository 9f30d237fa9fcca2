"""The kernels are compiled once and cached, wherever the package is installed."""

import logging
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from steadyprice import PluginError
from steadyprice.compiled import Kernels, machine_code
from steadyprice.dual.master import kernels as master_kernels

ENTRY_SOURCE = """
import numba, numpy

def main(address, shape):
    values = numba.carray(address[0], shape[0][:1], numpy.float64)
    for index in range(len(values)):
        values[index] *= {factor}
"""


@pytest.fixture
def package(monkeypatch, tmp_path):
    """The directory of a kernel package, with an empty cache."""
    (directory := tmp_path / "scaling").mkdir()
    (directory / "__init__.py").touch()
    (directory / "entry.py").write_text(ENTRY_SOURCE.format(factor=2))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    yield directory
    for module in ("scaling", "scaling.entry"):
        sys.modules.pop(module, None)


@pytest.fixture
def run_kernels(package, caplog):
    """Loads the kernels again, and returns their result for 1 and the compilation count."""

    def load_and_run():
        with caplog.at_level(logging.INFO, "steadyprice"):
            Kernels("scaling", "the scaler").bind([values := np.ones(1)])()
        return values[0], caplog.text.count("Compiling the scaler")

    return load_and_run


def test_compilation_is_announced_and_repeated_only_after_a_change(package, run_kernels):
    assert [run_kernels(), run_kernels()] == [(2, 1), (2, 1)]
    (package / "entry.py").write_text(ENTRY_SOURCE.format(factor=30))
    assert run_kernels() == (30, 2)


def test_corrupt_cache_is_replaced(run_kernels, tmp_path):
    run_kernels()
    (stored,) = tmp_path.rglob("*.bin")
    stored.write_bytes(stored.read_bytes()[:-10])
    assert [run_kernels(), run_kernels()] == [(2, 2), (2, 2)]


def test_background_compilation_fills_cache(run_kernels, caplog):
    with machine_code.compile_in_background("scaling", "the scaler"):
        caplog.clear()
    assert run_kernels() == (2, 0)


def test_read_only_package_uses_user_cache(package, run_kernels, monkeypatch):
    (package / "__pycache__").touch()  # Unlike permissions, a file also blocks root.
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(package.parent / "user"))
    assert [run_kernels(), run_kernels()] == [(2, 1), (2, 1)]
    assert list((package.parent / "user").rglob("*.bin"))


def test_unwritable_cache_runs_with_warning(run_kernels, tmp_path, caplog):
    (tmp_path / "cache").touch()
    assert run_kernels() == (2, 1)
    assert "Set NUMBA_CACHE_DIR" in caplog.text


def test_cache_path_depends_on_numba_version(package, monkeypatch):
    before = machine_code._get_cache_paths("scaling")
    version = machine_code._get_version
    monkeypatch.setattr(
        machine_code, "_get_version", lambda name: "9" if name == "numba" else version(name)
    )
    assert machine_code._get_cache_paths("scaling") != before


def test_kernels_needing_numba_runtime_run_in_process(package, run_kernels, caplog):
    (package / "entry.py").write_text(
        ENTRY_SOURCE.format(factor="len(numpy.ones(len(values) + 2))")
    )
    assert [run_kernels(), run_kernels()] == [(3, 1), (3, 1)]
    assert "which only numba can supply" in caplog.text


def test_missing_interpreter_falls_back_to_in_process_compilation(
    run_kernels, monkeypatch, tmp_path, caplog
):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with machine_code.compile_in_background("scaling", "the scaler"):
        assert run_kernels()[0] == 2
    assert "its machine code cannot be cached" in caplog.text


def test_broken_numba_is_reported_and_master_falls_back(run_kernels, tmp_path, caplog, monkeypatch):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    with pytest.raises(PluginError, match=r"the scaler could not be compiled: .*older NumPy"):
        run_kernels()
    assert master_kernels.load_kernels.__wrapped__() is None
    assert "Master problems will be slower" in caplog.text


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGKILL])
def test_interrupted_compilation_leaves_no_file_or_process(tmp_path, signal_number):
    command = [sys.executable, "-m", "steadyprice", "solve", "example:synthetic", "--oracle", "dp"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with psutil.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        assert "Compiling" in process.stderr.readline()
        while not any(child.num_threads() > 1 for child in process.children()):
            time.sleep(0.05)
        compilers = process.children()
        process.send_signal(signal_number)
        assert process.wait() == (-signal_number if signal_number == signal.SIGKILL else 130)
    deadline = time.monotonic() + 3  # Compiling would take several times as long.
    while any(map(is_running, compilers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert not list(tmp_path.iterdir())


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_solve_does_not_import_numba():
    script = (
        "import sys, steadyprice as s;"
        "s.solve(s.read_case('example:synthetic'), s.Pipeline(oracles=['dp']));"
        "print('llvmlite' in sys.modules, 'numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True False\n"
