"""From a link or a score, and `start=`, to the estimand that the solver sees."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core import links
from drtl_jax.core.design import Design, to_user_units
from drtl_jax.core.estimands import Estimand, GlmScore, UserScore, call_score, observed
from drtl_jax.core.rows import Block, Sample
from drtl_jax.core.tree import Array, UserCode, flatten, is_traced, shaped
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


def glm(columns: Columns, link: Any, start: Any, y: Array, offset: Array = None) -> Regression:
    """The paper's score. `y` and `offset` are the source's, and set the start and the equations' scale."""
    title = f"{link} link" if isinstance(link, str) else f"inverse link {_name(link)}"
    if not isinstance(link, str):
        link = _user_code(link, _call_link, [shaped()], "link function")
        if link.output.shape != ():
            raise DataError(f"The link function returns shape {link.output.shape} for one number. Return one.")
    xp: Any = jnp if is_traced((y, columns.design)) else np
    mean = y.mean()
    scale = xp.maximum(y.std(), 1e-6 * xp.abs(mean)) * np.ones(len(columns.names))
    estimand = GlmScore(columns.design, columns.to_user, scale, link, columns.outcome, columns.offset)
    if start is not None:
        names, values = named_start(start, columns.names)
        if names != columns.names:
            raise DataError(f"start must give one value for each of {columns.names}, or come with a score.")
        return Regression(estimand, names, xp.linalg.solve(estimand.to_user, values), title)
    level = 0.0 if offset is None else -offset.mean()
    level += xp.log(mean) if link == "log" else mean if link == "identity" else 0.0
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
    function = _user_code(score, call_score, shapes, hint + " (pass start= for another number of parameters)")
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
    xp: Any = jnp if is_traced((to_user, values)) else np
    return Regression(estimand, names, xp.linalg.solve(to_user, values), f"score {_name(score)}")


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


def _call_link(link: links.Function, index: Array) -> Array:
    return jnp.asarray(link(index), float)


def _user_code(function: Any, probe: Any, shapes: Any, subject: str) -> UserCode[Any]:
    try:
        return UserCode(function, probe, shapes)
    except Exception as error:  # the user's code can raise anything
        raise DataError(
            f"{subject} failed under JAX: {type(error).__name__}: {str(error).splitlines()[0]} "
            "It takes one observation, and must use jax.numpy, with jnp.where in place of 'if'."
        ) from error


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", None) or repr(function))[:80]
