"""Smoothing a replay: what the engine believed at each tick, judged again with the whole recording known.

Each verdict is dated back to where its fault began, and the believed readings go through a fixed-interval
smoother. Where the engine was still learning, a second pass that starts with what it learned takes its place.
"""

from array import array
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fusiond.config.group import Distribution, Group
from fusiond.config.positions import anchors, is_linearised
from fusiond.errors import InputError, Key
from fusiond.estimation import smoother
from fusiond.estimation.level_smoother import smooth_level
from fusiond.estimation.linalg import Z95, Array, Indices, Mask, diagonal, propagate
from fusiond.estimation.sight import natural_scales
from fusiond.estimation.smoother import Belief, Ticks
from fusiond.estimation.system import System, lower
from fusiond.model.plant import build_plant
from fusiond.model.resolve import resolve
from fusiond.records import Estimates, Settled, Status
from fusiond.replay.track_smoother import TrackSmoother

MAX_BYTES = 1 << 30  # of the smoother's matrices
_VAGUE = 1e6  # times the natural variance of a state that nothing is known of
_MAD = 1.4826  # from a median absolute error to a deviation
_SOUND = 2.5  # deviations: before a verdict, readings further off than this count toward its fault
_FROZEN = 0.1  # deviations by which learning may move a reading that has not changed
_FADE = 0.25  # of the time beside a reference: over the last of it, the first pass takes over
_OPENING = 10  # readings of each sensor, which show where a recording begins
_JUNK = 3.0  # times the usual range of the whole recording: a first reading so far from them is junk
_AGREES = 4.0  # deviations: levels further apart have a leap between them, and a reading so near one is at it


def filtering(name: str, group: Group) -> Group:
    """The group as the two passes run it: the smoother takes the place of any lag."""
    if group.model.preset == "counter":
        raise InputError(
            f"{name}: --smooth cannot go with `model: counter`: a total is read exactly, and smoothing it "
            "would move a part of each rise to before it happened"
        )
    if is_linearised(group) and not _is_reversible(group):
        raise InputError(
            f"{name}: --smooth cannot go with a function, or with a position that has an input, other "
            "sensors or its own `transition`. Give the group a `lag` instead: with `lag: 10`, each estimate "
            "also uses the next 10 ticks"
        )
    fusion = resolve(group).fusion if group.estimator != "kalman" else group.fusion
    return group.model_copy(update={"lag": 0, "estimator": "kalman", "fusion": fusion})


def _is_reversible(group: Group) -> bool:
    """Whether it is a position whose model holds backward in time too."""
    model = group.model
    is_located = model.preset == "location" or len(anchors(group)) == len(group.sensors)
    return is_located and model.transition is None and model.input is None


def smoother_for(name: str, group: Group) -> "Hindsight | TrackSmoother":
    return TrackSmoother(name, group) if is_linearised(group) else Hindsight(name, group)


class Hindsight:
    """One pass of one group. Give it every settled tick and every estimate, then call `smooth`."""

    def __init__(self, name: str, group: Group) -> None:
        self._name, self._group = name, resolve(group)
        self._width = sum(len(sensor.observation or ()) for sensor in self._group.sensors.values())
        self._inputs = len(group.model.input.matrix[0]) if group.model.input else 0
        self._settled = array("d")  # tick, leap, readings, believed, variances, control
        self._published = array("d")  # tick, value, variance, uncertainty, spread
        self._statuses: list[dict[str, Status]] = []
        self._reasons: list[dict[str, str]] = []
        self._ticks: Indices = np.zeros(0, np.intp)

    def settle(self, tick: Settled) -> None:
        control = np.zeros(self._inputs) if tick.control is None else tick.control
        row = [tick.tick, tick.leap], tick.readings, tick.believed, tick.variances, control
        self._settled.frombytes(np.concatenate(row, dtype=float).tobytes())

    def publish(self, block: Estimates, row: int = 0) -> None:
        if self._published and block.tick <= self._published[-5]:
            return
        spread = np.nan if block.spread is None else block.spread[row]
        self._published.extend(
            (block.tick, block.x.item(row, 0), block.P.item(row, 0, 0), block.uncertainty[row], spread)
        )
        self._statuses.append(block.sensors[row])
        self._reasons.append(block.reasons[row])

    def estimate(self, tick: int) -> Estimates | None:
        row = int(self._ticks.searchsorted(tick))
        return self._block(row) if row < len(self._ticks) and self._ticks[row] == tick else None

    def estimates(self) -> Iterator[Estimates]:
        return map(self._block, range(len(self._ticks)))

    def _block(self, row: int) -> Estimates:
        tick, spread = int(self._ticks[row]), self._published[5 * row + 4]
        return Estimates(
            groups=[self._name],
            tick=tick,
            t=tick * self._group.period,
            x=self._x[row : row + 1],
            P=self._P[row : row + 1],
            sensors=[self._statuses[row]],
            spread=[spread] if spread == spread else None,
            local=None,
            uncertainty=[self._uncertainty.item(row)],
            reasons=[self._reasons[row]],
        )

    def smooth(self, learned: Mapping[Key, Any]) -> None:
        published = np.array(self._published).reshape(-1, 5)
        ticks, believed = self._recording(published[:, 0].astype(np.intp))
        if not (len(published) and believed.any()):
            return
        self._ticks = published[:, 0].astype(np.intp)
        rows = ticks.numbers.searchsorted(self._ticks)
        system = lower(build_plant(_with_learned(self._group, learned)))
        if self._is_walk():
            if self._group.model.process_noise == "learn":
                self._follow_engine(ticks, believed, rows, published[:, 1])
            believed = _without_opening_junk(ticks.readings, self._borne_out(ticks, believed, rows))
        with np.errstate(all="ignore"):
            (x, P), own = self._pass(system, ticks, believed)
            if self._date_back(system, ticks, believed, x, rows):
                (x, P), own = self._pass(system, ticks, believed)
        if not (np.isfinite(x[rows]).all() and np.isfinite(P[rows]).all()):
            raise InputError(f"{self._name}: --smooth overflows on this recording; replay it without")
        self._x, self._P = x[rows], P[rows]
        _, value, variance, uncertainty, _ = published.T
        # The future tells nothing of errors that last or are shared: those stay as the engine had them.
        if own is not None:
            self._P[:, 0, 0] += np.maximum(variance - own[rows], 0.0)
        if any(sensor.hold for sensor in self._group.sensors.values()) and self._x.shape[1] == 1:
            # A silence then says that nothing has changed, which the engine hears and the smoother does not.
            silent = ~believed[rows].any(axis=1) & (variance < self._P[:, 0, 0])
            self._x[silent, 0], self._P[silent, 0, 0] = value[silent], variance[silent]
        beyond = np.maximum(uncertainty**2 - Z95**2 * variance, 0.0)
        self._uncertainty = np.sqrt(Z95**2 * self._P[:, 0, 0] + beyond)
        self._confine()
        is_reference = [
            s.reference is True for s in self._group.sensors.values() for _ in s.observation or ()
        ]
        self._taught = ticks.numbers[believed[:, is_reference].any(axis=1)]

    def _confine(self) -> None:
        if turn := self._group.model.turn:
            self._x = self._x % turn % turn  # twice, since a tiny negative comes out as the turn itself
        if self._group.range:
            self._x[:, 0] = self._x[:, 0].clip(*self._group.range)

    def start_with(self, second: "Hindsight") -> None:
        """Fades from the second pass's estimates into this first one's, as its learning ends.

        From then on this one is the better: it follows errors that change slowly, and has measured its
        interval on readings that it had not seen.
        """
        ticks, own, other = np.intersect1d(self._ticks, second._ticks, return_indices=True)
        if not ticks.size:
            return
        learning = self._ticks[["learning" in statuses.values() for statuses in self._statuses]]
        learned, taught = (float(when.max(initial=ticks[0]) - ticks[0]) for when in (learning, self._taught))
        end = max(2 * learned, taught) + 1
        share = np.interp(ticks - ticks[0], [max(learned, (1 - _FADE) * taught), end], [1.0, 0.0])
        if not self._taught.size:  # knowing more, it is far less sure only where junk has misled it
            share *= second._uncertainty[other] <= _JUNK * self._uncertainty[own]
        apart = second._x[other] - self._x[own]
        if turn := self._group.model.turn:
            apart = (apart + turn / 2) % turn - turn / 2
        self._x[own] += share[:, None] * apart
        self._P[own] += share[:, None, None] * (second._P[other] - self._P[own])
        self._uncertainty[own] += share * (second._uncertainty[other] - self._uncertainty[own])
        self._confine()
        for row, theirs in zip(own[share > 0.5].tolist(), other[share > 0.5].tolist(), strict=True):
            self._statuses[row], self._reasons[row] = second._statuses[theirs], second._reasons[theirs]
            self._published[5 * row + 4] = second._published[5 * theirs + 4]

    def _recording(self, published: Indices) -> tuple[Ticks, Mask]:
        """Every tick that was filtered or published, from the first that has a reading or an estimate."""
        ny = self._width
        settled = np.array(self._settled).reshape(-1, 2 + 3 * ny + self._inputs)
        numbers = np.union1d(settled[:, 0].astype(np.intp), published)
        table = np.zeros((len(numbers), settled.shape[1]))
        table[:, 2 : 2 + ny] = np.nan
        table[numbers.searchsorted(settled[:, 0])] = settled
        begun = np.isfinite(table[:, 2 : 2 + ny]).any(axis=1) | np.isin(numbers, published)
        begun = np.logical_or.accumulate(begun)
        numbers, table = numbers[begun], table[begun]
        readings, believed, variances, controls = np.split(table[:, 2:], [ny, 2 * ny, 3 * ny], axis=1)
        is_believed = (believed > 0) & np.isfinite(readings) & np.isfinite(variances)
        if (turn := self._group.model.turn) and is_believed.any():
            readings = _unwrapped(readings, is_believed, turn)
        return Ticks(numbers, readings, variances, np.nan_to_num(controls), table[:, 1]), is_believed

    def _is_walk(self) -> bool:
        """Whether the quantity is a guarded random walk, which every sensor reads plainly."""
        group, model = self._group, self._group.model
        is_walk = model.preset is not None and model.transition == [[1.0]]
        extras: list[object] = [model.input, model.perturbation, model.descriptor, model.initial]
        extras += [key for s in group.sensors.values() for key in (s.fading, s.coupling, s.multiplicative)]
        is_plain = all(sensor.observation == [[1.0]] for sensor in group.sensors.values())
        return is_walk and is_plain and group.guard and not any(extras)

    def _pass(self, system: System, ticks: Ticks, believed: Mask) -> tuple[Belief, Array | None]:
        """The smoothed x; and, if its model is not the engine's own, its variance from the past alone."""
        if self._is_walk() and self._group.model.process_noise == "learn":
            level, noise = _joint(ticks, believed)
            # Until it has learned something, the engine takes all movement for noise.
            opening, later = np.split(np.flatnonzero(level == level)[: 6 * _OPENING], [3 * _OPENING])
            if later.size:
                noise[opening] = np.minimum(noise[opening], noise[later].max())
            levels = smooth_level(ticks.numbers, level, noise)
            return Belief(levels.mean[:, None], levels.variance[:, None, None]), levels.filtered
        if (size := len(ticks.numbers) * smoother.bytes_per_tick(system)) > MAX_BYTES:
            raise InputError(
                f"{self._name}: --smooth would need {size >> 20:,} MiB for this model and recording, and the "
                f"limit is {MAX_BYTES >> 20:,}; smooth it in parts, or set `lag`"
            )
        modelled = np.concatenate([diagonal(sensor.noise) for sensor in system.plant.sensors])
        ticks = ticks._replace(
            readings=np.where(believed, ticks.readings, np.nan),
            variances=np.where(believed, np.maximum(ticks.variances - modelled, 0.0), 0.0),
        )
        return _linear(self._group, system, ticks), None

    def _follow_engine(self, ticks: Ticks, believed: Mask, rows: Indices, value: Array) -> None:
        """The engine's estimate never trails its own joint reading by much. Where it lies far from this one,
        it has weighed the sensors by more than their noise, such as their lag, and knows better."""
        level, noise = (part[rows] for part in _joint(ticks, believed))
        apart, reach = value - level, _SOUND * np.sqrt(noise)
        if turn := self._group.model.turn:
            apart = (apart + turn / 2) % turn - turn / 2
        ticks.readings[rows] += believed[rows] * np.nan_to_num(apart - apart.clip(-reach, reach))[:, None]

    def _borne_out(self, ticks: Ticks, believed: Mask, rows: Indices) -> Mask:
        """The first readings after a leap are refused until it is confirmed. Now it is known that it was."""
        believed, trusted = believed.copy(), self._trusted(len(believed), rows)
        doubted = (trusted & np.isfinite(ticks.readings)).any(axis=1) & ~believed.any(axis=1)
        heard = np.flatnonzero(believed.any(axis=1))
        level, noise = _joint(ticks, believed)
        following: dict[int, int] = {}  # by a believed tick: the earliest that has joined it
        for k in np.flatnonzero(doubted)[::-1]:
            if 0 < (after := int(heard.searchsorted(k))) < len(heard):
                before, later = heard[after - 1], following.get(after, heard[after])
                leap, reach = level[later] - level[before], _AGREES * np.sqrt(noise[later] + noise[before])
                # Nearer the new level than the old, and not far beyond it.
                beyond = (ticks.readings[k] - level[later]) * np.sign(leap)
                believed[k] = trusted[k] & (abs(leap) > reach) & (-abs(leap) / 2 < beyond) & (beyond < reach)
                if believed[k].any():
                    ticks.variances[k] = noise[later] * believed[k].sum()
                    level[k], noise[k] = ticks.readings[k, believed[k]].mean(), noise[later]
                    following[after] = k
                    ticks.leaps[k], ticks.leaps[later] = max(ticks.leaps[later], leap**2), 0.0
        return believed

    def _trusted(self, count: int, rows: Indices) -> Mask:
        trusted = np.ones((count, len(self._group.sensors)), bool)
        for place, name in enumerate(self._group.sensors):
            trusted[rows, place] = [statuses[name] not in ("stuck", "faulty") for statuses in self._statuses]
        return trusted

    def _date_back(self, system: System, ticks: Ticks, believed: Mask, x: Array, rows: Indices) -> bool:
        """A verdict comes some time after its fault began. Returns whether any reading lost its trust."""
        trusted, count = self._trusted(len(believed), rows)[rows], believed.sum()
        plant = system.plant
        residuals = ticks.readings - x @ np.vstack([s.fading[0] * s.observation for s in plant.sensors]).T
        for place, (sensor, span) in enumerate(zip(plant.sensors, plant.spans, strict=True)):
            changes = np.flatnonzero(np.diff(np.r_[False, trusted[:, place]]))
            if not changes[1:].size:
                continue
            # A fault may fill most of a sensor's record, so the usual error is that of all its kind.
            like = [
                own.start
                for s, own in zip(plant.sensors, plant.spans, strict=True)
                if np.array_equal(s.observation, sensor.observation)
            ]
            usual = (
                _MAD * float(np.median(np.abs(residuals[:, like][believed[:, like]])))
                if believed[:, like].any()
                else 0.0
            )
            for first, verdict in zip(changes[::2], changes[1::2], strict=False):
                own, status = rows[first : verdict + 1], self._statuses[verdict][sensor.name]
                if status == "stuck":
                    onset = first + _frozen_from(ticks.readings[own, span.start], usual)
                else:
                    onset = first + _astray_from(residuals[own, span], usual)
                reason = self._reasons[verdict].get(sensor.name, "")
                for row in range(onset, verdict):
                    self._statuses[row] = self._statuses[row] | {sensor.name: status}
                    self._reasons[row] = self._reasons[row] | {sensor.name: reason}
                stretch = believed[rows[min(onset, verdict)] : rows[verdict]]
                if (
                    stretch.sum() > stretch[:, span].sum()
                ):  # with no other sensor, it is still the best there is
                    stretch[:, span] = False
        return bool(believed.sum() < count)


def _without_opening_junk(readings: Array, believed: Mask) -> Mask:
    """The engine has nothing to judge a sensor's first reading by. Those that follow it will do."""
    early = readings[believed][: _OPENING * believed.shape[1]]
    if len(early) < _OPENING:
        return believed
    low, high = np.quantile(early, [0.2, 0.8])
    margin = _JUNK * max(high - low, np.abs(np.diff(np.quantile(readings[believed], [0.05, 0.95]))).item())
    is_first = believed & (believed.cumsum(axis=0) == 1)
    is_first[np.flatnonzero(believed.any(axis=1))[_OPENING:]] = False
    sound: Mask = believed & ~(is_first & (np.abs(readings - (low + high) / 2) > margin))
    return sound


def _astray_from(residuals: Array, usual: float) -> int:
    """Where the readings that are far off begin to outnumber the rest (Page's cumulative sum, on signs)."""
    heard = np.isfinite(residuals).any(axis=1)
    votes = np.where((np.abs(residuals) > _SOUND * usual).any(axis=1), 1, -1) * heard
    return len(votes) - int(np.r_[0, np.cumsum(votes[::-1])].argmax())


def _frozen_from(readings: Array, usual: float) -> int:
    """Where the last run of equal readings begins. Calibration may have moved them by a little."""
    heard = np.flatnonzero(readings == readings)
    if not heard.size:
        return len(readings)
    moved = np.flatnonzero(np.abs(np.diff(readings[heard])) > _FROZEN * usual)
    return int(heard[moved[-1] + 1 if moved.size else 0])


def _joint(ticks: Ticks, believed: Mask) -> tuple[Array, Array]:
    """The weighted mean of each tick's believed readings, and its variance; NaN where there are none."""
    readings = np.where(believed, ticks.readings, 0.0)
    variances = np.where(believed, np.maximum(ticks.variances, 1e-150), 0.0)
    weights = believed / np.where(believed, variances, 1.0)
    weights /= np.where(believed.any(axis=1, keepdims=True), weights.sum(axis=1, keepdims=True), np.nan)
    return (weights * readings).sum(axis=1), (weights**2 * variances).sum(axis=1)


def _unwrapped(readings: Array, believed: Mask, turn: float) -> Array:
    """Each reading in the turn of a path that never jumps by more than half of one."""
    heard = np.flatnonzero(believed.any(axis=1))
    directions = np.where(believed, np.exp(2j * np.pi * np.nan_to_num(readings) / turn), 0).sum(axis=1)
    path = np.unwrap(np.angle(directions[heard])) * turn / (2 * np.pi)
    near = np.interp(np.arange(len(readings)), heard, path)[:, None]
    unwrapped: Array = near + (readings - near + turn / 2) % turn - turn / 2
    return unwrapped


def _with_learned(group: Group, learned: Mapping[Key, Any]) -> Group:
    model, sensors = group.model, dict(group.sensors)
    for (section, *path), value in learned.items():
        if section == "model":
            model = model.model_copy(update={str(path[0]): value})
        else:
            name, key = map(str, path)
            sensors[name] = sensors[name].model_copy(
                update={key: Distribution(**value) if key == "fading" else value}
            )
    return group.model_copy(update={"model": model, "sensors": sensors})


def _linear(group: Group, system: System, ticks: Ticks) -> Belief:
    """From the prior that the filter starts from."""
    nd, initial, scales = system.core, group.model.initial, natural_scales(system)
    is_driven = bool(system.plant.control.size)
    stationary = system.stationary_moment() if len(system.loadings) and not is_driven else None

    def prior(k: int) -> Belief:
        if initial is not None and k == 0:
            project = system.dynamics.project
            since = (
                0
                if initial.time is None
                else max(int(ticks.numbers[0]) - round(initial.time / group.period), 0)
            )
            F, noise, _ = propagate(system.step[:nd, :nd], system.core_noise, np.zeros(nd), since)
            return Belief(
                F @ project @ initial.mean, F @ project @ initial.covariance @ (F @ project).T + noise
            )
        if stationary is not None:
            return Belief(np.zeros(nd), stationary)
        first = next((row for row in ticks.readings[k:] if np.isfinite(row).any()), ticks.readings[k])
        return smoother.vague_prior(system, _VAGUE * scales.vague, first)

    # A leap is stated by what it adds to the first value, and moves each state by its natural size.
    jump = np.zeros((system.size, system.size))
    jump[:nd, :nd] = np.diag(scales.core) / (system.sense[0, :nd] ** 2 @ scales.core or 1.0)
    follows = bool(len(system.loadings)) and (is_driven or (initial is None and stationary is None))
    return smoother.smooth(system, ticks, prior, jump, follows)
