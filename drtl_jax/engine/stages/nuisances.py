"""Stage 2: fit the density ratio and the covariate model, to the whole samples or fold by fold."""

import dataclasses
from typing import NamedTuple, TypeVar

import numpy as np

from drtl_jax.core import solve
from drtl_jax.core.equations import Method
from drtl_jax.core.models import Weighting
from drtl_jax.core.newton import NOTHING_TO_SOLVE, Solution
from drtl_jax.core.sample import Sample, column_means
from drtl_jax.core.tree import flatten
from drtl_jax.core.types import Array, Pair
from drtl_jax.core.whole_fit import WholeFit
from drtl_jax.engine.checks import failures, overlap, stability
from drtl_jax.engine.sampling import crossfit
from drtl_jax.engine.sampling.units import about_source
from drtl_jax.engine.stages import defaults
from drtl_jax.engine.stages.prepare import CrossFitting, Models, Prepared, with_one_source
from drtl_jax.errors import ConvergenceError, Kind, listed, spelt, warn
from drtl_jax.nuisance.binding import BoundComponent, BoundRatio
from drtl_jax.nuisance.exponential_tilt import Tilt
from drtl_jax.speed import programs
from drtl_jax.speed.memory import InMemory

Bound = TypeVar("Bound", BoundRatio, BoundComponent)


class Nuisances(NamedTuple):
    models: Models
    eta: Solution
    gamma: tuple[Solution, ...]
    sizes: tuple[float, ...]  # each source's effective size after weighting, if there is a density ratio

    @property
    def effective_sample_size(self) -> float | None:
        return sum(self.sizes) if self.sizes else None

    def used_by(self, method: Method) -> "Nuisances":
        gamma = self.gamma if method.uses_covariate_model else ()
        if method.uses_ratio:
            return Nuisances(self.models.used_by(method), self.eta, gamma, self.sizes)
        return Nuisances(self.models.used_by(method), NOTHING_TO_SOLVE, gamma, ())


class _FittedRatio(NamedTuple):
    bound: BoundRatio
    eta: Solution
    size: float


def fit_nuisances(prepared: Prepared, whole: WholeFit | None = None) -> Nuisances:
    """If the `whole` fit has been made in one program, they are read from it."""
    if whole is None:
        fitted = _one_by_one(prepared)
    else:
        fitted = Nuisances(prepared.models, whole.solutions.eta, whole.solutions.gamma, (float(whole.effective_size),))
    if fitted.sizes:
        overlap.warn_of_few_effective_rows(prepared.study.rows.source.totals, sum(fitted.sizes))
    return fitted


def _one_by_one(prepared: Prepared) -> Nuisances:
    models, eta, sizes = _with_fitted_ratio(prepared)
    weighting = None
    if models.stabilised:
        # The weights cost precision if q is wrong, so they fade as the effective rows grow.
        strength = min(1.0, stability.FEWEST_ROWS * len(prepared.regression.names) / sum(sizes))
        models, weighting = _weighted(models, strength), Weighting(models.ratio.model, eta.params, strength)
    parts = [_fitted_or_penalised(component, prepared, weighting) for component in models.components]
    models = models._replace(components=tuple(component for component, _ in parts))
    return Nuisances(models, eta, tuple(solution for _, solution in parts), sizes)


def _with_fitted_ratio(prepared: Prepared) -> tuple[Models, Solution, tuple[float, ...]]:
    """Several sources' corrections count in proportion to their effective sizes, which do not depend on X."""
    models = prepared.models
    ratio = prepared.models.ratio
    if not models.has_ratio:
        return models, NOTHING_TO_SOLVE, ()
    if isinstance(ratio, BoundRatio):
        only = _fitted_ratio(ratio, prepared)
        return models._replace(ratio=only.bound), only.eta, (only.size,)
    each = {}
    for source in prepared.study.rows.each_source:
        with about_source(source):
            each[source.name] = _fitted_ratio(ratio.each[source.name], with_one_source(prepared, source))
    sizes = np.array([fitted.size for fitted in each.values()])
    ratio = ratio._replace(each={name: fitted.bound for name, fitted in each.items()}, mix=sizes / sizes.sum())
    eta = _side_by_side([fitted.eta for fitted in each.values()], ratio.shares)
    return models._replace(ratio=ratio), eta, tuple(sizes.tolist())


def _fitted_ratio(ratio: BoundRatio, prepared: Prepared) -> _FittedRatio:
    ratio, eta = _fitted(ratio, prepared)
    source = prepared.study.rows.source
    if source.repeats is not None:  # the sums would count rows
        ratios = prepared.in_memory(spelt("person")).source.ratios(ratio.model, eta.params)
        return _FittedRatio(ratio, eta, source.effective_size(ratios))
    return _FittedRatio(ratio, eta, programs.effective_size(ratio.model, prepared.samples, eta.params))


def _side_by_side(each: list[Solution], shares: np.ndarray) -> Solution:
    """The solution for `Ratios`, whose loss is Σ share · (a source's own)."""
    from scipy.linalg import block_diag

    hessian = block_diag(*(share * solution.jacobian for share, solution in zip(shares, each, strict=True)))
    params = np.concatenate([solution.params for solution in each])
    return each[0]._replace(params=params, jacobian=hessian, step=0 * params, reference=hessian)


def _weighted(models: Models, strength: float) -> Models:
    how = f"weighted by the density ratio, at strength {strength:.2g}"
    components = tuple(part._replace(title=f"{part.title}, {how}") for part in models.components)
    return models._replace(components=components, strength=strength)


def _fitted(bound: Bound, prepared: Prepared) -> tuple[Bound, Solution]:
    if prepared.cross_fit:
        bound = _out_of_fold(bound, prepared, prepared.cross_fit)
    return bound, _fit(bound, prepared.samples, prepared)


def _fitted_or_penalised(
    component: BoundComponent, prepared: Prepared, weighting: Weighting | None
) -> tuple[BoundComponent, Solution]:
    """A default model for a discrete covariate gets a ridge if it has no finite fit without one."""

    def fitted(candidate: BoundComponent) -> tuple[BoundComponent, Solution]:
        if weighting is None:
            return _fitted(candidate, prepared)
        weighted = candidate._replace(model=dataclasses.replace(candidate.model, weighting=weighting))
        return candidate, _fit(weighted, prepared.samples, prepared)

    try:
        return fitted(component)
    except ConvergenceError:
        default = defaults.default_covariate_model(prepared.study)
        model = component.model
        if default is None or default.formula is not None or not model.has_slopes or model.dimension:
            raise
    # It is a standard normal prior on each standardised slope, and vanishes as 1 / n.
    size = 1 / prepared.study.rows.source.totals.effective
    is_slope = np.broadcast_to(np.arange(model.start.shape[-1]) > 0, model.start.shape)
    penalised = dataclasses.replace(model, penalty=size * is_slope.ravel())
    found = fitted(component._replace(model=penalised, title=f"{component.title}, with a ridge of {size:.2g}"))
    names = listed(prepared.study.rows.missing[position] for position in model.covariates)
    warn(
        Kind.ALLOWED_FOR,
        f"The default covariate model for {names} has an empty cell in the source, so a slight ridge keeps it finite. "
        f"The standard errors allow for that. To simplify the model instead, pass {spelt('covariate_model')}.",
    )
    return found


def _fit(bound: BoundRatio | BoundComponent, samples: Pair[Sample], prepared: Prepared) -> Solution:
    start = flatten(bound.model.start)
    if isinstance(bound, BoundComponent):
        samples = programs.of_the_source(samples)
    elif isinstance(bound.model.model, Tilt) and not isinstance(samples.target, InMemory):
        samples = samples._replace(target=as_one_row(column_means(samples.target)))
    if not bound.model.convex:
        start = programs.run(solve.approach, bound.model, programs.with_pilots(samples), start)
    solution = programs.solve_nuisance(bound.model, samples, start)
    if solution.converged:
        return solution
    if isinstance(bound, BoundRatio):
        raise failures.ratio_failure(bound, solution, prepared.columns, prepared.study.rows.target.weights)
    raise failures.component_failure(bound, solution)


def as_one_row(means: Array) -> InMemory:
    """All that the exponential tilt needs of the target: its loss there is linear in the features."""
    return InMemory(list(means[:, None]), [], np.ones(1))


def _out_of_fold(bound: Bound, prepared: Prepared, cross_fit: CrossFitting) -> Bound:
    """A model that gives each row the values of a fit without its fold. Learned models already do."""
    if not bound.labels:
        return bound
    samples = prepared.in_memory("Cross-fitting")
    folds = cross_fit.folds
    fitted = []
    for held_out in range(folds.total):
        training = [
            dataclasses.replace(sample, weights=sample.weights * (fold != held_out))
            for sample, fold in zip(samples, folds.outer, strict=True)
        ]
        solution = _fit(bound._replace(title=f"{bound.title}, in one training fold"), Pair(*training), prepared)
        fitted.append(solution.params)
    return bound._replace(model=crossfit.by_fold(bound.model, cross_fit.fold, fitted), labels=[])
