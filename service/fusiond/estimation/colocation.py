"""A sensor's calibration beside a reference: the formula, its fit, and its error.

    reference = intercept + slope · reading + Σ coefficientⱼ · covariateⱼ + error

The reference is regressed on the sensor, since that is the way in which the formula is used. The weather
moves on after a co-location, so plain least squares on the covariates gains nothing. Their coefficients come
from ridge regression, averaged over several penalties. The error is that of blocked cross-validation.
"""

from collections.abc import Sequence
from math import hypot, inf, sqrt
from typing import NamedTuple

import numpy as np

from fusiond.estimation.linalg import Array, Mask

FEWEST = 8  # rows that can show a slope
ROWS_FOR_EACH = 8  # further rows for each covariate, before any is used
_PENALTIES = 1.0, 0.1, 0.01, 0.001  # times the rows, on standardised covariates
_BLOCKS = 4  # of consecutive rows, each predicted from the others
LATER = 1.3  # of the error in the weeks after a co-location to that of cross-validation within it
_UNTESTED = 0.5  # of the error, for each standard deviation outside a tested range
_EXTRAPOLATED = 0.25  # of an effect that the formula carries outside a tested range
_LEAST_CONSTANT = 0.2  # of the mean squared error, which is there at any level
_WILD = 10.0  # times the range of nine tenths of a column, beyond which a value is an error code


class Term(NamedTuple):
    """One variable's part in the formula, and the values that it was tested at."""

    coefficient: float
    mean: float = 0.0
    std: float = inf
    low: float = -inf
    high: float = inf

    def outside(self, value: float) -> float:
        return max(self.low - value, value - self.high, 0.0)


class Formula(NamedTuple):
    intercept: float
    terms: tuple[Term, ...]  # the reading's, and then each covariate's
    error: float  # the standard deviation of the error at a level of 0
    growth: float = 0.0  # the share of the level that is added to that, in squares

    def apply(self, values: Sequence[float], known: Sequence[float]) -> tuple[float, float]:
        """The corrected reading, and the variance of its error.

        `values` are the reading and the covariates. `known` says of each how far it still holds: 1 if it is
        current, and 0 if it is missing, when its mean stands in for it.
        """
        level, unknown, untested = self.intercept, 0.0, 1.0
        for term, value, share in zip(self.terms, values, known, strict=True):
            if share < 1:
                value = term.mean + share * (value - term.mean) if share else term.mean
                unknown += (1 - share) * (LATER * term.coefficient * term.std) ** 2
            if distance := term.outside(value):
                untested += (_UNTESTED * distance / term.std) ** 2 if term.std else 1.0
                unknown += (_EXTRAPOLATED * term.coefficient * distance) ** 2
            level += term.coefficient * value
        return level, untested * hypot(self.error, self.growth * level) ** 2 + unknown


class Fitted(NamedTuple):
    formula: Formula
    used: Mask  # the rows that it rests on
    errors: Array  # of those, out of sample: the formula less the reference


def fit(table: Array, references: Array) -> Fitted:
    """`table` has a row for each reference, in the order of time: the reading, and then the covariates.

    All must be finite. With too few rows for them, the covariates and then the slope are left out.
    """
    used = _are_tame(np.c_[table, references])
    table, references = table[used], references[used]
    intercept, coefficients = _regress(table, references)
    rows, errors = len(table), np.zeros(len(table))
    for block in np.array_split(np.arange(rows), min(_BLOCKS, rows)) if rows > 1 else ():
        rest = np.delete(np.arange(rows), block)
        start, slopes = _regress(table[rest], references[rest], rows)
        errors[block] = start + table[block] @ slopes - references[block]
    constant, growth = error_by_level(errors**2, (intercept + table @ coefficients) ** 2)
    if rows < FEWEST:  # nothing has shown yet that more than the offset is right
        constant += intercept**2 + references.var()
    factor = LATER * sqrt(1 + FEWEST / rows)
    figures = coefficients, table.mean(axis=0), table.std(axis=0), table.min(axis=0), table.max(axis=0)
    terms = tuple(Term(*own) for own in np.array(figures).T.tolist())
    return Fitted(Formula(intercept, terms, factor * sqrt(constant), factor * sqrt(growth)), used, errors)


def _are_tame(table: Array) -> Mask:
    low, middle, high = np.quantile(table, [0.05, 0.5, 0.95], axis=0, method="nearest")
    tame: Mask = ((np.abs(table - middle) <= _WILD * (high - low)) | (high == low)).all(axis=1)
    return tame if tame.any() else ~tame


def _regress(table: Array, references: Array, rows: int | None = None) -> tuple[float, Array]:
    """`rows` decides which terms there are, so that each block of a cross-validation has the same."""
    rows, coefficients = rows or len(table), np.zeros(table.shape[1])
    means, deviations = table.mean(axis=0), table.std(axis=0)
    varies = deviations > 1e-12 * np.abs(means)
    varies[1:] &= rows >= FEWEST + ROWS_FOR_EACH * (table.shape[1] - 1)
    if rows < FEWEST or not varies[0]:
        coefficients[0] = 1.0
    else:
        standard = (table - means)[:, varies] / deviations[varies]
        squares, products = standard.T @ standard, standard.T @ (references - references.mean())
        penalty = len(table) * np.diag(np.arange(len(squares)) > 0)
        solutions = [np.linalg.solve(squares + weight * penalty, products) for weight in _PENALTIES]
        coefficients[varies] = np.mean(solutions, axis=0) / deviations[varies]
    return float(references.mean() - means @ coefficients), coefficients


def error_by_level(squares: Array, levels: Array) -> tuple[float, float]:
    """Fits squared error = constant + growth · squared level, with neither negative."""
    mean, spread = float(squares.mean()), float(levels.var())
    if not spread > 0:
        return mean, 0.0
    growth = float(np.mean((levels - levels.mean()) * squares)) / spread
    growth = min(max(growth, 0.0), (1 - _LEAST_CONSTANT) * mean / float(levels.mean()))
    return mean - growth * float(levels.mean()), growth
