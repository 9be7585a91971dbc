"""The demo's parts: a broker, simulated sensors, a worker for each, and a centre."""

import asyncio
import gc
import socket
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from pathlib import Path

import numpy as np

from fusiond.cli import demo_workers
from fusiond.config.group import Group
from fusiond.config.load import load_config
from fusiond.config.schema import Broker, Embedded
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.mqtt import embedded
from fusiond.daemon.mqtt.connection import connect
from fusiond.daemon.service import Service
from fusiond.daemon.web import http
from fusiond.daemon.web.live import Live, Workshop
from fusiond.engine.records import Estimates, Outcome
from fusiond.errors import RunError
from fusiond.estimation.linalg import Array
from sensors_sim import Simulation, node
from sensors_sim.faults import FAULTS

_REMEMBERED = 5_000  # ticks of truth kept for the page and for estimates that come later
_PERIODS = 0.05, 0.1  # seconds: any machine keeps up with the one, and the other is still worth watching


class Score:
    """Errors against the simulator's truth. An RMSE is the root of the mean over ticks and states."""

    def __init__(self, period: float, sensors: list[str]) -> None:
        self.estimates = 0
        self._period = period
        self._sensors = sensors
        self._truth: OrderedDict[int, Array] = OrderedDict()
        self._early: dict[int, Estimates] = {}  # predictions whose instant has not come
        self._scored = 0
        self._squares = np.zeros(1 + len(sensors))  # fused, then each local; NaN once a state is unseen
        self._counts = np.zeros(1 + len(sensors))
        self._normalised = 0.0

    def add_truth(self, _group: str, t: float, x: list[float]) -> None:
        tick = round(t / self._period)
        self._truth[tick] = np.array(x)
        if len(self._truth) > _REMEMBERED:
            self._truth.popitem(last=False)
        if tick in self._early:
            self._score(self._early.pop(tick), self._truth[tick])

    def add_estimate(self, block: Estimates) -> None:
        self.estimates += 1
        tick = round(block.t / self._period)
        if tick in self._truth:
            self._score(block, self._truth[tick])
        else:
            self._early[tick] = block

    def truth(self, _group: str, t: float) -> float | None:
        x = self._truth.get(round(t / self._period))
        return None if x is None else float(x[0])

    @property
    def fused(self) -> float | None:
        return self._rmse(0)

    @property
    def local(self) -> dict[str, float | None]:
        """None for a sensor that cannot see the whole state."""
        return {name: self._rmse(1 + index) for index, name in enumerate(self._sensors)}

    @property
    def nees(self) -> float | None:
        return self._normalised / self._scored if self._scored else None

    def _rmse(self, index: int) -> float | None:
        return float(np.sqrt(self._squares[index] / self._counts[index])) if self._counts[index] else None

    def _score(self, block: Estimates, x: Array) -> None:
        assert block.local is not None
        errors = np.vstack([block.x, block.local[0]]) - x
        squares = np.mean(errors**2, axis=1)
        self._squares += np.nan_to_num(squares)
        self._counts += np.isfinite(squares)
        # As correlations, because the variances of one model can span fourteen orders of magnitude.
        deviation = np.sqrt(np.maximum(np.diag(block.P[0]), np.finfo(float).tiny))
        correlation = block.P[0] / np.outer(deviation, deviation)
        scaled = errors[0] / deviation
        solved, _, rank, _ = np.linalg.lstsq(correlation, scaled, rcond=1e-10)
        self._normalised += float(scaled @ solved) / max(int(rank), 1)
        self._scored += 1


class Site:
    centre: Service
    broker: str
    page: str

    def __init__(self, path: Path, seed: int, split: bool = False) -> None:
        self._split = split
        self._path = path
        self._seed = seed
        example = load_config(path)
        self.name, group = next(iter(example.groups.items()))
        self.group = _for_watching(group)
        self.speed = group.period / self.group.period  # as a multiple of real time
        self._config = example.model_copy(update={"broker": None, "groups": {self.name: self.group}})
        self.score = Score(self.group.period, list(self.group.sensors))
        self.broken: dict[tuple[str, str], str | None] = {}
        self.pids: dict[str, int] = {}  # of each sensor's worker, if that is a process of its own
        self._workers: dict[str, Service] = {}  # otherwise
        self._simulation: Simulation | None = None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[asyncio.Task[None]]:
        """Yields the simulator's task, which ends only if it fails."""
        async with AsyncExitStack() as stack:
            await self._start_broker(stack)
            self.centre = Service(self._path, self._config, Assignment("centre"), local=True)
            self.centre.observers.append(self.score.add_estimate)
            live = Live(
                self.centre, Workshop(FAULTS, self._set_fault, self.broken, self.score.truth, self.counts)
            )
            self.page = await stack.enter_async_context(http.serve("127.0.0.1:9464", self.centre, live, 100))
            parts = [demo_workers.as_task(self.centre), *map(self._worker, self.group.sensors)]
            await demo_workers.until_connected([await stack.enter_async_context(part) for part in parts])
            # A busy machine must not look like a lost broker: the simulator does not reconnect.
            patient = Broker.model_validate({"url": self.broker, "keepalive": 3600})
            client = await stack.enter_async_context(connect(patient))
            groups = self._config.groups
            gc.freeze()  # or a full collection walks every imported module, and delays a tick
            sensors = asyncio.create_task(
                node.publish(
                    groups, client, self._seed, on_start=self._started, on_truth=self.score.add_truth
                )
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

    async def _start_broker(self, stack: AsyncExitStack) -> None:
        settings = Embedded()
        try:
            await stack.enter_async_context(embedded.serve(settings))
        except RunError:  # the usual port is taken
            settings = Embedded(listen=f"127.0.0.1:{_free_port()}")
            await stack.enter_async_context(embedded.serve(settings))
        self.broker = f"mqtt://{settings.listen}"
        self._config = self._config.model_copy(update={"embedded": settings})

    def _worker(self, sensor: str) -> AbstractAsyncContextManager[Callable[[], bool]]:
        if self._split:
            return demo_workers.as_process(self._path, self._config, sensor, self.pids)
        self._workers[sensor] = demo_workers.worker(self._path, self._config, sensor)
        return demo_workers.as_task(self._workers[sensor])

    def _started(self, simulation: Simulation) -> None:
        self._simulation = simulation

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


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
