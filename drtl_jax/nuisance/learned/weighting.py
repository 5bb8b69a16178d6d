"""Survey weights, carried through scikit-learn's wrappers to the estimator inside. Imported only when needed."""

import inspect
from typing import Any

from sklearn import calibration, ensemble, frozen, model_selection, pipeline
from sklearn.utils.validation import has_fit_parameter

from drtl_jax.errors import DataError

_WRAPPED = ("estimator", "final_estimator", "regressor")
_SEARCHED = ("param_grid", "param_distributions")


class WeightedPipeline(pipeline.Pipeline):
    """A wrapper weights only what has `sample_weight` in its `fit`, which a plain pipeline has not."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        last, _ = self.steps[-1]
        return super().fit(X, y, **{f"{last}__sample_weight": sample_weight})


class WeightedGridSearch(model_selection.GridSearchCV):
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return super().fit(X, y, sample_weight=sample_weight)


class WeightedRandomSearch(model_selection.RandomizedSearchCV):
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return super().fit(X, y, sample_weight=sample_weight)


_SEARCHES = {model_selection.GridSearchCV: WeightedGridSearch, model_selection.RandomizedSearchCV: WeightedRandomSearch}


def taking_weights(model: Any) -> Any:
    """The model, changed in place so that `fit(x, y, sample_weight=...)` weights every predictor in it."""
    if type(model) is pipeline.Pipeline:
        *transformers, (name, last) = model.steps
        steps = [*transformers, (name, taking_weights(last) if hasattr(last, "fit") else last)]
        return WeightedPipeline(**model.get_params(deep=False) | {"steps": steps})
    if isinstance(model, ensemble.BaggingClassifier | ensemble.BaggingRegressor):
        return model  # it applies the weights itself, or raises

    settings = {} if isinstance(model, frozen.FrozenEstimator) else model.get_params(deep=False)
    inner = {key: taking_weights(settings[key]) for key in _WRAPPED if hasattr(settings.get(key), "fit")}
    passes_on = bool(inner) and inspect.getfullargspec(inspect.unwrap(model.fit)).varkw is not None
    is_ensemble = isinstance(settings.get("estimators"), list)
    if not (has_fit_parameter(model, "sample_weight") or passes_on or is_ensemble):
        raise _refusal(type(model).__name__, "an estimator")
    scoring = settings.get("scoring")
    if inspect.isfunction(scoring) and "sample_weight" not in inspect.signature(scoring).parameters:
        raise _refusal(f"The scoring function of {type(model).__name__}", "one")

    if isinstance(model, calibration.CalibratedClassifierCV) and inner:
        inner["estimator"] = _naming_weights(inner["estimator"])
    if is_ensemble:
        inner["estimators"] = [(name, _if_predictor(member)) for name, member in settings["estimators"]]
    inner |= {key: _if_predictor(settings[key]) for key in _SEARCHED if key in settings}
    return model.set_params(**inner) if inner else model


def _naming_weights(model: Any) -> Any:
    """Calibration leaves its estimator unweighted unless `fit` has the parameter by name."""
    if type(model) in _SEARCHES:
        return _SEARCHES[type(model)](**model.get_params(deep=False))
    if not has_fit_parameter(model, "sample_weight"):
        raise _refusal(f"Inside CalibratedClassifierCV, {type(model).__name__}", "an estimator")
    return model


def _if_predictor(value: Any) -> Any:
    """A search's grid can hold whole estimators among its candidates."""
    if isinstance(value, dict):
        return {key: _if_predictor(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_if_predictor, value))
    return taking_weights(value) if hasattr(value, "predict") else value


def _refusal(what: str, kind: str) -> DataError:
    return DataError(f"{what} takes no sample weights, which a survey needs. Use {kind} that does.")
