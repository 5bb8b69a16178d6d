"""A multinomial logit for a covariate with several levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.models import Component
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, FeatureRow, NoiseRow, Scalar, Support, XRow
from drtl_jax.nuisance import binding
from drtl_jax.nuisance.binding import BoundComponent, Context, CovariateSpec, Variable


@dataclass(frozen=True)
class Categorical(CovariateSpec):
    """A multinomial regression for each X that has levels: P(X = level k) ∝ exp(features·γ_k).

    The levels are those seen in the source: text or numbers. For covariates that depend on each other, use `Chain`.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> source["x"] = source.x.rank(pct=True).map(lambda share: "abc"[int(2.99 * share)])
        >>> list(drtl.fit("y ~ x + z2", source, target, covariate_model=drtl.Categorical()).params.index)
        ['Intercept', 'x[T.b]', 'x[T.c]', 'z2']
    """

    formula: str | None = None

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        features = context.features(self.formula, given=given)
        bound = []
        for variable in variables:
            levels = binding.levels(variable)
            start = np.zeros((len(levels) - 1, features.design.size))
            component = Component(
                _Softmax(levels), (features.design,), start, (variable.position,), 0, len(levels), has_slopes=True
            )
            names = variable.labels or [f"{level:g}" for level in levels]
            labels = [f"{variable.name}[{name}] ~ {term}" for name in names[1:] for term in features.names]
            bound.append(BoundComponent(component, binding.title("multinomial logit", features, [variable]), labels))
        return bound


@pytree
class _Softmax:
    levels: Float[Array, "levels"]

    def _log_masses(self, params: Float[Array, "contrasts features"], features: FeatureRow) -> Float[Array, "levels"]:
        return jax.nn.log_softmax(jnp.concatenate([jnp.zeros(1), params @ features]))

    def log_density(self, params: Float[Array, "contrasts features"], x: XRow, features: FeatureRow) -> Scalar:
        return jnp.where(self.levels == x[0], self._log_masses(params, features), 0.0).sum()

    def nodes(self, params: Float[Array, "contrasts features"], features: FeatureRow, noise: NoiseRow) -> Support:
        return jnp.asarray(self.levels)[:, None], jnp.exp(self._log_masses(params, features))
