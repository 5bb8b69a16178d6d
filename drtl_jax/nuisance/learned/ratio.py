"""A density ratio from any scikit-learn classifier."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drtl_jax.errors import DataError
from drtl_jax.nuisance.binding import BoundRatio, Context
from drtl_jax.nuisance.learned import estimators
from drtl_jax.nuisance.learned.shared import ClassifiedRatio, pool


@dataclass(frozen=True, eq=False)
class LearnedRatio(ClassifiedRatio):
    """ω from a probabilistic classifier of membership, cross-fitted.

    Args:
        classifier: a scikit-learn classifier with `predict_proba`. It gets the features in their own units.
        formula: the features. Default: the terms in Z, then Y.
        clip: the largest ratio allowed. Default: none. Any clipping is reported.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, density_ratio=drtl.LearnedRatio()).params.round(1)
        Intercept   -1.2
        x            1.8
        z2           1.9
        z3          -0.6
        Name: estimate, dtype: float64
    """

    classifier: Any = None
    formula: str | None = None
    clip: float | None = None

    def _bind(self, context: Context) -> BoundRatio:
        estimators.require_sklearn()
        rows = pool(context, self.formula, ratio=True, standardise=False)
        folds = context.folds()
        classifier = estimators.default(True, rows.values.shape[1]) if self.classifier is None else self.classifier
        if not estimators.is_classifier(classifier):
            raise DataError(f"LearnedRatio needs a classifier with predict_proba, not {estimators.name(classifier)}.")
        chances = np.empty((len(rows.values), 2))
        for fold in range(folds.total):
            held = rows.fold == fold
            model = estimators.fitted(
                classifier, rows.values[~held], 1 * rows.in_target[~held], rows.weights[~held], folds.seed
            )
            chances[held] = estimators.probabilities(model, rows.values[held], 2)
        with np.errstate(divide="ignore"):
            return self._from_odds(context, rows, chances[:, 1] / chances[:, 0], estimators.name(self.classifier))
