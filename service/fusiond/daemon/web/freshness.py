"""Whether an estimate rests on old readings, and how old they are."""

from collections.abc import Iterable

from fusiond.records import DISTRUSTED, GroupReport, Status

_BRIEF = 10.0  # seconds without a reading that a lossy link may well cause


def is_old(statuses: Iterable[Status]) -> bool:
    """Whether no trusted sensor is reporting on time."""
    return not any(status in ("ok", "learning") for status in statuses)


def has_old_value(report: GroupReport) -> bool:
    return report.available and is_old(state.status for state in report.sensors.values())


def age(report: GroupReport) -> float | None:
    """Seconds since the newest reading of a trusted sensor. What the others send is not in the estimate."""
    trusted = [state for state in report.sensors.values() if state.status not in DISTRUSTED]
    return min((state.age for state in trusted if state.age is not None), default=None)


def is_brief(seconds: float | None) -> bool:
    """Whether a wait for a reading is too short to call for attention. An unknown one is not."""
    return seconds is not None and seconds < _BRIEF


def has_long_been_old(report: GroupReport) -> bool:
    return has_old_value(report) and not is_brief(age(report))
