"""The core's functions, compiled. Each has the signature and the result of its namesake there.

Rows in memory are summed inside the program. For any other sample, the same function runs in Python, and only the
sums are left to that sample.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core import equations, raking, solve
from drtl_jax.core import sandwich as core_sandwich
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.models import Nuisance, Ratio, Ratios
from drtl_jax.core.newton import NOTHING_TO_SOLVE, Limits, Solution, Status, is_a_root
from drtl_jax.core.raking import Calibrated
from drtl_jax.core.sample import Sample
from drtl_jax.core.sandwich import Sandwich
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import Bundle, flatten
from drtl_jax.core.types import Beta, Eta, Pair, Vector
from drtl_jax.core.whole_fit import WholeFit, whole_fit
from drtl_jax.speed import compiler, plan, tiers, warm_starts
from drtl_jax.speed.memory import InMemory
from drtl_jax.speed.padding import Tables
from drtl_jax.speed.tiers import Work

T = TypeVar("T")
_MOST_ROWS_IN_ONE_PROGRAM = 8192
_MOST_COLLECTED = 30_000_000  # floats
_MOST_STEPS_IN_PARTS = 6
_anticipated: set[int] = set()


def run(
    function: Callable[..., T], subject: Any, samples: Pair[Sample], *rest: Any, share: bool = False, once: bool = False
) -> T:
    """`function(subject, samples, *rest)`, with its result on the host.

    Formulas can `share` the program if `widths.Widened` knows how to pad its arguments and trim its result.
    One that an analysis runs only `once` is compiled with less effort.
    """
    if rows := _in_memory(samples):
        result: T = tiers.run(Work(function, subject, rows, rest, share, once=once))
        return result
    return _in_python(function, subject, samples, *rest)


def _in_python(function: Callable[..., T], *arguments: Any) -> T:
    with jax.enable_x64(True), jax.disable_jit():
        result: T = jax.tree.map(np.asarray, function(*arguments))
    return result


def start(function: Callable[..., Any], subject: Any, samples: Pair[Sample], *rest: Any) -> None:
    """Begin to compile the program that `run` will share and run once, so that other work can go on meanwhile."""
    if rows := _in_memory(samples):
        tiers.start(Work(function, subject, rows, rest, once=True))


def can_collect(samples: Pair[Sample], values: int) -> bool:
    """Whether so many values for each row can be held in memory."""
    rows = _in_memory(samples)
    return rows is not None and values * sum(tables.size for tables in rows) <= _MOST_COLLECTED


def solve_nuisance(model: Nuisance, samples: Pair[Sample], start: Vector) -> Solution:
    if not len(start):
        return NOTHING_TO_SOLVE
    rows = _in_memory(samples)
    if rows:
        return _solve(solve.solve_nuisance, model, samples, start, warm_starts.for_nuisance(model, rows, start))
    pilots = with_pilots(samples)
    nearer = _if_converged(solve_nuisance(model, pilots, start)) if _in_memory(pilots) else None
    return _solve(solve.solve_nuisance, model, samples, start, nearer)


def solve_beta(problem: Problem, samples: Pair[Sample], start: Params) -> Solution:
    problem = problem.with_tables(None)  # each step makes its own, and old ones would only key another program
    rows = _in_memory(samples)
    if rows:
        return _solve(solve.solve_beta, problem, samples, start, warm_starts.for_beta(problem, rows, start))
    pilots = with_pilots(samples)
    beta = _if_converged(solve_beta(problem, pilots, start)) if _in_memory(pilots) else None
    return _solve(solve.solve_beta, problem, samples, start, None if beta is None else start._replace(beta=beta))


def calibrate(problem: Problem, samples: Pair[Sample], params: Params) -> Calibrated:
    return run(raking.calibrate, problem.with_tables(None), samples, params, Limits(), share=True, once=True)


def with_pilots(samples: Pair[Sample]) -> Pair[Sample]:
    """The samples, with each Dask frame replaced by its pilot: the few of its rows that are held in memory."""
    return Pair(*(getattr(sample, "pilot", sample) for sample in samples))


def _if_converged(solution: Solution) -> Vector | None:
    return solution.params if solution.converged else None


def with_fresh_tables(problem: Problem, samples: Pair[Sample], params: Params) -> Problem:
    if not problem.score.table_rows:
        return problem
    return problem.with_tables(run(equations.tables_at, problem.with_tables(None), samples, params, share=True))


def start_tables(problem: Problem, samples: Pair[Sample], params: Params) -> None:
    """Begin to compile what `with_fresh_tables` will need."""
    if problem.score.table_rows and (rows := _in_memory(samples)):
        tiers.start(Work(equations.tables_at, problem.with_tables(None), rows, (params,)))


def start_whole_fit(problem: Problem, samples: Pair[Sample], beta: Beta) -> Callable[[], WholeFit | None] | None:
    """Begin the fit as one program, unless that is not worth compiling yet. The result waits for it, if it converges.

    It serves many small fits of one shape, as in a simulation, where calling five programs takes as long as their work.
    """
    rows = _in_memory(samples)
    if rows is None or max(tables.size for tables in rows) > _MOST_ROWS_IN_ONE_PROGRAM or not _is_plain(problem):
        return None
    floats = plan.floats_per_row(problem)
    tables = Pair(*(plan.in_blocks(sample.exact.in_long_blocks(), floats, plan.this_device()) for sample in rows))
    call = compiler.Call.of(_bundled_fit, Bundle.of((problem, beta)), tables)
    # The time counts double, so that this program is optimised before those of the separate stages would be.
    lost = 2 * plan.seconds_lost(sum(sample.size for sample in rows), floats)
    if not compiler.repays_optimising(call.key, lost):
        return None
    running = compiler.run(call, compiler.Effort.OPTIMISED_FOR_ONE_CORE)

    def finish() -> WholeFit | None:
        found: WholeFit = running.opened()
        parts = (found.solutions.eta, *found.solutions.gamma, found.solutions.beta)
        return found if all(part.converged for part in parts) else None

    return finish


def _bundled_fit(inputs: Bundle, samples: Pair[Sample]) -> Bundle:
    problem, beta = inputs.opened(jnp)
    gamma = tuple(flatten(component.start) for component in problem.covariate_model.components)
    start = Params(beta, flatten(problem.density_ratio.start), gamma)
    return Bundle.of(whole_fit(problem, samples, start), jnp)


def _is_plain(problem: Problem) -> bool:
    """Whether every step is needed, and Newton's method can take each from its start."""
    ratio = problem.density_ratio
    covariates = problem.covariate_model
    is_convex = ratio.convex and all(component.convex for component in covariates.components)
    is_one_stack = isinstance(ratio, Ratio) and covariates.strength is None and problem.method.has_signed_sums
    return is_convex and is_one_stack and type(problem.score) is GlmScore and not problem.score.person


def sandwich(problem: Problem, samples: Pair[Sample], solutions: Solutions) -> Sandwich:
    if _sums_in_parts(samples):
        return _in_python(core_sandwich.sandwich, problem, samples, solutions)
    return run(core_sandwich.sandwich, problem, samples, solutions, share=True)


def effective_size(ratio: Ratio | Ratios, samples: Pair[Sample], eta: Eta) -> float:
    if _sums_in_parts(samples):
        return float(_in_python(solve.effective_size, ratio, samples, eta))
    return float(run(solve.effective_size, ratio, of_the_source(samples), eta, share=True))


def of_the_source(samples: Pair[Sample]) -> Pair[Sample]:
    """For work that never asks the target, so that it is compiled whole if the source is in memory."""
    return samples if _in_memory(samples) else Pair(samples.source, with_pilots(samples).target)


def _in_memory(samples: Pair[Sample]) -> Pair[Tables] | None:
    source, target = samples
    if isinstance(source, InMemory) and isinstance(target, InMemory):
        return Pair(source.tables, target.tables)
    return None


def _sums_in_parts(samples: Pair[Sample]) -> bool:
    """Whether a sample is so large that its sums are best taken on several cores."""
    rows = _in_memory(samples)
    return rows is not None and any(tiers.repays_parts([tables]) for tables in rows)


def _solve(solver: Callable[..., Solution], subject: Any, samples: Pair[Sample], start: Any, nearer: Any) -> Solution:
    """Try the `nearer` start if there is one. If it fails, the result is that of the plain start."""
    if nearer is not None:
        if _sums_in_parts(samples) and (solution := _solve_in_parts(solver, subject, samples, nearer)):
            return solution
        solution = run(solver, subject, samples, nearer, Limits(), share=True)
        if solution.converged:
            return solution
    return run(solver, subject, samples, start, Limits(), share=True)


def _solve_in_parts(
    solver: Callable[..., Solution], subject: Any, samples: Pair[Sample], start: Any
) -> Solution | None:
    """Newton's steps, undamped, from the solver's first evaluation of each part of the rows. None if they fail."""
    rows = _in_memory(samples) or ()
    params = start.beta if isinstance(start, Params) else start
    for evaluations in range(1, _MOST_STEPS_IN_PARTS + 1):
        point = start._replace(beta=params) if isinstance(start, Params) else params
        parts = tiers.run_in_parts(Work(solver, subject, rows, (point, Limits(steps=1))))
        if any(part.status not in (Status.CONVERGED, Status.STALLED) for part in parts):
            return None  # as when a part lacks a rare level
        value = np.sum([-part.jacobian @ part.step for part in parts], axis=0)
        jacobian = np.sum([part.jacobian for part in parts], axis=0)
        try:
            step = -np.linalg.solve(jacobian, value)
        except np.linalg.LinAlgError:
            return None
        if is_a_root(params, value, step, np.abs(jacobian).max(axis=0), Limits().tolerance):
            reference = np.sum([part.reference for part in parts], axis=0)
            return Solution(params + step, jacobian, step, np.int32(Status.CONVERGED), np.int32(evaluations), reference)
        params = params + step
    return None


def anticipate(problem: Problem, samples: Pair[Sample], in_full: bool = True) -> None:
    """Compile or load a new problem's programs side by side. Left to their first calls, they would take turns.

    Unless it is solved `in_full`, it has no errors, and IMP's estimate is known.
    """
    rows = _in_memory(samples)
    if rows is None:
        return
    sizes = tuple(tables.capacity for tables in rows)
    key = hash((jax.tree.structure(problem), in_full, compiler.trace_context(), sizes))
    if key in _anticipated:
        return
    _anticipated.add(key)

    def blank(size: int) -> Solution:
        zero = np.zeros((), np.int32)
        return Solution(np.zeros(size), np.zeros((size, size)), np.zeros(size), zero, zero, np.zeros((size, size)))

    models = problem.nuisances(flatten(problem.density_ratio.start))
    eta, *gamma = nuisances = [blank(len(flatten(model.start))) for model in models]
    size = len(problem.score.to_user)
    steps = () if problem.raking is None else (blank(size), blank(1 + size))
    found = Solutions(blank(size), eta, tuple(gamma), steps)
    # The slowest to compile go first, so that the others are traced meanwhile.
    if in_full and not _sums_in_parts(samples):
        tiers.start(Work(core_sandwich.sandwich, problem.with_tables(problem.score.blank_tables()), rows, (found,)))
    if steps:
        tiers.start(Work(raking.calibrate, problem, rows, (found.params, Limits()), once=True))
    if steps and in_full:
        without_ratio = Params(found.beta.params, np.zeros(0), found.params.gamma)
        tiers.start(Work(solve.solve_beta, problem.imputation.with_tables(None), rows, (without_ratio, Limits())))
    tiers.start(Work(solve.solve_beta, problem, rows, (found.params, Limits())))
    if in_full:
        start_tables(problem, samples, found.params)
    for model, solution in zip(models, nuisances, strict=True):
        if len(solution.params) and not isinstance(model, Ratios):  # several sources' ratios are fitted singly
            tiers.start(Work(solve.solve_nuisance, model, rows, (solution.params, Limits())))
    if problem.method.uses_ratio and isinstance(problem.density_ratio, Ratio) and not _sums_in_parts(samples):
        tiers.start(Work(solve.effective_size, problem.density_ratio, rows, (eta.params,)))
