"""Hearing a broker's messages for a while."""

import asyncio
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple

from fusiond.config.schema import Broker, Embedded, HomeAssistant, address
from fusiond.daemon.loop import run_loop
from fusiond.daemon.mqtt.connection import check, connect
from fusiond.errors import RunError
from fusiond.hass.link import Link

RETRY = 0.5  # seconds


class Heard(NamedTuple):
    received: float
    topic: str
    payload: bytes
    retained: bool


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def listen(
    broker: Broker | Embedded,
    filters: Sequence[str],
    seconds: float | None,
    hear: Callable[[Heard], object],
    *,
    retry: bool = False,
    overhear: Callable[[str], object] | None = None,
    home: HomeAssistant | None = None,
    entities: Sequence[str] = (),
) -> None:
    """Until the time is up, or SIGINT or SIGTERM. `overhear` is told every topic on the broker.

    The states of `home`'s `entities` are heard as messages too.
    """

    def tell(text: str, is_warning: bool) -> None:
        say("warning: " * is_warning + text)

    link = Link(lambda topic, payload: hear(Heard(time.time(), topic, payload, False)), tell)
    link.follow(home, entities)
    with suppress(KeyboardInterrupt):
        run_loop(_listen(broker, filters, seconds, hear, retry, overhear, link))


async def _listen(
    settings: Broker | Embedded,
    filters: Sequence[str],
    seconds: float | None,
    hear: Callable[[Heard], object],
    retry: bool,
    overhear: Callable[[str], object] | None,
    link: Link,
) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # Windows
            loop.add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        broker = settings if isinstance(settings, Broker) else await _embedded(settings, stack)
        check(broker)
        ear = _Ear(broker, filters, hear)
        tasks = [asyncio.create_task(ear.run(retry)), asyncio.create_task(stop.wait())]
        if link.is_needed:
            tasks.append(asyncio.create_task(link.run() if retry else link.once()))
        if retry and seconds is not None:
            loop.call_later(seconds, stop.set)
        elif seconds is not None:
            # A connection that fails slowly must still be reported, so the time counts from the subscription.
            ear.subscribed.add_done_callback(lambda _: loop.call_later(seconds, stop.set))
        extra = [asyncio.create_task(_overhear(broker, overhear))] if overhear else []
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in (*tasks, *extra):
                task.cancel()
            await asyncio.gather(*tasks, *extra, return_exceptions=True)
        for task in done:
            task.result()
        if not ear.subscribed.done():
            raise RunError(f"never reached the broker at {', '.join(broker.urls)}")


class _Ear:
    def __init__(self, broker: Broker, filters: Sequence[str], hear: Callable[[Heard], object]) -> None:
        self._broker, self._filters, self._hear = broker, filters, hear
        self._failure: str | None = None
        self.subscribed: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def run(self, retry: bool) -> None:
        while True:
            try:
                await self._once()
            except RunError as error:
                if not retry:
                    raise
                if str(error) != self._failure:
                    say(f"warning: {error}; retrying")
                self._failure = str(error)
            await asyncio.sleep(RETRY)

    async def _once(self) -> None:
        async with connect(self._broker) as client:
            for name in await client.subscribe(self._filters) if self._filters else ():
                say(f"warning: the broker refused the subscription to {name}")
            say(f"listening on {client.endpoint}")
            self._failure = None
            if not self.subscribed.done():
                self.subscribed.set_result(None)
            async for topic, payload, retained in client.messages():
                self._hear(Heard(time.time(), topic, payload, retained))


async def _overhear(broker: Broker, note: Callable[[str], object]) -> None:
    # On its own connection: some brokers hang up on a client that asks for everything.
    with suppress(RunError):
        async with connect(broker) as client:
            await client.subscribe(["#"], 0)
            async for topic, _, _ in client.messages():
                note(topic)


async def _embedded(settings: Embedded, stack: AsyncExitStack) -> Broker:
    """The broker of a running fusiond or, where there is none, one for as long as this command runs."""
    host, port = address(settings.listen)
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    try:
        _, writer = await asyncio.wait_for(asyncio.open_connection(host, port), 2)
        writer.close()
    except OSError:
        from fusiond.daemon.mqtt.embedded import serve

        await stack.enter_async_context(serve(settings))
        say(f"no broker runs at {settings.listen}, so this command runs one")
    url = f"mqtt://[{host}]:{port}" if ":" in host else f"mqtt://{host}:{port}"
    return Broker.model_validate(
        {"url": url, **settings.model_dump(include={"username", "password", "password_file"})}
    )
