"""Standardised survival, D[exp(−Λ(t) · exp(row·β))], with each row's effect on the baseline hazard Λ."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer

from drtl_jax.core import cox, risk_sets
from drtl_jax.core.design import take
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.estimand import Contribution
from drtl_jax.core.means import AtNodes, Outputs, Standardised
from drtl_jax.core.risk_sets import ByCell, Slots
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Masses, Pair, Points


class Hazards(NamedTuple):
    """Λ, and the first-order effect of a row's risk and event on the curves' sums through it."""

    cumulative: Float[Array, "moments strata"]
    by_risk: Float[Array, "cells points"] | None = None
    by_mass: Float[Array, "cells points"] | None = None


@pytree
class Survival(Standardised):
    """Survival curves, averaged over all rows. Their points are in order of scenario, and within that of time.

    The `lines` are each row's stratum, and then its cells as `CoxScore` has them.
    """

    risk: ByCell  # these two are the sums of the fit, at its estimates
    mass: ByCell
    slots: Slots
    passed: Bool[Array, "moments times"]  # whether a slot's time is no later than a time that is asked for
    slot_stratum: Integer[Array, "times"]
    strata: int = static()

    @property
    def table_rows(self) -> int:
        return len(self.risk)

    def stratum_of(self, block: Block) -> Integer[Array, "rows"]:
        return block.columns[self.lines[0]].astype(jnp.int32)

    def h(self, index: AtNodes, block: Block) -> Outputs:
        cumulative = jnp.asarray(self.tables.cumulative)[:, self.stratum_of(block)]
        return jnp.exp(-cumulative[:, None] * jnp.exp(index)[None])

    def terms(self, beta: Beta, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        """The effects through Λ sum to zero, so they change the errors and not the curves."""
        terms = super().terms(beta, x, masses, block)
        if self.tables.by_risk is None:
            return terms
        cells = take(block.columns, self.lines[1:]).astype(jnp.int32)
        risk = (masses * jnp.exp(self.index(beta, x, block.columns))).sum(axis=0, keepdims=True)
        effect = cox.looked_up(self.tables.by_risk, cells) * risk
        effect += cox.looked_up(self.tables.by_mass, cells) * masses.sum(axis=0, keepdims=True)
        return [*terms, Contribution(jnp.pad(effect, [(0, 1), (0, 0)]), np.ones(1))]  # none on the denominator

    def tables_at(self, problem: Problem, samples: Pair[Sample], params: Params) -> Hazards:
        def cumulative_hazards(risk: Array, mass: Array) -> Array:
            steps = self.passed * risk_sets.hazard_steps(risk, mass, self.slots)[None]
            return jnp.zeros((len(self.passed), self.strata)).at[:, self.slot_stratum].add(steps)

        cumulative, through_hazards = jax.vjp(cumulative_hazards, self.risk, self.mass)
        slopes = total(problem.samples(samples), _slopes_by_hazard, problem.with_tables(Hazards(cumulative)), params)
        is_its_time = np.tile(np.eye(len(cumulative)), (len(self.scenarios.columns), 1))
        by_risk, by_mass = jax.vmap(through_hazards, out_axes=1)(is_its_time[:, :, None] * slopes[:, None])
        return Hazards(cumulative, by_risk, by_mass)

    def blank_tables(self) -> Hazards:
        by_cell = np.zeros((self.table_rows, len(self.scale) - 1))
        return Hazards(np.zeros((len(self.passed), self.strata)), by_cell, by_cell)

    def one_by_one(self) -> list[Self]:
        """One for each scenario and time."""
        return [dataclasses.replace(one, passed=passed[None]) for one in super().one_by_one() for passed in self.passed]


def _slopes_by_hazard(problem: Problem, params: Params, block: Block) -> Float[Array, "points strata"]:
    """A block's share of the derivative of D[survival] by each stratum's Λ."""
    score = problem.score
    if not isinstance(score, Survival):
        raise TypeError("Only survival curves have slopes by the hazard.")

    def curves(cumulative: Array) -> Array:
        return problem.with_tables(Hazards(cumulative)).rows(params, block)[:-1]

    _, slopes = jax.jvp(curves, (score.tables.cumulative,), (jnp.ones_like(score.tables.cumulative),))
    in_stratum = score.stratum_of(block)[:, None] == np.arange(score.strata)[None]
    return (slopes * block.weights[None]) @ in_stratum
