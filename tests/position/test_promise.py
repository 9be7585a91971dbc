"""Never much worse than the plain answer, with a radius that holds."""

import numpy as np
import pytest
from scipy.stats import multivariate_t

from fusiond.position import acquisition, grid, limits
from tests.position import journeys
from tests.position.scenes import HALL, Run, anchored, distances, echoes, ranges, rms, walks
from tests.position.test_location import errors, moved, receivers
from tests.position.test_service import restarted

HOME = 48, 11


def test_random_journeys_keep_the_promise():
    drawn = [journeys.draw(seed, ticks=400) for seed in range(2000, 2012)]
    scores = journeys.Score(*np.array([*map(journeys.score, drawn, journeys.follow(drawn))]).T)
    assert np.median(scores.error) < 1 and np.median(scores.covered) > 0.93 and np.mean(scores.lies) < 0.01


def test_an_anchor_that_says_anything_never_becomes_an_offset():
    random = np.random.default_rng(0)
    track = walks(random, 3, 300, 1.0, speed=0.3)
    readings = ranges(random, track, HALL[:4], loss=0)
    readings[:, 20:, 2] = random.uniform(30, 250, (3, 280))
    run = Run(anchored(HALL[:4], period=1), 3).feed(readings)
    assert run.faulty[:, 40:, 2].all() and not run.faulty[..., [0, 1, 3]].any()
    assert rms(run.errors(track)[:, 40:]) < 0.25 and np.quantile(run.radii[:, 40:], 0.95) < 1


@pytest.mark.parametrize("code", [0.0, 65535.0])
def test_an_error_code_from_every_anchor_is_as_if_nothing_had_come(monkeypatch, code):
    random = np.random.default_rng(1)
    track = walks(random, 1, 560, 0.1)
    readings, starts, start = (
        ranges(random, track, HALL[:4], 0.3, loss=0).repeat(2, axis=0),
        [],
        acquisition.start,
    )
    readings[0, 100:500], readings[1, 100:500] = code, np.nan
    monkeypatch.setattr(acquisition, "start", lambda *given: starts.append(start(*given)))
    run = Run(anchored(HALL[:4], timeout=100), 2).feed(readings)
    x = run.each(lambda e: e.x)
    np.testing.assert_allclose(x[0], x[1], atol=1e-9)
    assert len(starts) <= 2 and not run.faulty.any() and run.errors(track)[0, 510:].max() < 0.3


def drive(ticks=200):
    """At home, then 12 m/s for five minutes, then parked. A tick is 10 s."""
    track = 120.0 * np.clip(np.arange(ticks) - 40, 0, 30)[:, None] * [0.6, 0.8]
    return track, track + np.random.default_rng(2).normal(0, 5, track.shape)


@pytest.mark.parametrize("hold", [False, True])
def test_a_tracker_that_goes_quiet_has_stopped_near_its_last_fix(hold):
    (track, fixes), sent = drive(), np.r_[0, 20, 40:70:4]
    readings = np.full((1, 200, 1, 2), np.nan)
    readings[0, sent, 0] = moved(HOME, fixes[sent])
    group = receivers(1, period=10, accuracy="acc", hold=hold) | ({} if hold else {"timeout": "1h"})
    run = Run(group).feed(readings, accuracy=8.0)
    assert errors(run, readings[0, 68, 0])[0, 76:].max() < 15
    assert (errors(run, moved(HOME, track)) < run.radii)[0, 45:].all()
    assert (run.radii[0, -1] < 700) == hold


def test_a_device_that_was_left_at_home_does_not_pull_the_target_back():
    track, fixes = drive(100)
    readings = moved(HOME, np.stack([fixes, fixes - track], axis=1))[None]
    readings[0, np.arange(100) % 2 > 0, 0] = readings[0, np.arange(100) % 10 != 5, 1] = np.nan
    run = Run(receivers(2, period=10, accuracy="acc")).feed(readings, accuracy=8.0)
    assert errors(run, moved(HOME, track))[0, 46:70].max() < 40 and run.radii[0, 80:].max() < 60


def signals(random, track, places):
    shadows = 3 * echoes(random, track, len(places)) + random.normal(0, 2, (len(track), 1, len(places)))
    losses = 25 * np.log10(np.hypot(distances(track, places), 1))
    return -60 - losses + shadows + random.normal(0, 3, losses.shape)


def test_signals_with_long_rests_beat_the_centroid_within_the_radius():
    random, places = np.random.default_rng(3), np.r_[HALL[:4], [[10, 6]]]
    track = walks(random, 6, 400, 1.0, rest=80)
    readings = signals(random, track, places)
    run = Run(anchored(places, "signal_at", period=1), 6).feed(readings)
    weights = 10 ** (np.array([journeys.lagged(own, 5) for own in readings]) / 12.5)
    centroids = weights @ places / weights.sum(axis=-1, keepdims=True)
    assert run.errors(track).mean() < np.linalg.norm(centroids - track, axis=-1).mean()
    assert np.mean(run.errors(track) < run.radii) > 0.93


def test_a_restart_keeps_what_the_grid_has_learned():
    random, group = np.random.default_rng(4), anchored(HALL[:5], "signal_at", period=1)
    readings = signals(random, walks(random, 1, 120, 1.0), HALL[:5])
    run = Run(group).feed(readings[:, :100])
    fresh, _ = restarted(run, group)
    found = [
        own.feed(readings[:, 100:]).each(lambda e: [*e.x, e.uncertainty])[:, 100:] for own in (run, fresh)
    ]
    np.testing.assert_allclose(*found, atol=1e-9)


def test_the_grids_likelihood_is_students_with_the_calibration_integrated_out():
    random = np.random.default_rng(5)
    cells, root = grid._grid(HALL[:4].tobytes(), np.ones(4).tobytes()), random.normal(0, 1, (5, 5))
    mean, covariance = np.r_[np.full(4, -60.0), 2.3], root @ root.T
    averages, variances = random.normal(-82, 5, 4), random.uniform(1, 3, 4)
    expected = []
    for losses in cells.losses[::40]:
        H = np.c_[np.eye(4), losses]
        S = H @ covariance @ H.T + np.diag(variances + limits.SHADOW**2)
        expected.append(multivariate_t(H @ mean, S, limits.SHADOW_TAILS).pdf(averages))
    found = grid._fit(cells, mean, covariance, averages, variances).likelihoods[::40, 0]
    np.testing.assert_allclose(found / found.sum(), expected / np.sum(expected), rtol=1e-6)


@pytest.mark.parametrize("key", ["distance_from", "signal_at"])
def test_running_on_what_was_learned_keeps_a_radius_that_holds(key):
    random, places, period = np.random.default_rng(6), HALL[:5], 0.2 if key == "distance_from" else 1.0
    track, held = walks(random, 3, 400, period), []
    if key == "signal_at":
        readings = signals(random, track, places)
    else:
        readings = ranges(random, track, places, random.normal(0.2, 0.1, (3, 1, 5)), slow=0.04)
    first = Run(anchored(places, key, period=period), 3).feed(readings[:, :200])
    for row, name in enumerate(first.names):
        group = anchored(places, key, period=period, model={})
        for (section, *steps), value in first.centre.learned(name).items():
            (group[section][steps[0]] if steps[1:] else group[section])[steps[-1]] = value
        assert all("offset" in sensor for sensor in group["sensors"].values())
        second = Run(group).feed(readings[row, None, 200:])
        held.append(np.mean(second.errors(track[row, None, 200:]) < second.radii))
    assert np.mean(held) > 0.9, held
