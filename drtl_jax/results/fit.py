"""The result of `drtl.fit`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.sampling import resampling
from drtl_jax.errors import MOST_REPLICATES, DataError, Finding, check_choice, check_count, worded, words_of
from drtl_jax.results.bootstrap import Bootstrap, Interval
from drtl_jax.results.diagnostics.result import Diagnostics
from drtl_jax.results.display import describe, export, paper
from drtl_jax.results.display.labels import Labels
from drtl_jax.results.display.report import Report, check_destination, curve_sections
from drtl_jax.results.display.table_one import table_one
from drtl_jax.results.estimates import Estimates
from drtl_jax.results.inference import influence, margins, prediction, survival
from drtl_jax.results.inference.coefficients import Coefficients
from drtl_jax.results.inference.influence import Influence
from drtl_jax.results.inference.survival import Contrast
from drtl_jax.results.saving.pickling import Packed, pack, unpack
from drtl_jax.results.sensitivity import Sensitivity
from drtl_jax.speed.replicates import MEMORY


class Fit(Estimates):
    """The target's regression, estimated by one method. Made by `drtl.fit` and `drtl.compare`.

    It has the attributes, tables and tests of `Estimates`, and adds what needs the rows.
    """

    def __init__(self, analysis: Analysis, findings: Sequence[Finding]) -> None:
        study = analysis.prepared.study
        self._analysis = analysis
        self.method = analysis.method.name
        self.formula = study.formula
        self.missing_covariates = tuple(study.rows.missing)
        self.n_source = study.rows.source.totals.used
        self.n_target = study.rows.target.totals.used
        self.df = analysis.freedom.design
        self._findings = tuple(findings)
        self.warnings = words_of(findings)
        self._ratio_name = study.outcome.ratio_name

    def __getstate__(self) -> Packed:
        return pack((self._analysis, self._findings))

    def __setstate__(self, state: Packed) -> None:
        Fit.__init__(self, *unpack(state))

    @functools.cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients.of(self._analysis)

    @property
    def _facts(self) -> dict[str, str]:
        return describe.facts(self._analysis)

    @property
    def endog_names(self) -> str:
        """The outcome's name, under statsmodels' name."""
        return self._analysis.prepared.table.outcome.name

    @property
    def effective_sample_size(self) -> float | None:
        """Kish's effective size of the weighted source; None for IMP, which does not weight it."""
        return sum(self._analysis.effective_sizes) or None

    @functools.cached_property
    def influence(self) -> Influence:
        """Each row's influence, in `source` and `target`, and the sandwich's `J0`, `xi_eta` and `xi_gamma`."""
        self._analysis.check_derived("influence")
        self._analysis.require_errors()
        return influence.influence(self._analysis)

    @property
    def raked_weights(self) -> pd.Series:
        """For raking: weights with which any program's weighted regression of the source gives these estimates.

        They are indexed as the source is, include any survey weights, add up to the target's, and are NaN for a row
        that is not in use. They are made for this one regression, and another program's errors will not be valid.
        """
        self._analysis.check_derived("raked_weights")
        return influence.raked_weights(self._analysis)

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
        return margins.effects(self._analysis, variable, scale, margins.TableOptions(by, alpha, bootstrap, seed))

    def marginal_means(
        self, at: Mapping[str, Any], by: str | None = None, *, alpha: float = 0.05, bootstrap: int = 0, seed: int = 0
    ) -> pd.DataFrame:
        """The outcome's mean in the target, had everyone these values, such as {"sleep": [6, 7, 8]}.

        Several covariates' values are crossed. The other options are as in `marginal_effects`.
        """
        return margins.means(self._analysis, at, margins.TableOptions(by, alpha, bootstrap, seed))

    def plot_marginal_means(self, variable: str | None = None, by: str | None = None, *, alpha: float = 0.05) -> Any:
        """`marginal_means` over a covariate's range, as a matplotlib figure. Default: the missing covariate."""
        return margins.plot(self._analysis, variable, margins.TableOptions(by, alpha, 0, 0))

    def survival(
        self,
        times: Any,
        at: Mapping[str, Any] | None = None,
        *,
        contrast: Contrast | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A Cox fit's survival at these times, averaged over the target, had everyone the values `at`.

        With competing risks, it is the chance of no event of any cause. Intervals are on the log(−log) scale.

        Args:
            times: a number, or several.
            at: such as {"x": [0, 1]}. Several covariates' values are crossed. Default: as observed.
            contrast: "difference" or "ratio", to compare each of the later values with the first. A ratio's
                `std_error` is that of its log.
        """
        return survival.curves(self._analysis, "survival", times, at, contrast, alpha)

    def cumulative_incidence(
        self,
        times: Any,
        at: Mapping[str, Any] | None = None,
        *,
        contrast: Contrast | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """For competing risks, the chance of an event of each `cause` by these times. It is otherwise as `survival`."""
        return survival.curves(self._analysis, "cumulative_incidence", times, at, contrast, alpha)

    def restricted_mean(
        self,
        time: Any,
        at: Mapping[str, Any] | None = None,
        *,
        contrast: Contrast | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean time free of any event, up to this time: the area under `survival`. The options are the same."""
        return survival.curves(self._analysis, "restricted_mean", time, at, contrast, alpha)

    def plot_survival(self, times: Any = None, at: Mapping[str, Any] | None = None, *, alpha: float = 0.05) -> Any:
        """`survival` as a matplotlib figure, with numbers at risk. Default: over the follow-up that all strata have."""
        return survival.plot(self._analysis, "survival", times, at, alpha)

    def plot_cumulative_incidence(
        self, times: Any = None, at: Mapping[str, Any] | None = None, *, alpha: float = 0.05
    ) -> Any:
        """`cumulative_incidence` as a matplotlib figure, with a panel for each cause."""
        return survival.plot(self._analysis, "cumulative_incidence", times, at, alpha)

    def proportional_hazards(self) -> pd.DataFrame:
        """For a Cox fit, tests that each term's hazard ratio, and all together, do not change with time.

        A test of more columns than a survey design has degrees of freedom is NaN.
        """
        return survival.proportional_hazards(self._analysis)

    def efficiency_bound(self) -> pd.DataFrame:
        """The plug-in J0 V0 J0ᵀ at the DR fit: the least variance of √(n + N) (β̂ − β)."""
        return influence.efficiency_bound(self._analysis)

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
                influence function and no refit. Default: multinomial, or multiplier after cross-fitting or on Dask.
            executor: a `concurrent.futures.Executor` or Dask client. Default: this machine's devices.
            memory: the working memory that chunks are sized to, in megabytes per device.
            progress: show a bar on long runs. Default: in a terminal or notebook.
        """
        replicates = check_count(worded("replicates", "--bootstrap"), replicates, 2, MOST_REPLICATES)
        seed = check_count(worded("seed", "--seed"), seed, 0)
        self._analysis.check_derived("bootstrap")
        self._analysis.require_errors()
        weights = weights or resampling.default_weights(self._analysis)
        check_choice("weights", weights, resampling.Weights)
        draws = resampling.draws(self._analysis, replicates, seed, weights, memory, executor, progress)
        facts = {"Method": self._analysis.method.title} | self._facts
        name = "Rao-Wu rescaled" if weights == "multinomial" and np.isfinite(self.df) else weights
        facts["Standard errors"] = f"{name} bootstrap, {replicates:,} replicates, seed {seed}"
        return Bootstrap(self, draws, seed, weights, facts)

    def describe(self, labels: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Table 1."""
        return table_one(self._analysis, Labels(self._analysis, labels))

    def table(
        self,
        labels: Mapping[str, str] | None = None,
        *,
        exponentiate: bool | None = None,
        alpha: float = 0.05,
        bootstrap: Bootstrap | None = None,
        kind: Interval = "normal",
    ) -> pd.DataFrame:
        """The results."""
        self._check_bootstrap(bootstrap, kind)
        if exponentiate is None:
            exponentiate = paper.ratio_name(self._analysis) is not None
        tidy = bootstrap.tidy(exponentiate, alpha, kind) if bootstrap else self.tidy(exponentiate, alpha)
        return paper.results(tidy, Labels(self._analysis, labels), paper.heading(self._analysis, exponentiate, alpha))

    def diagnostics(self) -> Diagnostics:
        """Overlap, balance, the covariate model's fit, tests of both models, and the split of the variance."""
        return Diagnostics(self._analysis)

    def sensitivity(
        self,
        shift: Any = None,
        outcome_shift: Any = None,
        *,
        shift_by: str | Mapping[str, Any] | None = None,
        covariate: str | None = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """Refit as if the target's X were the source's plus `shift` + `outcome_shift` · Y, given (Y, Z).

        Each is a number or a sequence, and the grid crosses them. They are in X's units or, for a binary X, in
        log-odds. With neither, `outcome_shift` spans a default range. With several missing covariates,
        `covariate` names the one to shift.
        """
        return Sensitivity(self._analysis, shift, outcome_shift, shift_by, covariate, alpha)

    def report(
        self,
        path: export.Destination,
        *,
        exposure: str | None = None,
        labels: Mapping[str, str] | None = None,
        bootstrap: Bootstrap | None = None,
        sensitivity: Sensitivity | None = None,
        exponentiate: bool = False,
        alpha: float = 0.05,
        kind: Interval = "normal",
        times: Any = None,
        at: Mapping[str, Any] | None = None,
    ) -> None:
        """Write one self-contained HTML page: estimates, comparison, diagnostics, sensitivity and provenance.

        Pass this fit's `bootstrap` to report its intervals, of that `kind`, or a `sensitivity` on your own grid.
        For a censored outcome, `times` or `at` adds the curves, the restricted mean and their contrasts.
        """
        self._check_bootstrap(bootstrap, kind)
        if sensitivity is not None and getattr(sensitivity, "_analysis", None) is not self._analysis:
            raise DataError("sensitivity= takes the result of this fit's sensitivity(). Pass that, or leave it out.")
        check_destination(path)
        sections = [] if times is None and at is None else curve_sections(self._analysis, times, at, alpha)
        report = Report(self._analysis, self._findings, lambda: bootstrap, sensitivity, exponentiate, alpha, kind)
        report._replace(sections=sections, exposure=exposure, labels=labels).write(path)

    def _check_bootstrap(self, bootstrap: Bootstrap | None, kind: Interval) -> None:
        if bootstrap is not None and not (isinstance(bootstrap, Bootstrap) and bootstrap.params.equals(self.params)):
            raise DataError("bootstrap= takes the result of this fit's bootstrap(). Pass that, or leave it out.")
        if bootstrap is None and kind != "normal":
            raise DataError(f"kind={kind!r} is a bootstrap interval. Pass bootstrap= as well.")
