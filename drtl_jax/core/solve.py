"""Solve the stacked equations in order: η, γ, any steps of the method's own, then β."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from drtl_jax.core import newton, raking
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.models import Component, Nuisance, Ratio, Ratios, SecondMoments, WorkingModels, ridge
from drtl_jax.core.newton import Limits, Linearised, Solution
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import stored, unflatten
from drtl_jax.core.types import Array, Count, Eta, Pair, Scalar, Vector


class Solutions(NamedTuple):
    beta: Solution
    eta: Solution
    gamma: tuple[Solution, ...]
    steps: tuple[Solution, ...] = ()

    @property
    def params(self) -> Params:
        gamma = tuple(part.params for part in self.gamma)
        return Params(self.beta.params, self.eta.params, gamma, tuple(step.params for step in self.steps))

    @property
    def status(self) -> Count:
        return first_failure([self.eta, *self.gamma, *self.steps, self.beta])


def first_failure(solutions: list[Solution]) -> Count:
    """The status of the first solve that failed, or zero."""
    statuses = [solution.status for solution in solutions]
    return functools.reduce(lambda first, then: jnp.where(first != 0, first, then), statuses)


def solve_all(problem: Problem, samples: Pair[Sample], start: Params, limits: Limits) -> Solutions:
    """One whole fit. The bootstrap is `vmap` of its two halves over the samples' weights."""
    eta, *gamma = solve_models(problem.working_models, samples, start, limits)
    fitted = start._replace(eta=eta.params, gamma=tuple(part.params for part in gamma))
    *steps, beta = solve_regression(problem, samples, fitted, limits)
    return Solutions(beta, eta, tuple(gamma), tuple(steps))


def solve_models(
    models: WorkingModels, samples: Pair[Sample], start: Params, limits: Limits, held: Params | None = None
) -> list[Solution]:
    """η, and then each component's γ."""
    each = jax.tree.map(lambda _: limits, start) if held is None else jax.tree.map(limits.holding, held)
    eta = solve_nuisance(models.density_ratio, samples, start.eta, each.eta)
    components = models.covariate_model.as_fitted(models.density_ratio, eta.params)
    gamma = [
        solve_nuisance(component, samples, first_guess, its_limits)
        for component, first_guess, its_limits in zip(components, start.gamma, each.gamma, strict=True)
    ]
    return [eta, *gamma]


def solve_regression(problem: Problem, samples: Pair[Sample], start: Params, limits: Limits) -> list[Solution]:
    """Any steps of the method's own, and then β, at the nuisance parameters in `start`."""
    steps = []
    if problem.raking is not None:
        imputed_beta, lambdas = start.steps
        imputed = solve_beta(problem.imputation, samples, Params(imputed_beta, start.eta[:0], start.gamma), limits)
        calibrated = raking.calibrate(problem, samples, start._replace(steps=(imputed.params, lambdas)), limits)
        problem = calibrated.added_to(problem)
        steps = [imputed, calibrated.solution]
    return [*steps, solve_beta(problem, samples, start._replace(steps=tuple(step.params for step in steps)), limits)]


def solve_beta(problem: Problem, samples: Pair[Sample], start: Params, limits: Limits) -> Solution:
    """Solve Ψ(β) = 0 at the nuisance parameters in `start`."""

    def evaluate(beta: Vector) -> Linearised:
        return problem.score.linearised_at(problem, samples, start._replace(beta=beta))

    return newton.newton(evaluate, start.beta, limits)


def solve_nuisance(model: Nuisance, samples: Pair[Sample], start: Vector, limits: Limits) -> Solution:
    """Minimise a nuisance model's loss."""
    if isinstance(model, Component) and model.second_moments:
        return _solve_from_moments(model, samples.source, start, limits)
    return newton.newton(lambda params: total(model.samples(samples), _linearised_loss, model, params), start, limits)


def block_loss(model: Nuisance, params: Vector, block: Block) -> Scalar:
    return model.losses(params, block) @ block.weights


def _linearised_loss(model: Nuisance, params: Vector, block: Block) -> Linearised:
    if isinstance(model, Ratio) and model.has_slopes and block.in_source:
        return _linearised_by_index(model, params, block)
    return newton.linearise_gradient(lambda point: block_loss(model, point, block), params)


def _linearised_by_index(ratio: Ratio, eta: Eta, block: Block) -> Linearised:
    """The same, where η acts only through η · features, so that two derivatives for each row give all the others."""
    features = ratio.design.z_part(block.columns)

    def loss(index: Array) -> Scalar:
        return ratio.model.source_loss(index[None], jnp.ones(1))

    index = eta @ features
    (losses, slopes), (_, curvatures) = jax.jvp(jax.vmap(jax.value_and_grad(loss)), (index,), (jnp.ones_like(index),))
    weights = block.weights
    hessian, (gradient,) = ratio.design.cross_products(features, weights * curvatures, (weights * slopes)[None])
    penalty = weights.sum() * (jnp.zeros(len(eta)) if ratio.penalty is None else ratio.penalty)
    return Linearised(gradient + penalty * eta, hessian + jnp.diag(penalty), weights @ losses + ridge(penalty, eta))


def _solve_from_moments(component: Component, source: Sample, start: Vector, limits: Limits) -> Solution:
    weight, moments = total([source], _second_moments, component)

    def loss(params: Vector) -> Scalar:
        model = cast(SecondMoments, component.model)
        structured = unflatten(params, component.start)
        return ridge(component.penalty, params) - weight * model.log_likelihood(structured, moments / weight)

    return newton.newton(lambda params: newton.linearise_gradient(loss, params), start, limits)


def _second_moments(component: Component, block: Block) -> tuple[Scalar, Float[Array, "statistics statistics"]]:
    x, features = component.observed(block)
    standardised = jax.vmap(cast(SecondMoments, component.model).standardised, 1, 1)(x)
    statistic = stored(jnp.concatenate([standardised, features]))
    weights = block.weights * component.emphasis(block)
    (design,) = component.designs
    if design.products:
        return weights.sum(), (statistic * weights[None]) @ statistic.T
    moments, _ = design.cross_products(statistic, weights, statistic[:0])
    return weights.sum(), moments


def loss_and_gradient(model: Nuisance, samples: Pair[Sample], params: Vector) -> tuple[Scalar, Vector]:
    return total(model.samples(samples), _block_loss_and_gradient, model, params)


def _block_loss_and_gradient(model: Nuisance, params: Vector, block: Block) -> tuple[Scalar, Vector]:
    return jax.value_and_grad(lambda point: block_loss(model, point, block))(params)


def approach(model: Nuisance, samples: Pair[Sample], start: Vector) -> Vector:
    """Come near the minimum by L-BFGS, for a loss on which Newton's method is unsafe from afar."""
    import optax  # slow to import, and the default models do without it

    # The line search differentiates the loss, and a sample's sum need have no reverse mode.
    both = functools.partial(loss_and_gradient, model, samples)
    loss = jax.custom_vjp(lambda params: both(params)[0])
    loss.defvjp(lambda params: both(params), lambda gradient, cotangent: (cotangent * gradient,))
    optimiser = optax.lbfgs()

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        params, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(params, state=state)
        move, state = optimiser.update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
        return params + move, state

    def far(carry: tuple[Array, Any]) -> Array:
        _, state = carry
        count, gradient = (optax.tree_utils.tree_get(state, name) for name in ("count", "grad"))
        return (count == 0) | ((count < 300) & (jnp.abs(gradient).max() > 1e-4))

    with jax.numpy_rank_promotion("allow"):
        near, _ = lax.while_loop(far, step, (start, optimiser.init(start)))
    return jnp.where(jnp.isfinite(near).all(), near, start)


def effective_size(ratio: Ratio | Ratios, samples: Pair[Sample], eta: Eta) -> Scalar:
    """Kish's effective size of the source, once it is weighted by ω."""
    first, second = total([samples.source], _weight_moments, ratio, eta)
    return first**2 / second


def _weight_moments(ratio: Ratio | Ratios, eta: Eta, block: Block) -> tuple[Scalar, Scalar]:
    weights = ratio(eta, block) * block.weights
    return weights.sum(), weights @ weights
