"""A fit as one program: η and γ, then β, then the sandwich.

`drtl.estimate` runs this, and so do many small fits of one shape. Other fits run the same steps one at a time, from
`engine/analysis.py`, so that each can be checked, shared between methods, or summed elsewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import lax

from drtl_jax.core import newton, solve
from drtl_jax.core.equations import Params, Problem, psi
from drtl_jax.core.models import Nuisance
from drtl_jax.core.newton import Limits, Solution
from drtl_jax.core.sample import Sample
from drtl_jax.core.sandwich import Sandwich, sandwich
from drtl_jax.core.solve import Solutions
from drtl_jax.core.types import Array, Pair, Scalar


class WholeFit(NamedTuple):
    solutions: Solutions
    effective_size: Scalar  # of the weighted source
    sandwich: Sandwich


def whole_fit(problem: Problem, samples: Pair[Sample], start: Params, differentiable: bool = False) -> WholeFit:
    """If `differentiable`, the results have derivatives by the data, which the solver's loop alone would not give."""
    solutions = solve.solve_all(problem, lax.stop_gradient(samples) if differentiable else samples, start, Limits())
    if differentiable:
        solutions = _with_derivatives(problem, samples, lax.stop_gradient(solutions))
    size = solve.effective_size(problem.density_ratio, samples, solutions.eta.params)
    return WholeFit(solutions, size, sandwich(problem, samples, solutions))


def _with_derivatives(problem: Problem, samples: Pair[Sample], found: Solutions) -> Solutions:
    """The same roots and Jacobians, as differentiable functions of the data."""

    def attach(equation: Callable[[Array], Array], solution: Solution) -> Solution:
        root = newton.differentiable(equation, solution.params)
        return solution._replace(params=root, jacobian=jax.jacfwd(equation)(root)) if len(root) else solution

    def nuisance(model: Nuisance, solution: Solution) -> Solution:
        def gradient(params: Array) -> Array:
            _, slope = solve.loss_and_gradient(model, samples, params)
            return slope

        return attach(gradient, solution)

    gamma = tuple(map(nuisance, problem.covariate_model.components, found.gamma))
    found = Solutions(found.beta, nuisance(problem.density_ratio, found.eta), gamma)
    beta = attach(lambda beta: psi(problem, samples, found.params._replace(beta=beta)), found.beta)
    return found._replace(beta=beta)
