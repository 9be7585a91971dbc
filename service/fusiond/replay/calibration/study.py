"""Each sensor of a co-location beside its reference: the rows that they share, and the fit to those."""

from typing import Any, NamedTuple

import numpy as np

from fusiond.config.calibration import VERSION
from fusiond.config.document import dump
from fusiond.errors import InputError
from fusiond.estimation.colocation import FEWEST, ROWS_FOR_EACH, Fitted, fit
from fusiond.estimation.linalg import Array
from fusiond.formats.tables.recording import iso
from fusiond.model.calibration import entry_of
from fusiond.replay.calibration.columns import Colocation, Column
from fusiond.replay.comparison import interval

_FEWEST = 3 * FEWEST  # rows, so that each block of the cross-validation has several
_BRIDGED = 2.5  # of a series' own intervals: no longer gap is interpolated
_COMPLETE = 0.5  # of a series' usual readings in a period, for its mean to count
_CLEARLY = 1.1  # times better, for the reference's stamps to be taken as the ends of their periods
_RARE = 6.0  # times a sensor's interval, from which its reference probably gives means
_USELESS = 0.9  # of the reference's own deviation: an error that large is no better than a constant


class Study(NamedTuple):
    sensor: Column
    covariates: list[Column]
    t: Array
    table: Array  # by row: the reading, and each covariate
    references: Array
    fitted: Fitted
    entry: dict[str, Any]  # of the calibration file


def study(
    site: Colocation, sensor: Column, covariates: list[Column], average: float | None
) -> tuple[Study, list[str]]:
    """Also returns warnings. Raises InputError if the rows cannot give a calibration."""
    reference, where, notes = site.reference, f"{site.name}: `{sensor.name}`", []
    columns = [reference, sensor, *covariates]
    if average is None:
        t, table = _at_the_slower_times(columns)
        if (interval(reference.t) or 0.0) > _RARE * (interval(sensor.t) or np.inf):
            notes.append(
                f"{where} reports far more often than the reference; if that gives means, add --average"
            )
    else:
        t, table = _means(columns, average, 0.0)
        ending = _means(columns, average, average / 2)
        if len(ending[0]) >= _FEWEST and _error(table) > _CLEARLY * _error(ending[1]):
            t, table = ending
            notes.append(
                f"{where}: the reference's stamps are taken as the ends of their periods, which fits best"
            )
    _check(where, columns, table)
    fitted = fit(table[:, 1:], table[:, 0])
    t, references, table = t[fitted.used], table[fitted.used, 0], table[fitted.used, 1:]
    if wild := int(np.count_nonzero(~fitted.used)):
        notes.append(f"{where}: {wild} rows lie so far from the rest that they are left out as error codes")
    if np.sqrt(np.mean(fitted.errors**2)) > _USELESS * references.std():
        notes.append(f"{where}: out of sample it follows the reference no better than a constant would")
    entry = entry_of(fitted.formula, [covariate.name for covariate in covariates])
    entry |= {"unit": reference.unit} if reference.unit else {}
    period = [iso(round(end)) if site.is_dated else f"{end:g}" for end in (t[0], t[-1])]
    entry |= {"reference": reference.name, "period": period, "rows": len(t)}
    entry |= {"average": average} if average else {}
    return Study(sensor, covariates, t, table, references, fitted, entry), notes


def _error(table: Array) -> float:
    return float(fit(table[:, 1:], table[:, 0]).errors.std()) if len(table) >= _FEWEST else np.inf


def _check(where: str, columns: list[Column], table: Array) -> None:
    reference, sensor, *covariates = columns
    for column in (sensor, *covariates):
        if (
            not (len(column.t) and len(reference.t))
            or column.t[0] > reference.t[-1]
            or column.t[-1] < reference.t[0]
        ):
            who = "has" if column is sensor else f"has the covariate `{column.name}`, which has"
            raise InputError(
                f"{where} {who} no time in common with the reference; check the clocks and --timezone"
            )
    if len(table) < (needed := _FEWEST + ROWS_FOR_EACH * len(covariates)):
        raise InputError(
            f"{where} has too few rows beside the reference: {len(table)}, and a calibration with "
            f"{len(covariates)} covariates needs {needed}"
        )
    for column, values in zip(columns, table.T, strict=True):
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            remedy = (
                "leave it out of --correct-by" if any(column is c for c in covariates) else "it shows no gain"
            )
            raise InputError(
                f"{where}: `{column.name}` is constant at {values[0]:g} in the rows that they share; {remedy}"
            )


def _complete(t: Array, columns: list[Array]) -> tuple[Array, Array]:
    table = np.array(columns).T.reshape(len(t), len(columns))
    whole = np.isfinite(table).all(axis=1)
    return t[whole], table[whole]


def _at_the_slower_times(columns: list[Column]) -> tuple[Array, Array]:
    """Those of the reference or the sensor, with every other column interpolated."""
    t = np.unique(max(columns[:2], key=lambda column: interval(column.t) or 0.0).t)
    found = []
    for _, _, own, values in columns:
        edges, after = np.r_[-np.inf, own, np.inf], np.searchsorted(own, t)
        near = (edges[after + 1] == t) | (
            edges[after + 1] - edges[after] <= _BRIDGED * (interval(own) or 0.0)
        )
        found.append(np.where(near, np.interp(t, own, values) if len(own) else np.nan, np.nan))
    return _complete(t, found)


def _means(columns: list[Column], length: float, earlier: float) -> tuple[Array, Array]:
    """Over periods of this length. The reference's stamps are taken as so much `earlier`."""
    periods = np.unique((columns[0].t - earlier) // length)
    found = []
    for place, (_, _, own, values) in enumerate(columns):
        each = (own - (0.0 if place else earlier)) // length
        inside = np.isin(each, periods)
        at = np.searchsorted(periods, each[inside])
        counts, sums = (np.bincount(at, weights, len(periods)) for weights in (None, values[inside]))
        enough = counts >= max(_COMPLETE * np.median(counts[counts > 0]) if counts.any() else 1, 1)
        found.append(np.where(enough, sums / np.maximum(counts, 1), np.nan))
    return _complete(periods * length, found)


def formula_text(entry: dict[str, Any]) -> str:
    terms = {"reading": entry["slope"]} | {
        name: own["coefficient"] for name, own in entry.get("covariates", {}).items()
    }
    parts = [f"{'-' if factor < 0 else '+'} {abs(factor):.4g} * {name}" for name, factor in terms.items()]
    return " ".join([f"{entry['intercept']:.4g}", *parts])


def file_text(studies: list[Study]) -> str:
    lines = [
        "Written by `fusiond calibrate`. A sensor takes its entry with `calibration: FILE` or `FILE#NAME`."
    ]
    lines += [f"{own.sensor.name} = {formula_text(own.entry)}" for own in studies]
    lines.append(
        "The error's standard deviation is hypot(error, error_growth * value), within the ranges tested."
    )
    head = "".join(f"# {' '.join(line.split())}\n" for line in lines)
    return head + dump({"version": VERSION, "sensors": {own.sensor.name: own.entry for own in studies}})
