"""Scores to pass as `score=`. Each is a function `score(beta, y, row)` of one observation.

All accept `offset=` in `drtl.fit`, except `multinomial`.
"""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Float

from drtl_jax.core.types import Array, Beta, Scalar
from drtl_jax.engine.stages.regression import BuiltInScore, Setting, Tuned
from drtl_jax.errors import DataError, listed, spelt, worded

__all__ = ["expectile", "from_loss", "gamma", "huber", "multinomial", "ordinal", "probit", "quantile"]
_MOST_CLASSES = 20

DesignRow = Float[Array, "design_columns"]


@dataclass(frozen=True)
class from_loss:
    """The score whose root minimises `loss(beta, y, row)`: minus its gradient, by `jax.grad`.

    Args:
        loss: a JAX function of one observation, which returns a number.

    Examples:
        >>> score = drtl.scores.from_loss(lambda beta, y, row: (y - row @ beta) ** 2)
        >>> drtl.fit("z2 ~ x + z3", *drtl.datasets.simulated(), score=score).params.round(2)
        Intercept    1.18
        x           -0.90
        z3           0.28
        Name: estimate, dtype: float64
    """

    loss: Callable[..., Scalar]

    def __post_init__(self) -> None:
        object.__setattr__(self, "__signature__", inspect.signature(self.loss))
        object.__setattr__(self, "__name__", f"from the loss {getattr(self.loss, '__name__', '')}".strip())

    def __call__(self, beta: Beta, y: Scalar, row: DesignRow, **offset: Scalar) -> Beta:
        return -jax.grad(self.loss)(beta, y, row, **offset)


@dataclass(frozen=True)
class probit(BuiltInScore):
    """Probit regression by maximum likelihood. `link="probit"` gives the paper's score instead.

    Examples:
        >>> drtl.fit("y ~ x + z2", *drtl.datasets.simulated(), score=drtl.scores.probit()).params.round(2)
        Intercept   -0.29
        x            0.71
        z2           0.85
        Name: estimate, dtype: float64
    """

    link = "probit"

    def __call__(self, beta: Beta, y: Scalar, row: DesignRow, offset: Scalar = 0.0) -> Beta:
        def log_likelihood(index: Scalar) -> Scalar:
            return y * special.log_ndtr(index) + (1 - y) * special.log_ndtr(-index)

        return row * jax.grad(log_likelihood)(row @ beta + offset)


@dataclass(frozen=True)
class gamma(BuiltInScore):
    """Gamma regression with the log link, by maximum likelihood.

    Examples:
        >>> source, target = (rows.assign(cost=2**rows.z2) for rows in drtl.datasets.simulated())
        >>> drtl.fit("cost ~ x + z3", source, target, score=drtl.scores.gamma()).params.round(2)
        Intercept    1.01
        x           -0.67
        z3           0.20
        Name: estimate, dtype: float64
    """

    link = "log"

    def __call__(self, beta: Beta, y: Scalar, row: DesignRow, offset: Scalar = 0.0) -> Beta:
        return row * (y * jnp.exp(-(row @ beta + offset)) - 1)

    def _prepare(self, setting: Setting) -> Tuned:
        if setting.y.min() <= 0:
            raise DataError(
                "Gamma regression needs a positive outcome. "
                f"For one with zeros, use {spelt('link', 'log')} in place of this score."
            )
        start, _ = setting.least_squares(np.log(setting.y))
        return Tuned(self, start)


@dataclass(frozen=True)
class huber(BuiltInScore):
    """Huber regression: residuals count in full up to `threshold`, in the outcome's units.

    The default is 1.345 robust standard deviations of the source's least-squares residuals, to two digits.

    Args:
        threshold: a positive number.

    Raises:
        DataError: if it is not.

    Examples:
        >>> drtl.fit("z2 ~ x + z3", *drtl.datasets.simulated(), score=drtl.scores.huber()).params.round(2)
        Intercept    1.19
        x           -0.91
        z3           0.29
        Name: estimate, dtype: float64
    """

    threshold: float | None = None
    link = "identity"

    def __post_init__(self) -> None:
        _check_positive("threshold", self.threshold)

    def __call__(self, beta: Beta, y: Scalar, row: DesignRow, offset: Scalar = 0.0) -> Beta:
        threshold = _known("threshold", self.threshold)
        return row * jnp.clip(y - row @ beta - offset, -threshold, threshold)

    def _prepare(self, setting: Setting) -> Tuned:
        start, residuals = setting.least_squares(setting.y, quantile=0.5)
        return Tuned(huber(self.threshold or _rounded(1.345 * _robust_sd(residuals))), start)


@dataclass(frozen=True)
class expectile(BuiltInScore):
    """Expectile regression: least squares with weight `tau` on positive residuals and 1 − `tau` on others.

    Args:
        tau: between 0 and 1. One half gives least squares.

    Raises:
        DataError: if it is not.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("z2 ~ x + z3", source, target, score=drtl.scores.expectile(0.8)).params.round(2)
        Intercept    1.54
        x           -0.88
        z3           0.26
        Name: estimate, dtype: float64
    """

    tau: float = 0.5
    link = "identity"

    def __post_init__(self) -> None:
        _check_tau(self.tau)

    def __call__(self, beta: Beta, y: Scalar, row: DesignRow, offset: Scalar = 0.0) -> Beta:
        residual = y - row @ beta - offset
        return row * residual * jnp.where(residual > 0, self.tau, 1 - self.tau)

    def _prepare(self, setting: Setting) -> Tuned:
        start, _ = setting.least_squares(setting.y)
        return Tuned(self, start)


@dataclass(frozen=True)
class quantile(BuiltInScore):
    """Quantile regression, smoothed by a normal kernel of standard deviation `bandwidth` in the outcome's units.

    The default is ((k + log n) / n)^0.4 robust standard deviations of the source's least-squares residuals,
    for k coefficients and n source rows, to two digits.

    Args:
        tau: the quantile, between 0 and 1.
        bandwidth: a positive number.

    Raises:
        DataError: if either is out of its range.

    Examples:
        >>> drtl.fit("z2 ~ x + z3", *drtl.datasets.simulated(), score=drtl.scores.quantile(0.5)).params.round(2)
        Intercept    1.19
        x           -0.92
        z3           0.32
        Name: estimate, dtype: float64
    """

    tau: float = 0.5
    bandwidth: float | None = None
    link = "identity"

    def __post_init__(self) -> None:
        _check_tau(self.tau)
        _check_positive("bandwidth", self.bandwidth)

    def __call__(self, beta: Beta, y: Scalar, row: DesignRow, offset: Scalar = 0.0) -> Beta:
        return row * (self.tau - special.ndtr((row @ beta + offset - y) / _known("bandwidth", self.bandwidth)))

    def _prepare(self, setting: Setting) -> Tuned:
        start, residuals = setting.least_squares(setting.y, quantile=self.tau)
        rate = ((len(start) + np.log(len(residuals))) / len(residuals)) ** 0.4
        return Tuned(quantile(self.tau, self.bandwidth or _rounded(rate * _robust_sd(residuals))), start)


@dataclass(frozen=True)
class _Classes(BuiltInScore):
    _values: tuple[float, ...] | None = field(default=None, repr=False, kw_only=True)
    categorical = True

    def _indicators(self, y: Scalar, count: int) -> Float[Array, "classes"]:
        return 1.0 * jnp.equal(y, np.array(self._values or range(count)))

    def _values_and_labels(self, setting: Setting) -> tuple[tuple[float, ...], list[str]]:
        values = np.unique(setting.y)
        if len(values) > _MOST_CLASSES:
            raise DataError(f"The outcome has {len(values):,} values, and the limit is {_MOST_CLASSES}. Group them.")
        lacking = {"source": np.setdiff1d(setting.y_target, values), "target": np.setdiff1d(values, setting.y_target)}
        for sample, codes in lacking.items():
            if len(codes):
                names = [setting.levels[int(code)] if setting.levels else f"{code:g}" for code in codes]
                raise DataError(
                    f"The {sample} has no row in which the outcome is {listed(names)}, and the other sample does. "
                    "Merge that level with another, in both."
                )
        return tuple(values.tolist()), list(setting.levels or (f"{value:g}" for value in values))


@dataclass(frozen=True)
class multinomial(_Classes):
    """Multinomial logit against the outcome's first level. Coefficients are named "level: term".

    Examples:
        >>> source, target = (rows.assign(grade=rows.z2.round().clip(-1, 1)) for rows in drtl.datasets.simulated())
        >>> list(drtl.fit("grade ~ x", source, target, score=drtl.scores.multinomial()).params.index)
        ['-0: Intercept', '-0: x', '1: Intercept', '1: x']
    """

    def __call__(self, beta: Beta, y: Scalar, row: DesignRow) -> Beta:
        indices = jnp.concatenate([jnp.zeros(1), beta.reshape(-1, len(row)) @ row])
        return jnp.outer((self._indicators(y, len(indices)) - jax.nn.softmax(indices))[1:], jnp.asarray(row)).ravel()

    def _prepare(self, setting: Setting) -> Tuned:
        values, labels = self._values_and_labels(setting)
        start = {f"{label}: {name}": 0.0 for label in labels[1:] for name in setting.columns.names}
        return Tuned(multinomial(_values=values), start, np.kron(np.eye(len(labels) - 1), setting.columns.to_user))


@dataclass(frozen=True)
class ordinal(_Classes):
    """Proportional odds: logit P(Y ≤ j) = cut_j − row·β. The cuts, named "low|high", replace the intercept.

    Examples:
        >>> source, target = (rows.assign(grade=rows.z2.round().clip(-1, 1)) for rows in drtl.datasets.simulated())
        >>> drtl.fit("grade ~ x", source, target, score=drtl.scores.ordinal()).params.round(2)
        x       -1.90
        -1|-0   -3.63
        -0|1    -1.45
        Name: estimate, dtype: float64
    """

    _intercept: int | None = field(default=None, repr=False, kw_only=True)

    def __call__(self, beta: Beta, y: Scalar, row: DesignRow, offset: Scalar = 0.0) -> Beta:
        row = row if self._intercept is None else jnp.delete(row, self._intercept)
        is_level = self._indicators(y, len(beta) - len(row) + 1)

        def log_likelihood(beta: Beta) -> Scalar:
            cuts = beta[len(row) :] - row @ beta[: len(row)] - offset
            # σ(high) − σ(low) = σ(high) σ(−low) (1 − exp(low − high)), which loses no digits in the tails.
            ends = is_level[:-1] @ jax.nn.log_sigmoid(cuts) + is_level[1:] @ jax.nn.log_sigmoid(-cuts)
            return ends + is_level[1:-1] @ jnp.log(-jnp.expm1(-jnp.diff(cuts)))

        in_order = jnp.all(jnp.diff(beta[len(row) :]) > 0)
        return jax.grad(log_likelihood)(beta) * jnp.where(in_order, 1.0, jnp.nan)

    def _prepare(self, setting: Setting) -> Tuned:
        values, labels = self._values_and_labels(setting)
        columns = setting.columns
        if not setting.ordered and len(values) > 2:
            remedy = worded(
                "Make it pd.Categorical(values, levels, ordered=True), or code it as numbers.", "Code it as numbers."
            )
            raise DataError(f"An ordinal outcome of text needs its order. {remedy}")
        if not columns.intercept:
            raise DataError("The ordinal model's cuts stand for the intercept. Remove the '0' or '- 1'.")
        intercept = columns.order.index(0)
        cuts = len(values) - 1
        slopes = np.delete(columns.to_user, intercept, axis=0)[:, 1:]
        centring = -np.tile(columns.to_user[intercept, 1:], (cuts, 1))
        to_user = np.block([[slopes, np.zeros((len(slopes), cuts))], [centring, np.eye(cuts)]])
        start = dict.fromkeys(columns.names[:intercept] + columns.names[intercept + 1 :], 0.0)
        for low, high, value in zip(labels, labels[1:], values, strict=False):
            share = np.mean(setting.y <= value)
            start[f"{low}|{high}"] = np.log(share / (1 - share))
        return Tuned(dataclasses.replace(self, _values=values, _intercept=intercept), start, to_user)


def _robust_sd(residuals: Float[Array, "rows"]) -> float:
    return float(np.median(np.abs(residuals - np.median(residuals))) / 0.6745 or residuals.std())


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")  # so that the summary states it exactly, and similar samples share a program


def _known(name: str, value: float | None) -> float:
    if value is None:
        raise DataError(f"The default {name} needs concrete data. Give the {name}.")
    return value


def _check_tau(tau: float) -> None:
    if not 0 < tau < 1:
        raise DataError(f"{worded('tau', '--tau')} must lie strictly between 0 and 1, not {tau}.")


def _check_positive(name: str, value: float | None) -> None:
    if value is not None and not value > 0:
        raise DataError(f"The {name} must be positive, not {value}.")
