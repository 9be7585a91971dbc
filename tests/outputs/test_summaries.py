import csv
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fusiond.outputs.calendar import interval
from fusiond.outputs.summaries import Point, Summaries
from tests.fleet.freezers import HOUR, MIDNIGHT, Site, readings, template
from tests.runs import fusiond
from tests.services import write_config

T = MIDNIGHT
ZONES = ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu", "America/Havana"]


def at(text, zone="Europe/Berlin"):
    return int(datetime.fromisoformat(text).replace(tzinfo=ZoneInfo(zone)).timestamp())


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25), ("2026-06-01", 24)])
def test_a_day_has_as_many_hours_as_the_clock_gives_it(day, hours):
    zone = ZoneInfo("Europe/Berlin")
    start, end = interval(at(f"{day}T12:00"), 86400, zone)
    assert (start, end - start) == (at(day), hours * HOUR)
    assert {interval(t, HOUR, zone) for t in range(start, end, 600)} == {
        (t, t + HOUR) for t in range(start, end, HOUR)
    }


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("seconds", [900, 3600, 7200, 5400, 86400, 7 * 86400])
def test_intervals_neither_overlap_nor_leave_a_gap_where_the_clock_changes(zone, seconds):
    zone, days = ZoneInfo(zone), range(T, T + 365 * 86400, 86400)
    offsets = [datetime.fromtimestamp(day, zone).utcoffset() for day in days]
    for day in [day for day, (a, b) in zip(days, pairwise(offsets), strict=False) if a != b] or [T]:
        found = [(t, *interval(t, seconds, zone)) for t in range(day - 86400, day + 3 * 86400, 900)]
        assert all(start <= t < end for t, start, end in found)
        assert all(a[1] == b[0] for a, b in pairwise(sorted({each[1:] for each in found})))
        walls = {datetime.fromtimestamp(start, zone).replace(tzinfo=None) for _, start, _ in found}
        off_the_clock = [w for w in walls if (w - datetime(2026, 1, 5)).total_seconds() % seconds]
        assert len(off_the_clock) <= 1  # the one whose time the clock skips


def test_a_summary_is_that_of_the_published_estimates():
    site = Site(template(summaries=["1h", "15m"])).play(readings(3.1))
    assert len(site.on("summary/15m")) == 12
    for summary in site.on("summary/1h"):
        values = [e["value"] for e in site.on("estimate") if summary["start"] <= e["t"] < summary["end"]]
        assert [summary[key] for key in ("mean", "min", "max", "completeness", "revision")] == pytest.approx(
            [np.mean(values), min(values), max(values), 1, 0]
        )


def test_a_gap_lowers_completeness_and_predictions_do_not_fill_it():
    packets = [p for p in readings(3.1, lambda t: -20) if not T + 1800 <= p[0] < T + 2 * HOUR + 900]
    summaries = Site(template(summaries="1h")).play(packets).on("summary/1h")
    assert [each["completeness"] for each in summaries] == [0.5, 0, 0.75] and summaries[1]["mean"] is None


def test_a_restart_changes_no_summary():
    packets, site = readings(2.1), Site(template(summaries="1h"))
    site.play(packets[:240]).restart()
    whole = Site(template(summaries="1h")).play(packets).on("summary/1h")
    for own, wanted in zip(site.play(packets[240:]).on("summary/1h"), whole, strict=True):
        assert (own["start"], own["completeness"], own["revision"]) == (wanted["start"], 1, 0)
        assert own["mean"] == pytest.approx(wanted["mean"], abs=0.005)


def test_a_leap_of_the_hosts_clock_gives_a_bounded_number_of_empty_summaries():
    site = Site(template(summaries="1h")).play(readings(0.1))
    site.restart(T + 1e9)
    site.hear(T + 1e9)
    assert len(site.on("summary/1h")) <= 1002 and site.on("summary/1h")[0]["start"] == T


def summarised(points):
    summaries = Summaries("g", f"{len(points)}s", 1.0, ZoneInfo("UTC"))
    summaries.begin(T)
    (summary,) = summaries.due(T + len(points), lambda *_: points)
    return summary


def test_errors_that_last_are_not_averaged_away():
    noise = np.random.default_rng(0).normal(size=600)
    assert summarised([Point(value, 0.5, 0.5, 1) for value in noise]).uncertainty == pytest.approx(0.5)
    assert 0.3 < summarised([Point(value, 0.5, 0.3, 1) for value in noise]).uncertainty < 0.31


@pytest.mark.parametrize("drift", [1e-3, 0.03, 1.0])
def test_the_interval_of_a_mean_covers_the_true_mean_though_a_filters_errors_are_correlated(drift):
    rng, runs, ticks = np.random.default_rng(1), 300, 120
    prior = (drift**2 + np.sqrt(drift**4 + 4 * drift**2)) / 2  # of the steady Kalman filter, with R = 1
    gain = variance = prior / (prior + 1)
    truth, value, rows = np.zeros(runs), rng.normal(size=runs) * np.sqrt(variance), []
    for _ in range(ticks):
        truth = truth + drift * rng.normal(size=runs)
        value = value + gain * (truth + rng.normal(size=runs) - value)
        rows.append((truth, value))
    truths, values = np.array(rows).transpose(1, 2, 0)
    found = [summarised([Point(v, 1.96 * variance**0.5, 0, 1) for v in run.tolist()]) for run in values]
    errors = np.array(
        [abs(s.mean - run.mean()) / s.uncertainty for s, run in zip(found, truths, strict=True)]
    )
    assert np.mean(errors < 1) > 0.92 and np.median(errors) > 0.15


@pytest.mark.parametrize("more", [[], ["--smooth"]])
def test_a_table_has_summaries_and_alarms_too(tmp_path, more):
    rows = [f"{T + 60 * n},{n // 60 + n % 2 / 100},{n // 60}" for n in range(150)]
    (tmp_path / "in.csv").write_text("\n".join(["time,a,b", *rows]))
    group = {
        "period": 60,
        "sensors": {"a": {}, "b": {}},
        "summaries": "1h",
        "alarms": {"high": {"above": 1.5}},
    }
    config = write_config(tmp_path, {"g": group}, timezone="UTC")
    out, hours = tmp_path / "out.jsonl", tmp_path / "hours.csv"
    fusiond("replay", tmp_path / "in.csv", "-c", config, "-o", out, "--summaries", hours, *more)
    found = list(csv.DictReader(hours.read_text().splitlines()))
    assert [(round(float(r["mean"])), float(r["completeness"])) for r in found] == [(0, 1), (1, 1), (2, 0.5)]
    lines = out.read_text().splitlines()
    assert '"high":"ok"' in lines[100] and '"high":"firing"' in lines[-1]
