"""The facts about an analysis that head its summaries."""

from collections.abc import Sequence

import pandas as pd

from drtl_jax.core.equations import Method
from drtl_jax.data.samples import Rows
from drtl_jax.data.survey import Survey
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.variance import Clustered

METHODS: dict[Method, str] = {
    "dr": "Doubly robust (DR)",
    "iw": "Importance weighting (IW)",
    "imp": "Imputation (IMP)",
}


def facts(analysis: Analysis, methods: Sequence[Method]) -> dict[str, str]:
    outcome, samples = analysis.table.outcome, analysis.samples
    found = {"Formula": analysis.formula, "Model": analysis.regression.title}
    if analysis.options.offset is not None:
        found["Model"] += f", offset {analysis.options.offset}"
    if outcome.levels and len(outcome.levels) == 2:
        found["Outcome"] = f"the event is {outcome.name} = {outcome.levels[1]}, against {outcome.levels[0]}"
    elif outcome.levels:
        found["Outcome"] = ", ".join(f"{level} = {code}" for code, level in enumerate(outcome.levels))
    found["Missing in target"] = ", ".join(samples.missing)
    found["Source"], found["Target"] = _rows(samples.source), _rows(samples.target)
    if analysis.ratio and set(methods) != {"imp"}:
        found["Source"] += f"; effective sample size {analysis.effective_sample_size:,.0f} after weighting"
        found["Density ratio"] = analysis.ratio.title
    if integrated := [analysis.solve(method) for method in methods if method != "iw"]:
        found["Covariate model"] = "; ".join(component.title for component in analysis.components)
        found["Integration"] = str(integrated[-1].integration)
        if (error := max(solved.integration_error.max() for solved in integrated)) > 0:
            found["Integration"] += f"; integration error up to {error:.1e}"
    found["Standard errors"] = "sandwich, with the nuisance estimates' uncertainty"
    for name, rows, sampling in zip(
        ["Source", "Target"], [samples.source, samples.target], analysis.sampling, strict=True
    ):
        if rows.design and isinstance(sampling, Clustered):
            found["Standard errors"] = "linearised over the survey design, with the nuisance estimates' uncertainty"
            found[f"{name} design"] = _design(rows.design.survey, sampling)
    if plan := analysis.cross_fit:
        found["Cross-fitting"] = f"{plan.folds} folds, {plan.repeats} repeat(s), seed {plan.seed}"
        linearised = ", linearised over the survey design" * (analysis.df < float("inf"))
        found["Standard errors"] = f"efficient influence function{linearised}; valid if both models converge"
        if "dr" not in methods:
            found["Standard errors"] = "none is valid for this method with a cross-fitted model"
    return found


def _design(survey: Survey, sampling: Clustered) -> str:
    parts = [f"weights {survey.weights}" if survey.weights else "equal weights"]
    parts += [f"{sampling.strata:,} strata ({survey.strata})"] * bool(survey.strata)
    parts += [f"{sampling.clusters:,} clusters ({survey.cluster})"] * bool(survey.cluster)
    parts += [f"subpopulation {survey.subpopulation}"] * isinstance(survey.subpopulation, str)
    parts += [f"single clusters: {survey.single_cluster}"] * (survey.single_cluster != "error")
    return ", ".join(parts)


def _rows(rows: Rows) -> str:
    outside = len(rows.frame.index) - len(rows) - rows.dropped
    rest = f", {outside:,} outside the subpopulation or of weight zero" * bool(outside)
    return f"{len(rows):,} rows, {rows.dropped:,} dropped for missing values{rest}"


def intervals(alpha: float, exponentiate: bool, df: float, kind: str = "normal") -> dict[str, str]:
    found = f"{100 * (1 - alpha):g}%"
    if kind != "normal":
        found += f", {kind}"
    if df < float("inf"):
        found += f", {'t' if kind in ('normal', 'simultaneous') else 'p-values'} on {df:g} design degrees of freedom"
    if exponentiate:
        found += "; estimates and limits are exponentiated, standard errors are not"
    return {"Intervals": found}


def by_term(table: pd.DataFrame) -> pd.DataFrame:
    """Several methods' tidy tables, with each coefficient's rows together."""
    table = table.iloc[pd.factorize(table["term"])[0].argsort(kind="stable")]
    return table[["term", "method", *table.columns[2:]]].assign(method=table["method"].str.upper())
