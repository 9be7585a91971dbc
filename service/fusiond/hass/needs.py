"""What a configuration must have before its entities can be read."""

from fusiond.config.group import Group
from fusiond.config.schema import Config
from fusiond.config.templates import sources
from fusiond.config.units import group_unit
from fusiond.errors import InputError
from fusiond.hass.client import token_of


def entities_of(group: Group) -> list[str]:
    return list(dict.fromkeys(source.entity for source in sources(group) if source.entity))


def check(config: Config, split: bool = False) -> None:
    """`split`: workers share the sensors, and each could take another unit for the group's."""
    if any(map(entities_of, config.groups.values())):
        token_of(config.home_assistant)
    for name, group in config.groups.items() if split else ():
        if _lacks_unit(group):
            raise InputError(f"group {name}: a worker needs `output.unit` to convert the entities' states to")


def cautions(group: Group) -> list[str]:
    text = (
        "it has no `output.unit`, so it keeps the first unit that an entity shows, "
        "and Home Assistant shows the estimate without one"
    )
    return [text] * _lacks_unit(group)


def _lacks_unit(group: Group) -> bool:
    fused = [s for s in group.sensors.values() if s.entity and s.observation is None and s.reads is None]
    return bool(fused) and group_unit(group) is None
