"""Replaying a packet log, as the daemon would have met it."""

from collections.abc import Callable, Iterator
from itertools import chain

from fusiond.config.schema import Config
from fusiond.config.values import shown, zone
from fusiond.errors import InputError
from fusiond.fleet.hub import Hub, Past, Published
from fusiond.formats.packet_log import Packet


def with_zone(config: Config, first: Packet | None, name: str) -> Config:
    """With the time zone of the host that recorded the log, where it states none of its own."""
    if first is None:
        raise InputError(f"{name}: holds no packets")
    if config.timezone is not None or first.timezone is None:
        return config
    try:
        return config.model_copy(update={"timezone": zone(first.timezone)})
    except ValueError as error:
        raise InputError(f"{name}: 'timezone' {error}") from None


def replay_log(
    packets: Iterator[Packet], name: str, hub: Hub, warn: Callable[[str], None]
) -> Iterator[tuple[float, list[Published]]]:
    """The estimates, each batch with the time at which it was published. `Hub.work` may be due after any."""
    first = next(packets, None)
    if first is None:
        raise InputError(f"{name}: holds no packets")
    router, engine, now, heard = hub.router, hub.engine, first.received, False
    for received, topic, payload, retained, _ in chain([first], packets):
        if received != now:  # lines with one `received` arrive together
            if published := hub.advance(now):
                yield now, published
            now = received
            if min(engine.deadline, hub.keepers.deadline) <= now:
                yield now, hub.advance(now)
        if type(payload) is Past:
            payload.offer(hub)
        else:
            heard = heard or router.listens(topic)
            router.deliver(topic, payload, now, retained)
    if not heard:
        place = [*router.subscriptions, *router.entities][0]
        raise InputError(
            f"{name}: no packet is on a topic of the configuration: the log starts with "
            f"{shown(first.topic)}, and the first sensor listens on {shown(place)}"
        )
    yield now, hub.advance(now) + hub.finish()
    for group, sensor, reason in router.problems():
        warn(f"{name}: {group}/{sensor or 'input'}: {reason}")
    for template, reason in hub.roster.problems():
        warn(f"{name}: {template}: {reason}")
