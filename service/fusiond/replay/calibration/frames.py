"""Calibrating from a table that is in memory."""

import warnings
from collections.abc import Sequence
from typing import Any

from fusiond.config.values import duration
from fusiond.errors import InputError
from fusiond.formats.tables.options import Options
from fusiond.formats.tables.recording import Catalogue
from fusiond.replay.calibration.columns import from_tables
from fusiond.replay.calibration.study import study
from fusiond.replay.frames import table_of


def calibrate(
    data: Any,
    reference: str | int,
    *,
    columns: Sequence[str] | None = None,
    correct_by: Sequence[str] = (),
    average: str | float | None = None,
    time: Any = None,
) -> dict[str, dict[str, Any]]:
    """Calibrate sensors beside a reference, as `fusiond calibrate` does. Its warnings become `UserWarning`s.

    Args:
        data: A DataFrame or an array, as `fuse` takes it.
        reference: The column of the reference.
        columns: The sensors. By default, the other columns of the reference's quantity.
        correct_by: The columns of the quantities that disturb them.
        average: A duration, such as "1h". Means over it are compared.
        time: As for `fuse`.

    Returns:
        For each sensor, what its key `calibration` takes.

    Raises:
        InputError: The data cannot give a calibration; the message says why.
    """
    try:
        length = None if average is None else duration(average)
    except ValueError as error:
        raise InputError(f"average {error}") from None
    sensors, covariates = (
        [names] if isinstance(names, str) else [str(name) for name in names or ()]
        for names in (columns, correct_by)
    )
    options = Options(columns=sensors or None, reference=str(reference))
    site, entries = from_tables(Catalogue([table_of(data, time)]), options, covariates), {}
    for sensor, own in site.sensors:
        found, notes = study(site, sensor, own, length)
        entries[sensor.name] = found.entry
        for note in notes:
            warnings.warn(note.replace("--", ""), stacklevel=2)
    return entries
