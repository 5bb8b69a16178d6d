"""A multivariate normal model for continuous covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core import linalg, scales
from drtl_jax.core.design import Design
from drtl_jax.core.models import Component
from drtl_jax.core.scales import Scale, Scales
from drtl_jax.core.tree import is_traced, pytree, static
from drtl_jax.core.types import Array, FeatureRow, NoiseRow, Scalar, Support, XRow
from drtl_jax.errors import DataError
from drtl_jax.nuisance import binding
from drtl_jax.nuisance.binding import BoundComponent, Context, CovariateSpec, Variable, spelt_model


@dataclass(frozen=True)
class Gaussian(CovariateSpec):
    """X is normal given Y and Z: X ~ N(Bᵀ features, Σ), with a full Σ, by maximum likelihood.

    Args:
        formula: the features, as a formula's right side in Y and Z. The default, or ".", is Y plus the terms in Z.
        log: whether the model is for log X.
        variance: a formula for the log of the variance. Default: it is constant.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, covariate_model=drtl.Gaussian(". + I(z2**2)")).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.8
        z3          -0.6
        Name: estimate, dtype: float64
    """

    formula: str | None = None
    log: bool = False
    variance: str | None = None

    def _formulas(self) -> list[str]:
        return [formula for formula in (self.formula, self.variance) if formula is not None]

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        return self._bind_on(["log" if self.log else "identity"] * len(variables), context, variables, given)

    def _bind_on(
        self, each: Sequence[Scale], context: Context, variables: Sequence[Variable], given: Sequence[Variable]
    ) -> list[BoundComponent]:
        """With `each` covariate on a scale of its own."""
        binding.require_numbers("Gaussian", variables)
        xp = jnp if is_traced([variable.values for variable in variables]) else np
        for variable in variables:
            if self.log and xp is np and variable.values.min() <= 0:
                raise DataError(
                    f"{spelt_model('Gaussian(log=True)', 'log-gaussian')} needs positive values, "
                    f"and '{variable.name}' goes down to {variable.values.min():g}. "
                    f"Use {spelt_model('Tilting()', 'tilting')}, which keeps to the values observed."
                )
        on = scales.simplest(each)
        columns_on_scale = [
            scales.onto(scales.simplest([its_scale]), variable.values[None])[0]
            for its_scale, variable in zip(each, variables, strict=True)
        ]
        centre = xp.array([column.mean() for column in columns_on_scale])
        scale = xp.array([column.std() for column in columns_on_scale])

        mean = context.features(self.formula, given=given)
        designs: tuple[Design, ...] = (mean.design,)
        spread_names: list[str] = []
        title = binding.title(
            "log-Gaussian" if self.log else "Gaussian", mean, variables if self.log else _renamed(variables, each)
        )
        if self.variance is not None:
            spread = context.variance_features(self.variance, given)
            designs = mean.design, spread.design
            spread_names = spread.names[1:]
            title += f"; variance on {self.variance}"
        p = len(variables)
        names = [variable.name for variable in variables]
        triangle = [(row, column) for row in range(p) for column in range(row + 1)]
        identity = np.array([float(row == column) for row, column in triangle])
        start = _Params(np.zeros((p, len(mean.names))), identity, np.zeros((p, len(spread_names))))
        component = Component(
            _Normal(centre, scale, on),
            designs,
            start,
            binding.positions(variables),
            dimension=p,
            convex=self.variance is None,
            has_slopes=True,
            normal=True,
            scales=on,
            second_moments=self.variance is None,
        )
        labels = [f"{name} ~ {term}" for name in names for term in mean.names]
        labels += [f"precision({names[i]}, {names[j]})" for i, j in triangle]
        labels += [f"log sd({name}) ~ {term}" for name in names for term in spread_names]
        return [BoundComponent(component, title, labels)]


def _renamed(variables: Sequence[Variable], each: Sequence[Scale]) -> list[Variable]:
    pairs = zip(variables, each, strict=True)
    return [
        variable if scale == "identity" else variable._replace(name=f"{scale}({variable.name})")
        for variable, scale in pairs
    ]


class _Params(NamedTuple):
    """W x − slopes · features is standard normal. Unlike in (B, Σ), the likelihood is concave in these."""

    slopes: Float[Array, "covariates mean_features"]  # W Bᵀ
    whitening: Float[Array, "triangle"]  # the lower triangle of W, where WᵀW = Σ⁻¹
    log_sd: Float[Array, "covariates variance_terms"]  # slopes on the variance formula's terms

    @property
    def matrix(self) -> Float[Array, "covariates covariates"]:
        p = len(self.slopes)
        if p == 1:
            return self.whitening[None]
        rows, columns = np.indices((p, p))
        return jnp.tril(self.whitening[rows * (rows + 1) // 2 + np.minimum(rows, columns)])

    @property
    def log_determinant(self) -> Scalar:
        ends_of_rows = np.cumsum(1 + np.arange(len(self.slopes))) - 1
        return sum(jnp.log(self.whitening[place]) for place in ends_of_rows.tolist())

    @property
    def to_noise(self) -> Float[Array, "covariates statistics"]:
        return jnp.concatenate([self.matrix, -self.slopes], axis=1)


@pytree
class _Normal:
    centre: XRow
    scale: XRow
    on: Scales = static()

    def standardised(self, x: XRow) -> XRow:
        return (scales.onto(self.on, x) - self.centre) / self.scale

    def _log_sd(self, params: _Params, features: FeatureRow) -> XRow:
        terms = features[params.slopes.shape[1] + 1 :]  # the variance formula's, less its intercept
        return params.log_sd @ terms if params.log_sd.size else jnp.zeros(len(self.scale))

    def log_density(self, params: _Params, x: XRow, features: FeatureRow) -> Scalar:
        log_sd = self._log_sd(params, features)
        residual = params.matrix @ self.standardised(x) - params.slopes @ features[: params.slopes.shape[1]]
        noise = residual * jnp.exp(-log_sd)
        # Python's sum fuses with its neighbours; a reduction would first transpose the block.
        return params.log_determinant - sum(log_sd + noise**2 / 2)

    def mean_and_root(
        self, params: _Params, features: FeatureRow
    ) -> tuple[XRow, Float[Array, "covariates covariates"]]:
        colouring = self.scale[:, None] * linalg.triangular_inverse(params.matrix)
        mean = self.centre + (colouring @ params.slopes) @ features[: params.slopes.shape[1]]
        if not params.log_sd.size:
            return mean, colouring
        return mean, colouring * jnp.exp(self._log_sd(params, features))[None]

    def nodes(self, params: _Params, features: FeatureRow, noise: NoiseRow) -> Support:
        mean, root = self.mean_and_root(params, features)
        return scales.back_from(self.on, mean + root @ noise)[None], jnp.ones(1)

    def log_likelihood(self, params: _Params, moments: Float[Array, "statistics statistics"]) -> Scalar:
        to_noise = params.to_noise
        return params.log_determinant - ((to_noise @ moments) * to_noise).sum() / 2
