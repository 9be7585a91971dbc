"""Two invented houses: what their devices announce and send, and the groups that their owners would want.

A house is a function of the time. It yields (topic, payload, retained).
"""

import math
from datetime import UTC, datetime


def air(base, t, phase):
    """Each sensor has a ripple of its own, as noise would give it."""
    return round(base + 0.07 * math.sin(3.1 * t + 7 * phase), 2)


def zigbee(name, area, fields, base="zigbee2mqtt"):
    """`fields` gives each one's value, unit and class. One whose value is None has not spoken yet."""
    device = {
        "identifiers": [f"zigbee2mqtt_{name}"],
        "name": name,
        **({"suggested_area": area} if area else {}),
    }
    for key, (_, unit, kind) in fields.items():
        config = {
            "availability": [{"topic": f"{base}/bridge/state"}, {"topic": f"{base}/{name}/availability"}],
            "device": device,
            "device_class": kind,
            "state_topic": f"{base}/{name}",
            "unit_of_measurement": unit,
            "value_template": f"{{{{ value_json.{key} }}}}",
            **({"entity_category": "diagnostic"} if unit == "mV" else {}),
        }
        yield f"homeassistant/sensor/0x{name.encode().hex()}/{key}/config", config, True
    if values := {key: value for key, (value, *_) in fields.items() if value is not None}:
        yield f"{base}/{name}", {**values, "linkquality": 90}, False


def climate(temperature, humidity):
    return {
        "temperature": (temperature, "°C", "temperature"),
        "humidity": (humidity, "%", "humidity"),
        "battery": (humidity and 88, "%", "battery"),
        "voltage": (humidity and 2995, "mV", "voltage"),
    }


def plug(watts):
    return {"power": (watts, "W", "power"), "voltage": (230, "V", "voltage"), "energy": (41, "kWh", "energy")}


def esphome(name, area, fields):
    yield f"{name}/status", "online", True
    for index, (key, (value, unit, kind)) in enumerate(fields.items()):
        device = {"ids": name, **({} if index else {"name": name, "sa": area})}
        config = {"dev_cla": kind, "unit_of_meas": unit, "stat_t": f"~/sensor/{key}/state", "~": name}
        yield (
            f"homeassistant/sensor/{name}/{key}/config",
            {**config, "avty_t": "~/status", "dev": device},
            True,
        )
        yield f"{name}/sensor/{key}/state", str(value), False


def tasmota(topic, title, t, temperature, humidity, unit="C"):
    config = {
        "dn": title,
        "t": topic,
        "mac": topic,
        "ft": "%prefix%/%topic%/",
        "tp": ["cmnd", "stat", "tele"],
    }
    probe = {"Temperature": temperature, "Humidity": humidity, "DewPoint": temperature - 4}
    stamp = datetime.fromtimestamp(t).isoformat(timespec="seconds")
    message = {"Time": stamp, "AM2301": probe, "ESP32": {"Temperature": temperature + 3}, "TempUnit": unit}
    yield f"tasmota/discovery/{topic}/config", config, True
    yield f"tele/{topic}/LWT", "Online", True
    yield f"tele/{topic}/SENSOR", message, False
    yield f"stat/{topic}/STATUS10", {"StatusSNS": message}, False


def shelly(prefix, t, temperature, humidity):
    parts = {
        "temperature:0": {"id": 0, "tC": temperature, "tF": round(temperature * 1.8 + 32, 1)},
        "humidity:0": {"id": 0, "rh": humidity},
        "devicepower:0": {"id": 0, "battery": {"V": 5.9, "percent": 95}},
    }
    yield f"{prefix}/online", "true", True
    yield (
        f"{prefix}/events/rpc",
        {"src": prefix, "method": "NotifyFullStatus", "params": {"ts": t, **parts}},
        False,
    )
    for part, status in parts.items():
        yield f"{prefix}/status/{part}", status, False


def chirpstack(name, t, decoded):
    stamp = datetime.fromtimestamp(t, UTC).isoformat()
    message = {
        "time": stamp,
        "deviceInfo": {"deviceName": name, "devEui": "0102"},
        "dr": 5,
        "fCnt": 10,
        "rxInfo": [{"time": stamp, "rssi": -60, "snr": 9.5, "channel": 2, "location": {"latitude": 48.1}}],
        "txInfo": {"frequency": 868100000},
        "object": decoded,
    }
    yield f"application/17c8/device/{name.encode().hex()[-16:]}/event/up", message, False


def announced_house(t):
    """In English. Nearly everything announces its area."""
    for i, (room, warmth, damp) in enumerate(
        [("Living room", 21.5, 45), ("Bedroom", 19, 52), ("Office", 20.8, 42)]
    ):
        yield from zigbee(f"Aqara {i}", room, climate(air(warmth, t, i), air(damp, t, i)))
        yield from zigbee(f"Plug {i}", room, plug(55 + 15 * i))
    fields = {"temperature": (air(21.2, t, 4), "°C", "temperature"), "humidity": (47.5, "%", "humidity")}
    yield from esphome("node-a", "living room", {**fields, "wifi": (-60, "dBm", "signal_strength")})
    yield from zigbee("Bedside", "Bedroom", climate(None, None))
    yield from tasmota("tasmota_A1B2C3", "Office Tasmota", t, air(70.2, t, 5), 40, "F")
    yield "zigbee2mqtt/Front door", {"contact": True, "device_temperature": 24, "voltage": 2985}, False
    yield "zigbee2mqtt/Hall lamp", {"state": "ON", "brightness": 200, "color_temp": 370}, False


ANNOUNCED = {
    f"{room}_{quantity}": sensors
    for room, sensors in {
        "living_room": ["aqara_0", "node_a"],
        "bedroom": ["aqara_1", "bedside"],
        "office": ["aqara_2", "office_tasmota"],
    }.items()
    for quantity in ("temperature", "humidity")
}


def mixed_house(t):
    """In German, French and Finnish, with few announcements, copied readings, and things that are no room."""
    # The living room: one announces it, one has it in its topic, and one has it in French.
    yield from zigbee("Regal", "Wohnzimmer", climate(air(21.8, t, 1), air(44, t, 1)), base="z2m")
    yield from shelly("shellies/ht-wohnzimmer", t, air(22.1, t, 2), air(46, t, 2))
    yield from chirpstack("capteur-séjour", t, {"temperature": air(21.5, t, 3), "humidity": 45, "co2": 640})
    valve = {
        "local_temperature": (24.0, "°C", "temperature"),
        "occupied_heating_setpoint": (21.0, "°C", "temperature"),
    }
    yield from zigbee("Ventil", "Wohnzimmer", valve, base="z2m")
    yield from zigbee("TV", "Wohnzimmer", {**plug(70), "temperature": (25, "°C", "temperature")}, base="z2m")

    # The kitchen: one device in a single discovery message, a °F node that does not say so, and a fridge.
    components = {
        "t": {
            "p": "sensor",
            "dev_cla": "temperature",
            "unit_of_meas": "°C",
            "val_tpl": "{{ value_json['a b'] }}",
        },
        "p": {
            "p": "sensor",
            "dev_cla": "pressure",
            "unit_of_meas": "Pa",
            "val_tpl": "{{value_json.p|float(0)}}",
        },
        "x": {
            "p": "sensor",
            "dev_cla": "temperature",
            "unit_of_meas": "°C",
            "val_tpl": "{{ value_json.x / 10 }}",
        },
        "s": {"p": "number", "dev_cla": "temperature", "val_tpl": "{{ value_json.temp }}"},
    }
    device = {"dev": {"ids": "k1", "name": "Eigenbau", "sa": "Küche"}, "stat_t": "bau/k1", "cmps": components}
    yield "homeassistant/device/k1/config", device, True
    yield "bau/k1", {"a b": air(22.9, t, 4), "p": 100830 + air(0, t, 4), "x": 229, "temp": 22}, False
    yield "haus/kueche/temperatur", str(air(73.6, t, 5)), False
    yield "haus/kueche/luftdruck", str(air(1008.9, t, 5)), False
    yield from zigbee("Kühlschrank", "Küche", climate(air(19.5, t, 6), 60), base="z2m")
    yield from zigbee("Truhe", "Küche", {"temperature": (-18, "°C", "temperature")}, base="z2m")

    # Two bedrooms at one temperature, and a flow that publishes one sensor again.
    yield from tasmota("schlafzimmer_anna", "Tasmota", t, air(18.4, t, 7), 55)
    yield "shellies/Schlafzimmer-Anna/sensor/temperature", str(air(18.1, t, 8)), False
    yield "shellies/Schlafzimmer-Anna/temperature", "20.5", False
    yield "haus/schlafzimmer-ben/temp", str(air(18.3, t, 9)), False
    yield "spiegel/schlafzimmer-ben/temp", str(air(18.3, t, 9)), False

    # A room in a word that fusiond does not know.
    yield "z2m/Vierashuone Aqara", {"temperature": air(17.2, t, 10), "linkquality": 80}, False
    yield "vierashuone-node/sensor/lämpötila/state", str(air(17.5, t, 11)), False

    # Radio thermometers that say nothing of their rooms, each on two topics.
    for sender in (5, 77):
        reading = {"model": "Nexus-TH", "id": sender, "channel": 1, "temperature_C": air(21.7, t, sender)}
        yield "rtl_433/pi/events", reading, False
        yield f"rtl_433/pi/devices/Nexus-TH/1/{sender}/temperature_C", str(reading["temperature_C"]), False


MIXED = {
    "wohnzimmer_temperature": ["capteur_séjour", "ht_wohnzimmer", "regal"],
    "wohnzimmer_humidity": ["capteur_séjour", "ht_wohnzimmer", "regal"],
    "wohnzimmer_co2": ["capteur_séjour"],
    "küche_temperature": ["eigenbau", "kueche_temperatur"],
    "küche_pressure": ["eigenbau", "kueche_luftdruck"],
    "schlafzimmer_anna_temperature": ["schlafzimmer_anna", "schlafzimmer_anna_2"],
    "schlafzimmer_anna_humidity": ["schlafzimmer_anna"],
    "schlafzimmer_ben_temperature": ["schlafzimmer_ben_temp"],
    "vierashuone_temperature": ["vierashuone_node_lämpötila", "z2m_vierashuone_aqara"],
}
