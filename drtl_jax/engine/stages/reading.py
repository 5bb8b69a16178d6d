"""Frames in; the rows that the analysis can use out."""

from dataclasses import dataclass
from typing import Any

from drtl_jax.data import frames
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.data.samples import Needs, Samples, gather
from drtl_jax.data.survey import read_design
from drtl_jax.engine.options import Options


@dataclass(frozen=True, eq=False)
class Study:
    """What was asked, and of which rows."""

    formula: str
    options: Options
    rows: Samples
    keep_to_support: bool = False  # the default Gaussian has gone where a term is undefined


@frames.one_thread_at_a_time
def read_study(formula: str, source: Any, target: Any, options: Options) -> Study:
    formula = _with_dot_written_out(formula, source, options)
    outcome, terms = parsing.regression(formula)
    specs = [spec for spec in (options.density_ratio, options.covariate_model) if spec is not None]
    nuisance_formulas = [text for spec in specs for text in spec._formulas()]
    others = [term for text in nuisance_formulas for term in parsing.right_side(text)]
    parsing.warn_of_ignored_text([formula, *nuisance_formulas])
    needs = Needs(
        outcome=parsing.variables(outcome),
        regression=parsing.variables(*terms),
        other=parsing.variables(*others, *filter(None, [offset_of(options)])),
        source_only=[name for spec in specs for name in spec._source_columns()],
        coded=parsing.coded_variables(outcome, *terms, *others),
        compared=parsing.compared_variables(outcome, *terms, *others),
    )
    designs = [
        None if survey is None else read_design(survey, data, name)
        for survey, data, name in zip(options.surveys, (source, target), ("source", "target"), strict=True)
    ]
    return Study(formula, options, gather(source, target, needs, options.missing_covariates, designs))


def offset_of(options: Options) -> Factor | None:
    return None if options.offset is None else parsing.expression(options.offset)


def _with_dot_written_out(formula: str, source: Any, options: Options) -> str:
    """'.' is the source's other columns, less those of the design and the known ratios."""
    if not parsing.has_dot(formula):
        return formula
    taken = options.density_ratio._source_columns() if options.density_ratio else []
    for survey in filter(None, options.surveys):
        parts = (survey.weights, survey.strata, survey.cluster, survey.subpopulation)
        taken += [part for part in parts if isinstance(part, str)]
    return parsing.expand_dot(formula, [name for name in frames.as_frame(source, "source") if name not in taken])
