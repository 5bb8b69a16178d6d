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
        """The covariance of the draws.

        Returns:
            A DataFrame, with a row and a column for each coefficient.

        Examples:
            >>> boot = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated()).bootstrap(200)
            >>> boot.cov_params().round(2)
                       Intercept     x    z2    z3
            Intercept       0.06 -0.04 -0.02  0.01
            x              -0.04  0.03  0.02 -0.01
            z2             -0.02  0.02  0.03 -0.01
            z3              0.01 -0.01 -0.01  0.02
        """
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05, kind: Interval = "normal") -> pd.DataFrame:
        """Confidence intervals from the draws.

        Args:
            alpha: 0.05 gives 95% intervals.
            kind: "normal", "percentile", "basic", or "simultaneous" (sup-t), which covers all coefficients at once.

        Returns:
            A DataFrame of `conf_low` and `conf_high`, by coefficient.

        Raises:
            DataError: if `alpha` or `kind` is not valid.

        Examples:
            >>> boot = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated()).bootstrap(200)
            >>> boot.conf_int(kind="percentile").round(2)
                       conf_low  conf_high
            Intercept     -1.54      -0.66
            x              1.36       2.05
            z2             1.54       2.18
            z3            -0.79      -0.32
        """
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
        """As `Fit.tidy`. The p-values come from the bootstrap standard errors, whatever the interval.

        Args:
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.
            alpha: 0.05 gives 95% intervals.
            kind: "normal", "percentile", "basic", or "simultaneous" (sup-t), which covers all coefficients at once.

        Returns:
            A table like that of `Fit.tidy`.

        Raises:
            DataError: if `alpha` or `kind` is not valid.

        Examples:
            >>> boot = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated()).bootstrap(200)
            >>> boot.tidy().round(2)
                    term  estimate  std_error  p_value  conf_low  conf_high
            0  Intercept     -1.10       0.23      0.0     -1.56      -0.64
            1          x      1.70       0.18      0.0      1.34       2.06
            2         z2      1.84       0.16      0.0      1.53       2.15
            3         z3     -0.56       0.12      0.0     -0.80      -0.32
        """
        table = intervals.tidy(self.params.index, self.params.to_numpy(), self.bse.to_numpy(), self._df, alpha)
        table[["conf_low", "conf_high"]] = self.conf_int(alpha, kind).to_numpy()
        return intervals.exponentiated(table) if exponentiate else table

    def summary(self, exponentiate: bool = False, alpha: float = 0.05, kind: Interval = "normal") -> Summary:
        """As `Fit.summary`, with the bootstrap's standard errors and intervals.

        Args:
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.
            alpha: 0.05 gives 95% intervals.
            kind: "normal", "percentile", "basic", or "simultaneous" (sup-t), which covers all coefficients at once.

        Returns:
            Text, which a notebook shows as HTML.

        Raises:
            DataError: if `alpha` or `kind` is not valid.

        Examples:
            >>> boot = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated()).bootstrap(200)
            >>> boot.summary().splitlines()[0]
            'Bootstrap of the regression in the target'
        """
        facts = self._facts | describe.intervals(alpha, exponentiate, self._freedom, kind)
        tables = describe.coefficient_tables(self._ratio_name, self.tidy(exponentiate, alpha, kind), exponentiate)
        return text.summary("Bootstrap of the regression in the target", facts, tables, self.warnings)
