"""Fits the nuisance models: to the whole of the samples, or fold by fold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from drtl_jax.core.design import Design
from drtl_jax.core.models import Component, Ratio
from drtl_jax.core.newton import Solution, Status
from drtl_jax.core.rows import Sample
from drtl_jax.core.tree import flatten
from drtl_jax.data.table import Table
from drtl_jax.engine import crossfit, failures, programs
from drtl_jax.nuisance.binding import BoundComponent, BoundRatio


class Fitted(NamedTuple):
    eta: Solution | None
    gamma: tuple[Solution, ...]
    ratios: Any  # ω̂ for each source row, if there is a density ratio


def launch(ratio: BoundRatio | None, components: Sequence[BoundComponent], source: Sample, target: Sample) -> Fitted:
    """Queue the fits. The results are on the device, unfinished and unchecked."""
    eta = _launch(ratio.model, source, target) if ratio else None
    gamma = tuple(_launch(part.model, source, target) for part in components)
    return Fitted(eta, gamma, ratio and eta and programs.ratios(ratio.model, eta.params, source))


def finish(
    running: Fitted, ratio: BoundRatio | None, components: Sequence[BoundComponent], table: Table, rows: int
) -> Fitted:
    """Wait for the fits, and raise if one failed."""
    found = jax.tree.map(np.asarray, running)
    for bound, solution in zip((ratio, *components), (found.eta, *found.gamma), strict=True):
        if bound is not None:
            _check(bound, solution, table)
    return found._replace(ratios=found.ratios[:rows]) if ratio else found


def cross_fitted(bound: Any, fold: Design, samples: Sequence[Sample], table: Table) -> Any:
    """A bound model that gives each row the values of a fit without its fold. Learned models already do."""

    def fit_one(source: Sample, target: Sample) -> np.ndarray:
        solution = jax.tree.map(np.asarray, _launch(bound.model, source, target))
        _check(bound._replace(title=f"{bound.title}, in one training fold"), solution, table)
        return solution.params

    if not bound.labels:
        return bound
    return bound._replace(model=crossfit.by_fold(bound.model, fold, table.folds(), samples, fit_one), labels=[])


def _launch(model: Ratio | Component, source: Sample, target: Sample) -> Solution:
    start = flatten(model.start)
    if not model.convex:
        start = programs.approach(model, source, target, start)
    return programs.piloted(lambda *rest: programs.solve_nuisance(model, *rest), source, target, start)


def _check(bound: BoundRatio | BoundComponent, solution: Solution, table: Table) -> None:
    if solution.status != Status.CONVERGED:
        if isinstance(bound, BoundRatio):
            raise failures.ratio_failure(bound, solution, table)
        raise failures.component_failure(bound, solution)
