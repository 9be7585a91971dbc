"""A plant that is written as equations, and what its sensors and inputs send."""

import numpy as np

from fusiond.config.group import Group
from fusiond.model import lowering
from fusiond.model.equations import equations
from fusiond.model.trajectory import Trajectory, input_ranges
from sensors_sim.draws import Array
from sensors_sim.plant import Path
from sensors_sim.stand_ins import STEP


def is_written_as_equations(resolved: Group) -> bool:
    return isinstance(resolved.model.states, dict) or lowering.cubature_reason(resolved) is not None


class EquationPlant:
    """A drift that is left to learn moves a state by `STEP` deviations of the best sensor in a tick."""

    def __init__(self, resolved: Group, complete: Group, random: np.random.Generator) -> None:
        own = equations(resolved)
        variances = np.concatenate([np.diag(np.array(s.noise, float)) for s in complete.sensors.values()])
        best = variances[variances > 0].min() if variances.any() else 1.0
        density = np.where(own.learns_drift, STEP**2 * best / resolved.period, own.numbers.density)
        with np.errstate(all="ignore"):
            self._truth = Trajectory(own, input_ranges(resolved), density, random)
        self.turns: Array = own.value_turns

    def run(self, ticks: int) -> Path:
        rows = []
        with np.errstate(all="ignore"):  # the simulation reports an overflow by name
            for _ in range(ticks):
                rows.append((self._truth.x[0], self._truth.u[0], self._truth.readings()[0]))
                if np.isfinite(self._truth.x).all():
                    self._truth.step()
        x, u, y = (np.array([row[part] for row in rows]) for part in range(3))
        return Path(x, np.zeros((ticks, 0)), u, y)
