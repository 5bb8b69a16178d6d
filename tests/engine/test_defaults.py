"""What the defaults do where a plain model would be refused, and DR's stability."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import FORMULA, assert_same_fit, blocks_of, fit_to_itself, mixed, resample_counts, with_groups

import drtl_jax as drtl
from drtl_jax.core import sandwich


def estimable(fit):
    return fit.params.dropna(), fit.bse.dropna()


def test_a_logged_covariate_is_a_gaussian_one_by_another_name():
    source, target = mixed()
    logged = drtl.fit("y ~ np.log(skewed) + z2 + z3", source, target)
    assert_same_fit(logged, drtl.fit(FORMULA, source.assign(x=np.log(source.skewed)), target))
    assert "log(skewed)" in str(logged.summary()) and "tuned path" in str(logged.summary())


def test_so_is_log1p_with_zeros():
    source, target = mixed()
    logged = drtl.fit("y ~ np.log1p(visits) + z2 + z3", source, target)
    assert (source.visits == 0).any()
    assert_same_fit(logged, drtl.fit(FORMULA, source.assign(x=np.log1p(source.visits)), target))


def test_a_root_of_counts_keeps_to_the_observed_range():
    source, _ = mixed()
    fit = fit_to_itself("y ~ np.sqrt(visits) + z2", source, "visits")
    assert_allclose(fit.params, smf.logit(fit.formula, source).fit(disp=0).params, atol=1e-7)
    assert "tilt" in str(fit.summary()).split("Covariate model")[1].splitlines()[0].lower()


def test_an_empty_cell_in_the_default_covariate_model():
    source, target = with_groups(mixed())
    source.loc[source.g == "c", "flag"] = 0
    formula = "y ~ flag + z2 + g"
    with pytest.warns(drtl.DrtlWarning, match="empty cell.*ridge"):
        fit, own = drtl.fit(formula, source, target), fit_to_itself(formula, source, "flag")
    assert "ridge" in str(fit.summary())
    assert_allclose(own.params.sort_index(), smf.logit(formula, source).fit(disp=0).params.sort_index(), atol=1e-7)
    assert_plain_sandwich(fit)


def assert_plain_sandwich(fit):
    solved = fit._analysis.solved
    with jax.enable_x64(True):
        plain = jax.jit(sandwich.plain_covariance)(solved.problem, solved.solutions.params, blocks_of(fit))
    assert_allclose(fit.cov_params(), plain, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("level", ["a", "c"], ids=["the reference", "another"])
@pytest.mark.parametrize("why", ["absent", "no events"])
def test_a_level_without_a_coefficient_is_set_aside(frames, level, why):
    source, target = with_groups(frames)
    target = target[target.g != level] if why == "absent" else target.assign(y=target.y.where(target.g != level, 0))
    counts = f"Set aside {(source.g == level).sum()} source and {(target.g == level).sum()} target"
    with pytest.warns(drtl.DrtlWarning, match=f"{counts}.*g = {level}.*not estimable"):
        fit = drtl.fit("y ~ x + z2 + g", source, target)
    by_hand = drtl.fit("y ~ x + z2 + g", source[source.g != level], target[target.g != level])
    assert_allclose(estimable(fit), (by_hand.params, by_hand.bse), rtol=1e-8)
    assert list(fit.params.dropna().index) == list(by_hand.params.index)
    assert (fit.n_source, fit.n_target) == (by_hand.n_source, by_hand.n_target)


def test_a_level_that_lay_wholly_in_rows_set_aside_goes_too(frames):
    source, target = (frame.assign(h=np.resize(["u", "w"], len(frame))) for frame in with_groups(frames))
    source.loc[source.index[source.g == "c"][:20], "h"] = "v"
    with pytest.warns(drtl.DrtlWarning, match="g = c.*h = v"):
        fit = drtl.fit("y ~ x + g + h", source, target[target.g != "c"])
    assert list(fit.params.index[fit.params.isna()]) == ["g[T.c]", "h[T.v]"]


def test_rows_set_aside_stay_in_a_surveys_design(frames):
    source, target = (frame.assign(site=np.arange(len(frame)) % 30) for frame in with_groups(frames))
    target = target.assign(y=target.y.where(target.g != "c", 0))
    with pytest.warns(drtl.DrtlWarning, match="Set aside"):
        fit = drtl.fit("y ~ x + z2 + g", source, target, survey=drtl.Survey(cluster="site", shared_clusters=False))
    domain = drtl.fit(
        "y ~ x + z2 + g",
        source,
        target,
        survey=drtl.Survey(cluster="site", shared_clusters=False, subpopulation="g != 'c'"),
    )
    assert_allclose(estimable(fit), (domain.params, domain.bse), rtol=1e-8)


def test_a_level_that_the_source_lacks_stays_an_error(frames):
    source, target = with_groups(frames)
    with pytest.raises(drtl.DataError, match="'c'"):
        drtl.fit("y ~ x + z2 + g", source[source.g != "c"], target)


def test_separation_in_a_term_in_x_stays_an_error():
    source, target = mixed()
    with pytest.raises(drtl.ConvergenceError, match=r"separation.*'flag'"):
        drtl.fit("y ~ flag + z2", source.assign(flag=source.flag * source.y), target)


def test_the_stabilised_sandwich_and_bootstrap_account_for_everything(frames):
    fit = drtl.fit(FORMULA, *frames, stabilise=True)
    assert_plain_sandwich(fit)
    # A replicate is the fit to its resample, but for the ridge's units and the weights' strength.
    counts = zip(frames, resample_counts(fit, 0), strict=True)
    resampled = [frame.loc[frame.index.repeat(np.round(drawn).astype(int))] for frame, drawn in counts]
    moved = drtl.fit(FORMULA, *resampled, stabilise=True).params
    assert_allclose(fit.bootstrap(32).draws.iloc[0], moved, atol=1e-3 * fit.bse.max())


def test_with_good_overlap_stabilising_changes_little(frames):
    plain, stable = (drtl.fit(FORMULA, *frames, stabilise=on) for on in (False, True))
    assert (np.abs(plain.params - stable.params) < plain.bse / 4).all()


def test_the_stabilised_covariate_model_is_weighted_least_squares(frames):
    source, _ = frames
    fit = drtl.fit(FORMULA, *frames, stabilise=True)
    analysis, strength = fit._analysis, 10 * 4 / fit.effective_sample_size
    problem, params = analysis.solved.problem, analysis.solved.solutions.params
    block = blocks_of(fit).source
    with jax.enable_x64(True):
        omega, (mean, _) = problem.omega(params, block), problem.mean_and_root(params.gamma, block)
    assert_allclose(
        np.ravel(mean),
        smf.wls("x ~ y + z2 + z3", source, weights=1 + strength * (np.asarray(omega) - 1)).fit().predict(),
        atol=1e-8,
    )


@pytest.mark.parametrize("options", [{"method": "imp"}, {"cross_fit": drtl.CrossFit()}])
def test_stabilise_is_refused_where_it_has_no_meaning(frames, options):
    with pytest.raises(drtl.DataError, match="stabilise="):
        drtl.fit(FORMULA, *frames, stabilise=True, **options)


def test_a_comparison_stabilises_dr_alone(frames):
    fits, plain = drtl.compare(FORMULA, *frames, stabilise=True), drtl.compare(FORMULA, *frames)
    assert_same_fit(fits["dr"], drtl.fit(FORMULA, *frames, stabilise=True))
    for method in ("iw", "imp"):
        pd.testing.assert_frame_equal(fits[method].tidy(), plain[method].tidy())
