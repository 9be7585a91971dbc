import csv
import json

import pytest

from fusiond.daemon.assignment import Assignment
from fusiond.daemon.mqtt.inbox import Inbox
from tests.fleet.freezers import HOUR, MIDNIGHT, NAME, Site, readings, template, topic, with_outage, write_log
from tests.runs import fusiond
from tests.services import write_config

T = MIDNIGHT
KEPT = template(backfill="12h", summaries=["1h"])
PACKETS = readings(6.1)
BACK = T + 5 * HOUR  # when the outage ends


@pytest.fixture(scope="module")
def in_time():
    return Site(KEPT).play(PACKETS)


def assert_as_in_time(record, in_time):
    wanted = in_time.record()
    assert record.keys() == wanted.keys()
    for t in range(T + HOUR, BACK, 60):
        assert record[t]["value"] == pytest.approx(wanted[t]["value"], abs=0.05 * wanted[t]["uncertainty"])
        assert record[t]["uncertainty"] == pytest.approx(wanted[t]["uncertainty"], rel=0.05)


def test_the_revised_record_is_what_readings_in_time_would_have_given(in_time):
    site = Site(KEPT).play(with_outage(PACKETS))
    assert max(each["value"] for each in site.on("estimate")) < -19 and not in_time.on("revised")
    assert_as_in_time(site.record(), in_time)
    assert site.counts("1").keys() <= {"used", "outlier"} and sum(site.counts("1").values()) == 366
    first, revised = [each for each in site.on("summary/1h") if each["start"] == T + 3 * HOUR]
    assert (first["completeness"], first["max"], first["revision"]) == (0, None, 0)
    assert (revised["completeness"], round(revised["max"]), revised["revision"]) == (1, -5, 1)


def test_old_readings_change_no_live_estimate():
    lost = [packet for packet in PACKETS if not T + HOUR <= packet[0] < BACK]
    old = [packet for packet in with_outage(PACKETS) if packet[0] - packet[2]["t"] > 400]
    assert Site(KEPT).play(lost + old).on("estimate") == Site(template()).play(lost).on("estimate")


def test_repeats_change_nothing_even_after_a_restart():
    site = Site(KEPT).play(with_outage(PACKETS))
    site.restart()
    before = len(site.on("revised")), len(site.on("summary/1h"))
    site.hear(site.now + 1, *[packet[1:] for packet in PACKETS[:900]])
    site.wait(site.now + 300)
    assert (len(site.on("revised")), len(site.on("summary/1h"))) == before
    assert site.counts("1") == {"duplicate": 300}


@pytest.mark.parametrize("steps", [None, 0, 200])
def test_a_restart_in_the_outage_or_in_the_revision_loses_nothing(in_time, steps):
    packets = with_outage(PACKETS)
    split = T + 2 * HOUR if steps is None else BACK + 6
    site = Site(KEPT).play([packet for packet in packets if packet[0] < split])
    if steps:
        site.pipeline.process([], BACK + 10)
        for _, some in zip(range(steps), site.pipeline.work_off(), strict=False):
            site.sent += some
        assert 0 < len(site.on("revised")) < 200
    site.restart(split + 5)
    site.play([packet for packet in packets if packet[0] >= split])
    assert_as_in_time(site.record(), in_time)
    last = {each["start"]: each["completeness"] for each in site.on("summary/1h")}
    assert list(last.values()) == [1] * 6


def test_loggers_may_send_one_after_another_and_newest_first(in_time):
    late = [(BACK + 90 * int(name[-1]) + 5, name, body) for t, name, body in PACKETS if T + HOUR <= t < BACK]
    site = Site(KEPT).play([packet for packet in PACKETS if not T + HOUR <= packet[0] < BACK] + late[::-1])
    assert_as_in_time(site.record(), in_time)


def test_readings_within_a_long_max_delay_fill_the_ticks_that_had_no_estimate():
    site = Site(template(backfill="12h", max_delay=300)).play(with_outage(PACKETS))
    assert round(site.record()[T + 3 * HOUR]["value"]) == -5


def test_memory_is_bounded_by_backfill():
    site, sizes = Site(template(backfill="30m", summaries=["5m"])), []
    for hour in range(5):
        site.play(readings(5, lambda t: -20)[180 * hour : 180 * (hour + 1)])
        kept = site.hub.state(NAME)["outputs"]
        sizes.append(len(kept["record"][0]) + len(kept["backfill"]["journal"]["sensor 1"][0]))
        assert len(kept["backfill"]["copies"]) <= 7 and len(kept["summaries"]["5m"]["intervals"]) <= 10
    assert max(sizes) <= 8 * 2 * 55


def test_without_the_key_the_log_names_it_and_blames_no_clock(caplog):
    site = Site(template()).play(with_outage(PACKETS, after=0))
    assert "`backfill`" in caplog.text and "clock" not in caplog.text
    assert max(each["value"] for each in site.on("estimate")) < -19 and site.counts("1")["too_late"] == 235


def test_a_clock_that_is_steadily_behind_is_still_found_out(caplog):
    site = Site(KEPT).play([(t + 1000, *rest) for t, *rest in readings(0.5)])
    assert "its clock is 1000 s behind" in caplog.text and len(site.on("estimate")) > 15


def test_a_centre_revises_from_the_readings_that_it_hears_itself():
    centre, worker = (Site(KEPT, Assignment(role)) for role in ("centre", "worker"))
    for part in (centre, worker):
        part.hear(T + HOUR, *[packet[1:] for packet in PACKETS[:30]])
        part.wait(T + HOUR + 10)
    assert [each["t"] for each in centre.on("revised")][:10] == list(range(T, T + 600, 60))
    assert centre.counts("1") == {"used": 10} and worker.counts("1") == {}


def test_large_buffers_wait_their_turn_behind_live_readings():
    site = Site(template(backfill="1d"))
    site.hear(T + 12 * HOUR, (topic(1), -20))
    buffer = [{"t": t, "y": -19.0} for t in range(T, T + 11 * HOUR, 60)]
    sent = site.hear(T + 12 * HOUR + 60, *[(topic(1), buffer)] * 20, (topic(1), -20.0), work=False)
    assert [json.loads(message.payload)["t"] for message in sent] == [T + 12 * HOUR + 60]
    assert site.pipeline.waiting
    site.wait(site.now + 20)
    assert site.counts("1") == {"used": 662, "duplicate": 19 * 660}


@pytest.mark.parametrize("more", [[], ["--smooth"]])
def test_a_replay_writes_each_tick_once_with_the_thaw_in_it_and_in_that_hours_max(tmp_path, more):
    config = write_config(
        tmp_path, template(backfill="12h", summaries="1h", labels={"site": "{site}"}), timezone="UTC"
    )
    log = write_log(tmp_path / "log.jsonl", with_outage(PACKETS + readings(0.1, site="=south")))
    done = fusiond("replay", log, "-c", config, "--summaries", tmp_path / "hours.csv", *more)
    own = [each for each in map(json.loads, done.stdout.splitlines()) if each["group"] == NAME]
    assert [each["t"] for each in own] == list(range(T, T + 366 * 60, 60))
    assert round(max(each["value"] for each in own)) == -5 and own[0]["labels"] == {"site": "north"}
    assert "clock" not in done.stderr and "too late" not in done.stderr
    rows = list(csv.DictReader((tmp_path / "hours.csv").read_text().splitlines()))
    assert [round(float(row["max"])) for row in rows if row["group"] == NAME][2:4] == [-5, -5]
    assert {row["labels.site"] for row in rows} == {"north", "'=south"}


def test_a_replay_of_templates_writes_a_table_a_picture_and_a_report(tmp_path):
    config = write_config(tmp_path, template(retire_after="20m"))
    packets = readings(1, probes="12") + readings(1, probes="3")[30:] + readings(0.1, site="gone")
    log = write_log(tmp_path / "log.jsonl", sorted(packets, key=lambda packet: packet[0]))
    paths = [tmp_path / name for name in ("out.csv", "out.svg", "out.html")]
    fusiond("replay", log, "-c", config, "-o", paths[0], "--plot", paths[1], "--report", paths[2])
    rows = [row for row in csv.DictReader(paths[0].read_text().splitlines()) if row["group"] == NAME]
    assert len(rows) == 60 and rows[0]["3"] == "" and rows[-1]["3"] in ("ok", "learning")
    one = fusiond("replay", log, "-c", config, "--group", "gone_f1").stdout.splitlines()
    assert {json.loads(line)["group"] for line in one} == {"gone_f1"}
    assert "<svg" in paths[1].read_text() and "<img" in paths[2].read_text()


def test_a_logger_that_sends_nothing_but_its_buffer_has_a_whole_record_in_bounded_memory():
    packets = readings(6, lambda t: -20, probes="1")
    site = Site(template(backfill="1h", summaries="1h"))
    site.play([(t - t % 1200 + 1700, *rest) for t, *rest in packets]).wait(T + 7 * HOUR)
    assert not site.on("estimate") and site.record().keys() >= {packet[0] for packet in packets}
    assert [*{each["start"]: each["completeness"] for each in site.on("summary/1h")}.values()][:6] == [1] * 6
    assert len(site.hub.state(NAME)["outputs"]["backfill"]["journal"]["sensor 1"][0]) < 8 * 120


def test_a_buffer_that_comes_a_reading_at_a_time_is_put_off_and_none_of_it_is_shed():
    site, inbox = Site(template(backfill="3d")), Inbox(lambda: 0.0)
    now = site.now = T + 48 * HOUR
    inbox.rescue = lambda message: site.pipeline.put_off(message, now)
    for t in range(T, T + 2500 * 60, 60):  # more than one topic may bring in a second
        inbox.put(topic(1), json.dumps({"t": t, "y": -19}).encode(), False)
    inbox.put(topic(1, "south"), b"-20", False)
    live = site.pipeline.without_buffers(inbox.take(everything=True), now)
    assert sorted(message[0] for message in live) == [topic(1), topic(1, "south")] and not inbox.shed
    site.pipeline.process(live, now)
    while site.pipeline.waiting:
        site.pipeline.process([], now)
    assert len(site.hub.state(NAME)["outputs"]["backfill"]["waiting"]) == 2500
