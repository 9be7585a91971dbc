"""Real programs for tests and benchmarks: Mosquitto, fusiond, and a client that listens."""

import getpass
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

import paho.mqtt.client as paho
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests import forks

FUSIOND = [sys.executable, "-c", "from fusiond.cli import main; main()"]
PATIENCE = 60  # seconds: generous, because a wait ends as soon as its condition holds
_HANDED_OUT = set()
_NO_DELAY = socket.IPPROTO_TCP, socket.TCP_NODELAY, 1


def program(name):
    """The path of a system program. Skips the test where it is not installed."""
    found = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if found is None:
        pytest.skip(f"{name} is not installed")
    return found


def free_port():
    """A port below the ephemeral range, so that no outgoing connection takes it before the server does."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _HANDED_OUT:
            _HANDED_OUT.add(port)
            return port


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, what="the condition", seconds=PATIENCE):
    """The first true result of `condition()`. `what` may be a function, called on failure."""
    end = (began := time.monotonic()) + seconds
    while not (result := condition()):
        if (now := time.monotonic()) > end:
            raise AssertionError(f"waited {seconds} s for {what() if callable(what) else what}")
        time.sleep(min(max(0.02, 5 * (now - began)), 0.25))  # a costly condition must not take the CPU
        began = time.monotonic()
    return result


def fetch(url, data=None, headers=None):
    """The status and text of a local page; status 0 where nothing answers."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, data, headers or {}), timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Process:
    """A child whose output goes to a file. As a context manager it is started, and ended on the way out."""

    def __init__(self, command, folder, name, env=None):
        self.command = [str(part) for part in command]
        self.log_file = Path(folder) / f"{name}-{time.monotonic_ns()}.log"
        self.env = {**os.environ, **(env or {})}
        self.popen = None

    def start(self):
        with self.log_file.open("ab") as log:
            self.popen = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=self.env
            )
        return self

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.popen.terminate()
        try:
            return self.popen.wait(20)
        except subprocess.TimeoutExpired:
            self.kill()
            raise

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def reload(self):
        self.popen.send_signal(signal.SIGHUP)

    @property
    def log(self):
        return self.log_file.read_text(errors="replace")

    def wait_for_log(self, text, count=1):
        wait_for(lambda: self.log.count(text) >= count, lambda: f"{text!r} in:\n{self.log}")

    def wait_until(self, condition, what):
        """As `wait_for`, but fails at once, with the log, if the process has ended."""

        def holds():
            assert self.popen.poll() is None, f"exit status {self.popen.returncode}:\n{self.log}"
            return condition()

        return wait_for(holds, lambda: f"{what}:\n{self.log}")

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        if self.popen is not None and self.popen.poll() is None:
            self.stop()


class Mosquitto(Process):
    """`with Mosquitto(tmp_path) as broker`: listens at `broker.url`. `settings` are lines of its file."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        file = Path(folder) / f"mosquitto-{self.port}.conf"
        common = f"user {getpass.getuser()}\nset_tcp_nodelay true\nmax_queued_messages 100000"
        file.write_text(f"{common}\nlistener {self.port} 127.0.0.1\n{settings}\n")
        super().__init__([program("mosquitto"), "-c", file], folder, "mosquitto")

    def start(self):
        super().start()
        self.wait_until(lambda: listening(self.port), "Mosquitto to listen")
        return self

    def publish(self, topic, payload, *options):
        """Send one message with mosquitto_pub."""
        command = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(self.port), "-t", topic]
        subprocess.run([*command, "-m", payload, *options], check=True, timeout=PATIENCE)

    def queued(self, client_id, count):
        """The topics of the first messages that wait in a persistent session."""
        command = [
            program("mosquitto_sub"),
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-t",
            "none",
            "-F",
            "%t",
        ]
        session = ["-c", "-i", client_id, "-C", str(count), "-W", str(PATIENCE)]
        return subprocess.check_output([*command, *session], text=True).split()


def write_config(folder, groups, broker=None, name="fusiond.yaml", **keys):
    """A configuration with its own state folder and HTTP port. `broker` is a URL, a list or a map."""
    config = {"http": f"127.0.0.1:{free_port()}", "state_dir": str(Path(folder) / "state"), **keys}
    if broker is not None:
        config["broker"] = broker
    path = Path(folder) / name
    path.write_text(yaml.safe_dump({**config, "groups": groups}, sort_keys=False))
    return path


def run_fusiond(*arguments, anew=False, timeout=2 * PATIENCE):
    """Run a command to its end. `anew`: in an interpreter of its own, and not as one of the `forks`."""
    arguments = list(map(str, arguments))
    if anew or not forks.can_serve(os.environ):
        return subprocess.run([*FUSIOND, *arguments], capture_output=True, text=True, timeout=timeout)
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder, "stdout"), Path(folder, "stderr")
        fork = forks.Fork(arguments, *streams, os.environ)
        try:
            status = fork.wait(timeout)
        finally:
            fork.kill()
        return subprocess.CompletedProcess(arguments, status, *(stream.read_text() for stream in streams))


class Daemon(Process):
    """`with Daemon(config, "--role", "centre") as daemon`: `fusiond run`, ready, on a free HTTP port."""

    def __init__(self, config, *arguments, wait=True, env=None):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._wait = wait
        command = [*FUSIOND, "run", config, "--http", f"127.0.0.1:{self.port}", *arguments]
        super().__init__(command, Path(config).parent, "fusiond", env)

    def start(self):
        if forks.can_serve(self.env):
            self.log_file.touch()
            self.popen = forks.Fork(self.command[len(FUSIOND) :], self.log_file, self.log_file, self.env)
        else:
            super().start()
        return self.ready() if self._wait else self

    def ready(self):
        self.wait_until(lambda: self.get("/readyz")[0] == 200, "the daemon to be ready")
        return self

    def get(self, route):
        return fetch(self.url + route)

    def samples(self):
        status, text = self.get("/metrics")
        assert status == 200, self.log
        return [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def metric(self, name, /, **labels):
        """The sum of the samples that have this name and these labels."""
        return sum(s.value for s in self.samples() if s.name == name and labels.items() <= s.labels.items())


class Listener:
    """`with Listener(port, "a/#") as heard`: a client, independent of fusiond's, that keeps what it hears."""

    def __init__(self, port, *filters, username=None, password=None):
        self.messages = []  # (time of arrival, topic, payload)
        self._parsed = {}
        self._port = port
        self._subscribed = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.reconnect_delay_set(0.1, 0.1)
        if username:
            self._client.username_pw_set(username, password)
        wanted = [(name, 0) for name in filters or ["fusiond/+/estimate"]]
        self._client.on_connect = lambda client, *_: client.subscribe(wanted)
        self._client.on_socket_open = lambda *given: given[-1].setsockopt(*_NO_DELAY)
        self._client.on_subscribe = lambda *_: self._subscribed.set()
        self._client.on_message = lambda _, __, m: self.messages.append((time.time(), m.topic, m.payload))

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        assert self._subscribed.wait(PATIENCE), "the broker did not accept the subscription"
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, payload, qos=0, retain=False):
        """Send text or bytes as they are, and anything else as JSON."""
        data = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        return self._client.publish(topic, data, qos, retain)

    def payloads(self, topic):
        return [payload for _, heard, payload in list(self.messages) if heard == topic]

    def estimates(self, group):
        parsed = self._parsed.setdefault(group, [])
        parsed += map(json.loads, self.payloads(f"fusiond/{group}/estimate")[len(parsed) :])
        return parsed[:]
