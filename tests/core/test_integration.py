"""The tuned path, quadrature and Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import FORMULA, assert_same_fit, logistic_score, three_covariates

import drtl_jax as drtl
from drtl_jax.core import links
from drtl_jax.core.integration import make_rule


def softplus(index):
    return jnp.logaddexp(0, index)


OTHER_LINKS = ["identity", "probit", "log", "cloglog", softplus]


@pytest.mark.parametrize(
    ("p", "link"),
    [(1, "logit"), (3, "logit")]
    + [(1, link) for link in OTHER_LINKS]
    + [pytest.param(3, link, marks=pytest.mark.exhaustive) for link in OTHER_LINKS],
)
def test_tuned_path_equals_the_general_one(link, p):
    formula, nodes = (FORMULA, 32) if p == 1 else ("y ~ x + x2 + x3 + z2", 14)
    frames = three_covariates(600)
    tuned = drtl.fit(formula, *frames, link=link)
    assert "tuned path" in tuned.summary()
    assert_same_fit(tuned, drtl.fit(formula, *frames, link=link, integration=drtl.Quadrature(nodes)), 1e-6)


@pytest.mark.parametrize(
    ("link", "g"), [("logit", special.expit), ("cloglog", lambda u: -np.expm1(-np.exp(min(u, 50))))]
)
def test_index_integral_against_adaptive_quadrature(link, g):
    smoothed = jax.jit(links.smoothed, static_argnums=0)
    means = np.array([-6.0, -1.0, 0.0, 0.7, 4.0])
    for sd in [0.0, 0.3, 0.43, 0.8, 1.09, 1.11, 1.99, 3.0, 5.0, 12.0, 40.0]:
        with jax.enable_x64(True):
            found = np.array(smoothed(link, means, np.array([sd**2]), 1.0)[0])
        expected = [
            integrate.quad(lambda t, m=m, s=sd: g(m + s * t) * stats.norm.pdf(t), -9, 9, points=[0], limit=500)[0]
            for m in means
        ]
        assert_allclose(found, expected, atol=3e-8, err_msg=f"SD {sd}")


def test_a_very_strong_covariate(frames):
    rng = np.random.default_rng(0)
    source, target = frames
    source = source.assign(x=5 * source.y + rng.normal(size=len(source)))
    fine = drtl.fit(FORMULA, source, target, method="imp", integration=drtl.Quadrature(864))
    assert fine.params["x"] > 4.5  # x's conditional SD is 1, so this is the index's
    assert_same_fit(drtl.fit(FORMULA, source, target, method="imp"), fine, 1e-6)
    assert_same_fit(drtl.fit(FORMULA, source, target, method="imp", score=logistic_score), fine, 1e-6)
    with pytest.warns(drtl.DrtlWarning, match="integration error"):
        drtl.fit(FORMULA, source, target, method="imp", integration=drtl.Quadrature(8))


def test_a_users_score_equals_the_built_in_one(fit, frames):
    general = drtl.fit(FORMULA, *frames, score=logistic_score)
    assert_same_fit(general, fit, 1e-7)
    assert_allclose(general.influence.J0, fit.influence.J0, rtol=1e-5)


def test_monte_carlo_reports_its_error_truly(fit, frames):
    with pytest.warns(drtl.DrtlWarning, match="integration error of DR .Monte Carlo, 16 draws"):
        fits = [drtl.fit(FORMULA, *frames, integration=drtl.MonteCarlo(16, seed=seed)) for seed in [0, *range(30)]]
    assert fits[0].params.equals(fits[1].params) and not fits[0].params.equals(fits[2].params)
    actual = np.sqrt(np.mean([(each.params - fit.params) ** 2 for each in fits[1:]], axis=0))
    assert_allclose(np.mean([each.integration_error for each in fits], axis=0), actual, rtol=0.35)


def test_many_draws_are_quiet_and_close(fit, frames):
    close = drtl.fit(FORMULA, *frames, integration=drtl.MonteCarlo(1000))
    assert (np.abs(close.params - fit.params) < 4 * close.integration_error).all()
    assert "integration error up to" in close.summary()


def test_a_score_that_reads_a_changed_value_is_not_served_stale(frames):
    level = 1.0

    def score(beta, y, row):
        return row * (level * y - row @ beta)

    first = drtl.fit(FORMULA, *frames, score=score, method="iw")
    level = 2.0
    assert_allclose(drtl.fit(FORMULA, *frames, score=score, method="iw").params, 2 * first.params)
    with pytest.raises(drtl.DataError, match="no longer computes"):
        first.efficiency_bound()


def test_requests_that_cannot_fit_are_refused_before_compiling(compiled):
    source, target = three_covariates()
    with pytest.raises(drtl.DataError, match=r"limit is 131,072.*quasi"):
        drtl.fit("y ~ x + x2 + x3", source, target, integration=drtl.Quadrature(100))
    flags = {f"b{at}": np.random.default_rng(at).integers(2, size=len(source)) for at in range(20)}
    with pytest.raises(drtl.DataError, match=r"1,048,576 patterns.*limit is 4,096.*Gaussian"):
        drtl.fit("y ~ " + " + ".join(flags), source.assign(**flags), target)
    assert compiled == []


@pytest.mark.parametrize(("nodes", "dimension"), [(96, 1), (48, 2)])
def test_a_rule_without_its_tails_is_as_good_for_a_probability(nodes, dimension):
    whole = make_rule(drtl.Quadrature(nodes), dimension, 1)
    rule = whole.without_tails(1e-8)
    assert rule.size < 0.7 * whole.size
    for centre in (-6, 0, 1, 6):  # E Φ(centre + ΣU) = Φ(centre / √(1 + dimension))
        found = rule.masses @ special.ndtr(centre + rule.points.sum(axis=0))
        assert found == pytest.approx(special.ndtr(centre / np.sqrt(1 + dimension)), abs=1e-8)
