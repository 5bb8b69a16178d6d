"""What the learned models have in common."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

from drtl_jax.core.design import Design
from drtl_jax.errors import DataError, Kind, OverlapError, warn, worded
from drtl_jax.nuisance import binding
from drtl_jax.nuisance.binding import BoundRatio, Context, Features, RatioSpec, Variable
from drtl_jax.nuisance.known_ratio import stored_ratio


class Pooled(NamedTuple):
    """The source's rows, then the target's."""

    features: Features
    values: Float[np.ndarray, "rows features"]  # without the intercept
    weights: Float[np.ndarray, "rows"]  # of mean one within each sample
    in_target: Bool[np.ndarray, "rows"]
    fold: Integer[np.ndarray, "rows"]
    inner: Float[np.ndarray, "rows"]

    def store(self, context: Context, columns: Float[np.ndarray, "rows columns"]) -> Design:
        """Add columns to the table."""
        return context.store(columns[~self.in_target].T, columns[self.in_target].T)


def pool(
    context: Context, formula: str | None, ratio: bool, standardise: bool, given: Sequence[Variable] = ()
) -> Pooled:
    if given:
        raise DataError("A learned model cannot follow another in a Chain. Put it first, or use it for all covariates.")
    folds = context.folds()
    features = context.features(formula, ratio=ratio)
    if features.design.size == 1:
        raise DataError("A learned model needs at least one feature. Add a term to its formula.")
    values = np.vstack(context.feature_values(features, standardise))[:, 1:]
    weights = np.concatenate([part / part.mean() for part in context.weights])
    in_target = np.arange(len(values)) >= len(context.weights.source)
    return Pooled(features, values, weights, in_target, np.concatenate(folds.outer), np.concatenate(folds.inner))


class ClassifiedRatio(RatioSpec):
    """A density ratio from a classifier of membership."""

    clip: float | None

    def _is_learned(self) -> bool:
        return True

    def _from_odds(self, context: Context, rows: Pooled, odds: Float[np.ndarray, "rows"], name: str) -> BoundRatio:
        """`odds` of being in the target, each from the model that held its row out."""
        if self.clip is not None and not self.clip > 1:
            raise DataError(f"clip is the largest ratio allowed, and must exceed 1; it is {self.clip}.")
        in_fold = [np.bincount(rows.fold, rows.weights * side) for side in (~rows.in_target, rows.in_target)]
        source, target = (part.sum() - part for part in in_fold)
        ratios = odds * (source / target)[rows.fold]
        title = binding.title(name, rows.features)
        of_source = ratios[~rows.in_target]
        if self.clip is not None:
            clipped = np.sum(of_source > self.clip)
            title += f"; {clipped:,} ratio(s) clipped at {self.clip:g}"
            if clipped:
                warn(
                    Kind.WORKING_MODEL,
                    f"{clipped:,} of {len(of_source):,} density ratios were clipped at {self.clip:g}; the "
                    f"largest was {of_source.max():.3g}. "
                    "Clipping biases the estimate unless the covariate model is right.",
                )
            of_source = np.minimum(of_source, self.clip)
        if not np.isfinite(of_source).all():
            raise OverlapError(
                f"{name} is certain that {np.sum(~np.isfinite(of_source)):,} source row(s) belong to the target, "
                "so their ratios are infinite. "
                f"{worded('Use a smoother classifier, or set clip=.', 'Use --ratio-model tilt.')}"
            )
        mean = np.average(of_source, weights=rows.weights[~rows.in_target])
        if not 2 / 3 < mean < 3 / 2:
            warn(
                Kind.WORKING_MODEL,
                f"The learned density ratios have mean {mean:.3g} in the source, where a density ratio has mean 1. "
                "The classifier is poorly calibrated, or the samples overlap poorly. "
                f"Try {worded('a smoother classifier', '--ratio-model tilt')}.",
            )
        of_target = np.minimum(ratios[rows.in_target], 1e300)
        return BoundRatio(stored_ratio(context, of_source, of_target, np.zeros(0)), title, [])
