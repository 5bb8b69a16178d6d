"""Hard numerical cases: each has a right answer or a right error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, logistic_score

import drtl_jax as drtl
from drtl_jax.core import linalg, risk_sets


@pytest.mark.parametrize("options", [{}, {"score": logistic_score}])
def test_extreme_units(fit, frames, options):
    source, target = (frame.assign(z2=frame.z2 * 1e9, z3=frame.z3 * 1e-6) for frame in frames)
    scaled = drtl.fit(FORMULA, source.assign(x=source.x * 1e9), target, **options)
    assert_allclose(scaled.params * [1, 1e9, 1e9, 1e-6], fit.params, rtol=1e-7)
    assert_allclose(scaled.bse * [1, 1e9, 1e9, 1e-6], fit.bse, rtol=1e-6)


def test_extreme_outcome_units(frames):
    tame = drtl.fit("z2 ~ x + y + z3", *frames)
    wild = drtl.fit("z2 ~ x + y + z3", *(frame.assign(z2=frame.z2 * 1e9 + 1e12) for frame in frames))
    assert_allclose(wild.params[1:], 1e9 * tame.params[1:], rtol=1e-8)
    assert_allclose(wild.bse, 1e9 * tame.bse, rtol=1e-6)


def test_a_calendar_year_and_its_square(frames):
    frames = [frame.assign(year=(2015 + 2 * frame.z2).round().astype("int16")) for frame in frames]
    wild = drtl.fit("y ~ x + year + I(year**2)", *frames)
    tame = drtl.fit("y ~ x + I(year - 2015) + I((year - 2015)**2)", *frames)
    assert_allclose(wild.params.iloc[[1, 3]], tame.params.iloc[[1, 3]], rtol=1e-7)
    assert_allclose(wild.bse.iloc[[1, 3]], tame.bse.iloc[[1, 3]], rtol=1e-6)


def test_a_large_source_a_small_target_and_dollars():
    source, target = drtl.datasets.simulated(rows=30_000)
    frames = [frame.assign(income=50_000 * np.exp(0.7 * frame.z3)) for frame in (source[:16_000], target[:160])]
    fit = drtl.fit("y ~ x + z2 + income", *frames)
    assert abs(fit.params["x"] - 1.6) < 3 * fit.bse["x"]


def test_a_mean_beyond_the_source(frames):
    rng = np.random.default_rng(0)
    source, target = (frame.assign(z2=rng.random(len(frame))) for frame in frames)
    with pytest.raises(drtl.OverlapError, match=r"'z2' has mean 1\.\d+ in the target"):
        drtl.fit(FORMULA, source, target.assign(z2=target.z2 + 1))


def test_means_reachable_only_one_at_a_time(frames):
    rng = np.random.default_rng(0)
    source, target = frames
    source[["z2", "z3"]] = rng.dirichlet([1, 1, 1], len(source))[:, :2]
    target[["z2", "z3"]] = rng.uniform(0.6, 0.8, (len(target), 2))
    with pytest.raises(drtl.OverlapError, match="'z2', 'z3' together"):
        drtl.fit(FORMULA, source, target)


def test_poor_overlap_is_warned_of(frames):
    source, target = frames
    with pytest.warns(drtl.DrtlWarning) as caught:
        fit = drtl.fit(FORMULA, source, target.assign(z2=target.z2 + 2), method="iw")
    assert any(f"effective sample size of {fit.effective_sample_size:.1f}" in str(w.message) for w in caught)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("method", ["iw", "imp", "dr"])
def test_five_exposed_rows_all_with_the_event(frames, method):
    frames = [frame.assign(exposed=1 * frame.index.isin(frame.index[frame.y == 1][:5])) for frame in frames]
    with pytest.warns(drtl.DrtlWarning, match="Set aside 5 source and 5 target.*'exposed' is not estimable"):
        drtl.fit("y ~ x + z2 + exposed", *frames, method=method)
    with pytest.raises(drtl.ConvergenceError, match=r"separation.*'exposed'"):
        drtl.fit("y ~ exposed + z2 + z3", frames[0], frames[1].drop(columns="exposed"), method=method)


@pytest.mark.parametrize("options", [{}, {"score": logistic_score}])
def test_separation_that_only_the_solver_can_see(frames, options):
    frames = [frame.assign(dose=frame.y * (frame.index % 100 == 0) * (2 + frame.z3**2)) for frame in frames]
    with pytest.raises(drtl.ConvergenceError, match="separation: 'dose'"):
        drtl.fit("y ~ x + z2 + dose", *frames, method="imp", **options)


def test_separation_in_the_covariate_model(frames):
    source = frames[0].assign(x=1 * (frames[0].z2 > 0))
    with pytest.raises(drtl.ConvergenceError, match=r"covariate model.*separation.*x ~ z2"):
        drtl.fit(FORMULA, source, frames[1], method="imp", covariate_model=drtl.Bernoulli())


def test_redundant_columns(frames):
    with pytest.raises(drtl.DataError, match=r"'z2', 'copy' in the formula are collinear"):
        drtl.fit(FORMULA + " + copy", *(frame.assign(copy=3 * frame.z2) for frame in frames))
    with pytest.raises(drtl.DataError, match="'same' in the formula is constant in the source"):
        drtl.fit(FORMULA + " + same", *(frame.assign(same=0.1) for frame in frames))
    with pytest.raises(drtl.DataError, match="'z3' in the formula is constant in the target"):
        drtl.fit(FORMULA, frames[0], frames[1].assign(z3=0))


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda beta, y, row: row * (y - row[:3] @ beta[:3]), "ignores the parameter 'z3'"),
        (lambda beta, y, row: row * jnp.log(row @ beta - 1), "returns NaN"),
        (lambda beta, y, row: row * (y - row[4] * beta[0]), "out of bounds"),
        (lambda beta, y, row: row[:2] * (y - row @ beta), "vector of length 4"),
        (lambda beta, y, row: row * (y - np.tanh(row @ beta)), "must use jax.numpy"),
        (lambda beta, y, row: row * jnp.sign(y - 0.5 - row @ beta), "needs smoothing"),
    ],
)
def test_a_faulty_score(frames, score, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(FORMULA, *frames, score=score, method="iw")


def test_an_equation_with_no_root_is_no_success(frames):
    with pytest.raises(drtl.ConvergenceError):
        drtl.fit(FORMULA, *frames, method="iw", score=lambda beta, y, row: (beta - 1) ** 2 + 1)


def test_linear_algebra_against_numpy():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(50, 7, 7)) * np.exp(5 * rng.normal(size=(50, 7, 1)))
    matrices[:, 0, 0] = 0  # needs a pivot
    matrices[0, :, 3] = matrices[0, :, 1] - matrices[0, :, 2]
    lower = np.tril(rng.normal(size=(6, 6)))
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(jax.vmap(linalg.inverse))(matrices))
        assert_allclose(jax.jit(linalg.triangular_inverse)(lower), np.linalg.inv(lower), atol=1e-9)
    assert np.isnan(found[0]).all()
    assert_allclose(found[1:], np.linalg.inv(matrices[1:]), rtol=1e-7)


@pytest.mark.parametrize("columns", [1, 12, 13])
def test_inner_products_and_their_derivatives_are_numpys(columns):
    rng = np.random.default_rng(columns)
    left, right, weights = rng.normal(size=(3, 50)), rng.normal(size=(columns, 50)), rng.normal(size=(3, columns))

    def total(left, right):
        return (weights * linalg.inner_products(left, right)).sum()

    with jax.enable_x64(True):
        products = jax.jit(linalg.inner_products)(left, right)
        by_left, by_right = jax.jit(jax.grad(total, (0, 1)))(left, right)
    assert_allclose(products, left @ right.T, atol=1e-12)
    assert_allclose(by_left, weights @ right, atol=1e-12)
    assert_allclose(by_right, weights.T @ left, atol=1e-12)


@pytest.mark.parametrize("steps", [1, 64, 65, 2048, 2081])
def test_running_sums_by_products_are_numpys(steps):
    values = np.random.default_rng(steps).exponential(size=(3, steps))
    with jax.enable_x64(True):
        forwards, backwards = jax.jit(lambda v: [risk_sets.running_sum(v, reverse) for reverse in (False, True)])(
            values
        )
    assert_allclose(forwards, values.cumsum(axis=1), rtol=1e-13)
    assert_allclose(backwards, values[:, ::-1].cumsum(axis=1)[:, ::-1], rtol=1e-13)
