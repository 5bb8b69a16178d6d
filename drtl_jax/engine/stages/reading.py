"""Frames in; the rows that the analysis can use out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from drtl_jax.core.equations import Method
from drtl_jax.data.columns import frames
from drtl_jax.data.formula import parsing, survival
from drtl_jax.data.formula.parsing import Factor, Formula, Term
from drtl_jax.data.study import persons, variables
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.gathering import gather
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.engine import features
from drtl_jax.engine.outcomes.competing import Competing
from drtl_jax.engine.outcomes.cox import Censored
from drtl_jax.engine.outcomes.outcome import Outcome
from drtl_jax.engine.stages import partitioned
from drtl_jax.engine.stages.frames import column_names, design_of, read_frames
from drtl_jax.options import Options

OUTCOMES = (Censored, Competing, Outcome)  # the first that recognises the formula has it


@dataclass(frozen=True, eq=False)
class Study:
    """What was asked, and of which rows."""

    formula: str
    options: Options
    rows: StudyRows
    outcome: Outcome
    place: features.Place = features.MEMORY
    keep_to_support: bool = False  # the default Gaussian has gone where a term is undefined
    unused_values: Mapping[str, int] = field(default_factory=dict)  # of X in the target, which are set aside
    in_use: tuple[str, ...] = ()  # the features, but for the method
    imputed: Mapping[str, Mapping[str, int]] = field(default_factory=dict)  # gaps, by frame and column

    def check_derived(self, name: str) -> None:
        features.check_derived(name, self.outcome.name, self.place)

    def counts_units(self, method: Method) -> bool:
        """Whether each interval's degrees of freedom follow from the units that carry its variance."""
        return self.options.small_sample or method.counts_units


class Request(NamedTuple):
    """What was asked, before any row is read."""

    formula: str
    options: Options
    outcome: Outcome
    needs: Needs
    place: features.Place
    in_use: tuple[str, ...]

    def study_of(self, rows: StudyRows) -> Study:
        unused = {}
        if not (rows.is_pilot or any(source.samples.nested for source in rows.each_source)):
            unused = variables.unused_values(rows.target.frame, rows.missing)
        in_use = (*self.in_use, "several sources") if rows.sources else self.in_use
        outcome, rows = self.outcome.read(rows, self.needs, self.options)
        if self.options.person is not None:
            each = persons.Persons.of(rows, outcome.episodes(rows))
            rows = persons.with_histories(rows, each, *outcome.history(rows, each), self.needs)
        return Study(self.formula, self.options, rows, outcome, self.place, unused_values=unused, in_use=in_use)


@frames.one_thread_at_a_time
def read_study(formula: str, source: Any, target: Any, options: Options) -> Study:
    """The rows that are complete. Without a `target`, the source is the one frame."""
    request = read_request(formula, source, target, options)
    if request.place is features.DASK:
        return request.study_of(partitioned.read(source, target, request.needs, options))
    given = read_frames(source, target, options)
    return request.study_of(gather(given, request.needs, given.find_missing(request.needs, options.missing_covariates)))


def read_request(formula: str, source: Any, target: Any, options: Options) -> Request:
    formula = _with_dot_written_out(formula, source, options)
    outcome, needs = read_formulas(formula, options)
    place = features.DASK if partitioned.any_dask(source, target) else features.MEMORY
    in_use = design_of(source, target), outcome.name, *features.options_in_use(options)
    place.check(in_use)
    if "gaps" in place.allows and options.person is None:
        needs = needs._replace(scattered="offer" if options.gaps is None else "impute")
    return Request(formula, options, outcome, needs, place, in_use)


def outcome_of(formula: Formula, options: Options) -> Outcome:
    return next(filter(None, (kind.recognised(formula, options) for kind in OUTCOMES)))


def read_formulas(formula: str, options: Options) -> tuple[Outcome, Needs]:
    """The kind of outcome, and the columns that the regression and the nuisance models read."""
    left, terms = parsed = parsing.regression(formula)
    outcome = outcome_of(parsed, options)
    features.check_options(options, outcome.name)
    parsing.warn_of_ignored_text(formula)
    specs = [spec for spec in (options.density_ratio, options.covariate_model) if spec is not None]
    others = [term for spec in specs for text in spec._formulas() for term in parsing.right_side(text)]
    others += parsing.auxiliary_terms(options.auxiliary)
    survival.refuse_in_nuisance_formula(others)
    offsets = [Term((offset,)) for offset in [offset_of(options)] if offset]
    outcome.check_terms(terms, offsets)
    needs = Needs(
        outcome=parsing.variables(left),
        regression=parsing.variables(*terms),
        other=parsing.variables(*others, *offsets),
        source_only=[name for spec in specs for name in spec._source_columns()],
        coded=parsing.coded_variables(left, *terms, *others),
        compared=parsing.compared_variables(left, *terms, *others),
        terms=[Term((left,)), *terms, *others, *offsets],
        times=frozenset(),
        never_x=frozenset(parsing.variables(*offsets)),
    )
    needs = outcome.with_its_needs(needs)
    if options.person is not None:
        summaries = [*outcome.history_names, *persons.possible_names([*needs.covariates, *needs.other])]
        made = [name for name in needs.other if name in summaries and name not in needs.regression]
        needs = needs._replace(other=[name for name in needs.other if name not in made], made=made)
    return outcome, needs


def offset_of(options: Options) -> Factor | None:
    return None if options.offset is None else parsing.expression(options.offset)


def _with_dot_written_out(formula: str, source: Any, options: Options) -> str:
    """'.' is the source's other columns, less the auxiliary ones, the design's and the known ratios."""
    if not parsing.has_dot(formula):
        return formula
    taken = options.density_ratio._source_columns() if options.density_ratio else []
    taken += parsing.variables(*parsing.auxiliary_terms(options.auxiliary))
    taken += [options.person] if options.person else []
    for survey in filter(None, options.every_survey):
        parts = (survey.weights, survey.strata, survey.cluster, survey.subpopulation)
        taken += [part for part in parts if isinstance(part, str)]
    return parsing.expand_dot(formula, [name for name in column_names(source) if name not in taken])
