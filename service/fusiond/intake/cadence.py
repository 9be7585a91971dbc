"""How often a sensor usually reports, and so when it is late and when it is silent. All in ticks."""

SHORTEST_TIMEOUT = 10.0
LONGEST_TIMEOUT = 10_000.0  # unless a longer one is configured
_GROWTH = 30  # one gap counts for at most this many timeouts


class Cadence:
    __slots__ = ("_count", "_fixed", "_outage", "_shortest", "longest", "mean", "patience", "timeout")

    def __init__(self, timeout: float | None, shortest: float = SHORTEST_TIMEOUT) -> None:
        """With no `timeout`, one is learned that is at least `shortest`."""
        self._fixed, self._shortest = timeout is not None, max(shortest, SHORTEST_TIMEOUT)
        self.timeout = self._shortest if timeout is None else max(timeout, 1.0)
        self.patience = 0  # the age up to which its newest reading is on time
        self.mean = self.longest = 1.0
        self._outage = 0.0
        self._count = 0

    def restore(self, mean: float, longest: float) -> None:
        self.mean, self.longest, self._count = mean, longest, 5
        self._derive()

    def note(self, gap: float) -> bool:
        """Says whether it is now steady: another gap of one tick would change nothing.

        A sensor that reports only on change has long gaps now and then, so the longest is remembered. One
        long gap in a steady stream is an outage, not a habit: it counts only if another follows."""
        self._count = count = self._count + 1
        mean, longest = self.mean, self.longest
        if gap > self.timeout or gap > LONGEST_TIMEOUT:
            gap = min(gap, _GROWTH * self.timeout, LONGEST_TIMEOUT)
            if gap > self.timeout and count > 10 and longest < 2 * mean + 2:
                gap, self._outage = max(min(gap, self._outage), mean), gap
        self._outage *= 0.95
        self.mean = mean = mean + (gap - mean) / (count if count < 20 else 20)
        longest *= 0.99
        self.longest = longest = gap if gap >= longest else longest
        self._derive()
        return mean < 1.01 and count > 10 and longest < 2 and self._outage < 2

    def _derive(self) -> None:
        mean, longest = self.mean, self.longest
        self.patience = 0 if mean < 1.75 else int(max(1.5 * mean, longest * (mean > 3)))
        if self._fixed:
            return
        learned = max(4 * mean, 2.5 * longest) if mean > 1.75 or longest > SHORTEST_TIMEOUT else 0.0
        self.timeout = max(self._shortest, min(learned, LONGEST_TIMEOUT)) if learned else self._shortest
