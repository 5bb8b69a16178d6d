"""A paper's results table, and a draft of its methods."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax import __version__
from drtl_jax.data.formula import parsing
from drtl_jax.engine.analysis import Analysis
from drtl_jax.nuisance.binding import Spec
from drtl_jax.nuisance.known_ratio import KnownRatio
from drtl_jax.results.bootstrap import Bootstrap, Interval
from drtl_jax.results.display import text
from drtl_jax.results.display.labels import Labels

_REGRESSIONS = {"logit link": "a logistic regression", "identity link": "a linear regression"}
_HOW = {
    "dr": 'the estimator of Zhao and Deng ("Doubly robust target inference for generalized linear regression with '
    'completely missing covariates"). It combines weights that make the source resemble the target with a model for '
    "{x}, and is valid in large samples if either is correctly specified",
    "raking": "generalised raking. It calibrates weights for the source by a model for {x}, and is valid in large "
    "samples if either the starting weights or that model is correctly specified",
    "iw": "importance weighting, which weights the source to resemble the target",
    "imp": "integrating over a model for {x} that was fitted in the source",
}


def ratio_name(analysis: Analysis) -> str | None:
    """What exp(β) is called, if it has a meaning."""
    prepared = analysis.prepared
    if prepared.study.outcome.ratio_name:
        return prepared.study.outcome.ratio_name
    if prepared.regression.link == "logit" or getattr(prepared.study.options.score, "categorical", False):
        return "odds ratio"
    if prepared.regression.link != "log":
        return None
    if prepared.table.offset:
        return "rate ratio"
    return "risk ratio" if prepared.table.outcome.is_binary else "ratio of means"


def measure(analysis: Analysis, exponentiated: bool) -> str:
    name = ratio_name(analysis)
    if exponentiated:
        return name or "ratio"
    return f"log {name}" if name else "coefficient"


def heading(analysis: Analysis, exponentiated: bool, alpha: float) -> str:
    return f"{measure(analysis, exponentiated).capitalize()} ({100 * (1 - alpha):g}% CI)"


def with_interval(row: Any) -> str:
    """A tidy table's row as "0.81 (0.65 to 1.02)". The digits are enough to show the interval's width."""
    if np.isnan(row.estimate):
        return text.NOT_ESTIMABLE
    width = row.conf_high - row.conf_low
    if not width > 0:
        return text.rounded(row.estimate, 3)
    digits = 0 if width > 100 else max(2, 1 - math.floor(math.log10(width)))
    estimate, low, high = (text.rounded(value, digits) for value in (row.estimate, row.conf_low, row.conf_high))
    return f"{estimate} ({low} to {high})"


def p_value(value: float) -> str:
    if np.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def results(tidy: pd.DataFrame, labels: Labels, title: str) -> pd.DataFrame:
    """A tidy table's rows as text, with a row for each reference level, and none for an intercept."""
    rows = []
    references = set[str | None]([None])
    for row in tidy[~tidy["term"].str.fullmatch("(.*: )?Intercept")].itertuples():
        if (reference := labels.reference(row.term)) not in references:
            references.add(reference)
            rows.append((reference, "reference", ""))
        is_the_reference = np.isnan(row.estimate) and labels.term(row.term) == reference
        if not is_the_reference:
            rows.append((labels.term(row.term), with_interval(row), p_value(row.p_value)))
    return pd.DataFrame(rows, columns=["Term", title, "p"])


def methods(analysis: Analysis, labels: Labels, exposure: str | None, intervals: str, has_sensitivity: bool) -> str:
    """`intervals` is a sentence on how they were made."""
    prepared = analysis.prepared
    study = prepared.study
    rows = study.rows
    x = labels.joined(rows.missing)
    covariates = labels.joined(prepared.table.covariates)
    source, target = (f"{sample.persons:,}" for sample in rows.rows)
    units = "persons" if rows.histories else "participants"
    where = f"a source sample of {source}, and not in the target"
    if rows.nested:
        where = f"{source} of them (the source)"
    elif rows.sources:
        where = f"{len(rows.sources)} source samples of {source} in all"
    sentences = [
        f"We fitted {_regression(analysis)} of {labels.outcome(analysis)} on {covariates} in a target sample of "
        f"{target} {units}.",
        *([f"The exposure of interest was {labels.in_prose(exposure)}."] if exposure else []),
        *_special_terms(analysis, labels),
        f"Values of {x} were available in {where}.",
        f"We therefore used {_HOW[analysis.method.name].format(x=x)}.",
        _working_models(analysis, labels, x),
        f"The method assumes that, given the outcome and the other covariates, the distribution of {x} is the same "
        "where it was measured and where it was not.",
        *(
            [f"We tested the sensitivity to that by refitting with {x} shifted in the target."]
            if has_sensitivity
            else []
        ),
        *_gaps(analysis, labels),
        intervals,
        f"We used drtl-jax {__version__}.",
    ]
    return " ".join(sentences)


def about_the_intervals(analysis: Analysis, alpha: float, bootstrap: Bootstrap | None, kind: Interval) -> str:
    if not analysis.has_errors:
        return "This method gives no confidence intervals with cross-fitted models."
    study = analysis.prepared.study
    allowed_for = [] if analysis.prepared.cross_fit else ["the estimation of the working models"]
    allowed_for += ["the survey design"] if any(study.options.every_survey) else []
    allowed_for += ["each person's repeated rows"] if study.options.person else []
    basis = "the influence function" if analysis.prepared.cross_fit else "robust (sandwich) standard errors"
    if bootstrap:
        basis = f"a {bootstrap.weights} bootstrap of {bootstrap.replicates:,} replicates, by the {kind} method"
    sentence = f"The {100 * (1 - alpha):g}% confidence intervals were from {basis}"
    sentence += f", allowing for {text.joined(allowed_for)}." if allowed_for else "."
    freedom = analysis.freedom
    reasons = ["the design"] if np.isfinite(freedom.design) else []
    reasons += ["the units that carried each estimate's variance"] if freedom.is_for_a_small_sample else []
    reasons += ["Barnard and Rubin's rule"] if freedom.imputed else []
    if reasons and kind in ("normal", "simultaneous"):
        sentence += f" They were t intervals, with degrees of freedom from {text.joined(reasons)}."
    return sentence


def _regression(analysis: Analysis) -> str:
    title = analysis.prepared.regression.title
    return _REGRESSIONS.get(title, f"a regression ({title})")


def _special_terms(analysis: Analysis, labels: Labels) -> list[str]:
    study = analysis.prepared.study
    sentences = []
    if strata := parsing.variables(*study.outcome.strata_terms):
        sentences.append(f"It was stratified by {labels.joined(strata)}.")
    if offset := analysis.prepared.table.offset:
        sentences.append(f"The offset was {labels.factor(offset.factor)}.")
    if study.options.horizon is not None:
        sentences.append(f"Follow-up was censored at time {study.options.horizon:g}.")
    return sentences


def _working_models(analysis: Analysis, labels: Labels, x: str) -> str:
    options = analysis.prepared.study.options
    table = analysis.prepared.table
    models = analysis.first.nuisances.models.used_by(analysis.method)
    default = ["the outcome", "the covariates that both samples have"]
    if analysis.prepared.study.outcome.time_columns:
        default[:1] = ["the event", "the Nelson-Aalen cumulative hazard"]
    if table.samples.histories:
        default = [f"each person's summaries of {text.joined(default)}"]
    default += map(labels.in_prose, parsing.variables(*table.auxiliary))

    def in_words(titles: list[str], spec: Spec | None) -> str:
        """A model that the user wrote out keeps its terms."""
        if spec is not None and spec._formulas():
            return "; ".join(titles)
        kinds = dict.fromkeys(re.split(" (?:for|on) ", title)[0] for title in titles)
        return f"{text.joined(kinds)}, with terms for {text.joined(default)}"

    sentences = []
    if models.has_ratio:
        titles = [ratio.title for ratio in models.each_ratio]
        is_known = isinstance(options.density_ratio, KnownRatio)
        model = "known from the design" if is_known else f"estimated by {in_words(titles, options.density_ratio)}"
        sentences.append(f"The weights were {model}.")
    if models.components:
        titles = [component.title for component in models.components]
        sentences.append(f"The model for {x} was {in_words(titles, options.covariate_model)}.")
    if models.stabilised:
        sentences.append("The weights were stabilised by a ridge, and that model was fitted with them.")
    if cross_fit := analysis.prepared.cross_fit:
        sentences.append(f"The models were cross-fitted in {cross_fit.plan.folds} folds.")
    return " ".join(sentences)


def _gaps(analysis: Analysis, labels: Labels) -> list[str]:
    study = analysis.prepared.study
    sentences = []
    if len(analysis.copies) > 1:
        names = dict.fromkeys(name for counts in study.imputed.values() for name in counts)
        which = f"of {labels.joined(names)} were" if names else "were"
        how = " by chained equations within each sample" if study.options.gaps else ""
        sentences.append(
            f"Missing values {which} imputed {len(analysis.copies)} times{how}, and estimates were pooled by Rubin's "
            "rules."
        )
    source, target = (rows.totals.dropped for rows in study.rows.rows)
    if source or target:
        counts = f"{target:,}" if study.rows.nested else f"{source:,} source and {target:,} target"
        sentences.append(f"We left out {counts} rows with missing values.")
    return sentences
