"""Cox's score for one row, and the pass over the rows that sums their risk by event time.

`risk_sets.py` turns those sums into tables of δ, Λ, A and B, in which each row looks up its terms of the score:

    φ = δ · row − Λ · row · exp(row·β) − A · exp(row·β) − B

δ is 1 for an event, and Λ is the baseline hazard over the row's time at risk. S0 and S1 are the risk set's sums of
exp(row·β) and of row · exp(row·β). The first two terms alone sum to the partial-likelihood score. The last two sum to
zero: they are the row's effect on the risk sets, B = δ · S1/S0 and A = −∫ S1/S0 dΛ. With them, φ has the score's
Jacobian and influence too, so the sandwich treats it like any other.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from drtl_jax.core import risk_sets
from drtl_jax.core.design import join, take
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.estimand import Contribution, spelled_out, times
from drtl_jax.core.glm import GlmScore, Index
from drtl_jax.core.newton import Linearised
from drtl_jax.core.risk_sets import Baseline, ByCell, ByTime, RiskSums, Slots
from drtl_jax.core.sample import Block, Sample
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, Beta, Masses, Pair, PerRow, Points, Root, RowTerms, Scalar
from drtl_jax.errors import DataError

T = TypeVar("T")


@runtime_checkable
class Visitable(Protocol):
    def visit(self, body: Callable[[Block, T], T], state: T) -> T: ...


@pytree
class CoxScore(GlmScore):
    """Rows fall into cells by the last event time at which they are at risk: first the censored, then the events.

    With delayed entry or strata, each row also has a third kind of cell, for the last event time before it enters.
    """

    slots: Pair[Slots]  # of each sample's events
    trend: ByTime  # ones; with any other values, this is the score for a further term, row · trend(t)

    def with_source(self, side: Literal["source", "target"]) -> Self:
        return dataclasses.replace(self, slots=Pair(getattr(self.slots, side), self.slots.target))

    def with_trends(self, trends: Sequence[ByTime]) -> Self:
        """One for each cause."""
        (trend,) = trends
        return dataclasses.replace(self, trend=trend, tables=None)

    @property
    def table_rows(self) -> int:
        """The number of cells."""
        return (1 + len(self.lines)) * len(self.slots.source.time)

    def tables_at(self, problem: Problem, samples: Pair[Sample], params: Params) -> Baseline:
        sums = _summed_by_cell(problem, problem.samples(samples), params)
        return risk_sets.baseline(sums, counted_slots(problem), self.trend)

    def tables_for_any_row(self, problem: Problem, samples: Pair[Sample], params: Params) -> Baseline:
        sums = _summed_by_cell(problem, problem.samples(samples), params)
        slots = counted_slots(problem)
        return risk_sets.with_other_events(risk_sets.baseline(sums, slots, self.trend), sums, slots)

    def blank_tables(self) -> Baseline:
        by_cell = np.zeros(self.table_rows)
        by_coefficient = np.zeros((self.table_rows, len(self.scale)))
        return Baseline(by_cell, by_cell, by_coefficient, by_coefficient)

    def cells_of(self, block: Block) -> Integer[Array, "_kinds rows"]:
        return take(block.columns, self.lines).astype(jnp.int32)

    def terms(self, located: Index, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        x_part, index = self.at_nodes(located, x, block)
        risk = masses * jnp.exp(index)
        sums = join(masses[None], risk[None], x_part * masses[None], x_part * risk[None]).sum(axis=1)
        return [Contribution(sums, np.ones(1))]

    def normal_terms(
        self, located: Index, mean: Points, root: Root, block: Block, refinement: Scalar
    ) -> list[Contribution]:
        """In closed form: exp(row·β) is log-normal."""
        x_part, covariance, index_mean, index_variance = self.normal_index(located, mean, root, block)
        risk = jnp.exp(index_mean + index_variance / 2)[None]
        return [Contribution(join(jnp.ones((1, 1)), risk, x_part, (x_part + covariance) * risk), np.ones(1))]

    def moments(self, terms: list[Contribution], block: Block) -> tuple[PerRow, PerRow, RowTerms]:
        """The sums of 1, of exp(row·β) and of row · exp(row·β) over each row's nodes."""
        sums = spelled_out(terms)
        _, x_risk = jnp.split(sums[2:], 2)
        return sums[0], sums[1], join(self.design.z_part(block.columns) * sums[1:2], x_risk)

    def _as_in_a_glm(self, terms: list[Contribution], block: Block) -> list[Contribution]:
        """φ's first two terms, at a fixed Λ. They are the score of a Poisson regression."""
        if self.tables is None:
            raise TypeError("Cox's score needs its risk sets: call with_fresh_tables first.")
        event, hazard = (looked_up(table, self.cells_of(block)) for table in self.tables[:2])
        sums = spelled_out(terms)
        x_part, x_risk = jnp.split(sums[2:], 2)
        in_x = event[None] * x_part - hazard[None] * x_risk
        return [Contribution(None, event * sums[0] - hazard * sums[1]), Contribution(in_x, np.ones(1))]

    def _through_risk_sets(self, terms: list[Contribution], block: Block) -> list[Contribution]:
        """φ's last two terms, but for their sign."""
        mass, risk = spelled_out(terms)[:2]
        by_risk, by_mass = (looked_up(table, self.cells_of(block)) for table in self.tables[2:])
        return [Contribution(by_risk, risk), Contribution(by_mass, mass)]

    def rows(self, terms: list[Contribution], block: Block) -> RowTerms:
        direct = GlmScore.rows(self, self._as_in_a_glm(terms, block), block)
        return direct - spelled_out(self._through_risk_sets(terms, block)) * (1 / self.scale[:, None])

    def total(self, terms: list[Contribution], block: Block) -> Beta:
        direct = GlmScore.total(self, self._as_in_a_glm(terms, block), block)
        weighted = times(block.weights, self._through_risk_sets(terms, block))
        return direct - sum(columns @ factor for columns, factor in weighted if columns is not None) / self.scale

    def linearised_at(self, problem: Problem, samples: Pair[Sample], params: Params) -> Linearised:
        """φ's last two terms need not be looked up: their Jacobian is the sum of (S1/S0)(S1/S0)ᵀ over the events."""
        *others, last = problem.samples(samples)
        of_the_last = _summed_by_cell(problem, [last], params)
        sums = _summed_by_cell(problem, others, params, of_the_last)
        slots = counted_slots(problem)
        with_hazard = problem.with_tables(risk_sets.baseline(sums, slots, self.trend)[:2])
        found = GlmScore.linearised_at(with_hazard.score, with_hazard, samples, params)

        means = risk_sets.risk_set_means(sums.slopes, sums, slots)
        over_events = means * risk_sets.event_weights(sums.mass, slots)[None] / self.scale[:, None]
        return found._replace(
            jacobian=found.jacobian + over_events @ means.T,
            reference=jnp.asarray(found.reference)
            + over_events @ risk_sets.risk_set_means(of_the_last.slopes, sums, slots).T,
        )

    def linearise(self, terms: Callable[[Index], list[Contribution]], params: Beta, block: Block) -> Linearised:
        """Only φ's first two terms."""
        return GlmScore.linearise(self, lambda index: self._as_in_a_glm(terms(index), block), params, block)


def looked_up(table: Float[Array, "cells *values"], cells: Integer[Array, "_kinds rows"]) -> Array:
    """The sum of the table's entries for each row's cells, with the rows last."""
    return jnp.asarray(sum(jnp.asarray(table).at[of_one_kind].get(mode="promise_in_bounds") for of_one_kind in cells)).T


def cox_score(problem: Problem) -> CoxScore:
    if not isinstance(problem.score, CoxScore):
        raise TypeError("Only a Cox problem has risk sets.")
    return problem.score


def by_cause(problem: Problem, params: Params) -> list[tuple[Problem, Params]]:
    """A Cox problem for each cause, with its own coefficients. Most outcomes have one."""
    parts = problem.score.parts
    size = len(params.beta) // len(parts)
    return [
        (dataclasses.replace(problem, score=part), params._replace(beta=params.beta[size * cause : size * (cause + 1)]))
        for cause, part in enumerate(parts)
    ]


def counted_slots(problem: Problem) -> Slots:
    return problem.of_counted_sample(cox_score(problem).slots)


def _summed_by_cell(
    problem: Problem, samples: list[Sample], params: Params, so_far: RiskSums | None = None
) -> RiskSums:
    score = cox_score(problem)

    def add(block: Block, totals: jax.Array) -> jax.Array:
        mass, risk, risk_row = score.moments(problem.terms(score.locate(params.beta, block), params, block), block)
        counted_mass = mass * problem.of_counted_sample(Pair(1.0, 0.0) if block.in_source else Pair(0.0, 1.0))
        values = (join(counted_mass[None], risk[None], risk_row) * block.weights[None]).T
        for cells in score.cells_of(block):
            totals = totals.at[cells].add(values, mode="promise_in_bounds")
        return totals

    totals = jnp.zeros((score.table_rows, 2 + len(params.beta))) if so_far is None else jnp.column_stack(so_far)
    for sample in samples:
        if not isinstance(sample, Visitable):
            raise DataError("Cox's risk sets need the rows, and this sample gives only sums. Hold it in memory.")
        totals = sample.visit(add, totals)
    return RiskSums(totals[:, 0], totals[:, 1], totals[:, 2:])


class RiskSets(NamedTuple):
    mass: ByCell
    risk: ByCell
    # In each slot, DR's denominator over IMP's. It is negative where the source's correction outweighs the target.
    shares: ByTime


def risk_sets_at(problem: Problem, samples: Pair[Sample], params: Params) -> RiskSets:
    slots = counted_slots(problem)
    each = [_summed_by_cell(problem, [sample], params) for sample in problem.samples(samples)]
    mass = jnp.asarray(sum(sums.mass for sums in each))
    risk = jnp.asarray(sum(sums.risk for sums in each))
    shares = risk_sets.denominators(risk, slots) / risk_sets.denominators(each[-1].risk, slots)
    return RiskSets(mass, risk, jnp.where(slots.share > 0, shares, 1.0))
