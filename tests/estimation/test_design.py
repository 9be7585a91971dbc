import numpy as np
import orjson
import pytest
import scipy.linalg
import yaml

from fusiond import examples
from fusiond.config.group import Group
from fusiond.config.load import load_config
from fusiond.engine.design import cautions, design
from fusiond.model.resolve import resolve
from tests.cases import EXPECTED, case
from tests.offline_oracle import ages_from_delays, offline_gain
from tests.runs import copies, fusiond, run


def designed(plain, lag=None):
    return design(Group.model_validate(plain), lag)


def assert_row(trace, row):
    tolerance = 1e-4 if row["case"] == "delay" else 1e-6
    for key, expected in row["trace"].items():
        assert trace[key] == pytest.approx(expected, rel=tolerance), key


def saved(tmp_path, plain):
    path = tmp_path / "plant.yaml"
    path.write_text(yaml.safe_dump({"groups": {"plant": plain}}))
    return path


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: f"{row['case']} {row['lag']}")
def test_the_papers_examples_have_their_exact_traces(row):
    assert_row(designed(case(row["case"]), row["lag"]).trace, row)


@pytest.mark.parametrize(("name", "lag"), [("fading", None), ("ups", -2), ("descriptor", 1)])
def test_the_command_prints_the_same_traces(name, lag):
    output = fusiond("design", examples.path(name), "--json", *([] if lag is None else ["--lag", lag]))
    (document,) = orjson.loads(output.stdout).values()
    (row,) = (row for row in EXPECTED if (row["case"], row["lag"]) == (name, lag or 0))
    assert_row(document["trace"], row)
    for kind in ("matrix", "diagonal", "scalar"):
        total = np.sum(list(document["weights"][kind].values()), axis=0)
        np.testing.assert_allclose(total, np.eye(len(total)), atol=1e-6)


def test_the_gains_are_those_of_the_riccati_equation():
    plain = case("tracking")
    A, gamma, C = np.array([[1, 1], [0, 1]]), np.array([[0.5], [1]]), np.array([[1, 0]])
    P = scipy.linalg.solve_discrete_are(A.T, C.T, 0.1 * gamma @ gamma.T, [[0.04]])
    L = P @ C.T / (P[0, 0] + 0.04)
    gains = designed(plain).gains["a"]
    np.testing.assert_allclose(gains["estimate"], L, rtol=1e-8)
    np.testing.assert_allclose(gains["predict"], A @ L, rtol=1e-8)


@pytest.mark.parametrize("name", ["fading", "descriptor", "ups", "tracking"])
def test_the_loss_of_a_sensor_is_the_design_without_it(name):
    plain = case(name)
    for lost, trace in designed(plain).without.items():
        rest = {**plain, "sensors": {k: v for k, v in plain["sensors"].items() if k != lost}}
        assert trace == pytest.approx(designed(rest).trace[plain.get("fusion", "matrix")], rel=1e-8)


@pytest.mark.parametrize("fusion", ["matrix", "diagonal", "scalar", "measurement"])
@pytest.mark.parametrize(("name", "lag"), [("fading", 0), ("descriptor", -1), ("ups", -2), ("ups", 2)])
def test_the_running_engine_settles_on_the_design(name, lag, fusion):
    (row,) = (row for row in EXPECTED if (row["case"], row["lag"]) == (name, lag))
    result = run(copies(case(name, fusion=fusion, lag=lag), 1), 200)
    assert np.trace(result.P[190, 0]) == pytest.approx(row["trace"][fusion], rel=1e-6)


@pytest.mark.parametrize(
    "link",
    [{"age": [0.7]}, {"age": [0.4, 0.3]}, {"age": [0.2, 0, 0.3, 0.25]}, {"delay": [0.3, 0.3, 0.2]}],
    ids=str,
)
def test_the_offline_gain_is_the_best_for_any_delay(link):
    ages = link.get("age") or ages_from_delays(link["delay"])
    plain = case("delay", max_delay=len(ages) - 1, every_sensor={"link": link})
    best, result = offline_gain(resolve(Group.model_validate(plain)), ages), designed(plain)
    np.testing.assert_allclose(result.covariance["local"]["a"], best.covariance, rtol=1e-6)
    np.testing.assert_allclose(result.gains["a"]["predict"], best.gain, rtol=1e-5, atol=1e-8)


def test_a_sensor_that_cannot_see_position_has_no_steady_state_of_its_own():
    result = designed(case("tracking"))
    assert result.trace["local"]["c"] is None
    assert result.reasons
    assert result.trace["measurement"] <= result.trace["matrix"] < designed(case("tracking")).without["a"]


def test_an_unstable_plant_with_random_gains_is_answered_null_with_the_reason(tmp_path):
    fading = saved(tmp_path, case("fading", model={"transition": [[1.1, 0], [0.4, -0.8]]}))
    for path in (fading, examples.path("radar")):
        (document,) = orjson.loads(fusiond("design", path, "--json").stdout).values()
        trace = document["trace"]
        assert {*trace.pop("local").values(), *trace.values()} == {None}
        assert "stable" in " ".join(document["reasons"].values())


@pytest.mark.parametrize("command", ["design", "check"])
def test_a_singular_algebraic_block_is_refused_by_name(tmp_path, command):
    plain = case("descriptor")
    plain["model"]["transition"][3] = [1, 2, 2, 10]
    message = fusiond(command, saved(tmp_path, plain), status=2).stderr
    assert "groups.plant.model" in message
    assert "algebraic" in message
    assert "Traceback" not in message


@pytest.mark.parametrize(
    ("plain", "words"),
    [
        (case("tracking", every_sensor={"observation": [[0, 1]]}), "cannot see x0"),
        (case("delay", lag=0), "lag"),
        (case("fading", every_sensor={"noise": "learn", "fading": None}), "noise"),
        (
            case("descriptor", model={"perturbation": {"matrix": np.eye(4).tolist(), "uniform": [0, 0.1]}}),
            "perturbation",
        ),
    ],
    ids=["unseen state", "offline filter", "unknown noise", "perturbed descriptor"],
)
def test_a_model_outside_the_theory_is_refused_with_the_reason(tmp_path, plain, words):
    assert words in fusiond("design", saved(tmp_path, plain), status=2).stderr


def test_a_lag_that_the_estimator_cannot_have_is_blamed_on_the_option():
    assert "--lag" in fusiond("design", examples.path("delay"), "--lag", 0, status=2).stderr


def test_the_table_shows_sensors_fusions_and_losses_and_keeps_names_as_text(tmp_path):
    plain = case("fading")
    plain["sensors"]["[bold]a"] = plain["sensors"].pop("a")
    said = fusiond("design", saved(tmp_path, plain), anew=True).stdout
    rows = [" ".join(row.split()) for row in said.splitlines()]
    for start in ("[bold]a alone 1.4604 3.71", "matrix weights (in use) 0.39361 1.00", "without b 0."):
        assert any(row.startswith(start) for row in rows), rows


def linked(link, fusion="measurement", **keys):
    return case(
        "tracking", fusion=fusion, sensors={"a": {"link": link}, "c": {"link": {"delay": [0.7]}}}, **keys
    )


def test_a_slow_sensor_gives_the_mean_over_its_cycle():
    plain = {"period": 1, "model": {"transition": 1, "process_noise": 0.1}}
    result = designed(plain | {"sensors": {"a": {"noise": 0.5, "link": {"every": 4}}}})
    predicted = scipy.linalg.solve_discrete_are([[1]], [[1]], [[0.4]], [[0.5]]).item()
    assert result.trace["matrix"] == pytest.approx(predicted - 0.4 + 0.1 * 1.5, rel=1e-6)
    assert result.on_time == pytest.approx(
        designed(plain | {"sensors": {"a": {"noise": 0.5}}}).trace["matrix"]
    )


@pytest.mark.parametrize(
    "plain",
    [
        linked({"every": 3, "delay": [0, 0.5, 0.3]}, "matrix"),
        linked({"delay": [0.3, 0.2, 0.2], "burst": 4}, late="newest"),
        linked({"age": [0.2, 0.3, 0.3]}, max_delay=1),
    ],
    ids=["slow and late", "bursts", "ages"],
)
def test_the_design_is_the_error_that_the_engine_has_over_those_links(plain):
    result, simulated = designed(plain), run(copies(plain, 24), 250)
    assert result.trace[plain["fusion"]] > 1.15 * result.on_time
    assert np.nanmean(np.trace(simulated.P[40:245], axis1=2, axis2=3)) == pytest.approx(
        result.trace[plain["fusion"]], rel=0.05
    )


def test_an_unstable_plant_that_loses_too_many_readings_has_no_steady_state():
    sensors = {
        "a": {"noise": 1, "link": {"delay": [0.5]}},
        "b": {"noise": 1},
        "c": {"noise": 1, "enabled": False},
    }
    result = designed({"period": 1, "model": {"transition": 1.5, "process_noise": 1}, "sensors": sensors})
    assert [name for name, trace in result.trace["local"].items() if trace] == ["b"]
    assert "faster than readings arrive" in result.reasons["without.b"]


@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[-0.1]], [[0, 1], [-4, -0.4]], [[0, 1], [9.8, 0]]], ids=str)
def test_a_transition_in_continuous_time_is_questioned_unless_it_says_so(A):
    for continuous in (False, True):
        group = {"period": 1, "model": {"transition": A, "continuous": continuous}, "sensors": {"a": {}}}
        assert len(cautions(Group.model_validate(group))) == (not continuous)


@pytest.mark.parametrize("name", examples.names())
def test_no_example_is_questioned(name):
    assert not any(cautions(group) for group in load_config(examples.path(name)).groups.values())
