"""The pieces of the estimator's asymptotic expansion, labelled."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core import sandwich
from drtl_jax.core.types import Array
from drtl_jax.engine.analysis import Analysis


class Influence(NamedTuple):
    """β̂ − β ≈ the weighted mean of `source` + the weighted mean of `target`.

    Both are rows × coefficients, centred, and include the effect of estimating η and γ. `J0` is
    −(∂Ψ/∂β)⁻¹. `xi_eta` and `xi_gamma` are the derivatives of β̂ by the nuisance parameters, which belong
    to standardised features; a method without that model has no columns there.
    """

    source: pd.DataFrame
    target: pd.DataFrame
    J0: pd.DataFrame
    xi_eta: pd.DataFrame
    xi_gamma: pd.DataFrame


def influence(analysis: Analysis) -> Influence:
    prepared, inference, names = analysis.prepared, analysis.first.inference, analysis.names
    by_row = []
    for rows, sample in zip(prepared.study.rows.rows, prepared.in_memory("influence"), strict=True):
        values = sample.collect(inference.influence).T
        by_row.append(pd.DataFrame(values - np.average(values, 0, rows.weights), rows.index, names))
    source, target = by_row

    def table(labels: list[str], *parts: Array) -> pd.DataFrame:
        return pd.DataFrame(np.hstack([np.zeros((len(names), 0)), *parts]), names, labels)

    models, expansion = analysis.first.nuisances.models.used_by(analysis.method), inference.expansion
    return Influence(
        source,
        target,
        J0=table(names, sandwich.j0(analysis.solved.problem, expansion.bread)),
        xi_eta=table(models.ratio.labels, expansion.xi.eta),
        xi_gamma=table([label for part in models.components for label in part.labels], *expansion.xi.gamma),
    )


def efficiency_bound(dr: Analysis) -> pd.DataFrame:
    samples = dr.prepared.in_memory("The efficiency bound")
    efficient = dr.first.inference.influence.with_known(eta=True, gamma=True)
    bound = np.zeros((len(dr.names), len(dr.names)))
    for sample in samples:
        values, share = sample.collect(efficient), len(sample) / sum(map(len, samples))
        bound += (values * sample.weights) @ values.T / sample.weights.sum() / share
    return pd.DataFrame(bound, dr.names, dr.names)
