"""Marginal effects and means, against statsmodels, predict-and-average and the bootstrap."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from support import FORMULA, fit_to_itself, logistic_score, mixed, ratios_of, with_groups

import drtl_jax as drtl


@pytest.fixture(scope="module")
def data():
    source, _ = with_groups(mixed())
    return source.assign(older=1 * (source.z3 > 0), w=1 + source.index % 3, psu=source.index % 40)


def average(model, data, weights=None, **values):
    return np.average(model.predict(data.assign(**values)), weights=weights)


def slope(model, data, name, weights=None):
    above, below = (average(model, data, weights, **{name: data[name] + step}) for step in (1e-5, -1e-5))
    return (above - below) / 2e-5


@pytest.mark.parametrize(("x", "method"), [("x", "dr"), ("x", "iw"), ("flag", "dr")])
def test_with_equal_samples_they_are_those_of_statsmodels(data, x, method):
    formula = f"y ~ {x} + z2 + older"
    fit = fit_to_itself(formula, data, x, method=method)
    expected = smf.logit(formula, data).fit(disp=0).get_margeff(dummy=True).margeff
    assert_allclose([fit.marginal_effects(name).estimate.item() for name in (x, "z2", "older")], expected, rtol=1e-6)


def test_squares_interactions_scales_and_groups(data):
    formula = "y ~ x * z2 + I(x**2) + I(z2**2) + C(g, Treatment('b'))"
    fit, model = fit_to_itself(formula, data, method="iw"), smf.logit(formula, data).fit(disp=0)
    for name in ("x", "z2"):
        expected = [slope(model, rows, name) for _, rows in data.groupby("g")]
        table = fit.marginal_effects(name, by="g")
        assert list(table.g) == ["a", "b", "c"]
        assert_allclose(table.estimate, expected, rtol=1e-6)
    risks = np.array([average(model, data, g=level) for level in "bac"])
    assert list(fit.marginal_effects("g").contrast) == ["a vs b", "c vs b"]
    assert_allclose(fit.marginal_effects("g", "ratio").estimate, risks[1:] / risks[0])
    assert_allclose(fit.marginal_effects("g", "odds_ratio").estimate, np.exp(logit(risks[1:]) - logit(risks[0])))
    raised = average(model, data, x=data.x + 1) / average(model, data)
    assert_allclose(fit.marginal_effects("x", "ratio").estimate, raised)
    table = fit.marginal_means({"x": [0, 1], "z2": 0.5, "g": "c"})
    assert_allclose(table.estimate, [average(model, data, x=x, z2=0.5, g="c") for x in (0, 1)])


def test_each_method_averages_over_the_target_in_its_own_way(frames):
    source, target = frames
    line, (nodes, masses) = smf.ols("x ~ y + z2 + z3", source).fit(), np.polynomial.hermite_e.hermegauss(40)

    def slopes(fit, rows, x):
        b = fit.params
        risk = expit(b["Intercept"] + b["x"] * x + (b["z2"] * rows.z2 + b["z3"] * rows.z3).to_numpy())
        return b["x"] * risk * (1 - risk)

    def imputed(fit, rows):
        x = line.predict(rows).to_numpy() + np.sqrt(np.mean(line.resid**2)) * nodes[:, None]
        return masses @ slopes(fit, rows, x) / masses.sum()

    iw, imp, dr = drtl.compare(FORMULA, source, target).values()
    x, ratios = source.x.to_numpy(), ratios_of(dr)
    expected = [
        np.average(slopes(iw, source, x), weights=ratios),
        imputed(imp, target).mean(),
        imputed(dr, target).mean() + np.mean(ratios * (slopes(dr, source, x) - imputed(dr, source))),
    ]
    assert_allclose([fit.marginal_effects("x").estimate.item() for fit in (iw, imp, dr)], expected, rtol=1e-7)


def test_the_mean_as_it_is_has_the_error_of_the_targets_own_mean(fit, frames):
    # The intercept's equation makes them one estimator, which holds only if the stack's sandwich is whole.
    y, (row,) = frames[1].y, fit.marginal_means({}).itertuples()
    assert_allclose([row.estimate, row.std_error], [y.mean(), y.std(ddof=0) / np.sqrt(len(y))], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"stabilise": True}, {"cross_fit": drtl.CrossFit(2, repeats=2)}], ids=str)
def test_a_linear_models_slope_is_its_coefficient(frames, options):
    fit = drtl.fit(FORMULA, *frames, link="identity", **options)
    for name in ("x", "z2"):
        (row,) = fit.marginal_effects(name).itertuples()
        assert_allclose([row.estimate, row.std_error], [fit.params[name], fit.bse[name]], rtol=1e-6)


def test_the_sandwich_agrees_with_the_bootstrap(fit):
    sandwich, boot = (fit.marginal_effects("x", "ratio", bootstrap=count) for count in (0, 400))
    assert_allclose(boot.estimate, sandwich.estimate)
    assert boot.std_error.item() != sandwich.std_error.item()
    assert_allclose(boot.std_error, sandwich.std_error, rtol=3 / np.sqrt(2 * 400))  # three Monte Carlo errors


def test_a_survey_design_and_an_offset(data):
    formula, design = "visits ~ x + z2", drtl.Survey("w", cluster="psu", shared_clusters=False)
    fit = fit_to_itself(formula, data, link="log", offset="np.log(skewed)", survey=design)
    b = smf.glm(formula, data, family=sm.families.Poisson(), exposure=data.skewed, var_weights=data.w).fit().params
    rates = np.exp(b["Intercept"] + b["x"] * data.x + b["z2"] * data.z2)
    assert_allclose(fit.marginal_effects("x").estimate, b["x"] * np.average(rates * data.skewed, weights=data.w))
    assert_allclose(fit.marginal_means({"skewed": 1}).estimate, np.average(rates, weights=data.w))
    # Under the log link a unit's ratio is the coefficient's, with the design's error and degrees of freedom.
    numbers = ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(fit.marginal_effects("x", "ratio")[numbers], fit.tidy(True)[numbers][1:2], rtol=1e-6)


def test_a_score_that_models_the_mean(data):
    fit = fit_to_itself(FORMULA, data, score=drtl.scores.probit(), method="iw")
    expected = smf.probit(FORMULA, data).fit(disp=0).get_margeff().margeff[0]
    assert_allclose(fit.marginal_effects("x").estimate, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("score", "name"), [(logistic_score, "a user's score"), (drtl.scores.expectile(0.8), "the expectile score")]
)
def test_other_scores_are_refused_by_name(frames, score, name):
    with pytest.raises(drtl.DataError, match=name):
        drtl.fit(FORMULA, *frames, score=score, method="iw").marginal_effects("x")


def test_the_plot_draws_the_means(frames):
    source, target = (frame.assign(older=frame.z3 > 0).rename(columns={"x": "$x^$"}) for frame in frames)
    fit = drtl.fit("y ~ `$x^$` + z2 + older", source, target, method="iw")
    figure = fit.plot_marginal_means(by="older")
    figure.canvas.draw()
    younger, older = figure.axes[0].lines
    table = fit.marginal_means({"$x^$": younger.get_xdata()}, by="older")
    assert_allclose(older.get_ydata(), table.estimate[table.older])
    assert_allclose(younger.get_xdata()[[0, -1]], source["$x^$"].quantile([0.025, 0.975]))
    pyplot.close(figure)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.marginal_effects("y"), "not a covariate"),
        (lambda fit: fit.marginal_effects("x", "risk"), "scale='risk' is not known"),
        (lambda fit: fit.marginal_effects("z2", by="x"), "the target has"),
        (lambda fit: fit.marginal_effects("x", by="z2"), "at most 50 groups"),
        (lambda fit: fit.marginal_effects("x", bootstrap=1), "at least 2"),
        (lambda fit: fit.marginal_means({"x": range(15), "z2": range(14)}), "210 means; the limit is 200"),
        (lambda fit: fit.marginal_means({"x": []}), "No value"),
        (lambda fit: fit.marginal_means({"x": "high"}), "holds numbers"),
        (lambda fit: fit.marginal_means([0, 1]), "by name"),
    ],
)
def test_mistakes(fit, ask, message):
    with pytest.raises(drtl.DataError, match=message):
        ask(fit)


@pytest.mark.parametrize(("term", "message"), [("I(z3 > 0)", "has a step"), ("I(z3 - z3.mean())", "other rows")])
def test_terms_without_a_slope(frames, term, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(f"y ~ x + z2 + {term}", *frames).marginal_effects("z3")
