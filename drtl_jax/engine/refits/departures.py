"""Refits an analysis over a grid of departures from its assumption."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from drtl_jax.core.departures import BY_NO_COLUMN, ByColumns, Departure, Measured, Shifted, Tilted
from drtl_jax.core.equations import psi
from drtl_jax.core.integration import Stein
from drtl_jax.data.formula import parsing
from drtl_jax.data.study.samples import Source, StudyRows
from drtl_jax.engine.analysis import Analysis, Split
from drtl_jax.engine.checks import accuracy
from drtl_jax.engine.sampling.pooling import Combined, Errors
from drtl_jax.engine.stages.infer import by_row, errors_of_rows, infer
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.engine.stages.solve import Solved, try_to_solve
from drtl_jax.errors import DataError, listed, spelt, suggestion, worded
from drtl_jax.nuisance.binding import Variable
from drtl_jax.speed import parallel, programs


def departing_covariate(analysis: Analysis, name: str | None) -> Variable:
    analysis.require_errors()
    analysis.check_derived("sensitivity")
    variables = analysis.prepared.table.variables
    if not analysis.method.uses_ratio and _own_rows(analysis.prepared.study.rows):
        raise DataError(
            "IMP imputes X even where the target has it, so it cannot shift only the rest. "
            f"Use {spelt('method', 'dr')}."
        )
    if name is None and len(variables) > 1:
        raise DataError(
            f"Several covariates are missing. Name the one to shift in {spelt('covariate')}: {listed(variables)}."
        )
    if name is not None and name not in variables:
        raise DataError(f"'{name}' is not a missing covariate. {suggestion(name, variables)}")
    variable = variables[name or next(iter(variables))]
    if variable.kind == "categorical":
        raise DataError(
            f"'{variable.name}' has several levels, and a shift needs a continuous or binary covariate. "
            "Reduce it to two levels."
        )
    if variable.kind == "binary":
        if not analysis.method.uses_covariate_model:
            raise DataError(
                f"A shift in log-odds needs the covariate model, which IW lacks. Use {spelt('method', 'dr')}."
            )
        components = analysis.solved.problem.covariate_model.components
        if any(part.dimension for part in components if variable.position in part.covariates):
            raise DataError(
                f"A shift in the log-odds of '{variable.name}' needs a discrete model. "
                f"Use {worded('Bernoulli()', '--covariate-model bernoulli')}."
            )
    return variable


def columns_to_shift_by(analysis: Analysis, name: str) -> list[str]:
    """The regression's columns that stand for a variable: its own, or else those of the terms that hold it alone."""
    table = analysis.prepared.table
    changing = table.samples.histories.changing.keys() if table.samples.histories else set()
    in_z = [column for column in table.regression.encoding.columns if not table.samples.involves_x(column.term)]
    usable = [column for column in in_z if column.parts and not changing & set(parsing.variables(column.term))]
    named = [column.name for column in usable if column.name == name]
    return named or [column.name for column in usable if parsing.variables(column.term) == [name]]


def column_to_shift_by(analysis: Analysis, name: str) -> str:
    columns = columns_to_shift_by(analysis, name)
    if len(columns) > 1:
        raise DataError(
            f"'{name}' has several columns, and {spelt('shift_by')} needs one. Name one of {listed(columns)}."
        )
    if not columns:
        encoding = analysis.prepared.table.regression.encoding
        known = [other for other in parsing.variables(*encoding.terms) if columns_to_shift_by(analysis, other)]
        raise DataError(
            f"{spelt('shift_by')} names '{name}'. It takes a covariate that both samples have, that has a term of its "
            f"own, and that is the same in all of a person's rows. {suggestion(name, known) if known else 'None is.'}"
        )
    return columns[0]


def refit(analysis: Analysis, variable: Variable, by: Sequence[str], sizes: np.ndarray) -> list[Combined]:
    """Solve again for each row of `sizes`: the shift, the outcome's, and one for each of the columns `by`.

    The nuisance models stay as they were fitted. A point without a solution, in any split, is NaN.
    """

    def at_point(size: np.ndarray) -> Combined:
        return analysis.combined(lambda split: _refit_split(split, _departure(split, variable, by, size)))

    return parallel.on_threads(at_point, sizes)


def _refit_split(split: Split, problem: Departure) -> tuple[np.ndarray, Errors]:
    solved = try_to_solve(problem, split.prepared, split.nuisances, split.solved.solutions.beta.params)
    if not solved.converged:
        return np.nan * split.solved.beta, split.inference.under_the_design
    return solved.beta, _errors(split.prepared, solved)


def _own_rows(rows: StudyRows) -> Source | None:
    *_, last = rows.each_source
    return last if last.samples.nested else None


def _has_x(measured: Source) -> np.ndarray:
    """For each target row."""
    return np.isin(measured.samples.target.positions, measured.samples.source.positions)


def _measured(rows: StudyRows) -> Measured | None:
    if (measured := _own_rows(rows)) is None:
        return None
    return Measured(
        np.int64(measured.rows.start), np.average(_has_x(measured), weights=rows.target.weights) / rows.shares[-1]
    )


def _errors(prepared: Prepared, solved: Solved) -> Errors:
    """If only the rows without X depart, their share of the target is one more estimate."""
    inference = infer(prepared, solved)
    problem = solved.problem
    measured = _own_rows(prepared.study.rows)
    if measured is None or not isinstance(problem, Departure) or problem.measured is None:
        return inference.under_the_design
    all_depart = dataclasses.replace(problem, measured=problem.measured._replace(weight=np.float64(0)))
    put_back = -programs.run(psi, all_depart, prepared.samples, solved.solutions.params, share=True)  # as Ψ = 0
    has_x = _has_x(measured)
    rows = by_row(prepared, inference.influence)
    through_share = np.outer(
        inference.expansion.bread @ put_back, has_x / np.average(has_x, weights=measured.samples.target.weights)
    )
    return errors_of_rows(prepared, rows._replace(target=rows.target + through_share), problem.method)


def _departure(split: Split, variable: Variable, by: Sequence[str], size: np.ndarray) -> Departure:
    problem = split.solved.problem
    covariate = np.eye(len(split.prepared.table.variables))[variable.position]
    on_scales = problem.score.design.scales
    if (
        isinstance(problem.rule, Stein)
        and on_scales
        and (on_scales[variable.position] != "identity" or not problem.rule.dimension)
    ):
        # log X is normal, and log(X + shift) is not
        general, *_ = accuracy.general_plans(problem.score, problem.covariate_model)
        problem = dataclasses.replace(problem, rule=general.rule)
    shift, outcome_shift = size[:2]
    design, names, _ = split.prepared.table.regression.features
    places = np.array([names.index(name) for name in by], int)
    shift += size[2:] @ design.centre[places]  # as the equations see each column centred and scaled
    amounts: dict[str, Any] = {"covariate": covariate, "shift": shift, "outcome_shift": outcome_shift}
    amounts["by_columns"] = ByColumns(places, size[2:] * design.scale[places]) if by else BY_NO_COLUMN
    amounts["measured"] = _measured(split.prepared.study.rows)
    if variable.kind == "binary":
        return Tilted.of(problem, **amounts, high=variable.values.max())
    return Shifted.of(problem, **amounts)
