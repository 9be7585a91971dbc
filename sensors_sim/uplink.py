"""A node's connection to the broker, made again whenever it is lost."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from fusiond.config.schema import Broker
from fusiond.daemon.mqtt.connection import Client, check, connect
from fusiond.errors import RunError

RETRY = 0.5  # seconds


class Uplink:
    """As with a device that has no buffer, what is published while the broker is away is lost."""

    def __init__(self) -> None:
        self._client: Client | None = None
        self.connected = asyncio.Event()

    async def publish(self, topic: str, payload: bytes) -> None:
        if self._client is not None:
            with suppress(RunError):  # `maintain` reports it
                await self._client.publish(topic, payload)

    async def maintain(self, broker: Broker, report: Callable[[str], object]) -> None:
        failure = None
        while True:
            try:
                async with connect(broker) as self._client:
                    report(f"publishing to {self._client.endpoint}")
                    failure = None
                    self.connected.set()
                    report(f"lost the broker: {await asyncio.shield(self._client.lost)}")
            except RunError as error:
                if failure != (failure := str(error)):
                    report(f"{failure}; retrying")
            self._client = None
            await asyncio.sleep(RETRY)


@asynccontextmanager
async def uplink(broker: Broker, report: Callable[[str], object]) -> AsyncIterator[Uplink]:
    """Wait for the first connection. `report` is told of each change, once."""
    check(broker)
    link = Uplink()
    keeper = asyncio.create_task(link.maintain(broker, report))
    keeper.add_done_callback(lambda _: link.connected.set())
    try:
        await link.connected.wait()
        if keeper.done():
            keeper.result()
        yield link
    finally:
        keeper.cancel()
        with suppress(asyncio.CancelledError):
            await keeper
