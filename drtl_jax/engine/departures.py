"""Refits an analysis over a grid of departures from its assumption."""

from typing import Any

import jax
import numpy as np

from drtl_jax.core.departures import Departure, Shifted, Tilted, solve_grid
from drtl_jax.core.equations import Method
from drtl_jax.engine import crossfit
from drtl_jax.engine.analysis import Analysis
from drtl_jax.errors import DataError, listed, suggestion
from drtl_jax.nuisance.binding import Variable

_MOST_LANES, _MOST_FLOATS = 16, 1 << 25


def departing_covariate(analysis: Analysis, method: Method, name: str | None) -> Variable:
    analysis.require_errors(method)
    variables = analysis.table.variables
    if name is None and len(variables) > 1:
        raise DataError(f"Several covariates are missing. Name the one to shift in covariate=: {listed(variables)}.")
    if name is not None and name not in variables:
        raise DataError(f"'{name}' is not a missing covariate. {suggestion(name, variables)}")
    variable = variables[name or next(iter(variables))]
    if variable.kind == "categorical":
        raise DataError(
            f"'{variable.name}' has several levels, and a shift needs a continuous or binary covariate. "
            "Reduce it to two levels."
        )
    if variable.kind == "binary":
        if method == "iw":
            raise DataError("A shift in log-odds needs the covariate model, which IW lacks. Use method='dr'.")
        if any(part.model.dimension for part in analysis.components if variable.position in part.model.covariates):
            raise DataError(f"A shift in the log-odds of '{variable.name}' needs a discrete model. Use Bernoulli().")
    return variable


def refit(analysis: Analysis, method: Method, variable: Variable, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and their variances, each (grid, coefficients), for `sizes` of (grid, 2)."""
    parts = np.array([_refit_split(split, method, variable, sizes) for split in analysis.splits])
    return crossfit.median_rule(parts[:, 0], parts[:, 1])


def _refit_split(analysis: Analysis, method: Method, variable: Variable, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    solved = analysis.solve_alone(method)
    fields: dict[str, Any] = vars(solved.problem) | {"covariate": variable.position, "size": np.zeros(2)}
    problem: Departure = (
        Tilted(**fields, high=variable.values.max()) if variable.kind == "binary" else Shifted(**fields)
    )
    floats = len(solved.beta) * (analysis.source.capacity + analysis.target.capacity)
    lanes = int(np.clip(_MOST_FLOATS // floats, 1, _MOST_LANES))
    if jax.default_backend() == "cpu":
        lanes = min(lanes, 1 << problem.lanes_in_cache(analysis.source).bit_length() - 1)
    padded = np.resize(sizes, (len(sizes) + -len(sizes) % lanes, 2))
    estimates, variances = [], []
    for chunk in padded.reshape(-1, lanes, 2):
        with jax.enable_x64(True):
            found = jax.device_get(solve_grid(problem, chunk, analysis.source, analysis.target, solved.solutions))
        for estimate, *influences in zip(*found, strict=True):
            parts = [sampling.covariance(rows) for sampling, rows in zip(analysis.sampling, influences, strict=True)]
            estimates.append(estimate)
            variances.append(np.diagonal(parts[0] + parts[1]) + 0 * estimate)
    return np.array(estimates)[: len(sizes)], np.array(variances)[: len(sizes)]
