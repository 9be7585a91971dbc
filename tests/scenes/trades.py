"""Scenes from other trades. All values are invented.

Each `limit` was set before the scene was first run: 1.1 where the plain answer is hard to beat, and less
where a sensor is noisy or faulty.
"""

import numpy as np

from tests.scenes.homes import scene
from tests.scenes.scene import Scene

SCENES = {}


@scene(1.1, SCENES)
def pump_pressure(seed):
    """A pump has three speeds. One of two transmitters sits behind a snubber, and reads a tenth low."""
    s = Scene(seed, 5, 3000)
    speed = s.spells((100, 300), (100, 400)) * (1.0 + s.spells((150, 400), (60, 200)))
    x = s.lagged(s.about(2.5) * speed, 2) + (speed > 0) * s.wander(0.05, 15)
    s.sensor("direct", x * 1.05 + s.noise(0.01 + 0.02 * x), 2)
    s.sensor("snubbed", s.lagged(x, 4) * 0.95 + s.noise(0.01), 2)
    return s.of(x)


@scene(1.1, SCENES)
def freezer_defrost(seed):
    """The compressor saws up and down, and a defrost comes four times a day. One probe lies in glycol."""
    s = Scene(seed, 60, 4320)
    saw = np.abs(s.tick % 40 - 28) / np.where(s.tick % 40 < 28, 28, 12)
    x = -20 + s.about(3) * saw + s.lagged(s.about(16) * (s.tick % 360 > 340), 8)
    s.sensor("air", x + 0.2 + s.noise(0.1), 1)
    s.sensor("shelf", s.lagged(x, 3) - 0.2 + s.noise(0.1), 1)
    s.sensor("glycol", s.lagged(x, s.about(15)) + s.noise(0.05), 1)
    return s.of(x)


@scene(0.8, SCENES)
def battery_voltage(seed):
    """A bank charges by day and sags under loads. A cheap converter is noisy, and now and then reads 0."""
    s = Scene(seed, 30, 4000)
    x = 52 + s.daily(2, peak=14) - s.about(0.8) * s.spells((40, 300), (4, 60)) + s.wander(0.02, 50)
    s.sensor("bms", x + 0.02 + s.noise(0.01), 1, every=2)
    s.sensor("shunt", x - 0.02 + s.noise(0.01), 2)
    s.sensor("adc", (x + s.noise(0.3)) * (s.rng.random(s.ticks) > 0.02), 2, flaky=True)
    return s.of(x)


@scene(0.9, SCENES)
def greenhouse_drift(seed):
    """Five hygrometers report in turn. One ages by several points a day."""
    s = Scene(seed, 60, 4800, range=[0, 100])
    x = 68 + s.daily(15, peak=4) + s.wander(3, 60)
    drift = s.about(12) * np.maximum(s.hours - 30, 0) / 24
    for first, offset in enumerate((1.0, -1.5, 0.5, 0.0, 0.0)):
        y = x + offset + s.wander(0.4, 200) + s.noise(0.5) - drift * (first == 4)
        s.sensor(f"h{first}", y, 1, every=5, first=first, broken=drift > 10 if first == 4 else None)
    return s.of(x)


@scene(1.1, SCENES)
def engine_speed(seed):
    """Stops, idles and revs. The pick-up misses teeth, and the bus rounds to 25."""
    s = Scene(seed, 1, 3600)
    running = ~s.spells((500, 900), (60, 200))
    x = s.lagged(running * (800 + 1500 * np.maximum(s.wander(0.7, 25), 0)), 2)
    s.sensor(
        "pickup",
        np.round(x * (1 + s.noise(0.004)) * np.where(s.rng.random(s.ticks) < 0.01, 0.5, 1)),
        0,
        flaky=True,
    )
    s.sensor("bus", 25 * np.round(x / 25), 0)
    s.sensor("alternator", x * (1.02 + s.noise(0.015)), 0)
    return s.of(x)


@scene(0.5, SCENES)
def fouled_ph(seed):
    """Three electrodes in a tank. One fouls over an afternoon, and is cleaned a day later."""
    s = Scene(seed, 60, 4320)
    x = 7.2 + s.wander(0.1, 150) + s.lagged(0.4 * s.spells((300, 600), (20, 40)), 10)
    fouling = s.about(0.8) * np.clip((s.tick - 1500) / 300, 0, 1) * (s.tick < 2100)
    s.sensor("a", x + fouling + s.noise(0.03), 2, broken=fouling > 0.3)
    s.sensor("b", x + 0.01 + s.noise(0.04), 2)
    s.sensor("c", x - 0.01 + s.noise(0.04), 2)
    return s.of(x)


@scene(1.1, SCENES)
def hive_scale(seed):
    """One load cell. The colony gains by day, and the keeper lifts off a box for a few minutes."""
    s = Scene(seed, 60, 4320)
    x = 42 + np.cumsum(s.daily(0.002)) + s.wander(0.01, 30) - s.about(12) * s.spells((500, 1200), (8, 30))
    s.sensor("cell", x + s.noise(0.05), 2)
    return s.of(x)


@scene(0.5, SCENES)
def turbidity_with_lab(seed):
    """Two probes of one make read high and grow a film. A bench meter checks them every two hours."""
    s = Scene(seed, 60, 5760)
    x = np.exp(1.5 + s.wander(0.4, 200))
    film = s.about(1.0) * s.tick / s.ticks
    s.sensor("a", 1.3 * x + film + s.noise(0.15), 2)
    s.sensor("b", 1.2 * x + film + 0.3 + s.noise(0.15), 2)
    s.sensor("bench", x + s.noise(0.05), 2, every=120, first=30, reference=True)
    return s.of(x)


@scene(1.1, SCENES)
def water_flow(seed):
    """Taps open for a few readings. The turbine stalls at a trickle, and the ultrasonic meter never rests."""
    s = Scene(seed, 10, 4320)
    x = s.spells((20, 200), (2, 25)) * np.exp(2 + s.wander(0.5, 60)) + 0.3 * s.spells((500, 900), (50, 100))
    s.sensor("turbine", np.where(x > 0.5, x * (1.02 + s.noise(0.02)), 0), 1, flaky=True)
    s.sensor("ultrasonic", x * 0.98 + s.noise(0.08), 2)
    return s.of(x)


@scene(0.5, SCENES)
def kiln_open_thermocouple(seed):
    """A firing. One of three thermocouples breaks on the way up, and its amplifier reads full scale."""
    s = Scene(seed, 30, 2880)
    x = s.lagged(np.interp(s.tick, (0, 200, 1300, 1600, 2880), (20, 20, 1100, 1100, 150)), 15)
    broken = s.tick > s.about(900)
    s.sensor("top", np.where(broken, 1372, x * 1.005 + s.noise(1)), 0, broken=broken)
    s.sensor("middle", x + s.noise(1.5), 1)
    s.sensor("bottom", x * 0.995 + s.noise(1.5), 1)
    return s.of(x)
