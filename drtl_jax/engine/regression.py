"""From a link or a score, and `start=`, to the estimand that the solver sees."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core import linalg, links
from drtl_jax.core.design import Design, to_user_units
from drtl_jax.core.estimands import Estimand, GlmScore, UserScore, call_score, observed
from drtl_jax.core.rows import Block, Sample
from drtl_jax.core.tree import Array, flatten, is_traced, shaped, user_code
from drtl_jax.data.outcome import check_range
from drtl_jax.data.table import Table
from drtl_jax.errors import DataError


class Columns(NamedTuple):
    """Where the regression's parts are in the table."""

    design: Design
    order: tuple[int, ...]
    names: list[str]
    intercept: bool
    outcome: int
    offset: int | None = None

    @property
    def to_user(self) -> Array:
        return to_user_units(self.design, self.intercept)[np.array(self.order)]


class Regression(NamedTuple):
    estimand: Estimand
    names: list[str]
    start: Array  # in the solver's units
    title: str


class Setting(NamedTuple):
    """What a built-in score may look at, to choose its start and its parameters."""

    columns: Columns
    rows: Callable[[], Array]  # the source's standardised design, (columns, rows), in the solver's order
    y: Array
    y_target: Array
    offset: Array = 0.0
    levels: tuple[str, ...] | None = None
    ordered: bool = True

    def least_squares(self, y: Array, quantile: float | None = None) -> tuple[Array, Array]:
        """Coefficients and residuals in the source. The intercept may be moved to a quantile of the residuals."""
        rows, y = self.rows(), y - self.offset
        params = np.linalg.solve(rows @ rows.T, rows @ y)
        residuals = y - params @ rows
        if quantile is not None and self.columns.intercept:
            params[0] += np.quantile(residuals, quantile)
        return self.columns.to_user @ params, residuals


class Prepared(NamedTuple):
    score: Any
    start: Any = None
    to_user: Array = None


class BuiltInScore:
    link: Any = None  # for predictions, and the outcome's range
    categorical = False  # whether the outcome's values are classes

    def _prepare(self, setting: Setting) -> Prepared:
        return Prepared(self)


def built_in(setting: Setting, score: BuiltInScore, start: Any) -> Regression:
    prepared = score._prepare(setting)
    if start is None:
        return user(setting.columns, *prepared)
    names = list(prepared.start) if isinstance(prepared.start, dict) else setting.columns.names
    return user(setting.columns, prepared.score, _start_for(names, start), prepared.to_user)


def _start_for(names: list[str], start: Any) -> dict[str, Array]:
    given, values = named_start(start, names)
    if given != names:
        raise DataError(f"start must give one value for each of {names}.")
    return dict(zip(names, values, strict=True))


def glm(columns: Columns, link: Any, start: Any, y: Array, offset: Array = 0.0) -> Regression:
    """The paper's score. `y` and `offset` are the source's, and set the start and the equations' scale."""
    title = f"{link} link" if isinstance(link, str) else f"inverse link {_name(link)}"
    if not isinstance(link, str):
        link = user_code(link, _call_link, [shaped()], "The link function")
        if link.output.shape != ():
            raise DataError(f"The link function returns shape {link.output.shape} for one number. Return one.")
    xp: Any = jnp if is_traced((y, columns.design)) else np
    mean = y.mean()
    scale = xp.maximum(y.std(), 1e-6 * xp.abs(mean)) * np.ones(len(columns.names))
    estimand = GlmScore(columns.design, columns.to_user, scale, link, columns.outcome, columns.offset)
    if start is not None:
        values = flatten(list(_start_for(columns.names, start).values()))
        return Regression(estimand, columns.names, _solve(estimand.to_user, values), title)
    level = (xp.log(mean) if link == "log" else mean if link == "identity" else 0.0) - np.mean(offset)
    return Regression(estimand, columns.names, level * columns.intercept * np.eye(len(scale))[0], title)


def user(columns: Columns, score: Any, start: Any, to_user: Array = None) -> Regression:
    """A user's score. Its equations are unscaled until `with_scale` has seen the data."""
    size = len(columns.names)
    names, values = named_start(np.zeros(size) if start is None else start, columns.names)
    shapes = [shaped(len(names)), shaped(size), shaped()]
    if columns.offset is not None:
        if "offset" not in inspect.signature(score).parameters:
            raise DataError("With offset=, a score must accept it: define score(beta, y, row, offset).")
        shapes.append(shaped())
    hint = f"With {len(names)} parameter(s) and a row of {size}, the score"
    function = user_code(score, call_score, shapes, hint + " (pass start= for another number of parameters)")
    if function.output.shape != (len(names),):
        raise DataError(
            f"The score returns shape {function.output.shape}, and must return a vector of length "
            f"{len(names)}: one equation for each parameter. Pass start= for another number of parameters."
        )
    if to_user is None:
        to_user = columns.to_user if len(names) == size else np.eye(len(names))
    estimand = UserScore(
        columns.design, to_user, np.ones(len(names)), function, columns.order, columns.outcome, columns.offset
    )
    return Regression(estimand, names, _solve(to_user, values), f"score {_name(score)}")


@jax.jit
def with_scale(estimand: UserScore, start: Array, source: Sample) -> UserScore:
    """Scale each equation by its root mean square in the source, so that tolerances have no units."""

    def squares(block: Block) -> Array:
        terms = observed(estimand, estimand.locate(start, block), block)
        return estimand.rows(terms, block) ** 2 @ block.weights

    scale = jnp.sqrt(source.sum(squares, jnp.zeros(len(start))))
    return dataclasses.replace(estimand, scale=jnp.where(scale == 0, 1.0, scale))


def named_start(start: Any, design_names: Sequence[str]) -> tuple[list[str], Array]:
    """Names and a flat vector from a mapping, a Series or a sequence."""
    try:
        if isinstance(start, Mapping) or hasattr(start, "to_dict"):
            given = {str(name): value for name, value in start.items()}
            if set(given) == set(design_names):
                given = {name: given[name] for name in design_names}
            names = [
                name if np.ndim(value) == 0 else f"{name}[{at}]"
                for name, value in given.items()
                for at in range(np.size(value))
            ]
            values = flatten(list(given.values()))
        else:
            values = flatten(start)
            names = list(design_names) if len(values) == len(design_names) else []
        values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError("start must be a sequence of numbers, or a mapping from names to numbers.") from error
    if len(values) == 0 or not (is_traced(values) or np.isfinite(values).all()):
        raise DataError("start must hold at least one number, and only finite ones.")
    return names or [f"beta[{at}]" for at in range(len(values))], values


def _solve(matrix: Array, right: Array) -> Array:
    return linalg.solve(matrix, right) if is_traced((matrix, right)) else np.linalg.solve(matrix, right)


def _call_link(link: links.Function, index: Array) -> Array:
    return jnp.asarray(link(index), float)


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", None) or repr(function))[:80]


def from_table(table: Table, link: Any, score: Any, start: Any) -> Regression:
    layout, outcome = table.regression, table.outcome
    columns = Columns(
        layout.features.design, layout.order, layout.names, layout.intercept, table.outcome_column, table.offset_column
    )
    offset = 0.0 if table.offset_column is None else table.columns[table.offset_column].source
    if score is None:
        check_range(outcome, link)
        return glm(columns, link, start, outcome.source, offset)
    if not isinstance(score, BuiltInScore):
        return user(columns, score, start)
    if score.categorical:
        table.treat_outcome_as_categories()
    else:
        check_range(outcome, score.link)
    rows = layout.features.standardised
    return built_in(
        Setting(columns, rows, outcome.source, outcome.target, offset, outcome.levels, outcome.ordered), score, start
    )
