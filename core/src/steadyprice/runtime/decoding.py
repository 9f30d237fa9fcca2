"""Reading input files, with gzip decompression and encoding detection."""

import io
from pathlib import Path

from steadyprice.errors import InputError
from steadyprice.runtime import limits

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 2**20
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("ascii", "cp1252", "latin-1"),
)
"""With more code pages, a short table with a few accents is often taken for another language."""


def read_file_bytes(path: Path) -> bytes:
    """Return the content of `path`, decompressed if it is gzip."""
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            content = file.read() if path.is_file() else file.read(limits.MAX_UNPACKED_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror or error}") from error
    _check_size(len(content))
    return _decompress(content) if content.startswith(_GZIP_MAGIC) else content


def decode_text(content: bytes) -> str:
    """Return the text of UTF-8, UTF-16 or UTF-32 content, or else of Western European content."""
    import chardet

    detected = chardet.detect(
        content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, prefer_superset=True
    )
    if detected["encoding"] is None:
        raise InputError("the file is not text; save it as UTF-8")
    try:
        return content.decode(detected["encoding"]).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise InputError(
            f"byte {error.start + 1} is not valid {error.encoding}; save the file again as UTF-8"
        ) from error


def _decompress(compressed: bytes) -> bytes:
    """Check the size in a first streaming pass, so that an oversized file takes no memory."""
    import gzip
    import zlib

    try:
        with gzip.open(io.BytesIO(compressed)) as file:
            while file.read(_CHUNK_BYTES):
                _check_size(file.tell())
        return gzip.decompress(compressed)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip file is damaged or cut short: {error}") from error


def _check_size(size: int) -> None:
    if size > limits.MAX_UNPACKED_BYTES:
        raise InputError(
            f"the file holds more than {limits.MAX_UNPACKED_BYTES // 2**20} MiB when unpacked, "
            "which is the limit"
        )
