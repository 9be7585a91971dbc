import itertools
from datetime import UTC, datetime

import msgpack
import pytest
from paho.mqtt.client import topic_matches_sub

from fusiond.formats import paths
from fusiond.formats.filters import Filters
from fusiond.formats.payloads import MAX_PAYLOAD
from tests.formats.spy import NOW, Spy, heard, wire


@pytest.mark.parametrize(
    "payload",
    ["21.5", " 21.5\r\n", b"21.5\0", "+21.5", '"21.5"', "[21.5]", {"y": 21.5}, {"y": "21.5"}, {"y": [21.5]},
     b'\xef\xbb\xbf{"y":21.5}', '{"y":21.5,"other":nan}', '"{\\"y\\":21.5}"', {"t": None, "y": 21.5},
     msgpack.packb({"y": 21.5}), msgpack.packb(21.5)],
)  # fmt: skip
def test_the_encoding_is_detected(payload):
    assert heard(payload) == [([21.5], None, None)]


@pytest.mark.parametrize(
    "payload",
    [
        "", "nan", "NaN", "null", "None", "unavailable", "unknown", "{}", '{"y":NaN}', '{"y":-nan}',
        {"y": None}, {"y": ""}, {"y": "Unavailable"}, {"y": -127}, "85.00", {"y": "6553.5"}, "ERR", "130",
        msgpack.packb(None), msgpack.packb({"y": float("nan")}),
    ],
)  # fmt: skip
def test_every_spelling_of_no_value_is_missing(payload):
    assert heard(payload, missing=[-127, 85, 6553.5, "err"], range=[None, 125]) == {"missing": 1}


@pytest.mark.parametrize(
    "payload",
    [
        "warm", "21,5", "1_0", "true", '{"y":', b"\xff\xfe", b"\x81\xa1", {"y": True}, {"y": {"a": 1}},
        {"y": [1, 2]}, {"y": []}, {"y": [[1]]}, {"y": 1, "t": "soon"}, {"y": 1, "t": 1e308},
        {"y": 1, "t": True}, msgpack.packb({"y": 1, "t": float("nan")}),
    ],
)  # fmt: skip
def test_what_is_not_a_reading_is_malformed(payload):
    assert heard(payload) == {"malformed": 1}


@pytest.mark.parametrize(
    "payload",
    [
        '{"y":1,"pad":"' + "x" * MAX_PAYLOAD + '"}',
        '{"y":1,"deep":' + "[" * 64 + "]" * 64 + "}",
        "[" * 100_000,
        b"\x91" * 100_000,
        b"\xdd\xff\xff\xff\xff",
        [{"y": 1}] * 10_001,
    ],
    ids=["size", "nesting", "JSON tower", "msgpack tower", "claimed length", "readings"],
)
def test_a_payload_past_a_limit_is_malformed(payload):
    assert heard(payload) == {"malformed": 1}


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("a.b.1.c", 2), ("a.b[1].c", 2), ("a.b[-1].c", 2), ("$.a.b[0]", 1), ("PMS.PM2.5", 3),
        ('PMS["PM2.5"]', 3), ("0", 4), ("air temp", 5), ("t", 6), ("T[degC]", 7),
    ],
)  # fmt: skip
def test_a_path_finds_nested_indexed_and_dotted_fields(path, value):
    message = {"a": {"b": [1, {"c": 2}]}, "PMS": {"PM2.5": 3}, "0": 4, "air temp": 5, "T[degC]": 7}
    assert heard(message | ({"t": 6} if path == "t" else {}), value=path) == [([value], None, None)]


@pytest.mark.parametrize("steps", [("a", "0"), ("a.b", "c"), ("x[1]", '"'), ("",), ("$", "a"), ()])
def test_a_spelt_path_reads_back(steps):
    assert paths.parse(paths.spell(steps)) == steps


def test_a_list_of_paths_gives_a_vector_with_gaps():
    assert heard({"lat": 48.1}, width=2, value=["lat", "lon"]) == [([48.1, None], None, None)]


@pytest.mark.parametrize(
    "stamp",
    [
        NOW, int(NOW), str(NOW), int(NOW) * 10**3, int(NOW) * 10**6, int(NOW) * 10**9,
        "2026-03-01T12:00:07Z", "2026-03-01T12:00:07.000000001Z", "2026-03-01 17:30:07+0530",
        "2026-03-01 13:00:07", "2026/03/01 12:00:07 UTC",
    ],
)  # fmt: skip
def test_every_spelling_of_a_stamp_is_one_instant(stamp):
    assert heard({"t": stamp, "y": 1}, timezone="Europe/Berlin") == [([1], NOW, None)]


@pytest.mark.parametrize("stamp", [0, 0.1, -3.5, 5000, 4070908800])
def test_a_simulated_or_a_wrong_stamp_stays_in_seconds(stamp):
    assert heard({"t": stamp, "y": 1})[0][1] == stamp


def test_a_stated_unit_overrides_the_guess():
    assert heard({"t": 1500.0, "y": 1}, time_unit="ms")[0][1] == 1.5


@pytest.mark.parametrize(
    ("local", "hour"), [("2026-10-25T02:30", 0), ("2026-10-25T02:30", 1), ("2026-03-29T02:30", 1)]
)
def test_a_repeated_or_skipped_hour_means_the_instant_nearer_to_arrival(local, hour):
    instant = datetime.fromisoformat(local).replace(hour=hour, tzinfo=UTC).timestamp()
    assert heard({"t": local, "y": 1}, now=instant + 2, timezone="Europe/Berlin")[0][1] == instant


def test_a_devices_own_t_need_not_be_a_stamp():
    assert heard({"t": "u", "alt": 520}, value="alt") == [([520], None, None)]


@pytest.mark.parametrize(
    ("message", "keys"),
    [
        ([{"t": 20, "y": 2}, {"t": 10, "y": 1}], {}),
        ({"log": [{"t": 10, "y": 1}, {"t": 15}, {"t": 20, "y": 2}]}, {"readings": "log"}),
        ([[10, 1], [20, 2]], {"readings": ".", "time": "0", "value": "1"}),
        (
            [{"n": "a", "t": 10, "y": 1}, {"n": "b", "y": 9}, {"n": "a", "t": 20, "y": 2}],
            {"match": {"n": "a"}},
        ),
        ({"id": 7, "log": [{"t": 10, "y": 1}, {"t": 20, "y": 2}]}, {"readings": "log", "match": {"id": 7}}),
    ],
)
def test_buffered_readings_are_offered_oldest_first(message, keys):
    assert heard(message, **keys) == [([1], 10, None), ([2], 20, None)]


def test_another_devices_message_is_not_counted():
    assert heard({"id": 78, "y": 1}, match={"id": 77}) == {}
    assert heard({"y": 1}, match={"id": 77}) == {}
    for sent in (77, 77.0, "77"):
        assert heard({"id": sent, "ok": True, "y": 1}, match={"id": [5, 77], "ok": True}) == [
            ([1], None, None)
        ]


def test_a_stated_accuracy_is_passed_on_and_zero_is_never_believed():
    assert heard({"y": 1, "acc": 12}, accuracy="acc", accuracy_scale=0.5) == [([1], None, 6)]
    assert heard({"y": 1, "acc": 0}, accuracy="acc") == {"missing": 1}
    assert heard({"y": 1}, accuracy="acc", noise=4) == [([1], None, None)]


def test_a_retained_message_counts_only_if_its_stamp_shows_it_fresh():
    assert heard("21.5", retained=True) == {"retained": 1}
    assert heard({"t": NOW - 51, "y": 1}, retained=True) == {"retained": 1}
    assert heard({"t": NOW + 1e6, "y": 1}, retained=True) == {"retained": 1}
    assert heard({"t": NOW - 5, "y": 1}, retained=True) == [([1], NOW - 5, None)]


def test_one_message_feeds_every_sensor_that_listens_through_one_subscription():
    spy = Spy({"a": {"topic": "home/+/up", "value": "a"}, "b": {"topic": "home/den/up", "value": "b"}})
    spy.router.deliver("home/den/up", wire({"a": 1, "b": 2}), NOW)
    spy.router.deliver("home/hall/up", wire({"a": 3, "b": 4}), NOW)
    assert spy.router.subscriptions == ["home/+/up"]
    assert [[values for values, *_ in spy.channels[name].offers] for name in "ab"] == [[[1], [3]], [[2]]]


def test_a_group_is_not_fed_its_own_estimates():
    assert Spy({"a": {"topic": "#", "value": "value"}}).router.channels("fusiond/g/estimate") == []


def test_an_absent_field_is_reported_once_with_those_that_are_there():
    spy = Spy({"a": {"topic": "x", "value": "temp"}})
    for _ in range(3):
        spy.router.deliver("x", wire({"hum\n": 4, "temperature": 21}), NOW)
    assert spy.router.problems() == [("g", "a", "no field `temp`; this message has `temperature`, `hum\\n`")]
    assert spy.router.problems() == []


def test_filters_match_as_another_mqtt_library_does():
    def joined(levels):
        return ["/".join(parts) for n in (1, 2, 3) for parts in itertools.product(levels, repeat=n)]

    filters = [name for name in joined(["a", "$b", "", "+", "#"]) if name and "#" not in name[:-1]]
    tree = Filters(filters)
    for topic in filter(None, joined(["a", "$b", "", "c"])):
        assert sorted(tree.covering(topic)) == sorted(
            name for name in filters if topic_matches_sub(name, topic)
        )


@pytest.mark.parametrize(
    "keys",
    [{"value": "other"}, {"time": "at"}, {"time_unit": "ms"}, {"missing": [1]}, {"range": [2, 3]},
     {"match": {"id": "b"}}, {"readings": "list"}, {"accuracy": "other"},
     {"accuracy": "other", "accuracy_scale": 2}],
)  # fmt: skip
def test_a_sensor_reads_by_its_own_keys_whatever_its_neighbours_are(keys):
    message = {"y": 1, "other": 5, "t": NOW, "at": NOW - 1, "id": "a", "list": [{"y": 9}]}
    first = {"accuracy": "other"} if "accuracy_scale" in keys else {}
    spy = Spy({"a": {"topic": "x", **first}, "b": {"topic": "x", **keys}})
    spy.router.deliver("x", wire(message), NOW, False)
    found = [channel.offers or dict(channel.counts) for channel in spy.channels.values()]
    assert found == [heard(message, **first), heard(message, **keys)]
    assert found[0] != found[1]


def test_a_reading_is_screened_as_sent_and_offered_in_the_groups_unit():
    keys = {"topic": "x", "accuracy": "acc"}
    spy = Spy({"c": {**keys, "unit": "°C"}, "f": {**keys, "unit": "°F", "range": [40, 200], "missing": 185}})
    for y in (68, 185, 20):
        spy.router.deliver("x", wire({"y": y, "acc": 1.8}), NOW)
    assert [values for values, *_ in spy.channels["c"].offers] == [[68], [185], [20]]
    assert spy.channels["f"].offers == [([pytest.approx(20)], None, pytest.approx(1))]
    assert spy.channels["f"].counts == {"missing": 2}


@pytest.mark.parametrize(
    ("payload", "told"),
    [
        ("Online", [True]),
        ("OFFLINE\n", [False]),
        ({"state": "offline"}, [False]),
        ('"{\\"state\\": \\"online\\"}"', [True]),
        ("false", [False]),
        *((other, []) for other in ("", "sleeping", "0", {"state": ["online"]}, b"\xff\xfe")),
    ],
)
def test_every_sensor_behind_a_bridge_is_told_of_its_availability(payload, told):
    spy = Spy({name: {"topic": name, "availability": "bridge/+"} for name in "ab"})
    spy.router.deliver("bridge/state", wire(payload), NOW, retained=True)
    assert spy.router.subscriptions == ["a", "b", "bridge/+"]
    assert [(channel.offers, channel.counts) for channel in spy.channels.values()] == [(told, {})] * 2


def test_one_topic_may_carry_both_readings_and_availability():
    spy = Spy({"a": {"topic": "node/#", "availability": "node/a"}})
    for payload in ("online", {"state": "online", "y": 3}, "offline"):
        spy.router.deliver_decoded("node/a", payload, NOW)
    assert spy.router.subscriptions == ["node/#"]
    assert (spy.channels["a"].offers, spy.channels["a"].counts) == (
        [True, True, ([3], None, None), False],
        {},
    )


def test_a_disabled_sensor_is_not_listened_to():
    spy = Spy({"a": {"topic": "x"}, "b": {"topic": "x", "availability": "y", "enabled": False}})
    spy.router.deliver("x", b"1", NOW)
    assert (spy.router.subscriptions, spy.channels["b"].offers) == (["x"], [])
