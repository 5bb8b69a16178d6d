"""A Cox fit's standardised survival and its test of proportional hazards, as tables and a plot."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.arrays import scenarios
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.derived import survival
from drtl_jax.engine.derived.means import MOST_MEANS
from drtl_jax.errors import DataError, Kind, listed, warn
from drtl_jax.results.display import canvas
from drtl_jax.results.inference import intervals, margins

_RESULT_COLUMNS = ("time", "estimate", "std_error", "conf_low", "conf_high")
_PLOTTED_TIMES = 20


class _End(NamedTuple):
    """The last time at which every stratum has a baseline hazard."""

    time: float
    stratum: str | None  # the stratum whose follow-up ends then, or None if all end together


def curves(analysis: Analysis, times: Any, values_by_name: Mapping[str, Any] | None, alpha: float) -> pd.DataFrame:
    intervals.check_alpha(alpha)
    times = _checked_times(analysis, times)
    points = _scenarios(analysis, values_by_name)
    if len(times) * len(points) > MOST_MEANS:
        raise DataError(f"That asks for {len(times) * len(points):,} points; the limit is {MOST_MEANS}. Use fewer.")
    follow_up = survival.follow_up_of(analysis)
    if follow_up.other_endings:
        warn(
            Kind.INTERPRETATION,
            f"This is net survival: rows without the event '{follow_up.surv.event.expr}' have several values of "
            f"{listed(follow_up.other_endings)}, and all count as censored. If one is a competing event, 1 minus "
            "survival is not the risk of this one, and overstates it.",
        )
    derived = survival.standardised(analysis, follow_up.as_measured(times), points).alone
    estimates = derived.values
    errors = derived.errors
    critical = intervals.critical_value(alpha, derived.df)
    if not np.isfinite(estimates + errors).all():
        raise DataError("Survival is undefined at these values: their risk overflows. Use values within the data.")
    low, high = _limits(np.where(np.abs(estimates - 1) < 1e-12, 1.0, estimates), critical * errors)
    table = pd.DataFrame([point | {"time": time} for point in points for time in times])
    numbers = pd.DataFrame({"estimate": estimates, "std_error": errors, "conf_low": low, "conf_high": high})
    numbers = intervals.with_df(numbers, derived.df)
    margins.check_df_is_free(numbers, table.columns)
    return pd.concat([table, numbers], axis=1)


def plot(analysis: Analysis, times: Any, values_by_name: Mapping[str, Any] | None, alpha: float) -> Any:
    follow_up = survival.follow_up_of(analysis)
    points = _scenarios(analysis, values_by_name)
    if times is None:
        times = np.linspace(0, _end_of_follow_up(analysis).time, max(2, min(_PLOTTED_TIMES, MOST_MEANS // len(points))))
    table = curves(analysis, times, values_by_name, alpha)
    figure, (axes,) = canvas.panels(1, size=(5.4, 3.6))
    for point, places in zip(points, np.split(np.arange(len(table)), len(points)), strict=True):
        rows = table.iloc[places].sort_values("time")
        label = ", ".join(f"{name} = {margins.level_label(value)}" for name, value in point.items())
        (curve,) = axes.plot(rows["time"], rows["estimate"], label=canvas.literal(label))
        axes.fill_between(rows["time"], rows["conf_low"], rows["conf_high"], color=curve.get_color(), alpha=0.2, lw=0)
    axes.set_xlabel(canvas.literal(follow_up.surv.exit.expr))
    kind = "net survival" if follow_up.other_endings else "survival"
    axes.set_ylabel(f"{kind}, with {100 * (1 - alpha):g}% interval")
    axes.set_title("Standardised to the target", fontsize=11)
    if values_by_name:
        axes.legend(frameon=False, fontsize=8)
    return figure


def proportional_hazards(analysis: Analysis) -> pd.DataFrame:
    scores = survival.trend_score(analysis)
    columns = analysis.prepared.table.regression.encoding.columns
    terms = dict.fromkeys(column.term for column in columns)
    groups = [(term.name, [column.term == term for column in columns]) for term in terms]
    rows = []
    for name, in_term in [*groups, ("all terms", [True] * len(columns))]:
        try:
            tested = scores.mapped(np.eye(len(columns))[in_term])
            test = intervals.wald(tested.values, tested.covariance, tested.df)
        except DataError:  # more columns than the design has degrees of freedom; the other tests still stand
            test = intervals.WaldTest(np.nan, sum(in_term), np.nan)
        rows.append((name, test.statistic, test.df, test.p_value))
    return pd.DataFrame(rows, columns=["term", "statistic", "df", "p_value"])


def _end_of_follow_up(analysis: Analysis) -> _End:
    """When follow-up first ends in any stratum, in the sample whose outcomes the method uses."""
    follow_up = survival.follow_up_of(analysis)
    samples = analysis.prepared.table.samples
    side = analysis.method.for_means.outcomes_from
    exits = pd.Series(getattr(follow_up.exits(samples), side))
    last_rows = exits.groupby(getattr(follow_up.places(samples), side).stratum).idxmax()
    row = exits[last_rows].idxmin()
    if exits[row] == exits.max():
        return _End(float(exits[row]), None)
    levels = {factor.expr: getattr(samples.evaluate(factor, {}), side)[row] for factor in follow_up.surv.strata}
    stratum = " and ".join(f"{name} = {margins.level_label(level)}" for name, level in levels.items())
    return _End(float(exits[row]), stratum)


def _checked_times(analysis: Analysis, times: Any) -> np.ndarray:
    end = _end_of_follow_up(analysis)
    try:
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    too_late = survival.follow_up_of(analysis).as_measured(values) > end.time * (1 + 1e-12)
    if end.stratum and too_late.any():
        raise DataError(
            f"Follow-up in the stratum {end.stratum} ends at {end.time:.13g}, so its survival after that is not "
            "estimable. Use times up to then, or refit without that stratum's rows."
        )
    if values.ndim != 1 or not len(values) or not (values >= 0).all() or too_late.any():
        raise DataError(f"times must be one or more numbers from 0 to the end of follow-up, {end.time:.13g}.")
    return values


def _scenarios(analysis: Analysis, values_by_name: Mapping[str, Any] | None) -> list[dict[str, Any]]:
    if not isinstance(values_by_name, Mapping | None):
        raise DataError("Give the values by name, as in at={'x': [0, 1]}.")
    values = {name: margins.as_list(given) for name, given in (values_by_name or {}).items()}
    in_strata = {name for factor in survival.follow_up_of(analysis).surv.strata for name in factor.variables}
    for name, given in values.items():
        if name in in_strata:
            raise DataError(f"'{name}' defines the strata, and each row keeps its own. Fit one stratum for its curve.")
        scenarios.covariate(analysis.prepared.table, name)
        if name in _RESULT_COLUMNS or not given:
            raise DataError(f"'{name}' needs one value or more, and cannot also be a column of the result.")
    if math.prod(map(len, values.values())) > MOST_MEANS:
        raise DataError(f"That asks for too many points; the limit is {MOST_MEANS}. Use fewer values.")
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def _limits(estimates: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Confidence limits, formed on the log(−log) scale so that they stay between 0 and 1."""
    inside = (estimates > 0) & (estimates < 1)
    if ((estimates < 0) | (estimates > 1)).any():
        warn(
            Kind.INTERPRETATION,
            "An estimate of survival lies outside 0 to 1, as DR's can where few are at risk. Use earlier times.",
        )
    safe = np.where(inside, estimates, 0.5)
    power = np.exp(np.minimum(widths / (-safe * np.log(safe)), 700))
    return np.where(inside, safe**power, estimates - widths), np.where(inside, safe ** (1 / power), estimates + widths)
