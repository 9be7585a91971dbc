"""Home Assistant's core with its WebSocket API on loopback. It runs on Home Assistant's own Python.

usage: core.py FOLDER PORT BROKER_PORT

It writes a long-lived access token to FOLDER/token. Its integration `house` has the commands `house/add` and
`house/set`, by which a test makes real sensor entities, with devices and areas, and gives them values.
"""

import asyncio
import logging
import signal
import sys
from datetime import timedelta
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.components import websocket_api
from homeassistant.components.config import area_registry, device_registry, entity_registry
from homeassistant.components.history import websocket_api as history
from homeassistant.components.http.server import HomeAssistantHTTP
from homeassistant.components.sensor import SensorDeviceClass, SensorEntity
from homeassistant.helpers import area_registry as areas
from homeassistant.helpers import device_registry as devices
from homeassistant.helpers import entity_registry as entities
from homeassistant.helpers import recorder
from homeassistant.helpers.entity_platform import EntityPlatform
from homeassistant.setup import async_setup_component

HELPERS = [
    {
        "platform": "min_max",
        "name": "Den mean",
        "type": "mean",
        "entity_ids": ["sensor.den_a", "sensor.den_b"],
    }
]


async def serve(hass, port):
    """The `http` integration itself would look for the host's address on the network."""
    hass.http = HomeAssistantHTTP(hass, None, None, None, ["127.0.0.1"], port, [], "modern")
    await hass.http.async_bind()
    await hass.http.async_initialize(
        cors_origins=[],
        use_x_forwarded_for=False,
        login_threshold=-1,
        is_ban_enabled=False,
        use_x_frame_options=True,
    )
    hass.config.components.update({"http", "file_upload"})
    assert await async_setup_component(hass, "websocket_api", {})
    for part in (area_registry, device_registry, entity_registry, history):
        part.async_setup(hass)


async def write_token(hass, file):
    if not file.exists():
        user = await hass.auth.async_create_user("Owner", group_ids=["system-admin"])
        refresh = await hass.auth.async_create_refresh_token(
            user,
            client_name="fusiond",
            token_type="long_lived_access_token",
            access_token_expiration=timedelta(days=1),
        )
        file.write_text(hass.auth.async_create_access_token(refresh) + "\n")


def add_house(hass, entry):
    platform = EntityPlatform(
        hass=hass,
        logger=logging.getLogger("house"),
        domain="sensor",
        platform_name="house",
        platform=None,
        scan_interval=timedelta(days=1),
        entity_namespace=None,
    )
    sensors = {}

    async def add(message):
        sensor = sensors[message["name"]] = SensorEntity()
        sensor._attr_name = sensor._attr_unique_id = message["name"]
        sensor._attr_should_poll, sensor._attr_native_value = False, message["value"]
        sensor._attr_device_class = SensorDeviceClass(message.get("kind", "temperature"))
        sensor._attr_native_unit_of_measurement = message.get("unit", "°C")
        await platform.async_add_entities([sensor])
        if "area" in message:
            registry, name = devices.async_get(hass), message["name"]
            macs = {("mac", message["mac"])} if "mac" in message else set()
            device = registry.async_get_or_create(
                config_entry_id=entry.entry_id, identifiers={("house", name)}, connections=macs, name=name
            )
            area = areas.async_get(hass).async_get_or_create(message["area"])
            registry.async_update_device(device.id, area_id=area.id)
            entities.async_get(hass).async_update_entity(sensor.entity_id, device_id=device.id)

    async def change(message):
        """A sensor's value. Or, for any entity's id, `rows` of a state, its attributes and its time."""
        if (sensor := sensors.get(message["name"])) is not None:
            sensor._attr_native_value, sensor._attr_available = message["value"], message["value"] is not None
            sensor.async_write_ha_state()
        for state, attributes, time in message.get("rows", ()):
            hass.states.async_set(message["name"], state, attributes, timestamp=time)
        if message.get("commit"):
            await recorder.get_instance(hass).async_block_till_done()

    for name, job in (("house/add", add), ("house/set", change)):

        @websocket_api.async_response
        async def handle(hass, connection, message, job=job):
            await job(message)
            connection.send_result(message["id"])

        websocket_api.async_register_command(hass, name, handle, lambda message: message)


async def boot(folder, port, broker_port):
    (folder / "configuration.yaml").touch()
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    assert await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    await serve(hass, port)
    recorder.async_initialize_recorder(hass)
    assert await async_setup_component(hass, "recorder", {"recorder": {"commit_interval": 1}})
    assert await async_setup_component(hass, "sensor", {"sensor": HELPERS})
    if not hass.config_entries.async_entries("mqtt"):
        await hass.config_entries.async_add(
            config_entries.ConfigEntry(
                domain="mqtt",
                title="Mosquitto",
                data={"broker": "127.0.0.1", "port": broker_port, "protocol": "5"},
                options={},
                source="user",
                version=2,
                minor_version=1,
                unique_id=None,
                discovery_keys={},
                subentries_data=None,
            )
        )
    mirror = {"base_topic": "mirror", "include": {"entity_globs": ["sensor.den_*"]}}
    assert await async_setup_component(hass, "mqtt_statestream", {"mqtt_statestream": mirror})
    await hass.async_start()
    add_house(hass, hass.config_entries.async_entries("mqtt")[0])
    await write_token(hass, folder / "token")
    await hass.http.start()
    return hass


async def main(folder, port, broker_port):
    logging.basicConfig(level=logging.WARNING)
    hass, stop = await boot(folder, port, broker_port), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    await stop.wait()
    await hass.async_stop()
    await hass.http.stop()


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])))
