"""Standard groups' readings at rates that a Python MQTT client cannot reach: packets are built as arrays."""

import json
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import msgpack
import numpy as np
import psutil

from tests.benchmarks.engine_speed import standard_groups
from tests.services import Process, write_config


def site(folder, broker, count, period, **keys):
    """The path of a configuration of `count` standard groups with the guard on, and those groups."""
    groups = {
        f"g{index:05}": group.model_dump(mode="json", exclude_defaults=True) | {"period": period}
        for index, group in enumerate(standard_groups(count, guard=True).values())
    }
    path = write_config(folder, {}, name=f"site-{time.monotonic_ns()}.yaml")
    top = {"broker": broker, "state_dir": str(path.with_suffix("")), **keys}
    path.write_text(json.dumps({**top, "groups": groups}))
    return path, groups


def peer(folder, *arguments):
    command = [sys.executable, "-m", "tests.benchmarks.daemon_peers", *arguments]
    return Process(command, folder, "peer", {"OPENBLAS_NUM_THREADS": "1"})


def cpu_seconds(process):
    times = psutil.Process(process.popen.pid).cpu_times()
    return times.user + times.system


def megabytes(process):
    return psutil.Process(process.popen.pid).memory_info().rss / 1e6


def running_megabytes(process, port, groups, checkpoint_interval):
    """The mean under load from the first checkpoint to the fourth: it rises and falls between them."""
    with Load(port, groups) as load, ThreadPoolExecutor(1) as pool:
        running, sizes = pool.submit(load.run, 4 * checkpoint_interval), []
        time.sleep(checkpoint_interval)
        while not running.done():
            sizes.append(megabytes(process))
            time.sleep(0.2)
        running.result()
    return np.mean(sizes)


def _packet(kind, *parts):
    body = b"".join(parts)
    assert len(body) < 128  # one byte of length
    return bytes([kind, len(body)]) + body


def _text(text):
    return len(text).to_bytes(2) + text.encode()


def _connect(port):
    sock = socket.create_connection(("127.0.0.1", port))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.sendall(_packet(0x10, _text("MQTT"), b"\x04\x02\x00\x00", _text("")))
    assert sock.recv(4) == b"\x20\x02\x00\x00"
    return sock


class Load:
    """Publishes every sensor's reading at each tick, and counts the estimates that come back."""

    def __init__(self, port, groups):
        self.readings = self.estimates = 0
        self._period = next(iter(groups.values()))["period"]
        models = [group["model"] for group in groups.values()]
        self._transition = np.array([model["transition"] for model in models])
        self._drive = np.array([m["noise_input"] @ np.sqrt(m["process_noise"]) for m in models])
        self._noise = np.sqrt([[np.diag(s["noise"]) for s in g["sensors"].values()] for g in groups.values()])
        self._random = np.random.default_rng(0)
        self._x = self._random.standard_normal((len(groups), 4))
        blank = msgpack.packb({"t": 0.0, "y": [0.0, 0.0]})
        topics = [f"fusiond/{name}/sensor/{sensor}" for name in groups for sensor in "abc"]
        self._packets = np.array([list(_packet(0x30, _text(topic), blank)) for topic in topics], np.uint8)
        self._tick = 0
        self._out, self._in = _connect(port), _connect(port)
        self._in.sendall(_packet(0x82, b"\x00\x01", _text("fusiond/+/estimate"), b"\x00"))
        self._in.recv(5)
        threading.Thread(target=self._count, daemon=True).start()

    def run(self, seconds, repeats=1):
        """Publish for so long, each reading `repeats` times. A tick whose time has passed is skipped."""
        last = int((time.time() + seconds) / self._period)
        while (tick := max(self._tick + 1, round(time.time() / self._period))) <= last:
            self._tick = tick
            data = self._next(tick * self._period)
            time.sleep(max(0, tick * self._period - time.time()))
            for _ in range(repeats):
                self._out.sendall(data)
            self.readings += repeats * len(self._packets)
        time.sleep(self._period / 2)

    def _next(self, t):
        y = self._x[:, None, :2] + self._noise * self._random.standard_normal(self._noise.shape)
        w = self._random.standard_normal((len(self._x), 2))
        self._x = np.matvec(self._transition, self._x) + np.matvec(self._drive, w)
        raw = y.reshape(-1, 2).astype(">f8").view(np.uint8)
        self._packets[:, -29:-21] = np.array([t], ">f8").view(np.uint8)
        self._packets[:, -17:-9], self._packets[:, -8:] = raw[:, :8], raw[:, 8:]
        return self._packets.tobytes()

    def _count(self):
        mark, tail = b"/estimate", b""
        with suppress(OSError):
            while data := self._in.recv(1 << 20):
                self.estimates += (tail + data).count(mark)
                tail = (tail + data)[1 - len(mark) :]
                time.sleep(0.005)  # large reads leave the cores to what is measured

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for sock in (self._out, self._in):
            with sock, suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
