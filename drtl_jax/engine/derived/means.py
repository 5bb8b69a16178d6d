"""Standardised means of the outcome, and its average slopes."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drtl_jax.core.means import Direction, MeanOutcome, Standardised
from drtl_jax.data.arrays import scenarios as scenario_data
from drtl_jax.data.arrays.layout import Encoded
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns import frames
from drtl_jax.engine.analysis import Analysis, Split
from drtl_jax.engine.checks import accuracy
from drtl_jax.engine.derived.quantity import Estimated, Quantity, estimate
from drtl_jax.engine.derived.scenarios import Scenario, WiderTable
from drtl_jax.engine.stages.reading import Study
from drtl_jax.engine.stages.regression import BuiltInScore
from drtl_jax.errors import DataError

MOST_MEANS = 200


class Question(NamedTuple):
    """The outcome's mean, or its slope along a variable, for each scenario and within that for each group."""

    scenarios: Sequence[Scenario]
    groups: Mapping[Any, Encoded]  # by label, a column of ones and zeros
    slope_of: str | None = None


def standardised(analysis: Analysis, question: Question) -> Estimated:
    check_model(analysis.prepared.study)
    check_size(len(question.scenarios) * len(question.groups))
    link = analysis.prepared.regression.link
    assert link is not None  # as `check_model` has passed
    kind = functools.partial(MeanOutcome, link=link)
    found = target_means(analysis, kind, question)
    if not np.isfinite(found.joint.values.sum() + found.joint.covariance.sum()):
        raise DataError(
            "The mean is NaN or infinite at these values, where a term or the link function is undefined. Use values "
            "within the data or, in a link of your own, guard any log, root or division."
        )
    return found


def target_means(analysis: Analysis, kind: Callable[..., Standardised], question: Question) -> Estimated:
    """The target's means of `h`, for any `kind` of `Standardised` whose `h` has one output."""
    return estimate(analysis, functools.partial(_quantity, kind, question))


def check_size(count: int) -> None:
    if count > MOST_MEANS:
        raise DataError(f"That asks for {count:,} means; the limit is {MOST_MEANS}. Use fewer values or groups.")


def check_model(study: Study) -> None:
    study.check_derived("marginal_means")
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
    """Refuse what `standardised` would, without computing anything."""
    check_size(len(question.scenarios) * len(question.groups))
    for scenario in question.scenarios:
        scenario_data.columns_when(table, scenario.fixed, scenario.raised)
    if question.slope_of is not None:
        scenario_data.column_slopes(table, question.slope_of)


@frames.one_thread_at_a_time
def _quantity(kind: Callable[..., Standardised], question: Question, split: Split) -> Quantity:
    prepared = split.prepared
    table = split.prepared.table
    regression = prepared.regression
    wider = WiderTable(prepared)
    scenarios = question.scenarios
    groups = list(question.groups.values())
    slope_of = question.slope_of

    at_values = wider.add_scenarios(scenarios)
    blank = scenario_data.indicator(table, level=False)
    design = regression.estimand.design
    direction = None
    if slope_of is not None:
        moves = wider.with_changed(
            scenario_data.column_slopes(table, slope_of), [wider.add(blank)] * len(table.columns)
        )
        direction = Direction(np.array(moves), np.array([1.0 * (name == slope_of) for name in table.variables]))
        design = scenario_data.design_for_slope(table, design, slope_of)
    marks = [wider.add(group) for group in groups]

    fitted = split.solved.problem
    estimand = kind(
        design=design,
        to_user=fitted.score.to_user,
        scale=np.ones((len(scenarios) + 1) * len(groups)),
        outcome=fitted.score.outcome,
        offset=fitted.score.offset,
        scenarios=at_values,
        direction=direction,
        groups=np.array(marks),
    )
    plans = accuracy.plans(prepared.study.options.integration, estimand, fitted.covariate_model)
    return Quantity(wider.prepared(), estimand, plans, fitted.method.for_means)
