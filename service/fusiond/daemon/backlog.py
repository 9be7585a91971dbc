"""Catching up after the process was stopped: the readings that waited get plausible times of arrival."""

import time
from collections import Counter
from math import ceil

from fusiond.daemon.mqtt.inbox import Received

PAUSE = 0.1  # seconds of not running, after which the socket is emptied before any tick is closed
LONG_PAUSE = 1.0  # after which the ticks in between are too old to publish
_LONGEST = 60.0  # after which the connection is another, and what arrives is new
_SLICES = 400  # distinct arrival times in one backlog, at most


class Stopwatch:
    """Measures how long the process was kept from running: neither asleep on purpose nor at work."""

    def __init__(self) -> None:
        self._began, self._worked, self._asleep = time.monotonic(), time.thread_time(), 0.0

    def expect_sleep(self, seconds: float) -> None:
        self._asleep += seconds

    def lap(self) -> tuple[float, float]:
        """The seconds since the last lap, and how many of them were lost. The next lap starts at once."""
        now, worked = time.monotonic(), time.thread_time()
        elapsed = now - self._began
        lost = elapsed - self._asleep - (worked - self._worked)
        self._began, self._worked, self._asleep = now, worked, 0.0
        return elapsed, lost


def spread(received: list[Received], span: float, now: float) -> list[tuple[float, list[Received]]]:
    """Batches in order, each with its time: every topic's messages evenly over the last `span` seconds.

    A regular sensor's readings then come within half a tick of their true arrival, so each counts in its
    own tick and no clock is doubted. The last batch is at `now`.
    """
    if span > _LONGEST:
        return [(now, received)]
    counts, seen = Counter(message[0] for message in received), Counter[str]()
    batches: dict[int, list[Received]] = {0: []}  # by slices before now
    for message in received:
        seen[topic := message[0]] += 1
        back = ceil(_SLICES * (counts[topic] - seen[topic] + 0.5) / counts[topic])
        batches.setdefault(back, []).append(message)
    return [(now - span * back / _SLICES, batches[back]) for back in sorted(batches, reverse=True)]
