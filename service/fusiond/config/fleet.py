"""The keys of a group that say how it is kept and watched. They do not change its estimate."""

from fusiond.config.values import Section


class FleetKeys(Section):
    pass
