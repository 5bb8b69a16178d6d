"""Each row makes a mistake, reads the remedy in the error, follows it to the letter, and gets the right answer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm
from statsmodels.genmod.families import Binomial
from support import FORMULA, assert_same_fit, followed_pair, logistic_score

import drtl_jax as drtl
from drtl_jax import Survey

S, T = drtl.datasets.simulated()
CS, CT = followed_pair()
LOGISTIC = {"formula": FORMULA, "source": S, "target": T}
COX = {"formula": "Surv(time, died) ~ x + age", "source": CS, "target": CT}


class Row(NamedTuple):
    """Calls, as differences from the plain one. Without `mended`, the remedy leads straight back to the plain call."""

    remedy: str
    refused: dict
    mended: dict | None = None  # applied on top of `refused`
    right: dict | None = None  # the same model, reached another way; by default the plain call


def table(rows):
    return pytest.mark.parametrize("row", rows, ids=[row.remedy for row in rows])


def both(change, source=S, target=T):
    return {"source": change(source), "target": change(target)}


def columns(**new):
    return both(lambda frame: frame.assign(**new))


def cox_columns(**new):
    return both(lambda frame: frame.assign(**new), CS, CT)


def renamed(**names):
    return both(lambda frame: frame.rename(columns=names))


def formula(text):
    return {"formula": text}


def third(term):
    return formula(f"y ~ x + z2 + {term}")


def outcome(text):
    return formula(f"{text} ~ x + z2 + z3")


def surv(arguments, more=""):
    return formula(f"Surv({arguments}) ~ x + age{more}")


def plus(frame, rows=1, **values):
    """With further rows, which hold these values."""
    return pd.concat([frame, frame.iloc[np.arange(rows) % len(frame)].assign(**values)], ignore_index=True)


def labelled(*labels, of="y"):
    return lambda frame: np.array(labels)[frame[of].astype(int)]


def cycle(*values):
    return lambda frame: np.resize(values, len(frame))


GROUPED = columns(g=cycle("a", "b"))
BY_GROUP = GROUPED | third("g")
INDICATOR = columns(z3=cycle(0.0, 1.0))
SITES = columns(site=lambda frame: np.arange(len(frame)) % 40 + 100 * ("x" in frame))
CLUSTERED = SITES | {"survey": Survey(cluster="site")}
NAMED_SITES = both(lambda f: f.assign(ward="w" + f.site.astype(str)), *SITES.values()) | {
    "survey": Survey(cluster="ward")
}
WS, WT = columns(w=cycle(1.0, 2.0, 3.0)).values()
WEIGHTED = {"source": WS, "target": WT, "survey": Survey(weights="w")}
RESCALED = columns(w=cycle(10.0, 20.0, 30.0)) | {"survey": Survey(weights="w")}
SQUARE = columns(z3=lambda frame: frame.z3**2)
WORDS = columns(y=labelled("well", "ill"))  # the event sorts first
COHORT = pd.concat([S, T], ignore_index=True)

OUTCOMES = [
    Row("say which value is the event", columns(y=lambda f: f.y + 1), outcome("I(y == 2)")),
    Row("which value is the event", columns(y=lambda f: 2 - f.y), outcome("I(y == 1)")),
    Row("blank any code for missing", {"target": plus(T, y=9)}, {"target": plus(T, y=np.nan)}),
    Row(
        "Reduce them to two",
        columns(y=lambda f: np.where(f.y, cycle("mild", "severe")(f), "none")),
        outcome("I(y != 'none')"),
    ),
    Row("the reference level as in", WORDS | outcome("C(y, Sum)"), outcome("C(y, Treatment('well'))")),
    Row("Give levels=", WORDS | outcome("C(y, Sum)"), outcome("C(y, levels=['well', 'ill'])")),
    Row("Choose from .*'well'", WORDS | outcome("C(y, Treatment('fine'))"), outcome("C(y, Treatment('well'))")),
    Row(
        "the same way in both samples",
        {"source": S.assign(y=labelled("no", "yes")), "target": T.assign(y=labelled("no", "Y"))},
        {"target": T.assign(y=labelled("no", "yes"))},
    ),
    Row("Check its coding", outcome("I(y == 2)"), outcome("I(y == 1)")),
    Row("Remove that term", third("z3 + y")),
    Row("Write it as 'y ~ x", formula("x + z2 + z3")),
    Row("arithmetic inside I", columns(a=lambda f: f.y + 3, b=3) | outcome("a + b"), outcome("I(a - b)")),
    Row("must be measured in both", {"target": T.drop(columns="y")}),
]

FORMULAS = [
    Row("must be text", formula(["y", "x"])),
    Row("symbols in backticks", renamed(z3="z 3") | third("z 3"), third("`z 3`")),
    Row("write the column as `class`", renamed(z3="class") | third("I(1 * class)"), third("I(1 * `class`)")),
    Row("write `z.c` in backticks", renamed(z3="z.c") | third("I(1 * z.c)"), third("I(1 * `z.c`)")),
    Row("For a power, write", third("I(z3^2)"), third("I(z3**2)"), SQUARE),
    Row(
        "write it inside I",
        columns(z3=lambda f: f.z3**2) | third("z3**0.5"),
        third("I(z3**0.5)"),
        columns(z3=lambda f: f.z3.abs()),
    ),
    Row(r"Write np\.tanh", third("tanh(z3)"), third("np.tanh(z3)"), columns(z3=lambda f: np.tanh(f.z3))),
    Row("NumPy's are written", third("square(z3)"), third("np.square(z3)"), SQUARE),
    Row(
        r"Write np\.where",
        third("ifelse(z3 > 0, z3, 0)"),
        third("np.where(z3 > 0, z3, 0)"),
        columns(z3=lambda f: f.z3.clip(0)),
    ),
    Row(r"Write np\.maximum", third("pmax(z3, 0)"), third("np.maximum(z3, 0)"), columns(z3=lambda f: f.z3.clip(0))),
    Row(r"Write C\(", GROUPED | third("factor(g)"), third("C(g)"), INDICATOR),
    Row(
        "To count, write",
        third("I((z3 > 0) + (z3 > 1))"),
        third("I(1 * (z3 > 0) + 1 * (z3 > 1))"),
        columns(z3=lambda f: np.digitize(f.z3, [0, 1])),
    ),
    Row(
        r"Write \(a > 1\) &",
        third("I(z3 > 0 & z3 < 1)"),
        third("I((z3 > 0) & (z3 < 1))"),
        columns(z3=lambda f: 1 * f.z3.between(0, 1)),
    ),
    Row("allow for clusters", SITES | third("z3 + (1 | site)"), CLUSTERED | formula(FORMULA), NAMED_SITES),
    Row(
        "the clusters outside the formula",
        SITES | third("z3 + cluster(site)"),
        CLUSTERED | formula(FORMULA),
        NAMED_SITES,
    ),
    Row(r"or use C\(\)", GROUPED | third("strata(g)"), third("C(g)"), INDICATOR),
    Row(
        "to choose the reference level",
        GROUPED | third("relevel(g, 'b')"),
        third("C(g, contr.treatment('b'))"),
        columns(z3=cycle(1.0, 0.0)),
    ),
    Row(r"Write I\(1 \* ", third("as.numeric(z3 > 0)"), third("I(1 * (z3 > 0))"), columns(z3=lambda f: 1 * (f.z3 > 0))),
    Row("List every value", GROUPED | third("C(g, levels=['a'])"), third("C(g, levels=['a', 'b'])"), INDICATOR),
    Row(
        "Change the transform, or drop",
        {"source": plus(S.assign(z3=np.exp(S.z3)), z3=0), "target": T.assign(z3=np.exp(T.z3))} | third("np.log(z3)"),
        columns(z3=lambda f: np.exp(f.z3)),
    ),
    Row("Remove one", columns(w=lambda f: f.z2 + f.z3) | third("z3 + w"), formula(FORMULA)),
    Row("Remove the term", columns(w=1.0) | third("z3 + w"), formula(FORMULA)),
    Row("Did you mean 'z3'", third("z33")),
]

DATA = [
    Row("Are the two swapped", {"source": T, "target": S}),
    Row("Rename it to match", {"source": S.rename(columns={"z3": "Z3"})}),
    Row("give them one name", {"target": T.rename(columns={"z3": "Z3"})}),
    Row("list it in missing", {"target": T.assign(X=1.0)}, {"missing_covariates": ["x"]}),
    Row("name the covariates to set aside", {"target": T.assign(x=T.z2**2)}, {"missing_covariates": "x"}),
    Row("or leave the option out", {"missing_covariates": []}),
    Row("Did you mean 'x'", {"missing_covariates": "xx"}, {"missing_covariates": "x"}),
    Row("give that first, as the source", {"source": T, "target": None}),
    Row(
        "a source that measured it first",
        {"source": T.assign(x=np.nan), "target": None},
        {"source": S, "target": T.assign(x=np.nan)},
    ),
    Row("to drop the rows that lack it", {"target": plus(T, 12 * len(T), z3=np.nan)}, {"missing_covariates": ["x"]}),
    Row("Pass it after them", {"source": [S, S.head(300)], "target": None}),
    Row("Give each person once", {"source": [S, S]}, {"source": [S]}),
    Row("Leave out a source that lacks one", {"source": [S, T]}, {"source": [S]}),
    Row("Rename or drop one", {"source": pd.concat([S, S.z2], axis=1)}),
    Row("one value per row", {"source": S.to_dict("list") | {"y": [0, 1]}}, {"source": S.to_dict("list")}),
    Row("Check the filter", {"target": T[T.y == 2]}),
    Row("or set them to missing", {"source": plus(S, z2=np.inf)}, {"source": plus(S, z2=np.nan)}),
    Row("or mark it as missing", {"source": plus(S, z2="?")}, {"source": plus(S, z2=np.nan)}),
    Row(
        "convert it to numbers",
        {"source": S.assign(z2=S.z2.astype(str))},
        {"source": S.assign(z2=S.z2.astype(str).astype(float))},
    ),
    Row("Convert it to numbers or text", {"source": S.assign(z2=S.z2.astype(complex).astype(object))}),
    Row("the same way in both", BY_GROUP | {"target": T.assign(g=cycle(0, 1))}, GROUPED, INDICATOR),
    Row(
        "merge the level with another, or drop the rows",
        BY_GROUP | {"target": plus(GROUPED["target"], 30, g="c")},
        GROUPED,
        INDICATOR,
    ),
    Row("have the same units", {"target": T.assign(z2=T.z2 + 100)}),
]

OPTIONS = [
    Row("Choose from .*'dr'", {"method": "doubly"}, {"method": "dr"}),
    Row("must be True or False", {"stabilise": "no"}, {"stabilise": False}),
    Row(
        "no effect on another method. Leave one out",
        {"stabilise": True, "method": "iw"},
        {"stabilise": False},
        {"method": "iw"},
    ),
    Row("default score.* Leave one out", {"link": "logit", "score": logistic_score}, {"score": None}),
    Row("Pass something like", {"density_ratio": 3}, {"density_ratio": drtl.ExponentialTilt()}),
    Row("one value for each of", {"start": [0, 0]}, {"start": [0, 0, 0, 0]}),
    Row("only finite ones", {"start": [0, np.nan, 0, 0]}, {"start": [0, 0, 0, 0]}),
    Row("a sequence of numbers", {"start": "zeros"}, {"start": [0, 0, 0, 0]}),
    Row("missing in the target. Leave it out", {"auxiliary": ["x"]}, {"auxiliary": None}),
    Row(
        "Give only what follows",
        {"covariate_model": drtl.Gaussian("x ~ y + z2 + z3")},
        {"covariate_model": drtl.Gaussian("y + z2 + z3")},
    ),
    Row(
        "Remove the '0'",
        {"density_ratio": drtl.ExponentialTilt("0 + y + z2 + z3")},
        {"density_ratio": drtl.ExponentialTilt("y + z2 + z3")},
    ),
    Row(
        "It may use the outcome",
        {"density_ratio": drtl.ExponentialTilt("y + x + z2 + z3")},
        {"density_ratio": drtl.ExponentialTilt("y + z2 + z3")},
    ),
    Row(r"Gaussian\(\) for numbers", {"covariate_model": drtl.Bernoulli()}, {"covariate_model": drtl.Gaussian()}),
    Row("as a number with Gaussian", {"covariate_model": drtl.Categorical()}, {"covariate_model": drtl.Gaussian()}),
    Row(
        "name each missing covariate once",
        {"covariate_model": drtl.Chain(w=drtl.Gaussian())},
        {"covariate_model": drtl.Chain(x=drtl.Gaussian())},
    ),
]

DESIGNS = [
    Row("must be a drtl.Survey", WEIGHTED | {"survey": "w"}, WEIGHTED, RESCALED),
    Row("Did you mean 'w'", WEIGHTED | {"survey": Survey(weights="ww")}, WEIGHTED, RESCALED),
    Row(
        "Convert them to numbers", WEIGHTED | {"source": WS.assign(w=cycle("one", "two", "three"))}, WEIGHTED, RESCALED
    ),
    Row("Correct them, or give weight 0", WEIGHTED | {"source": WS.assign(w=-WS.w)}, WEIGHTED, RESCALED),
    Row(
        "Fill it in, or drop those rows", CLUSTERED | {"source": plus(SITES["source"], site=np.nan)}, SITES, NAMED_SITES
    ),
    Row(
        "alike in each, or leave it out",
        SITES | {"survey": Survey(cluster="site", shared_clusters=True)},
        CLUSTERED,
        NAMED_SITES,
    ),
    Row(
        "Pass a single drtl.Survey",
        {"source": COHORT, "target": None, "survey": (Survey(), Survey())},
        {"survey": Survey()},
        {"source": COHORT.assign(w=2.0), "target": None, "survey": Survey(weights="w")},
    ),
]

DAY = pd.Timestamp("2020-01-01")
DATED = cox_columns(start=DAY, end=lambda f: DAY + pd.to_timedelta(f.time, unit="D"))


def dates_as(pattern):
    return both(lambda frame: frame.assign(end=frame.end.dt.strftime(pattern)), *DATED.values())


SURVIVAL = [
    Row("say which is the event", cox_columns(died=lambda f: f.died + 1), surv("time, died == 2")),
    Row("which is the event", cox_columns(died=lambda f: 2 - f.died), surv("time, died == 1")),
    Row("if need be, say which", cox_columns(died=labelled("well", "ill", of="died")), surv("time, died == 'ill'")),
    Row("blank any code for missing", {"target": plus(CT, died=9)}, {"target": plus(CT, died=np.nan)}),
    Row("Check the event's coding", surv("time, died == 2"), surv("time, died == 1")),
    Row("The event comes last", surv("died == 1, time"), surv("time, died == 1")),
    Row("code for missing, blank it", {"target": plus(CT, time=-9)}, {"target": plus(CT, time=np.nan)}),
    Row("count from an earlier origin", cox_columns(time=lambda f: f.time - 50), surv("time + 50, died")),
    Row("Subtract the date", DATED | surv("end, died"), surv("end - start, died")),
    Row("Write them as 2020-01-31", dates_as("%d/%m/%Y") | surv("end - start, died"), dates_as("%Y-%m-%d")),
    Row(r"supported. Write Surv\(time, event\)", surv("time"), surv("time, died")),
    Row(r"formulas. Write Surv\(", formula("survival::Surv(time, died) ~ x + age")),
    Row(
        "Write the outcome as Surv",
        formula("died ~ x + age") | {"horizon": 800},
        surv("time, died"),
        both(lambda f: f.assign(time=f.time.clip(upper=800), died=f.died * (f.time <= 800)), CS, CT),
    ),
    Row("must be a positive number", {"horizon": "long"}, {"horizon": 1e4}),
    Row("Leave one out", {"link": "log"}),
    Row("Remove that term", surv("time, died", " + time")),
    Row(
        "Make that an ordinary term",
        formula("Surv(time, died) ~ strata(x) + age"),
        formula("Surv(time, died) ~ x + age"),
    ),
]


@functools.cache
def plain_fit(cox):
    return drtl.fit(**(COX if cox else LOGISTIC))


def follow(row, cox=False):
    plain = COX if cox else LOGISTIC
    with pytest.raises(drtl.DrtlError, match=row.remedy):
        drtl.fit(**plain | row.refused)
    mended = plain if row.mended is None else plain | row.refused | row.mended
    assert_same_fit(drtl.fit(**mended), plain_fit(cox) if row.right is None else drtl.fit(**plain | row.right))


@pytest.mark.filterwarnings("ignore:.*[Dd]ropped:drtl_jax.DrtlWarning")
@table(OUTCOMES + FORMULAS + DATA + OPTIONS + DESIGNS)
def test_a_remedy_gives_the_right_regression(row):
    follow(row)


@pytest.mark.filterwarnings("ignore:.*[Dd]ropped:drtl_jax.DrtlWarning")
@table(SURVIVAL)
def test_a_remedy_gives_the_right_cox_fit(row):
    follow(row, cox=True)


@pytest.mark.parametrize("labels", [(1, 2), (2, 1), (-1, 1)])
@pytest.mark.parametrize(("plain", "event"), [(LOGISTIC, "y"), (COX, "died")], ids=["logistic", "cox"])
def test_a_refusal_does_not_guess_the_event(plain, event, labels):
    recoded = both(lambda f: f.assign(**{event: labelled(*labels, of=event)}), plain["source"], plain["target"])
    with pytest.raises(drtl.DataError, match=rf"{event} == \.\.\.") as refusal:
        drtl.fit(**plain | recoded)
    assert str(refusal.value).count("==") == 1


class Condition(NamedTuple):
    remedy: str
    refused: str
    mended: str


CONDITIONS = [
    Condition("Write a comparison", "z2", "z2 > -1"),
    Condition("Did you mean 'z2'", "z22 > -1", "z2 > -1"),
    Condition("Write it as", "z2 >", "z2 > -1"),
    Condition("Use a number", "z2 > 'low'", "z2 > -1"),
    Condition("Use one of its values", "side == 'inn'", "side == 'in'"),
    Condition("Put text in quotes", "side in [z2, z3]", "side in ['in']"),
    Condition("Put a name in backticks, not quotes", "'side' == 'in'", "`side` == 'in'"),
    Condition("or give one value", "z2 > [-1, 0]", "z2 > -1"),
    Condition("Add brackets", "!z2 <= -1", "!(z2 <= -1)"),
    Condition("Write 1 <= x <= 2", "inrange(z2, -1, 99)", "-1 <= z2 <= 99"),
    Condition(r"Write x in \[", "inlist(side, 'in')", "side in ['in']"),
    Condition("For exclusive or", "(z2 > -1) ^ (z2 > 99)", "(z2 > -1) != (z2 > 99)"),
]


@table(CONDITIONS)
def test_a_remedy_selects_the_right_rows(row):
    call = LOGISTIC | columns(side=lambda f: np.where(f.z2 > -1, "in", "out"))
    with pytest.raises(drtl.DataError, match=row.remedy):
        drtl.fit(**call, survey=Survey(subpopulation=row.refused))
    right = drtl.fit(**call, survey=Survey(subpopulation=lambda frame: frame.z2 > -1))
    assert_same_fit(drtl.fit(**call, survey=Survey(subpopulation=row.mended)), right)


class Use(NamedTuple):
    """Functions of a fit."""

    remedy: str
    refused: Callable
    mended: Callable
    right: Callable
    cox: bool = False


def difference(fit):
    return fit.params["z2"] - fit.params["z3"]


def linear_predictor(fit):
    return fit.params["Intercept"] + S[["x", "z2", "z3"]] @ fit.params.iloc[1:]


USES = [
    Use("Did you mean 'z3'", lambda f: f.contrast("z2 - z33"), lambda f: f.contrast("z2 - z3").estimate, difference),
    Use("Give some", lambda f: f.contrast({}), lambda f: f.contrast({"z3": 1}).estimate, lambda f: f.params["z3"]),
    Use(
        "rows of 4 numbers", lambda f: f.contrast([[1, -1]]), lambda f: f.contrast([[0, 0, 1, -1]]).estimate, difference
    ),
    Use(
        "or 0 to leave it out",
        lambda f: f.contrast({"x": np.nan, "z2": 1, "z3": -1}),
        lambda f: f.contrast({"x": 0, "z2": 1, "z3": -1}).estimate,
        difference,
    ),
    Use(
        "Remove one",
        lambda f: f.wald_test("x = 0, 2 * x = 0"),
        lambda f: f.wald_test("x = 0").p_value,
        lambda f: f.pvalues["x"],
    ),
    Use(
        "as 0.05 does",
        lambda f: f.conf_int(95),
        lambda f: f.conf_int(0.05).conf_high,
        lambda f: f.params + norm.ppf(0.975) * f.bse,
    ),
    Use(
        "Use jax.numpy",
        lambda f: f.transform(lambda b: np.exp(b["x"])),
        lambda f: f.transform(lambda b: jnp.exp(b["x"])).estimate,
        lambda f: np.exp(f.params["x"]),
    ),
    Use(
        "Positions run from 0 to 3",
        lambda f: f.transform(lambda b: b[4]),
        lambda f: f.transform(lambda b: b[3]).estimate,
        lambda f: f.params["z3"],
    ),
    Use(
        "Add the values to predict at",
        lambda f: f.predict(S.drop(columns="x")),
        lambda f: f.predict(S.drop(columns="x").assign(x=S.x)),
        lambda f: expit(linear_predictor(f)),
    ),
    Use(
        "Convert it",
        lambda f: f.predict(S.assign(x="one")),
        lambda f: f.predict(S),
        lambda f: expit(linear_predictor(f)),
    ),
    Use(
        "for the log relative hazard",
        lambda f: f.predict(CS),
        lambda f: np.diff(f.predict(CS, scale="link")),
        lambda f: np.diff(CS[["x", "age"]] @ f.params),
        cox=True,
    ),
]


@table(USES)
def test_a_remedy_gives_the_right_result(row):
    fit = plain_fit(row.cox)
    with pytest.raises(drtl.DataError, match=row.remedy):
        row.refused(fit)
    assert_allclose(row.mended(fit), row.right(fit), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("remedy", "refused"),
    [("with the trials as weights", "hits"), ("Write the share", "cbind(hits, n - hits)")],
)
def test_shares_weighted_by_their_trials_give_the_binomial_fit(remedy, refused):
    counts = S.assign(n=cycle(3, 4, 5), hits=lambda f: f.y * 2 + cycle(0, 1)(f))
    call = {"source": counts, "target": counts.drop(columns="x"), "link": "logit"}
    with pytest.raises(drtl.DataError, match=remedy):
        drtl.fit(**call | outcome(refused))
    mended = drtl.fit(**call | outcome("I(hits / n)"), survey=Survey(weights="n"))
    right = smf.glm("hits + I(n - hits) ~ x + z2 + z3", counts, family=Binomial()).fit(tol=1e-12)
    assert_allclose(mended.params, right.params, rtol=1e-8)
