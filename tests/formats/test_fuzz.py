"""Seeded fuzzing of each parser, through to the engine. FUSIOND_FUZZ sets the number of inputs."""

import io
import json
import os
import random
from contextlib import suppress

import msgpack
import numpy as np

from fusiond import examples
from fusiond.config.group import Group
from fusiond.config.load import load_config, located
from fusiond.config.schema import Config
from fusiond.config.text import decoded
from fusiond.engine.centre import Centre
from fusiond.errors import InputError
from fusiond.fleet.hub import Hub
from fusiond.formats import packet_log
from fusiond.formats.router import Router
from fusiond.onboarding import draft
from fusiond.onboarding.fields import Survey
from fusiond.onboarding.listen import Heard
from fusiond.onboarding.proposal import propose
from fusiond.replay.binding import inferred_period
from fusiond.replay.log import replay_log
from fusiond.replay.table import TableReplay
from tests.formats.spy import NOW
from tests.formats.tables import table
from tests.formats.test_packet_log import same_after_logging
from tests.formats.test_tables import AUTUMN, SAVED_AS
from tests.onboarding.devices import FAMILIES

EXTREMES = [
    1e308,
    -1e308,
    1e200,
    1e154,
    1e99,
    -1e49,
    1e30,
    1e-308,
    5e-324,
    0,
    -1,
    2**63,
    float("inf"),
    float("nan"),
]
ODD = [
    None,
    True,
    "",
    "nan",
    "1e999",
    "2099-01-01",
    "0001-01-01T00:00",
    "9999-12-31T23:59:59-23:00",
    "{",
    [],
    {},
]
TOKENS = [
    *(repr(number).encode() for number in EXTREMES),
    *(bytes([byte]) for byte in b"\"',;:.-+#[]{}&*!|\t\r\n\0 \\\xff\x91\xdc"),
    *(
        text.encode()
        for text in ("learn", "null", "²", "٣", "99999", "1,234", "12:30", "03/04/26", "${X}", "<<", " PM")
    ),
]
CONFIG = Config.model_validate(
    {
        "timezone": "Europe/Berlin",
        "groups": {
            "learned": {
                "period": 1,
                "sensors": {"a": {"topic": "a"}, "b": {"topic": "b", "accuracy": "acc", "noise": 1}},
            },
            "plain": {
                "period": 1,
                "guard": False,
                "within_tick": "mean",
                "late": "newest",
                "model": {"transition": [[0.9, 1], [0, 0.8]], "process_noise": [[1, 0], [0, 1]]},
                "sensors": {
                    "a": {"topic": "a", "observation": [[1, 0]], "noise": 1, "fading": {"uniform": [0.5, 1]}},
                    "c": {"topic": "c", "observation": [[1, 0], [0, 1]], "accuracy": "acc", "clock": "trust"},
                },
            },
            "devices": {
                "period": 2,
                "sensors": {n: keys for n, (keys, _) in FAMILIES.items() if n != "owntracks"},
            },
        },
    }
)


def inputs(usual):
    return range(int(os.environ.get("FUSIOND_FUZZ", usual)))


def mutated(rng, data):
    data = bytearray(data.encode() if isinstance(data, str) else data)
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        insert = rng.choice(
            [rng.choice(TOKENS), rng.choice(TOKENS), rng.randbytes(1), data[other : other + 20], b""]
        )
        data[at : at + rng.choice([0, 1, 1, 2, 5])] = insert
    return bytes(data)


def scrambled(rng, node):
    """The same shape, with some parts replaced."""
    if rng.random() < 0.1:
        return rng.choice(EXTREMES + ODD)
    if isinstance(node, dict):
        return {key: scrambled(rng, value) for key, value in node.items()}
    return [scrambled(rng, value) for value in node] if isinstance(node, list) else node


def message(rng, now):
    value, stamp = rng.gauss(20, 1), now - rng.choice([0, 0, 0, 1, 4, 9, -1])
    if rng.random() < 0.4:
        return rng.choice(rng.choice(list(FAMILIES.values()))[1](value, stamp))
    topic = rng.choice("abc")
    return topic, {"t": stamp, "y": [value, 0.0] if topic == "c" else value, "acc": 1.0}


def payload(rng, now):
    topic, content = message(rng, now)
    data = rng.choice([msgpack.packb, lambda content: json.dumps(content).encode()])(scrambled(rng, content))
    return topic, rng.choice([data, data, mutated(rng, data), rng.randbytes(rng.randrange(12))])


def assert_finite(blocks):
    for block in blocks:
        assert (
            np.isfinite(block.x).all() and np.isfinite(block.P).all() and np.isfinite(block.spread or 0).all()
        )
    return len(blocks)


def test_no_payload_stops_the_engine_or_poisons_it():
    rng, engine, now, published = random.Random(1), Centre(CONFIG.groups), NOW, 0
    router = Router(CONFIG, engine)
    for _ in inputs(10_000):
        if rng.random() < 0.1:
            published += assert_finite(engine.advance(now))
            now += rng.choice([0.1, 0.5, 1])
            published += assert_finite(engine.advance(now))
            assert all(reason.isprintable() for *_, reason in router.problems())
        router.deliver(*payload(rng, now), now, rng.random() < 0.02)
    assert published
    latest = {}
    for second in range(1, 1500):
        engine.advance(now + second)
        for topic, y in (("a", rng.gauss(20, 1)), ("b", rng.gauss(20, 1)), ("c", [rng.gauss(20, 1), 0])):
            router.deliver_decoded(topic, {"y": y, "acc": 1}, now + second)
        latest |= {each.group: each.value for block in engine.advance(now + second) for each in block.each()}
    assert abs(latest["learned"] - 20) < 5 and abs(latest["plain"] - 20) < 10


def test_any_payload_is_recorded_faithfully():
    rng = random.Random(2)
    for _ in inputs(1500):
        _, data = payload(rng, NOW)
        assert same_after_logging(data), data


def test_any_table_is_fused_or_refused_in_words():
    rng, fused = random.Random(3), 0
    samples = [*SAVED_AS.values(), AUTUMN, "t,a,b\n" + "".join(f"{i},{i % 3}.5,1\n" for i in range(12))]
    for number in inputs(3000):
        with suppress(InputError):
            read = table(mutated(rng, rng.choice(samples)), timezone=rng.choice([None, "Europe/Berlin"]))
            group = Group.model_validate(
                {"period": inferred_period(read), "sensors": dict.fromkeys(read.names)}
            )
            assert not any(abs(value) == float("inf") for row in read.rows() for value in row.values)
            if number > 500 and number % 20:  # building an engine costs ten times the parsing
                continue
            rows = list(TableReplay(read, "g", group, inferred=rng.random() < 0.8))
            assert sorted(row.number for row, _ in rows) == list(range(read.count))
            fused += assert_finite([estimate for _, estimate in rows if estimate])
    assert fused


def test_any_packet_log_is_replayed_or_refused_in_words():
    rng, published = random.Random(4), 0
    for _ in inputs(200):
        entries = [
            dict(zip(("received", "topic", "payload"), (NOW + i, *message(rng, NOW + i)), strict=True))
            for i in range(6)
        ]
        entries[3] = scrambled(rng, entries[3])
        data = mutated(rng, "".join(json.dumps(entry) + "\n" for entry in entries))
        with suppress(InputError):
            packets = packet_log.read(decoded(io.BufferedReader(io.BytesIO(data)), "log"), "log", len)
            for _, some in replay_log(packets, "log", Hub(CONFIG, Centre(CONFIG.groups)), len):
                published += assert_finite([each.block for each in some])
    assert published


def test_any_configuration_runs_or_is_refused_in_words(tmp_path):
    rng, path, ran = random.Random(5), tmp_path / "plant.yaml", 0
    head = "broker: {url: 'mqtt://me:hunter2@h:1', qos: 1}\nhttp: 9464\ntimezone: UTC\n"
    samples = [examples.path(name).read_text() for name in examples.names()]
    samples = [head + "\n".join(line.partition("#")[0] for line in text.splitlines()) for text in samples]
    for _ in inputs(500):
        path.write_bytes(mutated(rng, rng.choice(samples)))
        try:
            config = load_config(path)
            with located(path):
                engine = Centre(config.groups)
        except InputError as error:
            assert str(error).startswith(f"{path}:") and "hunter2" not in str(error)
            continue
        Router(config, engine)
        period = min(group.period for group in config.groups.values())
        for tick in range(3):
            ran += assert_finite(engine.advance(tick * period))
            for *_, channel in engine.sources():
                channel.offer([1.0] * channel.width, tick * period, tick * period)
        assert_finite(engine.finish())
    assert ran


def test_whatever_a_broker_carries_init_proposes_a_valid_configuration(tmp_path):
    rng, path, written = random.Random(6), tmp_path / "proposed.yaml", 0
    for _ in inputs(1000)[::20]:
        survey = Survey()
        for second in range(20):
            topic, data = payload(rng, NOW + second)
            topic = rng.choice([topic, mutated(rng, topic).decode(errors="ignore")])
            survey.hear(Heard(NOW + second, topic, data, rng.random() < 0.1))
        if proposals := propose(fields := survey.fields()):
            assert draft.listing(fields).replace("\n", "").isprintable()
            path.write_text(draft.configuration(None, proposals))
            written += len(Centre(load_config(path).groups).sources())
    assert written
