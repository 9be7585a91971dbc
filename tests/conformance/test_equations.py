"""The cubature filter, on a cart whose drag makes its motion nonlinear."""

from tests.conformance.kinds import DEVIATIONS, Kind, cart
from tests.conformance.properties import Conformance


def dragged_cart(unit):
    states = {"p": {"rate": "v"}, "v": {"rate": f"-1e-3 * v * abs(v) / {unit}", "drift": 0.004 * unit}}
    sensors = {name: {"reads": "p", "std": own * unit} for name, own in DEVIATIONS.items()}
    return {"model": {"states": states}, "sensors": sensors | {"wheel": {"reads": "v", "std": 0.02 * unit}}}


class TestEquations(Conformance):
    kinds = {"cubature": Kind(dragged_cart, cart, ({"fusion": "measurement"}, {"*": {"offset": 0}}))}  # noqa: RUF012
