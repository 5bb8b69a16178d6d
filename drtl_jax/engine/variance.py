"""From the rows' influence to a covariance."""

from dataclasses import dataclass

import numpy as np

from drtl_jax.core.bootstrap import Bayesian, Multinomial, Scheme
from drtl_jax.core.sandwich import weighted_terms


@dataclass(frozen=True)
class Sampling:
    """How one sample was drawn."""

    weights: np.ndarray

    def terms(self, influence: np.ndarray) -> np.ndarray:
        """Independent shares of the error, (coefficients, units), from influence of (coefficients, rows)."""
        return weighted_terms(influence[:, : len(self.weights)], self.weights / self.weights.sum())

    def scheme(self, bayesian: bool) -> Scheme:
        """How the bootstrap resamples it."""
        return Bayesian() if bayesian else Multinomial()

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        size = len(self.weights)
        if self.weights.min() == self.weights.max():  # the same, without a copy of the rows
            rows = influence[:, :size]
            mean = rows.mean(axis=1)
            return (rows @ rows.T / size - np.outer(mean, mean)) / size
        terms = self.terms(influence)
        return terms @ terms.T
