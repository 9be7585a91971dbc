import io
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from fusiond.formats import packet_log
from tests.fleet.freezers import HOUR, Site
from tests.formats.spy import NOW, Spy
from tests.services import FUSIOND, Daemon, Listener, Mosquitto, Process, run_fusiond, wait_for, write_config

DATA, COMMANDS = "spBv1.0/plant/DDATA/edge/f1", "spBv1.0/plant/NCMD/edge"
PROBE = {"topic": DATA, "format": "sparkplug", "value": "Probe/1.Temp"}
TOPICS = {
    "nbirth": "spBv1.0/plant/NBIRTH/edge",
    "ddeath": "spBv1.0/plant/DDEATH/edge/f1",
    **dict.fromkeys(["dbirth", "rebirth"], "spBv1.0/plant/DBIRTH/edge/f1"),
    **dict.fromkeys(["ndeath", "stale_ndeath"], "spBv1.0/plant/NDEATH/edge"),
}
FLEET = {
    "period": 1,
    "output": {"unit": "°C"},
    "sensors": {"p": PROBE | {"topic": "spBv1.0/plant/DDATA/+/{f}"}},
}


def peer(*arguments):
    python = Path(os.environ.get("SPARKPLUG_PYTHON", Path(sys.prefix, "sparkplug/bin/python")))
    if not python.exists():
        pytest.skip("pysparkplug is not installed; run .ci/install-sparkplug")
    return json.loads(
        subprocess.check_output([python, Path(__file__).with_name("sparkplug_peer.py"), *arguments])
    )


@pytest.fixture(scope="module")
def sent():
    """Turns names into topics and payloads."""
    payloads = peer()
    return lambda *names: [(TOPICS.get(name, DATA), bytes.fromhex(payloads[name])) for name in names]


def spied(messages, sensors=None):
    spy = Spy(sensors or {"a": PROBE})
    for topic, payload in messages:
        spy.router.deliver(topic, payload, NOW)
    return spy


def test_a_birth_gives_the_present_value_and_the_aliases_until_the_next(sent):
    spy = spied(sent("nbirth", "dbirth", "change", "nbirth", "rebirth", "change"))
    assert spy.channels["a"].offers == [([-4.1], None, None), ([14.0], NOW + 1, None), ([3.0], None, None)]
    assert spy.router.subscriptions == ["spBv1.0/plant/+/edge/#"]
    assert not spy.router.requests(NOW) and not spy.router.problems()


def test_signed_integers_of_every_width_keep_their_sign(sent):
    names = ["int8", "int16", "int32", "int64", "uint32"]
    spy = spied(sent("dbirth", "integers"), {name: PROBE | {"value": name} for name in names})
    found = [[values[0] for values, _, _ in spy.channels[name].offers] for name in names]
    assert found == [[-5, -7]] * 4 + [[2**32 - 5]]


@pytest.mark.parametrize(
    ("name", "last"),
    [
        ("bad", False),
        ("null", False),
        ("ddeath", False),
        ("ndeath", False),
        ("good", 14),
        ("stale_ndeath", -4.1),
    ],
)
def test_a_value_holds_until_a_death_a_null_or_a_bad_quality(sent, name, last):
    channel = spied(sent("nbirth", "dbirth", name)).channels["a"]
    assert (channel.offers[-1] and channel.offers[-1][0][0]) == last
    assert channel.counts["missing"] == (name in ("bad", "null"))


def test_silence_means_unchanged_with_no_timeout_and_a_death_outlasts_a_reload(sent):
    site = Site({"{f}": FLEET | {"period": 600}})
    site.hear(NOW, *sent("nbirth", "dbirth"))
    site.wait(NOW + 48 * HOUR)
    last = site.on("estimate", "f1")[-1]
    assert last["t"] > NOW + 47 * HOUR and last["value"] == pytest.approx((-4.1 - 32) / 1.8)
    site.hear(NOW + 48 * HOUR, *sent("ndeath"))
    site.restart()
    site.hear(NOW + 49 * HOUR)
    assert site.on("estimate", "f1")[-1] == last


def test_historical_values_are_backfill_and_never_the_present(sent):
    site = Site({"{f}": FLEET | {"backfill": "1h"}})
    site.hear(NOW, *sent("nbirth", "dbirth", "historical"))
    site.wait(NOW + 5)
    assert site.record("f1")[NOW - 30]["value"] == pytest.approx(0)
    assert max(each["value"] for each in site.on("estimate", "f1")) < -19
    spy = spied(sent("dbirth", "historical"))
    assert spy.channels["a"].counts == {"too_late": 2} and "`backfill`" in spy.router.problems()[0][2]


@pytest.mark.parametrize(
    "names", [["change"], ["nbirth", "dbirth", "skipped"], ["dbirth", "ndeath", "change"]]
)
def test_a_birth_is_asked_for_when_it_or_a_message_was_missed_but_seldom(sent, names):
    spy = spied(sent(*names))
    ((topic, payload),) = spy.router.requests(NOW)
    assert topic == COMMANDS and peer(payload.hex()) == {"Node Control/Rebirth": True}
    asked = 0
    for second in range(1, HOUR):
        spy.router.deliver(*sent("change" if second % 2 else "skipped")[0], NOW + second)
        asked += len(spy.router.requests(NOW + second))
    assert 5 <= asked <= 9


def test_no_birth_is_asked_for_where_that_is_forbidden_or_another_process_has(sent):
    spy = spied(sent("change"), {"a": PROBE | {"rebirth": False}})
    assert not spy.router.requests(NOW) and "`rebirth: false`" in spy.router.problems()[0][2]
    spy = spied(sent("change"))
    assert not spy.router.requests(NOW, delay=1)
    spy.router.deliver(*sent("nbirth")[0], NOW)
    assert not spy.router.requests(NOW + 2, delay=1)


def test_a_packet_log_keeps_every_byte():
    line = packet_log.line(NOW, DATA, b"\n\x00 text\x00").decode()
    assert next(packet_log.read(io.StringIO(line), "log", print)).payload == b"\n\x00 text\x00"


def test_no_payload_stops_a_pipeline(sent):
    rng, site = random.Random(0), Site({"{f}": FLEET | {"backfill": "1m", "summaries": "10s"}})
    messages = sent("nbirth", "dbirth", "change", "integers", "bad", "null", "historical", "ndeath", "good")
    for step in range(3000):
        (topic, payload), other = rng.choice(messages), rng.choice(messages)[0]
        damaged = bytearray(payload)
        for _ in range(rng.choice([0, 0, 1, 3])):
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        site.hear(NOW + step / 50, (rng.choice([topic] * 9 + [other, topic + "/x"]), bytes(damaged)))
        site.pipeline.requests(site.now)
    assert site.on("estimate", "f1") and all(each["value"] is not None for each in site.on("estimate", "f1"))


def test_run_and_record_ask_a_node_for_its_birth_and_the_recording_replays(tmp_path, sent):
    def answer(count):
        wait_for(lambda: node.publish(*sent("change")[0]) and len(node.payloads(COMMANDS)) >= count)
        for message in sent("nbirth", "dbirth"):
            node.publish(*message)

    with Mosquitto(tmp_path) as broker, Listener(broker.port, COMMANDS, "fusiond/+/estimate") as node:
        config = write_config(tmp_path, {"{f}": FLEET | {"period": 0.1}}, broker.url)
        with Daemon(config):
            answer(1)
            assert round(wait_for(lambda: node.estimates("f1"))[0]["value"]) == -20
        log = tmp_path / "log.jsonl"
        with Process([*FUSIOND, "record", config, "-o", log], tmp_path, "record"):
            answer(2)
            wait_for(lambda: "DBIRTH" in log.read_text())
    assert round(json.loads(run_fusiond("replay", log, "-c", config).stdout.splitlines()[0])["value"]) == -20
