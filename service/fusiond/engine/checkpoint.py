"""A group's state as plain data: what it belongs to, and how it is matched to a changed configuration.

The intake and the estimator each save and load sections of their own. They hold what the state means
(predictions, covariances, parameters and what is known of them), and nothing of how the engine keeps it.
"""

from typing import Any, NamedTuple

import numpy as np

from fusiond.estimation.stored import Saved, pack, unpack
from fusiond.estimators.interface import Match
from fusiond.intake.group import GroupIntake
from fusiond.model import identity
from fusiond.model.group import GroupModel
from fusiond.tuning.calibration import families

VERSION = 3
_READABLE = 2, 3  # an estimator knows the sections of version 2 by their names
DAMAGE = LookupError, TypeError, ValueError, AttributeError, ArithmeticError  # what loading bad data raises
_CHANGED = "its configuration has changed"


class UnfitError(Exception):
    """An intact checkpoint that is of no use. The message says why the group starts afresh."""


def describe(role: str, model: GroupModel, group: GroupIntake) -> dict[str, Any]:
    """What a checkpoint's sections belong to."""
    fingerprint, quantity, sensors = model.identity
    return {
        "version": VERSION,
        "role": role,
        "fingerprint": fingerprint,
        "quantity": quantity,
        "sensors": [
            [c.name, c.width, what, source, [*conversion]]
            for c in group.channels
            for what, source, conversion in [sensors[c.name]]
        ],
    }


def match(saved: Saved, present: Saved) -> Match:
    """A sensor is known by its source, and failing that by its name. It is still the same one if its
    equation and its `installed` are."""
    if saved["version"] not in _READABLE:
        raise UnfitError("its checkpoint has a format that this release does not know")
    if (saved["role"], saved["quantity"]) != (present["role"], present["quantity"]):
        raise UnfitError(_CHANGED)
    old, new = ([_Entry(*entry) for entry in each["sensors"]] for each in (saved, present))
    places: dict[int, int] = {}
    for key in (lambda e: (e.name, e.source), lambda e: e.source, lambda e: e.name):
        for sensor, entry in enumerate(new):
            found = [
                p for p, other in enumerate(old) if key(other) == key(entry) and p not in places.values()
            ]
            if sensor not in places and key(entry) is not None and len(found) == 1:
                places[sensor] = found[0]
    # A wrong unit has moved the level that all the others were calibrated to.
    if any(
        old[p].source == new[s].source and list(old[p].conversion) != new[s].conversion
        for s, p in places.items()
    ):
        raise UnfitError("a unit has changed")
    places = {s: p for s, p in places.items() if old[p].same_as(new[s])}
    if not places:
        raise UnfitError(_CHANGED)
    sensors = [places.get(sensor, -1) for sensor in range(len(new))]
    starts = np.cumsum([0, *(int(entry.width) for entry in old)])
    values = [
        starts[p] + i if p >= 0 else -1 for p, e in zip(sensors, new, strict=True) for i in range(e.width)
    ]
    unchanged = saved["fingerprint"] == present["fingerprint"] and sensors == list(range(len(old)))
    return Match(
        sensors, np.array(values, np.intp), {new[s].name: old[p].name for s, p in places.items()}, unchanged
    )


class _Entry(NamedTuple):
    name: str
    width: int
    identity: str
    source: str | None
    conversion: list[float]

    def same_as(self, other: "_Entry") -> bool:
        return (self.width, self.identity, *self.conversion) == (
            other.width,
            other.identity,
            *other.conversion,
        )


def upgrade(saved: Saved, present: Saved, model: GroupModel) -> Saved:
    """Version 1 in the form of version 2. It names no more than the fingerprint, so that must be the same."""
    if saved["version"] != 1:
        return saved
    names = [sensor["name"] for sensor in saved["sensors"]]
    if (saved["fingerprint"], names) != (present["fingerprint"], [entry[0] for entry in present["sensors"]]):
        raise UnfitError(_CHANGED)
    filters, unsaid = saved.get("filters") or {}, {"reason": None, "since": None, "wrong_clock": False}
    result: dict[str, Any] = {
        **present,
        "role": saved["role"],
        "sensors": [
            [
                name,
                width,
                identity.of_sensor(model.group.sensors[name].model_copy(update={"installed": None})),
                source,
                [1.0, 0.0],
            ]
            for name, width, _, source, _ in present["sensors"]
        ],
        "intake": {
            "next": saved["next"],
            "parked": filters.get("tick"),
            "origin": filters.get("origin"),
            "input": saved["input"] and {**saved["input"], **unsaid},
            "sensors": [{**sensor, **unsaid} for sensor in saved["sensors"]],
        },
    }
    if filters:
        banks = filters["banks"]
        # For a level, one filter over all the sensors is the belief itself.
        whole = banks.get("watch", banks["main"] if model.fusion == "measurement" else None)
        plain = model.system.size == 1 and not len(model.system.loadings) and not model.group.lag
        result["filters"] = {"banks": banks, "belief": whole if plain else None}
        result["window"] = {"control": filters["control"], "held": [None] * len(names)}
    if "repeats" in saved:
        result["repeats"] = saved["repeats"]
    if "tuner" in saved:
        result["learner"] = _upgrade_learner(saved["tuner"], model)
    return result


def _upgrade_learner(saved: Saved, model: GroupModel) -> dict[str, Any]:
    entries, calibration = model.unknowns.entries, saved["calibration"]
    ny = len(model.system.sense)
    learns = np.repeat(model.unknowns.offsets, [span.stop - span.start for span in model.plant.spans])
    lift = np.zeros(ny)
    levels = [f.members for f in families(model.system) if f.shift is not None and learns[f.members].any()]
    for members, level in zip(levels, unpack(calibration["level"]), strict=True):
        lift[members] = level
    result: dict[str, Any] = {name: saved[name] for name in ("counts", "fitted", "repeats")}
    result["entries"] = [list(entry) for entry in entries]
    result["calibration"] = {
        **{name: calibration[name] for name in ("offset", "scale", "centre", "counts")},
        "information": pack(unpack(calibration["information"], (2 * ny, 2 * ny))[:ny, :ny]),  # of the offsets
        "lift": pack(lift),
        "gains": pack(np.zeros((6, ny))),
        "fallback": calibration["scale"],
        "pinned": False,
    }
    if "moments" in saved:
        result["moments"] = saved["moments"]
    else:  # variances of wander stood between the process noise and the sensors' noise
        first, wander = sum(entry.kind == "process_noise" for entry in entries), len(saved["wander"])
        size = len(entries) + wander
        kept = np.delete(np.arange(size), slice(first, first + wander))
        assumed, estimate = (unpack(part, (size,))[kept] for part in saved["noise"][:2])
        if wander == 1:  # then all the sensors read one thing, and it is part of each one's noise
            own = [entry.kind == "noise" and entry.is_variance for entry in entries]
            assumed[own] += (slow := abs(unpack(saved["noise"][0], (size,))[first]))
            estimate[own] += slow
        information = unpack(saved["noise"][2], (size, size))[np.ix_(kept, kept)]
        result["noise"] = [pack(assumed), pack(estimate), pack(information)]
    return result
