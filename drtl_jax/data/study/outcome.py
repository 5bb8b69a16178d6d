"""The outcome as numbers, and the link that suits it."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import TreatmentContrasts

from drtl_jax.core import links
from drtl_jax.core.links import LinkName
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import evaluation, syntax
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.errors import DataError, Kind, listed, warn, worded

_NON_EVENT = re.compile(
    r"\s*(no|not|non|n|false|controls?|absent|negative|none|never|without|alive|survived|healthy|normal|censored|0)\b",
    re.IGNORECASE,
)


class OutcomeValues(NamedTuple):
    name: str
    source: np.ndarray
    target: np.ndarray
    levels: tuple[str, ...] | None  # the labels of codes 0, 1, …; None for numbers
    ordered: bool  # whether the order of the labels is the user's
    two_valued: bool
    low: float
    high: float
    coded: bool  # whether the formula says C(...)
    labels: tuple[Any, ...] | None = None  # the values that the codes stand for, if they are not the numbers themselves

    @property
    def written(self) -> str:
        """The outcome's name as it must be written in a formula."""
        return self.name if re.match(r"[\w.]+\(", self.name) else syntax.quoted(self.name)

    @property
    def is_binary(self) -> bool:
        return all(np.all((values == 0) | (values == 1)) for values in (self.source[:64], self.source, self.target))


def _is_negation(label: object) -> bool:
    return bool(_NON_EVENT.match(str(label)))


def _is_plain_pair(other: str, event: str) -> bool:
    """Whether the labels say which is the event. "no" and "yes" do, as do "non-smoker" and "smoker".

    "N" and "M" do not, since "N" need not mean "no".
    """
    other, event = other.strip().casefold(), event.strip().casefold()
    if other == "n":
        return event == "y"
    rest = _NON_EVENT.sub("", other, count=1).strip(" -_")
    return _is_negation(other) and not _is_negation(event) and (rest in ("", event) or other.startswith("0"))


def _default_order(factor: Factor, column: Column) -> list[Any]:
    """The outcome's labels in the order of their codes. Of two, the event comes second.

    The event is the label that is not a negation or, if that does not decide, the later one.
    """
    labels = list(column.categories)
    if len(labels) == 2 and _is_negation(labels[1]) and not _is_negation(labels[0]):
        labels.reverse()
    in_users_order = column.ordered and labels == list(column.categories)
    if len(labels) == 2 and not in_users_order and not _is_plain_pair(*map(str, labels)):
        warn(
            Kind.GUESS,
            f"The event is taken to be {factor.expr} = '{labels[1]}', and not '{labels[0]}', though the labels do not "
            f"say which it is. To choose it yourself, write the outcome as I({factor.written} == {labels[0]!r}) or "
            f"I({factor.written} == {labels[1]!r}).",
        )
    return labels


def _written_order(name: str, options: dict[str, Any], present: pd.Index) -> list[Any]:
    """The order that C(y, ...) asks for, with the reference level first."""
    labels = [label for label in options.get("levels") or present if label in present]
    contrasts = options.get("contrasts", TreatmentContrasts)
    contrasts = contrasts() if contrasts is TreatmentContrasts else contrasts
    if type(contrasts) is not TreatmentContrasts or "spans_intercept" in options:
        raise DataError(
            f"'{name}' is the outcome, which takes no such contrasts. Give levels=[...], or the reference level as "
            "in C(y, Treatment('none'))."
        )
    if contrasts.base is TreatmentContrasts().base:
        return labels
    if contrasts.base not in labels:
        raise DataError(f"The reference level of '{name}' is not in the data. Choose from {listed(labels)}.")
    return [contrasts.base, *(label for label in labels if label != contrasts.base)]


def read_outcome(factor: Factor, samples: StudyRows) -> OutcomeValues:
    name = factor.expr
    options = None
    source, target = samples.evaluate(factor, {})
    if not factor.is_column:
        options = evaluation.coding_options(evaluation.evaluate(factor.syntax(), samples.stacked(factor.variables), {}))
    if options:
        source, target = frames.share_levels(name, pd.Categorical(source), pd.Categorical(target))
    levels = None
    labels = []
    ordered = True
    if frames.is_text(source):
        labels = _written_order(name, options, source.categories) if options else _default_order(factor, source)
        if unseen := [label for label in labels if not (source == label).any()]:
            raise DataError(
                f"The outcome '{name}' takes the value {listed(unseen)} in the target only. "
                f"Code it the same way in both samples.{frames.hint_of_codes()}"
            )
        levels = tuple(f"{label:g}" if options and isinstance(label, float) else str(label) for label in labels)
        ordered = options.get("levels") is not None and "contrasts" not in options if options else bool(source.ordered)
        source, target = (part.set_categories(labels).codes for part in (source, target))
    elif source.dtype == bool:
        levels = ("False", "True")
    source, target = np.asarray(source, float), np.asarray(target, float)
    ranges = [(part.min(), part.max()) for part in (source, target)]
    for sample, (low, high) in zip(["source", "target"], ranges, strict=True):
        if low == high:
            raise DataError(
                f"The outcome '{name}' has one value in every row of the {sample}, so there is nothing to "
                "regress. Check its coding, and how the sample was chosen."
            )
    lows, highs = zip(*ranges, strict=True)
    low, high = float(min(lows)), float(max(highs))
    # Two values in either sample are enough. A stray 9 in the other then gives an error, and not a linear model.
    two_valued = any(np.all((y == a) | (y == b)) for y, (a, b) in zip([source, target], ranges, strict=True))
    two_valued = two_valued and (levels is None or len(levels) == 2)
    return OutcomeValues(
        name, source, target, levels, ordered, bool(two_valued), low, high, options is not None, tuple(labels) or None
    )


def events_as_outcome(factor: Factor, samples: StudyRows) -> OutcomeValues:
    """The event indicator of a censored outcome. It has been checked already, and may be 1 in every row."""
    source, target = samples.evaluate(factor, {})
    return OutcomeValues(
        factor.expr, source, target, None, True, True, float(min(source.min(), target.min())), 1.0, False
    )


def default_link(outcome: OutcomeValues) -> LinkName:
    if outcome.two_valued:
        return "logit"
    head = outcome.source[:200]
    if outcome.levels is None and np.mean((head == 0) | (head == 1)) > 0.8:
        warn(
            Kind.GUESS,
            f"The outcome '{outcome.name}' is mostly 0 or 1, but runs from {outcome.low:g} to {outcome.high:g}, so the "
            "link is the identity. If the other values are codes for missing, blank them; if not, name the link.",
        )
    return "identity"


def check_range(outcome: OutcomeValues, link: object) -> None:
    """Refuse an outcome that the GLM score cannot take under this link."""
    name = outcome.name
    extent = f"runs from {outcome.low:g} to {outcome.high:g}"
    scores_for_classes = worded(
        "score=drtl.scores.multinomial() or drtl.scores.ordinal()", "--score multinomial or --score ordinal"
    )
    if outcome.levels is not None and len(outcome.levels) > 2:
        raise DataError(
            f"The outcome '{name}' has {len(outcome.levels)} levels: {listed(outcome.levels)}. Reduce them to "
            f"two, or pass {scores_for_classes} in place of any link."
        )
    if outcome.coded and not outcome.two_valued:
        raise DataError(
            f"The outcome '{name}' has more than two categories. Leave out the C() to take them as numbers, or pass "
            f"{scores_for_classes} in place of any link."
        )
    low, high = links.outcome_range(link)
    if (low, high) == links.PROBABILITY and (outcome.low < 0 or outcome.high > 1):
        remedy = (
            "Code it alike in both samples, and blank any code for missing. Then say which value is the event: "
            f"'I({outcome.written} == ...) ~ ...'."
        )
        if not outcome.two_valued and outcome.low >= 0:
            weights = worded("survey=drtl.Survey(weights='n')", "--weights n")
            remedy = (
                f"If it counts successes out of n trials, write 'I({outcome.written} / n) ~ ...', with the trials as "
                f"weights: {weights}. If it holds slips, or codes for missing, correct those."
            )
        raise DataError(f"The outcome '{name}' {extent}, and the {link} link needs values from 0 to 1. {remedy}")
    if outcome.low < low or outcome.high > high:
        needs = f"none below {low:g}" if outcome.low < low else f"none above {high:g}"
        raise DataError(f"The outcome '{name}' {extent}, and the {link} link needs {needs}. Use another link.")
