"""A program follows the caller's JAX settings, whether it is new, in memory, on disk or run by a worker."""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import FORMULA, assert_same_fit

import drtl_jax as drtl
from drtl_jax.core import linalg
from drtl_jax.core.integration import random_key
from drtl_jax.speed import cluster, compiler, parallel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DRTL_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "_programs", OrderedDict())
    return tmp_path / "programs"


@contextlib.contextmanager
def seed_offset(offset):
    before = jax.config.jax_random_seed_offset
    jax.config.update("jax_random_seed_offset", offset)
    try:
        yield
    finally:
        jax.config.update("jax_random_seed_offset", before)


def seed_in_key():
    key = compiler.run(compiler.Call.of(random_key, np.int64(1)))
    return int(np.asarray(jax.random.key_data(key))[1])


def invert():
    assert_allclose(compiler.run(compiler.Call.of(linalg.inverse, 4 * np.eye(2))), np.eye(2) / 4)


@pytest.mark.parametrize("internals", [parallel.JAX_INTERNALS, None], ids=["private names", "public names only"])
def test_a_seed_offset_has_its_own_program(folder, monkeypatch, internals):
    monkeypatch.setattr(parallel, "JAX_INTERNALS", internals)
    monkeypatch.setattr(parallel, "_switches", parallel._switches.__wrapped__)
    with seed_offset(5):
        assert seed_in_key() == 6
    assert seed_in_key() == 1

    compiler._programs.clear()
    monkeypatch.setattr(compiler, "_lower", lambda call: pytest.fail("the program on disk was not used"))
    assert seed_in_key() == 1
    with seed_offset(5):
        assert seed_in_key() == 6


def test_a_damaged_entry_is_traced_again_in_the_callers_context(folder):
    with jax.numpy_rank_promotion("warn"):
        invert()
        (entry,) = folder.iterdir()
        entry.write_bytes(b"")
        compiler._programs.clear()
        seen = []
        lower = compiler._lower

        def watched(call):
            seen.append(jax.numpy_rank_promotion.value)
            return lower(call)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(compiler, "_lower", watched)
            invert()
            invert()
    assert seen == ["warn"]


def test_a_compiler_option_has_its_own_entry(folder):
    invert()
    compiler._programs.clear()
    before = jax.config.jax_optimization_level
    jax.config.update("jax_optimization_level", "O1")
    try:
        invert()
    finally:
        jax.config.update("jax_optimization_level", before)
    assert len(list(folder.iterdir())) == 2


def test_a_context_that_cannot_be_described_stays_in_memory(folder):
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()[:1]), ("rows",))):
        invert()
    assert not folder.exists()
    invert()
    assert len(compiler._programs) == 2 and len(list(folder.iterdir())) == 1


def settings_seen(*_):
    return jax.threefry_partitionable.value, str(jax.default_device.value), jax.enable_x64.value


@pytest.mark.parametrize("enabled", [True, False])
def test_tracing_leaves_the_collector_as_it_was_even_if_it_fails(enabled, request):
    def fails(_):
        raise ArithmeticError

    request.addfinalizer(gc.enable)
    (gc.enable if enabled else gc.disable)()
    with pytest.raises(ArithmeticError):
        compiler.run(compiler.Call.of(fails, 1.0))
    assert gc.isenabled() == enabled


def test_workers_take_the_callers_settings():
    dataframe = pytest.importorskip("dask.dataframe")
    partitions = cluster.Partitions(dataframe.from_pandas(pd.DataFrame({"y": [0, 1]}), npartitions=2))
    device = jax.devices()[0]
    expected = (False, str(device), True)
    with ThreadPoolExecutor(1) as pool:
        with jax.threefry_partitionable(False), jax.default_device(device):
            workers = parallel.Workers(pool)
            assert workers.ask(settings_seen) == expected
            assert workers.map(settings_seen, None, [range(1)], lambda count: None) == [expected]
            assert parallel.on_threads(settings_seen, [0]) == [expected]
            assert partitions.map(settings_seen) == [expected, expected]
            sent = pickle.loads(pickle.dumps(parallel.Settings.of_this_thread()))
        assert pool.submit(settings_seen).result() == (True, "None", False)
    assert sent._replace(process="another").run(settings_seen) == (False, "None", True)


def test_the_default_device_holds_with_a_cold_cache_and_a_warm_one(folder):
    script = """
import sys, jax, numpy as np
from drtl_jax.core import linalg
from drtl_jax.speed import compiler
from drtl_jax.speed import padding
from drtl_jax.speed import parallel
from drtl_jax.speed import plan
if sys.argv[1] == "warm":
    compiler._lower = None
first, second = jax.devices()
with jax.enable_x64(True):
    call = compiler.Call.of(linalg.inverse, jax.device_put(np.eye(2)))  # as a table that an earlier fit has left
assert compiler.run(call).devices() == {first} and plan.this_device().copies == 2
with jax.default_device(second):
    assert compiler.run(call).devices() == {second} and plan.this_device().copies == 1
    assert parallel.on_threads(lambda _: compiler.run(call).devices(), [0]) == [{second}]
    assert padding.pack([np.ones(3000)], [], np.ones(3000)).columns.devices() == {second}
with jax.default_device("cpu"):
    assert compiler.run(call).devices() == {first} and plan.this_device().copies == 2
"""
    for cache in ("cold", "warm"):
        subprocess.run([sys.executable, "-c", script, cache], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
    assert len(list(folder.iterdir())) == 3


def test_disable_jit_compiles_the_same_program(folder, compiled):
    with jax.disable_jit():
        invert()
    invert()
    assert len(compiled) == 1


def test_a_fit_and_its_bootstrap_under_disable_jit(frames, monkeypatch):
    """Programs of different effort differ in the last bit, so both fits are made here, with no earlier work."""
    fit = drtl.fit(FORMULA, *frames)
    draws = fit.bootstrap(40).draws
    monkeypatch.setattr(compiler, "_spent", {})
    with jax.disable_jit():
        again = drtl.fit(FORMULA, *frames)
        assert_array_equal(again.bootstrap(40).draws, draws)
    assert_same_fit(again, fit, 1e-12)
