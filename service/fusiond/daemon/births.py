"""Asks Sparkplug's nodes for their births while a command listens: their data cannot be read without."""

import asyncio
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fusiond.config.group import Source
from fusiond.config.schema import Broker, Config
from fusiond.config.templates import sources
from fusiond.daemon.mqtt.connection import connect
from fusiond.daemon.mqtt.endpoint import broker_of
from fusiond.errors import InputError, RunError
from fusiond.formats import sparkplug
from fusiond.formats.captures import wildcards
from fusiond.formats.filters import Filters

_HEAD_START = 1.0  # seconds that the command's own connection gets, so that it hears the answers
_LOOK = 0.1  # seconds between looks at what has arrived


@contextmanager
def asking_for_births(config: Config) -> Iterator[None]:
    """On a connection and in a thread of its own. With no Sparkplug source it does nothing."""
    found = [s for group in config.groups.values() for s in sources(group) if s.format == "sparkplug"]
    ended = threading.Event()

    def run() -> None:
        while not ended.wait(_HEAD_START):
            with suppress(RunError, InputError):  # the command's own connection reports the same
                asyncio.run(_ask(broker_of(config), found, ended))

    if any(source.rebirth for source in found):
        threading.Thread(target=run, name="births", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


async def _ask(broker: Broker, found: list[Source], ended: threading.Event) -> None:
    topics = {wildcards(source.topic or "") for source in found}
    forbidden = Filters(sparkplug.command_topic(wildcards(s.topic or "")) for s in found if not s.rebirth)
    wanted, nodes = Filters(topics), sparkplug.Nodes()
    async with connect(broker) as client:
        await client.subscribe({sparkplug.node_filter(topic) for topic in topics}, 0)
        for node in filter(Filters.is_plain, map(sparkplug.command_topic, topics)):
            nodes.want(node, time.time())
        while not ended.is_set():
            for topic, payload, retained in client.take():
                for news in () if retained else nodes.hear(topic, payload, time.time()):
                    if news.unborn and wanted.covering(news.topic):
                        nodes.want(sparkplug.command_topic(topic), time.time())
            for topic, payload in nodes.requests(time.time()):
                if not forbidden.covering(topic):
                    await client.publish(topic, payload)
            await asyncio.sleep(_LOOK)
