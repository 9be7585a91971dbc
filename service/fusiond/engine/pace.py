"""How often a sensor usually reports, and so when it is late and when it is silent. All in ticks."""

SHORTEST_TIMEOUT = 10.0
LONGEST_TIMEOUT = 10_000.0  # unless a longer one is configured
_GROWTH = 30  # one gap counts for at most this many timeouts


class Pace:
    __slots__ = ("_count", "_fixed", "_outage", "longest", "mean", "patience", "regular", "timeout")

    def __init__(self, timeout: float | None) -> None:
        self._fixed = timeout is not None
        self.timeout = SHORTEST_TIMEOUT if timeout is None else max(timeout, 1.0)
        self.patience = 0  # the age up to which its newest reading is on time
        self.regular = False  # another gap of one tick would change nothing
        self.mean = self.longest = 1.0
        self._outage = 0.0
        self._count = 0

    def restore(self, mean: float, longest: float) -> None:
        self.mean, self.longest, self._count = mean, longest, 5
        self._derive()

    def note(self, gap: float) -> None:
        """A sensor that reports only on change has long gaps now and then, so the longest is remembered.

        One long gap in a steady stream is an outage, not a habit: it counts only if another follows.
        """
        self._count += 1
        gap = min(gap, _GROWTH * self.timeout, LONGEST_TIMEOUT)
        if gap > self.timeout and self._count > 10 and self.longest < 2 * self.mean + 2:
            gap, self._outage = max(min(gap, self._outage), self.mean), gap
        self._outage *= 0.95
        self.mean += (gap - self.mean) / min(self._count, 20)
        self.longest = max(gap, 0.99 * self.longest)
        self._derive()

    def _derive(self) -> None:
        self.patience = 0 if self.mean < 1.75 else int(max(1.5 * self.mean, self.longest * (self.mean > 3)))
        if not self._fixed:
            habit = 2.5 * self.longest if self.mean > 1.75 or self.longest > SHORTEST_TIMEOUT else 0.0
            self.timeout = min(max(SHORTEST_TIMEOUT, 4 * self.mean, habit), LONGEST_TIMEOUT)
        self.regular = self._count > 10 and self.mean < 1.01 and self.longest < 2 and self._outage < 2
