"""Frames in; the rows that the analysis can use out."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from drtl_jax.data.columns import frames
from drtl_jax.data.formula import parsing, survival, syntax
from drtl_jax.data.formula.parsing import Factor, Formula, Term
from drtl_jax.data.formula.survival import Surv
from drtl_jax.data.study import follow_up, variables
from drtl_jax.data.study.follow_up import FollowUp
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.gathering import gather
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.engine.options import Options
from drtl_jax.engine.stages import partitioned
from drtl_jax.engine.stages.frames import column_names, read_frames
from drtl_jax.errors import DataError, listed, warn


@dataclass(frozen=True, eq=False)
class Study:
    """What was asked, and of which rows."""

    formula: str
    options: Options
    rows: StudyRows
    follow_up: FollowUp | None = None  # of a censored outcome
    keep_to_support: bool = False  # the default Gaussian has gone where a term is undefined
    unused_values: Mapping[str, int] = field(default_factory=dict)  # of X in the target, which are set aside

    @property
    def regression(self) -> Formula:
        """A censored outcome's is its event."""
        if self.follow_up is None:
            return parsing.regression(self.formula)
        return Formula(Factor(self.follow_up.surv.event.expr, True), self.follow_up.surv.terms)


@frames.one_thread_at_a_time
def read_study(formula: str, source: Any, target: Any, options: Options) -> Study:
    """Without a `target`, the source is the one frame."""
    formula = _with_dot_written_out(formula, source, options)
    surv, needs = read_formulas(formula, options)
    if partitioned.any_dask(source, target):
        partitioned.check_supported(source, target, options, censored=surv is not None)
        return Study(formula, options, partitioned.read(source, target, needs, options))
    rows = gather(*read_frames(source, target, options), needs, options.missing_covariates)
    has_own_rows = any(source.samples.nested for source in rows.each_source)
    unused = {} if has_own_rows else variables.unused_values(rows.target.frame, rows.missing)
    if surv is None:
        return Study(formula, options, rows, unused_values=unused)
    if options.horizon is not None:
        _refuse_uncensored_columns(surv, needs)
    times, rows = follow_up.read(surv, rows, options.horizon)
    return Study(formula, options, rows, times, unused_values=unused)


def read_formulas(formula: str, options: Options) -> tuple[Surv | None, Needs]:
    """A censored outcome, if it is one, and the columns that the regression and the nuisance models read."""
    outcome, terms = parsed = parsing.regression(formula)
    surv = survival.read(parsed)
    options.check_for_outcome(censored=surv is not None)
    parsing.warn_of_ignored_text(formula)
    specs = [spec for spec in (options.density_ratio, options.covariate_model) if spec is not None]
    others = [term for spec in specs for text in spec._formulas() for term in parsing.right_side(text)]
    others += parsing.auxiliary_terms(options.auxiliary)
    survival.refuse_in_nuisance_formula(others)
    offsets = [Term((offset,)) for offset in [offset_of(options)] if offset]
    if surv:
        for part in (surv.exit, surv.event):
            _check_is_no_covariate(part, [*terms, *offsets], surv.entry, warns=True)
    else:
        _check_is_no_covariate(outcome, terms, None, warns=False)
    derived = follow_up.derived_columns(surv) if surv else []
    return surv, Needs(
        outcome=parsing.variables(outcome),
        regression=parsing.variables(*terms),
        other=[name for name in parsing.variables(*others, *offsets) if name not in derived],
        source_only=[name for spec in specs for name in spec._source_columns()],
        coded=parsing.coded_variables(outcome, *terms, *others),
        compared=parsing.compared_variables(outcome, *terms, *others),
        terms=[Term((outcome,)), *terms, *others, *offsets],
        times=frozenset(parsing.variables(*surv.times) if surv else ()),
        never_x=frozenset(parsing.variables(*offsets, *(surv.strata if surv else ()))),
    )


def _check_is_no_covariate(outcome: Factor, terms: Sequence[Term], entry: Factor | None, warns: bool) -> None:
    """What is subtracted, as in `end - start`, is known at the outset, and so is the time of entry."""
    differences = [node for node in ast.walk(outcome.syntax()) if isinstance(node, ast.BinOp)]
    subtracted = [name for node in differences if isinstance(node.op, ast.Sub) for name in syntax.names_in(node.right)]
    later = [name for name in outcome.variables if name not in subtracted] or list(outcome.variables)
    later = [name for name in later if entry is None or name not in entry.variables]
    in_both = [name for name in later if name in parsing.variables(*terms)]
    if in_both and in_both == later:
        raise DataError(f"{listed(in_both)} is part of the outcome, and cannot also be a covariate. Remove that term.")
    if in_both and warns:
        warn(
            f"{listed(in_both)} is part of the outcome, '{outcome.expr}', and a covariate too. Unless it was known "
            "when follow-up began, the estimates are wrong: remove that term."
        )


def _refuse_uncensored_columns(surv: Surv, needs: Needs) -> None:
    """The horizon censors the time and the event, and cannot reach the columns inside an expression for either."""
    at_baseline = [*needs.regression, *(surv.entry.variables if surv.entry else ())]
    for factor in (surv.exit, surv.event):
        for name in () if factor.is_column else factor.variables:
            if name in needs.other and name not in at_baseline:
                raise DataError(
                    f"A nuisance formula names '{name}', which the horizon does not censor. Write `{factor.expr}`, "
                    "with its backticks, for the censored values."
                )


def offset_of(options: Options) -> Factor | None:
    return None if options.offset is None else parsing.expression(options.offset)


def _with_dot_written_out(formula: str, source: Any, options: Options) -> str:
    """'.' is the source's other columns, less the auxiliary ones, the design's and the known ratios."""
    if not parsing.has_dot(formula):
        return formula
    taken = options.density_ratio._source_columns() if options.density_ratio else []
    taken += parsing.variables(*parsing.auxiliary_terms(options.auxiliary))
    for survey in filter(None, options.every_survey):
        parts = (survey.weights, survey.strata, survey.cluster, survey.subpopulation)
        taken += [part for part in parts if isinstance(part, str)]
    return parsing.expand_dot(formula, [name for name in column_names(source) if name not in taken])
