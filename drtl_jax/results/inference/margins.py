"""Marginal effects and standardised means in the target, as tidy tables and a plot.

A question is first put to the table alone, so that the command line can refuse a bad one before it fits anything.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.arrays import scenarios
from drtl_jax.data.arrays.layout import Encoded
from drtl_jax.data.arrays.table import Table
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.derived.means import MOST_MEANS, Question, check_size, standardised
from drtl_jax.engine.derived.scenarios import Scenario
from drtl_jax.engine.sampling import resampling
from drtl_jax.engine.sampling.pooling import Combined
from drtl_jax.errors import (
    MOST_REPLICATES,
    ConvergenceError,
    DataError,
    Kind,
    check_choice,
    check_count,
    listed,
    spelt,
    suggestion,
    warn,
    worded,
)
from drtl_jax.results.display import canvas
from drtl_jax.results.inference import intervals

Scale = Literal["difference", "ratio", "odds_ratio"]
_PLOTTED_POINTS = 12
_MOST_GROUPS = MOST_MEANS // 4
_RESULT_COLUMNS = ("term", "contrast", "estimate", "std_error", "p_value", "conf_low", "conf_high")


class TableOptions(NamedTuple):
    """The options that marginal effects and marginal means share."""

    by: str | None
    alpha: float
    bootstrap: int
    seed: int
    weights: resampling.Weights | None = None


class _Means(NamedTuple):
    """Standardised means, ordered by scenario and, within a scenario, by group."""

    found: Combined
    draws: np.ndarray | None


def effects_question(table: Table, variable: str, scale: Scale, by: str | None) -> Question:
    check_choice("scale", scale, Scale)
    if scale == "odds_ratio" and not 0 <= table.outcome.source.min() <= table.outcome.source.max() <= 1:
        raise DataError(
            f"An odds ratio needs an outcome between 0 and 1, and '{table.outcome.name}' is not. "
            f"Use {spelt('scale', 'ratio')} or {spelt('scale', 'difference')}."
        )
    levels = scenarios.levels_of(table, variable)
    groups = _groups(table, by)
    if by == variable:
        raise DataError(f"'{variable}' cannot be both the covariate that changes and the groups. Group by another.")
    if levels is not None and len(levels) < 2:
        raise DataError(
            f"The effect of '{variable}' is not estimable: the rows that the fit kept all have {variable} = "
            f"{level_label(levels[0])}, and its warnings say which it set aside. Use data in which both samples "
            "have two of its levels, and the outcome varies at each."
        )
    if levels is not None:
        return Question([Scenario({variable: level}) for level in levels], groups)
    if scale == "difference":
        return Question([Scenario()], groups, slope_of=variable)
    return Question([Scenario(), Scenario(raised=variable)], groups)


def means_question(table: Table, values_by_name: Mapping[str, Any], by: str | None) -> Question:
    if not isinstance(values_by_name, Mapping):
        raise DataError("Give the values by name, as in {'sleep': [6, 7, 8]}.")
    values = {name: as_list(given) for name, given in values_by_name.items()}
    groups = _groups(table, by)
    for name, given in values.items():
        scenarios.covariate(table, name)
        if not given:
            raise DataError(f"No value is given for '{name}'. Give one or more.")
        if name == by:
            raise DataError(f"'{name}' cannot be both set to a value and the groups. Group by another.")
        if name in _RESULT_COLUMNS:
            raise DataError(f"'{name}' is also a column of the result. Rename it in the data.")
    check_size(math.prod(map(len, values.values())) * len(groups))
    grid = [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]
    return Question(list(map(Scenario, grid)), groups)


def plotted_values(table: Table, variable: str | None, by: str | None) -> dict[str, list[Any]]:
    """One covariate, with its levels or points over the middle 95% of its values in the source."""
    if variable is None and len(table.variables) > 1:
        remedy = worded("Name the one to plot", "Name the one to plot with --plot-against")
        raise DataError(f"Several covariates are missing. {remedy}: {listed(table.variables)}.")
    variable = next(iter(table.variables)) if variable is None else variable
    if levels := scenarios.levels_of(table, variable):
        return {variable: levels}
    low, high = np.quantile(scenarios.covariate(table, variable), [0.025, 0.975])
    return {variable: np.linspace(low, high, min(_PLOTTED_POINTS, MOST_MEANS // len(_groups(table, by)))).tolist()}


def effects(analysis: Analysis, variable: str, scale: Scale, options: TableOptions) -> pd.DataFrame:
    question = effects_question(analysis.prepared.table, variable, scale, options.by)
    solved = _solve(analysis, question, options)
    groups = list(question.groups)
    labels, contrasts = _contrasts(question, variable)
    weights = np.kron(contrasts, np.eye(len(groups)))
    values, slopes = _on_scale(solved.found.values, scale)
    if not np.isfinite(values).all():
        needs = "between 0 and 1" if scale == "odds_ratio" else "above 0"
        raise DataError(
            f"{spelt('scale', scale)} needs means {needs}, and these are not all so. "
            f"Use {spelt('scale', 'difference')}."
        )
    found = solved.found.mapped(weights * slopes, weights @ values)
    errors = found.errors
    if solved.draws is not None:
        draws, _ = _on_scale(solved.draws, scale)
        errors = _bootstrap_errors(draws @ weights.T)
    table = intervals.tidy(
        [variable] * len(weights), found.values, errors, found.df, options.alpha, scale != "difference"
    )
    check_df_is_free(table, [options.by])
    table.insert(1, "contrast", np.repeat(labels, len(groups)))
    if options.by is not None:
        table.insert(2, options.by, groups * len(labels))
    return table


def means(analysis: Analysis, values_by_name: Mapping[str, Any], options: TableOptions) -> pd.DataFrame:
    question = means_question(analysis.prepared.table, values_by_name, options.by)
    solved = _solve(analysis, question, options)
    errors = solved.found.errors
    if solved.draws is not None:
        errors = _bootstrap_errors(solved.draws)
    keys = [
        {**scenario.fixed, **({} if options.by is None else {options.by: group})}
        for scenario in question.scenarios
        for group in question.groups
    ]
    table = intervals.tidy([""] * len(keys), solved.found.values, errors, solved.found.df, options.alpha)
    check_df_is_free(table, keys[0])
    return pd.concat([pd.DataFrame(keys), table.drop(columns=["term", "p_value"])], axis=1)


def check_df_is_free(table: pd.DataFrame, covariates: Iterable[str | None]) -> None:
    """A table has the column `df` only if its estimates have their own degrees of freedom."""
    if "df" in table and "df" in covariates:
        raise DataError("'df' is also a column of the result. Rename it in the data.")


def plot(analysis: Analysis, variable: str | None, options: TableOptions) -> Any:
    table = analysis.prepared.table
    ((variable, grid),) = plotted_values(table, variable, options.by).items()
    estimates = means(analysis, {variable: grid}, options)
    is_discrete = scenarios.levels_of(table, variable) is not None
    groups = [(None, estimates)] if options.by is None else list(estimates.groupby(options.by, sort=False))

    figure, (axes,) = canvas.panels(1, size=(5.4, 3.6))
    drawn = []
    for place, (_, rows) in enumerate(groups):
        if is_discrete:
            x = np.arange(len(grid)) + 0.4 * ((place + 0.5) / len(groups) - 0.5)
            drawn.append(axes.errorbar(x, rows["estimate"], rows["conf_high"] - rows["estimate"], fmt="o"))
            axes.set_xticks(range(len(grid)), [canvas.literal(level_label(level)) for level in grid])
            axes.set_xlim(-0.5, len(grid) - 0.5)
        else:
            (curve,) = axes.plot(grid, rows["estimate"])
            axes.fill_between(grid, rows["conf_low"], rows["conf_high"], color=curve.get_color(), alpha=0.2, lw=0)
            drawn.append(curve)
    axes.set_xlabel(canvas.literal(variable))
    axes.set_ylabel(f"{canvas.literal(mean_of(table))}, with {100 * (1 - options.alpha):g}% interval")
    axes.set_title("Standardised to the target", fontsize=11)
    if options.by is not None:
        labels = [canvas.literal(f"{options.by} = {level_label(group)}") for group, _ in groups]
        axes.legend(drawn, labels, frameon=False, fontsize=8)
    return figure


def mean_of(table: Table) -> str:
    """What is averaged, in words."""
    outcome = table.outcome
    if outcome.levels and len(outcome.levels) == 2:
        _, event = outcome.levels
        return f"risk of {outcome.name} = {event}"
    return f"mean of {outcome.name}"


def _contrasts(question: Question, variable: str) -> tuple[Sequence[str], np.ndarray]:
    """Each effect's label, and its weights on the scenarios."""
    if question.slope_of is not None:
        return ["slope"], np.ones((1, 1))
    reference, *others = question.scenarios
    labels = [
        "+1" if other.raised else f"{level_label(other.fixed[variable])} vs {level_label(reference.fixed[variable])}"
        for other in others
    ]
    return labels, np.column_stack([-np.ones(len(others)), np.eye(len(others))])


def _solve(analysis: Analysis, question: Question, options: TableOptions) -> _Means:
    intervals.check_alpha(options.alpha)
    least = 2 if options.bootstrap else 0
    replicates = check_count(worded("bootstrap", "--bootstrap"), options.bootstrap, least, MOST_REPLICATES)
    seed = check_count(worded("seed", "--seed"), options.seed, 0)
    if replicates:
        analysis.check_derived("bootstrap")
    derived = standardised(analysis, question)
    draws = None
    if replicates:
        weights = options.weights or resampling.default_weights(analysis)
        draws = resampling.draws(analysis, replicates, seed, weights, progress=None, derived=derived)
    return _Means(derived.alone, draws)


def _groups(table: Table, by: str | None) -> dict[Any, Encoded]:
    """Each group's rows, as a column of ones and zeros."""
    source, target = table.samples.rows
    if by is None:
        return {None: scenarios.indicator(table)}
    # The assumption about X holds given the variables in the fit, and says nothing of groups by any other.
    outcome = table.outcome_variables
    histories = table.samples.histories
    excluded = {*outcome, *table.samples.filled, *(histories.made if histories else ())}
    allowed = [name for name in target.columns if name not in excluded]
    option = worded(f"by={by!r}", f"--by {by!r}")
    if not isinstance(by, str) or by not in allowed:
        choices = suggestion(str(by), allowed) if allowed else "There is none."
        raise DataError(
            f"{option} must be one covariate that the fit uses and the target has in every row. {choices} To group "
            "by another, add it to the formula."
        )
    if by in _RESULT_COLUMNS:
        raise DataError(f"{option} is also a column of the result. Rename it in the data and the formula, and refit.")
    levels = pd.Categorical(target.columns[by]).remove_unused_categories().categories.tolist()
    if len(levels) > _MOST_GROUPS or not set(levels) <= set(source.columns[by]):
        raise DataError(f"{option} needs at most {_MOST_GROUPS} groups, each in both samples. Group its values.")
    return {group: scenarios.indicator(table, by, group) for group in levels}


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
            raise ConvergenceError(f"{message} Leave out {spelt('bootstrap')}, to use the sandwich.")
        warn(Kind.FAILED_REFITS, f"{message} The intervals may be too narrow.")
    return np.asarray(draws[usable].std(axis=0, ddof=1))


def as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def level_label(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)
