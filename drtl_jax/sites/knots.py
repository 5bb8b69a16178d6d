"""What a formula's transforms learn, such as knots and centres, agreed between the sites without a row's value."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import evaluation, parsing, syntax, transforms
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.study.samples import Rows
from drtl_jax.errors import DataError
from drtl_jax.results.saving.json_fields import Damaged
from drtl_jax.sites.fields import Section
from drtl_jax.sites.products import units_of
from drtl_jax.sites.request import Request

_MOST_GROUPS = 20
_SMALLEST_GROUP = 5


def learned(request: Request, rows: Rows, known: State) -> State:
    """What the transforms of these rows learn, beyond the `known`."""
    state = dict(known)
    for call in _calls(request, rows.columns, known):
        values = transforms.argument(call, rows.columns, state)
        if syntax.called(call) in evaluation.SPLINES:
            values = _blurred(values, units_of(rows), request.rule.min_count)
        state[evaluation.runnable(call)] = found = transforms.learned_from(call, values)
        if (np.diff(found.get("knots", [])) < 0).any():
            raise DataError(f"A knot of '{syntax.unparse(call)}' lies in a tail. Give lower_bound and upper_bound.")
    return _checked(request, rows.columns, state)


def as_agreed(request: Request, columns: Mapping[str, Column], known: State, message: Section) -> State:
    """The same, as a site's first `message` fixed it."""
    agreed = message.section("transforms")
    calls = _calls(request, columns, known)
    restored = {evaluation.runnable(call): _restored(agreed.section(syntax.unparse(call))) for call in calls}
    return _checked(request, columns, known | restored)


def _calls(request: Request, columns: Mapping[str, Column], known: State) -> list[ast.Call]:
    calls = transforms.learning_calls(parsing.factors_of(request.needs.terms))
    of_these_columns = [call for call in calls if set(syntax.names_in(call)) <= set(columns)]
    return [call for call in of_these_columns if evaluation.runnable(call) not in known]


def _checked(request: Request, columns: Mapping[str, Column], state: State) -> State:
    transforms.check_row_by_row(parsing.factors_of(request.needs.terms), columns, state, "site")
    return state


def _blurred(values: np.ndarray, unit: np.ndarray | None, min_count: int) -> np.ndarray:
    """Made-up values with about the same quantiles. The slope keeps knots apart where groups have the same mean."""
    means = _means_of_groups(values, np.arange(len(values)) if unit is None else unit, min_count)
    levels = np.linspace(0, 1, 1001)
    middles = (np.arange(len(means)) + 0.5) / len(means)
    return np.interp(levels, middles, means) + values.std() * (levels - 0.49) / 5


def _means_of_groups(values: np.ndarray, unit: np.ndarray, min_count: int) -> list[float]:
    """Of the sorted values, in as many groups as leave enough units in each."""

    def most_groups(rows: int) -> int:
        return int(np.clip(rows // max(min_count, _SMALLEST_GROUP), 1, _MOST_GROUPS))

    # A top-coded value would be the last group's mean, so rows that pile up at either end are left out.
    rows = np.argsort(values, kind="stable")
    for end in (values.min(), values.max()):
        if 2 * (values == end).sum() > len(values) // most_groups(len(values)):
            rows = rows[values[rows] != end]
    for count in range(most_groups(len(rows)), 0, -1):
        groups = np.array_split(rows, count)
        if all(len(np.unique(unit[group])) >= min_count for group in groups):
            return [values[group].mean() for group in groups]
    return [values.mean()]


def as_data(request: Request, state: State, but_not: State) -> dict[str, Any]:
    return {
        syntax.unparse(call): {
            name: [part[k] for k in sorted(part)] if isinstance(part, dict) else part
            for name, part in state[key].items()
        }
        for call in transforms.learning_calls(parsing.factors_of(request.needs.terms))
        if (key := evaluation.runnable(call)) in state.keys() - but_not.keys()
    }


def _restored(section: Section) -> transforms.Learned:
    state: transforms.Learned = {}
    for name, value in section.fields.items():
        if value is None or isinstance(value, bool):
            state[name] = value
            continue
        try:
            numbers = section.array(name, *np.shape(value))
        except ValueError as error:
            raise Damaged(f"'{name}' must be an array of numbers") from error
        if name in ("alpha", "norms2"):  # poly() keeps these by degree
            state[name] = dict(enumerate(numbers.ravel()))
        else:
            state[name] = numbers if numbers.ndim > 1 else value
    return state
