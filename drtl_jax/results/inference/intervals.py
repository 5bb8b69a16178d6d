"""Intervals and tests from an estimate and its covariance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from drtl_jax.engine.sampling.pooling import DegreesOfFreedom
from drtl_jax.errors import DataError, worded


class WaldTest(NamedTuple):
    """The statistic is chi-squared on `df`. If intervals are t intervals, it is referred to Hotelling's F."""

    statistic: float
    df: int
    p_value: float


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        option = worded("alpha", "--alpha")
        raise DataError(f"{option} must lie between 0 and 1, as 0.05 does for a 95% interval; it is {alpha}.")


def critical_value(alpha: float, df: DegreesOfFreedom) -> Any:
    """One number, or one for each of several `df`."""
    check_alpha(alpha)
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))[()]


def p_values(estimate: np.ndarray, error: np.ndarray, df: DegreesOfFreedom) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = -np.abs(estimate / error)
    return 2 * np.where(np.isinf(df), special.ndtr(tail), special.stdtr(df, tail))


def stated(p_value: float) -> str:
    """A p-value as it follows "p" in a sentence: "< 0.001" or "= 0.042"."""
    return "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"


def tidy(
    names: Sequence[str],
    estimate: np.ndarray,
    error: np.ndarray,
    df: DegreesOfFreedom,
    alpha: float,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """If each estimate has its own degrees of freedom, they are a last column."""
    margin = critical_value(alpha, df) * error
    table = pd.DataFrame(
        {
            "term": list(names),
            "estimate": estimate,
            "std_error": error,
            "p_value": p_values(estimate, error, df),
            "conf_low": estimate - margin,
            "conf_high": estimate + margin,
        }
    )
    table = with_df(table, df)
    return exponentiated(table) if exponentiate else table


def with_df(table: pd.DataFrame, df: DegreesOfFreedom) -> pd.DataFrame:
    return table.assign(df=df) if np.ndim(df) else table


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Ratios in place of their logs. The standard error stays on the log scale, as in R's broom."""
    return table.assign(**{name: np.exp(table[name]) for name in ("estimate", "conf_low", "conf_high")})


def standard_errors(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard error of each linear combination of the estimates, one for each row of `weights`."""
    return np.sqrt(np.maximum(((weights @ covariance) * weights).sum(axis=1), 0))


def wald(difference: np.ndarray, covariance: np.ndarray, df: DegreesOfFreedom) -> WaldTest:
    """If each difference has its own degrees of freedom, the test takes the least, or as many as it has differences."""
    scale = np.sqrt(np.diagonal(covariance))
    if not scale.all() or np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < 1e-13:
        raise DataError(
            "These hypotheses cannot be tested together: one follows from the others, or there are more of them "
            "than the design has degrees of freedom. Remove one."
        )
    z = difference / scale
    least = max(float(np.min(df)), len(z)) if np.ndim(df) else float(df)
    return chi_squared(float(z @ np.linalg.solve(covariance / np.outer(scale, scale), z)), len(z), least)


def chi_squared(statistic: float, count: int, df: float) -> WaldTest:
    if np.isinf(df):
        return WaldTest(statistic, count, float(special.chdtrc(count, statistic)))
    # Korn and Graubard's adjustment, for a covariance estimated on few degrees of freedom.
    rest = df - count + 1
    return WaldTest(statistic, count, float(special.fdtrc(count, rest, statistic * rest / (df * count))))
