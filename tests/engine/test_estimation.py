"""The estimates and the sandwich against independent answers."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import FORMULA, assert_same_fit, fit_to_itself, logistic_score, pooled_arrays

import drtl_jax as drtl
from benchmarks import baselines

ORDER = ["x", "Intercept", "z2", "z3"]
TRUTH = {"I": [1.60, -0.95, 1.72, -0.57], "II": [0.28, 0.42, 1.03, -0.29], "III": [1.61, -0.94, 1.73, -0.42]}


@pytest.mark.parametrize(("configuration", "seed"), [("I", 1), ("II", 2), ("III", 3), ("IV", 4)])
def test_agrees_with_delicatessen(configuration, seed):
    frames = drtl.datasets.simulated(configuration, seed=seed)
    estimate, error = baselines.delicatessen_dr(*pooled_arrays(*frames))
    fit = drtl.fit(FORMULA, *frames)
    assert_allclose(fit.params[ORDER], estimate, atol=1e-6)
    assert_allclose(fit.bse[ORDER], error, atol=1e-5)


def test_target_equal_to_source_gives_the_complete_data_fit(frames):
    expected = smf.glm(FORMULA, frames[0], family=sm.families.Binomial()).fit()
    assert_allclose(fit_to_itself(FORMULA, frames[0]).params, expected.params, atol=1e-8)


def test_linear_imputation_has_a_closed_form(frames):
    source, target = frames
    model = smf.ols("x ~ y + z2 + z3", source).fit()
    rows = np.column_stack([np.ones(len(target)), model.predict(target), target.z2, target.z3])
    moments = rows.T @ rows + np.diag([0, len(target) * model.ssr / len(source), 0, 0])
    fit = drtl.fit(FORMULA, *frames, link="identity", method="imp")
    assert_allclose(fit.params, np.linalg.solve(moments, rows.T @ target.y), atol=1e-10)


def test_binary_imputation_is_a_weighted_fit_on_every_pattern(frames):
    source, target = frames
    source = source.assign(a=1.0 * (source.x > 1), b=np.where(source.x * 100 % 1 > 0.4, 2.0, 1.0))
    p_a = smf.logit("a ~ y + z2", source).fit(disp=0).predict(target)
    p_b = smf.logit("I(b - 1) ~ y + z2", source).fit(disp=0).predict(target)
    patterns = [(a, b) for a in (0, 1) for b in (1, 2)]
    rows = np.vstack([np.column_stack([np.full((len(target), 3), [1, a, b]), target.z2]) for a, b in patterns])
    masses = np.concatenate([(p_a if a else 1 - p_a) * (p_b if b == 2 else 1 - p_b) for a, b in patterns])
    expected = sm.GLM(np.tile(target.y, 4), rows, sm.families.Binomial(), var_weights=masses).fit()
    fit = drtl.fit("y ~ a + b + z2", source, target, method="imp")
    assert_allclose(fit.params, expected.params, atol=1e-7)
    assert "Bernoulli for a, b" in fit.summary() and "exact enumeration of 4" in fit.summary()


@pytest.fixture(scope="module")
def large():
    return {name: drtl.compare(FORMULA, *drtl.datasets.simulated(name, rows=200_000)) for name in TRUTH}


@pytest.mark.parametrize(("configuration", "wrong"), [("I", None), ("II", "imp"), ("III", "iw")])
def test_double_robustness(large, configuration, wrong):
    for method, fit in large[configuration].items():
        # The reference values are good to 0.01.
        miss = (np.abs(fit.params[ORDER] - TRUTH[configuration]) - 0.01) / fit.bse[ORDER]
        assert miss.max() > 10 if method == wrong else miss.max() < 3


def test_xi_vanishes_when_the_other_model_is_right(large):
    def size(xi, alone):
        """Beside that of the estimator which uses the one model alone."""
        return {
            name: np.linalg.norm(getattr(fits["dr"].influence, xi)) / np.linalg.norm(getattr(fits[alone].influence, xi))
            for name, fits in large.items()
        }

    eta, gamma = size("xi_eta", "iw"), size("xi_gamma", "imp")
    assert max(gamma["I"], gamma["II"]) < 0.02 < gamma["III"], gamma
    assert max(eta["I"], eta["III"]) < 0.02 < eta["II"], eta


def test_xi_gamma_is_zero_under_an_exact_ratio(frames):
    target = frames[0].loc[frames[0].index.repeat(1 + 2 * frames[0].y)].drop(columns="x")
    assert_allclose(drtl.fit(FORMULA, frames[0], target).influence.xi_gamma, 0, atol=1e-10)


def test_the_bound_is_attained_when_both_models_are_right(large):
    fits = large["I"]
    assert_allclose(np.diag(fits["dr"].efficiency_bound()), 200_000 * fits["dr"].bse ** 2, rtol=0.02)
    assert_allclose(fits["iw"].efficiency_bound(), fits["dr"].efficiency_bound())


def test_j0_is_the_inverse_information(frames):
    expected = smf.glm(FORMULA, frames[0], family=sm.families.Binomial()).fit(tol=1e-12)
    j0 = fit_to_itself(FORMULA, frames[0]).influence.J0
    assert_allclose(j0, len(frames[0]) * expected.cov_params(), rtol=1e-5)


def test_influence_gives_the_covariance_and_predicts_deletions(fit, frames):
    source, target = fit.influence.source, fit.influence.target
    assert_allclose(source.T @ source / len(source) ** 2 + target.T @ target / len(target) ** 2, fit.cov_params())
    moved = drtl.fit(FORMULA, frames[0].drop(index=7), frames[1]).params - fit.params
    assert_allclose(moved, -source.loc[7] / len(source), rtol=0.05)


def test_compare_equals_separate_fits(frames):
    fits = drtl.compare(FORMULA, *frames)
    assert list(fits) == ["iw", "imp", "dr"] and fits.tidy().shape == (12, 7)
    for method in fits:
        assert_same_fit(fits[method], drtl.fit(FORMULA, *frames, method=method), 1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_invariant_to_row_order_and_equivariant_to_units(seed):
    rng = np.random.default_rng(seed)
    source, target = drtl.datasets.simulated("IV", seed=seed)
    shift, scale = rng.normal(scale=50), np.exp(rng.normal(scale=4))
    changed = source.assign(x=source.x * scale + shift).sample(frac=1, random_state=seed)
    before, after = drtl.fit(FORMULA, source, target), drtl.fit(FORMULA, changed, target[::-1])
    assert_allclose(after.params[1:] * [scale, 1, 1], before.params[1:], rtol=1e-8)
    assert_allclose(after.bse[1:] * [scale, 1, 1], before.bse[1:], rtol=1e-6)


def test_a_second_fit_compiles_nothing(frames, compiled):
    for options in ({}, {"score": logistic_score}):
        drtl.fit(FORMULA, *frames, **options)
        compiled.clear()
        renamed = (frame.rename(columns={"z2": "age"}) for frame in drtl.datasets.simulated(rows=1537, seed=9))
        drtl.fit("y ~ x + age + z3", *renamed, **options)
        assert compiled == []
    jax.jit(lambda a: a + 1)(0)
    assert compiled, "the listener must notice a compilation"


def test_global_jax_settings_are_untouched():
    code = """
import jax
before = dict(jax.config.values)
import drtl_jax as drtl
fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated(), method="iw")
assert fit.params.dtype == "float64" and jax.numpy.ones(1).dtype == "float32"
assert {name: jax.config.values[name] for name in before} == before
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
