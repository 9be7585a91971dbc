"""Groups, sensors and a faulty network for tests of the running daemon."""

import contextlib
import socket
import threading
import time

import numpy as np

from fusiond.config.group import Group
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

    def stall(self):
        self._stalled.update(self._sockets)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, far = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._target))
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
        for sock in (self._server, *self._sockets):
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()
