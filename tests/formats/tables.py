"""A table from text or bytes, with no file."""

import io

from fusiond.config.text import decoded
from fusiond.formats.tables.options import Options
from fusiond.formats.tables.recording import Catalogue, Recording
from fusiond.formats.tables.table import Table


def table(content, encoding=None, **options):
    data = content.encode() if isinstance(content, str) else content

    def reopen():
        return decoded(io.BufferedReader(io.BytesIO(data)), "data.csv", encoding)

    catalogue = Catalogue([Table(reopen, "data.csv", Options(**options))])
    return Recording(catalogue, catalogue.choose(Options(**options))[0])


def meaning(content, **options):
    """The sensors' names, and each time since the first with its values; None is missing."""
    read = table(content, **options)
    rows, merged = list(read.rows()), {}
    for row in rows:
        values = merged.setdefault(round(row.t - rows[0].t, 4), [None] * len(read.names))
        values[:] = [new if new == new else old for old, new in zip(values, row.values, strict=True)]
    return read.names, merged
