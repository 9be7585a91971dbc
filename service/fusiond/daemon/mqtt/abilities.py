"""Finds out what a broker offers, by trying: one without retain or QoS 1 just closes the connection."""

from collections.abc import Awaitable, Callable
from itertools import product
from typing import NamedTuple

from fusiond.daemon.mqtt.client import Client, Outgoing
from fusiond.daemon.mqtt.connection import RebuffedError
from fusiond.errors import RunError

_PASSES = 3  # a restarting broker closes connections too, so a lack counts once two passes agree on it

Opener = Callable[[Outgoing | None], Awaitable[Client]]  # given the will


class Abilities(NamedTuple):
    will: bool = True
    retain: bool = True
    qos: int = 1

    def fit(self, message: Outgoing) -> Outgoing:
        return Outgoing(*message[:2], min(message.qos, self.qos), message.retain and self.retain)

    def losses(self, wanted: "Abilities") -> list[str]:
        """What the user has to do without. Each completes "the broker ..."."""
        lacks = {
            "takes no last will, so a killed fusiond stays `online`": not self.will,
            "retains no messages, so a new subscriber waits up to a minute for availability and Home "
            "Assistant's discovery, `output.retain` has no effect, and `state: broker` keeps nothing": (
                not self.retain
            ),
            f"offers no QoS above {self.qos}, so messages go at that QoS"
            + ("" if self.qos else ", and a broken connection can lose them"): self.qos < wanted.qos,
        }
        return [text for text, lacking in lacks.items() if lacking]


async def negotiate(
    open_with: Opener, will: Outgoing, hello: Outgoing, wanted: Abilities, before: Abilities | None
) -> tuple[Client, Abilities]:
    """The best connection that survives `will` and `hello`. `before` is what this broker offered last."""
    for _ in range(_PASSES):
        client, found = await _descend(open_with, will, hello, wanted)
        if found in (wanted, before):
            return client, found
        before = found
        await client.close()
    raise RunError(f"the broker at {client.endpoint} closes connections at random")


async def _descend(
    open_with: Opener, will: Outgoing, hello: Outgoing, wanted: Abilities
) -> tuple[Client, Abilities]:
    if (client := await _attempt(open_with, will, hello, wanted)) is not None:
        return client, wanted
    bare = await open_with(None)  # raises the true cause, if it is the password or the port
    await bare.close()
    for rung in product((True, False), (True, False), range(wanted.qos, -1, -1)):
        if (client := await _attempt(open_with, will, hello, Abilities(*rung))) is not None:
            return client, Abilities(*rung)
    raise RunError(
        f"the broker at {bare.endpoint} closes the connection when fusiond uses {hello.topic}. "
        "Let this account read and write fusiond/#"
    )


async def _attempt(open_with: Opener, will: Outgoing, hello: Outgoing, rung: Abilities) -> Client | None:
    manner = {"qos": rung.qos, "retain": rung.retain}
    try:
        client = await open_with(will._replace(**manner) if rung.will else None)  # type: ignore[arg-type]
    except RebuffedError:
        return None
    try:
        client.send([hello._replace(**manner)])  # type: ignore[arg-type]
        await client.subscribe([hello.topic], 0)  # its answer shows that the message was taken
    except BaseException as error:
        await client.close()
        if isinstance(error, RunError) and not client.stalled:
            return None
        raise
    return client
