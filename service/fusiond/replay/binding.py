"""Which group a table feeds, and which columns each of its sensors reads."""

from collections.abc import Callable
from itertools import islice, pairwise
from statistics import fmean, median_low

from fusiond.config.group import Group, Sensor, Source
from fusiond.engine.channel import Channel
from fusiond.errors import InputError
from fusiond.formats.readings import Reader, Unusable
from fusiond.formats.tables.options import listed, position
from fusiond.formats.tables.table import Table

Feed = Callable[[list[float], float], None]  # takes a row's values and the time

# The period comes from the table's start alone, so rows that are added later change no earlier estimate.
_FIRST_ROWS = 1000


def inferred_period(table: Table) -> float:
    rows = list(islice(table.rows(), _FIRST_ROWS))
    steps = _steps([row.t for row in rows])
    if not steps:
        return 1.0
    period = median_low(steps)
    own = [_steps([r.t for r in rows if r.values[i] == r.values[i]]) for i in range(len(table.names))]
    fastest = min((median_low(intervals) for intervals in own if intervals), default=period)
    # Where each sensor writes its own row, rows come in bunches, and a bunch is one tick.
    if fastest > period and fmean(step for step in steps if step <= max(3 * fastest, period)) > 1.5 * period:
        period = fastest
    return min(max(float(f"{period:.4g}"), 1e-6), 1e9)


def _steps(times: list[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(times) if later > earlier]


def columns_of(table: Table, name: str, source: Source, width: int) -> list[int] | None:
    """By the sensor's name, as NAME.0, NAME.1, ..., or by its `value`."""
    paths = [source.value] if isinstance(source.value, str) else source.value or []
    spellings = [
        [name],
        *([f"{name}{mark}{i}" for i in range(width)] for mark in "._"),
        [f"{name}.{path}" for path in paths],
        paths,
    ]
    for names in spellings:
        columns = [column for each in names if (column := position(table.names, each)) is not None]
        if len(columns) == len(names) == width:
            return columns
    return None


def feed(table: Table, name: str, source: Source, channel: Channel) -> Feed:
    """What offers one source's part of each row."""
    columns = columns_of(table, name, source, channel.width)
    if columns is None:
        wanted = (
            f"column `{name}`"
            if channel.width == 1
            else f"columns `{name}.0` to `{name}.{channel.width - 1}`"
        )
        raise InputError(
            f"{table.name}: has no numeric {wanted} for that source of the configuration; it has "
            f"{listed(table.names)}. Name the column in `value`, or choose the sensors with --columns"
        )
    accuracy = _accuracy_column(table, name, source)
    if accuracy is None and not source.range and not source.missing and len(columns) == 1:
        column, offer = columns[0], channel.offer

        def plainly(values: list[float], t: float) -> None:
            if (value := values[column]) == value:
                offer([value], t, t)

        return plainly

    keys = {"value": "y", "time": None, "match": None, "readings": None}
    reader = Reader(
        source.model_copy(update=keys if accuracy is None else keys | {"accuracy": "a"}), channel.width, None
    )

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


def _accuracy_column(table: Table, name: str, source: Source) -> int | None:
    if not isinstance(source, Sensor) or source.accuracy is None:
        return None
    for spelling in (f"{name}.{source.accuracy}", source.accuracy):
        if (column := position(table.names, spelling)) is not None:
            return column
    raise InputError(f"{table.name}: has no column `{name}.{source.accuracy}` for the accuracy of `{name}`")


def with_sensors(group: Group, wanted: list[str], file: str) -> Group:
    """The group with only the sensors named, by their own names or by their `value`."""
    names = list(group.sensors)
    aliases = names + [str(sensor.value) for sensor in group.sensors.values()]
    kept = set()
    for name in wanted:
        if (index := position(aliases, name)) is None:
            raise InputError(f"{file}: --columns names `{name}`, but the group's sensors are {listed(names)}")
        kept.add(names[index % len(names)])
    return group.model_copy(update={"sensors": {name: group.sensors[name] for name in names if name in kept}})
