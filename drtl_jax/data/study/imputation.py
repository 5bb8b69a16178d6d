"""Multiple imputation by chained equations, on plain arrays. Every gap takes the value of a donor row.

So a column keeps its type, its levels and its observed range. A number's donor is found by predictive mean matching.
A factor's level is drawn by logistic regressions, each of one level against those after it. The regressions'
parameters are drawn from their posteriors, which makes the imputations proper.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

CYCLES = 5  # through the columns; as in mice
NEIGHBOURS = 5  # among which a number's donor is drawn; as in mice
_RIDGE = 1e-5  # for each row; it only keeps collinear predictors from stopping a linear regression
_PRIOR_SD = 5.0  # of a log odds ratio, between two levels or across two standard deviations
_MOST_NEWTON_STEPS = 25


class Incomplete(NamedTuple):
    """A column, which may have gaps."""

    values: np.ndarray  # numbers, or a factor's codes; any value in a gap
    observed: np.ndarray
    is_factor: bool

    def of_rows(self, rows: np.ndarray) -> "Incomplete":
        return self._replace(values=self.values[rows], observed=self.observed[rows])

    def as_predictors(self) -> np.ndarray:
        """(rows, columns), centred: a factor's indicators, or a number over twice its standard deviation."""
        seen = self.values[self.observed]
        if self.is_factor:
            indicators = 1.0 * (self.values[:, None] == np.unique(seen)[None, 1:])
            return indicators - indicators[self.observed].mean(axis=0)
        return ((self.values - seen.mean()) / (2 * seen.std() or 1.0))[:, None]


def draw_donors(columns: Sequence[Incomplete], rng: np.random.Generator) -> list[np.ndarray]:
    """For each column, the row whose value each row takes. A row that has a value is its own donor."""
    donors = [np.arange(len(column.values)) for column in columns]
    incomplete = [place for place, column in enumerate(columns) if not column.observed.all()]
    for place in incomplete:
        observed = columns[place].observed
        donors[place][~observed] = rng.choice(np.flatnonzero(observed), (~observed).sum())
    encoded = [column.as_predictors() for column in columns]
    filled = [predictors[rows] for predictors, rows in zip(encoded, donors, strict=True)]
    intercept = np.ones((len(donors[0]), 1))
    for place in incomplete * (CYCLES if len(incomplete) > 1 else 1):
        values, observed, is_factor = columns[place]
        predictors = np.hstack([intercept, *filled[:place], *filled[place + 1 :]])
        draw = _by_level if is_factor else _by_matching
        chosen = draw(values[observed], predictors[observed], predictors[~observed], rng)
        donors[place][~observed] = np.flatnonzero(observed)[chosen]
        filled[place] = encoded[place][donors[place]]
    return donors


def _by_matching(values: np.ndarray, known: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row of the predictors `wanted`, one of the `known` rows whose predicted value is nearest."""
    rows, width = known.shape
    precision = known.T @ known + _RIDGE * rows * np.eye(width)
    standardised = (values - values.mean()) / (values.std() or 1.0)
    estimate = np.linalg.solve(precision, standardised @ known)
    fitted = known @ estimate
    variance = np.square(standardised - fitted).sum() / rng.chisquare(max(rows - width, 1))
    predicted = wanted @ (estimate + np.sqrt(variance) * _normal_with(precision, rng))

    order = np.argsort(fitted.round(9), kind="stable")
    in_order = fitted.round(9)[order]
    reach = min(2 * NEIGHBOURS, rows)
    first = np.clip(np.searchsorted(in_order, predicted) - NEIGHBOURS, 0, rows - reach)
    distances = np.abs(in_order[first[:, None] + np.arange(reach)] - predicted[:, None])
    rank = rng.integers(min(NEIGHBOURS, rows), size=len(wanted))
    neighbour = first + np.argsort(distances, axis=1, kind="stable")[np.arange(len(wanted)), rank]

    # With discrete predictors, many rows tie. All of them are donors then, with Bayesian bootstrap weights.
    cumulative = np.r_[0.0, np.cumsum(rng.exponential(size=rows))]
    low = cumulative[np.searchsorted(in_order, in_order[neighbour], "left")]
    high = cumulative[np.searchsorted(in_order, in_order[neighbour], "right")]
    return np.asarray(order[np.searchsorted(cumulative[1:-1], rng.uniform(low, high), "right")])


def _by_level(codes: np.ndarray, known: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row of the predictors `wanted`, a `known` row that has the level drawn."""
    levels, first_rows = np.unique(codes, return_index=True)
    chosen = np.full(len(wanted), first_rows[-1])
    undecided = np.ones(len(wanted), bool)
    for level, row in zip(levels[:-1], first_rows[:-1], strict=True):
        remaining = codes >= level
        slopes = _logistic_draw(codes[remaining] == level, known[remaining], rng)
        takes_it = undecided & (rng.random(len(wanted)) < expit(wanted @ slopes))
        chosen[takes_it] = row
        undecided &= ~takes_it
    return chosen


def _logistic_draw(event: np.ndarray, predictors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From the normal approximation to the posterior. The weak prior keeps it finite under separation."""
    prior = np.eye(predictors.shape[1]) / _PRIOR_SD**2
    slopes = np.zeros(len(prior))
    for _ in range(_MOST_NEWTON_STEPS):
        chance = expit(predictors @ slopes)
        precision = (predictors.T * (chance * (1 - chance))) @ predictors + prior
        gradient = (event - chance) @ predictors - prior @ slopes
        step = np.linalg.solve(precision, gradient)
        slopes += step
        if step @ gradient < 0.01:  # the step was under a tenth of a standard error
            break
    return slopes + _normal_with(precision, rng)


def _normal_with(precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(len(precision)))
