"""CPU time of 200 tags with 8 anchors each, beside FilterPy's extended filters on the same readings."""

import gc
import time
from collections import Counter

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from tests.benchmarks.markdown import print_table
from tests.engine.rig import START
from tests.position.scenes import HALL, anchored, ranges, rms, walks

TAGS, PEERS, PERIOD, NOISE = 200, 20, 0.1, 0.05**2
WARM_UP, TICKS, TURN = 64, 192, 8
F = np.kron([[1, PERIOD], [0, 1]], np.eye(2))
GAMMA = np.kron([[PERIOD**2 / 2], [PERIOD]], np.eye(2))


class Extended:
    """With `offsets`: a state for each anchor's, and more variance for a reading past 3 deviations."""

    def __init__(self, start, offsets):
        self.offsets, size = offsets, 4 + 8 * offsets
        self.filter = peer = ExtendedKalmanFilter(size, 8)
        peer.x, peer.P = np.r_[start, np.zeros(size - 2)], np.diag([1.0] * 4 + [0.04] * (size - 4))
        peer.F[:4, :4], peer.Q, peer.R = F, np.zeros((size, size)), NOISE * np.eye(8)
        peer.Q[:4, :4], self.H = GAMMA @ GAMMA.T, np.c_[np.zeros((8, 4)), np.eye(8)][:, :size]

    def reads(self, x):
        return np.linalg.norm(x[:2] - HALL, axis=1) + (x[4:] if self.offsets else 0.0)

    def slopes(self, x):
        away = x[:2] - HALL
        self.H[:, :2] = away / np.linalg.norm(away, axis=1, keepdims=True)
        return self.H

    def step(self, y):
        peer, R = self.filter, None
        if self.offsets:
            H = self.slopes(peer.x)
            squares = (y - self.reads(peer.x)) ** 2 / ((H @ peer.P * H).sum(axis=1) + NOISE)
            R = np.diag(NOISE * np.maximum(squares / 9, 1))
        peer.update(y, self.slopes, self.reads, R)
        place = peer.x[:2].copy()
        peer.predict()
        return place


class Tags:
    def __init__(self, groups):
        self.centre = Centre({f"g{tag}": Group.model_validate(group) for tag, group in enumerate(groups)})
        self.channels = [channel for *_, channel in self.centre.sources()]

    def step(self, tick, readings):
        now = START + tick * PERIOD
        for channel, y in zip(self.channels, readings, strict=True):
            channel.offer(y, now, now)
        return self.centre.advance(now)[0].x[:, :2]


def stated(start, guard):
    initial = {"mean": [*start, 0, 0], "covariance": np.eye(4).tolist()}
    model = {"process_noise": np.eye(2).tolist(), "initial": initial}
    return anchored(HALL, every_sensor={"noise": NOISE}, model=model, guard=guard)


def main():
    random = np.random.default_rng(0)
    track = walks(random, TAGS, WARM_UP + TICKS, PERIOD)
    readings = ranges(random, track, HALL, loss=0)
    ours = {
        "fusiond, all stated, `guard: false`": Tags([stated(start, False) for start in track[:, 0]]),
        "fusiond, all stated": Tags([stated(start, True) for start in track[:, 0]]),
        "fusiond, nothing stated": Tags([anchored(HALL)] * TAGS),
    }
    peers = {
        "FilterPy": [Extended(start, False) for start in track[:PEERS, 0]],
        "FilterPy with offsets and a gate": [Extended(start, True) for start in track[:PEERS, 0]],
    }
    seconds, places = Counter(), {label: [] for label in (*ours, *peers)}
    for first in range(0, WARM_UP + TICKS, TURN):
        ticks = range(first, first + TURN)
        listed = [readings[:, tick].reshape(-1, 1).tolist() for tick in ticks]
        for label, found in places.items():
            gc.freeze()
            began = time.process_time()
            for tick, each in zip(ticks, listed, strict=True):
                if label in ours:
                    found.append(ours[label].step(tick, each))
                else:
                    found.append(
                        [peer.step(y) for peer, y in zip(peers[label], readings[:, tick], strict=False)]
                    )
            seconds[label] += (first >= WARM_UP) * (time.process_time() - began) / len(found[-1])
    np.testing.assert_allclose(np.array(places[next(iter(ours))])[:, :PEERS], places["FilterPy"], atol=1e-9)
    rows = []
    for label, found in places.items():
        errors = np.linalg.norm(
            np.array(found)[WARM_UP:, :PEERS] - track[:PEERS, WARM_UP:].swapaxes(0, 1), axis=-1
        )
        ratios = [f"{seconds[label] / seconds[peer]:.2f}" for peer in peers]
        rows.append([label, f"{1e6 * seconds[label] / TICKS:.0f}", *ratios, f"{rms(errors):.3f}"])
    print_table(
        f"{TAGS} tags", ["", "CPU µs an estimate", *(f"over {peer}" for peer in peers), "RMSE, m"], rows
    )
