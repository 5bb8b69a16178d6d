"""The result of `fit.diagnostics`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.core.equations import DR, IMP, RAKING
from drtl_jax.engine import features
from drtl_jax.engine.analysis import Analysis, by_method, raked_estimates
from drtl_jax.engine.checks import overlap
from drtl_jax.engine.derived.survival import follow_up_of
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.errors import DataError, DrtlError, listed, suggestion, worded
from drtl_jax.results.diagnostics import advice, follow_up, plots, sources, weighting
from drtl_jax.results.diagnostics.agreement import (
    SUSPECTS,
    agreement,
    beside_raking,
    materially_apart,
    read_raking,
    typical,
)
from drtl_jax.results.diagnostics.covariate_fit import covariate_fit
from drtl_jax.results.display import text
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.inference import intervals, survival
from drtl_jax.results.inference.intervals import stated

_LEVEL = 0.05
_BALANCE_ROWS = 15
_ADVISED_TERMS = 4


class Diagnostics(Displayed):
    """Checks of overlap and of both working models. Only several sources can check the assumption itself.

    After cross-fitting, all are computed from out-of-fold values.

    Attributes:
        effective_sample_size: of the weighted source.
        largest_weights: the source rows that count most.
        overlap: by variable, the target's rows outside the source's range.
        balance: standardised differences of means before and after weighting. `fitted` terms balance by
            construction, so the others are the test.
        ratio_fit: the ratios' mean in the source, and how well they tell the samples apart (AUC).
        covariate_fit: for each missing covariate, the variance explained, the spread (1 if the model is right)
            and skewness of standardised residuals, and the omitted term most related to them.
        tests: IW against DR and IMP against DR, with the model that a rejection points to.
        raking: each term's estimate by DR and by raking, and their difference in standard errors; None if raking
            cannot be used.
        variance: the share of each coefficient's variance that comes from each sample.
        advice: for each `model` that the checks fault, the terms to `add` and its whole `formula` with them.
            Paste the `formula`: alone, the new terms would replace the others.
        follow_up: for a Cox fit, each sample's events and times; else None.
        proportional_hazards: for a Cox fit, the table of `fit.proportional_hazards()`; else None.
        sources: with several, each one's size, weight and overlap, and a test of it against the others; else None.
            `overlap` and `ratio_fit` then have rows for each.
        estimates_by_source: with several, DR's tidy table from each alone and from all; else None.
        reading: all of this in plain words.
    """

    def __init__(self, analysis: Analysis) -> None:
        analysis.check_derived("diagnostics")
        dr = by_method(analysis, DR)
        finish_raking = _begin_raking(analysis, dr)
        with_errors = analysis if analysis.has_errors else dr
        self._rows = dr.prepared.study.rows
        self._out_of_fold = dr.prepared.cross_fit is not None
        self._study = dr.prepared.study
        self._stabilised = dr.prepared.models.stabilised
        self._ratios = ratios = weighting.density_ratios(dr)
        self.ratio_fit = weighting.ratio_fit(dr)
        fit_of = functools.cache(lambda copy: covariate_fit(by_method(copy, IMP) if self._stabilised else copy))
        self.covariate_fit = typical(dr, lambda copy: fit_of(copy).table, "p_value")
        self._calibration = fit_of(dr.each_copy[0]).calibration
        self.tests = typical(dr, agreement, "p_value")
        share = with_errors.source_share
        self.variance = pd.DataFrame({"term": with_errors.names, "source": share, "target": 1 - share})
        self.effective_sample_size = self._rows.source.effective_size(ratios)
        self.largest_weights = weighting.largest_weights(dr, ratios)
        self.balance = typical(dr, weighting.balance, "after")
        self.overlap = weighting.coverage(dr)
        self._advice = self._advise(dr.prepared)
        self.advice = advice.as_table(self._advice)
        self.reading = [*self._read_overlap(), self._read_balance(), *self._read_models(), self._read_variance()]
        self.raking, self._about_raking = finish_raking()
        if materially_apart(self.raking):
            self.reading.insert(-1, self._about_raking)
        if len(dr.copies) > 1:
            self.reading.append(
                f"Balance and each test are those of the median of the {len(dr.copies)} imputed copies. The weights "
                "and the overlap are the first copy's."
            )
        self.follow_up = self.proportional_hazards = self.sources = self.estimates_by_source = None
        if self._rows.sources:
            self.sources = sources.compared(dr)
            self.estimates_by_source = sources.estimates_by_source(dr)
            self.reading.insert(0, sources.reading(self.sources, self._rows.missing))
        if features.applies("proportional_hazards", self._study.outcome.name):
            self.follow_up = follow_up.summarised(follow_up_of(with_errors), self._rows)
            self.proportional_hazards = survival.proportional_hazards(with_errors)
            self.reading.append(_read_trends(self.proportional_hazards))

    def _unbalanced(self, standard_errors: float = 3) -> pd.DataFrame:
        chance = standard_errors * np.sqrt(1 / self.effective_sample_size + 1 / self._rows.target.effective_size())
        worst = self._worst_balanced()
        return worst[worst["after"].abs() > max(0.1, chance)]

    def _misfits(self) -> pd.DataFrame:
        return self.covariate_fit[self.covariate_fit["p_value"] < _LEVEL]

    def _in_doubt(self) -> set[str]:
        """The working models that some check speaks against."""
        # Of hundreds of terms some are off by chance, so this allows for their number, as the residuals' test does.
        beyond_chance = max(3, intervals.critical_value(_LEVEL / len(self.balance), np.inf))
        faults_by_model = {advice.RATIO: self._unbalanced(beyond_chance), advice.COVARIATE: self._misfits()}
        rejected = self.tests[self.tests["p_value"] < _LEVEL]
        return {model for model, faults in faults_by_model.items() if len(faults)} | set(rejected["suspect"])

    def _advise(self, prepared: Prepared) -> list[advice.Advice]:
        changes = advice.for_the_ratio(prepared, list(self._unbalanced()["term"][:_ADVISED_TERMS]))
        misfits = self._misfits()
        for name, variable in prepared.table.variables.items():
            if columns := list(misfits["worst_term"][misfits["covariate"].isin(list(variable.indicators()))]):
                changes += advice.for_a_covariate(prepared, name, columns)
        return changes

    def _read_advice(self, model: str) -> list[str]:
        sentences = []
        for change in self._advice:
            if change.model != model:
                continue
            sentence = (
                f"Consider adding {change.add} to the {change.model_in_words}, whose formula is then {change.formula}"
            )
            if change.is_link:
                sentence += f", as a link of {worded('a Chain', 'a Chain in Python')}"
            sentences.append(f"{sentence}.")
        return sentences

    def _read_overlap(self) -> list[str]:
        units = "persons" if self._rows.histories else "rows"
        heaviest = self.largest_weights["share_of_weight"].iloc[0]
        weights = (
            f"After weighting, the source's {self._rows.source.persons:,} {units} count as "
            f"{self.effective_sample_size:,.0f}. The heaviest has {heaviest:.1%} of the weight."
        )
        if uncovered := overlap.uncovered(self._study):
            return [weights, *uncovered]
        return [weights, "No variable has a material share of the target outside the source's range."]

    def _read_balance(self) -> str:
        unbalanced = self._unbalanced()
        if unbalanced.empty:
            return "Weighting balances the terms checked, to within 0.1 standard deviations or chance."
        imbalance = (
            f"Weighting leaves {listed(unbalanced['term'], 4)} out of balance, "
            f"by up to {unbalanced['after'].abs().max():.2f} standard deviations."
        )
        return " ".join([imbalance, *self._read_advice(advice.RATIO)])

    def _read_models(self) -> list[str]:
        sentences = [
            f"The residuals of '{row.covariate}' are related to '{row.worst_term}' (p {stated(row.p_value)})."
            for row in self._misfits().itertuples()
        ] or ["No square or interaction checked is related to the covariate model's residuals."]
        sentences += self._read_advice(advice.COVARIATE)
        if self._out_of_fold:
            return [*sentences, "Fit and balance are out of fold. Cross-fitted IW and IMP cannot be tested against DR."]
        if self._stabilised:
            return [
                *sentences,
                "IW and IMP cannot be tested against a stabilised DR. Its ridge leaves a slight imbalance.",
            ]
        rejected = self.tests[self.tests["p_value"] < _LEVEL]
        for method, row in zip(SUSPECTS, self.tests.itertuples(), strict=True):
            name = method.label
            if np.isnan(row.p_value):
                sentences.append(f"{name} cannot be tested against DR: the two coincide.")
            elif row.p_value < _LEVEL:
                sentences.append(
                    f"{name} differs from DR (p {stated(row.p_value)}), which points to the {row.suspect}."
                )
            else:
                sentences.append(
                    f"{name} agrees with DR (p {stated(row.p_value)}): no evidence against the {row.suspect}."
                )
        if len(rejected) == 2:
            sentences.append("Both models are in doubt, and DR needs one of them. Add terms, and see what moves.")
        return sentences

    def _read_variance(self) -> str:
        by_source = self.variance["source"] > 0.5
        parts = [
            f"the {sample} for {listed(self.variance['term'][chosen], 5)}"
            for sample, chosen in [("source", by_source), ("target", ~by_source)]
            if chosen.any()
        ]
        return f"Precision is limited mainly by {', and by '.join(parts)}."

    def _worst_balanced(self) -> pd.DataFrame:
        order = self.balance[["after", "before"]].abs().round(6).sort_values(["after", "before"], ascending=False)
        return self.balance.loc[order.index[:_BALANCE_ROWS]]

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The tables that show no individual row, and so may go in a report."""
        optional = {
            "The sources, each tested against the others": self.sources,
            "Each source's own estimate": self.estimates_by_source,
            "Raking beside DR, and their difference in standard errors": self.raking,
            "Follow-up": self.follow_up,
            "Tests of proportional hazards": self.proportional_hazards,
        }
        covariate_title = "Fit of the covariate model in the source, with standardised residuals"
        if self._out_of_fold:
            covariate_title += ", out of fold"
        return {
            **{title: table for title, table in optional.items() if table is not None},
            "Target rows outside the source's range": self.overlap,
            "Balance, source minus target in SDs: the worst after weighting": self._worst_balanced().round(4),
            "Fit of the density ratio": self.ratio_fit,
            covariate_title: self.covariate_fit,
            "Tests of the working models": self.tests,
            "Share of each coefficient's variance": self.variance.round(4),
        }

    def summary(self) -> Summary:
        """The tables, and then the `reading`.

        Returns:
            Text, which a notebook shows as HTML.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> "Tests of the working models" in fit.diagnostics().summary()
            True
        """
        tables = {"Largest weights": self.largest_weights} | self._tables()
        if self._advice:  # a table's lines are not wrapped, so they can be copied
            tables["Terms to try"] = self.advice.fillna("")
        return text.summary(
            "Diagnostics", {}, tables, list(dict.fromkeys([*self.reading, self._about_raking])), digits=4
        )

    def plot(self) -> Any:
        """Draw the weights, the balance, the covariate model's residuals and the split of the variance.

        Returns:
            A matplotlib figure.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.diagnostics().plot().savefig("checks.png")
        """
        return plots.combined(list(self._panels().values()))

    def plot_sources(self, terms: str | Sequence[str] | None = None, exponentiate: bool = False) -> Any:
        """Draw `estimates_by_source` as a forest plot.

        Args:
            terms: a coefficient's name, or several. Default: all.
            exponentiate: show ratios, on a log axis.

        Returns:
            A matplotlib figure.

        Raises:
            DataError: if the fit has one source, or a term is unknown.

        Examples:
            >>> source, target = drtl.datasets.simulated()
            >>> fit = drtl.fit("y ~ x + z2 + z3", {"early": source[::2], "late": source[1::2]}, target)
            >>> fit.diagnostics().plot_sources("x").savefig("sources.png")
        """
        if self.sources is None or self.estimates_by_source is None:
            raise DataError("This fit has one source. Pass several to drtl.fit, to compare them.")
        table = self.estimates_by_source
        estimable = list(table["term"][table["estimate"].notna()].unique())
        terms = [terms] if isinstance(terms, str) else terms or estimable
        for term in terms:
            if term not in estimable:
                raise DataError(f"There is no estimate of '{term}'. {suggestion(str(term), estimable)}")
        return sources.forest(table[table["term"].isin(terms)], self.sources["weight"], exponentiate)

    def _panels(self) -> dict[str, plots.Panel]:
        return {
            "Histogram of density ratios": lambda axes: plots.ratios(axes, self._ratios),
            "Balance before and after weighting": lambda axes: plots.balance(axes, self._worst_balanced()),
            "Mean residuals of the covariate model": lambda axes: plots.calibration(axes, self._calibration),
            "Share of variance from each sample": lambda axes: plots.variance(axes, self.variance),
        }


def _begin_raking(analysis: Analysis, dr: Analysis) -> Callable[[], tuple[pd.DataFrame | None, str]]:
    """Raking compiles while the other checks run. The result gives its table and a sentence."""

    def excuse(error: DrtlError) -> tuple[None, str]:
        return None, f"DR cannot be set beside raking. {error}"

    try:
        is_fitted = analysis.method == RAKING and analysis.names == dr.names
        estimates = (lambda: analysis.beta) if is_fitted else raked_estimates(dr)
    except DrtlError as error:
        return functools.partial(excuse, error)

    def finish() -> tuple[pd.DataFrame | None, str]:
        try:
            table = beside_raking(dr, estimates())
        except DrtlError as error:
            return excuse(error)
        return table, read_raking(table)

    return finish


def _read_trends(tests: pd.DataFrame) -> str:
    overall = tests["p_value"].iloc[-1]
    by_term = tests["p_value"].iloc[:-1].dropna()
    too_few = "The design has too few degrees of freedom to test whether the hazard ratios change with time"
    if by_term.empty:
        return f"{too_few}."
    worst = tests["term"][by_term.idxmin()]
    if np.isnan(overall):
        return (
            f"{too_few}, all together. Of the {len(by_term)} term(s) that can be tested alone, '{worst}' has the "
            f"most evidence of a change (p {stated(by_term.min())})."
        )
    if overall >= _LEVEL:
        return f"There is no evidence that the hazard ratios change with time (p {stated(overall)})."
    return (
        f"The hazard ratios change with time (p {stated(overall)}), most clearly that of '{worst}'. They are then "
        f"averages over this follow-up; a shorter {worded('horizon', '--horizon')}, or strata, may help."
    )
