"""How well the covariate model fits the source."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.integration import MonteCarlo, Quadrature, make_rule
from drtl_jax.core.models import WithSlopes
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, Count, Gamma, Scalar
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.sampling.units import covariance_of_mean
from drtl_jax.nuisance.binding import Variable
from drtl_jax.results.diagnostics.products import candidates
from drtl_jax.results.inference import intervals

_BINS = 10


class CovariateFit(NamedTuple):
    table: pd.DataFrame
    calibration: pd.DataFrame  # mean residual by tenth of the prediction


@pytree
class _RowMoments:
    """Computes, for each row, the model's mean and variance of X or of one level's indicator.

    The slopes are those of the mean, and of the model's loss.
    """

    problem: Problem
    params: Params
    position: Count
    level: Scalar

    def _moments(self, gamma: Gamma, block: Block) -> tuple[Array, Array]:
        model = self.problem.covariate_model
        x, masses = model.nodes(gamma, block, *self.problem.rule(block), hold=model.jumps)
        values = Variable.measure(x[self.position], self.level)
        mean = (masses * values).sum(axis=0)
        loss = sum(part.losses(params, block) for part, params in zip(model.components, gamma, strict=True))
        return jnp.stack([mean, loss]), jnp.stack([mean, (masses * (values - mean[None]) ** 2).sum(axis=0)])

    def __call__(self, block: Block) -> WithSlopes:
        gamma = self.params.gamma
        if not sum(map(len, gamma)):
            _, values = self._moments(gamma, block)
            return WithSlopes(values, tuple(jnp.zeros((2, 0, len(block.weights))) for _ in gamma))
        slopes, values = jax.jacfwd(self._moments, has_aux=True)(gamma, block)
        return WithSlopes(values, tuple(part.transpose(0, 2, 1) for part in slopes))


def covariate_fit(analysis: Analysis) -> CovariateFit:
    model = analysis.solved.problem.covariate_model
    params = analysis.solved.solutions.params
    integration = Quadrature(12) if model.dimension < 3 else MonteCarlo(128, quasi=True)
    rule = make_rule(integration, model.dimension, model.patterns)
    problem = dataclasses.replace(analysis.solved.problem, rule=rule)
    source = analysis.prepared.in_memory("Diagnostics").source
    rows = []
    bins = []
    weights = source.weights / source.weights.sum()
    floats = rule.size * model.patterns * (sum(map(len, params.gamma)) + 1)
    for variable in analysis.prepared.table.variables.values():
        for name, level in variable.indicators().items():
            moments = source.collect(_RowMoments(problem, params, variable.position, np.float64(level)), floats)
            mean, variance = moments.values
            slopes = np.concatenate(moments.by_gamma, axis=1)
            values = np.asarray(variable.measure(variable.values, level))
            residuals = values - mean
            explained = 1 - weights @ residuals**2 / (weights @ (values - weights @ values) ** 2)
            scaled = residuals / np.sqrt(np.maximum(variance, 1e-300))
            spread = np.sqrt(weights @ scaled**2)
            skewness = weights @ (scaled / spread) ** 3 if np.isnan(level) else np.nan
            rows.append((name, explained, spread, skewness, *_worst_term(analysis, weights, residuals, *slopes)))
            for members in np.array_split(np.argsort(mean), min(_BINS, max(1, len(mean) // 20))):
                share = weights[members] / weights[members].sum()
                gap = share @ residuals[members]
                bins.append((name, share @ mean[members], gap, np.linalg.norm(share * (residuals[members] - gap))))
    return CovariateFit(
        pd.DataFrame(rows, columns=["covariate", "r_squared", "residual_sd", "skewness", "worst_term", "p_value"]),
        pd.DataFrame(bins, columns=["covariate", "predicted", "residual", "std_error"]),
    )


def _worst_term(
    analysis: Analysis, weights: np.ndarray, residuals: np.ndarray, mean_slopes: np.ndarray, loss_slopes: np.ndarray
) -> tuple[str, float]:
    """The term most related to the residuals, and its Bonferroni p-value, allowing for the estimation of γ."""
    from scipy.linalg import block_diag

    moves = -np.linalg.solve(block_diag(*(part.jacobian for part in analysis.solved.solutions.gamma)), loss_slopes)
    sampling = analysis.prepared.sampling.source
    tests = {}
    for name, values, _ in candidates(analysis.prepared.table):
        plain = values * residuals
        adjusted = plain - (mean_slopes @ (weights * values)) @ moves
        if adjusted.std() > 1e-3 * plain.std():  # a term that the model has is unrelated by construction
            error = np.sqrt(covariance_of_mean(sampling, adjusted[None])[0])
            tests[name] = float(intervals.p_values(weights @ plain, error, sampling.df)[0])
    if not tests:
        return "none to test", np.nan
    worst = min(tests, key=tests.__getitem__)
    return worst, min(1.0, tests[worst] * len(tests))
