"""Sensors whose readings are corrected before any estimator sees them, and references that only visit."""

from typing import Any

from fusiond.config import units
from fusiond.config.calibration import Calibration
from fusiond.config.group import Group, Sensor
from fusiond.config.positions import is_linearised
from fusiond.config.units import Conversion
from fusiond.errors import ConfigError, Key
from fusiond.estimation.colocation import Formula, Term

_DEVIATIONS = 4.0  # in the range of the readings that were tested


def is_corrected(sensor: Sensor) -> bool:
    return sensor.calibration is not None or sensor.correct_by is not None


def needs_correction(group: Group) -> bool:
    return any(is_corrected(sensor) or sensor.reference == "spot" for sensor in group.sensors.values())


def as_estimated(group: Group) -> Group:
    """The group as its estimator sees it. A corrected sensor has no offset left, and a spot reference sends
    it nothing. Raises ConfigError for keys that cannot go together."""
    if not needs_correction(group):
        return group
    sensors = dict(group.sensors)
    for name, sensor in group.sensors.items():
        update: dict[str, Any] = {}
        if sensor.reference == "spot":
            _check_spot(("sensors", name, "reference"), group, sensor)
            update = {"reference": False, "offset": sensor.offset or [0.0], "noise": sensor.noise or [[1.0]]}
        elif is_corrected(sensor):
            _check_corrected(("sensors", name), group, sensor)
            stated = isinstance(sensor.offset, list)
            update = {"offset": sensor.offset if stated else [0.0]}
            update |= {"scale": None} if sensor.scale == "learn" else {}
        sensors[name] = sensor.model_copy(update=update)
    return group.model_copy(update={"sensors": sensors})


def check_widths(written: Group, resolved: Group) -> None:
    for name, sensor in written.sensors.items():
        rows = resolved.sensors[name].observation or []
        if is_corrected(sensor) and len(rows) != 1:
            key = "calibration" if sensor.calibration else "correct_by"
            raise ConfigError(
                ("sensors", name, key), f"is for a sensor with one value, and this has {len(rows)}"
            )
        if sensor.reference == "spot" and (len(rows) != 1 or rows[0][0] != 1 or any(rows[0][1:])):
            raise ConfigError(
                ("sensors", name, "reference"), "is spot, so it must read the first state as it is"
            )


def _check_spot(key: Key, group: Group, sensor: Sensor) -> None:
    if is_linearised(group) or group.model.preset in ("angle", "counter") or group.lag:
        raise ConfigError(key, "is spot, which cannot go with a position, an angle, a counter or a `lag`")
    if all(other.reference == "spot" for other in group.sensors.values()):
        raise ConfigError(key, "is spot, which corrects the other sensors, and there are none")
    if is_corrected(sensor) or "learn" in (sensor.offset, sensor.scale):
        raise ConfigError(key, "is spot, so it is trusted as it is and cannot be calibrated itself")


def _check_corrected(key: Key, group: Group, sensor: Sensor) -> None:
    stated = sensor.calibration
    where = (*key, "correct_by" if stated is None else "calibration")
    if is_linearised(group) or group.model.preset == "counter" or sensor.reference:
        raise ConfigError(where, "cannot go with a position, a counter or a reference")
    if stated is None or stated.slope is not None:
        if group.model.preset == "angle":
            raise ConfigError(where, "cannot go with an angle, which has no straight line")
        for name in ("offset", "scale"):
            if isinstance(getattr(sensor, name), list):
                raise ConfigError(
                    (*key, name), f"cannot go with `{where[-1]}`, which has its own; leave it out"
                )
    if stated is None:
        if not any(other.reference is True for other in group.sensors.values()):
            raise ConfigError(
                where, "is learned beside a sensor with `reference: true`. Add one, or give a `calibration`"
            )
        return
    if stated.slope is None and (stated.covariates or stated.intercept):
        raise ConfigError((*where, "slope"), "is required beside an `intercept` or `covariates`")
    if unknown := [name for name in sensor.correct_by or () if name not in stated.covariates]:
        raise ConfigError(
            (*key, "correct_by"), f"has `{unknown[0]}`, which its `calibration` does not use; leave it out"
        )
    unit = units.group_unit(group)
    if stated.unit and unit and units.canonical(stated.unit) != units.canonical(unit):
        raise ConfigError(
            where, f"gives {stated.unit}, but the group is in {unit}; set `output.unit` to that"
        )


def formula_of(stated: Calibration) -> Formula:
    low, high = stated.range or Term(0.0)[-2:]
    slope = 1.0 if stated.slope is None else stated.slope
    terms = [Term(slope, 0.0, (high - low) / _DEVIATIONS, low, high)]
    terms += [Term(own.coefficient, own.mean, own.std, *own.range) for own in stated.covariates.values()]
    return Formula(stated.intercept, tuple(terms), stated.error, stated.error_growth)


def entry_of(formula: Formula, covariates: list[str], digits: int = 6) -> dict[str, Any]:
    """As a configuration or a calibration file has it."""

    def rounded(number: float, digits: int = digits) -> float:
        return float(f"{number:.{digits}g}")

    (reading, *others), entry = formula.terms, dict[str, Any]()
    entry |= {
        "slope": rounded(reading.coefficient, digits + 2),
        "intercept": rounded(formula.intercept, digits + 2),
    }
    if others:
        entry["covariates"] = {
            name: {
                "coefficient": rounded(term.coefficient),
                "mean": rounded(term.mean),
                "std": rounded(term.std, 3),
                "range": [rounded(term.low), rounded(term.high)],
            }
            for name, term in zip(covariates, others, strict=True)
        }
    entry |= {"error": rounded(formula.error, 3), "error_growth": rounded(formula.growth, 3)}
    return entry | {"range": [rounded(reading.low), rounded(reading.high)]}


def as_sent(reading: float, conversion: Conversion) -> float:
    return (reading - conversion.shift) / conversion.gain
