"""Status codes in; errors that name the terms at fault out."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core import links
from drtl_jax.core.equations import Method, Params, Problem
from drtl_jax.core.estimand import spelled_out
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.integration import Stein
from drtl_jax.core.newton import Solution, Status
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.types import Array, Pair
from drtl_jax.core.user_score import UserScore
from drtl_jax.data.arrays.layout import Encoded
from drtl_jax.data.arrays.table import Table
from drtl_jax.engine.stages.regression import Regression
from drtl_jax.errors import ConvergenceError, DataError, DrtlError, OverlapError, listed, spelt, worded
from drtl_jax.nuisance.binding import BoundComponent, BoundRatio
from drtl_jax.speed import programs

_MOST_IMBALANCE = 3.0  # standard errors
_LEAST_INFORMATION = 0.01  # of the raked source, as a share of the target's, in any direction


class UndefinedTerm(DataError):
    """The covariate model gives X values at which a term does not exist."""


def _largest(names: Sequence[str], sizes: Array) -> str:
    """The names that carry a direction. Intercepts follow the other terms, so they are not blamed."""
    sizes = np.nan_to_num(np.abs(sizes)) * [not name.endswith("Intercept") for name in names]
    return listed(name for name, size in zip(names, sizes, strict=True) if size >= 0.2 * sizes.max())


def ratio_failure(
    ratio: BoundRatio, solution: Solution, columns: Sequence[Encoded], target_weights: Array
) -> DrtlError:
    if solution.status in (Status.NOT_FINITE, Status.SINGULAR):
        return _at_start(f"The density ratio ({ratio.title})", solution, ratio.labels)
    remedy = (
        "Check that the samples have the same units. If so, restrict the target to the range that the source covers, "
        f"or leave the term out of {worded('density_ratio', '--ratio-formula')}."
    )
    outside = []
    for column in (columns[position] for position in ratio.model.design.stored[1:]):
        low, high = column.source.min(), column.source.max()
        if not low < (mean := np.average(column.target, weights=target_weights)) < high:
            outside.append(
                f"'{column.name}' has mean {mean:.4g} in the target, "
                f"and runs from {low:.4g} to {high:.4g} in the source"
            )
    if outside:
        return OverlapError(f"The samples do not overlap: {'; '.join(outside)}. {remedy}")
    return OverlapError(
        f"The samples do not overlap: no weighting of the source matches the target on "
        f"{_largest(ratio.labels, solution.params)} together. {remedy}"
    )


def check_calibration(problem: Problem, solution: Solution, regression: Regression, table: Table) -> None:
    """The ridge gives the calibration a root even where no weights match the target. They then stay far off."""
    raking = problem.raking_state
    # A predicted score's weighted mean in the source, in units of its standard deviation in the target over √n.
    imbalance = np.abs(np.sqrt(raking.ridge) * solution.params)[1:]
    if solution.converged and imbalance.max() < _MOST_IMBALANCE:
        return
    if isinstance(raking.score, GlmScore):  # whose equations lie in the design's order
        imbalance = imbalance.reshape(-1, len(table.regression.order))[:, np.array(table.regression.order)].ravel()
    raise _not_calibrated(regression.names, imbalance)


def check_raked_information(problem: Problem, root: Solution, imputed: Solution, regression: Regression) -> None:
    """Rows whose scores cannot be balanced may lose all their weight instead. A coefficient then rests on nothing."""
    shares, directions = np.linalg.eig(np.linalg.solve(imputed.jacobian, root.jacobian))
    least = np.abs(shares).argmin()
    if abs(shares[least]) < _LEAST_INFORMATION:
        to_user = np.asarray(problem.score.to_user)
        raise _not_calibrated(regression.names, to_user @ directions[:, least].real / np.abs(to_user).max(axis=1))


def _not_calibrated(names: Sequence[str], sizes: Array) -> OverlapError:
    return OverlapError(
        f"Raking cannot calibrate its weights: no positive weights give the source the target's predicted scores for "
        f"{_largest(names, sizes)}. Where those terms vary, the source has too few rows or events, or other outcomes "
        "than the target. Merge rare levels, remove a term, restrict the target to what the source covers, or use "
        f"{spelt('method', 'dr')}."
    )


def component_failure(component: BoundComponent, solution: Solution) -> DrtlError:
    subject = f"The covariate model ({component.title})"
    if solution.status in (Status.NOT_FINITE, Status.SINGULAR):
        return _at_start(subject, solution, component.labels)
    return ConvergenceError(
        f"{subject} has no finite fit, most likely from separation: in part of the source the covariate is "
        f"predicted perfectly, through {_largest(component.labels, solution.step)}. Merge rare levels, or "
        f"leave that term out of {worded('covariate_model', '--covariate-formula')}."
    )


def _at_start(subject: str, solution: Solution, labels: Sequence[str]) -> DrtlError:
    if solution.status == Status.NOT_FINITE:
        return ConvergenceError(f"{subject} is NaN or infinite at its start. Check its functions and start.")
    return ConvergenceError(
        f"{subject} does not determine {_largest(labels, _null_direction(solution.jacobian))}: its equations "
        "are singular. Remove the redundant term or parameter."
    )


def _null_direction(jacobian: Array) -> Array:
    return np.linalg.svd(np.nan_to_num(jacobian))[2][-1]


def _rows_with_wrong_masses(problem: Problem, samples: Pair[Sample], params: Params) -> Array:
    return total(samples, _count_wrong_masses, problem, params)


def _count_wrong_masses(problem: Problem, params: Params, block: Block) -> Array:
    _, masses = problem.nodes(params.gamma, block)
    return (jnp.abs(masses.sum(axis=0) - 1) > 1e-6).sum()


def check_masses(problem: Problem, samples: Pair[Sample], params: Params) -> None:
    if programs.run(_rows_with_wrong_masses, problem, samples, params):
        raise DataError(
            "The covariate model's masses miss a sum of one in some rows. Normalise them in nodes(), or list more "
            "of the support."
        )


def check_separation(table: Table, link: object, method: Method) -> None:
    """Refuse an indicator within which a binary outcome is constant.

    DR's weights can be negative, so its equations may have a spurious root there and not diverge.
    """
    if links.outcome_range(link) != links.PROBABILITY:
        return
    outcome = table.outcome
    layout = table.regression
    stored = len(layout.features.design.stored)
    for name, in_source, position in zip(layout.names, layout.source, layout.order, strict=True):
        sample = method.outcomes_from if position < stored else "source"
        if sample == table.samples.fixed.stand_in:
            continue
        values = in_source if sample == "source" else table.columns[layout.features.design.stored[position]].target
        y = getattr(outcome, sample)
        if name == "Intercept" or values[0] not in (0, 1) or (values * (1 - values)).any():
            continue
        count = values.sum()
        events = values @ y
        groups = [(1, count, events)] + [(0, len(y) - count, y.sum() - events)] * layout.intercept
        for level, size, hits in groups:
            if size and hits in (0, size):
                raise ConvergenceError(
                    f"Perfect separation: all {size:,.0f} {sample} row(s) with '{name}' = {level} have "
                    f"the same value of '{outcome.name}', so its coefficient is infinite. Merge that level "
                    "with another, or remove the term."
                )


def regression_failure(
    problem: Problem, regression: Regression, table: Table, samples: Pair[Sample], params: Params, end: Solution
) -> DrtlError:
    """Explain why the solve that began at `params` ended as it did."""
    subject = f"The {problem.method.label} equation"
    names = regression.names
    score = problem.score
    if end.status == Status.NOT_FINITE:
        return undefined(problem, table, samples, params)
    if end.status == Status.SINGULAR and isinstance(score, UserScore):
        depends = programs.run(_dependence, score, samples, score.to_user @ params.beta) > 0
        by_parameter = depends.any(axis=0)
        by_equation = depends.any(axis=1)
        if by_parameter.any() and not by_parameter.all():
            return DataError(
                f"The score ignores the parameter {listed(np.array(names)[~by_parameter])}: at the start, no "
                "equation changes with it. Use it in the score, or give a start= at which it matters."
            )
        if not by_equation.all():
            return DataError(
                f"The score's equation for {listed(np.array(names)[~by_equation])} does not change with the "
                "parameters at the start. Give a start= nearer the solution; a step function needs smoothing."
            )

    def in_user_terms(direction: Array) -> str:
        to_user = np.asarray(score.to_user)
        return _largest(names, to_user @ direction / np.abs(to_user).max(axis=1))

    if end.status == Status.SINGULAR:
        return ConvergenceError(
            f"{subject} is singular at the start in {in_user_terms(_null_direction(end.jacobian))}. "
            + (
                "If the covariate model never gives X the value that a term tests for, use "
                + worded("Tilting().", "--covariate-model tilting.")
                + " Or compute the term as a column of the source, and use that as the missing covariate."
                if score.design.jumps
                else "Remove a redundant term, or give another start=."
            )
        )
    if end.status == Status.DIVERGING:
        return ConvergenceError(
            f"{subject} has no finite solution, because of separation: {in_user_terms(end.step)} predicts the "
            "outcome perfectly in some rows. Merge rare levels, or remove the term."
        )
    return ConvergenceError(
        f"{subject} did not reach zero in {end.evaluations} steps; it was moving along "
        f"{in_user_terms(end.step)}. The usual causes are separation in that term, a few source rows with "
        "most of the weight, or a poor start. Simplify the model, improve the overlap, or give start=."
    )


def undefined(problem: Problem, table: Table, samples: Pair[Sample], params: Params) -> DrtlError:
    """Explain an equation that is NaN or infinite."""
    design = problem.score.design
    names = table.regression.features.names
    if problem.method.uses_covariate_model and not isinstance(problem.rule, Stein):
        counts = programs.run(_undefined_values, problem, samples, params)
        if terms := [name for name, n in zip(names[len(design.stored) :], np.asarray(counts), strict=True) if n]:
            return UndefinedTerm(
                f"{listed(terms)} is undefined at values that the covariate model gives to the missing "
                "covariate. Use a model that keeps to its support: "
                f"{worded('Gaussian(log=True)', '--covariate-model log-gaussian')} for a positive covariate, "
                f"{worded('Categorical()', 'categorical')} for levels, or "
                f"{worded('Tilting()', 'tilting')} for the observed range."
            )
    subject = "score" if isinstance(problem.score, UserScore) else "link function"
    return DataError(
        f"The {subject} or its derivative returns NaN or infinity at the start, for observed rows or for values "
        "that the covariate model gives to X. Give a start= at which it is defined, and guard any log, root or "
        "division."
    )


def _undefined_values(problem: Problem, samples: Pair[Sample], params: Params) -> Array:
    return total(samples, _count_undefined, problem, params)


def _count_undefined(problem: Problem, params: Params, block: Block) -> Array:
    x, _ = problem.nodes(params.gamma, block)
    return (~jnp.isfinite(problem.score.design.x_part(x, block.columns))).sum(axis=(1, 2))


def _dependence(score: UserScore, samples: Pair[Sample], beta: Array) -> Array:
    """For each equation and parameter, the sum over the source of the derivative's size."""
    return total([samples.source], _derivative_sizes, score, beta)


def _derivative_sizes(score: UserScore, beta: Array, block: Block) -> Array:
    return jnp.abs(jax.jacfwd(lambda params: spelled_out(score.observed(params, block)))(beta)).sum(axis=1)
