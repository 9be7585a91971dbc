"""What Home Assistant knows of its entities: their states, devices, rooms and integrations."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fusiond.config.schema import HomeAssistant
from fusiond.hass import states
from fusiond.hass.client import CommandError, connect

# Integrations whose entities are computed from others. Custom ones are known by their manifests too.
_COMPUTING = frozenset(
    {"average", "bayesian", "better_thermostat", "compensation", "composite", "derivative", "filter", "group"}
    | {"generic_hygrostat", "generic_thermostat", "history_stats", "integration", "min_max", "mold_indicator"}
    | {"person", "powercalc", "random", "simulated", "sql", "statistics", "template", "thermal_comfort"}
    | {"utility_meter", "versatile_thermostat", "magic_areas", "auto_areas", "nodered", "pyscript"}
)
# Attributes by which an entity names those that it is computed from.
_OPERANDS = frozenset({"entity_id", "entities", "sources", "sensors", "min_entity_id", "max_entity_id"})


@dataclass(frozen=True)
class Entity:
    id: str
    state: str
    attributes: dict[str, Any]
    integration: str = ""
    unique_id: str = ""
    category: str = ""  # diagnostic or config
    area: str = ""
    device: str = ""  # its id in the registry
    device_name: str = ""
    addresses: frozenset[str] = frozenset()  # the device's identifiers and connections, such as its MAC
    is_computed: bool = False  # by a helper, a template or a service on the internet
    is_own: bool = False  # it shows an estimate of fusiond's


async def entities(settings: HomeAssistant) -> list[Entity]:
    async with connect(settings) as client:
        registered = {each["entity_id"]: each for each in await client.call("config/entity_registry/list")}
        devices = {each["id"]: each for each in await client.call("config/device_registry/list")}
        areas = {each["area_id"]: each["name"] for each in await client.call("config/area_registry/list")}
        # An entity with no unique id, such as a template in YAML, is not in the registry.
        sources = await client.call("entity/source")
        computing = set(_COMPUTING)
        with suppress(CommandError):
            manifests = await client.call("manifest/list")
            computing |= {each["domain"] for each in manifests if each.get("integration_type") == "helper"}
        temperature, found = await states.temperature_unit(client), []
        for state in await client.call("get_states"):
            entry = registered.get(name := state["entity_id"], {})
            device = devices.get(entry.get("device_id"), {})
            parent = devices.get(device.get("parent_device_id"), {})
            integration = entry.get("platform") or sources.get(name, {}).get("domain", "")
            unique_id, whole = str(entry.get("unique_id") or ""), parent or device
            found.append(
                Entity(
                    name,
                    state["state"],
                    states.with_unit(name, state["attributes"], temperature),
                    integration,
                    unique_id,
                    entry.get("entity_category") or "",
                    areas.get(entry.get("area_id") or device.get("area_id") or parent.get("area_id"), ""),
                    device.get("id", ""),
                    device.get("name_by_user") or device.get("name") or "",
                    frozenset(
                        str(pair[-1]) for key in ("identifiers", "connections") for pair in whole.get(key, ())
                    ),
                    integration in computing
                    or whole.get("entry_type") == "service"
                    or not _OPERANDS.isdisjoint(state["attributes"]),
                    whole.get("manufacturer") == "fusiond" or "uncertainty" in state["attributes"],
                )
            )
    return sorted(found, key=lambda entity: entity.id)
