"""From the rows' influence to a covariance, and the matching way to resample."""

from dataclasses import dataclass

import numpy as np

from drtl_jax.core.bootstrap import Bayesian, Multinomial, RaoWu, Scheme
from drtl_jax.core.rows import capacity_for
from drtl_jax.core.sandwich import weighted_terms
from drtl_jax.data.samples import Rows
from drtl_jax.errors import DataError


@dataclass(frozen=True)
class Independent:
    """Rows drawn independently, with equal weights."""

    size: int
    df = float("inf")

    def terms(self, influence: np.ndarray) -> np.ndarray:
        """Independent shares of the error, (coefficients, units), from influence of (coefficients, rows)."""
        return weighted_terms(influence[:, : self.size], np.full(self.size, 1 / self.size))

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        rows = influence[:, : self.size]  # the outer product of `terms`, without a copy of the rows
        mean = rows.mean(axis=1)
        return (rows @ rows.T / self.size - np.outer(mean, mean)) / self.size

    def scheme(self, bayesian: bool) -> Scheme:
        return Bayesian() if bayesian else Multinomial()


class Clustered:
    """Clusters drawn with replacement within strata. Clusters with no row in the fit still count."""

    def __init__(self, rows: Rows) -> None:
        assert rows.design is not None
        design, self._survey = rows.design, rows.design.survey
        self._weights = rows.weights / rows.weights.sum()
        cluster = rows.in_use(design.cluster)
        occupied = np.unique(cluster)
        self.clusters, self.strata = len(occupied), len(np.unique(design.stratum[occupied]))
        self.df = float(self.clusters - self.strata)
        if self.df < 1:
            raise DataError("The design has no degrees of freedom: no stratum has rows in two clusters. Merge strata.")
        sizes = np.bincount(design.stratum)
        # Measuring a lone cluster from the grand mean is the same as pairing it with an empty one.
        added = (sizes == 1) * (self._survey.single_cluster == "adjust")
        self._sizes = sizes + added
        self._cluster = cluster + (np.cumsum(added) - added)[design.stratum[cluster]]
        self._stratum = np.repeat(np.arange(len(sizes)), self._sizes)
        self._inflation = (self._sizes / np.maximum(self._sizes - 1, 1))[self._stratum]

    def terms(self, influence: np.ndarray) -> np.ndarray:
        shares = weighted_terms(influence[:, : len(self._weights)], self._weights)
        totals = np.array([np.bincount(self._cluster, line, len(self._stratum)) for line in shares])
        means = np.array([np.bincount(self._stratum, line) for line in totals]) / self._sizes
        return (totals - means[:, self._stratum]) * np.sqrt(self._inflation)

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        terms = self.terms(influence)
        return terms @ terms.T

    def scheme(self, bayesian: bool) -> Scheme:
        if bayesian and (self._survey.strata or self._survey.cluster):
            raise DataError("Bayesian weights would ignore the strata and clusters. Use the default weights.")
        if bayesian:
            return Bayesian()
        draws, size = self._sizes - 1, len(self._cluster)
        return RaoWu(
            np.pad(self._cluster, (0, capacity_for(size) - size)),
            np.repeat(np.cumsum(self._sizes) - self._sizes, draws),
            np.repeat(self._sizes, draws),
            self._inflation,
            1 * (draws == 0)[self._stratum],
        )


Sampling = Independent | Clustered


def sampling_of(rows: Rows) -> Sampling:
    return Independent(len(rows)) if rows.design is None else Clustered(rows)
