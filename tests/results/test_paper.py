"""What goes into a paper: the results table, Table 1, labels, and the report about an exposure."""

import html
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import FORMULA, followed_pair, with_groups

import drtl_jax as drtl
from drtl_jax.cli.main import main
from drtl_jax.engine.refits import complete
from drtl_jax.errors import recorded


def numbers(cell):
    return [float(word) for word in re.findall(r"-?[\d.]+", cell.replace("−", "-").replace(",", ""))]


def text_of(path):
    return html.unescape(re.sub("<[^>]*>", " ", path.read_text("utf-8").split("</style>")[1]))


@pytest.fixture
def grouped(frames):
    return [frame.assign(flag=1 * (frame.z3 > 0)) for frame in with_groups(frames)]


def test_terms_are_in_words_and_the_numbers_are_tidys(grouped):
    fit = drtl.fit("y ~ x + C(g, Treatment('b')) * flag + np.exp(z2 / 4)", *grouped)
    table = fit.table({"g": "Race", "z2": "Age ** np.a"})
    assert list(table.columns) == ["Term", "Odds ratio (95% CI)", "p"]
    assert list(table.Term) == [
        *("x", "Race: b", "Race: a vs b", "Race: c vs b", "flag: 1 vs 0", "exp(Age ** np.a / 4)"),
        *("Race: a vs b × flag: 1 vs 0", "Race: c vs b × flag: 1 vs 0"),
    ]
    assert table.iloc[1, 1] == "reference"
    expected = fit.tidy(exponentiate=True)[["estimate", "conf_low", "conf_high"]][1:]
    assert_allclose(list(map(numbers, table.iloc[:, 1].drop(1))), expected, atol=0.005, rtol=0.005)
    assert fit.table(exponentiate=False, alpha=0.1).columns[1] == "Log odds ratio (90% CI)"
    with pytest.raises(drtl.DataError, match="Did you mean 'flag'"):
        fit.table({"flags": "Flag"})


@pytest.mark.parametrize(("lost", "terms"), [("a", ["g: b", "g: c vs b"]), ("c", ["g: a", "g: b vs a", "g: c vs a"])])
def test_the_reference_is_the_one_in_use_when_a_level_is_set_aside(grouped, lost, terms):
    source, target = grouped
    with pytest.warns(drtl.DrtlWarning, match="Set aside"):
        fit = drtl.fit("y ~ x + g", source, target[target.g != lost])
    table = fit.table()[1:]
    assert list(table.Term) == terms
    assert_allclose(numbers(table.iloc[1, 1])[0], np.exp(fit.params.dropna().iloc[-1]), atol=0.005)


def test_table_one_against_pandas(grouped):
    source, target = (frame.assign(w=1 + frame.index % 3) for frame in grouped)
    source["z2"] = source.z2.mask(np.arange(len(source)) < 9)
    with pytest.warns(drtl.DrtlWarning, match="Dropped 9"):
        fit = drtl.fit("y ~ x + z2 + g", source, target, survey=(None, drtl.Survey("w")))
    table = fit.describe({"z2": "Age"}).set_index("Variable")
    used = source.dropna()
    assert list(table.loc["N", ["Source", "Target"]]) == [f"{len(used):,}", f"{len(target):,}"]
    age = table.loc["Age, mean (SD)"]
    assert_allclose(numbers(age["Source"]), [used.z2.mean(), used.z2.std()], atol=0.005)
    assert_allclose(numbers(age["Target"])[0], np.average(target.z2, weights=target.w), atol=0.005)
    assert numbers(age["Source, weighted"])[0] == numbers(age["Target"])[0]  # as the tilt matches means
    assert list(age[-2:]) == ["9", "0"]
    assert table.loc["y, n (%)", "Target"] == f"{target.y.sum():.0f} ({np.average(target.y, weights=target.w):.1%})"
    assert table.loc["g: b, n (%)", "Source"] == f"{(used.g == 'b').sum()} ({(used.g == 'b').mean():.1%})"
    assert list(table.loc["x, mean (SD)", ["Target", "Missing in target"]]) == ["not measured", "all"]


def test_table_one_leaves_out_what_was_imputed(frames):
    source, target = frames
    cohort = pd.concat([source, target], ignore_index=True)
    cohort["z2"] = cohort.z2.mask((cohort.z2 > 0) & (cohort.index % 9 == 0))
    with recorded(quiet=True):
        table = drtl.fit(FORMULA, cohort, gaps=drtl.Impute(2)).describe().set_index("Variable")
    assert_allclose(numbers(table.loc["z2, mean (SD)", "Target"]), [cohort.z2.mean(), cohort.z2.std()], atol=0.005)
    assert list(table["Missing in target"][2:4]) == [f"{cohort[name].isna().sum():,}" for name in ("x", "z2")]


def test_the_regressions_beside_the_exposures_are_the_ordinary_ones(fit, frames):
    source, target = frames
    for refit, formula, rows in [(complete.source_alone, FORMULA, source), (complete.without_x, "y ~ z2 + z3", target)]:
        found, expected = refit(fit._analysis), smf.logit(formula, rows).fit(disp=0, cov_type="HC0")
        assert found.names == list(expected.params.index)
        assert_allclose([found.beta, found.errors], [expected.params, expected.bse], rtol=1e-6)
    source, target = followed_pair()
    cox = complete.without_x(drtl.fit("Surv(time, died) ~ x + age", source, target)._analysis)
    assert_allclose(cox.beta, sm.PHReg(target.time, target[["age"]], target.died, ties="efron").fit().params, rtol=1e-6)


def test_a_report_leads_with_its_exposure(grouped, tmp_path):
    fit = drtl.fit("y ~ x + z2 + flag", *grouped)
    fit.report(tmp_path / "r.html", exposure="flag", labels={"flag": "<Smoking>", "x": "BMI"})
    page = text_of(tmp_path / "r.html")
    marks = ["<Smoking> and y", "Odds ratio (95% CI)", "The target, without BMI", "The source alone", "The checks"]
    marks += ["for '<Smoking>: 1 vs 0'", "Sensitivity to the", "Table 1", "We fitted a logistic", "The terms in BMI"]
    assert sorted(marks, key=page.index) == marks
    assert page.index(fit.table().iloc[-1, 1]) < page.index("without BMI")
    fit.report(tmp_path / "r.html", exposure="flag", sensitivity=fit.sensitivity(outcome_shift=[0, 0.1]))
    assert all(words in text_of(tmp_path / "r.html") for words in ("0 to 0.1 units of x per event", "for 'flag: 1"))
    with pytest.raises(drtl.DataError, match="Did you mean 'flag'"):
        fit.report(tmp_path / "r.html", exposure="flags")


WRITERS = {
    "dta": lambda frame, path, labels: frame.to_stata(path, write_index=False, variable_labels=labels),
    "sav": lambda frame, path, labels: pyreadstat.write_sav(frame, path, column_labels=labels),
    "xpt": lambda frame, path, labels: pyreadstat.write_xport(frame, path, column_labels=labels, file_format_version=5),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_files_own_labels_reach_the_tables(frames, suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, target = frames
    WRITERS[suffix](source.rename(columns={"z2": "Z2"}), f"source.{suffix}", {"Z2": "=Age, years", "x": "Sleep"})
    target.to_csv("target.csv", index=False)
    assert drtl.read_table(f"source.{suffix}").attrs["labels"] == {"Z2": "=Age, years", "x": "Sleep"}
    flags = ["--describe", "one.csv", "--table", "two.csv", "--labels", "x=Hours of sleep"]
    assert main(["fit", FORMULA, f"source.{suffix}", "target.csv", *flags]) == 0
    assert list(pd.read_csv("two.csv").Term) == ["Hours of sleep", "'=Age, years", "z3"]
    assert "'=Age, years, mean (SD)" in set(pd.read_csv("one.csv").Variable)
