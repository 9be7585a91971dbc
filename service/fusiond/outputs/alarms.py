"""One alarm: `ok`, `pending` while its limit has not been passed for long enough, then `firing`."""

from collections.abc import Sequence
from math import inf, isfinite
from typing import Any, Literal, get_args

from fusiond.config.fleet import Alarm
from fusiond.records import Outcome

State = Literal["ok", "pending", "firing", "unknown"]
STATES: tuple[State, ...] = get_args(State)

# So that it does not chatter, it ends only after so many ticks in a row on the safe side of the limit:
CLEAR_TICKS = 3  # by more than the uncertainty, which a lone wild estimate does not outlast;
NEAR_TICKS = 30  # or by any margin and for `for` at least, which noise about the limit seldom does.
_BRIEF_GAP = 10  # ticks without an estimate, as in a restart, that do not interrupt `for`


class Switch:
    """An alarm's `unless`. It takes readings as a channel does."""

    width = 1

    def __init__(self, alarm: Alarm) -> None:
        self._grace = alarm.grace
        self._timeout = (alarm.unless and alarm.unless.timeout) or inf
        self.since = self.until = self._stamp = -inf

    def holds(self, t: float) -> bool:
        return t < self.until + self._grace

    def offer(self, values: list[float], stamp: float | None, now: float, accuracy: float | None) -> None:
        stamp = now if stamp is None else min(stamp, now)
        if stamp < self._stamp <= now:
            return  # from a buffer
        self._stamp = stamp
        if values[0] != 1:
            self.set_available(False, now)
        elif self.since == -inf:  # else a device that sticks at `on` would never meet the timeout
            self.since, self.until = now, now + self._timeout

    def set_available(self, online: bool, now: float) -> None:
        if not online:
            self.since, self.until = -inf, min(self.until, now)

    def count(self, outcome: Outcome) -> None:
        pass


class Watch:
    def __init__(self, alarm: Alarm, period: float) -> None:
        self.alarm, self._period = alarm, period
        self.switch = Switch(alarm)
        self._known = False
        self._state: State = "ok"  # it is remembered while there is no estimate
        self._since: float | None = None  # the limit has been passed without a break
        self._last = -inf  # the time of the newest estimate
        self._near = self._clear = 0  # ticks in a row on the safe side

    @property
    def state(self) -> State:
        return self._state if self._known else "unknown"

    def lose(self) -> None:
        """There is no estimate."""
        self._known = False

    def judge(self, t: float, value: float, uncertainty: float, readings: Sequence[float] = ()) -> None:
        alarm = self.alarm
        if not 0 <= t - self._last <= max(alarm.lasting, _BRIEF_GAP * self._period):
            self._since = None
        self._known, self._last = True, t
        excess = self._excess(value) + {"surely": -1, "likely": 0, "possibly": 1}[alarm.when] * uncertainty
        if alarm.when == "possibly":
            excess = max([excess, *map(self._excess, readings)])
        if self._state != "firing" and self.switch.holds(t):  # a defrost must not end a real failure's alarm
            self._state, self._since = "ok", None
        elif excess > 0:
            self._near = self._clear = 0
            self._since = t if self._since is None else self._since
            lasted = t - self._since >= alarm.lasting - 1e-3 * self._period
            self._state = "firing" if lasted or self._state == "firing" else "pending"
        else:
            self._since, self._near = None, self._near + 1
            self._clear = self._clear + 1 if excess < -uncertainty else 0
            if self._clear >= CLEAR_TICKS or self._near >= max(NEAR_TICKS, alarm.lasting / self._period):
                self._state = "ok"

    def _excess(self, value: float) -> float:
        """How far it is past the nearer limit."""
        above, below = self.alarm.above, self.alarm.below
        return max(-inf if above is None else value - above, -inf if below is None else below - value)

    def _limits(self) -> list[Any]:
        return [self.alarm.above, self.alarm.below, self.alarm.when, self.alarm.of]

    def save(self) -> dict[str, Any]:
        return {
            "limits": self._limits(),
            "state": self._state,
            "known": self._known,
            "since": self._since,
            "last": self._last,
            "switch": [self._switch_topic(), self.switch.since, self.switch.until],
        }

    def _switch_topic(self) -> str | None:
        return self.alarm.unless.topic if self.alarm.unless else None

    def load(self, saved: dict[str, Any]) -> None:
        """An alarm whose limits have changed starts afresh."""
        topic, since, until = saved["switch"]
        if topic == self._switch_topic():
            self.switch.since, self.switch.until = float(since), float(until)
        if list(saved["limits"]) == self._limits():
            since = None if saved["since"] is None else float(saved["since"])
            if saved["state"] not in STATES[:3] or not isfinite(since or 0):
                raise ValueError("an alarm is damaged")
            self._state, self._known = saved["state"], bool(saved["known"])
            self._since, self._last = since, float(saved["last"])
