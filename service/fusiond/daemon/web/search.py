"""Finds groups by their own names, their labels and their sensors' names, however those are typed."""

import re
import unicodedata
from collections.abc import Mapping

from fusiond.config.group import Group


def _words(text: str) -> list[str]:
    """In lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.findall(r"[^\s_./-]+", plain)


class Index:
    """The names of one configuration's groups and sensors."""

    def __init__(self, groups: Mapping[str, Group]) -> None:
        self.groups = dict(groups)
        self._names = {
            name: (
                " ".join("".join(_words(text)) for text in (name, *map("=".join, group.labels.items()))),
                ["".join(_words(sensor)) for sensor in group.sensors],
            )
            for name, group in groups.items()
        }

    def has(self, groups: Mapping[str, Group]) -> bool:
        """Whether it is still theirs, after reloads and what templates have made."""
        return len(groups) == len(self.groups) and all(self.groups.get(n) is g for n, g in groups.items())

    def find(self, search: str) -> list[str]:
        """The groups whose names and labels hold every word, then those where a sensor's holds the rest."""
        words, by_name, by_sensor = _words(search), [], []
        for name, (own, sensors) in self._names.items():
            rest = [word for word in words if word not in own]
            if not rest:
                by_name.append(name)
            elif any(all(word in sensor for word in rest) for sensor in sensors):
                by_sensor.append(name)
        return by_name + by_sensor
