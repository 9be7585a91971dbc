"""The accuracy of a group that has no steady state to solve for, found by running it on its own equations."""

from collections import defaultdict

import numpy as np

from fusiond.config.group import Group, Link
from fusiond.engine.centre import Centre
from fusiond.errors import ConfigError
from fusiond.estimation.angles import wrapped
from fusiond.estimation.linalg import Array, outer
from fusiond.model.group import GroupModel
from fusiond.model.trajectory import Trajectory, input_ranges

RUNS, TICKS = 32, 300  # the second half of each run counts, so a deviation is good to about a tenth


def errors(group: Group, subsets: list[list[str]]) -> list[Array | None]:
    """For each subset of the sensors, the mean square error of the states; None if it gives no estimates.
    Every subset sees the same runs. For linear equations it is the filter's own covariance, which is then
    exact."""
    model = GroupModel(group)
    equations, resolved, random = model.equations, model.group, np.random.default_rng(0)
    assert equations is not None
    for name, sensor in group.sensors.items():
        if sensor.covariance is not None:
            reason = "leaves nothing to design: the accuracy is that which the other estimator sends"
            raise ConfigError(("sensors", name, "covariance"), reason)
    truth = Trajectory(equations, input_ranges(resolved), equations.numbers.density, random, RUNS)
    plain = {name: sensor.model_copy(update={"clock": "trust"}) for name, sensor in group.sensors.items()}
    patient = group.model_copy(update={"timeout": TICKS * group.period, "guard": False, "sensors": plain})
    centre = Centre({f"{subset} {run}": patient for subset in range(len(subsets)) for run in range(RUNS)})
    offers = defaultdict(list)  # by the source's name and the run
    for name, sensor_name, _, channel in centre.sources():
        subset, run = map(int, name.split())
        if sensor_name is None or sensor_name in subsets[subset]:
            offers[sensor_name or f"input {channel.name}", run].append(channel.offer)
    offsets, gains = model.calibration()
    sizes, axes = np.linalg.eigh(equations.numbers.noise)
    spans = dict(zip(resolved.sensors, model.plant.spans, strict=True))
    controls = {name: slice(place, place + 1) for place, name in enumerate(resolved.model.inputs)} or {
        "input": slice(None)
    }
    arriving: defaultdict[int, list[tuple[str, int, list[float], float]]] = defaultdict(list)
    states, n = dict[int, Array](), len(equations.names)
    totals, counts = np.zeros((len(subsets), n, n)), np.zeros(len(subsets))
    first = round(
        (0.0 if (initial := resolved.model.initial) is None else initial.time or 0.0) / group.period
    )
    published = []
    for tick in range(TICKS):
        now, states[first + tick] = (first + tick) * group.period, truth.x
        noise = random.standard_normal((RUNS, len(sizes))) * np.sqrt(sizes.clip(0)) @ axes.T
        readings = (truth.readings() + noise) * gains + offsets
        inputs = truth.u + random.standard_normal(truth.u.shape) * np.sqrt(equations.numbers.input_variance)
        for run in range(RUNS):
            arriving[tick] += [
                (f"input {name}", run, inputs[run, span].tolist(), now) for name, span in controls.items()
            ]
            for name, sensor in resolved.sensors.items():
                if (delay := _delay(sensor.link or Link(), tick, random)) is not None:
                    arriving[tick + delay].append((name, run, readings[run, spans[name]].tolist(), now))
        published += centre.advance(now)
        for name, run, values, stamp in arriving.pop(tick, ()):
            for offer in offers[name, run]:
                offer(values, stamp, now)
        published += centre.end_tick(now)
        with np.errstate(all="ignore"):
            truth.step()
    for block in published:
        if (described := block.tick - group.lag) in states and described - first >= TICKS // 2:
            subsets_of, runs = np.array([name.split() for name in block.groups], int).T
            error = block.x - states[described][runs]
            error = wrapped(error, equations.turns)
            known = np.isfinite(error).all(axis=1)
            np.add.at(totals, subsets_of[known], (block.P if equations.is_linear else outer(error))[known])
            np.add.at(counts, subsets_of[known], 1)
    return [total / count if count else None for total, count in zip(totals, counts, strict=True)]


def _delay(link: Link, tick: int, random: np.random.Generator) -> int | None:
    """None if the reading is not sent, or is lost."""
    chances = link.delay or link.age or [1.0]
    delay = int(np.searchsorted(np.cumsum(chances), random.random())) if chances != [1.0] else 0
    return None if tick % link.every or delay == len(chances) else delay
