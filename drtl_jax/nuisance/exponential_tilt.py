"""The paper's density ratio."""

from dataclasses import dataclass

import numpy as np

from drtl_jax.core.models import Ratio
from drtl_jax.core.tree import exp, pytree
from drtl_jax.core.types import Eta, FeatureRow, Scalar
from drtl_jax.nuisance.binding import BoundRatio, Context, RatioSpec, title


@dataclass(frozen=True)
class ExponentialTilt(RatioSpec):
    """Weights ω = exp(features·η), with η such that the weighted source has the target's means of the features.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, density_ratio=drtl.ExponentialTilt(". + y:z3")).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.9
        z3          -0.6
        Name: estimate, dtype: float64
    """

    formula: str | None = None

    def _bind(self, context: Context) -> BoundRatio:
        features = context.features(self.formula, ratio=True)
        model = Ratio(Tilt(), features.design, np.zeros(features.design.size), has_slopes=True)
        return BoundRatio(model, title("exponential tilt", features), features.names)


@pytree
class Tilt:
    def ratio(self, params: Eta, features: FeatureRow) -> Scalar:
        return exp(params @ features)

    def source_loss(self, params: Eta, features: FeatureRow) -> Scalar:
        return exp(params @ features)

    def target_loss(self, params: Eta, features: FeatureRow) -> Scalar:
        return -(params @ features)
