"""Numbers as spreadsheets write them, and the evidence for what a comma or a point means."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from math import isfinite, nan
from typing import Literal, NamedTuple

from fusiond.formats.readings import MISSING_WORDS

Mark = Literal["point", "comma"]
# `point?` is 1.234 and `comma?` is 1,234: a decimal mark or a thousands separator. `hundreds` is 100 to 999.
Kind = Literal["missing", "text", "whole", "hundreds", "point", "comma", "point?", "comma?"]

_TIDY = str.maketrans({"−": "-", "－": "-", "．": ".", "，": ",", "\xa0": " ", "\u202f": " ", "’": "'"})
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d+)?")
_POINT = re.compile(rf"[-+]?(?:\d{{1,3}}(?:,\d{{2,3}})*,\d{{3}}(?:\.\d*)?|\d+(?:\.\d*)?|\.\d+){_EXPONENT}")
_COMMA = re.compile(rf"[-+]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d*)?|\d+(?:,\d*)?|,\d+){_EXPONENT}")
_ACCOUNTING = re.compile(r"\(([\d., ]+)\)|([\d., ]+)-")
_PLAIN_LINES = re.compile(r"(?:-?[0-9]{1,20}+(?:\.[0-9]{1,20}+)?+\n)*+")
_SAMPLE = 400  # cells of each column, which show where it usually lies
_UNIT = re.compile(r"[-+−]?[\d.,]*\d(\s?[%°℃℉µμ][^\s\d]{0,6}\d?|\s[^\W\d][^\s\d]{0,6}\d?)")


def _tidy(cell: str, unit: str) -> str:
    text = cell.strip().removesuffix(unit).translate(_TIDY).removeprefix("'")
    if text.endswith((")", "-")) and (negative := _ACCOUNTING.fullmatch(text)):
        text = "-" + (negative[1] or negative[2])
    return text.replace(" ", "").replace("'", "") if _SPACED.fullmatch(text) else text


def kind(cell: str, unit: str = "") -> Kind:
    if cell.isascii() and cell.replace(".", "", 1).isdigit() and len(cell) < 100:
        if "." not in cell:
            return "hundreds" if len(cell) == 3 else "whole"
        return "point?" if cell[-4:-3] == "." and _EITHER.fullmatch(cell) else "point"
    text = _tidy(cell, unit)
    if text.lower() in MISSING_WORDS:
        return "missing"
    if len(text) > 100:
        return "text"
    if either := _EITHER.fullmatch(text):
        return "point?" if either[1] == "." else "comma?"
    # 0,125 fits both patterns, but no one groups thousands behind a zero.
    if "," in text and _COMMA.fullmatch(text):
        return "comma" if isfinite(float(text.replace(".", "").replace(",", "."))) else "text"
    if _POINT.fullmatch(text):
        if not isfinite(float(text.replace(",", ""))):
            return "text"
        return "point" if "." in text or "," in text else "whole"
    return "comma" if _COMMA.fullmatch(text) and isfinite(float(text.replace(".", ""))) else "text"


def common_unit(cells: Sequence[str]) -> str:
    """The unit that most of a column's cells end in, as in `21.4 °C`."""
    units = Counter(match[1] for cell in cells if len(cell) < 50 and (match := _UNIT.fullmatch(cell.strip())))
    unit, count = units.most_common(1)[0] if units else ("", 0)
    return unit if 2 * count > sum(kind(cell) != "missing" for cell in cells) else ""


def parser(mark: Mark, unit: str) -> Callable[[str], float]:
    """Reads a column's cells, with NaN for all that is not a number. `mark` settles 1.234 and 1,234."""

    def careful(cell: str) -> float:
        found = kind(cell, unit)
        if found in ("missing", "text"):
            return nan
        text = _tidy(cell, unit)
        if found == "comma" or (mark == "comma" and found.endswith("?")):
            return float(text.replace(".", "").replace(",", "."))
        return float(text.replace(",", ""))

    def quick(cell: str) -> float:
        try:
            value = float(cell)
        except ValueError:
            return careful(cell)
        return value if isfinite(value) and "_" not in cell else nan

    return quick if mark == "point" else careful


class Lost(NamedTuple):
    """The cells of a series that hold text: the first of them, and how many there are."""

    line: int
    first: str
    cells: int


class Census:
    """What one column holds, over the whole file."""

    def __init__(self, unit: str) -> None:
        self.unit = unit
        self.counts: dict[Kind, int] = {}
        self.first: dict[Kind, tuple[int, str]] = {}  # the line and the cell
        self.sample: list[str] = []  # filled cells from all over the file
        self._filled, self._stride = 0, 1

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        filled = list(filter(None, cells))
        if (
            "point" in self.counts
            and _PLAIN_LINES.fullmatch(text := "\n".join(filled) + "\n")
            and text.count("\n") == len(filled)
        ):
            self.counts["point"] += len(filled)  # once the point is proven, such cells can add nothing
        else:
            for cell, count in Counter(cells).items():
                found = kind(cell, self.unit)
                self.counts[found] = self.counts.get(found, 0) + count
                if found not in self.first:
                    self.first[found] = lines[cells.index(cell)], cell.strip()
        self.sample += [cell[:101] for cell in filled[-self._filled % self._stride :: self._stride]]
        self._filled += len(filled)
        while len(self.sample) > _SAMPLE:
            self.sample, self._stride = self.sample[::2], 2 * self._stride

    @property
    def lost(self) -> Lost | None:
        return Lost(*self.first["text"], self.counts["text"]) if "text" in self.first else None

    @property
    def numbers(self) -> int:
        return sum(count for found, count in self.counts.items() if found not in ("missing", "text"))

    @property
    def is_numeric(self) -> bool:
        # A sensor may write `error` for most of a file; a column of notes may hold the odd number.
        return self.numbers > 0 and 4 * self.numbers >= self.counts.get("text", 0)

    def marks(self) -> set[Mark]:
        """The decimal marks that some cell proves."""
        both: tuple[Mark, Mark] = ("point", "comma")
        return {mark for mark in both if mark in self.counts}

    def mark(self, elsewhere: set[Mark], delimiter: str) -> Mark | None:
        """The decimal mark, or None where cells could be read in two ways."""
        proven = self.marks() or elsewhere
        if len(proven) == 1:
            return next(iter(proven))
        if "comma?" in self.counts:
            # Semicolons are what spreadsheets write where the comma is the decimal mark.
            return "comma" if delimiter == ";" and not proven and "point?" not in self.counts else None
        if "point?" in self.counts and (proven or (delimiter == ";" and "hundreds" in self.counts)):
            return None
        return "point"
