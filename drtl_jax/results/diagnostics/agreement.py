"""Tests of IW against DR and of IMP against DR."""

import dataclasses

import numpy as np
import pandas as pd

from drtl_jax.core.equations import Method
from drtl_jax.engine import programs
from drtl_jax.engine.analysis import Analysis
from drtl_jax.results import inference

SUSPECTS: dict[Method, str] = {"iw": "density ratio", "imp": "covariate model"}
_FLOOR = 1e-8  # of DR's variance; less than this is rounding


def agreement(analysis: Analysis) -> pd.DataFrame:
    rows = [(f"{method.upper()} against DR", model, *_test(analysis, method)) for method, model in SUSPECTS.items()]
    return pd.DataFrame(rows, columns=["test", "suspect", "statistic", "df", "p_value"])


def _test(analysis: Analysis, method: Method) -> inference.WaldTest:
    """A test of the first-order difference from DR, by the two estimators' joint influence function.

    The difference's covariance is nearly singular, so any second-order noise in it swamps some directions and
    leaves the test with no power. Both influence functions are therefore taken at DR's estimate and Jacobian,
    and without the ξ that is zero if the suspect model is right. Directions with no variance are left out.
    """
    if analysis.cross_fit:  # IW and IMP then have no influence function
        return inference.WaldTest(np.nan, 0, np.nan)
    dr = analysis.solve("dr")
    if method == "iw":
        problem = dataclasses.replace(dr.problem, covariate_model=None, rule=None, method=method)
        solutions, estimated = dr.solutions._replace(gamma=()), (1.0, 0.0)
    else:
        problem = dataclasses.replace(dr.problem, density_ratio=None, method=method)
        solutions, estimated = dr.solutions._replace(eta=None), (0.0, 1.0)
    one = programs.expand(problem, analysis.source, analysis.target, solutions, estimated)
    both = programs.expand(dr.problem, analysis.source, analysis.target, dr.solutions, estimated)
    difference, covariance = np.zeros_like(dr.beta), np.zeros_like(dr.covariance)
    for side, (sampling, weights) in enumerate(zip(analysis.sampling, analysis.table.weights, strict=True)):
        rows = (np.asarray(one[side]) - np.asarray(both[side]))[:, : len(weights)]
        difference += np.average(rows, 1, weights)
        covariance += sampling.covariance(rows)

    scale = dr.errors
    sizes, directions = np.linalg.eigh(dr.covariance / np.outer(scale, scale))
    whiten = (directions[:, sizes > 1e-12] / np.sqrt(sizes[sizes > 1e-12])).T / scale
    shares, directions = np.linalg.eigh(whiten @ covariance @ whiten.T)
    kept = np.flatnonzero(shares > _FLOOR)[::-1][: int(min(analysis.df, len(scale)))]
    if not len(kept):
        return inference.WaldTest(np.nan, 0, np.nan)
    z = directions[:, kept].T @ whiten @ difference / np.sqrt(shares[kept])
    return inference.chi_squared(float(z @ z), len(kept), analysis.df)
