"""Terms that are not estimable. The independent answer is the fit to frames from which the level was removed."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import with_groups

import drtl_jax as drtl
from drtl_jax.engine.stages.regression import written_names

pytestmark = pytest.mark.filterwarnings("ignore:Set aside:drtl_jax.DrtlWarning")
FORMULA = "y ~ x + g + z2"
WRITTEN = ["Intercept", "x", "g[T.b]", "g[T.c]", "g[T.d]", "z2"]
LOST = "g[T.c]"
REFUSED = r"'g\[T.c\]', which is not estimable"


def samples():
    return with_groups(drtl.datasets.simulated(), "abcd")


@pytest.fixture(scope="module")
def lacking():
    source, target = samples()
    return drtl.fit(FORMULA, source, target[target.g != "c"])


@pytest.fixture(scope="module")
def removed():
    return drtl.fit(FORMULA, *(frame[frame.g != "c"] for frame in samples()))


def assert_reports(table, without):
    assert list(table.index) == WRITTEN and np.isnan(table.loc[LOST]).all()
    assert_allclose(table.drop(LOST), without, rtol=1e-7, atol=1e-10, equal_nan=False)


def test_tables_keep_the_place(lacking, removed):
    for name in ("params", "bse", "pvalues", "integration_error"):
        assert_reports(getattr(lacking, name), getattr(removed, name))
    assert_reports(lacking.conf_int(), removed.conf_int())
    assert_reports(lacking.tidy(True).set_index("term"), removed.tidy(True).set_index("term"))
    for matrix in (drtl.Fit.cov_params, drtl.Fit.efficiency_bound, lambda fit: fit.influence.J0):
        assert list(matrix(lacking)) == WRITTEN and matrix(lacking)[LOST].isna().all()
        assert_reports(matrix(lacking).drop(columns=LOST), matrix(removed))
    assert_reports(lacking.influence.target.T, removed.influence.target.T)
    (line,) = [line for line in lacking.summary().splitlines() if line.startswith(LOST)]
    assert line.split() == [LOST, "not", "estimable"] and ">not estimable<" in lacking._repr_html_()


@pytest.mark.parametrize(
    ("names", "written"),
    [
        ("k:Intercept k:x k:c m:Intercept m:x m:c", "k:Intercept k:x k:b k:c m:Intercept m:x m:b m:c"),
        ("x c 0|1 1|2", "x b c 0|1 1|2"),
        ("Intercept x c sigma", "Intercept x b c sigma"),
        ("one two three", "one two three"),
    ],
)
def test_scores_with_other_parameters(names, written):
    assert written_names(names.split(), ["Intercept", "x", "c"], ["Intercept", "x", "b", "c"]) == written.split()


def test_inference_on_the_other_terms(lacking, removed):
    weights = np.array([0, 1.0, 0, 0, -1, 2])
    expected = removed.contrast("x - g[T.d] + 2 * z2").iloc[:, 1:]
    for table in (
        lacking.contrast("x - g[T.d] + 2 * z2"),
        lacking.contrast(weights),
        lacking.transform(lambda b: weights @ b),
        lacking.transform(lambda b: b[1] - b[4] + 2 * b[5]),
        lacking.transform(lambda b: b["x"] - b["g[T.d]"] + 2 * b["z2"]),
    ):
        assert_allclose(table.iloc[:, 1:], expected, rtol=1e-7)
    assert lacking.wald_test("g") == pytest.approx(removed.wald_test("g[T.b], g[T.d]"))


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.contrast("g[T.c] - g[T.b]"),
        lambda fit: fit.contrast({LOST: 1}),
        lambda fit: fit.wald_test(["x", LOST]),
        lambda fit: fit.wald_test(np.eye(6)),
        lambda fit: fit.transform(lambda b: b[LOST] ** 2),
        lambda fit: fit.transform(jnp.max),
        lambda fit: fit.transform(lambda b: jnp.where(b[3] > 0, b[1], b[2])),
    ],
)
def test_inference_that_involves_it_is_refused(lacking, call):
    with pytest.raises(drtl.DataError, match=REFUSED):
        call(lacking)


def test_predict(lacking, removed):
    source, _ = samples()
    assert_allclose(lacking.predict(source[source.g != "c"]), removed.predict(source[source.g != "c"]))
    with pytest.raises(drtl.DataError, match="g = c"):
        lacking.predict(source)


def test_predict_when_the_reference_level_went():
    source, target = samples()
    kept = [frame[frame.g != "a"] for frame in (source, target)]
    fit = drtl.fit(FORMULA, source, kept[1])
    assert_allclose(fit.predict(kept[0]), drtl.fit(FORMULA, *kept).predict(kept[0]))
    with pytest.raises(drtl.DataError, match="g = a"):
        fit.predict(source)


def test_predict_for_a_cell_that_never_had_rows():
    source, target = (frame.assign(h=np.where((frame.g != "b") & (frame.z3 > 0), "v", "u")) for frame in samples())
    fit = drtl.fit("y ~ x + g * h", source, target[target.g != "c"], method="iw")
    assert fit.predict(source[source.g != "c"]).notna().all()
    with pytest.raises(drtl.DataError, match="set aside the rows with g = b and h = v"):
        fit.predict({"x": 0.0, "g": "b", "h": "v"})


def test_bootstrap(lacking, removed):
    boot, expected = lacking.bootstrap(30), removed.bootstrap(30)
    assert boot.failed == 0 and "not estimable" in boot.summary().split("-----")[-1].split("*")[0]
    assert_reports(boot.draws.T, expected.draws.T)
    assert_reports(boot.cov_params().drop(columns=LOST), expected.cov_params())
    for kind in ("normal", "percentile", "basic", "simultaneous"):
        assert_reports(boot.tidy(kind=kind).set_index("term"), expected.tidy(kind=kind).set_index("term"))


def test_sensitivity(lacking, removed):
    shifted, expected = lacking.sensitivity(0.5), removed.sensitivity(0.5)
    assert_reports(*(result.tidy().set_index("term").iloc[:, 2:] for result in (shifted, expected)))
    assert shifted.warnings == ()
    assert shifted.tipping_points().set_index("term").loc[LOST, "interval_then"] == "not estimable"
    with pytest.raises(drtl.DataError, match=REFUSED):
        shifted.plot(LOST)


def validated(change, **options):
    source, target = samples()
    whole = pd.concat([source.assign(new=False), target.assign(new=True)], ignore_index=True)
    whole["x"] = np.random.default_rng(0).normal(whole.y + whole.z2)
    return drtl.validate(FORMULA, change(whole), target="new", mask="x", **options)


def test_validate():
    options = {"bootstrap": 10}
    lacking = validated(lambda rows: rows[~rows.new | (rows.g != "c")], **options)
    removed = validated(lambda rows: rows[rows.g != "c"], **options)
    for method in ("iw", "imp", "dr"):
        assert_reports(*(each.tidy().set_index(["method", "term"]).loc[method] for each in (lacking, removed)))


@pytest.mark.parametrize("in_target", [True, False])
def test_iw_sets_aside_other_levels(in_target):
    with pytest.warns(drtl.DrtlWarning, match="Set aside|not compared"):
        result = validated(lambda rows: rows.assign(y=rows.y.mask((rows.new == in_target) & (rows.g == "c"), 0)))
    params = result.fits.params
    assert list(params.index) == WRITTEN and params.drop(LOST).notna().all(axis=None)
    assert params.loc[LOST].isna().to_dict() == {"iw": not in_target, "imp": in_target, "dr": in_target}
    complete = result.complete.set_index(["term", "population"]).loc[LOST, "estimate"]
    assert complete.isna().to_dict() == {"target": in_target, "source": not in_target}
    compared = result.tidy().groupby("method")["difference_p_value"].count()
    assert compared["iw"] == 0 and compared["dr"] == 6 - in_target and "IW: This method" in result.summary()
    figure = result.fits.plot()
    assert sum(len(axes.texts) for axes in figure.axes) == 1 + in_target
    plt.close(figure)
