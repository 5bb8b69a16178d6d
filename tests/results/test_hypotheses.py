"""A hypothesis is honoured in full, or refused."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import drtl_jax as drtl
from drtl_jax.results.inference.hypotheses import linear_forms

NAMES = ["x", "z", "g[T.b]", "g[T.c]"]


@pytest.mark.parametrize(
    ("text", "labels", "matrix", "constants"),
    [
        ("x = z = 0", ["x = z", "z = 0"], [[1, -1, 0, 0], [0, 1, 0, 0]], [0, 0]),
        ("1e-1 * x", ["1e-1 * x"], [[0.1, 0, 0, 0]], [0]),
        (" 2*(`x` - 1)/4 == -z ", ["2*(x - 1)/4 == -z"], [[0.5, 1, 0, 0]], [0.5]),
        ("g = 0, z", ["g[T.b] = 0", "g[T.c] = 0", "z"], [[0, 0, 1, 0], [0, 0, 0, 1], [0, 1, 0, 0]], [0, 0, 0]),
        (pd.Index(["z", "x"]), ["z", "x"], [[0, 1, 0, 0], [1, 0, 0, 0]], [0, 0]),
    ],
)
def test_text(text, labels, matrix, constants):
    forms = linear_forms(text, NAMES)
    assert (forms.labels, forms.matrix.tolist(), forms.constants.tolist()) == (labels, matrix, constants)


@pytest.mark.parametrize(
    "formula",
    [
        "cut * x + two",
        "0 + cut + two + left:two",
        "left * two + odd",
        "0 + odd",
        "bs(x, df=4) * two + poly(x, 2)",
        "C(n, levels=[2, 1, 0]) * cut + C(n, contr.sum) + C(n, contr.poly)",
    ],
)
def test_a_term_stands_for_its_columns(formula):
    x = np.linspace(0.1, 2.9, 12)
    frame = pd.DataFrame({"x": x, "n": [0, 1, 2] * 4, "two": ["a", "b"] * 6, "odd": ["a", "b]:c", "[d", "1:2, e"] * 3})
    frame = frame.assign(cut=pd.cut(x, [0, 1, 2, 3]), left=pd.cut(x, [0, 1, 2, 3], right=False))
    spec = model_matrix(formula, frame).model_spec
    names = list(spec.column_names)
    for term, columns in spec.term_indices.items():
        if term.degree:
            text = ":".join(factor.expr for factor in term.factors)
            assert_array_equal(linear_forms(f"{text}, {names[0]}", names).matrix, np.eye(len(names))[[*columns, 0]])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        *[(text, "not linear") for text in ["x * z", "1 / x", "x**2", "x^2", "9**9**9 * x"]],
        *[(text, "inequality") for text in ["x > 0", "x >= z", "x != 0", "0 < x"]],
        *[(text, "ends too early") for text in ["", "x =", "x,", "(x"]],
        *[(text, "cannot be read") for text in ["x z", "2 x", "(x = z)", "x)"]],
        *[(text, "no coefficient") for text in ["exp(x)", "__import__('os')", "x # z", "x = 0 = 1", "g[T.d]"]],
        ("g = x", "has 2 coefficients"),
        ("x / 0", "divides by zero"),
        ("1e200 * 1e200 * x", "too large"),
        pytest.param("(" * 500 + "x" + ")" * 500, "50 deep", id="deep"),
        pytest.param("x + " * 30_000 + "x", "100,000 characters", id="long"),
        (pd.Series([1, 2], ["x", "x"]), "twice"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), "twice"),
        *[({"x": weight}, "finite number") for weight in [np.nan, "2", None, 1j]],
        ({}, "no coefficient"),
        (np.zeros((0, 4)), "rows of 4"),
    ],
)
def test_refusals(spec, message):
    with pytest.raises(drtl.DataError, match=message):
        linear_forms(spec, NAMES)


def test_a_coefficient_named_like_a_number():
    with pytest.raises(drtl.DataError, match="ambiguous"):
        linear_forms("x = 1", ["x", "1"])
    assert linear_forms("x = `1`, x = 1e0", ["x", "1"]).matrix.tolist() == [[1, -1], [1, 0]]


ODD = ["x", "x.1", "e", "b0_", "CD4+", "CD4-", "a b", "µg", "class", "g[T.(-1, 0.5]]", "g[T.≥65]:x", "I(x == 1)"]
NUMBERS = st.floats(-1e6, 1e6)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.data(), st.booleans())
def test_text_equals_its_matrix(data, quoted):
    any_name = st.text(st.characters(codec="utf-8", exclude_characters="`0123456789"), min_size=1, max_size=6)
    name = st.sampled_from(ODD) | any_name.map("v{}".format) if quoted else st.sampled_from(ODD)
    names = data.draw(st.lists(name, min_size=1, max_size=5, unique=True))
    row = st.lists(NUMBERS, min_size=len(names) + 1, max_size=len(names) + 1)
    rows = data.draw(st.lists(row, min_size=1, max_size=3))
    written = [f"`{name}`" if quoted else name for name in names]
    text = ", ".join(
        " + ".join(f"{weight!r} * {name}" for weight, name in zip(weights, written, strict=True)) + f" = {constant!r}"
        for *weights, constant in rows
    )
    forms = linear_forms(text, names)
    assert_array_equal(np.column_stack([forms.matrix, forms.constants]), rows)


def test_an_interaction_is_the_columns_that_have_all_of_its_factors():
    names = ["Intercept", "b[T.v]", "a[T.q]:b[u]", "a[T.q]:b[v]"]  # of y ~ a:b, which implies a main effect
    assert linear_forms("a:b", names).labels == names[2:]
