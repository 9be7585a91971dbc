"""Every published x and P against dense Gaussian conditioning, from the first tick."""

import functools
import itertools
import pickle

import numpy as np
import orjson
import pytest
import yaml

from fusiond import Fuser
from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.engine.worker import Worker
from fusiond.model.resolve import resolve
from tests.cases import BAD_LINK, case, known_start
from tests.oracle import Oracle, usable
from tests.runs import channels, estimates, fusiond, simulate

TICKS = 24
KINDS = ["matrix", "diagonal", "scalar", "measurement"]
PERTURBED = {"perturbation": {"matrix": [[1, 0], [0.5, -1]], "uniform": [-0.1, 0.3]}}
GAIN = {"observation": [[0.3, -0.5]], "correlation": 0.8, "variance": 0.2}
MODELS = {
    "fading": lambda **keys: case("fading", model=known_start(2, 1.5), **keys),
    "descriptor": lambda **keys: case("descriptor", model=known_start(4), **keys),
    "ups": lambda **keys: case("ups", **keys),
    "fading descriptor": lambda **keys: case(
        "descriptor",
        model=known_start(4, 0.5),
        sensors={"a": {"fading": {"uniform": [0.2, 1]}}, "c": {"fading": {"mean": 0.8, "variance": 0.1}}},
        **keys,
    ),
    "everything": lambda **keys: case(
        "fading",
        model={**known_start(2, -1.0), **PERTURBED},
        sensors={"a": {"multiplicative": GAIN, "coupling": 0.5}, "b": {"offset": 3, "scale": -2}},
        **keys,
    ),
}


def on_bad_links(model, **keys):
    return MODELS[model](every_sensor={"link": BAD_LINK}, **keys)


@functools.lru_cache(maxsize=16)
def shared_oracle(given):
    """Tests that differ only in their fusion ask it the same."""
    return Oracle(*pickle.loads(given))


def assert_exact(plain, packets, published=None, sees=None, plain_at=None):
    """Compare (t, x, P) at every tick. Errors are measured in the oracle's own standard deviations."""
    group = resolve(Group.model_validate(plain))
    if published is None:
        published = [(e.t, e.x, e.P) for e in estimates({"g": Group.model_validate(plain)}, packets)]

    def tick(t):
        return round(t / group.period)

    arrivals = [
        (tick(received), topic.rsplit("/")[-1], tick(p["t"]), np.atleast_1d(p["y"]))
        for received, topic, p in packets
        if "/sensor/" in topic
    ]
    first, last = arrivals[0][0], tick(packets[-1][0])
    start = min(k for at, _, k, _ in arrivals if at == first)
    if group.model.initial.time is not None:
        start = tick(group.model.initial.time)
    ticks = last - start + 1 + max(0, -group.lag)
    sent = {tick(p["t"]): np.atleast_1d(p["y"]) for _, topic, p in packets if "/sensor/" not in topic}
    admitted = usable(arrivals, group.late, group.max_delay, start)

    assert [tick(t) + group.lag for t, _, _ in published] == list(
        range(max(first, start + group.lag), last + 1)
    )

    groups = [group.model_copy(update={"fusion": None})] * ticks
    if plain_at is not None:
        groups = [resolve(Group.model_validate(plain_at((start + k) * group.period))) for k in range(ticks)]

    @functools.cache
    def oracle(known):
        """A predictor holds the control input that it last heard of."""
        inputs = [sent.get(min(start + k, known)) for k in range(ticks)]
        return shared_oracle(pickle.dumps((groups, inputs)))

    for t, x, P in published:
        now = tick(t) + group.lag
        used = {(sensor, k - start): y for at, sensor, k, y in admitted if at <= now}
        best = oracle(now if sent and group.lag < 0 else last).fuse(tick(t) - start, used, group.fusion, sees)
        unit = np.sqrt(np.diag(best.P))
        where = f"tick {now - start}"
        np.testing.assert_allclose((P - best.P) / np.outer(unit, unit), 0, atol=1e-6, err_msg=where)
        np.testing.assert_allclose((x - best.x) / unit, 0, atol=1e-6, err_msg=where)


def packets_of(plain, seed=0, ticks=TICKS):
    return simulate({"g": Group.model_validate(plain)}, ticks, seed)


@pytest.mark.parametrize("late", ["reorder", "newest"])
@pytest.mark.parametrize("fusion", KINDS)
@pytest.mark.parametrize("model", MODELS)
def test_estimates_on_bad_links_are_the_best_possible(model, fusion, late):
    plain = on_bad_links(model, fusion=fusion, late=late)
    for seed in range(2):
        assert_exact(plain, packets_of(plain, seed))


@pytest.mark.parametrize("lag", [-3, -2, -1, 1, 2, 4])
@pytest.mark.parametrize("fusion", KINDS)
@pytest.mark.parametrize("model", ["descriptor", "ups", "everything"])
def test_smoothers_and_predictors_are_the_best_possible(model, fusion, lag):
    plain = on_bad_links(model, fusion=fusion, lag=lag)
    assert_exact(plain, packets_of(plain, seed=lag + 10))


@pytest.mark.parametrize("late", ["reorder", "newest"])
@pytest.mark.parametrize("max_delay", [0, 1, 2])
def test_readings_older_than_max_delay_are_left_out(max_delay, late):
    plain = on_bad_links("fading", max_delay=max_delay, late=late)
    plain["model"]["initial"]["time"] = 1000.0
    plain["sensors"]["a"]["link"] = {"delay": [1.0]}
    assert_exact(plain, packets_of(plain))


@pytest.mark.parametrize("fusion", KINDS)
def test_a_stated_initial_time_is_carried_to_the_first_reading(fusion):
    plain = on_bad_links("everything", fusion=fusion)
    plain["model"]["initial"]["time"] = 1000.0
    assert_exact(plain, [packet for packet in packets_of(plain) if packet[0] > 1000.35])


@pytest.mark.parametrize("fusion", KINDS)
def test_the_components_that_are_present_are_used(fusion):
    plain = on_bad_links("fading descriptor", fusion=fusion)
    packets = packets_of(plain)
    for _, topic, payload in packets:
        missing = (round(payload["t"] / plain["period"]) + ord(topic[-1])) % 3
        if missing < 2:
            payload["y"][missing] = np.nan
    assert_exact(plain, packets)


@pytest.mark.parametrize("lag", [-2, 0, 1])
@pytest.mark.parametrize("fusion", KINDS)
@pytest.mark.parametrize("model", ["fading", "descriptor"])
def test_a_control_input_is_accounted_for(model, fusion, lag):
    # With an input, fading noise is sized from the estimate, and is then no longer linear theory.
    plain = MODELS[model](every_sensor={"link": BAD_LINK, "fading": None}, fusion=fusion, lag=lag)
    plain["model"]["input"] = {"matrix": [[3], [-1], [2], [1]][: len(plain["model"]["transition"])]}
    plain["sensors"]["a"]["link"] = {"delay": [1.0]}
    packets = packets_of(plain, seed=3, ticks=40)
    assert len({payload["y"] for _, topic, payload in packets if "/sensor/" not in topic}) > 1
    assert_exact(plain, packets)


@pytest.mark.parametrize("fusion", KINDS)
@pytest.mark.parametrize("model", ["fading", "ups"])
def test_sensors_may_run_at_different_rates(model, fusion):
    plain = MODELS[model](fusion=fusion)
    plain["sensors"]["b"]["link"] = {"every": 3}
    plain["sensors"]["c"]["link"] = {"every": 5, "delay": [0.5, 0.5]}
    assert_exact(plain, packets_of(plain, ticks=32))


@pytest.mark.parametrize("fusion", KINDS)
@pytest.mark.parametrize("away", [range(14), range(5, 21)], ids=["joins late", "falls silent and returns"])
@pytest.mark.parametrize("model", ["fading", "ups"])
def test_a_sensor_may_be_away_for_longer_than_its_timeout(model, away, fusion):
    plain = MODELS[model](fusion=fusion)
    packets = packets_of(plain, ticks=30)
    assert_exact(plain, [p for i, p in enumerate(packets) if not (p[1].endswith("/b") and i // 3 in away)])


@pytest.mark.parametrize("fusion", KINDS)
def test_leaving_the_steady_state_and_returning_to_it_changes_nothing(fusion):
    plain = MODELS["fading"](fusion=fusion)
    packets = packets_of(plain, ticks=150)
    packets[3 * 80] = (packets[3 * 82][0], *packets[3 * 80][1:])
    del packets[3 * 81 + 1]
    assert_exact(plain, sorted(packets, key=lambda packet: packet[0]))


@pytest.mark.parametrize("lag", [-1, 0, 2])
@pytest.mark.parametrize("fusion", ["matrix", "diagonal", "measurement"])
def test_a_sensor_that_is_blind_to_an_unstable_state_adds_what_it_sees(fusion, lag):
    plain = case("tracking", model=known_start(2), every_sensor={"link": BAD_LINK}, fusion=fusion, lag=lag)
    assert_exact(plain, packets_of(plain), sees={"c": [1]})


@pytest.mark.parametrize("lag", [-2, 0, 2])
@pytest.mark.parametrize("fusion", ["matrix", "measurement"])
def test_matrices_that_vary_with_time_are_followed(fusion, lag):
    def described(varying):
        plain = on_bad_links("everything", fusion=fusion, lag=lag)
        plain["model"]["initial"]["time"] = 0.0
        plain["model"]["transition"] = varying(lambda t: [[0.6, np.sin(9 * t) / 2], [0.4, -0.8]])
        plain["model"]["process_noise"] = varying(lambda t: [[3 + 2 * np.cos(7 * t)]])
        plain["sensors"]["a"]["multiplicative"]["observation"] = varying(lambda t: [[0.3, np.cos(5 * t)]])
        plain["sensors"]["b"]["observation"] = varying(lambda t: [[np.cos(11 * t), 1.9]])
        plain["sensors"]["c"]["noise"] = varying(lambda t: [[1 + t]])
        return plain

    def at(t):
        return described(lambda function: function(t))

    fuser, packets = Fuser(described(lambda function: function)), packets_of(at(0))
    for received, topic, payload in packets:
        fuser.feed(topic[-1], payload["y"], payload["t"], received)
    published = [(e.t, e.x, e.P) for e in fuser.estimates(packets[-1][0] + 0.06)]
    assert_exact(at(0), packets, published, plain_at=at)


@pytest.mark.parametrize("late", ["reorder", "newest"])
@pytest.mark.parametrize(
    ("fusion", "lag"), [("matrix", 0), ("diagonal", -1), ("scalar", 1), ("measurement", 2)]
)
@pytest.mark.parametrize("model", ["fading descriptor", "everything"])
def test_two_workers_and_a_centre_give_the_best_estimates_too(model, fusion, lag, late):
    plain = on_bad_links(model, fusion=fusion, lag=lag, late=late)
    plain["model"]["initial"]["time"] = 1000.0
    groups, packets = {"g": Group.model_validate(plain)}, packets_of(plain, ticks=30)
    centre = Centre(groups, remote=True)
    workers = [Worker(groups, sensors=list(own), name=own) for own in ("ab", "c")]
    by_topic = channels(workers[0]) | channels(workers[1])
    published = []
    for tick, part in itertools.product(range(10_000, round(packets[-1][0] / 0.1) + 1), (0, 0.51)):
        now = (tick + part) * 0.1  # the readings arrive, and then the workers' tick ends
        published += centre.advance(now)
        for received, topic, payload in packets:
            if received == now:
                by_topic[topic].offer(np.atleast_1d(payload["y"]).tolist(), payload["t"], now)
        for worker in workers:
            for packet in worker.advance(now):
                centre.receive(packet, now)
        published += centre.advance(now)
    published += centre.advance(now + 0.06)
    assert_exact(plain, packets, [(block.t, block.x[0], block.P[0]) for block in published])


def test_the_radar_is_exact_across_fourteen_orders_of_magnitude():
    plain = case("radar", every_sensor={"link": BAD_LINK}, fusion="measurement")
    assert_exact(plain, packets_of(plain))


@pytest.mark.parametrize("late", ["reorder", "newest"])
def test_the_commands_simulate_and_replay_give_the_best_estimates(tmp_path, late):
    plain = on_bad_links("fading", late=late)
    config, log, out = tmp_path / "plant.yaml", tmp_path / "log.jsonl", tmp_path / "out.jsonl"
    config.write_text(yaml.safe_dump({"groups": {"g": plain}}))
    fusiond("simulate", config, "--seed", 5, "--ticks", 60, "-o", log)
    fusiond("replay", log, "--config", config, "-o", out)
    packets, messages = ([orjson.loads(line) for line in f.read_bytes().splitlines()] for f in (log, out))
    assert_exact(
        plain,
        [(p["received"], p["topic"], p["payload"]) for p in packets],
        [(m["t"], np.array(m["x"]), np.array(m["P"])) for m in messages],
    )
