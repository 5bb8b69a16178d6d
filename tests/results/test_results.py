"""Tables, contrasts and predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import FORMULA, with_groups

import drtl_jax as drtl


def test_tidy_and_intervals(fit):
    table = fit.tidy().set_index("term")
    assert list(table.columns) == ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.params / fit.bse)))
    assert_allclose(fit.conf_int(0.1), np.transpose(stats.norm.interval(0.9, fit.params, fit.bse)))
    assert_allclose(fit.tidy(exponentiate=True)[["conf_low", "conf_high"]], np.exp(fit.conf_int()))
    with pytest.raises(drtl.DataError, match="alpha"):
        fit.conf_int(95)


def test_summary_states_the_analysis_and_escapes_names(fit, frames):
    for fact in (f"{len(frames[0])} rows, 0 dropped", "logit link", "effective sample size", "Gaussian for x"):
        assert fact in fit.summary()
    odd = drtl.compare("y ~ x + z2 + `<script>`", *(frame.rename(columns={"z3": "<script>"}) for frame in frames))
    for page in (odd._repr_html_(), odd["dr"].summary()._repr_html_()):
        assert "<script>" not in page and "&lt;script&gt;" in page


def test_contrasts(fit):
    weights = np.array([0, 2, 0, -1])
    expected = [weights @ fit.params, np.sqrt(weights @ fit.cov_params() @ weights)]
    for spec in ("2 * x - z3", {"x": 2, "z3": -1}, pd.DataFrame({"z3": [-1], "x": [2]}), weights):
        assert_allclose(fit.contrast(spec)[["estimate", "std_error"]].iloc[0], expected)
    for spec, message in [("x + z4", "no coefficient 'z4'"), ("x * z2", "not linear"), ([1, 2], "rows of 4")]:
        with pytest.raises(drtl.DataError, match=message):
            fit.contrast(spec)


def test_wald_tests(fit, frames):
    assert_allclose(fit.wald_test("z3").p_value, fit.pvalues["z3"])
    gap = fit.params[["x", "z2"]] - [1.5, 2]
    statistic = gap @ np.linalg.solve(fit.cov_params().loc[gap.index, gap.index], gap)
    assert_allclose(fit.wald_test("x = 1.5, z2 = 2"), [statistic, 2, stats.chi2.sf(statistic, 2)])
    grouped = drtl.fit("y ~ x + C(g)", *with_groups(frames))
    assert grouped.wald_test("C(g)") == grouped.wald_test(["C(g)[T.b]", "C(g)[T.c]"])
    with pytest.raises(drtl.DataError, match="follows from the others"):
        fit.wald_test("x, z2, x + z2")


def test_predict(fit, frames):
    new = frames[0][5:9]
    rows = np.column_stack([np.ones(4), new.x, new.z2, new.z3])
    assert_allclose(fit.predict(new), special.expit(rows @ fit.params))
    limits = ["conf_low", "conf_high"]
    assert_allclose(fit.predict(new, "link", alpha=0.1)[limits], fit.contrast(rows, alpha=0.1)[limits])
    with pytest.warns(drtl.DrtlWarning, match="1 of 4 rows"):
        assert fit.predict(new.assign(x=[1, None, 1, 1])).isna().tolist() == [False, True, False, False]
    with pytest.raises(drtl.DataError, match="needs a column 'x'"):
        fit.predict(frames[1])


def test_predict_keeps_the_fits_encoding(frames):
    source, target = with_groups(frames, "ab")
    fit = drtl.fit("y ~ x + scale(z2) + g", source, target)
    z2 = pd.concat([source.z2, target.z2])
    new = pd.DataFrame({"x": [1.0], "z2": [z2.mean() + z2.std()], "g": ["b"]})
    assert_allclose(fit.predict(new, "link"), fit.params.sum())
    with pytest.raises(drtl.DataError, match="level 'q'"):
        fit.predict(new.assign(g="q"))


def test_predict_refuses_a_term_that_reads_other_rows(frames):
    with pytest.raises(drtl.DataError, match="depends on the other rows"):
        drtl.fit("y ~ x + I(z2 - z2.mean()) + z3", *frames).predict(frames[0][:1])


def test_results_are_copies(frames):
    fit = drtl.fit(FORMULA, *frames)
    params = fit.params
    params.iloc[:] = 0
    assert fit.params.all()
