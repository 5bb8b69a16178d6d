"""The other methods against DR: tests of IW and IMP, and raking's distance."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from drtl_jax.core.equations import IMP, IW, Method
from drtl_jax.core.types import Pair
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.sampling.units import covariance_of_sum
from drtl_jax.engine.stages.infer import by_row, infer
from drtl_jax.engine.stages.solve import solved_at
from drtl_jax.errors import listed
from drtl_jax.results.diagnostics.advice import COVARIATE, RATIO
from drtl_jax.results.inference import intervals

SUSPECTS: dict[Method, str] = {IW: RATIO, IMP: COVARIATE}
MATERIAL = 1.0  # standard errors, between raking and DR
_FLOOR = 1e-8  # a variance below this share of DR's is rounding error


def typical(analysis: Analysis, check: Callable[[Analysis], pd.DataFrame], by: str) -> pd.DataFrame:
    """A check of the imputed copies. Each row comes from the copy whose value in the column `by` is the median."""
    tables = pd.concat([check(copy) for copy in analysis.each_copy], ignore_index=True)
    if len(analysis.copies) == 1:
        return tables
    groups = tables.groupby(tables.columns[0], sort=False)[by]
    middle = [values.sort_values().index[(len(values) - 1) // 2] for _, values in groups]
    return tables.loc[middle].reset_index(drop=True)


def agreement(dr: Analysis) -> pd.DataFrame:
    rows = [(f"{method.label} against DR", model, *_test(dr, method)) for method, model in SUSPECTS.items()]
    return pd.DataFrame(rows, columns=["test", "suspect", "statistic", "df", "p_value"])


def beside_raking(dr: Analysis, raked: np.ndarray) -> pd.DataFrame:
    """If either working model is right, the two have one limit. Their `difference` is in DR's standard errors."""
    return pd.DataFrame({"term": dr.names, "dr": dr.beta, "raking": raked, "difference": (raked - dr.beta) / dr.errors})


def materially_apart(table: pd.DataFrame | None) -> list[str]:
    """The terms, with the farthest first. An intercept follows the others."""
    if table is None:
        return []
    distance = table.set_index("term")["difference"].abs().sort_values(ascending=False)
    return [term for term in distance.index[distance > MATERIAL] if not term.endswith("Intercept")]


def read_raking(table: pd.DataFrame) -> str:
    if apart := materially_apart(table):
        farthest = table.set_index("term")["difference"].abs()[apart[0]]
        return (
            f"Raking and DR differ for {listed(apart, 4)}, by up to {farthest:.1f} standard errors. They agree in "
            "large samples if either working model is right, so this is a sign that both are wrong. Add interactions "
            "or curves to them. Failing that, prefer raking, which then has had the smaller bias."
        )
    return f"Raking agrees with DR: no slope differs by over {MATERIAL:g} standard error."


def _test(dr: Analysis, method: Method) -> intervals.WaldTest:
    """A test of the first-order difference from DR, by the two estimators' joint influence function.

    The difference's covariance is nearly singular, so any second-order noise in it swamps some directions and
    leaves the test with no power. Both influence functions are therefore taken at DR's estimate and Jacobian,
    and without the ξ that is zero if the suspect model is right. Directions with no variance are left out.
    """
    if dr.prepared.cross_fit or dr.prepared.models.stabilised:  # IW and IMP then have no comparable influence
        return intervals.WaldTest(np.nan, 0, np.nan)
    prepared = dr.prepared
    problem = dataclasses.replace(dr.solved.problem, method=method.with_both_models)
    alone = infer(prepared, solved_at(problem, prepared, dr.solved.solutions)).influence
    both = dr.first.inference.influence.with_known(eta=not method.uses_ratio, gamma=not method.uses_covariate_model)
    return difference_from_zero(
        dr, Pair(*map(np.subtract, by_row(prepared, alone), by_row(prepared, both))), prepared.df
    )


def difference_from_zero(dr: Analysis, rows: Pair[np.ndarray], df: float) -> intervals.WaldTest:
    """A test that the source's mean of `rows` plus the target's is zero.

    Each sample's array is coefficients × rows. The covariance is estimated on `df` degrees of freedom.
    """
    samples = dr.prepared.study.rows.rows
    scale = dr.errors
    difference = sum(np.average(values, 1, sample.weights) for values, sample in zip(rows, samples, strict=True))
    covariance = covariance_of_sum(dr.prepared.sampling, rows)
    sizes, directions = np.linalg.eigh(dr.covariance / np.outer(scale, scale))
    whiten = (directions[:, sizes > 1e-12] / np.sqrt(sizes[sizes > 1e-12])).T / scale
    shares, directions = np.linalg.eigh(whiten @ covariance @ whiten.T)
    kept = np.flatnonzero(shares > _FLOOR)[::-1][: int(min(df, len(scale)))]
    if not len(kept):
        return intervals.WaldTest(np.nan, 0, np.nan)
    z = directions[:, kept].T @ whiten @ difference / np.sqrt(shares[kept])
    return intervals.chi_squared(float(z @ z), len(kept), df)
