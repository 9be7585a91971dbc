"""Topics on NATS, which closes a connection that publishes on one with a space or, before 2.10, a dot.

There such characters are percent-encoded on the wire. The rest of fusiond sees topics as they are configured.
"""

import re
from collections.abc import Awaitable, Callable, Iterable
from functools import lru_cache

from fusiond.formats.filters import Filters

# They are within fusiond/process/+/claim, which every account may read. The last one is the control.
PROBES = {character: f"fusiond/process/a{character}b/claim" for character in " ._"}
# A level that is only * or > is a wildcard inside NATS.
_DOUBTFUL = re.compile(r"[ .]|(?<![^/])[*>](?![^/])")


def is_doubtful(topic: str) -> bool:
    """Whether some broker would need it encoded."""
    return _DOUBTFUL.search(topic) is not None


class Spelling:
    """How topics are written on one broker. It may outlast a connection."""

    def __init__(self) -> None:
        self.refused: str | None = None  # the characters to encode; None until the broker has been asked
        self._originals: dict[str, str] = {}  # the filters in use, by each form that they may have
        self._forms: Filters | None = None

    async def learn(self, refusals: Callable[[list[str]], Awaitable[list[str]]]) -> None:
        """`refusals` subscribes, and returns the filters that the broker refused."""
        self.refused = None
        found = await refusals(list(PROBES.values()))
        if PROBES[" "] in found and PROBES["_"] not in found:  # else the cause is an access rule
            self.refused = " .*>" if PROBES["."] in found else " *>"
        else:
            self.refused = ""

    def expect(self, filters: Iterable[str]) -> None:
        """Have `read` know these filters, also before `learn`: a persistent session delivers at once."""
        for name in filter(is_doubtful, filters):
            for form in {_encoded(name, " *>"), _encoded(name, " .*>")} - {name}:
                if form not in self._originals:
                    self._originals[form], self._forms = name, None

    def write(self, topic: str) -> str:
        return _encoded(topic, self.refused) if self.refused else topic

    def read(self, topic: str) -> str:
        """Only what `write` has encoded is decoded, since a configured topic may hold %20 as well."""
        if "%" not in topic or self.refused == "":
            return topic
        self._forms = self._forms or Filters(self._originals)
        for form in self._forms.covering(topic):
            levels, original = topic.split("/"), self._originals[form].split("/")
            for place, level in enumerate(original[2:] if form.startswith("$share/") else original):
                if is_doubtful(level):
                    levels[place] = level
            return "/".join(levels)
        return topic


@lru_cache(maxsize=1 << 14)
def _encoded(topic: str, refused: str) -> str:
    return _DOUBTFUL.sub(lambda found: f"%{ord(found[0]):02X}" if found[0] in refused else found[0], topic)
