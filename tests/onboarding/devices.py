"""One thermometer of each family: its sensor's keys, and what it sends for a value at a time."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

ZONE = "Asia/Kathmandu"  # far from any host's


def _local(t, pattern):
    return datetime.fromtimestamp(t, ZoneInfo(ZONE)).strftime(pattern)


def _rtl(value, t, device):
    return {"time": _local(t, "%Y-%m-%d %H:%M:%S"), "model": "Nexus-TH", "id": device, "temperature_C": value}


FAMILIES = {
    "esphome": (
        {"topic": "door/sensor/temperature/state"},
        lambda value, t: [("door/sensor/temperature/state", "nan"), ("door/sensor/temperature/state", str(value))],
    ),
    "zigbee2mqtt": (
        {"topic": "zigbee2mqtt/book shelf", "value": "temperature"},
        lambda value, t: [("zigbee2mqtt/book shelf", {"temperature": value, "humidity": 48, "linkquality": 90})],
    ),
    "tasmota": (
        {"topic": "tele/desk/SENSOR", "value": "BME280.Temperature", "time": "Time", "clock": "trust"},
        lambda value, t: [
            ("tele/desk/SENSOR", {"Time": _local(t, "%Y-%m-%dT%H:%M:%S"), "BME280": {"Temperature": value}, "TempUnit": "C"})
        ],
    ),
    "rtl_433": (
        {"topic": "rtl_433/+/events", "match": {"id": 77}, "value": "temperature_C", "time": "time", "clock": "trust"},
        lambda value, t: [("rtl_433/pi/events", _rtl(-18.0, t, 5)), *[("rtl_433/pi/events", _rtl(value, t, 77))] * 3],
    ),
    "things_stack": (
        {"topic": "v3/app@ttn/devices/shed/up", "value": "uplink_message.decoded_payload.temp", "time": "received_at", "clock": "trust"},
        lambda value, t: [
            (
                "v3/app@ttn/devices/shed/up",
                {
                    "received_at": datetime.fromtimestamp(t, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f789Z"),
                    "uplink_message": {"f_cnt": 20, "decoded_payload": {"temp": value}, "rx_metadata": [{"rssi": -40}]},
                },
            )
        ],
    ),
    "owntracks": (
        {"topic": "owntracks/+/phone", "match": {"_type": "location"}, "value": ["lat", "lon"], "time": "tst",
         "accuracy": "acc", "accuracy_scale": 9e-6, "clock": "trust"},
        lambda value, t: [
            ("owntracks/me/phone", {"_type": "lwt", "tst": 1}),
            ("owntracks/me/phone", {"_type": "location", "lat": value, "lon": 11.5, "acc": 12, "t": "u", "tst": int(t)}),
        ],
    ),
    "home_made": (
        {"topic": "node/7", "readings": "log", "value": "temp", "time": "ts", "missing": [-127, 85], "clock": "trust"},
        lambda value, t: [
            ("node/7", {"log": [{"ts": int(t * 1e3) - 9, "temp": "85"}, {"ts": int(t * 1e3), "temp": str(value)}]})
        ],
    ),
}  # fmt: skip
