import math
import random

import numpy as np
import pytest

from fusiond import Fuser
from fusiond.config import expression
from fusiond.config.load import load_config, located
from fusiond.engine.centre import Centre
from fusiond.errors import InputError
from fusiond.model.program import Curve, Program, linear_form


def drawn(draw, depth):
    if depth == 0 or draw.random() < 0.2:
        return draw.choice(["a", "b", "2", "0.5", "1e-1", "pi"])
    one, other = drawn(draw, depth - 1), drawn(draw, depth - 1)
    forms = (
        "{} + {}",
        "{} - {}",
        "{} * {}",
        "{} / {}",
        "-{}",
        "({})",
        "{} ** 2",
        "2 ** -{}",
        "sin({})",
        "atan2({}, {})",
        "max({}, {}, 1)",
    )
    return draw.choice(forms).format(one, other)


def test_an_expression_has_the_value_that_python_gives_it_and_a_linear_form_agrees():
    draw, compared = random.Random(0), 0
    names = {"a": 0.7, "b": -1.3, "pi": math.pi, "sin": math.sin, "atan2": math.atan2}
    for _ in range(400):
        text = drawn(draw, 4)
        try:
            expected, tree = eval(text, names), expression.parse(text)
        except (ArithmeticError, ValueError):
            continue
        assert Program([tree], "ab", {})(np.array([0.7, -1.3]))[0] == pytest.approx(expected, abs=1e-12), text
        if (form := linear_form(tree, "ab")) is not None:
            assert form @ [0.7, -1.3, 1] == pytest.approx(expected, abs=1e-12), text
        compared += 1
    assert compared > 350


def test_any_text_is_parsed_or_refused_with_a_reason():
    draw, pieces = random.Random(1), [*"ab1.e+-*/(),`=[]^ _\x00é", "**", "sin", "1e999", "max("]
    refused = 0
    for _ in range(3000):
        try:
            expression.parse("".join(draw.choices(pieces, k=draw.randrange(9))))
        except ValueError as error:
            refused += "at character" in str(error)
    assert 2000 < refused < 3000


def test_a_table_is_linear_between_its_points_and_goes_on_beyond_them():
    assert Curve(((0, 1), (1, 3), (3, 4)))(np.array([-1, 0, 0.5, 2, 5])) == pytest.approx([-1, 1, 2, 3.5, 5])


def test_a_state_may_have_the_name_of_a_python_keyword():
    fuser = Fuser(
        {
            "period": 1,
            "model": {"states": {"in": {"drift": 1}}},
            "sensors": {"a": {"reads": "2 * in", "std": 1}},
        }
    )
    assert fuser.step({"a": 4}).values["in"].value == pytest.approx(2)


@pytest.mark.parametrize(
    ("rate", "said"),
    [
        ("__import__('os').system('x')", 'unexpected "\'" at character 12'),
        ("x.real", "unknown name 'x.real'"),
        ("x ^ 2", "write ** for a power"),
        ("2 x", "write * between factors"),
        ("x if k else 0", "an expression has numbers"),
        ("-kk * x", "character 2 of '-kk * x'; did you mean `k`?"),
        ("ln(x)", "did you mean `log`?"),
        ("sin(x, 2)", "it takes 1"),
        ("curve", "write curve(x)"),
        ("9 ** 9 ** 9 ** 9", "overflows"),
        ("x * exp(1000 * k)", "overflows"),
        ("x / (k - 1)", "divides by zero"),
        ("(" * 100 + "x" + ")" * 100, "nested more than 40 deep"),
        ("x+" * 900 + "x", "more than 400 terms"),
        ("x" * 3000, "the limit is 2,000"),
    ],
    ids=lambda text: text[:16],
)
def test_a_bad_expression_is_refused_with_its_line_its_place_and_a_suggestion(tmp_path, rate, said):
    lines = [
        "groups:",
        "  g:",
        "    period: 1",
        "    sensors: {a: {reads: x, std: 1}}",
        "    model:",
        "      parameters: {k: 1}",
    ]
    lines += [
        "      tables: {curve: [[0, 0], [1, 1]]}",
        "      states:",
        "        x:",
        f'          rate: "{rate}"',
    ]
    (path := tmp_path / "c.yaml").write_text("\n".join(lines))
    with pytest.raises(InputError) as error, located(path):
        Centre(load_config(path).groups)
    assert "c.yaml:10: groups.g.model.states.x.rate " in str(error.value)
    assert said in str(error.value)


@pytest.mark.parametrize(
    ("model", "keys", "said"),
    [
        ({"states": {"x": {"rte": "1"}}}, {}, "states.x.rte is an unknown key; did you mean `rate`"),
        ({"inputs": {"u": {"stdd": 1}}}, {}, "inputs.u.stdd is an unknown key; did you mean `std`"),
        ({"parameters": {"x": 1}}, {}, "parameters.x is also the name"),
        ({"parameters": {"k": "learn"}}, {}, "needs a first guess"),
        ({"tables": {"f": [[0, 1], [0, 2]]}}, {}, "must have its x in order"),
        ({"transition": 1}, {}, "transition cannot go with equations"),
        ({"balances": ["x + 1"]}, {}, "must be an equation"),
        ({"balances": ["x = 1", "2 * x = 3"]}, {}, "contradicts"),
        (
            {"states": {"x": {"rate": "-x**3"}}},
            {"fusion": "matrix"},
            "fusion cannot go with the nonlinear rate of x",
        ),
        ({"states": {"x": {"rate": "-x**3"}, "lost": {"drift": 1}}}, {}, "cannot determine lost"),
        ({"states": {"x": {"rate": "-x"}, "lost": {"drift": 1}}}, {}, "cannot see lost"),
        ({}, {"derived": {"d": "x + y"}}, "derived.d has the unknown name 'y'"),
    ],
)
def test_a_mistake_in_a_model_is_named(model, keys, said):
    group = {
        "period": 1,
        "model": {"states": {"x": {"drift": 1}}, **model},
        "sensors": {"a": {"reads": "x", "std": 1}},
    }
    with pytest.raises(InputError, match=said.replace("`", ".")):
        Fuser(group | keys)
