"""The command line."""

import json
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose
from support import FORMULA

import drtl_jax as drtl
from drtl_jax.cli.main import main


@pytest.fixture
def files(frames, tmp_path):
    paths = [str(tmp_path / name) for name in ("source.csv", "target.csv")]
    for frame, path in zip(frames, paths, strict=True):
        frame.to_csv(path, index=False)
    return paths


def test_fit_as_json(fit, files, capsys):
    assert main(["fit", FORMULA, *files, "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["coefficients"]
    assert list(rows[0]) == ["term", "estimate", "std_error", "p_value", "conf_low", "conf_high"]
    assert_allclose([row["estimate"] for row in rows], fit.params)


def test_demo(fit, capsys):
    assert main(["demo"]) == 0
    assert fit.summary() in capsys.readouterr().out


def test_a_mistake_gives_a_message(files, capsys):
    assert main(["fit", FORMULA, *reversed(files)]) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and "swapped" in printed.err


def test_bootstrap(fit, files, capsys):
    assert main(["fit", FORMULA, *files, "--json", "--bootstrap", "50"]) == 0
    rows = json.loads(capsys.readouterr().out)["coefficients"]
    assert_allclose([row["std_error"] for row in rows], fit.bootstrap(50).bse)


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "drtl_jax", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "usage: drtl" in done.stdout and "drtl_jax" in imported and not imported & {"jax", "pandas", "numpy"}


def test_a_cache_that_others_can_write_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(drtl.DataError, match="Other users"):
        drtl.enable_compilation_cache(tmp_path)
