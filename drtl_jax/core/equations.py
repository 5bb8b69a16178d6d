"""The estimating equations, one block of rows at a time: the paper's three, and raking's."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.estimand import Contribution, Estimand, Located, times
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.integration import Rule, Stein
from drtl_jax.core.models import UNIT_RATIO, Covariates, Nuisance, Ratio, Ratios, WorkingModels
from drtl_jax.core.newton import Linearised
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Eta, Gamma, Masses, Pair, PerRow, Points, PyTree, Root, RowTerms, Scalar
from drtl_jax.options import MethodName

T = TypeVar("T")


class Params(NamedTuple):
    beta: Beta
    eta: Eta  # empty for IMP
    gamma: Gamma  # empty for IW
    steps: tuple[Float[Array, "_parameters"], ...] = ()  # for each of the method's `steps`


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


def imputation_step(problem: "Problem", params: Params, block: Block) -> RowTerms:
    """mean_target[m] = 0, where m = E_q φ. Its root is IMP's estimate."""
    m = problem.predicted_scores(params, block)[1:]
    return 0 * m if block.in_source else m


def calibration_step(problem: "Problem", params: Params, block: Block) -> Float[Array, "_equations rows"]:
    """mean_source[w (1, m)] − mean_target[(1, m)] + ridge · λ = 0, where w = ω exp(λ · (1, m))."""
    _, lambdas = params.steps
    one_and_m = problem.predicted_scores(params, block)
    if block.in_source:
        return problem.omega(params, block)[None] * one_and_m
    return (problem.raking_state.ridge * lambdas)[:, None] - one_and_m


RowEquation = Callable[["Problem", Located, Params, Block], list[Contribution]]
StepEquation = Callable[["Problem", Params, Block], Array]


def label_of(name: str) -> str:
    """A method's name as it is printed. The short ones are initials."""
    return name.upper() if len(name) <= 3 else name


class Method(NamedTuple):
    """An estimator. Its equation is Ψ = mean_source[over_source] + mean_target[over_target]."""

    name: MethodName
    title: str
    over_source: RowEquation | None
    over_target: RowEquation | None
    uses_ratio: bool
    uses_covariate_model: bool
    doubly_robust: bool = False  # whether either model suffices; cross-fitted, only such a method has standard errors
    steps: tuple[StepEquation, ...] = ()  # further equations, solved in order after η and γ and before β
    counts_units: bool = False  # whether its intervals always have the degrees of freedom of a small sample

    @property
    def label(self) -> str:
        return label_of(self.name)

    @property
    def has_signed_sums(self) -> bool:
        """Whether it subtracts one sum over the source from another, so that they can nearly cancel."""
        return self.over_source is correction

    @property
    def for_means(self) -> "Method":
        """How it estimates a target's mean. Raked weights are calibrated for β alone, so they join DR's formula."""
        return self._replace(over_source=correction, over_target=imputed) if self.steps else self

    @property
    def with_both_models(self) -> "Method":
        """The same equation, in a problem that also holds any model that it does not use. It shares DR's programs."""
        return self._replace(uses_ratio=True, uses_covariate_model=True)

    @property
    def outcomes_from(self) -> Literal["source", "target"]:
        """The sample whose outcomes, and so whose events, stand for the target's."""
        return "source" if self.over_target is None else "target"

    @property
    def judged_in(self) -> tuple[Literal["source", "target"], ...]:
        """The samples in which the outcome must vary at each level."""
        return ("source", "target") if self.steps else (self.outcomes_from,)

    def equation_over(self, block: Block) -> RowEquation | None:
        return self.over_source if block.in_source else self.over_target


IW = Method("iw", "Importance weighting (IW)", weighted, None, uses_ratio=True, uses_covariate_model=False)
IMP = Method("imp", "Imputation (IMP)", None, imputed, uses_ratio=False, uses_covariate_model=True)
DR = Method(
    "dr", "Doubly robust (DR)", correction, imputed, uses_ratio=True, uses_covariate_model=True, doubly_robust=True
)

RAKING = Method(
    "raking",
    "Generalised raking",
    weighted,
    None,
    uses_ratio=True,
    uses_covariate_model=True,
    doubly_robust=True,
    steps=(imputation_step, calibration_step),
    counts_units=True,
)
METHODS: dict[str, Method] = {method.name: method for method in (IW, IMP, DR, RAKING)}
RANKING = ("iw", "imp", "raking", "dr")  # of several, the last decides the rows and the reference levels
COMPARED = (IW, IMP, DR)  # by `compare`, `validate` and the report


@pytree
class Raking:
    """What raking's weights need beside their parameters. `core/raking.py` fills it in."""

    score: Estimand  # the regression's, with any tables as they are at IMP's estimate
    rule: Rule
    rows: Scalar  # of the source
    ridge: Float[Array, "lambdas"]
    inverse: Float[Array, "lambdas lambdas"]  # of the calibration's Jacobian
    effective_size: Scalar

    @classmethod
    def unsolved(cls, score: Estimand, rule: Rule, rows: int) -> "Raking":
        size = 1 + len(score.to_user)
        blank = dataclasses.replace(score, tables=score.blank_tables())
        return cls(blank, rule, np.float64(rows), np.zeros(size), np.zeros((size, size)), np.float64(0))


@pytree
class Problem:
    """What is to be solved. A method without a covariate model has the empty one; without a ratio, the unit ratio."""

    score: Estimand
    density_ratio: Ratio | Ratios
    covariate_model: Covariates
    rule: Rule
    method: Method = static()
    _: dataclasses.KW_ONLY
    raking: Raking | None = None

    def terms(self, beta: Located, params: Params, block: Block) -> list[Contribution]:
        """Each row's term of Ψ, which is the mean over the source plus the mean over the target.

        DR:   mean_target[E_q φ] + mean_source[ω (φ − E_q φ)]
        IW:   mean_source[ω φ]
        IMP:  mean_target[E_q φ]
        Raking is IW, with ω calibrated.
        """
        equation = self.method.equation_over(block)
        if equation is None:
            raise TypeError(f"{self.method.label} has no sum over this sample.")
        return equation(self, beta, params, block)

    def omega(self, params: Params, block: Block) -> PerRow:
        """ω(y, z; η), or under raking w = ω exp(λ · (1, m))."""
        omega = self.density_ratio(params.eta, block)
        return omega if self.raking is None else omega * jnp.exp(params.steps[1] @ self.predicted_scores(params, block))

    @property
    def raking_state(self) -> Raking:
        if self.raking is None:
            raise TypeError(f"{self.method.label} does not rake.")
        return self.raking

    @property
    def imputation(self) -> "Problem":
        """IMP's problem, which is raking's first step."""
        raking = self.raking_state
        return Problem(raking.score, UNIT_RATIO, self.covariate_model, raking.rule, IMP)

    def predicted_scores(self, params: Params, block: Block) -> Float[Array, "lambdas rows"]:
        """(1, m), where m = E_q φ at IMP's estimate."""
        imputation = self.imputation
        beta = imputation.score.locate(params.steps[0], block)
        m = imputation.score.rows(imputation.imputed(beta, params.gamma, block), block)
        return jnp.concatenate([jnp.ones_like(m[:1]), m])

    def leverage(self, params: Params, block: Block) -> PerRow:
        """How far the calibration has fitted each source row's own score. It is zero without raking."""
        if self.raking is None or not block.in_source:
            return jnp.zeros(1)
        one_and_m = self.predicted_scores(params, block)
        return block.weights * self.omega(params, block) * ((self.raking.inverse @ one_and_m) * one_and_m).sum(axis=0)

    def observed(self, beta: Located, block: Block) -> list[Contribution]:
        """φ(y, x, z; β)."""
        return self.score.in_full(self.score.observed(beta, block), block)

    def imputed(self, beta: Located, gamma: Gamma, block: Block) -> list[Contribution]:
        """E_q φ(y, X, z; β)."""
        return self.score.in_full(self._integrated(beta, gamma, block), block)

    def _integrated(self, beta: Located, gamma: Gamma, block: Block) -> list[Contribution]:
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

    @property
    def working_models(self) -> WorkingModels:
        return WorkingModels(self.density_ratio, self.covariate_model)

    def nuisances(self, eta: Eta) -> list[Nuisance]:
        """The density ratio, then each component of the covariate model as it is fitted."""
        return [self.density_ratio, *self.covariate_model.as_fitted(self.density_ratio, eta)]

    def samples(self, both: Pair[Sample]) -> list[Sample]:
        """The samples that Ψ sums over."""
        equations = self.method.over_source, self.method.over_target
        return [sample for sample, equation in zip(both, equations, strict=True) if equation is not None]

    def sums_over(self, block: Block) -> bool:
        return self.method.equation_over(block) is not None

    def of_counted_sample(self, pair: Pair[T]) -> T:
        """The entry of the sample whose outcomes count."""
        return pair.source if self.method.outcomes_from == "source" else pair.target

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
