"""Several writers, files that cannot be replaced, and writers that were killed."""

import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from steadyprice import SteadypriceError
from steadyprice.runtime import atomic
from steadyprice.runtime.atomic import write_files_atomically
from support.workforce import start_python


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def write_files(directory, **files):
    write_files_atomically({directory / name: content for name, content in files.items()})


def test_concurrent_writers_do_not_interleave(tmp_path, monkeypatch):
    replace = Path.replace
    order = []

    def replace_slowly(source, target):
        order.append(source.read_bytes())
        time.sleep(0.02)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_slowly)
    with ThreadPoolExecutor(2) as threads:
        list(
            threads.map(
                lambda content: write_files(tmp_path, a=content, b=content, c=content), [b"1", b"2"]
            )
        )
    assert b"".join(order) in (b"111222", b"222111")
    assert read_files(tmp_path) == dict.fromkeys("abc", order[-1])


@pytest.mark.parametrize("locked_name", ["changed", "dropped", "last"])
@pytest.mark.parametrize("has_links", [True, False])
def test_failed_replacement_rolls_back_all_files(tmp_path, monkeypatch, locked_name, has_links):
    write_files(tmp_path, first=b"old", changed=b"old", dropped=b"old", last=b"old")
    before = read_files(tmp_path)

    def deny_access(function, name=None):
        def wrapper(*paths, **options):
            if name in (None, Path(paths[-1]).name):
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **options)

        return wrapper

    for function in ("replace", "unlink"):
        monkeypatch.setattr(os, function, deny_access(getattr(os, function), locked_name))
    if not has_links:
        monkeypatch.setattr(os, "link", deny_access(os.link))
    with pytest.raises(
        SteadypriceError, match=f"{locked_name}: Access is denied. If another program"
    ):
        write_files(tmp_path, first=b"new", added=b"new", dropped=None, changed=b"new", last=b"new")
    assert read_files(tmp_path) == before


BLOCKED_WRITER_SCRIPT = """
import os, sys, time, pathlib, steadyprice
os.fsync = lambda _: (print("writing", flush=True), time.sleep(60))
steadyprice.write_atomically(pathlib.Path(sys.argv[1], "big.csv"), b"half")
"""


def test_lock_blocks_live_writer_and_killed_writer_is_cleaned_up(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "LOCK_TIMEOUT_SECONDS", 0.1)
    (tmp_path / "film.mp4.part").write_bytes(b"mine")
    with start_python("-c", BLOCKED_WRITER_SCRIPT, tmp_path) as writer:
        assert writer.stdout.readline() == "writing\n"
        with pytest.raises(SteadypriceError, match="another run has been writing there"):
            write_files(tmp_path, a=b"new")
        assert list(tmp_path.glob(".big.csv.*.part"))
    write_files(tmp_path, a=b"new")
    assert read_files(tmp_path) == {"a": b"new", "film.mp4.part": b"mine"}
