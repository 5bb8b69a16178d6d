"""The numbers from which a result's tables and tests are made."""

from typing import NamedTuple

import numpy as np

from drtl_jax.results.inference.terms import TermNames


class Coefficients(NamedTuple):
    """The arrays hold the estimable terms alone."""

    terms: TermNames
    beta: np.ndarray
    covariance: np.ndarray  # all NaN if the method has no valid standard errors
    integration_error: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def has_errors(self) -> bool:
        return not np.isnan(self.covariance).all()
