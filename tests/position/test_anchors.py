"""With nothing stated but the anchors' places."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from tests.position.scenes import HALL, Run, anchored, bearings, distances, echoes, ranges, rms, walks


def held(run, track, since=0):
    return np.mean((run.errors(track) <= run.radii)[:, since:])


def lies(run, track):
    return np.mean(run.errors(track) > 3 * run.radii)


def test_offsets_are_learned_and_the_error_is_a_fraction_of_plain_trilateration():
    random = np.random.default_rng(0)
    track, offsets = walks(random, 4, 700, 0.1), random.normal(0.3, 0.15, (4, 1, 8))
    readings = ranges(random, track, HALL, offsets)
    run = Run(anchored(HALL), 4).feed(readings)
    plain = [
        least_squares(lambda p, y=y: np.nan_to_num(distances(p, HALL) - y), truth).x - truth
        for y, truth in zip(
            readings[:, 400::20].reshape(-1, 8), track[:, 400::20].reshape(-1, 2), strict=True
        )
    ]
    assert rms(run.errors(track)[:, 400:]) < 0.35 * rms(np.linalg.norm(plain, axis=1))
    learned = [
        [run.centre.learned(name)["sensors", f"a{i}", "offset"][0] for i in range(8)] for name in run.names
    ]
    assert rms(learned - offsets[:, 0]) < 0.04
    assert 0.88 < held(run, track) < 0.999
    assert not run.faulty.any()


def test_anchors_that_speak_in_turn_are_calibrated_too():
    random = np.random.default_rng(1)
    track = walks(random, 3, 800, 0.1)
    readings = ranges(random, track, HALL[:4], 0.5, loss=0)
    readings[:, np.arange(800)[:, None] % 4 != np.arange(4)] = np.nan
    run = Run(anchored(HALL[:4]), 3).feed(readings)
    assert rms(run.errors(track)[:, 400:]) < 0.12
    assert held(run, track) > 0.9


def test_a_tag_at_rest_does_not_bounce_and_is_followed_as_soon_as_it_moves():
    random = np.random.default_rng(2)
    moving = walks(random, 3, 100, 0.1, rest=0.0)
    track = np.concatenate([moving[:, :1].repeat(600, axis=1), moving], axis=1)
    run = Run(anchored(HALL[:6]), 3).feed(ranges(random, track, HALL[:6], white=0.1))
    assert rms(np.diff(run.each(lambda e: e.x[:2])[:, 300:600], axis=1)) < 0.012  # a plain fix moves by 0.09
    assert run.errors(track)[:, 600:].max() < 0.5
    assert not lies(run, track)


def test_a_blocked_anchor_is_refused_named_and_trusted_again():
    random = np.random.default_rng(3)
    track = walks(random, 3, 500, 0.1)
    readings = ranges(random, track, HALL[:5], loss=0)
    readings[:, 200:400, 1] += 1.2 + random.normal(0, 0.2, (3, 200))
    run = Run(anchored(HALL[:5]), 3).feed(readings)
    assert run.faulty[:, 215:400, 1].all() and not run.faulty[:, 430:, 1].any()
    assert not run.faulty[..., [0, 2, 3, 4]].any()
    assert rms(run.errors(track)[:, 200:]) < 0.1
    assert "m too long" in run.estimates["g0", 300].reasons["a1"]
    assert 200 <= run.channels["g0", "a1"].counts["outlier"] < 220
    assert run.centre.learned("g0")["sensors", "a1", "offset"][0] == pytest.approx(0, abs=0.1)


def test_a_start_from_rest_that_only_one_of_three_anchors_sees_does_not_lock_that_one_out():
    random, places = np.random.default_rng(17), np.array([[0, 0], [20, 0], [10, 12.0]])
    away = 0.12 * np.maximum(np.arange(-400, 70), 0)[:, None] * np.array([0.77, -0.64])
    track = np.tile(np.array([5.2, 6.2]) + away, (8, 1, 1))
    run = Run(anchored(places), 8).feed(ranges(random, track, places, loss=0))
    assert run.errors(track)[:, 430:].max() < 0.6 and not run.faulty[:, 430:].any()
    assert lies(run, track) < 0.002


@pytest.mark.parametrize("frozen", [[2], [2, 3]], ids=["one", "two"])
def test_frozen_anchors_are_named_stuck_and_do_not_drag_the_estimate(frozen):
    random = np.random.default_rng(19)
    track = walks(random, 8, 400, 0.1, rest=2.0)
    readings = ranges(random, track, HALL[:4], loss=0).round(2)
    readings[:, 200:, frozen] = readings[:, 200:201, frozen]
    run = Run(anchored(HALL[:4]), 8).feed(readings)
    assert np.median(run.errors(track)[:, 200:]) < 0.15 and held(run, track, since=200) > 0.93
    assert np.mean(run.each(lambda e: e.sensors["a2"] == "stuck")[:, 300:]) > 0.8
    assert not run.faulty[..., :2].any()


@pytest.mark.parametrize(("count", "since"), [(3, 150), (4, 0), (5, 0)])
def test_a_parked_tag_with_a_blocked_anchor_gets_no_confident_wrong_place(count, since):
    random = np.random.default_rng(20)
    track = random.uniform((3, 3), (17, 9), (12, 1, 2)).repeat(250, axis=1)
    readings = ranges(random, track, HALL[:count], loss=0)
    readings[:, since:, 1] += 2
    run = Run(anchored(HALL[:count]), 12).feed(readings)
    assert (run.errors(track) < 1.5 * run.radii)[:, since + 20 :].all()


@pytest.mark.parametrize("mistake", ["feet", "swapped"])
def test_distances_that_fit_no_position_are_warned_of(mistake):
    random = np.random.default_rng(21)
    track = walks(random, 4, 300, 0.1, rest=1.0)
    readings = ranges(random, track, HALL[:4], 0.3)
    wrong = readings / 0.3048 if mistake == "feet" else readings[..., [1, 0, 2, 3]]
    run = Run(anchored(HALL[:4]), 8).feed(np.concatenate([wrong, readings]))
    told = [event.group for event in run.centre.events() if "fit no position" in event.text]
    assert sorted(told) == run.names[:4]


def test_an_anchor_that_was_moved_for_good_is_calibrated_afresh_with_no_jump():
    random = np.random.default_rng(4)
    track = walks(random, 2, 500, 0.5)
    readings = ranges(random, track, HALL[:6], loss=0)
    readings[:, 150:, 0] += 1.5
    run = Run(anchored(HALL[:6], period=0.5), 2).feed(readings)
    assert run.faulty[:, 170:380, 0].all() and not run.faulty[:, 450:].any()
    assert run.centre.learned("g0")["sensors", "a0", "offset"][0] == pytest.approx(1.5, abs=0.15)
    assert run.errors(track)[:, 150:].max() < 0.3


def test_a_wild_anchor_and_spikes_from_the_first_reading_lock_no_sound_one_out():
    random = np.random.default_rng(5)
    track = walks(random, 4, 300, 0.1)
    readings = ranges(random, track, HALL)
    readings[..., 0] = random.uniform(0, 30, (4, 300))
    readings = np.where(random.random(readings.shape) < 0.05, random.uniform(0, 60, readings.shape), readings)
    run = Run(anchored(HALL), 4).feed(readings)
    assert run.faulty[:, 50:, 0].mean() > 0.95 and not run.faulty[..., 1:].any()
    assert rms(run.errors(track)[:, 20:]) < 0.15


@pytest.mark.parametrize("silence", [0, 8, 3000])
def test_a_target_that_was_carried_off_is_found_again_and_doubted_meanwhile(silence):
    random = np.random.default_rng(6)
    before, after = walks(random, 4, 150, 0.1, high=(6, 11)), walks(random, 4, 50, 0.1, low=(14, 1))
    run = Run(anchored(HALL[:6]), 4).feed(ranges(random, before, HALL[:6], 0.3))
    run.feed(np.full((4, silence, 6), np.nan)).feed(ranges(random, after, HALL[:6], 0.3, loss=0))
    errors = np.linalg.norm(run.each(lambda e: e.x[:2])[:, -50:] - after, axis=-1)
    assert errors[:, 3:].max() < 0.5
    assert (errors < 1.5 * run.radii[:, -50:]).all()


def test_a_stated_start_on_the_wrong_side_is_left():
    places, random = np.array([[0, 0], [7, 2], [14, -1], [20, 1.0]]), np.random.default_rng(7)
    track = np.tile([9.0, 6.0], (3, 200, 1))
    model = {"initial": {"mean": [9, -5, 0, 0], "covariance": np.eye(4).tolist()}}
    run = Run(anchored(places, model=model), 3).feed(ranges(random, track, places))
    assert run.errors(track)[:, 80:].max() < 0.4


@pytest.mark.parametrize(
    "places",
    [HALL[:1], HALL[:2], [[0, 6], [7, 6], [14, 6], [20, 6]], [[*place, 3] for place in HALL[:5].tolist()]],
    ids=["one", "two", "line", "ceiling"],
)
def test_the_radius_reaches_a_mirror_image_that_fits_as_well(places):
    random, places = np.random.default_rng(8), np.array(places, float)
    corners = {"low": (1, 1, 0.5), "high": (19, 11, 1.5)} if places.shape[1] == 3 else {}
    track = walks(random, 6, 150, 0.1, **corners)
    run = Run(anchored(places), 6).feed(ranges(random, track, places, loss=0))
    assert held(run, track) > 0.95
    assert np.median(run.radii) > 2


def test_a_position_in_space_is_found():
    random, places = np.random.default_rng(9), np.c_[HALL, [3, 0.3, 3, 0.3, 0.3, 3, 3, 0.3]]
    track = walks(random, 3, 300, 0.1, low=(1, 1, 0.5), high=(19, 11, 2))
    run = Run(anchored(places), 3).feed(ranges(random, track, places, 0.2))
    assert rms(run.errors(track[..., :2])[:, 50:]) < 0.15
    assert rms(run.errors(track)[:, 50:]) < 0.4  # the anchors span 20 m, and only 2.7 m in height
    assert held(run, track) > 0.9


def test_signals_give_a_position_with_power_offsets_and_path_loss_unknown():
    random = np.random.default_rng(10)
    places = np.array([[x, y] for x in (1, 7, 13, 19) for y in (1, 6, 11)], float)
    track, exponent = walks(random, 6, 400, 1.0, speed=0.7), 2.8
    readings = -45 - 10 * exponent * np.log10(np.hypot(distances(track, places), 1))
    readings += (
        random.normal(0, 3, (6, 1, 12))
        + random.normal(0, 4, readings.shape)
        + 3 * echoes(random, track, 12, 3)
    )
    run = Run(anchored(np.c_[places, np.full(12, 2)], "signal_at", period=1, model={"height": 1}), 6).feed(
        readings.round()
    )
    strongest = np.linalg.norm(places[readings.argmax(axis=-1)] - track, axis=-1)
    assert rms(run.errors(track)[:, 50:]) < 0.5 * rms(strongest)
    assert 0.88 < held(run, track) < 0.999
    assert np.mean([run.centre.learned(name)["model", "path_loss"] for name in run.names]) == pytest.approx(
        exponent, abs=0.3
    )


def test_hours_at_rest_do_not_carry_the_calibration_of_signals_away():
    random, track = np.random.default_rng(18), np.tile([4.0, 3.0], (8, 2000, 1))
    readings = -60 - 20 * np.log10(distances(track, HALL[:6])) + random.normal(0, 4, (8, 2000, 6))
    run = Run(anchored(HALL[:6], "signal_at", period=10), 8).feed(readings)
    assert rms(run.errors(track)[:, 1500:]) < 1.2 * rms(run.errors(track)[:, :200])
    assert held(run, track) > 0.9


def test_a_tag_that_is_swapped_for_a_far_weaker_one_is_calibrated_afresh():
    random = np.random.default_rng(16)
    track = walks(random, 4, 400, 0.5, low=(3, 3), high=(17, 9), speed=0.5)
    readings = -50 - 20 * np.log10(distances(track, HALL)) + random.normal(0, 2, (4, 400, 8))
    readings[:, 200:] -= 35
    run = Run(anchored(HALL, "signal_at", period=0.5), 4).feed(readings)
    assert rms(run.errors(track)[:, 210:]) < 1.3 * rms(run.errors(track)[:, 10:200])
    assert not run.faulty[:, 210:].any()


def test_bearings_give_a_position_and_their_misalignments():
    random, turned = np.random.default_rng(11), np.array([3, -2, 1, -3])
    track, places = walks(random, 3, 500, 0.2), np.array([[10, -3], [23, 6], [10, 15], [-3, 6.0]])
    readings = (bearings(track, places) + turned + random.normal(0, 1.5, (3, 500, 4))) % 360
    run = Run(anchored(places, "bearing_from", period=0.2), 3).feed(readings)
    assert rms(run.errors(track)[:, 250:]) < 0.3
    assert held(run, track) > 0.9
    assert rms([run.centre.learned("g0")["sensors", f"a{i}", "offset"][0] for i in range(4)] - turned) < 1


def test_sensors_far_coarser_than_the_first_guess_are_learned_with_few_lies():
    random = np.random.default_rng(12)
    track = walks(random, 4, 300, 1.0, low=(100, 100), high=(1900, 1100), speed=10)
    run = Run(anchored(100 * HALL, period=1), 4).feed(ranges(random, track, 100 * HALL, white=4, slow=0))
    assert rms(run.errors(track)[:, 100:]) < 3.5
    assert lies(run, track) < 0.01


def test_moving_the_site_or_changing_units_or_order_changes_nothing_else():
    random = np.random.default_rng(13)
    readings = ranges(random, walks(random, 1, 120, 0.1), HALL[:5], 0.2)
    run, away = Run(anchored(HALL[:5])).feed(readings), np.array([431_000.0, 5_310_000.0])
    other = Run(anchored(HALL[4::-1] + away, every_sensor={"scale": 100})).feed(100 * readings[..., ::-1])
    np.testing.assert_allclose(other.each(lambda e: e.x[:2]) - away, run.each(lambda e: e.x[:2]), atol=1e-5)
    np.testing.assert_allclose(other.radii, run.radii, rtol=1e-4)


def test_a_group_does_not_depend_on_the_others_in_its_batch():
    random = np.random.default_rng(14)
    readings = ranges(random, walks(random, 3, 120, 0.1), HALL[:5], 0.2)
    readings[1, 30:70], readings[2, 40:, 0], readings[2, 60] = np.nan, 1e25, -1e25
    together, alone = Run(anchored(HALL[:5]), 3).feed(readings), Run(anchored(HALL[:5])).feed(readings[:1])
    np.testing.assert_allclose(together.each(lambda e: e.x)[0], alone.each(lambda e: e.x)[0], atol=1e-9)


def test_a_tolerance_does_not_average_away():
    track = np.tile([10.0, 6.0], (1, 100, 1))
    sensor, model = {"noise": 1e-4}, {"process_noise": (1e-4 * np.eye(2)).tolist()}
    radii = [
        Run(anchored(HALL[:4], every_sensor=sensor | keys, model=model))
        .feed(distances(track, HALL[:4]))
        .radii[0, -1]
        for keys in ({}, {"tolerance": 0.3})
    ]
    assert radii[0] < 0.02 and 0.3 < radii[1] < 0.8


@pytest.mark.parametrize("key", ["distance_from", "signal_at", "bearing_from"])
def test_no_junk_leaves_a_lasting_mark(key):
    random = np.random.default_rng(15)
    track = np.tile([7.0, 5.0], (12, 1, 1)).repeat(260, axis=1)
    exact = {"distance_from": distances(track, HALL[:6]), "bearing_from": bearings(track, HALL[:6])}
    readings = exact.get(key, -55 - 20 * np.log10(distances(track, HALL[:6]))) + random.normal(
        0, 0.05, (12, 260, 6)
    )
    junk = random.choice([0, -1, 1e-300, 65535, -127, 1e9, -1e20, 1e29, np.nan], readings.shape)
    spoilt = (random.random(readings.shape) < np.linspace(0.1, 1, 12)[:, None, None]) & (np.arange(260) < 40)[
        :, None
    ]
    run = Run(anchored(HALL[:6], key), 12).feed(np.where(spoilt, junk, readings))
    assert np.isfinite(run.radii[:, 50:]).all()
    clean = Run(anchored(HALL[:6], key)).feed(readings[:1]).radii[0, -1]
    assert (run.errors(track)[:, -1] < clean / 2).all() and (run.radii[:, -1] < 4 * clean).all()
