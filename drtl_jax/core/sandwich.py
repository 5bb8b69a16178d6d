"""The sandwich of the stacked (η, γ, β) equations, by autodiff: first as it is written, then by sums.

β̂ − β ≈ J0 Ψ + ξη (η̂ − η) + ξγ (γ̂ − γ),    J0 = −(∂Ψ/∂β)⁻¹,  ξη = J0 ∂Ψ/∂η,  ξγ = J0 ∂Ψ/∂γ
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Float

from drtl_jax.core import linalg
from drtl_jax.core.equations import Params, Problem, StepEquation
from drtl_jax.core.models import Nuisance
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import is_traced, pytree, stored
from drtl_jax.core.types import Array, Beta, Covariance, Matrix, Pair, PerRow, RowTerms, Vector

Slopes = Float[Array, "coefficients _parameters"]  # of β̂, by one nuisance model's parameters or equations
Bread = Float[Array, "coefficients _equations"]  # how an estimate moves with the means of the equations


def plain_covariance(problem: Problem, params: Params, blocks: Pair[Block]) -> Covariance:
    """A⁻¹ B A⁻ᵀ, for two samples of one block each. Fits use the functions below; a test holds the two together."""
    theta, unravel = ravel_pytree(params)

    def stacked(theta: Array, block: Block) -> Array:
        """Each row's equations for β, η and γ."""
        point = unravel(jnp.asarray(theta))
        zeros = jnp.zeros((len(point.beta), len(block.weights)))
        rows = [problem.rows(point, block) if problem.sums_over(block) else zeros]
        for model, model_params in _nuisances(problem, point):
            rows.append(jax.jacfwd(model.losses)(model_params, block).T)
        return jnp.concatenate(rows)

    a = jax.jacfwd(lambda point: sum(stacked(point, block) @ block.weights for block in blocks))(theta)
    terms = jnp.hstack([weighted_terms(stacked(theta, block), block.weights) for block in blocks])
    influence = problem.score.to_user @ linalg.solve(a, terms)[: len(params.beta)]
    return influence @ influence.T


class ByNuisance(NamedTuple):
    eta: Slopes
    gamma: tuple[Slopes, ...]  # for each component of the covariate model
    steps: tuple[Slopes, ...] = ()  # for each of the method's own


class Expansion(NamedTuple):
    """The coefficients of the expansion at the top of this module, all in the user's units of β."""

    bread: Bread  # J0, for the solver's scaled equations
    xi: ByNuisance  # ξη and ξγ
    effect: ByNuisance  # −ξ · Hessian⁻¹: how β̂ moves with the gradient of each nuisance model's loss


def bread_of(problem: Problem, jacobian: Covariance) -> Covariance:
    """J0, from the solver's scaled equations to β in the user's units."""
    return -problem.score.to_user @ _solve(jacobian, np.eye(len(jacobian)))


def effect_of(xi: Slopes, hessian: Matrix) -> Slopes:
    """A nuisance estimate moves by −Hessian⁻¹ times the gradient of its loss."""
    return -_solve(hessian.T, xi.T).T if xi.size else xi


def _solve(matrix: Matrix, right: Array) -> Array:
    """NumPy solves concrete arrays, such as two sites' combined sums, so that nothing need be compiled."""
    return linalg.solve(matrix, right) if is_traced((matrix, right)) else np.linalg.solve(matrix, right)


def expand(problem: Problem, samples: Pair[Sample], solutions: Solutions, bread: Bread, xi: ByNuisance) -> Expansion:
    """How bread · Ψ moves with the nuisance estimates, given its derivatives by them."""
    by_steps: tuple[Slopes, ...] = ()
    for number in reversed(range(len(solutions.steps))):  # a step passes on the errors of all that come before it
        effect = effect_of(xi.steps[number], solutions.steps[number].jacobian)
        step = Partial(problem.method.steps[number])
        xi = jax.tree.map(jnp.add, xi, total(samples, _xi_through_step, step, problem, solutions.params, effect))
        by_steps = effect, *by_steps
    by_gamma = tuple(effect_of(part, gamma.jacobian) for part, gamma in zip(xi.gamma, solutions.gamma, strict=True))
    if problem.covariate_model.strength is not None:
        through_gamma = total([samples.source], _xi_eta_through_gamma, problem, solutions.params, by_gamma)
        xi = xi._replace(eta=xi.eta + through_gamma)
    return Expansion(bread, xi, ByNuisance(effect_of(xi.eta, solutions.eta.jacobian), by_gamma, by_steps))


def _xi_eta_through_gamma(problem: Problem, params: Params, by_gamma: tuple[Slopes, ...], block: Block) -> Slopes:
    """If q is fitted with the weights ω, η̂ also moves β̂ by way of γ̂."""

    def move(eta: Array) -> Array:
        components = problem.covariate_model.as_fitted(problem.density_ratio, eta)
        slopes = [_loss_slopes(*part, block) for part in zip(components, params.gamma, by_gamma, strict=True)]
        return jnp.asarray(sum(slopes)) @ block.weights

    return jax.jacrev(move)(params.eta)


def xi_of_block(problem: Problem, params: Params, bread: Bread, block: Block) -> ByNuisance:
    """A block's share of ξη = J0 ∂Ψ/∂η and ξγ = J0 ∂Ψ/∂γ."""

    return _times_derivatives(bread, lambda point: problem.equation(point, block), params)


def _xi_through_step(step: StepEquation, problem: Problem, params: Params, effect: Slopes, block: Block) -> ByNuisance:
    return _times_derivatives(effect, lambda point: step(problem, point, block) @ block.weights, params)


def _times_derivatives(matrix: Bread, equation: Callable[[Params], Array], params: Params) -> ByNuisance:
    """The matrix, times the equations' derivatives by each parameter but β."""
    _, times_derivative = jax.vjp(lambda *others: equation(Params(params.beta, *others)), *params[1:])
    return ByNuisance(*jax.vmap(times_derivative)(matrix))


@pytree
class RowInfluence:
    """Each row's influence on β̂, not yet centred: J0 ψ, plus its effect through η̂ and γ̂."""

    problem: Problem
    params: Params
    bread: Bread
    effect: ByNuisance

    def __call__(self, block: Block) -> RowTerms:
        rows = jnp.zeros((len(self.bread), len(block.weights)))
        if self.problem.sums_over(block):
            rows += self.bread @ self.problem.rows(self.params, block)
        for step, effect in zip(self.problem.method.steps, self.effect.steps, strict=True):
            rows += effect @ step(self.problem, self.params, block)
        if self.effect.steps:  # a row that the steps have fitted has too small a residual
            rows /= 1 - self.problem.leverage(self.params, block)[None]
        effects = (self.effect.eta, *self.effect.gamma)
        for (model, fitted), effect in zip(_nuisances(self.problem, self.params), effects, strict=True):
            if len(fitted):
                rows += _loss_slopes(model, fitted, effect, block)
        return rows

    def with_known(self, eta: bool = False, gamma: bool = False) -> "RowInfluence":
        """The influence if η or γ were known, and not estimated."""
        effect = self.effect
        if eta:
            effect = effect._replace(eta=0.0 * effect.eta)
        if gamma:
            effect = effect._replace(gamma=tuple(0.0 * part for part in effect.gamma))
        return RowInfluence(self.problem, self.params, self.bread, effect)


def _nuisances(problem: Problem, params: Params) -> list[tuple[Nuisance, Vector]]:
    return list(zip(problem.nuisances(params.eta), (params.eta, *params.gamma), strict=True))


def _loss_slopes(model: Nuisance, fitted: Vector, directions: Slopes, block: Block) -> RowTerms:
    def along(direction: Array) -> Array:
        _, slope = jax.jvp(lambda params: model.losses(params, block), (fitted,), (direction,))
        return slope

    return jax.vmap(along)(directions)


class Spread(NamedTuple):
    """Sums over independent units, where u is a unit's share of an estimate's error."""

    covariance: Covariance  # Σ u uᵀ
    fourth_powers: Beta  # Σ u⁴, which tells whether a few units carry the variance


class Sandwich(NamedTuple):
    expansion: Expansion
    spreads: Pair[Spread]  # each sample's part, if its rows are independent


def sandwich(problem: Problem, samples: Pair[Sample], solutions: Solutions) -> Sandwich:
    bread = bread_of(problem, solutions.beta.jacobian)
    xi = total(problem.samples(samples), xi_of_block, problem, solutions.params, bread)
    expansion = expand(problem, samples, solutions, bread, xi)
    influence = RowInfluence(problem, solutions.params, expansion.bread, expansion.effect)
    return Sandwich(expansion, spreads(influence, samples))


def spreads(per_row: Callable[[Block], RowTerms], samples: Pair[Sample]) -> Pair[Spread]:
    return Pair(spread(per_row, samples.source), spread(per_row, samples.target))


class _Moments(NamedTuple):
    """Sums over the rows, of weights w and values f."""

    mean: Beta  # Σ w f
    products: Covariance  # Σ w² f fᵀ
    by_squares: Beta  # Σ w² f
    squares: Beta  # Σ w²
    quartic: list[Beta]  # Σ w⁴ fᵏ, for k from 0 to 4


def spread(per_row: Callable[[Block], RowTerms], sample: Sample) -> Spread:
    """For the weighted mean of f over independent rows, whose shares are u = w (f − mean). It takes one pass."""
    mean, products, by_squares, squares, quartic = total([sample], _moments, per_row)
    cross = mean[:, None] * by_squares[None]
    covariance = products - cross - cross.T + (squares * mean)[:, None] * mean[None]
    fourth_powers = sum(math.comb(4, k) * (-mean) ** (4 - k) * quartic[k] for k in range(5))
    return Spread(covariance, jnp.asarray(fourth_powers))


def _moments(per_row: Callable[[Block], RowTerms], block: Block) -> _Moments:
    shares = stored(per_row(block) * block.weights[None])
    weights = jnp.broadcast_to(block.weights, shares.shape)
    quartic = [shares**k * weights ** (4 - k) for k in range(5)]
    mean, by_squares, squares, *quartic = linalg.sums([shares, shares * weights, weights**2, *quartic])
    return _Moments(mean, linalg.inner_products(shares, shares), by_squares, squares, quartic)


def j0(problem: Problem, bread: Covariance) -> Covariance:
    """The paper's J0, for equations in the user's units. `bread` is the same for the solver's scaled ones."""
    return (bread / problem.score.scale[None]) @ problem.score.to_user.T


def weighted_terms(rows: Float[Array, "values rows"], weights: PerRow) -> Float[Array, "values rows"]:
    """Each row's centred share of the error. The covariance is the sum of their outer products."""
    return (rows - (rows @ weights)[:, None]) * weights[None]
