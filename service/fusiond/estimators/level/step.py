"""One tick: measure → select → combine → filter → bound → health → interval, and now and then learn.

`step` changes nothing that it is given. So a late reading is used by going back to the state before its tick,
and gives exactly what it would have given on time. The stages do change this tick's own measurements, and
its copies of the tracks.
"""

from math import inf, nan
from typing import NamedTuple

from fusiond.estimators.level import filter as filtering
from fusiond.estimators.level import health, held, interval
from fusiond.estimators.level.bound import Spans, majority_bounds
from fusiond.estimators.level.combine import Joint, combine
from fusiond.estimators.level.filter import Filter
from fusiond.estimators.level.interval import Errors
from fusiond.estimators.level.learning import block, learn
from fusiond.estimators.level.learning.block import Entry
from fusiond.estimators.level.learning.history import Learned
from fusiond.estimators.level.measure import measure
from fusiond.estimators.level.opening import plain_estimate
from fusiond.estimators.level.records import WELL, Estimate, Measurement, Row, Setup, Track
from fusiond.estimators.level.select import select


class State(NamedTuple):
    """All that one tick leaves to the next."""

    learned: Learned
    log: tuple[Entry, ...]  # the ticks since the last fit
    tracks: list[Track | None]  # None until the sensor's first reading
    filter: Filter | None  # None until something has been learned
    spans: Spans
    errors: Errors
    estimate: Estimate | None
    # The tick's own workings, for whoever asks why
    measurements: list[Measurement]
    joint: Joint | None


def blank(setup: Setup) -> State:
    count = len(setup.sensors)
    return State(Learned.nothing(count), (), [None] * count, None, Spans(), Errors(0.0), None, [], None)


def step(setup: Setup, before: State, row: Row) -> State:
    if setup.has_reference:
        before, row = _without_copies(setup, before, row)
    learned, log, tracks, state, spans, errors, estimate, _, _ = before
    limits, tick, tracks, any_sent = setup.limits, row.tick, tracks[:], False
    for sensor, reading in enumerate(row.readings):
        if reading == reading:
            past, any_sent = tracks[sensor], True
            tracks[sensor] = Track(tick, reading) if past is None else past.after(tick, reading)

    measurements, joint = measure(setup, learned, tracks, row, state) if state else [], None
    if setup.has_reference and _gives_means(setup, learned, measurements):
        measurements = [m for m in measurements if not m.stated.reference] or measurements
    if state is None or not measurements:
        state, estimate = None, plain_estimate(setup, learned.profiles, tracks, row, estimate)
    else:
        witnesses = select(limits, measurements, tick, state, filtering.variance_at(setup, state, tick))
        if joint := combine(limits, measurements, tick, state.mean):
            state = filtering.update(setup, state, tick, joint.value, joint.noise)
        low, high, spans = majority_bounds(
            limits, witnesses, len(measurements), learned.anchored, state.mean, spans
        )
        overruled = max(low - state.mean, state.mean - high, 0.0)
        state = filtering.confine(filtering.confine(state, low, high), *setup.range)
        health.review(limits, measurements, witnesses, tick, state)
        if joint:
            errors = interval.assess(setup, learned, measurements, joint, state, overruled)
        estimate = interval.estimate(setup, learned, measurements, errors, state, tick)

    if any_sent and estimate:
        log += (block.entry(limits, row, measurements, state is not None and state.stepped == tick),)
        settled = [m for m in measurements if m.track.health.steady and health.has_settled(limits, m)]
        if settled or learn.is_due(setup, learned, log, tracks, state is not None):
            learned, log = learn.learn(setup, learned, log, tracks, settled, estimate.value), ()
            for m in settled:
                m.track.health, m.track.bias, m.track.jump = WELL, 0.0, None
        if state is None:
            state, errors = _start_filter(setup, learned, tracks, row, estimate), Errors(estimate.variance)
    return State(learned, log, tracks, state, spans, errors, estimate, measurements, joint)


def _without_copies(setup: Setup, state: State, row: Row) -> tuple[State, Row]:
    """When a reference turns out to hold its values, learning starts again: the copies have misled it."""
    readings = list(row.readings)
    for sensor, (stated, past, y) in enumerate(zip(setup.sensors, state.tracks, readings, strict=True)):
        if past is None or y != y or not stated.reference:
            continue
        if held.is_copy(past, row.tick, y):
            readings[sensor] = nan
        elif y != past.reading:
            track = past.copy()
            track.hold = held.after_change(setup.limits, past, row.tick)
            if track.hold.ticks and not past.hold.ticks:
                state = blank(setup)
                track = Track(row.tick - track.hold.ticks, past.reading, count=0, hold=track.hold)
            state = state._replace(tracks=[*state.tracks[:sensor], track, *state.tracks[sensor + 1 :]])
    return state, row._replace(readings=readings)


def _gives_means(setup: Setup, learned: Learned, measurements: list[Measurement]) -> bool:
    """A reference that seldom reports may give a mean. It calibrates, but says little of the present."""
    own, others = (
        min([m.profile.interval for m in measurements if m.stated.reference == wanted], default=inf)
        for wanted in (True, False)
    )
    return learned.span != "present" or own >= max(setup.limits.rare_reference, setup.limits.spike * others)


def _start_filter(
    setup: Setup, learned: Learned, tracks: list[Track | None], row: Row, plain: Estimate
) -> Filter | None:
    """From the plain estimate, once a live sensor has a profile and a second reading: a first may be junk."""
    known = [
        p
        for p, t, live in zip(learned.profiles, tracks, row.live, strict=True)
        if p and t and t.count > 1 and live
    ]
    if not known:
        return None
    change = min(p.activity / p.interval for p in known)
    return filtering.start(
        setup, row.tick, plain.value, max(p.noise_bound for p in known) + change, 2 * change
    )
