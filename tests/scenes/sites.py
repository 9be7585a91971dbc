"""Sites drawn at random, so that no rule can be written for any one of them.

Each is fair. The sensors' offsets and gains are symmetric about the truth, one sound sensor is prompt, and a
fault is one that the other readings can expose.
"""

import numpy as np

from tests.scenes.scene import Scene

TICKS = 1500


def _room(s):
    return np.sin(s.tick / s.about(150)) + s.wander(0.5, s.about(200))


def _machine(s):
    return s.spells((30, 200), (20, 200)) * s.rng.uniform(0.5, 2, 9)[s.tick // 170] + 0.0


def _oven(s):
    return s.lagged(s.spells((100, 300), (100, 300)), s.about(25)) + 0.1


def _river(s):
    return 1 + s.lagged(40 * s.rng.exponential(1, TICKS) * (s.rng.random(TICKS) < 0.006), s.about(50))


def _wind(s):
    return np.abs(2 + s.wander(1, 100) + s.wander(0.5, 3))


def _discharge(s):
    return 4 - (s.tick % int(s.about(600)) / 600) ** 2


SIGNALS = _room, _machine, _oven, _river, _wind, _discharge

# Each takes the scene, the readings in deviations of the signal, and a mask of the ticks since the onset. The
# number is how many sensors it takes to expose the fault.
FAULTS = {
    "spikes": (1, lambda s, y, on: y + 6 * (s.rng.random(TICKS) < 0.015)),
    "sends codes": (1, lambda s, y, on: np.where(s.spells((60, 250), (1, 3)), -40.0, y)),
    "freezes": (2, lambda s, y, on: np.where(on, y[on.argmax()], y)),
    "hisses": (2, lambda s, y, on: y + on * s.noise(0.6)),
    "comes loose for a while": (3, lambda s, y, on: y - 1.5 * (on & (on.cumsum() < 250))),
    "loses gain": (3, lambda s, y, on: y * (1 - 0.5 * np.minimum(on.cumsum() / 400, 1))),
    "saturates": (3, lambda s, y, on: np.minimum(y, np.quantile(y, 0.8))),
}


def site(seed):
    """Its `label` says what was drawn."""
    s = Scene(seed, 10, TICKS)
    rng, signal, count = s.rng, SIGNALS[seed % len(SIGNALS)], int(s.rng.choice([1, 2, 3, 3, 4, 5]))
    truth = signal(s)
    truth, unit = truth / truth.std(), 10 ** rng.uniform(0, 2)
    noise, manner = 10 ** rng.uniform(-2, -1), rng.choice(["each tick", "each tick", "slowly", "on change"])
    fault = rng.choice([None, *(name for name, (fewest, _) in FAULTS.items() if count >= fewest)])
    lags = count > 2 and rng.random() < 0.3
    ranks = rng.permutation(np.arange(count) - (count - 1) / 2)
    offsets, gains = ranks * noise * rng.choice([0, 2]), 1 + ranks * rng.choice([0, 0.03])
    digits = int(np.ceil(-np.log10(unit * noise))) + 1
    for place in range(count):
        seen = s.lagged(truth, rng.uniform(2, 8)) if lags and place == 1 else truth
        y = gains[place] * seen + offsets[place] + s.noise(noise * rng.uniform(0.5, 2))
        y += s.wander(noise * rng.choice([0, 1]) * (count > 1), 50)
        failing = fault is not None and place == count - 1
        if failing:
            y = FAULTS[fault][1](s, y, s.tick > s.about(700))
        sending = {
            "slowly": {"every": int(rng.integers(2, 5)), "first": place},
            "on change": {"every": 50, "change": 5 * noise * unit, "hold": True},
        }
        s.sensor(f"s{place}", unit * y, digits, flaky=failing, **sending.get(manner, {}))
    s.label = f"{signal.__name__[1:]}, {count} sensors, {manner}" + ", one lags" * lags
    s.label += f", one {fault}" if fault else ""
    return s.of(unit * truth)
