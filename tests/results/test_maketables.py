from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drtl_jax as drtl

maketables = pytest.importorskip("maketables")


@pytest.fixture(scope="module")
def results(fit):
    return [fit, drtl.load(Path(__file__).with_name("saved") / "version-1.json"), fit.bootstrap(20)]


def test_a_table_of_a_fit_a_loaded_result_and_a_bootstrap(results):
    table = maketables.ETable(results, coef_fmt="b:.4f (se:.4f) t:.2f", model_stats=["N", "se_type"])
    cells = table.df.droplevel(0)
    for result, kind, (heading, column) in zip(
        results, ["sandwich", "survey", "bootstrap"], cells.items(), strict=True
    ):
        b, se = result.params["x"], result.bse["x"]
        assert heading[0] == "y" and column["x"].split() == [f"{b:.4f}", f"({se:.4f})", f"{b / se:.2f}"]
        assert column["S.E. type"] == kind
    assert cells.loc["Observations"].tolist() == [f"{results[at].n_target:,}" for at in (0, 1, 0)]
    assert f"{results[2].bse['x']:.4f}" in table.make(type="tex")
    assert results[0].params.index.name is None  # maketables renames the index that it is given


def test_the_plug_in_agrees_with_the_reader_of_statsmodels(results):
    plug_in, other = maketables.extractors.PluginExtractor(), maketables.extractors.StatsmodelsExtractor()
    for result in results[:2]:
        pd.testing.assert_frame_equal(plug_in.coef_table(result), other.coef_table(result))
        assert (plug_in.depvar(result), plug_in.stat(result, "N")) == ("y", result.n_target)
        assert plug_in.stat(result, "r2") is None and plug_in.vcov_info(result) == other.vcov_info(result)
    assert_allclose(plug_in.coef_table(results[2])[["ci90l", "ci90u"]], results[2].conf_int(0.1))
