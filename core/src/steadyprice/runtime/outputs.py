"""Writing outputs without replacing or deleting anything but unchanged earlier outputs.

Each output directory has a manifest with the kind and the SHA-256 digest of the files written
there. A file is replaceable if it is not an input of the running command, and either its manifest
entry has the same kind and its digest, or it has no entry and the kind recognizes its content.
"""

import contextlib
import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from steadyprice.errors import InputError
from steadyprice.runtime.atomic import (
    FileContent,
    ensure_writable_directory,
    list_chunks,
    lock_directory,
    write_files_atomically,
)
from steadyprice.runtime.inputs import is_input
from steadyprice.runtime.output_kinds import REPORT, OutputKind

MANIFEST_FILE = ".steadyprice-outputs.json"

_MALFORMED = (OSError, EOFError, ValueError, LookupError, TypeError, AttributeError)


class _Entry(NamedTuple):
    """A file in a manifest.

    The manifest is replaced before the files, and keeps the digest of the replaced content too.
    So it stays valid if the writer is killed in between.
    """

    kind: str
    digests: list[str]


type _Manifest = dict[str, _Entry]


def check_outputs(
    directory: Path, names: Iterable[str], kind: OutputKind, *, force: bool = False
) -> None:
    """Raise `InputError` unless each of `names` in `directory` is absent or replaceable.

    With `force`, a file of an editable `kind` is replaceable even if a user wrote or changed it.
    """
    paths = [directory / name for name in names if os.path.lexists(directory / name)]
    if not paths:
        return
    with lock_directory(directory):
        manifest = _read_manifest(directory)
        for path in paths:
            if conflict := _find_conflict(path, kind, manifest, force=force):
                raise InputError(
                    f"refusing to overwrite {path}: {conflict}. Move it, or choose another "
                    "output path"
                )


def prepare_output_directory(directory: Path) -> None:
    """Create a directory for a set of outputs. Raise `InputError` if it is an input."""
    if directory.is_dir() and is_input(directory):
        raise InputError(
            f"cannot write to {directory}: it is an input directory. Choose another output "
            "directory"
        )
    ensure_writable_directory(directory)


def list_outputs(directory: Path, kind: OutputKind) -> list[Path]:
    """Return the files of `kind` in `directory` that an earlier run wrote and nobody changed."""
    manifest = _read_manifest(directory)
    paths = sorted(directory.iterdir())
    return [path for path in paths if _is_unchanged_output(path, kind, manifest)]


def write_outputs(
    contents: Mapping[Path, FileContent | None],
    kind: OutputKind,
    *,
    outdated: Iterable[Path] = (),
    force: bool = False,
) -> None:
    """Replace all of some files in one existing directory or none, if all are replaceable.

    Args:
        contents: The new content of each file, or None to delete it.
        kind: The kind of all of them.
        outdated: Paths from `list_outputs` to delete in the same step, except for inputs.
        force: As in `check_outputs`.
    """
    (directory,) = {path.parent for path in contents}
    with lock_directory(directory):
        check_outputs(directory, [path.name for path in contents], kind, force=force)
        deletions = dict.fromkeys(path for path in outdated if not is_input(path))
        manifest = _encode_manifest(directory, contents, kind) if kind.is_listed else {}
        write_files_atomically({**manifest, **deletions, **contents})


def write_output(
    path: Path, content: FileContent, kind: OutputKind, *, force: bool = False
) -> None:
    """Write one file by `write_outputs`, and create its directory if necessary."""
    ensure_writable_directory(path.parent)
    write_outputs({path: content}, kind, force=force)


def write_report_files(contents: Mapping[Path, bytes]) -> None:
    """Write a reporter's page and figures into one directory, all of them or none.

    Raises:
        InputError: A path holds a file that is not an unchanged part of an earlier report.
    """
    write_outputs(contents, REPORT)


@contextlib.contextmanager
def guard_plugin_output(path: Path, kind: OutputKind) -> Iterator[None]:
    """Check `path` before a plugin writes it by its own means, and list it afterwards."""
    check_outputs(path.parent, [path.name], kind)
    ensure_writable_directory(path.parent)
    yield
    with lock_directory(path.parent):
        entry = _read_manifest(path.parent).get(path.name)
        if path.is_file() and not (entry and compute_file_digest(path) in entry.digests):
            write_files_atomically(_encode_manifest(path.parent, {path: path.read_bytes()}, kind))


def compute_file_digest(path: Path) -> str:
    """Return the SHA-256 digest of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _find_conflict(path: Path, kind: OutputKind, manifest: _Manifest, *, force: bool) -> str | None:
    """Return why the existing `path` is not replaceable, or None if it is."""
    entry = manifest.get(path.name)
    if is_input(path):
        return "it is an input of this command"
    if path.is_symlink():
        return "it is a symbolic link"
    if not path.is_file():
        return "it is not a regular file"
    if path.stat().st_size == 0 or _is_unchanged_output(path, kind, manifest):
        return None
    if entry and entry.kind != kind.name:
        return f'it is an output of kind "{entry.kind}", not "{kind.name}"'
    conflict = "it has changed since steadyprice wrote it"
    if entry is None:
        conflict = f"it is not an earlier run's {kind.name}"
    if kind.is_editable and _is_recognized(path, kind):
        return None if force else f"{conflict}, and --force (force=True) was not given"
    return conflict


def _is_unchanged_output(path: Path, kind: OutputKind, manifest: _Manifest) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    if entry := manifest.get(path.name):
        return entry.kind == kind.name and compute_file_digest(path) in entry.digests
    return not kind.is_editable and _is_recognized(path, kind)


def _is_recognized(path: Path, kind: OutputKind) -> bool:
    import csv

    try:
        return kind.is_recognized(path)
    except (*_MALFORMED, csv.Error, zlib.error):
        return False


def _read_manifest(directory: Path) -> _Manifest:
    """Return the entries of the files that still exist. A damaged manifest counts as empty."""
    try:
        entries = json.loads((directory / MANIFEST_FILE).read_bytes())["files"]
        return {
            name: _Entry(entry["kind"], list(entry["sha256"]))
            for name, entry in entries.items()
            if os.path.lexists(directory / name)
        }
    except _MALFORMED:
        return {}


def _encode_manifest(
    directory: Path, contents: Mapping[Path, FileContent | None], kind: OutputKind
) -> dict[Path, bytes]:
    """Return the manifest with `contents` added, as an argument for `write_files_atomically`."""
    manifest = _read_manifest(directory)
    for path, content in contents.items():
        if content is not None:
            digest = hashlib.sha256()
            for chunk in list_chunks(content):
                digest.update(chunk)
            digests = [digest.hexdigest()]
            if _is_unchanged_output(path, kind, manifest):
                digests.append(compute_file_digest(path))
            manifest[path.name] = _Entry(kind.name, digests)
    files = {
        name: {"kind": entry.kind, "sha256": entry.digests} for name, entry in manifest.items()
    }
    # Unlike orjson, json accepts file names that are not valid UTF-8.
    return {directory / MANIFEST_FILE: json.dumps({"format_version": 1, "files": files}).encode()}
