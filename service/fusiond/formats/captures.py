"""What a template's source captures from a message's topic and from the paths of its `match`."""

import re
from collections.abc import Iterator
from typing import Any

from fusiond.config.group import Source
from fusiond.config.templates import WORD, fill, words
from fusiond.formats import paths
from fusiond.formats.message import Message
from fusiond.formats.named import reader_for
from fusiond.formats.payloads import Malformed
from fusiond.formats.readings import Reader, Unusable, matched


def wildcards(topic: str) -> str:
    """The filter that matches every topic that this one may stand for."""
    return "/".join("+" if WORD.search(level) else level for level in topic.split("/"))


class Text:
    """Text with {words} in it. Each word but the last takes as little as it can."""

    def __init__(self, text: str) -> None:
        first, *rest = WORD.split(text)
        self._words, after = rest[::2], [re.escape(fixed) for fixed in rest[1::2]]
        # Atomic groups: the time taken grows only with the length.
        middle = "".join(f"(?>(.+?){fixed})" for fixed in after[:-1])
        self._pattern = re.compile(f"{re.escape(first)}{middle}(.+){after[-1]}", re.DOTALL)

    def capture(self, text: str, captures: dict[str, str]) -> bool:
        """Adds to `captures`. False if the text does not fit, or a word would have two meanings."""
        found = self._pattern.fullmatch(text)
        pairs = zip(self._words, found.groups(), strict=True) if found else ()
        return found is not None and all(captures.setdefault(word, part) == part for word, part in pairs)


class Pattern:
    """One source of a template. `width` is the number of values in its readings."""

    def __init__(self, source: Source, width: int, timezone: str | None) -> None:
        assert source.topic is not None
        self.filter = wildcards(source.topic)
        levels = source.topic.split("/")[2 if source.topic.startswith("$share/") else 0 :]
        self._levels = [(place, Text(level)) for place, level in enumerate(levels) if WORD.search(level)]
        match = source.match or {}
        self._paths = [(paths.parse(path), Text(texts[0])) for path, texts in match.items() if words(*texts)]
        self.reads_payload = bool(self._paths)  # to tell devices apart
        self._source = source.model_copy(update={"match": {p: t for p, t in match.items() if not words(*t)}})
        self._width, self._timezone = width, timezone
        self._reader = reader_for(self._source, width, timezone)

    def captures(self, message: Message) -> Iterator[tuple[dict[str, str], list[Any]]]:
        """Each set of captures in a message that matches `filter`, with the entries that have it."""
        levels, common = message.topic.split("/"), dict[str, str]()
        if not all(text.capture(levels[place], common) for place, text in self._levels):
            return
        if not self._paths:
            yield common, []
            return
        try:
            content = message.decoded(self._reader.format)
        except Malformed:
            return
        found: dict[tuple[str | None, ...], list[Any]] = {}
        for entry in self._reader.entries(content):
            texts = tuple(_text(matched(entry, content, steps)) for steps, _ in self._paths)
            found.setdefault(texts, []).append(entry)
        for texts, entries in found.items():
            own, pairs = dict(common), zip(self._paths, texts, strict=True)
            if all(text is not None and wanted.capture(text, own) for (_, wanted), text in pairs):
                yield own, entries

    def yields(self, message: Message, captures: dict[str, str], entries: list[Any]) -> bool:
        """Whether these entries hold a reading. Raises Unusable or Malformed with the reason for none."""
        reader, content, problem = self._reader_for(captures), message.decoded(self._reader.format), None
        for item in reader.items(content, entries):
            try:
                reader.read(item, content, message.now)
            except Unusable as error:
                problem = error
            else:
                return True
        if problem is not None:
            raise problem
        return False

    def _reader_for(self, captures: dict[str, str]) -> Reader:
        stated = self._source.value or []
        if not words(*([stated] if isinstance(stated, str) else stated)):
            return self._reader
        value = fill(stated, captures) if isinstance(stated, str) else [fill(p, captures) for p in stated]
        return reader_for(self._source.model_copy(update={"value": value}), self._width, self._timezone)


def _text(value: Any) -> str | None:
    """77 and 77.0 are one device."""
    if type(value) is float and value.is_integer():
        value = int(value)
    return str(value) if type(value) in (str, int, float) else None
