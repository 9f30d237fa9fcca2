"""The kinds of output file, and how to recognize one that no manifest lists.

Releases 0.1.0 and 0.1.1 wrote no manifest, and a copy of a directory may lack it.
"""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import orjson

RESULT_FILE = "result.json"
REPORT_FILE = "report.html"

_HEAD_BYTES = 4096
_JSON_PREFIX = b'{"format_version":'
# The patterns are compiled on first use, which keeps them out of the start-up time.
_RESULT = rb'(?s)\{"format_version":\d+,"case":".*","horizon":\{'
_CHECKPOINT = rb'(?s)PK\x03\x04.{26}header\.npy.*\{"format_version":'
_COMPARISON_TABLE = rb"case,pipeline,status,bound,[a-z_,]+,message\r\n"
_REPORT = (
    rb"(?s)<!doctype html>\n.*\n<title>[^<]* \xc2\xb7 steadyprice</title>\n"  # The page,
    rb"|\x89PNG.{8}IHDR\0\0\x05\x46\0\0\x02\x76.*Matplotlib"  # a figure of 1350 x 630 pixels,
    rb'|<\?xml.*width="648pt" height="302.4pt".*Matplotlib'  # or the same as SVG.
)
_MPS_HEADER = rb"NAME +[\w:-]+\nROWS\n N  Obj *\n"
_MPS_BALANCE_ROW = rb"\n [EG]  energy[\w:~-]*\[1\] *\n"
_UNLISTED_TABLE = (
    r"(prices|plain_prices|demand_shift|setters|price_ranges|ensemble|history|sweep|windows"
    r"|schedule|mismatch|flows|binding_limits|budgets|settlement|revenue)\.csv"
)
"""The tables of the releases without a manifest. Later tables do not belong here."""

_GENERATED_COLUMNS = frozenset({"period", "time", "unit", "part", "series"})


class OutputKind(NamedTuple):
    """A kind of output. A file is replaced only by one of the same kind.

    Attributes:
        name: Identifies the kind in manifests and messages.
        is_recognized: Returns whether a file that no manifest lists is of this kind.
        is_listed: Whether manifests list it. State for resuming is not listed: users do not edit
            it, and a truncated copy must stay replaceable.
        is_editable: Whether users write such files too, so that replacing one needs `force`.
    """

    name: str
    is_recognized: Callable[[Path], bool]
    is_listed: bool = True
    is_editable: bool = False


def _read_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _read_unpacked(path: Path) -> bytes:
    import gzip

    content = path.read_bytes()
    return gzip.decompress(content) if path.suffix.casefold() == ".gz" else content


def _is_result_file(path: Path) -> bool:
    import csv

    if path.name == RESULT_FILE:
        return bool(re.match(_RESULT, _read_head(path)))
    result_path = path.with_name(RESULT_FILE)
    if not (re.fullmatch(_UNLISTED_TABLE, path.name) and _is_result_file(result_path)):
        return False
    text = path.read_bytes().decode()
    header, *rows = csv.reader(text.splitlines(keepends=True))
    status = result_path.stat()
    values = _collect_cell_values(result_path, (status.st_ino, status.st_mtime_ns, status.st_size))
    cells = {cell for row in (header, *rows) for cell in row} - _GENERATED_COLUMNS
    # An apostrophe may have been added to keep a spreadsheet from evaluating the cell.
    is_derived = all(cell in values or cell.removeprefix("'") in values for cell in cells)
    return is_derived and bool(rows) and text.endswith("\r\n")


@functools.lru_cache(maxsize=1)
def _collect_cell_values(result_path: Path, _version: tuple[int, ...]) -> set[str]:
    """Return every key and value of a stored result, as its CSV tables would spell them."""
    document = orjson.loads(result_path.read_bytes())
    values = {"", "inf", "-inf", "nan", *map(str, range(1, document["horizon"]["periods"] + 1))}
    pending = [document]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            values.update(text for key in node for text in (key, *key.split(":", 1)))
            pending.extend(node.values())
        elif isinstance(node, list):
            pending.extend(node)
        else:
            values.add(str(node))
    return values


def _is_json_state(path: Path) -> bool:
    head = _read_head(path)
    return head.startswith(_JSON_PREFIX) or _JSON_PREFIX.startswith(head)


def _is_exported_mps(path: Path) -> bool:
    content = _read_unpacked(path)
    return bool(re.match(_MPS_HEADER, content) and re.search(_MPS_BALANCE_ROW, content))


def _is_case_file(path: Path) -> bool:
    if path.suffix == ".csv":  # Only the names of a case's tables are ever written.
        return not _is_result_file(path) if path.with_name(RESULT_FILE).exists() else True
    content = _read_unpacked(path)
    return b'"horizon"' in content and b'"balances"' in content and not re.match(_RESULT, content)


def _match_head(signature: bytes) -> Callable[[Path], bool]:
    return lambda path: bool(re.match(signature, _read_head(path)))


CASE = OutputKind("case", _is_case_file, is_editable=True)
CHECKPOINT = OutputKind("checkpoint", _match_head(_CHECKPOINT), is_listed=False)
COMPARISON_TABLE = OutputKind("comparison table", _match_head(_COMPARISON_TABLE))
MPS_EXPORT = OutputKind("MPS export", _is_exported_mps)
REPORT = OutputKind("report", _match_head(_REPORT))
RESULT = OutputKind("result", _is_result_file)
STORED_RUN = OutputKind("stored run", _is_json_state, is_listed=False)
