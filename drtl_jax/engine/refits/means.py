"""Solves an analysis again with equations for means stacked under it, so that their errors include everything."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from drtl_jax.core.means import Direction, WithMeans
from drtl_jax.data.arrays import scenarios as scenario_data
from drtl_jax.data.arrays.layout import Encoded
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns import frames
from drtl_jax.engine.analysis import Analysis, FittedModels, Split, solve_and_infer
from drtl_jax.engine.refits.scenarios import Scenario, WiderTable
from drtl_jax.engine.stages.reading import Study
from drtl_jax.engine.stages.regression import BuiltInScore, Regression
from drtl_jax.errors import DataError
from drtl_jax.speed.widths import width_for

MOST_MEANS = 200


class Question(NamedTuple):
    """The outcome's mean, or its slope along a variable, for each scenario and within that for each group."""

    scenarios: Sequence[Scenario]
    groups: Mapping[Any, Encoded]  # by label, a column of ones and zeros
    slope_of: str | None = None


def with_means(analysis: Analysis, question: Question) -> Analysis:
    """An analysis whose last coefficients answer the question."""
    check_model(analysis.prepared.study)
    check_size(len(question.scenarios) * len(question.groups))
    return solve_and_infer([_stacked(split, question) for split in analysis.splits], analysis.method)


def check_size(count: int) -> None:
    if count > MOST_MEANS:
        raise DataError(f"That asks for {count:,} means; the limit is {MOST_MEANS}. Use fewer values or groups.")


def check_model(study: Study) -> None:
    if study.follow_up:
        raise DataError(
            "Marginal effects and means do not apply to a Cox fit. In Python, fit.survival gives standardised survival."
        )
    score = study.options.score
    # The built-in scores on the identity link are those of a quantile, an expectile and Huber's location.
    if score is None or (isinstance(score, BuiltInScore) and score.link not in (None, "identity")):
        return
    name = f"the {type(score).__name__} score" if isinstance(score, BuiltInScore) else "a user's score"
    raise DataError(
        f"Marginal effects and means need a model of the outcome's mean, which {name} does not give. Fit with a link "
        "in its place."
    )


def check_question(table: Table, question: Question) -> None:
    """Refuse what `with_means` would, without solving anything."""
    check_size(len(question.scenarios) * len(question.groups))
    for scenario in question.scenarios:
        scenario_data.columns_when(table, scenario.fixed, scenario.raised)
    if question.slope_of is not None:
        scenario_data.column_slopes(table, question.slope_of)


@frames.one_thread_at_a_time
def _stacked(split: Split, question: Question) -> FittedModels:
    prepared, table = split.prepared, split.prepared.table
    regression, wider = prepared.regression, WiderTable(prepared)
    scenarios, groups, slope_of = question.scenarios, list(question.groups.values()), question.slope_of
    assert regression.link is not None  # as `check_model` has passed

    at_values = wider.add_scenarios(scenarios)
    blank = scenario_data.indicator(table, level=False)
    design = regression.estimand.design
    direction, unit = None, float(table.outcome.source.std())
    if slope_of is not None:
        moves = wider.with_changed(
            scenario_data.column_slopes(table, slope_of), [wider.add(blank)] * len(table.columns)
        )
        direction = Direction(np.array(moves), np.array([1.0 * (name == slope_of) for name in table.variables]))
        design = scenario_data.design_for_slope(table, design, slope_of)
        unit /= float(np.std(table.samples.source.columns[slope_of])) or 1.0
    marks, columns = list(map(wider.add, groups)), wider.columns
    columns += [blank] * (width_for(len(columns)) - len(columns))  # so that like questions share a program

    own, count = regression.estimand, len(scenarios) * len(groups)
    estimand = WithMeans(
        design,
        block_diag(own.to_user, unit * np.eye(count)),
        np.r_[np.ones(len(own.scale)), unit * np.tile(_shares(table, groups), len(scenarios))],
        own.outcome,
        own.offset,
        own,
        at_values,
        direction,
        np.array(marks),
        regression.link,
        len(columns),
    )
    names = [*regression.names, *(f"mean {at + 1}" for at in range(count))]
    start = np.r_[split.solved.solutions.beta.params, np.zeros(count)]
    stacked = Regression(estimand, names, start, regression.title, regression.link)
    return FittedModels(dataclasses.replace(wider.prepared(), regression=stacked), split.nuisances)


def _shares(table: Table, groups: Sequence[Encoded]) -> list[float]:
    return [float(np.average(group.target, weights=table.samples.target.weights)) for group in groups]
