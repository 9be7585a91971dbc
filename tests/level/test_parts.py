"""The consensus's mathematics against other routes, its late readings, and its stored state."""

import msgpack
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from fusiond.consensus import Consensus, SensorSetup, Setup, motion
from fusiond.consensus.learning import lesson
from fusiond.consensus.mismatch import mismatches

from tests.level.levels import wandering

LIVE = [True] * 3


def group(**keys):
    return Consensus(Setup(tuple(SensorSetup(name) for name in "abc"), window=6, **keys))


def rows(ticks, deviations=(1, 2, 3)):
    return (wandering(deviations, ticks, runs=1)[1][:, 0] + [0, 3, -3]).tolist()


def test_with_a_stated_pace_the_filter_is_kalmans():
    state, peer = motion.start(0, 20.0, 4.0, 0.09), KalmanFilter(1, 1)
    peer.x[:], peer.P[:], peer.H[:], peer.Q[:], peer.R[:] = 20, 4, 1, 0.09, 1
    for tick, (reading, *_) in enumerate(rows(200), 1):
        state = motion.update(state, tick, reading, 1.0, 1.0, 0.09)
        peer.predict()
        peer.update(reading)
        assert (state.mean, state.variance) == pytest.approx((peer.x.item(), peer.P.item()), rel=1e-9)


def test_a_lesson_keeps_the_moments_of_its_readings_through_every_merge():
    random, record = np.random.default_rng(0), lesson.Lesson(longest=64)
    levels = random.uniform(0, 1, 1000) + np.arange(1000) / 10
    gaps = 0.2 * levels + random.uniform(0, 1, 1000)
    for pair in zip(levels.tolist(), gaps.tolist(), strict=True):
        record.add(*pair)
    counts, x, y, xx, xy, yy = record.table().T
    between = np.cov([x, y], aweights=counts, bias=True)
    within = np.average([[xx, xy], [xy, yy]], axis=-1, weights=counts)
    np.testing.assert_allclose(between + within, np.cov([levels, gaps], bias=True))
    assert lesson.fit(record.table(), 0.0).slope == pytest.approx(np.polyfit(x, y, 1, w=counts**0.5)[0])


@pytest.mark.parametrize("pace", [0.0, 30.0], ids=["quiet", "lively"])
def test_each_noise_is_found_however_the_quantity_moves(pace):
    found = []
    for seed in range(4):
        random, consensus = np.random.default_rng(seed), group()
        readings = random.normal(0, pace, (300, 1)).cumsum(axis=0) + random.normal(0, [2, 2, 4], (300, 3))
        for tick, row in enumerate(readings.tolist()):
            consensus.step(tick, row, LIVE)
        found.append([standing.noise for standing in consensus.standings()])
    np.testing.assert_allclose(np.mean(found, axis=0), [4, 4, 16], rtol=0.25)


def test_a_late_reading_is_used_at_its_own_tick():
    timely, delayed, table = group(), group(), rows(304)
    for tick, row in enumerate(table[:300]):
        timely.step(tick, row, LIVE)
        delayed.step(tick, row, LIVE)
    for tick in range(300, 303):
        timely.step(tick, table[tick], LIVE)
        delayed.step(tick, [np.nan, *table[tick][1:]], LIVE)
    late = [(tick, 0, table[tick][0]) for tick in (302, 300, 301)]
    assert delayed.step(303, table[303], LIVE, late) == timely.step(303, table[303], LIVE)


@pytest.mark.parametrize("kind", ["level", "angle", "counter"])
def test_a_saved_group_carries_on_as_if_it_had_not_stopped(kind):
    first, second, table = group(kind=kind), group(kind=kind), rows(400)
    table = np.abs(table).cumsum(axis=0).tolist() if kind == "counter" else table
    table[299][2] = np.nan
    for tick in range(300):
        first.step(tick, table[tick], LIVE)
    second.load(msgpack.unpackb(msgpack.packb(first.save())))
    for tick in range(300, 400):
        unbroken, resumed = (each.step(tick, table[tick], LIVE) for each in (first, second))
        assert resumed.value == pytest.approx(unbroken.value, abs=0.1 * unbroken.variance**0.5)
        assert resumed.uncertainty == pytest.approx(unbroken.uncertainty, rel=0.1)


@pytest.mark.parametrize(
    ("a", "b", "words"),
    [
        (21, 69.5, "°F and °C"),
        (21, 294, "K and °C"),
        (1013, 101_320, "Pa and hPa"),
        (29.9, 1013, "hPa and inHg"),
        (21, 55, "too far apart"),
        (21, 23, None),
        (0.1, 1.0, None),
        (0, 2000, None),
    ],
)
def test_sensors_that_differ_as_two_units_do_are_pointed_out(a, b, words):
    found = mismatches({"a": [a, a * 1.001, a * 0.999], "b": [b, b * 1.001, b * 0.999]})
    assert [words in text for text in found.values()] == ([True] if words else [])
