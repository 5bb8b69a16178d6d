"""Standardised survival, D[exp(−Λ(t) · exp(row·β))], with each row's effect on the baseline hazard Λ."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer

from drtl_jax.core import cox, risk_sets
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.means import OneNode, Outputs, Standardised
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Pair, PerRow


class Hazards(NamedTuple):
    """Λ, and the first-order effect of a row's risk and event on the curves' sums through it."""

    cumulative: Float[Array, "moments strata"]
    by_risk: Float[Array, "cells points"] | None = None
    by_mass: Float[Array, "cells points"] | None = None


@pytree
class Survival(Standardised):
    """Survival curves, averaged over all rows. Their points are in order of scenario, and within that of time."""

    regression: cox.CoxScore
    passed: Bool[Array, "moments times"]  # whether a slot's time is no later than a time that is asked for
    slot_stratum: Integer[Array, "times"]
    stratum: int = static()  # the table's column that holds each row's stratum
    strata: int = static()

    @property
    def table_rows(self) -> int:
        return self.regression.table_rows

    def h(self, index: PerRow, block: Block) -> Outputs:
        cumulative = jnp.asarray(self.tables.cumulative)[:, block.columns[self.stratum].astype(jnp.int32)]
        return jnp.exp(-cumulative * jnp.exp(index)[None])

    def at_one_node(self, beta: Beta, x: OneNode, block: Block) -> Float[Array, "_sums rows"]:
        """The effects through Λ sum to zero, so they change the errors and not the curves."""
        terms = jnp.asarray(super().at_one_node(beta, x, block))
        if self.tables.by_risk is None:
            return terms
        cells = self.regression.cells_of(block)
        risk = jnp.exp(self.index(beta, x, block.columns))
        effect = cox.looked_up(self.tables.by_risk, cells) * risk[None] + cox.looked_up(self.tables.by_mass, cells)
        return terms.at[:-1].add(effect)

    def tables_at(self, problem: Problem, samples: Pair[Sample], params: Params) -> Hazards:
        regression = dataclasses.replace(problem, score=self.regression)
        slots = cox.counted_slots(regression)
        sums = cox.risk_sums(regression, samples, params)

        def cumulative_hazards(risk: Array, mass: Array) -> Array:
            steps = self.passed * risk_sets.hazard_steps(risk, mass, slots)[None]
            return jnp.zeros((len(self.passed), self.strata)).at[:, self.slot_stratum].add(steps)

        cumulative, through_hazards = jax.vjp(cumulative_hazards, sums.risk, sums.mass)
        slopes = total(problem.samples(samples), _slopes_by_hazard, problem.with_tables(Hazards(cumulative)), params)
        is_its_time = np.tile(np.eye(len(cumulative)), (len(self.scenarios.columns), 1))
        by_risk, by_mass = jax.vmap(through_hazards, out_axes=1)(is_its_time[:, :, None] * slopes[:, None])
        return Hazards(cumulative, by_risk, by_mass)


def _slopes_by_hazard(problem: Problem, params: Params, block: Block) -> Float[Array, "points strata"]:
    """A block's share of the derivative of D[survival] by each stratum's Λ."""
    score = problem.score
    if not isinstance(score, Survival):
        raise TypeError("Only survival curves have slopes by the hazard.")

    def curves(cumulative: Array) -> Array:
        return problem.with_tables(Hazards(cumulative)).rows(params, block)[:-1]

    _, slopes = jax.jvp(curves, (score.tables.cumulative,), (jnp.ones_like(score.tables.cumulative),))
    in_stratum = block.columns[score.stratum][:, None] == np.arange(score.strata)[None]
    return (slopes * block.weights[None]) @ in_stratum
