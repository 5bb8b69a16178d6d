"""Sensitivity analysis, on targets that break the assumption by a known amount."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import FORMULA, mixed, with_groups

import drtl_jax as drtl
from drtl_jax.results.inference import tipping
from drtl_jax.studies.designs import PaperDesign


@pytest.mark.parametrize("configuration", ["II", "III"])
def test_the_true_shift_recovers_the_truth_with_either_model_wrong(configuration):
    source, target = PaperDesign(configuration)(np.random.default_rng(0), 200_000)
    truth = smf.logit(FORMULA, target.assign(x=target.x + 0.5 - 0.2 * target.y)).fit(disp=0).params
    table = drtl.fit(FORMULA, source, target.drop(columns="x")).sensitivity(0.5, [-0.2, 0]).tidy()
    misses = (
        ((table.estimate - truth[table.term].to_numpy()).abs() / table.std_error).groupby(table.outcome_shift).max()
    )
    assert misses[-0.2] < 3 and misses[0] > 10


def test_a_shift_equals_a_fit_to_shifted_data(fit, frames):
    source, target = frames
    table = fit.sensitivity([0, 1], [0, -0.3]).tidy()
    for (shift, outcome_shift), rows in table.groupby(["shift", "outcome_shift"]):
        expected = drtl.fit(FORMULA, source.assign(x=source.x + shift + outcome_shift * source.y), target)
        assert_allclose(rows[["estimate", "std_error"]].T, [expected.params, expected.bse], rtol=1e-6)


def test_a_shift_by_covariates_equals_a_fit_to_shifted_data(frames):
    source, target = with_groups(frames, "ab")
    fit = drtl.fit(f"{FORMULA} + g", source, target)
    result = fit.sensitivity(0.2, shift_by={"g": [-1, 0, 1]})
    for shift, rows in result.tidy().groupby("shift_by_g"):
        expected = drtl.fit(fit.formula, source.assign(x=source.x + 0.2 + shift * (source.g == "b")), target)
        assert_allclose(rows[["estimate", "std_error"]].T, [expected.params, expected.bse], rtol=1e-6)
    (axes,) = result.plot().axes
    assert (axes.get_title(), axes.get_xlabel()) == ("g[T.b]", "shift, in units of x for 'g: b vs a'")

    # The classical formula for a confounder's bias, which is exact in a model that is linear in x.
    moved = fit.sensitivity(shift_by={"z2": 0.3}).tidy().set_index("term").estimate
    assert_allclose(moved["z2"], fit.params["z2"] - 0.3 * fit.params["x"], rtol=1e-6)
    reach = fit.sensitivity(shift_by="z2").tidy().shift_by_z2.max()
    assert reach * source.z2.std() / source.x.std() == pytest.approx(0.5, rel=0.05)


def test_a_shift_in_log_odds():
    rng = np.random.default_rng(0)
    source, target = drtl.datasets.simulated(rows=12_000)

    def draw(frame, shift):
        return frame.assign(x=1 * (rng.random(len(frame)) < expit(0.6 * frame.y - 0.5 * frame.z2 + shift)))

    fit = drtl.fit(FORMULA, draw(source, 0), target)
    truth = smf.logit(FORMULA, draw(target.loc[target.index.repeat(30)], -0.4 + 0.9 * target.y.repeat(30))).fit(disp=0)
    result = fit.sensitivity([-0.4, 0], [0, 0.9])
    table = result.tidy().set_index(["shift", "outcome_shift"]).sort_index()
    assert_allclose(table.loc[0, 0][["estimate", "std_error"]].T, [fit.params, fit.bse], rtol=1e-6)
    right = table.loc[-0.4, 0.9]
    assert (abs(right.estimate - truth.params.to_numpy()) < 3 * right.std_error).all()
    assert abs(fit.params["x"] - truth.params["x"]) > 8 * fit.bse["x"]
    by_z2 = fit.sensitivity(shift_by={"z2": 0.6}).tidy()
    many = target.loc[target.index.repeat(30)]
    truth = smf.logit(FORMULA, draw(many, 0.6 * many.z2)).fit(disp=0).params
    assert (abs(by_z2.estimate - truth.to_numpy()) < 3 * by_z2.std_error).all()
    assert "lean on the covariate model" in " ".join(result.reading)


def test_the_search_finds_what_every_step_would(fit, monkeypatch):
    grid = {"shift": [-3, 3], "outcome_shift": [-1.5, 1.5]}
    found = fit.sensitivity(**grid).tipping_points()
    assert found.tipping_point.notna().sum() >= 4
    monkeypatch.setattr(tipping, "_steps_in_doubt", lambda known, *_: sorted(set(range(16)) - set(known)))
    pd.testing.assert_frame_equal(found, fit.sensitivity(**grid).tipping_points(), rtol=1e-12)


def test_a_limit_that_dips_to_zero_between_two_known_steps_is_looked_at():
    known = np.arange(0, 16, 3)
    limits = (known[:, None] - 7.5) ** 2 + [-0.5, 100]
    assert {7, 8} <= set(tipping._steps_in_doubt(known, limits, np.diff(limits, 2, axis=0).max(axis=0)))


def test_an_interval_touches_zero_at_its_tipping_point(fit):
    result = fit.sensitivity(outcome_shift=[-1, 0.1])
    down, up = result.tipping_points().query("term == 'x'").itertuples()
    assert (down.interval_then, up.interval_then) == ("includes zero", "unchanged") and np.isnan(up.tipping_point)
    assert abs(fit.sensitivity(outcome_shift=down.tipping_point).tidy().conf_low[1]) < 1e-5
    assert [axes.get_title() for axes in result.plot().axes] == ["x"]


def test_a_point_with_no_solution_is_reported(fit):
    with pytest.warns(drtl.DrtlWarning, match="1 point"):
        table = fit.sensitivity(outcome_shift=[0, 500]).tidy()
    assert table.estimate.isna().tolist() == [False] * 4 + [True] * 4


def test_bad_requests(fit):
    for shift_by, message in [("x", "both samples have"), ([1], "by name"), ({"z2": "a"}, "finite number")]:
        with pytest.raises(drtl.DataError, match=message):
            fit.sensitivity(shift_by=shift_by)
    with pytest.raises(drtl.DataError, match=r"Name one of 'g\[T.b\]', 'g\[T.c\]'"):
        drtl.fit("y ~ x + g", *with_groups(mixed())).sensitivity(shift_by="g")
    for options, message in [({"covariate": "z2"}, "not a missing covariate"), ({"shift": "a"}, "finite number")]:
        with pytest.raises(drtl.DataError, match=message):
            fit.sensitivity(**options)
    for terms, message in [("x + flag", "covariate="), ("level", "several levels"), ("flag + z3", "IW lacks")]:
        with pytest.raises(drtl.DataError, match=message):
            drtl.fit(f"y ~ {terms} + z2", *mixed(), method="iw").sensitivity()
