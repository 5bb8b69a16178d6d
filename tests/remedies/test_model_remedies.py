"""The remedies of the nuisance models, the scores and the solver, each followed to the right answer.

Each shape of model is compiled, so the rows lead back to as few shapes as they can. They use IMP for a
covariate model and IW otherwise: these compile faster than DR, and no second model hides a wrong one.
"""

import dataclasses
import functools
import json
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_less
from scipy import optimize
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from statsmodels.genmod.families import Binomial, Poisson
from support import FORMULA, as_arrays, assert_same_fit, logistic_score, survival_frames

import drtl_jax as drtl
from drtl_jax import Bernoulli, Categorical, Chain, Gaussian, KnownRatio, Survey, Tilting, scores
from drtl_jax.cli.main import main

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
    within: float | None = None  # standard errors, where the remedy brings randomness of its own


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


def follow(row):
    with pytest.raises(drtl.DrtlError, match=row.remedy):
        row.refused() if callable(row.refused) else fit(row.refused)
    if row.warns:
        with pytest.warns(drtl.DrtlWarning, match=row.warns):
            mended = fit(row.mended)
    else:
        mended = fit(row.mended)
    right = row.right()
    if row.within:
        assert_array_less(abs(mended.params - right.params), row.within * right.bse)
    elif isinstance(right, drtl.Fit):
        assert_same_fit(mended, right)
    else:
        assert_allclose(mended.params, right, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("row", ROWS, ids=[row.remedy for row in ROWS])
def test_a_remedy_gives_the_right_fit(row):
    follow(row)


def basis(x, y, z):
    """The default basis, with its square written as a guarded division."""
    return jnp.concatenate([x * y, x * z, x**3 / jnp.where(x == 0, 1, x)])


plain = fit_of({})
POSITIVE = source(x=np.exp(S.x)) | {"formula": "y ~ np.log(x) + z2 + z3"}
QUASI = {"integration": drtl.MonteCarlo(256, quasi=True)}
AT_ONE = COUNTS | {"formula": "y ~ I(x == 1) + z2 + z3"}

COSTLY_COVARIATE_MODELS = [
    row(
        r"Gaussian\(log=True\) for a positive covariate", POSITIVE, model(Gaussian()), model(Gaussian(log=True)), plain
    ),
    row("power of two for draws, such as 256", {}, lambda: drtl.MonteCarlo(250, quasi=True), QUASI, plain, within=0.01),
    row(
        r"integration=MonteCarlo\(256, quasi=True\)",
        {},
        {"integration": drtl.MonteCarlo(200_000)},
        QUASI,
        plain,
        within=0.01,
    ),
    row(
        "Guard any log or division",
        COUNTS,
        model(Tilting(lambda x, y, z: jnp.concatenate([x * y, x * z, x**3 / x]))),
        model(Tilting(basis)),
        by_default,
    ),
    row(
        r"h\[5\].* Remove it",
        COUNTS,
        model(Tilting(lambda x, y, z: jnp.append(basis(x, y, z), y))),
        model(Tilting(basis)),
        by_default,
    ),
    row(
        r"a term tests for, use Tilting\(\)",
        AT_ONE,
        {},
        model(Tilting()),
        fit_of(AT_ONE | model(Tilting(reference=OBSERVED))),
    ),
]


class Coin(drtl.CovariateModel):
    def start(self, x, features, weights):
        return np.zeros(features.shape[1])

    def log_density(self, params, x, features):
        return jax.nn.log_sigmoid((2 * x[0] - 1) * (params @ features))

    def nodes(self, params, features, noise):
        return jnp.array([[0.0], [1.0]]), self.masses(jnp.array([0, params @ features]))

    def masses(self, logits):
        return jax.nn.softmax(logits)

    def noise_dimension(self, p):
        return 0


class FlatCoin(Coin):
    def nodes(self, params, features, noise):
        values, masses = super().nodes(params, features, noise)
        return values.ravel(), masses


class UnnormalisedCoin(Coin):
    def masses(self, logits):
        return jnp.exp(logits)


class SpareTilt(Tilt):
    """Nothing reads its last parameter."""

    def start(self, size):
        return np.zeros(size + 1)

    def ratio(self, params, features):
        return super().ratio(params[:-1], features)

    source_loss = ratio

    def target_loss(self, params, features):
        return super().target_loss(params[:-1], features)


COSTLY_CUSTOM_MODELS = [
    row(r"shapes \(values, 1\) and \(values,\) from nodes", BINARY, model(FlatCoin()), model(Coin()), bernoulli),
    row(r"Normalise them in nodes\(\)", BINARY, model(UnnormalisedCoin()), model(Coin()), bernoulli),
    row(r"params\[4\].* Remove the redundant term or parameter", IW, ratio(SpareTilt()), ratio(Tilt()), weighted),
]

FRACTIONS = np.where(S.y, 0.5, 0.25)
COHORT = {"source": pd.concat([S.assign(f=FRACTIONS, w=1 / FRACTIONS), T], ignore_index=True), "target": None} | IW
HALVES = [KNOWN["source"].iloc[:300], KNOWN["source"].iloc[300:]]

COSTLY_DENSITY_RATIOS = [
    row("1 / the fraction. Give those", COHORT, ratio(KnownRatio("f")), BY_NAME, glm(S, var_weights=1 / FRACTIONS)),
    row(
        "each of them has. Pass its name",
        IW | {"source": HALVES},
        ratio(KnownRatio(RATIOS)),
        BY_NAME,
        fit_of(IW | {"source": [half.iloc[::-1] for half in HALVES]} | BY_NAME),
    ),
]


def network(**settings):
    return TWO_FOLDS | IW | ratio(drtl.NeuralRatio(**settings))


class Blank(LinearRegression):
    def predict(self, X):
        return np.full(len(X), np.nan)


MIXED = source(flag=FLAG) | {"formula": "y ~ flag + x + z2 + z3"}
REGRESSOR = drtl.LearnedCovariates(LinearRegression())
by_network = fit_of(network())  # no parametric model gives a network's fit, so the defaults are the reference

COSTLY_LEARNED_MODELS = [
    row(
        "Blank predicts NaN or infinity. Use another estimator",
        {},
        learned(Blank()),
        learned(LinearRegression()),
        by_regressor,
    ),
    row(
        r"Use LearnedCovariates\(\)",
        BINARY,
        model(drtl.MixtureDensity()),
        learned(),
        fit_of(source(x=np.array(["no", "yes"])[FLAG]) | learned()),
    ),
    row(
        "Put it first",
        MIXED | TWO_FOLDS,
        model(Chain(flag=Bernoulli(), x=REGRESSOR)),
        model(Chain(x=REGRESSOR, flag=Bernoulli())),
        fit_of(MIXED | TWO_FOLDS | model(Chain(x=PIPED, flag=Bernoulli("x + y + z2 + z3")))),
    ),
    row(r"layer widths, such as \(32, 32\)", {}, lambda: network(hidden=32), network(hidden=(32, 32)), by_network),
    row(
        "a positive learning_rate", {}, lambda: network(learning_rate=-0.005), network(learning_rate=0.005), by_network
    ),
    row("Lower its learning_rate", {}, network(learning_rate=1e30), network(learning_rate=0.005), by_network),
]


def cox(frames, change=lambda frame: frame, **options):
    first, second = map(change, frames)
    return {"formula": "Surv(time, died) ~ x + z", "source": first, "target": second, "method": "dr", **options}


def censored(at):
    return lambda frame: frame.assign(time=frame.time.clip(upper=at), died=frame.died * (frame.time <= at))


def thin_at_the_end():
    """One row of the target is alone at risk, beside source rows of very low risk."""
    first, second = survival_frames()
    first.loc[first.index[:12], ["time", "died", "x"]] = 2.6, 0, -4.0
    second.loc[second.index[0], ["time", "died"]] = 2.5, 1
    return first, second


THIN = thin_at_the_end()

COSTLY_OUTCOMES = [
    row(
        "strictly between 0 and 1",
        MEASURED,
        lambda: scores.expectile(50),
        {"score": scores.expectile(0.5)},
        lambda: smf.ols(FORMULA, MEASURED["source"]).fit().params,
    ),
    row(r"as with horizon=2\.4", cox(THIN), {}, {"horizon": 2.4}, fit_of(cox(THIN, censored(2.4)))),
    row(
        "Write `status == 2`, with its backticks",
        cox(THIN, lambda frame: frame.assign(status=frame.died + 1), horizon=1.5)
        | {"formula": "Surv(time, status == 2) ~ x + z"},
        model(Gaussian("status + time + z")),
        model(Gaussian("`status == 2` + time + z")),
        fit_of(cox(THIN, censored(1.5)) | model(Gaussian("died + time + z"))),
    ),
]

COSTLY_ROWS = (
    COSTLY_COVARIATE_MODELS + COSTLY_CUSTOM_MODELS + COSTLY_DENSITY_RATIOS + COSTLY_LEARNED_MODELS + COSTLY_OUTCOMES
)


@pytest.mark.parametrize("row", COSTLY_ROWS, ids=[row.remedy for row in COSTLY_ROWS])
def test_a_costly_remedy_gives_the_right_fit(row):
    follow(row)


def test_a_constant_x_gives_a_categorical_model_its_levels():
    y, x, *others = as_arrays(BINARY["source"], T)

    def estimate(y, x):
        return drtl.estimate(y, x, *others, covariate_model=Categorical(), method="imp")

    with jax.enable_x64(True):
        with pytest.raises(drtl.DataError, match="Pass x as a constant"):
            jax.jit(estimate)(y, x)
        found = jax.jit(lambda y: estimate(y, x))(y)
    order = ["x", "Intercept", "z2", "z3"]
    assert_allclose(found.params, bernoulli().params[order], rtol=1e-8)
    assert_allclose(found.bse, bernoulli().bse[order], rtol=1e-7)


def test_a_value_that_a_score_reads_is_restored_or_fitted_again():
    level = 1.0

    def score(beta, y, row):
        return row * (level * y - row @ beta)

    first = fit(SAME | {"score": score})
    level = 2.0
    with pytest.raises(drtl.DataError, match="Restore the value, or fit again"):
        first.efficiency_bound()
    assert_allclose(fit(SAME | {"score": score}).params, 2 * smf.ols(FORMULA, S).fit().params, rtol=1e-8)
    level = 1.0
    assert_allclose(first.efficiency_bound(), fit(SAME | {"link": "identity"}).efficiency_bound(), rtol=1e-7)


def test_covariates_of_mixed_type_are_fitted_without_the_one_formula(tmp_path, monkeypatch, capsys):
    """Only the command line can give one formula to covariates of every type."""
    monkeypatch.chdir(tmp_path)
    MIXED["source"].to_csv("s.csv", index=False)
    T.to_csv("t.csv", index=False)
    command = ["fit", MIXED["formula"], "s.csv", "t.csv", "--method", "imp", "--json"]
    assert main([*command, "--covariate-formula", "y + z2 + z3"]) == 1
    assert "a formula each. Only Python can give those, so leave out --covariate-formula" in capsys.readouterr().err
    assert main(command) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["coefficients"])
    right = fit(MIXED | model(Chain(flag=Bernoulli("y + z2 + z3"), x=Gaussian("flag + y + z2 + z3"))))
    assert_allclose(found.estimate, right.params, rtol=1e-9, atol=1e-9)
    assert_allclose(found.std_error, right.bse, rtol=1e-7, atol=1e-9)


def test_a_learned_model_is_fitted_once_scikit_learn_is_there(monkeypatch):
    with monkeypatch.context() as absent:
        absent.setitem(sys.modules, "sklearn", None)
        with pytest.raises(drtl.DataError, match="pip install scikit-learn"):
            fit(learned(LinearRegression()))
    assert_same_fit(fit(learned(LinearRegression())), by_regressor())


def test_a_restored_value_gives_the_influence_of_the_fit():
    """The influence traces the score of this fit again; the efficiency bound builds another fit."""
    level = 3.0

    def score(beta, y, row):
        return row * (level * y - row @ beta)

    first = fit(SAME | {"score": score})
    level = 4.0
    with pytest.raises(drtl.DataError, match=r"<function .*score.* no longer computes .* Restore the value"):
        _ = first.influence
    level = 3.0
    right = fit(graded(3.0 * S.y, link="identity"))
    assert_same_fit(first, right)
    assert_allclose(first.influence.source, right.influence.source, rtol=1e-7, atol=1e-9)
    assert_allclose(first.influence.target, right.influence.target, rtol=1e-7, atol=1e-9)
