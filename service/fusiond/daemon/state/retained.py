"""Checkpoints as retained messages, one for each group, so that any process anywhere can take a group up.

They travel on a connection of their own: they must not delay the estimates, nor end them if the broker
hangs up on a large message.
"""

import asyncio
import random
import time
import zlib
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from fusiond.config.schema import Broker
from fusiond.config.topics import escape
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Client
from fusiond.daemon.mqtt.connection import connect
from fusiond.daemon.state import Owns, States, is_made
from fusiond.errors import InputError, RunError
from fusiond.formats import checkpoints
from fusiond.formats.checkpoints import DamagedError, NewerError

VERSION = 1
MAX_BYTES = 64 << 20  # of one group's checkpoint, unpacked
_SIGNATURE = b"fusiond state\n"
_BATCH = 64  # topics read at once: a broker drops what exceeds its queue, and so does the inbox
_LISTS = 64  # into which the made groups are divided, for the same reason
_STRAGGLERS = 0.5  # seconds for a retained message that a broker sends after its answer to the subscription
_SAMPLE = 14  # groups read back after each write, beside the largest and the last
_READINGS = 3  # a cluster takes a moment to show what it has stored
_TURN = 0.02  # seconds of packing between two turns of the event loop
_RETRY, _REMINDER = 1.0, 60  # seconds between attempts to read, and attempts between lines in the log
_REMEDY = (
    "It must offer retained messages, let this account write and read fusiond/+/state/#, and take "
    "messages of %d bytes. Otherwise use `state: disk`"
)


def pack(group: str, state: Any, saved: float) -> bytes:
    """A signature, the version as one byte, then a checkpoint of this group alone, compressed with zlib."""
    return (
        _SIGNATURE
        + bytes([VERSION])
        + zlib.compress(b"".join(checkpoints.encode(saved, [(group, state)])), 1)
    )


def unpack(group: str, payload: bytes) -> tuple[float, Any]:
    """When it was saved, and the state."""
    start = len(_SIGNATURE) + 1
    if not payload.startswith(_SIGNATURE) or len(payload) < start or not payload[start - 1]:
        raise DamagedError("is not a state of fusiond's")
    if payload[start - 1] > VERSION:
        raise NewerError(f"has version {payload[start - 1]}, but this fusiond reads version {VERSION}")
    reader = zlib.decompressobj()
    try:
        data = reader.decompress(payload[start:], MAX_BYTES)
    except zlib.error:
        raise DamagedError("cannot be unpacked") from None
    if not reader.eof:
        raise DamagedError("is cut short, or too large")
    checkpoint = checkpoints.decode(data)
    if list(checkpoint.groups) != [group]:
        raise DamagedError("belongs to another group")
    return checkpoint.saved, checkpoint.groups[group]


class BrokerStore:
    """`kind`: processes of one kind can use each other's states. `name` starts its client ids."""

    file: Path | None = None
    place = "the broker"

    def __init__(self, broker: Broker, kind: str, name: str) -> None:
        self.saved: float | None = None
        self.failures = 0
        self._broker = broker
        self._kind = kind
        self._name = name
        self._retired: set[str] = set()  # whose states are yet to be deleted

    def topic(self, group: str) -> str:
        return f"fusiond/{escape(group)}/state/{self._kind}"

    def _entry(self, group: str) -> str:
        """A message here says that a template has made the group, which no configuration does."""
        return f"{self.topic(group)}/made/{zlib.crc32(group.encode()) % _LISTS}"

    def totals(self) -> list[tuple[str, bytes]]:
        return []

    def note_totals(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """The broker retains them as they are published."""

    def forget(self, group: str) -> None:
        self._retired.add(group)

    async def fetch(self, groups: Collection[str], owns: Owns | None = None) -> dict[str, Any]:
        """Waits for the broker: starting afresh would overwrite all that was learned."""
        attempts = 0
        while True:
            try:
                async with connect(self._broker, self._name) as client:
                    made = [group for group in await self._made(client) if owns(group)] if owns else []
                    wanted = list(dict.fromkeys([*groups, *made]))
                    found = await _read(client, [self.topic(group) for group in wanted])
                    return await self._open(client, wanted, found)
            except RunError as error:
                if attempts % _REMINDER == 0:
                    log.warning("%s. Waiting to read the state from it", error, extra=about("checkpoint"))
            attempts += 1
            await asyncio.sleep(_RETRY)

    async def _made(self, client: Client) -> list[str]:
        heard = []
        for number in range(_LISTS):
            await client.subscribe([name := f"fusiond/+/state/{self._kind}/made/{number}"], 0)
            await client.unsubscribe([name])  # answered only after the retained messages
            heard += client.take()
        await asyncio.sleep(_STRAGGLERS)
        return [unquote(topic.split("/")[1]) for topic, _, retained in (*heard, *client.take()) if retained]

    async def keep(self, states: States, own: Collection[str]) -> None:
        if not (own or self._retired):
            return
        saved, began, payloads, made = time.time(), time.monotonic(), {}, []
        for group, state in states:
            self._retired.discard(group)  # it has come back
            if group in own:
                payloads[group] = pack(group, state, saved)
                made += [group] * is_made(state)
            if time.monotonic() - began > _TURN:
                await asyncio.sleep(0.001)
                began = time.monotonic()
        if not (payloads or self._retired):
            return
        largest = max(map(len, payloads.values()), default=0)
        try:
            async with connect(self._broker, self._name) as client:
                await self._list(client, made)
                lost = await self._write(client, payloads, saved) if payloads else []
        except RunError as error:
            reason = str(error)
        else:
            if not lost:
                self.saved = saved
                return
            reason = f"{self.topic(lost[0])} was not there afterwards"
        self.failures += 1
        text = f"the broker does not keep the checkpoints: %s. {_REMEDY}"
        log.warning(text, reason, largest, extra=about("checkpoint"))

    async def _list(self, client: Client, made: list[str]) -> None:
        """Each time, since a broker that restarts may have lost them."""
        retired = list(self._retired)
        messages = [(topic, b"") for group in retired for topic in (self._entry(group), self.topic(group))]
        for count, (topic, payload) in enumerate(
            messages + [(self._entry(g), b"%d" % VERSION) for g in made], 1
        ):
            await client.publish(topic, payload, retain=True)
            if count % _BATCH == 0:
                await asyncio.sleep(0.001)
                await client.flush()
        await client.flush()
        self._retired.difference_update(retired)

    async def _open(
        self, client: Client, groups: Collection[str], found: Mapping[str, bytes]
    ) -> dict[str, Any]:
        states = {}
        for group in groups:
            if (topic := self.topic(group)) not in found:
                continue
            try:
                states[group] = unpack(group, found[topic])[1]
            except NewerError as error:
                raise InputError(
                    f"{topic}: {error}. Upgrade fusiond, or clear that retained message"
                ) from None
            except DamagedError as error:
                aside = f"{topic}/damaged-{time.time_ns()}"
                await client.publish(aside, found[topic], retain=True)
                await client.publish(topic, b"", retain=True)
                text = "the checkpoint %s is damaged: it %s. It is kept as %s"
                log.warning(text, topic, error, aside, extra=about("checkpoint"))
        return states

    async def _write(self, client: Client, payloads: Mapping[str, bytes], saved: float) -> list[str]:
        """Publish, and read a sample back. Returns the groups in it that the broker has not kept."""
        for count, (group, payload) in enumerate(payloads.items(), 1):
            await client.publish(self.topic(group), payload, retain=True)
            if count % _BATCH == 0:
                await asyncio.sleep(0.001)
                await client.flush()
        # A weak broker fails the largest, or the last of a flood. Chance finds a rule on one topic.
        groups = list(payloads)
        largest, some = max(groups, key=lambda group: len(payloads[group])), min(len(groups), _SAMPLE)
        lost = list({largest, groups[-1], *random.sample(groups, some)})
        for attempt in range(_READINGS):
            await asyncio.sleep(attempt * _STRAGGLERS)
            found = await _read(client, [self.topic(group) for group in lost])
            lost = [g for g in lost if not _as_new(g, found.get(self.topic(g), b""), payloads[g], saved)]
            if not lost:
                break
        return lost


def _as_new(group: str, found: bytes, sent: bytes, saved: float) -> bool:
    try:
        return found == sent or unpack(group, found)[0] >= saved  # a peer's, at a handover
    except ValueError:
        return False


async def _read(client: Client, topics: list[str]) -> dict[str, bytes]:
    """The retained messages on these topics."""
    found: dict[str, bytes] = {}
    remaining = iter(topics)
    while batch := list(islice(remaining, _BATCH)):
        if refused := await client.subscribe(batch, 0):
            text = "the broker refused the subscription to %s, so that state cannot be read"
            log.warning(text, refused[0], extra=about("checkpoint"))
        await client.subscribe(batch[:1], 0)  # answered only after the retained messages of the batch
        found |= {topic: payload for topic, payload, retained in client.take() if retained}
        await client.unsubscribe(batch)
    while len(found) < len(topics):
        await asyncio.sleep(_STRAGGLERS)
        if not (late := {topic: payload for topic, payload, retained in client.take() if retained}):
            break
        found |= late
    return found
