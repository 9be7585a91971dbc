"""Workers and a centre that know each other only by packets."""

import random

import numpy as np
import pytest

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.engine.design import design
from fusiond.engine.worker import Worker
from fusiond.formats.packets import decode, decode_parameters, encode, encode_parameters
from sensors_sim import Simulation
from tests.cases import BAD_LINK, case, known_start
from tests.runs import channels, copies, drive, estimates, simulate

SHARES = (["a"], ["b", "c"])


def workers_of(groups, generation=""):
    return [Worker(groups, sensors=share, name=share[0] + generation) for share in SHARES]


def split(groups, ticks, network=lambda tick, packets: packets, restart=None, back=lambda tick: True):
    """The centre, its estimates by (group, tick), and the truth. `restart` may swap the processes at a
    tick, and `back` says whether the centre's parameters get through."""
    simulation = Simulation(groups, 0, ticks=ticks)
    period, start = next(iter(groups.values())).period, simulation.time
    centre, workers = Centre(groups, remote=True), workers_of(groups)
    found, truth = {}, {}
    for tick, step in enumerate(simulation):
        now = step.truth[0][1]
        if restart is not None:
            centre, workers = restart(tick, centre, workers)
        truth |= {(name, tick): x for name, _, x in step.truth}
        for engine in (centre, *workers):
            listening = channels(engine)
            for _, topic, payload in step.packets:
                if topic in listening:
                    listening[topic].offer(np.atleast_1d(payload["y"]).tolist(), payload["t"], now)
        for moment in (now, now + 0.51 * period):
            for packet in network(tick, [p for worker in workers for p in worker.advance(moment)]):
                centre.receive(decode(encode(packet)), moment)
            keep(found, centre.advance(moment), start, period)
        for issued in centre.parameters():
            for worker in workers if back(tick) else ():
                worker.adopt(decode_parameters(encode_parameters(issued)), now + 0.6 * period)
        keep(found, centre.advance(now + 1.01 * period), start, period)
    return centre, found, truth


def keep(found, blocks, start, period):
    for estimate in (estimate for block in blocks for estimate in block.each()):
        key = estimate.group, round((estimate.t - start) / period)
        assert key not in found
        found[key] = estimate


def nees(found, truth, ticks):
    errors = [(e.x - truth[key], e.P) for key, e in found.items() if key[1] in ticks]
    return np.mean([error @ np.linalg.solve(P, error) / len(error) for error, P in errors])


def lossy(name, **keys):
    return case(name, every_sensor={"link": BAD_LINK, **keys.pop("every_sensor", {})}, **keys)


GROUPS = {
    "matrix": lossy("fading"),
    "newest": lossy("fading", late="newest"),
    "measurement": lossy("ups", fusion="measurement", lag=2),
    "blind sensor": lossy("tracking", fusion="matrix", model=known_start(2)),
    "predictor": lossy("descriptor", lag=-1, model=known_start(4)),
    "input": lossy("tracking", fusion="diagonal", model={**known_start(2), "input": {"matrix": [[1], [2]]}}),
    "offline gain": case(
        "fading", estimator="offline_gain", lag=-1, every_sensor={"link": {"age": [0.6, 0.3]}}
    ),
}


@pytest.mark.parametrize("name", GROUPS)
def test_split_roles_give_the_estimates_of_one_process(name):
    groups = copies(GROUPS[name], 2)
    _, found, _ = split(groups, 80)
    together = estimates(groups, simulate(groups, 80))
    apart = {(estimate.group, round(estimate.t, 3)): estimate for estimate in found.values()}
    assert len(together) >= 150
    for estimate in together:
        other = apart[estimate.group, round(estimate.t, 3)]
        np.testing.assert_allclose(other.x, estimate.x, atol=1e-6)
        np.testing.assert_allclose(other.P, estimate.P, atol=1e-6)


def test_learning_and_the_guard_work_in_split_roles():
    sensors = {
        name: {"noise": noise, "offset": offset}
        for name, noise, offset in zip("abc", (1, 4, 9), (0, 5, -3), strict=True)
    }
    truth = {"period": 0.1, "model": {"process_noise": 0.1}, "sensors": sensors}
    believed = {"g": Group.model_validate({"period": 0.1, "sensors": dict.fromkeys("abc")})}

    def forget_the_numbers(tick, centre, workers):
        return (centre, workers) if tick else (Centre(believed, remote=True), workers_of(believed))

    centre, _, _ = split({"g": Group.model_validate(truth)}, 1500, restart=forget_the_numbers)
    learned = centre.learned("g")
    assert [learned["sensors", name, "noise"][0][0] for name in "abc"] == pytest.approx([1, 4, 9], rel=0.25)
    offsets = np.array([learned["sensors", name, "offset"][0] for name in "abc"])
    assert offsets - offsets[0] == pytest.approx([0, 5, -3], abs=0.3)
    assert -2 / 3 - 0.3 < offsets[0] < 0.3  # the level lies between their median and their mean


def test_packets_may_be_lost_repeated_and_reordered():
    draw, held = random.Random(0), []

    def network(_, packets):
        held.extend(packet for packet in packets for _ in range(draw.choice([0, 1, 1, 2])))
        draw.shuffle(held)
        passing, held[:] = held[len(held) // 3 :], held[: len(held) // 3]
        return passing

    centre, found, truth = split(copies(lossy("fading"), 8), 500, network)
    assert 0.9 < nees(found, truth, range(500)) < 1.1
    counts = centre.report("run0", 0).sensors["a"].counts
    assert 300 < counts["used"] < 400  # 70% of the readings reach the worker, and each counts once


SLOW = {
    "period": 0.1,
    "guard": False,
    "fusion": "matrix",
    "model": {"process_noise": 1e-3, "initial": {"mean": [0], "covariance": 100}},
    "sensors": {name: {"noise": 4, "offset": 0} for name in "abc"},
}


def test_a_restarted_centre_takes_the_workers_estimates_under_a_safe_bound():
    groups = copies(SLOW, 40)
    _, found, truth = split(
        groups, 215, restart=lambda k, c, w: (Centre(groups, remote=True) if k == 200 else c, w)
    )
    before, after = found["run0", 199].P[0, 0], found["run0", 203].P[0, 0]
    assert before < after < 2 * before  # from the repeated readings alone it would be three times as large
    assert nees(found, truth, range(200, 215)) < 1.1


def test_a_restarted_worker_does_not_set_the_centre_back():
    groups = copies(SLOW, 2)
    steady = split(groups, 80)[1]
    _, found, _ = split(groups, 80, restart=lambda k, c, w: (c, workers_of(groups, "2") if k == 50 else w))
    for key, estimate in steady.items():
        np.testing.assert_allclose([found[key].value, found[key].std], [estimate.value, estimate.std])


def test_two_workers_that_claim_one_sensor_are_reported():
    groups = copies(SLOW, 1)
    rival = Worker(groups, sensors=["a"], name="rival")
    centre, _, _ = split(groups, 20, restart=lambda k, c, w: (c, [*w, rival] if k == 5 else w))
    assert [event.sensor for event in centre.events() if event.kind == "conflict"] == ["a"]
    assert centre.report("run0", 0).sensors["a"].counts["used"] == 20


def test_a_worker_with_another_model_is_reported_and_ignored():
    other = copies({**SLOW, "model": {"process_noise": 5}}, 1)
    centre, found, _ = split(copies(SLOW, 1), 5, restart=lambda k, c, w: (c, w if k else workers_of(other)))
    assert not found
    assert {event.kind for event in centre.events()} == {"mismatch"}


def believing(believed):
    """A `restart` that runs another configuration than the simulated one."""
    return lambda k, c, w: (c, w) if k else (Centre(believed, remote=True), workers_of(believed))


def down(ticks, change=lambda packet: packet):
    return lambda tick, packets: [] if tick in ticks else [change(packet) for packet in packets]


MODERATE = {**SLOW, "guard": True, "model": {"process_noise": 0.01}}
UNKNOWN = {**MODERATE, "sensors": {name: {"observation": [[1]], "offset": "learn"} for name in "abc"}}
OUTAGES = {  # the truth, the belief, and the tick at which the hop goes down
    "stated": (MODERATE, MODERATE, 60),
    "two states": (case("fading", guard=True),) * 2 + (20,),
    "offline gain": (GROUPS["offline gain"],) * 2 + (110,),
    "learned": (MODERATE, UNKNOWN, 200),
    "behind a consensus": (MODERATE, {**MODERATE, "sensors": dict.fromkeys("abc")}, 200),
}


def after_an_outage(name, change=lambda packet: packet):
    """Over the first ticks after the hop returns, as shares of the variance without an outage: how far the
    estimates lie from those without one, and the published variance."""
    truth, belief, begins = OUTAGES[name]
    back, restart = begins + 100, believing(copies(belief, 4))
    steady, resumed = (
        split(copies(truth, 4), back + 3, network, restart)[1]
        for network in (down(()), down(range(begins, back), change))
    )
    pairs = [(steady[key], estimate) for key, estimate in resumed.items() if key[1] >= back]
    assert len(pairs) >= 8
    return np.mean([(np.sum((a.x - b.x) ** 2), b.P.trace()) / a.P.trace() for a, b in pairs], axis=0)


@pytest.mark.parametrize("name", OUTAGES)
def test_after_the_hop_has_been_down_one_packet_from_each_worker_restores_the_accuracy(name):
    # What an estimate differs by from the best one adds to its mean squared error.
    excess, published = after_an_outage(name)
    assert (1 + excess) ** 0.5 < 1.1
    assert published > 1 + excess - 0.01 or name == "offline gain"  # its covariance is only an expectation


def test_the_readings_in_those_packets_would_not_do_so():
    excess, _ = after_an_outage("stated", lambda packet: packet._replace(mean=[], covariance=[]))
    assert (1 + excess) ** 0.5 > 1.1


def test_a_worker_that_has_missed_a_version_gives_readings_but_no_estimate_until_it_has_caught_up():
    groups, sent = copies(MODERATE, 2), []

    def run(change):
        def network(tick, packets):
            sent.extend((tick, packet.version) for packet in packets if packet.group == "run0")
            return down(range(100, 200), change)(tick, packets)

        return split(groups, 240, network, believing(copies(UNKNOWN, 2)), back=lambda k: k < 3 or k > 205)

    _, stale, _ = run(lambda packet: packet)
    _, bare, _ = run(lambda packet: packet._replace(mean=[], covariance=[]))
    for key in [(name, tick) for name in groups for tick in range(200, 206)]:
        assert (stale[key].value, stale[key].std) == pytest.approx((bare[key].value, bare[key].std), rel=0.01)
    versions = dict(sent)
    assert 0 != versions[10] == versions[205] != versions[239]


@pytest.mark.parametrize("keys", [{}, {"lag": -2}, {"lag": 1}])
def test_a_worker_reports_the_local_estimates_that_one_process_has(keys):
    groups = copies(case("fading", **keys), 1)
    workers, whole = workers_of(groups), Centre(groups, local=True)
    split(groups, 60, restart=lambda k, c, w: (c, workers))
    local = list(drive(whole, simulate(groups, 60)))[-1].local[0, :, 0]
    reports = [sensor for worker in workers for sensor in worker.report("run0", 0).sensors.values()]
    assert [sensor.local for sensor in reports] == pytest.approx(local)
    steady = design(groups["run0"]).covariance["local"]
    assert [sensor.local_std**2 for sensor in reports] == pytest.approx(
        [P[0, 0] for P in steady.values()], rel=1e-3
    )


def test_parameters_that_no_estimator_could_run_on_are_ignored_and_reported():
    groups = copies(UNKNOWN, 1)
    (worker, _), centre = workers_of(groups), Centre(groups, remote=True)
    channels(worker)["fusiond/run0/sensor/a"].offer([1.0], 0.0, 0.0)
    for packet in worker.advance(0.0):
        centre.receive(packet, 0.0)
    centre.advance(0.2)
    (issued,) = centre.parameters()
    for change in (
        {"gains": [0.0] * 3},
        {"offsets": [np.nan] * 3},
        {"entries": [-1.0] * len(issued.entries)},
        {"entries": []},
    ):
        worker.adopt(issued._replace(**change), 0.2)
        assert [event.kind for event in worker.events()] == ["mismatch"]


def test_a_worker_tells_the_centre_that_a_sensor_is_offline():
    def restart(tick, centre, workers):
        if tick == 10:
            channels(workers[0]).popitem()[1].set_available(False, 0)
            workers[0].sources = list  # it hears no more readings
        return centre, workers

    _, found, _ = split(copies(SLOW, 1), 13, restart=restart)
    assert [found["run0", tick].sensors["a"] for tick in (9, 11)] == ["ok", "silent"]
