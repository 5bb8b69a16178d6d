"""Stage 3: solve Ψ(β) = 0 at the fitted nuisance models."""

import functools
from typing import NamedTuple

import numpy as np

from drtl_jax.core.equations import IMP, Params, Problem
from drtl_jax.core.newton import Solution
from drtl_jax.core.solve import Solutions
from drtl_jax.core.types import Beta
from drtl_jax.engine.checks import failures
from drtl_jax.engine.stages.nuisances import Nuisances
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.errors import about
from drtl_jax.speed import programs


class Solved(NamedTuple):
    problem: Problem
    solutions: Solutions

    @property
    def converged(self) -> bool:
        return self.solutions.beta.converged

    @property
    def beta(self) -> np.ndarray:
        """In the user's units."""
        return np.asarray(self.problem.score.to_user @ self.solutions.beta.params)


def solve(
    problem: Problem, prepared: Prepared, nuisances: Nuisances, start: Beta, known: Solutions | None = None
) -> Solved:
    """The root, or an error that says why there is none. One that is already `known` is only checked."""
    params = _params(problem, nuisances, start)
    if not all(component.trusted for component in nuisances.used_by(problem.method).models.components):
        failures.check_masses(problem, prepared.samples, params)
    if problem.raking is not None:
        problem, solutions = raked(problem, prepared, nuisances, start)
        return solved_at(problem, prepared, solutions)
    solved = try_to_solve(problem, prepared, nuisances, start) if known is None else solved_at(problem, prepared, known)
    points = functools.partial(_points_to_check, solved, prepared, nuisances, start)
    prepared.study.outcome.check_solution(problem, prepared.samples, points)
    if not solved.converged:
        end = solved.solutions.beta
        raise failures.regression_failure(problem, prepared.regression, prepared.table, prepared.samples, params, end)
    return solved


def raked(
    problem: Problem, prepared: Prepared, nuisances: Nuisances, start: Beta, imputed: Solution | None = None
) -> Solved:
    """Raking's steps, and then its root. IMP's may be known already. The score's tables are left for `solved_at`."""
    with about("Raking begins with IMP's estimate. "):
        imputed = imputed or _root(problem.imputation, prepared, _params(problem.imputation, nuisances, start))
    params = _params(problem, nuisances, imputed.params)
    calibrated = programs.calibrate(
        problem, prepared.samples, params._replace(steps=(imputed.params, np.zeros(1 + len(start))))
    )
    problem = calibrated.added_to(problem)
    failures.check_calibration(problem, calibrated.solution, prepared.regression, prepared.table)
    params = params._replace(steps=(imputed.params, calibrated.solution.params))
    beta = _root(problem, prepared, params)
    failures.check_raked_information(problem, beta, imputed, prepared.regression)
    return Solved(problem, Solutions(beta, nuisances.eta, nuisances.gamma, (imputed, calibrated.solution)))


def _root(problem: Problem, prepared: Prepared, start: Params) -> Solution:
    end = programs.solve_beta(problem, prepared.samples, start)
    if not end.converged:
        raise failures.regression_failure(problem, prepared.regression, prepared.table, prepared.samples, start, end)
    return end


def try_to_solve(problem: Problem, prepared: Prepared, nuisances: Nuisances, start: Beta) -> Solved:
    used = nuisances.used_by(problem.method)
    beta = programs.solve_beta(problem, prepared.samples, _params(problem, nuisances, start))
    return solved_at(problem, prepared, Solutions(beta, used.eta, used.gamma))


def solved_at(problem: Problem, prepared: Prepared, solutions: Solutions) -> Solved:
    return Solved(programs.with_fresh_tables(problem, prepared.samples, solutions.params), solutions)


def _points_to_check(solved: Solved, prepared: Prepared, nuisances: Nuisances, start: Beta) -> list[Params]:
    """Where DR's solver stopped and, if that is no root, at IMP's estimate, which it may have been kept from."""
    end = solved.solutions.params
    if solved.converged:
        return [end]
    problem = nuisances.models.problem(prepared.regression.estimand, solved.problem.rule, IMP)
    imputed = try_to_solve(problem, prepared, nuisances, start)
    return [end, end._replace(beta=imputed.solutions.beta.params)] if imputed.converged else []


def _params(problem: Problem, nuisances: Nuisances, beta: Beta) -> Params:
    used = nuisances.used_by(problem.method)
    return Params(beta, used.eta.params, tuple(part.params for part in used.gamma))
