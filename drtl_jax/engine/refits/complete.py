"""Weighted and unweighted regressions on one sample, in a study's own encoding: with X filled in, or without it."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np

from drtl_jax.core.equations import IW
from drtl_jax.core.types import Pair
from drtl_jax.engine.analysis import Analysis, FittedModels, pooled, solve_and_infer
from drtl_jax.engine.stages.nuisances import fit_nuisances
from drtl_jax.engine.stages.prepare import NO_RATIO, Models, Prepared, prepare
from drtl_jax.engine.stages.regression import BuiltInScore
from drtl_jax.errors import DataError, recorded
from drtl_jax.nuisance.binding import BoundRatio

Side = Literal["source", "target"]


def reweighted(prepared: Prepared, ratio: BoundRatio) -> Analysis:
    """IW under another density ratio."""
    prepared = dataclasses.replace(prepared, models=Models(ratio), cross_fit=None)
    return solve_and_infer([FittedModels(prepared, fit_nuisances(prepared))], IW)


def complete_data(prepared: Prepared, side: Side, x: Sequence[np.ndarray]) -> Analysis:
    """The ordinary regression within one sample, given its x. It is IW with that sample as source, and ω = 1."""
    samples = prepared.in_memory("A complete-data fit")
    as_source = dataclasses.replace(getattr(samples, side), x=x)
    sampling = Pair(getattr(prepared.sampling, side), prepared.sampling.target)
    regression = prepared.regression._replace(estimand=prepared.regression.estimand.with_source(side))
    both = Pair(as_source, samples.target)
    return reweighted(dataclasses.replace(prepared, regression=regression, samples=both, sampling=sampling), NO_RATIO)


def source_alone(analysis: Analysis) -> Analysis:
    """The ordinary regression in the rows that have X."""
    with jax.enable_x64(True), recorded(quiet=True):
        return pooled([complete_data(copy.prepared, "source", copy.prepared.table.x) for copy in analysis.each_copy])


def without_x(analysis: Analysis) -> Analysis:
    """The target's ordinary regression on the terms that are free of X."""
    with jax.enable_x64(True), recorded(quiet=True):
        return pooled([_without_x(copy.prepared) for copy in analysis.each_copy])


def _without_x(prepared: Prepared) -> Analysis:
    study = prepared.study
    if not isinstance(study.options.score, BuiltInScore | None):
        raise DataError("A score of your own may count on X's place in the row, so it is not run without X.")
    formula = study.outcome.formula
    terms = tuple(term for term in formula.terms if not study.rows.involves_x(term))
    outcome = dataclasses.replace(study.outcome, formula=formula._replace(terms=terms))
    options = dataclasses.replace(study.options, start=None, integration=None, cross_fit=None)
    smaller = prepare(dataclasses.replace(study, outcome=outcome, options=options), [])
    never_read = [np.zeros(len(study.rows.target)) for _ in study.rows.missing]
    return complete_data(smaller, "target", never_read)
