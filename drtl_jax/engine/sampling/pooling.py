"""One answer from several fits of the same rows, and the degrees of freedom of its intervals.

Repeats of cross-fitting are combined by the median rule. Imputed copies are then pooled by Rubin's rules.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drtl_jax.core.types import Pair

DegreesOfFreedom = float | np.ndarray  # one number for all estimates, or one for each


class Shares(NamedTuple):
    """Each unit's share u of some errors, from which a small sample's degrees of freedom follow."""

    by_unit: np.ndarray  # (estimates, units)
    from_source: np.ndarray  # the source's part of the covariance
    most_in_source: float  # that part counts as the work of at most so many units

    def mapped(self, matrix: np.ndarray) -> "Shares":
        return Shares(matrix @ self.by_unit, matrix @ self.from_source @ matrix.T, self.most_in_source)

    def effective_units(self, weights: np.ndarray) -> np.ndarray:
        """(Σu²)² / Σu⁴, for each row of weights."""
        found = []
        for first in range(0, len(weights), 256):  # a prediction has a row of weights for each of many rows
            some = weights[first : first + 256]
            squares = np.square(some @ self.by_unit)
            variance = squares.sum(axis=1)
            from_source = np.clip(((some @ self.from_source) * some).sum(axis=1), 0, variance)
            fourth_powers = np.maximum(np.square(squares).sum(axis=1), from_source**2 / self.most_in_source)
            found.append(np.divide(variance**2, fourth_powers, out=np.full(len(some), np.inf), where=fourth_powers > 0))
        return np.concatenate([np.zeros(0), *found])


class Errors(NamedTuple):
    """What one split's sampling design makes of an influence function."""

    covariances: Pair[np.ndarray]  # each sample's part
    fourth_powers: np.ndarray  # the sum over all units of their shares of each error, to the fourth
    shares: Shares | None = None  # if the intervals follow from them

    @property
    def covariance(self) -> np.ndarray:
        return self.covariances.source + self.covariances.target


class Imputed(NamedTuple):
    """What the differences between imputed copies add to the errors."""

    copies: int
    between: np.ndarray  # the covariance of the copies' estimates, times 1 + 1 / copies
    total: np.ndarray  # that, plus their mean covariance

    def share(self, weights: np.ndarray) -> np.ndarray:
        """Of each linear combination's variance."""
        between, total = (((weights @ part) * weights).sum(axis=1) for part in (self.between, self.total))
        return np.divide(between, total, out=np.zeros(len(total)), where=total > 0)


class Freedom(NamedTuple):
    """The degrees of freedom of any linear combination of some estimates."""

    design: float = np.inf
    shares: tuple[Shares, ...] = ()  # each split's, for a small sample
    stored: np.ndarray | None = None  # in their place, each estimate's degrees of freedom from a file
    imputed: Imputed | None = None

    @property
    def is_for_a_small_sample(self) -> bool:
        return bool(self.shares) or self.stored is not None

    @property
    def varies(self) -> bool:
        return self.is_for_a_small_sample or self.imputed is not None

    def of(self, weights: np.ndarray) -> DegreesOfFreedom:
        """For each row of weights. With imputed copies, they are Barnard and Rubin's."""
        if not self.varies:
            return self.design
        complete = self.without_gaps(weights)
        if self.imputed is None:
            return complete
        share = self.imputed.share(weights)
        with np.errstate(divide="ignore"):
            observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
            return np.asarray(1 / (share**2 / (self.imputed.copies - 1) + 1 / observed))

    def without_gaps(self, weights: np.ndarray) -> np.ndarray:
        """Had nothing been imputed."""
        found = np.full(len(weights), self.design)
        if self.stored is not None:
            return np.minimum(found, np.where(weights != 0, self.stored, np.inf).min(axis=1))
        if self.shares:
            return np.minimum(found, np.mean([shares.effective_units(weights) for shares in self.shares], axis=0))
        return found

    def missing_information(self, weights: np.ndarray) -> np.ndarray:
        """Rubin's fraction, for each row of weights."""
        share = np.zeros(len(weights)) if self.imputed is None else self.imputed.share(weights)
        return np.asarray(share + (1 - share) * 2 / (self.of(weights) + 3))

    def mapped(self, matrix: np.ndarray) -> "Freedom":
        """For the estimates that this matrix makes of the present ones."""
        imputed = self.imputed
        if imputed is not None:
            imputed = Imputed(imputed.copies, matrix @ imputed.between @ matrix.T, matrix @ imputed.total @ matrix.T)
        return Freedom(self.design, tuple(shares.mapped(matrix) for shares in self.shares), None, imputed)


class Combined(NamedTuple):
    """Estimates, and all that their intervals need."""

    values: np.ndarray
    covariance: np.ndarray
    freedom: Freedom

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.covariance), 0))

    @property
    def df(self) -> DegreesOfFreedom:
        return self.freedom.of(np.eye(len(self.values)))

    def mapped(self, matrix: np.ndarray, values: np.ndarray | None = None) -> "Combined":
        """Linear combinations or, by the delta method, other `values` whose Jacobian is this matrix."""
        values = matrix @ self.values if values is None else values
        return Combined(values, matrix @ self.covariance @ matrix.T, self.freedom.mapped(matrix))


def over_repeats(estimates: Sequence[np.ndarray], errors: Sequence[Errors], design_df: float) -> Combined:
    """The median estimate. Its variance is the median of each repeat's variance plus squared distance from it.

    Medians of whole matrices need not be positive definite, so the correlations stay those of the mean covariance.
    """
    freedom = Freedom(design_df, tuple(each.shares for each in errors if each.shares is not None))
    if len(estimates) == 1:
        return Combined(estimates[0], errors[0].covariance, freedom)
    covariances = np.array([each.covariance for each in errors])
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    middle = np.median(estimates, axis=0)
    wanted = np.median(variances + (np.array(estimates) - middle) ** 2, axis=0)
    mean = variances.mean(axis=0)
    stretch = np.sqrt(np.divide(wanted, mean, out=np.ones(len(mean)), where=mean != 0))
    return Combined(middle, covariances.mean(axis=0) * np.outer(stretch, stretch), freedom)


def over_copies(copies: Sequence[Combined]) -> Combined:
    """Rubin's rules."""
    count = len(copies)
    if count == 1:
        return copies[0]
    values = np.array([copy.values for copy in copies])
    deviations = values - values.mean(axis=0)
    between = (1 + 1 / count) * deviations.T @ deviations / (count - 1)
    total = np.mean([copy.covariance for copy in copies], axis=0) + between
    stored = [copy.freedom.stored for copy in copies if copy.freedom.stored is not None]
    freedom = Freedom(
        design=min(copy.freedom.design for copy in copies),
        shares=tuple(shares for copy in copies for shares in copy.freedom.shares),
        stored=np.mean(stored, axis=0) if stored else None,
        imputed=Imputed(count, between, total),
    )
    return Combined(values.mean(axis=0), total, freedom)
