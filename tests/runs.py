"""Simulated runs through the engine."""

import itertools
from typing import NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.config.topics import input_topic, sensor_topic
from fusiond.engine.centre import Centre
from sensors_sim import Simulation
from tests.services import run_fusiond


def fusiond(*arguments, status=0, anew=False):
    """Run the command as a user would."""
    result = run_fusiond(*arguments, anew=anew, timeout=None)  # a benchmark's replay takes minutes
    assert result.returncode == status, result.stderr
    return result


def copies(group, count):
    """Independent runs of one configuration, as groups that one engine steps together."""
    group = Group.model_validate(group)
    return {f"run{i}": group for i in range(count)}


def channels(engine):
    return {
        input_topic(group, source) if sensor is None else sensor_topic(group, sensor, source): channel
        for group, sensor, source, channel in engine.sources()
    }


def drive(centre, packets):
    """Feed (received, topic, {"t", "y"}) packets to a centre, and yield its blocks of estimates."""
    by_topic = channels(centre)
    for now, together in itertools.groupby(packets, key=lambda packet: packet[0]):
        if now >= centre.deadline:
            yield from centre.advance(now)
        for _, topic, payload in together:
            y = payload["y"]
            by_topic[topic].offer(y if isinstance(y, list) else [y], payload["t"], now)
        yield from centre.advance(now)
    yield from centre.finish()


def estimates(groups, packets):
    return [estimate for block in drive(Centre(groups), packets) for estimate in block.each()]


def simulate(groups, ticks, seed=0):
    return [packet for step in Simulation(groups, seed, ticks=ticks) for packet in step.packets]


class Run(NamedTuple):
    """Arrays over (ticks, groups, ...), NaN where a group published nothing."""

    error: np.ndarray
    P: np.ndarray
    local_error: np.ndarray  # (ticks, groups, sensors, n)

    def since(self, tick):
        return Run(*(part[tick:] for part in self))

    @property
    def mse(self):
        return float(np.nanmean((self.error**2).sum(axis=-1)))

    @property
    def published(self):
        return float(np.nanmean(np.trace(self.P, axis1=-2, axis2=-1)))

    @property
    def local_mse(self):
        return np.nanmean((self.local_error**2).sum(axis=-1), axis=(0, 1))

    @property
    def nees(self):
        """The mean of eᵀ P⁻¹ e for each direction in which P admits an error."""
        present = ~np.isnan(self.error[..., 0])
        error, P = self.error[present], self.P[present]
        unit = np.sqrt(np.diagonal(P, axis1=-2, axis2=-1))
        values, vectors = np.linalg.eigh(P / unit[:, :, None] / unit[:, None, :])
        kept = values > 1e-9
        return float((np.vecmat(error / unit, vectors)[kept] ** 2 / values[kept]).mean())

    def excess(self):
        """Squared error over published variance for each state, and the standard error of that ratio.

        The standard error comes from the scatter between groups, which are independent.
        """
        variance = np.nanmean(np.diagonal(self.P, axis1=-2, axis2=-1), axis=(0, 1))
        ratios = np.nanmean(self.error**2, axis=0) / variance
        return ratios.mean(axis=0), ratios.std(axis=0, ddof=1) / len(ratios) ** 0.5


def run(groups, ticks, seed=0, *, believed=None, local=False):
    """Simulate groups of one period and shape, and fuse them as `believed` describes them, if given."""
    return Recording(groups, ticks, seed).fuse(believed or groups, local=local)


class Recording:
    """One simulation, which can be fused several times."""

    def __init__(self, groups, ticks, seed=0):
        simulation = Simulation(groups, seed, ticks=ticks)
        self._start, self._packets, truth = simulation.time, [], []
        for step in simulation:
            truth.append([x for _, _, x in step.truth])
            self._packets.append(step.packets)
        self._truth = np.array(truth)

    def fuse(self, groups, *, since=0, local=False):
        """`since` is the first tick that the engine hears."""
        first, shape = next(iter(groups.values())), self._truth.shape
        column = {name: i for i, name in enumerate(groups)}
        x, P = np.full(shape, np.nan), np.full((*shape, shape[2]), np.nan)
        locals_ = np.full((*shape[:2], len(first.sensors) if local else 0, shape[2]), np.nan)
        for block in drive(Centre(groups, local=local), itertools.chain.from_iterable(self._packets[since:])):
            row, columns = (
                round((block.t - self._start) / first.period),
                [column[name] for name in block.groups],
            )
            if 0 <= row < shape[0]:
                at = row, slice(None) if columns == list(range(shape[1])) else columns
                x[at], P[at] = block.x, block.P
                if local:
                    locals_[at] = block.local
        return Run(x - self._truth, P, locals_ - self._truth[:, :, None])
