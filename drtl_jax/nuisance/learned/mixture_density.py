"""A mixture density network, for a skewed or multimodal covariate."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.models import Component
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, FeatureRow, NoiseRow, Scalar, Support, Vector, XRow
from drtl_jax.errors import DataError, settle_count, worded
from drtl_jax.nuisance import binding
from drtl_jax.nuisance.binding import BoundComponent, Context, CovariateSpec, Variable
from drtl_jax.nuisance.learned import training
from drtl_jax.nuisance.learned.shared import pool

_SMALLEST_SD = 0.01  # as a share of X's SD; without a floor, a component can collapse on a repeated value


@dataclass(frozen=True)
class MixtureDensity(CovariateSpec):
    """X is a mixture of normals whose weights, means and spreads come from a small network, cross-fitted.

    It is trained by AdamW with early stopping. Several covariates are independent within a component.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.
        components: how many normals.
        hidden: the units in each layer.
        learning_rate: of AdamW.
        max_steps: training stops here at the latest, with a warning.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, covariate_model=drtl.MixtureDensity()).params.round(1)
        Intercept   -1.2
        x            1.8
        z2           1.9
        z3          -0.6
        Name: estimate, dtype: float64
    """

    formula: str | None = None
    components: int = 3
    hidden: tuple[int, ...] = (32, 32)
    learning_rate: float = 0.005
    max_steps: int = 10_000

    def __post_init__(self) -> None:
        settle_count(self, "components", 1, 1000)
        training.check_settings(self)

    def _is_learned(self) -> bool:
        return True

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        if discrete := [variable.name for variable in variables if variable.kind != "continuous"]:
            raise DataError(
                f"{worded('MixtureDensity', '--neural')} is for continuous covariates, not '{discrete[0]}'. "
                f"Use {worded('LearnedCovariates()', '--learned')}."
            )
        rows = pool(context, self.formula, ratio=False, standardise=True, given=given)
        folds = context.folds()
        x = np.array([variable.values for variable in variables]).T
        p = len(variables)
        count = self.components
        trained = [x[folds.outer.source != fold] for fold in range(folds.total)]
        centres = np.array([part.mean(axis=0) for part in trained])
        scales = np.array([part.std(axis=0) for part in trained])
        labels = np.pad((x - centres[:, None]) / scales[:, None], [(0, 0), (0, rows.in_target.sum()), (0, 0)])
        # The means start apart, or the components would stay identical.
        bias = np.r_[np.zeros(count), np.repeat(np.linspace(-1, 1, count + 2)[1:-1], p), np.zeros(count * p)]
        outputs = training.out_of_fold(rows, folds, ~rows.in_target, labels, _negative_log_likelihood, bias, self)

        logits, means, spreads = np.split(outputs, [count, count * (1 + p)], axis=1)
        centre, scale = (np.tile(values[rows.fold], count) for values in (centres, scales))
        columns = np.hstack([logits, centre + scale * means, scale * (_SMALLEST_SD + np.logaddexp(0, spreads))])
        component = Component(
            _Mixture(), (rows.store(context, columns),), np.zeros(0), binding.positions(variables), p, count
        )
        return [BoundComponent(component, binding.title("a mixture density network", rows.features, variables), [])]


def _parts(
    values: Float[Array, "outputs"], p: int
) -> tuple[Float[Array, "components"], Float[Array, "components covariates"], Float[Array, "components covariates"]]:
    count = len(values) // (1 + 2 * p)
    means, spreads = values[count:].reshape(2, count, p)
    return values[:count], means, spreads


def _negative_log_likelihood(outputs: Float[Array, "outputs"], x: XRow) -> Scalar:
    logits, means, spreads = _parts(outputs, len(x))
    sds = _SMALLEST_SD + jax.nn.softplus(spreads)
    densities = -(((x[None] - means) / sds) ** 2 / 2 + jnp.log(sds)).sum(axis=1)
    return -jax.nn.logsumexp(jax.nn.log_softmax(logits) + densities)


@pytree
class _Mixture:
    """A row's features are its components' logits, means and standard deviations."""

    def log_density(self, params: Vector, x: XRow, features: FeatureRow) -> Scalar:
        return jnp.zeros(())  # nothing is left to estimate

    def nodes(self, params: Vector, features: FeatureRow, noise: NoiseRow) -> Support:
        logits, means, sds = _parts(features, len(noise))
        return means + sds * noise[None], jax.nn.softmax(logits)
