"""Every group of a configuration, stepped together in time."""

import heapq
import zlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fusiond.config.group import Group
from fusiond.config.inputs import streams
from fusiond.config.topics import input_topic
from fusiond.config.units import SAME, conversions
from fusiond.errors import ConfigError, RunError
from fusiond.model import lowering, varying
from fusiond.model.resolve import resolve
from sensors_sim.device import Device
from sensors_sim.draws import seeds
from sensors_sim.equations import EquationPlant, is_written_as_equations
from sensors_sim.faults import Fault
from sensors_sim.link import Payload
from sensors_sim.payloads import Envelope, joined
from sensors_sim.plant import Plant
from sensors_sim.receivers import HOME, in_degrees
from sensors_sim.stand_ins import complete, walks
from sensors_sim.walker import Walker

EPOCH = 1_767_225_600.0  # 2026-01-01 UTC: a fixed start makes a seeded log the same every day
BLOCK = 100  # ticks drawn at a time
LONGEST_CATCH_UP = 100_000  # ticks from a stated `initial.time` to the start


class Step(NamedTuple):
    """One instant: the states of the groups that tick at it, and the packets that arrive."""

    truth: list[tuple[str, float, list[float]]]  # group, t, x
    packets: list[tuple[float, str, Payload]]  # received, topic, payload


class Simulation:
    """Simulated plants, sensors and links. The same seed gives the same data.

    Each group has random numbers of its own, so adding one changes no other. With no `start`, time begins
    at the earliest stated `initial.time`, else at `EPOCH`. With `ticks`, each group ends after so many.
    Under `model: location`, the true state is in metres from `home`, a latitude and a longitude.
    """

    def __init__(
        self,
        groups: Mapping[str, Group],
        seed: int = 0,
        start: float | None = None,
        ticks: int | None = None,
        home: tuple[float, float] = HOME,
    ) -> None:
        if start is None:
            initials = [group.model.initial for group in groups.values()]
            start = min((i.time for i in initials if i is not None and i.time is not None), default=EPOCH)
        self._sites: dict[str, _Site] = {}
        for name, group in groups.items():
            try:
                if group.formula is None:  # a formula has no sensors of its own
                    self._sites[name] = _Site(name, group, seed, start, ticks, home)
            except ConfigError as error:
                raise error.under("groups", name) from None
        self._due = [(site.time, i, site) for i, site in enumerate(self._sites.values()) if ticks != 0]
        heapq.heapify(self._due)

    @property
    def time(self) -> float | None:
        """The instant of the next step; None after the last."""
        return self._due[0][0] if self._due else None

    def step(self) -> Step:
        step, now = Step([], []), self.time
        while self._due and self._due[0][0] == now:
            _, order, site = heapq.heappop(self._due)
            site.step(step)
            if site.tick != site.end:
                heapq.heappush(self._due, (site.time, order, site))
        return step

    def __iter__(self) -> Iterator[Step]:
        while self._due:
            yield self.step()

    def set_fault(self, group: str, sensor: str, kind: str | None) -> None:
        """Break a sensor from its next reading on, or mend it with None."""
        self._sites[group].set_fault(sensor, kind)

    def place(self, group: str, x: list[float]) -> list[float] | None:
        """The latitude and longitude of a true state, under `model: location`."""
        home = self._sites[group].home
        return None if home is None else in_degrees(home, x[0], x[1])


class _Site:
    """One group's plant and devices."""

    def __init__(
        self, name: str, stated: Group, seed: int, start: float, ticks: int | None, home: tuple[float, float]
    ) -> None:
        lowering.check_keys(stated)
        group, lines = complete(stated), conversions(stated)
        self._varying = stated if stated.varying else None
        self._name = name
        self._period = group.period
        random = np.random.default_rng(seeds(seed, name, "plant"))
        self._plant: Walker | Plant | EquationPlant
        if lowering.may_need_cubature(stated) and is_written_as_equations(resolved := resolve(stated)):
            self._plant = EquationPlant(resolved, group, random)
        else:
            self._plant = Walker(group, random) if walks(stated) else Plant(group.model, random, group.range)
        self.home = home if group.model.preset == "location" else None
        self.devices = {
            key: Device(name, group, key, lines.get(key, SAME), seed, self.home, errs_slowly)
            for key, sensor in stated.sensors.items()
            for errs_slowly in [self.home is not None and not isinstance(sensor.noise, list)]
        }
        self._online: dict[str, bool] = {}  # what was last said on each availability topic
        self._announces = True
        first = 0
        for device in self.devices.values():
            device.instrument.span = slice(first, first := first + len(device.instrument.deviation))
        first, self._controls = 0, []  # each with its span among the inputs, and the deviation of its noise
        for stream in (stream for stream in streams(group, name) if stream.kind == "control"):
            envelope = Envelope(stream.source, input_topic(name, stream.source), stream.name)
            std = group.model.inputs[stream.name].std if group.model.inputs else 0.0
            self._controls.append((envelope, slice(first, first := first + stream.width), std))
        self._input_noise, initial = np.random.default_rng(seeds(seed, name, "inputs")), group.model.initial
        self.tick = round(start / group.period)
        if initial is not None and initial.time is not None:
            origin = round(initial.time / group.period)
            self.tick = max(self.tick, origin)
            self._plant.run(min(self.tick - origin, LONGEST_CATCH_UP))
        self._first = self.tick
        self.end = None if ticks is None else self.tick + ticks
        # First blocks of unequal length keep a thousand groups from all drawing in the same tick.
        self._draw(1 + zlib.crc32(name.encode()) % BLOCK)

    @property
    def time(self) -> float:
        return self.tick * self._period

    def set_fault(self, sensor: str, kind: str | None) -> None:
        device = self.devices[sensor]
        deviation, blockage = device.instrument.deviation, device.instrument.blockage
        device.fault = None if kind is None else Fault(kind, deviation, device.random, blockage)
        self._announces = True

    def step(self, into: Step) -> None:
        if self._row == len(self._path.x):
            self._draw(BLOCK)
        row, t = self._row, self.time
        if not self._finite[row]:
            raise RunError(
                f"the plant of group {self._name} is unstable, and its state overflowed after "
                f"{self.tick - self._first} ticks; simulate fewer ticks"
            )
        into.truth.append((self._name, t, self._path.x[row].tolist()))
        if self._announces:
            self._announce(into, t)
        begun = len(into.packets)
        for envelope, span, std in self._controls:
            u = self._path.u[row, span] + (self._input_noise.normal(0, std) if std else 0.0)
            into.packets.append((t, envelope.topic, envelope.wrap(t, u.tolist())))
        for device in self.devices.values():
            payload = None if (self.tick - self._first) % device.every else device.send(row, t)
            if device.line is not None:
                for arrived in device.line.carry(self.tick, payload):
                    into.packets.append((t, device.envelope.topic, arrived))
            elif payload is not None:
                into.packets.append((t, device.envelope.topic, payload))
        if isinstance(self._plant, EquationPlant):
            into.packets[begun:] = joined(into.packets[begun:])
        self._row += 1
        self.tick += 1

    def _announce(self, into: Step, t: float) -> None:
        """Devices that share an availability topic are behind one bridge, which is online while any is."""
        online: dict[str, bool] = {}
        for device in self.devices.values():
            if device.availability is not None:
                online[device.availability] = online.get(device.availability, False) or device.online
        for topic, state in online.items():
            if state != self._online.get(topic):
                into.packets.append((t, topic, {"state": "online" if state else "offline"}))
        self._online, self._announces = online, False

    def _draw(self, ticks: int) -> None:
        if self._varying is not None and isinstance(self._plant, Plant):
            now, ticks = complete(varying.at(self._varying, self.time)), 1
            self._plant.retune(now.model)
            for name, device in self.devices.items():
                device.instrument.retune(now.sensors[name])
        self._path = self._plant.run(ticks)
        self._row = 0
        with np.errstate(over="ignore", invalid="ignore"):
            self._finite = np.abs(self._path.x).max(axis=1) < 1e150
            for device in self.devices.values():
                device.read(self._path)
