"""The terms of the working models: adding to them, leaving some out, and too little to fit them on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, assert_same_fit, flat, followed_pair

import drtl_jax as drtl
from drtl_jax.cli.main import main

LINEAR = "y ~ x + z"


def both(terms):
    return {"density_ratio": drtl.ExponentialTilt(terms), "covariate_model": drtl.Gaussian(terms)}


@pytest.fixture(scope="module")
def wards():
    """Who was measured depends on the ward and the outcome."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.normal(size=1800), "ward": rng.integers(0, 2, 1800)})
    data["x"] = 0.5 * data.z + rng.normal(size=1800)
    data["y"] = data.x + data.z + rng.normal(size=1800)
    return data.assign(x=data.x.where(rng.logistic(size=1800) < data.ward - 0.5 - data.y / 2))


@pytest.mark.parametrize(
    ("options", "written_out"),
    [
        (both(". + ward"), "y + z + ward"),
        (both(". * ward"), "(y + z) * ward"),
        ({"auxiliary": "ward"}, "y + z + ward"),
        ({"auxiliary": ["C(ward)", "z"]}, "y + z + ward"),
        ({"auxiliary": ["ward"], **both("y * z")}, "y * z + ward"),
        ({"auxiliary": ["ward"], **both("y + z + C(ward)")}, "y + z + ward"),
        ({"auxiliary": ["ward"], **both(". - ward")}, "y + z"),
    ],
)
def test_the_dot_and_auxiliary_columns_are_their_terms_written_out(wards, options, written_out):
    assert_same_fit(drtl.fit(LINEAR, wards, **options), drtl.fit(LINEAR, wards, **both(written_out)))


def test_auxiliary_columns_on_the_command_line_and_beside_a_dot(wards, tmp_path):
    wards.to_csv(tmp_path / "wards.csv", index=False)
    assert (
        main(["fit", "y ~ .", str(tmp_path / "wards.csv"), "--auxiliary", "ward", "--save", str(tmp_path / "f")]) == 0
    )
    assert_same_fit(drtl.load(tmp_path / "f"), drtl.fit("y ~ z + x", wards, **both("y + z + ward")))


def test_the_dot_of_a_cox_model_and_of_a_link_in_a_chain():
    source, target = followed_pair()
    cox = "Surv(time, died) ~ x + age"
    expected = drtl.fit(cox, source, target, **both("age + nelson_aalen + died + site"))
    assert_same_fit(drtl.fit(cox, source, target, **both(". + site")), expected)
    assert_same_fit(drtl.fit(cox, source, target, auxiliary="site"), expected)
    chain = drtl.Chain(site=drtl.Bernoulli("."), x=drtl.Gaussian("."))
    frames = source, target.drop(columns="site")
    assert_same_fit(drtl.fit("died ~ x + site", *frames, covariate_model=chain), drtl.fit("died ~ x + site", *frames))


def test_leaving_out_y_or_z_is_warned_of_and_the_advice_restores_them(wards):
    with pytest.warns(drtl.DrtlWarning) as given:
        fit = drtl.fit(LINEAR, wards, **both("ward"))
    ratio, model, z = (str(warning.message) for warning in given)
    assert "density ratio ('ward') leaves out the outcome, 'y'" in ratio and "covariate model" in model
    assert "Both working models leave out 'z'" in z
    formulas = fit.diagnostics().advice.set_index("model").formula
    models = drtl.ExponentialTilt(formulas["density ratio"]), drtl.Gaussian(formulas["covariate model"])
    mended = drtl.fit(LINEAR, wards, density_ratio=models[0], covariate_model=models[1])
    assert (abs(mended.params - [0, 1, 1]) < 3 * mended.bse).all() and abs(fit.params.iloc[0]) > 5 * fit.bse.iloc[0]


def test_what_one_model_has_or_another_form_gives_is_not_left_out(wards):
    assert drtl.fit(LINEAR, wards, density_ratio=drtl.ExponentialTilt("y")).warnings == ()
    assert drtl.fit(LINEAR, wards, **both("scale(y) + poly(z, 2)")).warnings == ()
    with pytest.warns(drtl.DrtlWarning, match=r"leave out 'I\(z \*\* 2\)'"):
        drtl.fit(LINEAR + " + I(z**2)", wards, **both("y + z"))


@pytest.mark.parametrize(("terms", "lost"), [("age + died", "time"), ("age + time", "died")])
def test_a_censored_outcome_has_two_parts(terms, lost):
    with pytest.warns(drtl.DrtlWarning, match=f"leaves out the outcome, '{lost}'"):
        drtl.fit("Surv(time, died) ~ x + age", *followed_pair(), covariate_model=drtl.Gaussian(terms))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"auxiliary": "x"}, "missing in the target"),
        ({"auxiliary": "wrd"}, "Did you mean 'ward'"),
        ({"auxiliary": 3}, "names of columns"),
        ({"stabilize": True}, "no option stabilize=. Did you mean 'stabilise'"),
    ],
)
def test_refusals(wards, options, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.compare(LINEAR, wards, **options)


def rare(rows, rng, events):
    z = rng.normal(size=rows)
    return pd.DataFrame({"x": 0.3 * z + rng.normal(size=rows), "z": z, "y": 1 * (np.arange(rows) < events)})


def test_few_events_are_counted_and_warned_of():
    rng = np.random.default_rng(0)
    with pytest.warns(drtl.DrtlWarning, match="Few units carry the estimate of 'x'.*source has only 6 event"):
        fit = drtl.fit(LINEAR, rare(400, rng, 6), rare(2000, rng, 60).drop(columns="x"))
    assert "Events 6 in the source and 60 in the target" in flat(fit.summary())
    shares = np.concatenate([rows / len(rows) for rows in (fit.influence.source, fit.influence.target)])
    expected = (shares**2).sum(axis=0) ** 2 / (shares**4).sum(axis=0)
    assert_allclose(fit._analysis.first.inference.effective_units, expected, rtol=1e-8)


def test_a_rare_level_and_a_trait_of_few_clusters_are_warned_of(wards):
    with pytest.warns(drtl.DrtlWarning, match="'rare'.*at one level of its term"):
        drtl.fit(LINEAR + " + rare", wards.assign(rare=1 * (wards.index % 150 == 0)))
    clustered = wards.assign(clinic=wards.index % 60, rare=1 * (wards.index % 60 < 3))
    with pytest.warns(drtl.DrtlWarning, match="'rare'.*only 3 cluster"):
        drtl.fit(LINEAR + " + rare", clustered, survey=drtl.Survey(cluster="clinic"))


@pytest.mark.parametrize("configuration", ["I", "II", "III"])
def test_the_papers_configurations_have_enough_units(configuration):
    for seed in range(15):
        assert drtl.fit(FORMULA, *drtl.datasets.simulated(configuration, seed=seed)).warnings == ()
