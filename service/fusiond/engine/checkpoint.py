"""A group's state as plain data: what it belongs to, and how it is matched to a changed configuration.

Each stage saves and loads a section of its own. It holds what the state means (predictions, covariances,
parameters and what is known of them), and nothing of how the engine keeps it.
"""

from typing import Any, NamedTuple

import numpy as np

from fusiond.consensus import Heritage
from fusiond.estimation.linalg import Indices
from fusiond.estimation.stored import Saved, carry_over, pack, unpack
from fusiond.intake.grid import checked_tick
from fusiond.intake.group import GroupIntake
from fusiond.model import identity
from fusiond.model.group import GroupModel
from fusiond.records import DISTRUSTED
from fusiond.tuning.calibration import families
from fusiond.tuning.learner import Learner

VERSION = 2
DAMAGE = LookupError, TypeError, ValueError, AttributeError, ArithmeticError  # what loading bad data raises
_CHANGED = "its configuration has changed"


class UnfitError(Exception):
    """An intact checkpoint that is of no use. The message says why the group starts afresh."""


class Match(NamedTuple):
    """Where each present sensor and value was among the saved ones; −1 for one that is new."""

    sensors: list[int]
    values: Indices
    names: dict[str, str]  # the saved name of each sensor that is not new
    unchanged: bool  # the same mathematics, and the same sensors in the same order

    @staticmethod
    def tick(saved: Saved) -> int:
        """The one that the saved filters predict."""
        return checked_tick(saved["intake"]["parked"])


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
    if saved["version"] != VERSION:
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


def inherit(
    saved: Saved, match: Match, model: GroupModel
) -> tuple[dict[str, Heritage], tuple[int, float, float] | None, float]:
    """What a `Learner` knew, for a consensus: the sensors, the filter's state, and the process noise."""
    learner = Learner(model.system, model.unknowns)
    learner.load(saved["learner"], match.sensors, match.values)
    (offset, scale), fit, known = model.calibration(), learner.calibration, {}
    figures = offset + scale * fit.published_intercept, scale * fit.scale, learner.noise(), learner.counts
    for name, place, *own in zip(
        model.group.sensors, match.sensors, *(f.tolist() for f in figures), strict=True
    ):
        if place >= 0 and own[3] > 0:
            verdict = saved["intake"]["sensors"][place]["verdict"]
            known[name] = Heritage(own[0], own[1], own[2], own[3], verdict if verdict in DISTRUSTED else None)
    state = None
    if model.by_consensus and "filters" in saved and saved["filters"]["belief"] is not None:
        mean, variance = (unpack(part, (1,)).item() for part in saved["filters"]["belief"])
        state = match.tick(saved) - 1, mean + float(fit.shift[0]), abs(variance)
    elif saved["intake"]["parked"] is not None:  # then from the newest readings
        last = (
            carry_over(unpack(saved["repeats"]["last"], finite=False), match.values, np.nan) - figures[0]
        ) / figures[1]
        sound = [
            y
            for name, y in zip(model.group.sensors, last, strict=True)
            if name in known and not known[name].verdict and y == y
        ]
        state = (match.tick(saved) - 1, float(np.median(sound)), float(figures[2].max())) if sound else None
    return known, state, float(learner.plant().process_noise[0, 0])


def summary(saved: Saved, match: Match) -> tuple[dict[str, Heritage], float | None]:
    """What a consensus knew, for a `Learner`: the sensors, and the process noise."""
    known = {
        name: Heritage(*saved["summary"][old]) for name, old in match.names.items() if old in saved["summary"]
    }
    if not all(np.isfinite(own[:4]).all() and own.gain and own.noise >= 0 for own in known.values()):
        raise ValueError("a figure is out of range")
    return known, None if saved["process_noise"] is None else float(saved["process_noise"])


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
        information = unpack(saved["noise"][2], (size, size))[np.ix_(kept, kept)]
        result["noise"] = [pack(assumed), pack(estimate), pack(information)]
    return result
