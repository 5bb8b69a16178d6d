"""Stage 1: encode the formula, bind the nuisance models to their features, and make the two samples."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drtl_jax.core.design import Design
from drtl_jax.core.equations import Method, Problem
from drtl_jax.core.estimand import Estimand
from drtl_jax.core.integration import Rule
from drtl_jax.core.models import UNIT_RATIO, Covariates
from drtl_jax.core.sample import Sample
from drtl_jax.core.types import Pair
from drtl_jax.core.user_score import UserScore, natural_scale
from drtl_jax.data import frames
from drtl_jax.data.context import TableContext
from drtl_jax.data.layout import Encoded
from drtl_jax.data.table import Table, tabulate
from drtl_jax.engine.checks import failures, overlap
from drtl_jax.engine.options import Options
from drtl_jax.engine.sampling import crossfit
from drtl_jax.engine.sampling.crossfit import CrossFit
from drtl_jax.engine.sampling.variance import Sampling, sampling_of
from drtl_jax.engine.stages import cox, defaults
from drtl_jax.engine.stages import regression as regressions
from drtl_jax.engine.stages.reading import Study, offset_of
from drtl_jax.engine.stages.regression import BuiltInScore, Regression
from drtl_jax.errors import DataError
from drtl_jax.nuisance.binding import BoundComponent, BoundRatio, Context, CovariateSpec, Folds, Variable
from drtl_jax.nuisance.chain import ByType
from drtl_jax.nuisance.exponential_tilt import ExponentialTilt
from drtl_jax.speed import programs
from drtl_jax.speed.memory import InMemory

NO_RATIO = BoundRatio(UNIT_RATIO, "none", [])
RIDGE_PER_SLOPE = 2.0


class Models(NamedTuple):
    """The working models, bound to their features."""

    ratio: BoundRatio = NO_RATIO
    components: tuple[BoundComponent, ...] = ()
    strength: float | None = None  # of the weights ω in the covariate model's fit, if DR is stabilised

    @property
    def stabilised(self) -> bool:
        return self.strength is not None

    @property
    def has_ratio(self) -> bool:
        return self.ratio.title != NO_RATIO.title

    @property
    def covariates(self) -> Covariates:
        return Covariates(tuple(component.model for component in self.components), self.strength)

    def used_by(self, method: Method) -> "Models":
        return Models(
            NO_RATIO if method == "imp" else self.ratio, () if method == "iw" else self.components, self.strength
        )

    def problem(self, estimand: Estimand, rule: Rule, method: Method) -> Problem:
        own = self.used_by(method)
        return Problem(estimand, own.ratio.model, own.covariates, rule, method)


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
    sampling: Pair[Sampling]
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
        raise DataError(f"{purpose} needs the rows, and these samples give only sums. Hold them in memory.")


@frames.one_thread_at_a_time
def prepare(study: Study, methods: Sequence[Method], repeat: int = 0) -> Prepared:
    """Everything that the `methods` need. Each `repeat` of cross-fitting draws other folds."""
    options, rows = study.options, study.rows
    classes = isinstance(options.score, BuiltInScore) and options.score.categorical
    table = tabulate(rows, study.regression, offset_of(options), classes, study.follow_up)
    defaults.warn_of_rows_set_aside(rows, table.not_estimable)
    plan = options.cross_fit_for(methods)
    folds = crossfit.draw_folds(plan, rows, repeat) if plan else None
    context = TableContext(table, folds)
    regression = _regression(study, table, context)
    sampling = Pair(sampling_of(rows.source), sampling_of(rows.target))
    for method in methods:
        failures.check_separation(table, regression.link, method)

    chosen = defaults.covariate_model(study, table, context) if set(methods) - {"iw"} else ByType()
    models = bind_models(context, list(table.variables.values()), options, methods, chosen)
    if options.stabilise and "dr" in methods:
        models = _stabilised(models, overlap.kish(rows.source.weights))
    cross_fit = None
    if plan and folds:
        cross_fit = CrossFitting(plan, folds, context.store(*(1.0 * own[None] for own in folds.outer)))

    columns = context.columns
    samples = Pair(
        InMemory([column.source for column in columns], table.x, rows.source.weights, sampling.source.cluster),
        InMemory([column.target for column in columns], [], rows.target.weights, sampling.target.cluster),
    )
    return Prepared(study, table, _scaled(regression, samples), models, columns, samples, sampling, cross_fit)


def _regression(study: Study, table: Table, context: TableContext) -> Regression:
    if study.follow_up is None:
        return regressions.from_table(table, study.options)
    cells = context.store(*cox.cell_columns(study.follow_up, table)).stored
    return cox.regression(table, study.follow_up, study.options, cells)


def bind_models(
    context: Context,
    variables: Sequence[Variable],
    options: Options,
    methods: Sequence[Method],
    covariate_model: CovariateSpec,
) -> Models:
    """Only those models that one of the methods uses."""
    models = Models()
    if {"iw", "dr"} & set(methods):
        models = models._replace(ratio=(options.density_ratio or ExponentialTilt())._bind(context))
    if {"imp", "dr"} & set(methods):
        models = models._replace(components=tuple(covariate_model._bind(context, variables, ())))
    return models


def _stabilised(models: Models, rows: float) -> Models:
    """Shrink the ratio's slopes by a ridge that vanishes as 1 / n, and have q fitted with the weights ω."""
    ratio = models.ratio
    if ratio.model.has_slopes:
        slopes = np.arange(len(ratio.labels)) > 0
        size = RIDGE_PER_SLOPE * slopes.sum() / rows
        shrunk = dataclasses.replace(ratio.model, penalty=size * slopes)
        ratio = ratio._replace(model=shrunk, title=f"{ratio.title}, with a ridge of {size:.2g}")
    return Models(ratio, models.components, strength=1.0)


def _scaled(regression: Regression, samples: Pair[Sample]) -> Regression:
    if not isinstance(regression.estimand, UserScore):
        return regression
    scale = np.asarray(programs.run(natural_scale, regression.estimand, samples, regression.start))
    return regression._replace(estimand=dataclasses.replace(regression.estimand, scale=scale))
