"""A sample in Dask partitions gives the fit that it gives in memory."""

import decimal
import json
import os
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from support import FORMULA, assert_same_fit, logistic_score

import drtl_jax as drtl
from drtl_jax.cli import folders
from drtl_jax.cli.main import main
from drtl_jax.data.formula import evaluation, parsing
from drtl_jax.data.study import partition_transforms, partitions
from drtl_jax.engine.stages.reading import read_study
from drtl_jax.options import Options
from drtl_jax.speed import compiler


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr(partitions, "PILOT_ROWS", 200)


def in_parts(rows):
    """Four partitions of uneven sizes, one of them empty."""
    edges = [0, 100, 100, len(rows) // 2, len(rows)]
    return dd.from_map(lambda at: rows.iloc[edges[at] : edges[at + 1]], range(4), meta=rows.iloc[:0])


def assert_equal_fits(found, expected):
    assert list(found.params.index) == list(expected.params.index)
    assert (abs(found.params - expected.params) < 1e-6 * expected.bse).all()
    assert_allclose(found.bse, expected.bse, rtol=1e-6)
    assert (found.n_source, found.n_target, found.df) == (expected.n_source, expected.n_target, expected.df)


def with_a_rare_level(frames):
    """In the target, it is in four rows of the first partition."""
    source, target = frames
    rare = [*target.index[target.y == 0][1:3], *target.index[target.y == 1][1:3]]
    groups = np.array(["a", "b", "rare"])
    return source.assign(g=groups[source.index % 3]), target.assign(
        g=np.where(target.index.isin(rare), "rare", groups[target.index % 2])
    )


@pytest.mark.filterwarnings("ignore:Few units carry")
def test_on_a_cluster_that_loses_a_worker(frames, tmp_path):
    source, target = with_a_rare_level(frames)
    formula, passes = FORMULA + " + g", tmp_path / "passes"

    def dying_once(rows):
        if len(rows) == 100:
            with passes.open("a") as file:
                file.write(".")
            if passes.read_text() == "...":  # in the first pass of Newton's method
                os._exit(1)
        return rows

    lazy = in_parts(target)
    lazy = lazy.map_partitions(dying_once, meta=lazy._meta)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        first_workers = set(client.run(os.getpid).values())
        found = drtl.fit(formula, source, lazy)
        client.wait_for_workers(2)
        assert set(client.run(os.getpid).values()) != first_workers
        # The means, Newton's step, ξ and the covariance.
        assert max(client.run(lambda: len(compiler._programs)).values()) <= 4
    assert_equal_fits(found, drtl.fit(formula, source, target))
    assert len(passes.read_text()) <= 11 and "pilot of" in " ".join(found.summary().split())


def test_both_samples_with_weights_gaps_and_marginal_effects(frames):
    source, target = (rows.assign(w=1.0 * (rows.index % 4), high=1 * (rows.z3 > 0)) for rows in frames)
    source, target = source.assign(x=np.where(source.x > 1, "yes", "no")), target.assign(x=np.nan)
    target.loc[5, "z2"] = np.nan
    formula = "y ~ x * high + center(z2)"
    options = {"survey": drtl.Survey("w", subpopulation="z3 < 1.5"), "density_ratio": drtl.LogisticRatio()}
    fits = []
    for given in [(in_parts(source), in_parts(target)), (source, target)]:
        with pytest.warns(drtl.DrtlWarning, match="Dropped 1 of"):
            fits.append(drtl.fit(formula, *given, **options))
    assert_equal_fits(*fits)
    assert fits[0].effective_sample_size == pytest.approx(fits[1].effective_sample_size)
    pd.testing.assert_frame_equal(*(fit.marginal_effects("z2", by="high") for fit in fits), rtol=1e-6)
    assert_allclose(fits[0].bootstrap(20).draws, fits[1].bootstrap(20, weights="multiplier").draws, atol=1e-6)
    for refused in (
        fits[0].diagnostics,
        fits[0].sensitivity,
        lambda: fits[0].influence,
        lambda: fits[0].report("a.html"),
        lambda: fits[0].bootstrap(weights="bayesian"),
    ):
        with pytest.raises(drtl.DataError, match="needs the rows"):
            refused()


def test_a_users_score_with_each_rows_own_draws(frames):
    source, target = frames
    options = {"score": logistic_score, "integration": drtl.MonteCarlo(512), "method": "imp"}
    assert_equal_fits(
        drtl.fit(FORMULA, source, in_parts(target), **options), drtl.fit(FORMULA, source, target, **options)
    )


@pytest.mark.parametrize(
    "term",
    [
        "scale(z2)",
        "scale(z2, center=1)",
        "poly(z2, 3)",
        "bs(z2, df=6)",
        "bs(np.round(z2, 1), df=5)",
        "cr(z2, df=4)",
        "bs(center(x), df=5)",
    ],
)
@pytest.mark.parametrize("most_distinct", [100, 20_000])
def test_knots_and_centres_are_learned_over_all_partitions(frames, term, most_distinct, monkeypatch):
    monkeypatch.setattr(partition_transforms, "MOST_DISTINCT", most_distinct)
    source, target = frames
    state = read_study(f"y ~ x + {term}", in_parts(source), in_parts(target), Options()).rows.fixed.state
    rows = source if "(x)" in term else pd.concat([source, target])
    tree, columns = parsing.expression(term).syntax(), {name: rows[name].to_numpy() for name in rows}
    found, expected = (
        pd.DataFrame(evaluation.unwrapped(evaluation.evaluate(tree, columns, own))) for own in (state, {})
    )
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"stabilise": True}, "stabilise="),
        (FORMULA, {"cross_fit": drtl.CrossFit()}, "Cross-fitting"),
        (FORMULA, {"covariate_model": drtl.Tilting()}, "Tilting"),
        (FORMULA, {"density_ratio": drtl.KnownRatio("z2")}, "KnownRatio"),
        (FORMULA, {"survey": drtl.Survey(cluster="z2")}, "strata or clusters"),
        (FORMULA, {"survey": drtl.Survey(subpopulation=lambda rows: rows.z2 > 0)}, "not written as text"),
        (FORMULA, {"survey": drtl.Survey(subpopulation="z2 > z2.median()")}, "subpopulation"),
        (FORMULA, {"score": drtl.scores.huber()}, "default threshold"),
        ("Surv(z2, y) ~ x", {}, "A Cox model"),
        ("y ~ x + I(z2 - z2.mean())", {}, "depends on other rows"),
        ("y ~ x + always_events", {}, "has no coefficient"),
    ],
)
def test_what_needs_the_rows_is_refused_by_name(frames, formula, options, message):
    frames = [rows.assign(always_events=rows.y * rows.z2 > 1) for rows in frames]
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(formula, *map(in_parts, frames), **options)


def test_other_designs_and_changing_data_are_refused(frames):
    source, target = frames
    partly = source.assign(x=source.x.where(source.index % 2 == 0))
    for given in [(in_parts(partly),), ([source, source[1:]], in_parts(target))]:
        with pytest.raises(drtl.DataError, match="needs the rows in memory"):
            drtl.fit(FORMULA, *given)
    with pytest.raises(drtl.DataError, match="X in part of the target"), pytest.warns(drtl.DrtlWarning):
        drtl.fit(FORMULA, source, in_parts(partly))
    calls = iter(range(1000))
    shrinking = dd.from_map(lambda _: target.iloc[next(calls) :], [0], meta=target.iloc[:0])
    with pytest.raises(drtl.DataError, match="has changed during the fit"):
        drtl.fit(FORMULA, source, shrinking)


def test_the_command_leaves_a_parquet_folder_on_disk(frames, fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source, target = frames
    source.to_csv("source.csv", index=False)
    target.astype({"y": int}).to_parquet("target", partition_cols=["y"], index=False)
    Path("target/_temporary").mkdir()  # a writer's leftovers are not data, and a file needs no suffix
    target.to_parquet("target/_temporary/copy.parquet")
    next(Path("target/y=0").iterdir()).rename("target/y=0/000000_0")
    command = ["fit", FORMULA, "source.csv", "target", "--json"]
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.scheduler.n_tasks > 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["coefficients"])
    pd.testing.assert_frame_equal(found, fit.tidy(), rtol=1e-6)
    monkeypatch.setattr(folders, "MOST_CELLS", 100)
    assert main([*command, "--report", "page.html"]) == 1 and "--report needs the rows" in capsys.readouterr().err


def assert_read_alike(formula, on_dask, in_memory):
    """Each column has one type, one list of levels and the same values, in the pilot and in every partition."""
    found, expected = (read_study(formula, *given, Options()).rows for given in (on_dask, in_memory))
    for pilot, rows in zip(found.rows, expected.rows, strict=True):
        parts = pilot.pilot_of.map(lambda part, _: pd.DataFrame(part.columns)) if pilot.pilot_of else []
        for name, column in rows.columns.items():
            assert repr(pilot.columns[name].dtype) == repr(column.dtype)
            assert not parts or sorted(pd.concat(parts)[name]) == sorted(column)


@pytest.mark.parametrize("opened", ["by the command", "fsspec", "arrow"])
def test_partition_columns_keep_their_types(frames, tmp_path, opened):
    def with_keys(rows):
        half = rows.index % 2
        keys = {"year": 2009 + half, "dose": 0.5 + half, "flag": half == 0, "site": np.where(half, "b", "a")}
        return rows.assign(**keys, declared=pd.Categorical(np.where(rows.index % 3, "low", "high"), ["low", "high"]))

    source, target = map(with_keys, frames)
    target.to_parquet(tmp_path, partition_cols=["year", "dose", "flag", "site"])
    lazy = (
        folders.opened(str(tmp_path))[0] if opened == "by the command" else dd.read_parquet(tmp_path, filesystem=opened)
    )
    source, target, lazy = (rows[rows.z2 > -1].rename(columns={"year": "wave"}) for rows in (source, target, lazy))
    assert_read_alike("y ~ x + wave + dose + flag + site + declared", (source, lazy), (source, target))


def test_a_partition_column_of_codes_is_not_lost(frames, tmp_path):
    source, target = (rows.assign(site=np.where(rows.index % 2, "9", "10")) for rows in frames)
    target.to_parquet(tmp_path, partition_cols=["site"])
    with pytest.raises(drtl.DataError, match=r"'site' is text that looks like numbers.*filesystem='arrow'"):
        read_study("y ~ x + site", source, dd.read_parquet(tmp_path), Options())
    assert_read_alike("y ~ x + site", (source, dd.read_parquet(tmp_path, filesystem="arrow")), (source, target))


def test_a_persisted_partition_column_is_warned_of(frames, tmp_path):
    source, target = (rows.assign(year=2009 + rows.index % 3) for rows in frames)
    target.to_parquet(tmp_path, partition_cols=["year"])
    with pytest.warns(drtl.DrtlWarning, match=r"'year' of the target is a factor.*astype"):
        read_study("y ~ x + year", source, dd.read_parquet(tmp_path).persist(), Options())
    lazy = dd.read_parquet(tmp_path).astype({"year": float}).persist()
    assert_read_alike("y ~ x + year", (source, lazy), (source, target.astype({"year": float})))


@pytest.mark.filterwarnings("ignore:Dropped 1 of")
def test_a_folder_on_disk_has_the_types_that_it_has_in_memory(frames, tmp_path):
    source, target = (rows.assign(flag=rows.z3 > 0, count=rows.index % 3, dose=rows.index % 2 + 0.7) for rows in frames)
    target = target.assign(z2=[decimal.Decimal(f"{value:.2f}") for value in target.z2], flag=[None, *target.flag[1:]])
    target = target.astype({"count": float, "dose": np.float32})
    target[:100].to_parquet(tmp_path / "0.parquet")
    target[100:].to_parquet(tmp_path / "1.parquet")
    on_disk, in_memory = folders.opened(str(tmp_path))[0], drtl.read_table(tmp_path)
    assert_read_alike("y ~ x + z2 + flag + count + dose", (source, on_disk), (source, in_memory))


@pytest.mark.parametrize("dtype", ["str", "category"])
def test_row_order_does_not_set_the_reference_level(frames, dtype):
    given = [
        rows.assign(g=np.where(rows.index < rows.index[100], "c", np.where(rows.z3 > 0, "b", "a"))) for rows in frames
    ]
    on_dask = [in_parts(rows).astype({"g": dtype}) for rows in given]
    assert_read_alike("y ~ x + g", on_dask, [rows.astype({"g": dtype}) for rows in given])


def test_a_named_source_keeps_its_design(frames):
    source, target = frames
    named, survey = {"a": in_parts(source.assign(w=2.0))}, ({"a": drtl.Survey("w")}, None)
    assert read_study(FORMULA, named, target, Options(survey=survey)).rows.source.design.survey.weights == "w"


def test_an_index_a_harmless_gap_and_the_events_are_as_in_memory(frames):
    source, target = (rows.assign(packs=rows.z3.where(rows.z2 > 0)) for rows in frames)
    formula = "y ~ x + z3 + I((z2 > 0) & (packs > 0))"
    fit = drtl.fit(formula, in_parts(source), in_parts(target).set_index("z3"))
    assert_same_fit(fit, drtl.fit(formula, source, target), 1e-7)
    assert f"{source.y.sum():.0f} in the source and {target.y.sum():.0f} in the target" in fit.summary()
