"""SenML and line protocol."""

import json
import random
import time

import pytest

from fusiond.formats import line_protocol, senml
from fusiond.formats.named import FIELDS, STAMP
from tests.fleet.freezers import Site
from tests.formats.spy import NOW, Spy, heard, wire

URN = "urn:dev:ow:10e2073a01080063:"


def lines(text, **keys):
    return heard(text, **{"format": "influx", "value": "t"} | keys)


def test_senmls_base_fields_hold_from_their_record_on():
    pack = [
        {"bn": URN, "bt": NOW - 20, "bu": "Cel", "bv": 20, "n": "temp", "v": 1.5},
        {"n": "hum", "u": "%RH", "v": 30},
        {"n": "temp", "t": 10, "v": 2},
        {"bn": "other:", "n": "temp", "v": 9},
        {"bn": URN, "bv": 0, "n": "temp", "t": 20, "v": 23},
    ]
    assert heard(pack, format="senml", value=URN + "temp") == [
        ([21.5], NOW - 20, None),
        ([22.0], NOW - 10, None),
        ([23.0], NOW, None),
    ]
    assert heard(pack, format="senml", match={"n": "other:temp"}) == [([29.0], NOW - 20, None)]
    assert heard(pack, 2, format="senml", value=[URN + "temp", URN + "hum"])[0] == (
        [21.5, 50.0],
        NOW - 20,
        None,
    )
    assert heard(pack, format="senml") == {"malformed": 1}


def test_a_small_senml_time_counts_from_now_unless_the_message_was_retained():
    pack = [{"n": "a", "v": 1, "t": -5}, {"n": "a", "v": 2}]
    assert heard(pack, format="senml", value="a") == [([1.0], NOW - 5, None), ([2.0], None, None)]
    assert heard(pack, retained=True, format="senml", value="a") == {"retained": 1}


@pytest.mark.parametrize(
    ("sent", "value", "unit", "wanted"),
    [
        ("K", 293.15, "°C", 20),
        ("Cel", 20, "°F", 68),
        ("%", 0.4, "%", 40),
        ("%RH", 40, "%", 40),
        ("Pa", 1e5, "hPa", 1e3),
    ],
)
def test_a_senml_unit_is_converted(sent, value, unit, wanted):
    (([found], _, _),) = heard([{"n": "a", "u": sent, "v": value}], format="senml", value="a", unit=unit)
    assert found == pytest.approx(wanted)


def test_two_units_are_not_fused_in_a_group_that_has_none():
    spy = Spy({name: {"topic": "x", "format": "senml", "value": name} for name in "ab"})
    spy.router.deliver("x", wire([{"n": "a", "u": "Cel", "v": 20}, {"n": "b", "u": "K", "v": 293}]), NOW)
    assert not spy.channels["b"].offers and "`output.unit`" in spy.router.problems()[0][2]


@pytest.mark.parametrize(
    "pack",
    [
        {"n": "a", "v": 1},
        [{"n": "a", "v": 1, "t": "now"}],
        [{"n": "a", "v": 1, "x_": 1}],
        [{"bver": 11, "n": "a", "v": 1}],
        [{"n": "a", "v": 1, "u": "V"}],
    ],
)
def test_a_pack_that_cannot_be_understood_is_malformed(pack):
    assert heard(pack, format="senml", value="a", unit="°C") == {"malformed": 1}


def test_a_failed_senml_value_spoils_no_other():
    pack = '[{"n": "a", "v": nan}, {"n": "b", "v": "1.5"}]'
    assert heard(pack, format="senml", value="a") == {"missing": 1}
    assert heard(pack, format="senml", value="b") == [([1.5], None, None)]


def test_a_name_that_is_not_there_is_reported_with_those_that_are():
    spy = Spy({"a": {"topic": "x", "format": "senml", "value": "temp"}})
    spy.router.deliver("x", wire([{"bn": URN, "n": "temp", "v": 1}]), NOW)
    assert f"`{URN}temp`" in spy.router.problems()[0][2]


@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_the_precision_of_a_lines_stamp_is_told_from_its_size(scale):
    assert lines(f"m t=-3i {int(NOW) * scale}") == [([-3.0], NOW, None)]


def test_match_reads_a_lines_tags_and_measurement():
    text = (
        '# a comment\r\ncold,probe=1 t=1,note="a, b=c \\"d\\"\n e"\r\n\ncold,probe=2 t=2u\nwarm,probe=1 t=3\n'
    )
    assert lines(text, match={"measurement": "cold", "probe": 1}) == [([1.0], None, None)]
    assert lines(text, match={"probe": 2}) == [([2.0], None, None)]
    assert lines("m,t=tag t=4") == [([4.0], None, None)]


def test_a_bad_line_is_reported_and_spoils_no_other():
    spy = Spy({"a": {"topic": "x", "format": "influx"}})
    spy.router.deliver("x", b"m value=1 2 3\nm value=oops\nm value=5", NOW)
    assert (
        spy.channels["a"].offers == [([5.0], None, None)] and "m value=1 2 3" in spy.router.problems()[0][2]
    )
    assert lines("21.5") == lines("m t") == {"malformed": 1}


def test_any_line_that_is_written_by_the_rules_is_read_back():
    rng = random.Random(0)

    def word(letters="ab ,=\"é'"):
        return "x" + "".join(rng.choices(letters, k=rng.randrange(6)))

    def escaped(text, special):
        return "".join("\\" + letter if letter in special else letter for letter in text)

    for _ in range(500):
        name, tag, text, field, note = word(), "t" + word(), word(), word(), word('a ,="\\\n#')
        number, stamp = rng.choice([rng.gauss(0, 1e-9), rng.randrange(-(2**63), 2**63)]), rng.randrange(2**62)
        quoted = escaped(note, '"\\')
        line = f"{escaped(name, ', ')},{escaped(tag, ', =')}={escaped(text, ', =')} "
        line += f'n="{quoted}",{escaped(field, ", =")}={number}{"i" * isinstance(number, int)},b=T {stamp}'
        (record, again), mistake = line_protocol.parse(f"{line}\n{line}")
        assert record == again and mistake is None and line_protocol.is_lines(line)
        assert (record["measurement"], record[tag], record[STAMP]) == (name, text, stamp)
        assert record[FIELDS] == {"n": note, field: number, "b": True}


@pytest.mark.parametrize(
    "text", ['m a="\n' * 40_000, "m," + "a=b," * 60_000, "m " + "a=1" * 80_000, "\\" * 250_000]
)
def test_no_text_takes_long_to_refuse(text):
    began = time.process_time()
    assert isinstance(lines(text), dict) and time.process_time() - began < 5


@pytest.mark.parametrize("keys", [{}, {"format": "influx", "value": "y"}])
def test_a_message_that_match_passes_over_for_its_quality_is_counted(keys):
    def send(device, quality):
        payload = (
            f"m,id={device},quality={quality} y=1" if keys else {"id": device, "quality": quality, "y": 1}
        )
        return heard(payload, match={"id": 7, "quality": "good"}, **keys)

    assert (send(7, "good"), send(7, "bad"), send(8, "bad")) == ([([1.0], None, None)], {"missing": 1}, {})


def test_templates_capture_from_tags_and_from_base_names():
    tagged = {"topic": "telegraf", "format": "influx", "value": "t", "match": {"box": "{box}", "p": "{p}"}}
    based = {"topic": "senml", "format": "senml", "value": "urn:{id}:t", "match": {"bn": "urn:{id}:"}}
    site = Site(
        {"{box}": {"period": 1, "sensors": {"{p}": tagged}}, "s{id}": {"period": 1, "sensors": {"t": based}}}
    )
    burst = "\n".join(f"m,box=b{box},p={p} t={box}" for box in range(3) for p in "xy").encode()
    site.hear(NOW, ("telegraf", burst), ("senml", [{"bn": "urn:7:", "n": "t", "v": 7}]))
    found = {name: site.on("estimate", name)[0]["value"] for name in site.pipeline.groups}
    assert found == {"b0": 0, "b1": 1, "b2": 2, "s7": 7} and list(site.pipeline.groups["b1"].sensors) == [
        "x",
        "y",
    ]


def test_no_payload_stops_a_pipeline_or_gives_a_number_that_is_not_finite():
    rng, odd = random.Random(1), [None, True, -1, 1e308, 2**64 - 1, "", "\0", "Cel", "%", [], {}, "a", 2**28]
    sensors = {
        "s": {"topic": "senml", "format": "senml", "value": "a", "match": {"bn": "{id}"}},
        "i": {"topic": "influx", "format": "influx", "value": "a", "match": {"id": "{id}", "q": 1}},
    }
    group = {"period": 1, "backfill": 60, "summaries": 10, "output": {"unit": "°C"}, "sensors": sensors}
    site = Site({"g{id}": group}, max_groups=5)
    for step in range(1500):
        entry = {"bn": "x", "n": "a", "v": 1.0, "t": -rng.randrange(30)}
        entry |= {rng.choice(["bn", "bt", "bv", "bu", "n", "u", "t", "v", "vs", "vb", "s"]): rng.choice(odd)}
        line = bytearray(f'm,id=x,q=1 a=1.5,s="t" {int(NOW + step / 10) - rng.randrange(30)}'.encode())
        for _ in range(rng.randrange(3)):
            line[rng.randrange(len(line))] = rng.choice(b' ,="\\\n\0\xffe9i-')
        site.hear(NOW + step / 10, ("senml", [entry, {"bn": "", "n": "a", "v": 1}]), ("influx", bytes(line)))
    assert site.on("revised", "gx") and senml.is_pack([{"n": "a", "v": 1}])
    assert all(json.loads(m.payload)["value"] is not None for m in site.sent if "summary" not in m.topic)
