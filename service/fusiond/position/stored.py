"""One group's belief in a checkpoint, and its way into a site whose sensors have changed."""

from typing import Any

import numpy as np

from fusiond.estimation.linalg import Indices, is_covariance
from fusiond.estimation.stored import Saved, carry_over, pack, unpack
from fusiond.position import acquisition
from fusiond.position.belief import Belief, blank
from fusiond.position.site import Scheme, Site

# What outlasts a change of sensors. The information does not, since the old sensors may have been wrong.
_BY_VALUE = (
    "noise", "newest", "repeats", "usual_repeats", "stated", "age", "readings", "score", "error",
    "mean_error", "mean_error_count", "outlier_rate",
)  # fmt: skip
# Arrays that older checkpoints lack. They start blank.
_ADDED = (
    "interval",
    "refused",
    "steady_for",
    "trip",
    "manoeuvres",
    "averages",
    "radio_mean",
    "radio_covariance",
    "radio_places",
)
# Checkpoints keep the keys that they were first released with.
_KEYS = {
    "scale_information": "scales_known",
    "noise_information": "noise_known",
    "newest": "heard",
    "mean_error": "usual",
    "mean_error_count": "fadings",
    "outlier_rate": "suspicion",
    "faulty_for": "disputed",
    "fix_values": "basis",
    "since_search": "ticks",
    "better_fixes": "rivalry",
    "alternative": "doubt",
}
_BY_SCALE = "scales", "scales_moving"


def _meaning(scheme: Scheme) -> dict[str, Any]:
    """What each place in the arrays stands for."""
    return {
        "offsets": scheme.with_offset.tolist(),
        "slows": scheme.with_slow.tolist(),
        "path_loss": scheme.path_loss,
        "scales": scheme.scale_names,
        "confined": scheme.confined,
    }


def save(scheme: Scheme, belief: Belief) -> dict[str, Any]:
    arrays = {
        _KEYS.get(name, name): pack(array)
        for name, array in belief._asdict().items()
        if array.size or name not in _ADDED
    }
    return {"meaning": _meaning(scheme), "belief": arrays}


def load(site: Site, saved: Saved, values: Indices, unchanged: bool) -> Belief:
    """`values` says where each was among the saved ones, or is −1. Raises ValueError for damage."""
    names = {key: name for name, key in _KEYS.items()}
    belief, old = blank(site), {names.get(key, key): unpack(data) for key, data in saved["belief"].items()}
    if unchanged and saved["meaning"] == _meaning(site.scheme):
        for name, array in belief._asdict().items():
            if name in old or name not in _ADDED:
                array[...] = old[name].reshape(array.shape)
    else:
        _carry(site, belief, old, saved["meaning"], values)
    positive = belief.scales, belief.scale_information, belief.noise_information, belief.mean_error_count
    if not (all((array > 0).all() for array in positive) and (belief.noise >= 0).all()):
        raise ValueError("a variance is out of range")
    if not is_covariance(belief.covariance[0, : site.scheme.states, : site.scheme.states]):
        raise ValueError("the covariance is none")
    return belief


def _carry(site: Site, belief: Belief, old: Saved, meaning: Saved, values: Indices) -> None:
    """Keep x, and what was learned of the sensors that remain."""
    scheme, n = site.scheme, site.scheme.states
    for name in _BY_VALUE:
        getattr(belief, name)[0] = carry_over(old[name], values, getattr(belief, name)[0])
    scales = np.array([_place(meaning["scales"], name) for name in scheme.scale_names], np.intp)
    for name in _BY_SCALE if len(scales) else ():
        getattr(belief, name)[0] = carry_over(old[name], scales, 1.0)

    places = np.full(site.size, -1)
    for state, value in zip(scheme.offsets, values[scheme.with_offset].tolist(), strict=True):
        places[state] = n + place if (place := _place(meaning["offsets"], value)) >= 0 else -1
    if scheme.path_loss is not None and meaning["path_loss"] is not None:
        places[scheme.path_loss] = meaning["path_loss"]
    mean, new = old["mean"], places < 0
    covariance = old["covariance"].reshape(len(mean), len(mean))
    belief.mean[0] = carry_over(mean, places, belief.mean[0])
    belief.covariance[0] = carry_over(covariance, places, belief.covariance[0] * (new[:, None] & new), axes=2)
    belief.frame[0] = old["frame"].reshape(3, 3)
    if old["fix_values"].item():
        acquisition.start(site, belief, mean[None, :n], covariance[None, :n, :n])
        belief.mirrored[0] = old["mirrored"].item()


def _place(among: list[Any], item: Any) -> int:
    return among.index(item) if item in among else -1
