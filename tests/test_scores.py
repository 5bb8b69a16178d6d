"""Each score against another implementation, with the target equal to the source."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import fit_to_itself

import drtl_jax as drtl
from drtl_jax import scores


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = drtl.datasets.simulated()[0].assign(x=lambda frame: 1 * (frame.x > 1))
    data["v"] = 500 + 30 * (data.x + 0.5 * data.z2 + rng.standard_t(4, len(data)))
    data["cost"] = rng.gamma(2, 400 * np.exp(0.4 * data.x))
    data["grade"] = pd.cut(data.v, [-np.inf, 490, 530, np.inf], labels=["low", "mid", "high"])
    return data


def minimiser(loss, data):
    rows = np.column_stack([np.ones(len(data)), data.x, data.z2])
    found = optimize.minimize(lambda b: loss(data.v - rows @ b).mean(), [500, 30, 15], jac="3-point", tol=1e-10)
    return found.x


def smoothed_check(residual, tau=0.8, width=6):
    return residual * (tau - special.ndtr(-residual / width)) + width * stats.norm.pdf(residual / width)


@pytest.mark.parametrize(
    ("score", "loss"),
    [
        (scores.huber(40), lambda r: special.huber(40, r)),
        (scores.expectile(0.8), lambda r: np.abs(0.8 - (r < 0)) * r**2),
        (scores.quantile(0.8, 6), smoothed_check),
    ],
)
def test_losses(data, score, loss):
    assert_allclose(fit_to_itself("v ~ x + z2", data, score=score).params, minimiser(loss, data), atol=1e-4)


def test_default_tuning_is_stated_and_near_the_unsmoothed_fit(data):
    fit = fit_to_itself("v ~ x + z2", data, score=scores.quantile(), method="iw")
    assert "quantile(tau=0.5, bandwidth=" in fit.summary() and "None" not in fit.summary()
    assert (np.abs(fit.params - smf.quantreg("v ~ x + z2", data).fit().params) < fit.bse).all()


def test_probit_differs_from_the_papers_score(data):
    expected = smf.probit("y ~ x + z2", data).fit(disp=0, cov_type="HC0")
    fit = fit_to_itself("y ~ x + z2", data, score=scores.probit())
    assert_allclose(fit.params, expected.params, atol=1e-8)
    assert_allclose(fit.predict(data), expected.predict(data), atol=1e-8)
    residuals = data.y - special.ndtr(fit.predict(data, "link"))
    assert abs(residuals @ data.z2) > 0.01


def test_gamma(data):
    expected = smf.glm("cost ~ x + z2", data, family=sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-13)
    assert_allclose(fit_to_itself("cost ~ x + z2", data, score=scores.gamma()).params, expected.params, atol=1e-7)


def test_multinomial(data):
    expected = smf.mnlogit("code ~ x + z2", data.assign(code=data.grade.cat.codes)).fit(disp=0)
    fit = fit_to_itself("grade ~ x + z2", data, score=scores.multinomial())
    assert list(fit.params.index[2:4]) == ["mid: z2", "high: Intercept"]
    assert_allclose(fit.params, expected.params.T.to_numpy().ravel(), atol=1e-7)


def test_ordinal(data):
    model = OrderedModel(data.grade, data[["x", "z2"]], distr="logit")
    found = model.fit(method="newton", disp=0).params.to_numpy()
    expected = np.r_[found[:2], model.transform_threshold_params(found)[1:-1]]
    fit = fit_to_itself("grade ~ x + z2", data, score=scores.ordinal())
    assert list(fit.params.index) == ["x", "z2", "low|mid", "mid|high"]
    assert_allclose(fit.params, expected, atol=1e-6)
    numbered = fit_to_itself("n ~ x + z2", data.assign(n=data.grade.cat.codes), score=scores.ordinal())
    assert_allclose(numbered.bse, fit.bse)


def test_a_loss_with_a_parameter_of_its_own(data):
    def normal(beta, y, row):
        return beta[-1] + ((y - row @ beta[:-1]) * jnp.exp(-beta[-1])) ** 2 / 2

    start = {"slopes": [500, 0, 0], "log_sd": 3.5}
    fit = fit_to_itself("v ~ x + z2", data, score=scores.from_loss(normal), start=start)
    expected = smf.ols("v ~ x + z2", data).fit()
    assert list(fit.params.index) == ["slopes[0]", "slopes[1]", "slopes[2]", "log_sd"]
    assert_allclose(fit.params, [*expected.params, np.log(expected.ssr / len(data)) / 2])


def test_transform(fit):
    x, z2 = fit.params[["x", "z2"]]
    gradient = np.array([0, 1 / z2, -x / z2**2, 0])
    expected = [x / z2, np.sqrt(gradient @ fit.cov_params() @ gradient)]
    for function in (lambda b: b[1] / b[2], lambda b: {"ratio": b["x"] / b["z2"]}):
        assert_allclose(fit.transform(function)[["estimate", "std_error"]].iloc[0], expected)
    assert_allclose(fit.transform(jnp.exp)["std_error"], np.exp(fit.params) * fit.bse)
    for function, message in [(lambda b: b[4], "from 0 to 3"), (lambda b: np.exp(b["x"]), "jax.numpy")]:
        with pytest.raises(drtl.DataError, match=message):
            fit.transform(function)
    for function, message in [(lambda b: b["xx"], "Did you mean 'x'"), (np.exp, "jax.numpy"), (jnp.log, "NaN")]:
        with pytest.raises(drtl.DataError, match=message):
            fit.transform(function)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("grade ~ x", {}, "multinomial"),
        ("z2 ~ x", {"score": scores.gamma()}, "below 0"),
        ("v ~ x", {"score": scores.multinomial()}, "Group them"),
        ("I(grade.astype(str)) ~ x", {"score": scores.ordinal()}, "needs its order"),
        ("grade ~ x", {"score": scores.multinomial(), "offset": "z2"}, "must accept it"),
        ("v ~ x", {"score": scores.huber(), "link": "log"}, "Leave one out"),
    ],
)
def test_misused_scores(data, formula, options, message):
    with pytest.raises(drtl.DataError, match=message):
        fit_to_itself(formula, data, **options)
