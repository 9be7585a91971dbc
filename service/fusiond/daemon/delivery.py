"""Whether the broker passes on what is published. It may drop a forbidden message without a word.

So fusiond listens to its own topics: to each until one message has come back, and to a few for good.
"""

from collections.abc import Collection, Container, Iterable

from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.client import Outgoing
from fusiond.daemon.mqtt.inbox import Received
from fusiond.formats.filters import Filters

PATIENCE = 6  # checks, a second apart, that a message has to come back in
SAMPLE = 8  # topics that stay watched, because the broker's rules can change under a connection
_HANG_UP = 2  # checks that a lost connection counts for: some brokers answer a forbidden message that way
_TIDY = 5  # checks between two changes of the subscriptions, which are dear on a cluster
_AGAIN = 3600  # checks after which every topic is tried again
_REMINDER = 60  # checks between two lines in the log
_REMEDY = (
    "Let this account write and read there. If the broker takes no messages from clients, as with The Things "
    "Stack, bridge it to one that does. If the account may write but not read, set `broker.confirm: false`"
)


class Delivery:
    def __init__(self) -> None:
        self.refused: set[str] = set()
        self._topics: Collection[str] = ()
        self._others = Filters()
        self._watched: set[str] = set()
        self._heard_anyway: set[str] = set()  # under a sensor's subscription
        self._confirmed: dict[str, None] = {}  # of the watched ones, in the order of their first echo
        self._awaited: set[str] = set()
        self._waited: dict[str, int] = {}  # checks since a topic's first message that has not come back
        self._checks = self._remind = 0

    @property
    def subscriptions(self) -> set[str]:
        return self._watched - self._heard_anyway

    def watch(self, topics: Collection[str], subscribed: Iterable[str]) -> None:
        """Try each of these topics. `subscribed` are the filters that this process has for other reasons."""
        self._others = others = Filters(name for name in subscribed if not name.startswith("$share/"))
        self._heard_anyway = {topic for topic in topics if others.covering(topic)}
        self._topics = topics
        self._watch_all()
        self.refused &= self._watched
        self._awaited &= self._watched

    def follow(self, made: Iterable[str], retired: Iterable[str]) -> bool:
        """The collection given to `watch` has changed. Returns whether `subscriptions` has."""
        before = set(self._watched)
        for topic in retired:
            self._retire(topic)
            self.refused.discard(topic)
            self._heard_anyway.discard(topic)
        for topic in (topic for topic in made if topic in self._topics):
            if self._others.covering(topic):
                self._heard_anyway.add(topic)
            if len(self._watched) < SAMPLE:  # the others have their turn within the hour
                self._watched.add(topic)
        return self._watched != before

    def reconnected(self) -> None:
        for topic in self._awaited:
            self._waited[topic] = self._waited.get(topic, 0) + _HANG_UP
        self._awaited.clear()
        self._watch_all()

    def sent(self, messages: Iterable[Outgoing], subscribed: Container[str]) -> None:
        for topic in self._watched.intersection([message[0] for message in messages]):
            if topic in subscribed or topic in self._heard_anyway:
                self._awaited.add(topic)

    def hear(self, received: Iterable[Received]) -> None:
        if not self._awaited:
            return
        for topic in [m[0] for m in received if m[0] in self._awaited and not m[2]]:
            self._awaited.discard(topic)
            self._waited.pop(topic, None)
            self._confirmed[topic] = None
            if topic in self.refused:
                self.refused.remove(topic)
                if not self.refused:
                    self._remind = 0
                    log.info("the broker passes every message on again", extra=about("refused"))

    @property
    def in_doubt(self) -> bool:
        """Whether some message is slow to come back, which may also be a slow broker."""
        return any(self._waited.get(topic, 0) > 1 for topic in self._awaited - self.refused)

    def check(self, listening: bool) -> bool:
        """Call once a second, with whether the broker is reading. Returns whether `subscriptions` changed."""
        self._checks += 1
        for topic in self._awaited if listening else ():
            self._waited[topic] = self._waited.get(topic, 0) + 1
        overdue = {topic for topic, waited in self._waited.items() if waited >= PATIENCE} & self._watched
        first, before = overdue and not self.refused, len(self._watched)
        self.refused |= overdue
        if self.refused and self._checks >= self._remind:
            self._remind = self._checks + _REMINDER
            log.error("%s. %s", self.complaint, _REMEDY, extra=about("refused"))
        if first or self._checks % _AGAIN == 0:
            self._watch_all()
        elif self._checks % _TIDY == 0:
            for topic in list(self._confirmed)[SAMPLE:]:
                if self._waited.get(topic, 0) <= 1:  # nothing is overdue
                    self._retire(topic)
        return len(self._watched) != before

    @property
    def complaint(self) -> str | None:
        if not self.refused:
            return None
        more = f" and {len(self.refused) - 1} more topics" if len(self.refused) > 1 else ""
        return f"the broker does not pass on what is published on {min(self.refused)}{more}"

    def _watch_all(self) -> None:
        self._watched = set(self._topics)
        self._confirmed.clear()

    def _retire(self, topic: str) -> None:
        self._confirmed.pop(topic, None)
        self._watched.discard(topic)
        self._awaited.discard(topic)
        self._waited.pop(topic, None)
