"""The simulation, its reference methods, and the masking validation."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, NHANES_FORMULA

import drtl_jax as drtl
from drtl_jax.studies import reference_methods
from drtl_jax.studies.designs import PaperDesign

ORDER = ["x", "Intercept", "z2", "z3"]


@pytest.mark.parametrize(
    ("configuration", "membership", "expected"),
    [
        ("I", "tables", [1.60, -0.95, 1.72, -0.57]),
        ("II", "tables", [0.28, 0.42, 1.03, -0.29]),
        ("III", "tables", [1.61, -0.94, 1.73, -0.42]),
        ("IV", "tables", [0.11, 0.58, 0.95, -0.28]),
        ("I", "printed", [1.60, -1.75, 1.80, -0.68]),
    ],
)
def test_the_true_coefficients(configuration, membership, expected):
    design = PaperDesign(configuration, membership)
    large = smf.logit(FORMULA, design(np.random.default_rng(0), 400_000)[1]).fit(disp=0)
    assert (np.abs(design.truth() - large.params) < 4 * large.bse).all()
    assert_allclose(design.truth()[ORDER], expected, atol=0.015)  # good to 0.01, then rounded


@pytest.fixture(scope="module")
def study():
    return drtl.simulate(["II", "III"], replications=60)


def test_each_single_model_method_fails_where_the_paper_says(study):
    table = study.tidy().set_index(["design", "method", "term"])
    for key in [("II", "imp", "x"), ("III", "iw", "z3")]:
        assert abs(table.bias[key] - table.paper_bias[key]) < 4 * table.bias_mcse[key] < abs(table.bias[key])
    dr = table.xs("dr", level="method")
    assert (dr.bias.abs() < 4 * dr.bias_mcse).all() and dr.coverage.mean() > 0.9 and not table.failed.any()
    assert table.paper_rmse["II", "dr", "x"] == 0.201 and "0.201" in study.summary()
    assert len(study.plot().axes) == 6


def test_the_measures_follow_from_the_estimates(study):
    rows = study.estimates.query("design == 'II' and method == 'dr' and term == 'x'")
    found, error = study.tidy().set_index(["design", "method", "term"]).loc["II", "dr", "x"], rows.estimate - rows.truth
    expected = [error.mean(), stats.sem(error), np.sqrt(np.mean(error**2)), np.mean(abs(error) < 1.96 * rows.std_error)]
    assert_allclose(found[["bias", "bias_mcse", "rmse", "coverage"]].astype(float), expected)


def test_replications_repeat_on_an_executor_and_compile_nothing(study, compiled):
    with ThreadPoolExecutor(2) as pool:
        again = drtl.simulate("II", replications=12, executor=pool)
    pd.testing.assert_frame_equal(again.estimates, study.estimates[: len(again.estimates)])
    assert compiled == []


def test_inverse_probability_weighting(fit, frames):
    pooled = pd.concat([frames[0].assign(s=1), frames[1].assign(s=0)])
    weights = 1 / smf.logit("s ~ y + z2 + z3", pooled).fit(disp=0).predict(frames[0])
    expected = smf.glm(FORMULA, frames[0], family=sm.families.Binomial(), var_weights=weights).fit()
    with jax.enable_x64(True):
        found = reference_methods.inverse_probability_weighting(fit._analysis.prepared.study, 0, 0)
    assert_allclose(found.estimate, expected.params, atol=1e-7)


def test_predict_then_debias(fit, frames):
    with jax.enable_x64(True):
        found = reference_methods.predict_then_debias(fit._analysis.prepared.study, 1000, 3)
    source, target = (
        f.assign(x=x[0]) for f, x in zip(frames, reference_methods.proxies(fit._analysis.prepared, 3), strict=True)
    )
    true, proxy, other = fits = [smf.logit(FORMULA, frame).fit(disp=0) for frame in (frames[0], source, target)]
    a, b, c = (each.model.score_obs(each.params) @ each.cov_params().to_numpy() for each in fits)
    tuning = (a * b).sum(axis=0) / ((b**2).sum(axis=0) + (c**2).sum(axis=0))
    assert_allclose(found.estimate, true.params + tuning * (other.params - proxy.params), atol=1e-6)
    assert_allclose(found.draws.std(axis=0), found.std_error, rtol=0.1)


def own_design(rng, rows):
    return PaperDesign("I")(rng, rows)


def test_an_own_generator_with_the_bootstrap(monkeypatch):
    monkeypatch.setattr("drtl_jax.studies.simulation._TRUTH_ROWS", 200_000)
    table = drtl.simulate(
        own_design, 1500, 4, formula=FORMULA, missing_covariates="x", bootstrap=300, methods=["dr"]
    ).tidy()
    assert_allclose(table.truth, PaperDesign("I").truth(), atol=0.06)
    assert_allclose(table.boot_se, table.se, rtol=0.1)
    assert "paper_bias" not in table


def test_failed_replications_are_counted():
    def sometimes_apart(rng, rows):
        source, target = own_design(rng, rows)
        return source, target.assign(z2=target.z2 + 20 * (rng.random() < 0.5)).drop(columns="x")

    with pytest.warns(drtl.DrtlWarning) as caught:
        study = drtl.simulate(sometimes_apart, 1500, 8, formula=FORMULA, truth=PaperDesign().truth())
    failed = study.tidy().groupby("method").failed.max()
    assert failed["dr"] == failed["iw"] > 0 == failed["imp"] and "failed and are left out" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"design": "V"}, "'IV'"), ({"design": own_design}, "formula="), ({"methods": ["aipw"]}, "'ptd'")],
)
def test_bad_simulations(options, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.simulate(**options)


@pytest.fixture
def complete():
    source, target = PaperDesign()(np.random.default_rng(0), 1500)
    return pd.concat([source.assign(site=1.0), target.assign(site=2.0)], ignore_index=True)


def test_validation_against_statsmodels(fit, complete):
    result = drtl.validate(FORMULA, complete, target="site == 2", mask="x")
    parts = {"source": complete[complete.site == 1], "target": complete[complete.site == 2]}
    lines = {}
    for name, part in parts.items():
        expected = smf.logit(FORMULA, part).fit(disp=0, cov_type="HC0")
        found = result.complete[result.complete.population == name]
        assert_allclose(found[["estimate", "std_error"]].T, [expected.params, expected.bse], rtol=1e-6)
        lines[name] = smf.ols("x ~ z2 + z3 + y", part).fit(cov_type="HC0")
        found = result.regressions[result.regressions.population == name]
        assert_allclose(found[["estimate", "std_error"]].T, [lines[name].params, lines[name].bse])
    assert_allclose(result.tidy().query("method == 'dr'").difference, fit.params - expected.params, atol=1e-7)

    residuals = smf.ols("x ~ y + z2 + z3", complete).fit().resid
    smirnov = stats.ks_2samp(*(residuals[part.index] for part in parts.values()))
    joint = smf.ols("x ~ (y + z2 + z3) * site", complete).fit(cov_type="HC0")
    wald = joint.wald_test("site = 0, y:site = 0, z2:site = 0, z3:site = 0", scalar=True)
    assert_allclose(result.tests.p_value, [smirnov.pvalue, wald.pvalue], rtol=1e-6)


def test_validation_drops_rows_of_unknown_population(complete):
    complete.loc[:4, "site"] = np.nan
    with pytest.warns(drtl.DrtlWarning, match="Dropped 5 of 1,500"):
        result = drtl.validate(FORMULA, complete, target="site > 1", mask="x")
    assert result.fits["dr"].n_source + result.fits["dr"].n_target == 1495
    for options, message in [({"target": "sight > 1"}, "Did you mean 'site'"), ({"target": "z2"}, "true or false")]:
        with pytest.raises(drtl.DataError, match=message):
            drtl.validate(FORMULA, complete, mask="x", **options)


@pytest.mark.parametrize(
    ("terms", "target", "sizes", "benchmark", "dr"),
    [
        (
            "",
            "age >= 65",
            (3604, 1124),
            [0.381828, -0.311570, 0.187559, 1.009501],
            [0.830410, -0.422521, 0.197556, 1.042547],
        ),
        (
            " + I(age / 10)",
            "smoker",
            (2722, 2006),
            [1.267187, -0.423411, 0.055199, 1.015854, 0.008395],
            [1.108298, -0.385701, 0.074445, 0.941241, 0.004530],
        ),
    ],
)
def test_validation_on_nhanes(nhanes_folder, terms, target, sizes, benchmark, dr):
    data = drtl.datasets.nhanes_hdl(nhanes_folder)
    result = drtl.validate("obese ~ hdl + energy + female" + terms, data, target=target, mask="hdl")
    assert (result.fits["dr"].n_source, result.fits["dr"].n_target) == sizes
    assert_allclose(result.tidy().query("method == 'dr'")[["benchmark", "estimate"]].T, [benchmark, dr], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*outside the source's range")
def test_the_papers_nhanes_rows_under_its_preprocessing(nhanes):
    scaled = [
        frame.assign(**{name: stats.zscore(frame[name], ddof=1) for name in ("energy", "age")}) for frame in nhanes
    ]
    fits = drtl.compare(NHANES_FORMULA, *scaled, density_ratio=drtl.LogisticRatio())
    assert_allclose(fits["iw"].params[1:], [-0.014, 0.039, 0.146, 0.142], atol=1e-3)
    assert_allclose(fits["imp"].params[1:], [-0.015, 0.073, 0.204, 0.530], atol=1e-3)
    assert_allclose(drtl.fit(NHANES_FORMULA, *scaled).params[1:], [-0.022276, 0.072644, 0.205548, 0.531795], atol=1e-5)
