"""The engine for notebooks and scripts: no broker, no clock."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from fusiond.config import units
from fusiond.config.group import Group
from fusiond.config.inputs import covariance_name
from fusiond.config.load import load_config
from fusiond.config.mistakes import explain
from fusiond.engine.centre import Centre
from fusiond.engine.design import Design, design
from fusiond.errors import ConfigError, InputError
from fusiond.estimation.plant import Plant
from fusiond.intake.channel import Channel
from fusiond.model import varying
from fusiond.model.group import Forms, GroupModel
from fusiond.model.plant import build_plant
from fusiond.model.resolve import resolve
from fusiond.records import Estimate

_NAME = "group"
_PATIENT = 1e9  # ticks: a caller who asks for an estimate gets one, however long the sensors have been quiet
_VARYING = {
    "transition",
    "noise_input",
    "process_noise",
    "perturbation",
    "observation",
    "noise",
    "coupling",
    "fading",
    "multiplicative",
}


class Fuser:
    """One group of sensors, fused by the daemon's own engine. It can be copied and pickled.

    Args:
        group: The keys of one group of a configuration. Matrices may be numpy arrays. In `model` and in a
            sensor, a matrix or a distribution may also be a function of the time in seconds. A sensor may
            have a `function` of the state in place of its `observation`.

    Raises:
        InputError: The group is not valid; the message names the key.
    """

    def __init__(self, group: Mapping[str, Any]) -> None:
        self._varies = _has_functions(group)
        self._described = group
        self._group = _validate(_at(group, 0.0))
        if self._group.timeout is None:
            self._group = self._group.model_copy(update={"timeout": _PATIENT * self._group.period})
        self._group = _with_patient_inputs(self._group)
        self._plants: dict[int, Plant] = {}  # of the newest ticks, where the model varies
        try:
            self._centre = Centre({_NAME: self._group}, varying=self._forms if self._varies else None)
        except ConfigError as error:
            raise ConfigError(error.key[2:], error.reason) from None
        if self._varies and (unknown := GroupModel(self._group, varying=True).learned):
            raise ConfigError(unknown[0], "cannot be learned while the model varies with time: state it")
        self._channels = {sensor: c for _, sensor, _, c in self._centre.sources() if sensor is not None}
        self._inputs = {c.name: c for _, sensor, _, c in self._centre.sources() if sensor is None}
        self._conversions = units.conversions(self._group)
        self._due: list[Estimate] = []
        self._time: float | None = None

    def __copy__(self) -> Self:
        """A copy goes its own way."""
        return deepcopy(self)

    @classmethod
    def from_file(cls, path: str | PathLike[str], group: str | None = None) -> Self:
        """Build a group of a configuration file.

        Args:
            path: The YAML file.
            group: The group's name; needed only if the file has several.
        """
        groups = load_config(Path(path)).groups
        if group not in groups and (group is not None or len(groups) > 1):
            raise InputError(f"{path}: choose one of its groups: {', '.join(groups)}")
        return cls(
            groups[group or next(iter(groups))].model_dump(exclude_unset=True, by_alias=True, warnings=False)
        )

    def design(self, lag: int | None = None) -> Design:
        """Steady-state accuracy, gains and weights.

        Args:
            lag: In place of the group's own.
        """
        if self._varies:
            raise InputError("a model that varies with time has no steady state to design")
        return design(self._group, lag)

    def step(
        self,
        readings: Mapping[str, ArrayLike | None],
        control: ArrayLike | Mapping[str, ArrayLike | None] | None = None,
        covariances: Mapping[str, ArrayLike] | None = None,
    ) -> Estimate | None:
        """Take one tick's readings, on time, and end the tick. The first tick is at `initial.time`, or 0.

        Args:
            readings: By sensor. Leave a sensor out, or give None or NaN, where it has no value. A
                named input may stand among them.
            control: The control input from this tick on; with named inputs, by name or in their order.
            covariances: By sensor, for those that have the key `covariance`.

        Returns:
            The tick's estimate. None before the first reading, for a smoother's first `lag` ticks, and
            while every sensor has been quiet for longer than a stated `timeout`.
        """
        period, initial = self._group.period, self._group.model.initial
        first = 0.0 if initial is None or initial.time is None else initial.time
        t = (
            round(first / period) * period
            if self._time is None
            else (round(self._time / period) + 1) * period
        )
        for sensor in readings:
            self._channel(sensor)
        if control is not None:
            self.feed_control(control, t)
        for sensor, values in readings.items():
            if values is not None:
                self.feed(sensor, values, t, covariance=(covariances or {}).get(sensor))
        self._move_to(t)
        estimates = self.estimates(t) + [e for block in self._centre.end_tick(t) for e in block.each()]
        return estimates[-1] if estimates else None

    def feed(
        self,
        sensor: str,
        values: ArrayLike,
        t: float,
        received: float | None = None,
        accuracy: float | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        """Take one reading, in the order of arrival. Those with the same `received` arrive together.

        Args:
            sensor: Its name, or that of an input.
            values: A number or a vector, with NaN for a missing component.
            t: Its stamp, in seconds.
            received: When it arrived; by default, at `t`.
            accuracy: Its standard deviation, for a sensor that has the key `accuracy`.
            covariance: Its covariance matrix, for a sensor that has the key `covariance`.
        """
        now, is_track = t if received is None else received, covariance_name(sensor) in self._inputs
        self._channel(sensor)
        if is_track != (covariance is not None):
            has = "needs its" if is_track else "does not have the key"
            raise InputError(f"{sensor} {has} `covariance`")
        if covariance is not None:
            self._offer(covariance_name(sensor), covariance, t, now, None)
        self._offer(sensor, values, t, now, accuracy)

    def feed_control(
        self, values: ArrayLike | Mapping[str, ArrayLike | None], t: float, received: float | None = None
    ) -> None:
        """Take a value of the control input, which holds until the next.

        Args:
            values: A number or a vector; with named inputs, by name or in their order.
            t: From when it applies, in seconds.
            received: When it arrived; by default, at `t`.
        """
        names = list(self._group.model.inputs) or ["input"] * (self._group.model.input is not None)
        if not names:
            raise InputError("the model has no `input`")
        if isinstance(values, Mapping):
            given = dict(values)
        elif len(names) == 1:
            given = {names[0]: values}
        elif len(numbers := np.ravel(values)) == len(names):
            given = dict(zip(names, numbers, strict=True))
        else:
            raise InputError(f"the inputs {', '.join(names)} take {len(names)} values, not {len(numbers)}")
        if unknown := given.keys() - self._inputs.keys():
            raise InputError(f"no input {unknown.pop()!r}; there are {', '.join(names)}")
        for name, value in given.items():
            if value is not None:
                self._offer(name, value, t, t if received is None else received, None, self._inputs[name])

    def estimates(self, now: float) -> list[Estimate]:
        """The estimates that have fallen due and have not been returned yet, oldest first.

        Args:
            now: The time in seconds. A tick is due once every sensor has reported for it, or it has ended.
        """
        self._move_to(now)
        self._collect(now)
        due, self._due = self._due, []
        return due

    @property
    def learned(self) -> dict[str, Any]:
        """The learned values in use, by their dotted keys in the configuration."""
        return {".".join(map(str, key)): value for key, value in self._centre.learned(_NAME).items()}

    @property
    def outcomes(self) -> dict[str, dict[str, int]]:
        """For each sensor, how many of its readings were used, duplicates, outliers and so on."""
        return {name: {str(k): n for k, n in c.counts.items()} for name, c in self._channels.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is wrong with the group as a whole just now, such as a model that does not fit."""
        return self._centre.report(_NAME, self._time or 0.0).warnings

    def _channel(self, name: str) -> Channel | None:
        """None for a sensor that is not `enabled`."""
        if name in self._group.sensors:
            return self._channels.get(name)
        if name not in self._inputs:
            known = ", ".join([*self._group.sensors, *self._group.model.inputs])
            raise InputError(f"no sensor {name!r}; there are {known}")
        return self._inputs[name]

    def _offer(
        self,
        sensor: str,
        values: ArrayLike,
        t: float,
        now: float,
        accuracy: float | None,
        of_input: Channel | None = None,
    ) -> None:
        channel, numbers = of_input or self._channel(sensor), np.asarray(values, float).ravel().tolist()
        if channel is None:
            return
        if len(numbers) != channel.width:
            name = "the input" if of_input and sensor == "input" else sensor
            raise InputError(f"{name} takes {channel.width} value(s), not {len(numbers)}")
        self._move_to(now)
        if of_input is None and (convert := self._conversions.get(sensor)) is not None:
            numbers, accuracy = (
                [convert(number) for number in numbers],
                accuracy and accuracy * abs(convert.gain),
            )
        channel.offer(numbers, float(t), float(now), accuracy)

    def _move_to(self, now: float) -> None:
        if not abs(now) < 1e15:
            raise InputError(f"{now} is not a time in seconds")
        if self._time is not None and now != self._time:
            if now < self._time:
                raise InputError(
                    f"the time went back from {self._time} to {now}: give a late reading its `received`"
                )
            self._collect(self._time)
            self._collect(now)
        self._time = now

    def _collect(self, now: float) -> None:
        self._due += [estimate for block in self._centre.advance(now) for estimate in block.each()]
        self._centre.events()

    def _plant_at(self, tick: int) -> Plant:
        if tick not in self._plants:
            if len(self._plants) > self._group.max_delay + abs(self._group.lag) + 4:
                del self._plants[min(self._plants)]
            t = tick * self._group.period
            self._plants[tick] = build_plant(resolve(varying.at(_validate(_at(self._described, t)), t)))
        return self._plants[tick]

    def _forms(self, model: GroupModel, tick: int, age: int) -> Forms:
        ahead = [self._plant_at(tick + step + 1) for step in range(-self._group.lag)]
        forms = model.forms(self._plant_at(tick).aged(age), ahead=ahead)
        if forms.system.loadings.shape != model.system.loadings.shape or (
            forms.system.sense.shape != model.system.sense.shape
        ):
            raise InputError(
                f"at {tick * self._group.period:g} s the model has another structure than at 0 s: "
                "shapes must stay, and a variance of fading or perturbation must not become or cease to be 0"
            )
        return forms


def _with_patient_inputs(group: Group) -> Group:
    """An input that a caller leaves out holds, unless it has a `timeout` of its own."""
    model, forever = group.model, _PATIENT * group.period
    inputs = {
        name: own.model_copy(update={"timeout": own.timeout or forever}) for name, own in model.inputs.items()
    }
    control = model.input and model.input.model_copy(update={"timeout": model.input.timeout or forever})
    return group.model_copy(update={"model": model.model_copy(update={"inputs": inputs, "input": control})})


def validate(group: Mapping[str, Any]) -> Group:
    """A group given as `Fuser` takes it, but with no function of the time."""
    if _has_functions(group):
        raise InputError("a model that varies with time needs a `Fuser`, which steps through the ticks")
    return _validate(_at(group, 0.0))


def _has_functions(value: Any) -> bool:
    """Of the time; a sensor's `function` is of the state."""
    if not isinstance(value, Mapping):
        return callable(value)
    return any(_has_functions(part) for key, part in value.items() if key != "function" or not callable(part))


def _at(value: Any, t: float, key: str = "") -> Any:
    """Plain data, with every function evaluated at `t`."""
    if callable(value) and key != "function":
        if key not in _VARYING and key not in ("matrix", "uniform"):
            raise ConfigError((key,), f"cannot vary with time; these can: {', '.join(sorted(_VARYING))}")
        value = value(t)
    if isinstance(value, Mapping):
        return {name: _at(part, t, name) for name, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_at(part, t, key) for part in value]
    return value


def _validate(group: Mapping[str, Any]) -> Group:
    try:
        return Group.model_validate(group)
    except ValidationError as error:
        raise explain(error, Group) from None
