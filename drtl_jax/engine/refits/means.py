"""Solves an analysis again with equations for means stacked under it, so that their errors include everything."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from drtl_jax.core.means import Direction, Scenarios, WithMeans
from drtl_jax.core.types import Pair
from drtl_jax.data import scenarios as scenario_data
from drtl_jax.data.layout import Encoded
from drtl_jax.data.table import Table
from drtl_jax.engine.analysis import Analysis, Groundwork, Split, conclude
from drtl_jax.engine.stages.regression import Regression
from drtl_jax.errors import DataError

MOST_MEANS = 200


class Scenario(NamedTuple):
    """Variables that are set to a value in every row, and one that is raised by a unit."""

    fixed: Mapping[str, Any] = {}
    raised: str | None = None


def with_means(
    analysis: Analysis, scenarios: Sequence[Scenario], groups: Sequence[Encoded], slope_of: str | None = None
) -> Analysis:
    """An analysis whose last coefficients are the mean, or the slope along a variable, by scenario and group."""
    if len(scenarios) * len(groups) > MOST_MEANS:
        raise DataError(f"That asks for {len(scenarios) * len(groups):,} means; the limit is {MOST_MEANS}. Use fewer.")
    return conclude([_stacked(split, scenarios, groups, slope_of) for split in analysis.splits], analysis.method)


def _stacked(
    split: Split, scenarios: Sequence[Scenario], groups: Sequence[Encoded], slope_of: str | None
) -> Groundwork:
    prepared, table = split.prepared, split.prepared.table
    regression, columns = prepared.regression, list(prepared.columns)
    if regression.link is None or regression.names != table.regression.names:
        raise DataError(
            "Marginal effects and means need the outcome's mean, which a user's score, or a multinomial or ordinal "
            "one, does not give. Fit with link=."
        )

    def stored(changed: Mapping[int, Encoded], otherwise: Sequence[int]) -> list[int]:
        """Where each of the regression's columns is, once the changed ones are added to the table."""
        places = dict(zip(changed, range(len(columns), len(columns) + len(changed)), strict=True))
        columns.extend(changed.values())
        return [places.get(at, place) for at, place in enumerate(otherwise)]

    as_observed = range(len(table.columns))
    lines = [stored(scenario_data.columns_when(table, *scenario), as_observed) for scenario in scenarios]
    fixed = [
        [scenario_data.x_code(table, name, s.fixed[name]) if name in s.fixed else np.nan for name in table.variables]
        for s in scenarios
    ]
    shift = [[1.0 * (name == s.raised) for name in table.variables] for s in scenarios]
    direction, unit = None, float(table.outcome.source.std())
    if slope_of is not None:
        (zeros,) = stored({0: Encoded("", *(np.zeros(len(rows)) for rows in table.samples.rows))}, [0])
        moves = stored(scenario_data.column_slopes(table, slope_of), [zeros] * len(as_observed))
        direction = Direction(np.array(moves), np.array([1.0 * (name == slope_of) for name in table.variables]))
        unit /= float(np.std(table.samples.source.columns[slope_of]))
    marks = stored(dict(enumerate(groups)), range(len(groups)))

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
        regression.link,
        tuple(marks),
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
