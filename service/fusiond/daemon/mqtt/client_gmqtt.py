"""The optional faster client (`broker: {client: gmqtt}`). It has no WebSockets."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import gmqtt
from gmqtt.mqtt.constants import MQTTv50, MQTTv311
from gmqtt.mqtt.handler import MQTTConnectError
from gmqtt.storage import PersistentStorage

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

_IN_FLIGHT = 20  # unacknowledged messages: what Mosquitto allows by default
_TYPICAL_BYTES = 256  # to express the transport's buffer in messages

logging.getLogger("gmqtt").setLevel(logging.CRITICAL)  # failures are reported through `lost`


class _SingleUse(gmqtt.Client):  # type: ignore[misc]
    async def reconnect(self, delay: bool = False) -> None:
        """gmqtt would reconnect by itself, to the same address, without subscribing again."""

    @property
    def gave_up(self) -> bool:
        """Whether the end came from gmqtt's own watchdog, which cancels its timer as it closes."""
        return self._connection is not None and self._connection._keep_connection_callback.cancelled()


class _InFlight(PersistentStorage):  # type: ignore[misc]
    def __init__(self, on_acknowledged: Callable[[], None]) -> None:
        super().__init__()
        self._on_acknowledged = on_acknowledged

    def remove_message_by_mid(self, mid: int) -> None:
        super().remove_message_by_mid(mid)
        self._on_acknowledged()

    @property
    def count(self) -> int:
        return len(self._messages)

    @property
    def oldest(self) -> object:
        return next(iter(self._messages.values()), None)


class GmqttClient(Client):
    _transport: Any = None

    async def open(self) -> None:
        self._waiting: deque[Outgoing] = deque()
        self._in_flight = _InFlight(self._send_waiting)
        self._requests: dict[int, asyncio.Future[Sequence[int]]] = {}
        self._client = self._build()
        endpoint = self.endpoint
        version = MQTTv50 if self._broker.protocol == "5" else MQTTv311
        attempt = asyncio.ensure_future(
            self._client.connect(endpoint.host, endpoint.port, endpoint.tls, self._ping_interval, version)
        )
        try:
            await asyncio.wait([attempt, self.lost], timeout=TIMEOUT, return_when=asyncio.FIRST_COMPLETED)
            if not attempt.done():
                self._client._package_handler.propagate_error()
                raise ConnectionResetError if self.lost.done() else TimeoutError
            attempt.result()
        except MQTTConnectError as error:
            raise RefusedError(error.message.removeprefix("Connection Refused: ")) from None
        finally:
            attempt.cancel()
            if self._client._connection is not None:
                self._transport = self._client._connection._transport  # asyncio sets TCP_NODELAY on it
        self._socket = self._transport.get_extra_info("socket")
        self._watch()

    async def close(self) -> None:
        if self._transport is None:
            return
        if self.lost.done():
            self._transport.abort()
        with suppress(OSError, TimeoutError):
            await asyncio.wait_for(self._client.disconnect(), 1)
        self._transport.abort()
        self.lose("the connection was closed")

    def _send(self, messages: Sequence[Outgoing]) -> None:
        if self._transport.is_closing():
            return
        self._waiting.extend(messages)
        with corked(self._socket, len(messages)):
            self._send_waiting()

    @property
    def backlog(self) -> int:
        buffered: int = -(-self._transport.get_write_buffer_size() // _TYPICAL_BYTES)
        return len(self._waiting) + self._in_flight.count + buffered

    @property
    def oldest_unacknowledged(self) -> object:
        return self._in_flight.oldest

    async def _subscribe(self, filters: list[str], qos: int) -> list[bool]:
        subscriptions = [gmqtt.Subscription(name, qos) for name in filters]
        mid = await self._with_free_identifier(lambda: self._client.subscribe(subscriptions))
        self._client.subscriptions.clear()  # gmqtt searches this list at each answer
        self._requests[mid] = asyncio.get_running_loop().create_future()
        try:
            return [code < 0x80 for code in await self._requests[mid]]
        finally:
            del self._requests[mid]

    async def _unsubscribe(self, filters: list[str]) -> None:
        # As bytes, because gmqtt counts characters where the packet needs a length in bytes.
        await self._with_free_identifier(lambda: self._client.unsubscribe([f.encode() for f in filters]))

    async def _with_free_identifier(self, request: Callable[[], int]) -> int:
        while True:
            try:
                return request()
            except OverflowError:  # an MQTT 5 broker's window is full
                self._check()
                await asyncio.sleep(0.002)

    def _build(self) -> Any:
        session = self._session
        client = _SingleUse(
            session.client_id.encode(),
            clean_session=not session.persistent,
            will_message=gmqtt.Message(*session.will) if session.will else None,
            persistent_storage=self._in_flight,
            session_expiry_interval=SESSION_EXPIRY if session.persistent else 0,
        )
        if self.endpoint.username is not None:
            client.set_auth_credentials(self.endpoint.username, self.endpoint.password)
        client.on_message = self._on_message
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        return client

    def _on_message(self, _client: object, topic: object, payload: bytes, _qos: int, flags: Any) -> None:
        if isinstance(topic, str):  # bytes where it is not UTF-8
            self._inbox.put(self._spelling.read(topic), payload, flags["retain"] == 1)

    def _on_disconnect(self, _client: object, _packet: object) -> None:
        self.lose(STALLED if self._client.gave_up else CLOSED)

    def _on_subscribe(self, _client: object, mid: int, codes: Sequence[int], _properties: object) -> None:
        if mid in self._requests and not self._requests[mid].done():
            self._requests[mid].set_result(codes)

    def _send_waiting(self) -> None:
        waiting = self._waiting
        with suppress(OverflowError):  # the next acknowledgement frees an identifier
            while waiting and (waiting[0].qos == 0 or self._in_flight.count < _IN_FLIGHT):
                self._client.publish(*waiting[0])
                waiting.popleft()

    def _watch(self) -> None:
        """gmqtt closes a stalled connection politely, which never ends while there is unsent data."""
        if self._transport.is_closing():
            self.lose(STALLED if self._client.gave_up else CLOSED)
        elif not self.lost.done():
            asyncio.get_running_loop().call_later(0.5, self._watch)
