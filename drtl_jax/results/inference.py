"""Intervals and tests from an estimate and its covariance."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from drtl_jax.errors import DataError, suggestion


class WaldTest(NamedTuple):
    """The statistic is chi-squared on `df`. Under a survey design, statistic / df is referred to F."""

    statistic: float
    df: int
    p_value: float


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise DataError(f"alpha must lie between 0 and 1, as 0.05 does for a 95% interval; it is {alpha}.")


def critical_value(alpha: float, df: float) -> float:
    check_alpha(alpha)
    return float(-(special.ndtri(alpha / 2) if np.isinf(df) else special.stdtrit(df, alpha / 2)))


def p_values(estimate: np.ndarray, error: np.ndarray, df: float) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = -np.abs(estimate / error)
    return 2 * (special.ndtr(tail) if np.isinf(df) else special.stdtr(df, tail))


def tidy(
    names: Sequence[str], estimate: np.ndarray, error: np.ndarray, df: float, alpha: float, exponentiate: bool = False
) -> pd.DataFrame:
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
    return exponentiated(table) if exponentiate else table


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Ratios in place of their logs. The standard error stays on the log scale, as in R's broom."""
    return table.assign(**{name: np.exp(table[name]) for name in ("estimate", "conf_low", "conf_high")})


def standard_errors(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Of each row of `weights` times the estimate."""
    return np.sqrt(np.maximum(((weights @ covariance) * weights).sum(axis=1), 0))


def wald(difference: np.ndarray, covariance: np.ndarray, df: float) -> WaldTest:
    scale = np.sqrt(np.diagonal(covariance))
    if not scale.all() or np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < 1e-13:
        raise DataError(
            "These hypotheses cannot be tested together: one follows from the others, or there are more of them "
            "than the design has degrees of freedom. Remove one."
        )
    z = difference / scale
    return chi_squared(float(z @ np.linalg.solve(covariance / np.outer(scale, scale), z)), len(z), df)


def chi_squared(statistic: float, count: int, df: float) -> WaldTest:
    if np.isinf(df):
        return WaldTest(statistic, count, float(special.chdtrc(count, statistic)))
    # Korn and Graubard's adjustment, for a covariance estimated on few degrees of freedom.
    rest = df - count + 1
    return WaldTest(statistic, count, float(special.fdtrc(count, rest, statistic * rest / (df * count))))


def linear_forms(spec: Any, names: Sequence[str]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Labels, a matrix L and a vector c for the forms L β − c, from text, weights by name, or numbers."""
    if isinstance(spec, pd.DataFrame) and not isinstance(spec.columns, pd.RangeIndex):
        matrix = np.vstack([linear_forms(row, names)[1] for _, row in spec.iterrows()])
        return list(map(str, spec.index)), matrix, np.zeros(len(matrix))
    if isinstance(spec, Mapping | pd.Series):
        weights = dict(spec.items())
        for name in weights:
            if name not in names:
                raise DataError(f"There is no coefficient '{name}'. {suggestion(str(name), names)}")
        label = " + ".join(f"{weight:g} * {name}" for name, weight in weights.items()).replace("+ -", "- ")
        return [label], np.array([[weights.get(name, 0.0) for name in names]], float), np.zeros(1)
    texts = [spec] if isinstance(spec, str) else spec
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        labels, rows, constants = zip(*(form for text in texts for form in _parse(text, names)), strict=True)
        return list(labels), np.array(rows), np.array(constants)
    try:
        matrix = np.atleast_2d(np.asarray(spec, float))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not np.isfinite(matrix).all():
        raise DataError(
            f"Give text such as '{names[-1]} - {names[0]}', weights by name, or rows of {len(names)} numbers."
        )
    return [f"contrast {at + 1}" for at in range(len(matrix))], matrix, np.zeros(len(matrix))


def _parse(text: str, names: Sequence[str]) -> list[tuple[str, np.ndarray, float]]:
    # A term with several columns, such as a factor or a spline, stands for each of them.
    members = [name for name in names if re.sub(r"\[[^\[\]]*\](?=:|$)", "", name) == text.strip()]
    if len(members) > 1:
        return [(name, np.eye(len(names))[list(names).index(name)], 0.0) for name in members]

    # Names such as `C(g)[T.b]` are not valid in formulaic's constraints, so they go in under aliases.
    aliases = {name: f"b{at}_" for at, name in enumerate(names)}
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    aliased = re.sub(rf"`?(?<![\w.])({pattern})(?!\w)`?", lambda match: aliases[match[1]], text)
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*", aliased):
        if word not in aliases.values():
            raise DataError(f"There is no coefficient '{word}' in '{text}'. {suggestion(word, names)}")
    forms = []
    for part in aliased.split(","):
        try:
            form = LinearConstraints.from_spec(part, list(aliases.values()))
            (row,), (constant,) = form.constraint_matrix, form.constraint_values
        except Exception as error:  # formulaic raises several kinds
            raise DataError(f"'{text}' is not linear in the coefficients. Write it as '2 * a - b = 0'.") from error
        forms.append((re.sub(r"b(\d+)_", lambda match: names[int(match[1])], part).strip(), row, float(constant)))
    return forms
