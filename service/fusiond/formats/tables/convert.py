"""A script that writes a workbook, Parquet or GPX as CSV: convert.py KIND SOURCE TARGET LIMIT SHEET.

It is a process of its own because a tiny file can make a library ask for gigabytes, or abort.
What it has to tell the user goes to standard output.
"""

import csv
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

MAX_MEMORY = 768 << 20  # bytes
REFUSED, TOO_LARGE = 3, 4  # exit statuses


class Refused(Exception):
    pass


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime):
        return cell.isoformat(" ")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if cell is None else str(cell)


def _has_numbers(sheet: Any) -> bool:
    kinds = float, int, date, time
    rows = islice(sheet.iter_rows(), 200) if sheet.height else ()
    return sum(sum(isinstance(cell, kinds) for cell in row) > 1 for row in rows) > 1


def _workbook(source: str, wanted: str) -> Iterable[Iterable[Any]]:
    from python_calamine import CalamineWorkbook

    with Path(source).open("rb") as file:  # by its content: the name may have no ending
        book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if wanted:
        if not (filled := [name for name in names if name.casefold() == wanted.casefold()]):
            raise Refused(f"has no sheet `{wanted}`; it has {', '.join(names)}")
    else:
        filled = [
            name for name in names if not names[1:] or _has_numbers(book.get_sheet_by_name(name))
        ] or names[:1]
    if filled[1:]:
        print(f"the sheet `{filled[0]}` is read, and not {', '.join(filled[1:])}; --sheet chooses another")
    sheet = book.get_sheet_by_name(filled[0])
    return sheet.iter_rows() if sheet.height else ()


def _parquet(source: str) -> Iterator[Iterable[Any]]:
    os.environ |= {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(source, pre_buffer=False)
    yield ["" if name.startswith("__index_level_") else name for name in file.schema_arrow.names]
    for batch in file.iter_batches(max(1, 100_000 // len(file.schema_arrow)), use_threads=False):
        columns = []
        for column in batch.columns:
            if pa.types.is_timestamp(column.type):  # Python's times end at microseconds
                column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
            elif pa.types.is_floating(column.type):  # 21.1 in single precision stays 21.1
                column = column.cast(pa.string())
            columns.append(column.to_pylist())
        yield from zip(*columns, strict=True)


def _gpx(source: str) -> Iterator[Iterable[Any]]:
    """The points of its tracks. Routes and waypoints are plans, and their times are not those of a visit."""
    yield "time", "latitude", "longitude"
    timed = untimed = 0
    for _, element in iterparse(source):  # it fetches no entity, and expat limits their expansion
        if element.tag.rpartition("}")[2] == "trkpt":
            if when := element.findtext("{*}time", "").strip():
                yield when, element.get("lat"), element.get("lon")
            timed, untimed = timed + bool(when), untimed + (not when)
            element.clear()
    if not timed:
        raise Refused("has no track point with a time; a planned route cannot be replayed")
    if untimed:
        print(f"left out {untimed:,} of its track points, which have no time")


def main(kind: str, source: str, target: str, limit: str, sheet: str) -> int:
    with suppress(ImportError, ValueError, OSError):  # Windows has no such limit, and macOS may refuse it
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY, MAX_MEMORY))
    left = int(limit)
    try:
        with Path(target).open("w", encoding="utf-8", errors="replace", newline="") as file:
            writer = csv.writer(file)
            read = {"parquet": _parquet, "GPX": _gpx}.get(kind)
            for row in read(source) if read else _workbook(source, sheet):
                if (left := left - writer.writerow(map(_text, row))) < 0:
                    return TOO_LARGE
    except MemoryError:
        raise
    except Exception as error:  # each library has errors of its own
        print(error if isinstance(error, Refused) else f"cannot be read as a {kind} file: {error}")
        return REFUSED
    return 0


if __name__ == "__main__":
    sys.stdout.reconfigure(encoding="utf-8", errors="replace")  # type: ignore[union-attr]
    sys.exit(main(*sys.argv[1:]))
