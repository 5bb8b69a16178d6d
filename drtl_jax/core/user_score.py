"""Any score of one observation, as an estimand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from drtl_jax.core.design import take
from drtl_jax.core.estimand import Contribution, Estimand, spelled_out
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Masses, Pair, Points, RowTerms, Scalar
from drtl_jax.core.user_code import UserCode

ScoreFunction = Callable[..., Any]


@pytree
class UserScore(Estimand):
    """`score(beta, y, row)`. It sees the user's units and the user's order of columns."""

    function: UserCode[ScoreFunction] = static()
    order: tuple[int, ...] = static()  # the design's position of each of the user's columns

    def locate(self, params: Beta, block: Block) -> Beta:
        return self.to_user @ params

    def at_one_node(self, beta: Beta, x: Float[Array, "covariates #rows"], block: Block) -> RowTerms:
        score = self.function.get()
        (columns,) = jnp.moveaxis(self.design(x[:, None], block.columns, standardise=False), 1, 0)
        row = take(columns, self.order)
        observed = [block.columns[index] for index in (self.outcome, self.offset) if index is not None]
        return jax.vmap(lambda *point: call_score(score, beta, *point), -1, -1)(row, *observed)

    def terms(self, beta: Beta, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        if x.shape[1] == 1:
            return [Contribution(self.at_one_node(beta, x[:, 0], block) * masses.sum(axis=0)[None], np.ones(1))]

        def add_node(so_far: jax.Array, node: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            values, mass = node
            return so_far + self.at_one_node(beta, values, block) * mass[None], None

        nodes = jnp.moveaxis(x, 1, 0), jnp.broadcast_to(masses, (x.shape[1], masses.shape[1]))
        expected, _ = lax.scan(add_node, jnp.zeros((len(self.scale), len(block.weights))), nodes)
        return [Contribution(expected, np.ones(1))]

    def rows(self, terms: list[Contribution], block: Block) -> RowTerms:
        return self.to_user.T @ spelled_out(terms) / self.scale[:, None]

    def total(self, terms: list[Contribution], block: Block) -> Beta:
        return spelled_out(terms) @ block.weights @ self.to_user / self.scale


@dataclass(frozen=True)
class AtWrittenPositions:
    """A score that sees zeros for inestimable parameters and columns, so the others keep their written positions."""

    score: ScoreFunction
    has_parameter: tuple[bool, ...]
    has_column: tuple[bool, ...]

    def __call__(self, beta: Beta, y: Scalar, row: Float[Array, "columns"], **offset: Scalar) -> Beta:
        value = self.score(_with_zeros(beta, self.has_parameter), y, _with_zeros(row, self.has_column), **offset)
        return jnp.asarray(value)[np.flatnonzero(self.has_parameter)]


def _with_zeros(values: Float[Array, "_kept"], is_kept: tuple[bool, ...]) -> Float[Array, "_written"]:
    return jnp.zeros(len(is_kept)).at[np.flatnonzero(is_kept)].set(values)


def call_score(
    score: ScoreFunction, beta: Beta, row: Float[Array, "columns"], y: Scalar, offset: Scalar | None = None
) -> Float[Array, "..."]:
    value = score(beta, y, row) if offset is None else score(beta, y, row, offset=offset)
    return jnp.asarray(value, dtype=float)


def natural_scale(score: UserScore, samples: Pair[Sample], start: Beta) -> Beta:
    """Each equation's root mean square in the source. Divided by it, the solver's tolerances have no units."""
    scale = jnp.sqrt(total([samples.source], _squares, score, start))
    return jnp.where(scale == 0, 1.0, scale)


def _squares(score: UserScore, start: Beta, block: Block) -> Beta:
    return score.rows(score.observed(score.locate(start, block), block), block) ** 2 @ block.weights
