import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.signal import cont2discrete

from fusiond.config.group import Group, Sensor
from fusiond.config.units import UnitError, conversion, conversions
from fusiond.errors import ConfigError
from fusiond.model.resolve import resolve


def stated(a=None, b=None, **keys):
    return Group.model_validate({"period": 0.5, "sensors": {"a": a, "b": b}, **keys})


@pytest.mark.parametrize(
    ("value", "source", "expected", "target"),
    [
        *((212, name, 100, "°C") for name in ("°F", "F", "℉", "deg F", "degF", "º F", "deg_F")),
        (20, "C", 293.15, "K"),
        (300, "K", 80.33, "°F"),
        (32, "°F", 491.67, "degR"),
        (20, "℃", 20, "Celsius"),
        (29.92, "inHg", 1013.21, "hPa"),
        (1013, "mb", 101300, "Pa"),
        (10, "cmH2O", 980.665, "Pa"),
        (1500, "ug/m3", 1.5, "mg/m³"),
        (7, "µg m-3", 7, "μg/m^3"),
        (400, "ppm", 400_000, "ppb"),
        (55, "%RH", 55, "%"),
        (36, "kph", 10, "m/s"),
        (10, "kts", 18.52, "km/h"),
        (2, "m³", 2000, "L"),
        (60, "L/min", 3.6, "m³/h"),
        (2500, "Wh", 2.5, "kWh"),
        (math.pi, "rad", 180, "°"),
        (7, "pH", 7, "pH"),
    ],
)
def test_a_unit_is_converted_however_it_is_spelt(value, source, expected, target):
    line = conversion(source, target)
    assert line(value) == pytest.approx(expected, rel=1e-5)
    assert line.inverse()(line(value)) == pytest.approx(value)


@pytest.mark.parametrize("pair", [("°C", "Pa"), ("%", "°"), ("dBm", "mW"), ("W", "kWh"), ("rpm", "Hz")])
def test_unlike_units_do_not_convert(pair):
    with pytest.raises(UnitError, match="cannot be converted"):
        conversion(*pair)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.text("mKs°%/*^-19 (µ²e._", max_size=12))
def test_any_text_converts_or_is_refused_in_words(text):
    try:
        assert conversion(text, "m").gain > 0
    except UnitError as error:
        assert str(error).startswith("is ")


def test_common_units_that_need_no_conversion_do_not_load_pint():
    code = (
        "import sys; from fusiond.config.group import Group; from fusiond.model.resolve import resolve\n"
        "resolve(Group(period=1, sensors={'a': {'unit': '°C'}, 'b': {'unit': 'C'}}))\n"
        "assert 'pint' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_what_is_stated_of_a_sensor_is_converted_with_its_readings():
    fahrenheit = {"unit": "°F", "noise": 3.24, "tolerance": 0.9, "offset": 1.8, "scale": 1.1}
    group = stated({"unit": "°C"}, fahrenheit)
    resolved = resolve(group)
    b = resolved.sensors["b"]
    assert resolved.output.unit == "°C"
    assert (b.noise[0][0], b.tolerance) == pytest.approx((1, 0.5))
    assert conversions(group)["b"](1.1 * 68 + 1.8) == pytest.approx(1.1 * 20 + b.offset[0])
    assert resolve(resolved) == resolved


@pytest.mark.parametrize(("text", "parts"), [("3%", (0, 0.03)), ("± 2 %", (0, 0.02)), ("0.5", (0.5, 0))])
def test_a_tolerance_is_a_number_or_a_share(text, parts):
    sensor = Sensor(tolerance=text)
    assert sensor.tolerance_parts == pytest.approx(parts)
    assert Sensor.model_validate(sensor.model_dump(exclude_unset=True)) == sensor


@pytest.mark.parametrize("keys", [{"tolerance": -1}, {"tolerance": "some"}, {"installed": [1]}])
def test_a_meaningless_value_is_refused(keys):
    with pytest.raises(ValidationError, match="must be"):
        Sensor(**keys)


@pytest.mark.parametrize(
    ("keys", "turn"),
    [
        ({"model": "counter"}, None),
        ({"model": "angle"}, 360),
        ({"model": "angle", "a": {"unit": "rad"}}, 360),
        ({"model": "angle", "output": {"unit": "rad"}}, 2 * math.pi),
        ({"model": {"preset": "angle", "turn": 24}, "output": {"unit": "h"}}, 24),
    ],
)
def test_an_angle_or_a_counter_is_one_level(keys, turn):
    group = resolve(stated(**keys))
    assert (group.model.transition, group.fusion) == ([[1]], "measurement")
    assert group.model.turn == pytest.approx(turn)
    assert resolve(group) == group


MOVING = {"continuous": True, "transition": [[0, 1], [-4, -0.5]], "process_noise": np.eye(2)}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"a": {"unit": "furlongs of fun"}}, "sensors.a.unit is 'furlongs of fun', which is not a known"),
        ({"a": {"unit": "°C"}, "b": {"unit": "Pa"}}, "sensors.b.unit is Pa, which cannot be converted to °C"),
        ({"b": {"unit": "°F"}}, "sensors.b.unit is °F, but a has no unit to convert to"),
        ({"b": {"unit": "°F"}, "output": {"unit": "warmth"}}, "output.unit is 'warmth'"),
        ({"model": {"preset": "angle", "dimensions": 2}}, "model.dimensions cannot go with `model: angle`"),
        ({"model": "counter", "lag": 1}, "lag cannot go with `model: counter`"),
        ({"model": "counter", "guard": False}, "guard cannot"),
        ({"model": "angle", "fusion": "matrix"}, "fusion cannot"),
        ({"model": "angle", "range": [0, 90]}, "range cannot"),
        ({"model": "angle", "b": {"fading": "learn"}}, "sensors.b.fading cannot"),
        ({"model": "angle", "output": {"unit": "m"}}, "is no angle"),
        ({"model": {"turn": 24}}, "model.turn goes only with"),
        ({"model": {"preset": "trend", "states": ["x"]}}, "has 1 name, but the model has 2 states"),
        ({"model": MOVING, "a": {"coupling": [1, 0]}}, "sensors.a.coupling is defined from tick to tick"),
        ({"model": MOVING | {"descriptor": [[1, 0], [0, 0]]}}, "cannot be singular"),
        ({"model": {"continuous": True, "transition": "learn"}}, "cannot have entries to learn"),
        ({"model": {"continuous": True, "transition": 1e9}}, "grows too fast"),
    ],
)
def test_what_cannot_go_together_is_refused_by_name(keys, message):
    with pytest.raises(ConfigError) as caught:
        resolve(stated(**keys))
    assert message in str(caught.value)


@pytest.mark.parametrize("seed", range(5))
def test_a_continuous_model_is_sampled_as_scipy_samples_it(seed):
    rng = np.random.default_rng(seed)
    A, B, gamma, root = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (3, 2), (2, 2)])
    A, Q, M = 3 * A, root @ root.T, np.eye(3) + 0.2 * rng.normal(size=(3, 3))
    model = {"transition": M @ A, "noise_input": M @ gamma, "process_noise": Q, "input": {"matrix": M @ B}}
    found = resolve(stated(model={**model, "descriptor": M, "continuous": True})).model
    phi, held, *_ = cont2discrete((A, B, np.eye(3), np.zeros((3, 2))), 0.5, "zoh")
    noise = quad_vec(lambda s: expm(A * s) @ gamma @ Q @ gamma.T @ expm(A * s).T, 0, 0.5)[0]
    for ours, theirs in ((found.transition, phi), (found.input.matrix, held), (found.process_noise, noise)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_mode_far_faster_than_the_period_is_sampled_without_overflow():
    found = resolve(stated(model={"continuous": True, "transition": -1e6, "process_noise": 4})).model
    assert (found.transition[0][0], found.process_noise[0][0]) == pytest.approx((0, 2e-6), rel=1e-9)


def test_a_continuous_trend_has_white_acceleration_or_learns_a_held_one():
    model = {"preset": "trend", "continuous": True}
    white = resolve(stated(model=model | {"process_noise": 24})).model
    np.testing.assert_allclose(white.process_noise, [[1, 3], [3, 12]])
    np.testing.assert_allclose(resolve(stated(model=model)).model.noise_input, [[0.125], [0.5]])
