"""Survey designs, against R's survey package (4.1) and the NHANES reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import FORMULA, NHANES_FORMULA, assert_same_fit, fit_to_itself

import drtl_jax as drtl

# Estimates, standard errors and degrees of freedom of svyglm, from survey_reference.R.
SVYGLM = {
    "full": ([0.08764062, 0.55504936, 0.29365706, -0.00049431], [0.14735952, 0.05627002, 0.05509831, 0.08073442], 24),
    "weights": (
        [0.08764062, 0.55504936, 0.29365706, -0.00049431],
        [0.06761378, 0.07036527, 0.07222292, 0.06923850],
        1199,
    ),
    "strata": (
        [0.08764062, 0.55504936, 0.29365706, -0.00049431],
        [0.06730730, 0.07051905, 0.07212382, 0.06909828],
        1188,
    ),
    "subpopulation": (
        [0.15884215, 0.57200306, 0.37883511, 0.03863597],
        [0.14632949, 0.08458187, 0.08809675, 0.09911599],
        19,
    ),
    "adjust": ([0.10971593, 0.55066149, 0.29519055, -0.02609728], [0.15198931, 0.05920327, 0.05815621, 0.07841041], 23),
    "certainty": (
        [0.10971593, 0.55066149, 0.29519055, -0.02609728],
        [0.15182753, 0.05918558, 0.05813286, 0.07819921],
        23,
    ),
}
DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
SURVEYS = {
    "full": drtl.Survey(**DESIGN),
    "weights": drtl.Survey("w"),
    "strata": drtl.Survey("w", "stratum"),
    "subpopulation": drtl.Survey(**DESIGN, subpopulation="inside"),
    "adjust": drtl.Survey(**DESIGN, single_cluster="adjust"),
    "certainty": drtl.Survey(**DESIGN, single_cluster="certainty"),
}


def survey_data():
    rng = np.random.RandomState(0)  # its stream never changes
    stratum = rng.randint(12, size=1200)
    psu = rng.randint(2 + stratum % 3)
    x, z2, z3 = rng.normal(size=(3, 1200))
    index = 0.5 * x + 0.4 * z2 + rng.normal(scale=0.6, size=(12, 4))[stratum, psu]
    columns = {"y": 1 * (rng.rand(1200) < special.expit(index)), "x": x, "z2": z2, "z3": z3}
    inside = (rng.rand(1200) < 0.8) & ~((psu == 1) & (stratum < 5))
    return pd.DataFrame(columns | {"w": rng.gamma(4, 500, 1200), "stratum": stratum, "psu": psu, "inside": 1 * inside})


def lonely(data):
    return data[(data.stratum != 3) | (data.psu == 0)]


@pytest.mark.parametrize("name", SURVEYS)
def test_against_svyglm(name):
    data = lonely(survey_data()) if name in ("adjust", "certainty") else survey_data()
    estimates, errors, df = SVYGLM[name]
    assert_allclose(fit_to_itself(FORMULA, data, survey=SURVEYS[name]).params, estimates, atol=1e-7)
    # With a known ratio of one, IW is a survey-weighted regression on the source.
    fit = fit_to_itself(
        FORMULA, data, survey=SURVEYS[name], method="iw", density_ratio=drtl.KnownRatio(np.ones(len(data)))
    )
    assert_allclose(fit.bse, errors, rtol=1e-6)
    assert fit.df == df and f"t on {df} design degrees of freedom" in fit.summary()
    assert_allclose(fit.conf_int()["conf_high"], fit.params + stats.t.ppf(0.975, df) * fit.bse)
    assert_allclose(fit.wald_test("x").p_value, fit.pvalues["x"])
    if name in ("subpopulation", "adjust", "certainty"):
        assert_allclose(fit.bootstrap(2000).bse, errors, rtol=0.07)


@pytest.mark.filterwarnings("ignore:.*outside the source's range")
def test_nhanes_reference(nhanes):
    fit = drtl.fit(NHANES_FORMULA, *nhanes, survey=drtl.Survey("WTMEC2YR", "SDMVSTRA", "SDMVPSU"))
    assert_allclose(fit.params, [-2.531025, 0.023537, 0.062823, 0.128584, 0.245380], atol=1e-5, rtol=0)
    assert_allclose(fit.bse, [0.309300, 0.034305, 0.034000, 0.077517, 0.017604], atol=1e-5, rtol=0)


def test_rao_wu_refits_both_nuisance_models():
    data = survey_data()
    fit = drtl.fit(FORMULA, data[:700], data[700:].drop(columns="x"), survey=SURVEYS["full"])
    boot = fit.bootstrap(2000)
    assert "Rao-Wu" in boot.summary()
    assert_allclose(boot.bse, fit.bse, rtol=0.1)
    with pytest.raises(drtl.DataError, match="strata and clusters"):
        fit.bootstrap(weights="bayesian")


def test_weights_reach_every_model(frames):
    counts = [np.random.default_rng(side).integers(0, 3, len(frame)) for side, frame in enumerate(frames)]
    source, target = (frame.assign(n=count) for frame, count in zip(frames, counts, strict=True))
    weighted = drtl.compare(FORMULA, source, target, survey=drtl.Survey("n"))
    repeated = drtl.compare(FORMULA, *(frame.loc[frame.index.repeat(frame.n)] for frame in (source, target)))
    assert_allclose(weighted.params, repeated.params, atol=1e-9)
    assert "of weight zero" in " ".join(weighted.summary().split())
    assert drtl.fit(FORMULA, source, frames[1], survey=(drtl.Survey("n"), None)).n_target == len(target)


def test_dropped_rows_leave_the_design_aligned():
    data = survey_data().set_axis(np.arange(1200) // 2)
    with pytest.warns(drtl.DrtlWarning, match="Dropped"):
        dropped = fit_to_itself(FORMULA, data.assign(z2=data.z2.where(data.inside == 1)), survey=SURVEYS["full"])
    assert_same_fit(dropped, fit_to_itself(FORMULA, data, survey=SURVEYS["subpopulation"]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lonely, "Stratum '3' of the source has only one cluster.*single_cluster="),
        (lambda data: data.assign(w=data.w.mask(data.index == 7, -1)), "negative in 1 source row.*row 7"),
        (lambda data: data.assign(w=data.w.mask(data.index == 7)), "missing in 1 source row"),
        (lambda data: data.assign(psu=data.psu.mask(data.index == 7)), "'psu' is missing"),
        (lambda data: data.assign(w=0), "positive weight"),
        (lambda data: data.rename(columns={"w": "W"}), "Did you mean 'W'"),
    ],
)
def test_bad_designs(change, message):
    with pytest.raises(drtl.DataError, match=message):
        fit_to_itself(FORMULA, change(survey_data()), survey=SURVEYS["full"])
