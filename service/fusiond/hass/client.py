"""One authenticated connection to Home Assistant's WebSocket API."""

import asyncio
import logging
import os
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

import orjson

from fusiond.config.entities import TOKEN_VARIABLE
from fusiond.config.schema import HomeAssistant
from fusiond.errors import InputError, RunError
from fusiond.formats.readings import printable

if TYPE_CHECKING:
    from websockets.asyncio.client import ClientConnection

_GREETING = 10.0  # seconds for connecting, and again for logging in
_PING = 5.0  # seconds between pings. A connection that has died is noticed within three times this
_ANSWER = 120.0  # seconds for a command: a day of history from an SD card is slow
_LARGEST = 256 << 20  # bytes of one message: the registry of a large house has tens of megabytes
# The library logs each frame at the level DEBUG, and one frame holds the token.
_MUTE = logging.Logger("websockets", logging.CRITICAL + 1)


class RefusedTokenError(RunError):
    pass


class CommandError(RunError):
    """Home Assistant has answered a command with an error."""


def token_of(settings: HomeAssistant | None) -> str:
    """The file is read at each call, so that a new token is picked up. Raises InputError."""
    if settings is None or settings.url is None:
        raise InputError("an `entity` needs `home_assistant.url`, and its `token` or `token_file`")
    token = settings.token.get_secret_value() if settings.token else ""
    if (file := settings.token_file) is not None:
        try:
            token = file.read_text("utf-8-sig", "replace")
        except OSError as error:
            raise InputError(f"home_assistant.token_file: cannot read {file}: {error.strerror}") from None
    if not token.strip():
        raise InputError(
            "home_assistant.token is missing or empty. Create a long-lived access token in Home Assistant, "
            f"under your profile's Security tab, and give it as `token_file`, or as ${{{TOKEN_VARIABLE}}} "
            "with that variable set"
        )
    return token.strip()


def socket_url(url: str) -> str:
    """A ws:// or wss:// address that ends in /websocket is taken as it is."""
    url = "ws" + url.removeprefix("http") if url.startswith("http") else url
    return url if url.endswith("/websocket") else url.removesuffix("/api") + "/api/websocket"


class Client:
    """For one task. Events that arrive while a command waits for its answer are kept, in their order."""

    def __init__(self, socket: "ClientConnection") -> None:
        self._socket = socket
        self._events: deque[dict[str, Any]] = deque()
        self.last_id = 0  # of the newest command, which its events carry

    async def call(self, kind: str, **keys: Any) -> Any:
        self.last_id += 1
        await self._send({"id": self.last_id, "type": kind, **keys})
        async with asyncio.timeout(_ANSWER):
            while (message := await self._receive()).get("type") != "result":
                self._events.append(message)
        if not message.get("success"):
            reason = printable(str(message.get("error", {}).get("message"))[:200])
            raise CommandError(f"Home Assistant refused the command {kind}: {reason}")
        return message.get("result")

    async def event(self) -> tuple[int, dict[str, Any]]:
        """The next one, with the id of the command that subscribed to it."""
        message = self._events.popleft() if self._events else await self._receive()
        return message.get("id", 0), message.get("event") or {}

    async def log_in(self, token: str) -> bool:
        async with asyncio.timeout(_GREETING):
            if (await self._receive()).get("type") != "auth_required":
                raise ValueError("no greeting")
            await self._send({"type": "auth", "access_token": token})
            return (await self._receive()).get("type") == "auth_ok"

    async def _send(self, message: dict[str, Any]) -> None:
        await self._socket.send(orjson.dumps(message).decode())

    async def _receive(self) -> dict[str, Any]:
        if type(message := orjson.loads(await self._socket.recv())) is not dict:
            raise ValueError("not a map")
        return message


@asynccontextmanager
async def connect(settings: HomeAssistant | None) -> AsyncIterator[Client]:
    """Whatever goes wrong with the connection, also inside the block, is raised as a RunError."""
    from websockets.asyncio import client
    from websockets.exceptions import ConnectionClosed, WebSocketException

    token = token_of(settings)
    assert settings is not None and settings.url is not None
    where, failed = f"Home Assistant at {settings.url}", "cannot reach"
    try:
        async with client.connect(
            socket_url(settings.url),
            proxy=None,
            open_timeout=_GREETING,
            ping_interval=_PING,
            ping_timeout=2 * _PING,
            close_timeout=1,
            max_size=_LARGEST,
            logger=_MUTE,
        ) as socket:
            if not await (session := Client(socket)).log_in(token):
                raise RefusedTokenError(
                    f"{where} refused the token. Create a long-lived access token under your profile's "
                    "Security tab, and check `home_assistant.token`"
                )
            failed = "lost"
            yield session
    except TimeoutError:
        raise RunError(f"{failed} {where}: it does not answer") from None
    except ConnectionClosed:
        raise RunError(f"{failed} {where}: the connection has ended") from None
    except OSError as error:
        reason = os.strerror(error.errno) if isinstance(error, ConnectionError) and error.errno else error
        raise RunError(f"{failed} {where}: {reason}") from None
    except WebSocketException as error:
        raise RunError(f"{failed} {where}: {printable(str(error)[:200])}; check the address") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise RunError(f"{failed} {where}: what answers there does not follow its API") from None
