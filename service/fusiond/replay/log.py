"""Replaying a packet log, as the daemon would have met it."""

from collections.abc import Callable, Iterator
from itertools import chain

from fusiond.config.schema import Config
from fusiond.config.values import shown, zone
from fusiond.engine.centre import Centre
from fusiond.errors import InputError
from fusiond.formats.packet_log import Packet
from fusiond.formats.router import Router
from fusiond.records import Estimates


def replay_log(
    packets: Iterator[Packet], name: str, config: Config, engine: Centre, warn: Callable[[str], None]
) -> Iterator[tuple[float, list[Estimates]]]:
    """The estimates, each batch with the time at which it was published."""
    first = next(packets, None)
    if first is None:
        raise InputError(f"{name}: holds no packets")
    if config.timezone is None and first.timezone is not None:
        try:
            config = config.model_copy(update={"timezone": zone(first.timezone)})
        except ValueError as error:
            raise InputError(f"{name}: 'timezone' {error}") from None
    router = Router(config, engine)
    now, heard = first.received, False
    for received, topic, payload, retained, _ in chain([first], packets):
        if received != now:  # lines with one `received` arrive together
            if estimates := engine.advance(now):
                yield now, estimates
            now = received
            if engine.deadline <= now and (estimates := engine.advance(now)):
                yield now, estimates
        heard = heard or bool(router.routes(topic))
        if type(payload) is bytes:
            router.deliver(topic, payload, now, retained)
        else:
            router.deliver_decoded(topic, payload, now, retained)
    if not heard:
        raise InputError(
            f"{name}: no packet is on a topic of the configuration: the log starts with "
            f"{shown(first.topic)}, and the first sensor listens on {shown(router.subscriptions[0])}"
        )
    yield now, engine.advance(now) + engine.finish()
    for group, sensor, reason in router.problems():
        warn(f"{name}: {group}/{sensor or 'input'}: {reason}")
