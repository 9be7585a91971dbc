"""From a resolved group that is linearised to its site."""

import numpy as np

from fusiond.config import positions
from fusiond.config.group import Group
from fusiond.errors import Key
from fusiond.estimation.plant import Plant
from fusiond.position import limits, site
from fusiond.position.geometry import DISTANCE, FIX, PLAIN, SIGNAL, Layout


def layout(resolved: Group) -> Layout:
    """Of the group's anchors, of which there may be none."""
    found = [own for sensor in resolved.sensors.values() if (own := positions.anchor(sensor))]
    dimensions, height = resolved.model.dimensions or 1, resolved.model.height
    places = [[*place, 0.0][:dimensions] for _, place in found]
    rises = [place[2] - height if height is not None and len(place) == 3 else 0.0 for _, place in found]
    kinds = np.array([kind for kind, _ in found], np.intp)
    return Layout(kinds, np.array(places, float).reshape(len(found), dimensions), np.array(rises, float))


def scheme(group: Group) -> site.Scheme:
    """An anchor's offset is learned unless it is stated, or all the noises are: such a model is taken to be
    complete. A signal has no offset that goes without saying."""
    model, sensors = group.model, group.sensors.values()
    complete = model.process_noise != "learn" and not any(sensor.learns_noise for sensor in sensors)
    values = []
    for place, sensor in enumerate(sensors):
        kind = own[0] if (own := positions.anchor(sensor)) else FIX if model.preset == "location" else PLAIN
        unasked = kind == SIGNAL or (own is not None and not complete and not sensor.reference)
        offset = sensor.offset == "learn" or (sensor.offset is None and unasked)
        values += [site.Value(kind, sensor.learns_noise, offset, place)] * len(sensor.observation or ())
    is_free = model.process_noise == "learn" and model.preset == "constant_velocity"
    travels = model.process_noise == "learn" and model.preset == "location" and not group.lag
    kinds = {value.kind for value in values}
    return site.Scheme(
        period=group.period,
        states=len(model.transition or ()),
        dimensions=(model.dimensions or 0) if positions.is_position(group) else 0,
        values=tuple(values),
        learns_process_noise=model.process_noise == "learn" and not travels,
        learns_path_loss=model.path_loss == "learn" and any(value.kind == SIGNAL for value in values),
        guard=group.guard,
        confined=is_free and kinds == {SIGNAL},
        travels=travels,
        gridded=is_free and kinds in ({SIGNAL}, {DISTANCE}) and all(value.noise for value in values),
        lagged=group.lag != 0,
    )


def learned_keys(group: Group, own: site.Scheme) -> list[Key]:
    names = list(group.sensors)
    keys: list[Key] = [("model", "process_noise")] * own.learns_process_noise
    keys += [("model", "path_loss")] * own.learns_path_loss
    for key in ("noise", "offset"):
        keys += dict.fromkeys(
            ("sensors", names[value.sensor], key) for value in own.values if getattr(value, key)
        )
    return keys


def build_site(group: Group, own: site.Scheme, plant: Plant) -> site.Site:
    sensors, path_loss = group.sensors.values(), group.model.path_loss
    tolerances = np.array([sensor.tolerance_parts[0] for sensor in sensors for _ in sensor.observation or ()])
    # Beside a learned noise, a stated offset has most likely been learned too, and is not exact.
    stated = [bool(sensor.offset) and sensor.tolerance is None for sensor in sensors]
    is_rough = np.array([stated[value.sensor] and not value.offset for value in own.values])
    is_rough &= own.anchored & own.learns_noise
    tolerances = np.where(is_rough, limits.STATED_OFFSET * own.priors.slow, tolerances)
    return site.build(
        own,
        plant,
        group.lag,
        layout(group),
        0.0 if isinstance(path_loss, str) else path_loss,
        tolerances,
        np.array([sensor.hold for sensor in sensors for _ in sensor.observation or ()]),
        [(span, s.function) for s, span in zip(sensors, plant.spans, strict=True) if s.function is not None],
    )
