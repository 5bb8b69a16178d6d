"""Cox's risk sets: S0(t) = D[1(at risk at t) · exp(row·β)], where D is the method's estimate of a target mean.

One pass adds each row into its cells, and a cumulative sum over the event times gives S0. All that the score needs is
then a derivative of one function, `log_denominators`. Strata lie end to end on the axis of time, and a row enters where
its stratum begins.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from drtl_jax.core.cox import Baseline, ByCell, CoxScore, Slots
from drtl_jax.core.design import join
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.sample import Block, Sample
from drtl_jax.core.types import Array, Pair, Scalar
from drtl_jax.errors import DataError

T = TypeVar("T")
ByTime = Float[Array, "times"]


@runtime_checkable
class Visitable(Protocol):
    def visit(self, body: Callable[[Block, T], T], state: T) -> T: ...


class RiskSums(NamedTuple):
    mass: ByCell  # of the sample whose events count: the target, or for IW the weighted source
    risk: ByCell
    slopes: Float[Array, "cells coefficients"]  # of the risk, by β


def denominators(risk: ByCell, slots: Slots) -> ByTime:
    censored, events, *entered = risk.reshape(-1, len(slots.time))
    at_risk = lax.cumsum(censored + events - sum(entered), reverse=True)
    return at_risk[slots.time] - slots.fraction * events[slots.time]


def event_weights(mass: ByCell, slots: Slots) -> ByTime:
    return slots.share * mass.reshape(-1, len(slots.time))[1][slots.time]


def _usable_denominators(risk: ByCell, mass: ByCell, slots: Slots) -> ByTime:
    """NaN where one is not positive, which turns Newton back; 1 where no event needs it."""
    values = jnp.where(event_weights(mass, slots) == 0, 1.0, denominators(risk, slots))
    return values * jnp.where(values > 0, 1.0, jnp.nan)


def log_denominators(risk: ByCell, mass: ByCell, slots: Slots) -> Scalar:
    """The log partial likelihood is D[δ · row·β] less this."""
    return event_weights(mass, slots) @ jnp.log(_usable_denominators(risk, mass, slots))


def hazard_steps(risk: ByCell, mass: ByCell, slots: Slots) -> ByTime:
    """The baseline hazard's step in each slot."""
    return event_weights(mass, slots) / _usable_denominators(risk, mass, slots)


def cox_score(problem: Problem) -> CoxScore:
    if not isinstance(problem.score, CoxScore):
        raise TypeError("Only a Cox problem has risk sets.")
    return problem.score


def counted_slots(problem: Problem) -> Slots:
    slots = cox_score(problem).slots
    return slots.source if problem.method == "iw" else slots.target


def _summed_by_cell(problem: Problem, samples: list[Sample], params: Params) -> RiskSums:
    score = cox_score(problem)

    def add(block: Block, totals: jax.Array) -> jax.Array:
        mass, risk, _, risk_row = score.moments(problem.terms(score.locate(params.beta, block), params, block), block)
        counts = problem.method == "iw" or not block.in_source
        values = (join(mass[None] * counts, risk[None], risk_row) * block.weights[None]).T
        for cells in score.cells_of(block):
            totals = totals.at[cells].add(values, mode="promise_in_bounds")
        return totals

    totals = jnp.zeros((score.cell_count, 2 + len(params.beta)))
    for sample in samples:
        if not isinstance(sample, Visitable):
            raise DataError("Cox's risk sets need the rows, and this sample gives only sums. Hold it in memory.")
        totals = sample.visit(add, totals)
    return RiskSums(totals[:, 0], totals[:, 1], totals[:, 2:])


def risk_sums(problem: Problem, samples: Pair[Sample], params: Params) -> RiskSums:
    return _summed_by_cell(problem, problem.samples(samples), params)


def baseline(problem: Problem, samples: Pair[Sample], params: Params, trend: ByTime | None = None) -> Baseline:
    """The tables of the score. With a `trend`, those of the score for a further term, row · trend(t)."""
    slots, sums = counted_slots(problem), risk_sums(problem, samples, params)
    times = len(slots.time)
    event = jnp.zeros(len(sums.risk)).at[times : 2 * times].set(1.0 if trend is None else trend)

    def gradient(risk: Array) -> tuple[Array, Array]:
        by_risk, by_mass = jax.grad(lambda r, m: log_denominators(r, m * event, slots), (0, 1))(risk, sums.mass)
        return by_risk, by_mass

    (hazard, _), along = jax.linearize(gradient, sums.risk)
    return Baseline(event, hazard, *jax.vmap(along, 1, 1)(sums.slopes))


def using(problem: Problem, tables: Baseline | None) -> Problem:
    return dataclasses.replace(problem, score=dataclasses.replace(cox_score(problem), baseline=tables))


def with_baseline(problem: Problem, samples: Pair[Sample], params: Params) -> Problem:
    """The problem with its risk sets as they are at `params`, if it has any."""
    return using(problem, baseline(problem, samples, params)) if isinstance(problem.score, CoxScore) else problem


class Shares(NamedTuple):
    values: ByTime


def shares_of_imputed(problem: Problem, samples: Pair[Sample], params: Params) -> Shares:
    """In each slot, DR's denominator over IMP's. The source's correction has a sign, and can outweigh the target."""
    slots, imputed = counted_slots(problem), _summed_by_cell(problem, [samples.target], params)
    correction = denominators(_summed_by_cell(problem, [samples.source], params).risk, slots)
    return Shares(1 + jnp.where(slots.share > 0, correction / denominators(imputed.risk, slots), 0.0))
