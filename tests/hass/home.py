"""The real Home Assistant as a test drives it. `.ci/install-home-assistant` installs it."""

import json
import os
from pathlib import Path

from websockets.sync.client import connect

from tests.services import Process, free_port, listening

HERE = Path(__file__).parent
PYTHON = Path(os.environ.get("HOME_ASSISTANT", HERE.parents[1] / ".venv/home-assistant")) / "bin/python"


class Home(Process):
    def __init__(self, folder, broker):
        self.port, self.broker, self.token_file = free_port(), broker, folder / "token"
        self.url = f"http://127.0.0.1:{self.port}"
        self.keys = {"url": self.url, "token_file": str(self.token_file)}
        super().__init__([PYTHON, "-I", HERE / "core.py", folder, self.port, broker.port], folder, "core")

    def start(self):
        super().start()
        self.wait_until(lambda: listening(self.port), "Home Assistant to listen")
        self.token = self.token_file.read_text().strip()
        return self

    def call(self, command, **keys):
        with connect(f"ws://127.0.0.1:{self.port}/api/websocket", proxy=None, max_size=None) as socket:
            for message in ({"type": "auth", "access_token": self.token}, {"id": 1, "type": command, **keys}):
                socket.recv()
                socket.send(json.dumps(message))
            answer = json.loads(socket.recv())
        assert answer["success"], (answer, self.log)
        return answer["result"]

    def add(self, name, value, **keys):
        """The entity sensor.NAME: a thermometer, unless `kind` and `unit` say otherwise."""
        self.call("house/add", name=name, value=value, **keys)

    def set(self, name, value):
        """None makes it unavailable."""
        self.call("house/set", name=name, value=value)

    def write(self, entity, state, **attributes):
        self.call("house/set", name=entity, rows=[(state, attributes, None)])

    def states(self):
        return {state["entity_id"]: state["state"] for state in self.call("get_states")}
