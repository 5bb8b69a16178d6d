"""Frames and formulas as analysts write them."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from formulaic import model_matrix
from support import FORMULA, assert_same_fit, with_groups

import drtl_jax as drtl


def test_a_level_that_one_sample_lacks(frames):
    source, target = with_groups(frames, "ab")
    with pytest.raises(drtl.DataError, match="target has level 'z' of 'g'"):
        drtl.fit("y ~ x + g", source, target.assign(g=target.g.mask(target.index < 9, "z")))
    with pytest.warns(drtl.DrtlWarning, match="Set aside .* g = z, as the target has no such row"):
        drtl.fit("y ~ x + g", source.assign(g=source.g.mask(source.index < 9, "z")), target)
    with pytest.raises(drtl.DataError, match=r"target has level '0' of 'C\(k\)'"):
        drtl.fit("y ~ x + C(k)", source.assign(k=source.index % 2 + 1), target.assign(k=target.index % 3))


def test_unused_and_reordered_categories(frames):
    source, target = with_groups(frames)
    declared = [f.assign(g=pd.Categorical(f.g, list(order))) for f, order in [(source, "uabc"), (target, "cbau")]]
    fit = drtl.fit("y ~ x + g", *declared)
    assert list(fit.params.index) == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    assert_same_fit(fit, drtl.fit("y ~ x + g", source, target))


@pytest.mark.parametrize("terms", ["scale(z2) + z3", "bs(z2, df=4)", "C(np.floor(z2.clip(-1, 1)))", "g:z2 + g"])
def test_one_encoding_serves_both_samples(frames, terms):
    source, target = with_groups(frames, "ab")
    matrix = model_matrix(terms, pd.concat([source, target], ignore_index=True)).iloc[:, 1:]
    columns = {f"c{at}": matrix.iloc[:, at].to_numpy() for at in range(matrix.shape[1])}
    by_hand = drtl.fit(
        "y ~ " + " + ".join(columns) + " + x",
        source.assign(**{name: values[: len(source)] for name, values in columns.items()}),
        target.assign(**{name: values[len(source) :] for name, values in columns.items()}),
    )
    fit = drtl.fit(f"y ~ {terms} + x", source, target)
    assert list(fit.params.index) == list(model_matrix(f"{terms} + x", source).columns)
    np.testing.assert_allclose(fit.params[["Intercept", *matrix.columns, "x"]], by_hand.params, atol=1e-8)


def test_missing_values_in_a_spline_with_a_duplicated_index(frames):
    source, target = (frame.set_axis(frame.index // 2) for frame in frames)
    source.iloc[[3, 10], source.columns.get_loc("z2")] = np.nan
    source.iloc[[10, 11], source.columns.get_loc("x")] = np.nan
    target.iloc[5, target.columns.get_loc("y")] = np.nan
    with pytest.warns(drtl.DrtlWarning) as caught:
        fit = drtl.fit("y ~ x + bs(z2, df=4)", source, target)
    assert [str(w.message).split(" rows")[0] for w in caught] == [
        f"Dropped 3 of {len(source)} source",
        f"Dropped 1 of {len(target)} target",
    ]
    assert "3 dropped" in fit.summary() and fit.influence.source.index.equals(source.dropna().index)
    assert_same_fit(fit, drtl.fit("y ~ x + bs(z2, df=4)", source.dropna(), target.dropna()))


@pytest.mark.parametrize("kind", ["Int64", "boolean", "string", "Float64", "object", "int64[pyarrow]"])
def test_nullable_columns(frames, kind):
    plain = [frame.assign(v=1 * (frame.z3 > 0)) for frame in frames]
    nullable = [frame.assign(v=frame.v.astype(kind)) for frame in plain]
    nullable[0].loc[0, "v"] = None
    with pytest.warns(drtl.DrtlWarning, match="Dropped 1"):
        fit = drtl.fit("y ~ x + z2 + v", *nullable)
    assert_same_fit(fit, drtl.fit("y ~ x + z2 + v", plain[0][1:], plain[1]))


@pytest.mark.parametrize(("no", "yes"), [("no", "yes"), (False, True), ("control", "case")])
def test_labelled_outcomes(fit, frames, no, yes):
    labelled = drtl.fit(FORMULA, *(frame.assign(y=np.where(frame.y, yes, no)) for frame in frames))
    assert_same_fit(labelled, fit)
    assert f"the event is y = {yes}" in labelled.summary()


def test_doubtful_outcomes_are_warned_of(frames):
    with pytest.warns(drtl.DrtlWarning, match="event is taken to be y = 'short'"):
        drtl.fit(FORMULA, *(frame.assign(y=np.where(frame.y, "long", "short")) for frame in frames))
    with pytest.warns(drtl.DrtlWarning, match="mostly 0 or 1"):
        drtl.fit(FORMULA, *(frame.assign(y=frame.y.mask(frame.index < 3, 9)) for frame in frames))


def test_a_column_named_like_a_contrast_with_blank_cells(frames):
    source, target = (frame.rename(columns={"g": "Treatment"}) for frame in with_groups(frames))
    source.loc[0, "Treatment"] = " "
    with pytest.warns(drtl.DrtlWarning, match="Dropped 1"):
        fit = drtl.fit("y ~ x + C(Treatment, contr.treatment('b'))", source, target)
    assert [name[-5:] for name in fit.params.index[2:]] == ["[T.a]", "[T.c]"]


def test_expressions_and_odd_names(fit, frames):
    renamed = [frame.assign(y=frame.y + 1).rename(columns={"z2": "age (y)", "z3": "scale"}) for frame in frames]
    assert_same_fit(drtl.fit("I(y == 2) ~ x + I(1 * `age (y)`) + scale", *renamed), fit)


def test_an_empty_column_is_a_missing_covariate(fit, frames):
    for empty in (np.nan, None):
        assert_same_fit(drtl.fit(FORMULA, frames[0], frames[1].assign(x=empty)), fit)


@pytest.mark.parametrize("convert", [polars.from_pandas, pyarrow.Table.from_pandas])
def test_other_libraries_frames(frames, convert):
    frames = with_groups(frames)
    assert_same_fit(drtl.fit("y ~ x + g", *map(convert, frames)), drtl.fit("y ~ x + g", *frames))


def test_later_changes_to_a_frame_do_not_reach_the_fit(fit, frames):
    alone = drtl.fit(FORMULA, *frames, method="iw")
    frames[0].loc[:99, "z2"] = 0.0
    np.testing.assert_allclose(alone.efficiency_bound(), fit.efficiency_bound())


def stray_word(frame):
    return frame.assign(z2=frame.z2.astype(object).mask(frame.index == 4, "refused"))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (FORMULA, lambda s, t: (s.assign(y=s.y + 1), t.assign(y=t.y + 1)), "'y' runs from 1 to 2"),
        (FORMULA, lambda s, t: (s, t.assign(y=t.y + 1)), "'y' runs from 0 to 2"),
        (FORMULA, lambda s, t: (s, t.assign(y=1)), "'y' has one value"),
        (FORMULA, lambda s, t: (s, t.assign(z2=np.inf)), "'z2' of the target has .* infinite"),
        (FORMULA, lambda s, t: (s, t[:0]), "target has no rows"),
        (FORMULA, lambda s, t: (s[:3], t), "too few"),
        ("y ~ x + zz2", lambda s, t: (s, t), "no column 'zz2'. Did you mean 'z2'"),
        (FORMULA, lambda s, t: (s, t.rename(columns={"z2": "Z2"})), "source has 'z2' and the target has 'Z2'"),
        (FORMULA, lambda s, t: (t, s), "swapped"),
        (FORMULA, lambda s, t: (s, s), "No covariate is missing"),
        (FORMULA, lambda s, t: (s, t.drop(columns="y")), "outcome must be measured"),
        (FORMULA, lambda s, t: (stray_word(s), t), "row 4 holds 'refused'"),
        (FORMULA, lambda s, t: (s.astype({"z2": str}), t), "numbers stored as text"),
        (FORMULA, lambda s, t: (s, t.assign(y=np.where(t.y, "yes", "no"))), "numbers in the source and text"),
        (FORMULA, lambda s, t: (s.assign(z2=pd.Timestamp(0)), t), "'z2' of the source holds datetime"),
        (FORMULA, lambda s, t: (pd.concat([s, s.z2], axis=1), t), "more than one column"),
        (FORMULA, lambda s, t: (s.to_numpy(), t), "data frame, not ndarray"),
        ("y ~ x + np.log(z2)", lambda s, t: (s, t), r"'np.log\(z2\)' is undefined"),
        ("y ~ x + I(z2^2)", lambda s, t: (s, t), r"write \*\*"),
        ("y ~ x + I((z2 > 0) + (z3 > 0))", lambda s, t: (s, t), "To count"),
        ("y ~ x + np.exp(z.b)", lambda s, t: (s.assign(**{"z.b": 1}), t), "backticks"),
        ("y ~ x + C(z2)", lambda s, t: (s, t), "the limit is 500"),
        ("y ~ x + (", lambda s, t: (s, t), "cannot be read"),
        ("x + z2", lambda s, t: (s, t), "no outcome"),
        ("y ~ x + y", lambda s, t: (s, t), "cannot also be a covariate"),
    ],
)
def test_bad_data(frames, formula, change, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(formula, *change(*frames))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "aipw"}, "Choose from 'dr', 'iw', 'imp'"),
        ({"link": "logistic"}, "'logit'"),
        ({"missing_covariates": ["xx"]}, "Did you mean 'x'"),
        ({"density_ratio": drtl.ExponentialTilt("y + x")}, "uses 'x', which is missing"),
        ({"density_ratio": drtl.ExponentialTilt("0 + y")}, "intercept"),
        ({"covariate_model": drtl.Gaussian("x ~ y")}, "no left-hand side"),
        ({"covariate_model": drtl.Gaussian}, "wrong kind"),
        ({"covariate_model": drtl.Bernoulli()}, "two-valued"),
        ({"start": [0, 0]}, "one value for each"),
    ],
)
def test_bad_options(frames, options, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(FORMULA, *frames, **options)


def test_nuisance_formulas_repair_their_models():
    frames = drtl.datasets.simulated("II")
    right = drtl.fit(FORMULA, *frames, method="imp", covariate_model=drtl.Gaussian("y + z2 + z3 + I(z2**2)"))
    assert abs(right.params["x"] - 0.28) < 2 * right.bse["x"] and "I(z2 ** 2)" in right.summary()
    frames = drtl.datasets.simulated("III")
    right = drtl.fit(FORMULA, *frames, method="iw", density_ratio=drtl.ExponentialTilt("y * z3 + z2"))
    assert abs(right.params["z3"] + 0.42) < 2 * right.bse["z3"]


def test_a_missing_integer_from_r(frames):
    source, target = (frame.assign(k=(frame.index % 5).astype("int32")) for frame in frames)
    source.loc[0, "k"] = -(2**31)
    with pytest.warns(drtl.DrtlWarning, match="Dropped 1"):
        fit = drtl.fit("y ~ x + k", source, target)
    assert_same_fit(fit, drtl.fit("y ~ x + k", source[1:], target))
