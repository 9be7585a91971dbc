"""A group's state as plain data, for checkpoints.

It holds what the state means (predictions, covariances, parameters and what is known of them), and nothing of
how the engine keeps it. Arrays are little-endian doubles, row by row.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fusiond.engine.beat import NEVER
from fusiond.engine.blueprint import Blueprint
from fusiond.engine.channel import LIMIT, Channel
from fusiond.engine.cohort import Cohort
from fusiond.engine.track import Track
from fusiond.estimation.linalg import Array, diagonal
from fusiond.tuning.moments import MomentLearner
from fusiond.tuning.tuner import Tuner

VERSION = 1
_CALIBRATION = "offset", "scale", "centre", "level", "information", "counts"
_REPEATS = "last", "run", "resolution", "steps", "unit_steps", "mean_run", "usual_run", "count"


def _pack(array: Any) -> bytes:
    return np.asarray(array, "<f8").tobytes()


def _unpack(data: bytes, shape: tuple[int, ...], finite: bool = True) -> Array:
    array = np.frombuffer(data, "<f8").reshape(shape).astype(float)
    if finite and not (np.abs(array) < 1e250).all():
        raise ValueError("a number is not finite")
    return array


def save(role: str, blueprint: Blueprint, track: Track, cohort: Cohort | None) -> dict[str, Any]:
    data: dict[str, Any] = {
        "version": VERSION,
        "role": role,
        "fingerprint": blueprint.fingerprint,
        "sensors": [_save_channel(channel) for channel in track.channels],
        "input": None if track.input is None else _save_channel(track.input),
        "next": track.next,
    }
    if cohort is None:
        return data
    row, history = track.row, cohort.history
    tick = track.parked if track.waking else track.next
    if tick is not None:
        banks = {
            name: [_pack(part) for part in bank.get(row, tick)] for name, bank in cohort.filters.banks.items()
        }
        control = (
            None if history.controls is None else _pack(history.controls[(tick - 1) % history.length, row])
        )
        data["filters"] = {"tick": tick, "origin": track.origin, "banks": banks, "control": control}
    if cohort.repeats is not None:
        data["repeats"] = {name: _pack(getattr(cohort.repeats, name)[row]) for name in _REPEATS}
    if cohort.teacher is not None:
        data["tuner"] = _save_tuner(cohort.teacher.tuners[row])
    return data


def _save_channel(channel: Channel) -> dict[str, Any]:
    variances = channel.variances or {}
    return {
        "name": channel.name,
        "verdict": channel.verdict,
        "pace": [channel.pace.mean, channel.pace.longest],
        "heard": channel.heard,
        "newest": channel.newest,
        "pending": [
            [tick, _pack(values), variances.get(tick, 0.0)] for tick, values in channel.pending.items()
        ],
    }


def _save_tuner(tuner: Tuner) -> dict[str, Any]:
    learner = tuner.learner
    data: dict[str, Any] = {
        "counts": _pack(tuner.counts),
        "fitted": _pack(tuner.fitted),
        "repeats": _pack(tuner.repeats),
        "wander": [[_pack(wander.pairs), wander.innate] for wander in tuner.wanders],
        "calibration": {name: _pack(getattr(tuner.calibration, name)) for name in _CALIBRATION},
    }
    if isinstance(learner, MomentLearner):
        data["moments"] = [_pack(learner.values), _pack(learner.batches), learner.batch_length, learner.ticks]
    else:
        data["noise"] = [_pack(learner.assumed), _pack(learner.estimate), _pack(learner.information)]
    return data


def load(data: Any, role: str, blueprint: Blueprint, track: Track, cohort: Cohort | None) -> str | None:
    """Returns the reason if the group must start afresh."""
    try:
        with np.errstate(all="ignore"):
            if data["version"] != VERSION:
                return "its checkpoint has a format that this release does not know"
            names = [sensor["name"] for sensor in data["sensors"]]
            if (data["role"], data["fingerprint"], names) != (
                role,
                blueprint.fingerprint,
                list(track.statuses),
            ):
                return "its configuration has changed"
            _load(data, track, cohort)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
        if cohort is not None and cohort.teacher is not None:
            cohort.teacher.forget(track.row)
        return "its checkpoint is damaged"
    return None


def _load(data: Mapping[str, Any], track: Track, cohort: Cohort | None) -> None:
    """Everything is read and checked before the first change that `Teacher.forget` would not undo."""
    saved = list(zip(track.channels, data["sensors"], strict=True))
    saved += [] if track.input is None else [(track.input, data["input"])]
    resumptions = [_read_channel(channel, state) for channel, state in saved]
    verdicts = [sensor["verdict"] for sensor in data["sensors"]]
    following = None if data["next"] is None else _tick(data["next"])
    if cohort is not None:
        row, repeats = track.row, {}
        if cohort.repeats is not None and "repeats" in data:
            shape = cohort.repeats.last[row].shape
            repeats = {
                name: _unpack(data["repeats"][name], shape, name not in ("last", "resolution"))
                for name in _REPEATS
            }
        if cohort.teacher is not None:
            _load_tuner(data["tuner"], cohort.teacher.tuners[row])
            cohort.teacher.adopt(row)
        if "filters" in data:
            _load_filters(data["filters"], track, cohort)
        for name, values in repeats.items():
            getattr(cohort.repeats, name)[row] = values
        if cohort.guard is not None:
            for channel, verdict in zip(track.channels, verdicts, strict=True):
                if verdict in ("stuck", "faulty"):
                    track.judge(channel, verdict, None, 0)
            cohort.guard.adopt(track)
    for resume in resumptions:
        resume()
    if following is not None and (track.parked is not None or any(c.pending for c in track.channels)):
        track.earliest = min([following, *(tick for channel in track.channels for tick in channel.pending)])
        track.next = following if track.parked is None else max(following, track.parked)


def _tick(value: Any) -> int:
    if not isinstance(value, int) or not (abs(value) < 2**56 or value == NEVER):
        raise ValueError("a tick is out of range")
    return value


def _read_channel(channel: Channel, data: Mapping[str, Any]) -> Callable[[], None]:
    """Checks a channel's state, and returns what puts it in place."""
    mean, longest = map(float, data["pace"])
    heard, newest = _tick(data["heard"]), _tick(data["newest"])
    pending = {_tick(tick): _unpack(values, (channel.width,), False) for tick, values, _ in data["pending"]}
    variances = {tick: float(variance) for tick, _, variance in data["pending"]}
    sound = 0 < mean < 1e15 and 0 < longest < 1e15 and all(0 <= v < LIMIT**2 for v in variances.values())
    if not sound or any((np.abs(values) >= LIMIT).any() for values in pending.values()):
        raise ValueError("a number is out of range")

    def resume() -> None:
        channel.pace.restore(mean, longest)
        channel.resume({tick: values.tolist() for tick, values in pending.items()}, heard, newest)
        if channel.variances is not None:
            channel.variances = variances

    return resume


def _load_filters(data: Mapping[str, Any], track: Track, cohort: Cohort) -> None:
    row, history, banks = track.row, cohort.history, cohort.filters.banks
    tick, origin = _tick(data["tick"]), _tick(data["origin"])
    if not NEVER < origin <= tick:
        raise ValueError("the filters begin after their own tick")
    if not set(banks) <= set(data["banks"]):  # the guard has been switched on
        track.forgotten = True
        return
    states = {}
    for name, bank in banks.items():
        mean, carried = data["banks"][name]
        states[name] = _unpack(mean, bank.mean.shape[2:]), _unpack(carried, bank.carried.shape[2:])
        if diagonal(states[name][1]).min() < -1e-9 * diagonal(states[name][1]).max():
            raise ValueError("a variance is negative")
    if history.controls is not None:
        history.controls[:, row] = _unpack(data["control"], history.controls.shape[2:])
    for name, state in states.items():
        banks[name].set(row, tick, *state)
    track.parked, track.floor, track.origin = tick, tick, origin


def _load_tuner(data: Mapping[str, Any], tuner: Tuner) -> None:
    calibration, learner = tuner.calibration, tuner.learner
    tuner.counts, tuner.repeats = (_unpack(data[name], tuner.counts.shape) for name in ("counts", "repeats"))
    tuner.fitted = _unpack(data["fitted"], tuner.counts.shape) > 0
    for name in _CALIBRATION:
        setattr(calibration, name, _unpack(data["calibration"][name], getattr(calibration, name).shape))
    if isinstance(learner, MomentLearner):
        values, batches, length, ticks = data["moments"]
        stored = _unpack(batches, (-1, *learner.batches.shape[1:]))
        learner.restore(_unpack(values, learner.values.shape), stored, int(length), int(ticks))
    else:
        shapes = learner.assumed.shape, learner.estimate.shape, learner.information.shape
        learner.restore(*(_unpack(part, shape) for part, shape in zip(data["noise"], shapes, strict=True)))
    for wander, (pairs, innate) in zip(tuner.wanders, data["wander"], strict=True):
        wander.pairs = _unpack(pairs, wander.pairs.shape)
        wander.innate = min(1.0, max(0.0, float(innate)))
        wander.summarise()
    if not tuner.is_sound():
        raise ValueError("a parameter is out of range")
    tuner.reassess()
