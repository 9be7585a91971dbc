"""One group's place in time, and its sensors' statuses."""

from typing import Any

from fusiond.config.group import Group
from fusiond.engine.beat import NEVER, Beat
from fusiond.engine.channel import Channel, InputChannel
from fusiond.engine.ledger import Late
from fusiond.engine.records import Event, EventKind, Status

_MOST_EVENTS = 10_000


class Track:
    """A group sleeps (`next` is None) until its first reading, and again once every sensor is silent."""

    __slots__ = (
        "available", "beat", "channels", "earliest", "estimates", "events", "floor", "forgotten", "group",
        "input", "name", "next", "origin", "parked", "place", "reasons", "result", "rewound", "row",
        "statuses", "touched", "waking", "window",
    )  # fmt: skip

    def __init__(
        self, name: str, row: int, group: Group, window: int, beat: Beat, events: list[Event]
    ) -> None:
        """`group` is resolved. `window` is the greatest age, in ticks, at which a reading can be taken in."""
        self.name, self.row, self.group, self.window, self.events = name, row, group, window, events
        self.beat = beat
        self.touched: dict[Track, None] = {}
        first, start, channels = row * (len(group.sensors) + 1), 0, []
        for place, (sensor_name, sensor) in enumerate(group.sensors.items()):
            span = slice(start, start := start + len(sensor.observation or ()))
            channels.append(Channel(sensor_name, sensor, span, first + 1 + place, self))
        self.channels = tuple(channels)
        source = group.model.input
        self.input: InputChannel | None = None
        if source is not None:
            self.input = InputChannel(None, source, slice(0, len(source.matrix[0])), first, self)

        initial = group.model.initial
        time = None if initial is None else initial.time
        self.origin = None if time is None else beat.nearest(time)  # the first tick with a prior
        self.floor = NEVER if self.origin is None else self.origin  # no earlier reading can be used
        self.next: int | None = None  # the tick of the next estimate
        self.parked: int | None = None  # the tick that the filters last predicted, while they do not run
        self.earliest = -NEVER  # the earliest stamp since it went to sleep
        self.waking = True  # the filters are not running
        self.rewound = False  # the host's clock has stepped back past `parked`
        self.forgotten = False  # `initial` no longer applies
        self.available = False
        self.estimates = 0
        self.statuses: dict[str, Status] = dict.fromkeys(group.sensors, "late")
        self.reasons: dict[str, str] = {}
        self.result: Any = None  # the newest that holds an estimate of this group
        self.place = 0  # in it

    @property
    def usable(self) -> list[bool]:
        """By sensor: neither silent nor distrusted."""
        return [channel.status not in ("silent", "stuck", "faulty") for channel in self.channels]

    def tell(self, kind: EventKind, sensor: str | None, text: str) -> None:
        if len(self.events) < _MOST_EVENTS:
            self.events.append(Event(kind, self.name, sensor, text))

    def wake(self, tick: int, due: int) -> None:
        self.earliest = min(self.earliest, tick)
        if self.parked is not None and not self.rewound:
            due = max(due, self.parked)
        self.next = due if self.next is None else min(self.next, due)
        for channel in self.channels:
            if channel.heard == NEVER:  # give it the usual time to make itself heard
                channel.heard = due

    def sleep(self, text: str) -> None:
        if not self.waking:
            self.parked = self.next
        self.next, self.waking, self.earliest = None, True, -NEVER
        if self.available:
            self.available = False
            self.tell("unavailable", None, text)

    def skip_to(self, tick: int) -> None:
        """Have the filters predict up to this tick in one go, stopping short at any reading that waits."""
        tick = min([tick, *(stamp for channel in self.channels for stamp in channel.pending)])
        if self.next is not None and tick > self.next + self.window:
            if not self.waking:
                self.parked = self.next
            self.next, self.waking = tick, True

    def rewind(self, tick: int) -> None:
        if not self.waking:
            self.parked = self.next
        if self.next is not None:
            self.next = tick
        self.waking, self.rewound, self.floor = True, True, NEVER
        for channel in (*self.channels, *([self.input] if self.input else [])):
            channel.rewind(tick)

    def complete(self, tick: int) -> bool:
        """Whether every live sensor has reported for this tick, and none is expected to report again."""
        anyone = False
        for channel in self.channels:
            if channel.lone == tick or (channel.backlog is not None and tick in channel.backlog):
                if channel.fast_until >= tick:
                    return False
                anyone = True
            elif tick - channel.heard <= channel.pace.timeout:
                return False
        return anyone

    def commit(self, tick: int, current: list[float], late: list[Late]) -> bool:
        """Hand over the readings for the estimate of `tick`. False, with none, if every sensor is silent."""
        live = False
        for channel in self.channels:
            status: Status
            if channel.lone == tick:  # all that `hand_over` would do
                current += channel.lone_values
                channel.used += 1
                channel.newest = channel.changed = tick
                channel.lone, channel.unjudged, live = None, 1, True
                status = channel.verdict or "ok"
            else:
                channel.unjudged = 0
                if channel.lone is None and channel.backlog is None:
                    current += channel.absent
                else:
                    oldest = tick - self.window
                    oldest = oldest if oldest > self.floor else self.floor
                    current += channel.hand_over(tick, oldest, self.row, late)
                if channel.changed != tick and tick - channel.heard > channel.pace.timeout:
                    status = "silent"
                else:
                    status, live = channel.verdict or self._timeliness(channel, tick), True
            if status != channel.status:
                if status == "silent" or channel.status == "silent":
                    self._announce(channel, status, tick)
                self._restate(channel, status, tick)
        if not live:
            del current[-self.channels[-1].span.stop :]
        return live

    @staticmethod
    def _timeliness(channel: Channel, tick: int) -> Status:
        return "ok" if tick - channel.newest <= channel.pace.patience else "late"

    def _announce(self, channel: Channel, status: Status, tick: int) -> None:
        """A lossy link changes between ok and late all the time, which is not worth a line in the log."""
        if status == "silent":
            quiet = (tick - channel.heard) * self.group.period
            self.tell("status", channel.name, f"is silent: no usable reading for {quiet:.6g} s")
        else:
            self.tell("status", channel.name, f"is {status}: it reports again")

    def _restate(self, channel: Channel, status: Status, tick: int) -> None:
        if status != channel.status:
            channel.status, channel.since = status, tick
        self.statuses = self.statuses.copy()  # estimates still hold the old ones
        self.statuses[channel.name or ""] = status
        self.reasons = {
            str(c.name): c.reason or "it was distrusted before the last restart"
            for c in self.channels
            if c.status in ("stuck", "faulty")
        }

    def judge(self, channel: Channel, verdict: Status | None, reason: str | None, tick: int) -> None:
        channel.verdict, channel.reason = verdict, reason
        if channel.status != "silent":
            self._restate(channel, verdict or self._timeliness(channel, tick), tick)
            if reason is not None:
                self.tell("status", channel.name, f"is {verdict or 'ok'}: {reason}")
