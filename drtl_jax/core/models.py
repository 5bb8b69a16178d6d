"""Nuisance models joined to their features. A model is written for one row; these classes apply it to a block."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from drtl_jax.core.design import Design, join, take
from drtl_jax.core.integration import Noise
from drtl_jax.core.sample import Block, Sample, per_point
from drtl_jax.core.scales import Scales
from drtl_jax.core.tree import flatten, pytree, static, unflatten
from drtl_jax.core.types import (
    Array,
    Eta,
    FeatureRow,
    Gamma,
    Masses,
    NoiseRow,
    Pair,
    PerRow,
    Points,
    PyTree,
    Root,
    Scalar,
    Support,
    Vector,
    XRow,
)

FeatureValues = Float[Array, "features #nodes #rows"]


class RatioFunctions(Protocol):
    """ω(y, z; η), where η minimises the mean source loss plus the mean target loss."""

    def ratio(self, params: PyTree, features: FeatureRow) -> Scalar: ...
    def source_loss(self, params: PyTree, features: FeatureRow) -> Scalar: ...
    def target_loss(self, params: PyTree, features: FeatureRow) -> Scalar: ...


class Conditional(Protocol):
    """q(x | y, z; γ), where γ maximises the source's likelihood."""

    def log_density(self, params: PyTree, x: XRow, features: FeatureRow) -> Scalar: ...

    def nodes(self, params: PyTree, features: FeatureRow, noise: NoiseRow) -> Support:
        """Values of x and their masses, given standard normal noise."""


class Normal(Protocol):
    """A model under which X is normal, which opens the tuned path."""

    def mean_and_root(
        self, params: PyTree, features: FeatureRow
    ) -> tuple[XRow, Float[Array, "covariates covariates"]]: ...


class SecondMoments(Protocol):
    """A model whose likelihood needs only the second moments of (standardised x, features): one pass over the rows."""

    def standardised(self, x: XRow) -> XRow: ...
    def log_likelihood(self, params: PyTree, moments: Float[Array, "statistics statistics"]) -> Scalar: ...


def ridge(penalty: Vector | None, params: Vector) -> Scalar:
    """Added to the loss of every source row, and so once to their mean."""
    return 0.0 if penalty is None else penalty @ params**2 / 2


@pytree
class Ratio:
    model: RatioFunctions
    design: Design
    start: PyTree
    convex: bool = static(default=True)
    has_slopes: bool = static(default=False)  # features enter only as params @ features
    penalty: Eta | None = None  # a ridge on each parameter

    def _apply(self, function: Callable[[PyTree, FeatureRow], Scalar], eta: Eta, block: Block) -> PerRow:
        return jnp.asarray(jax.vmap(function, (None, 1))(unflatten(eta, self.start), self.design.z_part(block.columns)))

    def __call__(self, eta: Eta, block: Block) -> PerRow:
        return self._apply(self.model.ratio, eta, block)

    def losses(self, eta: Eta, block: Block) -> PerRow:
        if not block.in_source:
            return self._apply(self.model.target_loss, eta, block)
        return self._apply(self.model.source_loss, eta, block) + ridge(self.penalty, eta)

    def samples(self, both: Pair[Sample]) -> list[Sample]:
        """The samples that the model is fitted on."""
        return [both.source, both.target]

    @property
    def as_fitted(self) -> "Ratio":
        return self


@pytree
class Ratios:
    """A density ratio for each of several sources, whose rows lie in one sample.

    A mean over that sample is Σ share_k · mean_k. With ω = ω_k · mix_k / share_k, a weighted one is
    Σ mix_k · mean_k[ω_k f].
    """

    each: tuple[Ratio, ...]
    membership: int = static()  # the table's column that numbers each row's source
    shares: Float[Array, "sources"]  # of the sample's weight
    mix: Float[Array, "sources"]  # how much each source's correction counts

    @property
    def start(self) -> PyTree:
        return tuple(ratio.start for ratio in self.each)

    @property
    def convex(self) -> bool:
        return all(ratio.convex for ratio in self.each)

    @property
    def as_fitted(self) -> "Ratios":
        """Each source's own ω, whatever the mix."""
        return dataclasses.replace(self, mix=self.shares)

    def _each_with_its_eta(self, eta: Eta) -> list[tuple[Ratio, Eta]]:
        return [(ratio, flatten(part)) for ratio, part in zip(self.each, unflatten(eta, self.start), strict=True)]

    def _for_each_rows_source(self, by_source: list[PerRow], block: Block) -> PerRow:
        source = block.columns[self.membership]
        return jnp.asarray(sum(jnp.where(source == k, values, 0.0) for k, values in enumerate(by_source)))

    def __call__(self, eta: Eta, block: Block) -> PerRow:
        factors = self.mix / self.shares
        ratios = [factors[k] * ratio(eta_k, block) for k, (ratio, eta_k) in enumerate(self._each_with_its_eta(eta))]
        return self._for_each_rows_source(ratios, block)

    def losses(self, eta: Eta, block: Block) -> PerRow:
        """Their means add up to Σ share_k · (source k's loss), so each η_k is as that source alone would give it."""
        losses = [ratio.losses(eta_k, block) for ratio, eta_k in self._each_with_its_eta(eta)]
        return self._for_each_rows_source(losses, block) if block.in_source else self.shares @ jnp.stack(losses)

    def samples(self, both: Pair[Sample]) -> list[Sample]:
        return [both.source, both.target]


@pytree
class _One:
    def ratio(self, params: PyTree, features: FeatureRow) -> Scalar:
        return jnp.ones(())

    source_loss = target_loss = ratio


UNIT_RATIO = Ratio(_One(), Design(np.zeros(0), np.zeros(0), ()), np.zeros(0))  # it leaves the source as it is


class Weighting(NamedTuple):
    """ω, as weights for the fit of a covariate model."""

    ratio: Ratio | Ratios
    eta: Eta
    strength: Scalar  # from 0, for equal weights, to 1

    def of(self, block: Block) -> PerRow:
        return 1 + self.strength * (self.ratio.as_fitted(self.eta, block) - 1)


@pytree
class Component:
    """The model for some of the missing covariates, given (Y, Z) and those of earlier components."""

    model: Conditional
    designs: tuple[Design, ...]  # joined to give the features
    start: PyTree
    covariates: tuple[int, ...] = static()
    dimension: int = static()  # standard normals that it consumes
    patterns: int = static(default=1)  # values that it enumerates
    convex: bool = static(default=True)
    normal: bool = static(default=False)  # the model is also a `Normal`
    second_moments: bool = static(default=False)  # the model is also a `SecondMoments`
    has_slopes: bool = static(default=False)  # the first design enters only as (the first parameter) @ features
    scales: Scales = static(default=())  # the scales on which X is normal, if the model is a `Normal`
    penalty: Vector | None = None
    weighting: Weighting | None = None

    def emphasis(self, block: Block) -> PerRow:
        """How much each source row counts in the fit, beside its own weight."""
        return jnp.ones(1) if self.weighting is None else self.weighting.of(block)

    def features(self, x: Points, block: Block) -> FeatureValues:
        return join(*(design(x, block.columns) for design in self.designs))

    def observed(self, block: Block) -> tuple[Float[Array, "modelled rows"], Float[Array, "features rows"]]:
        """The covariates that it models, and its features, in a source block."""
        return take(block.x, self.covariates), self.features(block.x[:, None], block)[:, 0]

    def losses(self, gamma: Vector, block: Block) -> PerRow:
        if not block.in_source:
            return jnp.zeros_like(block.weights)
        params = unflatten(gamma, self.start)
        densities = jax.vmap(self.model.log_density, (None, 1, 1))(params, *self.observed(block))
        return ridge(self.penalty, gamma) - self.emphasis(block) * densities

    def samples(self, both: Pair[Sample]) -> list[Sample]:
        """The samples that the model is fitted on."""
        return [both.source]

    def nodes(
        self, gamma: Vector, features: FeatureValues, noise: Noise, hold: bool
    ) -> tuple[Float[Array, "patterns modelled #nodes #rows"], Float[Array, "patterns #nodes #rows"]]:
        """Values and masses.

        With `hold`, derivatives pass through the masses and the values stay still: a step function of
        moving values would wrongly have derivative zero.
        """
        params = unflatten(gamma, self.start)

        def at_one_point(features: FeatureRow, noise: NoiseRow) -> Support:
            if not hold:
                return self.model.nodes(params, features, noise)
            values, masses = lax.stop_gradient(self.model.nodes(params, features, noise))
            density = jax.vmap(self.model.log_density, (None, 0, None))(params, values, features)
            return values, masses * jnp.exp(density - lax.stop_gradient(density))

        return per_point(at_one_point, features, noise)


Nuisance = Ratio | Ratios | Component


class WithSlopes(NamedTuple):
    """Values for each row, and some derivatives by each component's γ."""

    values: Float[Array, "_values rows"]
    by_gamma: tuple[Float[Array, "_derivatives _parameters rows"], ...]


@pytree
class Covariates:
    """The joint model: a chain of components, most often one. For IW the chain is empty."""

    components: tuple[Component, ...]
    strength: Scalar | None = None  # set if it is fitted with a `Weighting`, which makes γ̂ depend on η̂

    def as_fitted(self, ratio: Ratio | Ratios, eta: Eta) -> tuple[Component, ...]:
        """The components, with the losses that γ minimises."""
        if self.strength is None:
            return self.components
        weighting = Weighting(ratio, eta, self.strength)
        return tuple(dataclasses.replace(part, weighting=weighting) for part in self.components)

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

    @property
    def ends_in_a_normal(self) -> bool:
        """Whether X is normal given the pattern of some discrete covariates, with one covariance for all patterns."""
        *discrete, last = self.components
        return last.normal and len(last.designs) == 1 and last.dimension == self.dimension and bool(discrete)

    def root_of_the_normal(self, gamma: Gamma) -> Root:
        """For a model that `ends_in_a_normal`. The discrete covariates' rows are zero."""
        last = self.components[-1]
        params = unflatten(gamma[-1], last.start)
        _, root = cast(Normal, last.model).mean_and_root(params, jnp.zeros(last.designs[0].size))
        placed = np.eye(sum(len(component.covariates) for component in self.components))[:, list(last.covariates)]
        return (placed @ root @ placed.T)[:, :, None, None]

    def nodes(
        self, gamma: Gamma, block: Block, noise: Noise, masses: Masses, hold: bool = False
    ) -> tuple[Float[Array, "covariates all_nodes rows"], Float[Array, "all_nodes rows"]]:
        """Turn a rule for the noise into values of X and their masses."""
        rows = len(block.weights)
        count = sum(len(component.covariates) for component in self.components)
        x = jnp.zeros((count, len(masses), rows))
        for component, params in zip(self.components, gamma, strict=True):
            consumed = noise[: component.dimension] if component.dimension else noise[:0, :1, :1]
            noise = noise[component.dimension :]
            values, shares = component.nodes(params, component.features(x, block), consumed, hold)
            shape = (component.patterns, len(masses), rows)
            x, noise = (jnp.tile(array, (1, component.patterns, 1)) for array in (x, noise))
            columns = list(x)
            for position, covariate in enumerate(component.covariates):
                columns[covariate] = jnp.broadcast_to(values[:, position], shape).reshape(-1, rows)
            x = jnp.stack(columns)
            masses = jnp.broadcast_to(shares * masses[None], shape).reshape(-1, rows)
        return x, masses

    def mean_and_root(self, gamma: Gamma, block: Block) -> tuple[Points, Root]:
        """For a normal model: the mean, and a root of the covariance."""
        (component,) = self.components
        (flat_params,) = gamma
        model = cast(Normal, component.model)
        params = unflatten(flat_params, component.start)
        features = component.features(block.x[:0, None], block)
        mean, root = per_point(lambda row: model.mean_and_root(params, row), features)
        # A second design would model the variance. Without one, every row has the same root as the first.
        if len(component.designs) == 1:
            _, shared = model.mean_and_root(params, features[:, 0, 0])
            root = shared[:, :, None, None]
        return mean, root


class WorkingModels(NamedTuple):
    density_ratio: Ratio | Ratios
    covariate_model: Covariates
