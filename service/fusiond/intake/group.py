"""One group's sensors: their readings for a tick, and their statuses."""

from collections.abc import Sequence
from typing import Any

from fusiond.config.group import Group
from fusiond.config.inputs import streams
from fusiond.estimation.stored import Saved
from fusiond.intake.channel import Channel
from fusiond.intake.grid import NEVER, Grid, checked_tick
from fusiond.intake.inputs import InputChannel
from fusiond.intake.queue import Late
from fusiond.intake.timeline import Timeline
from fusiond.records import DISTRUSTED, Status


def columns(config: Group) -> int:
    """How many a group needs in its `Grid`."""
    return len(config.sensors) + len(streams(config))


class GroupIntake(Timeline):
    """A sensor's status is `silent`, else the verdict that a later stage has passed, else `ok` or `late`.
    `statuses`, `input_statuses` and `reasons` are replaced, never changed: estimates hold the old ones."""

    __slots__ = ("_since", "channels", "input_statuses", "inputs", "reasons", "statuses")

    def __init__(self, name: str, row: int, config: Group, grid: Grid) -> None:
        super().__init__(name, row, config, grid)
        first, start, channels = row * columns(config), 0, []
        for place, (sensor_name, sensor) in enumerate(config.sensors.items()):
            span = slice(start, start := start + len(sensor.observation or ()))
            channels.append(Channel(sensor_name, sensor, span, first + place, self))
        self.channels = tuple(channels)
        start, inputs = 0, []
        for column, stream in enumerate(streams(config, name), first + len(channels)):
            inputs.append(InputChannel(stream, slice(start, start := start + stream.width), column, self))
        self.inputs = tuple(inputs)
        self.input_statuses: dict[str, Status] = {c.name: c.status for c in inputs if c.has_status}
        self.statuses: dict[str, Status] = {channel.name: channel.status for channel in channels}
        self.reasons: dict[str, str] = {}
        self._since: list[int | None] = [None] * len(channels)
        for column in range(first, first + len(channels) + len(inputs)):  # the row may have had another group
            grid.forget(column)

    @property
    def usable(self) -> list[bool]:
        """By sensor: neither silent nor distrusted."""
        return [channel.status != "silent" and channel.verdict not in DISTRUSTED for channel in self.channels]

    def since(self, sensor: int) -> int | None:
        """The tick at which it took its status. A change between `ok` and `late` does not count."""
        tick = self._since[sensor]
        return self.origin if tick is None else tick

    def wake(self, tick: int, due: int) -> None:
        super().wake(tick, due)
        for channel in (*self.channels, *self.inputs):
            channel.expect(self.next or due)

    def skip_to(self, tick: int) -> None:
        """Have the filters predict up to this tick in one go, stopping short at any reading that waits."""
        tick = min([tick, *(stamp for channel in self.channels for stamp in channel.pending)])
        if self.next is not None and tick > self.next + self.window:
            self.park(tick)

    def rewind(self, tick: int) -> None:
        """The host's clock has stepped back to `tick`."""
        self.park(None if self.next is None else tick)
        self.rewound, self.floor = True, NEVER
        for channel in (*self.channels, *self.inputs):
            channel.rewind(tick)

    def interrupt(self) -> None:
        """Readings may have been missed, so none that came before vouches for the present."""
        for channel in self.channels:
            channel.interrupted = channel.newest != NEVER

    def start_again(self) -> None:
        self.park(None)
        self.forget()
        for sensor, channel in enumerate(self.channels):
            for tick in list(channel.pending):
                channel.drop(tick, "too_late")
            self.judge(sensor, None, None, None)

    def complete(self, tick: int) -> bool:
        """Whether every live sensor has reported for this tick, and none is expected to report again."""
        anyone = False
        for channel in self.channels:
            if channel.lone == tick or (channel.backlog is not None and tick in channel.backlog):
                if channel.fast_until >= tick:
                    return False
                anyone = True
            elif not (channel.visits or channel.is_silent(tick)):
                return False
        return anyone

    def commit(self, tick: int, current: list[float], late: list[Late]) -> bool:
        """Hand over the readings for the estimate of `tick`, and move on to the next. If every sensor is
        silent, hand over none, go to sleep, and return False."""
        live = False
        for channel in self.channels:
            current += channel.hand_over(tick, late)
            status: Status
            if channel.newest == tick:
                status, live = channel.verdict or "ok", True
            elif channel.changed != tick and (channel.visits or channel.is_silent(tick)):
                status = "silent"
            else:
                status, live = channel.status_when_quiet(tick), True
            if status != channel.status:
                self._restate(channel, status, tick)
        if live:
            self.next, self.waking = tick + 1, False
        else:
            del current[-self.channels[-1].span.stop :]
            self.park(None)
        return live

    def restate_input(self, channel: InputChannel, status: Status, tick: int) -> None:
        before, channel.status = channel.status, status
        if not channel.has_status:
            return
        self.input_statuses = {**self.input_statuses, channel.name: status}
        if status == "silent":
            self.tell("status", None, f"{channel.title} is silent: {channel.why_silent(tick)}")
        elif before == "silent":
            self.tell("status", None, f"{channel.title} is {status}: it reports again")

    @property
    def input_warnings(self) -> tuple[str, ...]:
        return tuple(
            f"{channel.title} has never been heard{', and is taken as 0' * (channel.kind == 'control')}: "
            "check its topic and its `value`"
            for channel in self.inputs
            if channel.newest == NEVER and self.input_statuses.get(channel.name) == "silent"
        )

    def judge(self, sensor: int, verdict: Status | None, reason: str | None, tick: int | None) -> None:
        """Pass a verdict, or lift one. A change with a reason is told, unless it belongs to no `tick`."""
        channel = self.channels[sensor]
        changed = verdict != channel.verdict
        channel.verdict, channel.reason = verdict, reason
        if channel.status != "silent":
            self._restate(channel, channel.status_when_quiet(tick or 0), tick)
            if reason is not None and tick is not None and (changed or verdict is None):
                self.tell("status", channel.name, f"is {verdict or 'ok'}: {reason}")

    def _restate(self, channel: Channel, status: Status, tick: int | None) -> None:
        before, channel.status = channel.status, status
        if channel.visits:
            self.statuses = {**self.statuses, channel.name: "ok" if channel.newest == tick else "late"}
            return
        self.statuses = {**self.statuses, channel.name: status}
        if before in ("ok", "late") and status in ("ok", "late"):
            return  # a lossy link changes between these all the time
        if status != before and tick is not None:
            self._since[self.channels.index(channel)] = tick
        self.reasons = {
            c.name: c.reason or "it was distrusted when the checkpoint was written"
            for c in self.channels
            if c.status in DISTRUSTED
        }
        if status == "silent":
            self.tell("status", channel.name, f"is silent: {channel.why_silent(tick or 0)}")
        elif before == "silent":
            self.tell("status", channel.name, f"is {status}: it reports again")

    def save(self) -> dict[str, Any]:
        return {
            "next": self.next,
            "parked": self.predicted,
            "origin": self.origin,
            "inputs": {channel.name: channel.save() for channel in self.inputs},
            "sensors": [
                {**channel.save(), "verdict": channel.verdict, "reason": channel.reason, "since": since}
                for channel, since in zip(self.channels, self._since, strict=True)
            ],
        }

    def load_verdict(self, sensor: int, saved: Saved) -> None:
        """For an estimator that keeps its verdicts nowhere else."""
        if saved["verdict"] in DISTRUSTED:
            self.judge(sensor, saved["verdict"], saved["reason"] and str(saved["reason"]), None)

    def load(self, saved: Saved, sensors: Sequence[int], running: bool) -> None:
        """`sensors` says where each was among the saved ones, or is −1. `running`: the estimator has been
        restored too."""
        following, parked, origin = (
            None if saved[key] is None else checked_tick(saved[key]) for key in ("next", "parked", "origin")
        )
        if running and parked is not None and (origin is None or not NEVER < origin <= parked):
            raise ValueError("the filters begin after their own tick")
        inputs = saved["inputs"] if "inputs" in saved else {"input": saved["input"]}  # as earlier releases do
        for stream in self.inputs:
            if stream.name in inputs:
                stream.load(inputs[stream.name])
        for sensor, (channel, place) in enumerate(zip(self.channels, sensors, strict=True)):
            if place >= 0:
                own = saved["sensors"][place]
                channel.load(own)
                self._since[sensor] = None if own["since"] is None else checked_tick(own["since"])
        if running and parked is not None:
            self.caught_up(parked, origin, parked, parked)
        elif parked is not None:
            self.forget()
        waiting = [tick for channel in self.channels for tick in channel.pending]
        if following is not None and (self.parked is not None or waiting):
            self.wake(min([following, *waiting]), following)
