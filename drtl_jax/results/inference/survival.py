"""A Cox fit's standardised curves and its test of proportional hazards, as tables and plots."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.arrays import scenarios
from drtl_jax.data.formula import parsing
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.derived import survival
from drtl_jax.engine.derived.means import MOST_MEANS
from drtl_jax.engine.derived.survival import Moment
from drtl_jax.engine.sampling.pooling import Combined
from drtl_jax.errors import DataError, Kind, check_choice, listed, spelt, warn
from drtl_jax.results.display import canvas
from drtl_jax.results.inference import intervals, margins

Contrast = Literal["difference", "ratio"]
_RESULT_COLUMNS = ("time", "estimate", "std_error", "conf_low", "conf_high")
TITLES = {
    "survival": "Survival in the target",
    "cumulative_incidence": "Cumulative incidence in the target",
    "restricted_mean": "Restricted mean time free of any event, in the target",
}
_PLOTTED_TIMES = {"survival": 20, "cumulative_incidence": 12}


class _End(NamedTuple):
    """The last time at which every stratum has a baseline hazard."""

    time: float
    stratum: str | None  # the stratum whose follow-up ends then, or None if all end together


def curves(
    analysis: Analysis,
    name: str,
    times: Any,
    values_by_name: Mapping[str, Any] | None,
    contrast: Contrast | None,
    alpha: float,
) -> pd.DataFrame:
    """The table of the method of `Fit` that has this `name`."""
    outcome = survival.censored_outcome(analysis, name)
    intervals.check_alpha(alpha)
    times = _checked_times(analysis, times)
    points = _scenarios(analysis, values_by_name)
    if contrast is not None:
        check_choice("contrast", contrast, Contrast)
        if len(points) < 2:
            raise DataError(f"{spelt('contrast', contrast)} needs two or more values to compare, in {spelt('at')}.")
    causes = outcome.causes if name == "cumulative_incidence" else []
    measured = outcome.follow_up.as_measured(times)
    moments = [Moment(time, cause) for cause in range(len(causes) or 1) for time in measured]
    if len(moments) * len(points) > MOST_MEANS:
        raise DataError(f"That asks for {len(moments) * len(points):,} points; the limit is {MOST_MEANS}. Use fewer.")
    _warn_if_net(analysis)
    found = survival.standardised(analysis, name, moments, points).alone
    if not np.isfinite(found.values + found.errors).all():
        raise DataError("Survival is undefined at these values: their risk overflows. Use values within the data.")

    keys = [{"cause": cause, "time": time} for cause in causes for time in times] or [{"time": time} for time in times]
    if contrast is not None:
        return _contrasts(found, points, keys, contrast, alpha)
    widths = intervals.critical_value(alpha, found.df) * found.errors
    low, high = found.values - widths, found.values + widths
    if name != "restricted_mean":
        low, high = _limits(np.round(found.values, 12), widths, name.replace("_", " "))
    numbers = pd.DataFrame({"estimate": found.values, "std_error": found.errors, "conf_low": low, "conf_high": high})
    numbers = intervals.with_df(numbers, found.df)
    if taken := set(points[0]) & {*keys[0], *numbers.columns}:
        raise DataError(f"{listed(taken)} is also a column of the result. Rename it in the data.")
    return pd.concat([pd.DataFrame([point | key for point in points for key in keys]), numbers], axis=1)


def _contrasts(
    found: Combined, points: list[dict[str, Any]], keys: list[dict[str, Any]], contrast: Contrast, alpha: float
) -> pd.DataFrame:
    """Each scenario against the first, at each moment."""
    reference, *others = points
    weights = np.kron(np.column_stack([-np.ones(len(others)), np.eye(len(others))]), np.eye(len(keys)))
    if contrast == "difference":
        found = found.mapped(weights)
    elif (found.values > 0).all():
        found = found.mapped(weights / found.values, weights @ np.log(found.values))
    else:
        raise DataError(
            f"A ratio needs estimates above zero, and before the first event one is not. Use later times, or "
            f"{spelt('contrast', 'difference')}."
        )
    labels = [f"{_in_words(point)} vs {_in_words(reference)}" for point in others]
    table = intervals.tidy([""] * len(weights), found.values, found.errors, found.df, alpha, contrast == "ratio")
    named = pd.DataFrame([{"contrast": label} | key for label in labels for key in keys])
    return pd.concat([named, table.drop(columns="term")], axis=1)


def _in_words(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {margins.level_label(value)}" for name, value in point.items())


def _warn_if_net(analysis: Analysis) -> None:
    follow_up = survival.follow_up_of(analysis)
    if follow_up.other_endings:
        warn(
            Kind.INTERPRETATION,
            f"This is net survival: rows without the event '{follow_up.surv.event.expr}' have several values of "
            f"{listed(follow_up.other_endings)}, and all count as censored. If one is a competing event, 1 minus "
            "survival is not the risk of this one, and overstates it. For the risk, write the outcome as "
            "CompetingRisks(time, cause), and ask for its cumulative incidence.",
        )


def plot(analysis: Analysis, name: str, times: Any, values_by_name: Mapping[str, Any] | None, alpha: float) -> Any:
    """A panel for each cause, or one for survival, with the target's numbers at risk beneath."""
    outcome = survival.censored_outcome(analysis, name)
    points = _scenarios(analysis, values_by_name)
    causes = outcome.causes if name == "cumulative_incidence" else [None]
    if times is None:
        count = max(2, min(_PLOTTED_TIMES[name], MOST_MEANS // (len(points) * len(causes))))
        times = np.linspace(0, _end_of_follow_up(analysis).time, count)
    table = curves(analysis, name, times, values_by_name, None, alpha)
    places = np.arange(len(table)).reshape(len(points), len(causes), -1)
    figure, panels = canvas.panels(len(causes), 2, (5.4, 4.0))
    quantity = "net survival" if outcome.follow_up.other_endings else name.replace("_", " ")
    for position, (axes, cause) in enumerate(zip(panels, causes, strict=True)):
        for point, of_the_point in zip(points, places[:, position], strict=True):
            rows = table.iloc[of_the_point].sort_values("time")
            (curve,) = axes.plot(rows["time"], rows["estimate"], label=canvas.literal(_in_words(point)))
            colour = curve.get_color()
            axes.fill_between(rows["time"], rows["conf_low"], rows["conf_high"], color=colour, alpha=0.2, lw=0)
        axes.set_xlabel(canvas.literal(outcome.follow_up.surv.exit.expr))
        axes.set_ylabel(f"{quantity}, with {100 * (1 - alpha):g}% interval")
        title = "Standardised to the target" if cause is None else f"Cause {cause}, standardised to the target"
        axes.set_title(canvas.literal(title), fontsize=11)
        if values_by_name:
            axes.legend(frameon=False, fontsize=8)
        _add_numbers_at_risk(axes, analysis)
    return figure


def default_times(analysis: Analysis) -> list[float]:
    """A few round ones within follow-up."""
    from matplotlib.ticker import MaxNLocator  # slow to import

    end = _end_of_follow_up(analysis).time
    return [float(time) for time in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, end) if 0 < time <= end] or [end]


def _add_numbers_at_risk(axes: Any, analysis: Analysis) -> None:
    low, high = axes.get_xlim()
    times = [time for time in axes.get_xticks() if max(low, 0) <= time <= high]
    beneath = axes.secondary_xaxis(-0.3)
    beneath.set_xticks(times, [f"{count:,}" for count in numbers_at_risk(analysis, np.array(times))])
    beneath.set_xlabel("number at risk in the target", fontsize=9)
    beneath.tick_params(length=0, labelsize=9)
    beneath.spines["bottom"].set_visible(False)


def numbers_at_risk(analysis: Analysis, times: np.ndarray) -> list[int]:
    """In the target, unweighted. Time zero counts those who enter then."""
    follow_up = survival.follow_up_of(analysis)
    rows = analysis.prepared.study.rows
    entries = follow_up.entries(rows).target
    exits = follow_up.exits(rows).target
    return [int(np.sum(((entries < time) | (entries == 0)) & (time <= exits))) for time in follow_up.as_measured(times)]


def proportional_hazards(analysis: Analysis) -> pd.DataFrame:
    scores = survival.trend_score(analysis)
    columns = analysis.prepared.table.regression.encoding.columns
    prefixes = [f"{cause}: " for cause in survival.censored_outcome(analysis).causes] or [""]
    terms = np.array([prefix + column.term.name for prefix in prefixes for column in columns])
    groups = [(term, terms == term) for term in dict.fromkeys(terms.tolist())]
    rows = []
    for name, in_term in [*groups, ("all terms", np.ones(len(terms), bool))]:
        tested = scores.mapped(np.eye(len(terms))[in_term])
        try:
            test = intervals.wald(tested.values, tested.covariance, tested.df)
        except DataError:  # more columns than the design has degrees of freedom; the other tests still stand
            test = intervals.WaldTest(np.nan, int(in_term.sum()), np.nan)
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
    _check_steady(analysis, set(values))
    if math.prod(map(len, values.values())) > MOST_MEANS:
        raise DataError(f"That asks for too many points; the limit is {MOST_MEANS}. Use fewer values.")
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def _check_steady(analysis: Analysis, fixed: set[str]) -> None:
    """A person's curve needs their covariates at all times, and follow-up shows those that change for only some."""
    table = analysis.prepared.table
    strata = survival.follow_up_of(analysis).surv.strata
    used = parsing.variables(
        *table.regression.encoding.terms, *strata, *([table.offset.factor] if table.offset else [])
    )
    changing = table.samples.histories.changing if table.samples.histories else {}
    if free := [name for name in used if name in changing and name not in fixed]:
        raise DataError(
            f"{listed(free)} changes with time, so a person's curve is not known beyond their follow-up. Fix its "
            f"value in {spelt('at')}; if it defines strata, make it an ordinary term first."
        )


def _limits(estimates: np.ndarray, widths: np.ndarray, quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """Confidence limits, formed on the log(−log) scale so that they stay between 0 and 1."""
    inside = (estimates > 0) & (estimates < 1)
    if ((estimates < 0) | (estimates > 1)).any():
        warn(
            Kind.INTERPRETATION,
            f"An estimate of {quantity} lies outside 0 to 1, as DR's can where few are at risk. Use earlier times.",
        )
    safe = np.where(inside, estimates, 0.5)
    power = np.exp(np.minimum(widths / (-safe * np.log(safe)), 700))
    return np.where(inside, safe**power, estimates - widths), np.where(inside, safe ** (1 / power), estimates + widths)
