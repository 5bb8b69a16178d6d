"""The facts about an analysis that head its summaries."""

from collections.abc import Mapping, Sequence

import pandas as pd

from drtl_jax.core.equations import label_of
from drtl_jax.data.formula import parsing
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.data.study.survey import Survey
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.sampling.pooling import Freedom
from drtl_jax.engine.sampling.variance import Clustered, sampling_of
from drtl_jax.engine.stages.copies import Impute
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.engine.stages.reading import Study
from drtl_jax.errors import listed, worded
from drtl_jax.results.inference import intervals as inference


def facts(*analyses: Analysis) -> dict[str, str]:
    """The facts of one study, analysed by one or more methods. The last must use every model that the others do."""
    analysis = analyses[-1]
    prepared = analysis.prepared
    nuisances = analysis.first.nuisances.used_by(analysis.method)
    study = prepared.study
    by_title = regression(prepared)
    by_title |= _sources(study.rows, analysis.effective_sizes) | {"Target": counted(study.rows.target)}
    if events := study.outcome.event_counts(prepared.table):
        by_title["Events"] = events
    if len(analysis.copies) > 1:
        by_title |= _imputation(study, len(analysis.copies))
    if study.unused_values:
        by_title["Values set aside"] = _unused(study.unused_values, study.rows.target)
    if study.rows.nested:
        by_title["Assumption"] = missing_at_random(study)
    if nuisances.models.stabilised:
        by_title["Model"] += "; DR is stabilised"
    if nuisances.models.has_ratio:
        by_title["Density ratio"] = nuisances.models.ratio.title
    if nuisances.models.components:
        by_title["Covariate model"] = "; ".join(component.title for component in nuisances.models.components)
        by_title["Integration"] = analysis.first.integration
        if (error := max(each.first.integration_error.max() for each in analyses)) > 0:
            by_title["Integration"] += f"; integration error up to {error:.1e}"
    return by_title | _about_the_errors(analysis)


def _imputation(study: Study, copies: int) -> dict[str, str]:
    by_title = {}
    for sample, counts in study.imputed.items():
        by_title[f"Gaps in the {sample}"] = "imputed: " + ", ".join(
            f"{count:,} of {name}" for name, count in counts.items()
        )
    return by_title | pooled(copies, study.options.gaps)


def pooled(copies: int, imputation: Impute | None) -> dict[str, str]:
    how = "imputed elsewhere" if imputation is None else f"by chained equations, seed {imputation.seed}"
    return {
        "Imputation": f"{copies} copies, {how}, pooled by Rubin's rules; fmi is the fraction of missing information; "
        "the facts of the working models are the first copy's"
    }


def regression(prepared: Prepared) -> dict[str, str]:
    study = prepared.study
    by_title = {"Formula": study.formula, "Model": prepared.regression.title}
    if study.options.offset is not None:
        by_title["Model"] += f", offset {study.options.offset}"
    if outcome := study.outcome.in_words(prepared.table):
        by_title["Outcome"] = outcome
    by_title["Missing in target"] = ", ".join(study.rows.missing)
    return by_title


def conditioned_on(study: Study) -> str:
    """The variables that both samples have."""
    made = {*study.outcome.made_columns, *(study.rows.histories.made if study.rows.histories else ())}
    made -= set(parsing.regression(study.formula).outcome.variables)
    return listed([name for name in study.rows.target.columns if name not in made], 30)


def missing_at_random(study: Study) -> str:
    return (
        f"missing at random: among rows alike in {conditioned_on(study)}, whether {listed(study.rows.missing)} was "
        "measured does not depend on its value"
    )


def _sources(samples: StudyRows, sizes: Sequence[float]) -> dict[str, str]:
    by_title = {}
    for index, (name, _, alone) in enumerate(samples.each_source):
        words = counted(alone.source)
        if alone.nested:
            words = f"the target's own {len(alone.source):,} rows that have {', '.join(alone.missing)}"
            if alone.partly_measured:
                words += f"; {alone.partly_measured:,} more have only some, and count as having none"
        if sizes:
            words += f"; effective sample size {sizes[index]:,.0f} after weighting"
        if sizes and name:
            words += f"; weight {sizes[index] / sum(sizes):.3f}"
        by_title[_title(name)] = words
    return by_title


def _title(source: str) -> str:
    return f"Source '{source}'" if source else "Source"


def _unused(counts: Mapping[str, int], target: Rows) -> str:
    values = ", ".join(f"{count:,} of {name}" for name, count in counts.items())
    if min(counts.values()) >= len(target) + target.dropped + target.set_aside:
        return f"the target's own, {values}. To use them, fit the target alone"
    option = worded("missing_covariates", "--missing")
    return f"the target's own, {values}. To use the rows that have every missing covariate, leave out {option}"


def coefficient_tables(ratio_name: str | None, table: pd.DataFrame, exponentiated: bool) -> dict[str, pd.DataFrame]:
    """A summary's tables by title. If the outcome's ratios have a name, they are always shown."""
    if ratio_name is None:
        return {"": table}
    title = f"{ratio_name.capitalize()}s"
    if exponentiated:
        return {title: table}
    ratios = inference.exponentiated(table).drop(columns=["std_error", "p_value", "df", "fmi"], errors="ignore")
    return {f"Log {ratio_name}s": table, title: ratios}


def _about_the_errors(analysis: Analysis) -> dict[str, str]:
    prepared = analysis.prepared
    by_title = {"Standard errors": "sandwich, with the nuisance estimates' uncertainty"}
    rows = prepared.study.rows
    samples = {_title(source.name): source.samples.source for source in rows.each_source if not source.samples.nested}
    for name, sample in (samples | {"Target": rows.target}).items():
        if sample.design and sample.design.is_a_survey:
            by_title["Standard errors"] = "linearised over the survey design, with the nuisance estimates' uncertainty"
            by_title[f"{name} design"] = design(sample.design.survey, sample)
    if person := prepared.study.options.person:
        by_title["Standard errors"] += f"; by person ({person})"
    if analysis.method.steps:
        by_title["Standard errors"] += ", and each source row's leverage in the calibration"
    if prepared.cross_fit:
        plan = prepared.cross_fit.plan
        by_title["Cross-fitting"] = f"{plan.folds} folds, {plan.repeats} repeat(s), seed {plan.seed}"
        linearised = ", linearised over the survey design" if prepared.df < float("inf") else ""
        by_title["Standard errors"] = f"efficient influence function{linearised}; valid if both models converge"
        if not analysis.has_errors:
            by_title["Standard errors"] = "none is valid for this method with a cross-fitted model"
    return by_title


def design(survey: Survey, rows: Rows) -> str:
    parts = [f"weights {survey.weights}" if survey.weights else "equal weights"]
    if isinstance(sampling := sampling_of(rows), Clustered):
        if survey.strata:
            parts.append(f"{sampling.strata:,} strata ({survey.strata})")
        if survey.cluster:
            parts.append(f"{sampling.clusters:,} clusters ({survey.cluster})")
    if survey.shared_clusters:
        parts.append("shared with another sample")
    if isinstance(survey.subpopulation, str):
        parts.append(f"subpopulation {survey.subpopulation}")
    if survey.single_cluster != "error":
        parts.append(f"single clusters: {survey.single_cluster}")
    return ", ".join(parts)


def counted(rows: Rows) -> str:
    given, used, dropped, _ = rows.totals
    outside = given - used - dropped - rows.set_aside
    rest = ""
    if outside:
        rest += f", {outside:,} outside the subpopulation or of weight zero"
    if rows.set_aside:
        rest += f", {rows.set_aside:,} set aside for a level that is not estimable"
    if rows.pilot_of:
        rest += f"; in {len(rows.pilot_of.sizes):,} partitions, of which a pilot of {len(rows):,} rows was collected"
    of_persons = "" if rows.repeats is None else f" of {rows.persons:,} persons"
    return f"{used:,} rows{of_persons}, {dropped:,} dropped for missing values{rest}"


def intervals(alpha: float, exponentiate: bool, freedom: Freedom, kind: str = "normal") -> dict[str, str]:
    words = f"{100 * (1 - alpha):g}%"
    if kind != "normal":
        words += f", {kind}"
    uses_t = "t" if kind in ("normal", "simultaneous") else "p-values"
    if freedom.varies:
        reasons = ["the units that carry its variance"] if freedom.is_for_a_small_sample else []
        reasons += ["the imputation (Barnard and Rubin)"] if freedom.imputed else []
        words += f", {uses_t} on each estimate's own degrees of freedom (df), from {' and '.join(reasons)}"
        if freedom.design < float("inf"):
            words += f", and at most the design's {freedom.design:g}"
    elif freedom.design < float("inf"):
        words += f", {uses_t} on {freedom.design:g} design degrees of freedom"
    if exponentiate:
        words += "; estimates and limits are exponentiated, standard errors are not"
    return {"Intervals": words}


def by_term(table: pd.DataFrame) -> pd.DataFrame:
    """Several methods' tidy tables, with each coefficient's rows together."""
    table = table.iloc[pd.factorize(table["term"])[0].argsort(kind="stable")]
    return table[["term", "method", *table.columns[2:]]].assign(method=table["method"].map(label_of))
