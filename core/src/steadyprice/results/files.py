"""Reading and writing results: one strict JSON file with all data, and CSV tables beside it."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import orjson

from steadyprice.errors import InputError
from steadyprice.results.result import Result
from steadyprice.runtime.atomic import lock_directory
from steadyprice.runtime.inputs import record_input
from steadyprice.runtime.limits import MAX_UNPACKED_BYTES
from steadyprice.runtime.output_kinds import RESULT, RESULT_FILE
from steadyprice.runtime.outputs import list_outputs, prepare_output_directory, write_outputs
from steadyprice.runtime.progress import track_phase

FORMAT_VERSION = 1


def write_result(result: Result, folder: str | os.PathLike[str]) -> list[Path]:
    """Write `result.json` and the CSV tables into the directory `folder`, and return their paths.

    All files are replaced or none, and a lock serializes concurrent writers. Tables of an earlier
    result that this one lacks are deleted, unless they have been edited.

    Raises:
        InputError: A file to be replaced is not an unchanged file of an earlier result.
    """
    return replace_result(result, Path(folder))


@track_phase("Writing the result")
def replace_result(result: Result, directory: Path, outdated: Iterable[Path] = ()) -> list[Path]:
    """Implement `write_result`, and delete the `outdated` outputs in the same transaction."""
    from steadyprice.results.tables import build_tables
    from steadyprice.runtime.spreadsheet import encode_csv

    prepare_output_directory(directory)
    contents = {
        directory / f"{name}.csv": encode_csv([table.header, *table.rows])
        for name, table in build_tables(result).items()
    }
    contents[directory / RESULT_FILE] = serialize_result(result)
    with lock_directory(directory):
        write_outputs(contents, RESULT, outdated=[*outdated, *list_outputs(directory, RESULT)])
    return list(contents)


def list_result_file_names() -> list[str]:
    """Return the name of every file that a result can have."""
    from steadyprice.results.tables import TABLE_BUILDERS

    return [RESULT_FILE, *(f"{name}.csv" for name in TABLE_BUILDERS)]


def serialize_result(result: Result) -> bytes:
    """Return the result as strict JSON, in which a number that is not finite is null."""
    document = {"format_version": FORMAT_VERSION, **attrs.asdict(result, recurse=False)}
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    return orjson.dumps(document, default=_to_json_type, option=options)


def read_result(path: str | os.PathLike[str]) -> Result:
    """Read a `result.json`, or the one in a directory."""
    file = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    record_input(file)
    return load_result(file)


@track_phase("Reading the result")
def load_result(file: Path) -> Result:
    """Read a result file without marking it as an input, so that this run may replace it."""
    from steadyprice.results.parsing import parse_result

    document = _load_json(file)
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or "prices" not in document:
        raise InputError(f"{file} is not a result; `steadyprice solve --out DIR` writes one")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format_version {version}, and this release reads results up to version "
            f"{FORMAT_VERSION}. Upgrade steadyprice"
        )
    try:
        return parse_result(document)
    except InputError as error:
        raise InputError(f"{file} is a damaged result: {error}") from error


def _load_json(file: Path) -> Any:
    try:
        if file.stat().st_size > MAX_UNPACKED_BYTES:
            raise InputError(f"{file} is beyond the limit of {MAX_UNPACKED_BYTES >> 20} MiB")
        return orjson.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from error
    except orjson.JSONDecodeError as error:
        raise InputError(f"{file} is not a result: it is not valid JSON: {error}") from error


def _to_json_type(value: Any) -> Any:
    """Convert the outer level of a value that orjson cannot serialize."""
    if attrs.has(type(value)):
        return attrs.asdict(value, recurse=False)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray):
        return value.tolist()
    raise TypeError(f"JSON cannot hold {value!r}")
