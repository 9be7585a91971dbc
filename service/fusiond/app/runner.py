"""The app's course: find the broker, write a configuration, learn from history, and run the daemon.

Each step is a command of fusiond in a process of its own, so its memory is given back when it ends.
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from fusiond.app.supervisor import Supervisor, read_options, with_credentials
from fusiond.config.entities import TOKEN_VARIABLE
from fusiond.config.load import load_config
from fusiond.config.schema import Broker
from fusiond.config.templates import fixed
from fusiond.errors import InputError, RunError
from fusiond.formats.files import replacing

_RETRY = 1.0, 60.0  # seconds before the first new attempt, and at most
_BROKER = "FUSIOND_BROKER"
_HEAD = f"""\
# fusiond wrote this file on its first start. Edit it freely: a saved change takes effect within seconds.
# A group is for sensors that measure the same thing in the same place. Noise and offsets are learned.
# To search for sensors again, delete this file and restart the app.
broker: ${{{_BROKER}}}  # the app fills in this and the token
"""


class Runner:
    def __init__(self, supervisor: Supervisor, config: Path, data: Path) -> None:
        self._supervisor, self._config, self._data = supervisor, config, data
        self.notice = "fusiond is starting."  # for the page; empty while all is well
        self.port: int | None = None  # of the daemon's page, while it runs
        self._days = 3.0
        self._stopped = False
        self._children: set[subprocess.Popen[str]] = set()
        self._looking = threading.Lock()
        # Checkpoints and the page's history go below this, whatever becomes of the configuration.
        os.environ["XDG_STATE_HOME"] = str(data)
        os.environ[TOKEN_VARIABLE] = supervisor.token

    def stop(self) -> None:
        """From a signal handler."""
        self._stopped = True
        for child in list(self._children):
            child.terminate()

    def run(self) -> None:
        wait, told = _RETRY[0], ""
        while not self._stopped:
            try:
                self._attempt()
            except RunError as error:
                self.notice = str(error)
                if self.notice != told and not self._stopped:
                    print(told := self.notice, file=sys.stderr, flush=True)
            end, before = time.monotonic() + wait, self._stamp()
            while time.monotonic() < end and not self._stopped and self._stamp() == before:
                time.sleep(0.2)
            wait = min(2 * wait, _RETRY[1])

    def _stamp(self) -> float | None:
        try:
            return self._config.stat().st_mtime
        except OSError:
            return None

    def _attempt(self) -> None:
        options = read_options(self._data)
        broker, self._days = self._supervisor.broker(options), options.get("history_days", self._days)
        os.environ[_BROKER] = with_credentials(broker)
        if not self._config.exists():
            self.notice = "fusiond is looking for your sensors. This takes about half a minute."
            self._write_configuration(broker, options.get("search_seconds", 20))
        if self.groups():
            self.notice = "fusiond is learning from your sensors' history. This may take some minutes."
            try:
                self._command("history", self._config, "--learn", "--days", self._days)
            except RunError:
                print("new groups will learn from live readings alone", file=sys.stderr, flush=True)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.notice, self.port = "", port
        try:
            self._command("run", self._config, "--watch", "--http", f"127.0.0.1:{port}", hear=self._hear)
        except RunError as error:
            raise RunError(f"fusiond cannot run, and will try again: {error}") from None
        finally:
            self.port = None

    def _hear(self, line: str) -> None:
        if found := re.search(r"the reload failed, so the old configuration stays: (.*)", line):
            self.notice = f"Your last change has a mistake, so it is not in use: {found[1]}"
        elif "groups keep their state" in line:
            self.notice = ""

    def _write_configuration(self, broker: Broker, seconds: float) -> None:
        # The password must not be on a command line.
        os.environ["FUSIOND_PASSWORD"] = broker.password.get_secret_value() if broker.password else ""
        login = [f"--username={broker.username}"] * bool(broker.username)
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "draft.yaml")
            sources = "--broker", broker.urls[0], *login, "--home-assistant", self._supervisor.core
            try:
                self._command("init", *sources, "--seconds", seconds, "-o", draft, quiet=True)
            except RunError as error:
                cause = "there is none yet" if "no sensor among them" in str(error) else error
                raise RunError(f"fusiond has found no sensors, and will look again: {cause}") from None
            text = draft.read_text("utf-8")
        try:
            with replacing(self._config) as file:
                file.write((_HEAD + text[text.index("\nhome_assistant:") + 1 :]).encode())
        except InputError as error:
            raise RunError(str(error)) from None
        print(f"wrote {self._config}", file=sys.stderr, flush=True)

    def groups(self) -> list[str]:
        """Those that have a history."""
        try:
            groups = fixed(load_config(self._config).groups)
        except InputError:
            return []  # the daemon explains it
        return [name for name, group in groups.items() if any(s.entity for s in group.sensors.values())]

    def first_look(self, group: str) -> bytes:
        """The report on a group's history. Raises RunError."""
        with self._looking, tempfile.TemporaryDirectory() as folder:
            report = Path(folder, "report.html")
            self._command(
                "history", self._config, f"--group={group}", "--days", self._days, "--report", report
            )
            return report.read_bytes()

    def _command(
        self, *arguments: object, hear: Callable[[str], None] = lambda line: None, quiet: bool = False
    ) -> None:
        """Its output goes to the app's log. Raises RunError, with its last line."""
        command, last = [sys.executable, "-m", "fusiond", *map(str, arguments)], "it has ended"
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL if quiet else None, stderr=subprocess.PIPE, errors="replace"
        ) as child:
            self._children.add(child)
            if self._stopped:
                child.terminate()
            for line in child.stderr or ():
                print(line, end="", file=sys.stderr, flush=True)
                hear(last := line.strip())
        self._children.discard(child)
        if child.returncode or self._stopped:
            raise RunError(last.removeprefix("error: "))
