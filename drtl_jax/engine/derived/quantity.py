"""The one way from a fit to a derived quantity: its own sums, and the fit's influence passed on."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from drtl_jax.core import derived, sandwich
from drtl_jax.core.equations import Problem
from drtl_jax.core.estimand import Estimand
from drtl_jax.core.sandwich import RowInfluence
from drtl_jax.core.types import Pair
from drtl_jax.engine.analysis import Analysis, Split
from drtl_jax.engine.checks import accuracy
from drtl_jax.engine.checks.accuracy import Plan
from drtl_jax.engine.sampling import crossfit
from drtl_jax.engine.stages.infer import under_the_design
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.speed import programs


class Quantity(NamedTuple):
    """What is to be derived from one split."""

    prepared: Prepared  # the split's, with any further columns that the estimand reads
    estimand: Estimand
    plans: Sequence[Plan]  # for the integral over X, coarsest first


class Estimated(NamedTuple):
    """β and then the quantity's values, with their joint covariance."""

    joint: np.ndarray
    parts: Pair[np.ndarray]  # each sample's, of the joint covariance
    coefficients: int
    prepared: Prepared  # these two are the first split's, for a bootstrap
    problem: Problem

    @property
    def joint_covariance(self) -> np.ndarray:
        return self.parts.source + self.parts.target

    @property
    def values(self) -> np.ndarray:
        return self.joint[self.coefficients :]

    @property
    def covariance(self) -> np.ndarray:
        return self.joint_covariance[self.coefficients :, self.coefficients :]


def estimate(analysis: Analysis, quantity_of: Callable[[Split], Quantity]) -> Estimated:
    analysis.require_errors()
    with jax.enable_x64(True):
        each = [_to_accuracy(split, quantity_of(split)) for split in analysis.splits]
    joint, parts = crossfit.over_repeats([found.joint for found in each], [found.parts for found in each])
    return each[0]._replace(joint=joint, parts=parts)


def _to_accuracy(split: Split, quantity: Quantity) -> Estimated:
    plan, found, shares = accuracy.climb(quantity.plans, lambda plan, _: _under(plan, split, quantity))
    names = [f"mean {number}" for number in range(1, len(shares) + 1)]
    accuracy.warn_if_material(plan, shares, names, split.solved.problem.method)
    return found


def _under(plan: Plan, split: Split, quantity: Quantity) -> tuple[Estimated, np.ndarray]:
    """The estimate under one rule, and each value's integration error as a share of its standard error."""
    prepared = quantity.prepared
    solutions = split.solved.solutions
    problem = dataclasses.replace(split.solved.problem, score=quantity.estimand, rule=plan.rule)
    derivation = programs.run(derived.derive, problem, prepared.samples, solutions)
    bread, _, effect = derivation.expansion

    with_beta_held = RowInfluence(problem.with_tables(derivation.tables), solutions.params, bread, effect)
    influence = derived.JointInfluence(split.inference.influence, with_beta_held, derivation.by_beta)
    covariances, _ = under_the_design(prepared, influence, programs.run(sandwich.spreads, influence, prepared.samples))
    joint = np.concatenate([split.solved.beta, derivation.values])
    found = Estimated(joint, covariances, len(split.solved.beta), prepared, problem)

    if plan.check is None:
        return found, np.zeros(len(found.values))
    arguments = with_beta_held.problem, prepared.samples, solutions.params, bread, plan.check
    error = np.asarray(programs.run(accuracy.error_of_sums, *arguments))
    with np.errstate(divide="ignore", invalid="ignore"):
        return found, np.where(error > 1e-12 * np.abs(found.values), error / np.sqrt(np.diagonal(found.covariance)), 0)
