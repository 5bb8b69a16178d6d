"""The remedies of the nuisance models, the scores and the solver, each followed to the right answer.

Each shape of model is compiled, so the rows lead back to as few shapes as they can. They use IMP for a
covariate model and IW otherwise: these compile faster than DR, and no second model hides a wrong one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from statsmodels.genmod.families import Binomial, Poisson
from support import FORMULA, as_arrays, assert_same_fit, logistic_score

import drtl_jax as drtl
from drtl_jax import Bernoulli, Categorical, Chain, Gaussian, KnownRatio, Survey, Tilting, scores

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*no valid standard error:drtl_jax.DrtlWarning")]

S, T = drtl.datasets.simulated()
NOISE = np.random.default_rng(3).normal(size=(14, len(S)))
PLAIN = {"formula": FORMULA, "source": S, "target": T, "method": "imp"}
IW = {"method": "iw"}


class Row(NamedTuple):
    """Calls, as differences from the plain one."""

    remedy: str
    refused: dict | Callable  # a function where the mistake is refused before `drtl.fit`, or outside it
    mended: dict
    right: Callable  # gives a fit, or the coefficients alone
    warns: str | None = None


def row(remedy, shared, refused, mended, right, **more):
    """`shared` is what the remedy leaves alone."""
    return Row(remedy, refused if callable(refused) else shared | refused, shared | mended, right, **more)


def fit(call):
    return drtl.fit(**PLAIN | call)


def fit_of(call):
    return functools.cache(lambda: fit(call))


def glm(frame, formula=FORMULA, family=Binomial, **options):
    return functools.cache(lambda: smf.glm(formula, frame, family=family(), **options).fit(tol=1e-13).params)


def source(**new):
    return {"source": S.assign(**new)}


def columns(**new):
    return {"source": S.assign(**new), "target": T.assign(**new)}


def itself(frame, missing="x", **options):
    """With the target equal to the source, DR and IW are the complete-data fit."""
    return {"source": frame, "target": frame.drop(columns=missing), **options}


def model(spec):
    return {"covariate_model": spec}


def ratio(spec):
    return {"density_ratio": spec}


def third(term):
    return {"formula": f"y ~ x + z2 + {term}"}


def cycle(*values):
    return lambda frame: np.resize(values, len(frame))


def start(intercept):
    return {"start": [intercept, 0, 0, 0]}


def traced(**options):
    def estimate():
        with jax.enable_x64(True):
            jax.jit(lambda *arrays: drtl.estimate(*arrays, **options))(*as_arrays(S, T))

    return estimate


complete = glm(S)

FLAG = 1 * (S.x + NOISE[0] > 1)
BINARY = source(x=FLAG)
bernoulli = fit_of(BINARY)
CODES = np.digitize(S.x + NOISE[0], [0, 1.5])
TEXT = source(x=np.array(list("abc"))[CODES])
coded = fit_of(source(x=CODES) | {"formula": "y ~ C(x) + z2 + z3"})
FLAGS = {f"f{index}": 1 * (S.x + noise > 1) for index, noise in enumerate(NOISE[:13])}
MANY = source(**FLAGS) | {"formula": f"y ~ {' + '.join(FLAGS)}"}
SEPARATED = source(x=FLAG, w=2 * FLAG - 1 + NOISE[1] / 10) | {"target": T.assign(w=cycle(-1.0, 1.0))}

COVARIATE_MODELS = [
    row("Drop some", {}, MANY, source(**FLAGS) | {"formula": "y ~ f0 + z2 + z3"}, bernoulli),
    row(r"Use Categorical\(\) for levels", TEXT, model(Bernoulli()), model(Categorical()), coded),
    row(r"holds text. Use Categorical\(\)", TEXT, model(Gaussian()), model(Categorical()), coded),
    row(
        "Group its levels",
        model(Categorical()),
        source(x=TEXT["source"].x + (S.groupby([CODES, S.y]).cumcount() % 20).astype(str)),
        TEXT,
        coded,
    ),
    row("a model for each name", BINARY, lambda: Chain([Bernoulli()]), model(Chain(x=Bernoulli())), bernoulli),
    row(
        "leave that term out of covariate_model",
        SEPARATED,
        model(Bernoulli("y + z2 + z3 + w")),
        model(Bernoulli("y + z2 + z3")),
        bernoulli,
    ),
]


COUNTS = source(x=S.x.round().clip(-2, 3))
OBSERVED = np.unique(COUNTS["source"].x, return_counts=True)
tilted = fit_of(COUNTS | model(Tilting(reference=OBSERVED)))
by_default = fit_of(COUNTS | model(Tilting()))

TILTING = [
    row(r"Use Tilting\(\), which keeps", COUNTS, model(Gaussian(log=True)), model(Tilting()), tilted),
    row("as formula=", COUNTS, lambda: Tilting("y + z2 + z3"), model(Tilting(formula="y + z2 + z3")), tilted),
    row("Use drtl.fit", COUNTS, traced(covariate_model=Tilting()), model(Tilting()), tilted),
    row(
        r"Pass the points, or \(points, masses\)",
        COUNTS,
        model(Tilting(reference=np.column_stack(OBSERVED))),
        model(Tilting(reference=OBSERVED)),
        by_default,
    ),
]


@dataclasses.dataclass(frozen=True)
class Tilt(drtl.DensityRatio):
    first: float = dataclasses.field(default=0.0, compare=False)  # so that every start shares a program
    shape: tuple = ()

    def start(self, size):
        return np.r_[self.first, np.zeros(size - 1)]

    def ratio(self, params, features):
        return jnp.exp(params @ features).reshape(self.shape)

    source_loss = ratio

    def target_loss(self, params, features):
        return -params @ features


weighted = fit_of(IW)

CUSTOM_MODELS = [
    row("must each return one number", IW, ratio(Tilt(shape=(1,))), ratio(Tilt()), weighted),
    row("Check its functions and start", IW, ratio(Tilt(first=1000.0)), ratio(Tilt()), weighted),
]

RATIOS = np.resize([0.5, 1.0, 1.5], len(S))
KNOWN = source(w=RATIOS) | IW
BY_NAME = ratio(KnownRatio("w"))
known = glm(S, var_weights=RATIOS)
COVERED = T[T.z2.between(S.z2.min(), S.z2.max())]

DENSITY_RATIOS = [
    row("not all 0. Correct them", KNOWN | BY_NAME, source(w=-RATIOS), {}, known),
    row("holds text. Convert it to numbers", KNOWN | BY_NAME, source(w=cycle("half", "one", "more")), {}, known),
    row("Pass the name of a source column", KNOWN, ratio(KnownRatio(RATIOS[1:])), BY_NAME, known),
    row(
        "restrict the target to the range",
        IW,
        {"target": pd.concat([COVERED, T.assign(z2=100.0)], ignore_index=True)},
        {"target": COVERED},
        fit_of(IW | {"target": COVERED.iloc[::-1]}),
    ),
    row(
        "leave the term out of density_ratio",
        itself(S, **IW) | {"target": S.drop(columns="x").assign(z3=S.z3 + 100)},
        {},
        ratio(drtl.ExponentialTilt("y + z2")),
        complete,
        warns="outside the source's range|leaves out 'z3'",
    ),
]

TWO_FOLDS = {"cross_fit": drtl.CrossFit(2)}
LOGISTIC = LogisticRegression()


def classified(classifier, **options):
    return TWO_FOLDS | IW | ratio(drtl.LearnedRatio(classifier, **options))


def learned(*estimator):
    return TWO_FOLDS | model(drtl.LearnedCovariates(*estimator))


def searched(scoring):
    return classified(GridSearchCV(LOGISTIC, {"C": [1.0]}, scoring=scoring, cv=2))


def weighted_accuracy(classifier, x, y, sample_weight=None):
    return classifier.score(x, y, sample_weight)


class Undefined(LinearRegression):
    """It cannot extrapolate."""

    def predict(self, X):
        return np.where(X[:, 0] > S.z2.max(), np.nan, super().predict(X))


PIPED = drtl.LearnedCovariates(make_pipeline(LinearRegression()))
BEYOND = {"target": T.assign(z2=np.r_[S.z2.max() + 0.1, T.z2.iloc[1:]])}
WEIGHTS = columns(w=cycle(1.0, 2.0, 3.0)) | {"survey": Survey(weights="w")}
TENFOLD = WEIGHTS | columns(w=cycle(10.0, 20.0, 30.0))
by_classifier = fit_of(classified(make_pipeline(LOGISTIC)))
by_weighted_classifier = fit_of(TENFOLD | classified(make_pipeline(LOGISTIC)))
by_regressor = fit_of(TWO_FOLDS | model(PIPED))

LEARNED_MODELS = [
    row("pass a regressor for a numeric one", {}, learned(LOGISTIC), learned(LinearRegression()), by_regressor),
    row(
        "Use another estimator",
        BEYOND,
        learned(Undefined()),
        learned(LinearRegression()),
        fit_of(BEYOND | TWO_FOLDS | model(PIPED)),
    ),
    row("a regressor for a continuous covariate", {}, learned("linear"), learned(LinearRegression()), by_regressor),
    row("Pass a classifier for a density ratio", {}, classified("logistic"), classified(LOGISTIC), by_classifier),
    row(
        "needs a classifier. Pass one",
        BINARY,
        learned(LinearRegression()),
        learned(LOGISTIC),
        fit_of(BINARY | learned(make_pipeline(LOGISTIC))),
    ),
    row(
        "Wrap it in CalibratedClassifierCV",
        {},
        classified(RidgeClassifier()),
        classified(CalibratedClassifierCV(RidgeClassifier(), cv=2)),
        fit_of(classified(CalibratedClassifierCV(make_pipeline(RidgeClassifier()), cv=2))),
    ),
    row("or change it", {}, classified(LogisticRegression(solver="none")), classified(LOGISTIC), by_classifier),
    row("a classifier with predict_proba", {}, classified(LinearRegression()), classified(LOGISTIC), by_classifier),
    row(
        "Add a term to its formula",
        {},
        classified(LOGISTIC, formula="1"),
        classified(LOGISTIC, formula="1 + z2 + z3 + y"),
        by_classifier,
    ),
    row("must exceed 1", {}, classified(LOGISTIC, clip=0.99), classified(LOGISTIC, clip=99), by_classifier),
    row("Use a smoother classifier", {}, classified(KNeighborsClassifier(1)), classified(LOGISTIC), by_classifier),
    row(
        "Use an estimator that does",
        WEIGHTS,
        classified(KNeighborsClassifier()),
        classified(LOGISTIC),
        by_weighted_classifier,
    ),
    row(
        "scoring function .* Use one that does",
        WEIGHTS,
        searched(lambda classifier, x, y: classifier.score(x, y)),
        searched(weighted_accuracy),
        by_weighted_classifier,
    ),
    row(
        "Inside CalibratedClassifierCV.* Use an estimator that does",
        WEIGHTS,
        classified(CalibratedClassifierCV(OneVsRestClassifier(LOGISTIC), cv=2)),
        classified(CalibratedClassifierCV(LOGISTIC, cv=2)),
        fit_of(TENFOLD | classified(CalibratedClassifierCV(make_pipeline(LOGISTIC), cv=2))),
    ),
    row("Use fewer folds", classified(LOGISTIC), {"cross_fit": drtl.CrossFit(len(S))}, TWO_FOLDS, by_classifier),
    row(
        "Use a parametric model",
        columns(site=lambda frame: np.arange(len(frame)) % 4 + 4 * ("x" in frame))
        | {"survey": Survey(cluster="site")}
        | IW,
        ratio(drtl.NeuralRatio()) | {"cross_fit": drtl.CrossFit(2, seed=2)},  # one fold has no validation rows
        ratio(drtl.ExponentialTilt()),
        lambda: weighted().params,
    ),
]


def with_offset(beta, y, row, offset):
    return row * (y - jax.nn.sigmoid(row @ beta + offset))


def branching(beta, y, row, offset):
    return with_offset(beta, y, row, offset) if y >= 0 else 0 * row


def huber_root():
    design = np.column_stack([np.ones(len(S)), S.x, S.z2, S.z3])
    y = MEASURED["source"].y.to_numpy()
    return optimize.root(lambda beta: np.clip(y - design @ beta, -1, 1) @ design, np.zeros(4), tol=1e-13).x


def graded(y, **options):
    return itself(S.assign(y=y), **IW, **options)


SAME = itself(S, **IW)
SHIFTED = S.assign(z3=cycle(0.0, 1.0), o=NOISE[1] / 2)
OWN = itself(SHIFTED, offset="o", score=with_offset, **IW)
shifted = glm(SHIFTED, offset=SHIFTED.o)
MEASURED = graded(S.y + NOISE[1])
LOG = SAME | {"link": "log"}
poisson = glm(S, family=Poisson)
GRADE = np.digitize(S.y + NOISE[1], [0, 1])
GRADES = np.array(["low", "middle", "high"])
ORDINAL = {"score": scores.ordinal()}
MULTINOMIAL = {"score": scores.multinomial()}
ordinal = fit_of(graded(GRADE, **ORDINAL))
multinomial = functools.cache(
    lambda: smf.mnlogit(FORMULA, S.assign(y=GRADE)).fit(disp=0, tol=1e-13).params.to_numpy().T.ravel()
)

SCORES = [
    row("use link=.log. in place of this score", SAME, {"score": scores.gamma()}, LOG, poisson),
    row("Group them", MULTINOMIAL, graded(10 * GRADE + np.arange(len(S)) % 10), graded(GRADE), multinomial),
    row(
        "Merge that level with another, in both",
        graded(GRADE, **MULTINOMIAL),
        source(y=GRADE + (GRADE == 2) * (NOISE[2] > 0)),
        {},
        multinomial,
    ),
    row(
        r"Make it pd.Categorical\(values, levels, ordered=True\)",
        ORDINAL,
        graded(GRADES[GRADE]),
        graded(pd.Categorical(GRADES[GRADE], GRADES, ordered=True)),
        ordinal,
    ),
    row(
        "cuts stand for the intercept. Remove",
        graded(pd.Categorical(GRADES[GRADE], GRADES, ordered=True), **ORDINAL),
        third("z3 - 1"),
        third("z3"),
        ordinal,
    ),
    row("Give the threshold", MEASURED, traced(score=scores.huber()), {"score": scores.huber(1.0)}, huber_root),
    row("threshold must be positive", MEASURED, lambda: scores.huber(-1.0), {"score": scores.huber(1.0)}, huber_root),
    row("jnp.where in place of 'if'", OWN, {"score": branching}, {}, shifted),
    row(
        "one equation for each parameter",
        OWN,
        {"score": lambda beta, y, row, offset: with_offset(beta, y, row, offset).sum()},
        {},
        shifted,
    ),
    row("Return one", SAME, {"link": lambda index: jax.nn.sigmoid(index)[None]}, {"link": jax.nn.sigmoid}, complete),
    row(r"define score\(beta, y, row, offset\)", OWN, {"score": logistic_score}, {}, shifted),
]

SOLVER = [
    row(
        "ignores the parameter 'z3'.* a start= at which it matters", OWN, {"start": [0, 0, 0, 1000]}, start(0), shifted
    ),
    row("a start= nearer the solution", OWN, start(1000), start(0), shifted),
    row("or give another start=", SAME, start(1000), start(0), complete),
    row("a start= at which it is defined", LOG, start(1000), start(0), poisson),
    row("improve the overlap, or give start=", LOG, start(300), start(0), poisson),
    row(
        "Merge that level with another, or remove the term",
        itself(S.assign(w=S.y * (NOISE[1] > 1)), ["x", "w"], **IW),
        third("z3 + w"),
        third("z3"),
        complete,
    ),
    row(
        "Merge rare levels, or remove the term",
        itself(S.assign(w=(2 * S.y - 1) * (1 + NOISE[1] ** 2)), **IW),
        third("z3 + w"),
        third("z3"),
        complete,
    ),
]


ROWS = COVARIATE_MODELS + TILTING + CUSTOM_MODELS + DENSITY_RATIOS + LEARNED_MODELS + SCORES + SOLVER


@pytest.mark.parametrize("row", ROWS, ids=[row.remedy for row in ROWS])
def test_a_remedy_gives_the_right_fit(row):
    with pytest.raises(drtl.DrtlError, match=row.remedy):
        row.refused() if callable(row.refused) else fit(row.refused)
    if row.warns:
        with pytest.warns(drtl.DrtlWarning, match=row.warns):
            mended = fit(row.mended)
    else:
        mended = fit(row.mended)
    right = row.right()
    if isinstance(right, drtl.Fit):
        assert_same_fit(mended, right)
    else:
        assert_allclose(mended.params, right, rtol=1e-8, atol=1e-9)
