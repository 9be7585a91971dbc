"""The recorder's history of some entities, as the messages that a link would have passed on."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from fusiond.config.entities import entity_topic
from fusiond.config.schema import HomeAssistant
from fusiond.formats.packet_log import Packet
from fusiond.hass import states
from fusiond.hass.client import CommandError, connect

_AT_ONCE = 86400.0  # seconds in one request, so that Home Assistant need not hold a week in memory


async def packets(
    settings: HomeAssistant | None,
    entities: Sequence[str],
    start: float,
    end: float,
    warn: Callable[[str], None],
) -> list[Packet]:
    """In the order of time. Each entity's last state is repeated at `end`, since it has held until then."""
    found: list[Packet] = []
    newest: dict[str, bytes] = {}
    async with connect(settings) as client:
        temperature = await states.temperature_unit(client)
        present = [state["entity_id"] for state in await client.call("get_states")]
        while start < end:
            until = min(start + _AT_ONCE, end)
            try:
                rows = await client.call(
                    "history/history_during_period",
                    start_time=datetime.fromtimestamp(start, UTC).isoformat(),
                    end_time=datetime.fromtimestamp(until, UTC).isoformat(),
                    entity_ids=list(entities),
                    significant_changes_only=False,  # or changes of attributes alone would be left out
                )
            except CommandError as error:
                raise CommandError(f"{error} Its History integration must be enabled") from None
            for entity in entities:
                for row in rows.get(entity, ()):
                    attributes = states.with_unit(entity, row.get("a", {}), temperature)
                    # An entity that was removed has an empty state.
                    message = states.message(row["s"] or "unavailable", attributes)
                    if message != newest.get(entity):
                        newest[entity] = message
                        found.append(Packet(max(float(row["lu"]), start), entity_topic(entity), message))
            start = until
    for entity in entities:
        if entity not in present:
            warn(states.unknown(entity, present))
        elif entity not in newest:
            warn(f"Home Assistant has no history of {entity}; its recorder may be set to leave it out")
    found.sort(key=lambda packet: packet.received)
    return found + [Packet(end, entity_topic(entity), message) for entity, message in newest.items()]
