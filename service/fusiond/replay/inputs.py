"""An input of a replay, as text that can be read again and again."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from fusiond.config.text import decoded, guessed_line, open_binary
from fusiond.errors import InputError
from fusiond.formats.files import rereadable
from fusiond.formats.tables.unpack import as_text


@dataclass(frozen=True)
class Input:
    name: str  # as the user gave it
    path: Path  # of its text
    encoding: str | None

    def open(self) -> TextIO:
        file = open_binary(self.path)
        try:
            return decoded(file, self.name, self.encoding)
        except InputError:
            file.close()
            raise

    @property
    def is_log(self) -> bool:
        with self.open() as file:
            start = file.read(4096).lstrip()
        return (
            self.name.lower().removesuffix(".gz").endswith((".jsonl", ".ndjson", ".json")) or start[:1] == "{"
        )


@contextmanager
def read(path: Path, encoding: str | None, sheet: str | None, warn: Callable[[str], None]) -> Iterator[Input]:
    with rereadable(path) as source, as_text(source, str(path), sheet, warn) as (text, own):
        encoding = own or encoding
        if encoding is None and (line := guessed_line(text)):
            warn(
                f"{path}:{line}: is not UTF-8, and was read as Windows-1252; "
                "if names look wrong, give --encoding"
            )
        yield Input(str(path), text, encoding)
