"""The result of `drtl.fit`."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.core.equations import Method
from drtl_jax.engine.analysis import Analysis
from drtl_jax.results import describe, inference, influence, prediction, text
from drtl_jax.results.inference import WaldTest
from drtl_jax.results.influence import Influence
from drtl_jax.results.text import Summary


class Fit:
    """The target's regression, estimated by one method. Made by `drtl.fit` and `drtl.compare`."""

    def __init__(self, analysis: Analysis, method: Method, warnings: Sequence[str]) -> None:
        self._analysis, self._solved = analysis, analysis.solve(method)
        self._names = analysis.regression.names
        self.method = method
        self.formula = analysis.formula
        self.missing_covariates = tuple(analysis.samples.missing)
        self.n_source, self.n_target = len(analysis.samples.source), len(analysis.samples.target)
        self.df = float("inf")
        self.warnings = tuple(warnings)

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._solved.beta, self._names, name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(self._errors, self._names, name="std_error")

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(inference.p_values(self._solved.beta, self._errors, self.df), self._names, name="p_value")

    @property
    def integration_error(self) -> pd.Series:
        """Each coefficient's estimated error from integrating over X; zero where that is exact or negligible."""
        return pd.Series(self._solved.integration_error, self._names, name="integration_error", copy=True)

    @property
    def effective_sample_size(self) -> float | None:
        """Kish's effective size of the weighted source; None for IMP, which does not weight it."""
        return None if self.method == "imp" else self._analysis.effective_sample_size

    @functools.cached_property
    def influence(self) -> Influence:
        return influence.influence(self._analysis, self._solved)

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self._solved.covariance))

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._solved.covariance, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return self.tidy(alpha=alpha).set_index("term").rename_axis(None)[["conf_low", "conf_high"]]

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each coefficient. `exponentiate` gives odds or rate ratios, and leaves `std_error`."""
        return inference.tidy(self._names, self._solved.beta, self._errors, self.df, alpha, exponentiate)

    def summary(self, exponentiate: bool = False, alpha: float = 0.05) -> Summary:
        facts = describe.facts(self._analysis, [self.method]) | describe.intervals(alpha, exponentiate)
        title = f"{describe.METHODS[self.method]} regression in the target"
        return text.summary(title, facts, {"": self.tidy(exponentiate, alpha)}, self.warnings)

    def contrast(self, weights: Any, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Linear combinations, as a tidy table: "2 * age - energy", {"age": 2, "energy": -1}, or a matrix."""
        labels, matrix, constants = inference.linear_forms(weights, self._names)
        errors = inference.standard_errors(matrix, self._solved.covariance)
        return inference.tidy(labels, matrix @ self._solved.beta - constants, errors, self.df, alpha, exponentiate)

    def wald_test(self, hypotheses: Any) -> WaldTest:
        """A joint test of "sleep = 0, age = energy", a list of names, a term of several columns, or a matrix."""
        _, matrix, constants = inference.linear_forms(hypotheses, self._names)
        covariance = matrix @ self._solved.covariance @ matrix.T
        return inference.wald(matrix @ self._solved.beta - constants, covariance, self.df)

    def predict(
        self, frame: Any, scale: prediction.Scale = "response", alpha: float | None = None
    ) -> pd.Series | pd.DataFrame:
        """The regression at rows that have X and Z. With `alpha`, a table that adds the interval."""
        return prediction.predict(self._analysis, self._solved, frame, scale, alpha, self.df)

    def efficiency_bound(self) -> pd.DataFrame:
        """The plug-in J0 V0 J0ᵀ at the DR fit: the least variance of √(n + N) (β̂ − β)."""
        return influence.efficiency_bound(self._analysis)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
