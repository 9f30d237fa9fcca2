"""Tracking of the files that a command reads, so that none of its outputs replaces one."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

type FileId = tuple[int, int]
"""The device and inode, which all links to a file and all spellings of its path share."""

_input_ids: ContextVar[set[FileId] | None] = ContextVar("input_ids", default=None)


@contextlib.contextmanager
def track_inputs() -> Iterator[None]:
    """Open a scope for `record_input`. It starts with the inputs of the enclosing scope."""
    token = _input_ids.set(set(_input_ids.get() or ()))
    try:
        yield
    finally:
        _input_ids.reset(token)


def record_input(path: str | os.PathLike[str]) -> None:
    """Mark a file or directory as an input of the current scope, if there is a scope."""
    input_ids = _input_ids.get()
    if input_ids is not None and (file_id := _get_file_id(path)):
        input_ids.add(file_id)


def is_input(path: str | os.PathLike[str]) -> bool:
    """Return whether `path` leads to an input of the current scope."""
    return _get_file_id(path) in (_input_ids.get() or ())


def _get_file_id(path: str | os.PathLike[str]) -> FileId | None:
    try:
        status = os.stat(path)  # noqa: PTH116 - `Path("")` would be the working directory.
    except OSError, ValueError:
        return None
    return status.st_dev, status.st_ino
