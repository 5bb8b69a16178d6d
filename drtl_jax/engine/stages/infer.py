"""Stage 4: the influence function, and the covariance that each sample's design gives it."""

from typing import NamedTuple

import numpy as np

from drtl_jax.core.sample import ClusteredSample, Sample
from drtl_jax.core.sandwich import Expansion, Influence
from drtl_jax.core.types import Covariance, Pair
from drtl_jax.engine.sampling.units import Linked, Sampling, covariances_of_sum
from drtl_jax.engine.sampling.variance import Clustered, Independent
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.engine.stages.solve import Solved
from drtl_jax.errors import DataError
from drtl_jax.speed import programs


class Inference(NamedTuple):
    expansion: Expansion
    influence: Influence
    covariances: Pair[np.ndarray]  # each sample's part

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariances.source + self.covariances.target))


def infer(prepared: Prepared, solved: Solved) -> Inference:
    expansion, if_independent = programs.sandwich(solved.problem, prepared.samples, solved.solutions)
    influence = Influence(solved.problem, solved.solutions.params, expansion.bread, expansion.effect)
    if isinstance(prepared.sampling.source, Linked):
        return Inference(expansion, influence, covariances_of_sum(prepared.sampling, by_row(prepared, influence)))
    parts = zip(prepared.sampling, prepared.samples, if_independent, strict=True)
    return Inference(expansion, influence, Pair(*(_covariance(influence, *part) for part in parts)))


def by_row(prepared: Prepared, influence: Influence) -> Pair[np.ndarray]:
    """(coefficients, rows) for each sample."""
    return Pair(*(sample.collect(influence) for sample in prepared.in_memory("Each row's influence")))


def _covariance(influence: Influence, sampling: Sampling, sample: Sample, if_independent: Covariance) -> np.ndarray:
    if isinstance(sampling, Independent):
        return sampling.inflation * np.asarray(if_independent)
    if not (isinstance(sampling, Clustered) and isinstance(sample, ClusteredSample)):
        raise DataError("A survey design needs each cluster's sum, and this sample gives none. Hold it in memory.")
    terms = sampling.terms_of_totals(np.asarray(sample.sum_by_cluster(influence)))
    return terms @ terms.T
