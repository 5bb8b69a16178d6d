"""Independent logistic regressions for two-valued covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.models import Component
from drtl_jax.core.tree import is_traced, pytree
from drtl_jax.core.types import Array, FeatureRow, NoiseRow, Scalar, Support, XRow
from drtl_jax.errors import DataError
from drtl_jax.nuisance import binding
from drtl_jax.nuisance.binding import BoundComponent, Context, CovariateSpec, Variable, spelt_model

MOST_COVARIATES = 12


@dataclass(frozen=True)
class Bernoulli(CovariateSpec):
    """A logistic regression for each two-valued X: logit P(X_j takes its higher value) = features·γ_j.

    Expectations enumerate all 2^p patterns exactly. For covariates that depend on each other, use `Chain`.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> source["x"] = source.x > 0
        >>> drtl.fit("y ~ x + z2 + z3", source, target, covariate_model=drtl.Bernoulli(". + y:z2")).params.round(1)
        Intercept   -0.4
        x            1.4
        z2           0.9
        z3          -0.2
        Name: estimate, dtype: float64
    """

    formula: str | None = None

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        p = len(variables)
        if p > MOST_COVARIATES:
            raise DataError(
                f"Bernoulli would enumerate {2**p:,} patterns of {p} covariates; the limit is "
                f"{2**MOST_COVARIATES:,}. Drop some, or use {spelt_model('covariate_model=Gaussian()', 'gaussian')} "
                "as a working model: DR then rests on the density ratio."
            )
        for variable in variables:
            if variable.kind != "binary" and not is_traced(variable.values):
                raise DataError(
                    f"Bernoulli needs a two-valued covariate, and '{variable.name}' has more values. "
                    f"Use {spelt_model('Categorical()', 'categorical')} for levels, "
                    f"{spelt_model('Gaussian()', 'gaussian')} for numbers, "
                    f"or {spelt_model('Chain(...)', 'chain')} for covariates of mixed type."
                )
        features = context.features(self.formula, given=given)
        low = tuple(variable.values.min() for variable in variables)
        high = tuple(variable.values.max() for variable in variables)
        model = _Logistic(low, high)
        start = np.zeros((p, features.design.size))
        component = Component(model, (features.design,), start, binding.positions(variables), 0, 2**p, has_slopes=True)
        labels = [f"{variable.name} ~ {term}" for variable in variables for term in features.names]
        return [BoundComponent(component, binding.title("Bernoulli", features, variables), labels)]


@pytree
class _Logistic:
    low: tuple[Scalar, ...]
    high: tuple[Scalar, ...]

    def log_density(self, params: Float[Array, "covariates features"], x: XRow, features: FeatureRow) -> Scalar:
        low, high = jnp.array(self.low), jnp.array(self.high)
        # NaN for a third value, which cannot be checked beforehand under a caller's jit.
        sign = jnp.where(x == high, 1.0, jnp.where(x == low, -1.0, jnp.nan))
        return jax.nn.log_sigmoid(sign * (params @ features)).sum()

    def nodes(self, params: Float[Array, "covariates features"], features: FeatureRow, noise: NoiseRow) -> Support:
        p = len(self.low)
        is_high = np.indices((2,) * p).reshape(p, -1).T == 1
        values = jnp.where(is_high, jnp.array(self.high)[None], jnp.array(self.low)[None])
        index = (params @ features)[None]
        return values, jnp.where(is_high, jax.nn.sigmoid(index), jax.nn.sigmoid(-index)).prod(axis=1)
