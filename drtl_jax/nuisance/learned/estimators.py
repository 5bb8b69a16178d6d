"""scikit-learn estimators: the defaults, and how any is fitted."""

import contextlib
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from drtl_jax.core.types import Array
from drtl_jax.errors import DataError

_MOST_INTERACTING = 20  # features; beyond this, their pairwise products are too many
_KERNEL_FEATURES = 50
_LOGISTIC_C = np.array([0.003, 0.03, 0.3])


def require_sklearn() -> None:
    try:
        import sklearn  # noqa: F401
    except ImportError as error:
        raise DataError(
            'Learned models need scikit-learn. Install it with `pip install scikit-learn`, or `pip install ".[ml]"` '
            "in a clone of drtl-jax."
        ) from error


def default(classify: bool, features: int) -> Any:
    """A ridge or logistic regression on splines, pairwise products and a Gaussian kernel, its penalty tuned.

    Smooth learners suit weighting and imputation better than trees, whose steps add variance. The linear
    terms are scaled up so that they are barely penalised: a large penalty then gives the parametric model.
    """
    from sklearn import kernel_approximation, linear_model, model_selection, pipeline, preprocessing

    parts: list[tuple[str, Any]] = [
        ("linear", "passthrough"),
        ("splines", preprocessing.SplineTransformer(n_knots=5, extrapolation="linear", include_bias=False)),
        ("kernel", kernel_approximation.Nystroem(gamma=0.5 / features, n_components=_KERNEL_FEATURES)),
    ]
    if features <= _MOST_INTERACTING:
        parts.append(("products", preprocessing.PolynomialFeatures((2, 2), include_bias=False)))
    weights = {name: weight for name, weight in {"linear": 10.0, "products": 0.5}.items() if name in dict(parts)}
    last = linear_model.RidgeCV(np.logspace(-2, 5, 15))
    if classify:
        logistic = linear_model.LogisticRegression(solver="newton-cholesky")
        last = model_selection.GridSearchCV(
            logistic,
            # scikit-learn 1.10 replaces C by its reciprocal.
            {"alpha": 1 / _LOGISTIC_C} if "alpha" in logistic.get_params() else {"C": _LOGISTIC_C},
            scoring="neg_log_loss",
            cv=model_selection.StratifiedShuffleSplit(1, test_size=0.4, random_state=0),
        )
    return pipeline.make_pipeline(
        preprocessing.StandardScaler(), pipeline.FeatureUnion(parts, transformer_weights=weights), last
    )


def is_classifier(estimator: Any) -> bool:
    from sklearn import base

    if not hasattr(estimator, "get_params") or isinstance(estimator, type):
        raise DataError(
            f"{estimator!r:.80} is not a scikit-learn estimator. Pass a classifier for a density ratio or a discrete "
            "covariate, such as LogisticRegression(), and a regressor for a continuous covariate, such as "
            "RandomForestRegressor()."
        )
    if base.is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        raise DataError(f"{name(estimator)} gives no probabilities. Wrap it in CalibratedClassifierCV, or use another.")
    return hasattr(estimator, "predict_proba")


def name(estimator: Any) -> str:
    return "the default learner" if estimator is None else type(estimator).__name__


def fitted(
    estimator: Any, x: Float[Array, "rows features"], y: Real[Array, "rows"], weights: Float[Array, "rows"], seed: int
) -> Any:
    """A fitted copy. Any random state left open is set, so that the result repeats."""
    from sklearn import base, config_context, pipeline

    from drtl_jax.nuisance.learned.weighting import taking_weights

    model = base.clone(estimator)
    open_states = [key for key, value in model.get_params().items() if key.endswith("random_state") and value is None]
    model.set_params(**dict.fromkeys(open_states, seed))
    last = model
    prefix = ""
    while isinstance(last, pipeline.Pipeline):
        parent = last
        step, last = parent.steps[-1]
        prefix += f"{step}__"
    extra = {}
    if weights.min() != weights.max():
        extra[prefix + "sample_weight"] = weights
        if last is model:
            model = taking_weights(model)
        else:
            parent.set_params(**{step: taking_weights(last)})
    try:
        # Under metadata routing each part would have to ask for the weights. The setting is local to this thread.
        with config_context(enable_metadata_routing=False) if extra else contextlib.nullcontext():
            return model.fit(x, y, **extra)
    except (ValueError, TypeError) as error:
        reason = str(error).strip().splitlines()[0]
        raise DataError(
            f"{name(last)} failed on a training fold of {len(y):,} rows: {reason} Merge rare levels, or change it."
        ) from error


def probabilities(model: Any, x: Float[Array, "rows features"], classes: int) -> Float[np.ndarray, "rows classes"]:
    """With zeros for a class that its training fold lacked."""
    table = np.zeros((len(x), classes))
    table[:, np.asarray(model.classes_, int)] = model.predict_proba(x)
    return table / table.sum(axis=1, keepdims=True)
