"""What the user can state about a table where the file itself does not settle it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from fusiond.config.values import zone
from fusiond.errors import InputError


@dataclass(frozen=True)
class Options:
    columns: Sequence[str] | None = None
    time_column: str | None = None  # "none": the rows are counted
    sensor_column: str | None = None
    value_column: str | None = None
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "days", "ticks"] | None = None
    time_format: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    decimal: Literal["point", "comma"] | None = None
    tick: float = 1.0  # seconds in the unit `ticks`
    quantity: str | None = None
    reference: str | None = None
    sheet: str | None = None

    def zone(self) -> str | None:
        try:
            return zone(self.timezone) if self.timezone else None
        except ValueError as error:
            raise InputError(f"--timezone {error}") from None


def position(names: Sequence[str], wanted: str) -> int | None:
    """Where a name stands, with its case and the spaces around it ignored if need be."""
    if wanted in names:
        return names.index(wanted)
    folded = [name.strip().casefold() for name in names]
    return folded.index(key) if (key := wanted.strip().casefold()) in folded else None


def squeezed(name: str) -> str:
    return "".join(name.casefold().split())


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The name that is `wanted` or, failing that, all that hold it."""
    if (index := position(names, wanted)) is not None:
        return [index]
    part = squeezed(wanted)
    whole = [index for index, name in enumerate(names) if squeezed(name) == part]
    if whole or len(part) > 2:
        return whole or [index for index, name in enumerate(names) if part in squeezed(name)]
    # Nearly any name holds a letter or two, so those must stand by themselves.
    alone = re.compile(rf"(?<![^\W\d_]){re.escape(part)}(?![^\W\d_])")
    return [index for index, name in enumerate(names) if part and alone.search(name.casefold())]


def listed(names: Sequence[str]) -> str:
    given = [name for name in names if name]
    separator = "; " if any("," in name for name in given) else ", "
    return separator.join(given[:30] + ["..."] * bool(given[30:]))


def chosen(file: str, option: str, names: Sequence[str], wanted: str, has: str = "the table has") -> int:
    """By its whole name, or by a part that no other has."""
    found = matching(names, wanted)
    if not found:
        raise InputError(f"{file}: {option} names `{wanted}`, but {has} {listed(names)}")
    if found[1:]:
        fitting = listed([names[index] for index in found])
        raise InputError(f"{file}: {option} names `{wanted}`, which fits several: {fitting}")
    return found[0]
