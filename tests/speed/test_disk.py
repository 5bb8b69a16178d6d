"""Programs on disk: private, bounded, free of data, and never worse than a compilation."""

import os
import subprocess
import sys
import time
from collections import OrderedDict
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA

import drtl_jax as drtl
from drtl_jax import cache
from drtl_jax.core import linalg
from drtl_jax.speed import compiler, disk, notice


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DRTL_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "_programs", OrderedDict())
    return tmp_path / "programs"


def as_in_a_new_process(size=2, function=linalg.inverse):
    compiler._programs.clear()
    assert_allclose(compiler.run(compiler.Call.of(function, 4 * np.eye(size))), np.eye(size) / 4)


def test_a_kept_program_is_loaded_without_tracing(folder, compiled):
    as_in_a_new_process()
    (entry,) = folder.iterdir()
    assert len(compiled) == 1 and (folder.stat().st_mode | entry.stat().st_mode) & 0o077 == 0
    as_in_a_new_process()
    assert len(compiled) == 1


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-100], lambda b: b[:5000] + b"!" + b[5001:]])
def test_a_damaged_entry_is_compiled_again(folder, compiled, damage):
    as_in_a_new_process()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    as_in_a_new_process()
    as_in_a_new_process()
    assert len(compiled) == 2


def test_other_code_or_another_processor_finds_nothing(folder, compiled, monkeypatch):
    as_in_a_new_process()
    monkeypatch.setattr(disk, "_environment", disk._environment.__wrapped__)
    monkeypatch.setattr(disk, "_processor", lambda: "another")
    as_in_a_new_process()
    assert len(compiled) == 2


@pytest.mark.parametrize("fault", ["turned off", "full", "not a folder", "a user's function"])
def test_nothing_is_kept(folder, monkeypatch, fault):
    def full(*_):
        raise OSError(28, "No space left on device")

    if fault == "turned off":
        monkeypatch.setenv("DRTL_NO_CACHE", "1")
    elif fault == "full":
        monkeypatch.setattr(type(folder), "replace", full)
    elif fault == "not a folder":
        folder.touch()
    as_in_a_new_process(function=(lambda matrix: matrix / 16) if fault == "a user's function" else linalg.inverse)
    assert not list(folder.glob("*"))


def test_a_folder_that_others_can_write_to_is_not_used(folder, compiled):
    as_in_a_new_process()
    folder.chmod(0o777)
    as_in_a_new_process()
    as_in_a_new_process(size=3)
    assert len(compiled) == 3 and len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("refused", ["stat", "open"])
def test_an_unreadable_folder_costs_a_compilation(folder, compiled, monkeypatch, refused):
    as_in_a_new_process()
    owner = os if refused == "stat" else Path
    allowed = getattr(owner, refused)

    def refuse(path, *arguments, **options):
        if str(path).startswith(str(folder)):
            raise PermissionError(13, "Permission denied")
        return allowed(path, *arguments, **options)

    monkeypatch.setattr(owner, refused, refuse)
    as_in_a_new_process()
    assert len(compiled) == 2


@pytest.mark.parametrize("fault", ["raises", "gives a tilde", "gives too long a name"])
def test_no_home_costs_a_compilation(folder, compiled, monkeypatch, fault):
    def user_cache_dir(name):
        if fault == "raises":
            raise RuntimeError("Could not determine home directory.")
        return "~/.cache" if fault == "gives a tilde" else "x" * 5000

    monkeypatch.delenv("DRTL_CACHE_DIR")
    monkeypatch.chdir(folder.parent)
    monkeypatch.setattr(cache.platformdirs, "user_cache_dir", user_cache_dir)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # as it does for an unknown user
    as_in_a_new_process()
    assert len(compiled) == 1 and not list(folder.parent.iterdir())


def test_a_chosen_folder_that_cannot_be_made_is_refused(folder):
    folder.touch()
    with pytest.raises(drtl.DataError, match="cannot be used"):
        drtl.enable_compilation_cache(folder)


def test_on_windows_only_the_users_profile_is_trusted(folder, compiled, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.setattr(Path, "home", lambda: folder.parent)
    as_in_a_new_process()
    as_in_a_new_process()
    assert len(compiled) == 1

    profile = folder.parent / "profile"
    profile.mkdir()
    monkeypatch.setattr(Path, "home", lambda: profile)
    as_in_a_new_process()
    as_in_a_new_process(size=3)
    assert len(compiled) == 3 and len(list(folder.iterdir())) == 1

    (profile / "link").symlink_to(folder)
    assert not cache.is_private(profile / "link")
    with pytest.warns(drtl.DrtlWarning, match="outside your user profile"):
        drtl.enable_compilation_cache(folder)
    assert jax.config.jax_compilation_cache_dir != str(folder)


def test_the_least_recently_used_go_first(folder, monkeypatch):
    as_in_a_new_process()
    (old,) = folder.iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setattr(disk, "MOST_BYTES", 1.8 * old.stat().st_size)
    as_in_a_new_process(size=3)
    assert not old.exists() and len(list(folder.iterdir())) == 1


def test_two_processes_at_once_leave_programs_without_data(folder, compiled, monkeypatch):
    monkeypatch.setenv("JAX_NUMPY_RANK_PROMOTION", jax.config.jax_numpy_rank_promotion)  # it is part of the key
    code = """
import drtl_jax as drtl
frames = [f.rename(columns={"z2": "secret_name"}).assign(z3=f.z3 + 1234.5678) for f in drtl.datasets.simulated()]
frames[0].loc[0, "z3"] = 1234.5678
drtl.fit("y ~ x + secret_name + z3", *frames, method="iw")
"""
    processes = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert {entry.suffix for entry in folder.iterdir()} == {".program"}
    kept = b"".join(entry.read_bytes() for entry in folder.iterdir())
    assert b"secret_name" not in kept and np.float64(1234.5678).tobytes() not in kept

    fit = drtl.fit(FORMULA, *drtl.datasets.simulated(), method="iw")
    assert compiled == [] and np.isfinite(fit.bse).all()


@pytest.mark.parametrize("watching", [True, False])
def test_a_long_compilation_is_announced_once(monkeypatch, capsys, watching):
    monkeypatch.setattr(notice, "DELAY", 0)
    monkeypatch.setattr(notice, "_wait", notice._Wait())
    monkeypatch.setattr(notice, "someone_is_watching", lambda: watching)
    monkeypatch.setattr(notice, "_PAUSE", 60)
    for _ in range(2):
        with notice.compiling():
            time.sleep(0.2)
    assert capsys.readouterr().err.count("compiling") == watching


def test_a_program_from_jaxs_own_cache_is_not_kept_without_its_code(tmp_path):
    script = """
import shutil, numpy as np, drtl_jax as drtl
from drtl_jax.core import linalg
from drtl_jax.speed import compiler
folder = drtl.enable_compilation_cache().parent / "programs"
for kept in (1, 0):
    compiler._programs.clear()
    compiler.run(compiler.Call.of(linalg.inverse, np.eye(2)))
    assert len(list(folder.glob("*.program"))) == kept
    shutil.rmtree(folder, ignore_errors=True)
"""
    environment = os.environ | {"DRTL_CACHE_DIR": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0


def test_a_long_session_keeps_only_the_programs_used_last(monkeypatch):
    monkeypatch.setattr(compiler, "_programs", OrderedDict())
    monkeypatch.setattr(compiler, "_MOST_PROGRAMS", 2)
    first, second, third = (compiler.Call.of(_doubled, np.ones(size)) for size in (1, 2, 3))
    for call in (first, second, first, third):
        assert np.asarray(compiler.run(call)).sum() == 2 * len(call.leaves[0])
    assert [key for key, _ in compiler._programs] == [first.key, third.key]


def _doubled(values):
    return 2 * values
