"""Cache files with integrity and ownership checks.

Each file starts with a digest, so a corrupt one is a cache miss. Some hold executable code, so one
that another user could have written is a cache miss too.
"""

import contextlib
import os
import stat
import sys
from collections.abc import Iterable
from importlib.util import source_hash
from pathlib import Path

from steadyprice.errors import SteadypriceError
from steadyprice.runtime.atomic import write_files_atomically

_DIGEST_BYTES = len(source_hash(b""))


def get_user_cache_paths(name: str) -> list[Path]:
    """Return the path of `name` in the user's cache, or no path if there is no home directory."""
    try:
        directory = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    except RuntimeError:
        return []
    return [Path(directory, "steadyprice", name)]


def read_cache(paths: Iterable[Path]) -> bytes | None:
    """Return the content of the first valid file among `paths` written by this Python version."""
    for path in paths:
        with contextlib.suppress(OSError):
            if not (_is_trusted(path.parent.stat()) and _is_trusted(path.stat())):
                continue
            with path.open("rb") as file:
                # An ancestor directory may have been replaced since, so check the open file.
                stored = file.read() if _is_trusted(os.fstat(file.fileno())) else b""
            digest = stored[:_DIGEST_BYTES]
            content = stored[_DIGEST_BYTES:]
            if source_hash(content) == digest:
                return content
    return None


def write_cache(content: bytes, paths: Iterable[Path]) -> bool:
    """Write `content` to the first writable of `paths`, and return whether there was one."""
    for path in paths:
        with contextlib.suppress(OSError, SteadypriceError):
            path.parent.mkdir(0o755, parents=True, exist_ok=True)
            if _is_trusted(path.parent.stat()):
                write_files_atomically({path: source_hash(content) + content}, mode=0o644)
                return True
    return False


def _is_trusted(status: os.stat_result) -> bool:
    """Return whether only this user and root can modify a file or directory."""
    if sys.platform == "win32":  # ACLs are not visible in `stat`.
        return True
    if status.st_uid not in (0, os.geteuid()) or status.st_mode & stat.S_IWOTH:
        return False
    if not status.st_mode & stat.S_IWGRP:
        return True
    import grp
    import pwd

    # Many systems give each user a group of the same name, and let that group write.
    try:
        user = pwd.getpwuid(os.geteuid())
        group = grp.getgrgid(status.st_gid)
    except KeyError:
        return False
    return {group.gr_name, *group.gr_mem} == {user.pw_name}
