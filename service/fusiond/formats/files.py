"""Inputs that can be read more than once, and outputs that appear only when whole."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import orjson

from fusiond.config.text import open_binary
from fusiond.errors import InputError
from fusiond.formats.packet_log import MAX_LINE


@contextmanager
def rereadable(path: Path) -> Iterator[Path]:
    """The path itself or, for a pipe or `-`, a temporary copy of what it holds."""
    if path.is_file():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input")
        with sys.stdin.buffer if str(path) == "-" else open_binary(path) as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def refuse_overwriting(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    taken = [path for path in inputs if path is not None]
    for path in outputs:
        if path is None or str(path) == "-" or (path.exists() and not path.is_file()):
            continue
        for other in taken:
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise InputError(
                    f"{path}: is named twice, and writing it would destroy the other; choose another name"
                )
        taken.append(path)


@contextmanager
def replacing(path: Path | None) -> Iterator[BinaryIO]:
    """A file that takes the path's place only if nothing goes wrong. None and `-` are standard output."""
    if path is None or str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    # A link such as /dev/stdout, a device or a pipe is written through, never replaced.
    direct = path.is_symlink() or (path.exists() and not path.is_file())
    draft = path if direct else path.with_name(f".{path.name[:100]}.{os.getpid()}.part")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
        if not direct:
            if path.exists():
                shutil.copymode(path, draft)
            draft.replace(path)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)


def appending(path: Path) -> BinaryIO:
    """A file of lines, opened at its end. A last line that a crash cut short becomes a comment."""
    try:
        if path.is_file() and (size := path.stat().st_size):
            with path.open("r+b") as file:
                file.seek(max(0, size - MAX_LINE))
                unfinished = file.read().rpartition(b"\n")[2]
                if unfinished:
                    file.seek(size - len(unfinished))
                    file.write((b"" if _is_json(unfinished) else b"# ") + unfinished + b"\n")
        return path.open("ab")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _is_json(text: bytes) -> bool:
    try:
        orjson.loads(text)
    except orjson.JSONDecodeError:
        return False
    return True
