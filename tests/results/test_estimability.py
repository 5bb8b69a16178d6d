"""Levels that are set aside: what is answered, what is refused, and that neither depends on the coding."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import assert_same_fit

import drtl_jax as drtl
from drtl_jax.results.diagnostics.result import _read_trends
from drtl_jax.results.display.report import Report

pytestmark = pytest.mark.filterwarnings("ignore:Set aside:drtl_jax.DrtlWarning")
CODINGS = ["g", "C(g, Treatment('b'))", "C(g, Treatment('d'))", "C(g, Sum)", "C(g, Helmert)", "C(g, Poly)"]


def cohort(seed=0, rows=600):
    """Nobody in group b had a dose."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "g": rng.choice(list("abcd"), rows)})
    data["dose"] = rng.uniform(0, 2, rows) * (data.g != "b")
    data["treated"], data["site"] = rng.integers(0, 2, rows), rng.choice(["u", "v"], rows)
    data["y"] = data.x + data.dose * data.g.map({"a": 1, "b": 1, "c": 3, "d": 1}) + rng.normal(size=rows)
    data["sick"] = 1 * (data.x + rng.logistic(size=rows) > 0)
    data["time"], data["died"] = rng.exponential(np.exp(-0.5 * data.x)), 1 * (rng.random(rows) < 0.8)
    return data


def halves(data, lacking=None):
    source, target = data[: len(data) // 2], data[len(data) // 2 :].drop(columns="x")
    return source, target[target.g != lacking]


def spellings(rng, other):
    """One model, in each coding of g, with its terms in random order."""
    for index, g in enumerate(CODINGS):
        terms = ["x", f"{g} * {other}"] if index % 2 else ["x", g, f"{g}:{other}"]
        yield " + ".join(rng.permutation(terms))


def answer(question, *arguments):
    """The numbers, or None for a refusal as not estimable."""
    try:
        return question(*arguments)[["estimate", "conf_low"]].to_numpy()
    except drtl.DataError as error:
        if "not estimable" not in str(error):
            raise
        return None


def assert_one_answer(answers, refused):
    assert [found is None for found in answers] == [refused] * len(answers)
    for found in [] if refused else answers:
        assert_allclose(found, answers[0], rtol=1e-7)


@pytest.mark.parametrize("lacking", ["a", "d"])
def test_the_spelling_changes_no_prediction_or_margin(lacking):
    rng = np.random.default_rng(ord(lacking))
    frames = halves(cohort(ord(lacking)), lacking)
    fits = [drtl.fit(f"y ~ {terms}", *frames, method="iw") for terms in spellings(rng, "dose")]
    for g in "abcd":
        for dose in (0.0, 1e-9, 2.0):
            refused = g == lacking or (g == "b" and dose > 0)
            row = {"x": 0.5, "g": g, "dose": dose}
            assert_one_answer([answer(fit.predict, row, "response", 0.05) for fit in fits], refused)
            if refused or dose == 2:
                assert_one_answer([answer(fit.marginal_means, {"g": g, "dose": dose}) for fit in fits], refused)
    for question in [("dose",), ("dose", "difference", "g"), ("dose", "ratio"), ("g",)]:
        assert_one_answer([answer(fit.marginal_effects, *question) for fit in fits], refused=True)


def test_a_slope_that_the_other_levels_determine_is_answered():
    data = cohort().assign(dose=lambda rows: rows.dose + rows.x**2)
    source, target = halves(data, "a")
    formulas = ["y ~ x + g * dose", "y ~ C(g, Sum):dose + C(g, Sum) + x"]
    slopes = [answer(drtl.fit(text, source, target, method="iw").marginal_effects, "dose") for text in formulas]
    removed = drtl.fit(formulas[0], source[source.g != "a"], target, method="iw")
    assert_one_answer([answer(removed.marginal_effects, "dose"), *slopes], refused=False)


def test_the_spelling_changes_no_survival_curve():
    frames = halves(cohort(), "a")
    terms = list(spellings(np.random.default_rng(0), "dose"))
    fits = [drtl.fit(f"Surv(time, died) ~ {text}", *frames, method="iw") for text in terms[:4]]
    for g, refused in [("a", True), ("b", True), ("c", False)]:
        assert_one_answer([answer(fit.survival, [0.5], {"g": g, "dose": 1}) for fit in fits], refused)


def test_the_spelling_does_not_change_which_cells_are_set_aside():
    source, target = halves(cohort())
    target = target[(target.g != "c") | (target.treated == 0)]
    formulas = [f"y ~ {terms}" for terms in spellings(np.random.default_rng(0), "treated")]
    fits = [drtl.fit(formula, source, target, method="iw") for formula in formulas]
    for g, treated in [("c", 1), ("c", 0), ("a", 1)]:
        answers = [answer(fit.predict, {"x": 0.0, "g": g, "treated": treated}, "link", 0.05) for fit in fits]
        assert_one_answer(answers, refused=(g, treated) == ("c", 1))


@pytest.mark.parametrize("contrasts", ["Sum", "Helmert", "Poly", "Diff"])
@pytest.mark.parametrize("lacking", ["a", "d"])
def test_other_contrasts_are_among_the_levels_that_remain(contrasts, lacking):
    source, target = halves(cohort(), lacking)
    formula = f"y ~ x + C(g, {contrasts})"
    with pytest.warns(drtl.DrtlWarning, match="are among the other levels"):
        fit = drtl.fit(formula, source, target, method="iw")
    removed = drtl.fit(formula, source[source.g != lacking], target, method="iw")
    pd.testing.assert_series_equal(fit.params.dropna(), removed.params, rtol=1e-8)


@pytest.mark.parametrize("terms", ["g * dose", "g + g:dose"])
def test_a_dose_that_only_the_target_has_is_refused(terms):
    source, target = halves(cohort(), "d")
    with pytest.raises(drtl.DataError, match="is constant in the source"):
        drtl.fit(f"y ~ x + {terms}", source, target.assign(dose=target.y.abs()))


def test_rows_outside_a_subpopulation_change_no_margin_or_curve():
    tame = [frame.assign(inside=frame.index % 5 > 0) for frame in halves(cohort(), "a")]
    wild = [frame.copy() for frame in tame]
    for frame in wild:
        frame.loc[~frame.inside, ["g", "dose", "time", "y"]] = ["e", 1e6, 99.0, -50.0]
    options = {"method": "iw", "survey": drtl.Survey(subpopulation="inside")}
    means, curves = [], []
    for frames in (tame, wild):
        fit = drtl.fit("y ~ x + g * dose", *frames, **options)
        assert answer(fit.marginal_means, {"g": "b", "dose": 1}) is None
        means.append(answer(fit.marginal_means, {"g": "c"}))
        curves.append(answer(drtl.fit("Surv(time, died) ~ x + g * dose", *frames, **options).survival, [0.5]))
    assert_one_answer(means, refused=False)
    assert_one_answer(curves, refused=False)


def test_merging_the_level_gives_what_was_refused():
    source = cohort()
    target = source[source.g != "d"].drop(columns="x")
    with pytest.raises(drtl.DataError, match="merge the level"):
        drtl.fit("y ~ x + g", source, target, method="iw").predict(source)
    merged = source.replace({"g": {"d": "c"}})
    fit = drtl.fit("y ~ x + g", merged, merged.drop(columns="x"), method="iw")
    assert_allclose(fit.predict(merged), smf.ols("y ~ x + g", merged).fit().predict(), atol=1e-8)


@pytest.mark.parametrize(("variable", "level", "values"), [("treated", 0, [0.01, 1]), ("site", "v", ["u", "v"])])
def test_a_variable_that_has_one_level_left(variable, level, values):
    data = cohort()
    data.loc[data[variable] == level, "sick"] = 0
    fit = drtl.fit(f"sick ~ x + {variable}", *halves(data), method="iw")
    assert answer(fit.marginal_means, {variable: values}) is None
    with pytest.raises(drtl.DataError, match=f"effect of '{variable}' is not estimable"):
        fit.marginal_effects(variable)


def test_a_cox_fit_predicts_for_the_levels_and_strata_that_remain():
    frames = halves(cohort(), "c")
    fit = drtl.fit("Surv(time, died) ~ x + g", *frames, method="iw")
    assert_allclose(fit.predict({"x": 1.0, "g": "b"}, "link"), fit.params["x"] + fit.params["g[T.b]"])
    assert answer(fit.predict, {"x": 1.0, "g": "c"}, "link", 0.05) is None
    fit = drtl.fit("Surv(time, died) ~ x + strata(g)", *frames, method="iw")
    assert_allclose(fit.predict({"x": 1.0, "g": "a"}, "link"), fit.params["x"])


def test_survival_ends_with_the_shortest_stratum():
    data = cohort()
    end = np.where(data.site == "v", 0.3, 3.0)
    data = data.assign(time=np.minimum(data.time, end), died=data.died * (data.time < end))
    fit = drtl.fit("Surv(time, died) ~ x + strata(site)", *halves(data), method="iw")
    with pytest.raises(drtl.DataError, match=r"stratum site = v ends at 0\.3.*without that stratum"):
        fit.survival([2.0])
    figure = fit.plot_survival()
    assert figure.axes[0].lines[0].get_xdata()[-1] == 0.3
    pyplot.close(figure)

    rest = data[data.site == "u"]
    refit = drtl.fit("Surv(time, died) ~ x + strata(site)", rest, rest.drop(columns="x"), method="iw")
    risk = np.exp(refit.params["x"] * rest.x)
    hazard = sum(1 / risk[rest.time >= time].sum() for time in rest.time[(rest.died == 1) & (rest.time <= 2)])
    assert_allclose(refit.survival([2.0]).estimate, np.exp(-hazard * risk).mean(), rtol=1e-7)


def test_a_test_of_hazards_that_the_design_cannot_make_is_nan():
    data = cohort().assign(centre=lambda rows: rows.index % 3, x=lambda rows: rows.x[::2])
    fit = drtl.fit("Surv(time, died) ~ x + g", data, method="iw", survey=drtl.Survey(cluster="centre"))
    table = fit.proportional_hazards()
    tests = table.set_index("term")
    assert tests.p_value.isna().to_dict() == {"x": False, "g": True, "all terms": True}
    assert re.search("too few degrees of freedom.*'x' has the most evidence", _read_trends(table))
    assert _read_trends(table.assign(p_value=np.nan)).endswith("change with time.")


def separated(sample):
    """The reference level has no events in one sample."""
    frames = dict(zip(["source", "target"], halves(cohort()), strict=True))
    frames[sample] = frames[sample].assign(sick=frames[sample].sick.where(frames[sample].g != "a", 0))
    return frames["source"], frames["target"]


def assert_the_report_agrees(fits):
    pd.testing.assert_frame_equal(Report(fits["dr"]._analysis, ())._comparison(), fits.tidy(), rtol=1e-7)


def test_iw_gives_up_a_reference_level_with_dr():
    frames = separated("target")
    fits = drtl.compare("sick ~ x + g", *frames)
    removed = drtl.compare("sick ~ x + g", *(frame[frame.g != "a"] for frame in frames))
    pd.testing.assert_frame_equal(fits.params.dropna(), removed.params, rtol=1e-7)
    assert_the_report_agrees(fits)


def test_iw_is_left_out_where_it_cannot_use_drs_reference_level():
    frames = separated("source")
    with pytest.warns(drtl.DrtlWarning, match=re.escape("as in C(g, Treatment('b'))")):
        fits = drtl.compare("sick ~ x + g", *frames)
    for table in (fits.params, fits.bse):
        assert list(table["iw"].dropna().index) == ["x"] and table["dr"].notna().all()
    assert_the_report_agrees(fits)

    advised = "sick ~ x + C(g, Treatment('b'))"
    assert_allclose(drtl.compare(advised, *frames).params["iw"].dropna(), fits["iw"].params.dropna(), rtol=1e-7)


def test_a_source_that_has_no_rows_left_is_named():
    source, target = halves(cohort(), "c")
    other = cohort(1).query("g == 'c'")
    with pytest.raises(drtl.DataError, match=r"Source 'two' has no rows left.*g = c.*Leave that source out"):
        drtl.fit("y ~ x + g", {"one": source, "two": other}, target)
    removed = drtl.fit("y ~ x + g", source[source.g != "c"], target, method="iw")
    assert_allclose(drtl.fit("y ~ x + g", {"one": source}, target, method="iw").params.dropna(), removed.params)


def test_the_targets_own_rows_are_named_too():
    data = cohort()
    data.loc[data.g == "c", "sick"] = 0
    source, target = data[:300], data[300:].assign(x=data.x.where(data.g == "c"))
    with pytest.raises(drtl.DataError, match=r"Source 'own rows' has no rows left.*Drop 'x' from the target"):
        drtl.fit("sick ~ x + g", source, target)
    removed = drtl.fit("sick ~ x + g", *halves(data)[:1], target.drop(columns="x").query("g != 'c'"))
    assert_same_fit(drtl.fit("sick ~ x + g", source, target.drop(columns="x")), removed)


def test_one_frames_known_ratios_allow_setting_aside():
    data = cohort().assign(w=2.0, x=lambda rows: rows.x[::2])
    data.loc[data.g == "c", "sick"] = 0
    ratios = [drtl.KnownRatio("w"), drtl.KnownRatio("w", normalise=True)]
    assert_same_fit(*(drtl.fit("sick ~ x + g", data, density_ratio=ratio, method="iw") for ratio in ratios))


@pytest.mark.parametrize(
    ("outcome", "score"), [("y", None), ("Surv(time, died)", None), ("sick", drtl.scores.multinomial())]
)
def test_a_fits_params_serve_as_a_start(outcome, score):
    arguments = f"{outcome} ~ x + g", *halves(cohort(), "c")
    fit = drtl.fit(*arguments, score=score, method="iw")
    for start in (fit.params, fit.params.to_numpy(), fit.params.dropna()):
        assert_same_fit(drtl.fit(*arguments, score=score, method="iw", start=start), fit, 1e-7)
    with pytest.raises(drtl.DataError, match="finite"):
        drtl.fit(*arguments, score=score, method="iw", start=fit.params * np.nan)


def ridge_on(place):
    return lambda beta, y, row: (row * (y - row @ beta)).at[place].add(-10 * beta[place])


def test_a_users_score_sees_the_positions_of_params():
    source, target = halves(cohort(), "b")
    formula, score = "y ~ g + dose + x", ridge_on(4)
    removed = drtl.fit(formula, source[source.g != "b"], target, score=ridge_on(3), method="iw").params
    fit = drtl.fit(formula, source, target, score=score, method="iw")
    assert fit.params.index[4] == "dose"
    assert_allclose(fit.params.dropna(), removed)
    assert_allclose(drtl.fit(formula, source, target, score=score, method="iw", start=fit.params).params, fit.params)

    def with_variance(beta, y, row):
        return jnp.append(score(beta[:6], y, row), (y - row @ beta[:6]) ** 2 - beta[6])

    start = {"slopes": np.zeros(6), "variance": 1}
    longer = drtl.fit(formula, source, target, score=with_variance, start=start, method="iw")
    assert_allclose(longer.params[:6], fit.params)

    def for_five_columns(beta, y, row):
        return row * (y - row @ beta) - np.array([0, 0, 0, 10, 0]) * beta

    assert_allclose(drtl.fit(formula, source, target, score=for_five_columns, method="iw").params, fit.params)


def test_levels_spelt_otherwise_are_blamed_and_not_the_column_before(frames):
    source, target = (
        frame.assign(flag=frame.index % 2, sex=np.where(frame.z2 > 0, *levels))
        for frame, levels in zip(frames, [("Male", "Female"), ("M", "F")], strict=True)
    )
    with pytest.raises(drtl.DataError, match=r"sex = F, .* The source has '(Male|Female)'"):
        drtl.fit("y ~ flag + x + sex", source, target)
