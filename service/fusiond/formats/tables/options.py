"""What the user can state about a table where the file itself does not settle it."""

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


def listed(names: Sequence[str]) -> str:
    given = [name for name in names if name]
    return ", ".join(given[:30]) + (", ..." if given[30:] else "")


def chosen(file: str, option: str, names: Sequence[str], wanted: str) -> int:
    index = position(names, wanted)
    if index is None:
        raise InputError(f"{file}: {option} names `{wanted}`, but the table has {listed(names)}")
    return index
