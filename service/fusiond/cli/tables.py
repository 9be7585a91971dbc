"""The options of the commands that read tables."""

import csv
from typing import Annotated, Literal

from typer import Option

from fusiond.errors import InputError

TimeColumn = Annotated[str | None, Option(help="The column of times; `none` counts the rows.")]
TimeUnit = Annotated[
    Literal["s", "ms", "us", "ns", "min", "h", "days", "ticks"] | None,
    Option(help="The unit of times that are numbers."),
]
TimeFormat = Annotated[str | None, Option(help="A strptime pattern, for unusual dates.")]
DateOrder = Annotated[Literal["dmy", "mdy", "ymd"] | None, Option(help="Settles 03/04/2026.")]
Timezone = Annotated[str | None, Option(help="The zone of times that name none: Europe/Berlin.")]
Decimal = Annotated[Literal["point", "comma"] | None, Option(help="Settles 1,234 and 1.234.")]
SensorColumn = Annotated[str | None, Option(help="Long form: the column that names the sensor.")]
ValueColumn = Annotated[str | None, Option(help="Long form: the column of values.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook. Default: the first with numbers.")]
Encoding = Annotated[str | None, Option(help="For a code page other than Windows-1252.")]


def names(option: str, text: str | None) -> list[str] | None:
    """Of columns, with commas between them."""
    if text is None:
        return None
    cells = next(csv.reader([" ".join(text.split())], skipinitialspace=True), [])
    if not (found := [name.strip() for name in cells if name.strip()]):
        raise InputError(f"{option} is empty; name the columns, as in {option} a,b,c")
    return found
