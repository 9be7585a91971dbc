"""A second connection, for a Home Assistant on a broker of its own (`home_assistant.broker`).

It carries discovery, availability and estimates. A bridge between the brokers cannot do that where one of
them is NATS: the messages would lose their retain flag, and Home Assistant its entities at each restart.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from fusiond.config.schema import Broker, Config
from fusiond.daemon.mqtt import connection
from fusiond.daemon.mqtt.client import Outgoing, Session
from fusiond.daemon.mqtt.inbox import Inbox, Received
from fusiond.daemon.mqtt.reconnecting import ReconnectingClient
from fusiond.daemon.outlet import Outlet
from fusiond.daemon.pipeline import Changes, Pipeline
from fusiond.daemon.presence import BEAT, Presence
from fusiond.daemon.voice import REPEAT, Voice


class Relay:
    """The process is `online` here only while `listening`: connected to the broker that has the readings."""

    def __init__(
        self, broker: Broker, presence: Presence, instance: str, listening: Callable[[], bool]
    ) -> None:
        connection.check(broker, "home_assistant.")
        self._presence = presence
        self._listening = listening
        self._voice, self._inbox = Voice(presence, logs_handovers=False), Inbox()
        session = Session(f"{instance}-home", will=presence.offline)
        self.client = ReconnectingClient(broker, session, presence.offline, self._inbox, self._greet)
        self.client.subscribe({presence.topic: 0})
        self._outlet = Outlet(self._voice, self.client)
        self._online = False  # what this process has said last

    def adopt(self, config: Config, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._voice.adopt(config, pipeline)
        self.client.need_qos(pipeline.highest_qos)

    def follow(self, changes: Changes) -> None:
        self._voice.follow(changes)

    def restate(self, groups: list[str]) -> None:
        self._voice.restate(groups)

    def publish(self, messages: list[Outgoing]) -> None:
        """Send the estimates among the pipeline's messages."""
        if self._listening():
            self._outlet.announce()
            self.client.send(self._voice.filter([m for m in messages if m.topic in self._pipeline.work]))

    async def run(self) -> None:
        """Until cancelled, and then it announces the stop."""
        client = asyncio.create_task(self.client.run())
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._outlet.run())
                tasks.create_task(self._keep_up(client))
        finally:
            self.client.send(self._voice.farewell(), essential=True)
            await self.client.flush()
            client.cancel()
            await asyncio.wait([client])

    def _greet(self) -> None:
        self._online = False
        self._voice.reconnected()

    async def _keep_up(self, client: asyncio.Task[None]) -> None:
        repeat_at = time.monotonic() + REPEAT
        while not client.done():
            with suppress(TimeoutError):
                async with asyncio.timeout(BEAT):
                    await self._inbox.wait()
            if not self.client.abilities.retain and time.monotonic() > repeat_at:
                repeat_at = time.monotonic() + REPEAT
                self._greet()
            self._hear(self._inbox.take(everything=True))
            if self.client.ready and self._online != self._listening():
                self._online = not self._online
                self.client.send([self._presence.online if self._online else self._presence.offline], True)
            if self._online:
                self._outlet.announce()
        client.result()  # raises what ended it

    def _hear(self, received: list[Received]) -> None:
        self.client.send(self._voice.hear(received), essential=True)
        # A dead connection's will, or a twin's farewell, may land after this process came online.
        if (self._presence.topic, self._presence.offline.payload, False) in received:
            self._online = False
