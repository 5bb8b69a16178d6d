"""Tests of IW against DR and of IMP against DR."""

import numpy as np
import pandas as pd

from drtl_jax.core.equations import Method
from drtl_jax.core.integration import NO_RULE
from drtl_jax.core.solve import Solutions
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.sampling.variance import covariance_of_mean
from drtl_jax.engine.stages.infer import infer
from drtl_jax.engine.stages.solve import solved_at
from drtl_jax.results.inference import intervals

SUSPECTS: dict[Method, str] = {"iw": "density ratio", "imp": "covariate model"}
_FLOOR = 1e-8  # of DR's variance; less than this is rounding


def agreement(dr: Analysis) -> pd.DataFrame:
    rows = [(f"{method.upper()} against DR", model, *_test(dr, method)) for method, model in SUSPECTS.items()]
    return pd.DataFrame(rows, columns=["test", "suspect", "statistic", "df", "p_value"])


def _test(dr: Analysis, method: Method) -> intervals.WaldTest:
    """A test of the first-order difference from DR, by the two estimators' joint influence function.

    The difference's covariance is nearly singular, so any second-order noise in it swamps some directions and
    leaves the test with no power. Both influence functions are therefore taken at DR's estimate and Jacobian,
    and without the ξ that is zero if the suspect model is right. Directions with no variance are left out.
    """
    if dr.prepared.cross_fit or dr.prepared.models.stabilised:  # IW and IMP then have no comparable influence
        return intervals.WaldTest(np.nan, 0, np.nan)
    prepared, own = dr.prepared, dr.first.nuisances.used_by(method)
    problem = own.models.problem(
        prepared.regression.estimand, NO_RULE if method == "iw" else dr.solved.problem.rule, method
    )
    solutions = Solutions(dr.solved.solutions.beta, own.eta, own.gamma)
    alone = infer(prepared, solved_at(problem, prepared, solutions)).influence
    both = dr.first.inference.influence.with_known(eta=method == "imp", gamma=method == "iw")
    difference, covariance = np.zeros_like(dr.beta), np.zeros_like(dr.covariance)
    for sample, sampling in zip(prepared.in_memory("A test against DR"), prepared.sampling, strict=True):
        rows = sample.collect(alone) - sample.collect(both)
        difference += np.average(rows, 1, sample.weights)
        covariance += covariance_of_mean(sampling, rows)

    scale = dr.errors
    sizes, directions = np.linalg.eigh(dr.covariance / np.outer(scale, scale))
    whiten = (directions[:, sizes > 1e-12] / np.sqrt(sizes[sizes > 1e-12])).T / scale
    shares, directions = np.linalg.eigh(whiten @ covariance @ whiten.T)
    kept = np.flatnonzero(shares > _FLOOR)[::-1][: int(min(prepared.df, len(scale)))]
    if not len(kept):
        return intervals.WaldTest(np.nan, 0, np.nan)
    z = directions[:, kept].T @ whiten @ difference / np.sqrt(shares[kept])
    return intervals.chi_squared(float(z @ z), len(kept), prepared.df)
