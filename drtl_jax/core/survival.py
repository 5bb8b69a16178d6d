"""Standardised survival, D[exp(−Λ(t) · exp(row·β))], with each row's effect on the baseline hazard Λ."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer

from drtl_jax.core import risk_sets
from drtl_jax.core.cox import looked_up
from drtl_jax.core.design import take
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.estimand import Contribution, NodeByNode, spelled_out
from drtl_jax.core.means import OneNode, Scenarios
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Pair, PerRow, TableColumns

Hazards = Float[Array, "moments strata"]
Curves = Float[Array, "points"]  # by scenario, and within that by time


class Grid(NamedTuple):
    """Which of the baseline hazard's steps count towards each Λ."""

    passed: Bool[Array, "moments times"]  # whether a slot's time is no later than a time that is asked for
    stratum: Integer[Array, "times"]  # each slot's


@pytree
class Survival(NodeByNode):
    """Survival less its mean, plus the first-order effect of a row's risk and event on that mean through Λ."""

    scenarios: Scenarios
    cells: tuple[int, ...] = static()  # the table's lines, as in `CoxScore`
    stratum: int = static()
    hazards: Hazards
    mean: Curves
    by_risk: Float[Array, "cells points"]
    by_mass: Float[Array, "cells points"]

    def locate(self, params: Beta, block: Block) -> Beta:
        return params

    def risk(self, beta: Beta, x: OneNode, columns: TableColumns) -> PerRow:
        offset = 0.0 if self.offset is None else columns[self.offset]
        return jnp.exp(beta @ self.design(x[:, None], columns)[:, 0] + offset)

    def at_one_node(self, at: Beta, x: OneNode, block: Block) -> Float[Array, "points rows"]:
        def in_scenario(lines: Array, fixed: Array) -> Array:
            return self.risk(at, jnp.where(jnp.isnan(fixed)[:, None], x, fixed[:, None]), block.columns[lines])

        risks = jax.vmap(in_scenario)(self.scenarios.lines, self.scenarios.fixed)
        hazards = jnp.asarray(self.hazards)[:, block.columns[self.stratum].astype(jnp.int32)]
        survival = jnp.exp(-hazards[None] * risks[:, None]).reshape(len(self.mean), -1)
        cells = take(block.columns, self.cells).astype(jnp.int32)
        effect = looked_up(self.by_risk, cells) * self.risk(at, x, block.columns)[None] + looked_up(self.by_mass, cells)
        return survival - self.mean[:, None] + effect

    def rows(self, terms: list[Contribution], block: Block) -> Float[Array, "points rows"]:
        return spelled_out(terms)

    def total(self, terms: list[Contribution], block: Block) -> Curves:
        return spelled_out(terms) @ block.weights


def fitted(cox: Problem, samples: Pair[Sample], params: Params, blank: Survival, grid: Grid) -> tuple[Survival, Array]:
    """Fill in an estimand whose tables are zero. With it comes D[1], which its equations are to be divided by."""
    slots, sums = risk_sets.counted_slots(cox), risk_sets.risk_sums(cox, samples, params)

    def hazards(risk: Array, mass: Array) -> Array:
        steps = grid.passed * risk_sets.hazard_steps(risk, mass, slots)[None]
        return jnp.zeros(blank.hazards.shape).at[:, grid.stratum].add(steps)

    at, through_hazards = jax.vjp(hazards, sums.risk, sums.mass)
    problem = dataclasses.replace(cox, score=dataclasses.replace(blank, hazards=at))
    size, mean, slopes = total(cox.samples(samples), _sums, problem, params)
    is_own_time = np.tile(np.eye(len(at)), (len(mean) // len(at), 1))
    by_risk, by_mass = jax.vmap(through_hazards, out_axes=1)(is_own_time[:, :, None] * slopes[:, None])
    return dataclasses.replace(blank, hazards=at, mean=mean / size, by_risk=by_risk, by_mass=by_mass), size


def _sums(problem: Problem, params: Params, block: Block) -> tuple[Array, Curves, Float[Array, "points strata"]]:
    """A block's share of D[1], of D[survival], and of that one's derivative by each stratum's Λ."""
    score = problem.score
    if not isinstance(score, Survival):
        raise TypeError("These are the sums of survival.")

    def rows(hazards: Array) -> Array:
        return dataclasses.replace(problem, score=dataclasses.replace(score, hazards=hazards)).rows(params, block)

    values, slopes = jax.jvp(rows, (score.hazards,), (jnp.ones_like(score.hazards),))
    in_stratum = block.columns[score.stratum][:, None] == np.arange(score.hazards.shape[1])[None]
    ones = problem.omega(params, block) if problem.method == "iw" else jnp.full(len(block.weights), not block.in_source)
    return ones @ block.weights, values @ block.weights, (slopes * block.weights[None]) @ in_stratum
