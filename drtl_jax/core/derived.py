"""A quantity that follows from a fit, such as a standardised mean: its value, and each row's influence on it.

The quantity is an estimand whose terms f take the score's place. With D as the method's estimate of a target mean, its
value is a function of D[f]. β is already solved, so its error has just three parts: that of the sum, those through
η̂ and γ̂, and that through β̂.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from drtl_jax.core import linalg
from drtl_jax.core.equations import Params, Problem, psi, with_fresh_tables
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.sandwich import Expansion, RowInfluence, expand
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, Pair, PyTree

Values = Float[Array, "values"]


class Derivation(NamedTuple):
    values: Values
    tables: PyTree  # of the quantity, if it has any
    expansion: Expansion  # of the quantity, with β held at its estimate
    by_beta: Float[Array, "values _beta"]  # in the user's units


def value_of(quantity: Problem, samples: Pair[Sample], params: Params) -> Values:
    return quantity.score.from_sums(psi(with_fresh_tables(quantity, samples, params), samples, params))


def derive(quantity: Problem, samples: Pair[Sample], solutions: Solutions) -> Derivation:
    quantity = with_fresh_tables(quantity, samples, solutions.params)
    score = quantity.score
    sums = total(quantity.samples(samples), Problem.linearised, quantity, solutions.params)
    by_sums = jax.jacfwd(score.from_sums)(sums.value)
    by_beta = by_sums @ sums.jacobian @ linalg.inverse(score.to_user)
    return Derivation(score.from_sums(sums.value), score.tables, expand(quantity, samples, solutions, by_sums), by_beta)


@pytree
class JointInfluence:
    """Each row's influence on β̂, and then on the quantity."""

    on_beta: RowInfluence
    with_beta_held: RowInfluence
    by_beta: Float[Array, "values _beta"]

    def __call__(self, block: Block) -> Float[Array, "_estimates rows"]:
        on_beta = self.on_beta(block)
        return jnp.concatenate([on_beta, self.with_beta_held(block) + self.by_beta @ on_beta])
