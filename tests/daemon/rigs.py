"""Groups, sensors and a faulty network for tests of the running daemon."""

import asyncio
import contextlib
import socket
import threading
import time

import numpy as np

from fusiond.config.group import Group
from fusiond.config.load import load_config
from fusiond.daemon import process
from fusiond.daemon.assignment import Assignment
from fusiond.daemon.service import Service
from sensors_sim import Simulation
from tests.services import free_port, wait_for

PERIOD = 0.05


def stated(sensors="abc", **keys):
    """A stable scalar plant with every number given, so that its error bar can be judged."""
    return {
        "period": PERIOD,
        "guard": False,
        "model": {"transition": 0.7, "process_noise": 1},
        "sensors": {name: {"observation": 1, "noise": 0.5 + i} for i, name in enumerate(sensors)},
        **keys,
    }


def learning(sensors="abc", **keys):
    return {"period": 0.01, "max_delay": 50, "sensors": {name: {} for name in sensors}, **keys}


class Sensors(threading.Thread):
    """Simulated sensors that publish through a Listener, which outlives its broker. Keeps the truth."""

    def __init__(self, listener, groups):
        super().__init__(daemon=True)
        self._listener = listener
        self._groups = {name: Group.model_validate(group) for name, group in groups.items()}
        self._ended = threading.Event()
        self._truth = {}

    def run(self):
        for step in Simulation(self._groups, start=time.time() + 0.1):
            if self._ended.wait(step.truth[0][1] - time.time()):
                return
            self._truth |= {(group, round(t, 3)): x for group, t, x in step.truth}
            for _, topic, payload in step.packets:
                self._listener.publish(topic, payload)

    def nees(self, estimates):
        known = [e for e in estimates if (e["group"], round(e["t"], 3)) in self._truth]
        errors = [(e["value"] - self._truth[e["group"], round(e["t"], 3)][0]) / e["std"] for e in known]
        return np.mean(np.square(errors))

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self.join()


class Running(threading.Thread):
    """`with Running(config) as service`: a service in a thread, ready. Far cheaper than a process."""

    def __init__(self, config, wait=True, **assignment):
        super().__init__(daemon=True)
        self._path, self._part, self._wait = config, Assignment(**assignment), wait
        self.service = self.failure = None

    def run(self):
        async def serve():
            self._loop, settings = asyncio.get_running_loop(), load_config(self._path)
            store = process.store_for(self._path, settings, self._part)
            self.service = Service(self._path, settings, self._part, store)
            await self.service.run()

        try:
            asyncio.run(serve())
        except Exception as error:
            self.failure = error

    def ask(self, question):
        """`question(service)`, between two steps."""

        async def answer():
            return question(self.service)

        return asyncio.run_coroutine_threadsafe(answer(), self._loop).result()

    def stop(self):
        if self.is_alive():
            self._loop.call_soon_threadsafe(self.service.stop)
        self.join()

    def __enter__(self):
        self.start()
        wait_for(lambda: self.failure or (self.service and (self.service.client.ready or not self._wait)))
        if self.failure and self._wait:
            raise self.failure
        return self.service

    def __exit__(self, *_):
        self.stop()
        assert not self._wait or (self.failure, self.service.errors) == (None, 0)


def gauge(service, name):
    return service.gauges()[name][0]


def readings(service, group):
    """How many have been counted, under any outcome."""
    report = service.pipeline.report(group, service.clock())
    return sum(sum(sensor.counts.values()) for sensor in report.sensors.values())


def instants(heard, group):
    return [estimate["t"] for estimate in heard.estimates(group)]


def after(heard, group, moment, count=1, such_that=lambda estimate: True):
    """Wait for `count` estimates of instants after `moment`."""

    def found():
        later = [e for e in heard.estimates(group) if e["t"] > moment and such_that(e)]
        return later if len(later) >= count else None

    return wait_for(found, lambda: f"{count} estimates of {group}; the last: {heard.estimates(group)[-1:]}")


def none_silent(estimate):
    return "silent" not in estimate["sensors"].values()


class Proxy:
    """Forwards TCP to a local port. After `stall`, the connections so far stay open and carry nothing."""

    def __init__(self, target):
        self._target = target
        self._server = socket.create_server(("127.0.0.1", free_port()))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self._sockets = []
        self._stalled = set()
        self._open = threading.Event()
        self._open.set()

    def cut(self):
        """As `stall`, and no new connection gets through until `mend`."""
        self._open.clear()
        self.stall()

    def mend(self):
        self._open.set()

    def stall(self):
        self._stalled.update(self._sockets)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._server.accept()[0]
                self._open.wait()
                far = socket.create_connection(("127.0.0.1", self._target))
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._forward, args=ends, daemon=True).start()

    def _forward(self, source, sink):
        with contextlib.suppress(OSError):
            while (data := source.recv(65536)) and source not in self._stalled:
                sink.sendall(data)

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.mend()
        for sock in (self._server, *self._sockets):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()
