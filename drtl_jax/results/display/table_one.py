"""Table 1: each variable in each sample, before and after weighting."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import parsing
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.engine.analysis import Analysis
from drtl_jax.results.diagnostics import weighting
from drtl_jax.results.display import text
from drtl_jax.results.display.labels import Labels, level_in_words

_NOT_MEASURED = "not measured"


class _Group(NamedTuple):
    """A column of the table."""

    title: str
    in_source: bool
    rows: slice  # of that sample
    weights: np.ndarray
    shares: np.ndarray | None  # each row's share of its person; None after weighting, where counts mean nothing


class _Variable(NamedTuple):
    name: str
    source: Column
    target: Column | None
    levels: list[Any] | None  # the ones to show; None for a number


def table_one(analysis: Analysis, labels: Labels) -> pd.DataFrame:
    analysis.check_derived("describe")
    rows = analysis.prepared.study.rows
    groups = _groups(analysis)
    samples = [source.samples.source for source in rows.each_source if not source.samples.nested]
    with_gaps = {"Missing in source": samples, "Missing in target": [rows.target]}
    with_gaps = {title: samples for title, samples in with_gaps.items() if samples}

    lines = [["N, persons" if rows.histories else "N", *map(_size, groups), *[""] * len(with_gaps)]]
    for variable in _variables(analysis):
        missing = [_missing(variable, samples, rows) for samples in with_gaps.values()]
        observed = Pair(_observed(variable.name, rows, True), _observed(variable.name, rows, False))
        for title, *cells in _lines(variable, labels.variable(variable.name), groups, observed):
            lines.append([title, *cells, *missing])
            missing = [""] * len(missing)
    return pd.DataFrame(lines, columns=["Variable", *(group.title for group in groups), *with_gaps])


def note(analysis: Analysis) -> str:
    study = analysis.prepared.study
    sentences = ["Means and percentages are of the observed values, in the rows that the fit used."]
    if analysis.method.uses_ratio:
        sentences.append("The weighted source is the source as the fit uses it, and should resemble the target.")
    if any(study.options.every_survey):
        sentences.append("All but the counts use the survey weights.")
    if study.imputed or any(rows.totals.dropped for rows in study.rows.rows):
        sentences.append("The missing counts are from before any value was imputed or any row left out.")
    return " ".join(sentences)


def _groups(analysis: Analysis) -> list[_Group]:
    rows = analysis.prepared.study.rows

    def unweighted(title: str, in_source: bool, part: slice, sample: Rows) -> _Group:
        return _Group(title, in_source, part, sample.weights, sample.weights / sample.full_weights)

    groups = [
        unweighted(f"Source: {name}" if name else "Source", True, part, alone.source)
        for name, part, alone in rows.each_source
    ]
    if analysis.method.uses_ratio:
        # Copies that were imputed elsewhere may differ in their rows.
        alike = [copy for copy in analysis.each_copy if copy.prepared.study.rows.source.index.equals(rows.source.index)]
        ratios = np.mean([weighting.final_ratios(copy) for copy in alike], axis=0)
        groups.append(_Group("Source, weighted", True, slice(None), ratios * rows.source.weights, None))
    return [*groups, unweighted("Target", False, slice(None), rows.target)]


def _size(group: _Group) -> str:
    return "" if group.shares is None else f"{group.shares.sum():,.0f}"


def _variables(analysis: Analysis) -> list[_Variable]:
    """The outcome, then the covariates. What changes within a person gives way to its summaries."""
    study = analysis.prepared.study
    table = analysis.prepared.table
    rows = study.rows
    names = parsing.variables(*parsing.regression(study.formula).terms, *table.auxiliary)
    names += table.offset.factor.variables if table.offset else []
    columns = study.outcome.for_table_one(rows)
    if rows.histories and rows.source.persons + rows.target.persons < len(rows.source) + len(rows.target):
        columns = {}
        of_outcome = [*rows.histories.outcome, *study.outcome.history_names]
        names = [*of_outcome, *(each for name in names for each in rows.histories.changing.get(name, [name]))]
    for name in names:
        if name in rows.source.columns:
            columns.setdefault(name, Pair(rows.source.columns[name], rows.target.columns.get(name)))
    return [_Variable(name, *pair, _levels(pair, name in rows.coded)) for name, pair in columns.items()]


def _levels(pair: Pair[Column], is_coded: bool) -> list[Any] | None:
    """Of two numbers, only the higher is shown."""
    both = pair.source if pair.target is None else frames.stack(*pair)
    if frames.is_text(both):
        return list(both.remove_unused_categories().categories)
    values = list(np.unique(both))
    if is_coded:
        return values
    return values[1:] if len(values) == 2 else None


def _observed(name: str, rows: StudyRows, in_source: bool) -> np.ndarray:
    """Which of a sample's rows in the fit had the variable before any imputing."""
    samples = [source.samples.source for source in rows.each_source] if in_source else [rows.target]
    return np.concatenate([~sample.in_use(_gaps(name, sample)) for sample in samples])


def _gaps(name: str, sample: Rows) -> np.ndarray:
    return sample.frame.gaps(name) if name in sample.frame.names else np.zeros(len(sample.frame.index), bool)


def _missing(variable: _Variable, samples: list[Rows], rows: StudyRows) -> str:
    """Blank for a column that the fit made. An expression, such as an outcome's, lacks what its columns lack."""
    has_own_rows = any(source.samples.nested for source in rows.each_source)
    if variable.target is None and samples[0] is rows.target and not has_own_rows:
        return "all"
    frame = samples[0].frame
    names = [variable.name] if variable.name in frame.names else parsing.expression(variable.name).variables
    if not names or not set(names) <= set(frame.names):
        return ""
    return f"{sum(np.any([_gaps(name, sample) for name in names], axis=0).sum() for sample in samples):,}"


def _lines(variable: _Variable, label: str, groups: list[_Group], observed: Pair[np.ndarray]) -> Iterator[list[str]]:
    def cells(level: Any) -> list[str]:
        return [_cell(variable, level, group, observed) for group in groups]

    if variable.levels is None:
        yield [f"{label}, mean (SD)", *cells(None)]
    for level in variable.levels or ():
        title = f"{label}: {level_in_words(level)}"
        if len(variable.levels or ()) == 1 and not isinstance(level, str):
            title = label if isinstance(level, np.bool_) else f"{label} = {level_in_words(level)}"
        yield [f"{title}, n (%)", *cells(level)]


def _cell(variable: _Variable, level: Any, group: _Group, observed: Pair[np.ndarray]) -> str:
    column, has_value = (variable.source, observed.source) if group.in_source else (variable.target, observed.target)
    if column is None:
        return _NOT_MEASURED
    has_value = has_value[group.rows]
    values = column[group.rows][has_value]
    weights = group.weights[has_value]
    if not weights.sum():
        return ""
    if level is None:
        mean = np.average(values, weights=weights)
        spread = math.sqrt(np.cov(values, aweights=weights)) if np.count_nonzero(weights) > 1 else 0.0
        digits = max(0, 2 - math.floor(math.log10(np.std(variable.source) or 1)))
        return f"{text.rounded(mean, digits)} ({text.rounded(spread, digits)})"
    is_level = np.asarray(values == level)
    share = f"({np.average(is_level, weights=weights):.1%})"
    return share if group.shares is None else f"{group.shares[has_value][is_level].sum():,.0f} {share}"
