"""Where the anchors' places cannot fix a position, and why."""

import numpy as np

from fusiond.config.group import Group
from fusiond.config.positions import anchor
from fusiond.engine.siting.survey import Survey
from fusiond.position.geometry import BEARING, SIGNAL

# Shares of the floor's sides at which it is tried: uneven, so that they miss its middle and its diagonals.
_ACROSS, _ALONG = (0.11, 0.37, 0.66, 0.93), (0.05, 0.29, 0.58, 0.82)
_HUDDLED = 0.05  # m: no two antennas are so near, and a town spans so many degrees
_MOSTLY = 0.5  # of those places: a weak corner is for `design` to show
_AVERAGED = 1.0  # dB of a signal's noise that is left after some seconds; one reading's would blur any layout


def doubts(resolved: Group) -> list[str]:
    """Of a group with anchors, every one of whose sensors is in use."""
    return _shared_sources(resolved) + _of_geometry(resolved)


def _shared_sources(resolved: Group) -> list[str]:
    """Anchors that would each take every one of the same readings for their own."""
    readers: dict[str, list[str]] = {}
    for name, sensor in resolved.sensors.items():
        if sensor.topic is not None and anchor(sensor):
            source = sensor.model_dump(include={"topic", "value", "match", "readings"})
            readers.setdefault(repr(source), []).append(name)
    return [
        f"the anchors {', '.join(names)} read the same field of the same messages, so each gets the others' "
        "readings too. Give each a `match`, as in `match: {anchor: 1}`, or a `value` or topic of its own"
        for names in readers.values()
        if names[1:]
    ]


def _of_geometry(resolved: Group) -> list[str]:
    survey = Survey(resolved, _AVERAGED)
    if 0 < np.ptp(survey.layout.places, axis=0).max() < _HUDDLED:
        return ["the anchors stand within centimetres of each other: their places are in metres, not degrees"]
    low, high = survey.floor()
    places = low + (high - low) * np.array([(across, along) for across in _ACROSS for along in _ALONG])
    if survey.dimensions == 3:
        places = np.c_[places, np.full(len(places), survey.usual_height())]
    unfixed = survey.one_fix(places)[1]
    if unfixed.mean() > _MOSTLY:
        doubt = _unfixed(survey)
    elif np.mean(unfixed | (survey.rivals(places) > 0)) > _MOSTLY:
        doubt = _mirrored(survey)
    else:
        return _few_signals(resolved, survey)
    if survey.linear[survey.dimensions :].any():
        doubt += ". The sensors of its motion can settle that only while the target moves and turns"
    return [doubt]


def _spots(survey: Survey) -> int:
    return len(np.unique(survey.layout.places, axis=0))


def _unfixed(survey: Survey) -> str:
    kinds, spots, needed = survey.layout.kinds, _spots(survey), survey.dimensions + 1
    if (kinds == BEARING).all():
        if spots == 1:
            return (
                "bearings from one point cannot fix a position: they give no distance. "
                "Add a bearing from elsewhere, or a distance"
            )
        if survey.dimensions == 3:
            return "bearings cannot fix a position in space: they give no height. Use `dimensions: 2`"
    if survey.dimensions == 3 and spots > 2:
        return (
            "the anchors stand in a line, which cannot fix a position in space: every point of a circle "
            "about it fits. Move two off the line"
        )
    which = "one anchor" if len(kinds) == 1 else "anchors in one place" if spots == 1 else "two anchors"
    return (
        f"{which} cannot fix a position: every point of a circle fits. It takes {needed} in different places"
    )


def _mirrored(survey: Survey) -> str:
    if (survey.layout.kinds == BEARING).any():
        return "the anchors cannot fix a position: a bearing meets the others' readings twice. Add an anchor"
    if survey.dimensions == 3:
        return (
            "the anchors lie in one plane, or nearly, and cannot fix a position in space: its mirror image "
            "on the other side fits as well. State the target's `model.height`, or put an anchor well off "
            "that plane"
        )
    if _spots(survey) == 2:
        return (
            "two anchors cannot fix a position: its mirror image across their line fits as well. "
            "Add a third, well off that line"
        )
    return (
        "the anchors stand in a line, or nearly, and cannot fix a position: its mirror image across the line "
        "fits as well. Put one well off the line"
    )


def _few_signals(resolved: Group, survey: Survey) -> list[str]:
    """The position takes up one reading for each dimension, and the target's own strength another."""
    sensors, needed = resolved.sensors.values(), survey.dimensions + 2
    calibrated = resolved.model.path_loss != "learn" and all(isinstance(s.offset, list) for s in sensors)
    if calibrated or len(sensors) >= needed or not all((anchor(s) or [None])[0] == SIGNAL for s in sensors):
        return []
    return [
        f"{len(sensors)} signals cannot fix a position while their strengths and the path loss are unknown. "
        f"Use at least {needed}, or state each `offset` and `model.path_loss`"
    ]
