"""Base classes for a user's own nuisance models."""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from drtl_jax.core.models import Component, Ratio
from drtl_jax.core.tree import is_traced, pytree, static
from drtl_jax.core.types import Array, FeatureRow, NoiseRow, PyTree, Scalar, Support, XRow
from drtl_jax.core.user_code import UserCode, shaped, user_code
from drtl_jax.errors import DataError
from drtl_jax.nuisance import binding
from drtl_jax.nuisance.binding import BoundComponent, BoundRatio, Context, CovariateSpec, RatioSpec, Variable

Unchecked = Shaped[Array, "..."]  # a user's output, before `_bind` has looked at its shape


class CovariateModel(CovariateSpec, abc.ABC):
    """Subclass this for your own q(x | y, z; γ). It is fitted by maximum likelihood on the source.

    `log_density` and `nodes` take one observation and use `jax.numpy`. `features` is the row of `formula`
    (by default Z's terms, then Y) with the intercept first and the other columns standardised. `x` has
    shape (p,) and the user's units; text is coded 0, 1, … `params` is any pytree of unconstrained floats.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.

    Examples:
        >>> import jax.numpy as jnp
        >>> class UnitNormal(drtl.CovariateModel):
        ...     def start(self, x, features, weights):
        ...         return jnp.zeros(features.shape[1])
        ...     def log_density(self, params, x, features):
        ...         return -((x[0] - params @ features) ** 2) / 2
        ...     def nodes(self, params, features, noise):
        ...         return (params @ features + noise)[None], jnp.ones(1)
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, covariate_model=UnitNormal()).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.9
        z3          -0.6
        Name: estimate, dtype: float64
    """

    formula: str | None = None

    def __init__(self, formula: str | None = None) -> None:
        self.formula = formula

    @abc.abstractmethod
    def start(
        self, x: Float[Array, "rows covariates"], features: Float[Array, "rows features"], weights: Float[Array, "rows"]
    ) -> PyTree:
        """Where the fitting begins. The class's example shows all the methods.

        Args:
            x: the source's missing covariates, (rows, p).
            features: the source's features, (rows, features).
            weights: for each row. They sum to one.

        Returns:
            Rough parameters, as any pytree of floats.
        """

    @abc.abstractmethod
    def log_density(self, params: PyTree, x: XRow, features: FeatureRow) -> Scalar:
        """What the fitting maximises.

        Args:
            params: shaped as those from `start`.
            x: one row's missing covariates.
            features: that row's features.

        Returns:
            log q, up to a term free of `params`.
        """

    @abc.abstractmethod
    def nodes(self, params: PyTree, features: FeatureRow, noise: NoiseRow) -> Support:
        """One row's distribution of X, to integrate over.

        A continuous model turns the noise into one value, and the library integrates over the noise. A discrete model
        lists its support. A mixture may do both.

        Args:
            params: shaped as those from `start`.
            features: one row's features.
            noise: standard normal numbers.

        Returns:
            Values of x, (values, p), and masses that sum to one. Both must be differentiable in `params`.
        """

    def noise_dimension(self, p: int) -> int:
        """How much noise `nodes` takes.

        Args:
            p: the number of missing covariates.

        Returns:
            The length of `noise`: by default p. Return 0 for a discrete model.
        """
        return p

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        features = context.features(self.formula, given=given)
        p = len(variables)
        name = type(self).__name__
        xp = jnp if is_traced([variable.values for variable in variables]) else np
        x = xp.array([variable.values for variable in variables]).T
        weights = context.weights.source
        start, shapes, labels = _parameters(self.start(x, features.standardised().T, weights / weights.sum()))
        dimension = self.noise_dimension(p)
        code = user_code(self, _probe_model, [shapes, shaped(p), shaped(features.design.size), shaped(dimension)], name)
        density, (values, masses) = code.output
        if density.shape != () or masses.ndim != 1 or values.shape != (*masses.shape, p):
            raise DataError(
                f"{name} must return one number from log_density, and shapes (values, {p}) and (values,) from "
                f"nodes. It returns {density.shape}, {values.shape} and {masses.shape}."
            )
        component = Component(
            _Wrapped(code),
            (features.design,),
            start,
            binding.positions(variables),
            dimension,
            masses.size,
            convex=False,
        )
        return [BoundComponent(component, binding.title(name, features, variables), labels, trusted=False)]


class DensityRatio(RatioSpec, abc.ABC):
    """Subclass this for your own ω(y, z; η). η minimises the mean source loss plus the mean target loss.

    The functions take one observation and use `jax.numpy`. `features` and `params` are as in `CovariateModel`.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.

    Examples:
        >>> import jax.numpy as jnp
        >>> class Tilt(drtl.DensityRatio):
        ...     def ratio(self, params, features):
        ...         return jnp.exp(params @ features)
        ...     def source_loss(self, params, features):
        ...         return jnp.exp(params @ features)
        ...     def target_loss(self, params, features):
        ...         return -params @ features
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, density_ratio=Tilt()).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.8
        z3          -0.6
        Name: estimate, dtype: float64
    """

    formula: str | None = None

    def __init__(self, formula: str | None = None) -> None:
        self.formula = formula

    def start(self, size: int) -> PyTree:
        """Where the fitting begins. The class's example shows the other methods.

        Args:
            size: the number of features.

        Returns:
            Parameters, as any pytree of floats. By default, a zero for each feature.
        """
        return np.zeros(size)

    @abc.abstractmethod
    def ratio(self, params: PyTree, features: FeatureRow) -> Scalar:
        """One row's weight.

        Args:
            params: shaped as those from `start`.
            features: one row's features.

        Returns:
            ω: the target's density over the source's.
        """

    @abc.abstractmethod
    def source_loss(self, params: PyTree, features: FeatureRow) -> Scalar:
        """What a source row adds to the loss.

        Args:
            params: shaped as those from `start`.
            features: one row's features.

        Returns:
            A number.
        """

    @abc.abstractmethod
    def target_loss(self, params: PyTree, features: FeatureRow) -> Scalar:
        """What a target row adds to the loss.

        Args:
            params: shaped as those from `start`.
            features: one row's features.

        Returns:
            A number.
        """

    def _bind(self, context: Context) -> BoundRatio:
        features = context.features(self.formula, ratio=True)
        name = type(self).__name__
        start, shapes, labels = _parameters(self.start(features.design.size))
        code = user_code(self, _probe_ratio, [shapes, shaped(features.design.size)], name)
        if any(value.shape != () for value in code.output):
            raise DataError(f"{name}'s ratio and losses must each return one number for one observation.")
        model = Ratio(_Wrapped(code), features.design, start, convex=False)
        return BoundRatio(model, binding.title(name, features), labels)


def _parameters(start: PyTree) -> tuple[PyTree, PyTree, list[str]]:
    """The parameters as float arrays, their shapes, and a label for each number."""
    start = jax.tree.map(lambda leaf: (jnp if is_traced(leaf) else np).asarray(leaf, float), start)
    labels = [
        f"params{jax.tree_util.keystr(path)}" + (f"[{index}]" if leaf.ndim else "")
        for path, leaf in jax.tree.leaves_with_path(start)
        for index in range(leaf.size)
    ]
    return start, jax.tree.map(lambda leaf: shaped(*leaf.shape), start), labels


def _probe_model(
    model: CovariateModel, params: PyTree, x: XRow, features: FeatureRow, noise: NoiseRow
) -> tuple[Unchecked, tuple[Unchecked, Unchecked]]:
    return jnp.asarray(model.log_density(params, x, features)), _nodes(model, params, features, noise)


def _nodes(model: CovariateModel, params: PyTree, features: FeatureRow, noise: NoiseRow) -> tuple[Unchecked, Unchecked]:
    values, masses = model.nodes(params, features, noise)
    return jnp.asarray(values, float), jnp.asarray(masses, float)


def _probe_ratio(model: DensityRatio, params: PyTree, features: FeatureRow) -> list[Unchecked]:
    return [jnp.asarray(part(params, features)) for part in (model.ratio, model.source_loss, model.target_loss)]


@pytree
class _Wrapped:
    """A user's model as a pytree. It need not be hashable."""

    code: UserCode[Any] = static()

    def log_density(self, params: PyTree, x: XRow, features: FeatureRow) -> Scalar:
        return self.code.get().log_density(params, x, features)

    def nodes(self, params: PyTree, features: FeatureRow, noise: NoiseRow) -> Support:
        return _nodes(self.code.get(), params, features, noise)

    def ratio(self, params: PyTree, features: FeatureRow) -> Scalar:
        return self.code.get().ratio(params, features)

    def source_loss(self, params: PyTree, features: FeatureRow) -> Scalar:
        return self.code.get().source_loss(params, features)

    def target_loss(self, params: PyTree, features: FeatureRow) -> Scalar:
        return self.code.get().target_loss(params, features)
