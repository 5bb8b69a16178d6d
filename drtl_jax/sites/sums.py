"""The sums that a site takes over its rows.

The sandwich is `core.sandwich`'s. But J0 and ξ need both sites' sums, so a site cannot find its rows' influence on β̂.
It sums in the coordinates of the stacked (β, η, γ) equations, and the target projects those sums on β at the end.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from drtl_jax.core import sandwich, two_sites
from drtl_jax.core.equations import DR, Method, Params, Problem
from drtl_jax.core.integration import NO_RULE
from drtl_jax.core.newton import Limits, Status
from drtl_jax.core.sample import Sample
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

_MOST_HALVINGS = 6
_MOST_CURVED = 8  # coefficients; a curvature has the cube of their number, all of which a person must check
_CHEAP_RULE = 250  # nodes


def plan_for(prepared: Prepared) -> Plan:
    """A rule cannot be refined without another round, so it is the second of the ladder if that is cheap."""
    integration = prepared.study.options.integration
    first, *finer = accuracy.plans(integration, prepared.regression.estimand, prepared.models.covariates)
    return finer[0] if finer and first.rule.size < _CHEAP_RULE else first


def problem_for(prepared: Prepared, method: Method) -> Problem:
    """With the rule for the integral over X that both sites use."""
    rule = plan_for(prepared).rule if method.uses_covariate_model else NO_RULE
    return prepared.models.problem(prepared.regression.estimand, rule, method)


def count_parameters(prepared: Prepared) -> int:
    models = [prepared.models.ratio, *prepared.models.components]
    return len(prepared.regression.names) + sum(len(model.labels) for model in models)


def tangent(problem: Problem, sample: Sample, params: Params, curved: bool = False) -> Tangent:
    """The sample's sum and its Jacobian. For the first step, which is a long one, `curved` adds second derivatives."""
    linearised = sample.sum(Partial(Problem.linearised, problem, params))
    straight = Tangent(params.beta, linearised.value, linearised.jacobian)
    if not curved or len(params.beta) > _MOST_CURVED:
        return straight
    curvature = sample.sum(Partial(two_sites.curvature, problem, params))
    return straight._replace(curvature=curvature) if np.isfinite(curvature).all() else straight


def as_data(found: Tangent) -> dict[str, Array]:
    fields = {"at": found.at, "sum": found.value, "jacobian": found.jacobian}
    return fields if found.curvature is None else fields | {"curvature": found.curvature.reshape(len(found.at), -1)}


def read_tangent(section: Section, size: int) -> Tangent:
    found = Tangent(section.array("at", size), section.array("sum", size), section.array("jacobian", size, size))
    if "curvature" not in section.fields:
        return found
    return found._replace(curvature=section.array("curvature", size, size**2).reshape(size, size, size))


def step(local: Problem, prepared: Prepared, params: Params, of_local: Tangent, of_psi: Tangent) -> Beta:
    """DR's next estimate, guided by the `local` equation, which this site can evaluate alone.

    A step that fails is tried without the curvature, and then halved.
    """
    for _ in range(_MOST_HALVINGS):
        found = programs.run(two_sites.curved_step, local, prepared.samples, params, of_local, of_psi, Limits())
        if found.status == Status.CONVERGED:
            return found.params
        if of_psi.curvature is None:
            of_psi = of_psi._replace(value=of_psi.value / 2)
        else:
            of_psi = of_psi._replace(curvature=None)
    dr = dataclasses.replace(local, method=DR)
    raise failures.regression_failure(dr, prepared.regression, prepared.table, prepared.samples, params, found)


class Parts(NamedTuple):
    """One sample's share of the sandwich. Its fields' names are keys of a message."""

    slopes: np.ndarray  # of Ψ, by η and then γ
    covariance: np.ndarray  # of the stacked equations for β, η and γ

    def without_psi(self) -> "Parts":
        """For a method whose Ψ has no sum over this sample, which then acts only through η̂ and γ̂."""
        of_nuisance = np.arange(len(self.covariance)) >= len(self.slopes)
        return Parts(np.zeros_like(self.slopes), self.covariance * np.outer(of_nuisance, of_nuisance))


def parts(problem: Problem, prepared: Prepared, role: Role, params: Params) -> Parts:
    """With identities in the place of J0 and the effects, ξ is Ψ's slopes and an influence is the stacked equations."""
    sample = getattr(prepared.in_memory("An exchange"), role)
    slopes = sample.sum(Partial(sandwich.xi_of_block, problem, params, np.eye(len(params.beta))))
    sizes = [len(params.beta), len(params.eta), *map(len, params.gamma)]
    for_beta, for_eta, *for_gamma = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    stacked = RowInfluence(problem, params, for_beta, ByNuisance(for_eta, tuple(for_gamma)))
    rows = sample.collect(Partial(RowInfluence.__call__, stacked), planning.floats_per_row(problem) + sum(sizes))
    return Parts(np.hstack([slopes.eta, *slopes.gamma]), covariance_of_mean(getattr(prepared.sampling, role), rows))


def projected(method: Method, bread: Array, hessian: np.ndarray, both: Pair[Parts]) -> Pair[np.ndarray]:
    """Each sample's part of the covariance of β̂. The `hessian` is of the losses for η and then γ."""
    source = both.source if method.over_source else both.source.without_psi()
    target = both.target if method.over_target else both.target.without_psi()
    xi = bread @ (source.slopes + target.slopes)
    projection = np.hstack([bread, sandwich.effect_of(xi, hessian)])
    return Pair(*(projection @ part.covariance @ projection.T for part in (source, target)))


def integration_error(problem: Problem, prepared: Prepared, role: Role, params: Params, bread: Array) -> np.ndarray:
    """How far this site's sum moves each coefficient under a finer rule."""
    if (check := plan_for(prepared).check) is None:
        return np.zeros(len(bread))
    method = problem.method
    one_sum = method._replace(over_target=None) if role == "source" else method._replace(over_source=None)
    here = dataclasses.replace(problem, method=one_sum)
    return np.asarray(programs.run(accuracy.error_of_sums, here, prepared.samples, params, bread, check, share=True))
