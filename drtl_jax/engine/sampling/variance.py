"""From the rows' influence to a covariance, and the matching way to resample."""

from dataclasses import dataclass

import numpy as np

from drtl_jax.core.bootstrap import Bayesian, Multinomial, RaoWu, Scheme
from drtl_jax.core.sandwich import weighted_terms
from drtl_jax.data.samples import Rows
from drtl_jax.data.survey import Units
from drtl_jax.errors import DataError
from drtl_jax.speed.padding import capacity_for


@dataclass(frozen=True)
class Independent:
    """Rows drawn independently, with equal weights. `core.sandwich` gives their covariance from sums."""

    df = float("inf")
    cluster = None

    def terms(self, values: np.ndarray) -> np.ndarray:
        """Independent shares of the error of a mean, (values, units), from (values, rows)."""
        return np.asarray(weighted_terms(values, np.full(values.shape[1], 1 / values.shape[1])))

    def scheme(self, bayesian: bool) -> Scheme:
        return Bayesian() if bayesian else Multinomial()


class Clustered:
    """Clusters drawn with replacement within strata. Clusters with no row in the fit still count."""

    def __init__(self, rows: Rows, design: Units) -> None:
        self.survey = design.survey
        self._weights = rows.weights / rows.weights.sum()
        cluster = rows.in_use(design.cluster)
        occupied = np.unique(cluster)
        self.clusters, self.strata = len(occupied), len(np.unique(design.stratum[occupied]))
        self.df = float(self.clusters - self.strata)
        if self.df < 1:
            raise DataError("The design has no degrees of freedom: no stratum has rows in two clusters. Merge strata.")
        sizes = np.bincount(design.stratum)
        # Measuring a lone cluster from the grand mean is the same as pairing it with an empty one.
        added = (sizes == 1) * (self.survey.single_cluster == "adjust")
        self._sizes = sizes + added
        self.cluster = cluster + (np.cumsum(added) - added)[design.stratum[cluster]]
        self._stratum = np.repeat(np.arange(len(sizes)), self._sizes)
        self._inflation = (self._sizes / np.maximum(self._sizes - 1, 1))[self._stratum]

    def terms(self, values: np.ndarray) -> np.ndarray:
        return self.terms_of_totals(np.array([np.bincount(self.cluster, line * self._weights) for line in values]))

    def terms_of_totals(self, totals: np.ndarray) -> np.ndarray:
        """Independent shares of the error of a mean, from each cluster's weighted total."""
        totals = np.pad(totals, [(0, 0), (0, len(self._stratum) - totals.shape[1])])
        centred = totals - np.outer(totals.sum(axis=1), np.bincount(self.cluster, self._weights, len(self._stratum)))
        means = np.array([np.bincount(self._stratum, line) for line in centred]) / self._sizes
        return (centred - means[:, self._stratum]) * np.sqrt(self._inflation)

    def scheme(self, bayesian: bool) -> Scheme:
        if bayesian and (self.survey.strata or self.survey.cluster):
            raise DataError("Bayesian weights would ignore the strata and clusters. Use the default weights.")
        if bayesian:
            return Bayesian()
        draws, size = self._sizes - 1, len(self.cluster)
        return RaoWu(
            np.pad(self.cluster, (0, capacity_for(size) - size)),
            np.repeat(np.cumsum(self._sizes) - self._sizes, draws),
            np.repeat(self._sizes, draws),
            self._inflation,
            1 * (draws == 0)[self._stratum],
        )


Sampling = Independent | Clustered


def sampling_of(rows: Rows) -> Sampling:
    return Independent() if rows.design is None else Clustered(rows, rows.design)


def covariance_of_mean(sampling: Sampling, values: np.ndarray) -> np.ndarray:
    """For (values, rows) that are at hand."""
    terms = sampling.terms(values)
    return terms @ terms.T
