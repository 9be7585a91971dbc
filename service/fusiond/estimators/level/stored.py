"""A group's families as plain data. It is kept by sensor, so that sensors may come and go between runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from math import inf, nan
from typing import Any

from pydantic import TypeAdapter

from fusiond.estimation.stored import Saved
from fusiond.estimators import heritage
from fusiond.estimators.interface import Match
from fusiond.estimators.level import filter as filtering
from fusiond.estimators.level import upgrade
from fusiond.estimators.level.counter import Totals
from fusiond.estimators.level.family import LevelFamily
from fusiond.estimators.level.learning import calibration, epochs
from fusiond.estimators.level.learning.block import SOUND
from fusiond.estimators.level.learning.history import History, Learned
from fusiond.estimators.level.records import Row, Setup
from fusiond.estimators.level.snapshot import SensorSnapshot, Snapshot, check
from fusiond.estimators.level.step import State
from fusiond.model.group import GroupModel

_WELL_KNOWN = 200.0  # readings that another learner is to take an established profile to rest on


@cache
def _adapter() -> TypeAdapter[list[Snapshot]]:
    return TypeAdapter(list[Snapshot])


def save(families: Sequence[LevelFamily], model: GroupModel) -> dict[str, Any]:
    """With a summary for `heritage.of_level`, where one family does all the learning."""
    summary: dict[str, list[Any]] | None = None
    process_noise = None
    if _learns_everything(model):
        family, state, summary = families[0], families[0].state, {}
        for sensor, (p, (verdict, _)) in enumerate(zip(state.learned.profiles, family.verdicts, strict=True)):
            if p is not None:
                readings = _WELL_KNOWN if p.established else 1.0
                summary[family.channels[sensor].name] = [
                    *family.calibration(sensor),
                    p.noise,
                    readings,
                    verdict,
                ]
        process_noise = state.filter.mean_process_noise if state.filter and model.states == 1 else None
    snapshots = _adapter().dump_python([_snapshot(family) for family in families], warnings=False)
    return {"level": {"families": snapshots, "summary": summary, "process_noise": process_noise}}


def _learns_everything(model: GroupModel) -> bool:
    return model.choice.kind == "level" or model.choice.screen_only


def calibrated_itself(saved: Saved) -> bool:
    """Whether a linear model's own learner found the offsets in this checkpoint."""
    if "level" in saved:
        return "learner" in saved and saved["level"]["summary"] is None
    return "learner" in saved and "consensus" not in saved


def _snapshot(family: LevelFamily) -> Snapshot:
    timeline = family.timeline
    row, state, totals, _ = timeline.newest
    learned, count = state.learned, len(family.sensors)
    sensors = [
        SensorSnapshot(
            place=place,
            component=value - family.channels[s].span.start,
            profile=learned.profiles[s],
            history=learned.histories[s],
            track=state.tracks[s],
            meter=totals and totals.meters[s],
            log=[(entry[2 + s], entry[2 + count + s]) for entry in state.log],
        )
        for s, (place, value) in enumerate(zip(family.sensors, family.values, strict=True))
    ]
    return Snapshot(
        sensors=sensors,
        log=[(entry[0], entry[1]) for entry in state.log],
        tick=row.tick,
        ahead=timeline.ahead,
        published=timeline.published,
        rows=learned.rows,
        anchored=learned.anchored,
        span=learned.span,
        step_noise=learned.step_noise,
        filter=state.filter,
        spans=state.spans,
        errors=state.errors,
        estimate=state.estimate,
    )


def load(
    families: Sequence[LevelFamily], model: GroupModel, saved: Saved, match: Match, resume: bool
) -> None:
    """Without `resume`, only calibration and noise are kept. Raises ValueError for damage."""
    snapshots: list[Snapshot] = []
    pending: list[Row] = []
    if "consensus" in saved:
        snapshot, pending = upgrade.from_version_2(saved["consensus"]["state"], families[0].timeline.setup)
        snapshots = [snapshot]
    elif _learns_everything(model) and calibrated_itself(saved):
        known = heritage.of_linear(saved, match, model)
        assert known is not None
        tick = 0 if saved["intake"]["parked"] is None else match.tick(saved) - 1
        snapshots = [upgrade.from_heritage(known, model, families[0].timeline.setup, match.sensors, tick)]
    elif "level" in saved:
        snapshots = _adapter().validate_python(saved["level"]["families"])
    for family in families:
        wanted = [
            (match.sensors[sensor], value - channel.span.start)
            for sensor, value, channel in zip(family.sensors, family.values, family.channels, strict=True)
        ]
        for snapshot in snapshots:
            check(snapshot)
            places = {(own.place, own.component): place for place, own in enumerate(snapshot.sensors)}
            if places.keys() & wanted:
                found = [places.get(key) for key in wanted]
                _restore(family, snapshot, found, resume)
                for row in pending if resume else ():
                    readings = [nan if place is None else row.readings[place] for place in found]
                    live = [place is not None and row.live[place] for place in found]
                    holding = [sensor.hold for sensor in family.timeline.setup.sensors]
                    family.timeline.take(row._replace(readings=readings, live=live, holding=holding), True)


def _restore(family: LevelFamily, snapshot: Snapshot, found: list[int | None], resume: bool) -> None:
    timeline, setup = family.timeline, family.timeline.setup
    new = SensorSnapshot(-1, 0, None, History(), None, None, [(nan, SOUND)] * len(snapshot.log))
    sensors = [new if place is None else snapshot.sensors[place] for place in found]
    if sum(place is not None for place in found) < len(snapshot.sensors) and snapshot.estimate:
        sensors = _hold_level(setup, sensors, snapshot.estimate.value)
    if not resume:
        sensors = [_as_it_began(sensor) for sensor in sensors]
    profiles, histories = tuple(s.profile for s in sensors), tuple(s.history for s in sensors)
    learned = Learned(
        profiles,
        histories,
        snapshot.rows,
        snapshot.anchored,
        snapshot.span,
        snapshot.step_noise,
    )
    if not resume:
        timeline.ticks[0] = timeline.ticks[0]._replace(state=family.state._replace(learned=learned))
        return
    log = tuple(
        [*own, *(s.log[k][0] for s in sensors), *(s.log[k][1] for s in sensors)]
        for k, own in enumerate(snapshot.log)
    )
    state = snapshot.filter
    if state is not None and len(state.models) != len(filtering.start(setup, 0, 0.0, 0.0, 0.0).models):
        state = filtering.start(setup, state.tick, state.mean, state.variance, state.process_noise)
    tracks = [sensor.track for sensor in sensors]
    timeline.ahead, timeline.published = snapshot.ahead, snapshot.published
    timeline.begin(
        State(learned, log, tracks, state, snapshot.spans, snapshot.errors, snapshot.estimate, [], None),
        Totals(tuple(sensor.meter for sensor in sensors)) if setup.is_total else None,
        snapshot.tick,
    )


def _hold_level(setup: Setup, sensors: list[SensorSnapshot], level: float) -> list[SensorSnapshot]:
    """Some sensors have gone. The group's level stays where it was, and is not the mean of the rest."""
    lines = [
        replace(p.line, pivot=level, offset=p.line.correction_at(level) - p.rebased, slope=0.0)
        for sensor in sensors
        if (p := sensor.profile) and sensor.history.founder
    ]
    change = calibration.centre(setup.limits, lines).offset
    return [
        replace(s, profile=s.profile and replace(s.profile, rebased=s.profile.rebased + change))
        for s in sensors
    ]


def _as_it_began(sensor: SensorSnapshot) -> SensorSnapshot:
    """For a second pass over the same readings: with the offset that it had before any fault."""
    p, history = sensor.profile, sensor.history
    history = replace(history, habits=replace(history.habits, tick=nan, reading=nan, repeats=0))
    if p is not None and history.founder and p.rebased:
        history = replace(history, peers=epochs.shifted(history.peers, 0.0, -p.rebased))
        p = replace(
            p,
            rebased=0.0,
            line=replace(p.line, pivot=p.line.pivot + p.rebased, offset=p.line.offset - p.rebased),
        )
    return replace(sensor, profile=p, history=replace(history, met=-inf if history.met == -inf else inf))
