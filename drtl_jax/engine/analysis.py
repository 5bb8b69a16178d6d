"""One analysis: the data made ready, each nuisance model fitted once, and any of the methods solved."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from drtl_jax.core.equations import Method, Params, Problem
from drtl_jax.core.estimands import UserScore
from drtl_jax.core.models import Covariates
from drtl_jax.core.newton import Solution, Status
from drtl_jax.core.sandwich import ESTIMATED, Expansion
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import Array, changed_since_the_fit
from drtl_jax.data import frames, parsing
from drtl_jax.data.outcome import default_link
from drtl_jax.data.samples import Needs, Samples, gather
from drtl_jax.data.survey import read_design
from drtl_jax.data.table import Table
from drtl_jax.engine import accuracy, crossfit, failures, nuisances, overlap, programs, regression
from drtl_jax.engine.options import Options
from drtl_jax.engine.variance import sampling_of
from drtl_jax.errors import DataError, recorded, warn
from drtl_jax.nuisance.binding import BoundComponent, BoundRatio
from drtl_jax.nuisance.chain import ByType
from drtl_jax.nuisance.exponential_tilt import ExponentialTilt

_QUICK_ROWS = 8192


class Solved(NamedTuple):
    """One method's answer, on the host."""

    problem: Problem
    solutions: Solutions
    expansion: Expansion
    beta: np.ndarray
    covariances: tuple[np.ndarray, np.ndarray]  # the source's part and the target's
    integration: str | None
    integration_error: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.covariances[0] + self.covariances[1]

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance))


def written_out(formula: str, source: Any, options: Options) -> str:
    """The formula with '.' as the source's other columns, less those of the design and the known ratios."""
    if not parsing.has_dot(formula):
        return formula
    taken = options.density_ratio._source_columns() if options.density_ratio else []
    for survey in filter(None, options.surveys):
        parts = (survey.weights, survey.strata, survey.cluster, survey.subpopulation)
        taken += [part for part in parts if isinstance(part, str)]
    return parsing.expand_dot(formula, [name for name in frames.as_frame(source, "source") if name not in taken])


def read_samples(formula: str, source: Any, target: Any, options: Options) -> Samples:
    outcome, terms = parsing.regression(formula)
    specs = [spec for spec in (options.density_ratio, options.covariate_model) if spec is not None]
    nuisance_formulas = [text for spec in specs for text in spec._formulas()]
    others = [term for text in nuisance_formulas for term in parsing.right_side(text)]
    parsing.warn_of_ignored_text([formula, *nuisance_formulas])
    offset = [] if options.offset is None else [parsing.expression(options.offset)]
    needs = Needs(
        parsing.variables(outcome),
        parsing.variables(*terms),
        parsing.variables(*others, *offset),
        [name for spec in specs for name in spec._source_columns()],
        parsing.coded_variables(outcome, *terms, *others),
        parsing.compared_variables(outcome, *terms, *others),
    )
    designs = [
        survey and read_design(survey, data, name)
        for survey, data, name in zip(options.surveys, (source, target), ("source", "target"), strict=True)
    ]
    return gather(source, target, needs, options.missing_covariates, designs)


class Analysis:
    """Construct and use it under `jax.enable_x64`. With repeated cross-fitting, this is the first of `splits`."""

    ratio: BoundRatio | None
    components: list[BoundComponent]

    def __init__(
        self, formula: str, samples: Samples, options: Options, methods: Sequence[Method], repeat: int = 0
    ) -> None:
        self.formula, self.samples, self.options = formula, samples, options
        self.cross_fit = options.cross_fit_for(methods)
        folds = crossfit.draw_folds(self.cross_fit, samples, repeat) if self.cross_fit else None
        offset = None if options.offset is None else parsing.expression(options.offset)
        self.table = table = Table(samples, *parsing.regression(formula), offset, folds)
        link = None if options.score else options.link or default_link(table.outcome)
        self.regression = regression.from_table(table, link, options.score, options.start)
        self.sampling = sampling_of(samples.source), sampling_of(samples.target)
        # The smaller, because either sample can carry nearly all of a coefficient's variance.
        self.df = min(sampling.df for sampling in self.sampling)
        if (getattr(options.score, "link", None) if options.score else link) in ("logit", "probit", "cloglog"):
            for method in methods:
                failures.check_separation(table, method)

        self._bind_models(methods)
        fold = folds and table.store(*(1.0 * own[None] for own in folds.outer))
        self.source, self.target = table.pack()
        if isinstance(estimand := self.regression.estimand, UserScore):
            scaled = regression.with_scale(estimand, self.regression.start, self.source)
            self.regression = self.regression._replace(estimand=jax.device_get(scaled))
        if fold:
            self.ratio = self.ratio and nuisances.cross_fitted(self.ratio, fold, (self.source, self.target), table)
            self.components = [
                nuisances.cross_fitted(c, fold, (self.source, self.target), table) for c in self.components
            ]
        if methods:
            programs.compile_together(self._problem(methods[-1]), self.source, self.target)
        self._fit_nuisances(ahead=methods[-1] if methods else None)

        self._repeats: list[Analysis] = []
        if repeat == 0:
            later = range(1, self.cross_fit.repeats if self.cross_fit else 1)
            self._repeats = [Analysis(formula, samples, options, methods, at) for at in later]
            for message in overlap.uncovered(samples):
                warn(message)

    def _bind_models(self, methods: Sequence[Method]) -> None:
        options, table = self.options, self.table
        self.ratio = (options.density_ratio or ExponentialTilt())._bind(table) if set(methods) - {"imp"} else None
        self.components = []
        if set(methods) - {"iw"}:
            self.components = (options.covariate_model or ByType())._bind(table, list(table.variables.values()), ())
            self._plans = accuracy.plans(options.integration, self.regression.estimand, self.covariates)

    def _fit_nuisances(self, ahead: Method | None = None) -> None:
        running = nuisances.launch(self.ratio, self.components, self.source, self.target)
        self._own: dict[Method, Solved] = {}
        self._queued: dict[Method, tuple[Params, Solution, Expansion]] = {}
        # In a quick fit, waiting between programs takes a fifth of the time, so β is queued before the checks.
        if ahead and max(self.source.capacity, self.target.capacity) <= _QUICK_ROWS:
            problem = self._problem(ahead)
            if not callable(problem.rule):
                self._queued[ahead] = self._launch(problem, running.eta, running.gamma, self.regression.start)
        self.eta, self.gamma, self.ratios = nuisances.finish(
            running, self.ratio, self.components, self.table, len(self.samples.source)
        )
        if self.ratio:
            overlap.warn_of_few_effective_rows(self.samples.source.weights, self.ratios)

    @property
    def covariates(self) -> Covariates:
        return Covariates(tuple(component.model for component in self.components))

    @property
    def splits(self) -> list["Analysis"]:
        return [self, *self._repeats]

    @property
    def effective_sample_size(self) -> float:
        return overlap.kish(self.ratios * self.samples.source.weights)

    @functools.cached_property
    def complete(self) -> "Analysis":
        """This analysis with both nuisance models."""
        if self.ratio and self.components:
            return self
        with recorded(quiet=True):  # the fit has given its warnings
            both = Analysis(self.formula, self.samples, self.options, ["dr"])
        # Structures hold the fingerprints of the user's functions.
        same = self.cross_fit == both.cross_fit
        old, new = (
            jax.tree.structure(
                (a.regression.estimand, same and self.ratio and a.ratio, same and self.components and a.covariates)
            )
            for a in (self, both)
        )
        if old != new:  # type: ignore[operator]
            raise changed_since_the_fit("A function of yours")
        return both

    def reweighted(self, ratio: BoundRatio, **changes: Any) -> "Analysis":
        """A copy for IW alone, under another density ratio and with any other attributes changed."""
        other = copy.copy(self)
        vars(other).update(changes, ratio=ratio, components=[], cross_fit=None, _repeats=[])
        other._fit_nuisances()
        return other

    def has_errors(self, method: Method) -> bool:
        return method == "dr" or self.cross_fit is None

    def require_errors(self, method: Method) -> None:
        if not self.has_errors(method):
            raise DataError(crossfit.NO_STANDARD_ERROR.format(method=method.upper()))

    def solve(self, method: Method) -> Solved:
        """The answer, over all repeats. Its influence function is the first repeat's."""
        parts = [split.solve_alone(method) for split in self.splits]
        solved = parts[0]
        if len(parts) > 1:
            beta, variances = crossfit.median_rule(
                np.array([p.beta for p in parts]), np.array([p.errors**2 for p in parts])
            )
            # Medians of whole matrices need not be positive definite, so the correlations are the mean's.
            source, target = np.mean([part.covariances for part in parts], axis=0)
            stretch = np.outer(*[np.sqrt(variances / np.diagonal(source + target))] * 2)
            solved = solved._replace(beta=beta, covariances=(source * stretch, target * stretch))
        return solved if self.has_errors(method) else solved._replace(covariances=(np.nan * solved.covariance,) * 2)

    def solve_alone(self, method: Method) -> Solved:
        if method not in self._own:
            self._own[method] = self._solve_accurately(method)
        return self._own[method]

    def _problem(self, method: Method) -> Problem:
        ratio = self.ratio.model if self.ratio and method != "imp" else None
        covariates, rule = (None, None) if method == "iw" else (self.covariates, self._plans[0].rule)
        return Problem(self.regression.estimand, ratio, covariates, rule, method)

    def _solve_accurately(self, method: Method) -> Solved:
        problem = self._problem(method)
        if method == "iw":
            return self._solve(problem, None, self.regression.start)
        start = self.regression.start
        for plan in self._plans:
            solved = self._solve(dataclasses.replace(problem, rule=plan.rule), plan, start)
            start = solved.solutions.beta.params
            share = solved.integration_error / solved.errors
            if share.max() <= plan.goal:
                break
        if share.max() > accuracy.MATERIAL:
            warn(
                f"The integration error of {method.upper()} ({plan.title}) is {share.max():.0%} of the standard "
                f"error of '{self.regression.names[share.argmax()]}'. Pass more draws or nodes in integration=."
            )
        return solved

    def _launch(
        self, problem: Problem, eta: Solution | None, gamma: tuple[Solution, ...], start: Array
    ) -> tuple[Params, Solution, Expansion]:
        samples, eta, gamma = (
            (self.source, self.target),
            eta if problem.density_ratio else None,
            gamma if problem.rule else (),
        )
        at = Params(start, eta and eta.params, tuple(part.params for part in gamma))
        if problem.rule and not all(part.trusted for part in self.components):
            failures.check_masses(problem, at, samples)
        beta = programs.piloted(
            lambda s, t, b, limits: programs.solve_beta(problem, s, t, at._replace(beta=b), limits), *samples, start
        )
        return at, beta, programs.expand(problem, *samples, Solutions(beta, eta, gamma), ESTIMATED)

    def _solve(self, problem: Problem, plan: accuracy.Plan | None, start: Array) -> Solved:
        samples = (self.source, self.target)
        if not (running := self._queued.pop(problem.method, None)):
            programs.compile_together(problem, *samples)
            running = self._launch(problem, self.eta, self.gamma, start)
        at, (beta, expansion) = running[0], jax.tree.map(np.asarray, running[1:])
        if beta.status != Status.CONVERGED:
            raise failures.regression_failure(problem, self.regression, self.table, samples, at, beta)

        solutions = Solutions(beta, self.eta if problem.density_ratio else None, self.gamma if plan else ())
        error = np.zeros(len(start))
        if plan and accuracy.has_error(plan):
            error = np.asarray(
                accuracy.integration_error(problem, plan.check, *samples, solutions.params, expansion.bread)
            )
        covariances = self.sampling[0].covariance(expansion.source), self.sampling[1].covariance(expansion.target)
        if not np.isfinite(error.sum() + np.sum(covariances)):
            finest = dataclasses.replace(problem, rule=(plan and plan.check) or problem.rule)
            raise failures.undefined(finest, self.table, samples, solutions.params)
        estimate = problem.score.to_user @ beta.params
        return Solved(problem, solutions, expansion, estimate, covariances, plan.title if plan else None, error)


def solved_analyses(
    formula: str, samples: Samples, options: Options, methods: Sequence[Method]
) -> dict[Method, Analysis]:
    """Each method solved, in one shared analysis. A parametric IW or IMP beside a cross-fitted DR gets its own."""
    shared, found = Analysis(formula, samples, options, methods), {}
    for method in methods:
        found[method] = shared
        if options.cross_fit_for([method]) != shared.cross_fit:
            with recorded(quiet=True):  # the shared analysis has given its warnings
                found[method] = Analysis(formula, samples, options, [method])
        found[method].solve(method)
        if not found[method].has_errors(method):
            warn(crossfit.NO_STANDARD_ERROR.format(method=method.upper()))
    return found
