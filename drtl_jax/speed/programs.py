"""The core's functions, compiled. Each has the signature and the result of its namesake there.

Rows in memory are summed inside the program. For any other sample, the same function runs in Python, and only the
sums are that sample's business.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from drtl_jax.core import sandwich as core_sandwich
from drtl_jax.core import solve
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.models import Nuisance
from drtl_jax.core.newton import NOTHING_TO_SOLVE, Limits, Solution, Status
from drtl_jax.core.sample import Sample
from drtl_jax.core.sandwich import Sandwich
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import flatten
from drtl_jax.core.types import Pair, Vector
from drtl_jax.speed import plan
from drtl_jax.speed.memory import InMemory
from drtl_jax.speed.padding import Padded

T = TypeVar("T")
_PILOT_ROWS = 1 << 14
_compiled = functools.cache(jax.jit)
_seen: set[int] = set()


def run(function: Callable[..., T], subject: Any, samples: Pair[Sample], *rest: Any, pilot: bool = False) -> T:
    """`function(subject, samples, *rest)`, with its result on the host. A `pilot` reads only some of the rows."""
    tables = _tables(subject, samples)
    with jax.enable_x64(True):
        if tables is None:
            with jax.disable_jit():
                result = function(subject, samples, *rest)
        else:
            tables = Pair(*(table.thinned(_PILOT_ROWS) for table in tables)) if pilot else tables
            result = _compiled(function)(subject, tables, *rest)
    on_host: T = jax.tree.map(np.asarray, result)
    return on_host


def _tables(subject: Any, samples: Pair[Sample]) -> Pair[Padded] | None:
    if not (isinstance(samples.source, InMemory) and isinstance(samples.target, InMemory)):
        return None
    floats = plan.floats_per_row(subject)
    with jax.enable_x64(True):
        return Pair(plan.in_blocks(samples.source.table, floats), plan.in_blocks(samples.target.table, floats))


def solve_nuisance(model: Nuisance, samples: Pair[Sample], start: Vector) -> Solution:
    if not len(start):
        return NOTHING_TO_SOLVE
    return _piloted(solve.solve_nuisance, model, samples, start, lambda params: params)


def solve_beta(problem: Problem, samples: Pair[Sample], start: Params) -> Solution:
    return _piloted(solve.solve_beta, problem, samples, start, lambda beta: start._replace(beta=beta))


def sandwich(problem: Problem, samples: Pair[Sample], solutions: Solutions) -> Sandwich:
    return run(core_sandwich.sandwich, problem, samples, solutions)


def _piloted(
    solver: Callable[..., Solution], subject: Any, samples: Pair[Sample], start: Any, restart: Callable[[Vector], Any]
) -> Solution:
    """On large samples, a solve on a few of the rows saves half of the passes over all of them."""
    if any(isinstance(sample, InMemory) and len(sample) > 2 * _PILOT_ROWS for sample in samples):
        pilot = run(solver, subject, samples, start, Limits(1e-3, 20), pilot=True)
        if pilot.status == Status.CONVERGED:
            solution = run(solver, subject, samples, restart(pilot.params), Limits())
            if solution.status == Status.CONVERGED:
                return solution
    return run(solver, subject, samples, start, Limits())


def anticipate(problem: Problem, samples: Pair[Sample]) -> None:
    """Compile a new problem's programs side by side. Left to their first calls, they would take turns."""
    leaves, structure = jax.tree.flatten((problem, _tables(problem, samples)))
    key = hash((structure, *(getattr(leaf, "shape", ()) for leaf in leaves)))
    if key in _seen or _tables(problem, samples) is None:
        return
    _seen.add(key)

    def blank(size: int) -> Solution:
        zero = np.zeros((), np.int32)
        return Solution(np.zeros(size), np.zeros((size, size)), np.zeros(size), zero, zero)

    models: tuple[Nuisance, ...] = (problem.density_ratio, *problem.covariate_model.components)
    eta, *gamma = nuisances = [blank(len(flatten(model.start))) for model in models]
    found = Solutions(blank(len(problem.score.to_user)), eta, tuple(gamma))
    jobs: list[tuple[Any, ...]] = [
        (core_sandwich.sandwich, problem, found),
        (solve.solve_beta, problem, found.params, Limits()),
    ]
    for model, solution in zip(models, nuisances, strict=True):
        jobs += [(solve.solve_nuisance, model, solution.params, Limits())] * bool(len(solution.params))

    def build(lowered: Any) -> None:
        with jax.enable_x64(True):
            lowered.compile()

    with ThreadPoolExecutor() as pool, jax.enable_x64(True):
        running = [
            pool.submit(build, _compiled(function).lower(subject, _tables(subject, samples), *rest))
            for function, subject, *rest in jobs
        ]
        for job in running:
            job.result()
