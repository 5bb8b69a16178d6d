"""The bootstrap of an analysis: refits under resample weights, or draws from the influence function."""

from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np

from drtl_jax.core.bootstrap import Estimation, Resampling, Task
from drtl_jax.core.equations import Params
from drtl_jax.core.integration import short_seed
from drtl_jax.core.types import Pair
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.derived.quantity import Estimated
from drtl_jax.engine.sampling.variance import padded
from drtl_jax.engine.stages.infer import by_row
from drtl_jax.errors import DataError, spelt
from drtl_jax.speed import replicates

Weights = Literal["multinomial", "bayesian", "multiplier"]
_last_influence: WeakKeyDictionary[Analysis, Pair[np.ndarray]] = WeakKeyDictionary()


def default_weights(analysis: Analysis) -> Weights:
    return "multiplier" if analysis.prepared.cross_fit or analysis.prepared.study.rows.is_pilot else "multinomial"


def draws(
    analysis: Analysis,
    count: int,
    seed: int,
    weights: Weights,
    memory: float = replicates.MEMORY,
    executor: Any = None,
    progress: bool | None = False,
    derived: Estimated | None = None,
) -> np.ndarray:
    """(replicates, coefficients), NaN where a replicate failed. A `derived` quantity takes β's place."""
    analysis.check_derived("bootstrap")
    if weights == "multiplier" and derived:
        return _multiplier_draws(derived.joint.values, derived.joint.covariance, count, seed)[:, derived.coefficients :]
    if weights == "multiplier":
        return _multiplier_draws(analysis.beta, analysis.covariance, count, seed)
    multiplier = spelt("weights", "multiplier")
    if analysis.prepared.cross_fit:
        raise DataError(f"Cross-fitted models cannot be refitted in every replicate. Use {multiplier}.")
    samples = (derived or analysis).prepared.in_memory(f"Unlike {multiplier}, a bootstrap that refits")
    task = make_task(analysis, weights, seed, derived)
    return replicates.refits(task, samples, count, memory, executor, progress)


def anticipate(analysis: Analysis, count: int, seed: int, weights: Weights | None) -> None:
    if "multiplier" not in (weights, default_weights(analysis)) and seed >= 0 and len(analysis.copies) == 1:
        task = make_task(analysis, weights or "multinomial", seed)
        replicates.anticipate(task, analysis.prepared.in_memory("A bootstrap that refits"), count)


def make_task(analysis: Analysis, weights: Weights, seed: int, derived: Estimated | None = None) -> Task:
    schemes = Pair(*(sampling.scheme(weights == "bayesian") for sampling in analysis.prepared.sampling))
    problem = analysis.solved.problem.with_tables(None)
    start = analysis.solved.solutions.params
    of_the_models = Params(np.zeros(0), start.eta, start.gamma)
    return Task(
        Resampling(schemes, short_seed(seed), problem.working_models, of_the_models),
        Estimation(problem, start, _centred_influence(analysis), derived.problem if derived else None),
    )


def _centred_influence(analysis: Analysis) -> Pair[np.ndarray]:
    """In the solver's units. The last one is kept, for a further bootstrap of that analysis."""
    if (known := _last_influence.get(analysis)) is not None:
        return known
    samples = analysis.prepared.in_memory("A bootstrap that refits")
    to_solver = np.linalg.inv(analysis.solved.problem.score.to_user)
    centred = []
    for rows, sample in zip(by_row(analysis.prepared, analysis.first.inference.influence), samples, strict=True):
        centre = rows @ sample.weights / sample.weights.sum()
        centred.append(padded(to_solver @ (rows - centre[:, None])))
    _last_influence.clear()
    return _last_influence.setdefault(analysis, Pair(*centred))


def _multiplier_draws(estimates: np.ndarray, covariance: np.ndarray, count: int, seed: int) -> np.ndarray:
    """β̂ + Σ ε_i · (unit i's influence) for standard normal ε_i.

    That sum is exactly normal with the sandwich covariance, so it is drawn as such, without visiting the rows.
    """
    scale = np.sqrt(np.diagonal(covariance))
    sizes, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = (directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T
    return estimates + np.random.default_rng(seed).standard_normal((count, len(scale))) @ root * scale
