"""`model: location`, with great circles from spherical trigonometry."""

import numpy as np
import pytest

from fusiond.position.radius import radius
from tests.position.scenes import Run, rms, walks

EARTH = 6_371_008.8


def moved(origin, metres):
    """Degrees of the points so far east and north, along great circles."""
    (latitude, longitude), angle = np.radians(origin), np.linalg.norm(metres, axis=-1) / EARTH
    heading = np.arctan2(metres[..., 0], metres[..., 1])
    sine = np.sin(latitude) * np.cos(angle) + np.cos(latitude) * np.sin(angle) * np.cos(heading)
    east = np.sin(heading) * np.sin(angle)
    toward = np.cos(latitude) * np.cos(angle) - np.sin(latitude) * np.sin(angle) * np.cos(heading)
    turn = np.degrees(longitude + np.arctan2(east, toward))
    return np.stack([np.degrees(np.arctan2(sine, np.hypot(east, toward))), (turn + 180) % 360 - 180], axis=-1)


def errors(run, truth):
    a, b = np.radians(run.each(lambda e: [e.latitude, e.longitude])), np.radians(truth)
    half = np.sin((a - b) / 2) ** 2
    return 2 * EARTH * np.arcsin(np.sqrt(half[..., 0] + np.cos(a[..., 0]) * np.cos(b[..., 0]) * half[..., 1]))


def receivers(count, period=1, **keys):
    return {"period": period, "model": "location", "sensors": {f"r{i}": keys for i in range(count)}}


def slow(random, shape, ticks):
    noise, kept = random.normal(size=shape), np.exp(-1 / ticks)
    for tick in range(1, shape[1]):
        noise[:, tick] = kept * noise[:, tick - 1] + np.sqrt(1 - kept**2) * noise[:, tick]
    return noise


@pytest.mark.parametrize(
    "origin", [(89.9999, 30), (-90, 0), (-16.8, 179.9999)], ids=["north", "south", "date line"]
)
def test_the_poles_and_the_date_line_are_like_any_other_place(origin):
    random = np.random.default_rng(0)
    track = walks(random, 1, 150, 1.0, low=(-40, -40), high=(40, 40), speed=2)
    fixes = track[:, :, None] + random.normal(0, 4, (1, 150, 2, 2))
    here, there = (Run(receivers(2)).feed(moved(at, fixes)) for at in ((48, 11), origin))
    assert np.ptp(moved(origin, track)[..., 1]) > 90
    assert rms(errors(there, moved(origin, track))) == pytest.approx(
        rms(errors(here, moved((48, 11), track))), rel=0.05
    )
    assert rms(errors(there, moved(origin, track))) < 3.5


def test_a_long_journey_keeps_its_metres_and_its_course():
    track = np.arange(300)[None, :, None] * np.array([2500.0, 0.0])  # 750 km along a great circle
    run = Run(receivers(1, period=10, accuracy="acc")).feed(moved((70, 170), track)[:, :, None], accuracy=5.0)
    assert errors(run, moved((70, 170), track))[0, 50:].max() < 10
    last = run.estimates["g0", 299]
    np.testing.assert_allclose(last.x[:2], track[0, -1], atol=10)
    sine = np.cos(np.radians(70)) / np.cos(np.radians(last.latitude))  # Clairaut's relation
    assert last.x[2] / np.hypot(*last.x[2:]) == pytest.approx(sine, abs=0.002) and last.x[3] < 0


@pytest.mark.parametrize("accuracy", [None, 4.0])
def test_receivers_that_err_slowly_and_alike_do_not_make_the_radius_small(accuracy):
    random = np.random.default_rng(1)
    track = walks(random, 8, 300, 1.0, low=(-99, -99), high=(99, 99), rest=100)
    fixes = (
        track[:, :, None] + 3.5 * slow(random, (8, 300, 1, 2), 200) + 1.0 * slow(random, (8, 300, 4, 2), 20)
    )
    group = receivers(4, accuracy="acc") if accuracy else receivers(4)
    run = Run(group, 8).feed(moved((48, 11), fixes), accuracy=accuracy)
    assert np.mean(errors(run, moved((48, 11), track)) <= run.radii) > 0.88
    assert 7 < np.median(run.radii) < 13


def test_a_wild_fix_is_doubted_and_a_real_journey_is_followed():
    metres = np.random.default_rng(2).normal(0, 3, (1, 100, 1, 2))
    fixes = moved((48, 11), metres)
    fixes[0, 40], fixes[0, 70:] = (48.02, 11), moved((-33.9, 151.2), metres[0, 70:])
    run = Run(receivers(1, accuracy="acc")).feed(fixes, accuracy=3.0)
    assert errors(run, np.array([48, 11]))[0, 10:70].max() < 10
    assert run.radii[0, 40] > 2000 and run.radii[0, 45] < 15
    assert (errors(run, np.array([-33.9, 151.2])) < run.radii)[0, 70:].all() and run.radii[0, 75:].max() < 15


def test_a_phone_that_seldom_speaks_is_believed_at_once_after_a_trip():
    metres, places = np.random.default_rng(5).normal(0, 10, (1, 721, 1, 2)), np.full((1, 721, 1, 2), np.nan)
    metres[:, 720] += 15_000
    places[:, ::90] = moved((48, 11), metres[:, ::90])
    run = Run(receivers(1, period=10, accuracy="acc")).feed(places, accuracy=10.0)
    assert errors(run, places[0, 720, 0])[0, 720] < 5 and run.radii[0, 720] < 50


def test_a_fix_that_comes_late_counts_at_its_own_time():
    track = np.arange(80)[None, :, None] * np.array([140.0, 0.0])
    run = Run(receivers(1, period=10, accuracy="acc"))
    run.feed(moved((48, 11), track)[:, :, None], np.full((1, 80, 1), 9), accuracy=10.0)
    assert (errors(run, moved((48, 11), track)) < run.radii)[0, 15:].all()


def test_a_receiver_that_is_far_out_is_named():
    metres = np.random.default_rng(3).normal(0, 2, (1, 150, 3, 2))
    metres[0, 80:, 2] += 60, 80
    run = Run(receivers(3)).feed(moved((48, 11), metres))
    assert errors(run, np.array([48, 11]))[0, 80:].max() < 4
    assert run.faulty[0, 95:, 2].all() and not run.faulty[..., :2].any()
    assert "m from where" in run.estimates["g0", 149].reasons["r2"]


def test_no_fix_half_a_place_and_places_off_the_globe_are_refused():
    fixes = np.array([[0, 0], [91, 11], [48, np.nan], [48, 11], [0, 0], [48, 1e9], [48, 11]])
    run = Run(receivers(1)).feed(fixes[None, :, None])
    assert np.isnan(run.radii[0, :3]).all() and errors(run, np.array([48, 11]))[0, 3:].max() < 1e-6
    assert run.channels["g0", "r0"].counts["outlier"] == 5


@pytest.mark.parametrize("variances", [[1, 1], [1, 0.2], [1, 0], [1, 1, 1], [1, 0.3, 0.05]])
def test_the_radius_holds_95_in_100_errors(variances):
    draws = np.random.default_rng(4).normal(0, np.sqrt(variances), (200_000, len(variances)))
    assert radius(np.diag(variances)) == pytest.approx(
        np.quantile(np.linalg.norm(draws, axis=1), 0.95), rel=0.02
    )
