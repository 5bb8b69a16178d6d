"""Cox's score for one row, once the risk sets are known. `risk_sets.py` computes what it needs of them.

    φ = δ · row − Λ · row · exp(row·β) − A · exp(row·β) − B

Λ is the baseline hazard over the row's time at risk. The first two terms alone sum to the partial-likelihood score.
The last two sum to zero: they are the row's effect on the risk sets, B = δ · S1/S0 and A = −∫ S1/S0 dΛ. With them,
φ has the score's Jacobian and influence too, so the solver and the sandwich treat it like any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from drtl_jax.core.design import join, take
from drtl_jax.core.estimand import Contribution, spelled_out
from drtl_jax.core.glm import GlmScore, Index
from drtl_jax.core.newton import Linearised
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Masses, Pair, PerRow, Points, Root, RowTerms, Scalar

ByCell = Float[Array, "cells"]


class Slots(NamedTuple):
    """The partial likelihood's denominators. Efron gives d tied events one each; Breslow gives them one in all."""

    time: Integer[Array, "times"]  # its place among the event times
    fraction: Float[Array, "times"]  # of the tied events' risk, which is taken out of the risk set
    share: Float[Array, "times"]  # of their weight; zero for padding


class Baseline(NamedTuple):
    """A row adds up these tables' entries for its cells."""

    event: ByCell  # δ
    hazard: ByCell  # Λ
    by_risk: Float[Array, "cells coefficients"]  # A
    by_mass: Float[Array, "cells coefficients"]  # B


class Moments(NamedTuple):
    """All that φ needs of X: sums over a row's nodes."""

    mass: PerRow
    risk: PerRow  # exp(row·β)
    row: RowTerms
    risk_row: RowTerms  # row · exp(row·β)


@pytree
class CoxScore(GlmScore):
    """Rows fall into cells by the last event time at which they are at risk: first the censored, then the events.

    With delayed entry or strata, each row also has a third kind of cell, for the last event time before it enters.
    """

    cells: tuple[int, ...] = static()  # the table's lines that hold them
    slots: Pair[Slots]  # of each sample's events
    baseline: Baseline | None = None  # at the current parameters

    @property
    def cell_count(self) -> int:
        return (1 + len(self.cells)) * len(self.slots.source.time)

    def cells_of(self, block: Block) -> Integer[Array, "_kinds rows"]:
        return take(block.columns, self.cells).astype(jnp.int32)

    def terms(self, at: Index, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        x_part, index = self.at_nodes(at, x, block)
        risk = masses * jnp.exp(index)
        sums = join(masses[None], risk[None], x_part * masses[None], x_part * risk[None]).sum(axis=1)
        return [Contribution(sums, np.ones(1))]

    def normal_terms(self, at: Index, mean: Points, root: Root, block: Block, refinement: Scalar) -> list[Contribution]:
        """In closed form: exp(row·β) is log-normal."""
        x_part, covariance, index_mean, index_variance = self.normal_index(at, mean, root, block)
        risk = jnp.exp(index_mean + index_variance / 2)[None]
        return [Contribution(join(jnp.ones((1, 1)), risk, x_part, (x_part + covariance) * risk), np.ones(1))]

    def moments(self, terms: list[Contribution], block: Block) -> Moments:
        sums, z = spelled_out(terms), self.design.z_part(block.columns)
        x_part, x_risk = jnp.split(sums[2:], 2)
        return Moments(sums[0], sums[1], join(z * sums[:1], x_part), join(z * sums[1:2], x_risk))

    def rows(self, terms: list[Contribution], block: Block) -> RowTerms:
        if self.baseline is None:
            raise TypeError("Cox's score needs its risk sets: call risk_sets.with_baseline first.")
        mass, risk, row, risk_row = self.moments(terms, block)
        event, hazard, by_risk, by_mass = (looked_up(table, self.cells_of(block)) for table in self.baseline)
        phi = event[None] * row - hazard[None] * risk_row - by_risk * risk[None] - by_mass * mass[None]
        return phi / self.scale[:, None]

    def total(self, terms: list[Contribution], block: Block) -> Beta:
        return self.rows(terms, block) @ block.weights

    def linearise(self, terms: Callable[[Index], list[Contribution]], params: Beta, block: Block) -> Linearised:
        """Z's slopes act only through a row's index, so one derivative per row gives all of theirs."""
        at, z = self.locate(params, block), self.design.z_part(block.columns)

        def moved(by: Array) -> tuple[Array, Array]:
            tangent = Index(jnp.broadcast_to(by[0], at.z_part.shape), by[1:])
            return jax.jvp(lambda index: self.rows(terms(index), block), (at,), (tangent,))

        rows, slopes = jax.vmap(moved, out_axes=(None, 0))(np.eye(1 + len(at.x_slopes)))
        by_z, by_x = slopes[0] @ (z * block.weights[None]).T, slopes[1:] @ block.weights
        return Linearised(rows @ block.weights, jnp.concatenate([by_z, by_x.T], axis=1))


def looked_up(table: Float[Array, "cells *values"], cells: Integer[Array, "_kinds rows"]) -> Array:
    """The sum of the table's entries for each row's cells, with the rows last."""
    return jnp.asarray(sum(jnp.asarray(table).at[own].get(mode="promise_in_bounds") for own in cells)).T
