"""Stage 1: encode the formula, bind the nuisance models to their features, and make the two samples."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drtl_jax.core.design import Design
from drtl_jax.core.equations import DR, Method, Problem, Raking
from drtl_jax.core.estimand import Estimand
from drtl_jax.core.integration import Rule
from drtl_jax.core.models import UNIT_RATIO, Covariates
from drtl_jax.core.sample import Sample
from drtl_jax.core.types import Pair
from drtl_jax.core.user_score import UserScore, natural_scale
from drtl_jax.data.arrays.context import SourceContext, TableContext
from drtl_jax.data.arrays.layout import Encoded
from drtl_jax.data.arrays.table import Table, tabulate
from drtl_jax.data.columns import frames
from drtl_jax.data.formula import parsing
from drtl_jax.data.study.samples import Rows, Source, StudyRows
from drtl_jax.engine import features
from drtl_jax.engine.checks import failures, omissions
from drtl_jax.engine.sampling import crossfit
from drtl_jax.engine.sampling.crossfit import CrossFit
from drtl_jax.engine.sampling.units import UnitDesign, about_source, samplings_of, warn_of_few_clusters
from drtl_jax.engine.stages import defaults, partitioned
from drtl_jax.engine.stages.reading import Study, offset_of
from drtl_jax.engine.stages.regression import Regression
from drtl_jax.errors import DataError
from drtl_jax.nuisance.binding import BoundComponent, BoundRatio, BoundRatios, Context, Folds, RatioSpec
from drtl_jax.nuisance.exponential_tilt import ExponentialTilt
from drtl_jax.nuisance.logistic_ratio import RakingStart
from drtl_jax.options import Options
from drtl_jax.speed import programs
from drtl_jax.speed.memory import InMemory

NO_RATIO = BoundRatio(UNIT_RATIO, "none", [])
RIDGE_PER_SLOPE = 2.0


class Models(NamedTuple):
    """The working models, bound to their features."""

    ratio: BoundRatio | BoundRatios = NO_RATIO
    components: tuple[BoundComponent, ...] = ()
    strength: float | None = None  # of the weights ω in the covariate model's fit, if DR is stabilised
    source_rows: int = 0

    @property
    def stabilised(self) -> bool:
        return self.strength is not None

    @property
    def has_ratio(self) -> bool:
        return self.ratio.title != NO_RATIO.title

    @property
    def each_ratio(self) -> list[BoundRatio]:
        return list(self.ratio.each.values()) if isinstance(self.ratio, BoundRatios) else [self.ratio]

    @property
    def gamma_labels(self) -> list[str]:
        return [label for component in self.components for label in component.labels]

    @property
    def covariates(self) -> Covariates:
        return Covariates(tuple(component.model for component in self.components), self.strength)

    def used_by(self, method: Method) -> "Models":
        ratio = self.ratio if method.uses_ratio else NO_RATIO
        return self._replace(ratio=ratio, components=self.components if method.uses_covariate_model else ())

    def problem(self, estimand: Estimand, rule: Rule, method: Method) -> Problem:
        used = self.used_by(method)
        raking = Raking.unsolved(estimand, rule, self.source_rows) if method.steps else None
        return Problem(estimand, used.ratio.model, used.covariates, rule, method, raking=raking)


class CrossFitting(NamedTuple):
    plan: CrossFit
    folds: Folds
    fold: Design  # reads each row's fold from the table


@dataclass(frozen=True, eq=False)
class Prepared:
    study: Study
    table: Table
    regression: Regression
    models: Models
    columns: tuple[Encoded, ...]  # the table's, and the models' features
    samples: Pair[Sample]
    sampling: Pair[UnitDesign]
    cross_fit: CrossFitting | None

    @property
    def df(self) -> float:
        """The smaller of the two, because either sample can carry nearly all of a coefficient's variance."""
        return min(sampling.df for sampling in self.sampling)

    def in_memory(self, purpose: str) -> Pair[InMemory]:
        """The samples, for work that needs more than their sums."""
        source, target = self.samples
        if isinstance(source, InMemory) and isinstance(target, InMemory):
            return Pair(source, target)
        raise DataError(f"{purpose} needs the rows, and these samples give only sums. Collect them into memory.")


@frames.one_thread_at_a_time
def prepare(study: Study, methods: Sequence[Method], repeat: int = 0) -> Prepared:
    """Everything that the `methods` need. Each `repeat` of cross-fitting draws other folds."""
    options = study.options
    rows = study.rows
    study.place.check(method.name for method in methods)
    features.check_allowed_by(methods, study.in_use)
    auxiliary = parsing.auxiliary_terms(options.auxiliary)
    table = tabulate(rows, study.outcome, offset_of(options), auxiliary)
    defaults.warn_of_rows_set_aside(rows, table.not_estimable)
    plan = crossfit.plan_for(options, methods)
    sampling = samplings_of(rows)
    folds = crossfit.draw_folds(plan, rows, sampling, repeat) if plan else None
    context = TableContext(table, folds)
    regression = _by_person(study.outcome.regression(table, context, options), rows, context)
    for method in methods:
        failures.check_separation(table, regression.link, method)

    uses_ratio = any(method.uses_ratio for method in methods)
    uses_model = any(method.uses_covariate_model for method in methods)
    chosen = defaults.covariate_model(study, table, context) if uses_model else None
    if chosen:
        partitioned.check_covariate_model(chosen, rows)
    stabilise = _is_stabilised(options, methods)
    ratio = _ratios(context, rows, _ratio_for(options, methods), stabilise) if uses_ratio else NO_RATIO
    components = chosen._bind(context, list(table.variables.values()), ()) if chosen else []
    omissions.warn_of_omissions(study, context, table, uses_ratio, uses_model)
    warn_of_few_clusters(rows, sampling)
    models = Models(ratio, tuple(components), 1.0 if stabilise else None, len(rows.source))
    cross_fit = None
    if plan and folds:
        cross_fit = CrossFitting(plan, folds, context.store(*(1.0 * fold[None] for fold in folds.outer)))

    columns = context.columns
    samples = samples_of(table, columns, sampling)
    return Prepared(study, table, _scaled(regression, samples), models, columns, samples, sampling, cross_fit)


def _by_person(regression: Regression, rows: StudyRows, context: TableContext) -> Regression:
    if rows.histories is None:
        return regression
    columns = [np.array([sample.repeats, sample.columns[rows.histories.numeric_outcome]]) for sample in rows.rows]
    estimand = dataclasses.replace(regression.estimand, person=context.store(*columns).stored)
    return regression._replace(estimand=estimand)


def samples_of(table: Table, columns: Sequence[Encoded], sampling: Pair[UnitDesign]) -> Pair[Sample]:
    rows = table.samples
    recipes = [column.recipe for column in columns if column.recipe]

    def with_the_rest(in_memory: InMemory, sample: Rows) -> Sample:
        return (
            partitioned.OnDask(sample.pilot_of, in_memory, recipes, rows.missing, rows.fixed)
            if sample.pilot_of
            else in_memory
        )

    source = InMemory([column.source for column in columns], table.x, rows.source.weights, sampling.source.cluster)
    target = InMemory([column.target for column in columns], [], rows.target.weights, sampling.target.cluster)
    return Pair(with_the_rest(source, rows.source), with_the_rest(target, rows.target))


def _is_stabilised(options: Options, methods: Sequence[Method]) -> bool:
    return options.stabilise and DR in methods


def can_share_models(options: Options, methods: Sequence[Method], others: Sequence[Method]) -> bool:
    """Whether the working models are fitted in the same way for both."""
    same_folds = crossfit.plan_for(options, methods) == crossfit.plan_for(options, others)
    same_ratio = type(_ratio_for(options, methods)) is type(_ratio_for(options, others))
    return same_folds and same_ratio and _is_stabilised(options, methods) == _is_stabilised(options, others)


def _ratio_for(options: Options, methods: Sequence[Method]) -> RatioSpec:
    """Started from the exponential tilt, raking has twice the bias when both models are wrong."""
    return options.density_ratio or (RakingStart() if any(method.steps for method in methods) else ExponentialTilt())


def bind_ratio(context: Context, options: Options) -> BoundRatio:
    return _ratio_for(options, [DR])._bind(context)


def _ratios(context: TableContext, rows: StudyRows, spec: RatioSpec, stabilise: bool) -> BoundRatio | BoundRatios:
    """Each source has its own."""
    each = {}
    for source in rows.each_source:
        with about_source(source):
            ratio = spec._bind(SourceContext(context, source) if rows.sources else context)
        each[source.name] = _shrunk(ratio, source.samples.source.effective_size()) if stabilise else ratio
    if not rows.sources:
        return each[""]
    numbers = np.repeat(np.arange(len(each)), [len(source.samples.source) for source in rows.each_source])
    (source_column,) = context.store(1.0 * numbers[None], np.zeros((1, len(rows.target)))).stored
    return BoundRatios(each, source_column, rows.shares, mix=rows.shares)


def _shrunk(ratio: BoundRatio, rows: float) -> BoundRatio:
    """With a ridge on its slopes that vanishes as 1 / n."""
    if not ratio.model.has_slopes:
        return ratio
    slopes = np.arange(len(ratio.labels)) > 0
    size = RIDGE_PER_SLOPE * slopes.sum() / rows
    shrunk = dataclasses.replace(ratio.model, penalty=size * slopes)
    return ratio._replace(model=shrunk, title=f"{ratio.title}, with a ridge of {size:.2g}")


def with_one_source(prepared: Prepared, source: Source) -> Prepared:
    """As if there were no other, but in the same encoding. The `table` still describes them all."""
    ratio = prepared.models.ratio
    cross_fit = prepared.cross_fit
    rows = source.rows
    if cross_fit:
        outer = cross_fit.folds.outer
        cross_fit = cross_fit._replace(folds=cross_fit.folds._replace(outer=Pair(outer.source[rows], outer.target)))
    columns = tuple(column._replace(source=column.source[rows]) for column in prepared.columns)
    x = [values[rows] for values in prepared.table.x]
    sampling = samplings_of(source.samples)
    in_source = InMemory(
        [column.source for column in columns], x, source.samples.source.weights, sampling.source.cluster
    )
    target = prepared.in_memory("Several sources").target
    if sampling.target.cluster is not None:
        target = dataclasses.replace(target, clusters=sampling.target.cluster)
    return dataclasses.replace(
        prepared,
        study=dataclasses.replace(prepared.study, rows=source.samples),
        models=prepared.models._replace(ratio=ratio.each[source.name] if isinstance(ratio, BoundRatios) else ratio),
        columns=columns,
        samples=Pair(in_source, target),
        sampling=sampling,
        cross_fit=cross_fit,
    )


def _scaled(regression: Regression, samples: Pair[Sample]) -> Regression:
    if not isinstance(regression.estimand, UserScore):
        return regression
    scale = np.asarray(
        programs.run(natural_scale, regression.estimand, programs.with_pilots(samples), regression.start)
    )
    return regression._replace(estimand=dataclasses.replace(regression.estimand, scale=scale))
