"""Whichever kind of program a fit is given, the answer is the same."""

import functools
from typing import NamedTuple

import jax
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, followed_pair, survival_frames

import drtl_jax as drtl
from drtl_jax.speed import compiler, parallel, plan, programs, tiers
from drtl_jax.speed.compiler import Effort

SOURCE, TARGET = drtl.datasets.simulated()
FITS = {
    "a GLM": (FORMULA, SOURCE, TARGET),
    "a Cox model": ("Surv(time, died) ~ x + age", *followed_pair()),
    "several sources": (FORMULA, [SOURCE[::3], SOURCE.drop(SOURCE.index[::3])], TARGET),
}
STAGES = {"solve_nuisance", "solve_beta", "sandwich"}


class Program(NamedTuple):
    function: str
    effort: Effort


@pytest.fixture
def programs_run(monkeypatch):
    """Each compiled call of a test, in order."""
    calls = []
    run = compiler.run

    def recorded_run(call, effort=Effort.LEAST):
        function = jax.tree.unflatten(call.structure, call.leaves).func
        calls.append(Program(function.__name__, effort))
        return run(call, effort)

    monkeypatch.setattr(compiler, "run", recorded_run)
    return calls


def efforts_of(calls):
    return {program.effort for program in calls}


def assert_same_estimates_and_covariance(one, other):
    assert_allclose(one.params, other.params, rtol=1e-11, atol=1e-11)
    assert_allclose(one.cov_params(), other.cov_params(), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("arguments", FITS.values(), ids=FITS)
def test_the_programs_for_many_rows_agree_with_the_quick_ones(arguments, programs_run, monkeypatch):
    quick = drtl.fit(*arguments)
    assert programs_run and Effort.OPTIMISED not in efforts_of(programs_run)

    programs_run.clear()
    monkeypatch.setattr(tiers, "_MOST_SHARED_ROWS", 0)
    optimised = drtl.fit(*arguments)
    assert efforts_of(programs_run) == {Effort.OPTIMISED}
    assert {program.function for program in programs_run} >= {"solve_nuisance", "solve_beta", "_sum"}
    assert_same_estimates_and_covariance(optimised, quick)
    assert optimised.effective_sample_size == pytest.approx(quick.effective_sample_size, rel=1e-11)


@pytest.mark.parametrize("rare", [False, True])
def test_a_solve_in_parts_equals_the_solve_in_one(rare, monkeypatch):
    source, target = (rows.assign(g=rows.index % 5 == 0) for rows in drtl.datasets.simulated(rows=70_000))
    if rare:  # only the first part has the level, so the whole solver takes over
        source["g"] &= source.index < 1000
        target["g"] &= target.index < 1000
    fit = functools.partial(drtl.fit, f"{FORMULA} + g", source, target)
    whole = fit()
    found = []
    in_parts = programs._solve_in_parts
    monkeypatch.setattr(programs, "_solve_in_parts", lambda *given: found.append(in_parts(*given)) or found[-1])
    monkeypatch.setattr(tiers, "repays_parts", lambda samples: True)
    monkeypatch.setattr(parallel, "threads", lambda: 3)
    assert_allclose(fit().tidy().iloc[:, 1:], whole.tidy().iloc[:, 1:], atol=1e-7)
    assert found and (None in found) == rare


def test_one_point_of_a_curve_has_the_same_error_from_optimised_programs(programs_run, monkeypatch):
    source, target = survival_frames()
    fit = drtl.fit("Surv(time, died) ~ x + z", source.assign(x=1 * (source.x > 0)), target)
    quick = fit.survival(0.5)

    programs_run.clear()
    monkeypatch.setattr(tiers, "_MOST_SHARED_ROWS", 0)
    optimised = fit.survival(0.5)
    assert efforts_of(programs_run) == {Effort.OPTIMISED}
    assert_allclose(optimised.to_numpy(float), quick.to_numpy(float), rtol=1e-9)


WHOLE_FITS = {
    "default": {},
    "a seed that no float holds": {"integration": drtl.MonteCarlo(8, seed=2**62 + 1)},
}


@pytest.mark.filterwarnings("ignore:The integration error")
@pytest.mark.parametrize("options", WHOLE_FITS.values(), ids=WHOLE_FITS)
def test_repeated_small_fits_become_one_program(options, programs_run, monkeypatch):
    # A whole fit counts double, so the third repays its program while no single stage has yet repaid its own.
    monkeypatch.setattr(plan, "seconds_lost", lambda rows, floats: compiler.OPTIMISING_SECONDS / 5)
    for _ in range(2):
        by_stages = drtl.fit(FORMULA, SOURCE, TARGET, **options)
    assert programs_run and Effort.OPTIMISED not in efforts_of(programs_run)

    programs_run.clear()
    whole = drtl.fit(FORMULA, SOURCE, TARGET, **options)
    fitting = [program for program in programs_run if program.function != "integration_error"]
    assert fitting == [Program("_bundled_fit", Effort.OPTIMISED_FOR_ONE_CORE)]
    assert_same_estimates_and_covariance(whole, by_stages)
    assert whole.effective_sample_size == pytest.approx(by_stages.effective_sample_size, rel=1e-11)
