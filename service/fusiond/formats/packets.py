"""What workers and the centre send each other: a msgpack array of the version, then the record's fields.

Version 2 of a local packet adds `version` and `offline`. One that needs neither is written as version 1.
"""

from typing import Annotated, Any

import msgpack
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from fusiond.records import LocalPacket, Parameters

VERSION = 2
PARAMETERS_VERSION = 1
MAX_BYTES = 4 << 20
_SMALL = 4096

_Tick = Annotated[int, Field(gt=-(2**53), lt=2**53)]
_Text = Annotated[str, Field(max_length=1000)]
_Numbers = Annotated[tuple[float, ...], Field(fail_fast=True)]
_Readings = Annotated[tuple[tuple[_Tick, _Numbers, float], ...], Field(fail_fast=True)]
_STRICT = ConfigDict(strict=True)
_PACKET: dict[int, TypeAdapter[Any]] = {
    1: TypeAdapter(
        tuple[_Text, _Text, _Text, _Text, _Tick, _Tick, _Tick | None, _Tick, _Numbers, _Numbers, _Readings],
        config=_STRICT,
    ),
    VERSION: TypeAdapter(
        tuple[
            _Text,
            _Text,
            _Text,
            _Text,
            _Tick,
            _Tick,
            _Tick | None,
            _Tick,
            _Numbers,
            _Numbers,
            _Readings,
            _Tick,
            bool,
        ],
        config=_STRICT,
    ),
}
_PARAMETERS: dict[int, TypeAdapter[Any]] = {
    PARAMETERS_VERSION: TypeAdapter(
        tuple[_Text, _Text, _Tick, _Tick, _Tick, _Numbers, _Numbers, _Numbers, float], config=_STRICT
    )
}


class PacketError(ValueError):
    """The message completes "a local packet ..."."""


def encode(packet: LocalPacket) -> bytes:
    data: bytes = msgpack.packb((VERSION, *packet) if packet.version or packet.offline else (1, *packet[:-2]))
    return data


def decode(data: bytes) -> LocalPacket:
    """A packet whose fields have the right types. The centre judges their values."""
    packet = LocalPacket(*_fields(data, _PACKET))
    readings = [(tick, list(y), variance) for tick, y, variance in packet.readings]
    return packet._replace(mean=list(packet.mean), covariance=list(packet.covariance), readings=readings)


def encode_parameters(parameters: Parameters) -> bytes:
    data: bytes = msgpack.packb((PARAMETERS_VERSION, *parameters))
    return data


def decode_parameters(data: bytes) -> Parameters:
    """Likewise; the worker judges their values."""
    return Parameters._make(list(f) if type(f) is tuple else f for f in _fields(data, _PARAMETERS))


def _fields(data: bytes, versions: dict[int, TypeAdapter[Any]]) -> Any:
    if len(data) > MAX_BYTES:
        raise PacketError(f"has {len(data)} bytes; the limit is {MAX_BYTES}")
    try:
        fields = unpack(data, use_list=False, max_map_len=0, max_ext_len=0)
    except ValueError:
        raise PacketError("is not a msgpack array") from None
    if type(fields) is not tuple or not fields or type(fields[0]) is not int:
        raise PacketError("does not start with a version")
    if fields[0] not in versions:
        raise PacketError(
            f"has version {fields[0]}, but this fusiond reads version {max(versions)}; "
            "run one release on workers and centre"
        )
    try:
        return versions[fields[0]].validate_python(fields[1:])
    except ValidationError:
        raise PacketError("has missing, extra or mistyped fields") from None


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
