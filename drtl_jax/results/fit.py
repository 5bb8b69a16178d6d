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
        """The regression at rows that have X and Z.

        Args:
            frame: the rows.
            scale: "response" for the outcome's mean, or "link" for the linear predictor.
            alpha: give it for intervals, such as 0.05 for 95% ones.

        Returns:
            A Series or, with `alpha`, a DataFrame. A row with a missing value gives NaN, with a warning.

        Raises:
            DataError: if a column is lacking, a level is new, or the model has no such prediction.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.predict({"x": 1.0, "z2": 0.0, "z3": 0.0}, alpha=0.05).round(2)
               estimate  conf_low  conf_high
            0      0.65       0.6       0.69
        """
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
            alpha: 0.05 gives 95% intervals.
            bootstrap: replicates for the standard errors; 0 uses the sandwich.
            seed: of the bootstrap.

        Returns:
            A table like that of `tidy`, with a row for each contrast and group.

        Raises:
            DataError: for a censored outcome, a score that models no mean, or a slope that does not exist.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.marginal_effects("x")[["estimate", "conf_low", "conf_high"]].round(3)
               estimate  conf_low  conf_high
            0     0.268      0.22      0.316
        """
        return margins.effects(self._analysis, variable, scale, margins.TableOptions(by, alpha, bootstrap, seed))

    def marginal_means(
        self, at: Mapping[str, Any], by: str | None = None, *, alpha: float = 0.05, bootstrap: int = 0, seed: int = 0
    ) -> pd.DataFrame:
        """The outcome's mean in the target, had everyone these values.

        Args:
            at: such as {"sleep": [6, 7, 8]}. Several covariates' values are crossed.
            by: a covariate that the target has, to average within each of its groups.
            alpha: 0.05 gives 95% intervals.
            bootstrap: replicates for the standard errors; 0 uses the sandwich.
            seed: of the bootstrap.

        Returns:
            A table with the values, the `estimate`, its `std_error` and its interval.

        Raises:
            DataError: for a censored outcome, a score that models no mean, or a name that is not a covariate.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.marginal_means({"x": [0, 1]}).round(2)
               x  estimate  std_error  conf_low  conf_high
            0  0      0.38       0.03      0.31       0.44
            1  1      0.64       0.02      0.61       0.68
        """
        return margins.means(self._analysis, at, margins.TableOptions(by, alpha, bootstrap, seed))

    def plot_marginal_means(self, variable: str | None = None, by: str | None = None, *, alpha: float = 0.05) -> Any:
        """Draw `marginal_means` over a covariate's range.

        Args:
            variable: default: the missing covariate.
            by: a covariate that the target has, for a curve in each of its groups.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A matplotlib figure.

        Raises:
            DataError: as `marginal_means` does.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.plot_marginal_means("x").savefig("means.png")
        """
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
            contrast: "difference" or "ratio", to compare each of the later values with the first. A ratio's `std_error`
                is that of its log.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A table with the values, the `time`, the `estimate`, its `std_error` and its interval.

        Raises:
            DataError: if the outcome is not censored, or a time lies beyond the follow-up.

        Examples:
            >>> source, target = (rows.assign(time=1 + rows.index % 9) for rows in drtl.datasets.simulated())
            >>> fit = drtl.fit("Surv(time, y) ~ x + z2", source, target)
            >>> fit.survival([3, 6]).round(2)
               time  estimate  std_error  conf_low  conf_high
            0   3.0      0.76       0.02      0.72       0.79
            1   6.0      0.47       0.02      0.43       0.51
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
        """For competing risks, the chance of an event of each cause by these times, averaged over the target.

        Args:
            times: a number, or several.
            at: such as {"x": [0, 1]}, had everyone these values. Default: as observed.
            contrast: as for `survival`.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A table like that of `survival`, with a column `cause`.

        Raises:
            DataError: if the outcome is not `CompetingRisks(...)`, or a time lies beyond the follow-up.

        Examples:
            >>> source, target = (
            ...     rows.assign(time=1 + rows.index % 9, cause=rows.y * (1 + rows.index % 2))
            ...     for rows in drtl.datasets.simulated()
            ... )
            >>> fit = drtl.fit("CompetingRisks(time, cause) ~ x + z2", source, target)
            >>> fit.cumulative_incidence(6).round(2)
               cause  time  estimate  std_error  conf_low  conf_high
            0      1   6.0      0.26       0.02      0.23       0.30
            1      2   6.0      0.26       0.02      0.22       0.29
        """
        return survival.curves(self._analysis, "cumulative_incidence", times, at, contrast, alpha)

    def restricted_mean(
        self,
        time: Any,
        at: Mapping[str, Any] | None = None,
        *,
        contrast: Contrast | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean time free of any event: the area under `survival`.

        Args:
            time: where the area ends.
            at: such as {"x": [0, 1]}, had everyone these values. Default: as observed.
            contrast: as for `survival`.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A table like that of `survival`.

        Raises:
            DataError: if the outcome is not censored, or a time lies beyond the follow-up.

        Examples:
            >>> source, target = (rows.assign(time=1 + rows.index % 9) for rows in drtl.datasets.simulated())
            >>> fit = drtl.fit("Surv(time, y) ~ x + z2", source, target)
            >>> fit.restricted_mean(6).round(2)
               time  estimate  std_error  conf_low  conf_high
            0   6.0      4.75       0.07      4.62       4.88
        """
        return survival.curves(self._analysis, "restricted_mean", time, at, contrast, alpha)

    def plot_survival(self, times: Any = None, at: Mapping[str, Any] | None = None, *, alpha: float = 0.05) -> Any:
        """Draw `survival`, with the target's numbers at risk.

        Args:
            times: default: over the follow-up that all strata have.
            at: such as {"x": [0, 1]}, had everyone these values. Default: as observed.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A matplotlib figure.

        Raises:
            DataError: if the outcome is not censored, or a time lies beyond the follow-up.

        Examples:
            >>> source, target = (rows.assign(time=1 + rows.index % 9) for rows in drtl.datasets.simulated())
            >>> fit = drtl.fit("Surv(time, y) ~ x + z2", source, target)
            >>> fit.plot_survival(at={"x": [0, 1]}).savefig("survival.png")
        """
        return survival.plot(self._analysis, "survival", times, at, alpha)

    def plot_cumulative_incidence(
        self, times: Any = None, at: Mapping[str, Any] | None = None, *, alpha: float = 0.05
    ) -> Any:
        """Draw `cumulative_incidence`, with a panel for each cause.

        Args:
            times: default: over the follow-up that all strata have.
            at: such as {"x": [0, 1]}, had everyone these values. Default: as observed.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A matplotlib figure.

        Raises:
            DataError: as `cumulative_incidence` does.

        Examples:
            >>> source, target = (
            ...     rows.assign(time=1 + rows.index % 9, cause=rows.y * (1 + rows.index % 2))
            ...     for rows in drtl.datasets.simulated()
            ... )
            >>> fit = drtl.fit("CompetingRisks(time, cause) ~ x + z2", source, target)
            >>> fit.plot_cumulative_incidence().savefig("incidence.png")
        """
        return survival.plot(self._analysis, "cumulative_incidence", times, at, alpha)

    def proportional_hazards(self) -> pd.DataFrame:
        """For a Cox fit, test that each term's hazard ratio, and all together, do not change with time.

        Returns:
            A table of the tests. One of more columns than a survey design has degrees of freedom is NaN.

        Raises:
            DataError: if the outcome is not censored.

        Examples:
            >>> source, target = (rows.assign(time=1 + rows.index % 9) for rows in drtl.datasets.simulated())
            >>> fit = drtl.fit("Surv(time, y) ~ x + z2", source, target)
            >>> fit.proportional_hazards().round(2)
                    term  statistic  df  p_value
            0          x       3.84   1     0.05
            1         z2       5.41   1     0.02
            2  all terms       5.61   2     0.06
        """
        return survival.proportional_hazards(self._analysis)

    def efficiency_bound(self) -> pd.DataFrame:
        """The plug-in J0 V0 J0ᵀ at the DR fit: the least variance of √(n + N) (β̂ − β).

        Returns:
            A DataFrame, with a row and a column for each coefficient.

        Raises:
            DataError: unless there are two independent samples, with no censoring and no imputed gaps.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> round(float(fit.efficiency_bound().loc["x", "x"]))
            50
        """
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
            seed: the same seed gives the same replicates.
            weights: "multinomial" (Rao–Wu under a survey design), "bayesian", or "multiplier", which uses the influence
                function and no refit. Default: multinomial, or multiplier after cross-fitting or on Dask.
            executor: a `concurrent.futures.Executor` or Dask client. Default: this machine's devices.
            memory: the working memory that chunks are sized to, in megabytes per device.
            progress: show a bar on long runs. Default: in a terminal or notebook.

        Returns:
            A `Bootstrap`.

        Raises:
            DataError: with imputed gaps, or weights that the design cannot take.
            ConvergenceError: if nearly all replicates fail.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.bootstrap(200).bse.round(2)
            Intercept    0.23
            x            0.18
            z2           0.16
            z3           0.12
            Name: std_error, dtype: float64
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
        """Table 1: each variable in each sample, before and after weighting, with the events and the missing counts.

        Means and percentages are of the observed values in the rows of the fit, under any survey weights. Counts are
        unweighted. Missing counts include rows that were dropped or imputed. With `person=`, each person counts once.

        Args:
            labels: words for the variables, such as {"bmi": "Body mass index"}. Default: those of the data files.

        Returns:
            A DataFrame of text, for `drtl.write_table`. IMP has no weighted column.

        Raises:
            DataError: on Dask, or if `labels` names no column.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.describe({"z2": "Age"}).iloc[:, :4]
                     Variable          Source Source, weighted         Target
            0               N             860                             640
            1        y, n (%)     447 (52.0%)          (72.0%)    461 (72.0%)
            2    x, mean (SD)   1.284 (0.750)    1.189 (0.746)   not measured
            3  Age, mean (SD)  −0.106 (0.984)    0.107 (0.976)  0.107 (0.984)
            4   z3, mean (SD)     0.04 (1.03)     −0.18 (1.03)   −0.18 (0.93)
        """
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
        """The results as a paper shows them: terms in words, reference levels, and no intercept.

        Args:
            labels: words for the variables, such as {"bmi": "Body mass index"}. Default: those of the data files.
            exponentiate: default: if that gives odds, rate, risk or hazard ratios.
            alpha: 0.05 gives 95% intervals.
            bootstrap: this fit's, to show its intervals.
            kind: of those intervals.

        Returns:
            A DataFrame of text, for `drtl.write_table`. `tidy` has the numbers.

        Raises:
            DataError: if `labels` names no column, or the bootstrap is another fit's.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.table({"x": "Sleep, hours"})
                       Term  Odds ratio (95% CI)       p
            0  Sleep, hours  5.49 (3.85 to 7.83)  <0.001
            1            z2  6.31 (4.57 to 8.71)  <0.001
            2            z3  0.57 (0.45 to 0.72)  <0.001
        """
        self._check_bootstrap(bootstrap, kind)
        if exponentiate is None:
            exponentiate = paper.ratio_name(self._analysis) is not None
        tidy = bootstrap.tidy(exponentiate, alpha, kind) if bootstrap else self.tidy(exponentiate, alpha)
        return paper.results(tidy, Labels(self._analysis, labels), paper.heading(self._analysis, exponentiate, alpha))

    def diagnostics(self) -> Diagnostics:
        """Overlap, balance, the covariate model's fit, tests of both models, and the split of the variance.

        Returns:
            A `Diagnostics`.

        Raises:
            DataError: on Dask.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.diagnostics().tests.round(2)
                         test          suspect  statistic  df  p_value
            0   IW against DR    density ratio       0.97   4     0.91
            1  IMP against DR  covariate model       2.70   4     0.61
        """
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
        """Refit as if the assumption failed by known amounts.

        Among people with the same Y and Z, the target's X is taken to be the source's plus `shift` + `outcome_shift` ·
        Y + `shift_by` · Z. That sum is in X's units or, for a binary X, in log-odds. Each shift is a number or a
        sequence, and the grid crosses them. With none, `outcome_shift` spans a default range.

        Args:
            shift: for everyone alike.
            outcome_shift: per unit of the outcome, or per event.
            shift_by: per unit of a covariate, as in {"smoking": [-1, 0, 1]}; a name alone gets a default range. If X is
                a confounder, name the exposure. For a factor of over two levels, name a coefficient.
            covariate: the missing covariate to shift, if there are several.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A `Sensitivity`.

        Raises:
            DataError: if X has more than two levels, or the method cannot shift it.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> table = fit.sensitivity(shift_by={"z2": [-0.2, 0, 0.2]}).tidy()
            >>> table.query("term == 'z2'")[["shift_by_z2", "estimate"]].round(2)
                shift_by_z2  estimate
            2          -0.2      2.18
            6           0.0      1.84
            10          0.2      1.50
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
        """Write one self-contained HTML page: estimates, a verdict, Table 1, a draft of the methods, and the checks.

        Args:
            path: a name that ends in .html.
            exposure: the covariate that the page is about. It then leads, beside its estimates without X and from the
                source alone, and as a ratio if the model has one. Default: the page is about X.
            labels: words for the variables, such as {"bmi": "Body mass index"}. Default: those of the data files.
            bootstrap: this fit's, to show its intervals.
            sensitivity: this fit's, on your own grid.
            exponentiate: show ratios. Hazard ratios always are.
            alpha: 0.05 gives 95% intervals.
            kind: of the bootstrap's intervals.
            times: for a censored outcome, add the curves, the restricted mean and their contrasts at these times.
            at: the same, had everyone these values.

        Raises:
            DataError: if the file cannot be written, a name is unknown, or a part is another fit's.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.report("report.html", labels={"x": "Sleep, hours"}, exponentiate=True)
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
