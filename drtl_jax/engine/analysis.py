"""A fit, from top to bottom: prepare, fit the nuisance models, solve, infer."""

import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from drtl_jax.core import sandwich
from drtl_jax.core.equations import IMP, RAKING, Method, Params
from drtl_jax.core.newton import Solution
from drtl_jax.core.user_code import changed_since_the_fit
from drtl_jax.core.whole_fit import WholeFit
from drtl_jax.engine import features
from drtl_jax.engine.checks import accuracy, failures, information, overlap, stability
from drtl_jax.engine.checks.accuracy import Plan
from drtl_jax.engine.sampling import crossfit, pooling
from drtl_jax.engine.sampling.pooling import Combined, Errors, Freedom
from drtl_jax.engine.stages import defaults
from drtl_jax.engine.stages.infer import Inference, infer
from drtl_jax.engine.stages.nuisances import Nuisances, fit_nuisances
from drtl_jax.engine.stages.prepare import Prepared, can_share_models, prepare
from drtl_jax.engine.stages.reading import Study
from drtl_jax.engine.stages.solve import Solved, raked, solve
from drtl_jax.errors import DataError, Finding, Kind, about, listed, recorded, warn
from drtl_jax.speed import parallel, programs

T = TypeVar("T")


class FittedModels(NamedTuple):
    """What the methods share."""

    prepared: Prepared
    nuisances: Nuisances
    whole: Mapping[Method, WholeFit] = {}  # a method's fit under its first rule, if one program has made it all


class Split(NamedTuple):
    """The four stages' values. Repeated cross-fitting makes several for each copy of the data; any other fit, one."""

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
    copies: tuple[tuple[Split, ...], ...]  # the splits of each imputed copy, or of the data as they are

    def combined(self, estimate: Callable[[Split], tuple[np.ndarray, Errors]]) -> Combined:
        """Any estimates that each split gives, over the repeats and then over the copies."""
        each_copy = []
        for splits in self.copies:
            values, errors = zip(*map(estimate, splits), strict=True)
            each_copy.append(pooling.over_repeats(values, errors, splits[0].prepared.df))
        return pooling.over_copies(each_copy)

    @functools.cached_property
    def coefficients(self) -> Combined:
        found = self.combined(lambda split: (split.solved.beta, split.inference.under_the_design))
        if self.has_errors:
            return found
        return Combined(found.values, np.nan * found.covariance, Freedom(found.freedom.design))

    @property
    def beta(self) -> np.ndarray:
        return self.coefficients.values

    @property
    def covariance(self) -> np.ndarray:
        return self.coefficients.covariance

    @property
    def errors(self) -> np.ndarray:
        return self.coefficients.errors

    @property
    def freedom(self) -> Freedom:
        return self.coefficients.freedom

    @property
    def source_share(self) -> np.ndarray:
        """Of each coefficient's sampling variance."""
        parts = np.mean([split.inference.covariances for splits in self.copies for split in splits], axis=0)
        source, target = np.diagonal(parts, axis1=1, axis2=2)
        return np.asarray(source / (source + target))

    @property
    def effective_sizes(self) -> tuple[float, ...]:
        """Each source's, under the method's weights, if it has any."""
        raking = self.solved.problem.raking
        return self.first.nuisances.used_by(self.method).sizes if raking is None else (float(raking.effective_size),)

    @functools.cached_property
    def each_copy(self) -> list["Analysis"]:
        return [self] if len(self.copies) == 1 else [Analysis(self.method, (splits,)) for splits in self.copies]

    @property
    def first(self) -> Split:
        return self.copies[0][0]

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
        return self.method.doubly_robust or self.prepared.cross_fit is None

    def require_errors(self) -> None:
        if not self.has_errors:
            raise DataError(crossfit.NO_STANDARD_ERROR.format(method=self.method.label))

    def check_derived(self, name: str) -> None:
        self.prepared.study.check_derived(name)
        if len(self.copies) > 1:
            features.check_pooled(name)
        features.check_derived_by(self.method, name)


def analyse_copies(copies: Sequence[Study], methods: Sequence[Method]) -> dict[Method, Analysis]:
    """Each method's pooled analysis. The first copy gives its warnings, and a later one only those of a new kind."""
    if len(copies) == 1:
        return analyse(copies[0], methods)
    context = contextvars.copy_context()  # which says how a message spells an argument

    def analyse_copy(number: int) -> tuple[dict[Method, Analysis], list[Finding]]:
        with recorded(quiet=True) as findings, about(f"In imputed copy {number + 1}: " if number else ""):
            return analyse(copies[number], methods), findings

    first = analyse_copy(0)  # alone, as it compiles the programs
    others = parallel.on_threads(lambda number: context.copy().run(analyse_copy, number), range(1, len(copies)))
    analyses, findings = zip(first, *others, strict=True)
    for finding in once_each(findings):
        warn(*finding)
    found = {method: pooled([of_a_copy[method] for of_a_copy in analyses]) for method in methods}
    information.warn_if_few_copies(found[methods[-1]].freedom, found[methods[-1]].names)
    return found


def once_each(by_copy: Sequence[Sequence[Finding]]) -> list[Finding]:
    """The copies give the same warnings with slightly different numbers, so each kind is taken from one copy."""
    kept = list(by_copy[0])
    for findings in by_copy[1:]:
        kinds = {finding.kind for finding in kept}
        kept += [finding for finding in findings if finding.kind not in kinds]
    return kept


def pooled(analyses: Sequence[Analysis]) -> Analysis:
    """One method's analyses of the imputed copies, as one."""
    first, *others = analyses
    for other in others:
        if other.names != first.names:
            unlike = sorted(set(first.names) ^ set(other.names)) or first.names
            raise DataError(
                f"The copies cannot be pooled, as {listed(unlike)} is not estimated alike in them all. Merge rare "
                "levels, and write out any cut points."
            )
    return Analysis(first.method, tuple(splits for analysis in analyses for splits in analysis.copies))


def analyse(study: Study, methods: Sequence[Method]) -> dict[Method, Analysis]:
    """Each method's analysis, with each nuisance model fitted once."""
    found = within_support(study, lambda attempt: _each_method(attempt, methods))
    for method, analysis in found.items():
        if not analysis.has_errors:
            warn(Kind.NO_STANDARD_ERROR, crossfit.NO_STANDARD_ERROR.format(method=method.label))
        if method.has_signed_sums:
            _check_stability(analysis.first)
    if (last := found[methods[-1]]).has_errors and not study.counts_units(last.method):
        information.warn_if_few_units(last.prepared, last.first.inference)
    return found


def within_support(study: Study, fit: Callable[[Study], T]) -> T:
    """If the default covariate model goes where a term is undefined, fit again with one that keeps to its support."""
    try:
        return fit(study)
    except failures.UndefinedTerm:
        if study.keep_to_support or defaults.default_covariate_model(study) is None:
            raise
    return fit(dataclasses.replace(study, keep_to_support=True))


def _each_method(study: Study, methods: Sequence[Method]) -> dict[Method, Analysis]:
    """A method shares the last one's working models if it uses the same rows, and would fit them in the same way."""
    *others, last = methods
    usable = defaults.without_inestimable_levels(study, last)
    apart = {}
    for method in others:
        rows = usable if method.judged_in == last.judged_in else defaults.for_comparison(usable, method)
        if not defaults.same_rows(rows, usable):
            _warn_of_unlike_terms(method, last, defaults.unlike_terms(rows, usable))
            apart[method] = rows
        elif not can_share_models(study.options, [method], [last]):
            apart[method] = rows
    shared = fit_working_models(usable, [method for method in methods if method not in apart])
    return {
        method: solve_and_infer(fit_working_models(apart[method], [method]) if method in apart else shared, method)
        for method in methods
    }


def _warn_of_unlike_terms(method: Method, last: Method, unlike: list[str]) -> None:
    if unlike:
        warn(
            Kind.NOT_ESTIMABLE,
            f"{method.label} cannot use {last.label}'s reference level, so the comparison leaves out its "
            f"{listed(unlike)}. To compare them, choose a reference level that no method sets aside, as in "
            "C(g, Treatment('b')).",
        )


def _check_stability(split: Split) -> None:
    nuisances = split.nuisances
    can_stabilise = split.prepared.cross_fit is None
    size = nuisances.effective_sample_size or 0.0
    beta = split.solved.solutions.beta
    stability.warn_if_unstable(beta.jacobian, beta.reference, size, nuisances.models.stabilised, can_stabilise)


def fit_working_models(study: Study, methods: Sequence[Method]) -> list[FittedModels]:
    """The first two stages, for each repeat of cross-fitting."""
    plan = crossfit.plan_for(study.options, methods)
    prepared = prepare(study, methods)
    running = {} if plan else _start_programs(prepared, methods)
    uncovered = overlap.uncovered(study)  # meanwhile
    whole = {method: found for method, finish in running.items() if (found := finish())}
    fitted_models = [FittedModels(prepared, fit_nuisances(prepared, next(iter(whole.values()), None)), whole)]
    for repeat in range(1, plan.repeats if plan else 1):
        prepared = prepare(study, methods, repeat)
        fitted_models.append(FittedModels(prepared, fit_nuisances(prepared)))
    for message in uncovered:
        warn(Kind.OVERLAP, message)
    return fitted_models


def solve_and_infer(fitted_models: Sequence[FittedModels], method: Method) -> Analysis:
    """The last two stages."""
    return Analysis(method, (tuple(_to_accuracy(fitted, method) for fitted in fitted_models),))


def _to_accuracy(fitted: FittedModels, method: Method) -> Split:
    prepared = fitted.prepared
    nuisances = fitted.nuisances
    regression = prepared.regression

    def attempt(plan: Plan, coarser: Split | None) -> tuple[Split, np.ndarray]:
        whole = None if coarser else fitted.whole.get(method)
        start = coarser.solved.solutions.beta.params if coarser else regression.start
        problem = nuisances.models.problem(regression.estimand, plan.rule, method)
        solved = solve(problem, prepared, nuisances, start, whole.solutions if whole else None)
        inference = infer(prepared, solved, whole.sandwich if whole else None)
        error = _integration_error(plan, prepared, solved, inference)
        return Split(prepared, nuisances, solved, inference, plan.title, error), error / inference.errors

    plan, split, shares = accuracy.climb(_plans(prepared, method), attempt)
    accuracy.warn_if_material(plan, shares, regression.names, method)
    return split


def _plans(prepared: Prepared, method: Method) -> list[Plan]:
    covariates = prepared.models.used_by(method).covariates
    study = prepared.study
    return accuracy.plans(study.options.integration, prepared.regression.estimand, covariates, not study.imputed)


def _integration_error(plan: Plan, prepared: Prepared, solved: Solved, inference: Inference) -> np.ndarray:
    problem = solved.problem
    samples = prepared.samples
    params = solved.solutions.params
    bread = inference.expansion.bread
    if problem.raking is not None:  # which integrates only to predict the scores, as IMP does
        imputed, _ = solved.solutions.steps
        problem = problem.imputation
        params = Params(imputed.params, np.zeros(0), params.gamma)
        bread = sandwich.bread_of(problem, imputed.jacobian)
    error = np.zeros(len(params.beta))
    if plan.check is not None:
        arguments = params, bread, plan.check, np.zeros(len(params.beta))
        error = np.asarray(programs.run(accuracy.integration_error, problem, samples, *arguments, share=True))
    if not math.isfinite(error.sum() + inference.under_the_design.covariance.sum()):
        finest = dataclasses.replace(problem, rule=plan.check or plan.rule)
        raise failures.undefined(finest, prepared.table, samples, params)
    return error


def _start_programs(prepared: Prepared, methods: Sequence[Method]) -> dict[Method, Callable[[], WholeFit | None]]:
    """Begin to compile the stages' programs. Where one program for a whole fit pays, begin that instead."""
    made = {}
    for method in methods:
        coarsest, *_ = _plans(prepared, method)
        problem = prepared.models.problem(prepared.regression.estimand, coarsest.rule, method)
        if finish := programs.start_whole_fit(problem, prepared.samples, prepared.regression.start):
            made[method] = finish
        else:
            programs.anticipate(problem, prepared.samples)
    return made


def _has_models_for(analysis: Analysis, method: Method) -> bool:
    models = analysis.first.nuisances.models
    same_start = bool(method.steps) == bool(analysis.method.steps)
    return models.has_ratio and bool(models.components) and not models.stabilised and same_start


def raked_estimates(dr: Analysis) -> Callable[[], np.ndarray]:
    """Raking's estimates on DR's rows, without their errors. It begins to compile, and the result finishes the work."""
    with jax.enable_x64(True), recorded(quiet=True):
        each_copy = [(prepare(copy.prepared.study, [RAKING]), copy) for copy in dr.each_copy]
        prepared, _ = each_copy[0]
        problem = prepared.models.problem(prepared.regression.estimand, dr.solved.problem.rule, RAKING)
        programs.anticipate(problem, prepared.samples, in_full=False)

    def of_copy(prepared: Prepared, by_dr: Analysis) -> np.ndarray:
        with jax.enable_x64(True), recorded(quiet=True):
            nuisances = fit_nuisances(prepared)
            problem = nuisances.models.problem(prepared.regression.estimand, by_dr.solved.problem.rule, RAKING)
            return raked(problem, prepared, nuisances, by_dr.solved.solutions.beta.params, _imputed_root(by_dr)).beta

    return lambda: np.mean([of_copy(*copy) for copy in each_copy], axis=0)


def _imputed_root(dr: Analysis) -> Solution | None:
    """From DR's own program, if its covariate model is the one that IMP would fit."""
    if dr.prepared.cross_fit or not _has_models_for(dr, IMP):
        return None
    problem = dataclasses.replace(dr.solved.problem, method=IMP.with_both_models)
    found = programs.solve_beta(problem, dr.prepared.samples, dr.solved.solutions.params)
    return found if found.converged else None


def by_method(analysis: Analysis, method: Method) -> Analysis:
    """Another method, as `compare` would fit it. A nuisance model that the analysis did without is fitted now."""
    if method == analysis.method:
        return analysis
    return pooled([_copy_by_method(copy, method) for copy in analysis.each_copy])


def _copy_by_method(analysis: Analysis, method: Method) -> Analysis:
    (splits,) = analysis.copies
    study = analysis.prepared.study
    with jax.enable_x64(True), recorded(quiet=True):  # the fit has given its warnings
        usable = defaults.for_comparison(study, method)
        same_rows = defaults.same_rows(usable, study)
        if same_rows and _has_models_for(analysis, method):
            fitted = [FittedModels(split.prepared, split.nuisances) for split in splits]
            return dataclasses.replace(solve_and_infer(fitted, method.with_both_models), method=method)
        if method.uses_covariate_model:  # which may need a second attempt
            other = analyse(study, [method])[method]
        else:
            other = solve_and_infer(fit_working_models(usable, [method]), method)
    if not same_rows:  # other rows give other columns, whatever the user's functions do
        return other
    _check_unchanged(analysis.prepared, other.prepared, analysis.method if method.doubly_robust else method)
    return other


def _check_unchanged(before: Prepared, now: Prepared, method: Method) -> None:
    """A pytree's structure holds the fingerprints of the user's functions in it."""

    def structure(prepared: Prepared) -> object:
        models = prepared.models.used_by(method)
        ratios = models.each_ratio if prepared.study.options.density_ratio else []  # the default depends on the method
        functions = [ratio.model.model for ratio in ratios], [part.model.model for part in models.components]
        return jax.tree.structure((prepared.regression.estimand, functions))

    if structure(before) != structure(now):
        raise changed_since_the_fit("A function of yours")
