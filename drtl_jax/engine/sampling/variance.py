"""From the rows' influence to a covariance, and the matching way to resample."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drtl_jax.core.bootstrap import Bayesian, Multinomial, RaoWu, Scheme
from drtl_jax.core.sandwich import weighted_terms
from drtl_jax.data.study.samples import Rows
from drtl_jax.data.study.survey import Units
from drtl_jax.errors import DataError
from drtl_jax.speed.padding import capacity_for


class Strata(NamedTuple):
    """Units that are numbered stratum by stratum."""

    sizes: np.ndarray
    draws: np.ndarray  # from each, in a resample

    @classmethod
    def end_to_end(cls, parts: Sequence["Strata"]) -> "Strata":
        return cls(np.concatenate([part.sizes for part in parts]), np.concatenate([part.draws for part in parts]))

    @property
    def of_unit(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def inflation(self) -> np.ndarray:
        """For each unit."""
        return np.repeat(self.sizes / np.maximum(self.draws, 1), self.sizes)

    def scheme(self, unit: np.ndarray) -> RaoWu:
        """For rows in these units."""
        first = np.repeat(np.cumsum(self.sizes) - self.sizes, self.draws)
        certain = np.repeat(1 * (self.draws == 0), self.sizes)
        return RaoWu(padded(unit), first, np.repeat(self.sizes, self.draws), self.inflation, certain)


def padded(per_row: np.ndarray) -> np.ndarray:
    *others, rows = per_row.shape
    return np.pad(per_row, [*[(0, 0)] * len(others), (0, capacity_for(rows) - rows)])


@dataclass(frozen=True)
class Independent:
    """Rows drawn independently. `core.sandwich` gives their covariance from sums. In memory, weights are equal."""

    df: float = float("inf")
    inflation: float = 1.0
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
        self._has_persons = design.person is not None
        self._weights = rows.weights / rows.weights.sum()
        cluster = rows.in_use(design.cluster)
        occupied = np.unique(cluster)
        self.clusters = len(occupied)
        self.strata = len(np.unique(design.stratum[occupied]))
        self.df = float(self.clusters - self.strata)
        if self.df < 1:
            remedy = "Merge strata." if self.strata > 1 else "Rows from at least two clusters are needed."
            raise DataError(f"The design has no degrees of freedom: no stratum has rows in two clusters. {remedy}")
        sizes = np.bincount(design.stratum)
        # Measuring a lone cluster from the grand mean is the same as pairing it with an empty one.
        added = (sizes == 1) * (self.survey.single_cluster == "adjust")
        self.layout = Strata(sizes + added, sizes + added - design.is_a_survey)
        # Persons get what independent rows get: no small-sample factor, and normal intervals.
        if not design.is_a_survey:
            self.df = float("inf")
        self.cluster = cluster + (np.cumsum(added) - added)[design.stratum[cluster]]

    def terms(self, values: np.ndarray) -> np.ndarray:
        return self.terms_of_totals(np.array([np.bincount(self.cluster, row * self._weights) for row in values]))

    def terms_of_totals(self, totals: np.ndarray) -> np.ndarray:
        """Independent shares of the error of a mean, from each cluster's weighted total."""
        stratum = self.layout.of_unit
        totals = np.pad(totals, [(0, 0), (0, len(stratum) - totals.shape[1])])
        centred = totals - np.outer(totals.sum(axis=1), np.bincount(self.cluster, self._weights, len(stratum)))
        means = np.array([np.bincount(stratum, row) for row in centred]) / self.layout.sizes
        return (centred - means[:, stratum]) * np.sqrt(self.layout.inflation)

    def scheme(self, bayesian: bool) -> Scheme:
        if bayesian and (self.survey.strata or self.survey.cluster):
            raise DataError("Bayesian weights would ignore the strata and clusters. Use the default weights.")
        return (
            Bayesian(padded(self.cluster) if self._has_persons else None)
            if bayesian
            else self.layout.scheme(self.cluster)
        )


def sampling_of(rows: Rows) -> Independent | Clustered:
    if rows.design is None:
        return Independent()
    if rows.pilot_of:  # each row is a cluster, in one stratum
        return Independent(rows.totals.used - 1.0, rows.totals.given / (rows.totals.given - 1))
    return Clustered(rows, rows.design)
