"""Diagnostics, against direct calculation and against models known to be wrong."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import FORMULA, mixed, ratios_of

import drtl_jax as drtl


def test_weights_balance_and_variance(fit, frames):
    source = frames[0]
    checks, ratios = fit.diagnostics(), ratios_of(fit)
    assert_allclose(checks.effective_sample_size, ratios.sum() ** 2 / (ratios**2).sum())
    assert checks.largest_weights.row[0] == ratios.argmax()
    balance = checks.balance.set_index("term")
    assert list(balance.index[balance.fitted]) == ["z2", "z3", "y"] and "I(y**2)" not in balance.index
    assert_allclose(balance.after[balance.fitted], 0, atol=1e-9)
    own, other = ((frame.z2 - source.z2.mean()) ** 2 for frame in frames)
    gaps = np.array([own.mean(), np.average(own, weights=ratios)]) - other.mean()
    assert_allclose(
        balance.loc["I(z2**2)", ["before", "after"]].astype(float), gaps / np.sqrt((np.var(own) + np.var(other)) / 2)
    )
    assert_allclose(checks.variance.source, fit.influence.source.var(ddof=0) / len(source) / fit.bse**2)
    assert checks.variance.source[1] > 0.9  # only the source knows x


def test_covariate_fit_is_a_robust_score_test(fit, frames):
    (row,) = fit.diagnostics().covariate_fit.itertuples()
    line = smf.ols("x ~ y + z2 + z3", frames[0]).fit()
    extra = smf.ols(f"I({row.worst_term.replace(':', '*')}) ~ y + z2 + z3", frames[0]).fit().resid
    test = smf.ols("product ~ 1", pd.DataFrame({"product": extra * line.resid})).fit(cov_type="HC0")
    assert_allclose([row.r_squared, row.residual_sd, row.p_value], [line.rsquared, 1, min(1, 5 * test.pvalues.iloc[0])])


@pytest.mark.parametrize(("configuration", "suspect"), [("II", "covariate model"), ("III", "density ratio")])
def test_the_tests_point_to_the_wrong_model(configuration, suspect):
    checks = drtl.fit(FORMULA, *drtl.datasets.simulated(configuration, 200_000), method="iw").diagnostics()
    p_values = checks.tests.set_index("suspect").p_value
    assert p_values[suspect] < 1e-10 and p_values.drop(suspect).item() > 0.001
    assert f"points to the {suspect}" in " ".join(checks.reading)
    worst = checks.balance.term[checks.balance.after.abs().idxmax()]
    assert checks.covariate_fit.worst_term[0] == "I(z2**2)" if configuration == "II" else worst == "z3:y"


def test_the_tests_have_their_size_and_fits_stay_quiet():
    fits = [drtl.fit(FORMULA, *drtl.datasets.simulated(seed=seed)) for seed in range(150)]
    p_values = np.array([fit.diagnostics().tests.p_value for fit in fits])
    assert_allclose((p_values < 0.5).mean(axis=0), 0.5, atol=3 * 0.5 / np.sqrt(150))
    assert not any(fit.warnings for fit in fits)


def test_estimators_that_coincide_are_not_tested(frames):
    # In a linear model the intercept's equation is balanced exactly; with equal samples, IMP is DR.
    tests = drtl.fit(FORMULA, frames[0], frames[0].drop(columns="x"), link="identity").diagnostics().tests
    assert list(tests.df) == [3, 0] and tests.p_value[0] > 0.999 and np.isnan(tests.p_value[1])


def test_rows_outside_the_range(frames):
    source, target = frames[0].query("z2 > -1"), frames[1]
    below = (target.z2 < source.z2.min()).sum()
    with pytest.warns(drtl.DrtlWarning, match=f"'z2'.* {below} rows lie below"):
        fit = drtl.fit(FORMULA, source, target)
    row = fit.diagnostics().overlap.set_index("variable").loc["z2"]
    assert row.rows_below == below
    assert_allclose(row.share_outside, 1 - target.z2.between(source.z2.min(), source.z2.max()).mean())


def test_plots_take_any_name():
    source, target = (frame.rename(columns={"z2": "$a^$"}) for frame in mixed())
    fits = drtl.compare("y ~ level + `$a^$`", source, target)
    checks = fits["dr"].diagnostics()
    assert list(checks.covariate_fit.covariate) == ["level = former", "level = never"]
    for figure in (checks.plot(), fits.plot(exponentiate=True)):
        figure.canvas.draw()
        assert len(figure.axes) == 4
        pyplot.close(figure)
