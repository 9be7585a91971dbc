"""The map of a floor, and the warnings about anchors' places."""

import numpy as np
import orjson
import pytest
import scipy.linalg
import scipy.optimize
import yaml

from fusiond.config.group import Group
from fusiond.engine.design import cautions, design
from fusiond.errors import ConfigError
from tests.runs import fusiond

SQUARE = [[0, 0], [10, 0], [10, 10], [0, 10]]
CEILING = [[*place, 3] for place in SQUARE]


def group(kind, places, others=None, each=None, **keys):
    sensors = {f"a{i}": {kind: place, **(each or {})} for i, place in enumerate(places)}
    return {"period": 1, "sensors": sensors | (others or {}), **keys}


def mapped(keys, *choices):
    return design(Group.model_validate(keys), *choices).floor


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (group("distance_from", SQUARE[:1]), "one anchor"),
        (group("distance_from", SQUARE[:1] * 3), "in one place"),
        (group("distance_from", SQUARE[::2]), "two anchors"),
        (group("distance_from", [[0, 0], [4, 3], [8, 6], [20, 15.05]]), "in a line"),
        (group("signal_at", [[0, 0], [4, 0], [8, 0], [12, 0]]), "in a line"),
        (group("distance_from", CEILING), "in one plane"),
        (group("distance_from", [[0, 0, 0], [5, 5, 1], [10, 10, 2]]), "in a line"),
        (group("bearing_from", [[3, 3]] * 2), "from one point"),
        (group("bearing_from", SQUARE, model={"dimensions": 3}), "no height"),
        (group("signal_at", SQUARE[:3]), "3 signals"),
        (
            group("distance_from", SQUARE[:2], {"c": {"distance_from": [5, 9], "enabled": False}}),
            "two anchors",
        ),
        (group("distance_from", SQUARE[:2], {"along": {"observation": [[1, 0, 0, 0]]}}), "two anchors"),
        (group("distance_from", SQUARE[:1], {"wheels": {"observation": np.eye(2, 4, 2).tolist()}}), "moves"),
    ],
)
def test_places_that_cannot_fix_a_position_are_named(keys, said):
    (caution,) = cautions(Group.model_validate(keys))
    assert said in caution and "cannot fix a position" in caution


@pytest.mark.parametrize(
    "keys",
    [
        group("distance_from", SQUARE[:3]),
        group("distance_from", CEILING, model={"height": 1}),
        group("distance_from", [*CEILING, [5, 0, 0.3], [0, 5, 0.3]]),
        group("distance_from", CEILING, {"altimeter": {"observation": [[0, 0, 1, 0, 0, 0]]}}),
        group("distance_from", SQUARE[:2], {"camera": {}}),
        group("distance_from", SQUARE[:1], {"dish": {"bearing_from": [0, 0]}}),
        group("bearing_from", SQUARE[:2]),
        group("signal_at", SQUARE),
        group("signal_at", SQUARE[:3], each={"offset": -59}, model={"path_loss": 2}),
    ],
)
def test_sound_places_are_not_questioned(keys):
    assert cautions(Group.model_validate(keys)) == []


def test_the_mapped_radius_holds_95_per_cent_of_least_squares_fixes():
    floor = mapped(group("distance_from", SQUARE[:3], each={"noise": 0.04}))
    assert floor.assumed == [] and not floor.tracked
    truth, random = np.array([floor.x[12], floor.y[50]]), np.random.default_rng(0)

    def distances(at):
        return np.linalg.norm(at - np.array(SQUARE[:3]), axis=1)

    errors = [
        scipy.optimize.leastsq(lambda at, read=read: distances(at) - read, truth)[0] - truth
        for read in distances(truth) + random.normal(0, 0.2, (1000, 3))
    ]
    assert np.quantile(np.linalg.norm(errors, axis=1), 0.95) == pytest.approx(floor.radius[50, 12], rel=0.07)
    assert floor.without["a0"][0] > 5 * floor.typical


def test_a_mirror_position_counts_in_the_radius():
    floor = mapped(group("distance_from", [[0, 0], [10, 0], [20, 0]]))
    assert floor.mirrored.all() and floor.assumed == ["a deviation of 0.1 m for a distance"]
    assert (floor.radius > 2 * np.abs(floor.y)[:, None]).all()
    assert floor.radius[-1, 30] == pytest.approx(2 * floor.y[-1], rel=0.05)


def test_with_a_process_noise_it_is_the_steady_state_of_the_riccati_equation():
    keys = group("distance_from", SQUARE, each={"noise": 1}, model={"process_noise": [[0.01, 0], [0, 0.01]]})
    A, gamma = np.array([[1.0, 1], [0, 1]]), np.array([[0.5], [1]])
    # In the middle, four anchors tell as much of each axis as one sensor of half their variance.
    predicted = scipy.linalg.solve_discrete_are(A.T, np.eye(2, 1), 0.01 * gamma @ gamma.T, [[0.5]])[0, 0]
    middle = np.array([4, 4.9]), np.array([6, 5.1])
    ahead, now, behind = (mapped(keys, lag, middle).radius[3, 30] for lag in (-1, 0, 3))
    variances = [predicted, 1 / (1 / predicted + 2)]
    assert [ahead, now] == pytest.approx(np.sqrt(5.991 * np.array(variances)), rel=0.005)
    assert 0.4 * now < behind < 0.8 * now


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"model": "location", "sensors": {"gps": {}}}, "has no design"),
        ({"sensors": {"f": {"function": np.sin, "noise": 1}}}, "depends on the state"),
    ],
)
def test_what_has_no_design_is_refused(keys, said):
    with pytest.raises(ConfigError, match=said):
        design(Group.model_validate({"period": 1, **keys}))


def test_the_command_maps_the_floor_once_for_tags_among_the_same_anchors(tmp_path):
    hall = group("distance_from", SQUARE[:2], {"[b]$x^$": {"distance_from": [5, 4]}})
    config, picture = tmp_path / "hall.yaml", tmp_path / "hall.svg"
    config.write_text(yaml.safe_dump({"groups": {"one": hall, "two": hall}}))
    said = fusiond("design", config, "--plot", picture).stdout
    assert "0.1 m for a" in said and "two: the same as one" in said and "A: [b]$x^$" in said
    assert said.count("░") > 20 and "[b]$x^$" in picture.read_text()
    output = fusiond("design", config, "--json", "--group", "two", "--floor", "0,0,40,20").stdout
    floor = orjson.loads(output)["two"]["floor"]
    assert np.shape(floor["radius"]) == (30, 60) and floor["worst"] > floor["typical"] > 0.3
    assert "opposite corners" in fusiond("design", config, "--floor", "1,2", status=2).stderr
