"""Opening a text file, in whichever encoding it was saved."""

import codecs
import io
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from fusiond.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; save it as CSV text",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV text",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Accented Windows-1252 text is hardly ever valid UTF-8, so one pass reads both, and files that mix them.
codecs.register_error("fusiond-1252", _as_windows_1252)


def open_binary(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def guessed_line(path: Path) -> int | None:
    """The first line near the file's start that is not UTF-8, and so is read as Windows-1252."""
    with open_binary(path) as file:
        start = file.read(2**20)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError as error:
        is_wide = start.startswith(tuple(mark for mark, _ in _MARKS)) or b"\0" in start[:256]
        return None if is_wide else start.count(b"\n", 0, error.start) + 1
    return None


def decoded(file: io.BufferedReader, name: object, encoding: str | None = None) -> TextIO:
    """The file as text: UTF-8 or UTF-16 with or without a mark, marked UTF-32, or Windows-1252."""
    head = file.peek(256)[:256]
    for magic, kind in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{name}: this is {kind}")
    encoding = encoding or next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    if encoding is None:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) > len(head) // 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding is None:
        return io.TextIOWrapper(cast(BinaryIO, file), "utf-8-sig", "fusiond-1252")
    try:
        head.decode(encoding, "replace")
        codecs.getincrementaldecoder(encoding)("replace").decode(head)
        return io.TextIOWrapper(cast(BinaryIO, file), encoding, "replace")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding: {name} cannot be read as {encoding!r}; name a code page such as cp1250 or shift_jis"
        ) from None
