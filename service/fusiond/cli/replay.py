"""`fusiond replay`: the daemon's engine over a packet log or a table."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fusiond.cli import tables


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
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")] = False,
) -> None:
    """Fuse a recording: tables, or packet logs."""
    from fusiond.formats.tables.options import Options
    from fusiond.replay.job import Job

    names = tables.names("--columns", columns)
    options = Options(
        names, time_column, sensor_column, value_column, time_unit, time_format, date_order, timezone,
        decimal, quantity=quantity, reference=reference, sheet=sheet,
    )  # fmt: skip
    Job(
        input, config, output, learned, plot, group, encoding, full, quiet, options, report, truth, smooth,
        summaries,
    ).run()  # fmt: skip
