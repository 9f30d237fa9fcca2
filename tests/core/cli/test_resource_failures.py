"""Runs with a full disk, a file that cannot be replaced, or too little memory."""

import contextlib
import errno
import os
import tempfile
from pathlib import Path

import pytest

from steadyprice import read_result
from steadyprice.oracles.convex import SeparableSubproblems


@contextlib.contextmanager
def limit_file_size(max_bytes):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (max_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def make_replace_fail(monkeypatch, path, code):
    replace = os.replace

    def replace_or_fail(source, target):
        if Path(target) == Path(path):
            raise OSError(code, os.strerror(code))
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_or_fail)


@pytest.mark.parametrize("name", ["case.mps", "case.mps.gz"])
def test_truncated_export_fails_and_keeps_the_old_file(cli, case_file, name):
    case = case_file()
    assert cli("export", case, name).exit_code == 0
    original = Path(name).read_bytes()
    with limit_file_size(len(original) - 1):
        output = cli("export", case, name)
    assert (output.exit_code, output.stdout) == (1, "")
    assert f"cannot write {name}: File too large" in output.stderr
    assert Path(name).read_bytes() == original


def test_unwritable_checkpoint_gives_one_warning(cli, case_file, monkeypatch):
    monkeypatch.setattr("steadyprice.api.checkpoints.MIN_SAVE_INTERVAL_SECONDS", 0.0)
    make_replace_fail(monkeypatch, "out/checkpoint.npz", errno.ENOSPC)
    output = cli("solve", case_file(), "--out", "out")
    assert output.exit_code == 0
    assert output.stderr.count("The checkpoint is not up to date") == 1
    assert read_result("out").prices["energy"] == pytest.approx([10, 30, 10], abs=1e-3)


def test_locked_table_keeps_the_old_result_and_saves_the_new_elsewhere(
    cli, case_file, monkeypatch, tmp_path
):
    def read_outputs():
        return {path: path.read_bytes() for path in Path("out").iterdir() if path.suffix != ".npz"}

    cli("solve", case_file(), "--out", "out")
    before = read_outputs()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    make_replace_fail(monkeypatch, "out/history.csv", errno.EACCES)
    output = cli("solve", case_file(demand=(150, 50, 50)), "--out", "out")
    assert output.exit_code == 1
    assert read_outputs() == before
    (fallback_directory,) = tmp_path.glob("steadyprice-*")
    assert f"saved in {fallback_directory}" in output.stderr
    assert read_result(fallback_directory).prices["energy"] == pytest.approx([30, 10, 10], abs=1e-3)


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        ImportError("libsolver.so: failed to map segment from shared object"),
    ],
)
def test_out_of_memory_blames_no_plugin(cli, case_file, monkeypatch, error):
    def raise_error(*_):
        raise error

    monkeypatch.setattr(SeparableSubproblems, "answer", raise_error)
    output = cli("solve", case_file(), "--oracle", "convex", "--quiet")
    assert (output.exit_code, output.stderr.partition(".")[0]) == (1, "error: out of memory")
