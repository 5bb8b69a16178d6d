"""The paper's three estimating equations, one block of rows at a time."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

from jaxtyping import Float

from drtl_jax.core.estimand import Contribution, Estimand, Located, times
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.integration import Rule, Stein
from drtl_jax.core.models import Covariates, Nuisance, Ratio, Ratios
from drtl_jax.core.newton import Linearised
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Eta, Gamma, Masses, Pair, PerRow, Points, PyTree, Root, RowTerms
from drtl_jax.options import MethodName


class Params(NamedTuple):
    beta: Beta
    eta: Eta  # empty for IMP
    gamma: Gamma  # empty for IW


def weighted(problem: "Problem", beta: Located, params: Params, block: Block) -> list[Contribution]:
    """ω φ."""
    return times(problem.omega(params, block), problem.observed(beta, block))


def imputed(problem: "Problem", beta: Located, params: Params, block: Block) -> list[Contribution]:
    """E_q φ."""
    return problem.imputed(beta, params.gamma, block)


def correction(problem: "Problem", beta: Located, params: Params, block: Block) -> list[Contribution]:
    """ω (φ − E_q φ)."""
    omega = problem.omega(params, block)
    return times(omega, problem.observed(beta, block)) + times(-omega, problem.imputed(beta, params.gamma, block))


RowEquation = Callable[["Problem", Located, Params, Block], list[Contribution]]


class Method(NamedTuple):
    """An estimator. Its equation is Ψ = mean_source[over_source] + mean_target[over_target]."""

    name: MethodName
    title: str
    over_source: RowEquation | None
    over_target: RowEquation | None
    uses_ratio: bool
    uses_covariate_model: bool
    doubly_robust: bool = False  # whether either model suffices; cross-fitted, only such a method has standard errors

    @property
    def label(self) -> str:
        return self.name.upper()

    @property
    def outcomes_from(self) -> Literal["source", "target"]:
        """The sample whose outcomes, and so whose events, stand for the target's."""
        return "source" if self.over_target is None else "target"

    @property
    def judged_in(self) -> tuple[Literal["source", "target"], ...]:
        """The samples in which the outcome must vary at each level."""
        return (self.outcomes_from,)

    def equation_over(self, block: Block) -> RowEquation | None:
        return self.over_source if block.in_source else self.over_target


IW = Method("iw", "Importance weighting (IW)", weighted, None, uses_ratio=True, uses_covariate_model=False)
IMP = Method("imp", "Imputation (IMP)", None, imputed, uses_ratio=False, uses_covariate_model=True)
DR = Method(
    "dr", "Doubly robust (DR)", correction, imputed, uses_ratio=True, uses_covariate_model=True, doubly_robust=True
)

METHODS: dict[str, Method] = {method.name: method for method in (IW, IMP, DR)}
COMPARED = (IW, IMP, DR)  # by `compare`, `validate` and the report


@pytree
class Problem:
    """What is to be solved. A method without a covariate model has the empty one; without a ratio, the unit ratio."""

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
        equation = self.method.equation_over(block)
        if equation is None:
            raise TypeError(f"{self.method.label} has no sum over this sample.")
        return equation(self, beta, params, block)

    def omega(self, params: Params, block: Block) -> PerRow:
        """ω(y, z; η)."""
        return self.density_ratio(params.eta, block)

    def observed(self, beta: Located, block: Block) -> list[Contribution]:
        """φ(y, x, z; β)."""
        return self.score.observed(beta, block)

    def imputed(self, beta: Located, gamma: Gamma, block: Block) -> list[Contribution]:
        """E_q φ(y, X, z; β)."""
        if isinstance(self.rule, Stein) and isinstance(self.score, GlmScore):
            if self.rule.dimension:
                means, masses = self.nodes(gamma, block)
                root = self.covariate_model.root_of_the_normal(gamma)
                return self.score.mixture_terms(beta, means, masses, root, block, self.rule.refinement)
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
        equations = self.method.over_source, self.method.over_target
        return [sample for sample, equation in zip(both, equations, strict=True) if equation is not None]

    def sums_over(self, block: Block) -> bool:
        return self.method.equation_over(block) is not None

    def with_tables(self, tables: PyTree) -> Self:
        return dataclasses.replace(self, score=dataclasses.replace(self.score, tables=tables))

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


def tables_at(problem: Problem, samples: Pair[Sample], params: Params) -> PyTree:
    return problem.score.tables_at(problem, samples, params)


def with_fresh_tables(problem: Problem, samples: Pair[Sample], params: Params) -> Problem:
    """With the score's tables as they are at `params`, if it has any."""
    return problem.with_tables(tables_at(problem, samples, params)) if problem.score.table_rows else problem
