"""The remedies in errors about using a fit, about studies, and about arrays: each is followed to the right answer.

The target is the source without X. The density ratio is then 1, and least squares on the source is the right fit.
"""

import functools
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression
from support import quick_jit

import drtl_jax as drtl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Set aside:drtl_jax.DrtlWarning")]


def cohort(rows=300):
    """The mean of y is negative where x is 0. Follow-up ends early in group b."""
    rng = np.random.default_rng(0)
    x, z, g = rng.integers(0, 2, rows), rng.normal(size=rows), np.resize(["a", "b"], rows)
    y = 1.5 * x - 0.4 + 0.4 * z + 0.3 * (g == "b") + rng.normal(size=rows)
    time = rng.exponential(np.exp(-0.5 * x)) * np.where(g == "b", 0.1, 1)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "time": time, "died": 1 * (rng.random(rows) < 0.8)})


S = cohort()
T = S.drop(columns="x")
A, B = S[S.g == "a"], S[S.g == "b"]
FORMULA = "y ~ x + z + g"
OLS = smf.ols(FORMULA, S).fit()
BETA = OLS.params[["Intercept", "x", "z", "g[T.b]"]]
X01 = {"x": [0, 1]}


class Row(NamedTuple):
    remedy: str
    refused: Callable
    mended: Callable
    right: Callable
    rtol: float = 1e-7


def fitted(formula=FORMULA, source=S, target=None, method="iw", **options):
    return drtl.fit(formula, source, source.drop(columns="x") if target is None else target, method=method, **options)


def once(*arguments, **options):
    return functools.cache(lambda: fitted(*arguments, **options))


def in_place_of_z(term, source=S):
    return fitted(f"y ~ x + {term} + g", source)


def standardised(name="x", values=(0, 1), rows=S, model=OLS):
    return np.array([model.predict(rows.assign(**{name: value})).mean() for value in values])


def by_group():
    return np.column_stack([standardised(rows=A), standardised(rows=B)]).ravel()


iw = once()
two_missing = once(target=T.drop(columns="z"))
flagged = once(source=S.assign(g=S.g == "b"))
uncentred = once("y ~ x + I(z - z.mean()) + g")
centred = once("y ~ x + center(z) + g")


def hypothesis(remedy, refused, mended, right=2 * BETA.x - BETA.z, fit=iw):
    return Row(remedy, lambda: fit().contrast(refused), lambda: fit().contrast(mended).estimate, lambda: right)


numbered = once("y ~ x + `2` + g", S.rename(columns={"z": "2"}))
three_levels = once("y ~ x + g", S.assign(g=np.resize(["a", "b", "c"], len(S))))
OF_THREE = smf.ols("y ~ x + g", S.assign(g=np.resize(["a", "b", "c"], len(S)))).fit().params

HYPOTHESES = [
    hypothesis("Did you mean 'x'", {"xx": 2, "z": -1}, {"x": 2, "z": -1}),
    hypothesis("each coefficient one weight", pd.Series([1, 1, -1], ["x", "x", "z"]), pd.Series([2, -1], ["x", "z"])),
    hypothesis("Give a list of them", ("x," + " " * 60_000) * 2 + "z", ["x", "x", "z"], BETA[["x", "x", "z"]]),
    hypothesis(r"Write it as '2 \* a - b = 0'\.", "2 x - z", "2 * x - z = 0"),
    hypothesis("names no coefficient. Write it as", "2 * x - z, 0", "2 * x - z = 0"),
    hypothesis("Write the null hypothesis with '='", "2 * x > z", "2 * x = z"),
    hypothesis("Rescale it", "2e400 * x - 1e400 * z", "2 * x - 1 * z"),
    hypothesis("too large. Rescale it", "1e200 * (2e200 * x - 1e200 * z)", "1 * (2 * x - 1 * z)"),
    hypothesis("Correct the divisor", "x / 0 - z", "x / 0.5 - z"),
    hypothesis("Multiply them out", "(" * 60 + "2 * x - z" + ")" * 60, "2 * x - z"),
    hypothesis("Write `2` for the coefficient", "x = 2", "x = `2`", BETA.x - BETA.z, numbered),
    hypothesis("2e0 for the number", "x = 2", "x = 2e0", BETA.x - 2, numbered),
    hypothesis("Test the term on its own", "2 * g", "g", OF_THREE[["g[T.b]", "g[T.c]"]], three_levels),
    hypothesis(r"such as 'g\[T.b\]'", "2 * g", "2 * g[T.b]", 2 * OF_THREE["g[T.b]"], three_levels),
    Row(
        "or use transform",
        lambda: iw().contrast("x / z"),
        lambda: iw().transform(lambda b: b["x"] / b["z"]).estimate,
        lambda: BETA.x / BETA.z,
    ),
    Row(
        "Check its domain",
        lambda: iw().transform(lambda b: jnp.log(-b["x"])),
        lambda: iw().transform(lambda b: jnp.log(b["x"])).estimate,
        lambda: np.log(BETA.x),
    ),
    Row(
        "Did you mean 'z'",
        lambda: iw().transform(lambda b: b["zz"]),
        lambda: iw().transform(lambda b: b["z"]).estimate,
        lambda: BETA.z,
    ),
]


def prediction(remedy, refused, mended):
    return Row(remedy, refused, mended, lambda: OLS.fittedvalues)


WITH_C = pd.concat([S, B.assign(g="c")], ignore_index=True)  # group b again, under a name that the target lacks
lacking_c = once(source=WITH_C, target=T)
merged = once(source=WITH_C.replace({"g": {"c": "b"}}), target=T)


def least_squares(beta, y, row):
    return row * (y - row @ beta)


def with_variance(beta, y, row):
    residual = y - row @ beta[:-1]
    return jnp.append(row * residual, residual**2 - beta[-1])


scored, wider = once(score=least_squares), once(score=with_variance, start=np.ones(5))
DESIGN = np.column_stack([np.ones(len(S)), S.x, S.z, S.g == "b"])

PREDICTIONS = [
    prediction("Recode it", lambda: iw().predict(S.assign(g=S.g.str.upper())), lambda: iw().predict(S)),
    prediction(
        "Give those, or 1 and 0",
        lambda: flagged().predict(S.assign(g=1 + (S.g == "b"))),
        lambda: flagged().predict(S.assign(g=1 * (S.g == "b"))),
    ),
    prediction(
        r"new ones. Refit with center\(\)", lambda: uncentred().predict(S.assign(z=3.0)), lambda: centred().predict(S)
    ),
    prediction("Pass scale='link'", lambda: scored().predict(S), lambda: scored().predict(S, scale="link")),
    prediction("Compute from fit.params", lambda: wider().predict(S), lambda: DESIGN @ wider().params.iloc[:-1]),
    prediction(
        "Leave them out", lambda: lacking_c().predict(WITH_C), lambda: lacking_c().predict(WITH_C[WITH_C.g != "c"])
    ),
    prediction("them out, or merge the level", lambda: lacking_c().predict(WITH_C), lambda: merged().predict(S)),
    hypothesis("Leave that out", "x, g[T.c]", "x", BETA.x, lacking_c),
    Row("that out, or merge the level", lambda: lacking_c().contrast("g[T.c]"), lambda: merged().params, lambda: BETA),
]


def means(remedy, refused, mended=X01, right=standardised, fit=iw, refit=None):
    return Row(
        remedy, lambda: fit().marginal_means(refused), lambda: (refit or fit)().marginal_means(mended).estimate, right
    )


def groups(remedy, refused):
    return Row(remedy, refused, lambda: iw().marginal_means(X01, by="g").estimate, by_group)


def effect(remedy, refused, variable="x", scale="difference", right=lambda: BETA.x):
    return Row(remedy, refused, lambda: iw().marginal_effects(variable, scale).estimate, right)


def of_g():
    return standardised("g", "ab")


def drawn(figure):
    """The heights of the first line."""
    pyplot.close(figure)
    return np.asarray(figure.axes[0].lines[0].get_ydata(), float)


named_term = once("y ~ x + z + term", S.rename(columns={"g": "term"}))
with_gaps = once("y ~ x + z + I((g == 'b') & (packs > 0))", S.assign(packs=np.where(S.g == "b", 1.0, np.nan)))

MARGINS = [
    means("Give the values by name", [0, 1]),
    means("Give one or more", {"x": []}),
    means("Did you mean 'x'", {"xx": [0, 1]}),
    means("Use fewer values", {"x": np.linspace(0, 1, 201)}),
    means("Give a finite number", {"z": ["low", "high"]}, {"z": [0, 1]}, lambda: standardised("z")),
    means("Choose from 'a'", {"g": ["A", "B"]}, {"g": ["a", "b"]}, of_g),
    means("Give one of those", {"g": [1, 2]}, {"g": [False, True]}, of_g, flagged),
    means(r"Rename it in the data\.", {"term": ["a", "b"]}, {"g": ["a", "b"]}, of_g, named_term, iw),
    means("Give that a value too", {"g": ["a", "b"]}, {"g": ["a", "b"], "packs": 1}, of_g, with_gaps),
    means("Fit with a link", X01, fit=scored, refit=once(link="identity")),
    means(
        r"values. Refit with center\(\)", {"z": [0, 1]}, {"z": [0, 1]}, lambda: standardised("z"), uncentred, centred
    ),
    groups("the groups. Group by another", lambda: iw().marginal_means({"g": ["a", "b"]}, by="g")),
    groups("add it to the formula", lambda: fitted("y ~ x + z + died").marginal_means(X01, by="g")),
    groups("in the data and the formula, and refit", lambda: named_term().marginal_means(X01, by="term")),
    groups(
        "Group its values",
        lambda: fitted(source=S.assign(g=(S.g == "b") + S.time / 100)).marginal_means(X01, by="g"),
    ),
    Row(
        "changes and the groups. Group by another",
        lambda: fitted("y ~ x + died + g").marginal_effects("died", by="died"),
        lambda: fitted("y ~ x + died + g").marginal_effects("died", by="g").estimate,
        lambda: [smf.ols("y ~ x + died + g", S).fit().params.died] * 2,
    ),
    effect(
        "Use scale='ratio'",
        lambda: iw().marginal_effects("g", "odds_ratio"),
        "g",
        "ratio",
        lambda: of_g()[1] / of_g()[0],
    ),
    effect("not all so. Use scale='difference'", lambda: iw().marginal_effects("x", "ratio")),
    effect(
        "both samples have two of its levels",
        lambda: fitted(target=T[T.g == "a"]).marginal_effects("g"),
        "g",
        right=lambda: BETA["g[T.b]"],
    ),
    Row(
        "Name the one to plot",
        lambda: two_missing().plot_marginal_means(),
        lambda: drawn(two_missing().plot_marginal_means("x")),
        standardised,
    ),
]


def compared(remedy, term, source=S):
    model = smf.ols(f"y ~ x + {term} + g", source).fit()
    return Row(
        remedy,
        lambda: in_place_of_z(term, source).marginal_effects("z"),
        lambda: in_place_of_z(term, source).marginal_means({"z": [0, 1]}).estimate,
        lambda: standardised("z", rows=source, model=model),
    )


def rewritten(remedy, refused, mended, slopes):
    return Row(
        remedy,
        lambda: in_place_of_z(refused).marginal_effects("z"),
        lambda: in_place_of_z(mended).marginal_effects("z").estimate,
        lambda: smf.ols(f"y ~ x + {refused} + g", S).fit().params.iloc[-1] * slopes.mean(),
    )


SLOPES = [
    compared("no average slope. Compare marginal_means", "np.sqrt(z)", S.assign(z=S.z.clip(0))),
    compared("would miss. Compare marginal_means", "I(z > 0.5)"),
    compared("or compare marginal_means", "I(z.apply(np.tanh))"),
    rewritten(r"write it as np.maximum\(z - knot, 0\)", "I((z - 1) * (z > 1))", "np.maximum(z - 1, 0)", S.z > 1),
    rewritten("Write it with arithmetic and np functions", "I(z.apply(np.tanh))", "np.tanh(z)", np.cosh(S.z) ** -2),
]

cox = once("Surv(time, died) ~ x + z + strata(g)")


def breslow(until=0.1):
    """Survival had everyone x = 0, and x = 1."""
    b_x, b_z = smf.phreg("time ~ x + z", S, status=S.died.to_numpy(), strata=S.g.to_numpy()).fit(tol=1e-12).params

    def hazard(rows):
        risk = np.exp(b_x * rows.x + b_z * rows.z)
        return sum(1 / risk[rows.time >= time].sum() for time in rows.time[(rows.died == 1) & (rows.time <= until)])

    baseline = np.where(S.g == "a", hazard(A), hazard(B))
    return [np.exp(-baseline * np.exp(b_x * x + b_z * S.z)).mean() for x in (0, 1)]


def curve(remedy, times=0.1, at=X01):
    return Row(remedy, lambda: cox().survival(times, at), lambda: cox().survival(0.1, X01).estimate, breslow)


SURVIVAL = [
    curve("points; the limit is 200. Use fewer", np.linspace(0, 0.1, 101)),
    curve("Use fewer values", at={"x": np.linspace(0, 1, 201)}),
    curve("from 0 to the end of follow-up", -0.1),
    curve("Give the values by name", at=[0, 1]),
    curve("needs one value or more", at={"x": []}),
    curve("Use values within the data", at={"x": [0, 1e6]}),
    curve("Use times up to then", 1),
    curve("Use fit.survival")._replace(refused=lambda: cox().predict(A)),
]


def shift_of_z(remedy, *shifts, covariate="z"):
    return Row(
        remedy,
        lambda: two_missing().sensitivity(*shifts, covariate=covariate),
        lambda: two_missing().sensitivity(0.5, covariate="z").tidy().estimate,
        lambda: smf.ols(FORMULA, S.assign(z=S.z + 0.5)).fit().params[BETA.index],
    )


REFITS = [
    shift_of_z("Name the one to shift", 0.5, covariate=None),
    shift_of_z("Did you mean 'z'", 0.5, covariate="zz"),
    shift_of_z("must be a finite number", "half"),
    shift_of_z("Use fewer", np.arange(400), np.arange(400)),
    Row(
        "Did you mean 'x'",
        lambda: two_missing().sensitivity(0.5, covariate="z").plot("xx"),
        lambda: drawn(two_missing().sensitivity(0.5, covariate="z").plot("x")),
        lambda: BETA.x,
    ),
]


LEARNED = {"density_ratio": drtl.LearnedRatio(LogisticRegression()), "cross_fit": drtl.CrossFit(2)}
cross_fitted_iw, cross_fitted = once(**LEARNED), once(method="dr", **LEARNED)
RARE = S.assign(g=np.where(S.index < 2, "b", "a"))
rare = once(source=RARE)


def draws(fit=iw, **options):
    return fit().bootstrap(2, **options).draws


def on(executor):
    with executor:
        return draws(executor=executor)


def multiplier(remedy, fit, **options):
    """The standard deviation of 40,000 normal draws has a relative error of 0.0035."""
    return Row(
        remedy,
        lambda: draws(fit, **options),
        lambda: fit().bootstrap(40_000, weights="multiplier").bse,
        lambda: fit().bse,
        rtol=0.015,
    )


def use_dr(refused):
    return Row(
        "Use DR for inference",
        refused,
        lambda: cross_fitted().wald_test("z").statistic,
        lambda: cross_fitted().tvalues.z ** 2,
    )


BOOTSTRAPS = [
    Row("Raise it", lambda: draws(memory=0.01), lambda: draws(memory=100), draws),
    multiplier("weights='multiplier', which refits nothing", iw, memory=0.01),
    multiplier("every replicate. Use weights='multiplier'", cross_fitted, weights="multinomial"),
    use_dr(lambda: cross_fitted_iw().wald_test("z")),
    use_dr(lambda: cross_fitted_iw().bootstrap(2)),
    Row("must be a concurrent.futures.Executor", lambda: draws(executor=2), lambda: on(ThreadPoolExecutor(1)), draws),
    Row(
        "use Bayesian weights",
        lambda: draws(rare, seed=9),
        lambda: rare().bootstrap(800, weights="bayesian").bse.x,
        lambda: rare().bse.x,
        rtol=0.1,  # four times the relative error of the standard deviation of 800 draws
    ),
]


def masked(rng, rows):
    return S, T


def simulated(**changes):
    options = {"formula": FORMULA, "truth": BETA, "methods": ["iw"], "missing_covariates": "x"} | changes
    return drtl.simulate(masked, len(S), 2, **options)


def study(remedy, refused):
    def estimates_and_truths():
        return simulated().estimates[["estimate", "truth"]].T

    return Row(remedy, lambda: simulated(**refused), estimates_and_truths, lambda: np.tile(BETA, (2, 2)))


STUDIES = [
    study("needs formula=", {"formula": None}),
    study("give a value, by name, for each", {"truth": BETA.to_list()}),
    study("or pass truth=", {"truth": None}),
    study("The first: .*Did you mean 'z'", {"formula": "y ~ x + zz + g"}),
    study("Leave out 'ptd'", {"methods": ["ptd"]}),
]

Z = DESIGN[:, [0, 2, 3]]
ARRAYS = {
    "y_source": S.y.to_numpy(),
    "x_source": DESIGN[:, 1],
    "z_source": Z,
    "y_target": S.y.to_numpy(),
    "z_target": Z,
}


def estimated(**changes):
    return drtl.estimate(**ARRAYS | {"link": "identity", "method": "iw"} | changes).params


def arrays(remedy, **refused):
    return Row(remedy, lambda: estimated(**refused), estimated, lambda: BETA.iloc[[1, 0, 2, 3]])


ON_ARRAYS = [
    arrays(r"Expected y \(n,\)", z_source=Z.T),
    arrays("Drop other rows", y_target=np.append(S.y, np.nan), z_target=np.vstack([Z, Z[:1]])),
    arrays("Add that column", z_source=Z[:, 1:], z_target=Z[:, 1:]),
    arrays("need weights of at least 0", source_weights=-np.ones(len(S))),
    arrays("Set link=", link=None),
    Row(
        "Use drtl.fit",
        lambda: estimated(density_ratio=drtl.ExponentialTilt("y + z + g")),
        lambda: fitted(density_ratio=drtl.ExponentialTilt("y + z + g")).params,
        lambda: BETA,
    ),
]

ROWS = HYPOTHESES + PREDICTIONS + MARGINS + SLOPES + SURVIVAL + REFITS + BOOTSTRAPS + STUDIES + ON_ARRAYS


def follow(row):
    with pytest.raises(drtl.DrtlError, match=row.remedy):
        row.refused()
    assert_allclose(row.mended(), row.right(), rtol=row.rtol, atol=1e-10, equal_nan=False)


@pytest.mark.filterwarnings("ignore:Few units carry the estimate of 'g:drtl_jax.DrtlWarning")
@pytest.mark.filterwarnings("ignore:.*no valid standard error:drtl_jax.DrtlWarning")
@pytest.mark.parametrize("row", ROWS, ids=[row.remedy for row in ROWS])
def test_a_remedy_gives_the_right_answer(row):
    follow(row)


# The rest each need programs of their own.

dr = once(method="dr")
HALF_MEASURED = pd.concat([S, S.drop(columns="z")], ignore_index=True)
GRADED = S.assign(x=np.where(S.x == 0, "none", np.resize(["low", "low", "high"], len(S))))


@functools.cache
def in_one_frame(method):
    return drtl.fit(FORMULA, HALF_MEASURED, method=method)


def least_squares_on(*frames):
    return smf.ols(FORMULA, pd.concat(frames, ignore_index=True)).fit().params[BETA.index]


def shifted(fit):
    return fit.sensitivity(0.5).tidy().estimate


def chance_of_x():
    return smf.logit("x ~ y + z + g", S).fit(tol=1e-12, disp=False).predict()


def design_at(x):
    return np.column_stack([DESIGN[:, 0], np.full(len(S), x), DESIGN[:, 2:]])


def with_higher_odds():
    """DR with the log-odds of x raised by 0.5 is weighted least squares on each row as seen, at x = 0 and at x = 1."""
    before = chance_of_x()
    after = special.expit(special.logit(before) + 0.5)
    ratio = np.where(S.x, after / before, (1 - after) / (1 - before))
    rows = np.vstack([DESIGN, design_at(0), design_at(1)])
    weighted = rows.T * np.concatenate([ratio, (1 - ratio) * (1 - after), (1 - ratio) * after])
    return np.linalg.solve(weighted @ rows, weighted @ np.tile(S.y, 3))


def log_odds(remedy, refused, mended):
    return Row(remedy, lambda: shifted(refused()), lambda: shifted(mended()), with_higher_odds)


DEPARTURES = [
    Row(
        "only the rest. Use method='dr'",
        lambda: shifted(in_one_frame("imp")),
        lambda: shifted(in_one_frame("dr")),
        lambda: least_squares_on(S, S.assign(z=S.z + 0.5)),
    ),
    log_odds("which IW lacks. Use method='dr'", iw, dr),
    log_odds(
        "Reduce it to two levels",
        once(source=GRADED, method="dr"),
        once(source=GRADED.assign(x=1 * (GRADED.x != "none")), method="dr"),
    ),
    log_odds(
        r"Use Bernoulli\(\)",
        once(method="dr", covariate_model=drtl.Gaussian()),
        once(method="dr", covariate_model=drtl.Bernoulli()),
    ),
]


def validated(mask="x", **options):
    """Each method's estimates, and the benchmark beside them."""
    twice = pd.concat([S.assign(later=False), S.assign(later=True)], ignore_index=True)
    return drtl.validate(FORMULA, twice, target="later", mask=mask, **options).tidy()[["estimate", "benchmark"]].T


def validation(remedy, **refused):
    return Row(remedy, lambda: validated(**refused), validated, lambda: np.tile(BETA, (2, 3)))


VALIDATIONS = [
    validation("takes mask= for the missing covariates.* Leave that out", missing_covariates="x"),
    validation("no survey design. Leave that out", survey=drtl.Survey("time")),
    validation("not a column. Did you mean 'x'", mask="xx"),
]


def influence_of(design):
    return (S.y.to_numpy() - design @ BETA.to_numpy())[:, None] * design @ np.linalg.inv(DESIGN.T @ DESIGN)


def two_phase_covariance():
    """Calibration to a cohort of twice the size: every row adds its predicted influence, and half add a residual."""
    influence, known = influence_of(DESIGN), np.column_stack([DESIGN[:, [0, 1, 3]], S.y])
    predicted = known @ np.linalg.lstsq(known, influence, rcond=None)[0]
    terms = np.vstack([influence - predicted / 2, predicted / 2])
    return terms.T @ terms


def bound():
    """The target's rows add their expected influence, and the source's the remainder."""
    chance = chance_of_x()[:, None]
    expected = (1 - chance) * influence_of(design_at(0)) + chance * influence_of(design_at(1))
    terms = np.vstack([influence_of(DESIGN) - expected, expected])
    return 2 * len(S) * terms.T @ terms


def breslow_in_a():
    b_x, b_z = smf.phreg("time ~ x + z", A, status=A.died.to_numpy()).fit(tol=1e-12).params
    risk = np.exp(b_x * A.x + b_z * A.z)
    hazard = [
        sum(1 / risk[A.time >= time].sum() for time in A.time[(A.died == 1) & (A.time <= until)]) for until in (0.1, 1)
    ]
    return [np.exp(-until * np.exp(b_z * A.z + b_x * A.x)).mean() for until in hazard]


def one_stratum(remedy, *refused):
    return Row(
        remedy,
        lambda: cox().survival(*refused),
        lambda: fitted("Surv(time, died) ~ x + z + strata(g)", A).survival([0.1, 1]).estimate,
        breslow_in_a,
    )


# A resample keeps all 20 levels of two rows with a chance of 0.05, and two resamples do with a chance of 0.003.
SPARSE = S.assign(g=[f"level {min(row // 2, 20)}" for row in range(len(S))])
sparse = once(source=SPARSE)


def sandwich_of_x():
    model = smf.ols(FORMULA, SPARSE).fit()
    return [model.params.x, sparse().bse.x]


def means_under(link):
    """At z = -20 the linear predictor is negative."""
    fit = fitted(source=S.assign(y=S.y + 5), link=link, start=[25, 0, 0, 0])
    return fit.marginal_means({"z": [-20, 0]}).estimate


def means_of_roots():
    beta = optimize.root(lambda b: (S.y.to_numpy() + 5 - np.sqrt(DESIGN @ b)) @ DESIGN, [25, 0, 0, 0], tol=1e-12).x
    return [np.sqrt(np.maximum(DESIGN @ beta + (z - S.z) * beta[2], 1e-6)).mean() for z in (-20, 0)]


DERIVED = [
    Row(
        r"Use cov_params\(\)",
        lambda: in_one_frame("iw").efficiency_bound(),
        lambda: in_one_frame("iw").cov_params(),
        two_phase_covariance,
    ),
    one_stratum("Fit one stratum for its curve", 0.1, {"g": "a"}),
    one_stratum("or refit without that stratum's rows", [0.1, 1]),
    Row(
        "Leave out bootstrap=?, to use the sandwich",
        lambda: sparse().marginal_effects("x", bootstrap=2),
        lambda: sparse().marginal_effects("x").loc[0, ["estimate", "std_error"]].to_numpy(float),
        sandwich_of_x,
    ),
    Row(
        "guard any log, root or division",
        lambda: means_under(jnp.sqrt),
        lambda: means_under(lambda index: jnp.sqrt(jnp.maximum(index, 1e-6))),
        means_of_roots,
    ),
    Row(
        r"mp_context=multiprocessing.get_context\('spawn'\)",
        lambda: on(ProcessPoolExecutor(1, mp_context=get_context("fork"))),
        lambda: on(ProcessPoolExecutor(1, mp_context=get_context("spawn"))),
        draws,
    ),
]

RESCALED = S.assign(z=1.02 * S.z)


@functools.cache
def of_two_sources():
    return fitted(source={"one": S, "two": RESCALED}, target=S.drop(columns="z"), method="dr").diagnostics()


def forest(remedy, refused):
    def marked():
        figure = of_two_sources().plot_sources("z")
        pyplot.close(figure)
        (axes,) = figure.axes
        return [*axes.collections[1].get_offsets()[:, 0], *axes.lines[0].get_xdata()]

    return Row(remedy, refused, marked, lambda: [BETA.z, BETA.z / 1.02, least_squares_on(S, RESCALED).z])


FORESTS = [
    forest("Pass several to drtl.fit", lambda: dr().diagnostics().plot_sources()),
    forest("no estimate of 'zz'. Did you mean 'z'", lambda: of_two_sources().plot_sources("zz")),
]

jitted = quick_jit(lambda arrays: estimated(**arrays))
CLASSES = np.digitize(S.y, [-0.2, 1])


def in_float64():
    with jax.enable_x64(True):
        return np.asarray(jitted(ARRAYS))


def with_float64_set():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    try:
        return np.asarray(jitted(ARRAYS))
    finally:
        jax.config.update("jax_enable_x64", before)


def three_classes(beta, y, row):
    chances = jax.nn.softmax(jnp.append(0.0, beta.reshape(2, -1) @ row))
    return jnp.outer((y == jnp.arange(1, 3)) - chances[1:], row).ravel()


def of_classes(**options):
    with jax.enable_x64(True):
        of_outcome = quick_jit(lambda y: estimated(y_source=y, y_target=y, link=None, **options))
        return np.asarray(of_outcome(1.0 * CLASSES))


def multinomial_logit():
    return smf.mnlogit("y ~ x + z + g", S.assign(y=CLASSES)).fit(tol=1e-12, disp=False).params


def traced(remedy, mended):
    return Row(remedy, lambda: jitted(ARRAYS), mended, lambda: BETA[["x", "Intercept", "z", "g[T.b]"]])


UNDER_JIT = [
    traced(r"within `with jax.enable_x64\(True\):`", in_float64),
    traced(r"or set jax.config.update\('jax_enable_x64', True\)", with_float64_set),
    Row(
        "Write the score out",
        lambda: of_classes(score=drtl.scores.multinomial()),
        lambda: of_classes(score=three_classes, start=np.zeros(8)),
        lambda: multinomial_logit().loc[["x", "Intercept", "z", "g[T.b]"]].to_numpy().T.ravel(),
    ),
]

COSTLY = DEPARTURES + VALIDATIONS + DERIVED + FORESTS + UNDER_JIT


@pytest.mark.filterwarnings("ignore:Few units carry the estimate of 'g:drtl_jax.DrtlWarning")
@pytest.mark.parametrize("row", COSTLY, ids=[row.remedy for row in COSTLY])
def test_a_costly_remedy_gives_the_right_answer(row):
    follow(row)


def test_a_changed_value_is_restored_or_the_fit_is_made_again():
    factor = 1.0

    def score(beta, y, row):
        return row * (factor * y - row @ beta)

    fit = fitted(score=score)
    factor = 2.0
    with pytest.raises(drtl.DrtlError, match=r"A function of yours .* Restore the value, or fit again"):
        fit.efficiency_bound()
    assert_allclose(fitted(score=score).efficiency_bound(), 4 * bound(), rtol=1e-7)
    factor = 1.0
    assert_allclose(fit.efficiency_bound(), bound(), rtol=1e-7)


def reported(page, *first):
    """The numbers in each row of a page's tables that starts with these cells. They have four decimals."""
    rows = [re.findall("<td[^>]*>(.*?)</td>", row) for row in re.findall("<tr>(.*?)</tr>", page.read_text("utf-8"))]
    rests = [row[len(first) :] for row in rows if tuple(row[: len(first)]) == first]
    return [[float(cell) for cell in rest if re.fullmatch(r"-?\d+\.\d{4}", cell)] for rest in rests]


def test_a_report_is_passed_the_fits_own_bootstrap_and_sensitivity(tmp_path):
    page = tmp_path / "report.html"
    for remedy, refused in [
        (r"this fit's bootstrap\(\). Pass that", {"bootstrap": 50}),
        (r"this fit's sensitivity\(\). Pass that", {"sensitivity": [0, 0.25]}),
        ("Pass bootstrap= as well", {"kind": "percentile"}),
    ]:
        with pytest.raises(drtl.DrtlError, match=remedy):
            dr().report(page, **refused)
    bootstrap = dr().bootstrap(50, weights="multiplier")
    dr().report(page, bootstrap=bootstrap, sensitivity=dr().sensitivity([0, 0.25]), kind="percentile")
    x = bootstrap.draws.x
    assert_allclose(reported(page, "x")[0], [BETA.x, *np.quantile(x, [0.025, 0.975]), np.std(x, ddof=1)], atol=5e-5)
    assert reported(page, "x", "shift") == [[0.25]]  # how far the search for a tipping point went


def test_a_report_leaves_out_the_bootstrap_and_sensitivity_of_another_fit(tmp_path):
    page = tmp_path / "report.html"
    other = fitted(source=RESCALED, method="dr")
    for refused in [{"bootstrap": other.bootstrap(50, weights="multiplier")}, {"sensitivity": other.sensitivity(0.25)}]:
        with pytest.raises(drtl.DrtlError, match="or leave it out"):
            dr().report(page, **refused)
    dr().report(page)
    error = dr().bse.x
    width = special.ndtri(0.975) * error
    assert_allclose(reported(page, "x")[0], [BETA.x, BETA.x - width, BETA.x + width, error], atol=5e-5)
    reach = float(f"{1 / S.y.std(ddof=0):.2g}")  # the default grid: one unit of log-odds for a standard deviation of y
    assert [searched_to for searched_to, *_ in reported(page, "x", "outcome_shift")] == [-reach, reach]
