"""Survey weights reach the estimator inside any wrapper, or the wrapper is refused."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import drtl_jax as drtl
from drtl_jax.nuisance.learned import estimators

RNG = np.random.default_rng(0)
WEIGHTS = RNG.uniform(1, 9, 90)
X = np.column_stack([WEIGHTS, RNG.normal(size=90)])  # the first feature says what a row's weight should be
Y = (X[:, 1] + RNG.normal(size=90) > 0).astype(int)


class Forest(RandomForestClassifier):
    def fit(self, X, y, sample_weight=None):
        self.weighted_ = sample_weight is not None and np.array_equal(sample_weight, X[:, 0])
        FITS.append(self.weighted_)
        return super().fit(X, y, sample_weight=sample_weight)


FITS = []


def piped(last):
    return Pipeline([("scale", StandardScaler(with_mean=False, with_std=False)), ("last", last)])


WRAPPERS = {
    "pipeline": piped,
    "calibrated": lambda inner: CalibratedClassifierCV(inner, cv=2),
    "search": lambda inner: GridSearchCV(inner, {"n_jobs": [1]}, cv=2),
    "calibrated pipeline": lambda inner: CalibratedClassifierCV(piped(inner), cv=2),
    "searched pipeline": lambda inner: GridSearchCV(piped(piped(inner)), {"last__last__n_jobs": [1]}, cv=2),
    "searched step": lambda inner: GridSearchCV(piped(LogisticRegression()), {"last": [piped(inner)]}, cv=2),
    "all three": lambda inner: piped(CalibratedClassifierCV(GridSearchCV(piped(inner), {}, cv=2), cv=2)),
    "vote": lambda inner: VotingClassifier([("a", piped(inner))], voting="soft"),
    "stack": lambda inner: StackingClassifier([("a", piped(inner))], cv=2),
}


@pytest.fixture(params=[False, True], ids=["plain", "routed"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield
        assert sklearn.get_config()["enable_metadata_routing"] == request.param


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_every_fit_is_weighted(wrapper, routing):
    FITS.clear()
    given = WRAPPERS[wrapper](Forest(3))
    before = repr(given)
    model = estimators.fitted(given, X, Y, WEIGHTS, 0)
    assert FITS and all(FITS) and repr(given) == before
    assert estimators.probabilities(model, X, 2).shape == (90, 2)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_an_estimator_without_weights_is_refused(wrapper, routing):
    with pytest.raises(drtl.DataError, match="KNeighborsClassifier takes no sample weights"):
        estimators.fitted(WRAPPERS[wrapper](KNeighborsClassifier()), X, Y, WEIGHTS, 0)


def test_a_search_scores_with_the_weights():
    search = GridSearchCV(piped(LogisticRegression()), {}, scoring="neg_log_loss", cv=KFold(2))
    losses = []
    for train, test in KFold(2).split(X):
        model = LogisticRegression().fit(X[train], Y[train], sample_weight=WEIGHTS[train])
        losses.append(log_loss(Y[test], model.predict_proba(X[test]), sample_weight=WEIGHTS[test]))
    assert_allclose(-estimators.fitted(search, X, Y, WEIGHTS, 0).best_score_, np.mean(losses))


def test_an_unweighted_score_is_refused():
    search = GridSearchCV(LogisticRegression(), {}, scoring=lambda model, x, y: model.score(x, y))
    with pytest.raises(drtl.DataError, match="scoring function"):
        estimators.fitted(search, X, Y, WEIGHTS, 0)


def test_equal_weights_suit_any_estimator():
    model = estimators.fitted(piped(KNeighborsClassifier()), X, Y, np.ones(90), 0)
    assert_allclose(model.predict_proba(X), KNeighborsClassifier().fit(X, Y).predict_proba(X))
