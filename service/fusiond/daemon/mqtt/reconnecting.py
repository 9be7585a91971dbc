"""A connection to the broker that is kept up: reconnection, failover and resubscription."""

import asyncio
import random
import time
from collections.abc import Callable, Mapping, Sequence

from fusiond.config.schema import Broker
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import MAX_BACKLOG, STALLED, Client, Outgoing, Session
from fusiond.daemon.mqtt.connection import open_client
from fusiond.daemon.mqtt.inbox import Inbox
from fusiond.errors import InputError, RunError

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 2.0  # seconds between rounds of attempts
_REMINDER = 60.0  # seconds after which an unchanged failure is logged again
_SHORT_LIVED = 10.0


class ReconnectingClient:
    def __init__(self, broker: Broker, session: Session, inbox: Inbox, on_ready: Callable[[], None]) -> None:
        self.ready = False  # connected and subscribed
        self.connections = 0
        self.dropped = 0  # messages that were not sent
        self._broker = broker
        self._session = session
        self._inbox = inbox
        self._on_ready = on_ready
        self._client: Client | None = None
        self._wanted: Mapping[str, int] = {}
        self._subscribed: set[str] = set()
        self._changed = asyncio.Event()
        self._logged: dict[str, tuple[str, float]] = {}

    def subscribe(self, filters: Mapping[str, int]) -> None:
        """Set the topic filters, each with its QoS, for this connection and all later ones."""
        self._wanted = filters
        self._changed.set()

    def send(self, messages: Sequence[Outgoing], essential: bool = False) -> None:
        """Drop what cannot be sent now: a newer estimate is worth more than a queue of old ones."""
        client = self._client
        if client is None or client.lost.done():
            self.dropped += 0 if essential else len(messages)
        elif essential or client.backlog < MAX_BACKLOG:
            client.send(messages)
        else:
            self.dropped += len(messages)
            log.warning("the broker is not keeping up; dropping messages", extra=about("overload"))

    async def flush(self) -> None:
        if self._client is not None:
            await self._client.flush()

    async def run(self) -> None:
        """Until cancelled."""
        urls, pause = list(self._broker.urls), FIRST_PAUSE
        while True:
            for url in urls:
                try:
                    client = await open_client(self._broker, url, self._session, self._inbox)
                except (RunError, InputError) as error:
                    self._log_failure(url, str(error))
                    continue
                began = time.monotonic()
                reason = await self._serve(client)
                brief = time.monotonic() - began < _SHORT_LIVED
                self._log_loss(client, reason, brief and pause == LONGEST_PAUSE)
                pause = pause if brief else FIRST_PAUSE
                if reason == STALLED or brief:  # it would accept the next attempt too, and fail again
                    urls = [*(other for other in urls if other != url), url]
                break
            await asyncio.sleep(pause * random.uniform(0.5, 1))  # shards must not all return at once
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _serve(self, client: Client) -> str:
        self._client = client
        self._logged.clear()
        client.lost.add_done_callback(lambda _: self._changed.set())
        try:
            await self._update(client, set(self._wanted))
            self.ready = True
            self.connections += 1
            log.info("connected to the broker at %s", client.endpoint, extra=about("broker"))
            self._on_ready()
            while not client.lost.done():
                await self._changed.wait()
                await self._update(client, self._wanted.keys() - self._subscribed)
        except RunError:
            pass  # `lost` has the reason
        finally:
            self.ready = False
            self._client = None
            await client.close()
        return client.lost.result()

    async def _update(self, client: Client, new: set[str]) -> None:
        self._changed.clear()
        wanted = self._wanted
        if client.lost.done():
            return
        await client.unsubscribe(self._subscribed - wanted.keys())
        self._subscribed = set(wanted)
        for qos in (1, 0):
            for name in await client.subscribe(sorted(name for name in new if wanted[name] == qos), qos):
                text = "the broker refused the subscription to %s. Check its access rules"
                log.warning(text, name, extra=about("broker"))

    def _log_failure(self, url: str, text: str) -> None:
        last, when = self._logged.get(url, ("", 0.0))
        if text != last or time.monotonic() - when > _REMINDER:
            self._logged[url] = text, time.monotonic()
            log.warning("%s. Retrying", text, extra=about("broker"))

    def _log_loss(self, client: Client, reason: str, repeatedly: bool) -> None:
        text = f"lost the broker at {client.endpoint}: {reason}. Reconnecting"
        if repeatedly:
            text += (
                f". This keeps happening: does another process use the client id {self._session.client_id}?"
            )
        log.warning("%s", text, extra=about("broker"))
