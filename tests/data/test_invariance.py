"""A fit is unchanged by row order, column names, units and the library that holds the frame."""

import numpy as np
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, with_groups

import drtl_jax as drtl

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)
TEMPLATE = "{y} ~ {x} * {z2} + center({z3}) + C({g})"
COLUMNS = ["y", "x", "z2", "z3", "g"]
FORMULA = TEMPLATE.format(**{name: name for name in COLUMNS})
FRAMES = with_groups(drtl.datasets.simulated())
AWKWARD = [
    "C",
    "I",
    "np",
    "center",
    "lambda",
    "class",
    "a.b",
    "1",
    "0",
    ".",
    "µ",
    "μ",
    "a b",
    "a_b",
    "x:y",
    "it's",
    "~",
]
NAMES = st.sampled_from(AWKWARD) | st.text(st.characters(exclude_characters="`", codec="utf-8"), min_size=1, max_size=6)


@pytest.fixture(scope="module")
def plain():
    return drtl.fit(FORMULA, *FRAMES)


@SEEDED
@given(
    seed=st.integers(0, 2**32), convert=st.sampled_from([lambda f: f, polars.from_pandas, pyarrow.Table.from_pandas])
)
def test_row_order_and_frame_library(plain, seed, convert):
    shuffled = [convert(frame.sample(frac=1, random_state=np.random.default_rng(seed))) for frame in FRAMES]
    assert_same_fit(drtl.fit(FORMULA, *shuffled), plain)


@settings(SEEDED, max_examples=60)
@given(names=st.lists(NAMES, min_size=5, max_size=5, unique=True))
def test_column_names(plain, names):
    renamed = dict(zip(COLUMNS, names, strict=True))
    formula = TEMPLATE.format(**{old: f"`{new}`" for old, new in renamed.items()})
    assert_same_fit(drtl.fit(formula, *(frame.rename(columns=renamed) for frame in FRAMES)), plain)


@SEEDED
@given(powers=st.tuples(*[st.integers(-8, 8)] * 3))
def test_units(plain, powers):
    units = dict(zip(["x", "z2", "z3"], 10.0 ** np.array(powers), strict=True))
    scaled = [frame.assign(**{name: frame[name] * units[name] for name in units if name in frame}) for frame in FRAMES]
    fit = drtl.fit(FORMULA, *scaled)
    factors = [1, units["x"], units["z2"], units["z3"], 1, 1, units["x"] * units["z2"]]
    assert_allclose(fit.params * factors, plain.params, atol=1e-8)
    assert_allclose(fit.bse * factors, plain.bse, rtol=1e-7)
