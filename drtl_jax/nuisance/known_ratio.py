"""A density ratio that the user supplies."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.models import Ratio
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, Eta, FeatureRow, Scalar
from drtl_jax.errors import DataError, Kind, warn, worded
from drtl_jax.nuisance.binding import BoundRatio, Context, RatioSpec


@dataclass(frozen=True, eq=False)
class KnownRatio(RatioSpec):
    """Weights ω that are known by design, and are treated as free of error.

    For X in part of one frame, give 1 / each row's sampling fraction. These are always normalised.

    Args:
        values: the name of a source column, or an array in the source's row order.
        normalise: True if they are known only up to a factor, which is then estimated so that their mean is one.

    Examples:
        >>> cohort, _ = drtl.datasets.simulated()
        >>> cohort["x"] = cohort.x.mask((cohort.y == 1) & (cohort.index % 2 == 0))  # measured in half of the cases
        >>> cohort["ratio"] = 1 + cohort.y
        >>> drtl.fit("y ~ x + z2 + z3", cohort, density_ratio=drtl.KnownRatio("ratio")).params.round(2)
        Intercept   -1.89
        x            1.73
        z2           1.84
        z3          -0.66
        Name: estimate, dtype: float64
    """

    values: Any
    normalise: bool = False

    def _source_columns(self) -> list[str]:
        return [self.values] if isinstance(self.values, str) else []

    def _is_normalised(self, nested: bool) -> bool:
        return self.normalise or nested

    def _bind(self, context: Context) -> BoundRatio:
        named = isinstance(self.values, str)
        values = context.source_column(self.values) if named else context.kept(self.values)
        if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
            raise DataError("Known ratios must be finite, at least 0 and not all 0. Correct them.")
        weights = context.weights.source / context.weights.source.sum()
        mean = float(weights @ values)
        normalise = self._is_normalised(context.nested)
        if context.nested and values.min() < values.max() <= 1:
            message = "The known ratios are all at most 1, as sampling fractions are. A ratio is 1 / the fraction."
            if not self.normalise:
                raise DataError(f"{message} Give those.")
            warn(Kind.WORKING_MODEL, f"{message} If you gave the fractions, the estimates are wrong.")
        if not normalise and abs(mean - 1) > max(0.05, 4 * float(np.linalg.norm(weights * (values - mean)))):
            warn(
                Kind.WORKING_MODEL,
                f"The known ratios have mean {mean:.3g} in the source, where a density ratio has mean 1. "
                f"If they are known only up to a factor, {worded('pass normalise=True', 'divide them by that mean')}.",
            )
        labels = ["log factor"] if normalise else []
        log_factor = np.full(len(labels), -np.log(mean))
        model = stored_ratio(context, values, np.ones(len(context.weights.target)), log_factor)
        title = f"known, from {self.values}" if named else "known"
        if normalise:
            title += ", normalised"
        return BoundRatio(model, title, labels)


def stored_ratio(
    context: Context, source: Float[Array, "source_rows"], target: Float[Array, "target_rows"], log_factor: Eta
) -> Ratio:
    """Ratios read from the table, times exp(log_factor) if that has an entry to estimate."""
    return Ratio(_Stored(), context.store(source[None], target[None]), log_factor)


@pytree
class _Stored:
    def ratio(self, params: Eta, features: FeatureRow) -> Scalar:
        return features[0] * jnp.exp(params.sum())

    def source_loss(self, params: Eta, features: FeatureRow) -> Scalar:
        return self.ratio(params, features)

    def target_loss(self, params: Eta, features: FeatureRow) -> Scalar:
        return -params.sum()
