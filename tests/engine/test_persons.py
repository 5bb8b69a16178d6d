"""Persons who have several rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import assert_same_fit, flat, survival_frames

import drtl_jax as drtl

COX = "Surv(start, time, died) ~ x + scale(z)"
REPEATED = "y ~ x + z + dose + visit"


def one_row_each():
    source, target = survival_frames(700)
    return [
        frame.assign(id=frame.index, start=0.0, w=1 + frame.index % 3, site=frame.index % 25)
        for frame in (source, target)
    ]


def split(frame, cuts=(0.3, 0.9, 1.5)):
    """Into episodes, in no order."""
    episodes = []
    for start, end in zip((0, *cuts), (*cuts, np.inf), strict=True):
        rows = frame[frame.time > start]
        episodes.append(rows.assign(start=start, time=rows.time.clip(upper=end), died=rows.died * (rows.time <= end)))
    return pd.concat(episodes, ignore_index=True).sample(frac=1, random_state=0)


def visits(persons=400, seed=0):
    rng = np.random.default_rng(seed)
    z, frailty = rng.normal(size=(2, persons))
    people = pd.DataFrame({"id": np.arange(persons), "z": z, "x": 0.4 * z + rng.normal(size=persons), "u": frailty})
    rows = people.loc[people.index.repeat(rng.integers(1, 6, persons))].reset_index(drop=True)
    rows = rows.assign(visit=rows.groupby("id").cumcount(), dose=rng.normal(size=len(rows)))
    return rows.assign(y=1 * (rng.logistic(size=len(rows)) < 0.6 * rows.x - 0.3 * rows.z + 0.3 * rows.dose + rows.u))


def numbers(table):
    return table[["estimate", "std_error"]].to_numpy()


@pytest.mark.filterwarnings("ignore:The source and the target have:drtl_jax.DrtlWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"horizon": 1.2, "survey": drtl.Survey("w", cluster="site")}, marks=pytest.mark.exhaustive),
        pytest.param({"stabilise": True, "density_ratio": drtl.LogisticRatio()}, marks=pytest.mark.exhaustive),
        pytest.param({"cross_fit": drtl.CrossFit(2), "small_sample": True}, marks=pytest.mark.exhaustive),
    ],
    ids=lambda options: "+".join(options) or "plain",
)
def test_splitting_follow_up_changes_nothing(options):
    frames = one_row_each()
    whole = drtl.fit(COX, *frames, **options)
    episodes = drtl.fit(COX, *map(split, frames), person="id", **options)
    pd.testing.assert_frame_equal(episodes.tidy(), whole.tidy(), rtol=1e-7)
    assert episodes.effective_sample_size == pytest.approx(whole.effective_sample_size)
    for result in (
        lambda fit: fit.survival([0.5, 1.0], {"x": [0, 1]}),
        lambda fit: fit.sensitivity(outcome_shift=0.2).tidy(),
    ):
        assert_allclose(numbers(result(episodes)), numbers(result(whole)), rtol=1e-6)


def test_a_ridge_counts_each_person_once():
    source, target = one_row_each()
    sources = [source[::2], source[1::2]]
    whole = drtl.fit(COX, sources, target, stabilise=True)
    episodes = drtl.fit(COX, list(map(split, sources)), split(target), stabilise=True, person="id")
    assert_same_fit(episodes, whole, 1e-7)


def test_a_case_cohort_study_in_episodes():
    data = pd.concat(one_row_each())
    data["x"] = data.x.where((data.died == 1) | (data.id % 2 == 0))
    episodes = drtl.fit(COX, split(data), person="id")
    assert_same_fit(episodes, drtl.fit(COX, data), 1e-8)
    assert f"of {len(data):,} persons" in flat(episodes.summary())


def test_with_x_for_everyone_it_is_gee():
    data = visits()
    gee = smf.gee(REPEATED, "id", data, family=sm.families.Binomial()).fit(ctol=1e-12)
    fit = drtl.fit(REPEATED, data, missing_covariates="x", person="id")
    assert_allclose([fit.params, fit.bse, fit.pvalues], [gee.params, gee.bse, gee.pvalues], rtol=1e-6)
    boot = fit.bootstrap(200)
    assert_allclose(boot.bse, gee.bse, rtol=0.15)
    risk = gee.predict(data.assign(x=1.0)).groupby(data.id).mean().mean()
    assert fit.marginal_means({"x": 1.0}).estimate[0] == pytest.approx(risk)


def test_the_working_models_are_those_of_one_row_for_each_person():
    data = visits()
    source, target = data[data.id < 200], data[data.id >= 200].drop(columns="x")
    fit = drtl.fit(REPEATED, source, target, person="id", method="imp")
    assert "z + dose_at_entry + dose_mean + y_mean + visits Integration" in flat(fit.summary())
    named = drtl.Gaussian("z + dose_at_entry + dose_mean + y_mean + visits")
    assert_same_fit(drtl.fit(REPEATED, source, target, person="id", method="imp", covariate_model=named), fit)
    people = source.groupby("id").agg(
        x=("x", "first"), z=("z", "first"), a=("dose", "first"), b=("dose", "mean"), c=("y", "mean"), n=("y", "size")
    )
    explained = smf.ols("x ~ z + a + b + c + n", people).fit().rsquared
    assert fit.diagnostics().covariate_fit.r_squared[0] == pytest.approx(explained)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"x": lambda f: f.x + (f.visit == 2)}, {}, "'x' changes between the rows .* fact about the person"),
        ({"x": lambda f: f.x.where(f.visit == 0)}, {}, "'x' is measured in only some of the rows .* Copy it"),
        ({"w": lambda f: 1 + f.visit}, {"survey": drtl.Survey("w")}, "differ in their weight"),
        ({}, {"survey": drtl.Survey(cluster="visit")}, "differ in their stratum or cluster"),
        ({"id": lambda f: f.id.where(f.visit < 3)}, {}, "'id' is missing"),
        ({}, {"person": "ID"}, "no column 'ID' .* Did you mean 'id'"),
        ({}, {"density_ratio": drtl.ExponentialTilt("y + z")}, "uses 'y', which changes .* 'y_mean', 'visits'"),
        ({"visits": 3}, {"density_ratio": drtl.ExponentialTilt(". + visits")}, "makes a column 'visits' of its own"),
    ],
)
def test_what_is_no_fact_about_a_person_is_refused(change, options, message):
    data = visits().assign(**change)
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(REPEATED, data.assign(x=data.x.where(data.id % 2 == 0)), **{"person": "id"} | options)


def test_overlapping_episodes_are_refused():
    source, target = map(split, one_row_each())
    with pytest.raises(drtl.DataError, match=r"Episodes of one person overlap, first in row \d+ of the target"):
        drtl.fit(COX, source, target.assign(start=target.start * 0.9), person="id")
    with pytest.raises(drtl.DataError, match="overlap"):
        drtl.fit("Surv(time, died) ~ x + z", source, target, person="id")


def test_a_curve_needs_a_changing_covariate_fixed():
    frames = [f.assign(on=1 * ((f.start > 0.5) & (f.id % 2 == 0))) for f in map(split, one_row_each())]
    fit = drtl.fit("Surv(start, time, died) ~ x + z + on", *frames, person="id")
    with pytest.raises(drtl.DataError, match=r"'on' changes with time.* at="):
        fit.survival(1.0)
    finer = [
        pd.concat([f.assign(time=(f.start + f.time) / 2, died=0), f.assign(start=(f.start + f.time) / 2)])
        for f in frames
    ]
    other = drtl.fit(fit.formula, *finer, person="id")
    assert_allclose(numbers(other.survival(1.0, {"on": [0, 1]})), numbers(fit.survival(1.0, {"on": [0, 1]})), rtol=1e-6)
