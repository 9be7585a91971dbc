"""The estimate message."""

from math import sqrt
from typing import Any

import msgpack
import orjson

from fusiond.records import Estimates


def coordinates(block: Estimates, row: int, count: int) -> list[float]:
    """Of a position with `count` of them, as `coordinate_names` has them."""
    return block.x[row, :count].tolist() if block.places is None else list(block.places[row])


def messages(block: Estimates) -> list[dict[str, Any]]:
    """One message for each group in the block."""
    t = block.t
    result = [
        {
            "group": group,
            "t": t,
            "x": x,
            "P": P,
            "value": x[0],
            "std": sqrt(max(P[0][0], 0.0)),
            "uncertainty": uncertainty,
            "sensors": sensors,
        }
        for group, x, P, uncertainty, sensors in zip(
            block.groups, block.x.tolist(), block.P.tolist(), block.uncertainty, block.sensors, strict=True
        )
    ]
    if block.spread is not None:
        for message, spread in zip(result, block.spread, strict=True):
            message["spread"] = spread
    if block.places is not None:
        for message, (latitude, longitude) in zip(result, block.places, strict=True):
            message["latitude"], message["longitude"] = latitude, longitude
    if block.values is not None:
        for message, values in zip(result, block.values, strict=True):
            if values:
                message["values"] = {name: {"value": v, "uncertainty": u} for name, (v, u) in values.items()}
    if block.inputs is not None:
        for message, inputs in zip(result, block.inputs, strict=True):
            message["inputs"] = inputs
    for message, reasons in zip(result, block.reasons, strict=True):
        if reasons:
            message["reasons"] = reasons
    return result


def encode(message: dict[str, Any], encoding: str) -> bytes:
    if encoding == "msgpack":
        return bytes(msgpack.packb(message))
    return orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY)
