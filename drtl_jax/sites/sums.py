"""The sums that a site takes over its own rows, and the sandwich that the two sites' sums make together."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from drtl_jax.core import sandwich, two_sites
from drtl_jax.core.equations import DR, Params, Problem
from drtl_jax.core.integration import Rule
from drtl_jax.core.newton import Limits, Status
from drtl_jax.core.sample import Block, Sample
from drtl_jax.core.sandwich import ByNuisance, RowInfluence
from drtl_jax.core.two_sites import Tangent
from drtl_jax.core.types import Array, Beta, Pair
from drtl_jax.engine.checks import accuracy, failures
from drtl_jax.engine.checks.accuracy import Plan
from drtl_jax.engine.sampling.units import covariance_of_mean
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.sites.message import Role, Section
from drtl_jax.speed import plan as planning
from drtl_jax.speed import programs

_MOST_HALVINGS, _MOST_CURVED = 6, 8


def plan_for(prepared: Prepared) -> Plan:
    """A rule cannot be refined without another round, so it is the second of the ladder if that is cheap."""
    options, estimand = prepared.study.options, prepared.regression.estimand
    first, *finer = accuracy.plans(options.integration, estimand, prepared.models.covariates)
    return finer[0] if finer and first.rule.size < 250 else first


def count_parameters(prepared: Prepared) -> int:
    models = prepared.models
    return len(prepared.regression.names) + len(models.ratio.labels) + sum(len(own.labels) for own in models.components)


def tangent(problem: Problem, sample: Sample, params: Params, curved: bool = False) -> Tangent:
    """The first step is a long one, so it is `curved`, unless the coefficients' cube is too much for a checker."""
    found, curvature = sample.sum(Partial(Problem.linearised, problem, params)), None
    if curved and len(params.beta) <= _MOST_CURVED:
        curvature = sample.sum(Partial(two_sites.curvature, problem, params))
    is_usable = curvature is not None and np.isfinite(curvature).all()
    return Tangent(params.beta, found.value, found.jacobian, curvature if is_usable else None)


def as_data(found: Tangent) -> dict[str, Array]:
    fields = {"at": found.at, "sum": found.value, "jacobian": found.jacobian}
    return fields if found.curvature is None else fields | {"curvature": found.curvature.reshape(len(found.at), -1)}


def read_tangent(section: Section, size: int) -> Tangent:
    found = Tangent(section.array("at", size), section.array("sum", size), section.array("jacobian", size, size))
    if "curvature" not in section.fields:
        return found
    return found._replace(curvature=section.array("curvature", size, size**2).reshape(size, size, size))


def step(own: Problem, prepared: Prepared, params: Params, of_own: Tangent, of_psi: Tangent) -> Beta:
    """The next estimate. If the step has no end, it is tried without the curvature, and then halved."""
    for _ in range(_MOST_HALVINGS):
        found = programs.run(two_sites.curved_step, own, prepared.samples, params, of_own, of_psi, Limits())
        if found.status == Status.CONVERGED:
            return found.params
        of_psi = (
            of_psi._replace(value=of_psi.value / 2) if of_psi.curvature is None else of_psi._replace(curvature=None)
        )
    dr = dataclasses.replace(own, method=DR)
    raise failures.regression_failure(dr, prepared.regression, prepared.table, prepared.samples, params, found)


class Parts(NamedTuple):
    """One sample's share of the sandwich."""

    slopes: np.ndarray  # of Ψ, by η and then γ
    covariance: np.ndarray  # of the stacked equations for β, η and γ


def parts(problem: Problem, prepared: Prepared, role: Role, params: Params) -> Parts:
    sample, sizes = getattr(prepared.in_memory("An exchange"), role), [len(params.beta), len(params.eta)]
    slopes = sample.sum(Partial(sandwich.xi_of_block, problem, params, np.eye(len(params.beta))))
    # An influence is a combination of the stacked equations, so the identity gives each of them.
    sizes += map(len, params.gamma)
    for_beta, for_eta, *for_gamma = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    stacked = RowInfluence(problem, params, for_beta, ByNuisance(for_eta, tuple(for_gamma)))
    rows = sample.collect(Partial(RowInfluence.__call__, stacked), planning.floats_per_row(problem) + sum(sizes))
    return Parts(np.hstack([slopes.eta, *slopes.gamma]), covariance_of_mean(getattr(prepared.sampling, role), rows))


def bread_of(problem: Problem, jacobian: Array) -> np.ndarray:
    """J0."""
    return -np.asarray(problem.score.to_user) @ np.linalg.inv(jacobian)


def covariances(bread: np.ndarray, hessian: np.ndarray, both: Pair[Parts]) -> Pair[np.ndarray]:
    """Each sample's part of the covariance of β̂, as `core.sandwich` has it."""
    xi = bread @ (both.source.slopes + both.target.slopes)
    influence = np.hstack([bread, -np.linalg.solve(hessian.T, xi.T).T])
    return Pair(*(influence @ own.covariance @ influence.T for own in both))


def only_through_the_models(own: Parts) -> Parts:
    """For a method whose Ψ has no sum over that sample."""
    kept = np.arange(len(own.covariance)) >= len(own.slopes)
    return Parts(0 * own.slopes, own.covariance * np.outer(kept, kept))


def integration_error(
    problem: Problem, prepared: Prepared, role: Role, params: Params, bread: np.ndarray
) -> np.ndarray:
    """What this site's sum adds to it."""
    if (check := plan_for(prepared).check) is None:
        return np.zeros(len(bread))
    of_own_sum = _of_the_source if role == "source" else _of_the_target
    return np.asarray(programs.run(of_own_sum, problem, prepared.samples, params, bread, check, share=True))


class _Elsewhere:
    def sum(self, summand: Callable[[Block], Any]) -> Any:
        return 0.0


def _of_the_source(problem: Problem, samples: Pair[Sample], params: Params, bread: Array, check: Rule) -> Array:
    return _moved(problem, Pair(samples.source, _Elsewhere()), params, bread, check)


def _of_the_target(problem: Problem, samples: Pair[Sample], params: Params, bread: Array, check: Rule) -> Array:
    return _moved(problem, Pair(_Elsewhere(), samples.target), params, bread, check)


def _moved(problem: Problem, samples: Pair[Sample], params: Params, bread: Array, check: Rule) -> Array:
    return accuracy.integration_error(problem, samples, params, bread, check, at_root=False)
