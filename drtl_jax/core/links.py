"""Inverse links g, and their expectations over a normal index: all that the tuned path integrates."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drtl_jax.core.tree import exp
from drtl_jax.core.types import Array, PerRow, Scalar
from drtl_jax.core.user_code import UserCode
from drtl_jax.options import LinkName

Function = Callable[[Array], Array]
Link = LinkName | UserCode[Function]

GROUP = 16  # nodes per pass
WIDEST_INDEX = 45.0  # standard deviations; exp(SD × node) stays finite up to here
_HERMITE_NODES, _HERMITE_MASSES = np.polynomial.hermite_e.hermegauss(GROUP)


def _normal_cdf(index: Array) -> Array:
    return 0.5 * lax.erfc(-index / np.sqrt(2))


_INVERSE: dict[str, Function] = {
    "identity": lambda index: index,
    "logit": jax.nn.sigmoid,
    "probit": _normal_cdf,
    "log": jnp.exp,
    # g is exactly 1 above 5, and the cap keeps inf × 0 out of its derivatives.
    "cloglog": lambda index: -jnp.expm1(-jnp.exp(jnp.minimum(index, 5.0))),
}
PROBABILITY = (0.0, 1.0)
RANGES: dict[object, tuple[float, float]] = {
    "logit": PROBABILITY,
    "probit": PROBABILITY,
    "cloglog": PROBABILITY,
    "log": (0.0, np.inf),
}
_CLOSED_FORM: dict[Link, Callable[[Array, Array], Array]] = {
    "identity": lambda mean, variance: mean,
    "log": lambda mean, variance: jnp.exp(mean + variance / 2),
    "probit": lambda mean, variance: _normal_cdf(mean * lax.rsqrt(1 + variance)),
}
# How much closer than the logistic function's a link's nodes must lie.
_SHARPNESS: dict[Link, float] = {"logit": 1.0, "cloglog": 2.5}
_UNKNOWN_SHARPNESS = 4.0


def inverse(link: Link) -> Function:
    return _INVERSE[link] if isinstance(link, str) else jnp.vectorize(link.get())


def outcome_range(link: object) -> tuple[float, float]:
    return RANGES.get(link, (-np.inf, np.inf)) if isinstance(link, str) else (-np.inf, np.inf)


def has_closed_form(link: Link) -> bool:
    return link in _CLOSED_FORM


def smoothed(link: Link, mean: PerRow, variance: PerRow, refinement: Scalar) -> tuple[PerRow, PerRow]:
    """E g(u) and E g′(u) for u ~ N(mean, variance). `variance` has one entry per row, or one for all."""
    if link in _CLOSED_FORM:
        return jax.jvp(lambda centre: _CLOSED_FORM[link](centre, variance), (mean,), (jnp.ones_like(mean),))
    value, slope = _expected_derivatives(link, 2, mean, variance, refinement)
    return value, slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _expected_derivatives(link: Link, count: int, mean: PerRow, variance: PerRow, refinement: Scalar) -> list[PerRow]:
    """E of g and its next derivatives, `count` in all, on a rule that follows the index's spread.

    Sixteen Gauss–Hermite nodes serve a weak covariate. A strong one gets the trapezoid rule, which needs
    nodes in proportion to the standard deviation, where Gauss–Hermite needs them by its square.
    """
    sd = jnp.sqrt(variance)
    sd = jnp.where(sd <= WIDEST_INDEX, sd, jnp.nan)
    largest = jnp.nan_to_num(sd).max()
    demand = largest * _SHARPNESS.get(link, _UNKNOWN_SHARPNESS) * refinement
    # An unknown link may grow like exp, which moves the integrand's mass outwards.
    reach = 6.6 if isinstance(link, str) else 6.6 + largest
    groups = jnp.where(demand <= 1.1, 1, jnp.ceil(jnp.maximum(demand, 2) * reach / 6.6)).astype(int)
    spacing = 2 * reach / (groups * GROUP)

    def add_group(group: Array, totals: list[Array]) -> list[Array]:
        even = spacing * (group * GROUP + np.arange(GROUP) + 0.5) - reach
        nodes = jnp.where(groups == 1, _HERMITE_NODES, even)
        log_masses = jnp.where(groups == 1, np.log(_HERMITE_MASSES), jnp.log(spacing) - even**2 / 2)
        masses = jnp.exp(log_masses - np.log(2 * np.pi) / 2)[:, None]
        offsets = nodes[:, None] * sd[None]
        if link == "logit":
            values = _logistic_powers(mean, offsets, masses, count)
        else:
            values = [masses * value for value in _derivatives(inverse(link), mean[None] + offsets, count)]
        # One reduction with several results is one loop, which keeps nothing in memory.
        return _add(totals, lax.reduce(values, [0.0] * count, _add, (0,)))

    totals = lax.fori_loop(0, groups, add_group, [jnp.zeros_like(mean)] * count)
    return _logistic_derivatives(totals) if link == "logit" else totals


@_expected_derivatives.defjvp
def _heat_equation(link: Link, count: int, primals: Any, tangents: Any) -> tuple[list[PerRow], list[PerRow]]:
    # ∂/∂mean raises the order by one and ∂/∂variance by two, so no tangent passes through the nodes.
    expected = _expected_derivatives(link, count + 2, *primals)
    d_mean, d_variance, _ = tangents
    return expected[:count], [expected[j + 1] * d_mean + expected[j + 2] * (d_variance / 2) for j in range(count)]


def _add(left: list[Array], right: list[Array]) -> list[Array]:
    return list(map(lax.add, left, right))


def _derivatives(function: Function, index: Array, count: int) -> list[Array]:
    if count == 1:
        return [function(index)]
    values, slopes = jax.jvp(lambda u: _derivatives(function, u, count - 1), (index,), (jnp.ones_like(index),))
    return [*values, slopes[-1]]


def _logistic_powers(mean: Array, offsets: Array, masses: Array, count: int) -> list[Array]:
    """mass · p, mass · p², …, where exp(−mean − offset) factors into one exp per row and one per node.

    XLA vectorises the loop over nodes only while its body is this small.
    """
    p = 1 / (1 + exp(-jnp.clip(mean, -350, 350))[None] * jnp.exp(-offsets))
    return list(itertools.accumulate([p] * count, operator.mul, initial=masses))[1:]


def _logistic_derivatives(powers: list[Array]) -> list[Array]:
    """As p′ = p − p², each derivative is a polynomial in p."""
    polynomial = np.polynomial.Polynomial([0.0, 1.0])
    values: list[Array] = []
    for _ in powers:
        values.append(jnp.asarray(sum(c * power for c, power in zip(polynomial.coef[1:], powers, strict=False))))
        polynomial = polynomial.deriv() * [0, 1, -1]
    return values
