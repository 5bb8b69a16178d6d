"""Stage 2: fit the density ratio and the covariate model, to the whole samples or fold by fold."""

import dataclasses
from typing import NamedTuple, TypeVar

from drtl_jax.core import solve
from drtl_jax.core.equations import Method
from drtl_jax.core.newton import NOTHING_TO_SOLVE, Solution, Status
from drtl_jax.core.sample import Sample
from drtl_jax.core.tree import flatten
from drtl_jax.core.types import Pair
from drtl_jax.engine.checks import failures, overlap
from drtl_jax.engine.sampling import crossfit
from drtl_jax.engine.stages.prepare import CrossFitting, Models, Prepared
from drtl_jax.nuisance.binding import BoundComponent, BoundRatio
from drtl_jax.speed import programs

Bound = TypeVar("Bound", BoundRatio, BoundComponent)


class Nuisances(NamedTuple):
    models: Models
    eta: Solution
    gamma: tuple[Solution, ...]
    effective_sample_size: float | None  # of the weighted source, if there is a density ratio

    def used_by(self, method: Method) -> "Nuisances":
        if method == "imp":
            return Nuisances(self.models.used_by(method), NOTHING_TO_SOLVE, self.gamma, None)
        return self._replace(models=self.models.used_by(method), gamma=() if method == "iw" else self.gamma)


def fit_nuisances(prepared: Prepared) -> Nuisances:
    models, samples = prepared.models, prepared.samples
    if prepared.cross_fit:
        ratio = _out_of_fold(models.ratio, prepared, prepared.cross_fit)
        models = Models(ratio, tuple(_out_of_fold(part, prepared, prepared.cross_fit) for part in models.components))
    eta = _fit(models.ratio, samples, prepared)
    gamma = tuple(_fit(component, samples, prepared) for component in models.components)
    if not models.has_ratio:
        return Nuisances(models, eta, gamma, None)
    size = programs.effective_size(models.ratio.model, samples, eta.params)
    overlap.warn_of_few_effective_rows(prepared.study.rows.source.weights, size)
    return Nuisances(models, eta, gamma, size)


def _fit(bound: BoundRatio | BoundComponent, samples: Pair[Sample], prepared: Prepared) -> Solution:
    start = flatten(bound.model.start)
    if not bound.model.convex:
        start = programs.run(solve.approach, bound.model, samples, start)
    solution = programs.solve_nuisance(bound.model, samples, start)
    if solution.status == Status.CONVERGED:
        return solution
    if isinstance(bound, BoundRatio):
        raise failures.ratio_failure(bound, solution, prepared.columns, prepared.study.rows.target.weights)
    raise failures.component_failure(bound, solution)


def _out_of_fold(bound: Bound, prepared: Prepared, cross_fit: CrossFitting) -> Bound:
    """A model that gives each row the values of a fit without its fold. Learned models already do."""
    if not bound.labels:
        return bound
    samples, folds, fitted = prepared.in_memory("Cross-fitting"), cross_fit.folds, []
    for held_out in range(folds.total):
        training = [
            dataclasses.replace(sample, weights=sample.weights * (fold != held_out))
            for sample, fold in zip(samples, folds.outer, strict=True)
        ]
        solution = _fit(bound._replace(title=f"{bound.title}, in one training fold"), Pair(*training), prepared)
        fitted.append(solution.params)
    return bound._replace(model=crossfit.by_fold(bound.model, cross_fit.fold, fitted), labels=[])
