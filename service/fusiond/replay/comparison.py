"""Each sensor against the reference or the consensus: the figures of a co-location study."""

from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.colocation import FEWEST, fit
from fusiond.estimation.linalg import Array, Mask
from fusiond.records import GroupReport
from fusiond.replay.history import Gauge, History

_FEWEST = 3  # pairs, for a line
_BRIDGED = 2.5  # of a series' own intervals: no longer gap is interpolated
# A reading is wild, as a sentinel is, if its error is this many times the usual one and the whole range too.
_WILD = 10.0
_UNUSUAL = 3.0  # times the median size of an error: two standard deviations


class Comparison(NamedTuple):
    """reading = gain · standard + offset. A figure that the data cannot give is None."""

    gauge: Gauge
    against: str | None  # the reference; None: the estimate
    readings: int
    missing: float | None  # the share of those that its own pace would have given
    pairs: Array  # (n, 2): the standard and the reading
    counted: Mask  # the pairs that the figures are of: not wild, and not from a fault
    gain: float | None = None
    offset: float | None = None
    r2: float | None = None
    rmse: float | None = None  # as it reads
    residual: float | None = None  # the RMSE that is left after the line
    unseen: float | None = None  # the same out of sample
    adopted: tuple[float, float] | None = None  # the gain and the offset that the configuration has


def compare(history: History, report: GroupReport) -> list[Comparison]:
    t, x, _ = history.estimates()
    gauges = list(history.gauges.values())
    times = np.concatenate([t, *(gauge.points.rows[:, 0] for gauge in gauges)])
    duration = float(np.ptp(times)) if times.size else 0.0
    references = [g for g in gauges if history.group.sensors[g.sensor].reference and len(g.points.rows)]
    found = []
    for gauge in gauges:
        own = gauge.points.rows
        reference = next(
            (r for r in references if r is not gauge and r.observation == gauge.observation), None
        )
        standard = np.c_[t, x @ gauge.observation] if reference is None else reference.points.rows
        when, pairs = _paired(standard[np.isfinite(standard[:, 1])], own, history.group.model.turn)
        counted = _tame(pairs)
        trusted = counted.copy()
        for fault in history.distrusted(gauge.sensor):
            first = _onset(pairs, counted, int(np.searchsorted(when, fault.start)))
            trusted[first : np.searchsorted(when, fault.end, "right")] = False
        counted = trusted if trusted.sum() >= _FEWEST else counted
        figures: dict[str, Any] = _figures(pairs[counted], is_angle=bool(history.group.model.turn))
        if len(pairs[counted]) >= FEWEST and not history.group.model.turn:
            errors = fit(pairs[counted][:, 1:], pairs[counted][:, 0]).errors
            figures["unseen"] = float(np.sqrt(np.mean(errors**2)))
        state = report.sensors[gauge.sensor]
        learns = gauge.label == gauge.sensor and not history.group.sensors[gauge.sensor].reference
        if learns and state.gain is not None and state.offset is not None:
            figures["adopted"] = state.gain, state.offset
        missing = None if history.group.sensors[gauge.sensor].hold else _missing(own[:, 0], duration)
        found.append(
            Comparison(gauge, reference and reference.label, len(own), missing, pairs, counted, **figures)
        )
    return found


def _onset(pairs: Array, tame: Mask, verdict: int) -> int:
    """Where a fault began: a verdict takes several readings, whose errors are already far from the usual."""
    errors = pairs[:verdict, 1] - pairs[:verdict, 0]
    if np.count_nonzero(tame[:verdict]) < _FEWEST:
        return verdict
    away = np.abs(errors - np.median(errors[tame[:verdict]]))
    usual = np.flatnonzero(away <= _UNUSUAL * np.median(away[tame[:verdict]]))
    return int(usual[-1]) + 1 if usual.size else verdict


def interval(t: Array) -> float | None:
    """A series' own pace. Losses only lengthen steps, so it is the mean of the short ones."""
    steps = np.diff(t)
    steps = steps[steps > 0]
    if not steps.size:
        return None
    short = np.quantile(steps, 0.25, method="lower")
    return float(steps[(steps > short / 2) & (steps < 1.5 * short)].mean())


def _missing(t: Array, duration: float) -> float | None:
    if (step := interval(t)) is None:
        return None if t.size else 1.0
    return max(0.0, 1 - len(np.unique(t)) / (int(duration / step + 0.01) + 1))


def _paired(standard: Array, own: Array, turn: float | None) -> tuple[Array, Array]:
    """At the times of the slower series, with the quicker one interpolated."""
    if not len(standard) or not len(own):
        return np.zeros(0), np.zeros((0, 2))
    own_step, standard_step = interval(own[:, 0]) or 0.0, interval(standard[:, 0]) or 0.0
    swapped = standard_step > 1.5 * own_step
    slow, quick, step = (standard, own, own_step) if swapped else (own, standard, standard_step)
    after = np.searchsorted(quick[:, 0], slow[:, 0])
    edges = np.r_[-np.inf, quick[:, 0], np.inf]
    slow = slow[(edges[after + 1] == slow[:, 0]) | (edges[after + 1] - edges[after] <= _BRIDGED * step)]
    values = np.unwrap(quick[:, 1], period=turn) if turn else quick[:, 1]
    pairs = np.c_[np.interp(slow[:, 0], quick[:, 0], values), slow[:, 1]][:, :: -1 if swapped else 1]
    if turn:
        pairs[:, 0] %= turn
        pairs[:, 1] = pairs[:, 0] + (pairs[:, 1] - pairs[:, 0] + turn / 2) % turn - turn / 2
    return slow[:, 0], pairs


def _tame(pairs: Array) -> Mask:
    if not len(pairs):
        return np.zeros(0, bool)
    errors = pairs[:, 1] - pairs[:, 0]
    errors = np.abs(errors - np.median(errors))
    extent = np.ptp(np.quantile(pairs, [0.02, 0.98], axis=0), axis=0).max()
    tame: Mask = errors <= max(_WILD * np.median(errors), 2 * extent)
    return tame


def _figures(pairs: Array, is_angle: bool) -> dict[str, float]:
    if len(pairs) < _FEWEST:
        return {}
    standard, reading = pairs.T
    errors = reading - standard
    figures = {"rmse": float(np.sqrt(np.mean(errors**2))), "offset": errors.mean(), "residual": errors.std()}
    if np.ptp(standard) > 0 and np.ptp(reading) > 0 and (spreads := standard.std() * reading.std()) > 0:
        covariance = np.mean((standard - standard.mean()) * (reading - reading.mean()))
        figures["r2"] = (covariance / spreads) ** 2
        if not is_angle and (gain := covariance / standard.var()):
            offset = reading.mean() - gain * standard.mean()
            figures |= {
                "gain": gain,
                "offset": offset,
                "residual": np.std((reading - offset) / gain - standard),
            }
    return figures
