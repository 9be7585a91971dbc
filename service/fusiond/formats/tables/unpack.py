"""A table or a log as a file of text: unpacked or converted if need be, within limits."""

import bz2
import gzip
import lzma
import re
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from fusiond.config.text import open_binary
from fusiond.errors import InputError
from fusiond.formats.readings import printable
from fusiond.formats.tables import convert
from fusiond.formats.tables.options import listed

MAX_UNPACKED = 1 << 30  # bytes, on disk
# Tables shrink to a fifth or a twentieth. Past this many bytes, a file that has grown more is no table.
_ANY_RATIO_BELOW, MAX_RATIO = 8 << 20, 200
MAX_WORKBOOK = 256 << 20  # bytes of XML
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_GPX = re.compile(rb"[\xef\xbb\xbf\xfe\xff\s]*(?:<[?!].*)?<(?:\w+:)?gpx[\s>]", re.DOTALL)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)


@contextmanager
def as_text(
    path: Path, name: str, sheet: str | None, warn: Callable[[str], None]
) -> Iterator[tuple[Path, str | None]]:
    """The path itself if it is text, else a temporary file; and its encoding, if that is known."""
    with ExitStack() as stack:
        limit = min(MAX_UNPACKED, max(_ANY_RATIO_BELOW, MAX_RATIO * path.stat().st_size))
        kind = _kind(path, name)
        if kind != "text":
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if kind == "packed":
            _unpack(path, path := folder / "unpacked", name, limit)
            if (kind := _kind(path, name)) == "packed":
                raise InputError(f"{name}: is packed more than once; unpack it first")
        if sheet is not None and kind != "workbook":
            raise InputError(f"{name}: is no workbook, so it has no --sheet")
        if kind != "text":
            _convert(kind, path, path := folder / "converted", name, sheet, limit, warn)
        yield path, None if kind == "text" else "utf-8"


def _head(path: Path, size: int = 10) -> bytes:
    with open_binary(path) as file:
        return file.read(size)


def _kind(path: Path, name: str) -> str:
    head = _head(path)
    if head.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                if not _WORKBOOK_PARTS.intersection(archive.namelist()):
                    return "packed"
                size = sum(member.file_size for member in archive.infolist())
        except _DAMAGE:
            raise InputError(f"{name}: is a damaged zip archive or workbook; save it again") from None
        if size > MAX_WORKBOOK:
            raise InputError(
                f"{name}: unpacks to more than {MAX_WORKBOOK >> 20} MiB, the limit for a workbook; "
                "save it as CSV"
            )
        return "workbook"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return "workbook"
    if head.startswith(b"PAR1") and head[4:5] < b" ":
        return "parquet"
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError(f"{name}: is compressed with zstd; unpack it first")
    if _GPX.match(_head(path, 4096).replace(b"\0", b"")):  # with no zero bytes, UTF-16 reads as ASCII
        return "GPX"
    is_packed = head.startswith(tuple(_STREAMS)) and (not head.startswith(b"BZh") or head[4:] == b"1AY&SY")
    return "packed" if is_packed else "text"


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    head = _head(path)
    for magic, opener in _STREAMS.items():
        if head.startswith(magic):
            with opener(path) as stream:
                yield stream
            return
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX/")]
        if len(members) != 1:
            held = listed([printable(member)[:100] for member in members]) or "nothing"
            raise InputError(f"{name}: holds {held}; unpack it, and name the tables")
        with archive.open(members[0]) as stream:
            yield stream


def _too_large(name: str, limit: int) -> InputError:
    return InputError(
        f"{name}: unpacks to more than {limit >> 20:,} MiB; the limit is {MAX_RATIO} times a file's size, "
        f"and {MAX_UNPACKED >> 30} GiB. Unpack it or save it as CSV, which has no limit"
    )


def _unpack(source: Path, target: Path, name: str, limit: int) -> None:
    with target.open("wb") as output:
        for block in _blocks(source, name):
            if output.tell() + len(block) > limit:
                raise _too_large(name, limit)
            output.write(block)


def _blocks(source: Path, name: str) -> Iterator[bytes]:
    try:
        with _member(source, name) as stream:
            while block := stream.read(1 << 20):
                yield block
    except InputError:
        raise
    except (*_DAMAGE, MemoryError) as error:
        raise InputError(f"{name}: cannot be unpacked: {printable(str(error))[:200]}") from None


def _convert(
    kind: str,
    source: Path,
    target: Path,
    name: str,
    sheet: str | None,
    limit: int,
    warn: Callable[[str], None],
) -> None:
    if kind == "parquet" and find_spec("pyarrow") is None:
        raise InputError(f"{name}: reading Parquet needs an extra: pip install 'fusiond[parquet]'")
    # -P keeps the script's own folder, which has a `numbers.py`, off the path.
    command = [sys.executable, "-P", convert.__file__, kind, *map(str, (source, target, limit)), sheet or ""]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    said = printable(done.stdout.decode(errors="replace").strip())[:1000]
    if done.returncode == convert.TOO_LARGE:
        raise _too_large(name, limit)
    if done.returncode == convert.REFUSED:
        raise InputError(f"{name}: {said}")
    if done.returncode:
        raise InputError(
            f"{name}: cannot be read within {convert.MAX_MEMORY >> 20} MiB of memory, the limit: it is "
            "too large or damaged. Save it as CSV"
        )
    if said:
        warn(f"{name}: {said}")
