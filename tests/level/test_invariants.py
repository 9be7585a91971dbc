"""What holds for any signal, any sensors and any faults. Each seed draws its own."""

import numpy as np
import pytest

from tests.level.levels import fuse, slowly

TICKS = 360
SEEDS = pytest.mark.parametrize("seed", range(12))


def signal(random):
    walk = random.normal(0, 10 ** random.uniform(-2, 0), TICKS).cumsum()
    swing = random.uniform(0, 10) * np.sin(np.arange(TICKS) / random.uniform(10, 100))
    leaps = (random.normal(0, 30, TICKS) * (random.random(TICKS) < 0.01)).cumsum()
    return 50 + walk + swing * random.integers(2) + leaps * random.integers(2)


def sensor(random, level):
    """One with errors of every ordinary kind."""
    y, keep = level.copy(), random.choice([0, 0, 0.5, 0.9])
    for tick in range(1, TICKS):
        y[tick] += keep * (y[tick - 1] - y[tick])
    y = (
        y * random.normal(1, 0.03)
        + random.normal(0, 1)
        + random.normal(0, 10 ** random.uniform(-1.5, 0), TICKS)
    )
    return y + slowly(TICKS, random.choice([0, 0.3]), 30, random.integers(1000))


def spoil(random, y):
    start = random.integers(TICKS // 8, TICKS)
    stop = random.integers(start, TICKS + 1)
    faults = [
        lambda part: part + random.normal(0, 20),
        lambda part: part + random.normal(0, 0.2) * np.arange(len(part)),
        lambda part: 0 * part + y[start],
        lambda part: np.where(random.random(len(part)) < 0.1, -127, part),
        lambda part: part + random.normal(0, 8, len(part)),
        lambda part: part * np.nan,
    ]
    y[start:stop] = faults[random.integers(len(faults))](y[start:stop])


def draw(seed, fewest=1):
    """The level, and readings as (ticks, 1, sensors)."""
    random = np.random.default_rng(seed)
    level = signal(random)
    columns = [sensor(random, level) for _ in range(random.integers(fewest, 6))]
    for y in columns:
        if random.random() < 0.4:
            spoil(random, y)
    return level, np.stack(columns, axis=-1)[:, None]


@SEEDS
def test_the_estimate_joins_sensors_that_agree_within_two_readings(seed):
    level, readings = draw(seed, fewest=2)
    random = np.random.default_rng(seed)
    at, size = random.integers(30, TICKS - 10), random.choice([-1, 1]) * 10 ** random.uniform(0, 3)
    agreed = level[at] + size
    readings[at:] = agreed + random.normal(0, abs(size) / 1000, readings[at:].shape)
    value = fuse(readings).value[:, 0]
    assert np.abs(value[at + 1 :] - agreed).max() < 0.05 * max(abs(size), abs(value[at - 1] - agreed))


@SEEDS
def test_the_estimate_never_lies_far_outside_the_span_of_the_recent_readings(seed):
    _, readings = draw(seed)
    value = fuse(readings).value[:, 0]
    complete = np.isfinite(readings[:, 0]).all(axis=1)
    for tick in range(10, TICKS):
        recent = readings[tick - 10 : tick + 1]
        if complete[tick - 10 : tick + 1].all():
            low, high = recent.min(), recent.max()
            assert 2 * low - high <= value[tick] <= 2 * high - low


@SEEDS
def test_another_unit_and_zero_change_the_answer_in_just_that_way(seed):
    _, readings = draw(seed)
    random = np.random.default_rng(seed)
    unit = random.choice([-1, 1]) * 10 ** random.uniform(-6, 6)
    zero = random.normal(0, 300) * unit
    plain, other = fuse(readings), fuse(readings * unit + zero)
    assert (other.status == plain.status).all()
    np.testing.assert_allclose((other.value - zero) / unit, plain.value, atol=1e-5)
    # Of a lone first reading nothing is known but its size.
    np.testing.assert_allclose(other.uncertainty[1:] / abs(unit), plain.uncertainty[1:], rtol=1e-4)


@SEEDS
def test_the_order_of_the_sensors_changes_nothing(seed):
    _, readings = draw(seed, fewest=2)
    order = np.roll(np.random.default_rng(seed).permutation(readings.shape[-1]), 1)
    plain, other = fuse(readings), fuse(readings[..., order])
    assert (other.status == plain.status[..., order]).all()
    np.testing.assert_allclose(other.value, plain.value, atol=1e-7)
    np.testing.assert_allclose(other.uncertainty, plain.uncertainty, rtol=1e-6)


@SEEDS
def test_shifting_every_stamp_by_whole_ticks_changes_nothing(seed):
    _, readings = draw(seed)
    keys = [{"reference": seed % 3 == 0}] + [{}] * (readings.shape[-1] - 1)
    start = int(np.random.default_rng(seed).integers(1, 10 ** (1 + seed % 9)))
    plain, other = (fuse(readings, sensors=keys, start=at) for at in (0, start))
    assert (other.status == plain.status).all()
    np.testing.assert_array_equal(other.value, plain.value)
    np.testing.assert_array_equal(other.uncertainty, plain.uncertainty)


@SEEDS
def test_nothing_but_junk_makes_a_group_start_again(seed):
    outcome = fuse(draw(seed)[1])
    assert not [event for event in outcome.centre.events() if event.kind == "reset"]
    assert np.nanmin(outcome.uncertainty / outcome.std) > 1.9599
