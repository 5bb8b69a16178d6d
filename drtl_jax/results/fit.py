"""The result of `drtl.fit`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.engine.analysis import Analysis, by_method
from drtl_jax.engine.sampling import resampling
from drtl_jax.errors import MOST_REPLICATES, DataError, check_choice, check_count
from drtl_jax.results.bootstrap import Bootstrap, Interval
from drtl_jax.results.diagnostics.result import Diagnostics
from drtl_jax.results.display import describe, export, text
from drtl_jax.results.display.report import Report
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.inference import influence, intervals, margins, prediction, transforms
from drtl_jax.results.inference.hypotheses import linear_forms
from drtl_jax.results.inference.influence import Influence
from drtl_jax.results.inference.intervals import WaldTest
from drtl_jax.results.sensitivity import Sensitivity
from drtl_jax.speed.replicates import MEMORY


@functools.lru_cache(maxsize=16)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)  # building one takes a twentieth of a small fit


class Fit(Displayed):
    """The target's regression, estimated by one method. Made by `drtl.fit` and `drtl.compare`.

    Attributes:
        method: "dr", "iw" or "imp".
        formula: with any "." written out.
        missing_covariates: the names of X.
        n_source (int): the source's rows in the fit.
        n_target (int): the target's rows in the fit.
        df: a survey design's degrees of freedom; infinite for normal intervals.
        warnings: the text of each warning that the fit gave.
    """

    def __init__(self, analysis: Analysis, warnings: Sequence[str]) -> None:
        study = analysis.prepared.study
        self._analysis, self._names = analysis, analysis.names
        self.method = analysis.method
        self.formula = study.formula
        self.missing_covariates = tuple(study.rows.missing)
        self.n_source, self.n_target = len(study.rows.source), len(study.rows.target)
        self.df = analysis.prepared.df
        self.warnings = tuple(dict.fromkeys(warnings))

    @property
    def params(self) -> pd.Series:
        """The estimates, as a Series by coefficient."""
        return self._series(self._analysis.beta, "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors, as a Series by coefficient."""
        return self._series(self._analysis.errors, "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, as a Series by coefficient."""
        return self._series(intervals.p_values(self._analysis.beta, self._analysis.errors, self.df), "p_value")

    @property
    def integration_error(self) -> pd.Series:
        """Each coefficient's estimated error from integrating over X; zero where that is exact or negligible."""
        return self._series(self._analysis.first.integration_error, "integration_error")

    @property
    def effective_sample_size(self) -> float | None:
        """Kish's effective size of the weighted source; None for IMP, which does not weight it."""
        return self._analysis.first.nuisances.used_by(self.method).effective_sample_size

    @functools.cached_property
    def influence(self) -> Influence:
        """Each row's influence, in `source` and `target`, and the sandwich's `J0`, `xi_eta` and `xi_gamma`."""
        self._analysis.require_errors()
        return influence.influence(self._analysis)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, _index(tuple(self._names)).view(), name=name, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, as a DataFrame."""
        return pd.DataFrame(self._analysis.covariance, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """A DataFrame of `conf_low` and `conf_high` by coefficient, at the level 1 − alpha."""
        return self.tidy(alpha=alpha).set_index("term").rename_axis(None)[["conf_low", "conf_high"]]

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each coefficient. `exponentiate` gives odds or rate ratios, and leaves `std_error`.

        The columns are `term`, `estimate`, `std_error`, `p_value`, `conf_low` and `conf_high`.
        """
        return intervals.tidy(self._names, self._analysis.beta, self._analysis.errors, self.df, alpha, exponentiate)

    def summary(self, exponentiate: bool = False, alpha: float = 0.05) -> Summary:
        """The fit's facts, table and warnings as text, shown as HTML in a notebook."""
        facts = describe.facts(self._analysis) | describe.intervals(alpha, exponentiate, self.df)
        title = f"{describe.METHODS[self.method]} regression in the target"
        return text.summary(title, facts, {"": self.tidy(exponentiate, alpha)}, self.warnings)

    def contrast(self, weights: Any, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Linear combinations, as a tidy table: "2 * age - energy", {"age": 2, "energy": -1}, or a matrix."""
        labels, matrix, constants = linear_forms(weights, self._names)
        errors = intervals.standard_errors(matrix, self._analysis.covariance)
        return intervals.tidy(labels, matrix @ self._analysis.beta - constants, errors, self.df, alpha, exponentiate)

    def wald_test(self, hypotheses: Any) -> WaldTest:
        """A joint test of "sleep = 0, age = energy", a list of names, a term of several columns, or a matrix.

        The result has `statistic`, `df` and `p_value`.
        """
        self._analysis.require_errors()
        _, matrix, constants = linear_forms(hypotheses, self._names)
        covariance = matrix @ self._analysis.covariance @ matrix.T
        return intervals.wald(matrix @ self._analysis.beta - constants, covariance, self.df)

    def transform(self, function: Callable[[Any], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Delta-method inference for a JAX function of the coefficients, as a tidy table.

        It may index its argument by position or by name, and return a number, a vector or a dict of them.
        """
        labels, values, jacobian = transforms.linearised(function, self._names, self._analysis.beta)
        errors = intervals.standard_errors(jacobian, self._analysis.covariance)
        return intervals.tidy(labels, values, errors, self.df, alpha)

    def predict(
        self, frame: Any, scale: prediction.Scale = "response", alpha: float | None = None
    ) -> pd.Series | pd.DataFrame:
        """The regression at rows that have X and Z, as a Series. With `alpha`, a DataFrame that adds the interval."""
        return prediction.predict(self._analysis, frame, scale, alpha)

    def marginal_effects(
        self,
        variable: str,
        scale: margins.Scale = "difference",
        by: str | None = None,
        *,
        alpha: float = 0.05,
        bootstrap: int = 0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A covariate's effect on the outcome's mean, averaged over the target, as a tidy table.

        Each level of a discrete covariate is compared with the reference. A continuous one gets its average slope
        or, for a ratio, the effect of one unit more. A ratio's `std_error` is that of its log.

        Args:
            variable: a covariate in the formula, missing or not.
            scale: "difference", "ratio" or "odds_ratio".
            by: a covariate that the target has, to average within each of its groups.
            bootstrap: replicates for the standard errors; 0 uses the sandwich.
        """
        return margins.effects(self._analysis, variable, scale, margins.Request(by, alpha, bootstrap, seed))

    def marginal_means(
        self, at: Mapping[str, Any], by: str | None = None, *, alpha: float = 0.05, bootstrap: int = 0, seed: int = 0
    ) -> pd.DataFrame:
        """The outcome's mean in the target, had everyone these values, such as {"sleep": [6, 7, 8]}.

        Several covariates' values are crossed. The other options are as in `marginal_effects`.
        """
        return margins.means(self._analysis, at, margins.Request(by, alpha, bootstrap, seed))

    def plot_marginal_means(self, variable: str | None = None, by: str | None = None, *, alpha: float = 0.05) -> Any:
        """`marginal_means` over a covariate's range, as a matplotlib figure. Default: the missing covariate."""
        return margins.plot(self._analysis, variable, margins.Request(by, alpha, 0, 0))

    def efficiency_bound(self) -> pd.DataFrame:
        """The plug-in J0 V0 J0ᵀ at the DR fit: the least variance of √(n + N) (β̂ − β)."""
        return influence.efficiency_bound(by_method(self._analysis, "dr"))

    def bootstrap(
        self,
        replicates: int = 500,
        seed: int = 0,
        *,
        weights: resampling.Weights | None = None,
        executor: Any = None,
        memory: float = MEMORY,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Resample within each sample, and refit both nuisance models and β in every replicate.

        Args:
            replicates: how many. Each depends only on `seed` and its index.
            weights: "multinomial" (Rao–Wu under a survey design), "bayesian", or "multiplier", which uses the
                influence function and no refit. Default: multinomial, or multiplier after cross-fitting.
            executor: a `concurrent.futures.Executor` or Dask client. Default: this machine's devices.
            memory: the working memory that chunks are sized to, in megabytes per device.
            progress: show a bar on long runs. Default: in a terminal or notebook.
        """
        replicates, seed = check_count("replicates", replicates, 2, MOST_REPLICATES), check_count("seed", seed, 0)
        self._analysis.require_errors()
        weights = weights or resampling.default_weights(self._analysis)
        check_choice("weights", weights, resampling.Weights)
        draws = resampling.draws(self._analysis, replicates, seed, weights, memory, executor, progress)
        facts = {"Method": describe.METHODS[self.method]} | describe.facts(self._analysis)
        name = "Rao-Wu rescaled" if weights == "multinomial" and np.isfinite(self.df) else weights
        facts["Standard errors"] = f"{name} bootstrap, {replicates:,} replicates, seed {seed}"
        return Bootstrap(self.params, draws, self.df, seed, weights, facts, self.warnings)

    def diagnostics(self) -> Diagnostics:
        """Overlap, balance, the covariate model's fit, tests of both models, and the split of the variance."""
        return Diagnostics(self._analysis)

    def sensitivity(
        self, shift: Any = None, outcome_shift: Any = None, *, covariate: str | None = None, alpha: float = 0.05
    ) -> Sensitivity:
        """Refit as if the target's X were the source's plus `shift` + `outcome_shift` · Y, given (Y, Z).

        Each is a number or a sequence, and the grid crosses them. They are in X's units or, for a binary X, in
        log-odds. With neither, `outcome_shift` spans a default range. With several missing covariates,
        `covariate` names the one to shift.
        """
        return Sensitivity(self._analysis, shift, outcome_shift, covariate, alpha)

    def report(
        self,
        path: export.Destination,
        *,
        bootstrap: Bootstrap | None = None,
        sensitivity: Sensitivity | None = None,
        exponentiate: bool = False,
        alpha: float = 0.05,
        kind: Interval = "normal",
    ) -> None:
        """Write one self-contained HTML page: estimates, comparison, diagnostics, sensitivity and provenance.

        Pass this fit's `bootstrap` to report its intervals, of that `kind`, or a `sensitivity` on your own grid.
        """
        if bootstrap is not None and not (isinstance(bootstrap, Bootstrap) and bootstrap.params.equals(self.params)):
            raise DataError("bootstrap= takes the result of this fit's bootstrap(). Pass that, or leave it out.")
        if sensitivity is not None and getattr(sensitivity, "_analysis", None) is not self._analysis:
            raise DataError("sensitivity= takes the result of this fit's sensitivity(). Pass that, or leave it out.")
        if bootstrap is None and kind != "normal":
            raise DataError(f"kind={kind!r} is a bootstrap interval. Pass bootstrap= as well.")
        Report(self._analysis, self.warnings, bootstrap, sensitivity, exponentiate, alpha, kind).write(path)
