"""A density ratio from a logistic regression of membership."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core.models import Ratio
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Eta, FeatureRow, Scalar
from drtl_jax.nuisance.binding import BoundRatio, Context, RatioSpec, title


@dataclass(frozen=True)
class LogisticRatio(RatioSpec):
    """ω = the odds of being in the target, times n / N, from a logistic regression on the pooled rows.

    It has the form of `ExponentialTilt`, but is fitted by likelihood and so does not balance the features
    exactly. `formula` is the right-hand side of a formula in Y and Z; the default is Y plus the terms in Z.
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
