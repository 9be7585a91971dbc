"""Fuses real sensors that all read one quantity, with nothing known of them beforehand.

The error model. A sensor's reading of the quantity x is

    offset + gain · x  −  time constant · its own rate  +  wander  +  white noise,

rounded to a step, and perhaps sent several times. Now and then a sensor breaks that model: it spikes, sticks,
or moves to another offset. x itself is a random walk whose pace changes, and which sometimes leaps.

Differences between sensors do not depend on how x moves. So they alone say how noisy and how wrong a sensor
is, and sensors that agree outrank the prediction.

Start at `group.py`. Its `timeline.py` has `stages/tick.py` take each tick to its estimate, in the records of
`state.py`. `learning/learner.py` takes the ticks that no late reading can change, and writes each sensor's
`Profile` for the stages. Throughout, NaN stands for no reading, and `y == y` asks whether there is one.
"""

from fusiond.consensus.group import Consensus
from fusiond.consensus.records import Believed, Heritage, Notice, Outcome, SensorSetup, Setup, Standing

__all__ = ["Believed", "Consensus", "Heritage", "Notice", "Outcome", "SensorSetup", "Setup", "Standing"]
