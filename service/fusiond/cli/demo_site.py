"""The demo's parts: a broker, simulated sensors, a worker for each, and a centre."""

import asyncio
import gc
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from pathlib import Path

from fusiond.cli import demo_ports, demo_workers
from fusiond.cli.demo_score import Score
from fusiond.config.group import Group
from fusiond.config.load import load_config
from fusiond.config.positions import anchors
from fusiond.config.schema import Broker
from fusiond.config.states import coordinate_names
from fusiond.config.templates import sampled
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.mqtt.connection import connect
from fusiond.daemon.service import Service
from fusiond.daemon.web.live import Live, Workshop
from fusiond.model.equations import state_turns
from fusiond.model.resolve import resolve
from fusiond.records import Outcome
from sensors_sim import Simulation, node
from sensors_sim.faults import BLOCKED, FAULTS

_PERIODS = 0.05, 0.1  # seconds: any machine keeps up with the one, and the other is still worth watching
# Seconds. The first blockage comes once the anchors are learned, and each lasts long enough to be seen.
_FIRST_BLOCK, _BLOCKED_FOR, _BLOCKS_EVERY = 12.0, 15.0, 40.0


class Site:
    centre: Service
    broker: str
    page: str

    def __init__(
        self,
        path: Path,
        seed: int,
        split: bool = False,
        http: str | None = None,
        mqtt_port: int | None = None,
    ) -> None:
        self._http, self._mqtt_port = http, mqtt_port
        self._split = split
        self._path = path
        self._seed = seed
        example = sampled(load_config(path))
        self.name, group = next(iter(example.groups.items()))
        self.group = _for_watching(group)
        self.speed = group.period / self.group.period  # as a multiple of real time
        self._config = example.model_copy(update={"broker": None, "groups": {self.name: self.group}})
        self.axes = coordinate_names(self.group)
        self.score = Score(
            self.group.period, list(self.group.sensors), len(self.axes), state_turns(resolve(self.group))
        )
        self.blocked: list[str] = []  # the anchors that the demo itself has blocked so far
        self._in_turn = anchors(self.group)  # those that it will, until the viewer takes over
        self._began: float | None = None
        self.broken: dict[tuple[str, str], str | None] = {}
        self.pids: dict[str, int] = {}  # of each sensor's worker, if that is a process of its own
        self._workers: dict[str, Service] = {}  # otherwise
        self._simulation: Simulation | None = None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[asyncio.Task[None]]:
        """Yields the simulator's task, which ends only if it fails."""
        async with AsyncExitStack() as stack:
            settings = await demo_ports.start_broker(stack, self._mqtt_port)
            self.broker = f"mqtt://{settings.listen}"
            self._config = self._config.model_copy(update={"embedded": settings})
            self.centre = Service(self._path, self._config, Assignment("centre"), local=not self.axes)
            self.centre.observers.append(self.score.add_estimate)
            faults = (BLOCKED, *FAULTS) if self.axes else FAULTS
            live = Live(self.centre, Workshop(faults, self._obey, self.broken, self.score.truth, self.counts))
            self.page = await demo_ports.start_page(stack, self._http, live)
            parts = [demo_workers.as_task(self.centre), *map(self._worker, self.group.sensors)]
            await demo_workers.until_connected([await stack.enter_async_context(part) for part in parts])
            # A busy machine must not look like a lost broker: the simulator does not reconnect.
            patient = Broker.model_validate({"url": self.broker, "keepalive": 3600})
            client = await stack.enter_async_context(connect(patient))
            groups = self._config.groups
            gc.freeze()  # or a full collection walks every imported module, and delays a tick
            sensors = asyncio.create_task(
                node.publish(groups, client, self._seed, on_start=self._started, on_truth=self._tick)
            )
            stack.callback(sensors.cancel)
            stack.callback(self.centre.observers.clear)
            yield sensors

    def counts(self, sensor: str) -> dict[Outcome, int]:
        """The sensor's worker sees every reading, and the centre's guard judges those that it passes on."""
        seen, judged = (
            part.pipeline.engine.report(self.name, part.clock()).sensors[sensor].counts
            for part in (self._workers.get(sensor, self.centre), self.centre)
        )
        return seen | {"used": judged["used"], "outlier": judged["outlier"]}

    def _worker(self, sensor: str) -> AbstractAsyncContextManager[Callable[[], bool]]:
        if self._split:
            return demo_workers.as_process(self._path, self._config, sensor, self.pids)
        self._workers[sensor] = demo_workers.worker(self._path, self._config, sensor)
        return demo_workers.as_task(self._workers[sensor])

    def _started(self, simulation: Simulation) -> None:
        self._simulation = simulation

    def _tick(self, group: str, t: float, x: list[float]) -> None:
        self.score.add_truth(group, t, x)
        self._began = self._began or t
        turn, since = divmod(t - self._began - _FIRST_BLOCK, _BLOCKS_EVERY)
        if self._in_turn and turn >= 0:
            anchor = self._in_turn[(int(turn) + 1) % len(self._in_turn)]
            kind = BLOCKED if since < _BLOCKED_FOR else None
            if kind != self.broken.get((group, anchor)):
                self._set_fault(group, anchor, kind)
                self.blocked += [anchor] * (anchor not in self.blocked)

    def _obey(self, group: str, sensor: str, kind: str | None) -> None:
        self._set_fault(group, sensor, kind)
        self._in_turn = []

    def _set_fault(self, group: str, sensor: str, kind: str | None) -> None:
        if self._simulation is not None:
            self._simulation.set_fault(group, sensor, kind)
            self.broken[group, sensor] = kind


def _for_watching(group: Group) -> Group:
    """The examples' equations count in ticks, so they hold at any pace.

    The simulated sensors read this machine's clock: a late stamp is a busy machine, and never a wrong clock.
    """
    sensors = {name: sensor.model_copy(update={"clock": "trust"}) for name, sensor in group.sensors.items()}
    period = min(max(group.period, _PERIODS[0]), _PERIODS[1])
    return group.model_copy(update={"period": period, "sensors": sensors})
