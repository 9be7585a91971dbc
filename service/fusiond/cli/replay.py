"""`fusiond replay`: the daemon's engine over a packet log or a table."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option


def command(
    input: Annotated[
        list[Path],
        Argument(help="Tables (.csv, .xlsx, .parquet, .gz) or packet logs (.jsonl); - is standard input."),
    ],
    config: Annotated[Path | None, Option("--config", "-c", help="A table needs none.")] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help=".csv, .tsv, .jsonl or .parquet. Default: standard output."),
    ] = None,
    learned: Annotated[Path | None, Option(help="Write the configuration with what was learned.")] = None,
    plot: Annotated[Path | None, Option(help="Draw readings and estimate: .png, .svg or .pdf.")] = None,
    report: Annotated[Path | None, Option(help="Write a page that compares the sensors: .html.")] = None,
    summaries: Annotated[
        Path | None, Option(help="Write the groups' `summaries`, as last revised: .csv, .tsv or .jsonl.")
    ] = None,
    smooth: Annotated[bool, Option("--smooth", help="Use the whole recording for each estimate.")] = False,
    truth: Annotated[Path | None, Option(help="Score the estimates against these true states.")] = None,
    quantity: Annotated[str | None, Option(help="Which quantity to fuse, by a part of its name.")] = None,
    reference: Annotated[
        str | None, Option(help="The column or file to calibrate the others against.")
    ] = None,
    group: Annotated[str | None, Option(help="Replay only this group of the configuration.")] = None,
    columns: Annotated[str | None, Option(help="The sensors to fuse, with commas between.")] = None,
    full: Annotated[
        bool, Option("--full", help="Add the spread and every state to a table's output.")
    ] = False,
    time_column: Annotated[str | None, Option(help="The column of times; `none` counts the rows.")] = None,
    time_unit: Annotated[
        Literal["s", "ms", "us", "ns", "min", "h", "days", "ticks"] | None,
        Option(help="The unit of times that are numbers."),
    ] = None,
    time_format: Annotated[str | None, Option(help="A strptime pattern, for unusual dates.")] = None,
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, Option(help="Settles 03/04/2026.")] = None,
    timezone: Annotated[str | None, Option(help="The zone of times that name none: Europe/Berlin.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="Settles 1,234 and 1.234.")] = None,
    sensor_column: Annotated[str | None, Option(help="Long form: the column that names the sensor.")] = None,
    value_column: Annotated[str | None, Option(help="Long form: the column of values.")] = None,
    sheet: Annotated[
        str | None, Option(help="The sheet of a workbook. Default: the first with numbers.")
    ] = None,
    encoding: Annotated[str | None, Option(help="For a code page other than Windows-1252.")] = None,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")] = False,
) -> None:
    """Fuse a recording: tables, or packet logs."""
    import csv

    from fusiond.errors import InputError
    from fusiond.formats.tables.options import Options
    from fusiond.replay.job import Job

    names = None
    if columns is not None:
        cells = next(csv.reader([" ".join(columns.split())], skipinitialspace=True), [])
        if not (names := [name.strip() for name in cells if name.strip()]):
            raise InputError("--columns is empty; name the columns, as in --columns a,b,c")
    options = Options(
        names, time_column, sensor_column, value_column, time_unit, time_format, date_order, timezone,
        decimal, quantity=quantity, reference=reference, sheet=sheet,
    )  # fmt: skip
    Job(
        input, config, output, learned, plot, group, encoding, full, quiet, options, report, truth, smooth,
        summaries,
    ).run()  # fmt: skip
