"""What a fit takes X, Z and the outcome to be. No guess turns on a few rows, and each is said."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, flat, followed, followed_pair, ratios_of

import drtl_jax as drtl

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=15)
QUIET = pytest.mark.filterwarnings("ignore::drtl_jax.DrtlWarning")
FORMULA, COX = "y ~ x + z + g", "Surv(time, died) ~ x + age"


def cohort(rows=1500, seed=0):
    """Whether x was measured depends on z, so the working models must keep z."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"z": rng.normal(size=rows), "g": rng.choice(list("abc"), rows)})
    data["x"] = 0.5 * data.z + rng.normal(size=rows)
    data["y"] = data.x + data.z + rng.normal(size=rows)
    return data.assign(x=data.x.where(rng.logistic(size=rows) < 1.5 * data.z))


def with_gaps(data, name, rows):
    return data.assign(**{name: data[name].mask(data.index.isin(rows))})


@QUIET
@SEEDED
@given(rows=st.sets(st.integers(0, 1499), min_size=1, max_size=60), name=st.sampled_from("zg"), sourced=st.booleans())
def test_gaps_in_z_move_a_fit_as_far_as_dropping_their_rows(rows, name, sourced):
    data, sources = cohort(), [cohort(seed=1).dropna()] if sourced else []
    fit = drtl.fit(FORMULA, *sources, with_gaps(data, name, rows))
    assert fit.missing_covariates == ("x",) and f"Dropped {len(rows)} of 1,500" in fit.warnings[0]
    assert_same_fit(fit, drtl.fit(FORMULA, *sources, data.drop(index=list(rows))))


@QUIET
@SEEDED
@given(seed=st.integers(0, 2**32), damage=st.sampled_from([np.nan, np.inf, -99.0, "unknown"]), two=st.booleans())
def test_rows_outside_the_subpopulation_change_nothing(seed, damage, two):
    data = cohort().assign(adult=np.random.default_rng(seed).random(1500) < 0.7)
    sources, design = [cohort(seed=1).dropna().assign(adult=True)] if two else [], drtl.Survey(subpopulation="adult")
    clean = data.assign(x=np.nan) if two else data
    z = data.z.astype(type(damage) if isinstance(damage, float) else object).where(data.adult, damage)
    damaged = clean.assign(z=z, g=data.g.where(data.adult, "child"), x=clean.x.where(data.adult, 1.0))
    fit = drtl.fit(FORMULA, *sources, damaged, survey=design)
    assert_same_fit(fit, drtl.fit(FORMULA, *sources, clean, survey=design))


@QUIET
@SEEDED
@given(terms=st.permutations(["x", "z", "{g}"]), g=st.sampled_from(["C(g, Treatment('c'))", "C(g, contr.sum)"]))
def test_the_order_of_terms_and_the_coding_of_a_factor_change_no_fit(terms, g):
    data = with_gaps(cohort(), "z", [3, 4])
    fit, plain = drtl.fit("y ~ " + " + ".join(terms).format(g=g), data), drtl.fit(FORMULA, data)
    assert_allclose(fit.predict(data.dropna(), alpha=0.05), plain.predict(data.dropna(), alpha=0.05), atol=1e-8)


@QUIET
def test_between_a_few_gaps_and_many_it_asks_and_both_answers_work():
    data = with_gaps(cohort(), "z", range(150))
    with pytest.raises(drtl.DataError, match=r"unclear whether 'z'.*=\['x'\] to drop.*=\['x', 'z'\]"):
        drtl.fit(FORMULA, data)
    assert_same_fit(drtl.fit(FORMULA, data, missing_covariates=["x"]), drtl.fit(FORMULA, data[150:]))
    assert drtl.fit(FORMULA, data, missing_covariates=["x", "z"]).n_target == 1500


def test_stray_values_do_not_make_an_x_a_z():
    source, target = cohort().dropna(), cohort(seed=1).drop(columns="x")
    with pytest.raises(drtl.DataError, match="unclear whether 'z'"):
        drtl.fit(FORMULA, source, with_gaps(target, "z", range(40, 1500)))
    with pytest.raises(drtl.DataError, match="No covariate is missing"):
        drtl.fit(FORMULA, source, with_gaps(target.assign(x=-99.0), "z", [0]))


def test_an_index_level_is_a_column_and_a_line_number_is_not(tmp_path):
    source, target = followed_pair()
    expected = drtl.fit("died ~ x + age", source, target)
    assert_same_fit(drtl.fit("died ~ x + age", source.set_index(["x", "site"]), target.set_index("age")), expected)
    assert_allclose(expected.predict(source.set_index("age")), expected.predict(source))
    target.to_csv(tmp_path / "target.csv", index=False)
    fit = drtl.fit("died ~ line + age", source.rename(columns={"x": "line"}), drtl.read_table(tmp_path / "target.csv"))
    assert_allclose(fit.params, expected.params)


def test_values_that_naming_x_sets_aside_are_counted():
    source, target = followed(400, 1), followed(500, 2).assign(x=lambda rows: rows.x[::2])
    named = drtl.fit("died ~ x + age", source, target, missing_covariates="x")
    assert "250 of x" in flat(named.summary()) and "leave out missing_covariates" in flat(named.summary())
    assert drtl.fit("died ~ x + age", source, target).n_source == 650


@QUIET
def test_a_stratum_is_never_x():
    data = followed(600, 0)[["time", "died", "x", "site"]]
    expected = drtl.fit("Surv(time, died) ~ x + strata(site)", data)
    for terms in ("strata(site) + x", ". + strata(site)"):
        assert_same_fit(drtl.fit(f"Surv(time, died) ~ {terms}", data), expected)
    partly = data.assign(x=data.x[::2])
    assert_same_fit(*(drtl.fit(expected.formula, rows) for rows in (with_gaps(partly, "site", [0, 1]), partly[2:])))


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, (died == 1) & (cause == 1)) ~ x + age",
        "Surv(time, ~((died == 0) | (cause == 2))) ~ x + age",
        "np.where(died == 1, cause == 1, False) ~ x + age",
        "age ~ x + I((died == 1) & (cause == 1))",
    ],
)
def test_false_and_missing_is_false(formula):
    blank = [rows.assign(cause=(1 + rows.index.to_series() % 2).where(rows.died == 1)) for rows in followed_pair()]
    expected = drtl.fit(formula, *(rows.fillna(0) for rows in blank))
    assert_same_fit(drtl.fit(formula, *blank), expected)
    with pytest.warns(drtl.DrtlWarning, match="Dropped 1 of 400"):
        drtl.fit(formula, with_gaps(blank[0], "cause", [blank[0].died.idxmax()]), blank[1])


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, status == 'Dead') ~ x + age",
        "I(status != 'Dead') ~ x + age",
        "age ~ x + I(status.isin(['Dead']))",
        "age ~ x + I(code == 2)",
    ],
)
def test_a_label_in_one_sample_is_named(formula):
    source, target = (
        rows.assign(status=np.where(rows.died, "Dead", "Alive"), code=1 + rows.died) for rows in followed_pair()
    )
    source = source.assign(code=source.code.where(source.died == 1, 1 + 3 * (source.index % 2)))
    target = target.assign(code=target.code.where(target.died == 1, 1 + 3 * (target.index % 2)))
    other = (target.died == 1) & (target.index % 3 == 0)
    with pytest.warns(drtl.DrtlWarning, match="Only the target has '(Deceased|3)'"):
        drtl.fit(formula, source, target.assign(status=target.status.mask(other, "Deceased"), code=target.code + other))
    assert drtl.fit(formula, source, target).warnings == ()


def test_a_label_that_is_named_gives_no_warning_and_a_subpopulations_does():
    source, target = (rows.assign(status=np.where(rows.died, "Dead", "Alive")) for rows in followed_pair())
    target = target.assign(status=target.status.mask((target.died == 1) & (target.index % 3 == 0), "Deceased"))
    named = drtl.fit("Surv(time, status.isin(['Dead', 'Deceased'])) ~ x + age", source, target)
    assert_same_fit(named, drtl.fit(COX, source, target))
    with pytest.warns(drtl.DrtlWarning, match="Only the target has 'Deceased'"):
        drtl.fit("age ~ x", source, target, survey=drtl.Survey(subpopulation="status == 'Dead'"))


def test_a_level_in_single_precision_is_the_same_level():
    source, target = (
        rows.assign(dose=0.1 * (1 + rows.index % 2) + 0.5 * (rows.site == "n")) for rows in followed_pair()
    )
    source, target = source.round({"dose": 1}), target.round({"dose": 1})
    mixed = drtl.fit("died ~ x + C(dose)", source, target.astype({"dose": "float32"}))
    assert_same_fit(mixed, drtl.fit("died ~ x + C(dose)", source, target))


def test_a_gap_that_is_harmless_as_observed_may_matter_at_other_values():
    frames = [rows.assign(packs=rows.age.where(rows.site == "n")) for rows in followed_pair()]
    fit = drtl.fit("died ~ x + I((site == 'n') & (packs > 60))", *frames, method="iw")
    with pytest.raises(drtl.DataError, match="may depend on 'packs', which some rows lack"):
        fit.marginal_means({"site": "n"})
    expected = fit.predict(frames[0].assign(site="n", packs=70)) @ ratios_of(fit) / 400
    assert_allclose(fit.marginal_means({"site": "n", "packs": 70}).estimate, expected)
