"""A report's figures in words, each sensor's in its own unit."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fusiond.config.group import Group, Sensor
from fusiond.config.positions import anchor, is_position
from fusiond.config.units import SAME, Conversion, wanted_of
from fusiond.daemon.web import freshness
from fusiond.position import earth
from fusiond.records import DISTRUSTED, GroupReport, SensorReport

_PLAIN_GAIN = 0.0005  # a gain that is nearer to 1 is not mentioned


class Standing(NamedTuple):
    """A group in a few words. The overview puts the highest `rank` first."""

    rank: int
    state: str  # as the page colours it: ok, learning, late or faulty
    text: str


def sees_value(sensor: Sensor) -> bool:
    """Whether the first value of a reading belongs on the same axis as the first state."""
    if sensor.scale not in (None, "learn", [1.0]) or anchor(sensor):
        return False
    return sensor.observation is None or (
        sensor.observation[0][0] == 1 and not any(sensor.observation[0][1:])
    )


def unit_of(group: Group, sensor: Sensor) -> str:
    """That of its reading."""
    if group.model.preset == "location":
        return "°"
    return sensor.unit or ((sees_value(sensor) or anchor(sensor)) and wanted_of(group, sensor)) or ""


def noise_of_reading(group: Group, state: SensorReport, line: Conversion) -> float | None:
    """The deviation of its noise, in the unit that `unit_of` names."""
    if state.noise is None:
        return None
    if group.model.preset == "location":
        return math.degrees(state.noise / earth.RADIUS)
    return state.noise / line.gain


def _amount(value: float, unit: str) -> str:
    unit = "percentage points" if unit.startswith("%") else unit  # "2% high" would read as a gain
    return f"{float(f'{abs(value):.2g}'):g}{' ' * (unit != '°')}{unit}".strip()


def _of_anchor(sensor: Sensor, offset: float, unit: str) -> str:
    if sensor.signal_at:
        return f"{offset:.0f} dBm at 1 m".replace("-", "−")
    sides = ("too short", "too long") if sensor.distance_from else ("anticlockwise", "clockwise")
    return f"{_amount(offset, unit)} {sides[offset > 0]}"


def _of_gain(gain: float) -> str:
    if 0 < gain < 2:
        return f"{_amount(100 * (gain - 1), '')}% too {'large' if gain > 1 else 'small'} (gain {gain:.4g})"
    return f"{abs(gain):.3g} times the true ones{', in the opposite direction' * (gain < 0)}"


def calibration(
    group: Group, sensor: Sensor, state: SensorReport, value: float | None, line: Conversion = SAME
) -> str:
    """What is known of its offset, gain and noise. `line` leads from its unit to the group's.

    The figures of a distrusted sensor date from before its fault, and are told in the past tense."""
    unit = "m" if group.model.preset == "location" else "dB" if sensor.signal_at else unit_of(group, sensor)
    gain = state.gain if state.gain is not None and abs(state.gain - 1) > _PLAIN_GAIN else 1.0
    offset = ""
    if anchor(sensor) and state.offset:
        offset = _of_anchor(sensor, state.offset / line.gain, unit)
    elif not anchor(sensor) and state.offset is not None and (state.offset or gain != 1):  # 0 is assumed
        # With a gain, the offset is that at a reading of zero, which may lie far from any real one.
        at_level = gain != 1 and value is not None and sees_value(sensor)
        error = (state.offset + ((gain - 1) * (value or 0.0) if at_level else 0.0)) / line.gain
        offset = f"{_amount(error, unit)} {'high' if error > 0 else 'low'}{' at this level' * at_level}"
        if gain != 1 and not at_level:
            offset += " where the true value is 0"
    figures = (
        "" if sensor.reference else offset,
        _of_gain(gain) if gain != 1 else "",
        "" if state.noise is None else f"±{_amount(state.noise / line.gain, unit)}",
    )
    if state.status in DISTRUSTED:
        openings = "it read", "its changes were", "its noise was"
        clauses = [f"{opening} {figure}" for opening, figure in zip(openings, figures, strict=True) if figure]
        sentences = [f"Before the fault, {', and '.join(clauses)}."] if clauses else []
        role = "It is the reference."
    else:
        openings = "Reads", "Its changes are", "Noise"
        sentences = [
            f"{opening} {figure}." for opening, figure in zip(openings, figures, strict=True) if figure
        ]
        role = "The reference: the others are calibrated against it."
    return " ".join([role, *sentences] if sensor.reference else sentences)


def why(sensor: Sensor, state: SensorReport) -> str:
    """Why it does not count in full, if it does not."""
    if not sensor.enabled:
        return "It is turned off in the configuration. What was learned of it is kept."
    if state.reason:
        return state.reason[0].upper() + state.reason[1:].rstrip(".") + "."
    if state.status == "silent" and state.age is None:
        unusable = sum(count for outcome, count in state.counts.items() if outcome != "retained")
        return (
            "None of its messages has given a reading; `fusiond check --listen` says why."
            if unusable
            else "Nothing has come from it since fusiond started."
        )
    if state.status == "late" and not freshness.is_brief(state.age):
        return "Its next reading is overdue, but it has not been quiet for long enough to count as silent."
    return {
        "silent": "It has stopped sending, or its device says that it is offline.",
        "learning": "Its offset and noise are still being learned.",
    }.get(state.status, "")


def standing(group: Group, report: GroupReport, estimates: bool) -> Standing:
    """`estimates`: this process makes them, and is no worker."""
    statuses = {name: state.status for name, state in report.sensors.items() if group.sensors[name].enabled}

    def named(*kinds: str) -> str:
        found = [f"{name} is {status}" for name, status in statuses.items() if status in kinds]
        return ", ".join(found[:3]) + (f" and {len(found) - 3} more" if found[3:] else "")

    if not statuses:
        return Standing(1, "late", "every sensor is turned off")
    if estimates and not report.available:
        if report.estimates:
            return Standing(5, "faulty", "all sensors silent")
        return Standing(2, "late", "waiting for readings")
    if report.warnings:
        doubt = "its position is in doubt" if is_position(group) else "its sensors may not measure one thing"
        if report.model_fault:
            doubt = "its model does not fit"
        elif silent_inputs := [name for name, status in report.inputs.items() if status == "silent"]:
            return Standing(4, "late", f"the input {silent_inputs[0]} is silent")
        elif any(sensor.calibration or sensor.correct_by for sensor in group.sensors.values()):
            doubt = "its calibration is in doubt"
        return Standing(4, "faulty", doubt)
    if distrusted := named("stuck", "faulty"):
        return Standing(3, "faulty", distrusted)
    if silent := named("silent"):
        return Standing(2, "late", silent)
    if freshness.has_old_value(report):
        # A lossy link must not reorder the overview with every reading that it loses.
        return Standing(2 if freshness.has_long_been_old(report) else 0, "late", "its sensors are late")
    return Standing(0, "learning", "learning") if named("learning") else Standing(0, "ok", "ok")


def with_alarms(usual: Standing, alarms: Mapping[str, str]) -> Standing:
    """A firing alarm comes before all else. A pending one comes before a sensor that is only silent."""
    for rank, state, status in ((6, "faulty", "firing"), (3, "late", "pending")):
        if (names := [name for name in alarms if alarms[name] == status]) and rank > usual.rank:
            text = f"the alarm {names[0]} is" if len(names) == 1 else f"the alarms {', '.join(names)} are"
            return Standing(rank, state, f"{text} {status}" + f"; {usual.text}" * (usual.rank > 1))
    return usual
