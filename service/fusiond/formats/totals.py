"""The message with a counter's total, from which any process can go on with it."""

from functools import cache
from math import inf

import msgpack
from pydantic import TypeAdapter

from fusiond.estimators.level.counter import Total
from fusiond.formats.packets import PacketError
from fusiond.intake.channel import LIMIT
from fusiond.intake.grid import checked_tick

VERSION = 1


@cache
def _adapter() -> TypeAdapter[Total]:
    return TypeAdapter(Total)


def encode(total: Total, sender: str) -> bytes:
    return bytes(msgpack.packb({"version": VERSION, "sender": sender, **_adapter().dump_python(total)}))


def decode(payload: bytes) -> tuple[Total, str]:
    """With its sender. Raises PacketError."""
    try:
        content = msgpack.unpackb(payload, max_array_len=1024, max_map_len=1024)
        if content["version"] != VERSION:
            raise PacketError("has a format that this release does not know")
        total = _adapter().validate_python(content)
        numbers = [total.value]
        for meter in total.meters.values():
            numbers += [
                meter.reading,
                meter.carry,
                meter.rate,
                meter.fastest,
                meter.lost,
                *(meter.broken or ()),
            ]
            numbers += [meter.step] * (meter.step != inf)
            checked_tick(meter.tick)
        if not all(abs(number) < LIMIT for number in numbers):
            raise ValueError
        return total, str(content["sender"])
    except PacketError:
        raise
    except (ValueError, TypeError, LookupError, msgpack.UnpackException):
        raise PacketError("is damaged") from None
