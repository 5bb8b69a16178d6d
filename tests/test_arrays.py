"""`drtl.estimate` under the caller's transformations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, as_arrays, logistic_score, quick_jit

import drtl_jax as drtl

ORDER = ["x", "Intercept", "z2", "z3"]


def test_equals_fit_and_reports_failure_by_status(fit, frames):
    y, x, z, y_target, z_target = as_arrays(*frames)
    result = drtl.estimate(y, x, z, y_target, z_target)
    assert result.converged and result.params.dtype == np.float64
    assert_allclose(result.params, fit.params[ORDER], atol=1e-10)
    assert_allclose(result.bse, fit.bse[ORDER], rtol=1e-6)
    failed = drtl.estimate(y, x, z, y_target, z_target + np.array([0, 20, 0]))
    assert not failed.converged and np.isnan(failed.params).all()


def test_jit_and_vmap_with_a_score(frames):
    y, x, z, y_target, z_target = as_arrays(*frames)
    counts = np.random.default_rng(0).integers(0, 3, (3, len(y))) * [[1.0], [1.0], [-1.0]]

    def weighted(weights):
        return drtl.estimate(y, x, z, y_target, z_target, source_weights=weights, score=logistic_score)

    with jax.enable_x64(True):
        result = jax.device_get(quick_jit(jax.vmap(weighted))(counts))
    for params, row in zip(result.params[:2], counts.astype(int), strict=False):
        repeated = frames[0].loc[frames[0].index.repeat(row)]
        assert_allclose(params, drtl.fit(FORMULA, repeated, frames[1]).params[ORDER], atol=1e-7)
    assert list(result.status) == [0, 0, 5]


def test_gradient_by_the_weights_is_the_influence_function(fit, frames):
    y, x, z, y_target, z_target = as_arrays(*frames)

    def slope(weights, unit):
        return drtl.estimate(y, unit * x, z, y_target, z_target, source_weights=weights).params[0]

    with jax.enable_x64(True):
        by_weight, by_unit = jax.device_get(quick_jit(jax.grad(slope, (0, 1)))(np.ones(len(y)), 1.0))
    assert_allclose(by_weight * len(y), fit.influence.source["x"], atol=1e-4)
    assert_allclose(by_unit, -fit.params["x"])


def test_float32_tracing_is_refused(frames):
    arrays = as_arrays(*frames)
    for call in (lambda: jax.jit(drtl.estimate)(*arrays), jax.jit(lambda: drtl.estimate(*arrays))):
        with pytest.raises(drtl.DataError, match="float64"):
            call()


def test_bad_arrays(frames):
    y, x, z, y_target, z_target = as_arrays(*frames)
    for arrays, message in [
        ((y, x[1:], z, y_target, z_target), "Expected y"),
        ((y, x, z[:, 1:], y_target, z_target[:, 1:]), "first column"),
        ((y, x * np.nan, z, y_target, z_target), "finite"),
        ((y + 1, x, z, y_target, z_target), "link"),
    ]:
        with pytest.raises(drtl.DataError, match=message):
            drtl.estimate(*arrays)
    with pytest.raises(drtl.DataError, match=r"drtl\.fit"):
        drtl.estimate(y, x, z, y_target, z_target, covariate_model=drtl.Gaussian("y"))
