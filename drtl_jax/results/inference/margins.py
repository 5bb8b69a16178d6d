"""Marginal effects and standardised means in the target, as tidy tables and a plot."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import pandas as pd

from drtl_jax.data import scenarios
from drtl_jax.data.formula import parsing
from drtl_jax.data.layout import Encoded
from drtl_jax.data.table import Table
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.refits.means import MOST_MEANS, Scenario, with_means
from drtl_jax.engine.sampling import resampling
from drtl_jax.errors import MOST_REPLICATES, ConvergenceError, DataError, check_choice, check_count, listed, warn
from drtl_jax.results.display import canvas
from drtl_jax.results.inference import intervals

Scale = Literal["difference", "ratio", "odds_ratio"]
_PLOTTED_POINTS = 12
_OWN_COLUMNS = ("term", "contrast", "estimate", "std_error", "p_value", "conf_low", "conf_high")


class Request(NamedTuple):
    """What the tables have in common."""

    by: str | None
    alpha: float
    bootstrap: int
    seed: int


class _Means(NamedTuple):
    """Scenario by scenario, and within that by group."""

    estimates: np.ndarray
    covariance: np.ndarray
    draws: np.ndarray | None
    groups: list[Any]


def effects(analysis: Analysis, variable: str, scale: Scale, request: Request) -> pd.DataFrame:
    check_choice("scale", scale, Scale)
    levels = scenarios.levels_of(analysis.prepared.table, variable)
    if levels is None and scale == "difference":
        means = _solve(analysis, [Scenario()], request, slope_of=variable)
        labels, contrasts = ["slope"], np.ones((1, 1))
    elif levels is None:
        means = _solve(analysis, [Scenario(), Scenario(raised=variable)], request)
        labels, contrasts = ["+1"], np.array([[-1.0, 1.0]])
    else:
        reference, *others = levels
        means = _solve(analysis, [Scenario({variable: level}) for level in levels], request)
        labels = [f"{_label(level)} vs {_label(reference)}" for level in others]
        contrasts = np.column_stack([-np.ones(len(others)), np.eye(len(others))])

    weights = np.kron(contrasts, np.eye(len(means.groups)))
    values, slopes = _on_scale(means.estimates, scale)
    if not np.isfinite(values).all():
        needs = "between 0 and 1" if scale == "odds_ratio" else "above 0"
        raise DataError(f"scale='{scale}' needs means {needs}, and these are not all so. Use scale='difference'.")
    errors = intervals.standard_errors(weights * slopes, means.covariance)
    if means.draws is not None:
        errors = _bootstrap_errors(_on_scale(means.draws, scale)[0] @ weights.T)
    table = intervals.tidy(
        [variable] * len(weights), weights @ values, errors, analysis.prepared.df, request.alpha, scale != "difference"
    )
    table.insert(1, "contrast", np.repeat(labels, len(means.groups)))
    if request.by is not None:
        table.insert(2, request.by, means.groups * len(labels))
    return table


def means(analysis: Analysis, at: Mapping[str, Any], request: Request) -> pd.DataFrame:
    if not isinstance(at, Mapping):
        raise DataError("Give the values by name, as in {'sleep': [6, 7, 8]}.")
    values = {name: _as_list(given) for name, given in at.items()}
    for name, given in values.items():
        scenarios.covariate(analysis.prepared.table, name)
        if name in _OWN_COLUMNS or name == request.by or not given:
            raise DataError(f"'{name}' needs one value or more, and cannot also be `by` or a column of the result.")
    if np.prod([float(len(given)) for given in values.values()]) > MOST_MEANS:
        raise DataError(f"That asks for too many means; the limit is {MOST_MEANS}. Use fewer values.")
    grid = [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]
    found = _solve(analysis, list(map(Scenario, grid)), request)
    errors = np.sqrt(np.diagonal(found.covariance)) if found.draws is None else _bootstrap_errors(found.draws)
    keys = [point | ({} if request.by is None else {request.by: group}) for point in grid for group in found.groups]
    table = intervals.tidy([""] * len(keys), found.estimates, errors, analysis.prepared.df, request.alpha)
    return pd.concat([pd.DataFrame(keys), table.drop(columns=["term", "p_value"])], axis=1)


def plot(analysis: Analysis, variable: str | None, request: Request) -> Any:
    table = analysis.prepared.table
    if variable is None and len(table.variables) > 1:
        raise DataError(f"Several covariates are missing. Name the one to plot: {listed(table.variables)}.")
    variable = variable or next(iter(table.variables))
    levels = scenarios.levels_of(table, variable)
    grid = levels or np.linspace(*np.quantile(scenarios.covariate(table, variable), [0.025, 0.975]), _PLOTTED_POINTS)
    found = means(analysis, {variable: grid}, request)
    groups = [(None, found)] if request.by is None else list(found.groupby(request.by, sort=False))

    figure, (axes,) = canvas.panels(1, size=(5.4, 3.6))
    for place, (group, rows) in enumerate(groups):
        label = None if group is None else canvas.literal(f"{request.by} = {_label(group)}")
        if levels is None:
            (line,) = axes.plot(grid, rows["estimate"], label=label)
            axes.fill_between(grid, rows["conf_low"], rows["conf_high"], color=line.get_color(), alpha=0.2, lw=0)
        else:
            x = np.arange(len(levels)) + 0.4 * ((place + 0.5) / len(groups) - 0.5)
            axes.errorbar(x, rows["estimate"], rows["conf_high"] - rows["estimate"], fmt="o", label=label)
            axes.set_xticks(range(len(levels)), [canvas.literal(_label(level)) for level in levels])
    axes.set_xlabel(canvas.literal(variable))
    axes.set_ylabel(f"mean {canvas.literal(table.outcome.name)}, with {100 * (1 - request.alpha):g}% interval")
    axes.set_title("Standardised to the target", fontsize=11)
    if request.by is not None:
        axes.legend(frameon=False, fontsize=8)
    return figure


def _solve(analysis: Analysis, wanted: list[Scenario], request: Request, slope_of: str | None = None) -> _Means:
    intervals.check_alpha(request.alpha)
    replicates = check_count("bootstrap", request.bootstrap, 2 if request.bootstrap else 0, MOST_REPLICATES)
    seed = check_count("seed", request.seed, 0)
    analysis.require_errors()
    groups = _groups(analysis.prepared.table, request.by)
    with jax.enable_x64(True):
        stacked = with_means(analysis, wanted, list(groups.values()), slope_of)
    own, draws = slice(len(analysis.beta), None), None
    if replicates:
        draws = resampling.draws(stacked, replicates, seed, resampling.default_weights(stacked), progress=None)[:, own]
    return _Means(stacked.beta[own], stacked.covariance[own, own], draws, list(groups))


def _groups(table: Table, by: str | None) -> dict[Any, Encoded]:
    """Each group's rows, as a column of ones and zeros."""
    source, target = table.samples.rows
    if by is None:
        return {None: Encoded("", np.ones(len(source)), np.ones(len(target)))}
    # The assumption about X holds given the variables in the fit, and says nothing of groups by any other.
    allowed = [name for name in target.columns if name not in (*parsing.variables(table.outcome_term), *_OWN_COLUMNS)]
    if not isinstance(by, str) or by not in allowed:
        raise DataError(
            f"by={by!r} must be one covariate that the fit uses and the target has: {listed(allowed) or 'there is none'}. "
            "To group by another, add it to the formula."
        )
    found = pd.Categorical(target.columns[by]).remove_unused_categories().categories.tolist()
    if len(found) > MOST_MEANS // 4 or not set(found) <= set(source.columns[by]):
        raise DataError(f"by='{by}' needs at most {MOST_MEANS // 4} groups, each in both samples. Group its values.")
    return {g: Encoded("", *(1.0 * np.asarray(rows.columns[by] == g) for rows in (source, target))) for g in found}


def _on_scale(means: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """The means on the scale where they are subtracted, and the derivative of that."""
    with np.errstate(all="ignore"):
        if scale == "odds_ratio":
            return np.log(means / (1 - means)), 1 / (means * (1 - means))
        return (np.log(means), 1 / means) if scale == "ratio" else (means, np.ones_like(means))


def _bootstrap_errors(draws: np.ndarray) -> np.ndarray:
    usable = np.isfinite(draws).all(axis=1)
    if not usable.all():
        message = f"{(~usable).sum():,} of {len(draws):,} bootstrap replicates failed, and are left out."
        if usable.sum() < 2:
            raise ConvergenceError(f"{message} Leave out bootstrap=, to use the sandwich.")
        warn(f"{message} The intervals may be too narrow.")
    return np.asarray(draws[usable].std(axis=0, ddof=1))


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _label(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)
