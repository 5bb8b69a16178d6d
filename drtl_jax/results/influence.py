"""The pieces of the estimator's asymptotic expansion, labelled."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from drtl_jax.core import sandwich
from drtl_jax.engine.analysis import Analysis, Solved
from drtl_jax.engine.programs import expand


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


def influence(analysis: Analysis, solved: Solved) -> Influence:
    names, expansion, samples = analysis.regression.names, solved.expansion, analysis.samples
    tables = []
    for rows, values in [(samples.source, expansion.source), (samples.target, expansion.target)]:
        values = values[:, : len(rows)].T
        tables.append(pd.DataFrame(values - np.average(values, 0, rows.weights), rows.index, names))
    ratios = [(analysis.ratio.labels, expansion.xi_eta)] if analysis.ratio and expansion.xi_eta is not None else []
    components = [(part.labels, xi) for part, xi in zip(analysis.components, expansion.xi_gamma, strict=False)]
    tables.append(pd.DataFrame(sandwich.j0(solved.problem, expansion.bread), names, names))
    for parts in (ratios, components):
        values = np.hstack([np.zeros((len(names), 0)), *(xi for _, xi in parts)])
        tables.append(pd.DataFrame(values, names, [label for labels, _ in parts for label in labels]))
    return Influence(*tables)


def efficiency_bound(analysis: Analysis) -> pd.DataFrame:
    with jax.enable_x64(True):
        analysis = analysis.complete
        solved = analysis.solve("dr")
        efficient = expand(solved.problem, analysis.source, analysis.target, solved.solutions, (0.0, 0.0))
    samples, names = (analysis.samples.source, analysis.samples.target), analysis.regression.names
    bound = np.zeros((len(names), len(names)))
    for rows, values in zip(samples, (efficient.source, efficient.target), strict=True):
        values, share = np.asarray(values)[:, : len(rows)], len(rows) / sum(map(len, samples))
        bound += (values * rows.weights) @ values.T / rows.weights.sum() / share
    return pd.DataFrame(bound, names, names)
