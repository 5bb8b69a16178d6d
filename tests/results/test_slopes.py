"""Average slopes use the exact derivative."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from support import fit_to_itself

import drtl_jax as drtl
from drtl_jax.data.arrays import scenarios
from drtl_jax.data.arrays.layout import ColumnStore
from drtl_jax.data.arrays.table import tabulate
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.engine.stages.reading import offset_of, read_study
from drtl_jax.options import Options


@pytest.fixture(scope="module")
def data():
    """The cost is skewed, and zero in a fifth of the rows."""
    rng, rows = np.random.default_rng(0), 1000
    cost = np.round(np.exp(rng.normal(11, 2, rows))) * (rng.random(rows) > 0.2)
    x = rng.normal(size=rows)
    found = pd.DataFrame({"x": x, "cost": cost, "y": x + 0.3 * np.log1p(cost) + rng.normal(size=rows)})
    return found.assign(z=rng.integers(0, 9, rows), paid=1.0 * (cost > 0), g=rng.choice(["a", "b"], rows))


def table_of(terms, data, offset=None):
    study = read_study(f"y ~ x + {terms}", data, data.drop(columns="x"), Options(offset=offset))
    return tabulate(study.rows, study.outcome, offset_of(study.options))


def slopes_of(table, variable):
    return np.array([column.target for column in scenarios.column_slopes(table, variable).values()])


@pytest.mark.parametrize(("term", "expected"), [("np.arcsinh(cost)", 0.065), ("np.log1p(cost)", 0.068)])
def test_a_skewed_covariate_with_zeros(data, term, expected):
    fit = fit_to_itself(f"y ~ x + {term}", data, method="iw")
    derivative = 1 / (1 + data.cost) if "log" in term else 1 / np.hypot(1, data.cost)
    slope = fit.marginal_effects("cost").estimate.item()
    assert slope == pytest.approx(fit.params[term] * derivative.mean(), rel=1e-9)
    assert round(slope, 3) == expected


@pytest.mark.parametrize(
    ("term", "derivative"),
    [
        ("center(np.log1p(z))", lambda rows: 1 / (1 + rows.z)),
        ("scale(z)", lambda rows: 1 / pd.concat([rows.z, rows.z]).std()),
        ("I(z * np.sqrt(z))", lambda rows: 1.5 * np.sqrt(rows.z)),
        ("z:np.log1p(z)", lambda rows: np.log1p(rows.z) + rows.z / (1 + rows.z)),
        ("I((g == 'a') * z.pow(2))", lambda rows: (rows.g == "a") * 2 * rows.z),
        ("I(x * z**2)", lambda rows: 2 * rows.z),
        ("np.maximum(z - 4, 0)", lambda rows: np.heaviside(rows.z - 4, 0.5)),
        ("I(z.clip(lower=4))", lambda rows: np.heaviside(rows.z - 4, 0.5)),
        ("abs(z - 4)", lambda rows: np.sign(rows.z - 4)),
    ],
)
def test_a_terms_derivative(data, term, derivative):
    (found,) = slopes_of(table_of(term, data), "z")
    assert_allclose(found, derivative(data), atol=1e-12)


@pytest.mark.parametrize("term", ["poly(z, 3)", "cr(z, df=3, constraints='center')", "bs(z, df=3, degree=1)", "g * z"])
def test_a_basis_agrees_with_a_central_difference(data, term):
    table = table_of(term, data)
    columns, encoding = table.samples.source.columns, table.regression.encoding
    above, below = (encoding.matrix(columns | {"z": columns["z"] + step}) for step in (1e-6, -1e-6))
    in_z = ["z" in name for name in encoding.names]
    assert_allclose(slopes_of(table, "z"), (above - below).T[in_z] / 2e-6, atol=1e-6)


def test_a_spline_at_bounds_that_it_may_not_pass(data):
    table = table_of("bs(z, knots=[3], extrapolation='raise')", data)
    basis = BSpline([0, 0, 0, 0, 3, 8, 8, 8, 8], np.eye(5), 3)
    assert_allclose(slopes_of(table, "z"), basis(data.z, nu=1).T[1:], atol=1e-12)


def test_an_offset_and_a_root_that_is_multiplied_by_zero(data):
    found = slopes_of(table_of("paid:np.sqrt(cost)", data, offset="np.log1p(cost)"), "cost")
    assert_allclose(found, [data.paid * 0.5 / np.sqrt(data.cost.clip(lower=1)), 1 / (1 + data.cost)])


def test_a_recipe_gives_the_slope_in_a_partition_of_one_row(data):
    table = table_of("poly(z, 2)", data)
    row = table.samples.target.some(slice(3, 4))
    store = ColumnStore(StudyRows(row, row, ["x"], set(), set()), {})
    columns = scenarios.column_slopes(table, "z").values()
    found = [pickle.loads(pickle.dumps(column.recipe))(store).source for column in columns]
    assert_allclose(found, slopes_of(table, "z")[:, 3:4], atol=1e-12)


def test_an_infinite_slope_refuses_only_its_own_variable(data):
    with pytest.raises(drtl.DataError, match=r"infinitely steep.*marginal_means"):
        slopes_of(table_of("np.sqrt(z)", data), "z")
    fit = fit_to_itself("y ~ np.sqrt(z) + x", data, "z", method="iw")
    assert_allclose(fit.marginal_effects("x").estimate, fit.params["x"])
    with pytest.raises(drtl.DataError, match="infinitely steep"):
        fit.marginal_effects("z")
    assert_allclose(np.diff(fit.marginal_means({"z": [0, 4]}).estimate), 2 * fit.params["np.sqrt(z)"])


@pytest.mark.parametrize(
    ("term", "offset", "message"),
    [
        ("I((z > 4) * (z - 4))", None, r"has a step.*np\.maximum\(z - knot, 0\)"),
        ("z", "np.floor(z / 2)", "has a step"),
        ("I(z.rdiv(1).clip(upper=2))", None, "cannot be differentiated.*np functions"),
    ],
)
def test_terms_that_are_refused(data, term, offset, message):
    with pytest.raises(drtl.DataError, match=message):
        slopes_of(table_of(term, data, offset), "z")


def test_groups_that_are_named_as_a_column_of_the_result(data):
    with pytest.raises(drtl.DataError, match=r"by='term' is also a column of the result\. Rename it"):
        fit_to_itself("y ~ x + term", data.rename(columns={"g": "term"}), method="iw").marginal_effects("x", by="term")
    renamed = fit_to_itself("y ~ x + g", data, method="iw")
    assert_allclose(renamed.marginal_effects("x", by="g").estimate, [renamed.params["x"]] * 2)
