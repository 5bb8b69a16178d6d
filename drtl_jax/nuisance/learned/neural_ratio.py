"""A density ratio from a neural classifier of membership."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from drtl_jax.core.types import Array, Scalar
from drtl_jax.nuisance.binding import BoundRatio, Context
from drtl_jax.nuisance.learned import training
from drtl_jax.nuisance.learned.shared import ClassifiedRatio, pool


@dataclass(frozen=True)
class NeuralRatio(ClassifiedRatio):
    """ω from a small network, cross-fitted, trained by AdamW with early stopping.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.
        hidden: the units in each layer.
        learning_rate: of AdamW.
        max_steps: training stops here at the latest, with a warning.
        clip: the largest ratio allowed. Default: none. Any clipping is reported.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, density_ratio=drtl.NeuralRatio()).params.round(1)
        Intercept   -1.2
        x            1.8
        z2           1.9
        z3          -0.6
        Name: estimate, dtype: float64
    """

    formula: str | None = None
    hidden: tuple[int, ...] = (32, 32)
    learning_rate: float = 0.005
    max_steps: int = 10_000
    clip: float | None = None

    def __post_init__(self) -> None:
        training.check_settings(self)

    def _bind(self, context: Context) -> BoundRatio:
        rows = pool(context, self.formula, ratio=True, standardise=True)
        folds = context.folds()
        labels = np.tile(rows.in_target, (folds.total, 1))
        share = rows.in_target.mean()
        bias = np.log([share / (1 - share)])
        everyone = np.ones(len(rows.values), bool)
        log_odds = training.out_of_fold(rows, folds, everyone, labels, _cross_entropy, bias, self)[:, 0]
        with np.errstate(over="ignore"):
            return self._from_odds(context, rows, np.exp(log_odds), "a neural network")


def _cross_entropy(output: Float[Array, "outputs"], in_target: Scalar) -> Scalar:
    return jax.nn.softplus(output[0]) - in_target * output[0]
