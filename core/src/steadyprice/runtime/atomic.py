"""Atomic file replacement, under an inter-process lock that is released if its holder dies."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from steadyprice.errors import InputError, SteadypriceError

LOCK_FILE = ".steadyprice.lock"
LOCK_TIMEOUT_SECONDS = 120.0

type FileContent = bytes | list[bytes]
"""A file's bytes, whole or in consecutive chunks."""

_TEMPORARY_NAME = re.compile(r"\..+\.\d+\.part")
"""Matches the names from `_get_temporary_path`."""


@contextlib.contextmanager
def lock_directory(directory: Path) -> Iterator[bool]:
    """Hold the reentrant write lock of `directory`, and yield whether it was acquired.

    If the lock file cannot be created, the block runs without the lock, so that the write that
    fails reports the cause.
    """
    import filelock

    path = directory.resolve() / LOCK_FILE
    lock = filelock.FileLock(path, is_singleton=True)
    try:
        if directory.is_dir():  # filelock would create it.
            lock.acquire(timeout=LOCK_TIMEOUT_SECONDS)
    except filelock.Timeout as error:
        raise SteadypriceError(
            f"cannot write in the directory {directory}: another run has been writing there for "
            f"{LOCK_TIMEOUT_SECONDS:g} s. End that run, or choose another directory"
        ) from error
    except OSError:
        pass
    try:
        yield lock.is_locked
    finally:
        if lock.lock_counter == 1:
            # Safe while the lock is held: a waiter that locks an unlinked file tries again.
            with contextlib.suppress(OSError):
                path.unlink()
        lock.release()


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the content of `path` atomically: a failure leaves the old file intact."""
    write_files_atomically({path: content})


def write_files_atomically(contents: Mapping[Path, FileContent | None], mode: int = 0o666) -> None:
    """Replace files of one directory, all or none. A content of None deletes the file.

    All new content is synced to disk before any file is replaced, so a full disk changes nothing.
    If a replacement fails, the earlier ones are rolled back. The umask applies to `mode`.
    """
    (directory,) = {path.parent for path in contents}
    with lock_directory(directory) as is_locked:
        if is_locked:
            _remove_stale_files(directory)
        try:
            for path, content in contents.items():
                if content is not None:
                    with _translate_write_errors(path):
                        _write_and_sync(_get_temporary_path(path, "new"), content, mode)
            _replace_files(contents)
        finally:
            for path in contents:
                _remove_if_possible(_get_temporary_path(path, "new"))


def ensure_writable_directory(directory: Path) -> None:
    """Create `directory` if necessary, and raise `InputError` unless it is writable."""
    probe = _get_temporary_path(directory / "probe", "new")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"\n")
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot write in the directory {directory}: {cause}. Choose another"
        ) from error
    finally:
        _remove_if_possible(probe)


def list_chunks(content: FileContent) -> list[bytes]:
    """Return `content` as consecutive chunks."""
    return content if isinstance(content, list) else [content]


def _write_and_sync(path: Path, content: FileContent, mode: int) -> None:
    with open(path, "wb", opener=functools.partial(os.open, mode=mode)) as file:
        file.writelines(list_chunks(content))
        file.flush()
        os.fsync(file.fileno())


def _replace_files(contents: Mapping[Path, FileContent | None]) -> None:
    """Rename each temporary file to its target. A file that stays is never absent meanwhile."""
    # Nothing can fail after the last file, so it needs no backup.
    backed_up = [path for path in list(contents)[:-1] if os.path.lexists(path)]
    replaced: list[Path] = []
    try:
        for path in backed_up:
            with _translate_write_errors(path):
                _link_or_copy(path, _get_temporary_path(path, "old"))
        for path, content in contents.items():
            with _translate_write_errors(path):
                if content is None:
                    path.unlink(missing_ok=True)
                else:
                    _get_temporary_path(path, "new").replace(path)
            replaced.append(path)
    except BaseException:
        if len(replaced) == len(contents):
            raise
        for path in replaced:
            with contextlib.suppress(OSError):
                if path in backed_up:
                    _get_temporary_path(path, "old").replace(path)
                else:
                    path.unlink()
        raise
    finally:
        for path in backed_up:
            _remove_if_possible(_get_temporary_path(path, "old"))


def _link_or_copy(path: Path, backup: Path) -> None:
    try:
        os.link(path, backup, follow_symlinks=False)
    except OSError, NotImplementedError:  # Not every file system has hard links.
        import shutil

        shutil.copy2(path, backup, follow_symlinks=False)


def _get_temporary_path(path: Path, version: str) -> Path:
    return path.parent / f".{path.name}.{version}.{os.getpid()}.part"


def _remove_stale_files(directory: Path) -> None:
    """Remove the temporary files of killed writers. The caller must hold the lock."""
    for path in directory.glob(".*.part"):
        if _TEMPORARY_NAME.fullmatch(path.name):
            _remove_if_possible(path)


def _remove_if_possible(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def _translate_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        is_denied = isinstance(error, PermissionError)
        advice = ". If another program has it open, close it there" if is_denied else ""
        raise SteadypriceError(f"cannot write {path}: {error.strerror or error}{advice}") from error
