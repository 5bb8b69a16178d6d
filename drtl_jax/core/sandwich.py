"""The influence function of the stacked (η, γ, β) equations, by autodiff.

β̂ − β ≈ J0 Ψ + ξη (η̂ − η) + ξγ (γ̂ − γ),    J0 = −(∂Ψ/∂β)⁻¹,  ξη = J0 ∂Ψ/∂η,  ξγ = J0 ∂Ψ/∂γ
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from drtl_jax.core import linalg
from drtl_jax.core.equations import Problem
from drtl_jax.core.models import Component, Ratio
from drtl_jax.core.rows import Block, Sample
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import Array

ESTIMATED = (1.0, 1.0)  # η and γ


class Expansion(NamedTuple):
    """All in the user's units of β."""

    source: Array  # (coefficients, capacity), not yet centred
    target: Array
    bread: Array  # takes the solver's equations to a change in β
    xi_eta: Array
    xi_gamma: tuple[Array, ...]


def expand(
    problem: Problem, source: Sample, target: Sample, solutions: Solutions, estimated: Array = ESTIMATED
) -> Expansion:
    """Every row's influence on β̂. `estimated` has a 0 for η or γ to treat it as known."""
    params, size = solutions.params, len(solutions.params.beta)
    source, target = problem.fitted_to(source), problem.fitted_to(target)
    bread = -problem.score.to_user @ linalg.inverse(solutions.beta.jacobian)

    def xi_part(block: Block) -> Array:
        def equation(nuisance: tuple[Array, Array]) -> Array:
            return problem.equation(params._replace(eta=nuisance[0], gamma=nuisance[1]), block)

        return jax.vmap(jax.vjp(equation, (params.eta, params.gamma))[1])(bread)[0]

    xi = jax.tree.map(lambda at: jnp.zeros((size, len(at))), (params.eta, params.gamma))
    for sample in problem.samples(source, target):
        xi = sample.sum(xi_part, xi)

    # A nuisance estimate moves by −Hessian⁻¹ times the gradient of a row's loss.
    components = problem.components
    corrections = [
        (
            model,
            solution.params,
            -estimated[int(isinstance(model, Component))] * linalg.solve(solution.jacobian.T, slope.T).T,
        )
        for model, solution, slope in zip(
            (problem.density_ratio, *components), (solutions.eta, *solutions.gamma), (xi[0], *xi[1]), strict=True
        )
        if model is not None and solution is not None and len(solution.params)
    ]

    def influence(block: Block) -> Array:
        in_source = block.x is not None
        rows = jnp.zeros((size, len(block.weights)))
        if problem.method != ("imp" if in_source else "iw"):
            rows += bread @ problem.rows(params, block)
        for model, at, directions in corrections:
            if in_source or isinstance(model, Ratio):
                rows += _loss_slopes(model, at, directions, block)
        return rows

    return Expansion(source.collect(influence, (size,)), target.collect(influence, (size,)), bread, *xi)


def _loss_slopes(model: Ratio | Component, at: Array, directions: Array, block: Block) -> Array:
    return jax.vmap(lambda way: jax.jvp(lambda p: model.losses(p, block), (at,), (way,))[1])(directions)


def j0(problem: Problem, bread: Array) -> Array:
    return (bread / problem.score.scale[None]) @ problem.score.to_user.T


def weighted_terms(rows: Array, weights: Array) -> Array:
    """Each row's centred share of the error. The covariance is the sum of their outer products."""
    return (rows - (rows @ weights)[:, None]) * weights[None]
