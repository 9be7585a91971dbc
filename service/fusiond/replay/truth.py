"""Scoring a replay against the true states: those that `simulate --truth` wrote, or a table of them."""

import re
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import orjson

from fusiond.config import units
from fusiond.config.group import Group
from fusiond.config.states import coordinate_names, state_names
from fusiond.errors import InputError
from fusiond.estimation.angles import wrapped
from fusiond.estimation.linalg import Array, invert
from fusiond.formats.packet_log import MAX_LINE
from fusiond.formats.tables.options import Options, listed, position
from fusiond.formats.tables.series import Series
from fusiond.formats.tables.table import Table
from fusiond.model.equations import state_turns
from fusiond.model.resolve import resolve
from fusiond.position import earth
from fusiond.records import Estimates
from fusiond.replay.inputs import Input

# The mean of a squared normalised error is 1. Outside these bounds the deviations are off by 40% or more.
FITTING = 0.5, 2.0
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")  # after a column's name
_OTHER_NAMES = {"latitude": ["lat"], "longitude": ["lon", "lng", "long"]}


class Score:
    """`truth` has a row for each time: the time, then each state, NaN where it is not known."""

    track: Array | None = None  # of a position: rows of a time and its first two coordinates

    def __init__(self, resolved: Group, truth: Array) -> None:
        truth = truth[np.argsort(truth[:, 0], kind="stable")]
        self._times, self._states = truth[:, 0].copy(), truth[:, 1:]
        self._group, self._names = resolved, _scored(resolved)
        self._squares, self._counts = np.zeros((2, len(self._names)))
        self._normalised = self._covered = 0.0
        self._turns = state_turns(resolved)

    def add(self, t: float, block: Estimates, row: int = 0) -> None:
        after = int(self._times.searchsorted(t))
        near = min(
            range(max(after - 1, 0), min(after + 1, len(self._times))), key=lambda i: abs(self._times[i] - t)
        )
        if abs(self._times[near] - t) <= self._group.period / 2:
            self._compare(self._states[near], block, row)

    def _compare(self, truth: Array, block: Estimates, row: int) -> None:
        error = block.x[row] - truth
        if turn := self._group.model.turn:
            error = (error + turn / 2) % turn - turn / 2
        error = wrapped(error, self._turns)
        known = np.abs(error) < 1e150
        self._covered += abs(error[0]) <= block.uncertainty[row]
        error = np.where(known, error, 0.0)
        self._squares += error**2
        self._counts += known
        self._normalised += float(error @ invert(block.P[row] * known * known[:, None]) @ error)

    @property
    def normalised(self) -> float | None:
        """The mean of eᵀ P⁻¹ e for each state."""
        return float(self._normalised / self._counts.sum()) if self._counts.any() else None

    def lines(self) -> Iterator[str]:
        errors = [
            f"{np.sqrt(square / count):.4g}" + (f" in {name}" if self._names[1:] else "")
            for name, square, count in zip(self._names, self._squares, self._counts, strict=True)
            if count
        ]
        yield f"against the truth, over {self._counts.max():,.0f} estimates: RMSE {', '.join(errors)}"
        covered = f"; the 95% interval held {self._covered / self._counts[0]:.1%}" if self._counts[0] else ""
        yield f"normalised squared error {self.normalised:.3g} (1 if P is right){covered}"


class PositionScore(Score):
    """Its `truth` has the coordinates in place of the states."""

    def __init__(self, resolved: Group, truth: Array) -> None:
        super().__init__(resolved, truth)
        self.track = np.c_[self._times, self._states[:, :2]]

    def _compare(self, truth: Array, block: Estimates, row: int) -> None:
        size, known = len(truth), np.abs(truth) < 1e150
        if not known[:2].all():
            return
        if block.places is None:
            error = np.where(known, block.x[row, :size] - truth, 0.0)
        else:
            error = earth.to_plane(earth.frame_at(np.array(block.places[row])), earth.pointing(truth))
        self._covered += float(np.linalg.norm(error)) <= block.uncertainty[row]
        self._squares += error**2
        self._counts += known
        self._normalised += float(error @ invert(block.P[row, :size, :size] * known * known[:, None]) @ error)

    def lines(self) -> Iterator[str]:
        count = self._counts[0]
        distance = f"{np.sqrt(np.sum(self._squares / np.maximum(self._counts, 1))):.4g} m"
        plan = "" if self._counts.all() else ", in the plan"
        yield f"against the truth, over {count:,.0f} estimates: RMSE {distance} from the true position{plan}"
        held = f"the 95% radius held {self._covered / count:.1%}"
        yield f"normalised squared error {self.normalised:.3g} (1 if P is right); {held}"


def _scored(resolved: Group) -> list[str]:
    return coordinate_names(resolved) or state_names(resolved)


def scores(file: Input, groups: Mapping[str, Group], options: Options) -> dict[str, Score]:
    resolved = {name: resolve(group) for name, group in groups.items()}
    if file.is_log:
        truths = _from_lines(file, resolved)
    elif len(groups) > 1:
        raise InputError(f"{file.name}: a table holds one group's truth; give --group {listed(list(groups))}")
    else:
        truths = {name: _from_table(file, group, options) for name, group in resolved.items()}
    return {
        name: (PositionScore if coordinate_names(resolved[name]) else Score)(resolved[name], truth)
        for name, truth in truths.items()
    }


def _from_lines(file: Input, groups: Mapping[str, Group]) -> dict[str, Array]:
    found: dict[str, tuple[int, array[float]]] = {}
    places: set[str] = set()  # the groups whose lines are in degrees
    with file.open() as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), start=1):
            if not line.strip() or line.startswith("#"):
                continue
            try:
                entry = orjson.loads(line)
                is_place = "latitude" in entry
                figures = (entry["latitude"], entry["longitude"]) if is_place else np.ravel(entry["x"])
                row = array("d", [entry["t"], *figures])
                places.update([str(entry.get("group"))] * is_place)
                width, numbers = found.setdefault(str(entry.get("group")), (len(row), array("d")))
            except (ValueError, KeyError, TypeError, IndexError):
                raise InputError(
                    f"{file.name}:{number}: each line needs `t` and the state `x`, as numbers"
                ) from None
            if len(row) != width:
                raise InputError(
                    f"{file.name}:{number}: has {len(row) - 1} states, and earlier lines {width - 1}"
                )
            numbers.extend(row)
    if len(found) == len(groups) == 1:  # a table's group has no name of its own
        found, places = dict(zip(groups, found.values(), strict=True)), set(groups) if places else set()
    truths = {name: np.array(found[name][1]).reshape(-1, found[name][0]) for name in groups if name in found}
    if not truths:
        raise InputError(
            f"{file.name}: has no truth for {listed(list(groups))}; it has {listed(list(found)) or 'none'}"
        )
    for name, truth in truths.items():
        given, states, size = truth.shape[1] - 1, len(state_names(groups[name])), len(_scored(groups[name]))
        if (name in places) != (groups[name].model.preset == "location"):
            has, kind = ("has", "is no") if name in places else ("has no", "is a")
            raise InputError(
                f"{file.name}: {has} `latitude` and `longitude` for `{name}`, which {kind} location"
            )
        truths[name] = truth[:, : 1 + size]
        if given not in (states, size):
            raise InputError(f"{file.name}: has {given} states for `{name}`, but its model has {states}")
    return truths


def _from_table(file: Input, group: Group, options: Options) -> Array:
    options = replace(options, columns=None, sensor_column=None, value_column=None, tick=group.period)
    table, states = Table(file.open, file.name, options), _scored(group)
    is_position, in_degrees = bool(coordinate_names(group)), group.model.preset == "location"
    offered = [series for series in table.series if series.level]
    names = [series.name for series in offered]
    bare = [_UNIT.sub("", name) for name in names]
    found: dict[int, Series] = {}
    for index, state in enumerate(states):
        spellings = [state, f"x{index}", f"x.{index}", *(["truth", "value"] * (index == 0))]
        spellings = [state, *_OTHER_NAMES[state]] if in_degrees else spellings
        if places := [
            at for among in (names, bare) for n in spellings if (at := position(among, n)) is not None
        ]:
            found[index] = offered[places[0]]
    if not (found or in_degrees) and len(offered) in (
        1,
        len(states),
    ):  # with other names, in the states' order
        found = dict(enumerate(offered))
    if is_position and not {0, 1} <= found.keys():
        raise InputError(f"{file.name}: --truth needs columns named {listed(states)}; it has {listed(names)}")
    if not found:
        raise InputError(
            f"{file.name}: --truth needs a column named `truth`, or columns named {listed(states)}; "
            f"it has {listed(names)}"
        )
    table.check(series := list(found.values()))
    truth = np.full((table.count, 1 + len(states)), np.nan)
    for number, row in enumerate(table.rows(series)):
        truth[number, [0, *(1 + index for index in found)]] = row.t, *row.values
    unit = None if in_degrees else units.group_unit(group) if is_position else group.output.unit
    for index, one in found.items():
        if unit and one.unit and (is_position or index == 0):
            try:
                truth[:, 1 + index] = units.conversion(one.unit, unit)(truth[:, 1 + index])
            except units.UnitError as error:
                if units.canonical(one.unit) != units.canonical(unit):
                    raise InputError(f"{file.name}: the unit of `{one.name}` {error}") from None
    return truth
