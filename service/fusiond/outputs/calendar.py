"""Intervals that follow the clock of a time zone."""

from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from math import floor

from fusiond.config.fleet import DAY

_HOUR = 3600
_MONDAY = datetime(1970, 1, 5)  # intervals of several days count from here, so that a week starts on one
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LATEST = 1e11  # seconds from the epoch, well inside the years that `datetime` has


def interval(t: float, seconds: int, zone: tzinfo | None) -> tuple[int, int]:
    """The start and the end of the one that holds `t`. With no zone, the host's.

    Up to an hour, each is as long as it says, so the hour that a clock repeats comes twice. A longer one
    starts at the same time of day all year, so a day may have 23 hours or 25.
    """
    return _interval(floor(t + 1e-4), seconds, zone)  # a tick's time is a rounded product


@lru_cache(maxsize=256)  # thousands of groups ask the same
def _interval(t: int, seconds: int, zone: tzinfo | None) -> tuple[int, int]:
    if not -DAY * 365 * 100 < t < _LATEST:
        return t - t % seconds, t - t % seconds + seconds
    offsets = [_offset(t + days * DAY, zone) for days in (0, -1, 1)]
    if seconds <= _HOUR and len({offset % seconds for offset in offsets}) == 1:
        start = t - (t + offsets[0]) % seconds
        return start, start + seconds

    def begins(number: int) -> int:
        return round((_MONDAY + timedelta(seconds=number * seconds)).replace(tzinfo=zone).timestamp())

    number = (t + offsets[0] - 4 * DAY) // seconds
    reach = _HOUR // seconds + 2  # as far as a change of the clock can move it
    starts = [begins(number + step) for step in range(-reach, reach + 1)]
    return max(start for start in starts if start <= t), min(start for start in starts if start > t)


def _offset(t: int, zone: tzinfo | None) -> int:
    offset = (_EPOCH + timedelta(seconds=t)).astimezone(zone).utcoffset()
    return round(offset.total_seconds()) if offset else 0
