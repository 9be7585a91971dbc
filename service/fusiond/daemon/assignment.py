"""Which part of a configuration's work one process does, and the names that follow from that."""

import hashlib
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fusiond.config.group import Group
from fusiond.config.schema import Config
from fusiond.config.templates import fixed, words
from fusiond.errors import InputError
from fusiond.formats.captures import Text

Role = Literal["all", "worker", "centre"]


@dataclass(frozen=True)
class Assignment:
    role: Role = "all"
    sensors: frozenset[str] = frozenset()  # a worker's; empty for every sensor
    shard: int = 0
    shards: int = 1
    standby: bool = False  # publishes only while no other process does

    def groups(self, groups: Mapping[str, Group]) -> dict[str, Group]:
        """The groups that this process has a part in from the start. Templates make theirs later."""
        known = {sensor for group in groups.values() for sensor in group.sensors}
        made = [Text(sensor) for sensor in known if words(sensor)]
        if unknown := sorted(s for s in self.sensors - known if not any(t.capture(s, {}) for t in made)):
            listed = ", ".join(sorted(known)[:20]) + (", ..." if len(known) > 20 else "")
            raise InputError(f"--sensor {unknown[0]}: no group has this sensor. There are: {listed}")
        return {
            name: group for name, group in fixed(groups).items() if self.owns(name) and self.sensors_of(group)
        }

    def owns(self, group: str) -> bool:
        return self.shards == 1 or shard_of(group, self.shards) == self.shard

    def sensors_of(self, group: Group) -> list[str]:
        return [name for name in group.sensors if not self.sensors or name in self.sensors]

    @property
    def whole(self) -> bool:
        return self.role == "all" and self.shards == 1

    @property
    def hosts_broker(self) -> bool:
        """Of the processes that share a configuration with no broker, this one starts the embedded one."""
        return self.role != "worker" and self.shard == 0

    @property
    def kind(self) -> str:
        """Processes of one kind can use each other's checkpoints."""
        return f"{self.role}_{digest(*sorted(self.sensors))}" if self.sensors else self.role

    @property
    def part(self) -> str:
        return self.kind + (f"-{self.shard}of{self.shards}" if self.shards > 1 else "")


def shard_of(group: str, shards: int) -> int:
    """Stable between releases: processes of two releases may run side by side during an upgrade."""
    return int.from_bytes(hashlib.sha256(group.encode()).digest()[:8]) % shards


def parse_shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text.strip())
    if found is None or int(found[1]) >= int(found[2]):
        raise InputError(f"--shard {text}: write I/N with I from 0 to N-1, such as 0/2 and 1/2")
    return int(found[1]), int(found[2])


def process_name(path: Path, config: Config, assignment: Assignment) -> str:
    """The same after a restart, and different for each part and each installation."""
    stated = config.broker.client_id if config.broker else None
    if stated is None:
        name = f"fusiond-{digest(socket.gethostname(), str(path.absolute()))}-{assignment.part}"
    else:
        name = stated if assignment.whole else f"{stated}-{assignment.part}"
    return name + "-standby" * assignment.standby


def digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()[:8]


def slug(name: str) -> str:
    """Letters, digits, `_` and `-` only, and still different for different names."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60]
    return plain if plain == name else f"{plain}_{digest(name)}"
