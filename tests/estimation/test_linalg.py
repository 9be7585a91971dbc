import numpy as np
import pytest

from fusiond.estimation.linalg import invert, pieces


def covariances(count, size, rank):
    """In units that differ by up to a million."""
    random = np.random.default_rng(size)
    roots = np.linalg.qr(random.normal(size=(count, size, rank))).Q * random.uniform(0.1, 1, (count, 1, rank))
    units = 10 ** random.uniform(-3, 3, (count, size, 1))
    return roots @ roots.mT, units * units.mT


@pytest.mark.parametrize("count", [3, 200])
@pytest.mark.parametrize("size", [1, 2, 6, 12, 20])
def test_an_inverse_is_lapacks_in_a_batch_of_any_length(count, size):
    plain, units = covariances(count, size, size)
    np.testing.assert_allclose(invert(plain * units) * units, np.linalg.inv(plain), atol=1e-9)


@pytest.mark.parametrize("count", [3, 200])
@pytest.mark.parametrize(("size", "rank"), [(2, 1), (6, 3), (12, 11)])
def test_a_singular_matrix_gets_a_generalised_inverse(count, size, rank):
    plain, units = covariances(count, size, rank)
    inverse = invert(plain * units) * units
    np.testing.assert_allclose(plain @ inverse @ plain, plain, atol=1e-9)


def test_estimators_that_know_exactly_the_same_get_a_generalised_inverse():
    """The inverse of such a matrix can come out huge off its diagonal alone."""
    same = [0, 1, 2, 3, 2, 3]
    plain = covariances(2000, 4, 4)[0][:, same][:, :, same]
    np.testing.assert_allclose(plain @ invert(plain) @ plain, plain, atol=1e-9)


@pytest.mark.parametrize("count", [3, 200])
@pytest.mark.parametrize("wild", [0.0, 1.0, np.nan, np.inf])
def test_one_matrix_without_an_inverse_spoils_no_other(count, wild):
    plain, _ = covariances(count, 4, 4)
    expected = np.linalg.inv(plain[1:])
    plain[0] = wild
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(invert(plain)[1:], expected, atol=1e-9)


def test_pieces_cover_a_batch_once_and_are_as_few_as_can_be():
    for count in range(40):
        for most in range(1, 12):
            parts = [list(range(count))[piece] for piece in pieces(count, most)]
            assert [index for part in parts for index in part] == list(range(count))
            assert len(parts) == -(-count // most)
            assert all(len(part) <= most for part in parts)
