"""Finds the sensors that lag behind the others.

A sensor with the time constant τ lies τ times its own rate behind the truth, so its gap to the others goes
against its rate. Nothing else does that: noise, wander and a wrong gain leave the two uncorrelated, given a
rate that is taken across the reading and so does not share its noise.
"""

import numpy as np

from fusiond.consensus.learning.arrays import Array
from fusiond.consensus.limits import LAG_SHARES, WANDER_MEMORY
from fusiond.consensus.motion import TINY


def gather(sums: Array, gaps: Array, readings: Array) -> Array:
    """Add a stretch to the sums of gap², gap · rate and rate². Large movements tell most, and count most."""
    pairs = np.array([gaps[1:-1], readings[2:] - readings[:-2]])
    gaps, rates = pairs[:, (pairs == pairs).all(axis=0)]
    result: Array = sums * (1 - 1 / WANDER_MEMORY) + [gaps @ gaps, gaps @ rates, rates @ rates]
    return result


def handicap(sums: Array) -> float:
    """How many times as much a lasting disagreement counts against this sensor as against a prompt one."""
    least, most = LAG_SHARES
    explained = (min(sums[1], 0.0) / (sums[0] ** 0.5 * sums[2] ** 0.5 + TINY)) ** 2
    return float((1 - least) / (1 - min(max(explained, least), most))) ** 2
