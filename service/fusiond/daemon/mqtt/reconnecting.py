"""A connection to the broker that is kept up: reconnection, failover and resubscription."""

import asyncio
import random
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

from fusiond.config.schema import Broker
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.abilities import Abilities, negotiate
from fusiond.daemon.mqtt.client import FEW_FILTERS, MANY_FILTERS, MAX_BACKLOG, Client, Outgoing, Session
from fusiond.daemon.mqtt.connection import open_client
from fusiond.daemon.mqtt.inbox import Inbox, Received
from fusiond.daemon.mqtt.spelling import Spelling
from fusiond.daemon.mqtt.strays import Strays
from fusiond.errors import InputError, RunError

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 2.0  # seconds between rounds of attempts
ACKNOWLEDGEMENT = 30.0  # seconds that the broker has at least to acknowledge a message
_REMINDER = 60.0  # seconds after which an unchanged failure is logged again
_SHORT_LIVED = 10.0


class ReconnectingClient:
    """`hello` is the first message of each connection, on the topic of the session's will."""

    def __init__(
        self, broker: Broker, session: Session, hello: Outgoing, inbox: Inbox, on_ready: Callable[[], None]
    ) -> None:
        self.ready = False  # connected and subscribed
        self.connections = 0
        self.dropped = 0  # messages that were not sent
        self.abilities = self._needs = Abilities()
        self.subscribed: set[str] = set()  # the filters that the broker has answered, on this connection
        self.spelling = Spelling()
        self._broker = broker
        self._session = session
        self._hello = hello
        self._inbox = inbox
        self._on_ready = on_ready
        self._client: Client | None = None
        self._question: asyncio.Task[bool] | None = None
        self._wanted: Mapping[str, int] = {}
        self._held: set[str] = set()  # the filters that the broker may hold, from any connection
        self._strays = Strays() if session.persistent else None
        self._changed = asyncio.Event()
        self._offers: dict[str, Abilities] = {}  # by URL
        self._per_packet = MANY_FILTERS
        self._probes = True  # whether the next connection asks which characters the broker refuses
        self._logged: dict[str, tuple[str, float]] = {}

    def need_qos(self, qos: int) -> None:
        """The highest QoS that will be sent. More than was agreed on needs a new connection."""
        needs, self._needs = self._needs, Abilities(qos=max(qos, 1))
        if self._needs.qos > needs.qos and self._client is not None:
            self._client.lose(f"it has yet to agree to QoS {qos}")

    def subscribe(self, filters: Mapping[str, int]) -> None:
        """Set the topic filters, each with its QoS, for this connection and all later ones."""
        self.spelling.expect(filters.keys() - self._wanted.keys())
        self._wanted = filters
        if self._strays is not None:
            self._strays.expect(self._held | filters.keys())
        self._changed.set()

    def drop_strays(self, received: Iterable[Received]) -> None:
        """End the subscriptions that an earlier configuration left in a persistent session."""
        for topic, filters in self._strays.suspects(received).items() if self._strays else ():
            log.info("unsubscribing from %s, which is no longer configured", topic, extra=about("broker"))
            self._held.update(filters)
            self._changed.set()

    async def read_retained(self, filters: Iterable[str]) -> None:
        """Subscribe for just long enough that the retained messages reach the inbox."""
        client, names = self._client, [name for name in filters if name not in self._wanted]
        if client is None:
            return
        if self._strays is not None:
            self._strays.excuse(names)
        with suppress(RunError):  # `run` reports a lost connection
            _log_refusals(await client.subscribe(names, 0, self._per_packet))
            await client.unsubscribe([name for name in names if name not in self._wanted], self._per_packet)

    def send(self, messages: Sequence[Outgoing], essential: bool = False) -> bool:
        """Drop what cannot be sent now: a newer estimate is worth more than a queue of old ones."""
        client = self._client
        if client is None or client.lost.done():
            self.dropped += 0 if essential else len(messages)
            return False
        if not essential and client.backlog >= MAX_BACKLOG:
            self.dropped += len(messages)
            log.warning("the broker is not keeping up; dropping messages", extra=about("overload"))
            return False
        limited = self.abilities != self._needs
        client.send([self.abilities.fit(message) for message in messages] if limited else messages)
        return True

    def keeps_up(self) -> bool:
        """Whether the broker has read all that was sent before the last call. Each call may ask it anew."""
        client, asked = self._client, self._question
        if client is None or not self.ready or (asked is not None and not asked.done()):
            return False
        self._question = asyncio.create_task(self._ask(client))
        return asked is not None and asked.result()

    async def _ask(self, client: Client) -> bool:
        try:
            await client.subscribe([self._hello.topic], 0)  # the one request that every broker answers
        except RunError:
            return False
        return True

    async def flush(self) -> None:
        if self._client is not None:
            await self._client.flush()

    async def run(self) -> None:
        """Until cancelled."""
        urls, pause = list(self._broker.urls), FIRST_PAUSE
        while True:
            for url in urls:
                try:
                    client = await self._open(url)
                except (RunError, InputError) as error:
                    self._log_failure(url, str(error))
                    continue
                began = time.monotonic()
                await self._serve(client)
                brief = time.monotonic() - began < _SHORT_LIVED
                self._log_loss(client, brief and pause == LONGEST_PAUSE)
                pause = pause if brief else FIRST_PAUSE
                if client.stalled or brief:  # it would accept the next attempt too, and fail again
                    urls = [*(other for other in urls if other != url), url]
                break
            await asyncio.sleep(pause * random.uniform(0.5, 1))  # shards must not all return at once
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _open(self, url: str) -> Client:
        async def open_with(will: Outgoing | None) -> Client:
            session = self._session._replace(will=will)
            return await open_client(self._broker, url, session, self._inbox, self.spelling)

        assert self._session.will is not None
        before, needs = self._offers.get(url), self._needs
        client, self.abilities = await negotiate(open_with, self._session.will, self._hello, needs, before)
        self._offers[url] = self.abilities
        for loss in self.abilities.losses(needs) if self.abilities != before else ():
            log.warning("the broker at %s %s", client.endpoint, loss, extra=about("broker"))
        await self._learn_spelling(client)
        return client

    async def _learn_spelling(self, client: Client) -> None:
        """A broker may hang up on the probes, so after a failure one connection does without them."""
        before, probes, self._probes = self.spelling.refused, self._probes, True
        if not probes:
            self.spelling.refused = before or ""
            return
        try:
            await client.learn_spelling()
        except BaseException:
            self.spelling.refused, self._probes = before, False
            await client.close()
            raise
        if (refused := self.spelling.refused) and refused != before:
            codes = "a space as %20" + (" and a dot as %2E" if "." in refused else "")
            text = "the broker at %s refuses some characters in topics, as NATS does, so fusiond writes %s"
            log.info(text, client.endpoint, codes, extra=about("broker"))

    async def _watch_acknowledgements(self, client: Client) -> None:
        """Mosquitto drops them while its queue is full, and MQTT repeats a message only after a reconnection.

        The message would stay at the head of the backlog, which would grow until nothing more is sent.
        """
        before = None
        while True:
            await asyncio.sleep(ACKNOWLEDGEMENT)
            if (oldest := client.oldest_unacknowledged) is not None and oldest is before:
                client.lose("it did not acknowledge a message")
            before = oldest

    async def _serve(self, client: Client) -> None:
        watcher = asyncio.create_task(self._watch_acknowledgements(client))
        self._client = client
        self._logged.clear()
        client.lost.add_done_callback(lambda _: self._changed.set())
        try:
            await self._update(client)
            self.ready = True
            self.connections += 1
            log.info("connected to the broker at %s", client.endpoint, extra=about("broker"))
            self._on_ready()
            while not client.lost.done():
                await self._changed.wait()
                await self._update(client)
        except RunError:  # `lost` has the reason
            if self._per_packet > FEW_FILTERS and not client.stalled:
                self._per_packet = FEW_FILTERS
                text = "the broker hung up on a subscription; asking for %d topics at a time from now on"
                log.info(text, FEW_FILTERS, extra=about("broker"))
        finally:
            watcher.cancel()
            self.ready = False
            self.subscribed = set()
            self._client = None
            await client.close()

    async def _update(self, client: Client) -> None:
        self._changed.clear()
        wanted = self._wanted
        if client.lost.done():
            return
        unwanted = self._held - wanted.keys()
        self._held = set(wanted)
        self.subscribed -= unwanted
        await client.unsubscribe(unwanted, self._per_packet)
        for qos in (1, 0):
            new = [name for name in wanted if wanted[name] == qos and name not in self.subscribed]
            _log_refusals(await client.subscribe(new, qos, self._per_packet))
            self.subscribed.update(new)

    def _log_failure(self, url: str, text: str) -> None:
        last, when = self._logged.get(url, ("", 0.0))
        if text != last or time.monotonic() - when > _REMINDER:
            self._logged[url] = text, time.monotonic()
            log.warning("%s. Retrying", text, extra=about("broker"))

    def _log_loss(self, client: Client, repeatedly: bool) -> None:
        text = f"lost the broker at {client.endpoint}: {client.lost.result()}. Reconnecting"
        if repeatedly:
            text += (
                f". This keeps happening: does another process use the client id {self._session.client_id}, "
                "or do the broker's access rules forbid a topic?"
            )
        log.warning("%s", text, extra=about("broker"))


def _log_refusals(filters: list[str]) -> None:
    for name in filters:
        text = "the broker refused the subscription to %s. Check its access rules"
        log.warning(text, name, extra=about("broker"))
