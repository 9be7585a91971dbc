from itertools import groupby

import numpy as np
import pytest

from fusiond.config.fleet import Alarm
from fusiond.outputs.alarms import Watch
from tests.fleet.freezers import HOUR, MIDNIGHT, NAME, Site, readings, template, topic

T = MIDNIGHT
WARM = {"above": -15, "for": "10m", "when": "surely"}
UNLESS = {"topic": "site/{site}/freezer/{freezer}/defrost"}
DEFROST = "site/north/freezer/f1/defrost"


def warm_between(start, end):
    return lambda t: -8 if T + 60 * start <= t < T + 60 * end else -20


def changes(site, alarm="warm"):
    """Each new state, with its minute."""
    runs = groupby(site.on("estimate"), lambda each: each["alarms"][alarm])
    return [(state, round((next(run)["t"] - T) / 60)) for state, run in runs]


def states(site, alarm="warm"):
    return [state for state, _ in changes(site, alarm)]


def judged(values, uncertainty, **keys):
    watch, found = Watch(Alarm.model_validate(keys), 1.0), []
    for t, value in enumerate(values):
        watch.judge(t, value, uncertainty)
        found.append(watch.state)
    return [state for state, _ in groupby(found)]


def test_it_fires_for_a_failure_once_that_has_lasted_and_ends_after_it():
    site = Site(template(alarms={"warm": WARM})).play(readings(2, warm_between(60, 90)))
    (_, pending, firing, over) = changes(site)
    assert (pending, firing) == (("pending", 60), ("firing", 70)) and over[0] == "ok" and 90 < over[1] < 96


@pytest.mark.parametrize(
    ("on", "off"), [(1, 0), (b"ON", b"off"), (True, False), ({"y": "true"}, {"y": None})]
)
def test_a_defrost_and_its_grace_do_not_fire_it(on, off):
    site = Site(template(alarms={"warm": WARM | {"unless": UNLESS, "grace": "15m"}}))
    switch = [(T + 60 * 59, DEFROST, on), (T + 60 * 80, DEFROST, off)]
    site.play(readings(3, lambda t: max(warm_between(60, 92)(t), warm_between(150, 180)(t))) + switch)
    assert changes(site) == [("ok", 0), ("pending", 150), ("firing", 160)]


def test_a_defrost_neither_ends_a_firing_alarm_nor_outlasts_its_timeout():
    muted = WARM | {"unless": UNLESS | {"timeout": "30m", "grace": "5m"}}
    stuck = [(T + 60 * minute, DEFROST, 1) for minute in range(20, 100, 5)]
    again = [(T + 60 * 100, DEFROST, 0), (T + 60 * 101, DEFROST, 1)]
    site = Site(template(alarms={"warm": muted})).play(readings(2, warm_between(21, 120)) + stuck + again)
    assert changes(site) == [("ok", 0), ("pending", 55), ("firing", 65)]


def test_only_possibly_fires_for_a_lone_warm_probe_that_is_called_faulty():
    site = Site(template(alarms={"warm": WARM, "maybe": WARM | {"when": "possibly"}}))
    site.play(readings(2, lambda t: -20, probes="12") + readings(2, warm_between(60, 120), 1, probes="3"))
    assert site.on("estimate")[-1]["sensors"]["3"] == "faulty"
    assert site.hub.alarms(NAME) == {"warm": "ok", "maybe": "firing"}


@pytest.mark.parametrize(("value", "firing"), [(9, 0), (9.7, 1), (10.3, 2), (11, 3)])
def test_when_says_how_much_of_the_interval_must_be_past_the_limit(value, firing):
    for keys, sign in (({"above": 10}, 1), ({"below": -10}, -1)):
        found = [judged([sign * value], 0.5, when=when, **keys) for when in ("possibly", "likely", "surely")]
        assert found == [["firing"]] * firing + [["ok"]] * (3 - firing)


@pytest.mark.parametrize("wait", [0, 5, 1000])
def test_noise_about_the_limit_does_not_make_it_chatter(wait):
    noise = np.random.default_rng(0).normal(size=5000).tolist()
    assert len(judged(noise, 1.96, above=0, **{"for": wait})) <= 3


def test_it_ends_even_where_the_interval_never_leaves_the_limit():
    assert judged([1] + [-0.1] * 40, 5.0, above=0) == ["firing", "ok"]


def test_it_is_unknown_with_no_estimate_and_still_firing_when_there_is_one_again():
    site = Site(template(alarms={"warm": WARM})).play(readings(0.3, lambda t: -8))
    site.hear(T + HOUR)
    assert [message[:2] for message in site.pipeline.retained(NAME)] == [
        (f"fusiond/{NAME}/alarm/warm", b"unknown")
    ]
    site.hear(T + 2 * HOUR, *[(topic(probe), -8) for probe in "123"])
    site.wait(site.now + 60)
    assert states(site) == ["pending", "firing"] and site.hub.alarms(NAME) == {"warm": "firing"}


@pytest.mark.parametrize("minute", [5, 15])
def test_a_restart_neither_ends_it_nor_starts_its_wait_again(minute):
    packets, site = readings(0.4, lambda t: -8), Site(template(alarms={"warm": WARM}))
    before = site.play(packets[: 3 * minute]).hub.alarms(NAME)
    site.restart()
    assert site.hub.alarms(NAME) == before
    assert changes(site.play(packets[3 * minute :])) == [("pending", 0), ("firing", 10)]


def test_a_restored_alarm_does_not_stand_for_long_without_an_estimate():
    site = Site(template(alarms={"warm": WARM})).play(readings(0.1, lambda t: -20))
    site.restart(T + 5 * HOUR)
    site.hear(T + 5 * HOUR + 200)
    assert site.hub.alarms(NAME) == {"warm": "unknown"}
