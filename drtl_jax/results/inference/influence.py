"""The pieces of the estimator's asymptotic expansion, labelled."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core import sandwich
from drtl_jax.core.equations import DR
from drtl_jax.core.types import Array
from drtl_jax.data.study.samples import Rows
from drtl_jax.engine.analysis import Analysis, by_method
from drtl_jax.engine.sampling.units import is_linked
from drtl_jax.engine.stages.infer import by_row
from drtl_jax.errors import DataError
from drtl_jax.results.diagnostics import weighting
from drtl_jax.results.inference.terms import terms_of


class Influence(NamedTuple):
    """β̂ − β ≈ the weighted mean of `source` + the weighted mean of `target`.

    Both are rows × coefficients, centred, and include the effect of estimating η and γ. `J0` is
    −(∂Ψ/∂β)⁻¹. `xi_eta` and `xi_gamma` are the derivatives of β̂ by the nuisance parameters, which belong
    to standardised features; a method without that model has no columns there. Several sources are each centred,
    and count by their effective sizes before weighting.
    """

    source: pd.DataFrame
    target: pd.DataFrame
    J0: pd.DataFrame
    xi_eta: pd.DataFrame
    xi_gamma: pd.DataFrame


def influence(analysis: Analysis) -> Influence:
    prepared = analysis.prepared
    inference = analysis.first.inference
    terms = terms_of(analysis)
    samples = prepared.study.rows
    values = by_row(prepared, inference.influence)

    def centred(values: np.ndarray, rows: Rows, parts: list[slice]) -> pd.DataFrame:
        each = [values.T[part] - np.average(values.T[part], 0, rows.weights[part]) for part in parts]
        return pd.DataFrame(terms.spread(np.concatenate(each)), rows.index, terms.written)

    source = centred(values.source, samples.source, [one_source.rows for one_source in samples.each_source])
    target = centred(values.target, samples.target, [slice(None)])

    def table(labels: list[str], *parts: Array) -> pd.DataFrame:
        values = np.hstack([np.zeros((len(terms.estimable), 0)), *parts])
        return pd.DataFrame(terms.spread(values.T).T, terms.written, labels)

    models = analysis.first.nuisances.models.used_by(analysis.method)
    expansion = inference.expansion
    return Influence(
        source,
        target,
        J0=terms.square(np.asarray(sandwich.j0(analysis.solved.problem, expansion.bread))),
        xi_eta=table(models.ratio.labels, expansion.xi.eta),
        xi_gamma=table(models.gamma_labels, *expansion.xi.gamma),
    )


def raked_weights(analysis: Analysis) -> pd.Series:
    source, target = analysis.prepared.study.rows.rows
    ratios = weighting.final_ratios(analysis)
    weights = np.full(len(source.frame.index), np.nan)
    weights[source.positions] = ratios * source.weights * (target.weights.sum() / source.weights.sum())
    return pd.Series(weights, source.frame.index, name="raked_weight")


def efficiency_bound(analysis: Analysis) -> pd.DataFrame:
    study = analysis.prepared.study
    analysis.check_derived("efficiency_bound")
    if is_linked(study.rows) or study.rows.histories:
        raise DataError(
            "The efficiency bound is the paper's, for one source and an independent target, with a row for each "
            "person. Use cov_params()."
        )
    dr = by_method(analysis, DR)
    samples = dr.prepared.in_memory("The efficiency bound")
    efficient = dr.first.inference.influence.with_known(eta=True, gamma=True)
    bound = np.zeros((len(dr.names), len(dr.names)))
    for sample in samples:
        values = sample.collect(efficient)
        share = len(sample) / sum(map(len, samples))
        bound += (values * sample.weights) @ values.T / sample.weights.sum() / share
    return terms_of(dr).square(bound)
