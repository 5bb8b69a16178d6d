"""What follows from a Cox fit: standardised survival, and the score for hazard ratios that change with time."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drtl_jax.core import risk_sets, survival
from drtl_jax.core.sample import Sample
from drtl_jax.core.types import Pair
from drtl_jax.data.arrays.layout import Encoded
from drtl_jax.data.columns import frames
from drtl_jax.data.study.follow_up import FollowUp
from drtl_jax.engine.analysis import Analysis, Split
from drtl_jax.engine.checks import accuracy
from drtl_jax.engine.refits.scenarios import Scenario, WiderTable
from drtl_jax.engine.refits.statistics import mean_and_covariance
from drtl_jax.engine.sampling import crossfit
from drtl_jax.errors import DataError
from drtl_jax.speed import programs


class Estimated(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray


def follow_up_of(analysis: Analysis, purpose: str) -> FollowUp:
    if (follow_up := analysis.prepared.study.follow_up) is None:
        raise DataError(f"{purpose} needs a Cox fit. Write the outcome as Surv(time, event).")
    analysis.require_errors()
    return follow_up


def standardised(analysis: Analysis, times: np.ndarray, scenarios: Sequence[Mapping[str, Any]]) -> Estimated:
    """Survival in the target, by scenario and within that by time."""
    follow_up = follow_up_of(analysis, "Survival")
    return _over_repeats(analysis, lambda split: _standardised(split, follow_up, times, scenarios))


def trend_score(analysis: Analysis) -> Estimated:
    """The score for adding row · g(t) to the model. g is the share of the events that have passed."""
    follow_up = follow_up_of(analysis, "A test of proportional hazards")
    return _over_repeats(analysis, lambda split: _trend_score(split, follow_up))


def _over_repeats(analysis: Analysis, estimate: Callable[[Split], Estimated]) -> Estimated:
    values, covariances = map(np.array, zip(*map(estimate, analysis.splits), strict=True))
    if len(values) == 1:
        return Estimated(values[0], covariances[0])
    middle, stretch = crossfit.over_repeats(values, covariances)
    return Estimated(middle, covariances.mean(axis=0) * stretch)


def _trend_score(split: Split, follow_up: FollowUp) -> Estimated:
    problem, prepared = split.solved.problem, split.prepared
    slots = risk_sets.counted_slots(problem)
    event_times = np.sort(follow_up.times[slots.time[slots.share > 0]])
    trend = np.zeros(len(slots.time))
    trend[: len(follow_up.times)] = np.searchsorted(event_times, follow_up.times) / len(event_times) - 0.5
    unsolved, params = risk_sets.using(problem, None), split.solved.solutions.params
    tables = programs.run(risk_sets.baseline, unsolved, prepared.samples, params, trend)
    score, covariance = mean_and_covariance(split, risk_sets.using(problem, tables), prepared.in_memory("The test"))
    order = np.array(prepared.table.regression.order)
    return Estimated(score[order], covariance[np.ix_(order, order)])


@frames.one_thread_at_a_time
def _standardised(
    split: Split, follow_up: FollowUp, times: np.ndarray, scenarios: Sequence[Mapping[str, Any]]
) -> Estimated:
    prepared, table, cox = split.prepared, split.prepared.table, split.solved.problem
    strata = Pair(*(1.0 * places.stratum for places in follow_up.places(table.samples)))
    wider = WiderTable(prepared)
    stratum_line, at_values = (
        wider.add(Encoded("", strata.source, strata.target)),
        wider.add_scenarios(list(map(Scenario, scenarios))),
    )
    samples = wider.prepared().in_memory("Survival")

    score, count = risk_sets.cox_score(cox), len(scenarios) * len(times)
    blank = survival.Survival(
        design=score.design,
        to_user=score.to_user,
        scale=np.ones(count),
        outcome=score.outcome,
        offset=score.offset,
        scenarios=at_values,
        cells=score.cells,
        stratum=stratum_line,
        hazards=np.zeros((len(times), 1 + int(max(strata.source.max(), strata.target.max())))),
        mean=np.zeros(count),
        by_risk=np.zeros((score.cell_count, count)),
        by_mass=np.zeros((score.cell_count, count)),
    )
    slots = risk_sets.counted_slots(cox)
    passed = follow_up.times[slots.time] <= times[:, None] * (1 + 1e-12)
    grid = survival.Grid(passed, np.maximum(follow_up.strata[slots.time], 0))
    # Survival has no closed form, and is steeper in X than the score is.
    *_, plan = accuracy.plans(prepared.study.options.integration, blank, cox.covariate_model)[:2]
    problem = dataclasses.replace(risk_sets.using(cox, None), rule=plan.rule)
    params = split.solved.solutions.params
    estimand, size = programs.run(survival.fitted, problem, Pair[Sample](*samples), params, blank, grid)
    _, covariance = mean_and_covariance(split, dataclasses.replace(problem, score=estimand), samples)
    return Estimated(np.asarray(estimand.mean), covariance / size**2)
