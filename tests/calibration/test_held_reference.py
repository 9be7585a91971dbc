import numpy as np
import pytest

from fusiond import Fuser


@pytest.mark.parametrize("missing", [(), (20, 31, 32)])
def test_a_reference_that_repeats_each_hours_mean_teaches_the_true_gain(missing):
    random, minutes = np.random.default_rng(0), np.arange(60 * 48)
    truth = 30 + 20 * np.sin(2 * np.pi * minutes / 1440) + np.cumsum(random.normal(0, 0.2, len(minutes)))
    means = truth.reshape(-1, 60).mean(axis=1).round()
    fuser = Fuser({"period": 60, "sensors": {"a": {}, "b": {}, "station": {"reference": True}}})
    errors = []
    for minute, level in enumerate(truth):
        readings = {"a": 0.6 * level + 12 + random.normal(0, 0.3), "b": level - 3 + random.normal(0, 0.3)}
        estimate = fuser.step(
            readings | {"station": None if minute // 60 in missing else means[minute // 60]}
        )
        errors.append(estimate.value - level)
    assert np.abs(errors[-720:]).max() < 1.5
    learned = fuser.learned
    assert learned["sensors.a.scale"][0] == pytest.approx(0.6, abs=0.03)
