"""How a model's options meet the data and become arrays and pure functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer
from numpy.typing import ArrayLike

from drtl_jax.core.design import Design, to_user_units
from drtl_jax.core.models import Component, Ratio, Ratios
from drtl_jax.core.tree import is_traced
from drtl_jax.core.types import Array, Pair, Scalar
from drtl_jax.errors import DataError, worded

MOST_LEVELS = 50


class Variable(NamedTuple):
    """A missing covariate, as the source has it."""

    name: str
    position: int
    values: Float[Array, "source_rows"]  # text is coded 0, 1, … in the order of `labels`
    kind: Literal["continuous", "binary", "categorical"]
    labels: tuple[str, ...] | None = None

    def indicators(self) -> dict[str, float]:
        """The quantities whose means describe it, by name: each level but the first, or NaN for a number as it is."""
        if self.kind == "continuous":
            return {self.name: np.nan}
        values = np.unique(self.values)
        names = self.labels or [f"{value:g}" for value in values]
        return {f"{self.name} = {name}": value for name, value in zip(names[1:], values[1:], strict=True)}

    @staticmethod
    def measure(x: Float[Array, "*points"], level: Scalar) -> Float[Array, "*points"]:
        """One of the `indicators`, at values x."""
        xp = jnp if is_traced((x, level)) else np
        return xp.where(xp.isnan(level), x, x == level)


class Features(NamedTuple):
    design: Design
    names: list[str]
    source_values: Callable[[], Float[Array, "features rows"]]  # in the user's units

    @property
    def to_user(self) -> Float[Array, "features features"]:
        return to_user_units(self.design, intercept=True)

    def standardised(self) -> Float[Array, "features rows"]:
        return (self.source_values() - self.design.centre[:, None]) / self.design.scale[:, None]


class Folds(NamedTuple):
    """How cross-fitting divides the rows."""

    total: int
    outer: Pair[Integer[np.ndarray, "_rows"]]  # the fold that a row is held out in
    inner: Pair[Float[np.ndarray, "_rows"]]  # a number in [0, 1), shared within a cluster, for splitting a training set
    seed: int


@runtime_checkable
class Context(Protocol):
    """What a model may ask of the data."""

    @property
    def weights(self) -> Pair[Float[Array, "_rows"]]: ...

    @property
    def sizes(self) -> Pair[int]:
        """The numbers of persons in the whole samples. Of a Dask frame, the other methods see only its pilot."""

    @property
    def nested(self) -> bool:
        """Whether the source is some of the target's own rows."""

    def features(
        self, formula: str | None, *, ratio: bool = False, given: Sequence[Variable] = (), outcome: bool = True
    ) -> Features:
        """A formula's columns, the intercept first. The default has Z's terms, Y and the `given`."""

    def variance_features(self, formula: str, given: Sequence[Variable]) -> Features:
        """The same for a model of the variance, which may leave out any term."""

    def feature_values(self, features: Features, standardise: bool = True) -> Pair[Float[np.ndarray, "_rows features"]]:
        """Features free of X in the source and the target."""

    def outcome_feature(self) -> Features: ...

    def folds(self) -> Folds: ...

    def source_column(self, name: str) -> Float[Array, "source_rows"]: ...

    def kept(self, values: ArrayLike) -> Float[Array, "source_rows"]:
        """Given a value for each row that the user passed as the source, keep those of the rows in use."""

    def store(self, source: Float[Array, "columns source_rows"], target: Float[Array, "columns target_rows"]) -> Design:
        """Add columns of per-row values to both samples; the design reads them back unchanged."""


class BoundRatio(NamedTuple):
    model: Ratio
    title: str
    labels: list[str]  # one for each parameter


class BoundRatios(NamedTuple):
    """A density ratio for each of several sources."""

    each: Mapping[str, BoundRatio]
    membership: int  # these three are as in `Ratios`
    shares: np.ndarray
    mix: np.ndarray

    @property
    def model(self) -> Ratios:
        return Ratios(tuple(ratio.model for ratio in self.each.values()), self.membership, self.shares, self.mix)

    @property
    def title(self) -> str:
        titles = {name: ratio.title for name, ratio in self.each.items()}
        if len(distinct := set(titles.values())) == 1:
            return f"for each source, {distinct.pop()}"
        return "; ".join(f"for '{name}', {title}" for name, title in titles.items())

    @property
    def labels(self) -> list[str]:
        return [f"{name}: {label}" for name, ratio in self.each.items() for label in ratio.labels]


class BoundComponent(NamedTuple):
    model: Component
    title: str
    labels: list[str]
    trusted: bool = True  # its masses are known to sum to one


class Spec:
    """The options of a nuisance model."""

    def _is_learned(self) -> bool:
        """Whether it must be cross-fitted."""
        return False

    def _formulas(self) -> list[str]:
        formula = getattr(self, "formula", None)
        return [] if formula is None else [formula]

    def _parts(self) -> list["Spec"]:
        """The models that it is made of."""
        return [self]

    def _source_columns(self) -> list[str]:
        """Columns that it reads from the source alone."""
        return []


class RatioSpec(Spec):
    def _bind(self, context: Context) -> BoundRatio:
        raise NotImplementedError


class CovariateSpec(Spec):
    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        raise NotImplementedError


def positions(variables: Sequence[Variable]) -> tuple[int, ...]:
    return tuple(variable.position for variable in variables)


def title(model: str, features: Features, variables: Sequence[Variable] = ()) -> str:
    subject = " for " + ", ".join(variable.name for variable in variables) if variables else ""
    return f"{model}{subject} on {' + '.join(features.names[1:]) or '1'}"


def spelt_model(in_python: str, name: str) -> str:
    """A covariate model as the user would ask for it: `Gaussian()`, or `--covariate-model gaussian`."""
    return worded(in_python, f"--covariate-model {name}")


def require_numbers(model: str, variables: Sequence[Variable]) -> None:
    for variable in variables:
        if variable.labels is not None and variable.kind != "binary":
            raise DataError(
                f"{model} needs a numeric covariate, and '{variable.name}' holds text. "
                f"Use {spelt_model('Categorical()', 'categorical')}, "
                f"or {spelt_model('Chain(...)', 'chain')} for covariates of mixed type."
            )


def levels(variable: Variable) -> Float[np.ndarray, "levels"]:
    """The distinct values of a discrete covariate."""
    if is_traced(variable.values):
        raise DataError("A categorical model reads its levels from x, which is traced here. Pass x as a constant.")
    found = np.unique(variable.values)
    if len(found) > MOST_LEVELS:
        raise DataError(
            f"'{variable.name}' has {len(found):,} distinct values, and the limit for a categorical model is "
            f"{MOST_LEVELS}. Group its levels, or model it as a number with "
            f"{spelt_model('Gaussian() or Tilting()', 'gaussian or tilting')}."
        )
    return found
