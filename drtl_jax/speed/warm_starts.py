"""A start near the root, from less work than Newton's own steps would take. It changes only the time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from drtl_jax.core import solve
from drtl_jax.core.equations import Params, Problem, psi
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.models import Component, Nuisance
from drtl_jax.core.newton import Limits, Solution
from drtl_jax.core.types import Vector
from drtl_jax.speed import tiers
from drtl_jax.speed.padding import Tables
from drtl_jax.speed.tiers import Work

_ROWS = 1 << 14  # of each sample, for a rough fit
_ROWS_FOR_A_USERS_SCORE = 1 << 11
_ROUGHLY = Limits(tolerance=1e-2, steps=20)
_ONE_STEP = Limits(tolerance=1.0, steps=2)
_MOST_CHORDS = 8


def for_nuisance(model: Nuisance, samples: Sequence[Tables], start: Vector) -> Vector | None:
    if isinstance(model, Component) and model.second_moments:  # one pass is all that it takes
        return None
    rough = _on_some_rows(solve.solve_nuisance, model, samples, _ROWS, start, lambda params: params)
    return None if rough is None else rough.params


def for_beta(problem: Problem, samples: Sequence[Tables], start: Params) -> Params | None:
    if problem.score.table_rows:  # fewer rows would leave the tables as long, and parts of them empty
        return None
    tuned = isinstance(problem.score, GlmScore)
    rows = _ROWS if tuned else _ROWS_FOR_A_USERS_SCORE
    rough = _on_some_rows(solve.solve_beta, problem, samples, rows, start, lambda beta: start._replace(beta=beta))
    if rough is None:
        return None
    nearer = start._replace(beta=rough.params)
    return nearer if tuned else _by_chords(problem, samples, nearer, np.asarray(rough.jacobian))


def _on_some_rows(
    solver: Callable[..., Solution],
    subject: Any,
    samples: Sequence[Tables],
    rows: int,
    start: Any,
    restart: Callable[[Vector], Any],
) -> Solution | None:
    """A rough fit to a few of the rows, then one step on many more. None if the samples are small, or it fails."""
    largest = max(tables.size for tables in samples)
    if largest <= max(2 * rows, _ROWS):
        return None
    rough: Solution = tiers.run(Work(solver, subject, samples, (start, _ROUGHLY), at_most=rows))
    if rough.converged and largest >= 16 * rows:
        rough = tiers.run(Work(solver, subject, samples, (restart(rough.params), _ONE_STEP), at_most=largest // 5))
    return rough if rough.converged else None


def _by_chords(problem: Problem, samples: Sequence[Tables], params: Params, jacobian: np.ndarray) -> Params:
    """Broyden's steps from the rough fit's Jacobian. A user's score is far cheaper to sum than to differentiate."""
    value = tiers.run(Work(psi, problem, samples, (params,)))
    for _ in range(_MOST_CHORDS):
        step = -np.linalg.lstsq(jacobian, value)[0]
        moved = params._replace(beta=params.beta + step)
        if np.abs(step).max() < 10 * Limits().tolerance:
            return moved
        new_value = tiers.run(Work(psi, problem, samples, (moved,)))
        if not np.linalg.norm(new_value) < np.linalg.norm(value):
            break
        params = moved
        value = new_value
        jacobian = jacobian + np.outer(new_value, step) / (step @ step)
    return params
