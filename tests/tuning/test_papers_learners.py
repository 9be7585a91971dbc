"""The papers' learners, which the benchmarks set beside fusiond's, are sound rivals."""

import numpy as np
import pytest

from tests.benchmarks.convergence import Fading, Tracking, converge
from tests.benchmarks.learners import gevers_wouters


def test_gevers_wouters_recovers_a_moving_average_from_its_autocovariances():
    D, S = np.array([[-0.5, 0.2], [0.1, 0.3]]), np.array([[2, 0.5], [0.5, 1]])
    np.testing.assert_allclose(gevers_wouters(S + D @ S @ D.T, D @ S), [D, S])


@pytest.mark.parametrize(
    ("example", "limit"), [(Tracking(), 0.5), (Fading(), 0.15)], ids=["tracking", "fading"]
)
def test_the_papers_learner_converges_and_fusiond_keeps_up(example, limit):
    theirs, ours = converge(example, 0.0, runs=5, ticks=(200, 600))
    assert theirs[1, 0] < min(limit, theirs[0, 0])
    assert 0 < theirs[1, 1] < theirs[0, 1]
    assert ours[1, 0] < limit
