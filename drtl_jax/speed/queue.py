"""Runs a small fit's stages as one program, and keeps each answer until its stage asks.

In a simulation's many small fits, the calls of five programs take as long as their work.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from drtl_jax.core import sandwich, solve
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.models import Component, Ratio
from drtl_jax.core.newton import Limits
from drtl_jax.core.sample import Sample
from drtl_jax.core.tree import flatten
from drtl_jax.core.types import Beta, Pair
from drtl_jax.speed import compiler, plan
from drtl_jax.speed.padding import Tables

_MOST_ROWS = 8192


def run_ahead(problem: Problem, rows: Pair[Tables], beta: Beta) -> bool:
    """Do so if fits of this shape have been many enough to repay the program."""
    ratio, components = problem.density_ratio, problem.covariate_model.components
    if not isinstance(ratio, Ratio):
        return False
    models: list[Ratio | Component] = [ratio, *components]
    is_plain = problem.method == "dr" and type(problem.score) is GlmScore and all(m.convex for m in models)
    is_stabilised = problem.covariate_model.strength is not None
    if not is_plain or is_stabilised or max(tables.size for tables in rows) > _MOST_ROWS:
        return False
    start = Params(beta, flatten(ratio.start), tuple(flatten(component.start) for component in components))
    floats, device = plan.floats_per_row(problem), plan.this_device()
    call = compiler.Call.of(_whole_fit, problem, Pair(*(plan.in_blocks(t.exact, floats, device) for t in rows)), start)
    lost = 2 * plan.seconds_lost(sum(tables.size for tables in rows), floats)  # so that it comes before its parts
    if not compiler.repays_optimising(call.key, lost):
        return False
    solutions, size, errors = jax.tree.map(np.asarray, compiler.run(call, compiler.Effort.OPTIMISED))

    def keep(answer: Any, function: Callable[..., Any], *arguments: Any) -> None:
        rows.source.answers[_identity(function, rows, arguments)] = answer, arguments  # so that no id is reused

    for model, solution in zip(models, (solutions.eta, *solutions.gamma), strict=True):
        keep(solution, solve.solve_nuisance, model)
    keep(size, solve.effective_size, ratio, solutions.eta.params)
    keep(solutions.beta, solve.solve_beta, problem, solutions.params._replace(beta=beta))
    keep(errors, sandwich.sandwich, problem, solutions)
    return True


def answer(rows: Pair[Tables] | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """What `run_ahead` found for these very arrays, or None."""
    if rows is None or not rows.source.answers:
        return None
    found, _ = rows.source.answers.pop(_identity(function, rows, arguments), (None, None))
    return found


def _identity(function: Callable[..., Any], rows: Pair[Tables], arguments: tuple[Any, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return function, id(rows.target), structure, *map(id, leaves)


def _whole_fit(problem: Problem, samples: Pair[Sample], start: Params) -> tuple[Any, ...]:
    solutions = solve.solve_all(problem, samples, start, Limits())
    size = solve.effective_size(problem.density_ratio, samples, solutions.eta.params)
    return solutions, size, sandwich.sandwich(problem, samples, solutions)
