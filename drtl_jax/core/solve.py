"""Solve the stacked equations in order: η, γ, then β."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from drtl_jax.core import newton
from drtl_jax.core.equations import WORKSPACE, Params, Problem
from drtl_jax.core.models import Component, Ratio, SecondMoments
from drtl_jax.core.newton import Limits, Linearised, Solution
from drtl_jax.core.rows import Block, Sample
from drtl_jax.core.tree import Array, unflatten


class Solutions(NamedTuple):
    beta: Solution
    eta: Solution | None
    gamma: tuple[Solution, ...]

    @property
    def params(self) -> Params:
        eta = None if self.eta is None else self.eta.params
        return Params(self.beta.params, eta, tuple(part.params for part in self.gamma))

    @property
    def status(self) -> Array:
        """The status of the first solve that failed."""
        parts = [part.status for part in (self.eta, *self.gamma, self.beta) if part is not None]
        return functools.reduce(lambda first, then: jnp.where(first != 0, first, then), parts)


def block_loss(model: Ratio | Component, block: Block) -> Callable[[Array], Array]:
    return lambda params: model.losses(params, block) @ block.weights


def nuisance_samples(model: Ratio | Component, source: Sample, target: Sample, size: int) -> list[Sample]:
    """The samples that a nuisance model of `size` parameters is fitted on."""
    if isinstance(model, Ratio):
        return [source, target]
    return [source.in_blocks_of(WORKSPACE // (model.patterns * max(size, 1)))]


def solve_nuisance(model: Ratio | Component, source: Sample, target: Sample, start: Array, limits: Limits) -> Solution:
    """Minimise a nuisance model's loss."""
    if isinstance(model, Component) and model.second_moments:
        return _solve_from_moments(model, source, start, limits)

    def evaluate(params: Array) -> Linearised:
        total = newton.zeros(len(start), loss=True)
        for sample in nuisance_samples(model, source, target, len(start)):
            total = sample.sum(lambda b: newton.linearise_gradient(block_loss(model, b), params), total)
        return total

    return newton.newton(evaluate, start, limits)


def _solve_from_moments(component: Component, source: Sample, start: Array, limits: Limits) -> Solution:
    model = cast(SecondMoments, component.model)

    def moments_of(block: Block) -> Array:
        statistic = jax.vmap(model.statistic, 1, 1)(*component.observed(block))
        return (statistic * block.weights[None]) @ statistic.T

    size = len(component.covariates) + component.designs[0].size
    moments = source.sum(moments_of, jnp.zeros((size, size)))

    def loss(params: Array) -> Array:
        return -model.log_likelihood(unflatten(params, component.start), moments)

    return newton.newton(lambda params: newton.linearise_gradient(loss, params), start, limits)


def approach(model: Ratio | Component, source: Sample, target: Sample, start: Array) -> Array:
    """Come near the minimum by L-BFGS, for a loss on which Newton's method is unsafe from afar."""
    import optax  # slow to import, and the default models do without it

    def value_and_gradient(params: Array) -> tuple[Array, Array]:
        total = (jnp.zeros(()), jnp.zeros_like(params))
        for sample in nuisance_samples(model, source, target, 1):
            total = sample.sum(lambda block: jax.value_and_grad(block_loss(model, block))(params), total)
        return total

    # The line search differentiates the loss, and the loop over blocks has no reverse mode.
    loss = jax.custom_vjp(lambda params: value_and_gradient(params)[0])
    loss.defvjp(value_and_gradient, lambda gradient, cotangent: (cotangent * gradient,))
    optimiser = optax.lbfgs()

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        params, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(params, state=state)
        move, state = optimiser.update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
        return params + move, state

    def far(carry: tuple[Array, Any]) -> Array:
        count, gradient = (optax.tree_utils.tree_get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 300) & (jnp.abs(gradient).max() > 1e-4))

    with jax.numpy_rank_promotion("allow"):
        near = lax.while_loop(far, step, (start, optimiser.init(start)))[0]
    return jnp.where(jnp.isfinite(near).all(), near, start)


def solve_beta(problem: Problem, source: Sample, target: Sample, start: Params, limits: Limits) -> Solution:
    """Solve Ψ(β) = 0 at the nuisance parameters in `start`."""
    samples: Sequence[Sample] = problem.samples(problem.fitted_to(source), problem.fitted_to(target))

    def evaluate(beta: Array) -> Linearised:
        total = newton.zeros(len(beta))
        for sample in samples:
            total = sample.sum(lambda block: problem.linearised(start._replace(beta=beta), block), total)
        return total

    return newton.newton(evaluate, start.beta, limits)


def solve_all(problem: Problem, source: Sample, target: Sample, start: Params, limits: Limits) -> Solutions:
    """One whole fit. The bootstrap is `vmap` of this over the samples' weights."""
    ratio = problem.density_ratio
    eta = None if ratio is None else solve_nuisance(ratio, source, target, start.eta, limits)
    gamma = tuple(
        solve_nuisance(component, source, target, at, limits)
        for component, at in zip(problem.components, start.gamma, strict=True)
    )
    fitted = Params(start.beta, eta and eta.params, tuple(part.params for part in gamma))
    return Solutions(solve_beta(problem, source, target, fitted, limits), eta, gamma)
