"""What follows from a Cox fit: standardised survival, and the score for hazard ratios that change with time."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drtl_jax.core import cox
from drtl_jax.core.survival import Survival
from drtl_jax.core.types import Pair
from drtl_jax.data.arrays import scenarios as scenario_data
from drtl_jax.data.arrays.layout import Encoded
from drtl_jax.data.columns import frames
from drtl_jax.data.study.follow_up import FollowUp
from drtl_jax.engine.analysis import Analysis, Split
from drtl_jax.engine.checks import accuracy
from drtl_jax.engine.derived.quantity import Estimated, Quantity, estimate
from drtl_jax.engine.derived.scenarios import Scenario, WiderTable
from drtl_jax.engine.outcomes.cox import Censored
from drtl_jax.engine.sampling.pooling import Combined
from drtl_jax.speed import programs


def follow_up_of(analysis: Analysis, name: str = "survival") -> FollowUp:
    """For the derived quantity of that name, which is refused unless this is a Cox fit."""
    study = analysis.prepared.study
    study.check_derived(name)
    analysis.require_errors()
    assert isinstance(study.outcome, Censored)  # as the check has passed
    return study.outcome.follow_up


def standardised(analysis: Analysis, times: np.ndarray, scenarios: Sequence[Mapping[str, Any]]) -> Estimated:
    """Survival in the target, by scenario and within that by time."""
    return estimate(analysis, functools.partial(_survival, follow_up_of(analysis), times, scenarios))


def trend_score(analysis: Analysis) -> Combined:
    """The score for adding row · g(t) to the model. g is the share of events so far."""
    found = estimate(analysis, functools.partial(_trend, follow_up_of(analysis, "proportional_hazards")))
    order = np.array(analysis.prepared.table.regression.order)
    return found.alone.mapped(np.eye(len(order))[order])


def _trend(follow_up: FollowUp, split: Split) -> Quantity:
    problem = split.solved.problem
    slots = cox.counted_slots(problem)
    event_times = np.sort(follow_up.times[slots.time[slots.share > 0]])
    trend = np.zeros(len(slots.time))
    trend[: len(follow_up.times)] = np.searchsorted(event_times, follow_up.times) / len(event_times) - 0.5
    estimand = dataclasses.replace(cox.cox_score(problem), trend=trend, tables=None)
    return Quantity(split.prepared, estimand, [accuracy.Plan(problem.rule, split.integration)], problem.method)


@frames.one_thread_at_a_time
def _survival(follow_up: FollowUp, times: np.ndarray, scenarios: Sequence[Mapping[str, Any]], split: Split) -> Quantity:
    prepared = split.prepared
    table = split.prepared.table
    problem = dataclasses.replace(split.solved.problem, method=split.solved.problem.method.for_means)
    strata = Pair(*(1.0 * places.stratum for places in follow_up.places(table.samples)))
    wider = WiderTable(prepared)
    score = cox.cox_score(problem)
    slots = cox.counted_slots(problem)
    params = split.solved.solutions.params
    sums = programs.run(cox.risk_sets_at, problem.with_tables(None), prepared.samples, params, share=True, once=True)
    if problem.method != split.solved.problem.method:  # the fit has not checked these risk sets
        prepared.study.outcome.check_solution(problem, prepared.samples, lambda: [params])
    estimand = Survival(
        design=score.design,
        to_user=score.to_user,
        scale=np.ones(len(scenarios) * len(times) + 1),
        outcome=score.outcome,
        offset=score.offset,
        scenarios=wider.add_scenarios([Scenario(values) for values in scenarios]),
        direction=None,
        groups=np.array([wider.add(scenario_data.indicator(table))]),
        risk=sums.risk,
        mass=sums.mass,
        slots=slots,
        passed=follow_up.times[slots.time] <= times[:, None] * (1 + 1e-12),
        slot_stratum=np.maximum(follow_up.strata[slots.time], 0),
        lines=(wider.add(Encoded("", strata.source, strata.target)), *score.lines),
        strata=1 + int(max(strata.source.max(), strata.target.max())),
    )
    # Survival has no closed form, and is steeper in X than the score is, so it gets the second rule of the ladder.
    *_, plan = accuracy.plans(prepared.study.options.integration, estimand, problem.covariate_model)[:2]
    return Quantity(wider.prepared(), estimand, [plan._replace(check=None)], problem.method)
