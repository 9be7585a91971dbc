"""All that a group carries from one tick to the next. A late reading is taken by going back to an older one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusiond.estimation import mismatch
from fusiond.estimation.linalg import Indices
from fusiond.estimation.stored import Saved, carry_over, pack, unpack
from fusiond.model.equations import Equations

Belief = NDArray[Any]  # records, one for each group
VERSION = 1
SOUND, SUSPECT, FAULTY, STUCK = range(4)  # a suspect is left out, but something else may be at fault

_OF_NOISE = (
    "count",  # readings so far
    "factor",  # its noise's variance, over the stated one or over 1
    "rough",  # the mean square of the change in its score from reading to reading: 1 if its noise is right
    "power",  # the mean square of its scores: less than `rough` under noise, and more if the model lags
    "resolution",  # the least change that it has shown
)
_OF_HEALTH = (
    "verdict",
    "last",  # its newest reading, and the tick, innovation and variance of that
    "heard",
    "innovation",
    "variance",
    "score",
    "information",  # the prediction's variance over that of its noise
    "gap",  # the mean of its residuals, in deviations of its noise
    "repeats",  # of its newest reading
    "expected",  # how far the model has moved it during those
    "residual",
    "habit",  # the share of its readings that are repeats
    "refused",  # readings in a row; negative if they are too low
    "disputed",  # the tick of the first of those
    "contradicted",  # how many of those the other sensors spoke against
    "agreed",  # readings that fit: in all, or in a row since its verdict
)


def layout(equations: Equations) -> np.dtype[Any]:
    n, ny = len(equations.names), len(equations.readings)
    m = len(equations.numbers.input_variance)
    shapes: dict[str, tuple[int, ...]] = {
        "running": (),  # 0 until the first readings have given a start
        "waited": (),  # ticks with readings until then
        "mean": (n + m,),
        "covariance": (n + m, n + m),
        "process_noise": (n, n),  # of one tick
        "steps": (),  # of the integrator in a tick; 0 until it has run
        "move": (n,),  # of the mean in the last step that had a result
        "lost": (),  # steps in a row that had none
        "unheard": (m,),  # ticks since each input's message that its error does not yet allow for
        "test": (mismatch.FIELDS, n),
        "doubt": (n,),  # how far each state is off if an open explanation is the right one
        "tolerance": (n,),  # how far the makers' tolerances reach in each state
        "consistency": (2,),  # the sum of squared scores, and their number
        # The tick until which each is reported: for each value, that it disagrees with no one to blame, that its
        # noise has grown, and that it cannot be worked out; for each balance, that it may leak; and a lost step.
        "troubles": (3 * ny + len(equations.balances) + 1,),
        **dict.fromkeys(_OF_NOISE + _OF_HEALTH, (ny,)),
    }
    return np.dtype([(name, float, shape) for name, shape in shapes.items()])


def troubles(belief: Belief) -> list[NDArray[np.float64]]:
    """Views of the parts of `troubles`, in the order of its description."""
    ny, all_ = belief["last"].shape[-1], belief["troubles"]
    return [
        all_[..., :ny],
        all_[..., ny : 2 * ny],
        all_[..., 2 * ny : 3 * ny],
        all_[..., 3 * ny : -1],
        all_[..., -1:],
    ]


def blank(kind: np.dtype[Any]) -> Belief:
    """Of one group that knows nothing."""
    belief = np.zeros(1, kind)
    belief["factor"] = belief["rough"] = belief["power"] = 1.0
    belief["troubles"] = belief["heard"] = -1e18
    return belief


def copied(belief: Belief) -> Belief:
    """Several times as quick as `belief.copy()`, which goes field by field."""
    return belief.view(np.uint8).copy().view(belief.dtype)


def save(belief: Belief) -> dict[str, Any]:
    return {"version": VERSION, **{name: pack(belief[name]) for name in belief.dtype.names or ()}}


def load(
    kind: np.dtype[Any], saved: Saved, values: Indices, unchanged: bool, noise_only: bool = False
) -> Belief:
    """`values` says where each was among the saved ones, or is −1."""
    if saved["version"] != VERSION:
        raise ValueError("the format is unknown")
    belief = blank(kind)
    for name in _OF_NOISE if noise_only else kind.names or ():
        if name in _OF_NOISE + _OF_HEALTH:
            belief[name] = carry_over(unpack(saved[name]), values, belief[name][0])
        elif unchanged or name != "troubles":
            belief[name] = unpack(saved[name], belief[name].shape)
    positive = (
        belief["covariance"][0].diagonal(),
        belief["test"][0, 1:],
        *(belief[name] for name in _OF_NOISE),
    )
    if any((part < 0).any() for part in positive) or not 0 <= belief["steps"][0] <= 1000:
        raise ValueError("a variance or a count is out of range")
    if not np.isin(belief["verdict"], range(STUCK + 1)).all():
        raise ValueError("a verdict is unknown")
    return belief
