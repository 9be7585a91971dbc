"""`fusiond calibrate`: a calibration file from the recording of a co-location."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fusiond.cli import tables


def command(
    input: Annotated[list[Path], Argument(help="Tables or packet logs, as `replay` takes them.")],
    reference: Annotated[str, Option(help="The column or file of the reference.")],
    output: Annotated[Path | None, Option("--output", "-o", help="Default: standard output.")] = None,
    columns: Annotated[str | None, Option(help="The sensors to calibrate, with commas between.")] = None,
    correct_by: Annotated[
        str | None, Option(help="The columns of quantities that disturb them, such as humidity.")
    ] = None,
    average: Annotated[str | None, Option(help="Compare means over this time, such as 1h.")] = None,
    report: Annotated[Path | None, Option(help="Write a page on the errors: .html.")] = None,
    quantity: Annotated[
        str | None, Option(help="Which quantity to calibrate, by a part of its name.")
    ] = None,
    time_column: tables.TimeColumn = None,
    time_unit: tables.TimeUnit = None,
    time_format: tables.TimeFormat = None,
    date_order: tables.DateOrder = None,
    timezone: tables.Timezone = None,
    decimal: tables.Decimal = None,
    sensor_column: tables.SensorColumn = None,
    value_column: tables.ValueColumn = None,
    sheet: tables.Sheet = None,
    encoding: tables.Encoding = None,
) -> None:
    """Calibrate sensors that stood beside a reference."""
    from fusiond.config.values import duration
    from fusiond.errors import InputError
    from fusiond.formats.tables.options import Options
    from fusiond.replay.calibration.job import run

    try:
        length = None if average is None else duration(average)
    except ValueError as error:
        raise InputError(f"--average {error}") from None
    options = Options(
        tables.names("--columns", columns), time_column, sensor_column, value_column, time_unit, time_format,
        date_order, timezone, decimal, quantity=quantity, reference=reference, sheet=sheet,
    )  # fmt: skip
    run(input, options, tables.names("--correct-by", correct_by) or (), length, output, report, encoding)
