"""One device of each family: its sensor's keys, and the messages that it sends for a value at a time."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

ZONE = "Asia/Kathmandu"  # far from any host's


def _local(t, separator):
    return datetime.fromtimestamp(t, ZoneInfo(ZONE)).strftime(f"%Y-%m-%d{separator}%H:%M:%S")


def esphome(value, t):
    return [("door/sensor/temperature/state", text) for text in ("nan", str(value))]


def zigbee2mqtt(value, t):
    return [("zigbee2mqtt/book shelf", {"temperature": value, "humidity": 48, "linkquality": 90})]


def tasmota(value, t):
    return [("tele/desk/SENSOR", {"Time": _local(t, "T"), "BME280": {"Temperature": value}, "TempUnit": "C"})]


def rtl_433(value, t):
    """A freezer on the same topic, then one reading three times."""
    return [
        ("rtl_433/pi/events", {"time": _local(t, " "), "model": "Nexus-TH", "id": sender, "temperature_C": y})
        for sender, y in [(5, -18.0), *[(77, value)] * 3]
    ]


def things_stack(value, t):
    stamp = datetime.fromtimestamp(t, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f789Z")
    uplink = {"f_cnt": 20, "decoded_payload": {"temp": value}, "rx_metadata": [{"rssi": -40}]}
    return [("v3/app@ttn/devices/shed/up", {"received_at": stamp, "uplink_message": uplink})]


def owntracks(value, t):
    location = {"_type": "location", "lat": value, "lon": 11.5, "acc": 12, "t": "u", "tst": int(t)}
    return [("owntracks/me/phone", message) for message in ({"_type": "lwt", "tst": 1}, location)]


def home_made(value, t):
    ms = int(t * 1e3)
    return [("node/7", {"log": [{"ts": ms - 9, "temp": "85"}, {"ts": ms, "temp": str(value)}]})]


def _stamped(topic, value, time, **keys):
    """With `clock: trust`, a misread stamp cannot hide behind the arrival time."""
    return {"topic": topic, "value": value, "time": time, "clock": "trust", **keys}


_KEYS = {
    esphome: {"topic": "door/sensor/temperature/state"},
    zigbee2mqtt: {"topic": "zigbee2mqtt/book shelf", "value": "temperature"},
    tasmota: _stamped("tele/desk/SENSOR", "BME280.Temperature", "Time"),
    rtl_433: _stamped("rtl_433/+/events", "temperature_C", "time", match={"id": 77}),
    things_stack: _stamped(
        "v3/app@ttn/devices/shed/up", "uplink_message.decoded_payload.temp", "received_at"
    ),
    owntracks: _stamped(
        "owntracks/+/phone",
        ["lat", "lon"],
        "tst",
        match={"_type": "location"},
        accuracy="acc",
        accuracy_scale=9e-6,
    ),
    home_made: _stamped("node/7", "temp", "ts", readings="log", missing=[-127, 85]),
}
FAMILIES = {sends.__name__: (keys, sends) for sends, keys in _KEYS.items()}
