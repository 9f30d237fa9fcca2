"""`read_case`, and detection of the input format."""

import logging
import os
import re
from collections.abc import Iterable
from pathlib import Path

from steadyprice.case import Case
from steadyprice.errors import InputError, PluginError, SteadypriceError, find_closest
from steadyprice.parsing.source import Source
from steadyprice.pipeline.parts import format_part, label_part, make_part
from steadyprice.pipeline.registry import FIRST_PARTY, get_registry
from steadyprice.protocols import Reader
from steadyprice.runtime.progress import track_phase

logger = logging.getLogger(__name__)


@track_phase("Reading the case")
def read_case(
    path: str | os.PathLike[str],
    *,
    ignore: Iterable[str] = (),
    reader: Reader | str | None = None,
    contingencies: Iterable[str] = (),
) -> Case:
    """Read a case, detecting its format from its content.

    Args:
        path: A file (optionally gzip), a directory, or `example:NAME[:key=value,...]`.
        ignore: Features to remove instead of rejecting them. `Case.ignored` records them. In any
            format, `network` merges all buses into one, `mismatch` makes every balance exact, and
            `contingencies`, `interfaces` and `phase-shifts` remove those.
        reader: The reader to use without detection, as an object or as `"name:key=value,..."`.
        contingencies: Lines to add as N-1 contingencies to those of the file. `"all"` selects
            every line whose outage does not split the network.

    Raises:
        InputError: The input is invalid. The message names the file, the location and the cause.
    """
    source = Source(path, ignore, contingencies)
    if isinstance(path, str) and path.startswith("example:"):
        example = make_part("example", path.removeprefix("example:"))
        return source.read_with(
            lambda _: example.build(), f"example:{format_part('example', example)}"
        )
    explicit_reader = None if reader is None else make_part("reader", reader)
    check_path_exists(path)
    try:
        selected_reader = explicit_reader or _detect_reader(source)
        reader_name = format_part("reader", selected_reader)
        logger.info("Reading %s with the reader %s", path, reader_name)
        return source.read_with(lambda source: _run_reader(selected_reader, source), reader_name)
    except InputError as error:
        raise InputError(f"{path}: {error}", error.record, error.field) from error


def check_path_exists(raw_path: str | os.PathLike[str]) -> None:
    """Raise an `InputError`, which suggests a similar name, unless `raw_path` exists."""
    path = Path(raw_path)
    try:
        if os.fspath(raw_path) and path.exists():
            return
        names = [sibling.name for sibling in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"{raw_path}: {error.strerror or error}") from error
    hint = ""
    if any(entry.kind == "example" and entry.name == raw_path for entry in get_registry().entries):
        hint = f'. Did you mean "example:{raw_path}"?'
    elif name := find_closest(path.name, names):
        hint = f'. Did you mean "{path.parent / name}"?'
    raise InputError(f'there is no file or directory "{raw_path}"{hint}')


def _detect_reader(source: Source) -> Reader:
    if not source.path.is_dir() and not source.content.strip():
        raise InputError("the file is empty")
    first_error: InputError | None = None
    plugin_failures = [
        f"The {plugin} failed to load: {reason}."
        for plugin, reason in get_registry().failures.items()
    ]
    for entry in get_registry().list_by_priority("reader"):
        try:
            reader: Reader = entry.load_class()()
            if reader.recognizes(source):
                return reader
        except InputError as error:
            # Content that is invalid for one reader may be valid for a later one.
            logger.debug("The %s rejected %s: %s", entry, source.path, error)
            first_error = first_error or error
        except Exception as error:
            logger.info("Skipping the %s, which failed on %s: %s", entry, source.path, error)
            plugin_failures.append(f"The {entry} failed: {error}.")
    raise first_error or InputError(" ".join([_describe_unknown_format(source), *plugin_failures]))


def _run_reader(reader: Reader, source: Source) -> Case:
    try:
        case = reader.read(source)
    except SteadypriceError, Warning:
        raise
    except Exception as error:
        label = label_part("reader", reader)
        raise PluginError(f"the {label} failed on {source.path}: {error!r}") from error
    if not isinstance(case, Case):
        raise PluginError(f"the {label_part('reader', reader)} returned {case!r:.40}, not a Case")
    return case


def _describe_unknown_format(source: Source) -> str:
    if (source.path / "result.json").is_file() or "prices" in (source.json or ()):
        return "this is a result, and a case is expected here."
    if source.path.is_dir():
        hint = "A directory of CSV tables needs a demand.csv; for a workbook, name the .xlsx file"
    elif source.json is not None:
        hint = f"It is JSON with the keys {', '.join(list(source.json)[:8]) or '(none)'}"
    elif source.content.startswith(b"PK"):
        hint = "Unpack a zip archive, and save a workbook as .xlsx, or save each sheet as CSV"
    elif source.path.suffix.casefold() in (".xls", ".xlsx"):
        hint = "Save the workbook as .xlsx, without a password"
    elif source.path.suffix.casefold() in (".csv", ".tsv"):
        hint = "For a case in CSV tables, name the directory that holds them"
    elif re.match(rb"[^!-~]*(/\0?[/*]|#|`)", source.content) and b"{" in source.content:
        hint = "If it is JSON, remove everything before the first {: JSON has no comments"
    else:
        hint = "It is neither a JSON object nor a directory of tables"
    names = [entry.name for entry in get_registry().list_by_priority("reader")]
    missing_readers = [
        name for name in FIRST_PARTY["steadyprice-formats"]["reader"] if name not in names
    ]
    message = f"no reader knows this format. {hint}. The readers are {', '.join(names)}"
    if missing_readers:
        message += f"; steadyprice-formats adds {', '.join(missing_readers)}"
    return f"{message}."
