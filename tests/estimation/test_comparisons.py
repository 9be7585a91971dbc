import pytest

from tests.benchmarks.papers import COMPARISONS


@pytest.mark.parametrize("names", COMPARISONS, ids=lambda names: f"{names[1]} beats {names[2]}")
def test_the_better_estimator_wins_by_more_than_chance(names):
    assert COMPARISONS[names](runs=40, ticks=300).lead > 4
