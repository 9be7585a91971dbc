"""Many devices whose topics differ only in their names, which one template covers."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from statistics import median
from typing import NamedTuple

from fusiond.onboarding.candidates import Candidate
from fusiond.onboarding.words import identifier

_FEWEST_GROUPS = 8  # of several probes each: fewer are as easily read one by one
_FEWEST_SINGLES = 51  # more than a house has of one make
_MOST_PROBES = 8  # in one place
_FIXED = 0.9  # of the devices: a level that so many share is no name
_PROBE = re.compile(r"(probe|sensor|channel|ch)s?[_-]?\w{0,2}", re.IGNORECASE)


class Fleet(NamedTuple):
    name: str  # with its {words}
    sensor: Candidate  # stands for them all
    members: list[Candidate]
    groups: int


def fleets(found: list[Candidate]) -> Iterator[Fleet]:
    shapes: dict[object, list[Candidate]] = {}
    for each in (each for each in found if not each.field.entity):
        keys = {
            key: value for key, value in each.keys.items() if key not in ("topic", "match", "availability")
        }
        if each.field.values and not (each.group or each.origin.ranges or each.quantity.scope == "load"):
            shape = each.quantity.name, each.unit, repr(keys), len(_parts(each)), *each.keys.get("match", ())
            shapes.setdefault(shape, []).append(each)
    for members in shapes.values():
        if len(members) >= 2 * _FEWEST_GROUPS and (fleet := _fleet(members)):
            yield fleet


def _parts(candidate: Candidate) -> list[str]:
    """The levels of its topic, then the values of its `match`."""
    return [*candidate.keys["topic"].split("/"), *candidate.keys.get("match", {}).values()]


def _fleet(members: list[Candidate]) -> Fleet | None:
    commonest = [Counter(column).most_common(1)[0] for column in zip(*map(_parts, members), strict=True)]
    fixed = {place: text for place, (text, count) in enumerate(commonest) if count >= _FIXED * len(members)}
    members = [each for each in members if all(_parts(each)[place] == text for place, text in fixed.items())]
    varying = [place for place in range(len(commonest)) if place not in fixed]
    is_house = 2 * sum(bool(each.room) for each in members) > len(members)
    if not (members and varying) or any(each.placed for each in members):
        return None
    first, matched = members[0], list(members[0].keys.get("match", ()))
    depth = len(commonest) - len(matched)
    labels = {p: matched[p - depth] if p >= depth else fixed.get(p - 1, "") for p in varying}
    groups: dict[tuple[str, ...], list[Candidate]] = {}
    for each in members:
        groups.setdefault(tuple(_parts(each)[place] for place in varying[:-1]), []).append(each)
    # Two freezers of one site read alike too, so only a name can say that sensors are in one place.
    is_named = any(_PROBE.fullmatch(text) for text in (labels[varying[-1]], commonest[varying[-1]][0]))
    has_probes = is_named and len(groups) >= _FEWEST_GROUPS and _agree(list(groups.values()))
    if len(members) < _FEWEST_SINGLES and (is_house or not has_probes):
        return None

    words = _words(labels, has_probes)
    parts = [words.get(place) or fixed[place] for place in range(len(commonest))]
    keys = {key: value for key, value in first.keys.items() if key != "availability"}
    keys["topic"] = "/".join(parts[:depth])
    if matched:
        keys["match"] = dict(zip(matched, parts[depth:], strict=True))
    names = list(words.values())
    sensor = replace(first, name=names.pop() if has_probes else "sensor", keys=keys, doubt="")
    name = "_".join([*names, first.quantity.name])
    return Fleet(name, sensor, members, len(groups) if has_probes else len(members))


def _agree(groups: list[list[Candidate]]) -> bool:
    """Whether the usual group is small, and its sensors read about the same."""
    levels = [[each.level or 0.0 for each in group] for group in groups]
    allowed = groups[0][0].quantity.gap or abs(median(map(median, levels))) / 4
    return median(map(len, groups)) <= _MOST_PROBES and median(max(v) - min(v) for v in levels) <= allowed


def _words(labels: dict[int, str], has_probes: bool) -> dict[int, str]:
    """A {word} for each varying part, after the level or the key before it where that is a plain word."""
    words: dict[int, str] = {}
    for place, label in labels.items():
        word = identifier(label) if re.fullmatch(r"[A-Za-z]+", label) else ""
        word = word or ("probe" if has_probes and place == max(labels) else "device")
        words[place] = f"{{{word}}}" if f"{{{word}}}" not in words.values() else f"{{{word}{place}}}"
    return words
