"""Which group a table feeds, and which columns each of its sensors reads."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from statistics import fmean, median_low
from typing import Any, NamedTuple

from fusiond.config import units
from fusiond.config.group import Group, Sensor, Source
from fusiond.config.inputs import streams
from fusiond.config.positions import is_position
from fusiond.errors import InputError
from fusiond.formats.readings import Reader, Unusable
from fusiond.formats.tables import track
from fusiond.formats.tables.options import Options, chosen, listed, position
from fusiond.formats.tables.quantities import convertible
from fusiond.formats.tables.recording import Catalogue, Recording
from fusiond.formats.tables.series import Row, Series
from fusiond.intake.channel import Channel
from fusiond.model.resolve import MAX_VALUES, resolve

Feed = Callable[[list[float], float], None]  # takes a row's values and the time

# The period comes from the first readings alone, so rows that are added later change no earlier estimate.
_FIRST_ROWS = 1000
_ANGLES = ("wind direction", "direction")


class Binding(NamedTuple):
    recording: Recording
    group: Group  # as it is stated
    keys: dict[str, Any] | None  # that group as plain data, if it was made from the recording

    def describe(self) -> str:
        """What was taken, in what unit and at what period."""
        recording, group = self.recording, self.group
        stated = [series.unit for series in recording.series if series.unit]
        unit = units.group_unit(group) or (stated[0] if len(set(stated)) == 1 else None)
        converted = [f"{name} from {group.sensors[name].unit}" for name in units.conversions(group)]
        names = [
            f"{name} (reference)" if sensor.reference and "reference" not in name else name
            for name, sensor in group.sensors.items()
        ]
        what = f"in {unit}" if unit else "no unit stated"
        if is_position(group):
            what = "a location in degrees" if group.model.preset == "location" else "a position in m"
        return (
            f"{recording.name}: {recording.count:,} rows of {listed(names)}; {what}"
            f"{f', converting {listed(converted)}' if converted else ''}"
            f"{', as angles' * (group.model.preset == 'angle')}; period {group.period:g} s"
        )


def unconfigured(catalogue: Catalogue, options: Options) -> Binding:
    """Every chosen series is a sensor of one quantity, in the unit of the first that has one."""
    if found := track.find(catalogue, options):
        recording = Recording(catalogue, list(found.columns.values()), list(found.columns))
        place = {"period": inferred_period(recording), "model": "location", "sensors": found.sensors}
        return Binding(recording, Group.model_validate(place), place)
    taken, reference = catalogue.choose(options)
    if len(taken) > MAX_VALUES:
        raise InputError(
            f"{catalogue.name}: has {len(taken):,} sensors, and the limit for one quantity is {MAX_VALUES}; "
            "choose some with --columns"
        )
    recording = Recording(catalogue, taken)
    unit = next((series.unit for series in taken if series.unit), "")
    differ = len({units.canonical(series.unit) for series in taken if series.unit}) > 1
    keys: dict[str, Any] = {"period": inferred_period(recording)}
    if all(
        s.quantity in _ANGLES and s.level and s.level.high > 7 and convertible(s.unit, "°") for s in taken
    ):
        keys["model"] = "angle"  # radians stay below 7
    if unit:
        keys["output"] = {"unit": unit}
    keys["sensors"] = {
        name: ({"unit": series.unit} if differ and series.unit else {})
        | ({"reference": True} if series is reference else {})
        for name, series in zip(recording.names, taken, strict=True)
    }
    return Binding(recording, Group.model_validate(keys), keys)


def configured(catalogue: Catalogue, group: Group, quantity: str | None = None) -> Binding:
    """Each source of the group reads the series that its name or its `value` points to."""
    spellings = catalogue.spellings(quantity)
    names, read = list(spellings), dict[str, Series]()
    for name, source, width in sources(group):
        if (columns := columns_of(names, name, source, width)) is None:
            wanted = f"column `{name}`" if width == 1 else f"columns `{name}.0` to `{name}.{width - 1}`"
            offered = catalogue.names([series for series in catalogue.series if not series.unfit])
            raise InputError(
                f"{catalogue.name}: has no numeric {wanted} for that source of the configuration; it has "
                f"{listed(offered)}. Name the column in `value`, or choose the sensors with --columns"
            )
        if (accuracy := _accuracy_column(names, name, source)) is not None:
            columns.append(accuracy)
        elif isinstance(source, Sensor) and source.accuracy is not None:
            raise InputError(
                f"{catalogue.name}: has no column `{name}.{source.accuracy}` for the accuracy of `{name}`"
            )
        read |= {names[column]: spellings[names[column]] for column in columns}
    recording = Recording(catalogue, list(read.values()), list(read))
    recording.notes += _unit_doubts(recording, group)
    step = inferred_period(recording)
    if recording.count > 1 and not 0.5 <= step / group.period <= 10:
        hint = "" if recording.is_dated else "; if the times are not seconds, give --time-unit"
        recording.notes.append(
            f"{recording.name}: rows are {step:g} s apart, but the period is {group.period:g} s{hint}"
        )
    return Binding(recording, group, None)


def sources(group: Group) -> Iterator[tuple[str, Source, int]]:
    """The name, the keys and the number of values of each sensor in use, and of each input."""
    resolved = resolve(group)
    for name, sensor in group.sensors.items():
        if sensor.enabled:
            yield name, sensor, len(resolved.sensors[name].observation or ())
    for stream in streams(resolved):
        if stream.kind != "constant":
            released = group.model.input if stream.kind == "control" else None
            yield stream.name, released or stream.source, stream.width


def _unit_doubts(recording: Recording, group: Group) -> Iterator[str]:
    """The configuration has the last word on units, but a header that contradicts it is worth hearing."""
    if group.model.preset == "location":
        return
    usual = units.group_unit(group)
    for name, source, width in sources(group):
        if isinstance(source, Sensor) and (source.observation, source.scale, source.reads) == (None,) * 3:
            usual = units.wanted_of(group, source) or usual
            written = recording.series[(columns_of(recording.names, name, source, width) or [0])[0]].unit
            usual = usual or written
            if written and units.canonical(written) != units.canonical(taken := source.unit or usual):
                yield (
                    f"{recording.name}: `{name}` is in {written} by its header, but is taken as {taken}; "
                    f"if the header is right, give that sensor `unit: {written}`"
                )


def inferred_period(recording: Recording) -> float:
    """That of the quickest table."""
    periods = [
        period for rows in recording.each_source() if (period := _period(rows, recording.is_staggered))
    ]
    return min(max(float(f"{min(periods, default=1.0):.4g}"), 1e-6), 1e9)


def _period(every_row: Iterator[Row], staggered: bool) -> float | None:
    rows = list(islice(filter(lambda row: not row.is_empty, every_row), _FIRST_ROWS))
    steps = _steps([row.t for row in rows])
    if not steps:
        return None
    period = median_low(steps)
    own = [_steps([r.t for r in rows if r.values[i] == r.values[i]]) for i in range(len(rows[0].values))]
    fastest = min((median_low(intervals) for intervals in own if intervals), default=period)
    # Where each sensor writes its own row, rows come in bunches, and a bunch is one tick.
    is_bunched = fmean(step for step in steps if step <= max(3 * fastest, period)) > 1.5 * period
    return fastest if fastest > period and (staggered or is_bunched) else period


def _steps(times: list[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(times) if later > earlier]


def columns_of(names: Sequence[str], name: str, source: Source, width: int) -> list[int] | None:
    """By the sensor's name, as NAME.0, NAME.1, ..., or by its `value`."""
    paths = [source.value] if isinstance(source.value, str) else source.value or []
    spellings = [
        [name],
        *([f"{name}{mark}{i}" for i in range(width)] for mark in "._"),
        [f"{name}.{path}" for path in paths],
        [f"{name.rpartition('.')[0]}.{path}" for path in paths],  # a track's covariance, as in left.P.0.1
        paths,
    ]
    for spelling in spellings:
        columns = [column for each in spelling if (column := position(names, each)) is not None]
        if len(columns) == len(spelling) == width:
            return columns
    return None


def feed(names: Sequence[str], name: str, source: Source, channel: Channel, line: units.Conversion) -> Feed:
    """What offers one source's part of each row. `line` brings it to the group's unit."""
    columns = columns_of(names, name, source, channel.width)
    assert columns is not None
    accuracy = _accuracy_column(names, name, source)
    if accuracy is None and not source.range and not source.missing and len(columns) == 1:
        column, offer, (gain, shift) = columns[0], channel.offer, line

        def plainly(values: list[float], t: float) -> None:
            if (value := values[column]) == value:
                offer([value * gain + shift], t, t)

        return plainly

    keys = {"value": "y", "time": None, "match": None, "readings": None}
    keys |= {} if accuracy is None else {"accuracy": "a"}
    reader = Reader(source.model_copy(update=keys), channel.width, None, line)

    def as_a_message(values: list[float], t: float) -> None:
        message = {"y": [values[i] for i in columns], "a": None if accuracy is None else values[accuracy]}
        if any(values[i] == values[i] for i in columns):
            try:
                reading, _, deviation = reader.read(message, message, t)
            except Unusable as problem:
                channel.count(problem.outcome)
            else:
                channel.offer(reading, t, t, deviation)

    return as_a_message


def _accuracy_column(names: Sequence[str], name: str, source: Source) -> int | None:
    if not isinstance(source, Sensor) or source.accuracy is None:
        return None
    column = position(names, f"{name}.{source.accuracy}")
    return position(names, source.accuracy) if column is None else column


def with_reference(group: Group, wanted: str, file: str) -> Group:
    names = list(group.sensors)
    name = names[chosen(file, "--reference", names, wanted, "the group has")]
    sensor = group.sensors[name].model_copy(update={"reference": True})
    return group.model_copy(update={"sensors": group.sensors | {name: sensor}})


def with_sensors(group: Group, wanted: list[str], file: str) -> Group:
    """The group with only the sensors named, by their own names or by their `value`."""
    names = list(group.sensors)
    aliases = names + [str(sensor.value) for sensor in group.sensors.values()]
    kept = set()
    for name in wanted:
        if (index := position(aliases, name)) is None:
            raise InputError(f"{file}: --columns names `{name}`, but the group's sensors are {listed(names)}")
        kept.add(names[index % len(names)])
    output = group.output.model_copy(update={"unit": units.group_unit(group)})  # it may be a dropped sensor's
    sensors = {name: group.sensors[name] for name in names if name in kept}
    return group.model_copy(update={"sensors": sensors, "output": output})
