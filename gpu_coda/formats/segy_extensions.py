"""SEG-Y's extended textual headers, which ObsPy refuses."""

import io
from pathlib import Path
from typing import BinaryIO, Literal

from gpu_coda.common.errors import RecordError

_BLOCK_BYTES = 3200
_HEADERS_BYTES = 3600
_SAMPLE_FORMAT = slice(3224, 3226)
_REVISION = 3500
_COUNT = slice(3504, 3506)
_EXTRA_TRACE_HEADERS = slice(3506, 3510)
_UNTIL_END_TEXT = -1


def without_extended_headers(path: Path) -> io.BytesIO | None:
    """The content of a SEG-Y file, less those headers.

    Parameters
    ----------
    path
        A file that may be anything.

    Returns
    -------
    None if the file is no SEG-Y, or says that it has none.

    Raises
    ------
    RecordError
        If its trace headers are extended too, as revision 2 allows.
    """
    with path.open("rb") as file:
        headers = bytearray(file.read(_HEADERS_BYTES))
        order = _byte_order(headers)
        if order is None:
            return None
        if headers[_REVISION] == 2 and any(headers[_EXTRA_TRACE_HEADERS]):
            raise RecordError("SEG-Y has extended trace headers")
        count = int.from_bytes(headers[_COUNT], order, signed=True)
        if count == 0:
            return None
        _skip_text(file, count)
        headers[_COUNT] = bytes(2)
        return io.BytesIO(headers + file.read())


def _byte_order(headers: bytearray) -> Literal["big", "little"] | None:
    if len(headers) < _HEADERS_BYTES or not _is_text(bytes(headers[:_BLOCK_BYTES])):
        return None
    if 1 <= int.from_bytes(headers[_SAMPLE_FORMAT], "big") <= 16:
        return "big"
    return "little" if 1 <= int.from_bytes(headers[_SAMPLE_FORMAT], "little") <= 16 else None


def _skip_text(file: BinaryIO, count: int) -> None:
    """Revision 0 left the count's bytes free for any use, so only blocks of text are skipped."""
    while count:
        block = file.read(_BLOCK_BYTES)
        if len(block) < _BLOCK_BYTES or not _is_text(block):
            file.seek(-len(block), io.SEEK_CUR)
            return
        if count == _UNTIL_END_TEXT:
            if any("endtext" in block.decode(encoding).lower() for encoding in ("latin-1", "cp500")):
                return
        else:
            count -= 1


def _is_text(block: bytes) -> bool:
    """In ASCII or EBCDIC, and perhaps padded with zeros. A trace header has zeros among its other bytes."""
    content = block.rstrip(b"\0")[:240]
    return content.count(0) < 80 or not content[:12].count(0)
