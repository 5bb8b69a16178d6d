"""Whatever a formula says is honoured or refused. With the target equal to the source, statsmodels has the answer."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars
import pytest
import statsmodels.formula.api as smf
from formulaic import Formula, model_matrix
from numpy.testing import assert_allclose
from support import assert_same_fit, fit_to_itself

import drtl_jax as drtl
from drtl_jax.data.formula import parsing


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(11)
    d = pd.DataFrame(rng.normal(size=(600, 3)), columns=["x", "z", "u"]).assign(g=rng.choice(list("abc"), 600))
    d["y"] = 0.7 * d.x - 0.4 * d.z + 0.5 * d.u + rng.normal(size=600)
    return d.assign(b=1 * (d.y > 0))


@pytest.mark.parametrize(
    ("outcome", "event"),
    [
        ("C(b)", "b"),
        ("C(b, levels=[1, 0])", "I(1 - b)"),
        ("C(b, Treatment(1))", "I(1 - b)"),
        ("C(k, levels=['well', 'sick'])", "b"),
        ("C(answer, levels=['yes', 'no'])", "I(1 - b)"),
    ],
)
def test_options_on_the_outcome(data, outcome, event):
    data = data.assign(k=np.where(data.b, "sick", "well"), answer=np.where(data.b, "yes", "no"))
    expected = smf.logit(f"{event} ~ x + z + u", data).fit(disp=0).params
    assert_allclose(fit_to_itself(f"{outcome} ~ x + z + u", data).params, expected, atol=1e-7)


@pytest.mark.parametrize("outcome", ["C(o, Treatment('low'))", "C(o, levels=['low', 'mid', 'high'])"])
def test_the_reference_class_of_a_multinomial_outcome(data, outcome):
    data = data.assign(code=np.digitize(data.y, [-0.6, 0.6]))
    data["o"] = np.array(["low", "mid", "high"])[data.code]
    fit = fit_to_itself(f"{outcome} ~ x", data, score=drtl.scores.multinomial())
    assert_allclose(fit.params[["mid: x", "high: x"]], smf.mnlogit("code ~ x", data).fit(disp=0).params.loc["x"])


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("scale(`CD4+`) + scale(`CD4-`)", "scale(pos) + scale(neg)"),
        ("z + center(`t`)", "z + center(u)"),
        ("z + I(`age` * age2)", "z + I(z * u)"),
        ("z + center(µg)", "z + center(u)"),
        ("z + np.exp(`it's (a)`)", "z + np.exp(u)"),
        ("z + exp10(u)", "z + I(10**u)"),
        ("z + C(`class`)", "z + C(g)"),
        ("C + C(g)", "u + C(g)"),
    ],
)
def test_any_name_works_inside_a_function(data, term, plain):
    data = data.assign(pos=5 + data.z, neg=50 + 10 * data.u)
    names = {"CD4+": "pos", "CD4-": "neg", "age": "z", "class": "g"}
    names |= dict.fromkeys(["t", "age2", "µg", "C", "it's (a)"], "u")
    odd = data.assign(**{name: data[same] for name, same in names.items()})
    assert_same_fit(fit_to_itself(f"y ~ x + {term}", odd), fit_to_itself(f"y ~ x + {plain}", data))


@pytest.mark.parametrize("term", ["z^2", "z**2", "z*z", "z:z"])
def test_a_lost_power_is_warned_of(data, term):
    with pytest.warns(drtl.DrtlWarning, match=r"I\(z\*\*2\)"):
        fit_to_itself(f"y ~ x + z + u + {term}", data)
    with pytest.warns(drtl.DrtlWarning, match=r"I\(z\*\*2\)"):
        fit_to_itself("y ~ x + z + u", data, density_ratio=drtl.ExponentialTilt(f"y + u + {term}"))


def test_a_minus_that_removes_nothing_is_warned_of(data):
    with pytest.warns(drtl.DrtlWarning, match=r"'- b' has no effect"):
        fit_to_itself("y ~ x + z + u - b", data)


@pytest.mark.parametrize(
    "text", ["(a + b + c + d)**3", "(c + a:b + d)^2 - a:b:d", "(a + b)**5 + c / (d + e)", "0 + a * b"]
)
def test_operators_expand_as_in_formulaic(text):
    assert [term.name for term in parsing.regression(f"y ~ {text}").terms] == [
        str(term).replace("1", "Intercept") for term in Formula(text)
    ]


def test_dot_is_the_sources_other_columns(data):
    data = data.drop(columns=["b", "g"]).assign(w=np.resize([1, 2], 600))
    survey = drtl.Survey(weights="w")
    fit = fit_to_itself("y ~ .", data, survey=survey)
    assert fit.formula == "y ~ x + z + u"
    assert_allclose(fit.params, smf.wls(fit.formula, data, weights=data.w).fit().params)
    assert list(fit_to_itself("np.exp(y) ~ . - z", data).params.index) == ["Intercept", "x", "u", "w"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y - z ~ x", r"I\(after - before\)"),
        ("y**2 ~ x", "exactly one outcome"),
        ("2:y ~ x", "exactly one outcome"),
        ("C(b, contr.sum) ~ x", "takes no such contrasts"),
        ("C(b, Treatment(7)) ~ x", "not in the data"),
        ("C(g, levels=['a', 'b']) ~ x", "leave out 'c'"),
        ("C(count) ~ x", "more than two categories"),
        ("y ~ x + C(g, levels=['a', 'b'])", "leave out 'c'"),
        ("y ~ x + z**0.5", r"I\(z\*\*0.5\)"),
        ("y ~ x + (z + u)**(2 + 3)", "whole number"),
        ("y ~ x + factor(g)", r"Write C\(g\)"),
        ("y ~ x + as.factor(g)", r"Write C\(g\)"),
        ("y ~ x + ns(z, 3)", r"Write cr\("),
        ("y ~ x + offset(log(z))", "offset='np.log"),
        ("cbind(b, 1 - b) ~ x", "successes / trials"),
        ("y ~ x + (1|g)", r"Survey\(cluster="),
        ("y ~ x + np.log(lambda)", "`lambda`, in backticks"),
        ("y ~ x + mine(z)", "cannot see your own"),
        ("y ~ x + I(z > 0 & u > 0)", "bind before"),
        ("y ~ x + g + Intercept", "both be called 'Intercept'"),
        ("y ~ x + z + Intercept", "both be called 'Intercept'"),
        ("y ~ x + g * h", "No source row has g = a and h = n"),
        ("y ~ bs(x, df=5) + bs(floor, df=5)", "tied at 0.4 that the knots"),
        ("y ~ x + bs(z, df=1000000)", "the limit is 500"),
        (f"y ~ x + ({' + '.join('acdefhijklmnopqrstvw')})**10", "the limit is 2,000"),
        (f"y ~ x + {' * '.join('acdefhijklmnopqrstvw')}", "the limit is 2,000"),
    ],
)
def test_a_refusal_names_the_cause(data, formula, message):
    data = data.assign(Intercept=data.u, floor=np.maximum(data.z, 0.4), count=np.resize([0, 1, 2], 600))
    data["h"] = np.where((data.g == "a") | (data.u > 0), "m", "n")
    with pytest.raises(drtl.DataError, match=message):
        fit_to_itself(formula, data)


def test_successes_out_of_trials(data):
    data = data.assign(s=np.random.default_rng(0).binomial(10, 1 / (1 + np.exp(-data.y))), n=10)
    with pytest.raises(drtl.DataError, match=r"I\(s / n\).*weights='n'"):
        fit_to_itself("s ~ x + z + u", data, link="logit")
    fit = fit_to_itself("I(s / n) ~ x + z + u", data, link="logit", survey=drtl.Survey(weights="n"))
    assert_allclose(fit.params, smf.logit("I(s / n) ~ x + z + u", data).fit(disp=0).params, atol=1e-7)


@pytest.mark.parametrize("with_pyarrow", [True, False])
def test_polars_levels_do_not_follow_the_rows(data, with_pyarrow, monkeypatch):
    frame = polars.DataFrame(data.sort_values("g", ascending=False).to_dict("list"))
    if not with_pyarrow:
        monkeypatch.setattr(polars.DataFrame, "to_pandas", lambda *_, **__: __import__("no_pyarrow_here"))
    for dtype, names in [(polars.Categorical, ["g[T.b]", "g[T.c]"]), (polars.Enum(list("bca")), ["g[T.c]", "g[T.a]"])]:
        typed = frame.with_columns(polars.col("g").cast(dtype))
        assert list(drtl.fit("y ~ x + g", typed, typed.drop("x")).params.index[2:]) == names


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_blank_cluster_ids_are_missing(data, dtype):
    ids = pd.Series([f"p{at % 20}" if at % 3 else " " * (at % 2) for at in range(600)], dtype=dtype)
    with pytest.raises(drtl.DataError, match="'psu' is missing in 200"):
        fit_to_itself("y ~ x + z + u", data.assign(psu=ids), survey=drtl.Survey(cluster="psu"))


def test_single_precision_meets_a_threshold_as_written(data):
    data = data.assign(hba1c=np.where(data.u > 0, 5.7, 5.2))
    formula = "y ~ x + z + I(hba1c >= 5.7)"
    assert_same_fit(fit_to_itself(formula, data.astype({"hba1c": "float32"})), fit_to_itself(formula, data))


def test_predictions(data):
    fit = fit_to_itself("y ~ x + bs(z, df=4)", data)
    new = pd.DataFrame({"x": 0.0, "z": [0.0, data.z.max() + 0.5]})
    spec = model_matrix("x + bs(z, df=4, extrapolation='extend')", pd.concat([data, data])).model_spec
    assert_allclose(fit.predict(new), spec.get_model_matrix(new) @ fit.params.to_numpy())

    fit = fit_to_itself("y ~ x + z + C(u)", data.assign(u=data.u > 0))
    assert_allclose(fit.predict({"x": 1, "z": 0, "u": 1}), fit.params.drop("z").sum())
    with pytest.raises(drtl.DataError, match="not a table"):
        fit.predict({"x": [1, 2], "z": [0], "u": [1]})


def test_counts_and_seeds(fit):
    long_seed = fit.bootstrap(20.0, seed=2**127 + 5)
    assert long_seed.draws.shape == (20, 4) and not long_seed.draws.equals(fit.bootstrap(20, seed=5.0).draws)
    assert (
        drtl.CrossFit(5.0, 2.0, 1.0) == drtl.CrossFit(5, 2, 1) and type(drtl.MonteCarlo(64.0, quasi=True).draws) is int
    )
    for call, message in [
        (lambda: fit.bootstrap(20.5), "whole number"),
        (lambda: fit.bootstrap(10**9), "the limit is 10,000,000"),
        (lambda: fit.sensitivity(np.arange(1000), np.arange(1000)), "the limit is 100,000"),
        (lambda: drtl.simulate(rows=1e12), "the limit is 200,000,000"),
    ]:
        with pytest.raises(drtl.DataError, match=message):
            call()


def test_fits_in_threads_leave_the_warning_filters_alone(data):
    arguments = "y ~ x + center(z) + C(g)", data, data.drop(columns="x")
    drtl.fit(*arguments)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            fits = list(pool.map(lambda _: drtl.fit(*arguments), range(40)))
    finally:
        sys.setswitchinterval(interval)
    assert len({fit.params.x for fit in fits}) == 1 and warnings.filters == before
