"""The paper's three estimating equations, one block of rows at a time."""

from typing import Literal, NamedTuple

from jaxtyping import Float

from drtl_jax.core.estimand import Contribution, Estimand, Located, times
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.integration import Rule, Stein
from drtl_jax.core.models import Covariates, Nuisance, Ratio, Ratios
from drtl_jax.core.newton import Linearised
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Eta, Gamma, Masses, Pair, PerRow, Points, Root, RowTerms

Method = Literal["iw", "imp", "dr"]


class Params(NamedTuple):
    beta: Beta
    eta: Eta  # empty for IMP
    gamma: Gamma  # empty for IW


@pytree
class Problem:
    """What is to be solved. IW has the empty covariate model, and IMP the unit ratio."""

    score: Estimand
    density_ratio: Ratio | Ratios
    covariate_model: Covariates
    rule: Rule
    method: Method = static()

    def terms(self, beta: Located, params: Params, block: Block) -> list[Contribution]:
        """Each row's term of Ψ, which is the mean over the source plus the mean over the target.

        DR:   mean_target[E_q φ] + mean_source[ω (φ − E_q φ)]
        IW:   mean_source[ω φ]
        IMP:  mean_target[E_q φ]
        """
        if not block.in_source:
            return self.imputed(beta, params.gamma, block)
        omega, phi = self.omega(params, block), self.observed(beta, block)
        if self.method == "iw":
            return times(omega, phi)
        return times(omega, phi) + times(-omega, self.imputed(beta, params.gamma, block))

    def omega(self, params: Params, block: Block) -> PerRow:
        """ω(y, z; η)."""
        return self.density_ratio(params.eta, block)

    def observed(self, beta: Located, block: Block) -> list[Contribution]:
        """φ(y, x, z; β)."""
        return self.score.observed(beta, block)

    def imputed(self, beta: Located, gamma: Gamma, block: Block) -> list[Contribution]:
        """E_q φ(y, X, z; β)."""
        if isinstance(self.rule, Stein) and isinstance(self.score, GlmScore):
            return self.score.normal_terms(beta, *self.mean_and_root(gamma, block), block, self.rule.refinement)
        return self.score.terms(beta, *self.nodes(gamma, block), block)

    def mean_and_root(self, gamma: Gamma, block: Block) -> tuple[Points, Root]:
        return self.covariate_model.mean_and_root(gamma, block)

    def nodes(self, gamma: Gamma, block: Block) -> tuple[Points, Masses]:
        jumps = self.score.design.jumps or self.covariate_model.jumps
        return self.covariate_model.nodes(gamma, block, *self.rule(block), hold=jumps)

    def nuisances(self, eta: Eta) -> list[Nuisance]:
        """The density ratio, then each component of the covariate model as it is fitted."""
        return [self.density_ratio, *self.covariate_model.as_fitted(self.density_ratio, eta)]

    def samples(self, both: Pair[Sample]) -> list[Sample]:
        """The samples that Ψ sums over."""
        return {"iw": [both.source], "imp": [both.target], "dr": [both.source, both.target]}[self.method]

    def sums_over(self, block: Block) -> bool:
        return self.method != ("imp" if block.in_source else "iw")

    def rows(self, params: Params, block: Block) -> RowTerms:
        """Each row's term as a vector of equations."""
        return self.score.rows(self.terms(self.score.locate(params.beta, block), params, block), block)

    def equation(self, params: Params, block: Block) -> Float[Array, "coefficients"]:
        """A block's share of Ψ."""
        return self.score.total(self.terms(self.score.locate(params.beta, block), params, block), block)

    def linearised(self, params: Params, block: Block) -> Linearised:
        """The same with its Jacobian by β."""
        return self.score.linearise(lambda beta: self.terms(beta, params, block), params.beta, block)


def psi(problem: Problem, samples: Pair[Sample], params: Params) -> Float[Array, "coefficients"]:
    """Ψ(β, η, γ)."""
    return total(problem.samples(samples), Problem.equation, problem, params)
