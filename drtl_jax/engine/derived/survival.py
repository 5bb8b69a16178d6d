"""What follows from a Cox fit: standardised curves, and the score for hazard ratios that change with time."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from drtl_jax.core import cox
from drtl_jax.core.integration import Grid, Quadrature
from drtl_jax.core.survival import STRETCHES, Curve, Incidence, RestrictedMean, Survival, Window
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

# By the name of the method of `Fit` that gives it.
CURVES: dict[str, type[Curve]] = {
    "survival": Survival,
    "cumulative_incidence": Incidence,
    "restricted_mean": RestrictedMean,
}
_ACCURATE = 1e-3  # of a standard error, for an integral over time as well as X
_NEGLIGIBLE = 1e-8  # in a probability
_FEW_NODES = 12  # enough for that, unless X's effect is very strong


class Moment(NamedTuple):
    time: float
    cause: int = 0  # its position, for an incidence


def censored_outcome(analysis: Analysis, name: str = "survival") -> Censored:
    """For the derived quantity of that name, which is refused unless the fit has such an outcome."""
    analysis.check_derived(name)
    analysis.require_errors()
    outcome = analysis.prepared.study.outcome
    assert isinstance(outcome, Censored)  # as the check has passed
    return outcome


def follow_up_of(analysis: Analysis) -> FollowUp:
    return censored_outcome(analysis).follow_up


def _follow_up(split: Split) -> FollowUp:
    """Imputed copies may differ in it."""
    outcome = split.prepared.study.outcome
    assert isinstance(outcome, Censored)
    return outcome.follow_up


def standardised(
    analysis: Analysis, name: str, moments: Sequence[Moment], scenarios: Sequence[Mapping[str, Any]]
) -> Estimated:
    """One of the `CURVES` in the target, by scenario and within that by moment."""
    censored_outcome(analysis, name)
    return estimate(analysis, functools.partial(_curve, CURVES[name], moments, scenarios))


def trend_score(analysis: Analysis) -> Combined:
    """The score for adding row · g(t) to the model. g is the share of that cause's events so far."""
    censored_outcome(analysis, "proportional_hazards")
    found = estimate(analysis, _trend).alone
    order = np.array(analysis.prepared.table.regression.order)
    in_users_order = np.arange(len(found.values)).reshape(-1, len(order))[:, order].ravel()
    return found.mapped(np.eye(len(found.values))[in_users_order])


def _trend(split: Split) -> Quantity:
    problem = split.solved.problem
    times = _follow_up(split).times
    trends = []
    for of_a_cause, _ in cox.by_cause(problem, split.solved.solutions.params):
        slots = cox.counted_slots(of_a_cause)
        event_times = np.sort(times[slots.time[slots.share > 0]])
        trend = np.zeros(len(slots.time))
        trend[: len(times)] = np.searchsorted(event_times, times) / len(event_times) - 0.5
        trends.append(trend)
    score: Any = problem.score
    plan = accuracy.Plan(problem.rule, split.integration)
    return Quantity(split.prepared, score.with_trends(trends), [plan], problem.method)


@frames.one_thread_at_a_time
def _curve(
    kind: type[Curve], moments: Sequence[Moment], scenarios: Sequence[Mapping[str, Any]], split: Split
) -> Quantity:
    prepared = split.prepared
    follow_up = _follow_up(split)
    fitted = split.solved.problem
    problem = dataclasses.replace(fitted.with_tables(None), method=fitted.method.for_means)
    params = split.solved.solutions.params
    if problem.method != fitted.method:  # the fit has not checked these risk sets
        prepared.study.outcome.check_solution(problem, prepared.samples, lambda: [params])
    causes = cox.by_cause(problem, params)
    sums = [
        programs.run(cox.risk_sets_at, one, prepared.samples, point, share=True, once=True) for one, point in causes
    ]
    slots = tuple(cox.counted_slots(one) for one, _ in causes)
    stratum = Pair(*(1.0 * places.stratum for places in follow_up.places(prepared.table.samples)))
    strata = 1 + int(max(stratum.source.max(), stratum.target.max()))
    windows = [_window(kind, follow_up, moment, strata, len(causes), len(slots[0].time)) for moment in moments]

    wider = WiderTable(prepared)
    score = problem.score
    estimand = kind(
        design=score.design,
        to_user=score.to_user,
        scale=np.ones(len(scenarios) * len(moments) + 1),
        outcome=score.outcome,
        offset=score.offset,
        person=score.person,
        scenarios=wider.add_scenarios([Scenario(values) for values in scenarios]),
        direction=None,
        groups=np.array([wider.add(scenario_data.indicator(prepared.table))]),
        risk=np.array([of_a_cause.risk for of_a_cause in sums]),
        mass=np.array([of_a_cause.mass for of_a_cause in sums]),
        slots=slots,
        windows=jax.tree.map(lambda *parts: np.array(parts), *windows),
        lines=(wider.add(Encoded("", stratum.source, stratum.target)), *score.lines),
        strata=strata,
    )
    plans = accuracy.plans(prepared.study.options.integration, estimand, problem.covariate_model)
    if kind is Survival:  # which is cheap, and steeper in X than the score is, so it gets the second rule of the ladder
        rule, title, *_ = plans[:2][-1]
        if len(plans) > 1 and isinstance(rule, Grid):
            rule = rule.without_tails(_NEGLIGIBLE)
        plans = [accuracy.Plan(rule, title)]
    elif len(plans) > 1 and problem.covariate_model.dimension == 1:  # each node costs an integral over time
        plans = accuracy.plans(Quadrature(_FEW_NODES), estimand, problem.covariate_model) + plans
    return Quantity(wider.prepared(), estimand, [plan._replace(goal=_ACCURATE) for plan in plans], problem.method)


def _window(kind: type[Curve], follow_up: FollowUp, moment: Moment, strata: int, causes: int, capacity: int) -> Window:
    stretches = 1 if kind is Survival else STRETCHES
    edges = np.zeros((1 + stretches, strata), np.int32)
    durations = np.zeros(capacity)
    lead = np.zeros(strata)
    for stratum in range(strata):
        before = np.searchsorted(follow_up.strata, stratum) - 1
        passed = np.flatnonzero((follow_up.strata == stratum) & (follow_up.times <= moment.time * (1 + 1e-12)))
        edges[:, stratum] = before + _stretches_of_equal_hazard(follow_up.hazard[np.r_[before, passed]], stretches)
        lead[stratum], *durations[passed] = np.diff(np.r_[0, follow_up.times[passed], moment.time])
    if kind is RestrictedMean:
        return Window(edges, durations=durations, lead=lead)
    return Window(edges, cause=np.eye(causes)[moment.cause] if kind is Incidence else None)


def _stretches_of_equal_hazard(hazard: np.ndarray, count: int) -> np.ndarray:
    """Their edges, as positions. If there are no more steps than stretches, each is one, and the sum is exact."""
    last = len(hazard) - 1
    if last <= count:
        return np.minimum(np.arange(1 + count), last)
    inner = np.searchsorted(hazard, np.linspace(hazard[0], hazard[-1], 1 + count)[1:-1])
    return np.r_[0, inner, last]
