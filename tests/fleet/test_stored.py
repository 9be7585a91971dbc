"""What a checkpoint holds of made groups, alarms, summaries and the record."""

import copy
import random

import msgpack

from tests.fleet.freezers import HOUR, MIDNIGHT, NAME, Site, readings, template, topic, with_outage

T = MIDNIGHT
ALARMS = {"warm": {"above": -15, "unless": "defrost/{site}/{freezer}"}}
KEPT = template(backfill="20m", summaries="5m", alarms=ALARMS)
JUNK = [None, -1, 2**62, 1e300, float("nan"), float("inf"), "x", b"", b"\xff" * 8, b"\x7f" * 32, [], [[]], {}]


def places(node):
    for key, part in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(part, dict | list):
            yield from places(part)


def test_no_damage_to_a_checkpoint_stops_the_group():
    packets = with_outage(readings(0.5), T + 900, T + 1500)
    site = Site(KEPT).play([packet for packet in packets if packet[0] <= T + 1505])
    saved, rng = msgpack.unpackb(msgpack.packb(site.hub.state(NAME)), strict_map_key=False), random.Random(0)
    for _ in range(60):
        state = copy.deepcopy(saved)
        node, key = rng.choice([*places(state["made"]), *places(state["outputs"])])
        node[key] = rng.choice(JUNK)
        site = Site(KEPT)
        site.hub.restore({NAME: state}, T + 1510)
        for t in (T + 1560, T + 1860):
            site.hear(t, (topic(1), -20), (topic(2), {"t": t - 500, "y": -20}))
        site.wait(T + 1900)
        assert site.on("estimate") and msgpack.packb(site.hub.state(NAME))


def test_a_change_of_unit_starts_the_record_afresh_and_says_so(caplog):
    site = Site(KEPT).play(readings(0.1))
    site.restart(groups=template(summaries="5m", output={"unit": "°F"}))
    site.hear(T + HOUR)
    assert not any(each["completeness"] for each in site.on("summary/5m")) and "start afresh" in caplog.text


def test_without_backfill_any_more_what_it_kept_still_counts_in_the_summaries():
    site = Site(KEPT).play(readings(0.05))
    site.restart(groups=template(summaries="5m"))
    assert site.play(readings(0.12)[9:]).on("summary/5m")[0]["completeness"] == 1
