"""A quantity that follows from a fit, such as a standardised mean: its value, and each row's influence on it.

The quantity is an estimand whose terms f take the score's place. With D as the method's estimate of a target mean, its
value is a function of D[f]. β is already solved, so its error has just three parts: that of the sum, those through
η̂ and γ̂, and that through β̂.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.equations import Params, Problem, psi, with_fresh_tables
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.sandwich import ByNuisance, Expansion, RowInfluence, expand
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import is_traced, pytree
from drtl_jax.core.types import Array, Pair, PyTree

Sums = Float[Array, "_sums"]
Values = Float[Array, "values"]


class Derivation(NamedTuple):
    values: Values
    sums: Sums
    expansion: Expansion  # of the quantity, with β held at its estimate
    by_beta: Float[Array, "values _beta"]  # in the solver's units


def value_of(quantity: Problem, samples: Pair[Sample], params: Params) -> Values:
    return quantity.score.from_sums(psi(with_fresh_tables(quantity, samples, params), samples, params))


def derive(quantity: Problem, samples: Pair[Sample], solutions: Solutions) -> Derivation:
    """If the quantity has tables, they must be those at the `solutions`."""
    score = quantity.score
    slopes, sums = total(quantity.samples(samples), _slopes_and_sums, quantity, solutions.params)
    by_sums = jax.jacfwd(score.from_sums)(sums)
    by_beta, *by_others = jax.tree.map(lambda slope: by_sums @ slope, slopes)
    expansion = expand(quantity, samples, solutions, by_sums, ByNuisance(*by_others))
    return Derivation(score.from_sums(sums), sums, expansion, by_beta)


def _slopes_and_sums(quantity: Problem, params: Params, block: Block) -> tuple[PyTree, Sums]:
    """A block's share of the sums' derivatives by β, η and γ, and of the sums."""
    return jax.jacrev(lambda point: (quantity.equation(point, block),) * 2, has_aux=True)(params)


@pytree
class JointInfluence:
    """Each row's influence on β̂, and then on the quantity."""

    parts: tuple[RowInfluence, ...]  # on β̂, and then on the quantity's values with β held
    by_beta: Float[Array, "values _beta"]  # in the user's units

    def __call__(self, block: Block) -> Float[Array, "_estimates rows"]:
        return self.joined([part(block) for part in self.parts])

    def joined(self, rows: Sequence[Array]) -> Float[Array, "_estimates _rows"]:
        """From each of the parts' values."""
        xp: Any = jnp if is_traced(rows) else np
        on_beta, *with_beta_held = rows
        return xp.concatenate([on_beta, xp.concatenate(with_beta_held) + self.by_beta @ on_beta])
