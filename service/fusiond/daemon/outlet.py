"""Carries a voice's announcements to one broker, at a pace that the broker can keep up with."""

import asyncio

from fusiond.daemon.mqtt.reconnecting import ReconnectingClient
from fusiond.daemon.voice import Voice

_IDLE = 0.25  # seconds between looks for retained messages to read


class Outlet:
    def __init__(self, voice: Voice, client: ReconnectingClient) -> None:
        self._voice = voice
        self._client = client
        self._announcing = asyncio.Event()  # a batch of announcements is on its way, and more wait

    def announce(self) -> bool:
        """Act on the voice's news. Returns whether there was any."""
        if not (self._voice.has_news and self._client.ready):
            if self._voice.has_announcements and not self._announcing.is_set():
                self._announce_some()
            return False
        released = self._voice.review()
        if not self._announcing.is_set():
            self._announce_some()
        self._client.send(released, essential=True)
        return True

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_announcing())
            tasks.create_task(self._keep_searching())

    def _announce_some(self) -> None:
        messages = self._voice.announcements(self._client.spelling) if self._client.ready else []
        if messages and self._voice.has_announcements:
            messages[-1] = messages[-1]._replace(qos=1)  # its acknowledgement calls for the next batch
            self._announcing.set()
        self._client.send(messages, essential=True)

    async def _keep_announcing(self) -> None:
        while await self._announcing.wait():
            await asyncio.sleep(0)
            await self._client.flush()
            self._announcing.clear()
            self._announce_some()

    async def _keep_searching(self) -> None:
        """Read the retained messages among which the voice looks for entities to delete."""
        while True:
            await asyncio.sleep(_IDLE)
            while self._client.ready and (filters := self._voice.next_search()):
                await self._client.read_retained(filters)
