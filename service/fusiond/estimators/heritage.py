"""What one kind of learner hands to the other, when a change of configuration moves a group between them.

Each reads the other's checkpoint through `of_level` or `of_linear`.
"""

from math import nan
from typing import NamedTuple

import numpy as np

from fusiond.estimation.stored import Saved, carry_over, unpack
from fusiond.estimators.interface import Match
from fusiond.model.group import GroupModel
from fusiond.records import DISTRUSTED, Status
from fusiond.tuning.learner import Learner


class Known(NamedTuple):
    """Of a sensor that reads one value: reading = gain · x + offset, with the stated calibration included."""

    offset: float
    gain: float
    noise: float  # a variance
    readings: float  # on which these rest
    verdict: Status | None
    last: float = nan  # its newest reading, as it was sent


class Heritage(NamedTuple):
    sensors: dict[int, Known]  # by their present places
    process_noise: float | None
    estimate: tuple[float, float] | None = None  # the value and its variance


def of_level(saved: Saved, match: Match) -> Heritage | None:
    """None if no level estimator has saved a summary."""
    if not (section := saved.get("level") or saved.get("consensus")) or not section["summary"]:
        return None
    names = [entry[0] for entry in saved["sensors"]]
    summary = {s: section["summary"].get(names[place]) for s, place in enumerate(match.sensors) if place >= 0}
    sensors = {sensor: Known(*own) for sensor, own in summary.items() if own is not None}
    if not all(np.isfinite(own[:4]).all() and own.gain and own.noise >= 0 for own in sensors.values()):
        raise ValueError("a figure is out of range")
    return Heritage(sensors, None if section["process_noise"] is None else float(section["process_noise"]))


def of_linear(saved: Saved, match: Match, model: GroupModel) -> Heritage | None:
    """None if no linear model's learner has saved anything."""
    if "learner" not in saved:
        return None
    learner = Learner(model.system, model.unknowns)
    learner.load(saved["learner"], match.sensors, match.values)
    (stated_offsets, stated_gains), fit = model.calibration(), learner.calibration
    offsets, gains = stated_offsets + stated_gains * fit.published_intercept, stated_gains * fit.scale
    sensors, figures = {}, np.array([offsets, gains, learner.noise(), learner.counts]).T.tolist()
    sent = carry_over(unpack(saved["repeats"]["last"], finite=False), match.values, np.nan)
    for sensor, (place, (offset, gain, noise, count)) in enumerate(zip(match.sensors, figures, strict=True)):
        if place >= 0 and count > 0:
            verdict = saved["intake"]["sensors"][place]["verdict"]
            sensors[sensor] = Known(
                offset, gain, noise, count, verdict if verdict in DISTRUSTED else None, float(sent[sensor])
            )

    estimate = None
    if model.states == 1 and "filters" in saved and saved["filters"]["belief"] is not None:
        mean, variance = (unpack(part, (1,)).item() for part in saved["filters"]["belief"])
        estimate = mean + float(fit.shift[0]), abs(variance)
    elif saved["intake"]["parked"] is not None:  # then from the newest readings
        last = (sent - offsets) / gains
        if sound := [last[s] for s, own in sensors.items() if not own.verdict and last[s] == last[s]]:
            estimate = float(np.median(sound)), float(learner.noise().max())
    return Heritage(sensors, float(learner.plant().process_noise[0, 0]), estimate)
