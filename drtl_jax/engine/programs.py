"""The compiled programs of a fit. Each is cached on its own, so that methods and links share what they can."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from drtl_jax.core import sandwich, solve
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.models import Ratio
from drtl_jax.core.newton import Limits, Solution, Status
from drtl_jax.core.rows import Sample
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import Array, flatten

approach = jax.jit(solve.approach)
solve_nuisance = jax.jit(solve.solve_nuisance)
solve_beta = jax.jit(solve.solve_beta)
expand = jax.jit(sandwich.expand)
_PILOT_ROWS = 1 << 14
_seen: set[int] = set()


@jax.jit
def ratios(ratio: Ratio, eta: Array, source: Sample) -> Array:
    return source.collect(lambda block: ratio(eta, block))


def piloted(
    run: Callable[[Sample, Sample, Array, Limits], Solution], source: Sample, target: Sample, start: Array
) -> Solution:
    """On large samples, a solve on a few of the rows saves half of the passes over all of them."""
    if max(source.capacity, target.capacity) >= 8 * _PILOT_ROWS:
        pilot = run(source.thinned(_PILOT_ROWS), target.thinned(_PILOT_ROWS), start, Limits(1e-3, 20))
        if np.asarray(pilot.status) == Status.CONVERGED:
            solution = run(source, target, np.asarray(pilot.params), Limits())
            if np.asarray(solution.status) == Status.CONVERGED:
                return solution
    return run(source, target, start, Limits())


def compile_together(problem: Problem, source: Sample, target: Sample) -> None:
    """Compile a new problem's programs side by side. Left to their first calls, they would take turns."""
    leaves, structure = jax.tree.flatten((problem, source, target))
    key = hash((structure, *(getattr(leaf, "shape", ()) for leaf in leaves)))
    if key in _seen:
        return
    _seen.add(key)

    def blank(size: int) -> Solution:
        return Solution(np.zeros(size), np.zeros((size, size)), np.zeros(size), np.int32(0), np.int32(0))

    ratio, components = problem.density_ratio, problem.components
    eta = blank(len(flatten(ratio.start))) if ratio else None
    found = Solutions(blank(len(problem.score.to_user)), eta, tuple(blank(len(flatten(c.start))) for c in components))
    params: Params = found.params
    jobs: list[tuple[Any, ...]] = [
        (expand, problem, source, target, found, sandwich.ESTIMATED),
        (solve_beta, problem, source, target, params, Limits()),
    ]
    for model, start in zip((ratio, *components), (params.eta, *params.gamma), strict=True):
        if model is not None:
            jobs.append((solve_nuisance, model, source, target, start, Limits()))

    def build(lowered: Any) -> None:
        with jax.enable_x64(True):
            lowered.compile()

    with ThreadPoolExecutor() as pool:
        for running in [pool.submit(build, program.lower(*arguments)) for program, *arguments in jobs]:
            running.result()
