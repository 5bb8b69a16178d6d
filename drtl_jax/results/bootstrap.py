"""The result of `fit.bootstrap`."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from drtl_jax.errors import ConvergenceError, Finding, Kind, check_choice, warn, worded
from drtl_jax.results.display import describe, text
from drtl_jax.results.display.tabled import Tabled
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.estimates import Estimates
from drtl_jax.results.inference import intervals, spread

Interval = Literal["normal", "percentile", "basic", "simultaneous"]


class Bootstrap(Displayed, Tabled):
    """Bootstrap draws of the coefficients. Made by `Fit.bootstrap`.

    Attributes:
        params (pd.Series): the fit's own estimates.
        draws: indexed by replicate, without those that failed. A term that is not estimable has a column of NaN.
        replicates (int): how many were drawn.
        failed (int): how many of them failed.
        seed (int): the seed that they were drawn from.
        weights (str): "multinomial", "bayesian" or "multiplier".
        warnings (tuple[str, ...]): the fit's, and any of failed replicates or of disagreement with the sandwich.
    """

    def __init__(self, fit: Estimates, draws: np.ndarray, seed: int, weights: str, facts: Mapping[str, str]) -> None:
        succeeded = np.isfinite(draws).all(axis=1)
        self.params = fit.params
        self.replicates = len(draws)
        self.failed = int((~succeeded).sum())
        numbers = pd.Index(np.flatnonzero(succeeded), name="replicate")
        self.draws = pd.DataFrame(fit._coefficients.terms.spread(draws[succeeded]), numbers, self.params.index)
        self.seed = seed
        self.weights = weights
        self.warnings = fit.warnings
        self._freedom = fit._coefficients.freedom
        self._df = fit._coefficients.df
        self._findings = fit._findings
        self._ratio_name = fit._ratio_name
        self._outcome = fit.endog_names
        self._n_target = fit.n_target
        self._facts = {**facts, "Failed replicates": f"{self.failed:,}"}
        self._call = f"bootstrap({self.replicates}, seed={seed}, weights={weights!r})"
        if self.failed:
            bayesian = worded("Bayesian weights", "Bayesian weights (--bootstrap-weights bayesian)")
            message = (
                f"{self.failed:,} of {self.replicates:,} bootstrap replicates failed and are left out, so the "
                "intervals may be too narrow. A resample fails when it loses a rare level, separates, or has no "
                f"overlap. Merge rare levels, or use {bayesian}, which leave no row out."
            )
            if len(self.draws) < 2:
                raise ConvergenceError(message)
            self._warn(Finding(Kind.FAILED_REFITS, message))
        coefficients = fit._coefficients
        if disagreement := spread.disagreement(coefficients.terms.estimable, draws[succeeded], coefficients.errors):
            self._warn(Finding(Kind.ERRORS_DISAGREE, disagreement))

    def _warn(self, finding: Finding) -> None:
        warn(*finding)
        self._findings += (finding,)
        self.warnings += (finding.words,)

    @property
    def nobs(self) -> int:
        return self._n_target

    @property
    def endog_names(self) -> str:
        return self._outcome

    @property
    def cov_type(self) -> str:
        return "bootstrap"

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each coefficient's draws."""
        return self.draws.std().rename("std_error")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05, kind: Interval = "normal") -> pd.DataFrame:
        """Intervals. "simultaneous" (sup-t) ones cover all coefficients at once with probability 1 − alpha."""
        check_choice("kind", kind, Interval)
        critical = intervals.critical_value(alpha, self._df)
        if kind == "simultaneous":
            critical = ((self.draws - self.params).abs() / self.bse).max(axis=1).quantile(1 - alpha)
            if np.isfinite(self._df).any():  # widened as t widens the normal
                critical = intervals.critical_value(2 * special.ndtr(-critical), self._df)
        low, high = self.params - critical * self.bse, self.params + critical * self.bse
        if kind in ("percentile", "basic"):
            low, high = self.draws.quantile(alpha / 2), self.draws.quantile(1 - alpha / 2)
        if kind == "basic":
            low, high = 2 * self.params - high, 2 * self.params - low
        return pd.DataFrame({"conf_low": low, "conf_high": high})

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05, kind: Interval = "normal") -> pd.DataFrame:
        """As `Fit.tidy`. The p-values come from the bootstrap standard errors, whatever the interval."""
        table = intervals.tidy(self.params.index, self.params.to_numpy(), self.bse.to_numpy(), self._df, alpha)
        table[["conf_low", "conf_high"]] = self.conf_int(alpha, kind).to_numpy()
        return intervals.exponentiated(table) if exponentiate else table

    def summary(self, exponentiate: bool = False, alpha: float = 0.05, kind: Interval = "normal") -> Summary:
        """As `Fit.summary`, with the bootstrap's standard errors and intervals."""
        facts = self._facts | describe.intervals(alpha, exponentiate, self._freedom, kind)
        tables = describe.coefficient_tables(self._ratio_name, self.tidy(exponentiate, alpha, kind), exponentiate)
        return text.summary("Bootstrap of the regression in the target", facts, tables, self.warnings)
