"""What the templates of a configuration would make of some traffic. It estimates nothing."""

from collections.abc import Callable

from fusiond.config.group import Group
from fusiond.config.schema import Config
from fusiond.fleet.roster import Roster
from fusiond.formats.router import Router


class Survey:
    def __init__(self, config: Config, owns: Callable[[str], bool] = lambda name: True) -> None:
        self.groups: dict[str, Group] = {}  # all that were made, each with every sensor that it has had
        self.roster = Roster(config, owns, self._note)
        self._router = Router(config)
        self.roster.listen_through(self._router)
        self.subscriptions = self._router.subscriptions

    def hear(self, topic: str, payload: object, now: float, retained: bool = False) -> None:
        if self.roster.is_sweep_due(now):
            list(self.roster.retire(now))
        self._router.deliver(topic, payload, now, retained)

    def _note(self, name: str, group: Group) -> None:
        if (known := self.groups.get(name)) is not None and not known.sensors.keys() <= group.sensors.keys():
            group = group.model_copy(update={"sensors": known.sensors | group.sensors})
        self.groups[name] = group
