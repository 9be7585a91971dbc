"""Home Assistant's core, with only its MQTT and recorder parts. It runs on Home Assistant's own Python.

usage: home_assistant_core.py FOLDER PORT

It keeps FOLDER/states.json up to date: by unique id, each entity's id, state, attributes and precision.
"""

import asyncio
import json
import logging
import signal
import sys
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.helpers import entity_registry, recorder
from homeassistant.setup import async_setup_component
from homeassistant.util.unit_system import US_CUSTOMARY_SYSTEM


async def boot(folder, port):
    (folder / "configuration.yaml").touch()
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    hass.config.units = US_CUSTOMARY_SYSTEM
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    assert await bootstrap.async_load_base_functionality(hass)
    # Its web server is not needed, and would listen on every address.
    hass.config.components.update({"http", "file_upload", "websocket_api"})
    recorder.async_initialize_recorder(hass)
    assert await async_setup_component(hass, "recorder", {"recorder": {"commit_interval": 0}})
    hass.config.latitude, hass.config.longitude = 48.1, 11.5
    assert await async_setup_component(hass, "zone", {})
    await hass.async_start()
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="Mosquitto",
        data={"broker": "127.0.0.1", "port": port, "protocol": "5"},
        options={},
        source="user",
        version=2,
        minor_version=1,
        unique_id=None,
        discovery_keys={},
        subentries_data=None,
    )
    await hass.config_entries.async_add(entry)
    assert entry.state is config_entries.ConfigEntryState.LOADED
    return hass


def states(hass):
    return {
        entry.unique_id: {
            "id": entry.entity_id,
            "state": state.state,
            "precision": entry.options.get("sensor", {}).get("suggested_display_precision"),
            **state.attributes,
        }
        for entry in entity_registry.async_get(hass).entities.values()
        if (state := hass.states.get(entry.entity_id))
    }


async def main(folder, port):
    logging.basicConfig(level=logging.WARNING)
    hass, stop = await boot(folder, port), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    while not stop.is_set():
        (folder / "states.new").write_text(json.dumps(states(hass)))
        (folder / "states.new").replace(folder / "states.json")
        await asyncio.sleep(0.1)
    await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2])))
