"""Which rule integrates over X, and how far it may be off."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jax import lax

from drtl_jax.core import links, scales
from drtl_jax.core.design import Design
from drtl_jax.core.equations import Method, Params, Problem, psi
from drtl_jax.core.estimand import Estimand
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.integration import (
    MOST_NODES,
    Draws,
    Integration,
    MonteCarlo,
    Quadrature,
    Rule,
    Stein,
    make_rule,
)
from drtl_jax.core.models import Covariates
from drtl_jax.core.sample import Sample
from drtl_jax.core.types import Beta, Covariance, Pair
from drtl_jax.errors import Kind, warn, worded

T = TypeVar("T")
MATERIAL = 0.1  # an integration error above this share of the standard error is warned of
_LADDERS = {1: (32, 96, 288, 864), 2: (20, 48, 96), 3: (12, 20)}  # nodes per dimension
_REPEATS = 16


class Plan(NamedTuple):
    rule: Rule
    title: str
    check: Rule | None = None  # a finer rule to compare with, or a random one to draw afresh
    goal: float = float("inf")  # move to the next plan if the error exceeds this share of the standard error


def plans(
    integration: Integration | None, estimand: Estimand, covariates: Covariates, as_released: bool = True
) -> list[Plan]:
    """The rules to try, coarsest first.

    A chain that ends in a normal has an exact rule too. A call that must keep its numbers `as_released` goes without.
    """
    dimension = covariates.dimension
    patterns = covariates.patterns
    if dimension == 0:
        return [Plan(make_rule(Quadrature(1), 0, patterns), f"exact enumeration of {patterns} values")]
    if integration is not None:
        return [_plan(integration, dimension, patterns)]
    is_linear = (
        covariates.normal and estimand.design.linear and estimand.design.scales == covariates.components[0].scales
    )
    is_mixture = not as_released and _is_linear_by_pattern(estimand.design, covariates)
    if isinstance(estimand, GlmScore) and (is_linear or is_mixture):
        exact = "closed form" if links.has_closed_form(estimand.link) else "one-dimensional quadrature"
        title = f"tuned path, {exact}" + (f", for each of {patterns:,} patterns" if is_mixture else "")
        rule = Stein(dimension=dimension if is_mixture else 0)
        return [Plan(rule, title, None if isinstance(estimand.link, str) else Stein(3.0, rule.dimension))]
    return general_plans(estimand, covariates)


def _is_linear_by_pattern(design: Design, covariates: Covariates) -> bool:
    normal = covariates.components[-1]
    on_scales = scales.simplest([design.scales[position] for position in normal.covariates] if design.scales else [])
    return covariates.ends_in_a_normal and design.linear_by_pattern and on_scales == normal.scales


def general_plans(estimand: Estimand, covariates: Covariates) -> list[Plan]:
    dimension = covariates.dimension
    patterns = covariates.patterns
    ladder = [nodes for nodes in _LADDERS.get(dimension, ()) if nodes**dimension * patterns <= MOST_NODES // 8]
    if not ladder or estimand.design.jumps or covariates.jumps:
        return [_plan(MonteCarlo(256, quasi=True), dimension, patterns)]
    return [
        _plan(Quadrature(nodes), dimension, patterns)._replace(goal=1e-6 if nodes**dimension < 250 else 1e-4)
        for nodes in ladder
    ]


def _plan(integration: Integration, dimension: int, patterns: int) -> Plan:
    rule = make_rule(integration, dimension, patterns)
    if isinstance(integration, MonteCarlo):
        kind = "scrambled quasi-Monte Carlo" if integration.quasi else "Monte Carlo"
        return Plan(rule, f"{kind}, {integration.draws:,} draws per row, seed {integration.seed}", rule)
    nodes = integration.nodes
    other = {1: max(3 * nodes, 32), 2: 2 * nodes + 8}.get(dimension, nodes + max(2, nodes // 2))
    if other**dimension * patterns > MOST_NODES:
        other = max(1, 3 * nodes // 4)  # a coarser rule overstates the error, which is safe
    check = make_rule(Quadrature(other), dimension, patterns)
    return Plan(rule, f"quadrature, {rule.size * patterns:,} nodes per row", check)


def integration_error(
    problem: Problem, samples: Pair[Sample], params: Params, bread: Covariance, check: Rule, value: Beta
) -> Beta:
    """How far each coefficient moves under the `check`, or its standard deviation over fresh draws.

    The `value` is Ψ's under the problem's own rule.
    """

    def move(rule: Rule) -> Beta:
        return bread @ (psi(dataclasses.replace(problem, rule=rule), samples, params) - value)

    if not isinstance(check, Draws):
        return jnp.abs(move(check))
    moves = lax.map(lambda stream: move(dataclasses.replace(check, stream=stream)), 1 + jnp.arange(_REPEATS))
    return moves.std(axis=0, ddof=1)


def climb(ladder: Sequence[Plan], attempt: Callable[[Plan, T | None], tuple[T, Beta]]) -> tuple[Plan, T, Beta]:
    """Try ever finer rules, until one is accurate or none is left.

    An `attempt` is given the last one's result. It returns its own, and each integration error in standard errors.
    """
    found = None
    for plan in ladder:
        found, shares = attempt(plan, found)
        if not shares.max() > plan.goal:
            break
    return plan, cast(T, found), shares


def warn_if_material(plan: Plan, shares: Beta, names: Sequence[str], method: Method) -> None:
    """`shares` are the integration errors over the standard errors."""
    if shares.max() > MATERIAL:
        warn(
            Kind.INTEGRATION,
            f"The integration error of {method.label} ({plan.title}) is {shares.max():.0%} of the standard "
            f"error of '{names[int(shares.argmax())]}'. Pass more "
            f"{worded('draws or nodes in integration=', '--draws or --nodes')}.",
        )
