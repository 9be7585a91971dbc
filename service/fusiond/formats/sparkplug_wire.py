"""The part of Sparkplug B's protobuf schema that fusiond reads and writes. Other fields are skipped."""

from functools import cache
from typing import Any

from fusiond.formats.payloads import MAX_PAYLOAD, Malformed

BOOLEAN = 11
REBIRTH = "Node Control/Rebirth"
# By data type, the width of a signed integer. It travels as two's complement in an unsigned field.
_SIGNED = {1: 8, 2: 16, 3: 32, 4: 64}
_VALUES = {
    "int_value": "uint64",  # it has 32 bits, but some encoders extend the sign to 64
    "long_value": "uint64",
    "float_value": "float",
    "double_value": "double",
    "boolean_value": "bool",
    "string_value": "bytes",
}
# By message, each field's number and type. Text is read as bytes, since it need not be valid UTF-8.
_SCHEMA: dict[str, dict[str, tuple[int, str]]] = {
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "[Metric]"), "seq": (3, "uint64")},
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "Properties"),
        **{name: (number, kind) for number, (name, kind) in enumerate(_VALUES.items(), 10)},
    },
    "Properties": {"keys": (1, "[bytes]"), "values": (2, "[Property]")},
    "Property": {name: (number, kind) for number, (name, kind) in enumerate(_VALUES.items(), 3)},
}


@cache
def _payload_class() -> Any:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for title, fields in _SCHEMA.items():
        message = file.message_type.add(name=title)
        if _VALUES.keys() <= fields.keys():
            message.oneof_decl.add(name="value")
        for name, (number, written) in fields.items():
            field, kind = message.field.add(name=name, number=number), written.strip("[]")
            field.label = field.LABEL_OPTIONAL if kind == written else field.LABEL_REPEATED
            if kind in _SCHEMA:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
            if name in _VALUES:
                field.oneof_index = 0
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def parse(payload: object) -> Any:
    from google.protobuf.message import DecodeError

    if not isinstance(payload, bytes):
        raise Malformed("the log has no `raw` bytes of this Sparkplug payload; `fusiond record` keeps them")
    if len(payload) > MAX_PAYLOAD:
        raise Malformed(f"the payload has {len(payload):,} bytes; the limit is {MAX_PAYLOAD:,}")
    try:
        return _payload_class().FromString(payload)
    except DecodeError:
        raise Malformed("the payload is not Sparkplug B") from None


def text(data: bytes) -> str:
    return data.decode(errors="replace").replace("\0", "")


def is_integer(holder: Any) -> bool:
    return holder.WhichOneof("value") in ("int_value", "long_value")


def value(holder: Any, datatype: int = 0) -> float | bool | str | None:
    """Of a metric or a property. None for an array, a data set, a template or no value at all."""
    if (field := holder.WhichOneof("value")) is None:
        return None
    found = getattr(holder, field)
    if field == "string_value":
        return text(found)
    if field == "float_value":
        return float(f"{found:.7g}")  # so that a sentinel such as -99.9 is recognised
    if is_integer(holder) and (width := _SIGNED.get(datatype)):
        found &= (1 << width) - 1
        found -= (found >> (width - 1)) << width
    elif field == "int_value":
        found &= 0xFFFFFFFF
    return found  # type: ignore[no-any-return]


def properties(metric: Any) -> dict[str, Any]:
    return {text(k): value(v) for k, v in zip(metric.properties.keys, metric.properties.values, strict=False)}


def rebirth(now: float) -> bytes:
    """The command that asks a node for its births."""
    payload = _payload_class()(timestamp=(stamp := max(int(now * 1000), 0)))
    payload.metrics.add(name=REBIRTH.encode(), timestamp=stamp, datatype=BOOLEAN, boolean_value=True)
    return bytes(payload.SerializeToString())
