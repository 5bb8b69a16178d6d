"""Density ratios from a logistic regression of membership."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core.models import Ratio
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Eta, FeatureRow, Scalar
from drtl_jax.nuisance.binding import BoundRatio, Context, RatioSpec, title

_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class LogisticRatio(RatioSpec):
    """Weights ω = the odds of being in the target, times n / N, from a logistic regression on the pooled rows.

    It has the form of `ExponentialTilt`, but is fitted by likelihood and so does not balance the features exactly.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, density_ratio=drtl.LogisticRatio()).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.8
        z3          -0.6
        Name: estimate, dtype: float64
    """

    formula: str | None = None

    def _bind(self, context: Context) -> BoundRatio:
        features = context.features(self.formula, ratio=True)
        source, target = context.sizes
        model = Ratio(
            Membership(np.float64(target / source)), features.design, np.zeros(features.design.size), has_slopes=True
        )
        return BoundRatio(model, title("logistic regression of membership", features), features.names)


@pytree
class Membership:
    prior_odds: Scalar  # N / n

    def ratio(self, params: Eta, features: FeatureRow) -> Scalar:
        return jnp.exp(params @ features)

    def source_loss(self, params: Eta, features: FeatureRow) -> Scalar:
        return jax.nn.softplus(params @ features + jnp.log(self.prior_odds)) / self.prior_odds

    def target_loss(self, params: Eta, features: FeatureRow) -> Scalar:
        return jax.nn.softplus(-(params @ features) - jnp.log(self.prior_odds))


@dataclass(frozen=True)
class RakingStart(LogisticRatio):
    """Raking's default. If the source lies within the target, ω is inverse to the chance of having X."""

    def _bind(self, context: Context) -> BoundRatio:
        if not context.nested:
            return super()._bind(context)
        features = context.features(self.formula, ratio=True)
        source, target = context.weights
        size = features.design.size
        # A design may measure all of some group, such as the cases. The ridge keeps that log-odds finite.
        model = Ratio(
            HavingX(np.float64(source.sum() / target.sum())),
            features.design,
            np.zeros(size),
            has_slopes=True,
            penalty=np.full(size, _NEGLIGIBLE),
        )
        return BoundRatio(model, title("inverse chance of having X, by logistic regression", features), features.names)


@pytree
class HavingX:
    """The logistic likelihood of all the target's rows, with its term for those that have X summed over the source."""

    share: Scalar  # of the target that has X

    def _log_odds(self, params: Eta, features: FeatureRow) -> Scalar:
        return params @ features + jnp.log(self.share / (1 - self.share + _NEGLIGIBLE))

    def ratio(self, params: Eta, features: FeatureRow) -> Scalar:
        return self.share * (1 + jnp.exp(-self._log_odds(params, features)))

    def source_loss(self, params: Eta, features: FeatureRow) -> Scalar:
        return -self.share * self._log_odds(params, features)

    def target_loss(self, params: Eta, features: FeatureRow) -> Scalar:
        return jax.nn.softplus(self._log_odds(params, features))
