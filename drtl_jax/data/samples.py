"""Two frames in; the complete rows of the columns in use, and the missing covariates, out."""

import difflib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data import frames
from drtl_jax.data.formula import evaluation, parsing
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.frames import Column, Columns
from drtl_jax.data.survey import Units
from drtl_jax.errors import DataError, listed, suggestion, warn


class Needs(NamedTuple):
    """The columns that an analysis reads."""

    outcome: list[str]
    regression: list[str]
    other: list[str]  # in nuisance formulas and the offset
    source_only: list[str]
    coded: set[str]  # inside C(...)
    compared: set[str]  # with a number


@dataclass(frozen=True)
class Rows:
    """The rows of one sample that enter the fit."""

    frame: Columns
    columns: dict[str, Column]
    kept: np.ndarray | None  # a mask over the user's rows; None keeps all
    dropped: int  # for missing values
    weights: np.ndarray
    design: Units | None
    set_aside: int = 0  # for a level without a coefficient

    def __len__(self) -> int:
        return len(self.weights)

    def in_use(self, values: Any) -> Any:
        """Of one value for each of the user's rows, those of the rows here."""
        return values if self.kept is None else values[self.kept]

    @property
    def index(self) -> pd.Index:
        return self.in_use(self.frame.index)


class Cell(NamedTuple):
    """A level of a factor, or one of each of several, whose rows are set aside."""

    factors: tuple[Factor, ...]
    levels: tuple[Any, ...]
    reason: str

    def __str__(self) -> str:
        return " and ".join(f"{f.expr} = {level}" for f, level in zip(self.factors, self.levels, strict=True))


@dataclass(frozen=True)
class Samples:
    source: Rows
    target: Rows
    missing: list[str]
    coded: set[str]
    compared: set[str]
    set_aside: tuple[Cell, ...] = ()
    whole: "Samples | None" = None  # before any were

    @property
    def thinned(self) -> set[str]:
        """The variables that have lost a level."""
        return {name for cell in self.set_aside for name in parsing.variables(*cell.factors)}

    def refuse_levels_set_aside(self, data: Mapping[str, Column], state: evaluation.State) -> None:
        for cell in self.set_aside:
            values = [evaluation.unwrapped(evaluation.evaluate(f.syntax(), data, state)) for f in cell.factors]
            if np.all([np.asarray(own == level) for own, level in zip(values, cell.levels, strict=True)], 0).any():
                raise DataError(f"The fit set aside the rows with {cell}, and says nothing of them. Leave them out.")

    @property
    def rows(self) -> Pair[Rows]:
        return Pair(self.source, self.target)

    def involves_x(self, item: Term | Factor) -> bool:
        for factor in item.factors if isinstance(item, Term) else (item,):
            for name in factor.variables:
                if name in self.missing:
                    return True
        return False

    def stacked(self, names: Sequence[str]) -> dict[str, Column]:
        """Columns that both samples have, with the source's rows first."""
        names = names or list(self.target.columns)[:1]  # a constant still needs the number of rows
        return {name: frames.stack(self.source.columns[name], self.target.columns[name]) for name in names}

    def evaluate(self, factor: Factor, state: evaluation.State) -> Pair[Column]:
        """A factor free of X, before any contrasts."""
        if factor.is_column:
            return Pair(self.source.columns[factor.expr], self.target.columns[factor.expr])
        value = evaluation.unwrapped(evaluation.evaluate(factor.syntax(), self.stacked(factor.variables), state))
        rows = len(self.source) + len(self.target)
        if isinstance(value, dict) or np.shape(value) not in [(), (rows,)]:
            raise DataError(f"'{factor.expr}' must give one value for each row. Simplify it.")
        values, missing = frames.plain(pd.Series(value, pd.RangeIndex(rows), name=factor.expr), "data", as_text=True)
        if missing is not None and missing.any():
            raise evaluation.undefined(factor.expr)
        return Pair(values[: len(self.source)], values[len(self.source) :])


def gather(
    source: Any,
    target: Any,
    needs: Needs,
    missing: str | Sequence[str] | None,
    designs: Sequence[Units | None],
) -> Samples:
    """Check the columns and keep the complete rows. Rows of weight zero take no part."""
    source, target = Columns(source, "source"), Columns(target, "target")
    for sample, frame in [("source", source), ("target", target)]:
        if len(frame.index) == 0:
            raise DataError(f"The {sample} has no rows. Check the filter or file that produced it.")
    names = list(dict.fromkeys(needs.outcome + needs.regression + needs.other))
    _check_source(source, target, names + needs.source_only)
    missing = _find_missing(source, target, needs) if missing is None else _declared(missing, target, needs)
    shared = [name for name in names if name not in missing]
    _check_target(target, shared, needs)

    in_source = list(dict.fromkeys(names + needs.source_only))
    first = _complete_rows(source, in_source, "source", needs, designs[0])
    second = _complete_rows(target, shared, "target", needs, designs[1])
    for name in shared:
        first.columns[name], second.columns[name] = frames.share_levels(name, first.columns[name], second.columns[name])
    for name in missing:
        if frames.is_text(first.columns[name]):
            first.columns[name] = first.columns[name].remove_unused_categories()
    for name in names:
        frames.warn_of_similar_levels(name, first.columns[name])
    return Samples(first, second, missing, needs.coded, needs.compared)


def _check_source(source: Columns, target: Columns, names: list[str]) -> None:
    for name in names:
        if not source.lacks(name):
            continue
        if (twin := _twin(name, source)) is not None:
            raise DataError(f"The source has no column '{name}'. Did you mean '{twin}'? Rename it to match.")
        if not target.lacks(name):
            raise DataError(
                f"'{name}' is measured in the target but not in the source. Are the two swapped? The source "
                "comes first, and is the sample that has every variable."
            )
        if name in source.names:
            raise DataError(f"Column '{name}' of the source is empty. The source must measure every variable.")
        if dotted := [other for other in source.names if str(other).startswith(f"{name}.")]:
            raise DataError(f"The source has no column '{name}'. Inside a function, write `{dotted[0]}` in backticks.")
        raise DataError(f"The source has no column '{name}'. {suggestion(name, source.names)}")


def _fold(name: Any) -> str:
    return "".join(letter for letter in str(name).casefold() if letter.isalnum())


def _twin(name: str, frame: Columns) -> Any:
    """Another column whose name differs only in case, spaces or punctuation."""
    return next((other for other in frame.names if other != name and _fold(other) == _fold(name)), None)


def _find_missing(source: Columns, target: Columns, needs: Needs) -> list[str]:
    covariates = [name for name in needs.regression if name not in needs.outcome]
    missing = [name for name in covariates if target.lacks(name)]
    unmatched = sorted(set(target.names) - set(source.names), key=str)
    for name in (name for name in missing if unmatched and name not in target.names):
        if (twin := _twin(name, target)) in unmatched:
            raise DataError(
                f"The source has '{name}' and the target has '{twin}'. If they are one variable, give them one "
                f"name. If '{name}' is truly missing in the target, list it in missing_covariates."
            )
        folded = {_fold(other): other for other in unmatched}
        for close in difflib.get_close_matches(_fold(name), folded, n=1, cutoff=0.8):
            warn(
                f"'{name}' is taken to be missing in the target, which has a column '{folded[close]}'. If they "
                "are one variable, give them one name; if not, list the missing ones in missing_covariates."
            )
    if missing:
        return missing
    if partly := [name for name in covariates if target[name].isna().to_numpy().any()]:
        raise DataError(
            f"No covariate is wholly missing in the target: {listed(partly)} is only partly missing there. "
            "Multiple imputation within the target suits that case. To set its observed values aside and use "
            "this method, name it in missing_covariates."
        )
    raise DataError(
        "No covariate is missing: the target has every variable in the formula. Fit an ordinary regression "
        "to it, or name the covariates to set aside in missing_covariates."
    )


def _declared(missing: str | Sequence[str], target: Columns, needs: Needs) -> list[str]:
    missing = [missing] if isinstance(missing, str) else list(missing)
    covariates = [name for name in needs.regression if name not in needs.outcome]
    if not missing:
        raise DataError("missing_covariates is empty. Name at least one, or leave the option out.")
    for name in missing:
        if name not in covariates:
            raise DataError(
                f"missing_covariates names '{name}', which is not a covariate in the formula. "
                + suggestion(str(name), covariates)
            )
    return [name for name in covariates if name in missing]


def _check_target(target: Columns, shared: list[str], needs: Needs) -> None:
    for name in shared:
        if not target.lacks(name):
            continue
        if name in needs.outcome:
            remedy = "The outcome must be measured in both samples."
        elif name in needs.regression:
            remedy = "Add it to missing_covariates if the target never measured it."
        else:
            remedy = "Nuisance formulas and the offset can use only variables that both samples have."
        twin = _twin(name, target)
        hint = "" if twin is None else f" Did you mean '{twin}'?"
        raise DataError(f"The target has no values for '{name}'.{hint} {remedy}")


def _complete_rows(frame: Columns, names: list[str], sample: str, needs: Needs, design: Units | None) -> Rows:
    columns, gaps, weights = {}, {}, None if design is None else design.weights
    for name in names:
        columns[name], missing = frames.plain(frame[name], sample, as_text=name in needs.coded)
        if name in needs.compared:
            columns[name] = frames.as_written(columns[name])
        if missing is not None and weights is not None:
            missing = missing & (weights > 0)
        if missing is not None and missing.any():
            gaps[name] = missing
    kept, dropped = None if weights is None or weights.all() else weights > 0, 0
    if gaps:
        incomplete = functools.reduce(np.logical_or, gaps.values())
        kept, dropped = ~incomplete if kept is None else kept & ~incomplete, int(incomplete.sum())
        counts = ", ".join(f"'{name}' in {gap.sum():,}" for name, gap in gaps.items())
        if not kept.any():
            raise DataError(f"The {sample} has no complete rows (missing: {counts}). Drop a variable or fill it.")
        warn(f"Dropped {dropped:,} of {dropped + kept.sum():,} {sample} rows with missing values ({counts}).")
    weights = np.ones(len(frame.index)) if weights is None else weights
    if kept is not None:
        columns, weights = {name: column[kept] for name, column in columns.items()}, weights[kept]
    return Rows(frame, columns, kept, dropped, weights, design)
