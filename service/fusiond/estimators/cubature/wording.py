"""What a group's troubles are called in the log and on the page."""

import numpy as np

from fusiond.estimation import mismatch
from fusiond.estimators.cubature.belief import Belief, troubles
from fusiond.estimators.wording import model_fault
from fusiond.model.group import GroupModel


def warnings(model: GroupModel, belief: Belief, tick: int) -> dict[str, str]:
    """Of one group, each under a key that stays the same while its figures change."""
    sensors = model.group.sensors
    names = np.array([name for name, sensor in sensors.items() for _ in sensor.observation or ()])
    unresolved, grown, undefined, leaking, lost = (part[0] > tick for part in troubles(belief))
    found = {
        f"model {state}": model_fault(model, state, added)
        for state, added in mismatch.faults(belief["test"][0])
    }
    if unresolved.any():
        which = " or ".join(dict.fromkeys(names[unresolved].tolist()))
        leaks = " or ".join(f"`{model.group.model.balances[k]}`" for k in np.flatnonzero(leaking))
        doubt = f"nothing tells whether {which} is wrong"
        if leaks:
            doubt = f"the balances cannot tell a leak at {leaks} from a fault in {which}"
        found["unresolved"] = (
            f"the readings disagree, and {doubt}, so no sensor is blamed and the interval is widened. "
            "One more sensor would tell"
        )
    for value in np.flatnonzero(grown):
        ratio = belief["factor"][0, value] ** 0.5
        found[f"noise {names[value]}"] = (
            f"{names[value]} has been noisier than stated, now {ratio:.1f} times, and counts for less: "
            "check it, or raise its `std`"
        )
    for name in names[undefined].tolist():
        found[f"undefined {name}"] = (
            f"a reading of {name} was left out: its `reads` has no value at the present state, "
            "as with the root of a negative number"
            if sensors[name].covariance is None
            else f"a track from {name} was left out: `{sensors[name].covariance}` holds no valid covariance"
        )
    if lost.any():
        found["lost"] = (
            "a step was left out: a `rate` has no finite value at the present state and inputs, as with "
            "the root of a negative number. A `range` may keep a state where it has one"
        )
    return found
