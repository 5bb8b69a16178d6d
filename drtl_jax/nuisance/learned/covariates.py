"""A covariate model from any scikit-learn regressor or classifier."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, Real

from drtl_jax.core.integration import MOST_NODES
from drtl_jax.core.models import Component
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, FeatureRow, NoiseRow, Scalar, Support, Vector, XRow
from drtl_jax.errors import DataError, settle_count, worded
from drtl_jax.nuisance import binding
from drtl_jax.nuisance.binding import BoundComponent, Context, CovariateSpec, Variable
from drtl_jax.nuisance.compression import compress
from drtl_jax.nuisance.learned import estimators
from drtl_jax.nuisance.learned.shared import Pooled, pool

_INNER_FOLDS = 3


@dataclass(frozen=True, eq=False)
class LearnedCovariates(CovariateSpec):
    """q(x | y, z) from scikit-learn estimators, cross-fitted.

    A continuous X is a learned mean, plus a scale times the out-of-fold residuals of the training rows. Discrete
    covariates are one classification of their joint pattern. With both, the mean is learned given the pattern.

    Args:
        estimator: a regressor for continuous X, or a classifier for discrete X. It gets the features in their own
            units. Whatever it does not cover uses the default.
        formula: the features. Default: the terms in Z, then Y.
        scale: True, or a regressor, to learn how the residuals' spread varies. Default: it is constant.
        nodes: how many points the residuals are compressed to, for each continuous covariate.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, covariate_model=drtl.LearnedCovariates()).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.9
        z3          -0.6
        Name: estimate, dtype: float64
    """

    estimator: Any = None
    formula: str | None = None
    scale: Any = False
    nodes: int = 32

    def __post_init__(self) -> None:
        settle_count(self, "nodes", 2, MOST_NODES)

    def _is_learned(self) -> bool:
        return True

    def _bind(self, context: Context, variables: Sequence[Variable], given: Sequence[Variable]) -> list[BoundComponent]:
        estimators.require_sklearn()
        rows = pool(context, self.formula, ratio=False, standardise=False, given=given)
        folds = context.folds()
        classifies = None if self.estimator is None else estimators.is_classifier(self.estimator)
        discrete, continuous = _by_type(variables, classifies)
        size = len(context.weights.source)
        patterns = np.zeros((1, 0))
        pattern = np.zeros(size, int)
        if discrete:
            patterns, pattern = np.unique(np.array([v.values for v in discrete]).T, axis=0, return_inverse=True)
        if len(patterns) > binding.MOST_LEVELS:
            raise DataError(
                f"The discrete covariates take {len(patterns):,} patterns, and the limit is {binding.MOST_LEVELS}. "
                + worded("Group their levels, or pass a regressor for a numeric one.", "Group their levels.")
            )
        x = np.array([variable.values for variable in continuous]).reshape(-1, size).T
        learner = _Learner(self, classifies, rows, pattern.ravel(), len(patterns), x, folds.seed)

        columns = np.empty((len(rows.values), 1 + len(patterns) * (1 + 2 * len(continuous))))
        points = np.zeros((folds.total, self.nodes * len(continuous) or 1, len(continuous)))
        masses = np.zeros(points.shape[:2])
        for fold in range(folds.total):
            held = rows.fold == fold
            training = np.flatnonzero(rows.fold[:size] != fold)
            chances = learner.chances(training, rows.values[held])
            means, scales, residuals = learner.locations(training, rows.values[held])
            columns[held] = np.column_stack([np.full(held.sum(), fold), chances, means, scales])
            if not np.isfinite(columns[held]).all() or (continuous and not np.isfinite(residuals).all()):
                raise DataError(f"{estimators.name(self.estimator)} predicts NaN or infinity. Use another estimator.")
            if continuous:
                cells, shares = compress(residuals, rows.weights[training], points.shape[1])
                points[fold, : len(shares)] = cells
                masses[fold, : len(shares)] = shares
            else:
                masses[fold, 0] = 1.0

        model = _OutOfFold(patterns, points, masses)
        design = rows.store(context, columns)
        positions = binding.positions([*discrete, *continuous])
        component = Component(model, (design,), np.zeros(0), positions, 0, len(patterns) * points.shape[1])
        name = estimators.name(self.estimator)
        if self.scale not in (False, None):
            name += ", with a learned scale,"
        return [BoundComponent(component, binding.title(name, rows.features, variables), [])]


def _by_type(variables: Sequence[Variable], classifies: bool | None) -> tuple[list[Variable], list[Variable]]:
    discrete = [variable for variable in variables if variable.kind != "continuous"]
    continuous = [variable for variable in variables if variable.kind == "continuous"]
    if classifies and not discrete:  # a count or a score, which the user wants as classes
        return continuous, []
    if classifies is False and not continuous:
        raise DataError(f"'{discrete[0].name}' is discrete, so LearnedCovariates needs a classifier. Pass one.")
    return discrete, continuous


class _Locations(NamedTuple):
    means: Float[np.ndarray, "new_rows patterns_by_covariates"]
    scales: Float[np.ndarray, "new_rows patterns_by_covariates"]
    residuals: Float[np.ndarray, "training_rows continuous"]  # divided by their scales


@dataclass
class _Learner:
    """Fits on `training` rows of the source, and predicts at `new` features."""

    options: LearnedCovariates
    classifies: bool | None
    rows: Pooled
    pattern: Integer[np.ndarray, "source_rows"]
    patterns: int
    x: Float[np.ndarray, "source_rows continuous"]
    seed: int

    def _fit(
        self,
        estimator: Any,
        features: Float[np.ndarray, "rows features"],
        values: Real[np.ndarray, "source_rows"],
        training: Integer[np.ndarray, "training_rows"],
    ) -> Any:
        return estimators.fitted(
            estimator, features[training], values[training], self.rows.weights[training], self.seed
        )

    def chances(
        self, training: Integer[np.ndarray, "training_rows"], new: Float[np.ndarray, "new_rows features"]
    ) -> Float[np.ndarray, "new_rows patterns"]:
        if self.patterns == 1:
            return np.ones((len(new), 1))
        classifier = self.options.estimator if self.classifies else estimators.default(True, new.shape[1])
        return estimators.probabilities(
            self._fit(classifier, self.rows.values, self.pattern, training), new, self.patterns
        )

    def locations(
        self, training: Integer[np.ndarray, "training_rows"], new: Float[np.ndarray, "new_rows features"]
    ) -> _Locations:
        dummies = np.eye(self.patterns)[:, 1:]
        features = np.hstack([self.rows.values[: len(self.x)], dummies[self.pattern]])
        new_by_pattern = np.hstack([np.repeat(new, self.patterns, axis=0), np.tile(dummies, (len(new), 1))])
        standard = estimators.default(False, features.shape[1])
        regressor = self.options.estimator if self.classifies is False else standard
        means = np.zeros((len(new_by_pattern), self.x.shape[1]))
        scales = np.ones_like(means)
        residuals = np.zeros_like(self.x)
        inner = (self.rows.inner[training] * _INNER_FOLDS).astype(int)
        for covariate, values in enumerate(self.x.T):
            means[:, covariate] = self._fit(regressor, features, values, training).predict(new_by_pattern)
            # The residuals come from inner folds. In-sample ones would be too small, and those of the other outer
            # folds come from models that were trained on the fold now held out.
            for part in np.unique(inner):
                left_out = training[inner == part]
                model = self._fit(regressor, features, values, training[inner != part])
                residuals[left_out, covariate] = values[left_out] - model.predict(features[left_out])
            if self.options.scale not in (False, None):
                sizes = np.log(np.abs(residuals[:, covariate]) + 0.1 * residuals[training, covariate].std())
                model = self._fit(
                    standard if self.options.scale is True else self.options.scale, features, sizes, training
                )
                scales[:, covariate] = np.exp(model.predict(new_by_pattern))
                residuals[training, covariate] /= np.exp(model.predict(features[training]))
        return _Locations(means.reshape(len(new), -1), scales.reshape(len(new), -1), residuals[training])


@pytree
class _OutOfFold:
    """A row's features are its fold, then each pattern's chance, means and scales."""

    patterns: Float[Array, "patterns discrete"]
    residuals: Float[Array, "folds points continuous"]
    masses: Float[Array, "folds points"]

    def log_density(self, params: Vector, x: XRow, features: FeatureRow) -> Scalar:
        return jnp.zeros(())  # nothing is left to estimate

    def nodes(self, params: Vector, features: FeatureRow, noise: NoiseRow) -> Support:
        fold = features[0].astype(int)
        count = len(self.patterns)
        _, points, p = self.residuals.shape
        means, scales = features[1 + count :].reshape(2, count, 1, p)
        continuous = (means + scales * jnp.asarray(self.residuals)[fold][None]).reshape(count * points, p)
        values = jnp.concatenate([jnp.repeat(self.patterns, points, axis=0), continuous], axis=1)
        return values, jnp.outer(features[1 : 1 + count], jnp.asarray(self.masses)[fold]).ravel()
