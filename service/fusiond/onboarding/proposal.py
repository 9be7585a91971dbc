"""Which sensors measure one thing: those of one room and quantity, or else those of like name and value.

A wrong group gives a confident wrong number, so whatever is unsure carries a `doubt`, and is not entered.
"""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from fusiond.onboarding.candidates import Candidate, candidates
from fusiond.onboarding.fields import BURST, Field
from fusiond.onboarding.fleets import fleets
from fusiond.onboarding.quantities import POSITION, Quantity
from fusiond.onboarding.words import identifier

MAX_SENSORS, MAX_SINGLES = 25, 50
DEFAULT_PERIOD = 30.0
_PERIODS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
_LONGEST_WITH_HOLD = 60.0  # seconds of a period: a report of a change should show soon
_HOLD_FOR = 7500.0  # seconds for which a sensor with `hold` may say nothing by default
_SAME_LOAD = 0.03  # share within which two meters of one load agree
_ECHOES, _ECHOED_VALUES = 5, 3  # readings, and different ones, that two sound sensors do not share by chance
_LONE = "one sensor only"


@dataclass
class Proposal:
    name: str
    sensors: list[Candidate]
    doubt: str = ""  # why the whole group is not entered
    remark: str = ""
    of_room: bool = False
    fleet: list[Candidate] = field(default_factory=list)  # of a template: those that it was made from

    @property
    def quantity(self) -> Quantity:
        return self.sensors[0].quantity

    @property
    def entered(self) -> list[Candidate]:
        """Those of its sensors that the group has, if it is entered itself."""
        return [sensor for sensor in self.sensors if not sensor.doubt] or self.sensors

    @property
    def interval(self) -> float | None:
        """The sensors' usual one. The gaps between reports of changes say less than a steady sender's."""
        steady = [each.field.interval for each in self.entered if not each.origin.quiet]
        on_change = [each.field.interval_between_bursts for each in self.entered if each.origin.quiet]
        known = list(filter(None, steady)) or list(filter(None, on_change))
        return median(known) if known else None

    @property
    def period(self) -> float:
        holds = any(sensor.origin.quiet for sensor in self.entered)
        usual = min(self.interval or DEFAULT_PERIOD, _LONGEST_WITH_HOLD if holds else float("inf"))
        return min(_PERIODS, key=lambda period: max(period / usual, usual / period))

    @property
    def timeout(self) -> float:
        """0 for none. A group's timeout is every sensor's, so it suits only sensors that are all so quiet."""
        quiet = [sensor.origin.quiet for sensor in self.entered]
        return max(quiet) if min(quiet) > _HOLD_FOR else 0.0

    @property
    def unit(self) -> str | None:
        """The commonest of those stated. In a room a guess will do, since its air has usual values."""
        counts = Counter(
            each.unit
            for each in self.entered
            if each.unit and (self.of_room or self.fleet or not each.guessed)
        )
        return max(counts, key=lambda unit: (counts[unit], unit in self.quantity.units[:1]), default=None)

    @property
    def keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = dict(self.quantity.keys)
        low, high = keys.get("range", (0, 0))
        if any(not low <= (each.level or 0) <= (high or float("inf")) for each in self.entered):
            keys.pop("range", None)  # its name has misled, and a range would hide that
        return keys


def propose(fields: list[Field]) -> list[Proposal]:
    """Groups, those to be entered first."""
    found = candidates(fields)
    templates = [
        Proposal(
            name,
            [sensor],
            remark=f"a template for {len(members):,} sensors in {count:,} groups",
            fleet=members,
        )
        for name, sensor, members, count in fleets(found)
    ]
    covered = {id(member) for template in templates for member in template.fleet}
    found = [candidate for candidate in found if id(candidate) not in covered]
    by_rooms = _has_rooms(found)
    kinds: dict[tuple[str, str, str], list[Candidate]] = {}
    for candidate in found:
        in_room = by_rooms and candidate.quantity.scope in ("room", "spot")
        kind = candidate.quantity.name, candidate.group, candidate.room if in_room else ""
        kinds.setdefault(kind, []).append(candidate)
    levels: dict[str, list[float]] = {}
    for candidate in found:
        if candidate.level is not None:
            levels.setdefault(candidate.quantity.name, []).append(candidate.level)
    usual = {name: median(values) for name, values in levels.items()}
    proposals = []
    for (_, _, room), members in kinds.items():
        quantity = members[0].quantity
        if room:
            proposals.append(_of_room(room, members, usual.get(quantity.name, 0.0)))
        elif quantity.scope == "load":
            proposals += _of_loads(members)
        else:
            proposals += _by_value(members, by_rooms)
    for proposal in proposals:
        proposal.sensors.sort(key=lambda sensor: sensor.name)
        _number_repeats(proposal.sensors)
        _doubt_echoes(proposal.sensors)
    # A position's own group is of use, so it is no reason to leave the other single sensors out.
    if not templates and all(proposal.doubt or proposal.quantity == POSITION for proposal in proposals):
        singles = [Proposal(_own_name(each), [each]) for each in found[:MAX_SINGLES]]
        proposals = singles + [proposal for proposal in proposals if len(proposal.sensors) > 1]
    proposals += templates
    for proposal in proposals:
        _write_units(proposal)
    proposals.sort(
        key=lambda each: (bool(each.doubt), each.doubt == _LONE, by_rooms or -len(each.sensors), each.name)
    )
    _number_repeats(proposals)
    return proposals


def _own_name(candidate: Candidate) -> str:
    return candidate.group or identifier(f"{candidate.name} {candidate.quantity.name}")


def _has_rooms(found: list[Candidate]) -> bool:
    """One room's name among names of other kinds, as in desk, door and shed, is no plan of a house."""
    aired = [each for each in found if each.room and each.quantity.scope == "room"]
    counts = Counter((each.room, each.quantity.name) for each in aired)
    several = len({each.room for each in aired}) > 1 or max(counts.values(), default=0) > 1
    return several or any(each.placed for each in aired) or any(each.field.entity for each in found)


def _of_room(room: str, members: list[Candidate], usual: float) -> Proposal:
    """`usual` is the quantity's level in the whole house."""
    quantity = members[0].quantity
    proposal = Proposal(identifier(f"{room[:40]} {quantity.name}"), members[:MAX_SENSORS], of_room=True)
    sure = [each for each in proposal.sensors if not each.doubt]
    if quantity.scope == "spot":
        proposal.doubt = "it differs from spot to spot in a room; keep only sensors that are side by side"
    elif not sure:
        proposal.doubt = "none of its sensors is sure to measure the room"
    elif len(clusters := _clusters([each for each in sure if each.level is not None])) > 1:
        # The most that agree are the room; of equally many, those most like the rest of the house.
        best = max(clusters, key=lambda cluster: (len(cluster), -abs(_level(cluster) - usual)))
        for cluster in clusters:
            for each in cluster if cluster is not best else ():
                apart = f"{abs((each.level or 0.0) - _level(best)):.3g} {quantity.units[0]}"
                each.doubt = f"it reads {apart} away from the others here"
    return proposal


def _level(cluster: list[Candidate]) -> float:
    return median(each.level or 0.0 for each in cluster)


def _of_loads(members: list[Candidate]) -> list[Proposal]:
    """Each plug has a load of its own. Meters that show the same power may be on one."""
    loaded = [each for each in members if each.quantity.name == "power" and each.level]
    return [
        Proposal("power", cluster, "these meters agree, but fuse them only if they measure one load")
        for cluster in _clusters(loaded, _SAME_LOAD)
        if len(cluster) > 1
    ]


def _by_value(members: list[Candidate], by_rooms: bool) -> list[Proposal]:
    """A freezer and a living room both report a temperature; their values tell them apart."""
    quantity, named = members[0].quantity, bool(members[0].group)
    # With no room to bear it out, a guess at an unusual unit must not bring two sensors together.
    kinds: dict[object, list[Candidate]] = {}
    for each in members:
        unusual = (each.guessed or not quantity.units) and each.unit not in quantity.units[:1]
        alone = each.level is None or each.doubt or quantity == POSITION
        alone = alone or (by_rooms and quantity.scope != "unknown")
        kinds.setdefault(id(each) if alone else each.unit if unusual else None, []).append(each)
    proposals = []
    for cluster in (cluster for kind in kinds.values() for cluster in _clusters(kind)):
        proposal = Proposal(quantity.name, cluster)
        if quantity == POSITION:
            proposal.name = _own_name(cluster[0])
        elif cluster[0].doubt:
            proposal.doubt, cluster[0].doubt = cluster[0].doubt, ""
        elif by_rooms and quantity.scope != "unknown":
            proposal.name = _own_name(cluster[0])
            proposal.doubt = "its room is not known; move the sensor into that room's group"
        elif len(cluster) == 1:
            proposal.doubt = _LONE
        elif by_rooms and not named:
            proposal.doubt = "only their names and values are alike"
        elif not named:
            proposal.remark = "grouped by name and value: keep only sensors that are in one place"
        proposals.append(proposal)
    return proposals


def _clusters(members: list[Candidate], share: float | None = None) -> list[list[Candidate]]:
    """Runs in which each sensor is near the last: within `share` of its value, or as its quantity says."""
    clusters: list[list[Candidate]] = []
    for candidate in sorted(members, key=lambda each: each.level or 0.0):
        near, level = False, candidate.level or 0.0
        if clusters and len(clusters[-1]) < MAX_SENSORS:
            last = clusters[-1][-1]
            spread = sum(max(each.field.values) - min(each.field.values) for each in (last, candidate))
            allowed = share * abs(level) if share else candidate.quantity.gap or max(abs(level) / 4, spread)
            near = level - (last.level or 0.0) <= allowed
        if near:
            clusters[-1].append(candidate)
        else:
            clusters.append([candidate])
    return clusters


def _doubt_echoes(sensors: list[Candidate]) -> None:
    """Something may publish a device's readings again, under another name."""
    first = sorted((each for each in sensors if not each.doubt), key=lambda each: not each.field.announced)
    for index, copy in enumerate(first):
        for original in first[:index]:
            if not original.doubt and (
                _echoes(copy.field, original.field) or _echoes(original.field, copy.field)
            ):
                copy.doubt = f"it sends the same values as {original.name}, at the same times"


def _echoes(copy: Field, original: Field) -> bool:
    heard, others = copy.live[1:-1], original.live  # the listening may have begun or ended between the two

    def is_echo(time: float, value: float) -> bool:
        start, end = (bisect_left(others, (time + side * BURST,)) for side in (-1, 1))
        return any(value == other for _, other in others[start:end])

    varied = len(heard) >= _ECHOES and len({value for _, value in heard}) >= _ECHOED_VALUES
    return varied and all(is_echo(*reading) for reading in heard)


def _write_units(proposal: Proposal) -> None:
    for sensor in proposal.sensors:
        if sensor.unit and proposal.unit and not sensor.field.entity:  # an entity's comes with it
            sensor.keys["unit"] = sensor.unit
            if sensor.guessed and sensor.unit != sensor.quantity.units[0]:
                sensor.remark = "; ".join(
                    filter(None, [sensor.remark, "its unit is a guess from that value"])
                )


def _number_repeats(named: list[Proposal] | list[Candidate]) -> None:
    taken: set[str] = set()
    copies: Counter[str] = Counter()
    for each in named:
        base = each.name
        while each.name in taken:
            copies[base] += 1
            each.name = f"{base}_{copies[base] + 1}"
        taken.add(each.name)
