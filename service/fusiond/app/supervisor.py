"""What the app is told by the Supervisor: its options, and the broker."""

import json
import urllib.error
import urllib.request
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from pydantic import ValidationError

from fusiond.config.mistakes import explain
from fusiond.config.schema import Broker
from fusiond.errors import RunError

_PATIENCE = 5.0  # seconds for an answer; a stop waits for it
_NO_BROKER = (
    "fusiond needs an MQTT broker, and none is running. In Home Assistant, open Settings, then Apps, and "
    "install and start Mosquitto broker. Then add the MQTT integration under Settings, Devices & services. "
    "fusiond will start by itself. If you have a broker elsewhere, enter it on this app's Configuration tab."
)


class Supervisor(NamedTuple):
    url: str
    token: str

    @property
    def core(self) -> str:
        """The address of Home Assistant's WebSocket API, which takes the same token."""
        return f"ws{self.url.removeprefix('http')}/core/websocket"

    def broker(self, options: dict[str, Any]) -> Broker:
        """That of the options, else the one that another app provides. Raises RunError."""
        keys = {key: options.get(key) for key in ("username", "password")} | {"url": options.get("broker")}
        try:
            stated = keys if keys["url"] else self._service()
            return Broker.model_validate({key: value for key, value in stated.items() if value})
        except ValidationError as error:
            mistake = explain(error, Broker).under("broker")
            raise RunError(f"There is a mistake on this app's Configuration tab: {mistake}") from None

    def _service(self) -> dict[str, Any]:
        request = urllib.request.Request(f"{self.url}/services/mqtt")
        request.add_header("Authorization", f"Bearer {self.token}")
        try:
            with direct().open(request, timeout=_PATIENCE) as answer:
                found = json.load(answer)["data"]
            url = f"{'mqtts' if found.get('ssl') else 'mqtt'}://{found['host']}:{found['port']}"
            return {"url": url, "username": found.get("username"), "password": found.get("password")}
        except urllib.error.HTTPError as error:
            with error:
                refused = f"The Supervisor does not name the broker: it answers with status {error.code}."
                raise RunError(_NO_BROKER if error.code == 400 else refused) from None
        except (OSError, HTTPException, ValueError, KeyError, TypeError):
            raise RunError("The Supervisor does not answer the request for the MQTT broker.") from None


def direct() -> urllib.request.OpenerDirector:
    """One that goes through no proxy."""
    return urllib.request.build_opener(urllib.request.ProxyHandler({}))


def read_options(data: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((data / "options.json").read_bytes()))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError):
        raise RunError(
            "The app's options cannot be read. Save them again on its Configuration tab."
        ) from None


def with_credentials(broker: Broker) -> str:
    """Its URL with the user name and the password, as one value for the environment."""
    password = f":{quote(broker.password.get_secret_value(), safe='')}" if broker.password else ""
    login = f"{quote(broker.username, safe='')}{password}@" if broker.username else ""
    return broker.urls[0].replace("://", f"://{login}", 1)
