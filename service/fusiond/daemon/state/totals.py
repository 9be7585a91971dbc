"""The newest total of each counter, on disk as soon as it is published.

A checkpoint may be a minute old, and a counter must not go on from there. The file is a series of msgpack
pairs, each a topic and its message, and is written anew when most of them are out of date.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import msgpack

from fusiond.daemon.logs import about, log

_SLACK = 1000  # pairs that may be out of date, besides three for each counter
_MOST_BYTES = 64 << 20


class TotalsFile:
    def __init__(self, path: Path) -> None:
        self._path, self._newest = path, dict[str, bytes]()
        self._written: int | None = None  # pairs in the file; None if it must be written anew
        self._failing = False

    def note(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """It is not synced: a killed process loses nothing, and a power cut only the last seconds."""
        self._newest |= (news := dict(messages))
        try:
            if self._written is None or self._written > _SLACK + 4 * len(self._newest):
                self._path.parent.mkdir(parents=True, exist_ok=True)
                unfinished = self._path.with_name(f"{self._path.name}.tmp")
                unfinished.write_bytes(_packed(self._newest))
                unfinished.replace(self._path)
                self._written = len(self._newest)
            else:
                with self._path.open("ab") as file:
                    file.write(_packed(news))
                self._written += len(news)
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("cannot write %s: %s", self._path, error.strerror, extra=about("checkpoint"))
            self._written, self._failing = None, True

    def read(self, files: Iterable[Path]) -> list[tuple[str, bytes]]:
        """The newest messages in each of these files. Those of this one stay in it."""
        found: list[tuple[str, bytes]] = []
        for file in files:
            newest = dict(_pairs(file))
            found += newest.items()
            self._newest |= newest if file == self._path else {}
        return found


def _packed(messages: dict[str, bytes]) -> bytes:
    return b"".join(msgpack.packb(pair) for pair in messages.items())


def _pairs(file: Path) -> Iterator[tuple[str, bytes]]:
    """Up to any damage, such as a last pair that was cut short."""
    with suppress(OSError, ValueError, TypeError, msgpack.UnpackException), file.open("rb") as stream:
        for topic, payload in msgpack.Unpacker(stream, max_buffer_size=_MOST_BYTES):
            if isinstance(topic, str) and isinstance(payload, bytes):
                yield topic, payload
