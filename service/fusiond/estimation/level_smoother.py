"""The smoother of a level whose pace is unknown and changes, and which sometimes leaps.

The level is a random walk at one of several paces, and the pace seldom switches. A bank of filters, one for
each pace, runs forward in time, and another backward. At each tick the two banks' beliefs are multiplied,
under each hypothesis on what lies between them: the same pace, a switch, or a leap. Where past and future
disagree the leap wins, and nothing is averaged across it.
"""

from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices

_SLOWEST = 1e-4  # of a reading's variance, in a tick: that filter averages over some hundred readings
_MOST_PACES, _PACE_RATIO = 16, 6.0  # closer paces than these give the same estimates
_SWITCH = 0.003  # the chance, at each reading, that the pace changes
_LEAP = 1e-3  # and that the level leaps, by as much as its whole range
_EXACT = 1e-12  # of that range: the least deviation of a reading, since 0 would give no likelihood
_SHARES = 1.0, 1 / 2, 1 / 4, 1 / 16, 1 / 64  # of the given variances, that may be white
_SAMPLE, _CLEARLY = 2000, 3.0  # readings on which those are compared, and the log-likelihood that decides
_REPEAT = 0.01  # deviations within which a reading repeats the one before
_AT_ONCE = 20_000  # ticks; it bounds the temporary arrays


class Levels(NamedTuple):
    mean: Array
    variance: Array
    filtered: Array  # the variance from the past alone


class _Bank(NamedTuple):
    """After each reading: (readings, paces)."""

    mean: Array
    variance: Array
    probability: Array


def smooth_level(ticks: Indices, readings: Array, variances: Array) -> Levels:
    """The level at each of `ticks`. `readings` is NaN where there is none, and has at least one."""
    heard = readings == readings
    when, origin = ticks[heard].astype(float), np.median(readings[heard])
    # In units of the range, so that no unit and no zero matters.
    scale = max(np.ptp(readings[heard]), np.sqrt(np.median(variances[heard]))) or 1.0
    y, r = (readings[heard] - origin) / scale, np.maximum(variances[heard] / scale**2, _EXACT**2)
    gaps = np.diff(when)
    paces = _paces(gaps, np.diff(y), r)
    r = r * _white_share(gaps, y, r, paces)
    past, _ = _filter(gaps, y, r, paces)
    future = _Bank(*(part[::-1] for part in _filter(gaps[::-1], y[::-1], r[::-1], paces)[0]))
    parts = []
    for start in range(0, len(ticks), _AT_ONCE):
        now = ticks[start : start + _AT_ONCE]
        after = np.searchsorted(when, now, "right")
        parts.append(_join(_side(past, after - 1, when, now), _side(future, after, when, now), paces))
    mean, variance, filtered = np.concatenate(parts, axis=1)
    return Levels(origin + scale * mean, scale**2 * variance, scale**2 * filtered)


def _paces(gaps: Array, steps: Array, noise: Array) -> Array:
    """Variances for a tick, from next to none up to that of the quickest steps that are not rare."""
    usual = float(np.median(noise))
    fastest = max(float(np.quantile(steps**2 / gaps, 0.99)) if len(steps) else 0.0, usual)
    slowest = max(_SLOWEST * usual / float(np.median(gaps) if len(gaps) else 1.0), 1e-14 * fastest)
    count = int(np.ceil(np.log(fastest / slowest) / np.log(_PACE_RATIO))) + 1
    return np.geomspace(slowest, fastest, min(count, _MOST_PACES))


def _white_share(gaps: Array, readings: Array, noises: Array, paces: Array) -> float:
    """A variance may hold errors that last, or movement that was taken for noise. Only the white part can be
    averaged away, so the variances are lowered for as long as that is clearly likelier."""
    first = max(len(readings) - _SAMPLE, 0) // 2
    steps, sample = slice(first, first + _SAMPLE - 1), slice(first, first + _SAMPLE)
    # Readings that are rounded, or at rest, would seem to have no noise at all.
    moved = np.diff(readings[sample]) ** 2 > _REPEAT**2 * noises[sample][1:]
    best, likelihood = 1.0, -np.inf
    for share in _SHARES:
        found = np.log(_filter(gaps[steps], readings[sample], share * noises[sample], paces)[1][moved]).sum()
        if found < likelihood + _CLEARLY:
            break
        best, likelihood = share, found
    return best


def _density(error: Array, variance: Array) -> Array:
    density: Array = np.exp(-0.5 * error**2 / variance) / np.sqrt(variance)
    return density


def _filter(gaps: Array, readings: Array, noises: Array, paces: Array) -> tuple[_Bank, Array]:
    """Interacting multiple models, each with a leap as a second hypothesis. Also each step's likelihood."""
    bank = _Bank(*np.empty((3, len(readings), len(paces))))
    x, P, p = (
        np.full(len(paces), readings[0]),
        np.full(len(paces), noises[0]),
        np.full(len(paces), 1 / len(paces)),
    )
    switch, likelihoods = _SWITCH / len(paces), np.empty(len(gaps))
    bank.mean[0], bank.variance[0], bank.probability[0] = x, P, p
    for k, (gap, y, r) in enumerate(
        zip(gaps.tolist(), readings[1:].tolist(), noises[1:].tolist(), strict=True), 1
    ):
        apart = p @ x - x
        spread = p @ (P + apart**2)
        p = (1 - _SWITCH) * p + switch
        share = switch / p
        x, P = x + share * apart, P + share * (spread - P + (1 - share) * apart**2) + gap * paces
        error, S = y - x, P + r
        stay = _density(error, S) + 1e-300
        leap = _LEAP / np.sqrt(S + 1.0)
        p = p * (stay + leap)
        likelihoods[k - 1] = total = p.sum()
        p /= total
        # After a leap the reading alone is known.
        stayed, behind = stay / (stay + leap), error * r / S
        x = y - stayed * behind
        P = r - stayed * (r * r / S - (1 - stayed) * behind**2)
        P = np.maximum(P, 1e-9 * r)
        bank.mean[k], bank.variance[k], bank.probability[k] = x, P, p
    return bank, likelihoods


def _side(bank: _Bank, rows: Indices, when: Array, now: Indices) -> tuple[_Bank, Array]:
    """The bank at the nearest reading on one side, and the ticks to it: inf if there is none."""
    nearest = rows.clip(0, len(when) - 1)
    return _Bank(*(part[nearest] for part in bank)), np.where(
        rows == nearest, np.abs(when[nearest] - now), np.inf
    )


def _pooled(mean: Array, variance: Array, weight: Array) -> tuple[Array, Array]:
    weight = weight / weight.sum(axis=1, keepdims=True)
    centre = (weight * mean).sum(axis=1, keepdims=True)
    return centre, (weight * (variance + (mean - centre) ** 2)).sum(axis=1, keepdims=True)


def _join(before: tuple[_Bank, Array], after: tuple[_Bank, Array], paces: Array) -> Array:
    """The mean, the variance and the past's own variance, (3, ticks)."""
    (past, since), (future, until) = before, after
    has_past, has_future = np.isfinite(since)[:, None], np.isfinite(until)[:, None]
    since, until = np.where(has_past, since[:, None], 0.0), np.where(has_future, until[:, None], 0.0)
    A, B = past.variance + since * paces, future.variance + until * paces
    (a, pooled_A), (b, pooled_B) = (
        _pooled(past.mean, A, past.probability),
        _pooled(future.mean, B, future.probability),
    )

    def product(a: Array, A: Array, b: Array, B: Array, prior: Array | float) -> tuple[Array, Array, Array]:
        return a + A / (A + B) * (b - a), A * B / (A + B), prior * _density(a - b, A + B)

    same = (1 - _SWITCH) * len(paces) * past.probability * future.probability
    # A leap is as likely in any tick between the two readings. If it is yet to come, the past is right.
    leap = _LEAP / np.sqrt(pooled_A + pooled_B + 1.0) / np.maximum(since + until, 1.0)
    hypotheses = [
        product(past.mean, A, future.mean, B, same),
        product(past.mean, A, b, pooled_B, _SWITCH * past.probability),
        (a, pooled_A, leap * until + 1e-300),
        (b, pooled_B, leap * since),
    ]
    mean, variance = _pooled(*(np.hstack(part) for part in zip(*hypotheses, strict=True)))
    mean = np.where(has_past, np.where(has_future, mean, a), b)
    variance = np.where(has_past, np.where(has_future, variance, pooled_A), pooled_B)
    return np.hstack([mean, variance, np.where(has_past, pooled_A, pooled_B)]).T
