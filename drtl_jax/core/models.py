"""Nuisance models joined to their features. A model speaks of one row; these apply it to a block."""

import math
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
from jax import lax

from drtl_jax.core.design import Design, join, take
from drtl_jax.core.rows import Block, per_point
from drtl_jax.core.tree import Array, pytree, static, unflatten


class RatioFunctions(Protocol):
    """ω(y, z; η), where η minimises the mean source loss plus the mean target loss."""

    def ratio(self, params: Any, features: Array) -> Array: ...
    def source_loss(self, params: Any, features: Array) -> Array: ...
    def target_loss(self, params: Any, features: Array) -> Array: ...


class Conditional(Protocol):
    """q(x | y, z; γ), where γ maximises the source's likelihood."""

    def log_density(self, params: Any, x: Array, features: Array) -> Array: ...

    def nodes(self, params: Any, features: Array, noise: Array) -> tuple[Array, Array]:
        """Values of x, (patterns, p), and their masses, given a vector of standard normal noise."""


class Normal(Protocol):
    """A model under which X is normal, which opens the tuned path."""

    def mean_and_root(self, params: Any, features: Array) -> tuple[Array, Array]: ...


class SecondMoments(Protocol):
    """A model whose likelihood needs only the second moments of some vector, so one pass over the rows."""

    def statistic(self, x: Array, features: Array) -> Array: ...
    def log_likelihood(self, params: Any, moments: Array) -> Array: ...


@pytree
class Ratio:
    model: RatioFunctions
    design: Design
    start: Any
    convex: bool = static(default=True)

    def _apply(self, function: Any, eta: Array, block: Block) -> Array:
        return jax.vmap(function, (None, 1))(unflatten(eta, self.start), self.design.z_part(block.columns))

    def __call__(self, eta: Array, block: Block) -> Array:
        return self._apply(self.model.ratio, eta, block)

    def losses(self, eta: Array, block: Block) -> Array:
        return self._apply(self.model.target_loss if block.x is None else self.model.source_loss, eta, block)


@pytree
class Component:
    """The model for some of the missing covariates, given (Y, Z) and those of earlier components."""

    model: Conditional
    designs: tuple[Design, ...]  # joined to give the features
    start: Any
    covariates: tuple[int, ...] = static()
    dimension: int = static()  # standard normals that it consumes
    patterns: int = static(default=1)  # values that it enumerates
    convex: bool = static(default=True)
    normal: bool = static(default=False)  # the model is also a `Normal`
    second_moments: bool = static(default=False)  # the model is also a `SecondMoments`

    def features(self, x: Array, block: Block) -> Array:
        return join(*(design(x, block.columns) for design in self.designs))

    def observed(self, block: Block) -> tuple[Array, Array]:
        """Its own covariates and its features in a source block, each (…, rows)."""
        return take(block.x, self.covariates), self.features(block.x[:, None], block)[:, 0]

    def losses(self, gamma: Array, block: Block) -> Array:
        params = unflatten(gamma, self.start)
        return -jax.vmap(self.model.log_density, (None, 1, 1))(params, *self.observed(block))

    def nodes(self, gamma: Array, features: Array, noise: Array, hold: bool) -> tuple[Array, Array]:
        """Values, (patterns, p, nodes, rows), and masses, (patterns, nodes, rows).

        With `hold`, derivatives pass through the masses and the values stay still: a step function of
        moving values would wrongly have derivative zero.
        """
        params = unflatten(gamma, self.start)

        def at(features: Array, noise: Array) -> tuple[Array, Array]:
            if not hold:
                return self.model.nodes(params, features, noise)
            values, masses = lax.stop_gradient(self.model.nodes(params, features, noise))
            density = jax.vmap(self.model.log_density, (None, 0, None))(params, values, features)
            return values, masses * jnp.exp(density - lax.stop_gradient(density))

        return per_point(at, features, noise)


@pytree
class Covariates:
    """The joint model: a chain of components, most often one."""

    components: tuple[Component, ...]

    @property
    def dimension(self) -> int:
        return sum(component.dimension for component in self.components)

    @property
    def patterns(self) -> int:
        return math.prod(component.patterns for component in self.components)

    @property
    def jumps(self) -> bool:
        return any(design.jumps for component in self.components for design in component.designs)

    @property
    def normal(self) -> bool:
        first = self.components[0]
        return len(self.components) == 1 and first.normal and first.covariates == tuple(sorted(first.covariates))

    def nodes(
        self, gamma: tuple[Array, ...], block: Block, noise: Array, masses: Array, hold: bool = False
    ) -> tuple[Array, Array]:
        """Turn a rule for the noise into values of X, (p, nodes, rows), and masses, (nodes, rows)."""
        rows, count = len(block.weights), sum(len(c.covariates) for c in self.components)
        x = jnp.zeros((count, len(masses), rows))
        for component, params in zip(self.components, gamma, strict=True):
            own, noise = noise[: component.dimension], noise[component.dimension :]
            own = own if component.dimension else own[:, :1, :1]
            values, shares = component.nodes(params, component.features(x, block), own, hold)
            shape = (component.patterns, len(masses), rows)
            x, noise = (jnp.tile(a, (1, component.patterns, 1)) for a in (x, noise))
            lines = list(x)
            for position, covariate in enumerate(component.covariates):
                lines[covariate] = jnp.broadcast_to(values[:, position], shape).reshape(-1, rows)
            x, masses = jnp.stack(lines), jnp.broadcast_to(shares * masses[None], shape).reshape(-1, rows)
        return x, masses

    def mean_and_root(self, gamma: tuple[Array, ...], block: Block) -> tuple[Array, Array]:
        """For a normal model: the mean, (p, 1, rows), and a root of the covariance, (p, p, 1, rows or 1)."""
        (component,) = self.components
        model = cast(Normal, component.model)
        params, features = unflatten(gamma[0], component.start), component.features(None, block)
        mean, root = per_point(lambda row: model.mean_and_root(params, row), features)
        # A second design is the variance's; without one, a single row speaks for all.
        if len(component.designs) == 1:
            root = model.mean_and_root(params, features[:, 0, 0])[1][:, :, None, None]
        return mean, root
