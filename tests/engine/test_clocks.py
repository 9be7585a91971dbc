"""Sensors' clocks that are wrong, and a host's clock that steps."""

from unittest.mock import Mock

import numpy as np
import pytest

from fusiond.engine.centre import Centre
from fusiond.estimation import bank, gaps
from tests.cases import case
from tests.engine.rig import START, Rig, level
from tests.runs import copies, drive, estimates, simulate


@pytest.mark.parametrize("stamp", [4_070_908_800 - START, 5 - START], ids=["2099", "1970"])
@pytest.mark.parametrize("late", ["reorder", "newest"])
def test_after_one_wild_stamp_the_next_reading_is_used(stamp, late):
    rig = Rig(level(late=late)).stream(range(5))
    rig.send("a", 20, stamp, now=4.2)
    rig.stream([5])
    assert rig.counts()["used"] == 6


@pytest.mark.parametrize(
    "clock", [lambda t: t + 3600, lambda t: t - 7200, lambda t: t - START, lambda t: -START],
    ids=["ahead", "behind", "uptime", "standing still"],
)  # fmt: skip
def test_a_wrong_clock_is_reported_once_and_the_sensor_is_used_by_arrival(clock):
    rig = Rig(level("a"))
    for tick in range(30):
        rig.send("a", tick, clock(tick), now=tick)
    assert rig.counts()["used"] == 30
    assert len(rig.told("clock")) == 1
    assert rig.last.t == START + 29


def test_a_clock_that_is_set_at_last_is_trusted_again():
    rig = Rig(level("a"))
    for tick in range(30):
        rig.send("a", tick, tick - START * (tick < 10), now=tick)
    assert "right again" in rig.told("clock")[-1]
    rig.send("a", 1, 29, now=30)
    assert rig.counts()["duplicate"] == 1


@pytest.mark.parametrize("spacing", [0, 0.01, 0.2])
def test_a_backlog_is_not_a_wrong_clock(spacing):
    rig = Rig(level("a")).stream(range(5), "a")
    for index, stamp in enumerate(range(5, 100)):
        rig.send("a", 20, stamp, now=100 + index * spacing)
    assert ["`backfill`" in text and "clock" not in text for text in rig.told("clock")] == [True]
    assert rig.counts()["too_late"] >= 89


def test_a_trusted_clock_is_never_second_guessed():
    rig = Rig(level("a", every_sensor={"clock": "trust"}))
    for tick in range(20):
        rig.send("a", 20, tick + 3600, now=tick)
    assert rig.counts() == {"future": 20}


@pytest.mark.parametrize("keys", [{}, {"lag": 2}, {"guard": True, "model": "trend"}])
def test_a_step_back_of_the_hosts_clock_causes_no_freeze(keys):
    rig = Rig(level(**keys), live=True).stream(range(40))
    rig.estimates.clear()
    rig.stream(range(-3600, -3560))
    assert len(rig.estimates) == 40
    assert max(abs(estimate.value - 20.2) for estimate in rig.estimates) < 0.5


def test_a_small_step_back_publishes_no_tick_twice():
    rig = Rig(live=True).stream([*range(10), *range(8, 14)])
    assert [estimate.t - START for estimate in rig.estimates] == list(range(14))


def test_a_long_sleep_causes_no_flood_of_old_estimates():
    rig = Rig(level(timeout=3600), live=True).stream(range(10))
    assert rig.wait(1000) == [998, 999]
    assert rig.last.std == pytest.approx(np.sqrt(rig.estimates[9].std ** 2 + 990 * 0.1))


def test_a_very_long_sleep_within_the_timeout_is_predicted_over_in_one_go():
    rig = Rig(level(timeout=10**8), live=True).stream(range(10))
    assert rig.wait(10**7) == [10**7 - 2, 10**7 - 1]
    assert rig.last.std == pytest.approx(10**3, rel=1e-3)


def test_an_initial_time_long_ago_is_predicted_forward():
    model = {"process_noise": 0.5, "initial": {"mean": [3], "covariance": 1, "time": 0}}
    rig = Rig(level("a", every_sensor={"noise": 0.5 * START + 1}, model=model))
    rig.send("a", 5, 0)
    assert rig.last.value == pytest.approx(4)


@pytest.mark.parametrize("zone", [3600, -3600, -5.75 * 3600])
def test_a_stamp_in_another_time_zone_is_used_from_the_first_even_in_a_clock_that_was_right(zone):
    rig = Rig(level("a", period=300)).stream(range(0, 1500, 300), "a")
    assert rig.send("a", 20, 1500 + zone - 0.8, now=1500) == [1500]
    assert len(rig.told("clock")) == 1


def test_a_backlog_that_begins_a_whole_hour_ago_costs_only_its_first_reading():
    rig = Rig(level("a"))
    for index, stamp in enumerate(range(0, 3000, 60)):
        rig.send("a", 20, stamp, now=3600 + index / 100)
    rig.wait(3602)
    assert rig.counts()["used"] == 1


@pytest.mark.parametrize("keys", [{}, {"lag": 3}, {"lag": -2}, {"fusion": "matrix", "guard": True}])
def test_a_sparse_centre_skips_a_gap_and_gives_the_same_estimates_near_the_readings(keys):
    sparse, dense = (Rig(level(timeout=10**6, **keys), sparse=flag) for flag in (True, False))
    for rig in (sparse, dense):
        rig.stream([*range(10), *range(300, 310)])
    assert len(sparse.estimates) < 40
    assert {*range(10 - max(keys.get("lag", 0), 0)), *range(300, 307)} - {0, 1} <= {
        e.t - START for e in sparse.estimates
    }
    by_time = {estimate.t: estimate for estimate in dense.estimates}
    for estimate in sparse.estimates:
        other = by_time[estimate.t]
        assert (estimate.value, estimate.std) == pytest.approx((other.value, other.std), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "model", "most"),
    [
        ("fading", {}, 0),
        ("fading", {"transition": [[1, 0], [0.4, -0.8]]}, 0),  # its second moment never settles
        ("ups", {}, 300),
    ],
)
def test_a_gap_is_exact_and_is_not_taken_tick_by_tick_where_the_noise_follows_the_state(
    monkeypatch, name, model, most
):
    groups = copies(case(name, model=model, timeout=10**6), 1)
    packets = simulate(groups, 2500)
    packets = packets[:300] + packets[-30:]
    monkeypatch.setattr(bank, "step", filtered := Mock(wraps=bank.step))
    monkeypatch.setattr(gaps, "step", coasted := Mock(wraps=gaps.step))
    (sparse,) = list(drive(Centre(groups, sparse=True), packets))[-1].each()
    assert filtered.call_count < 300
    assert coasted.call_count <= most
    dense = estimates(groups, packets)[-1]
    np.testing.assert_allclose(np.c_[sparse.x, sparse.P], np.c_[dense.x, dense.P], rtol=1e-9)
