"""Raking's calibration: the λ with which the weighted source has the target's mean of each predicted score."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from drtl_jax.core import linalg, newton
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.newton import Limits, Linearised, Solution
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, Matrix, Pair, PerRow, PyTree, Scalar, Vector


class Calibrated(NamedTuple):
    solution: Solution
    tables: PyTree  # these four are as in `Raking`
    ridge: Vector
    inverse: Matrix
    effective_size: Scalar

    def added_to(self, problem: Problem) -> Problem:
        raking = dataclasses.replace(
            _with_tables(problem, self.tables).raking_state,
            ridge=self.ridge,
            inverse=self.inverse,
            effective_size=self.effective_size,
        )
        return dataclasses.replace(problem, raking=raking)


def calibrate(problem: Problem, samples: Pair[Sample], params: Params, limits: Limits) -> Calibrated:
    """Solve `calibration_step`, given IMP's estimate in `params`. It is the gradient of a convex loss.

    The columns of m can be collinear, so each λ has a ridge of 1 / n, for m in units of its standard deviation.
    """
    imputed_beta, start = params.steps
    at_imp = Params(imputed_beta, params.eta[:0], params.gamma)
    tables = problem.imputation.score.tables_for_any_row(problem.imputation, samples, at_imp)
    problem = _with_tables(problem, tables)
    means, squares = total([samples.target], _moments, problem, params)
    ridge = jnp.pad((squares - means**2)[1:], (1, 0)) / problem.raking_state.rows

    def evaluate(lambdas: Vector) -> Linearised:
        def rest(point: Vector) -> Scalar:
            return ridge @ point**2 / 2 - means @ point

        parts = (
            total([samples.source], _linearised_weight, problem, params._replace(steps=(imputed_beta, lambdas))),
            newton.linearise_gradient(rest, lambdas),
        )
        value, jacobian, loss = (jnp.asarray(sum(part[field] for part in parts)) for field in range(3))
        return Linearised(value, jacobian, loss)

    solution = newton.newton(evaluate, start, limits if limits.held is None else limits.holding(_held(limits.held)))
    squared_weights = total(
        [samples.source], _squared_weights, problem, params._replace(steps=(imputed_beta, solution.params))
    )
    return Calibrated(solution, tables, ridge, linalg.inverse(solution.jacobian), 1 / squared_weights)


def _held(of_beta: Vector) -> Float[Array, "lambdas"]:
    return jnp.pad(of_beta, (1, 0))


def _with_tables(problem: Problem, tables: PyTree) -> Problem:
    raking = problem.raking_state
    score = dataclasses.replace(raking.score, tables=tables)
    return dataclasses.replace(problem, raking=dataclasses.replace(raking, score=score))


def _moments(problem: Problem, params: Params, block: Block) -> tuple[Vector, Vector]:
    one_and_m = problem.predicted_scores(params, block)
    return one_and_m @ block.weights, one_and_m**2 @ block.weights


def _linearised_weight(problem: Problem, params: Params, block: Block) -> Linearised:
    imputed_beta, lambdas = params.steps

    def weight(point: Vector) -> Scalar:
        return problem.omega(params._replace(steps=(imputed_beta, point)), block) @ block.weights

    return newton.linearise_gradient(weight, lambdas)


def _squared_weights(problem: Problem, params: Params, block: Block) -> Scalar:
    weights = problem.omega(params, block) * block.weights
    return weights @ weights


class PerRowOutput(NamedTuple):
    weights: PerRow


@pytree
class RakedWeights:
    """w, for each source row."""

    problem: Problem
    params: Params

    def __call__(self, block: Block) -> PerRowOutput:
        return PerRowOutput(self.problem.omega(self.params, block))
