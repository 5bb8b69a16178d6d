"""Raking, and intervals for small samples."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, flat, logistic_score, resample_counts, survival_frames

import drtl_jax as drtl
from benchmarks import confounders
from drtl_jax.cli.main import main
from drtl_jax.engine.stages.infer import infer
from drtl_jax.errors import recorded

ORDER = ["w1", "w2", "Intercept", "treated", "z1", "z2"]
ESTIMATES = np.array([0.68966, -0.15835, -2.42929, 0.38129, -0.04346, 0.04426])
PLAIN_ERRORS = np.array([0.11655, 0.11177, 0.09185, 0.10372, 0.04937, 0.05026])


def without_leverage(fit):
    solved = fit._analysis.solved
    raking = dataclasses.replace(solved.problem.raking, inverse=0 * solved.problem.raking.inverse)
    solved = solved._replace(problem=dataclasses.replace(solved.problem, raking=raking))
    return pd.Series(infer(fit._analysis.prepared, solved).errors, fit.params.index)


@pytest.fixture(scope="module")
def raked():
    return drtl.fit(FORMULA, *drtl.datasets.simulated(), method="raking")


def test_the_reference_values():
    data = confounders.cohort("complex", 12, "complex", 80, seed=0)
    fit = drtl.fit(confounders.FORMULA, data, method="raking")
    assert (abs(fit.params[ORDER] - ESTIMATES) < 0.01 * PLAIN_ERRORS).all()
    assert_allclose(without_leverage(fit)[ORDER], PLAIN_ERRORS, rtol=0.01)
    assert (fit.bse > without_leverage(fit)).all()
    weights = fit.raked_weights
    assert weights.index.equals(data.index) and weights.isna().equals(data.w1.isna())
    assert weights.sum() == pytest.approx(len(data))


def test_the_weights_repeat_the_estimate(raked, frames):
    source, _ = frames
    weights = raked.raked_weights
    repeated = smf.glm(FORMULA, source, family=sm.families.Binomial(), var_weights=weights).fit(tol=1e-12)
    assert weights.min() > 0
    assert_allclose(raked.params, repeated.params, atol=1e-8)
    assert raked.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())


def test_the_sandwich_is_the_derivative_of_the_estimate(frames):
    """Central differences in some rows' weights, with both models wrong so that no term vanishes."""
    source, target = (frame.assign(w=1.0) for frame in frames)
    models = {"density_ratio": drtl.LogisticRatio("y + z2"), "covariate_model": drtl.Gaussian("y + z3")}

    def fitted(source, target):
        return drtl.fit(FORMULA, source, target, method="raking", survey=drtl.Survey("w"), **models)

    fit = fitted(source, target)
    analysis = fit._analysis
    raking = dataclasses.replace(analysis.solved.problem.raking, inverse=0 * analysis.solved.problem.raking.inverse)
    plain = dataclasses.replace(analysis.solved.problem, raking=raking)
    influence = dataclasses.replace(analysis.first.inference.influence, problem=plain)
    for side, frame in enumerate([source, target]):
        rows = analysis.prepared.samples[side].collect(influence)
        direction = 1.0 * (frame.z2 * frame.z3 > 0.5) * frame.y
        moved = [[source, target] for _ in range(2)]
        for pair, step in zip(moved, (1e-3, -1e-3), strict=True):
            pair[side] = frame.assign(w=1 + step * direction)
        slope = (fitted(*moved[0]).params - fitted(*moved[1]).params) / 2e-3
        expected = (rows - rows.mean(axis=1, keepdims=True)) @ direction / len(frame)
        assert_allclose(slope, expected, atol=0.01 * np.abs(expected).max())  # the ridge is taken as fixed


def test_a_replicate_is_the_fit_of_its_resample(raked, frames):
    counts = resample_counts(raked, 1)
    resampled = [frame.loc[frame.index.repeat(n.round().astype(int))] for frame, n in zip(frames, counts, strict=True)]
    boot = raked.bootstrap(100)
    # The ridge is on centred columns, and a new fit centres them anew. That moves it by under 0.001 standard errors.
    assert_allclose(boot.draws.loc[1], drtl.fit(FORMULA, *resampled, method="raking").params, atol=1e-4)
    assert_allclose(boot.bse, raked.bse, rtol=0.25)


def test_a_users_score_gives_the_same(raked, frames):
    own = drtl.fit(FORMULA, *frames, method="raking", score=logistic_score)
    assert (abs(own.params - raked.params) < 0.01 * raked.bse).all()


def test_cox_is_the_weighted_cox_regression_and_agrees_with_dr():
    source, target = survival_frames()
    fits = drtl.compare("Surv(time, died) ~ x + z", source, target, methods=["dr", "raking"])
    weighted = source.assign(w=fits["raking"].raked_weights)
    options = {"missing_covariates": "x", "method": "iw", "survey": drtl.Survey("w")}
    assert_allclose(fits["raking"].params, drtl.fit("Surv(time, died) ~ x + z", weighted, **options).params, atol=1e-8)
    assert (abs(fits.params["raking"] - fits.params["dr"]) < 0.3 * fits.bse["dr"]).all()
    assert_allclose(fits.bse["raking"], fits.bse["dr"], rtol=0.1)
    assert list(fits) == ["dr", "raking"] and "DR and raking regressions" in fits.summary()


@pytest.mark.exhaustive
def test_a_mean_is_doubly_robust():
    """Z's square decides who is in the source, and the weights know nothing of it."""
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, 8000)
    data = pd.DataFrame({"z2": z, "z3": rng.normal(size=8000), "y": 1 * (rng.logistic(size=8000) < 1.5 * z - 1)})
    data["x"] = 0.5 * data.y + rng.normal(size=8000)
    complete = drtl.fit(FORMULA, data, missing_covariates="x").marginal_means({"x": [0]})
    data["x"] = data.x.where(rng.random(8000) < np.where(abs(z) < 1, 0.8, 0.2))
    found = drtl.fit(FORMULA, data, method="raking").marginal_means({"x": [0]})
    assert abs(found.estimate[0] - complete.estimate[0]) < found.std_error[0]


def test_a_group_that_is_measured_in_full_does_not_stop_it(frames):
    source, _ = frames
    data = source.assign(x=source.x.where((source.y == 1) | (np.arange(len(source)) % 3 == 0)))
    fit, dr = (drtl.fit(FORMULA, data, method=method) for method in ("raking", "dr"))
    assert (abs(fit.params - dr.params) < 0.3 * dr.bse).all()


@pytest.mark.filterwarnings("ignore::drtl_jax.DrtlWarning")
def test_weights_that_cannot_be_calibrated_name_the_term(frames):
    """Wherever z3 is high, the source's outcomes all lie below the target's regression."""
    source, target = (frame.assign(z3=1 * (frame.z3 > 1)) for frame in frames)
    source = source.assign(y=source.z2 + np.cos(np.arange(len(source))))
    target = target.assign(y=target.z2 + np.cos(np.arange(len(target))) + 10 * target.z3)
    with pytest.raises(drtl.OverlapError, match=r"cannot calibrate.*'z3'.*use method='dr'"):
        drtl.fit(FORMULA, source, target, method="raking", density_ratio=drtl.LogisticRatio("z2"))


def test_the_diagnostics_set_raking_beside_dr(fit, raked):
    checks = fit.diagnostics()
    assert_allclose(checks.raking["raking"], raked.params, atol=1e-8)
    assert "Raking agrees with DR" in flat(checks)


@pytest.mark.exhaustive
def test_a_material_difference_is_named_in_the_report(tmp_path):
    data = confounders.cohort("complex", 12, "complex", 80, rows=40_000)
    drtl.fit(confounders.FORMULA, data, method="raking").report(tmp_path / "report.html", sensitivity=None)
    page = (tmp_path / "report.html").read_text()
    assert "Raking and DR differ for" in page and "treated&#x27;" in page and "These estimates are DR" in page


def test_the_flags(raked, frames, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("source.csv", "target.csv", "weights.csv")]
    for frame, path in zip(frames, paths, strict=False):
        frame.to_csv(path, index=False)
    assert main(["fit", FORMULA, *paths[:2], "--method", "raking", "--write-weights", paths[2]]) == 0
    assert "standard errors will not be valid" in capsys.readouterr().out
    assert_allclose(pd.read_csv(paths[2]).raked_weight, raked.raked_weights)
    assert main(["fit", FORMULA, *paths[:2], "--small-sample", "--json"]) == 0
    assert "df" in json.loads(capsys.readouterr().out)["coefficients"][0]


def test_other_fits_have_no_raked_weights(fit):
    assert not hasattr(fit, "raked_weights")


# Small samples


def effective_units(shares):
    return (shares**2).sum(axis=0) ** 2 / (shares**4).sum(axis=0)


def shares_of(fit):
    return np.vstack([rows / len(rows) for rows in (fit.influence.source, fit.influence.target)])


def test_each_estimate_has_its_own_degrees_of_freedom(fit, frames):
    small = drtl.fit(FORMULA, *frames, small_sample=True)
    table, shares = small.tidy(), shares_of(fit)
    assert_allclose([small.params, small.bse], [fit.params, fit.bse])
    assert_allclose(table.df, effective_units(shares))
    assert_allclose(table.conf_high, fit.params + stats.t.ppf(0.975, table.df) * fit.bse)
    assert_allclose(small.contrast("x - z2").df, effective_units(shares @ [0, 1, -1, 0]))
    assert_allclose(small.transform(lambda b: b["x"] ** 3).df, table.df[1])
    assert small.wald_test("x").p_value == pytest.approx(small.pvalues["x"])
    one_row = {"x": 1.0, "z2": 0.0, "z3": 0.0}
    assert_allclose(small.predict(one_row, "link", 0.05).conf_low, small.contrast("Intercept + x").conf_low)
    effects = small.marginal_effects("x")
    assert 1 < effects.df[0] < 1500 and effects.conf_low[0] < fit.marginal_effects("x").conf_low[0]


def test_clusters_are_the_units_and_the_design_is_the_limit(frames):
    source, target = (frame.assign(site=np.arange(len(frame)) % n) for frame, n in zip(frames, (8, 30), strict=True))
    fit = drtl.fit(
        FORMULA, source, target, survey=drtl.Survey(cluster="site", shared_clusters=False), small_sample=True
    )
    totals = []
    for rows, frame in zip((fit.influence.source, fit.influence.target), (source, target), strict=True):
        sums = (rows / len(rows)).groupby(frame.site).sum()
        totals.append((sums - sums.mean()) * np.sqrt(len(sums) / (len(sums) - 1)))
    assert_allclose(fit.tidy().df, np.minimum(effective_units(np.vstack(totals)), 7))
    assert fit.tidy().df.min() < 7 == fit.tidy().df.max()


def test_a_cox_model_counts_its_few_events_at_half():
    source, target = survival_frames()
    source = pd.concat([source[source.died == 0], source[source.died == 1].head(7)])
    target = pd.concat([target[target.died == 0], target[target.died == 1].head(12)])
    with recorded(quiet=True):
        fit = drtl.fit("Surv(time, died) ~ x + z", source, target, small_sample=True)
    from_source, from_target = (rows.to_numpy() / len(rows) for rows in (fit.influence.source, fit.influence.target))
    shares = np.vstack([from_source, from_target])
    limit = (7 - 2) / 2 * (fit.bse**2 / (from_source**2).sum(axis=0)) ** 2
    assert (limit < effective_units(shares)).any()
    assert_allclose(fit.tidy().df, np.minimum(effective_units(shares), limit))


def test_the_warning_of_few_units_offers_it(frames):
    source, target = frames
    source = pd.concat([source[source.y == 0], source[source.y == 1].head(8)])
    target = pd.concat([target[target.y == 0], target[target.y == 1].head(30)])
    with pytest.warns(drtl.DrtlWarning) as caught:
        drtl.fit(FORMULA, source, target)
    assert any("Pass small_sample=True" in str(warning.message) for warning in caught)


def test_a_saved_fit_keeps_its_intervals(raked, tmp_path):
    raked.save(tmp_path / "fit.json")
    loaded = drtl.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.tidy(), raked.tidy())
    assert loaded.contrast("x - z2").df[0] == raked.tidy().df[1:3].min()
