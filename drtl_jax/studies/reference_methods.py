"""The paper's two comparators. They pool the samples and ignore their difference, so they miss the target's β."""

from typing import NamedTuple

import numpy as np

from drtl_jax.core.models import Ratio
from drtl_jax.core.tree import Array, pytree
from drtl_jax.engine import resampling
from drtl_jax.engine.analysis import Analysis, Solved
from drtl_jax.engine.complete import complete_data
from drtl_jax.errors import DataError
from drtl_jax.nuisance.binding import BoundRatio
from drtl_jax.nuisance.logistic_ratio import Membership


class Answer(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    draws: np.ndarray | None  # bootstrap replicates, NaN where one failed


def answer(analysis: Analysis, solved: Solved, replicates: int, seed: int) -> Answer:
    draws = None
    if replicates and analysis.cross_fit:
        draws = resampling.multiplier_draws(solved, replicates, seed) if solved.problem.method == "dr" else None
    elif replicates:
        task = resampling.make_task(analysis, solved, "multinomial", seed)
        draws = resampling.refits(task, replicates, resampling.MEMORY, None, progress=False)
    return Answer(solved.beta, solved.errors, draws)


@pytree
class _InverseProbability(Membership):
    def ratio(self, params: Array, features: Array) -> Array:
        """P(source) / P(source | y, z)."""
        return (1 + self.prior_odds * super().ratio(params, features)) / (1 + self.prior_odds)


def inverse_probability_weighting(analysis: Analysis, replicates: int, seed: int) -> Answer:
    """Lipsitz et al.: the complete rows, weighted by the inverse of a logistic probability of being complete."""
    design = analysis.table.features(None, ratio=True).design
    model = _InverseProbability(np.float64(len(analysis.samples.target) / len(analysis.samples.source)))
    pooled = analysis.reweighted(BoundRatio(Ratio(model, design, np.zeros(design.size)), "IPW", [""] * design.size))
    return answer(pooled, pooled.solve("iw"), replicates, seed)


def proxies(analysis: Analysis, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A stand-in for X in each sample: its least-squares prediction from (Y, Z), plus a resampled residual.

    The prediction alone would not do: it is a linear function of Y and Z, so it separates the outcome.
    """
    table = analysis.table
    if any(variable.kind != "continuous" for variable in table.variables.values()):
        raise DataError("Predict-then-debias is built here for continuous covariates only. Leave out 'ptd'.")
    x = np.array([variable.values for variable in table.variables.values()]).T
    features = table.feature_values(table.features(None))
    slopes = np.linalg.lstsq(features[0], x)[0]
    residuals, rng = x - features[0] @ slopes, np.random.default_rng(seed)
    source, target = ((rows @ slopes + rng.choice(residuals, len(rows))).T for rows in features)
    return source, target


def predict_then_debias(analysis: Analysis, replicates: int, seed: int) -> Answer:
    """Kluger et al.: θ + Ω (γ_target − γ_source), where θ uses X, the γ use its proxy, and Ω is the best diagonal."""
    x = [variable.values for variable in analysis.table.variables.values()]
    source_proxy, target_proxy = proxies(analysis, seed)
    parts = [("source", x, seed), ("source", source_proxy, seed), ("target", target_proxy, seed + 1)]
    answers, terms = [], []
    for side, values, own_seed in parts:  # the first two share a seed, and so their resamples
        complete = complete_data(analysis, side, values)
        solved = complete.solve("iw")
        answers.append(answer(complete, solved, replicates, own_seed))
        terms.append(complete.sampling[0].terms(solved.expansion.source))
    true, proxy, other = answers
    tuning = (terms[0] * terms[1]).sum(axis=1) / (proxy.std_error**2 + other.std_error**2)
    variance = ((terms[0] - tuning[:, None] * terms[1]) ** 2).sum(axis=1) + (tuning * other.std_error) ** 2

    def combined(field: str) -> np.ndarray:
        return getattr(true, field) + tuning * (getattr(other, field) - getattr(proxy, field))

    return Answer(combined("estimate"), np.sqrt(variance), combined("draws") if replicates else None)
