"""What must hold for any model, on seeded random ones."""

import copy

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from fusiond.config.group import Group
from fusiond.engine.design import design
from tests.cases import BAD_LINK, case, known_start
from tests.runs import estimates, simulate

SEEDS = range(30)
KINDS = ["measurement", "matrix", "diagonal", "scalar"]


def covariance(random, size):
    root = random.normal(size=(size, size))
    return (root @ root.T + 0.1 * np.eye(size)).tolist()


def random_group(seed, *, plain=False):
    """A stable plant with a random choice of the papers' effects, or with none of them if `plain`."""
    random = np.random.default_rng(seed)
    n = int(random.integers(1, 5))
    noises = int(random.integers(1, n + 1))
    A = random.normal(size=(n, n))
    A *= random.uniform(0.3, 0.9) / np.abs(np.linalg.eigvals(A)).max()
    model = {
        "transition": A.tolist(),
        "noise_input": random.normal(size=(n, noises)).tolist(),
        "process_noise": covariance(random, noises),
        "initial": {"mean": random.normal(size=n).tolist(), "covariance": covariance(random, n)},
    }

    def chance(p):
        return random.random() < p and not plain

    if chance(0.3):
        model["perturbation"] = {"matrix": A.tolist(), "uniform": [-0.1, 0.1]}
    sensors = {}
    for name in "abcd"[: random.integers(2, 5)]:
        m = int(random.integers(1, 4))
        sensor = {"observation": random.normal(size=(m, n)).tolist(), "noise": covariance(random, m)}
        if chance(0.4):
            sensor["fading"] = {"uniform": [random.uniform(0, 0.8), 1]}
        if chance(0.4):
            sensor["coupling"] = random.normal(size=(m, noises)).tolist()
        if chance(0.3):
            sensor["multiplicative"] = {
                "observation": random.normal(size=(m, n)).tolist(),
                "correlation": random.uniform(-0.9, 0.9),
                "variance": random.uniform(0.01, 0.5),
            }
        sensors[name] = {**sensor, "link": BAD_LINK}
    lag = 0 if plain else int(random.integers(-2, 3))
    return {"period": 1, "guard": False, "lag": lag, "model": model, "sensors": sensors}


def groups(plain, **keys):
    return {"g": Group.model_validate({**plain, **keys})}


def fused(plain, packets, **keys):
    published = estimates(groups(plain, **keys), packets)
    assert len(published) > 20
    return np.array([e.x for e in published]), np.array([e.P for e in published])


def assert_same(first, second):
    """In standard deviations. Some of these predictors have a joint covariance with a condition number
    near 1e12: rounding then moves x along weights that are all as good, which P does not feel."""
    (x, P), (other_x, other_P) = first, second
    unit = np.sqrt(np.diagonal(P, axis1=1, axis2=2))
    np.testing.assert_allclose((x - other_x) / unit, 0, atol=1e-3)
    np.testing.assert_allclose((P - other_P) / unit[:, :, None] / unit[:, None, :], 0, atol=1e-6)


def on_time_design(plain):
    """The steady state proper. Over bad links a design is only an average of simulated ticks."""
    sensors = {name: {**sensor, "link": None} for name, sensor in plain["sensors"].items()}
    return design(groups({**plain, "sensors": sensors})["g"])


@pytest.mark.parametrize("seed", SEEDS)
def test_freer_weights_are_never_worse_in_the_steady_state(seed):
    trace = on_time_design(random_group(seed)).trace
    ranking = np.array([*(trace[kind] for kind in KINDS), min(trace["local"].values())])
    assert (ranking[:-1] <= ranking[1:] * (1 + 1e-9)).all(), ranking


@pytest.mark.parametrize("seed", SEEDS)
def test_on_bad_links_covariances_stay_ordered_symmetric_and_positive(seed):
    plain = random_group(seed)
    packets = simulate(groups(plain), 30, seed)
    P = np.array([fused(plain, packets, fusion=kind)[1] for kind in KINDS])
    traces = np.trace(P, axis1=2, axis2=3)
    assert (traces[:-1] <= traces[1:] * (1 + 1e-8)).all()
    np.testing.assert_array_equal(P, P.mT)
    assert (np.linalg.eigvalsh(P)[..., 0] >= -1e-12 * traces).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_of_the_sensors_changes_nothing(seed):
    plain = {**random_group(seed), "fusion": KINDS[seed % 4]}
    packets = simulate(groups(plain), 30, seed)
    assert_same(
        fused(plain, packets), fused(plain, packets, sensors=dict(reversed(plain["sensors"].items())))
    )


def rescaled(plain, states, readings):
    """The same system with x ← states · x, and sensor a's reading ← readings · y."""
    plain, T, back = copy.deepcopy(plain), np.diag(states), np.diag(1 / states)

    def change(section, key, left, right=None):
        if section and key in section:
            matrix = left @ np.array(section[key])
            section[key] = (matrix if right is None else matrix @ right).tolist()

    model = plain["model"]
    change(model, "transition", T, back)
    change(model, "noise_input", T)
    change(model.get("perturbation"), "matrix", T, back)
    change(model["initial"], "mean", T)
    change(model["initial"], "covariance", T, T)
    for name, sensor in plain["sensors"].items():
        S = np.eye(len(sensor["noise"])) * (readings if name == "a" else 1)
        change(sensor, "observation", S, back)
        change(sensor.get("multiplicative"), "observation", S, back)
        change(sensor, "coupling", S)
        change(sensor, "noise", S, S)
    return plain


@pytest.mark.parametrize("what", ["state", "sensor"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_of_units_by_a_million_changes_nothing(seed, what):
    plain, factor = random_group(seed), 1e6 if seed % 2 else 1e-6
    states, readings = np.ones(len(plain["model"]["transition"])), factor if what == "sensor" else 1
    states[0] = factor if what == "state" else 1
    other = rescaled(plain, states, readings)
    packets = simulate(groups(plain), 30, seed)
    converted = [
        (at, topic, {**p, "y": np.multiply(p["y"], readings if topic.endswith("/a") else 1).tolist()})
        for at, topic, p in packets
    ]
    x, P = fused(other, converted)
    assert_same(fused(plain, packets), (x / states, P / np.outer(states, states)))
    steady = [on_time_design(each).covariance["matrix"] for each in (plain, other)]
    zero = np.zeros((1, len(states)))
    assert_same((zero, steady[0][None]), (zero, steady[1][None] / np.outer(states, states)))


@pytest.mark.parametrize("loss", [0, 0.3])
@pytest.mark.parametrize("seed", [None, *range(8)])
def test_measurement_fusion_is_filterpys_centralised_filter(seed, loss):
    plain = case("tracking", model=known_start(2)) if seed is None else random_group(seed, plain=True)
    for name, sensor in plain["sensors"].items():
        sensor["link"] = {"delay": [1 if name == "a" else 1 - loss]}
    config = groups(plain, fusion="measurement")
    packets, (group,) = simulate(config, 300), config.values()
    model, gamma = group.model, np.array(group.model.noise_input)
    rows = np.cumsum([0, *(len(sensor.noise) for sensor in group.sensors.values())])
    peer = KalmanFilter(len(gamma), int(rows[-1]))
    peer.x, peer.P = np.array(model.initial.mean), np.array(model.initial.covariance)
    peer.F, peer.Q = np.array(model.transition), gamma @ model.process_noise @ gamma.T
    published = estimates(config, packets)
    assert len(published) == 300
    for estimate in published:
        arrived = {topic[-1]: p["y"] for at, topic, p in packets if at == estimate.t}
        y, H, R = np.zeros(rows[-1]), np.zeros((rows[-1], len(gamma))), np.eye(rows[-1])
        for i, (name, sensor) in enumerate(group.sensors.items()):
            if name in arrived:  # a zero row of H stands for a lost reading
                own = slice(rows[i], rows[i + 1])
                y[own], H[own], R[own, own] = arrived[name], sensor.observation, sensor.noise
        peer.update(y, R, H)
        np.testing.assert_allclose(estimate.x, peer.x, rtol=0, atol=1e-9)
        np.testing.assert_allclose(estimate.P, peer.P, rtol=0, atol=1e-9)
        peer.predict()
