"""The paper's two comparators. They pool the samples and ignore their difference, so they miss the target's β."""

import dataclasses
from typing import NamedTuple

import numpy as np

from drtl_jax.core.equations import IW
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import FeatureRow, Pair, PyTree, Scalar
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.refits.complete import Side, complete_data, reweighted
from drtl_jax.engine.sampling import resampling
from drtl_jax.engine.stages.prepare import Prepared, prepare
from drtl_jax.engine.stages.reading import Study
from drtl_jax.errors import DataError
from drtl_jax.nuisance.logistic_ratio import LogisticRatio, Membership


class MethodResult(NamedTuple):
    names: list[str]
    estimate: np.ndarray
    std_error: np.ndarray
    draws: np.ndarray | None  # bootstrap replicates, NaN where one failed


def result_of(analysis: Analysis, replicates: int, seed: int) -> MethodResult:
    draws = None
    if replicates and analysis.has_errors:
        draws = resampling.draws(analysis, replicates, seed, resampling.default_weights(analysis))
    return MethodResult(analysis.names, analysis.beta, analysis.errors, draws)


@pytree
class _InverseProbability(Membership):
    def ratio(self, params: PyTree, features: FeatureRow) -> Scalar:
        """P(source) / P(source | y, z)."""
        return (1 + self.prior_odds * super().ratio(params, features)) / (1 + self.prior_odds)


def inverse_probability_weighting(study: Study, replicates: int, seed: int) -> MethodResult:
    """Lipsitz et al.: the complete rows, weighted by the inverse of a logistic probability of being complete."""
    options = dataclasses.replace(study.options, density_ratio=LogisticRatio())
    prepared = prepare(dataclasses.replace(study, options=options), [IW])
    logistic = prepared.models.each_ratio[0]
    inverse = _InverseProbability(np.float64(len(study.rows.target) / len(study.rows.source)))
    ratio = logistic._replace(model=dataclasses.replace(logistic.model, model=inverse), title="IPW")
    return result_of(reweighted(prepared, ratio), replicates, seed)


def proxies(prepared: Prepared, seed: int) -> Pair[list[np.ndarray]]:
    """A stand-in for X in each sample: its least-squares prediction from (Y, Z), plus a resampled residual.

    The prediction alone would not do: it is a linear function of Y and Z, so it separates the outcome.
    """
    table = prepared.table
    if any(variable.kind != "continuous" for variable in table.variables.values()):
        raise DataError("Predict-then-debias is built here for continuous covariates only. Leave out 'ptd'.")
    x = np.array(table.x).T
    context = TableContext(table)
    features = context.feature_values(context.features(None))
    slopes, *_ = np.linalg.lstsq(features.source, x)
    residuals = x - features.source @ slopes
    rng = np.random.default_rng(seed)
    return Pair(*(list((rows @ slopes + rng.choice(residuals, len(rows))).T) for rows in features))


def predict_then_debias(study: Study, replicates: int, seed: int) -> MethodResult:
    """Kluger et al.: θ + Ω (γ_target − γ_source), where θ uses X, the γ use its proxy, and Ω is the best diagonal."""
    prepared = prepare(study, [])
    proxy_x = proxies(prepared, seed)

    def regression(side: Side, x: list[np.ndarray], seed: int) -> tuple[MethodResult, np.ndarray]:
        fit = complete_data(prepared, side, x)
        influence = fit.prepared.in_memory("Predict-then-debias").source.collect(fit.first.inference.influence)
        return result_of(fit, replicates, seed), fit.prepared.sampling.source.terms(influence)

    # The first two share a seed, and so their resamples.
    true, true_terms = regression("source", prepared.table.x, seed)
    proxy, proxy_terms = regression("source", proxy_x.source, seed)
    other, _ = regression("target", proxy_x.target, seed + 1)
    tuning = (true_terms * proxy_terms).sum(axis=1) / (proxy.std_error**2 + other.std_error**2)
    variance = ((true_terms - tuning[:, None] * proxy_terms) ** 2).sum(axis=1) + (tuning * other.std_error) ** 2

    def combined(field: str) -> np.ndarray:
        return getattr(true, field) + tuning * (getattr(other, field) - getattr(proxy, field))

    return MethodResult(true.names, combined("estimate"), np.sqrt(variance), combined("draws") if replicates else None)
