"""Where a replay's estimates go, in the format that the file's name asks for."""

import csv
import gzip
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO, Literal, Protocol, cast

from fusiond.config.group import Group
from fusiond.config.states import coordinate_names, state_names, tabled_names
from fusiond.errors import InputError
from fusiond.formats.estimates import encode, messages
from fusiond.formats.files import replacing
from fusiond.formats.tables.output import InOrder, TableWriter, coordinate_columns, value_columns
from fusiond.formats.tables.recording import iso
from fusiond.formats.tables.series import Row
from fusiond.formats.tables.timeline import EARLIEST_EPOCH
from fusiond.model.resolve import resolve
from fusiond.records import Estimates

Format = Literal["csv", "tsv", "jsonl", "parquet"]
_FORMATS: dict[str, Format] = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".parquet": "parquet",
}
_UNWRITTEN = (".xlsx", ".xls", ".ods", ".zip", ".bz2", ".xz", ".zst", ".html", ".png", ".svg", ".pdf")


class RowWriter(Protocol):
    def row(self, row: Row, block: Estimates | None) -> None:
        """A table's row, with its estimate if it has one."""


class Writer(RowWriter, Protocol):
    def block(self, block: Estimates) -> None:
        """Estimates from a packet log."""


def format_of(path: Path | None) -> Format | None:
    """None: the name does not say, and the output is of the input's kind."""
    if path is None:
        return None
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    if ending in _UNWRITTEN:
        raise InputError(
            f"{path}: -o writes {', '.join(_FORMATS)}, each also as .gz; a spreadsheet opens .csv"
        )
    if ending == ".parquet" and find_spec("pyarrow") is None:
        raise InputError(f"{path}: writing Parquet needs an extra: pip install 'fusiond[parquet]'")
    return _FORMATS.get(ending)


@contextmanager
def opened(path: Path | None, groups: Mapping[str, Group]) -> Iterator[BinaryIO]:
    """Takes text. It is compressed, or turned from CSV into Parquet, as the name says."""
    with ExitStack() as stack:
        file = stack.enter_context(replacing(path))
        if path is not None and path.suffix.lower() == ".gz":
            file = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)))
        if format_of(path) != "parquet":
            yield file
            return
        draft = Path(stack.enter_context(tempfile.TemporaryDirectory()), "table.csv")
        with draft.open("wb") as text:
            yield text
        _as_parquet(
            draft,
            file,
            [
                c
                for g in groups.values()
                for c in (*coordinate_columns(coordinate_names(g)), *value_columns(tabled_names(g)))
            ],
        )


def _as_parquet(table: Path, file: BinaryIO, coordinates: list[str]) -> None:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv
    from pyarrow.parquet import ParquetWriter

    with table.open(encoding="utf-8", newline="") as text:
        names = next(csv.reader(text))
    # A column that is empty at first gives nothing to infer its type from.
    figures = [*names[names.index("spread") :]] if "spread" in names else []
    types = dict.fromkeys(names, pa.string()) | dict.fromkeys(
        ["value", "std", "uncertainty", *coordinates, *figures], pa.float64()
    )
    batches = arrow_csv.open_csv(table, convert_options=arrow_csv.ConvertOptions(column_types=types))
    with batches, ParquetWriter(file, batches.schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


class Messages:
    """One estimate message a line. A table's row that has no estimate has no line."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._lines = file, InOrder(file.write)

    def row(self, row: Row, block: Estimates | None) -> None:
        line = (
            b""
            if block is None
            else encode(messages(block)[0] | {"t": row.t, "time": row.time}, "json") + b"\n"
        )
        self._lines.add(row.number, line)

    def block(self, block: Estimates) -> None:
        self._file.writelines([encode(message, "json") + b"\n" for message in messages(block)])


class Rows:
    def __init__(self, file: BinaryIO, groups: Mapping[str, Group], full: bool, separator: str) -> None:
        sensors = list(dict.fromkeys(sensor for group in groups.values() for sensor in group.sensors))
        states = None
        if full:
            names = {tuple(state_names(resolve(group))) for group in groups.values()}
            states = list(*names) if len(names) == 1 else [f"x{i}" for i in range(max(map(len, names)))]
        axes = {name: coordinate_names(group) for name, group in groups.items()}
        values = list(dict.fromkeys(name for group in groups.values() for name in tabled_names(group)))
        self._table = TableWriter(
            file.write,
            sensors,
            states,
            axes=axes,
            values=values,
            grouped=len(groups) > 1,
            separator=separator,
        )
        self._count = 0

    def row(self, row: Row, block: Estimates | None) -> None:
        self._table.add(row.number, row.time, block)

    def block(self, block: Estimates) -> None:
        time = iso(block.t) if block.t > EARLIEST_EPOCH else f"{block.t:.15g}"
        for row in range(len(block.groups)):
            self._table.add(self._count, time, block, row)
            self._count += 1


def writer(file: BinaryIO, kind: Format, groups: Mapping[str, Group], full: bool) -> Writer:
    return Messages(file) if kind == "jsonl" else Rows(file, groups, full, "\t" if kind == "tsv" else ",")
