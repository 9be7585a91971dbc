"""One group's sources in an engine, and what they say of its estimates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fusiond.config.entities import UNCHANGED_FOR
from fusiond.config.group import Group, Sensor, Source
from fusiond.engine.role import Role
from fusiond.intake.cadence import SHORTEST_TIMEOUT, Cadence
from fusiond.intake.channel import Channel
from fusiond.outputs.summaries import Point
from fusiond.records import Estimates

_NO_TIMEOUT = 1e12  # ticks


class Feed(NamedTuple):
    sensor: str | None  # None: an input
    source: Source
    channel: Channel

    @property
    def key(self) -> str:
        """It stays the same across restarts."""
        return f"{'input' if self.sensor is None else 'sensor'} {self.channel.name}"


def feeds(engine: Role, name: str, group: Group) -> list[Feed]:
    """Also those that a centre leaves to its workers."""
    found = [Feed(*source[1:]) for source in Role.sources(engine, name)]
    for _, source, channel in found:
        if source.format == "sparkplug" and channel.holds and group.timeout is None:
            channel.cadence = Cadence(_NO_TIMEOUT)  # its silence means unchanged until a death
        elif source.entity and channel.holds and group.timeout is None:
            channel.cadence = Cadence(max(UNCHANGED_FOR / group.period, SHORTEST_TIMEOUT))
    return found


def state(engine: Role, group: str, sources: Sequence[Feed]) -> dict[str, Any]:
    """The engine's, and which sources are offline: a dead sensor with `hold` must not come back to life."""
    offline = [feed.key for feed in sources if feed.channel.offline and feed.channel.holds]
    return engine.state(group) | ({"offline": offline} if offline else {})


def resume(engine: Role, group: str, saved: Any, sources: Sequence[Feed], now: float) -> str | None:
    """Returns why the group starts afresh, if it does."""
    reason = engine.restore({group: saved}).get(group)
    if reason is None and isinstance(offline := saved.get("offline"), list):
        for feed in sources:
            if feed.key in offline:
                feed.channel.set_available(False, now)
    return reason


def point(block: Estimates, row: int, sources: Sequence[Feed]) -> Point:
    """An engine goes on predicting for a while after the last reading. Such a tick is not `measured`."""
    statuses, uncertainty = block.sensors[row], block.uncertainty[row]
    if sensors := [feed.channel for feed in sources if feed.sensor is not None]:
        measured = any(
            statuses[c.name] in ("ok", "late", "learning")
            and (c.is_holding or block.tick - c.changed <= c.cadence.patience)
            for c in sensors
        )
    else:
        measured = not statuses or any(status in ("ok", "learning") for status in statuses.values())
    lasting = uncertainty if block.lasting is None else min(block.lasting[row], uncertainty)
    return Point(float(block.x[row, 0]), uncertainty, lasting, float(measured))


def witnesses(written: Group, sources: Sequence[Feed]) -> list[Feed]:
    """The sensors whose readings can be compared with the value as they come."""
    if written.formula is not None or written.model.preset == "counter":
        return []
    return [
        feed
        for feed in sources
        if isinstance(feed.source, Sensor)
        and _reads_the_value(feed.source, written.sensors[str(feed.sensor)])
    ]


def readings(statuses: Mapping[str, str], sources: Sequence[Feed]) -> list[float]:
    """The newest of each of these `witnesses` that is not silent, trusted or not."""
    found = []
    for name, source, channel in sources:
        if isinstance(source, Sensor) and statuses[str(name)] != "silent":
            offset = source.offset[0] if isinstance(source.offset, list) else 0.0
            scale = source.scale[0] if isinstance(source.scale, list) else 1.0
            if (last := channel.last) is not None and last[0][0] == last[0][0]:
                found.append((last[0][0] - offset) / scale)
    return found


def _reads_the_value(sensor: Sensor, written: Sensor) -> bool:
    if written.calibration is not None or written.scale == "learn":
        return False  # it may read millivolts
    others = sensor.distance_from, sensor.signal_at, sensor.bearing_from, sensor.function
    first, *rest = (sensor.observation or [[0.0]])[0]
    return first == 1 and not any(rest) and not any(others) and sensor.reads is None
