"""The numbers from which a result's tables and tests are made."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.sampling.pooling import DegreesOfFreedom, Freedom
from drtl_jax.results.inference import intervals
from drtl_jax.results.inference.terms import TermNames, terms_of


class Coefficients(NamedTuple):
    """The arrays hold the estimable terms alone."""

    terms: TermNames
    beta: np.ndarray
    covariance: np.ndarray  # all NaN if the method has no valid standard errors
    integration_error: np.ndarray
    freedom: Freedom = Freedom()

    @classmethod
    def of(cls, analysis: Analysis) -> "Coefficients":
        # A loaded result's covariance is contiguous. Memory layout affects rounding, so this one must be too.
        covariance = np.ascontiguousarray(analysis.covariance)
        return cls(terms_of(analysis), analysis.beta, covariance, analysis.first.integration_error, analysis.freedom)

    @property
    def df(self) -> DegreesOfFreedom:
        """For all the written terms, or for each."""
        df = self.freedom.of(np.eye(len(self.beta)))
        return self.terms.spread(df) if isinstance(df, np.ndarray) else df

    def tidy(self, exponentiate: bool, alpha: float) -> pd.DataFrame:
        """With a row for each written term."""
        spread = self.terms.spread
        table = intervals.tidy(self.terms.written, spread(self.beta), spread(self.errors), self.df, alpha, exponentiate)
        if self.freedom.imputed is None:
            return table
        return table.assign(fmi=spread(self.freedom.missing_information(np.eye(len(self.beta)))))

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def has_errors(self) -> bool:
        return not np.isnan(self.covariance).all()
