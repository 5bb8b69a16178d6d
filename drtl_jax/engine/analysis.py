"""A fit, from top to bottom: prepare, fit the nuisance models, solve, infer."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from drtl_jax.core.equations import Method
from drtl_jax.core.types import Pair
from drtl_jax.core.user_code import changed_since_the_fit
from drtl_jax.engine.checks import accuracy, failures, information, overlap, stability
from drtl_jax.engine.checks.accuracy import Plan
from drtl_jax.engine.sampling import crossfit
from drtl_jax.engine.stages import defaults
from drtl_jax.engine.stages.infer import Inference, infer
from drtl_jax.engine.stages.nuisances import Nuisances, fit_nuisances
from drtl_jax.engine.stages.prepare import Prepared, prepare
from drtl_jax.engine.stages.reading import Study
from drtl_jax.engine.stages.solve import Solved, solve
from drtl_jax.errors import DataError, listed, recorded, warn
from drtl_jax.speed import programs


class FittedModels(NamedTuple):
    """What the methods share."""

    prepared: Prepared
    nuisances: Nuisances


class Split(NamedTuple):
    """The four stages' values. Repeated cross-fitting makes several; any other fit, one."""

    prepared: Prepared
    nuisances: Nuisances
    solved: Solved
    inference: Inference
    integration: str
    integration_error: np.ndarray


@dataclass(frozen=True, eq=False)
class Analysis:
    """One method's answer, over all splits. Whatever is given row by row is the first split's."""

    method: Method
    splits: tuple[Split, ...]
    beta: np.ndarray
    covariances: Pair[np.ndarray]

    @property
    def covariance(self) -> np.ndarray:
        return self.covariances.source + self.covariances.target

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def first(self) -> Split:
        return self.splits[0]

    @property
    def prepared(self) -> Prepared:
        return self.first.prepared

    @property
    def solved(self) -> Solved:
        return self.first.solved

    @property
    def names(self) -> list[str]:
        return self.prepared.regression.names

    @property
    def has_errors(self) -> bool:
        return self.method == "dr" or self.prepared.cross_fit is None

    def require_errors(self) -> None:
        if not self.has_errors:
            raise DataError(crossfit.NO_STANDARD_ERROR.format(method=self.method.upper()))


def analyse(study: Study, methods: Sequence[Method]) -> dict[Method, Analysis]:
    """Each method's analysis, with each nuisance model fitted once."""
    try:
        found = _each_method(study, methods)
    except failures.UndefinedTerm:
        if study.keep_to_support or defaults.default_covariate_model(study) is None:
            raise
        return analyse(dataclasses.replace(study, keep_to_support=True), methods)
    for method, analysis in found.items():
        if not analysis.has_errors:
            warn(crossfit.NO_STANDARD_ERROR.format(method=method.upper()))
        if method == "dr":
            _check_stability(analysis.first)
    if (last := found[methods[-1]]).has_errors:
        information.warn_if_few_units(last.prepared, last.first.inference)
    return found


def _each_method(study: Study, methods: Sequence[Method]) -> dict[Method, Analysis]:
    """IW and IMP get groundwork of their own if they are not cross-fitted or stabilised as DR is, or use other rows."""
    *_, last = methods
    usable, found = defaults.without_inestimable_levels(study, last), {}
    own_rows = defaults.for_iw_beside(usable) if "iw" in methods[:-1] else usable
    iw_apart = not defaults.same_rows(own_rows, usable)
    if iw_apart and (unlike := defaults.unlike_terms(own_rows, usable)):
        warn(
            f"IW cannot use {last.upper()}'s reference level, so the comparison leaves out its {listed(unlike)}. To "
            "compare them, choose a reference level that no method sets aside, as in C(g, Treatment('b'))."
        )
    together = [m for m in methods if study.options.sharing([m]) == study.options.sharing([last])]
    together = [method for method in together if not (method == "iw" and iw_apart)]
    shared = fit_working_models(usable, together)
    for method in methods:
        fitted_models = (
            shared if method in together else fit_working_models(own_rows if method == "iw" else usable, [method])
        )
        found[method] = solve_and_infer(fitted_models, method)
    return found


def _check_stability(split: Split) -> None:
    nuisances, can_stabilise = split.nuisances, split.prepared.cross_fit is None
    size, beta = nuisances.effective_sample_size or 0.0, split.solved.solutions.beta
    stability.warn_if_unstable(beta.jacobian, beta.reference, size, nuisances.models.stabilised, can_stabilise)


def fit_working_models(study: Study, methods: Sequence[Method]) -> list[FittedModels]:
    """The first two stages, for each repeat of cross-fitting."""
    plan, fitted_models = study.options.cross_fit_for(methods), []
    for repeat in range(plan.repeats if plan else 1):
        prepared = prepare(study, methods, repeat)
        _compile_ahead(prepared, methods)
        fitted_models.append(FittedModels(prepared, fit_nuisances(prepared)))
    for message in overlap.uncovered(study):
        warn(message)
    return fitted_models


def solve_and_infer(fitted_models: Sequence[FittedModels], method: Method) -> Analysis:
    """The last two stages."""
    splits = tuple(_to_accuracy(prepared, nuisances, method) for prepared, nuisances in fitted_models)
    analysis = Analysis(method, splits, *_over_repeats(splits))
    if analysis.has_errors:
        return analysis
    return dataclasses.replace(analysis, covariances=Pair(*(np.nan * part for part in analysis.covariances)))


def _to_accuracy(prepared: Prepared, nuisances: Nuisances, method: Method) -> Split:
    """With ever finer rules for the integral over X, until one is accurate."""
    regression, start = prepared.regression, prepared.regression.start
    for plan in _plans(prepared, method):
        solved = solve(nuisances.models.problem(regression.estimand, plan.rule, method), prepared, nuisances, start)
        inference = infer(prepared, solved)
        error = _integration_error(plan, prepared, solved, inference)
        if (error / inference.errors).max() <= plan.goal:
            break
        start = solved.solutions.beta.params
    accuracy.warn_if_material(plan, error / inference.errors, regression.names, method)
    return Split(prepared, nuisances, solved, inference, plan.title, error)


def _plans(prepared: Prepared, method: Method) -> list[Plan]:
    covariates = prepared.models.used_by(method).covariates
    return accuracy.plans(prepared.study.options.integration, prepared.regression.estimand, covariates)


def _integration_error(plan: Plan, prepared: Prepared, solved: Solved, inference: Inference) -> np.ndarray:
    problem, samples, params = solved.problem, prepared.samples, solved.solutions.params
    error = np.zeros(len(params.beta))
    if plan.check is not None:
        bread = inference.expansion.bread
        error = np.asarray(
            programs.run(accuracy.integration_error, problem, samples, params, bread, plan.check, share=True)
        )
    if not np.isfinite(error.sum() + np.sum(inference.covariances)):
        finest = dataclasses.replace(problem, rule=plan.check or plan.rule)
        raise failures.undefined(finest, prepared.table, samples, params)
    return error


def _compile_ahead(prepared: Prepared, methods: Sequence[Method]) -> None:
    for method in methods:
        coarsest, *_ = _plans(prepared, method)
        if not prepared.cross_fit:
            problem = prepared.models.problem(prepared.regression.estimand, coarsest.rule, method)
            programs.anticipate(problem, prepared.samples, prepared.regression.start)


def _over_repeats(splits: Sequence[Split]) -> tuple[np.ndarray, Pair[np.ndarray]]:
    if len(splits) == 1:
        return splits[0].solved.beta, splits[0].inference.covariances
    parts = np.array([split.inference.covariances for split in splits])
    beta, stretch = crossfit.over_repeats(np.array([split.solved.beta for split in splits]), parts.sum(axis=1))
    return beta, Pair(*(parts.mean(axis=0) * stretch))


def by_method(analysis: Analysis, method: Method) -> Analysis:
    """Another method, as `compare` would fit it. A nuisance model that the analysis did without is fitted now."""
    if method == analysis.method:
        return analysis
    models, study = analysis.first.nuisances.models, analysis.prepared.study
    with jax.enable_x64(True), recorded(quiet=True):  # the fit has given its warnings
        usable = defaults.for_iw_beside(study) if method == "iw" else defaults.without_inestimable_levels(study, method)
        same_rows = defaults.same_rows(usable, study)
        if same_rows and models.has_ratio and models.components and not models.stabilised:
            return solve_and_infer([FittedModels(split.prepared, split.nuisances) for split in analysis.splits], method)
        other = (
            solve_and_infer(fit_working_models(usable, ["iw"]), "iw")
            if method == "iw"
            else analyse(study, [method])[method]
        )
    if not same_rows:  # other rows give other columns, whatever the user's functions do
        return other
    _check_unchanged(analysis.prepared, other.prepared, analysis.method if method == "dr" else method)
    return other


def _check_unchanged(before: Prepared, now: Prepared, method: Method) -> None:
    """A pytree's structure holds the fingerprints of the user's functions in it."""

    def structure(prepared: Prepared) -> object:
        models = prepared.models.used_by(method)
        functions = [ratio.model.model for ratio in models.each_ratio], [part.model.model for part in models.components]
        return jax.tree.structure((prepared.regression.estimand, functions))

    if structure(before) != structure(now):
        raise changed_since_the_fit("A function of yours")
