"""The flags for marginal effects, means and curves: checked before the fit, and answered after it."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from drtl_jax.core.equations import METHODS
from drtl_jax.data.arrays import scenarios
from drtl_jax.data.arrays.table import Table, tabulate
from drtl_jax.data.columns import frames
from drtl_jax.engine import features
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.derived import means
from drtl_jax.engine.derived.survival import CURVES
from drtl_jax.engine.stages import defaults
from drtl_jax.engine.stages.copies import read_copies
from drtl_jax.engine.stages.reading import offset_of
from drtl_jax.errors import DataError, recorded
from drtl_jax.options import Options
from drtl_jax.results.display import describe, text
from drtl_jax.results.display.text import Summary
from drtl_jax.results.fit import Fit
from drtl_jax.results.inference import margins, survival

_SCALES = {
    "difference": "average slopes and differences",
    "ratio": "ratios of means; standard errors are of their logs",
    "odds_ratio": "marginal odds ratios; standard errors are of their logs",
}
_TRUTHS = {"true": True, "false": False}


class Answer(NamedTuple):
    """One kind of marginal table."""

    title: str
    facts: dict[str, str]
    table: pd.DataFrame  # by --method, and from the bootstrap if there is one
    comparison: pd.DataFrame | None  # by each method, from the sandwich
    fields: dict[str, Any]  # for --json
    draw: Callable[[], Any] | None = None  # for the report

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {"": self.table} | ({} if self.comparison is None else {"By method, from the sandwich": self.comparison})

    def summary(self) -> Summary:
        return text.summary(self.title, self.facts, self.tables)


def check(arguments: Namespace, formula: str, samples: tuple[Any, Any], options: Mapping[str, Any]) -> None:
    """Put each question to the data, which takes no compilation."""
    curves = [name for name in CURVES if getattr(arguments, name)]
    if not (arguments.marginal_effects or arguments.marginal_means or arguments.plot or curves):
        return
    with recorded(quiet=True):  # the fit will give these warnings
        study, *_ = read_copies(formula, *samples, Options(**options), [METHODS[arguments.method]])
        for name in curves:
            study.check_derived(name)
        has_curves = features.applies("survival", study.outcome.name)
        if has_curves and not (
            arguments.marginal_effects or arguments.marginal_means or arguments.by or arguments.plot_against
        ):
            return
        means.check_model(study)
        if arguments.at:
            raise DataError("--at is for the curves of a censored outcome. Use --marginal-means.")
        rows = defaults.without_inestimable_levels(study, METHODS[arguments.method]).rows
        table = tabulate(rows, study.outcome, offset_of(study.options))
        by = arguments.by
        questions = [
            margins.effects_question(table, name, _scale(arguments), by) for name in arguments.marginal_effects or ()
        ]
        if arguments.marginal_means:
            questions.append(margins.means_question(table, _values(arguments.marginal_means, table), by))
        if arguments.plot:
            plotted = margins.plotted_values(table, arguments.plot_against, by)
            questions.append(margins.means_question(table, plotted, by))
        for question in questions:
            means.check_question(table, question)
    if arguments.compare and "method" in [by, *dict(arguments.marginal_means or ())]:
        raise DataError("--compare adds a column called 'method', and so is a covariate. Rename it in the data.")


def answers(arguments: Namespace, fit: Fit, fits: Mapping[str, Fit] | None) -> dict[str, Answer]:
    """By the name of the flag that asked."""
    found = {}
    table = fit._analysis.prepared.table
    scale = _scale(arguments)

    def effects(analysis: Analysis, request: margins.TableOptions) -> pd.DataFrame:
        names = dict.fromkeys(arguments.marginal_effects)
        return pd.concat([margins.effects(analysis, name, scale, request) for name in names], ignore_index=True)

    def at_values(analysis: Analysis, request: margins.TableOptions) -> pd.DataFrame:
        return margins.means(analysis, _values(arguments.marginal_means, table), request)

    if arguments.marginal_effects:
        title = f"Marginal effects on the {margins.mean_of(table)} in the target"
        answer = _answer(arguments, title, effects, fit, fits)
        found["marginal_effects"] = answer._replace(
            facts={"Scale": _SCALES[scale]} | answer.facts, fields={"scale": scale} | answer.fields
        )
    if arguments.marginal_means:
        title = f"The {margins.mean_of(table)} in the target, had everyone these values"
        found["marginal_means"] = _answer(arguments, title, at_values, fit, fits)
    for name in (name for name in CURVES if getattr(arguments, name)):
        found[name] = _curve(arguments, name, fit)
    return found


def _curve(arguments: Namespace, name: str, fit: Fit) -> Answer:
    at = _values(arguments.at, fit._analysis.prepared.table) or None
    table = survival.curves(fit._analysis, name, getattr(arguments, name), at, arguments.contrast, arguments.alpha)
    facts = {"Method": METHODS[fit.method].title, "Standard errors": "sandwich"}
    if arguments.contrast == "ratio":
        facts["Scale"] = "ratios; standard errors are of their logs"
    facts |= describe.intervals(arguments.alpha, False, fit._coefficients.freedom)
    draw = None if name == "restricted_mean" else partial(survival.plot, fit._analysis, name, None, at, arguments.alpha)
    return Answer(survival.TITLES[name], facts, table, None, {"contrast": arguments.contrast, "table": table}, draw)


def plot(arguments: Namespace, fit: Fit) -> Any:
    outcome = fit._analysis.prepared.study.outcome.name
    for name in (name for name in ("cumulative_incidence", "survival") if features.applies(name, outcome)):
        at = _values(arguments.at, fit._analysis.prepared.table) or None
        return survival.plot(fit._analysis, name, None, at, arguments.alpha)
    return margins.plot(fit._analysis, arguments.plot_against, _request(arguments))


def _answer(
    arguments: Namespace,
    title: str,
    compute: Callable[[Analysis, margins.TableOptions], pd.DataFrame],
    fit: Fit,
    fits: Mapping[str, Fit] | None,
) -> Answer:
    request = _request(arguments)
    table = compute(fit._analysis, request)
    comparison = None
    errors = "bootstrap" if request.bootstrap else "sandwich"
    fields = {"by": request.by, "standard_errors": errors, "table": table}
    if fits:
        usable = {method: each._analysis for method, each in fits.items() if each._analysis.has_errors}
        by_method = {method: compute(analysis, request._replace(bootstrap=0)) for method, analysis in usable.items()}
        comparison = fields["comparison"] = text.stacked(by_method, "method")
    facts = {"Method": METHODS[fit.method].title, "Standard errors": errors}
    return Answer(
        title, facts | describe.intervals(request.alpha, False, fit._coefficients.freedom), table, comparison, fields
    )


def _request(arguments: Namespace) -> margins.TableOptions:
    replicates = arguments.bootstrap or 0
    return margins.TableOptions(arguments.by, arguments.alpha, replicates, arguments.seed, arguments.bootstrap_weights)


def _scale(arguments: Namespace) -> margins.Scale:
    scale: margins.Scale = (arguments.scale or "difference").replace("-", "_")  # type: ignore[assignment]
    return scale


def _values(given: Sequence[tuple[str, list[str]]] | None, table: Table) -> dict[str, list[Any]]:
    """The words of NAME=V1,V2 as levels or numbers, by what each column holds. A repeated name adds values."""
    found: dict[str, list[Any]] = {}
    for name, words in given or ():
        is_text = frames.is_text(scenarios.covariate(table, name))
        found.setdefault(name, []).extend(word if is_text else _number(name, word) for word in words)
    return found


def _number(name: str, word: str) -> float:
    try:
        return _TRUTHS[word.casefold()] if word.casefold() in _TRUTHS else float(word)
    except ValueError:
        raise DataError(f"'{name}' holds numbers, and is given '{word}'. Write a number.") from None
