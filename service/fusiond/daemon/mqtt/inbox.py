"""Messages between the socket and the engine: a bounded queue that sheds fairly under overload."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable

Received = tuple[str, bytes, bool]  # topic, payload, retained

MAX_MESSAGES = 50_000
MAX_BYTES = 32 << 20
TOPIC_RATE = 2_000  # messages a second that one topic may deliver before it is thinned
HELD = 100  # a thinned topic delivers this many of its newest messages every RELEASE seconds
RELEASE = 0.1
PATIENCE = 1.0  # seconds of never emptying the socket, after which a burst counts as overload
_BURST_MESSAGES, _BURST_BYTES = 32, 32 << 10  # a smaller batch means that the socket is empty
_REFILL = 0.005  # seconds for a nearby broker to fill an emptied socket again
_SLICE, _OVERLOAD_SLICE = 0.02, 0.25  # seconds of reading before the engine gets its turn


class Inbox:
    """Whatever is shed is the oldest of its topic, and is counted in `shed`."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.shed: Counter[str] = Counter()
        self.rescue: Callable[[Received], bool] = lambda message: False  # may take one that would be shed
        self._clock = clock
        self._messages: list[Received] = []
        self._bytes = 0
        self._arrivals = 0
        self._this_second: dict[str, int] = {}
        self._held: dict[str, deque[Received]] = {}
        self._second_ends = self._release_at = 0.0
        self._behind_since: float | None = None
        self._ready = asyncio.Event()

    def put(self, topic: str, payload: bytes, retained: bool) -> None:
        self._arrivals += 1
        self._bytes += len(payload) + len(topic)
        seen = self._this_second[topic] = self._this_second.get(topic, 0) + 1
        if seen <= TOPIC_RATE:
            self._messages.append((topic, payload, retained))
        else:
            self._hold((topic, payload, retained))
        if len(self._messages) > MAX_MESSAGES or self._bytes > MAX_BYTES:
            self._make_room()
        self._ready.set()

    def wake(self) -> None:
        """End a `wait`, with or without messages."""
        self._ready.set()

    async def wait(self) -> None:
        """Return when there is something to take. A burst is first read to its end, within a time slice."""
        await self._ready.wait()
        began = self._clock()
        overloaded = self._behind_since is not None and began - self._behind_since > PATIENCE
        busy = len(self._messages) >= _BURST_MESSAGES or self._bytes >= _BURST_BYTES
        while busy and self._clock() - began < (_OVERLOAD_SLICE if overloaded else _SLICE):
            before = self._arrivals
            for _ in range(3):  # a client needs up to three turns of the loop from socket to callback
                await asyncio.sleep(0)
            busy = self._arrivals - before >= _BURST_MESSAGES
        if not busy:
            self._behind_since = None
        elif self._behind_since is None:
            self._behind_since = began
        elif overloaded:
            self._keep_newest(1)

    async def drain(self, seconds: float) -> None:
        """Wait, for so long at most, until the socket and the broker's queue behind it have run dry."""
        end = self._clock() + seconds
        while self._clock() < end:
            before = self._arrivals
            for pause in (0, 0, 0, _REFILL):
                await asyncio.sleep(pause)
            if self._arrivals - before < _BURST_MESSAGES:
                return

    def take(self, everything: bool = False) -> list[Received]:
        """Remove and return what is due; with `everything`, also what a flooding topic has waiting."""
        self._ready.clear()
        now = self._clock()
        new_second = now >= self._second_ends
        if self._held and (everything or new_second or now >= self._release_at):
            self._release()
            self._release_at = now + RELEASE
        if new_second:
            self._this_second.clear()
            self._second_ends = now + 1
        messages, self._messages = self._messages, []
        self._bytes = sum(_size(message) for held in self._held.values() for message in held)
        return messages

    @property
    def holding(self) -> bool:
        """Whether a later `take` will yield messages even if no more arrive."""
        return bool(self._held)

    def _hold(self, message: Received) -> None:
        held = self._held.setdefault(message[0], deque())
        held.append(message)
        if len(held) > HELD:
            self._shed(held.popleft())

    def _shed(self, message: Received) -> None:
        self._bytes -= _size(message)
        if not self.rescue(message):
            self.shed[message[0]] += 1

    def _release(self) -> None:
        for held in self._held.values():
            self._messages.extend(held)
        self._held.clear()

    def _make_room(self) -> None:
        """Cut the longest topics first, until half of the room is free."""
        self._release()
        allowed = max(Counter(message[0] for message in self._messages).values())
        while allowed > 1 and self._over_half():
            allowed //= 2
            self._keep_newest(allowed)
        self._messages.reverse()
        while self._over_half():  # one message a topic is still too much
            self._shed(self._messages.pop())
        self._messages.reverse()

    def _over_half(self) -> bool:
        return len(self._messages) > MAX_MESSAGES // 2 or self._bytes > MAX_BYTES // 2

    def _keep_newest(self, allowed: int) -> None:
        kept: list[Received] = []
        seen: dict[str, int] = {}
        for message in reversed(self._messages):
            count = seen[message[0]] = seen.get(message[0], 0) + 1
            if count <= allowed:
                kept.append(message)
            else:
                self._shed(message)
        self._messages = kept[::-1]


def _size(message: Received) -> int:
    return len(message[0]) + len(message[1])
