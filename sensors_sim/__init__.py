"""Simulated plants, sensors and links.

Data comes from the configuration's own equations, never from the estimator's lowered form, so a
mistake in the lowering shows as a disagreement.
"""

from sensors_sim.faults import FAULTS
from sensors_sim.simulation import Simulation, Step

__all__ = ["FAULTS", "Simulation", "Step"]
