"""`fit.save` and `drtl.load`."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, with_groups

import drtl_jax as drtl
from drtl_jax.cli.main import main
from drtl_jax.results.saving import document

# Written from `surveyed()` when the format was new, and never rewritten.
VERSION_1 = Path(__file__).with_name("saved") / "version-1.json"


def surveyed():
    """Simulated, with a design and a term that is not estimable."""
    source, target = (f.assign(psu=np.arange(len(f)) % 25) for f in with_groups(drtl.datasets.simulated(), "abcd"))
    with pytest.warns(drtl.DrtlWarning, match="Set aside"):
        return drtl.fit(
            "y ~ x + g + z2", source, target[target.g != "c"], survey=drtl.Survey(cluster="psu", shared_clusters=False)
        )


def without_errors():
    from sklearn.linear_model import LogisticRegression

    ratio = drtl.LearnedRatio(LogisticRegression())
    with pytest.warns(drtl.DrtlWarning, match="standard error"):
        return drtl.fit(FORMULA, *drtl.datasets.simulated(), method="iw", density_ratio=ratio)


def imputed():
    return drtl.fit(FORMULA, *drtl.datasets.simulated(), method="imp")


def tables(result):
    yield from (result.params, result.bse, result.pvalues, result.integration_error, result.cov_params())
    yield from (result.conf_int(0.1), result.tidy(True), result.contrast("0.3 * x - z2 / 7 + Intercept = 1"))
    yield result.transform(lambda b: b["x"] / b["z2"])


@pytest.mark.parametrize("make", [surveyed, imputed, without_errors])
def test_a_loaded_result_equals_the_fit(make, tmp_path):
    fit, path = make(), tmp_path / "fit.json"
    fit.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = drtl.load(path)
    for got, expected in zip(tables(loaded), tables(fit), strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(got), pd.DataFrame(expected), check_exact=True)
    assert loaded.summary() == fit.summary() and loaded._repr_html_() == fit._repr_html_()
    for name in ("method", "formula", "missing_covariates", "n_source", "n_target", "df", "effective_sample_size"):
        assert getattr(loaded, name) == getattr(fit, name)
    if make is without_errors:
        with pytest.raises(drtl.DataError, match="standard error"):
            loaded.wald_test("x")
    else:
        assert loaded.wald_test("x = 1, z2") == fit.wald_test("x = 1, z2")
    pickle.loads(pickle.dumps(loaded)).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == path.read_bytes()


def test_version_1_still_loads():
    loaded, raw = drtl.load(VERSION_1), json.loads(VERSION_1.read_text())
    assert_allclose(loaded.cov_params(), surveyed().cov_params(), rtol=1e-6)
    assert loaded.df == 24 and np.isnan(loaded.params["g[T.c]"]) and loaded.warnings[0].startswith("Set aside")
    expected = stats.t.interval(0.95, 24, raw["estimates"][1], raw["covariance"][1][1] ** 0.5)
    assert_allclose(loaded.conf_int().loc["x"], expected)
    with pytest.raises(drtl.DataError, match="not estimable"):
        loaded.contrast("g[T.c]")


@pytest.mark.parametrize("name", ["bootstrap", "diagnostics", "predict", "marginal_effects", "report", "influence"])
def test_what_needs_rows_says_to_refit(name):
    loaded = drtl.load(VERSION_1)
    with pytest.raises(drtl.DataError, match=f"{name} needs the rows.*Refit"):
        getattr(loaded, name)
    assert not hasattr(loaded, name) and not hasattr(loaded, "nonsense")


def edited(tmp_path, **fields):
    path = tmp_path / "edited.json"
    path.write_text(json.dumps(json.loads(VERSION_1.read_text()) | fields))
    return path


def covariance_with(*entries):
    matrix = json.loads(VERSION_1.read_text())["covariance"]
    for row, column, value in entries:
        matrix[row][column] = value
    return matrix


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"format_version": 3, "terms": None}, "version 3.*Upgrade"),
        ({"format_version": True}, "'format_version'"),
        ({"format": "other"}, "'format'"),
        ({"method": ["dr"]}, "'method'"),
        ({"df": 0}, "'df'"),
        ({"n_source": 1.5}, "'n_source'"),
        ({"facts": {"Model": 1}}, "'facts'"),
        ({"warnings": "text"}, "'warnings'"),
        ({"terms": list("aabcde")}, "'terms'"),
        ({"estimates": [1.0]}, "6 numbers"),
        *(({"estimates": [bad, 1, 1, None, 1, 1]}, "6 numbers") for bad in ("1", True, np.nan, np.inf, 10**400)),
        ({"estimates": [None] * 6}, "null for the same"),
        ({"covariance": [[1.0]] * 6}, "6 lists"),
        ({"covariance": covariance_with((0, 1, None))}, "null for just"),
        ({"covariance": covariance_with((0, 0, -1))}, "semidefinite"),
        ({"covariance": covariance_with((0, 1, 0))}, "symmetric"),
        ({"covariance": covariance_with((0, 1, 9), (1, 0, 9))}, "semidefinite"),
    ],
)
def test_bad_fields_are_refused(fields, message, tmp_path):
    with pytest.raises(drtl.DataError, match=message):
        drtl.load(edited(tmp_path, **fields))


def test_new_fields_are_ignored_and_the_formula_is_only_text(tmp_path):
    assert "y ~ I(1 / 0" in drtl.load(edited(tmp_path, later=1, formula="y ~ I(1 / 0")).formula


def test_other_files_are_refused(tmp_path, monkeypatch, capsys):
    path = tmp_path / "file.json"
    for content in (b"", b"[]", b"{}", b"[" * 100_000, pickle.dumps(1), VERSION_1.read_bytes()[:-20]):
        path.write_bytes(content)
        with pytest.raises(drtl.DataError, match="damaged"):
            drtl.load(path)
    assert main(["demo", "--json"]) == 0
    path.write_text(capsys.readouterr().out)
    with pytest.raises(drtl.DataError, match="--json output"):
        drtl.load(path)
    for absent in (tmp_path, tmp_path / "absent.json"):
        with pytest.raises(drtl.DataError, match="no file"):
            drtl.load(absent)
    loaded = drtl.load(VERSION_1)
    monkeypatch.setattr(document, "MOST_BYTES", 100)
    for call in (drtl.load, loaded.save):
        with pytest.raises(drtl.DataError, match="limit of 100 bytes"):
            call(path)


def test_a_failed_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit.json"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(drtl.DataError, match="No space"):
        fit.save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_version_2_of_a_pooled_fit_still_loads():
    """The interval is worked out here from the file's own numbers."""
    path = VERSION_1.with_name("version-2.json")
    fields = json.loads(path.read_text())
    share = fields["between"][2][2] / fields["covariance"][2][2]
    row = drtl.load(path).tidy().iloc[2]
    assert (fields["format_version"], row.term, row.estimate) == (2, "z2", fields["estimates"][2])
    assert row.df == pytest.approx((fields["copies"] - 1) / share**2)
    assert row.conf_high - row.estimate == pytest.approx(stats.t.ppf(0.975, row.df) * row.std_error)


@pytest.mark.parametrize(
    "change", [{"copies": 1}, {"between": None}, {"between": np.eye(4).tolist()}, {"term_df": [1, 1, 0, 1]}]
)
def test_damaged_fields_of_version_2_are_refused(change, tmp_path):
    fields = json.loads(VERSION_1.with_name("version-2.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(fields | change))
    with pytest.raises(drtl.DataError, match=f"damaged.*'{next(iter(change))}'"):
        drtl.load(tmp_path / "fit.json")
