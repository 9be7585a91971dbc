"""A device's stamp to seconds since the epoch."""

from datetime import datetime, tzinfo
from typing import Any

PER_SECOND = {"auto": None, "s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def units_per_second(epoch: float) -> float:
    """The unit that puts an epoch between 1973 and 5138. Small numbers, as in simulations, are seconds."""
    size = abs(epoch)
    return 1.0 if size < 1e11 else 1e3 if size < 1e14 else 1e6 if size < 1e17 else 1e9


def instants(moment: datetime, zone: tzinfo | None) -> tuple[float, float]:
    """The two instants that a time may mean; they differ only where daylight saving starts or ends.

    A time with no zone is in `zone`, or with None in the host's.
    """
    if moment.tzinfo is not None:
        return moment.timestamp(), moment.timestamp()
    return moment.replace(tzinfo=zone).timestamp(), moment.replace(tzinfo=zone, fold=1).timestamp()


def seconds(stamp: Any, per_second: float | None, zone: tzinfo | None, near: float) -> float:
    """An epoch or ISO 8601 text as seconds; of two meanings, the one closer to `near`. Else ValueError."""
    if type(stamp) is str:
        try:
            stamp = float(stamp)
        except ValueError:
            return _from_text(stamp, zone, near)
    if type(stamp) not in (float, int) or not abs(stamp) < 1e20:
        raise ValueError
    return float(stamp / (per_second or units_per_second(stamp)))


def _from_text(text: str, zone: tzinfo | None, near: float) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        tidy = text.strip().upper().replace("/", "-").replace(" UTC", "Z").replace(" GMT", "Z")
        moment = datetime.fromisoformat(tidy)
    try:
        first, second = instants(moment, zone)
    except (OverflowError, OSError):
        raise ValueError from None
    return first if abs(first - near) <= abs(second - near) else second
