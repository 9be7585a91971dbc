"""The revised record: what the engine would have said, had buffered readings come in time.

A group keeps its readings for as long as `backfill`, and a few copies of the engine's state. When old
readings come, a second engine starts from the last copy before them and takes all the readings again, in the
order of their stamps. The live engine takes no part.
"""

import heapq
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from math import floor, hypot, inf, isfinite, nan
from operator import itemgetter
from typing import Any

import msgpack

from fusiond.config.group import Group
from fusiond.engine.centre import Centre
from fusiond.intake.channel import LIMIT
from fusiond.intake.clock import ClockWatch
from fusiond.intake.grid import checked_tick
from fusiond.model.group import GroupModel
from fusiond.outputs import feeds
from fusiond.outputs.feeds import Feed
from fusiond.outputs.series import Series
from fusiond.outputs.summaries import Point
from fusiond.records import DISTRUSTED, Estimates, Outcome

COPIES = 4  # of the engine's state within `backfill`: each takes memory, and shortens a revision
QUIET, LONGEST_WAIT = 2.0, 60.0  # seconds without an old reading, or since the first, before a revision
NEGLIGIBLE = 0.01  # of its uncertainty: an estimate that changes by less is not published again
SETTLED = 60  # ticks in a row with no more change than that, after which a revision ends
_CROWD = 16  # readings of one tick that are kept with `within_tick: mean`
_PRESENCE = "presence of "  # starts the key of a source's changes between online and offline

_Entry = tuple[float, str, list[float]]  # stamp, key, row


class Backfill:
    def __init__(self, name: str, model: GroupModel, record: Series) -> None:
        """`record` holds a `Point` for each tick that may be revised."""
        self._name, self._model, self._record = name, model, record
        self.config = model.group
        self.span = model.written.backfill or 0.0
        self.taps: dict[str, Tap] = {}
        self.on_news: Callable[[], None] = lambda: None  # called when a revision becomes necessary
        self._journal: dict[str, Series] = {}  # by key, then by stamp: the values, and any stated accuracy
        self._copies: dict[int, bytes] = {}  # by the tick after which each was made
        self._copied = -inf  # the tick of the newest copy of the live engine
        self._bookmark: int | None = None  # of the copy near the end of the last revision
        self._waiting: defaultdict[int, list[str]] = defaultdict(list)  # by tick, the keys of new readings
        self._taking: dict[int, list[str]] = {}  # the same, of the revision that is under way
        self._changed: list[int] = []  # the first and the last tick with a new reading
        self._running: list[int] = []  # the same, of the revision that is under way
        self._first_news = self._last_news = -inf

    def tap(self, feed: Feed, live: bool) -> "Tap":
        self.taps[feed.key] = Tap(feed, self.config, self, live)
        self._journal[feed.key] = Series(
            feed.channel.width + (getattr(feed.source, "accuracy", None) is not None)
        )
        self._journal[_PRESENCE + feed.key] = Series(1)
        return self.taps[feed.key]

    def tick(self, t: float) -> int:
        return floor(t / self.config.period + 0.5)

    @property
    def due(self) -> float:
        """When the next revision should begin."""
        return min(self._last_news + QUIET, self._first_news + LONGEST_WAIT) if self._changed else inf

    def keep(self, feed: Feed, values: list[float], stamp: float, accuracy: float | None) -> Outcome | None:
        """Returns what to count of a reading that adds nothing, or that takes another's place."""
        series, period, tick = self._journal[feed.key], self.config.period, self.tick(stamp)
        rivals = series.keys_between((tick - 0.5) * period, (tick + 0.5) * period)
        if stamp in rivals:
            return "duplicate"
        if rivals and self.config.within_tick == "newest":
            if stamp < rivals[-1]:
                return "superseded"
            series.delete(rivals[0], stamp)
        elif len(rivals) >= _CROWD:
            return "superseded"
        stated = getattr(feed.source, "accuracy", None) is not None
        series.put(stamp, [*values, nan if accuracy is None else accuracy] if stated else values)
        return None

    def keep_presence(self, feed: Feed, online: bool, now: float) -> None:
        series, period = self._journal[_PRESENCE + feed.key], self.config.period
        series.delete((self.tick(now) - 0.5) * period, inf)  # a device that flaps takes one row a tick
        series.put(now, [online])

    def revise(self, key: str | None, stamp: float, now: float) -> None:
        """A reading has come after its tick. With a `key`, it is counted once it has reached the record."""
        tick = self.tick(stamp)
        if not self._changed:
            self._changed, self._first_news, self._last_news = [tick, tick], now, now
            self.on_news()
        self._changed, self._last_news = [min(self._changed[0], tick), max(self._changed[1], tick)], now
        if key is not None and key in self._waiting[tick]:
            self.taps[key].feed.channel.count("superseded")
        elif key is not None:
            self._waiting[tick].append(key)

    def lacks(self, stamp: float, now: float) -> bool:
        """Whether this tick has passed with no estimate."""
        return (tick := self.tick(stamp)) < self.tick(now) - 1 and self._record.get(tick) is None

    def wants_copy(self, tick: int) -> bool:
        return not 0 <= (tick - self._copied) * self.config.period < self.span / COPIES

    def copy(self, tick: int, state: dict[str, Any]) -> None:
        """The live engine's state after its estimate for this tick."""
        if self._copied > -inf:  # the first holds nothing that a fresh engine would not soon know
            self._copies[tick] = _packed(state)
        self._copied = tick

    def forget(self, now: float) -> int:
        """Drop what no revision can need any more. Returns the first tick that may still be revised."""
        first = min([self.tick(now - self.span), *self._changed, *self._running]) - self.config.max_delay - 1
        if (base := self._base(first)) is not None:
            self._copies = {tick: state for tick, state in self._copies.items() if tick >= base}
            for series in self._journal.values():
                series.delete(-inf, (base + 0.5) * self.config.period)
        return first

    def _base(self, tick: int) -> int | None:
        return max((copied for copied in self._copies if copied < tick), default=None)

    def run(self, now: float, newest: int) -> Iterator[Estimates | None]:
        """One revision, a tick at a time: the estimate where it has changed, else None.

        `newest` is the tick of the newest live estimate.
        """
        (first, last), self._running, self._changed = self._changed, self._changed, []
        self._taking = waiting = self._waiting
        self._waiting = defaultdict(list)
        # The readings that the live engine took late belong to this stretch too.
        first, calm = first - self.config.max_delay, 0
        bookmark = last - self.config.max_delay - 1  # where a logger that is still sending will go on
        for block, point in self._again(first, max(newest, self.tick(now) - 1), bookmark):
            if block is None or point is None or block.tick < first:
                yield None
                continue
            keys, before = waiting.pop(block.tick, []), self._record.get(block.tick)
            for key in keys:
                sensor, _, channel = self.taps[key].feed
                channel.count("outlier" if block.sensors[0].get(str(sensor)) in DISTRUSTED else "used")
            if keys or before is None or _differ(point, Point(*before)):
                self._record.put(block.tick, point)
                calm = 0
                yield block
            elif (calm := calm + 1) >= SETTLED and block.tick > last:
                break
            else:
                yield None
        for key in (key for keys in waiting.values() for key in keys):
            self.taps[key].feed.channel.count("too_late")
        self._running, self._taking = [], {}

    def _again(self, first: int, end: int, bookmark: int) -> Iterator[tuple[Estimates | None, Point | None]]:
        """The estimates of a second engine, up to the tick `end`. The copies that it passes are renewed."""
        name, period, engine, base = self._name, self.config.period, Centre({}), self._base(first)
        engine.add(name, self._model)
        sources = feeds.feeds(engine, name, self.config)
        if base is not None and (state := _unpacked(self._copies[base])) is not None:
            feeds.resume(engine, name, state, sources, base * period)
        channels = {feed.key: feed.channel for feed in sources}
        since = -inf if base is None else (base + 0.5) * period
        kept = [_entries(key, series, since) for key, series in self._journal.items()]
        entries = heapq.merge(*kept, key=itemgetter(0))
        entry = next(entries, None)
        stops = sorted({t for t in (*self._copies, bookmark) if base is None or t > base}, reverse=True)
        tick = base + 1 if base is not None else self.tick(entry[0]) if entry else end + 1
        while tick <= end:
            while entry is not None and self.tick(entry[0]) <= tick:
                stamp, key, row = entry
                if (channel := channels.get(key)) is not None:
                    accuracy = row[-1] if len(row) > channel.width and row[-1] == row[-1] else None
                    channel.offer(row[: channel.width], stamp, stamp, accuracy)
                else:
                    channels[key.removeprefix(_PRESENCE)].set_available(bool(row[0]), stamp)
                entry = next(entries, None)
            blocks = engine.advance((tick + 0.501) * period)
            engine.events()
            while stops and stops[-1] <= tick:
                if stops.pop() == tick:
                    self._renew(tick, tick == bookmark, feeds.state(engine, name, sources))
            for block in blocks:
                if block.tick <= end:
                    yield block, feeds.point(block, 0, sources)
            yield None, None
            following = [self.tick(entry[0]) if entry else end + 1, *stops[-1:]]
            tick = max(tick + 1, min(following)) if engine.deadline == inf else tick + 1

    def _renew(self, tick: int, is_bookmark: bool, state: dict[str, Any]) -> None:
        if is_bookmark and tick not in self._copies:
            # The last one stays if no other is near: a logger may send nothing but its buffer.
            old = self._bookmark
            before = None if old is None else self._base(old)
            if (
                old is not None
                and before is not None
                and (old - before) * self.config.period < self.span / COPIES
            ):
                self._copies.pop(old, None)
            self._bookmark = tick
        self._copies[tick] = _packed(state)

    def save(self) -> dict[str, Any]:
        ticks = [*self._changed, *self._running]
        return {
            "journal": {key: series.save() for key, series in self._journal.items() if series.keys},
            "copies": [[tick, state] for tick, state in self._copies.items()],
            "copied": self._copied,
            "bookmark": self._bookmark,
            "changed": [min(ticks), max(ticks)] if ticks else [],
            "waiting": [*self._waiting.items(), *self._taking.items()],
            "wrong_clocks": [key for key, tap in self.taps.items() if tap.has_wrong_clock],
        }

    def load(self, saved: dict[str, Any]) -> None:
        """After every `tap`."""
        for key in self._journal.keys() & saved["journal"].keys():
            self._journal[key].load(saved["journal"][key])
        self._copies = {checked_tick(tick): bytes(memoryview(state)) for tick, state in saved["copies"]}
        self._copied = float(saved["copied"])
        self._bookmark = None if saved["bookmark"] is None else checked_tick(saved["bookmark"])
        if saved["changed"]:
            first, last = map(checked_tick, saved["changed"])
            self._changed = [first, last]
        for tick, keys in saved["waiting"]:
            self._waiting[checked_tick(tick)] += [key for key in keys if key in self.taps]
        for key in self.taps.keys() & set(saved["wrong_clocks"]):
            self.taps[key].distrust_clock()


class Tap:
    """Stands before a channel. It keeps a copy of each reading, and turns the old ones aside."""

    def __init__(
        self,
        feed: Feed,
        group: Group,
        backfill: Backfill | None,
        live: bool,
        aside: Callable[[list[float], float, float | None], None] | None = None,
    ) -> None:
        """With no `backfill`, old readings go `aside`. At a centre with workers, no channel is fed `live`."""
        self.feed, self.width = feed, feed.channel.width
        self._period, self._max_delay, self._span = group.period, group.max_delay, group.backfill or 0.0
        self._backfill, self._live, self._aside = backfill, live, aside
        self._clock: ClockWatch | None = None

    @property
    def last(self) -> tuple[Sequence[float], float, float] | None:
        return self.feed.channel.last

    @property
    def has_wrong_clock(self) -> bool:
        return self._clock is not None and not self._clock.trusted

    def distrust_clock(self) -> None:
        if self.feed.source.clock == "auto":
            self._clock = ClockWatch(self._period, wrong=True)

    def offer(self, values: list[float], stamp: float | None, now: float, accuracy: float | None) -> None:
        mode, channel, placed = self.feed.source.clock, self.feed.channel, now
        if stamp is not None and mode != "arrival" and isfinite(stamp):
            age = floor(now / self._period + 0.5) - floor(stamp / self._period + 0.5)
            in_range = -1 <= age <= self._max_delay
            if mode == "auto" and (self._clock is not None or not in_range):
                self._clock = self._clock or ClockWatch(self._period, proven=True)
                self._clock.note(stamp, now, in_range, newest=-inf)  # any one stamp may be from a buffer
            if self.has_wrong_clock:
                pass  # the channel finds that out too, and says so
            elif age > self._max_delay and now - stamp <= self._span:
                if self.feed.sensor is None:  # an input holds, so its last value counts however old it is
                    channel.offer(values, stamp, now, accuracy)
                self.offer_past(values, stamp, now, accuracy)
                return
            else:
                placed = stamp if in_range else nan
        if self._live:
            channel.offer(values, stamp, now, accuracy)
            if (last := channel.last) is not None and last[0] is values:
                placed = last[1]
        if self._backfill is not None and placed == placed and _is_sound(values):
            is_news = self._backfill.keep(self.feed, values, placed, accuracy) is None
            if is_news and self._backfill.lacks(placed, now):
                self._backfill.revise(None, placed, now)

    def offer_past(self, values: list[float], stamp: float, now: float, accuracy: float | None) -> None:
        outcome: Outcome | None = None if _is_sound(values) else "malformed"
        outcome = outcome or ("future" if stamp > now else "too_late" if now - stamp > self._span else None)
        if self._backfill is None:
            if self._aside is not None and outcome is None:
                self._aside(values, stamp, accuracy)
        elif outcome := outcome or self._backfill.keep(self.feed, values, stamp, accuracy):
            if self.feed.sensor is not None:
                self.feed.channel.count(outcome)
        else:
            self._backfill.revise(self.feed.sensor and self.feed.key, stamp, now)

    def count(self, outcome: Outcome) -> None:
        if self._live:
            self.feed.channel.count(outcome)

    def set_available(self, online: bool, now: float) -> None:
        if self._live:
            self.feed.channel.set_available(online, now)
        if self._backfill is not None:
            self._backfill.keep_presence(self.feed, online, now)


def _is_sound(values: list[float]) -> bool:
    return hypot(*(value for value in values if value == value)) < LIMIT


def _entries(key: str, series: Series, since: float) -> Iterator[_Entry]:
    return ((stamp, key, row) for stamp, row in series.between(since))


def _differ(new: Point, old: Point) -> bool:
    change = max(abs(new.value - old.value), abs(new.uncertainty - old.uncertainty))
    return change > NEGLIGIBLE * new.uncertainty or new.measured != old.measured


def _packed(state: dict[str, Any]) -> bytes:
    return zlib.compress(msgpack.packb(state), 1)


def _unpacked(data: bytes) -> Any:
    try:
        return msgpack.unpackb(zlib.decompress(data), strict_map_key=False)
    except (zlib.error, ValueError, TypeError, msgpack.UnpackException):
        return None
