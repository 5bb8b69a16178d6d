"""An accelerator's plan, run on the CPU: the same answers, in few loop trips and with few wasted lanes."""

import math
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, assert_same_fit, followed_pair, logistic_score

import drtl_jax as drtl
from drtl_jax.engine.sampling import resampling
from drtl_jax.speed import compiler, padding, plan, programs, replicates

CARD = plan.Device(is_cpu=False, memory=16e9)


def test_the_same_answers(fit, frames, monkeypatch):
    draws = fit.bootstrap(40).draws
    on_cpu = drtl.fit(FORMULA, *frames, score=logistic_score)
    monkeypatch.setattr(plan, "this_device", lambda: CARD)
    assert_same_fit(drtl.fit(FORMULA, *frames, score=logistic_score), on_cpu, 1e-11)

    of_models, of_estimates, on_one_device = [], [], replicates._on_one_device

    def counted(job):
        refit_models, estimate = on_one_device(job)
        return (
            lambda indices: of_models.append(len(indices)) or refit_models(indices),
            lambda resampled: of_estimates.append(len(resampled.status)) or estimate(resampled),
        )

    monkeypatch.setattr(replicates, "_on_one_device", counted)
    with ThreadPoolExecutor(1) as workers:
        assert_allclose(fit.bootstrap(40, executor=workers).draws, draws, atol=1e-12, rtol=0)
    assert sum(of_models) == sum(of_estimates) == 40


class Lowered(Exception):
    """Stops a call at its program, which is then not compiled for this machine."""


def test_the_programs_lower_for_a_card_without_the_host(fit, monkeypatch):
    cox = drtl.fit("Surv(time, died) ~ x + age", *followed_pair())
    tasks = {result: resampling.make_task(result._analysis, "multinomial", 0) for result in (fit, cox)}
    monkeypatch.setattr(plan, "this_device", lambda: CARD)
    calls = []

    def stop(call, effort):
        calls.append(call)
        raise Lowered

    monkeypatch.setattr(compiler, "program_for", stop)
    monkeypatch.setattr(compiler, "start", lambda call, effort: calls.append(call))
    for result, task in tasks.items():
        problem, solutions = result._analysis.solved
        samples = result._analysis.prepared.samples
        for stage, *arguments in [
            (programs.solve_nuisance, problem.density_ratio, samples, solutions.eta.params),
            (programs.solve_nuisance, *problem.covariate_model.components, samples, solutions.gamma[0].params),
            (programs.solve_beta, problem, samples, solutions.params),
            (programs.sandwich, problem, samples, solutions),
        ][2 * (result is cox) :]:
            with pytest.raises(Lowered):
                stage(*arguments)
        replicates.anticipate(task, samples, 500)

    assert len(calls) == 10
    for call in calls:
        program = jax.jit(lambda *leaves, call=call: jax.tree.leaves(jax.tree.unflatten(call.structure, leaves)()))
        with jax.enable_x64(True):
            exported = jax.export.export(program, platforms=["cuda"])(*call.leaves)
        text = exported.mlir_module()
        assert exported.platforms == ("cuda",) and "stablehlo.while" in text
        assert not re.search("callback|outfeed|infeed|stablehlo.(send|recv)|lapack", text)


@pytest.mark.parametrize("rows", [1500, 100_000, 1_000_000])
def test_a_users_score_takes_few_trips_of_a_fixed_loop(rows):
    table = padding.pack([np.zeros(rows)], [], np.ones(rows))
    floats = 4 * 32 + 4 * 11**2
    on_card, on_cpu = (plan.in_blocks(table, floats, device) for device in (CARD, plan.Device(True, 8e9)))
    assert on_card.whole and on_card.capacity % on_card.block == 0 and on_card.capacity // on_card.block <= 16
    assert not on_cpu.whole and on_cpu.block == 256


@pytest.mark.parametrize("replicates", [200, 500, 1025, 2000, 100_000])
@pytest.mark.parametrize(("cards", "shared"), [(1, False), (1, True), (2, True), (8, False)])
@pytest.mark.parametrize("rows", [4096, 262_144])
def test_few_lanes_are_wasted(replicates, cards, shared, rows):
    chunks = plan.chunks(replicates, rows, 4, 11, 1000, CARD._replace(copies=cards), 1, shared)
    at_once = chunks.lanes * cards
    assert chunks.batch % at_once == 0 and math.ceil(replicates / at_once) * at_once < 1.1 * replicates
    assert rows / chunks.block <= 64 and 8 * 3 * rows * chunks.lanes < 1e9
