"""Standardised means in the target: for each scenario and group, D[1(in the group) · h] / D[1(in the group)].

h is a function of row·β at the scenario's values, or that function's derivative along a variable.
"""

import abc
import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from drtl_jax.core import links
from drtl_jax.core.estimand import Contribution, Estimand, spelled_out
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Masses, Points, TableColumns

AtNodes = Float[Array, "#nodes #rows"]
Outputs = Float[Array, "outputs #nodes #rows"]


class Scenarios(NamedTuple):
    columns: Integer[Array, "scenarios regression_columns"]  # their indices in the table, in each scenario
    fixed: Float[Array, "scenarios covariates"]  # the values that X is set to, or NaN to leave it
    shift: Float[Array, "scenarios covariates"]  # what is added to X


class Direction(NamedTuple):
    """How X and the regression's columns move with the variable whose slope is wanted."""

    columns: Integer[Array, "regression_columns"]  # where the table holds their derivatives
    x: Float[Array, "covariates"]


@pytree
class Standardised(Estimand):
    """The values are by scenario, then by output of `h`, then by group. A new kind of mean need define only `h`."""

    scenarios: Scenarios
    direction: Direction | None
    groups: Integer[Array, "groups"]  # the table's columns that mark each group's rows

    @abc.abstractmethod
    def h(self, index: AtNodes, block: Block) -> Outputs:
        """What is averaged, given each row's linear predictor at each value of X."""

    @property
    def floats_per_node(self) -> int:
        """Roughly what `h` takes for one output."""
        return 1

    def in_full(self, terms: list[Contribution], block: Block) -> list[Contribution]:
        """A mean is over persons, so their rows keep their shares of the weight."""
        return terms

    def locate(self, params: Beta, block: Block) -> Beta:
        return params

    def index(self, beta: Beta, x: Points, columns: TableColumns) -> AtNodes:
        z = self.design.z_part(columns)
        offset = 0.0 if self.offset is None else columns[self.offset]
        in_x = beta[len(z) :, None, None] * self.design.x_part(x, columns)
        return (beta[: len(z)] @ z + offset)[None] + in_x.sum(axis=0)

    def terms(self, beta: Beta, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        """The numerators' terms, and then the denominators'."""
        h = jax.vmap(lambda *scenario: self._in_scenario(beta, x, block, *scenario))(*self.scenarios)
        expected = (h * masses[None, None]).sum(axis=2)
        in_group = block.columns[self.groups]
        numerators = (expected[:, :, None] * in_group[None, None]).reshape(-1, len(block.weights))
        return [Contribution(jnp.concatenate([numerators, in_group * masses.sum(axis=0)[None]]), np.ones(1))]

    def _in_scenario(self, beta: Beta, x: Points, block: Block, indices: Array, fixed: Array, shift: Array) -> Outputs:
        def h(x: Array, columns: Array) -> Array:
            return self.h(self.index(beta, x, columns), block)

        x = jnp.where(jnp.isnan(fixed)[:, None, None], x + shift[:, None, None], fixed[:, None, None])
        if self.direction is None:
            return h(x, block.columns[indices])
        moves = jnp.broadcast_to(self.direction.x[:, None, None], x.shape), block.columns[self.direction.columns]
        _, slope = jax.jvp(h, (x, block.columns[indices]), moves)
        return slope

    def one_by_one(self) -> list[Self]:
        """One for each scenario and group, if `h` has one output."""
        scenarios = [Scenarios(*(part[None] for part in parts)) for parts in zip(*self.scenarios, strict=True)]
        return [
            dataclasses.replace(self, scenarios=scenario, groups=group[None], scale=np.ones(2))
            for scenario in scenarios
            for group in self.groups
        ]

    def rows(self, terms: list[Contribution], block: Block) -> Float[Array, "_sums rows"]:
        return spelled_out(terms)

    def total(self, terms: list[Contribution], block: Block) -> Float[Array, "_sums"]:
        return spelled_out(terms) @ block.weights

    def from_sums(self, sums: Float[Array, "_sums"]) -> Float[Array, "_values"]:
        by_group = sums.reshape(-1, len(self.groups))
        return (by_group[:-1] / by_group[-1:]).ravel()


@pytree
class MeanOutcome(Standardised):
    link: links.Link = static()

    def h(self, index: AtNodes, block: Block) -> Outputs:
        return links.inverse(self.link)(index)[None]
