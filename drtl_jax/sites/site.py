"""One site's rows, encoded as the other site encodes its own."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column, Columns
from drtl_jax.data.formula import evaluation, parsing, syntax, transforms
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.study import discrete
from drtl_jax.data.study.gathering import Given, complete_rows
from drtl_jax.data.study.samples import Rows
from drtl_jax.data.study.survey import read_design
from drtl_jax.errors import DataError, listed, suggestion
from drtl_jax.results.saving.json_fields import Damaged
from drtl_jax.sites import disclosure
from drtl_jax.sites.message import Section
from drtl_jax.sites.request import Request

_MOST_GROUPS = 20
_SMALLEST_GROUP = 5


def with_design(request: Request, data: pd.DataFrame) -> Given:
    survey, _ = request.options.surveys
    return Given.of(data, request.role, survey and read_design(survey, data, request.role))


def read_rows(request: Request, given: Given, names: list[str], missing: list[str]) -> Rows:
    frame = given.frame
    for name in filter(frame.lacks, names):
        raise DataError(f"The {request.role} has no values for '{name}'. {suggestion(name, frame.names)}")
    guessed = request.role == "target" and request.options.missing_covariates is None
    rows = complete_rows(given, names, request.needs._replace(missing=missing), guessed)
    for name in (name for name in names if frames.is_text(rows.columns[name])):
        rows.columns[name] = rows.columns[name].remove_unused_categories()
    return rows


def standing_in(rows: Rows, columns: dict[str, Column]) -> Rows:
    """Rows in the place of the other site's, so that the models can be laid out. No sum is taken over them."""
    frame = Columns(pd.DataFrame(index=rows.index), rows.frame.sample)
    return Rows(frame, columns, None, 0, rows.weights, None)


def checksum(rows: Rows) -> str:
    """Of the values, the weights and the design, in whatever order the rows come. Stored messages hold it.

    It is in single precision, because two readers of one file can differ in a number's last bit.
    """
    parts = [*rows.columns.values(), rows.weights]
    if design := rows.design:
        cluster = rows.in_use(design.cluster)
        parts += [design.stratum[cluster], cluster * bool(design.survey.cluster)]
    numbers = [
        np.unique(np.asarray(part, str), return_inverse=True)[1] if frames.is_text(part) else part for part in parts
    ]
    table = np.array(numbers, "<f4") + np.float32(0)  # which makes −0 zero
    return hashlib.sha256(table[:, np.lexsort(table)].tobytes()).hexdigest()[:8]


def check_unchanged(rows: Rows, earlier: Section) -> None:
    if (earlier.count("rows"), earlier.text("data_checksum")) != (len(rows), checksum(rows)):
        raise DataError(
            f"The message was made for other data: the {rows.frame.sample}'s rows or design have changed since its "
            "last message. Restore them, or start again from the first message."
        )


def checked_levels(request: Request, rows: Rows, state: State) -> dict[str, list[Any]]:
    """The levels of each discrete column and factor, once the rows have passed the rules on small counts."""
    needs = request.needs
    if request.outcome.classes:
        needs = needs._replace(coded=needs.coded | {needs.terms[0].name})
    found = discrete.few_valued(rows.columns, needs, state, most=2)
    disclosure.check_counts(rows, found, needs.terms, request.min_count)
    disclosure.check_numbers(rows, found, needs.terms, state, request.min_count)
    return {name: _plain_levels(values) for name, values in found.items()}


def _plain_levels(values: Column) -> list[Any]:
    levels = pd.Categorical(values).remove_unused_categories().categories
    return list(levels.tolist() if levels.dtype.kind in "fiub" else map(str, levels))


def adopt_levels(request: Request, rows: Rows, missing: list[str], theirs: Section, state: State) -> None:
    """Give the source's columns the target's order of levels, and refuse levels that only one site has."""
    factors = [*(parsing.Factor(name, True) for name in rows.columns), *parsing.factors_of(request.needs.terms)]
    for factor in dict.fromkeys(factor for factor in factors if not set(factor.variables) & set(missing)):
        name = factor.expr
        values = discrete.one_value_each(factor, rows.columns, state)
        if values is None or not (name in theirs.fields or frames.is_text(values)):
            continue
        if name not in theirs.fields:
            raise DataError(f"'{name}' has categories at the source and is a number at the target. Code it alike.")
        in_source = _plain_levels(values)
        in_target = theirs.levels(name)
        only = {
            "target": [level for level in in_target if level not in in_source],
            "source": [level for level in in_source if level not in in_target],
        }
        if differences := [f"only the {site} has {listed(levels)}" for site, levels in only.items() if levels]:
            raise DataError(
                f"The levels of '{name}' differ between the sites: {', and '.join(differences)}. Code it alike, "
                "merge levels, or leave those rows out."
            )
        if factor.is_column and frames.is_text(values):
            rows.columns[name] = values.reorder_categories(values.categories[list(map(in_source.index, in_target))])
        elif factor.is_column:
            rows.columns[name] = values.astype(np.array(in_target).dtype)


def transform_state(request: Request, columns: Mapping[str, Column], known: State, agreed: Section | None) -> State:
    """What the transforms of these columns learn, beyond the `known`: as was `agreed`, or else from the rows."""
    factors = parsing.factors_of(request.needs.terms)
    state = dict(known)
    for call in transforms.learning_calls(factors):
        key = evaluation.runnable(call)
        if key in state or not set(syntax.names_in(call)) <= set(columns):
            continue
        if agreed is not None:
            state[key] = _restored(agreed.section(syntax.unparse(call)))
            continue
        values = transforms.argument(call, columns, state)
        is_spline = syntax.called(call) in evaluation.SPLINES
        state[key] = transforms.learned_from(call, _blurred(values, request.min_count) if is_spline else values)
        if (np.diff(state[key].get("knots", [])) < 0).any():
            raise DataError(f"A knot of '{syntax.unparse(call)}' lies in a tail. Give lower_bound and upper_bound.")
    transforms.check_row_by_row(factors, columns, state, "site")
    return state


def _blurred(values: np.ndarray, min_count: int) -> np.ndarray:
    """Made-up values with about the same quantiles, from the means of groups. None is a row's, even under ties."""
    count = np.clip(len(values) // max(min_count, _SMALLEST_GROUP), 1, _MOST_GROUPS)
    means = [group.mean() for group in np.array_split(np.sort(values), count)]
    levels = np.linspace(0, 1, 1001)
    return np.interp(levels, (np.arange(count) + 0.5) / count, means) + values.std() * (levels - 0.49) / 5


def transforms_as_data(request: Request, state: State, but_not: State) -> dict[str, Any]:
    return {
        syntax.unparse(call): {
            name: [part[k] for k in sorted(part)] if isinstance(part, dict) else part
            for name, part in state[key].items()
        }
        for call in transforms.learning_calls(parsing.factors_of(request.needs.terms))
        if (key := evaluation.runnable(call)) in state.keys() - but_not.keys()
    }


def _restored(section: Section) -> transforms.Learned:
    learned: transforms.Learned = {}
    for name, value in section.fields.items():
        if value is None or isinstance(value, bool):
            learned[name] = value
            continue
        try:
            numbers = section.array(name, *np.shape(value))
        except ValueError as error:
            raise Damaged(f"'{name}' must be an array of numbers") from error
        if name in ("alpha", "norms2"):  # poly() keeps these by degree
            learned[name] = dict(enumerate(numbers.ravel()))
        else:
            learned[name] = numbers if numbers.ndim > 1 else value
    return learned
