"""Snapshots from what other learners have stored: checkpoint version 2, and a linear model's learner."""

from dataclasses import replace
from math import inf, nan, sqrt
from typing import Any

import numpy as np

from fusiond.estimation.linalg import Array
from fusiond.estimation.stored import Saved, unpack
from fusiond.estimators.heritage import Heritage
from fusiond.estimators.level import filter as filtering
from fusiond.estimators.level.counter import Break, Meter
from fusiond.estimators.level.interval import Errors
from fusiond.estimators.level.learning import epochs
from fusiond.estimators.level.learning.history import Habits, History
from fusiond.estimators.level.records import (
    TINY,
    Estimate,
    Health,
    Line,
    PastJump,
    Profile,
    Row,
    Setup,
    Track,
)
from fusiond.estimators.level.snapshot import SensorSnapshot, Snapshot
from fusiond.model.group import GroupModel


def from_version_2(saved: Saved, setup: Setup) -> tuple[Snapshot, list[Row]]:
    """Also returns the ticks after the snapshot, which that version had not yet learned from."""
    pending = [
        Row(int(tick), [float(y) for y in readings], None, live, ())
        for tick, readings, _, live in saved["pending"]
    ]
    tick = pending[0].tick - 1 if pending else int(saved["clock"] or 0)
    sensors = [_sensor(place, own, tick) for place, own in enumerate(saved["sensors"])]
    snapshot = Snapshot(
        sensors=sensors,
        log=[],
        tick=tick,
        ahead=int(saved["ahead"]),
        published=float(saved["published"]),
        rows=int(saved["rows"]),
        anchored=saved["footing"] == "anchor",
        span=next(
            (
                span
                for own in saved["sensors"]
                if (span := own["knowledge"]["profile"]["span"]) in ("before", "around", "after")
            ),
            "present",
        ),
    )
    if saved["motion"] is None or not saved["motion"][-1]:  # the last field has its filters, once they run
        return snapshot, pending
    then, mean, variance, process_noise, usual = saved["motion"][:5]
    state = filtering.start(setup, int(then), float(mean), float(variance), float(process_noise))
    unseen, lasting, apart, shared, _ = saved["doubts"]
    return replace(
        snapshot,
        filter=replace(state, mean_process_noise=float(usual), innovation=float(saved["motion"][7]) + TINY),
        errors=Errors(float(variance + unseen + lasting), float(apart), float(shared)),
        estimate=Estimate(float(mean), float(variance), 2 * sqrt(variance)),
    ), pending


def _sensor(place: int, saved: Saved, tick: int) -> SensorSnapshot:
    known = saved["knowledge"]
    old, habits, teaching, fault = (
        known["profile"],
        known["habits"],
        known["teaching"],
        known["case"]["fault"],
    )
    (_, products, rate_squares), wanders, samples = np.split(unpack(known["samples"], finite=False), [3, 67])
    lags = old["handicap"] > 1  # its rates were changes over two readings
    history = History(
        habits=Habits(
            tick=float(habits["tick"]) if habits["readings"] else nan,
            reading=float(habits["last"]) if habits["readings"] else nan,
            repeats=int(habits["run"]),
            count=int(habits["readings"]),
            interval=float(habits["interval"]),
            lowest=float(habits["lowest"]),
            highest=float(habits["highest"]),
            changes=np.array([habits["changes"], habits["runs"], habits["gaps"]], float).reshape(3, -1).T,
        ),
        samples=samples.reshape(-1, 4)[:, :2],
        wanders=wanders[wanders == wanders],
        lag_sums=np.array([max(-products, 0.0) * lags / 2, rate_squares / 4]),
        peers=_epochs(known["record"]),
        taught=_epochs(teaching["record"]),
        met=float(teaching["met"]) if teaching["record"]["epochs"] else -inf,
        drift=float(teaching["missed"]),
        founder=bool(old["founder"]),
    )
    pivot, offset, slope, reach, doubt, error = map(float, old["line"])
    profile = Profile(
        line=Line(pivot, offset, slope, reach, error, doubt * doubt),
        rebased=-float(old["moved"]),
        established=old["verdict"] != "learning",
        noise=float(old["noise"]),
        noise_bound=float(old["most_noise"]),
        activity=max(old["change"] * old["interval"] / 2, old["noise"], TINY),
        wander=float(old["room"]),
        lasting=float(old["wander"]),
        rounding=old["step"] ** 2 / 12 * min(old["run"], 1.0),
        reference_error=None if old["shown"] is None else float(old["shown"]),
        share=float(old["share"]),
        interval=float(old["interval"]),
        resolution=float(old["step"]),
        deadband=float(old["held_step"]),
        copies=float(old["stale_runs"]) * (not old["fresh_runs"]),
        longest_run=float(habits["stopped"]),
        lowest=history.habits.lowest,
        highest=history.habits.highest,
    )
    track = None
    if saved["trace"] is not None:
        then, reading, _, repeats, _, residual = saved["trace"][:6]
        jumps = tuple(
            PastJump(tick - 1000, float(to), float(size), int(n), bool(real))
            for to, size, n, real, _ in old["leaps"]
        )
        track = Track(
            int(then), float(reading), count=int(habits["readings"]), repeats=int(repeats), jumps=jumps
        )
        if fault in ("stuck", "biased", "noisy"):
            track.health, track.refused = Health(fault, gap=float(residual)), True
    return SensorSnapshot(
        place, 0, profile if old["ready"] else None, history, track, _meter(saved["odometer"]), []
    )


def _epochs(record: Saved) -> Array:
    table = np.array(record["epochs"], float).reshape(-1, 6)
    if not record["levels"]:
        return table
    return epochs.extend(
        table,
        np.array(record["levels"], float),
        np.array(record["gaps"], float),
        len(table) + len(record["levels"]),
        1,
    )


def _meter(saved: Any) -> Meter | None:
    if saved is None:
        return None
    old = saved["broken"]
    broken = old and Break(
        int(old["tick"]),
        float(old["reading"]),
        float(old["carry"]),
        0.0,
        not old["size"],
        int(old["readings"]),
        int(old["rises"]),
    )
    return Meter(
        int(saved["tick"]),
        float(saved["reading"]),
        float(saved["carry"]),
        int(saved["readings"]),
        0.0,
        float(saved["pace"]),
        float(saved["step"]),
        0.0,
        broken,
    )


def from_heritage(known: Heritage, model: GroupModel, setup: Setup, places: list[int], tick: int) -> Snapshot:
    """Records are made up that give each calibration, and that new readings will in time outweigh."""
    limits, (offsets, gains) = setup.limits, model.calibration()
    level, variance = known.estimate or (0.0, 0.0)
    process_noise = known.process_noise if known.process_noise and model.states == 1 else variance
    referenced, sensors = any(sensor.reference for sensor in setup.sensors), []
    for sensor, own in known.sensors.items():
        offset, gain = float((own.offset - offsets[sensor]) / gains[sensor]), float(own.gain / gains[sensor])
        reading, noise = gain * level + offset, max(own.noise, TINY)
        spread = limits.gate**2 * sqrt(noise) * (gain != 1)
        levels = level + spread * (-1.0) ** np.arange(limits.epochs)
        taught, readings = referenced and not setup.sensors[sensor].reference, gain * levels + offset
        record = np.zeros((limits.epochs, 6))
        record[:, epochs.COUNT] = min(max(own.readings / limits.epochs, 1.0), limits.epochs)
        record[:, epochs.LEVEL], record[:, epochs.GAP] = readings if taught else levels, levels - readings
        record[:, epochs.GAP_VARIANCE] = noise
        history = History(
            taught=record if taught else record[:0],
            peers=record[:0] if taught else record,
            habits=Habits(count=int(own.readings), reading=reading),
            noises=np.full(limits.spike + 1, noise),
        )
        profile = Profile(
            line=Line(reading, level - reading, 1 / gain - 1, offset_variance=noise / own.readings),
            established=own.readings >= limits.established,
            noise=noise,
            noise_bound=noise,
            activity=noise + process_noise / 2,
        )
        track = Track(tick, reading, count=int(own.readings), refused=True)
        if own.verdict:
            track.health = Health("stuck" if own.verdict == "stuck" else "biased")
        if own.verdict == "stuck" and own.last == own.last:
            track.reading = float((own.last - offsets[sensor]) / gains[sensor])
        sensors.append(SensorSnapshot(places[sensor], 0, profile, history, track, None, []))
    snapshot = Snapshot(sensors, [], tick, rows=limits.noise_memory, anchored=referenced)
    if known.estimate is None:
        return snapshot
    state = filtering.start(setup, tick, level, variance, process_noise)
    return replace(
        snapshot,
        filter=state,
        errors=Errors(variance),
        estimate=Estimate(level, variance, 2 * sqrt(variance)),
    )
