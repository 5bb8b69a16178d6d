"""Solves an analysis again with equations for means stacked under it, so that their errors include everything."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from drtl_jax.core.means import Direction, Scenarios, WithMeans
from drtl_jax.core.types import Pair
from drtl_jax.data import frames
from drtl_jax.data import scenarios as scenario_data
from drtl_jax.data.layout import Encoded
from drtl_jax.data.table import Table
from drtl_jax.engine.analysis import Analysis, Groundwork, Split, conclude
from drtl_jax.engine.stages.regression import BuiltInScore, Regression
from drtl_jax.errors import DataError
from drtl_jax.speed.widths import width_for

MOST_MEANS = 200


class Scenario(NamedTuple):
    """Variables that are set to a value in every row, and one that is raised by a unit."""

    fixed: Mapping[str, Any] = {}
    raised: str | None = None


class Question(NamedTuple):
    """The outcome's mean, or its slope along a variable, for each scenario and within that for each group."""

    scenarios: Sequence[Scenario]
    groups: Mapping[Any, Encoded]  # by label, a column of ones and zeros
    slope_of: str | None = None


def with_means(analysis: Analysis, question: Question) -> Analysis:
    """An analysis whose last coefficients answer the question."""
    check_score(analysis.prepared.study.options.score)
    check_size(len(question.scenarios) * len(question.groups))
    return conclude([_stacked(split, question) for split in analysis.splits], analysis.method)


def check_size(count: int) -> None:
    if count > MOST_MEANS:
        raise DataError(f"That asks for {count:,} means; the limit is {MOST_MEANS}. Use fewer values or groups.")


def check_score(score: Any) -> None:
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
def _stacked(split: Split, question: Question) -> Groundwork:
    prepared, table = split.prepared, split.prepared.table
    regression, columns = prepared.regression, list(prepared.columns)
    scenarios, groups, slope_of = question.scenarios, list(question.groups.values()), question.slope_of
    assert regression.link is not None  # as `check_score` has passed

    def stored(changed: Mapping[int, Encoded], otherwise: Sequence[int]) -> list[int]:
        """Where each of the regression's columns is, once the changed ones are added to the table."""
        places = dict(zip(changed, range(len(columns), len(columns) + len(changed)), strict=True))
        columns.extend(changed.values())
        return [places.get(at, place) for at, place in enumerate(otherwise)]

    as_observed = range(len(table.columns))
    lines = [stored(scenario_data.columns_when(table, s.fixed, s.raised), as_observed) for s in scenarios]
    fixed = [
        [scenario_data.x_code(table, name, s.fixed[name]) if name in s.fixed else np.nan for name in table.variables]
        for s in scenarios
    ]
    shift = [[1.0 * (name == s.raised) for name in table.variables] for s in scenarios]
    blank = Encoded("", *(np.zeros(len(rows)) for rows in table.samples.rows))
    direction, unit = None, float(table.outcome.source.std())
    if slope_of is not None:
        (zeros,) = stored({0: blank}, [0])
        moves = stored(scenario_data.column_slopes(table, slope_of), [zeros] * len(as_observed))
        direction = Direction(np.array(moves), np.array([1.0 * (name == slope_of) for name in table.variables]))
        unit /= float(np.std(table.samples.source.columns[slope_of]))
    marks = stored(dict(enumerate(groups)), range(len(groups)))
    columns += [blank] * (width_for(len(columns)) - len(columns))  # so that like questions share a program

    own, count = regression.estimand, len(scenarios) * len(groups)
    estimand = WithMeans(
        own.design,
        block_diag(own.to_user, unit * np.eye(count)),
        np.r_[np.ones(len(own.scale)), unit * np.tile(_shares(table, groups), len(scenarios))],
        own.outcome,
        own.offset,
        own,
        Scenarios(np.array(lines), np.array(fixed), np.array(shift)),
        direction,
        np.array(marks),
        regression.link,
        len(columns),
    )
    names = [*regression.names, *(f"mean {at + 1}" for at in range(count))]
    start = np.r_[split.solved.solutions.beta.params, np.zeros(count)]
    source, target = prepared.in_memory("A marginal effect")
    samples = Pair(
        dataclasses.replace(source, columns=[column.source for column in columns]),
        dataclasses.replace(target, columns=[column.target for column in columns]),
    )
    stacked = Regression(estimand, names, start, regression.title, regression.link)
    return Groundwork(
        dataclasses.replace(prepared, regression=stacked, columns=tuple(columns), samples=samples), split.nuisances
    )


def _shares(table: Table, groups: Sequence[Encoded]) -> list[float]:
    return [float(np.average(group.target, weights=table.samples.target.weights)) for group in groups]
