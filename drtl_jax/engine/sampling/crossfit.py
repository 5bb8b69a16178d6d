"""Cross-fitting: the folds, and parametric models fitted fold by fold."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from drtl_jax.core.design import Design
from drtl_jax.core.equations import Method
from drtl_jax.core.models import Component, Ratio
from drtl_jax.core.tree import pytree, unflatten
from drtl_jax.core.types import Array, Pair
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.engine.sampling.units import LinkedParts, UnitDesign
from drtl_jax.errors import DataError, settle_count
from drtl_jax.nuisance.binding import Folds
from drtl_jax.options import Options

Model = TypeVar("Model", Ratio, Component)
NO_STANDARD_ERROR = (
    "{method} with a cross-fitted model has no valid standard error: unlike DR's, its error is dominated by that "
    "model's own. Its intervals and p-values are left blank. Use DR for inference."
)


@dataclasses.dataclass(frozen=True)
class CrossFit:
    """Take each row's weight and model of X from fits to the other folds. Learned models always do.

    Folds are drawn within each sample, and keep a survey's clusters whole.

    Args:
        folds: how many.
        repeats: draw them so many times, and take the median estimate. Its variance includes the spread between
            repeats.
        seed: the same seed gives the same folds.

    Raises:
        DataError: if a count is out of its range.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, cross_fit=drtl.CrossFit(folds=2)).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.9
        z3          -0.5
        Name: estimate, dtype: float64
    """

    folds: int = 5
    repeats: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        settle_count(self, "folds", 2)
        settle_count(self, "repeats", 1, 1000)
        settle_count(self, "seed", 0)


def plan_for(options: Options, methods: Sequence[Method]) -> CrossFit | None:
    """DR is cross-fitted on request. IW and IMP lose their errors by it, so they are only if they must be."""
    if options.cross_fit is options.density_ratio is options.covariate_model is None:
        return None
    ratio = options.density_ratio if any(method.uses_ratio for method in methods) else None
    model = options.covariate_model if any(method.uses_covariate_model for method in methods) else None
    if any(spec is not None and spec._is_learned() for spec in (ratio, model)):
        return options.cross_fit or CrossFit()
    return options.cross_fit if any(method.doubly_robust for method in methods) else None


def draw_folds(plan: CrossFit, samples: StudyRows, samplings: Pair[UnitDesign], repeat: int) -> Folds:
    rng = np.random.default_rng([plan.seed, repeat])
    (source, target) = samplings
    each = [
        _clusters(rows, plan.folds)
        for rows in [*(source.samples.source for source in samples.each_source), samples.target]
    ]
    if isinstance(source, LinkedParts) and isinstance(
        target, LinkedParts
    ):  # a unit is held out of every sample at once
        dealt = _deal(*_linked_clusters(source, target), plan.folds, rng)
        outer, inner = (Pair(*np.split(values, [len(samples.source)])) for values in dealt)
    else:
        outer, inner = map(Pair._make, zip(*(_deal(*units, plan.folds, rng) for units in each), strict=True))
    return Folds(plan.folds, outer, inner, int(rng.integers(1 << 31)))


def _clusters(rows: Rows, folds: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cluster, and each cluster's stratum."""
    cluster = np.arange(len(rows))
    strata = np.zeros(len(rows))
    if rows.design is not None:
        present, cluster = np.unique(rows.in_use(rows.design.cluster), return_inverse=True)
        strata = rows.design.stratum[present]
    if len(strata) < 2 * folds:
        raise DataError(
            f"The {rows.frame.sample} has {len(strata)} rows or clusters, too few for {folds} folds. Use fewer folds."
        )
    return cluster, strata


def _linked_clusters(source: LinkedParts, target: LinkedParts) -> tuple[np.ndarray, np.ndarray]:
    """The same for both samples' rows. Units that are in different samples count as in different strata."""
    present, cluster = np.unique(np.r_[source.unit, target.unit], return_inverse=True)
    kinds = [np.isin(present, part.unit) for part in (*source.parts, *target.parts)]
    _, strata = np.unique([*kinds, source.layout.of_unit[present]], axis=1, return_inverse=True)
    return cluster, strata.ravel()


def _deal(
    cluster: np.ndarray, strata: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Deal the clusters round, stratum by stratum, so that each fold resembles the whole."""
    place = np.argsort(np.lexsort((rng.random(len(strata)), strata)))
    inner = rng.permutation(len(strata)) / len(strata)
    return (place % count)[cluster], inner[cluster]


def by_fold(model: Model, fold: Design, fitted: Sequence[Array]) -> Model:
    """A parametric model with nothing left to estimate: each row reads the parameters `fitted` without its fold."""
    changes: dict[str, Any] = {
        "model": _ByFold(model.model, np.array(fitted), model.start),
        "start": np.zeros(0),
        "convex": True,
        "has_slopes": False,
    }
    if isinstance(model, Component):
        return dataclasses.replace(model, **changes, designs=(fold, *model.designs), second_moments=False)
    design = model.design
    return dataclasses.replace(
        model, **changes, design=Design(np.r_[0, design.centre], np.r_[1, design.scale], fold.stored + design.stored)
    )


@pytree
class _ByFold:
    """Another model, whose parameters are chosen by the first feature."""

    model: Any
    params: Array  # (folds, parameters)
    like: Any

    def _own(self, features: Array) -> tuple[Any, Array]:
        return unflatten(jnp.asarray(self.params)[features[0].astype(int)], self.like), features[1:]

    def ratio(self, params: Array, features: Array) -> Array:
        return self.model.ratio(*self._own(features))

    def mean_and_root(self, params: Array, features: Array) -> Array:
        return self.model.mean_and_root(*self._own(features))

    def nodes(self, params: Array, features: Array, noise: Array) -> Array:
        return self.model.nodes(*self._own(features), noise)

    def _nothing_to_estimate(self, *_: Array) -> Array:
        return jnp.zeros(())

    log_density = source_loss = target_loss = _nothing_to_estimate
