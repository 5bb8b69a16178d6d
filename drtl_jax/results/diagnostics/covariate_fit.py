"""How well the covariate model fits the source."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from drtl_jax.core.equations import WORKSPACE
from drtl_jax.core.integration import MonteCarlo, Quadrature, make_rule
from drtl_jax.core.models import Covariates
from drtl_jax.core.rows import Block, Sample
from drtl_jax.core.tree import Array
from drtl_jax.engine.analysis import Analysis
from drtl_jax.nuisance.binding import Variable
from drtl_jax.results import inference
from drtl_jax.results.diagnostics.products import candidates

_BINS = 10


class CovariateFit(NamedTuple):
    table: pd.DataFrame
    calibration: pd.DataFrame  # mean residual by tenth of the prediction


@functools.partial(jax.jit, static_argnames="position")
def _by_row(model: Covariates, rule: Array, gamma: Array, source: Sample, position: int, level: Array) -> Array:
    """For each row: the mean and variance of X or an indicator, the mean's gradient by γ, and the loss's."""

    def moments(gamma: Array, block: Block) -> tuple[Array, Array]:
        noise, shares = rule(block)
        x, masses = model.nodes(gamma, block, noise, shares, hold=model.jumps)
        values = Variable.measure(x[position], level)
        mean = (masses * values).sum(axis=0)
        loss = sum(part.losses(at, block) for part, at in zip(model.components, gamma, strict=True))
        return jnp.stack([mean, loss]), jnp.stack([mean, (masses * (values - mean[None]) ** 2).sum(axis=0)])

    def columns(block: Block) -> Array:
        if not count:
            return moments(gamma, block)[1]
        slopes, values = jax.jacfwd(moments, has_aux=True)(gamma, block)
        return jnp.concatenate([values, *jnp.concatenate(slopes, axis=-1).transpose(0, 2, 1)])

    count = sum(map(len, gamma))
    source = source.in_blocks_of(WORKSPACE // (rule.size * model.patterns * (count + 1)))
    return source.collect(columns, (2 + 2 * count,))


def covariate_fit(analysis: Analysis) -> CovariateFit:
    model = analysis.covariates
    rule = make_rule(
        Quadrature(12) if model.dimension < 3 else MonteCarlo(128, quasi=True), model.dimension, model.patterns
    )
    gamma, rows, bins = tuple(part.params for part in analysis.gamma), [], []
    weights = analysis.samples.source.weights / analysis.samples.source.weights.sum()
    for variable in analysis.table.variables.values():
        for name, level in variable.indicators().items():
            found = np.asarray(_by_row(model, rule, gamma, analysis.source, variable.position, level))[
                :, : len(weights)
            ]
            values = variable.measure(variable.values, level)
            residuals, (mean, variance) = values - found[0], found[:2]
            explained = 1 - weights @ residuals**2 / (weights @ (values - weights @ values) ** 2)
            scaled = residuals / np.sqrt(np.maximum(variance, 1e-300))
            spread = np.sqrt(weights @ scaled**2)
            skewness = weights @ (scaled / spread) ** 3 if np.isnan(level) else np.nan
            rows.append(
                (name, explained, spread, skewness, *_worst_term(analysis, weights, residuals, *np.split(found[2:], 2)))
            )
            for part in np.array_split(np.argsort(mean), min(_BINS, max(1, len(mean) // 20))):
                share = weights[part] / weights[part].sum()
                gap = share @ residuals[part]
                bins.append((name, share @ mean[part], gap, np.linalg.norm(share * (residuals[part] - gap))))
    return CovariateFit(
        pd.DataFrame(rows, columns=["covariate", "r_squared", "residual_sd", "skewness", "worst_term", "p_value"]),
        pd.DataFrame(bins, columns=["covariate", "predicted", "residual", "std_error"]),
    )


def _worst_term(
    analysis: Analysis, weights: np.ndarray, residuals: np.ndarray, mean_slopes: np.ndarray, loss_slopes: np.ndarray
) -> tuple[str, float]:
    """The term most related to the residuals, and its Bonferroni p-value, allowing for the estimation of γ."""
    from scipy.linalg import block_diag

    moves = -np.linalg.solve(block_diag(*(part.jacobian for part in analysis.gamma)), loss_slopes)
    sampling, tests = analysis.sampling[0], {}
    for name, values, _ in candidates(analysis.table):
        plain = values * residuals
        adjusted = plain - (mean_slopes @ (weights * values)) @ moves
        if adjusted.std() > 1e-3 * plain.std():  # else the model has this term, and it is zero by construction
            error = np.sqrt(sampling.covariance(adjusted[None])[0])
            tests[name] = float(inference.p_values(weights @ plain, error, sampling.df)[0])
    if not tests:
        return "none to test", np.nan
    worst = min(tests, key=tests.__getitem__)
    return worst, min(1.0, tests[worst] * len(tests))
