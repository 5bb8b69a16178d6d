"""The sums that a site takes over its rows.

The sandwich is `core.sandwich`'s. But J0 and ξ need both sites' sums, so a site cannot find its rows' influence on β̂.
It sums in the coordinates of the stacked (β, η, γ) equations. The source projects those sums as far as it can alone,
which leaves far fewer to send, and the target projects the rest on β at the end.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from drtl_jax.core import sandwich, two_sites
from drtl_jax.core.equations import DR, Method, Params, Problem
from drtl_jax.core.integration import NO_RULE
from drtl_jax.core.newton import Limits
from drtl_jax.core.sample import Sample
from drtl_jax.core.sandwich import ByNuisance, RowInfluence
from drtl_jax.core.two_sites import Tangent
from drtl_jax.core.types import Array, Beta, Pair
from drtl_jax.engine.checks import accuracy, failures
from drtl_jax.engine.checks.accuracy import Plan
from drtl_jax.engine.sampling.units import covariance_of_mean
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.sites import fields
from drtl_jax.sites.fields import Section
from drtl_jax.sites.message import Role
from drtl_jax.speed import plan as planning
from drtl_jax.speed import programs

_MOST_HALVINGS = 6
MOST_CURVED = 8  # coefficients; a curvature has the cube of their number, all of which a person must check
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
    if not curved:
        return straight
    curvature = sample.sum(Partial(two_sites.curvature, problem, params))
    return straight._replace(curvature=curvature) if np.isfinite(curvature).all() else straight


def beta_labels(prepared: Prepared) -> list[str]:
    """The coefficients' names in the solver's order. `to_user` is triangular but for that order, which tells it."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and only an exchange needs it

    _, places = linear_sum_assignment(np.asarray(prepared.regression.estimand.to_user).T == 0)
    return [prepared.regression.names[place] for place in places]


def constant_labels(prepared: Prepared) -> list[str]:
    """For the numbers that each component of the covariate model is stated in, such as X's centre."""
    labels = []
    for component in prepared.models.components:
        names = ", ".join(prepared.study.rows.missing[position] for position in component.model.covariates)
        for path, leaf in jax.tree.leaves_with_path(component.model.model):
            labels += [f"{path[0].name} of {names}"] * np.size(leaf)
    return labels


def as_data(found: Tangent, names: Sequence[str]) -> dict[str, Any]:
    data = {"at": fields.vector(found.at, names), "sum": fields.vector(found.value, names)}
    data["jacobian"] = fields.table(found.jacobian, names, names)
    return data if found.curvature is None else data | {"curvature": _curvature_as_data(found.curvature, names)}


def _label(place: Sequence[int], names: Sequence[str]) -> str:
    return " | ".join(names[index] for index in place)


def _curvature_as_data(curvature: Array, names: Sequence[str]) -> dict[str, float]:
    """The order of two derivatives never matters. If the score is a gradient, nor does that of all three indices."""
    is_gradient = fields.are_equal(curvature, curvature.swapaxes(0, 1))
    places = [(i, j, k) for i, j, k in np.ndindex(curvature.shape) if j <= k and (i <= j or not is_gradient)]
    return {_label(place, names): float(curvature[place]) for place in places}


def read_tangent(section: Section, names: Sequence[str]) -> Tangent:
    found = Tangent(section.vector("at", names), section.vector("sum", names), section.table("jacobian", names, names))
    if "curvature" not in section.fields:
        return found
    size = len(names)
    if isinstance(section.fields["curvature"], list):  # as version 1 has it
        return found._replace(curvature=section.array("curvature", size, size**2).reshape(size, size, size))
    given = section.section("curvature")
    curvature = np.zeros((size, size, size))
    for i, j, k in np.ndindex(curvature.shape):
        label = _label([i, *sorted([j, k])], names)
        curvature[i, j, k] = given.array(label if label in given.fields else _label(sorted([i, j, k]), names))
    return found._replace(curvature=curvature)


def step(local: Problem, prepared: Prepared, params: Params, of_local: Tangent, of_psi: Tangent) -> Beta:
    """DR's next estimate, guided by the `local` equation, which this site can evaluate alone.

    A step that fails is tried without the curvature, and then halved.
    """
    for _ in range(_MOST_HALVINGS):
        found = programs.run(two_sites.curved_step, local, prepared.samples, params, of_local, of_psi, Limits())
        if found.converged:
            return found.params
        if of_psi.curvature is None:
            of_psi = of_psi._replace(value=of_psi.value / 2)
        else:
            of_psi = of_psi._replace(curvature=None)
    dr = dataclasses.replace(local, method=DR)
    raise failures.regression_failure(dr, prepared.regression, prepared.table, prepared.samples, params, found)


class Parts(NamedTuple):
    """One sample's sums for the sandwich. They stay at its site."""

    slopes: np.ndarray  # of Ψ, by η and then γ
    covariance: np.ndarray  # of the stacked equations for β, η and γ


class Share(NamedTuple):
    """All that the target needs of the source's `Parts`."""

    covariance: np.ndarray  # of the source's sum, with η and γ fitted anew, and then of γ̂
    by_means: np.ndarray  # how that sum moves with the target's mean of each feature of the ratio, but the intercept


def parts(problem: Problem, prepared: Prepared, role: Role, params: Params) -> Parts:
    """With identities in the place of J0 and the effects, ξ is Ψ's slopes and an influence is the stacked equations."""
    sample = getattr(prepared.in_memory("An exchange"), role)
    slopes = sample.sum(Partial(sandwich.xi_of_block, problem, params, np.eye(len(params.beta))))
    sizes = [len(params.beta), len(params.eta), *map(len, params.gamma)]
    for_beta, for_eta, *for_gamma = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    stacked = RowInfluence(problem, params, for_beta, ByNuisance(for_eta, tuple(for_gamma)))
    rows = sample.collect(Partial(RowInfluence.__call__, stacked), planning.floats_per_row(problem) + sum(sizes))
    return Parts(np.hstack([slopes.eta, *slopes.gamma]), covariance_of_mean(getattr(prepared.sampling, role), rows))


def share_of(source: Parts, hessian: np.ndarray, eta_size: int, bread: Array) -> Share:
    """For bread · Ψ. The `hessian` is of the losses for η and then γ."""
    on_sum = sandwich.effect_of(bread @ source.slopes, hessian)
    on_gamma = sandwich.effect_of(np.eye(len(hessian))[eta_size:], hessian)
    projection = np.block([[bread, on_sum], [np.zeros((len(on_gamma), len(bread))), on_gamma]])
    # The gradient of the tilt's loss over the target is minus the means of its features.
    return Share(projection @ source.covariance @ projection.T, -np.asarray(on_sum[:, 1:eta_size]))


def projected(method: Method, bread: Array, source: Share, target: Parts) -> Pair[np.ndarray]:
    """Each sample's part of the covariance of β̂."""
    size, features = source.by_means.shape
    of_sum = bread if method.over_source else np.zeros_like(bread)
    from_source = np.zeros((size, len(source.covariance)))
    from_source[:, :size] = of_sum
    from_target = np.zeros((size, len(target.covariance)))
    from_target[:, size + 1 : size + 1 + features] = -of_sum @ source.by_means
    if method.over_target:
        from_source[:, size:] = bread @ target.slopes[:, 1 + features :]
        from_target[:, :size] = bread
    return Pair(from_source @ source.covariance @ from_source.T, from_target @ target.covariance @ from_target.T)


def share_as_data(share: Share, prefix: str, names: list[str], gamma: list[str], features: list[str]) -> dict[str, Any]:
    return {
        f"{prefix}covariance": fields.table(share.covariance, names + gamma, names + gamma),
        f"{prefix}by_means": fields.table(share.by_means, names, features[1:]),
    }


def read_share(section: Section, prefix: str, names: list[str], gamma: list[str], features: list[str]) -> Share:
    covariance = section.table(f"{prefix}covariance", names + gamma, names + gamma)
    return Share(covariance, section.table(f"{prefix}by_means", names, features[1:]))


def integration_error(
    problem: Problem, prepared: Prepared, role: Role, params: Params, bread: Array, value: Beta
) -> np.ndarray:
    """How far this site's sum, whose `value` is given, moves each coefficient under a finer rule."""
    if (check := plan_for(prepared).check) is None:
        return np.zeros(len(bread))
    method = problem.method
    one_sum = method._replace(over_target=None) if role == "source" else method._replace(over_source=None)
    here = dataclasses.replace(problem, method=one_sum)
    arguments = params, bread, check, np.asarray(value)
    return np.asarray(programs.run(accuracy.integration_error, here, prepared.samples, *arguments, share=True))
