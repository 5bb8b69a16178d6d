"""One analysis: the data made ready, each nuisance model fitted once, and any of the methods solved."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from drtl_jax.core.equations import Method, Params, Problem
from drtl_jax.core.estimands import UserScore
from drtl_jax.core.models import Component, Covariates, Ratio
from drtl_jax.core.newton import Limits, Solution, Status
from drtl_jax.core.rows import Sample
from drtl_jax.core.sandwich import ESTIMATED, Expansion
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import Array, changed_since_the_fit, flatten
from drtl_jax.data import parsing
from drtl_jax.data.outcome import check_range
from drtl_jax.data.samples import Needs, Samples, gather
from drtl_jax.data.survey import read_design
from drtl_jax.data.table import Table
from drtl_jax.engine import accuracy, failures, overlap, programs, regression
from drtl_jax.engine.options import Options
from drtl_jax.engine.regression import Regression
from drtl_jax.engine.variance import sampling_of
from drtl_jax.errors import recorded, warn
from drtl_jax.nuisance.binding import BoundRatio
from drtl_jax.nuisance.chain import ByType
from drtl_jax.nuisance.exponential_tilt import ExponentialTilt

_PILOT_ROWS = 1 << 14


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


def read_samples(formula: str, source: Any, target: Any, options: Options) -> Samples:
    outcome, terms = parsing.regression(formula)
    specs = [spec for spec in (options.density_ratio, options.covariate_model) if spec is not None]
    others = [term for spec in specs for text in spec._formulas() for term in parsing.right_side(text)]
    offset = [] if options.offset is None else [parsing.expression(options.offset)]
    needs = Needs(
        parsing.variables(outcome),
        parsing.variables(*terms),
        parsing.variables(*others, *offset),
        [name for spec in specs for name in spec._source_columns()],
        parsing.coded_variables(*terms, *others),
    )
    designs = [
        survey and read_design(survey, data, name)
        for survey, data, name in zip(options.surveys, (source, target), ("source", "target"), strict=True)
    ]
    return gather(source, target, needs, options.missing_covariates, designs)


class Analysis:
    """Construct and use it under `jax.enable_x64`."""

    def __init__(self, formula: str, samples: Samples, options: Options, methods: Sequence[Method]) -> None:
        self.formula, self.samples, self.options = formula, samples, options
        offset = None if options.offset is None else parsing.expression(options.offset)
        self.table = table = Table(samples, *parsing.regression(formula), offset)
        self.link = options.link or (None if options.score else "logit" if table.outcome.two_valued else "identity")
        self.regression = self._regression()
        self.sampling = sampling_of(samples.source), sampling_of(samples.target)
        # The smaller, because either sample can carry nearly all of a coefficient's variance.
        self.df = min(sampling.df for sampling in self.sampling)

        self.ratio = (options.density_ratio or ExponentialTilt())._bind(table) if set(methods) - {"imp"} else None
        self.components, self.covariates, self._plans = [], None, []
        if set(methods) - {"iw"}:
            variables = list(table.variables.values())
            model = options.covariate_model or ByType()
            self.components = model._bind(table, variables, ())
            self.covariates = Covariates(tuple(component.model for component in self.components))
            self._plans = accuracy.plans(options.integration, self.regression.estimand, self.covariates)
        if (self.link or getattr(options.score, "link", None)) in ("logit", "probit", "cloglog"):
            for method in methods:
                failures.check_separation(table, method)

        self.source, self.target = table.pack()
        if isinstance(estimand := self.regression.estimand, UserScore):
            scaled = regression.with_scale(estimand, self.regression.start, self.source)
            self.regression = self.regression._replace(estimand=jax.device_get(scaled))
        self._solved: dict[Method, Solved] = {}
        if methods:
            programs.compile_together(self._problem(methods[-1]), self.source, self.target)
        self._fit_nuisances()
        for message in overlap.uncovered(samples):
            warn(message)

    def _regression(self) -> Regression:
        table, options, layout = self.table, self.options, self.table.regression
        columns = regression.Columns(
            layout.features.design,
            layout.order,
            layout.names,
            layout.intercept,
            table.outcome_column,
            table.offset_column,
        )
        outcome, score = table.outcome, options.score
        offset = 0.0 if table.offset_column is None else table.columns[table.offset_column].source
        if score is None:
            check_range(outcome, self.link)
            return regression.glm(columns, self.link, options.start, outcome.source, offset)
        if not isinstance(score, regression.BuiltInScore):
            return regression.user(columns, score, options.start)
        if score.categorical:
            table.treat_outcome_as_categories()
        else:
            check_range(outcome, score.link)
        setting = regression.Setting(
            columns,
            layout.features.standardised,
            outcome.source,
            outcome.target,
            offset,
            outcome.levels,
            outcome.ordered,
        )
        return regression.built_in(setting, score, options.start)

    def _fit_nuisances(self) -> None:
        def launch(model: Ratio | Component) -> Solution:
            start = flatten(model.start)
            if not model.convex:
                start = programs.approach(model, self.source, self.target, start)
            return self._piloted(lambda *rest: programs.solve_nuisance(model, *rest), start)

        # Each program is queued before the one before it is waited for.
        eta = self.ratio and launch(self.ratio.model)
        gamma = [launch(part.model) for part in self.components]
        ratios = self.ratio and eta and programs.ratios(self.ratio.model, eta.params, self.source)
        self.eta, self.gamma, self._ratios = jax.tree.map(np.asarray, (eta, gamma, ratios))
        if self.ratio and self.eta.status != Status.CONVERGED:
            raise failures.ratio_failure(self.ratio, self.eta, self.table)
        for component, solution in zip(self.components, self.gamma, strict=True):
            if solution.status != Status.CONVERGED:
                raise failures.component_failure(component, solution)
        if self.ratio:
            overlap.warn_of_few_effective_rows(self.samples.source.weights, self.ratios)

    def _piloted(self, run: Callable[[Sample, Sample, Array, Limits], Solution], start: Array) -> Solution:
        """On large samples, a solve on a few of the rows saves half of the passes over all of them."""
        if max(self.source.capacity, self.target.capacity) >= 8 * _PILOT_ROWS:
            pilot = run(self.source.thinned(_PILOT_ROWS), self.target.thinned(_PILOT_ROWS), start, Limits(1e-3, 20))
            if np.asarray(pilot.status) == Status.CONVERGED:
                solution = run(self.source, self.target, np.asarray(pilot.params), Limits())
                if np.asarray(solution.status) == Status.CONVERGED:
                    return solution
        return run(self.source, self.target, start, Limits())

    @property
    def ratios(self) -> np.ndarray:
        """ω̂ for each source row."""
        return self._ratios[: len(self.samples.source)]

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
        old, new = (
            jax.tree.structure((a.regression.estimand, self.ratio and a.ratio, self.covariates and a.covariates))
            for a in (self, both)
        )
        if old != new:  # type: ignore[operator]
            raise changed_since_the_fit("A function of yours")
        return both

    def reweighted(self, ratio: BoundRatio, **changes: Any) -> "Analysis":
        """A copy for IW alone, under another density ratio and with any other attributes changed."""
        other = copy.copy(self)
        vars(other).update(changes, ratio=ratio, components=[], covariates=None, _solved={})
        other._fit_nuisances()
        return other

    def solve(self, method: Method) -> Solved:
        if method not in self._solved:
            self._solved[method] = self._solve_accurately(method)
        return self._solved[method]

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

    def _solve(self, problem: Problem, plan: accuracy.Plan | None, start: Array) -> Solved:
        samples = (self.source, self.target)
        programs.compile_together(problem, *samples)
        eta, gamma = self.eta if problem.density_ratio else None, tuple(self.gamma if plan else ())
        at = Params(start, eta and eta.params, tuple(part.params for part in gamma))
        if plan and not all(part.trusted for part in self.components):
            failures.check_masses(problem, at, samples)
        beta = self._piloted(
            lambda s, t, b, limits: programs.solve_beta(problem, s, t, at._replace(beta=b), limits), start
        )
        expansion = programs.expand(problem, *samples, Solutions(beta, eta, gamma), ESTIMATED)
        beta, expansion = jax.tree.map(np.asarray, (beta, expansion))
        if beta.status != Status.CONVERGED:
            raise failures.regression_failure(problem, self.regression, self.table, samples, at, beta)

        solutions = Solutions(beta, eta, gamma)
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
