"""The estimating equations when X given (Y, Z) differs in the target by a known amount."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core import sandwich
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.estimands import Term
from drtl_jax.core.newton import Limits
from drtl_jax.core.rows import Block, Sample
from drtl_jax.core.solve import Solutions, solve_beta
from drtl_jax.core.tree import Array, pytree, static


@pytree
class Departure(Problem):
    covariate: int = static()
    size: Array  # (shift, outcome_shift)

    def amount(self, block: Block) -> Array:
        return self.size[0] + self.size[1] * block.columns[self.score.outcome]


@pytree
class Shifted(Departure):
    """The target's X is the source's plus shift + outcome_shift · Y. Only the score changes, so DR stays robust."""

    def _moved(self, x: Array, block: Block) -> Array:
        return x + np.eye(len(x))[self.covariate][:, None, None] * self.amount(block)[None, None]

    def observed(self, beta: Array, block: Block) -> list[Term]:
        return super().observed(beta, block._replace(x=self._moved(block.x[:, None], block)[:, 0]))

    def mean_and_root(self, gamma: tuple[Array, ...], block: Block) -> tuple[Array, Array]:
        mean, root = super().mean_and_root(gamma, block)
        return self._moved(mean, block), root

    def nodes(self, gamma: tuple[Array, ...], block: Block) -> tuple[Array, Array]:
        x, masses = super().nodes(gamma, block)
        return self._moved(x, block), masses


@pytree
class Tilted(Departure):
    """A binary X's log-odds in the target are the source's plus shift + outcome_shift · Y.

    The target's q is the source's times r = exp(amount · X) / E_q exp(amount · X), and source rows are weighted
    by ω r. The denominator comes from the covariate model, which must therefore be right.
    """

    high: Array

    def _tilt(self, x: Array, block: Block) -> Array:
        return jnp.where(x[self.covariate] == self.high, jnp.exp(self.amount(block))[None], 1.0)

    def _tilted(self, gamma: tuple[Array, ...], block: Block) -> tuple[Array, Array]:
        x, masses = super().nodes(gamma, block)
        return x, masses * self._tilt(x, block)

    def nodes(self, gamma: tuple[Array, ...], block: Block) -> tuple[Array, Array]:
        x, masses = self._tilted(gamma, block)
        return x, masses / masses.sum(axis=0, keepdims=True)

    def omega(self, params: Params, block: Block) -> Array:
        normaliser = self._tilted(params.gamma, block)[1].sum(axis=0)
        return super().omega(params, block) * self._tilt(block.x[:, None], block)[0] / normaliser


@jax.jit
def solve_grid(problem: Departure, sizes: Array, source: Sample, target: Sample, fitted: Solutions) -> Array:
    """For each size of departure: β, NaN if its solve failed, and the influence of each sample's rows."""

    def solve(size: Array) -> tuple[Array, Array, Array]:
        departed = dataclasses.replace(problem, size=size)
        beta = solve_beta(departed, source, target, fitted.params, Limits())
        expansion = sandwich.expand(departed, source, target, fitted._replace(beta=beta))
        estimate = jnp.where(beta.status == 0, problem.score.to_user @ beta.params, jnp.nan)
        return estimate, expansion.source, expansion.target

    return jax.vmap(solve)(sizes)
