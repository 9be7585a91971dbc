"""Judges sensors over many readings: stuck, off to one side, noisier than they were, or well again."""

from typing import Literal, NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Indices, Mask
from fusiond.tuning.referee import ABANDONED
from fusiond.tuning.repeats import Repeats

Fault = Literal["stuck", "faulty"]
BIAS = 2.0  # standard deviations, for white noise
_ENOUGH = 12  # readings
_COUNT, _ABOVE, _BELOW, _NEAR, _WIDE, _LOG = range(6)


class Finding(NamedTuple):
    sensor: int
    fault: Fault | None  # None: it is well again
    reason: str
    noise_ratio: Array | None = None  # by how much each value's noise deviation has grown


class Scene(NamedTuple):
    """One group at the time of a review. Lists are by sensor, arrays by value."""

    faults: list[Fault | None]
    silent: list[bool]
    learning: list[bool]
    references: tuple[bool, ...]
    predicted: Array
    deviations: Array  # of the innovations
    related: Mask  # (values, values): they see much the same


class Health:
    """Counts, for many groups at once, how far each value lies from what all the rest say of it."""

    def __init__(self, groups: int, spans: list[slice], repeats: Repeats) -> None:
        ny = spans[-1].stop
        self._spans, self._repeats = spans, repeats
        self._sensor_of = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
        self.bias = np.full((groups, ny), BIAS)
        self.watched = np.zeros(groups, bool)  # groups with a distrusted sensor
        self._tally = np.zeros((6, groups, ny))
        self._agreed = np.full((groups, ny), np.nan)  # the reading when it last lay near the others
        self._run_began = np.full((groups, ny), np.nan)  # the prediction when its present run was noticed
        self._alone = np.zeros((groups, len(spans)))

    def count(self, rows: Indices, scores: Array) -> Indices:
        """Take in (ticks, groups, values) of standard scores. Returns the groups that need `judge`."""
        z = scores / self.bias[rows]
        size = np.abs(z)
        marks = [z == z, z > 1, z < -1, size < 0.75, size > 1.5, np.log(np.fmax(size, 0.05)) * (z == z)]
        full = self._tally[_COUNT, rows] >= _ENOUGH  # judged last time
        self._tally[:, rows] = tally = self._tally[:, rows] * ~full + np.sum(marks, axis=1)
        near = tally[_NEAR] >= 0.6 * tally[_COUNT]
        self._agreed[rows] = np.where(near, self._repeats.last[rows], self._agreed[rows])
        long = self._repeats.run[rows] >= 8
        self._run_began[rows] = np.where(long, self._run_began[rows], np.nan)
        odd = long | (~near & (tally[_COUNT] >= _ENOUGH))
        suspect: Indices = rows[odd.any(axis=1) | self.watched[rows]]
        return suspect

    def forget(self, row: int) -> None:
        """The scores so far were measured against a sensor that is no longer believed."""
        self._tally[:, row] = 0.0

    def judge(self, row: int, scene: Scene) -> list[Finding]:
        tally = self._tally[:, row]
        share = np.where(tally[_COUNT] >= _ENOUGH, tally / np.maximum(tally[_COUNT], 1), np.nan)
        side = (share[_ABOVE] >= 0.7).astype(int) - (share[_BELOW] >= 0.7)
        trusted = np.array([f is None and not s for f, s in zip(scene.faults, scene.silent, strict=True)])
        peers = scene.related & (self._sensor_of[:, None] != self._sensor_of)
        witnesses = peers & trusted[self._sensor_of]

        findings = []
        stuck = self._stuck(row, scene, peers, side)
        for sensor, span in enumerate(self._spans):
            fault, run = scene.faults[sensor], self._repeats.run[row, span]
            if fault == "stuck":
                self._repeats.excuse(row, span)
            if stuck[span].all() or (stuck[span].any() and side[span].any()):
                if fault != "stuck":
                    findings.append(
                        Finding(sensor, "stuck", f"it has sent the same value {run.max() + 1:.0f} times")
                    )
            elif fault == "stuck":
                if run.max() < 8:
                    alone = not witnesses[span].any()
                    reason = "its value changes again" + ("" if alone else ", and it has yet to agree")
                    findings.append(Finding(sensor, None if alone else "faulty", reason))
            elif (noisy := (share[_WIDE] >= 0.4) & (np.minimum(share[_ABOVE], share[_BELOW]) >= 0.15))[
                span
            ].any():
                # The geometric mean of |z| is 0.53 for unit noise.
                ratio = np.where(noisy, np.exp(share[_LOG]) * self.bias[row] / 0.53, 1.0)[span]
                findings.append(
                    Finding(sensor, "faulty", f"its noise has grown {ratio.max():.0f}-fold", ratio)
                )
            elif fault == "faulty" and (
                why := self._recovery(row, sensor, scene, share, side, peers, witnesses)
            ):
                findings.append(Finding(sensor, None, why))
        if any(finding.fault == "stuck" for finding in findings):
            return findings + self._wronged(scene, findings)
        settled = trusted & ~np.array(scene.learning)  # an offset that is still being learned is no bias
        return findings or self._biased(row, scene, side * settled[self._sensor_of], share[_LOG], witnesses)

    def _stuck(self, row: int, scene: Scene, peers: Mask, side: Indices) -> Mask:
        repeats = self._repeats
        run, began = repeats.run[row], self._run_began[row]
        long: Mask = run >= 8
        if not long.any():
            return long
        began[long & (began != began)] = scene.predicted[long & (began != began)]
        peers = peers & ~np.array(scene.silent)[self._sensor_of]
        moving = (peers & (run < 4)).any(axis=1)
        # Sensors that all rest together are believed: light does fall to 0 at night.
        never_repeats = (repeats.usual_run[row] < 0.08) & (repeats.count[row] - run > 30)
        improbable = never_repeats & (moving | ~peers.any(axis=1))
        quiet = np.where(peers, scene.deviations, np.inf).min(axis=1)
        left_behind = (
            moving & (run >= 24) & (np.abs(scene.predicted - began) > 2 * repeats.step(row) + 5 * quiet)
        )
        contradicted = moving & (side != 0) & (run >= np.maximum(24, 8 * repeats.usual_run[row]))
        result: Mask = long & (improbable | left_behind | contradicted)
        return result

    def _recovery(
        self, row: int, sensor: int, scene: Scene, share: Array, side: Indices, peers: Mask, witnesses: Mask
    ) -> str | None:
        span = self._spans[sensor]
        judged = share[_NEAR, span][share[_NEAR, span] == share[_NEAR, span]]
        if not judged.size:
            return None
        if (judged >= 0.7).all() and (share[_WIDE, span] < 0.2).any():
            return "it agrees with the estimate again"
        faulty = np.array([fault == "faulty" for fault in scene.faults])[self._sensor_of]
        for value in range(span.start, span.stop):
            similar = np.abs(share[_LOG] - share[_LOG, value]) < 0.5
            allies = peers[value] & faulty & (side == side[value]) & similar
            if side[value] and allies.any() and allies.sum() >= witnesses[value].sum():
                return "it agrees with the majority"
        alone = not witnesses[span].any()
        self._alone[row, sensor] = (self._alone[row, sensor] + self._tally[_COUNT, row, span.start]) * alone
        return "no other sensor is left to contradict it" if self._alone[row, sensor] >= ABANDONED else None

    def _wronged(self, scene: Scene, findings: list[Finding]) -> list[Finding]:
        """If the only trusted sensors turn out to be stuck, those that they contradicted were right."""
        judged = {finding.sensor for finding in findings}
        rest = [
            sensor for sensor in range(len(self._spans)) if sensor not in judged and not scene.silent[sensor]
        ]
        if any(scene.faults[sensor] is None for sensor in rest):
            return []
        reason = "the sensor that contradicted it is stuck"
        return [Finding(sensor, None, reason) for sensor in rest if scene.faults[sensor] == "faulty"]

    def _biased(self, row: int, scene: Scene, side: Indices, size: Array, witnesses: Mask) -> list[Finding]:
        """At most one sensor, since one that is off makes the others look off the other way."""
        if not side.any():
            return []
        value = int(np.where(side != 0, size, -np.inf).argmax())
        others = np.flatnonzero(witnesses[value])
        if not others.size:
            return []
        if len(set(self._sensor_of[others])) == 1 and not scene.references[self._sensor_of[others[0]]]:
            # Of two there is no majority. Blame the one that has moved, and only if the other has hardly.
            moved = np.abs(self._repeats.last[row] - self._agreed[row])
            if moved[others[0]] > 2 * moved[value] or scene.references[self._sensor_of[value]]:
                value = int(others[0])
            elif not moved[value] > 2 * moved[others[0]]:
                return []
        return [Finding(int(self._sensor_of[value]), "faulty", "it lies steadily to one side of the others")]
