"""Any score of one observation, as an estimand."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core import newton
from drtl_jax.core.estimand import Estimand, Term, spelled_out
from drtl_jax.core.newton import Linearised
from drtl_jax.core.sample import Block, Sample, per_point, total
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

    def terms(self, at: Beta, x: Points, masses: Masses, block: Block) -> list[Term]:
        score = self.function.get()
        row = self.design(x, block.columns, standardise=False)[np.array(self.order)]
        observed = [block.columns[line][None] for line in (self.outcome, self.offset) if line is not None]
        values = per_point(lambda *point: call_score(score, at, *point), row, *observed)
        return [Term((values * masses[None]).sum(axis=1), np.ones(1))]

    def rows(self, terms: list[Term], block: Block) -> RowTerms:
        return self.to_user.T @ spelled_out(terms) / self.scale[:, None]

    def total(self, terms: list[Term], block: Block) -> Beta:
        return spelled_out(terms) @ block.weights @ self.to_user / self.scale

    def linearise(self, terms: Callable[[Beta], list[Term]], params: Beta, block: Block) -> Linearised:
        return newton.linearise(lambda at: self.total(terms(self.locate(at, block)), block), params)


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
