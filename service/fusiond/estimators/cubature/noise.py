"""What each reading tells of its sensor: its noise, its habit of repeating, and its lasting residual.

Noise is judged by the change in the score from one reading to the next, which a slow error of the model does not
reach. A stated noise is raised only on strong evidence, and never lowered.
"""

import numpy as np

from fusiond.estimation.linalg import Array, Mask, diagonal, outer
from fusiond.estimators.cubature.belief import Belief
from fusiond.estimators.cubature.plant import Plants
from fusiond.estimators.cubature.thresholds import LIMITS

_CONSISTENCY_MEMORY = 0.998  # for each tick with readings: some 500 of them


def covariance(plants: Plants, belief: Belief, stated: Array | None) -> Array:
    """R, with the variances that the readings came with."""
    noise: Array = plants.numbers.noise * outer(np.sqrt(belief["factor"]))
    if stated is not None:
        noise.reshape(len(noise), -1)[:, :: noise.shape[-1] + 1] += stated
    return noise


def note_readings(plants: Plants, belief: Belief, values: Array, present: Mask, tick: int) -> None:
    """Before they are judged. The first few give a rough noise, too large if the quantity moves."""
    count, last = belief["count"], belief["last"]
    same = present & (values == last) & (count > 0)
    if plants.form.learns_noise.any():
        change, resolution, factor = np.abs(values - last), belief["resolution"], belief["factor"]
        learns = present & plants.form.learns_noise
        changed = learns & ~same & (count > 0)
        np.copyto(factor, np.where(values, (0.1 * values) ** 2, 1.0), where=learns & (count == 0))
        share = np.where(resolution > 0, 1 / np.maximum(count, 1), 1.0)
        # Three times the change, at first: a single one is often far smaller than the noise.
        rough = change**2 * np.where(resolution > 0, 0.5, 4.5)
        np.copyto(factor, factor + share * (rough - factor), where=changed & (count < LIMITS.enough))
        np.copyto(resolution, change, where=changed & ((resolution == 0) | (change < resolution)))
    # A run counts toward the habit once it has ended, or a stuck sensor would make a habit of it.
    belief["habit"] += (
        (present & ~same)
        * ((belief["repeats"] > 0) - belief["habit"])
        / np.minimum(count + 1, LIMITS.habit_memory)
    )
    np.copyto(belief["repeats"], (belief["repeats"] + 1) * same, where=present)
    np.copyto(last, values, where=present)
    belief["heard"][present] = tick
    count += present


def note_scores(
    plants: Plants,
    belief: Belief,
    innovation: Array,
    residual: Array,
    S: Array,
    R: Array,
    present: Mask,
    guarded: bool,
) -> None:
    """After the update. `innovation` and `residual` are from before and after it."""
    variance, noise = diagonal(S) + 1e-300, diagonal(R) + 1e-300
    score = innovation / np.sqrt(variance)
    sound = present & (belief["verdict"] == 0)
    new, old = (
        np.minimum(np.maximum(z, -LIMITS.roughest), LIMITS.roughest) for z in (score, belief["score"])
    )
    change, share, rough = (new - old) ** 2 / 2, sound / LIMITS.memory, belief["rough"]
    rough += share * (change - rough)
    belief["power"] += share * (new * new - belief["power"])
    learns, factor = plants.form.learns_noise, belief["factor"]
    noisy = (rough > np.maximum(LIMITS.rough, belief["power"])) & guarded
    if np.count_nonzero(adapts := sound & (learns | (factor > 1) | noisy)):
        count = belief["count"]
        rate = np.where(
            learns, np.maximum(3 / (count + 1), LIMITS.learning) * (count >= LIMITS.enough), LIMITS.learning
        )
        rate = np.where(noisy, 3 * LIMITS.learning, rate) * adapts * (belief["repeats"] < 3)
        least = np.where(learns, belief["resolution"] ** 2 / 12, 1.0)
        np.copyto(factor, np.maximum(factor * np.exp(rate * (change - 1)), least), where=adapts)
    believed = sound & (belief["refused"] == 0)
    size = np.minimum(np.maximum(residual / np.sqrt(noise), -LIMITS.gate), LIMITS.gate)
    belief["gap"] += present * (size - belief["gap"]) / LIMITS.memory
    belief["agreed"] += believed
    if np.count_nonzero(belief["repeats"]):
        belief["expected"] = (belief["expected"] + present * (belief["residual"] - innovation)) * (
            belief["repeats"] > 0
        )
    for name, value in (
        ("score", score),
        ("residual", residual),
        ("innovation", innovation),
        ("variance", variance),
        ("information", variance / noise - 1),
    ):
        np.copyto(belief[name], value, where=present)
    totals = belief["consistency"]
    totals *= _CONSISTENCY_MEMORY
    totals[:, 0] += np.vecdot(np.minimum(score * score, LIMITS.gate**2), believed)
    totals[:, 1] += believed.sum(axis=1)
