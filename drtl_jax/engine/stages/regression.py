"""From a link or a score, and `start=`, to the estimand that the solver sees."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from drtl_jax.core import linalg, links
from drtl_jax.core.design import Design, to_user_units
from drtl_jax.core.estimand import Estimand
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.tree import flatten, is_traced
from drtl_jax.core.types import Array
from drtl_jax.core.user_code import UserCode, shaped, user_code
from drtl_jax.core.user_score import AtWrittenPositions, UserScore, call_score
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.study.outcome import check_range, default_link
from drtl_jax.errors import DataError
from drtl_jax.options import Options


class RegressionColumns(NamedTuple):
    """Where the regression's parts are in the table."""

    design: Design
    order: tuple[int, ...]
    names: list[str]
    intercept: bool
    outcome: int
    offset: int | None = None
    as_written: list[str] | None = None  # the names, with those that are not estimable

    @property
    def written(self) -> list[str]:
        return self.as_written or self.names

    @property
    def to_user(self) -> Array:
        return to_user_units(self.design, self.intercept)[np.array(self.order)]


class Regression(NamedTuple):
    estimand: Estimand
    names: list[str]
    start: Array  # in the solver's units
    title: str
    link: links.Link | None  # for predictions; that of a user's score is not known
    score: Any = None  # as it is called, with any settings that it took from the data
    written: list[str] | None = None  # the parameters that a user's score sees, if some are not estimable


class Setting(NamedTuple):
    """What a built-in score may look at, to choose its start and its parameters."""

    columns: RegressionColumns
    rows: Callable[[], Array]  # the source's standardised design, (columns, rows), in the solver's order
    y: Array
    y_target: Array
    offset: Array | float = 0.0
    levels: tuple[str, ...] | None = None
    ordered: bool = True

    def least_squares(self, y: Array, quantile: float | None = None) -> tuple[Array, Array]:
        """Coefficients and residuals in the source. The intercept may be moved to a quantile of the residuals."""
        rows = self.rows()
        y = y - self.offset
        params = np.linalg.solve(rows @ rows.T, rows @ y)
        residuals = y - params @ rows
        if quantile is not None and self.columns.intercept:
            params[0] += np.quantile(residuals, quantile)
        return self.columns.to_user @ params, residuals


class Tuned(NamedTuple):
    score: Any
    start: Any = None
    to_user: Array | None = None


class BuiltInScore:
    link: Any = None  # for predictions, and the outcome's range
    categorical = False  # whether the outcome's values are classes

    def _prepare(self, setting: Setting) -> Tuned:
        return Tuned(self)

    def _left_to_the_data(self) -> list[str]:
        """The settings that `_prepare` will take from the source's rows."""
        return [name for name, value in vars(self).items() if value is None and not name.startswith("_")]


def built_in(setting: Setting, score: BuiltInScore, start: Any) -> Regression:
    tuned = score._prepare(setting)
    if start is None:
        return _on_fitted_columns(setting.columns, tuned.score, tuned.start, tuned.to_user)
    names = list(tuned.start) if isinstance(tuned.start, dict) else setting.columns.names
    return _on_fitted_columns(setting.columns, tuned.score, start_for(names, start, setting.columns), tuned.to_user)


def start_for(names: list[str], start: Any, columns: RegressionColumns) -> dict[str, Array]:
    """A start may also list the terms that are not estimable, as `params` does. Their values are not used."""
    written = written_names(names, columns.names, columns.written)
    given, values = named_start(start, names, written)
    if given not in (names, written):
        raise DataError(f"start must give one value for each of {written}.")
    return dict(zip(names, _finite_start(names, given, values), strict=True))


def start_from(start: Any, columns: RegressionColumns) -> Array:
    """The user's start for the design's coefficients, in the solver's units."""
    return _solve(columns.to_user, flatten(list(start_for(columns.names, start, columns).values())))


def glm(columns: RegressionColumns, link: Any, start: Any, y: Array, offset: Array | float = 0.0) -> Regression:
    """The paper's score. `y` and `offset` are the source's, and set the start and the equations' scale."""
    title = f"{link} link" if isinstance(link, str) else f"inverse link {_name(link)}"
    if not isinstance(link, str):
        link = user_code(link, _call_link, [shaped()], "The link function")
        if link.output.shape != ():
            raise DataError(f"The link function returns shape {link.output.shape} for one number. Return one.")
    xp: Any = jnp if is_traced((y, columns.design)) else np
    mean = y.mean()
    scale = xp.maximum(y.std(), 1e-6 * xp.abs(mean)) * np.ones(len(columns.names))
    estimand = GlmScore(columns.design, columns.to_user, scale, columns.outcome, columns.offset, link)
    if start is not None:
        return Regression(estimand, columns.names, start_from(start, columns), title, link)
    level = (xp.log(mean) if link == "log" else mean if link == "identity" else 0.0) - np.mean(offset)
    return Regression(estimand, columns.names, level * columns.intercept * np.eye(len(scale))[0], title, link)


def user(columns: RegressionColumns, score: Any, start: Any) -> Regression:
    """A user's score. Its equations are unscaled until `natural_scale` has seen the data."""
    if columns.written == columns.names:
        return _on_fitted_columns(columns, score, start)
    try:
        return _on_written_columns(columns, score, start)
    except DataError:
        with contextlib.suppress(DataError):  # the score may be sized for the estimable columns alone
            return _on_fitted_columns(columns, score, start)
        raise


def _on_fitted_columns(columns: RegressionColumns, score: Any, start: Any, to_user: Array | None = None) -> Regression:
    names, values = named_start(np.zeros(len(columns.names)) if start is None else start, columns.names)
    values = _finite_start(names, names, values)
    _check_accepts_offset(score, columns)
    function = _traced(score, len(names), len(columns.names), columns.offset is not None)
    return _with_score(columns, score, function, names, values, to_user)


def _on_written_columns(columns: RegressionColumns, score: Any, start: Any) -> Regression:
    """The score sees every position of `params`, and the solver only those that are estimable."""
    given, values = named_start(
        np.zeros(len(columns.names)) if start is None else start, columns.names, columns.written
    )
    written = written_names(given, columns.names, columns.written)
    lost = _parameters_of_lost_columns(written, columns)
    names = [name for name in written if name not in lost]
    has_offset = columns.offset is not None
    _check_accepts_offset(score, columns)
    _traced(score, len(written), len(columns.written), has_offset)  # so that an error gives the sizes that it sees

    has_parameter = tuple(name in names for name in written)
    has_column = tuple(name in columns.names for name in columns.written)
    function = _traced(AtWrittenPositions(score, has_parameter, has_column), len(names), len(columns.names), has_offset)
    regression = _with_score(columns, score, function, names, _finite_start(names, given, values))
    return regression._replace(written=written)


def _parameters_of_lost_columns(parameters: list[str], columns: RegressionColumns) -> set[str]:
    """Those that are named for such a column, or hold its place in a vector with an entry for each column."""
    lost_columns = [name for name in columns.written if name not in columns.names]
    lost = {name for name in parameters if belongs_to(name, lost_columns)}
    size = len(columns.written)
    for vector in (name.removesuffix("[0]") for name in parameters if name.endswith("[0]")):
        if f"{vector}[{size - 1}]" in parameters and f"{vector}[{size}]" not in parameters:
            lost |= {f"{vector}[{columns.written.index(name)}]" for name in lost_columns}
    return lost


def belongs_to(parameter: str, columns: Sequence[str]) -> bool:
    """Whether it is the coefficient of one of these columns. A multinomial score's are named "level: column"."""
    return any(parameter == column or parameter.endswith(f": {column}") for column in columns)


def written_names(names: list[str], columns: list[str], written_columns: list[str]) -> list[str]:
    """The coefficients' names, had the design kept every column. A score need not have one for each column."""
    if columns == written_columns:
        return names
    # A multinomial score repeats the columns, as "level: column".
    prefixes = [name.removesuffix(columns[0]) for name in names[:: len(columns)]]
    if names == [prefix + column for prefix in prefixes for column in columns]:
        return [prefix + column for prefix in prefixes for column in written_columns]
    if not set(columns) - {"Intercept"} <= set(names):  # the user's own names, which say nothing of columns
        return names
    # Some parameters are not columns, as an ordinal score's cuts: each lost column follows its neighbour.
    written = list(names)
    place = 0
    for column in written_columns:
        if column not in columns and column not in written:
            written.insert(place, column)
        if column in written:
            place = written.index(column) + 1
    return written


def _check_accepts_offset(score: Any, columns: RegressionColumns) -> None:
    if columns.offset is not None and "offset" not in inspect.signature(score).parameters:
        raise DataError("With offset=, a score must accept it: define score(beta, y, row, offset).")


def _traced(score: Any, parameters: int, row: int, has_offset: bool) -> UserCode[Any]:
    """The score, checked on vectors of these lengths."""
    shapes = [shaped(parameters), shaped(row), shaped()]
    if has_offset:
        shapes.append(shaped())
    hint = f"With {parameters} parameter(s) and a row of {row}, the score"
    function = user_code(score, call_score, shapes, hint + " (pass start= for another number of parameters)")
    if function.output.shape != (parameters,):
        raise DataError(
            f"The score returns shape {function.output.shape}, and must return a vector of length "
            f"{parameters}: one equation for each parameter. Pass start= for another number of parameters."
        )
    return function


def _with_score(
    columns: RegressionColumns,
    score: Any,
    function: UserCode[Any],
    names: list[str],
    start: Array,
    to_user: Array | None = None,
) -> Regression:
    if to_user is None:
        to_user = columns.to_user if len(names) == len(columns.names) else np.eye(len(names))
    estimand = UserScore(
        columns.design, to_user, np.ones(len(names)), columns.outcome, columns.offset, function, columns.order
    )
    link = getattr(score, "link", None)
    return Regression(estimand, names, _solve(to_user, start), f"score {_name(score)}", link, score)


def named_start(start: Any, *expected: list[str]) -> tuple[list[str], Array]:
    """Names and a flat vector from a mapping, a Series or a sequence. It takes the `expected` names that it fits."""
    try:
        if isinstance(start, Mapping) or hasattr(start, "to_dict"):
            given = {str(name): value for name, value in start.items()}
            order = next((names for names in expected if set(names) == set(given)), list(given))
            given = {name: given[name] for name in order}
            names = [
                name if np.ndim(value) == 0 else f"{name}[{index}]"
                for name, value in given.items()
                for index in range(np.size(value))
            ]
            values = flatten(list(given.values()))
        else:
            values = flatten(start)
            names = next((list(names) for names in expected if len(names) == len(values)), [])
        values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError("start must be a sequence of numbers, or a mapping from names to numbers.") from error
    return names or [f"beta[{index}]" for index in range(len(values))], values


def _finite_start(names: list[str], given: list[str], values: Array) -> Array:
    """Of the `given` parameters' values, those of `names`."""
    if names != given:
        values = values[np.array([given.index(name) for name in names], int)]
    if len(values) == 0 or not (is_traced(values) or np.isfinite(values).all()):
        raise DataError("start must hold at least one number, and only finite ones.")
    return values


def _solve(matrix: Array, right: Array) -> Array:
    return linalg.solve(matrix, right) if is_traced((matrix, right)) else np.linalg.solve(matrix, right)


def _call_link(link: links.Function, index: Array) -> Array:
    return jnp.asarray(link(index), float)


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", None) or repr(function))[:80]


def columns_of(table: Table) -> RegressionColumns:
    layout = table.regression
    offset = table.offset.position if table.offset else None
    return RegressionColumns(
        layout.features.design,
        layout.order,
        layout.names,
        layout.intercept,
        table.outcome_column,
        offset,
        layout.as_written,
    )


def from_table(table: Table, options: Options) -> Regression:
    layout = table.regression
    outcome = table.outcome
    score = options.score
    columns = columns_of(table)
    offset = table.offset.values.source if table.offset else 0.0
    if score is None:
        link = options.link or default_link(outcome)
        check_range(outcome, link)
        return glm(columns, link, options.start, outcome.source, offset)
    if not isinstance(score, BuiltInScore):
        return user(columns, score, options.start)
    if not score.categorical:
        check_range(outcome, score.link)
    rows = layout.features.standardised
    setting = Setting(columns, rows, outcome.source, outcome.target, offset, outcome.levels, outcome.ordered)
    return built_in(setting, score, options.start)
