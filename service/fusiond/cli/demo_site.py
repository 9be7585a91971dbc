"""The demo's parts in one process: a broker, simulated sensors, a worker for each, and a centre."""

import asyncio
import gc
import socket
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import numpy as np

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
    page: str

    def __init__(self, path: Path, seed: int) -> None:
        self._path = path
        self._seed = seed
        example = load_config(path)
        self.name, self.group = next(iter(example.groups.items()))
        listen = f"127.0.0.1:{_free_port(1883)}"
        self.broker = f"mqtt://{listen}"
        self._config = example.model_copy(
            update={
                "broker": None,
                "embedded": Embedded.model_validate({"listen": listen}),
                "groups": {self.name: self.group},
            }
        )
        self.score = Score(self.group.period, list(self.group.sensors))
        self.broken: dict[tuple[str, str], str | None] = {}
        self.workers: dict[str, Service] = {}
        self._simulation: Simulation | None = None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[asyncio.Task[None]]:
        """Yields the simulator's task, which ends only if it fails."""
        self.centre = Service(self._path, self._config, Assignment("centre"), local=True)
        self.centre.observers.append(self.score.add_estimate)
        for sensor in self.group.sensors:
            self.workers[sensor] = Service(
                self._path, self._config, Assignment("worker", frozenset([sensor]))
            )
        services = [self.centre, *self.workers.values()]
        workshop = Workshop(FAULTS, self._set_fault, self.broken, self.score.truth, self.counts)
        live = Live(self.centre, workshop)
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(embedded.serve(self._config.embedded))
            listen = f"127.0.0.1:{_free_port(9464)}"
            self.page = await stack.enter_async_context(http.serve(listen, self.centre, live, 100))
            for service in services:
                stack.push_async_callback(_stop, service, asyncio.create_task(service.run()))
            await _connected(services)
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
            for part in (self.workers[sensor], self.centre)
        )
        return seen | {"used": judged["used"], "outlier": judged["outlier"]}

    def _started(self, simulation: Simulation) -> None:
        self._simulation = simulation

    def _set_fault(self, group: str, sensor: str, kind: str | None) -> None:
        if self._simulation is not None:
            self._simulation.set_fault(group, sensor, kind)
            self.broken[group, sensor] = kind


async def _stop(service: Service, task: asyncio.Task[None]) -> None:
    service.stop()
    await task


async def _connected(services: list[Service]) -> None:
    for _ in range(3000):
        if all(service.client.ready for service in services):
            return
        await asyncio.sleep(0.01)
    raise RunError("the demo cannot reach its own broker on 127.0.0.1; check the firewall")


def _free_port(usual: int) -> int:
    try:
        probe = socket.create_server(("127.0.0.1", usual))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return int(probe.getsockname()[1])
