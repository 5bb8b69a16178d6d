"""How well the covariate model fits the source."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from drtl_jax.core.integration import MonteCarlo, Quadrature, Rule, make_rule
from drtl_jax.core.models import Covariates
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Gamma, Scalar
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

    Below those two are stacked the gradient of the mean by γ, and then the gradient of the model's loss.
    """

    model: Covariates
    rule: Rule
    gamma: Gamma
    position: int = static()
    level: Scalar

    def _moments(self, gamma: Gamma, block: Block) -> tuple[Array, Array]:
        x, masses = self.model.nodes(gamma, block, *self.rule(block), hold=self.model.jumps)
        values = Variable.measure(x[self.position], self.level)
        mean = (masses * values).sum(axis=0)
        loss = sum(part.losses(params, block) for part, params in zip(self.model.components, gamma, strict=True))
        return jnp.stack([mean, loss]), jnp.stack([mean, (masses * (values - mean[None]) ** 2).sum(axis=0)])

    def __call__(self, block: Block) -> Array:
        if not sum(map(len, self.gamma)):
            _, values = self._moments(self.gamma, block)
            return values
        slopes, values = jax.jacfwd(self._moments, has_aux=True)(self.gamma, block)
        return jnp.concatenate([values, *jnp.concatenate(slopes, axis=-1).transpose(0, 2, 1)])


def covariate_fit(analysis: Analysis) -> CovariateFit:
    model = analysis.solved.problem.covariate_model
    gamma = analysis.solved.solutions.params.gamma
    integration = Quadrature(12) if model.dimension < 3 else MonteCarlo(128, quasi=True)
    rule = make_rule(integration, model.dimension, model.patterns)
    source = analysis.prepared.in_memory("Diagnostics").source
    rows = []
    bins = []
    weights = source.weights / source.weights.sum()
    floats = rule.size * model.patterns * (sum(map(len, gamma)) + 1)
    for variable in analysis.prepared.table.variables.values():
        for name, level in variable.indicators().items():
            moments = source.collect(_RowMoments(model, rule, gamma, variable.position, np.float64(level)), floats)
            mean, variance = moments[:2]
            slopes = np.split(moments[2:], 2)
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
