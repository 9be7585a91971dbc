"""The expected 95% radius at each place of the floor."""

from dataclasses import dataclass, field

import numpy as np

from fusiond.config.group import Group
from fusiond.config.positions import anchors
from fusiond.engine.siting.survey import GUESSES, LINEAR_GUESS, PATH_LOSS, Survey, noise_of
from fusiond.estimation.linalg import Array, Mask, symmetrise
from fusiond.model.plant import build_plant
from fusiond.position.radius import radius

CELLS = 60  # along the floor's longer side: a terminal's width, less the labels
_FEWEST = 6  # along the shorter
_MOST_REMOVED = 16  # anchors, past which the loss of one matters little and takes long to map
_DOUBLINGS = 30  # of the Riccati equation: a billion ticks
_GROWING = 1.01  # by which the last doubling may raise a settled variance

Corners = tuple[Array, Array]


@dataclass(slots=True)
class FloorMap:
    """The expected accuracy of a position, with every offset learned and every path clear.

    `radius` has a row for each `y` and a column for each `x`: the 95% radius in metres, or inf where the
    sensors fix no position. Where `mirrored`, another position fits as well, and the radius reaches it.
    With `tracked` it is that of the steady state, under the stated process noise; otherwise that of one
    reading of each sensor. `height` is that of the map, in three dimensions. `assumed` lists the figures
    that stand in for unstated ones, and `without` gives `typical` and `worst` with one anchor removed.
    """

    x: Array
    y: Array
    radius: Array
    mirrored: Mask
    height: float | None
    tracked: bool
    assumed: list[str]
    without: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def typical(self) -> float:
        """The median over the floor."""
        return float(np.quantile(self.radius, 0.5, method="higher"))

    @property
    def worst(self) -> float:
        return float(self.radius.max())

    @property
    def corners(self) -> Corners:
        first, last = np.array([self.x[0], self.y[0]]), np.array([self.x[-1], self.y[-1]])
        half = (last - first) / (np.array([len(self.x), len(self.y)]) - 1) / 2
        return first - half, last + half


def floor_map(resolved: Group, corners: Corners | None = None, height: float | None = None) -> FloorMap:
    """By default of the rectangle about the anchors."""
    survey = Survey(resolved)
    low, high = corners or survey.floor()
    # Even counts keep the cells' centres off a line of anchors through the middle.
    counts = np.maximum(2 * np.round(CELLS / 2 * (high - low) / (high - low).max()), _FEWEST).astype(int)
    x, y = (a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True))
    places = np.stack(np.meshgrid(x, y), axis=-1)
    if survey.dimensions == 3:
        height = survey.usual_height() if height is None else height
        places = np.dstack([places, np.full(places.shape[:2], height)])
    else:
        height = None

    def mapped(group: Group) -> FloorMap:
        return FloorMap(x, y, *_radii(group, places), height, _is_tracked(group), _assumed(group))

    result, names = mapped(resolved), anchors(resolved)
    for name in names if 1 < len(names) <= _MOST_REMOVED else ():
        rest = {key: sensor for key, sensor in resolved.sensors.items() if key != name}
        smaller = mapped(resolved.model_copy(update={"sensors": rest}))
        result.without[name] = smaller.typical, smaller.worst
    return result


def _is_tracked(group: Group) -> bool:
    return group.model.process_noise != "learn"


def _assumed(group: Group) -> list[str]:
    noises = [noise_of(sensor) for sensor in group.sensors.values()]
    used = [guess for guess in (*GUESSES, LINEAR_GUESS) if any(noise is guess for noise in noises)]
    found = [f"a deviation of {guess.deviation:g} {guess.text}".replace(" °", "°") for guess in used]
    if group.model.path_loss == "learn" and any(sensor.signal_at for sensor in group.sensors.values()):
        found.append(f"a path loss of {PATH_LOSS:g}")
    return found


def _radii(group: Group, places: Array) -> tuple[Array, Mask]:
    survey = Survey(group)
    covariance, unfixed = _steady(group, survey, places) if _is_tracked(group) else survey.one_fix(places)
    rivals = np.where(unfixed, 0.0, survey.rivals(places))
    own = radius(np.where(unfixed[..., None, None], np.eye(survey.dimensions), covariance))
    return np.where(unfixed, np.inf, own + rivals), rivals > 0


def _steady(group: Group, survey: Survey, places: Array) -> tuple[Array, Mask]:
    """Of a filter whose target stays near each place, at the group's lag."""
    plant, d = build_plant(group), survey.dimensions
    A, Q = plant.transition, plant.noise_input @ plant.process_noise @ plant.noise_input.T
    seen = np.tile(survey.linear, (*places.shape[:-1], 1, 1))
    seen[..., :d, :d] += survey.of_anchors(places)
    # Each doubling takes the predicted covariance twice as many ticks on.
    eye, step, gathered, predicted = np.eye(len(A)), A.T, seen, np.broadcast_to(Q, seen.shape)
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            before, inner = predicted, _inverse(eye + gathered @ predicted)
            predicted = symmetrise(predicted + step.mT @ predicted @ inner @ step)
            gathered = symmetrise(gathered + step @ inner @ gathered @ step.mT)
            step = step @ inner @ step
        variance, earlier = (np.linalg.trace(each[..., :d, :d]) for each in (predicted, before))
        # What a stable plant or a sensor of speed holds in place is still not fixed, if nothing sees it.
        unfixed = ~((variance >= 0) & (variance <= _GROWING * earlier)) | survey.one_fix(places)[1]
    predicted = np.where(unfixed[..., None, None], eye, predicted)
    P = filtered = symmetrise(predicted @ _inverse(eye + seen @ predicted))
    back = filtered @ A.T @ np.linalg.pinv(predicted, hermitian=True)
    for _ in range(abs(group.lag)):
        P = filtered + back @ (P - predicted) @ back.mT if group.lag > 0 else A @ P @ A.T + Q
    return P[..., :d, :d], unfixed


def _inverse(matrices: Array) -> Array:
    """NaN for those that have overflowed or are singular."""
    bad = ~(np.abs(np.linalg.det(np.nan_to_num(matrices))) > 0) | ~np.isfinite(matrices).all(axis=(-2, -1))
    bad = bad[..., None, None]
    return np.where(bad, np.nan, np.linalg.inv(np.where(bad, np.eye(matrices.shape[-1]), matrices)))
