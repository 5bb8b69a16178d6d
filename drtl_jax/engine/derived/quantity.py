"""The one way from a fit to a derived quantity: its own sums, and the fit's influence passed on."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from drtl_jax.core import derived, sandwich
from drtl_jax.core.equations import Method, Problem
from drtl_jax.core.estimand import Estimand
from drtl_jax.core.sandwich import ByNuisance, RowInfluence
from drtl_jax.engine.analysis import Analysis, Split
from drtl_jax.engine.checks import accuracy
from drtl_jax.engine.checks.accuracy import Plan
from drtl_jax.engine.sampling.pooling import Combined, Errors
from drtl_jax.engine.stages.infer import under_the_design
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.speed import parallel, programs


class Quantity(NamedTuple):
    """What is to be derived from one split."""

    prepared: Prepared  # the split's, with any further columns that the estimand reads
    estimand: Estimand
    plans: Sequence[Plan]  # for the integral over X, coarsest first
    method: Method  # whose equation estimates the sums


class Estimated(NamedTuple):
    """A quantity's values, with all that their intervals need."""

    joint: Combined  # β, and then the values
    coefficients: int
    prepared: Prepared  # these two are the first split's, for a bootstrap
    problem: Problem

    @property
    def alone(self) -> Combined:
        """Without β."""
        return self.joint.mapped(np.eye(len(self.joint.values))[self.coefficients :])


class _OfOneSplit(NamedTuple):
    values: np.ndarray  # β first
    errors: Errors
    problem: Problem


def estimate(analysis: Analysis, quantity_of: Callable[[Split], Quantity]) -> Estimated:
    analysis.require_errors()
    first: list[tuple[Prepared, Problem]] = []

    def of_split(split: Split) -> tuple[np.ndarray, Errors]:
        quantity = quantity_of(split)
        found = _to_accuracy(split, quantity)
        if not first:
            first.append((quantity.prepared, found.problem))
        return found.values, found.errors

    with jax.enable_x64(True):
        joint = analysis.combined(of_split)
    return Estimated(joint, len(analysis.names), *first[0])


def _to_accuracy(split: Split, quantity: Quantity) -> _OfOneSplit:
    plan, found, shares = accuracy.climb(quantity.plans, lambda plan, _: _under(plan, split, quantity))
    names = [f"mean {number}" for number in range(1, len(shares) + 1)]
    accuracy.warn_if_material(plan, shares, names, split.solved.problem.method)
    return found


class _Piece(NamedTuple):
    """Some of a quantity's values."""

    values: np.ndarray
    with_beta_held: RowInfluence
    by_beta: np.ndarray
    integration_error: np.ndarray


def _under(plan: Plan, split: Split, quantity: Quantity) -> tuple[_OfOneSplit, np.ndarray]:
    """The estimate under one rule, and each value's integration error as a share of its standard error.

    Values are derived one by one, so that any number of them share a program. Their covariance then takes each row's
    influence on each. If that cannot be held, they are derived together, and the covariance is a sum.
    """
    prepared = quantity.prepared
    problem = dataclasses.replace(split.solved.problem, score=quantity.estimand, rule=plan.rule, method=quantity.method)
    estimands = quantity.estimand.one_by_one()
    by_rows = programs.can_collect(prepared.samples, len(estimands))
    problems = [dataclasses.replace(problem, score=estimand) for estimand in estimands] if by_rows else [problem]
    if by_rows:
        _start_programs(problems[0], prepared, split, plan)
    pieces = parallel.on_threads(lambda one: _piece(one, prepared, split, plan), problems)

    by_beta = np.concatenate([piece.by_beta for piece in pieces]) @ np.linalg.inv(problem.score.to_user)
    influence = derived.JointInfluence(
        (split.inference.influence, *(piece.with_beta_held for piece in pieces)), by_beta
    )
    spreads = None if by_rows else programs.run(sandwich.spreads, influence, prepared.samples)
    errors = under_the_design(prepared, influence, spreads, split.solved.problem.method)
    values = np.concatenate([piece.values for piece in pieces])
    found = _OfOneSplit(np.concatenate([split.solved.beta, values]), errors, problem)

    error = np.concatenate([piece.integration_error for piece in pieces])
    with np.errstate(divide="ignore", invalid="ignore"):
        standard_errors = np.sqrt(np.diagonal(errors.covariance)[-len(values) :])
        return found, np.where(error > 1e-12 * np.abs(values), error / standard_errors, 0)


def _piece(problem: Problem, prepared: Prepared, split: Split, plan: Plan) -> _Piece:
    solutions = split.solved.solutions
    problem = programs.with_fresh_tables(problem, prepared.samples, solutions.params)
    values, sums, (bread, _, effect), by_beta = programs.run(
        derived.derive, problem, prepared.samples, solutions, share=True, once=True
    )
    error = np.zeros(len(values))
    if plan.check is not None:
        arguments = solutions.params, bread, plan.check, sums
        error = np.asarray(
            programs.run(accuracy.integration_error, problem, prepared.samples, *arguments, share=True, once=True)
        )
    return _Piece(
        np.asarray(values), RowInfluence(problem, solutions.params, bread, effect), np.asarray(by_beta), error
    )


def _start_programs(problem: Problem, prepared: Prepared, split: Split, plan: Plan) -> None:
    """Begin to compile them side by side, from arguments of the right shapes."""
    solutions = split.solved.solutions
    params = solutions.params
    programs.start_tables(problem, prepared.samples, params)
    problem = problem.with_tables(problem.score.blank_tables())
    programs.start(derived.derive, problem, prepared.samples, solutions)
    sums = np.ones(len(problem.score.scale))
    values = len(problem.score.from_sums(sums))
    bread = np.zeros((values, len(sums)))
    if plan.check is not None:
        programs.start(accuracy.integration_error, problem, prepared.samples, params, bread, plan.check, sums)
    effect = ByNuisance(*jax.tree.map(lambda part: np.zeros((values, len(part))), params[1:]))
    for influence in (RowInfluence(problem, params, bread, effect), split.inference.influence):
        for sample in prepared.in_memory("Each row's influence"):
            sample.anticipate(influence)
