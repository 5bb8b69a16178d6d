"""The outcome as numbers, and the link that suits it."""

import re
from typing import NamedTuple

import numpy as np

from drtl_jax.core.links import LinkName
from drtl_jax.data import frames
from drtl_jax.data.frames import Column
from drtl_jax.errors import DataError, listed, warn

_NON_EVENT = re.compile(
    r"\s*(no|not|non|n|false|controls?|absent|negative|none|never|without|alive|survived|healthy|normal|censored|0)\b",
    re.IGNORECASE,
)


class Outcome(NamedTuple):
    name: str
    source: np.ndarray
    target: np.ndarray
    levels: tuple[str, ...] | None  # the labels of codes 0, 1, …; None for numbers
    ordered: bool  # whether the order of the labels is the user's
    two_valued: bool
    low: float
    high: float


def _is_negation(label: object) -> bool:
    return bool(_NON_EVENT.match(str(label)))


def read_outcome(name: str, source: Column, target: Column) -> Outcome:
    levels, ordered = None, True
    if frames.is_text(source):
        labels = list(source.categories)
        if len(labels) == 2 and _is_negation(labels[1]) and not _is_negation(labels[0]):
            labels.reverse()
        if len(labels) == 2 and not source.ordered and _is_negation(labels[0]) == _is_negation(labels[1]):
            warn(
                f"The event is taken to be {name} = '{labels[1]}', because it comes after '{labels[0]}'. To choose "
                f"it yourself, write the outcome as I({name} == '{labels[1]}')."
            )
        if unseen := [label for label in labels if not (source == label).any()]:
            raise DataError(
                f"The outcome '{name}' takes the value {listed(unseen)} in the target only. "
                "Code it the same way in both samples."
            )
        levels, ordered = tuple(map(str, labels)), bool(source.ordered)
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
    low, high = float(np.min(ranges)), float(np.max(ranges))
    # One sample decides, so that a stray 9 or another coding in the other is an error and no linear model.
    two_valued = any(np.all((y == a) | (y == b)) for y, (a, b) in zip([source, target], ranges, strict=True))
    two_valued = two_valued and (levels is None or len(levels) == 2)
    return Outcome(name, source, target, levels, ordered, bool(two_valued), low, high)


def default_link(outcome: Outcome) -> LinkName:
    if outcome.two_valued:
        return "logit"
    head = outcome.source[:200]
    if outcome.levels is None and np.mean((head == 0) | (head == 1)) > 0.8:
        warn(
            f"The outcome '{outcome.name}' is mostly 0 or 1, but runs from {outcome.low:g} to {outcome.high:g}, so the "
            "link is the identity. If the other values are codes for missing, blank them; if not, name the link."
        )
    return "identity"


def check_range(outcome: Outcome, link: object) -> None:
    """Refuse an outcome that the GLM score cannot take under this link."""
    name, found = outcome.name, f"runs from {outcome.low:g} to {outcome.high:g}"
    if outcome.levels is not None and len(outcome.levels) > 2:
        raise DataError(
            f"The outcome '{name}' has {len(outcome.levels)} levels: {listed(outcome.levels)}. Reduce them to "
            "two, or pass score=drtl.scores.multinomial() or drtl.scores.ordinal()."
        )
    if link in ("logit", "probit", "cloglog") and (outcome.low < 0 or outcome.high > 1):
        raise DataError(
            f"The outcome '{name}' {found}, and the {link} link needs values from 0 to 1. Recode it, as in "
            f"'I({name} == {outcome.high:g}) ~ ...', or choose another link."
        )
    if link == "log" and outcome.low < 0:
        raise DataError(f"The outcome '{name}' {found}, and the log link needs none below 0. Use another link.")
