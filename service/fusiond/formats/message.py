"""A message from the broker or from a log, decoded once for each format that someone asks for."""

from typing import Any

from fusiond.formats import line_protocol, senml
from fusiond.formats.named import Record
from fusiond.formats.payloads import Malformed, decode


class Message:
    """`payload` is bytes from the wire, or what a log has decoded of them.

    Sparkplug cannot be read from one message, so its `records` are given, from `sparkplug.Nodes`.
    """

    __slots__ = ("_decoded", "_payload", "mistake", "now", "received", "retained", "topic")

    def __init__(
        self,
        topic: str,
        payload: object,
        now: float,
        retained: bool = False,
        records: list[Record] | Malformed | None = None,
        received: float | None = None,
    ) -> None:
        self.topic, self._payload, self.now, self.retained = topic, payload, now, retained
        self.received = received  # when it arrived, if it has had to wait since
        self._decoded: dict[str | None, Any] = {"sparkplug": records or []}
        self.mistake: str | None = None  # in a part that was left out

    def decoded(self, format: str | None) -> Any:
        """What a `Reader` of this format takes. Raises Malformed."""
        if format not in self._decoded:
            try:
                self._decoded[format] = self._decode(format)
            except Malformed as error:
                self._decoded[format] = error
        if isinstance(found := self._decoded[format], Malformed):
            raise found.with_traceback(None)
        return found

    def _decode(self, format: str | None) -> Any:
        if format == "senml":
            return senml.resolve(self.decoded(None), None if self.retained else self.received or self.now)
        if format == "influx":
            records, self.mistake = line_protocol.parse(self.decoded(None))
            return records
        return unwrapped(decode(self._payload) if type(self._payload) is bytes else self._payload)


def unwrapped(message: Any) -> Any:
    """The message inside, where a bridge or a logger has wrapped JSON in a string."""
    if type(message) is str and message.startswith(("{", "[")):
        return decode(message.encode(errors="replace"))
    return message
