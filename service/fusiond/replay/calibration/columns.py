"""The columns of a co-location, each with its own times, from tables or from packet logs."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from math import isfinite
from typing import NamedTuple

import numpy as np

from fusiond.errors import InputError
from fusiond.estimation.linalg import Array
from fusiond.formats import paths, stamps
from fusiond.formats.packet_log import Packet
from fusiond.formats.payloads import Malformed, decode
from fusiond.formats.tables.options import Options, chosen, listed, position
from fusiond.formats.tables.recording import Catalogue, Recording

_MOST_SERIES = 10_000  # of a packet log


class Column(NamedTuple):
    name: str
    unit: str
    t: Array  # rising
    values: Array  # finite


class Colocation(NamedTuple):
    name: str  # of its files
    reference: Column
    sensors: list[tuple[Column, list[Column]]]  # each with its covariates, named as they were asked for
    is_dated: bool
    notes: list[str]


def _column(name: str, unit: str, t: Array, values: Array) -> Column:
    there = np.isfinite(values) & (np.abs(values) < 1e100)
    order = np.argsort(t[there], kind="stable")
    return Column(name, unit, t[there][order], values[there][order])


def _covariate(file: str, names: Sequence[str], sensor: str, wanted: str) -> int:
    """A sensor's own column of that name comes before one that all share."""
    for own in (f"{sensor}.{wanted}", f"{sensor}_{wanted}"):
        if (place := position(names, own)) is not None:
            return place
    return chosen(file, "--correct-by", names, wanted)


def from_tables(catalogue: Catalogue, options: Options, correct_by: Sequence[str]) -> Colocation:
    known = catalogue.spellings(None)
    names = list(known)
    reference = known[names[chosen(catalogue.name, "--reference", names, options.reference or "")]]
    if options.columns is None:  # the columns of the reference's quantity, but for the covariates
        others = {series for name, series in known.items() if name.endswith(tuple(correct_by))}
        fit = [s for s in catalogue.series if not s.unfit and s is not reference and s not in others]
        taken = [series for series in fit if series.quantity == reference.quantity] or fit
        if options.quantity is not None:
            taken = [s for s in catalogue.choose(replace(options, reference=None))[0] if s in fit]
    else:
        taken = [known[names[chosen(catalogue.name, "--columns", names, name)]] for name in options.columns]
    if not (taken := [series for series in dict.fromkeys(taken) if series is not reference]):
        raise InputError(f"{catalogue.name}: has no sensor beside the reference, among {listed(names)}")
    sensors = dict(zip(catalogue.names(taken), taken, strict=True))
    covariates = {
        sensor: [known[names[_covariate(catalogue.name, names, sensor, wanted)]] for wanted in correct_by]
        for sensor in sensors
    }
    every = list(dict.fromkeys([reference, *taken, *(s for own in covariates.values() for s in own)]))
    recording = Recording(catalogue, every)
    table = np.array([[row.t, *row.values] for row in recording.rows()]).reshape(-1, 1 + len(every))
    read = {s: _column(s.name, s.unit, table[:, 0], table[:, 1 + k]) for k, s in enumerate(every)}
    found = [
        (
            read[series]._replace(name=name),
            [read[s]._replace(name=wanted) for s, wanted in zip(covariates[name], correct_by, strict=True)],
        )
        for name, series in sensors.items()
    ]
    return Colocation(catalogue.name, read[reference], found, recording.is_dated, recording.notes)


def from_packets(
    file: str, packets: Iterable[Packet], options: Options, correct_by: Sequence[str]
) -> Colocation:
    """A column is named by its topic if the message is a number or has `y`, and else as `topic.path`."""
    series: dict[str, list[tuple[float, float]]] = {}
    topics: dict[str, str] = {}
    for received, topic, payload, retained, *_ in packets:
        for name, t, value in () if retained else _numbers(topic, payload, received):
            if name in series or len(series) < _MOST_SERIES:
                series.setdefault(name, []).append((t, value))
                topics[name] = topic
    names = list(series)
    if options.columns is None:
        raise InputError(f"{file}: a packet log needs --columns, to name the sensors; it has {listed(names)}")

    def read(place: int, name: str | None = None) -> Column:
        return _column(name or names[place], "", *np.array(series[names[place]]).T)

    reference, sensors = read(chosen(file, "--reference", names, options.reference or "", "the log has")), []
    for wanted in options.columns:
        sensor = read(chosen(file, "--columns", names, wanted, "the log has"))
        own = [read(_covariate(file, names, topics[sensor.name], name), name) for name in correct_by]
        sensors.append((sensor, own))
    return Colocation(file, reference, sensors, True, [])


def _numbers(topic: str, message: object, received: float) -> Iterable[tuple[str, float, float]]:
    with suppress(Malformed):
        message = decode(message) if isinstance(message, bytes) else message
    t = received
    if isinstance(message, dict) and "t" in message and "y" in message:
        with suppress(ValueError):
            t = stamps.seconds(message["t"], None, None, received)
    for steps, value in paths.leaves(message):
        if type(value) in (int, float, str):
            with suppress(ValueError, OverflowError):
                if isfinite(number := float(value)):
                    yield topic if steps in ((), ("y",)) else f"{topic}.{paths.spell(steps)}", t, number
