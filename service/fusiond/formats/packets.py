"""Local packets on the wire: a msgpack array of the version, then the fields of `LocalPacket`."""

from typing import Annotated, Any

import msgpack
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from fusiond.engine.records import LocalPacket

VERSION = 1
MAX_BYTES = 4 << 20
_SMALL = 4096

_Tick = Annotated[int, Field(gt=-(2**53), lt=2**53)]
_Text = Annotated[str, Field(max_length=1000)]
_Numbers = Annotated[tuple[float, ...], Field(fail_fast=True)]
_Readings = Annotated[tuple[tuple[_Tick, _Numbers, float], ...], Field(fail_fast=True)]
_FIELDS = TypeAdapter(
    tuple[_Text, _Text, _Text, _Text, _Tick, _Tick, _Tick | None, _Tick, _Numbers, _Numbers, _Readings],
    config=ConfigDict(strict=True),
)


class PacketError(ValueError):
    """The message completes "a local packet ..."."""


def encode(packet: LocalPacket) -> bytes:
    data: bytes = msgpack.packb((VERSION, *packet))
    return data


def decode(data: bytes) -> LocalPacket:
    """A packet whose fields have the right types. The centre judges their values."""
    if len(data) > MAX_BYTES:
        raise PacketError(f"has {len(data)} bytes; the limit is {MAX_BYTES}")
    try:
        fields = unpack(data, use_list=False, max_map_len=0, max_ext_len=0)
    except ValueError:
        raise PacketError("is not a msgpack array") from None
    if type(fields) is not tuple or not fields or type(fields[0]) is not int:
        raise PacketError("does not start with a version")
    if fields[0] != VERSION:
        raise PacketError(
            f"has version {fields[0]}, but this fusiond reads version {VERSION}; "
            "run one release on workers and centre"
        )
    try:
        *head, mean, covariance, readings = _FIELDS.validate_python(fields[1:])
    except ValidationError:
        raise PacketError("has missing, extra or mistyped fields") from None
    rest = list(mean), list(covariance), [(tick, list(y), variance) for tick, y, variance in readings]
    return LocalPacket._make((*head, *rest))


def unpack(data: bytes | memoryview, **options: Any) -> Any:
    """Untrusted msgpack, in memory proportional to its size. Raises only ValueError."""
    try:
        if len(data) > _SMALL:
            # Unpacking reserves room for as many items as each header claims; skipping reserves none.
            walker = msgpack.Unpacker(max_buffer_size=len(data))
            walker.feed(data)
            walker.skip()
        return msgpack.unpackb(data, **options)
    except (TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ValueError(str(error)) from None
