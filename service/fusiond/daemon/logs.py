"""Log lines on stderr, as text or JSON, at a bounded rate."""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

import orjson

log = logging.getLogger("fusiond")

SUBJECT_BURST, SUBJECT_RATE = 10, 0.1  # lines about one subject: at once, and then each second
TOTAL_BURST, TOTAL_RATE = 500, 10.0
_SUBJECTS = 10_000
_LONGEST = 2_000
_FIELDS = ("event", "group", "sensor")
_CONTROLS = {code: repr(chr(code))[1:-1] for code in (*range(32), *range(127, 160), 0x2028, 0x2029)}


@dataclass(slots=True)
class _Bucket:
    tokens: float
    filled: float
    suppressed: int = 0

    def fill(self, now: float, burst: int, rate: float) -> None:
        self.tokens = min(burst, self.tokens + (now - self.filled) * rate)
        self.filled = now


class RateLimit(logging.Filter):
    """A subject is one kind of line about one group or sensor. Its next line says how many were left out."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self.suppressed = 0
        self._clock = clock
        self._total = _Bucket(TOTAL_BURST, clock())
        self._subjects: OrderedDict[object, _Bucket] = OrderedDict()

    def filter(self, record: logging.LogRecord) -> bool:
        now = self._clock()
        about = tuple(getattr(record, field, None) for field in _FIELDS)
        subject = (record.pathname, record.lineno, about)
        bucket = self._subjects.setdefault(subject, _Bucket(SUBJECT_BURST, now))
        self._subjects.move_to_end(subject)
        if len(self._subjects) > _SUBJECTS:
            self._subjects.popitem(last=False)
        bucket.fill(now, SUBJECT_BURST, SUBJECT_RATE)
        self._total.fill(now, TOTAL_BURST, TOTAL_RATE)
        # Chatter about a thousand groups must not hide a line about the process itself.
        shared = getattr(record, "group", None) is not None
        if bucket.tokens < 1 or (shared and self._total.tokens < 1):
            bucket.suppressed += 1
            self.suppressed += 1
            return False
        bucket.tokens -= 1
        self._total.tokens -= shared
        record.suppressed, bucket.suppressed = bucket.suppressed, 0
        return True


class TextLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        subject = "/".join(name for field in _FIELDS[1:] if (name := getattr(record, field, None)))
        text = (f"{subject}: " if subject else "") + record.getMessage()[:_LONGEST]
        if left_out := getattr(record, "suppressed", 0):
            text += f" ({left_out} such lines left out)"
        when = self.formatTime(record, "%Y-%m-%d %H:%M:%S")
        line = f"{when} {record.levelname.lower():7} {text.translate(_CONTROLS)}"
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage()[:_LONGEST].encode(errors="replace").decode(),
            **{field: value for field in (*_FIELDS, "suppressed") if (value := getattr(record, field, None))},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return orjson.dumps(line).decode()


rate_limit = RateLimit()


def configure(log_format: str, handler: logging.Handler | None = None) -> None:
    """Send fusiond's lines, and any library's warnings, through one handler (default: stderr)."""
    handler = handler or logging.StreamHandler()
    handler.setFormatter(JsonLines() if log_format == "json" else TextLines())
    handler.addFilter(rate_limit)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)


def about(event: str, group: str | None = None, sensor: str | None = None) -> dict[str, str | None]:
    """The `extra` of a log call."""
    return {"event": event, "group": group, "sensor": sensor}
