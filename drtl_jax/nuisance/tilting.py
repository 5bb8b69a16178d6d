"""The paper's conditional exponential-tilting model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.design import Design
from drtl_jax.core.models import Component
from drtl_jax.core.tree import is_traced, pytree, static
from drtl_jax.core.types import Array, FeatureRow, NoiseRow, Scalar, Support, XRow
from drtl_jax.core.user_code import UserCode, shaped, user_code
from drtl_jax.errors import DataError, listed, settle_count
from drtl_jax.nuisance import binding
from drtl_jax.nuisance.binding import BoundComponent, Context, CovariateSpec, Variable
from drtl_jax.nuisance.compression import compress

Basis = Callable[[XRow, Scalar, FeatureRow], Float[Array, "..."]]
_PROBE_ROWS = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Tilting(CovariateSpec):
    """q(x | y, z) ∝ exp(h(x, y, z)·γ) · reference(x), by maximum likelihood.

    Args:
        basis: h, a JAX function of one observation in the user's units: x of (p,), the outcome y, and z, the row of
            `formula` with its intercept first. Default: x times each feature, and x's squares.
        formula: default: the terms in Z, and for the default basis Y as well.
        reference: points of (points,) or (points, p), or a pair (points, masses). Default: the source's own
            distribution of X. It is held fixed in the sandwich and the bootstrap.
        points: the most points that the default reference is compressed to.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, covariate_model=drtl.Tilting()).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.8
        z3          -0.6
        Name: estimate, dtype: float64
    """

    basis: Basis | None = None
    formula: str | None = None
    reference: Any = None
    points: int = 64

    def __post_init__(self) -> None:
        settle_count(self, "points", 2)
        if self.basis is not None and not callable(self.basis):
            raise DataError("Tilting's first argument is a function h(x, y, z). Pass a formula as formula=.")

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        binding.require_numbers("Tilting", variables)
        if is_traced((context.weights, [variable.values for variable in variables])):
            raise DataError("Tilting reads its support from the data, which are traced here. Use drtl.fit.")
        x = np.array([variable.values for variable in variables]).T
        p = len(variables)
        support, masses = compress(x, context.weights.source, self.points) if self.reference is None else self._given(p)
        features = context.features(self.formula, given=given, outcome=self.basis is None)
        designs: tuple[Design, ...] = (features.design,)
        basis = None
        rows = features.standardised()
        if self.basis is not None:
            outcome = context.outcome_feature()
            size = features.design.size
            designs = outcome.design, dataclasses.replace(features.design, centre=np.zeros(size), scale=np.ones(size))
            rows = np.vstack([outcome.source_values(), features.source_values()])
            basis = user_code(self.basis, _call_basis, [shaped(p), shaped(size + 1)], "Tilting's basis")

        model = _Tilted(support, np.log(masses), x.mean(axis=0), x.std(axis=0), 1.0, basis)
        names = [variable.name for variable in variables]
        labels = [f"{name} ~ {term}" for name in names for term in features.names]
        labels += [f"{names[i]} * {names[j]}" for i, j in zip(*np.triu_indices(p), strict=True)]
        labels = labels if basis is None else [f"h[{index}]" for index in range(basis.output.size)]
        model = dataclasses.replace(model, basis_scale=_basis_scale(model, rows, labels))
        # The likelihood is concave, but so flat in places that Newton's method needs a good start.
        component = Component(
            model, designs, np.zeros(len(labels)), binding.positions(variables), 0, len(masses), convex=False
        )
        return [BoundComponent(component, binding.title("tilting", features, variables), labels)]

    def _given(self, p: int) -> Support:
        if isinstance(self.reference, tuple) and len(self.reference) == 2 and np.ndim(self.reference[0]) > 0:
            support, masses = (np.asarray(part, float) for part in self.reference)
        else:
            support = np.asarray(self.reference, float)
            masses = np.ones(support.shape[:1])
        support = support[:, None] if support.ndim == 1 else support
        usable = np.isfinite(support.sum() + masses.sum()) and (masses >= 0).all() and (masses > 0).sum() > 1
        if support.shape != (*masses.shape, p) or not usable:
            raise DataError(
                f"Tilting's reference needs two or more finite points of {p} coordinate(s), and for each a mass "
                "of at least 0. Pass the points, or (points, masses)."
            )
        return support[masses > 0], masses[masses > 0] / masses.sum()


def _call_basis(basis: Basis, x: XRow, features: FeatureRow) -> Float[Array, "basis_terms"]:
    return jnp.asarray(basis(x, features[0], features[1:]), float).ravel()


@pytree
class _Tilted:
    support: Float[Array, "points covariates"]
    log_masses: Float[Array, "points"]
    centre: XRow
    scale: XRow
    basis_scale: Float[Array, "basis_terms"] | float
    basis: UserCode[Basis] | None = static()

    def h(self, x: XRow, features: FeatureRow) -> Float[Array, "basis_terms"]:
        if self.basis is not None:
            return _call_basis(self.basis.get(), x, features)
        x = jnp.asarray((x - self.centre) / self.scale)
        return jnp.concatenate([jnp.outer(x, jnp.asarray(features)).ravel(), jnp.outer(x, x)[np.triu_indices(len(x))]])

    def _tilts(
        self, params: Float[Array, "basis_terms"], x: Float[Array, "points covariates"], features: FeatureRow
    ) -> Float[Array, "points"]:
        return jax.vmap(self.h, (0, None))(x, features) @ (params / self.basis_scale)

    def log_density(self, params: Float[Array, "basis_terms"], x: XRow, features: FeatureRow) -> Scalar:
        normaliser = jax.nn.logsumexp(self.log_masses + self._tilts(params, self.support, features))
        return self._tilts(params, x[None], features)[0] - normaliser

    def nodes(self, params: Float[Array, "basis_terms"], features: FeatureRow, noise: NoiseRow) -> Support:
        return jnp.asarray(self.support), jax.nn.softmax(self.log_masses + self._tilts(params, self.support, features))


@jax.jit
def _basis_covariance(model: _Tilted, rows: Float[Array, "features rows"]) -> Float[Array, "basis_terms basis_terms"]:
    """The mean covariance of h over x under the reference: the information at γ = 0."""
    values = jax.vmap(jax.vmap(model.h, (0, None)), (None, 1))(model.support, rows)
    masses = jnp.exp(model.log_masses)
    centred = values - values[:, :1]
    centred -= (masses @ centred)[:, None]
    return jnp.einsum("k,nki,nkj->ij", masses, centred, centred) / rows.shape[1]


def _basis_scale(model: _Tilted, rows: Float[Array, "features rows"], labels: list[str]) -> Float[Array, "basis_terms"]:
    # The rows at each feature's extremes are included, so that a rare level is seen.
    chosen = np.r_[rows.argmin(axis=1), rows.argmax(axis=1), np.linspace(0, rows.shape[1] - 1, _PROBE_ROWS).astype(int)]
    scale = np.sqrt(np.diagonal(np.asarray(_basis_covariance(model, rows[:, chosen]))))
    if not np.isfinite(scale).all():
        raise DataError("Tilting's basis is NaN or infinite at some reference points. Guard any log or division.")
    if not scale.all():
        raise DataError(
            f"{listed(np.array(labels)[scale == 0])} of Tilting's basis does not vary with x, so it cancels "
            "from the model. Remove it."
        )
    return scale
