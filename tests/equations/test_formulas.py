"""Derived quantities and formula groups."""

import numpy as np
import pytest

from fusiond.config.formulas import link, with_operands
from fusiond.config.schema import Config
from fusiond.engine.centre import Centre
from fusiond.errors import ConfigError
from fusiond.formats.estimates import encode, messages
from fusiond.formats.router import Router
from tests.equations.plants import START, run


def room(topic, **keys):
    sensor = {"topic": topic, "noise": 0.04, "offset": 0, **keys}
    return {"period": 1, "guard": False, "model": {"process_noise": 0.01}, "sensors": {"s": sensor}}


def last(found, group="g"):
    return found.others[group][max(found.others[group])]


def test_a_derived_quantity_respects_the_correlation_of_the_states():
    model = {"states": {"a": {"drift": 0.1}, "b": {"drift": 0.1}}}
    sensors = {"total": {"reads": "a + b", "std": 0.01}, "first": {"reads": "a", "std": 1}}
    derived = {"both": "a + b", "twice": "2 * both"}
    values = (
        run({"model": model, "sensors": sensors, "derived": derived}, {"total": [10], "first": [4]})
        .estimates[0]
        .values
    )
    assert values["both"] == pytest.approx((10, 0.0196), rel=1e-3) and values["a"].uncertainty > 1.9
    assert values["twice"] == pytest.approx((20, 0.0392), rel=1e-3)


def test_a_derived_quantity_of_a_level_keeps_its_lasting_error():
    group = {"sensors": {"a": {"tolerance": 0.5}}, "derived": {"fahrenheit": "value * 1.8 + 32"}}
    estimate = last(run(group, {"a": 20 + np.random.default_rng(0).normal(0, 0.01, 30)}))
    assert estimate.values["fahrenheit"] == pytest.approx(
        (estimate.value * 1.8 + 32, 1.8 * estimate.uncertainty)
    )
    assert estimate.uncertainty >= 0.5


@pytest.mark.parametrize(
    ("tolerance", "topics", "share"), [(None, "abcd", 0.5), (50, "abcd", 1), (None, "aaaa", 1)]
)
def test_a_mean_of_rooms_averages_away_only_what_neither_lasts_nor_is_shared(tolerance, topics, share):
    rooms = {f"r{i}": room(topic, tolerance=tolerance) for i, topic in enumerate(topics)}
    found = run({"formula": "(r0 + r1 + r2 + r3) / 4"}, {topic: [20.0] * 5 for topic in topics}, **rooms)
    assert last(found).value == pytest.approx(20) and last(found).t == last(found, "r0").t
    assert last(found).uncertainty == pytest.approx(share * last(found, "r0").uncertainty, rel=1e-3)


def test_a_formula_is_available_only_while_its_operands_are():
    b = [1.0] * 5 + [None] * 20 + [2.0] * 5
    found = run(
        {"formula": "inner * 2"},
        {"a": [3.0] * 30, "b": b},
        inner={"formula": "one - `room two`"},
        one=room("a"),
        **{"room two": room("b")},
    )
    assert found.others["g"].keys() == found.others["room two"].keys() != found.others["one"].keys()
    assert found.estimates[4].value == pytest.approx(4)


def test_a_formula_in_another_process_gives_the_same_over_the_broker():
    groups = {
        "a": {**room("a", tolerance=0.3), "output": {"topic": "own/topic"}},
        "b": {**room("b"), "derived": {"d": "2 * value"}},
    }
    together = run({"formula": "a * b.d"}, {"a": [2.0] * 3, "b": [3.0] * 3}, **groups)
    config = Config.model_validate({"groups": {**groups, "g": {"formula": "a * b.d"}}})
    linked = link(config.groups)
    first, second = Centre({name: linked[name] for name in "ab"}), Centre({"g": linked["g"]})
    routers, found = [Router(config, first), Router(config, second)], []
    assert sorted(routers[1].subscriptions) == ["fusiond/b/estimate", "own/topic"]
    for now in range(START, START + 3):
        routers[0].deliver_decoded("a", 2.0, now)
        routers[0].deliver_decoded("b", 3.0, now)
        for message in (message for block in first.advance(now) for message in messages(block)):
            routers[1].deliver(
                "own/topic" if message["group"] == "a" else "fusiond/b/estimate", encode(message, "json"), now
            )
        found += [estimate for block in second.advance(now) for estimate in block.each()]
    assert (found[-1].t, found[-1].value, found[-1].uncertainty) == pytest.approx(
        (last(together).t, 12, last(together).uncertainty)
    )


@pytest.mark.parametrize(
    ("formulas", "said"),
    [
        ({"g": "h + a", "h": "g"}, "in the circle g → h → g"),
        ({"g": "aa + 1"}, "did you mean .a."),
        ({"g": "3"}, "names no group"),
    ],
)
def test_a_circle_or_an_unknown_group_is_refused(formulas, said):
    config = Config.model_validate(
        {"groups": {"a": room("a"), **{name: {"formula": text} for name, text in formulas.items()}}}
    )
    with pytest.raises(ConfigError, match=said):
        Centre(config.groups)


def test_a_formula_that_is_chosen_brings_the_groups_that_it_rests_on():
    groups = {name: room(name) for name in ("a", "b", "c")}
    groups |= {"gap": {"period": 1, "formula": "a - b"}, "twice": {"period": 1, "formula": "2 * gap"}}
    assert list(with_operands("twice", Config.model_validate({"groups": groups}).groups)) == [
        "a",
        "b",
        "gap",
        "twice",
    ]
