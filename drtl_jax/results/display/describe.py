"""The facts about an analysis that head its summaries."""

from collections.abc import Mapping, Sequence

import pandas as pd

from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.data.study.survey import Survey
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.sampling.variance import Clustered, sampling_of
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.engine.stages.reading import Study
from drtl_jax.errors import listed, worded
from drtl_jax.results.inference import intervals as inference


def facts(*analyses: Analysis) -> dict[str, str]:
    """About one or several methods' analyses of a study. The last must use every model that the others do."""
    analysis = analyses[-1]
    prepared, nuisances = analysis.prepared, analysis.first.nuisances.used_by(analysis.method)
    study, found = prepared.study, regression(prepared)
    found |= _sources(study.rows, nuisances.sizes) | {"Target": counted(study.rows.target)}
    if events := study.outcome.event_counts(prepared.table):
        found["Events"] = events
    if study.unused_values:
        found["Values set aside"] = _unused(study.unused_values, study.rows.target)
    if study.rows.nested:
        found["Assumption"] = missing_at_random(study)
    if nuisances.models.stabilised:
        found["Model"] += "; DR is stabilised"
    if nuisances.models.has_ratio:
        found["Density ratio"] = nuisances.models.ratio.title
    if nuisances.models.components:
        found["Covariate model"] = "; ".join(component.title for component in nuisances.models.components)
        found["Integration"] = analysis.first.integration
        if (error := max(each.first.integration_error.max() for each in analyses)) > 0:
            found["Integration"] += f"; integration error up to {error:.1e}"
    return found | _about_the_errors(analysis)


def regression(prepared: Prepared) -> dict[str, str]:
    study = prepared.study
    found = {"Formula": study.formula, "Model": prepared.regression.title}
    if study.options.offset is not None:
        found["Model"] += f", offset {study.options.offset}"
    if outcome := study.outcome.in_words(prepared.table):
        found["Outcome"] = outcome
    found["Missing in target"] = ", ".join(study.rows.missing)
    return found


def conditioned_on(study: Study) -> str:
    """The variables that both samples have."""
    return listed([name for name in study.rows.target.columns if name not in study.outcome.made_columns], 30)


def missing_at_random(study: Study) -> str:
    return (
        f"missing at random: among rows alike in {conditioned_on(study)}, whether {listed(study.rows.missing)} was "
        "measured does not depend on its value"
    )


def _sources(samples: StudyRows, sizes: Sequence[float]) -> dict[str, str]:
    found = {}
    for at, (name, _, own) in enumerate(samples.each_source):
        words = counted(own.source)
        if own.nested:
            words = f"the target's own {len(own.source):,} rows that have {', '.join(own.missing)}"
            words += f"; {own.partly_measured:,} more have only some, and count as having none" * bool(
                own.partly_measured
            )
        if sizes:
            words += f"; effective sample size {sizes[at]:,.0f} after weighting"
        if sizes and name:
            words += f"; weight {sizes[at] / sum(sizes):.3f}"
        found[_title(name)] = words
    return found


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
    ratios = inference.exponentiated(table).drop(columns=["std_error", "p_value"])
    return {f"Log {ratio_name}s": table, title: ratios}


def _about_the_errors(analysis: Analysis) -> dict[str, str]:
    prepared = analysis.prepared
    found = {"Standard errors": "sandwich, with the nuisance estimates' uncertainty"}
    rows = prepared.study.rows
    samples = {_title(own.name): own.samples.source for own in rows.each_source if not own.samples.nested}
    for name, sample in (samples | {"Target": rows.target}).items():
        if sample.design:
            found["Standard errors"] = "linearised over the survey design, with the nuisance estimates' uncertainty"
            found[f"{name} design"] = design(sample.design.survey, sample)
    if prepared.cross_fit:
        plan = prepared.cross_fit.plan
        found["Cross-fitting"] = f"{plan.folds} folds, {plan.repeats} repeat(s), seed {plan.seed}"
        linearised = ", linearised over the survey design" * (prepared.df < float("inf"))
        found["Standard errors"] = f"efficient influence function{linearised}; valid if both models converge"
        if not analysis.has_errors:
            found["Standard errors"] = "none is valid for this method with a cross-fitted model"
    return found


def design(survey: Survey, rows: Rows) -> str:
    parts = [f"weights {survey.weights}" if survey.weights else "equal weights"]
    if isinstance(sampling := sampling_of(rows), Clustered):
        parts += [f"{sampling.strata:,} strata ({survey.strata})"] * bool(survey.strata)
        parts += [f"{sampling.clusters:,} clusters ({survey.cluster})"] * bool(survey.cluster)
    parts += ["shared with another sample"] * bool(survey.shared_clusters)
    parts += [f"subpopulation {survey.subpopulation}"] * isinstance(survey.subpopulation, str)
    parts += [f"single clusters: {survey.single_cluster}"] * (survey.single_cluster != "error")
    return ", ".join(parts)


def counted(rows: Rows) -> str:
    given, used, dropped, _ = rows.totals
    outside = given - used - dropped - rows.set_aside
    rest = f", {outside:,} outside the subpopulation or of weight zero" * bool(outside)
    rest += f", {rows.set_aside:,} set aside for a level that is not estimable" * bool(rows.set_aside)
    if rows.pilot_of:
        rest += f"; in {len(rows.pilot_of.sizes):,} partitions, of which a pilot of {len(rows):,} rows was collected"
    return f"{used:,} rows, {dropped:,} dropped for missing values{rest}"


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
