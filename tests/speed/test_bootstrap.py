"""The bootstrap's replicates, intervals and failures."""

import _thread
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, followed_pair, mixed, pooled_arrays, resample_counts, tables_of

import drtl_jax as drtl
from benchmarks import baselines
from drtl_jax.core import bootstrap
from drtl_jax.engine.sampling import resampling
from drtl_jax.speed import parallel


@pytest.fixture(scope="module")
def boot(fit):
    return fit.bootstrap(2000)


def test_a_replicate_is_a_refit_on_its_resample(fit, boot, frames):
    for index in (0, 33, 1999):
        counts = resample_counts(fit, index)
        assert_allclose(counts[0], counts[0].round(), atol=1e-9)
        expected = baselines.numpy_dr(*pooled_arrays(*frames), counts=np.concatenate(counts))[1]
        assert_allclose(boot.draws.loc[index, ["x", "Intercept", "z2", "z3"]], expected, atol=1e-7)


def test_the_written_out_cipher_is_jaxs():
    positions = np.r_[np.arange(100), 2**31 - 1, 2**32 - 1].astype(np.uint32)
    for seed in (0, 1, 2**31 - 1):
        key = jax.random.fold_in(jax.random.key(seed), 7)
        expected = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, positions))
        assert np.array_equal(np.transpose(bootstrap.folded_in(key, positions)), expected)


def test_a_start_that_is_of_no_use_changes_no_draw(fit, boot, monkeypatch):
    make_task = resampling.make_task

    def with_undefined_starts(*arguments):
        task = make_task(*arguments)
        undefined = jax.tree.map(lambda rows: np.nan * rows, task.estimation.influence)
        return task._replace(estimation=task.estimation._replace(influence=undefined))

    monkeypatch.setattr(resampling, "make_task", with_undefined_starts)
    assert_allclose(fit.bootstrap(70).draws, boot.draws[:70], atol=1e-8, rtol=0)  # as releases are pinned


def test_every_row_is_drawn_equally_often(fit):
    counts = np.array([resample_counts(fit, index)[0] for index in range(300)])
    assert np.abs(counts.mean(axis=0) - 1).max() < 5 / np.sqrt(300)
    assert_allclose([counts.var(), np.mean(counts == 0)], [1, np.exp(-1)], rtol=0.02)


@pytest.mark.parametrize("weights", ["multinomial", "bayesian", "multiplier"])
def test_standard_errors_match_the_sandwich(fit, weights):
    boot = fit.bootstrap(2000, seed=1, weights=weights)
    assert boot.failed == 0 and weights in boot.summary()
    assert_allclose(boot.bse, fit.bse, rtol=0.07)
    assert_allclose(boot.draws.corr(), fit.cov_params() / np.outer(fit.bse, fit.bse), atol=0.07)
    assert_allclose(fit.bootstrap(10, seed=1, weights=weights).draws, boot.draws[:10], atol=1e-12, rtol=0)


@pytest.mark.parametrize("method", ["iw", "imp"])
def test_single_model_methods(frames, method):
    fit = drtl.fit(FORMULA, *frames, method=method)
    resampled = (f.loc[f.index.repeat(c.round())] for f, c in zip(frames, resample_counts(fit, 3), strict=True))
    assert_allclose(fit.bootstrap(4).draws.loc[3], drtl.fit(FORMULA, *resampled, method=method).params, atol=1e-7)


def test_replicates_depend_on_seed_and_index_alone(fit, boot):
    assert_allclose(fit.bootstrap(70, memory=1).draws, boot.draws[:70], atol=1e-12, rtol=0)
    with ThreadPoolExecutor(3) as pool:
        assert fit.bootstrap(70, executor=pool).draws.equals(boot.draws[:70])
    assert not np.isin(fit.bootstrap(70, seed=1).draws, boot.draws).any()


def test_chunks_of_unlike_widths_change_no_draw():
    fit = drtl.fit("Surv(time, died) ~ x + age", *followed_pair(), horizon=700)
    narrow_within_wide = fit.bootstrap(150).draws
    assert_allclose(fit.bootstrap(21, memory=12).draws, narrow_within_wide[:21], atol=1e-12, rtol=0)
    with ThreadPoolExecutor(3) as pool:
        assert fit.bootstrap(150, executor=pool).draws.equals(narrow_within_wide)


def test_intervals(fit, boot):
    low, high = np.quantile(boot.draws, [0.05, 0.95], axis=0)
    assert_allclose(boot.conf_int(0.1, "percentile").T, [low, high])
    assert_allclose(boot.conf_int(0.1, "basic").T, [2 * fit.params - high, 2 * fit.params - low])
    assert_allclose(boot.conf_int()["conf_high"], fit.params + 1.959964 * boot.bse, rtol=1e-6)
    band = boot.conf_int(0.1, "simultaneous")
    assert_allclose(((boot.draws > band.conf_low) & (boot.draws < band.conf_high)).all(axis=1).mean(), 0.9, atol=1e-3)
    assert_allclose(boot.tidy(True, 0.1, "percentile")["conf_low"], np.exp(low))


@pytest.mark.filterwarnings("ignore:Few units carry")
def test_failed_replicates_are_counted_and_left_out(frames):
    frames = [f.assign(z3=1 * f.index.isin([f.y.idxmin(), f.y.idxmax()])) for f in frames]
    fit = drtl.fit(FORMULA, *frames)
    with (
        pytest.warns(drtl.DrtlWarning, match="For 'z3', .* which is the sandwich"),  # the survivors vary too little
        pytest.warns(drtl.DrtlWarning, match=r"of 1,000 bootstrap replicates failed"),
    ):
        boot = fit.bootstrap(1000)
    assert 400 < boot.failed < 900 and len(boot.draws) == 1000 - boot.failed
    assert boot.draws["z3"].abs().max() < 10
    for index in boot.draws.index[:20]:  # both of the target's rows must be there for a finite coefficient
        assert resample_counts(fit, index)[1][frames[1].z3 == 1].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 1}, "at least 2"),
        ({"seed": -1}, "seed"),
        ({"weights": "wild"}, "'bayesian'"),
        ({"memory": 0.01}, "One replicate needs"),
        ({"executor": 4}, "Executor"),
        ({"executor": ProcessPoolExecutor(1, get_context("fork"))}, "spawn"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(drtl.DataError, match=message):
        fit.bootstrap(**options)


def test_progress_goes_to_stderr(fit, boot, monkeypatch, capsys):
    monkeypatch.setattr(parallel, "PROGRESS_DELAY", 0)
    fit.bootstrap(64, progress=True)
    printed = capsys.readouterr()
    assert "/64" in printed.err and printed.out == ""


def test_an_interrupt_cancels_the_rest(request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    started = []

    def work(batch):
        started.append(batch)
        if batch.start == 2:
            _thread.interrupt_main()
        time.sleep(0.02)

    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as pool:
        parallel.gather(pool, work, parallel.split(range(2000), 1), lambda count: None)
    assert len(started) < 2000


def test_nothing_in_the_program_can_deadlock_or_leave_the_device(fit):
    with jax.enable_x64(True):
        task = resampling.make_task(fit._analysis, "multinomial", 0)
        first = jax.jit(bootstrap.refit_all_models).lower(task.resampling, tables_of(fit), np.arange(32))
        second = jax.jit(bootstrap.estimate_all).lower(task.estimation, tables_of(fit), first.out_info)
    assert "custom_call" not in first.as_text() + second.as_text()


def test_several_devices_give_the_same_draws(boot, tmp_path):
    code = """
import sys, jax, numpy as np, drtl_jax as drtl
drtl.enable_compilation_cache(sys.argv[2])
fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
assert jax.device_count() == 3
np.save(sys.argv[1], fit.bootstrap(200).draws)
"""
    command = [sys.executable, "-c", code, tmp_path / "draws.npy", tmp_path / "cache"]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True)
    assert_allclose(np.load(tmp_path / "draws.npy"), boot.draws[:200], atol=1e-12, rtol=0)
    assert any((tmp_path / "cache").iterdir()) and (tmp_path / "cache").stat().st_mode & 0o077 == 0


def test_a_dask_cluster_gives_the_same_draws_when_a_worker_dies(frames):
    distributed = pytest.importorskip("distributed")
    fit = drtl.fit(FORMULA, *frames, method="iw", score=lambda beta, y, row: row * (y - jax.nn.sigmoid(row @ beta)))
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        sent, submit = [], client.submit
        client.submit = lambda f, *args, **more: (
            sent.extend(a for a in args if isinstance(a, bytes)) or submit(f, *args, **more)
        )
        running = background.submit(fit.bootstrap, 640, executor=client.get_executor())
        while not running.done() and not (
            busy := [w for w, tasks in client.processing().items() if "_on_worker" in str(tasks)]
        ):
            time.sleep(0.05)
        (victim,) = (nanny for nanny in cluster.workers.values() if nanny.worker_address == busy[0])
        os.kill(victim.pid, 9)
        assert not running.done()
        assert running.result(300).draws.equals(fit.bootstrap(640).draws)
        assert len(sent) == 1, "the data go out once, and not with every batch"


def test_the_general_path_with_a_chain_and_a_term_in_x():
    source, target = mixed()
    formula, options = "y ~ flag + I(x**2) + z2", {"score": drtl.scores.probit()}
    fit = drtl.fit(formula, source, target, **options)
    resampled = (
        f.loc[f.index.repeat(c.round())] for f, c in zip((source, target), resample_counts(fit, 1), strict=True)
    )
    assert_allclose(fit.bootstrap(2).draws.loc[1], drtl.fit(formula, *resampled, **options).params, atol=1e-6)
