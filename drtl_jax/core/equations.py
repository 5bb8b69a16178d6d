"""The paper's three estimating equations, one block of rows at a time."""

from typing import Literal, NamedTuple

import jax.numpy as jnp

from drtl_jax.core.estimands import Estimand, GlmScore, Term, observed, times
from drtl_jax.core.integration import Rule, Stein
from drtl_jax.core.models import Component, Covariates, Ratio
from drtl_jax.core.newton import Linearised
from drtl_jax.core.rows import Block, Sample
from drtl_jax.core.tree import Array, pytree, static

Method = Literal["iw", "imp", "dr"]
WORKSPACE = 1 << 18  # floats that the derivatives of one block may take on the general path


class Params(NamedTuple):
    beta: Array
    eta: Array  # None for IMP
    gamma: tuple[Array, ...]  # one vector for each component; none for IW


@pytree
class Problem:
    """What is to be solved. IW has no covariate model and no rule, and IMP no density ratio."""

    score: Estimand
    density_ratio: Ratio | None
    covariate_model: Covariates | None
    rule: Rule | None
    method: Method = static()

    def terms(self, beta: Array, params: Params, block: Block) -> list[Term]:
        """Each row's term of Ψ, which is the mean over the source plus the mean over the target.

        DR:   mean_target[E_q φ] + mean_source[ω (φ − E_q φ)]
        IW:   mean_source[ω φ]
        IMP:  mean_target[E_q φ]
        """
        if block.x is None:
            return self.imputed(beta, params.gamma, block)
        omega, phi = self.omega(params, block), self.observed(beta, block)
        if self.method == "iw":
            return times(omega, phi)
        return times(omega, phi) + times(-omega, self.imputed(beta, params.gamma, block))

    def omega(self, params: Params, block: Block) -> Array:
        assert self.density_ratio is not None
        return self.density_ratio(params.eta, block)

    def observed(self, beta: Array, block: Block) -> list[Term]:
        """φ(y, x, z; β)."""
        return observed(self.score, beta, block)

    def imputed(self, beta: Array, gamma: tuple[Array, ...], block: Block) -> list[Term]:
        """E_q φ(y, X, z; β)."""
        if isinstance(self.rule, Stein):
            assert isinstance(self.score, GlmScore)
            return self.score.normal_terms(beta, *self.mean_and_root(gamma, block), block, self.rule.refinement)
        return self.score.terms(beta, *self.nodes(gamma, block), block)

    def rows(self, params: Params, block: Block) -> Array:
        """Each row's term as a vector of equations, (equations, rows)."""
        return self.score.rows(self.terms(self.score.locate(params.beta, block), params, block), block)

    def equation(self, params: Params, block: Block) -> Array:
        """A block's share of Ψ."""
        return self.score.total(self.terms(self.score.locate(params.beta, block), params, block), block)

    def linearised(self, params: Params, block: Block) -> Linearised:
        """The same with its Jacobian by β."""
        return self.score.linearise(lambda beta: self.terms(beta, params, block), params.beta, block)

    def mean_and_root(self, gamma: tuple[Array, ...], block: Block) -> tuple[Array, Array]:
        assert self.covariate_model is not None
        return self.covariate_model.mean_and_root(gamma, block)

    def nodes(self, gamma: tuple[Array, ...], block: Block) -> tuple[Array, Array]:
        assert self.covariate_model is not None and callable(self.rule)
        jumps = self.score.design.jumps or self.covariate_model.jumps
        return self.covariate_model.nodes(gamma, block, *self.rule(block), hold=jumps)

    @property
    def components(self) -> tuple[Component, ...]:
        return self.covariate_model.components if self.covariate_model else ()

    def samples(self, source: Sample, target: Sample) -> list[Sample]:
        """The samples that the equation sums over."""
        return {"iw": [source], "imp": [target], "dr": [source, target]}[self.method]

    def total(self, params: Params, source: Sample, target: Sample) -> Array:
        """Ψ."""
        value = jnp.zeros_like(params.beta)
        for sample in self.samples(self.fitted_to(source), self.fitted_to(target)):
            value = sample.sum(lambda block: self.equation(params, block), value)
        return value

    @property
    def floats_per_row(self) -> int:
        """Roughly what a row takes while the Jacobian is formed."""
        count = len(self.score.to_user)
        nodes = self.rule.size * self.covariate_model.patterns if self.rule and self.covariate_model else 1
        return nodes * (2 + 2 * len(self.score.design.products) if isinstance(self.score, GlmScore) else count**2)

    def fitted_to(self, sample: Sample) -> Sample:
        """The sample in blocks small enough for this many nodes."""
        return sample.in_blocks_of(WORKSPACE // self.floats_per_row)

    def lanes_in_cache(self, sample: Sample) -> int:
        """How many solves a CPU can run side by side. Beyond that, `vmap` is slower than taking turns."""
        return max(1, WORKSPACE // (self.floats_per_row * self.fitted_to(sample).block))
