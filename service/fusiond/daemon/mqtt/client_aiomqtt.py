"""The default client.

aiomqtt connects, subscribes and keeps the connection alive. It spends a task and several turns of the
event loop on every message, so messages go straight to and from the paho client inside it.
"""

import asyncio
import logging
import socket
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import MQTTMessage, MQTTMessageInfo
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from fusiond.daemon.mqtt.client import (
    CLOSED,
    SESSION_EXPIRY,
    STALLED,
    TIMEOUT,
    Client,
    Outgoing,
    RefusedError,
    corked,
)

_READS_PER_TURN = 256
_QUIET = logging.Logger("aiomqtt", logging.CRITICAL)  # failures are reported through `lost`


class AiomqttClient(Client):
    _watcher: asyncio.Task[None] | None = None

    async def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._unconfirmed: deque[MQTTMessageInfo] = deque()
        self._arrivals = 0
        self._client = self._build()
        self._paho = self._client._client
        self._paho.disable_logger()
        self._paho.connect_timeout = TIMEOUT
        self._paho.on_message = self._on_message
        self._paho.on_publish = self._paho.on_unsubscribe = None
        self._paho.on_disconnect = self._on_disconnect
        try:
            await self._client.__aenter__()
        except MqttConnectError as error:
            raise RefusedError(str(error.rc)) from None
        except aiomqtt.MqttError as error:
            cause = error.__context__
            raise (cause if isinstance(cause, OSError) else ConnectionError(str(error))) from None
        stream: Any = self._paho.socket()
        if stream is None:
            raise ConnectionResetError
        self._stream = stream
        self._socket = stream._socket if self.endpoint.websocket else stream
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._paho.on_socket_register_write = self._write_soon
        self._loop.add_reader(stream.fileno(), self._read)
        self._watcher = asyncio.create_task(self._watch())

    async def close(self) -> None:
        if not hasattr(self, "_paho"):
            return
        if self._watcher is not None:
            self._watcher.cancel()
            if not self.lost.done():
                self._client.timeout = 1
                with suppress(aiomqtt.MqttError):
                    await self._client.__aexit__(None, None, None)
        self.lose("the connection was closed")
        self._paho._sock_close()  # aiomqtt leaves it open after a refusal or a timeout
        if self._client._disconnected.done() and not self._client._disconnected.cancelled():
            self._client._disconnected.exception()  # or asyncio logs it as never retrieved

    def _send(self, messages: Sequence[Outgoing]) -> None:
        if self.lost.done():
            return
        for message in messages:
            info = self._paho.publish(*message)
            if not info.rc:
                self._unconfirmed.append(info)
        with corked(self._socket, len(messages)):
            self._write()

    @property
    def backlog(self) -> int:
        while self._unconfirmed and (self._unconfirmed[0].rc or self._unconfirmed[0].is_published()):
            self._unconfirmed.popleft()
        return len(self._unconfirmed)

    @property
    def oldest_unacknowledged(self) -> object:
        return self._unconfirmed[0] if self.backlog else None

    async def _subscribe(self, filters: list[str], qos: int) -> list[bool]:
        codes: Sequence[Any] = await self._client.subscribe([(name, qos) for name in filters], timeout=60)
        return [not code.is_failure for code in codes]

    async def _unsubscribe(self, filters: list[str]) -> None:
        self._paho.unsubscribe(filters)

    def _build(self) -> aiomqtt.Client:
        endpoint, session = self.endpoint, self._session
        options: dict[str, Any] = {"clean_session": not session.persistent}
        if self._broker.protocol == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call, unused-ignore]
            properties.SessionExpiryInterval = SESSION_EXPIRY if session.persistent else 0
            options = {
                "protocol": aiomqtt.ProtocolVersion.V5,
                "clean_start": not session.persistent,
                "properties": properties,
            }
        return aiomqtt.Client(
            endpoint.host,
            endpoint.port,
            username=endpoint.username,
            password=endpoint.password,
            identifier=session.client_id,
            will=aiomqtt.Will(*session.will) if session.will else None,
            transport="websockets" if endpoint.websocket else "tcp",
            websocket_path=endpoint.path if endpoint.websocket else None,
            tls_context=endpoint.tls,
            keepalive=self._ping_interval,
            timeout=TIMEOUT,
            logger=_QUIET,
            **options,
        )

    def _on_disconnect(self, *arguments: Any) -> None:
        """aiomqtt would sit out its timeout when a broker hangs up instead of answering."""
        if self._client._connected.done():
            self._client._on_disconnect(*arguments)
        else:
            self._client._connected.set_exception(ConnectionResetError())

    def _on_message(self, _client: object, _userdata: object, message: MQTTMessage) -> None:
        self._arrivals += 1
        try:
            topic = message.topic
        except UnicodeDecodeError:
            return  # no configuration can name such a topic
        self._inbox.put(self._spelling.read(topic), bytes(message.payload), message.retain)

    def _read(self) -> None:
        """Read a run of packets, where aiomqtt would read one."""
        buffered = getattr(self._stream, "pending", bool)  # TLS holds bytes that the selector cannot see
        try:
            for _ in range(_READS_PER_TURN):
                before = self._arrivals
                if self._paho.loop_read() or (self._arrivals == before and not buffered()):
                    return
            if buffered():
                self._loop.call_soon(self._read)
        except Exception as error:
            self.lose(f"it sent what MQTT does not allow ({type(error).__name__})")

    def _write_soon(self, *_: object) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        if not self._paho.want_write():
            return
        self._paho.loop_write()
        if self._paho.want_write() and self._paho.socket() is not None:
            self._loop.add_writer(self._stream.fileno(), self._write)

    async def _watch(self) -> None:
        try:
            await anext(self._client.messages)  # never yields: it ends with the connection
        except aiomqtt.MqttError as error:
            stalled = "keep alive" in str(error.__cause__).lower()
            self.lose(STALLED if stalled else CLOSED)
