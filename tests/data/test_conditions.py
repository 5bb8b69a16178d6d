"""A condition selects the rows that its author meant, or is refused."""

import numpy as np
import pandas as pd
import pytest

import drtl_jax as drtl
from drtl_jax.data.columns.conditions import columns_of, rows_where

FRAME = pd.DataFrame(
    {
        "age": [40, 55, 60, 70],
        "sex": ["F", "F", "M", "a & b"],
        "smoker": [1, 0, 1, 0],
        "class": [True, True, False, False],
        "µg/L": [1.0, 2.0, 3.0, 4.0],
        "id": [2**60, 2**60 + 1, 2**60 + 2, 2**60 + 3],
        "seen": pd.to_datetime(["2019-01-01", "2020-01-01", "2020-06-01", "2021-01-01"]),
        "grade": pd.Categorical(["low", "mid", "high", "low"], ["low", "mid", "high"], ordered=True),
    },
    index=[7, 7, 3, 1],
)


def selected(frame, text):
    return np.flatnonzero(rows_where(frame, text, "target")[0]).tolist()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("age > 50 & sex == 'F'", [1]),
        ('age > 50 && sex = "F"', [1]),
        ("age < 50 | age > 55 & sex == 'M'", [0, 2]),
        ("age < 50 || sex == 'a & b'", [0, 3]),
        ("not age > 50 or smoker", [0, 2]),
        ("!smoker & class == TRUE", [1]),
        ("!(age > 50)", [0]),
        ("age ~= 55", [0, 2, 3]),
        ("age %in% c(40, 70)", [0, 3]),
        ("!sex %in% c('F', 'M')", [3]),
        ("sex not in ['F'] & age.isin([60])", [2]),
        ("`µg/L`^2 > 4", [2, 3]),
        ("50 < age <= 60", [1, 2]),
        ("(age > 50) + (age > 55) == 2", [2, 3]),
        ("id %% 2 == 1", [1, 3]),
        (f"id == {2**60 + 1}", [1]),
        ("abs(age - 58) < 4 & np.log(age) > 0", [1, 2]),
        ("age.between(40, 60, inclusive='neither')", [1]),
        ("sex.str.startswith('a')", [3]),
        ("age > age.median()", [2, 3]),
        ("seen >= '2020-01-01' & seen.dt.year < 2021", [1, 2]),
        ("seen in ['2020-01-01']", [1]),
        ("grade >= 'mid'", [1, 2]),
        ("age < 9**9**9**9", [0, 1, 2, 3]),
    ],
)
def test_spellings(text, rows):
    assert selected(FRAME, text) == rows


@pytest.mark.parametrize("storage", ["float64", "float32", "Float32", "float32[pyarrow]", "Float64", "object"])
@pytest.mark.parametrize("categorical", [False, True])
def test_numbers_are_compared_as_typed(storage, categorical):
    column = pd.Series([5.6, 5.7, None, 5.8], dtype=storage)
    frame = pd.DataFrame({"a1c": column.astype("category") if categorical else column})
    for text, rows in {"a1c >= 5.7": [1, 3], "a1c in [5.7]": [1], "a1c != 5.7": [0, 3], "a1c - 5.7 == 0": [1]}.items():
        assert selected(frame, text) == rows


@pytest.mark.parametrize("text_type", ["object", "string", "string[pyarrow]", "category"])
@pytest.mark.parametrize("flag_type", ["object", "boolean", "Int8", "float64", "category"])
def test_a_row_that_lacks_a_value_is_undecided(text_type, flag_type):
    frame = pd.DataFrame({"g": ["a", "b", None, "a"], "flag": [True, True, True, None]})
    frame = frame.astype({"g": text_type, "flag": flag_type})
    chosen, known = rows_where(frame, "g != 'a' | !flag", "target")
    assert (chosen.tolist(), known.tolist()) == ([False, True, False, False], [True, True, False, False])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sex != 1", "one of its values"),
        ("sex != -1", "one of its values"),
        ("sex.isin(['f'])", "one of its values"),
        ("age == '55'", "holds numbers"),
        ("age != sex", "column of text"),
        ("seen != 2020", "holds dates"),
        ("sex == F", "'F', which is not a column"),
        ("!age > 50", "Add brackets"),
        ("age == 40 | 55", "true or false"),
        ("(age > 50) ^ (smoker == 1)", "exclusive or"),
        ("age > 50 # & smoker", "'#' has no meaning"),
        ("sex in ['F' 'M']", "comma is missing"),
        ("!is.na(age)", r"x\.notna\(\)"),
        ("inlist(age, 40, 55)", r"x in \[1, 2\]"),
        ("age.__class__('rows.csv')", "cannot use"),
        ("age.group == 1", "backticks"),
        ("sex * 10**12 == 'F'", "arithmetic on text"),
        pytest.param("age" + " + 1" * 5000 + " > 0", "too deeply", id="deep"),
        pytest.param("age > 0" + " " * 100_000, "100,000 characters", id="long"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(drtl.DataError, match=message):
        rows_where(FRAME, text, "target")


def test_columns_of():
    assert columns_of("log(age) > 1 && `a b` %in% c('x') | µg.between(1, age, inclusive='left')") == [
        "age",
        "a b",
        "µg",
    ]
    assert columns_of("age >") == []
