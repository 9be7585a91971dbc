"""Another implementation of Sparkplug B. It runs under its own Python, since it needs an older paho-mqtt.

With no argument it prints some messages as JSON, in hex. With one, it prints the metrics of that command.
"""

import json
import sys

from pysparkplug import DataType, DBirth, DData, DDeath, Metric, NBirth, NCmd, NDeath, _protobuf

MS = 1772366407000


def metric(name, datatype, value, stamp=MS, **keys):
    return Metric(timestamp=stamp, name=name, datatype=DataType[datatype], value=value, **keys)


def with_property(payload, key, **value):
    """Its own classes have no properties, but its generated ones do."""
    parsed = _protobuf.Payload.FromString(payload)
    parsed.metrics[0].properties.keys.append(key)
    parsed.metrics[0].properties.values.add(**value)
    return parsed.SerializeToString()


def data(seq, *metrics):
    return DData(MS, seq, metrics).encode()


def messages():
    integers = [metric(f"int{bits}", f"INT{bits}", -5, alias=bits) for bits in (8, 16, 32, 64)]
    probe = metric("Probe/1.Temp", "FLOAT", -4.1, MS - 10**9, alias=0)
    birth = DBirth(MS, 1, (probe, *integers, metric("uint32", "UINT32", 2**32 - 5, alias=1))).encode()
    change = metric(None, "FLOAT", 14.0, MS + 1000, alias=0)
    old = [metric(None, "FLOAT", 32.0, MS - 1000 * n, alias=0, is_historical=True) for n in (2, 30)]
    return {
        "nbirth": NBirth(MS, 0, (metric("bdSeq", "INT64", 7),)).encode(),
        "dbirth": with_property(birth, "engUnit", type=12, string_value="degF"),
        "rebirth": DBirth(
            MS, 1, (metric("other", "FLOAT", 1, alias=0), metric(probe.name, "FLOAT", 3, alias=9))
        ).encode(),
        "change": data(2, change),
        "integers": data(2, *[metric(None, f"INT{bits}", -7, alias=bits) for bits in (8, 16, 32, 64)]),
        "skipped": data(9, change),
        "bad": with_property(data(2, change), "Quality", type=3, int_value=0),
        "good": with_property(data(2, change), "Quality", type=3, int_value=192),
        "null": data(2, metric(None, "FLOAT", None, alias=0, is_null=True)),
        "historical": data(2, *old),
        "ddeath": DDeath(MS, 2).encode(),
        "ndeath": NDeath(None, metric("bdSeq", "INT64", 7)).encode(),
        "stale_ndeath": NDeath(None, metric("bdSeq", "INT64", 6)).encode(),
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps({each.name: each.value for each in NCmd.decode(bytes.fromhex(sys.argv[1])).metrics}))
    else:
        print(json.dumps({name: payload.hex() for name, payload in messages().items()}))
