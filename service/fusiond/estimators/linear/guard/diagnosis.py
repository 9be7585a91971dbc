"""Judges sensors by their settled readings: stuck, off to one side, noisier than they were, or well again."""

from collections import deque
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask
from fusiond.estimation.stored import pack, unpack
from fusiond.estimators.linear.guard.thresholds import LIMITS
from fusiond.estimators.wording import OwnUnit
from fusiond.records import Status
from fusiond.tuning.repeats import Repeats

_COUNT, _ABOVE, _BELOW, _NEAR, _WIDE, _MEAN = range(6)


class Finding(NamedTuple):
    """With a remedy, the verdict stands only if the learner cannot apply that."""

    sensor: int
    verdict: Status | None  # None: it is well again
    reason: str
    noise: Array | None = None  # remedy: each value's new variance
    shift: Array | None = None  # remedy: by how much each value's offset has moved


class Scene(NamedTuple):
    """One group at the time of a review. Lists are by sensor, arrays by value."""

    statuses: list[Status]
    holds: list[bool]
    references: tuple[bool, ...]
    scores: Array  # (ticks, values) of the stretch under review
    deviations: Array  # what a score of 1 stands for
    related: Mask  # (values, values): they see much the same
    reach: Array
    screened: set[int]  # the sensors that their own family judges
    units: list[OwnUnit]


class Diagnosis:
    """Counts, for many groups at once, how far each value lies from what all the rest say of it."""

    def __init__(self, spans: list[slice], shape: tuple[int, ...], repeats: Repeats) -> None:
        """`shape` is (groups, values)."""
        self._spans, self._bias, self._repeats = spans, np.ones(shape), repeats
        self._sensor_of = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
        self._tally = np.zeros((6, *shape))
        self._errors: dict[int, dict[int, deque[float]]] = {}  # by row, then distrusted value: the newest
        self._contested: dict[int, set[int]] = {}  # by row: sensors distrusted with no majority against them
        self.disagreement = np.zeros(shape[0])  # in the first state: what no verdict has resolved

    def reset(self, row: int, bias: Array) -> None:
        """`bias` is, by value, the score beyond which a reading is to one side."""
        self._bias[row], self._tally[:, row], self.disagreement[row] = bias, 0.0, 0.0
        self._errors.pop(row, None)
        self._contested.pop(row, None)

    def save(self, row: int) -> list[Any]:
        errors = [[value, pack(list(recent))] for value, recent in self._errors.get(row, {}).items()]
        return [
            pack(self._tally[:, row]),
            errors,
            sorted(self._contested.get(row, ())),
            float(self.disagreement[row]),
        ]

    def load(self, row: int, saved: Sequence[Any]) -> None:
        """After `note_verdicts`."""
        tally, errors, contested, disagreement = saved
        self._tally[:, row] = unpack(tally, self._tally[:, row].shape)
        self.disagreement[row] = abs(unpack(pack(disagreement), (1,)).item())
        for value, data in errors:
            if value in self._errors.get(row, ()):
                self._errors[row][value].extend(unpack(data).tolist())
        if contested:
            self._contested[row] = {int(sensor) for sensor in contested}

    def count(self, rows: Indices, scores: Array) -> Indices:
        """Take in (ticks, groups, values) of standard scores. Returns the groups that need `judge`."""
        z, there = scores / self._bias[rows], scores == scores
        size, clipped = np.abs(z), np.where(there, scores, 0.0).clip(-LIMITS.gate, LIMITS.gate)
        marks = [there, z > 1, z < -1, size < LIMITS.near, size > LIMITS.wide, clipped]
        full = self._tally[_COUNT, rows] >= LIMITS.enough  # judged last time
        self._tally[:, rows] = tally = self._tally[:, rows] * ~full + np.sum(marks, axis=1)
        odd = (tally[_NEAR] < (1 - LIMITS.many) * tally[_COUNT]) | _beyond_chance(tally)
        odd = (odd & (tally[_COUNT] >= LIMITS.enough)) | (self._repeats.run[rows] >= LIMITS.frozen)
        watched = np.isin(rows, list(self._errors)) if self._errors else False
        suspect: Indices = rows[odd.any(axis=1) | watched | (self.disagreement[rows] > 0)]
        return suspect

    def note_verdicts(self, row: int, distrusted: Mask) -> None:
        """The scores so far were measured against other sensors than are now believed."""
        self._tally[:, row] = 0.0
        before = self._errors.pop(row, {})
        values = np.flatnonzero(distrusted).tolist()
        if values:
            self._errors[row] = {v: before.get(v, deque(maxlen=LIMITS.probation)) for v in values}
        contested = self._contested.pop(row, set())
        if self.disagreement[row]:  # they had drifted apart, so being the first past the gate proves nothing
            contested |= {int(self._sensor_of[value]) for value in values if value not in before}
        if contested := contested & set(self._sensor_of[values].tolist()):
            self._contested[row] = contested

    def judge(self, row: int, scene: Scene) -> list[Finding]:
        tally, errors = self._tally[:, row], self._errors.get(row, {})
        share = np.where(tally[_COUNT] >= LIMITS.enough, tally / np.maximum(tally[_COUNT], 1), np.nan)
        side = (share[_ABOVE] >= LIMITS.most).astype(int) - (share[_BELOW] >= LIMITS.most)
        status = np.array(scene.statuses)[self._sensor_of]
        peers = scene.related & (self._sensor_of[:, None] != self._sensor_of) & (status != "silent")
        witnesses = peers & (status != "stuck") & (status != "faulty")
        for value, recent in errors.items():
            own = scene.scores[:, value]
            recent.extend((own[own == own] * scene.deviations[value]).tolist())

        findings: list[Finding] = []
        for test in (
            self._stuck(row, scene, peers, witnesses, side),
            self._noisy(row, scene, share),
            self._recovered(row, scene, share, peers, witnesses),
        ):
            findings = findings or [finding for finding in test if finding.sensor not in scene.screened]
        # An offset that is still being learned is no bias.
        judged = np.isin(status, ("ok", "late")) & ~np.isin(self._sensor_of, list(scene.screened))
        findings = findings or self._biased(scene, side * judged, share, witnesses)
        if any(finding.verdict != scene.statuses[finding.sensor] for finding in findings):
            self.disagreement[row] = 0.0
        elif (share[_COUNT] == share[_COUNT]).any():
            self.disagreement[row] = self._unresolved(row, scene, share, witnesses)
        return findings

    def _stuck(
        self, row: int, scene: Scene, peers: Mask, witnesses: Mask, side: Indices
    ) -> Iterator[Finding]:
        """A long run is a fault if the sensor is not given to them, or if the others have moved away. Sensors
        that rest together are believed, and so is a load that rests at exactly 0."""
        repeats = self._repeats
        run = repeats.run[row]
        moving = (peers & (run < LIMITS.frozen / 2)).any(axis=1)
        seldom = (repeats.usual_run[row] < LIMITS.seldom) & (repeats.count[row] - run > LIMITS.known_habit)
        improbable = seldom & (moving | ~peers.any(axis=1)) & (repeats.last[row] != 0)
        left_behind = moving & (side != 0)
        for sensor, span in enumerate(self._spans):
            long = run[span] >= LIMITS.frozen
            if scene.statuses[sensor] == "stuck":
                repeats.excuse(row, span)
                if not long.any():
                    verdict: Status | None = "faulty" if witnesses[span].any() else None
                    until = f", and has yet to agree for {LIMITS.enough} readings" if verdict else ""
                    yield Finding(sensor, verdict, f"its value changes again{until}")
            elif not scene.holds[sensor] and (
                (long & improbable[span]).all() or (long & left_behind[span]).any()
            ):
                value = span.start + int(run[span].argmax())
                sent = scene.units[value]._replace(offset=0.0, gain=1.0).value(repeats.last[row, value])
                reason = f"it keeps sending the same value, {sent}"
                yield Finding(sensor, "stuck", reason)

    def _noisy(self, row: int, scene: Scene, share: Array) -> Iterator[Finding]:
        noisy = (share[_WIDE] >= LIMITS.many) & (np.minimum(share[_ABOVE], share[_BELOW]) >= LIMITS.some)
        for sensor, span in enumerate(self._spans):
            if noisy[span].any() and scene.statuses[sensor] != "stuck":
                wide = np.where(noisy, share[_WIDE], LIMITS.many)[span].clip(max=0.95)
                quantiles = np.array([NormalDist().inv_cdf(1 - part / 2) for part in wide])
                ratio = np.where(noisy[span], LIMITS.wide * self._bias[row, span] / quantiles, 1.0)
                reason = f"its noise has grown {ratio.max():.0f}-fold"
                yield Finding(sensor, "faulty", reason, noise=(ratio * scene.deviations[span]) ** 2)

    def _recovered(
        self, row: int, scene: Scene, share: Array, peers: Mask, witnesses: Mask
    ) -> Iterator[Finding]:
        errors, status = self._errors.get(row, {}), np.array(scene.statuses)[self._sensor_of]
        latest = np.full(len(status), np.nan)
        for value, recent in errors.items():
            if len(recent) >= LIMITS.enough and status[value] == "faulty":
                latest[value] = np.median(list(recent)[-LIMITS.enough :])
        bias = self._bias[row] * scene.deviations
        for sensor, span in enumerate(self._spans):
            near = share[_NEAR, span][share[_NEAR, span] == share[_NEAR, span]]
            if scene.statuses[sensor] != "faulty" or not near.size or sensor in scene.screened:
                continue
            served = min(len(errors[value]) for value in range(span.start, span.stop)) >= LIMITS.probation
            allies = (peers[span] & (np.abs(latest[span, None] - latest) < bias[span, None])).sum(axis=1)
            if (near >= LIMITS.most).all():
                yield Finding(sensor, None, "it agrees with the estimate again")
            elif not witnesses[span].any() and (served or (peers[span] & (status == "stuck")).any()):
                yield Finding(sensor, None, "no sound sensor is left to contradict it")
            elif ((allies > 0) & (allies >= witnesses[span].sum(axis=1))).any() and not any(
                scene.references[other] for other in self._sensor_of[witnesses[span].any(axis=0)]
            ):
                yield Finding(sensor, None, "it agrees with the majority")
            elif served and sensor not in self._contested.get(row, ()):
                table = np.array([errors[value] for value in range(span.start, span.stop)])
                parts = np.median(table.reshape(len(table), -1, LIMITS.enough), axis=2)
                if (np.ptp(parts, axis=1) < LIMITS.bias * scene.deviations[span]).all():
                    shift = np.median(table, axis=1)
                    worst = int(np.abs(shift).argmax())
                    reason = (
                        f"it has settled {scene.units[span.start + worst].gap(shift[worst])} than the others"
                    )
                    yield Finding(sensor, "faulty", reason, shift=shift)

    def _biased(self, scene: Scene, side: Indices, share: Array, witnesses: Mask) -> list[Finding]:
        """At most one sensor, since one that is off makes the others look off the other way. It takes a
        majority or a reference to name it, and a reference is never named."""
        reference = np.array(scene.references)[self._sensor_of]
        size = np.where(side != 0, np.abs(share[_MEAN]), -np.inf)
        value = int(size.argmax())
        if not side[value]:
            return []
        gap = share[_MEAN, value] * scene.deviations[value]
        if reference[value]:
            opposed = np.where(witnesses[value] & ~reference, -side[value] * share[_MEAN], np.nan)
            if np.isnan(opposed).all():
                return []
            value = int(np.nanargmax(opposed))
            reason = f"it reads at least {scene.units[value].gap(-gap)} than the reference"
            return [Finding(int(self._sensor_of[value]), "faulty", reason)]
        if len(set(self._sensor_of[witnesses[value]])) < 2 and not (witnesses[value] & reference).any():
            return []
        return [
            Finding(
                int(self._sensor_of[value]),
                "faulty",
                f"it reads {scene.units[value].gap(gap)} than the other sensors",
            )
        ]

    def _unresolved(self, row: int, scene: Scene, share: Array, witnesses: Mask) -> float:
        """The largest lasting error of a sensor that may yet be right."""
        gaps = (
            np.where(_beyond_chance(self._tally[:, row]), np.nan_to_num(share[_MEAN]), 0.0) * scene.deviations
        )
        for value, recent in self._errors.get(row, {}).items():
            sensor = int(self._sensor_of[value])
            majority = len(set(self._sensor_of[witnesses[value]])) > (sensor in self._contested.get(row, ()))
            may_be_right = recent and not majority and scene.statuses[sensor] == "faulty"
            gaps[value] = np.median(list(recent)[-LIMITS.enough :]) if may_be_right else 0.0
        errors = LIMITS.bias * scene.deviations / LIMITS.enough**0.5  # with which those gaps are known
        return float(((np.abs(gaps) + errors * (gaps != 0)) * scene.reach).max())


def _beyond_chance(tally: Array) -> Mask:
    """Whether the mean score is further from zero than white errors would take it."""
    result: Mask = tally[_MEAN] ** 2 > LIMITS.gate**2 * tally[_COUNT]
    return result
