"""Formulas share padded programs, and the padding shows nowhere."""

import gc
import weakref

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import FORMULA, assert_same_fit, fit_to_itself, followed_pair, logistic_score, mixed, with_groups

import drtl_jax as drtl
from drtl_jax.core.equations import IMP, IW
from drtl_jax.engine.analysis import by_method
from drtl_jax.errors import recorded
from drtl_jax.speed import compiler, programs, warm_starts


@pytest.fixture
def optimised(monkeypatch):
    """A call that, once made, has every program compiled for its own formula and with full optimisation."""
    return lambda: monkeypatch.setattr(compiler, "OPTIMISING_SECONDS", 0)


def test_changing_the_terms_compiles_nothing(compiled):
    source = with_groups(drtl.datasets.simulated(rows=3000))[0]
    fit_to_itself("y ~ x + z2", source)
    compiled.clear()
    for terms in ["x", "x + z2 + z3", "z3 + g + x", "x * z2", "x * g + bs(z2, df=6) + z3", "0 + x:g + z2"]:
        fit, expected = (
            fit_to_itself(f"y ~ {terms}", source),
            smf.logit(f"y ~ {terms}", source).fit(disp=0, cov_type="HC0"),
        )
        if "bs" not in terms:  # statsmodels names those columns differently
            assert_allclose(fit.params, expected.params[fit.params.index], atol=1e-7)
    fit_to_itself("y ~ x + z2", source, offset="z3", density_ratio=drtl.ExponentialTilt("y * g"))
    assert compiled == []


def test_all_that_follows_a_fit_is_shared_too(compiled, tmp_path):
    source, target = (rows.assign(w=np.sin(rows.index), k=rows.index % 3) for rows in followed_pair())

    def analyse(terms, times, ages, by):
        fit = drtl.fit(f"died ~ {terms}", source, target)
        cox = drtl.fit(f"Surv(time, died) ~ {terms}", source, target, horizon=700)
        fit.marginal_effects("x", by=by)
        fit.marginal_means({"age": ages}, by=by)
        cox.survival(times, at={"age": ages})
        cox.proportional_hazards()
        for result in (fit, cox):
            result.report(tmp_path / "report.html", bootstrap=result.bootstrap(40))

    with recorded(quiet=True):
        analyse("x + age", [100], [60], None)
        compiled.clear()
        analyse("x + age + w + C(k) + I(age**2)", [100, 300, 600], np.arange(50, 70, 2), "k")
    assert compiled == []


@pytest.mark.parametrize("formula", ["died ~ x + age", "Surv(time, died) ~ x + age"])
def test_iw_and_imp_run_on_the_programs_of_dr(formula, compiled):
    frames = followed_pair()
    dr = drtl.fit(formula, *frames)
    compiled.clear()
    switched = {method: by_method(dr._analysis, method) for method in (IW, IMP)}
    assert compiled == []
    for method, analysis in switched.items():
        alone = drtl.fit(formula, *frames, method=method.name)
        assert_allclose(analysis.beta, alone.params, rtol=1e-10)
        assert_allclose(analysis.covariance, alone.cov_params(), rtol=1e-9)


def test_a_cox_bootstrap_shares_the_working_models_half_with_a_glms(monkeypatch):
    frames = followed_pair()
    fits = drtl.fit("died ~ x + age", *frames), drtl.fit("Surv(time, died) ~ x + age", *frames, horizon=700)
    keys, start = [], compiler.start
    monkeypatch.setattr(compiler, "start", lambda call, effort: keys.append(call.key) or start(call, effort))
    used = []
    for fit in fits:
        fit.bootstrap(20)
        keys.clear()
        fit.bootstrap(20)
        used.append(set(keys))
    assert list(map(len, used)) == [2, 2] and len(used[0] & used[1]) == 1


def test_what_is_kept_for_speed_does_not_keep_a_fit_alive(frames):
    fit = drtl.fit("y ~ x + z2", *frames)
    fit.bootstrap(4)
    problem = fit._analysis.solved.problem
    parts = [weakref.ref(part) for part in (fit._analysis, problem.density_ratio, problem.score.design)]
    del fit, problem
    gc.collect()
    assert [part() for part in parts] == [None] * 3


def test_values_one_by_one_equal_values_together(monkeypatch):
    frames = with_groups(mixed())
    fit = drtl.fit("y ~ x * z2 + np.log(skewed) + g", *frames, offset="z3 / 5")
    cox = drtl.fit("Surv(time, died) ~ x + age", *followed_pair())

    def derived():
        return [fit.marginal_effects("z2", by="g"), cox.survival([100, 400], at={"x": [0, 1]})]

    one_by_one = derived()
    monkeypatch.setattr(programs, "_MOST_COLLECTED", 0)
    for together, expected in zip(derived(), one_by_one, strict=True):
        assert_allclose(together[["estimate", "std_error"]], expected[["estimate", "std_error"]], rtol=1e-9)


@pytest.mark.parametrize("formula", ["y ~ x * z2 + z3", "y ~ flag + x:z3 + I(x * z2)"])
def test_shared_and_optimised_programs_agree(formula, optimised):
    shared = drtl.fit(formula, *mixed(), offset="z3 / 5")
    influence = shared.influence
    optimised()
    exact = drtl.fit(formula, *mixed(), offset="z3 / 5")
    assert_same_fit(shared, exact, 1e-11)
    assert shared.effective_sample_size == pytest.approx(exact.effective_sample_size)
    for padded, plain in zip(influence, exact.influence, strict=True):
        assert padded.columns.equals(plain.columns)
        assert_allclose(padded, plain, atol=1e-8)


def test_the_optimised_bootstrap_gives_the_same_draws(fit, optimised):
    quick = fit.bootstrap(64).draws
    optimised()
    assert_allclose(fit.bootstrap(64).draws, quick, atol=1e-12, rtol=0)


def test_padding_hides_no_singular_model(frames):
    source, target = frames
    with pytest.raises(drtl.ConvergenceError, match="singular at the start"):
        drtl.fit("y ~ I(x == 1) + z2", source.assign(x=source.x.round()), target, method="imp")


def test_a_wider_formula_than_the_smallest_width():
    source = with_groups(drtl.datasets.simulated(rows=3000), "abcdefghijklmnopqr")[0]
    expected = smf.ols("z3 ~ g + x", source).fit(cov_type="HC0")
    assert_allclose(fit_to_itself("z3 ~ g + x", source).params, expected.params, atol=1e-10)


def test_only_repeated_work_is_optimised():
    share = compiler.OPTIMISING_SECONDS / 2.5
    assert [compiler.repays_optimising("work", share) for _ in range(4)] == [False, False, True, True]
    assert not compiler.repays_optimising("other work", share)


def test_warm_starts_and_chords_change_no_answer(monkeypatch):
    frames = drtl.datasets.simulated(rows=40_000)
    options = {"score": logistic_score, "integration": drtl.Quadrature(12)}
    warmed = drtl.fit(FORMULA, *frames, **options)
    monkeypatch.setattr(warm_starts, "for_beta", lambda *_: None)
    monkeypatch.setattr(warm_starts, "for_nuisance", lambda *_: None)
    plain = drtl.fit(FORMULA, *frames, **options)
    assert_same_fit(warmed, plain)
    assert warmed._analysis.solved.solutions.beta.evaluations == 1 < plain._analysis.solved.solutions.beta.evaluations


def test_a_mistake_is_reported_before_any_compilation(frames, compiled):
    for options in [{"covariate_model": drtl.Bernoulli()}, {"density_ratio": drtl.ExponentialTilt("y + I(2 * y)")}]:
        with pytest.raises(drtl.DataError):
            drtl.fit(FORMULA, *frames, link=lambda u: 1 / (1 + np.e**-u), **options)
    assert compiled == []
