"""Imputed gaps, and the pooling of copies."""

import json
import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, flat, survival_frames

import drtl_jax as drtl
from drtl_jax.cli.main import main
from drtl_jax.core.equations import DR
from drtl_jax.data.study.imputation import Incomplete, draw_donors
from drtl_jax.engine.sampling.pooling import Combined, Freedom, over_copies
from drtl_jax.engine.stages.copies import read_copies
from drtl_jax.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:.*imputed copies are too few")


def with_gaps(frame, *names, share=0.15, seed=0):
    rng = np.random.default_rng([seed, len(frame)])
    return frame.assign(**{name: frame[name].mask(rng.random(len(frame)) < share) for name in names})


def copies_of(formula, source, target=None, copies=3, **options):
    studies = read_copies(formula, source, target, Options(gaps=drtl.Impute(copies), **options), [DR])
    return [study.rows for study in studies]


def as_frames(rows):
    return [pd.DataFrame(sample.columns) for sample in rows.rows]


@pytest.fixture(scope="module")
def gapped():
    return [with_gaps(frame, "z2", "z3") for frame in drtl.datasets.simulated()]


@pytest.fixture(scope="module")
def pooled(gapped):
    return drtl.fit(FORMULA, *gapped, gaps=drtl.Impute(3))


@pytest.fixture(scope="module")
def singly(gapped):
    return [drtl.fit(FORMULA, *as_frames(rows)) for rows in copies_of(FORMULA, *gapped)]


def rubin(tables):
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("estimate", "std_error"))
    between = (1 + 1 / len(tables)) * estimates.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    return estimates.mean(axis=0), np.sqrt(total), (len(tables) - 1) * (total / between) ** 2


# Pooling


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_pool_equals_the_installed_mice(singly):
    def vector(values):
        return f"c({', '.join(map(repr, map(float, values)))})"

    script = f"""
        if (!requireNamespace("mice", quietly = TRUE)) quit(status = 7)
        p <- mice::pool.scalar({vector(fit.params["z2"] for fit in singly)}, {vector(f.bse["z2"] ** 2 for f in singly)})
        cat(sprintf("%.17g", c(p$qbar, sqrt(p$t), p$df, p$fmi)))"""
    run = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if run.returncode == 7:
        pytest.skip("needs mice")
    row = drtl.pool(singly).tidy().set_index("term").loc["z2"]
    assert_allclose(row[["estimate", "std_error", "df", "fmi"]], np.array(run.stdout.split(), float), rtol=1e-10)


@pytest.mark.parametrize(
    ("design", "df", "fmi"), [(np.inf, 23.8841286571462, 0.453186180953152), (30, 9.81033442507162, 0.501469572520329)]
)
def test_the_rules_give_the_figures_of_mice(design, df, fmi):
    """From pool.scalar in mice 3.15, with k = 0."""
    pairs = zip([0.52, 0.47, 0.61, 0.55, 0.40], [0.010, 0.012, 0.009, 0.011, 0.013], strict=True)
    found = over_copies([Combined(np.array([q]), np.array([[u]]), Freedom(design)) for q, u in pairs])
    assert_allclose([*found.values, *found.covariance[0], *found.df], [0.51, 0.01862, df], rtol=1e-12)
    assert_allclose(found.freedom.missing_information(np.eye(1)), fmi, rtol=1e-12)


def test_without_gaps_it_is_the_plain_fit(frames):
    plain = drtl.fit(FORMULA, *frames)  # the shared fit may have been compiled with another effort
    same = drtl.fit(FORMULA, *frames, gaps=drtl.Impute())
    pd.testing.assert_frame_equal(same.tidy(), plain.tidy(), check_exact=True)


@pytest.mark.parametrize(
    "result",
    [
        lambda fit: fit.tidy(),
        lambda fit: fit.contrast("z2 - 2 * z3"),
        lambda fit: fit.marginal_effects("z2"),
        lambda fit: fit.sensitivity(outcome_shift=[0.2]).tidy(),
    ],
)
def test_each_result_is_rubins_pool_of_the_copies(pooled, singly, result):
    estimate, error, df = rubin([result(fit) for fit in singly])
    for found in (result(pooled), result(drtl.pool(singly))):
        assert_allclose(found[["estimate", "std_error", "df"]].T, [estimate, error, df], rtol=1e-5)
        assert_allclose(found.conf_high, estimate + stats.t.ppf(0.975, df) * error, rtol=1e-6)


def test_a_test_of_one_term_is_the_tables(pooled):
    assert pooled.wald_test("z3").p_value == pytest.approx(pooled.pvalues["z3"])
    assert pooled.wald_test(["z2", "z3"]).df == 2


def test_a_saved_or_pickled_fit_keeps_its_intervals(pooled, singly, tmp_path):
    pooled.save(tmp_path / "pooled.json")
    for number, fit in enumerate(singly):
        fit.save(tmp_path / f"{number}.json")
    from_files = drtl.pool(drtl.load(tmp_path / f"{number}.json") for number in range(3))
    for other in (drtl.load(tmp_path / "pooled.json"), pickle.loads(pickle.dumps(pooled)), from_files):
        pd.testing.assert_frame_equal(other.tidy(), pooled.tidy())
        pd.testing.assert_frame_equal(other.contrast("x + z2"), pooled.contrast("x + z2"))


def test_pool_refuses_what_has_no_one_meaning(singly, pooled, gapped):
    with pytest.raises(drtl.DataError, match="two or more"):
        drtl.pool(singly[:1])
    with pytest.raises(drtl.DataError, match="pooled already"):
        drtl.pool([pooled, pooled])
    each = [as_frames(rows) for rows in copies_of(FORMULA, *gapped, copies=2)]
    with pytest.raises(drtl.DataError, match="differ in formula"):
        drtl.pool([singly[0], drtl.fit("y ~ x + z2", *each[1])])
    with pytest.raises(drtl.DataError, match=r"center\(z2\) has other knots or another centre"):
        drtl.pool(drtl.fit("y ~ x + center(z2) + z3", *frames) for frames in each)
    with pytest.raises(drtl.DataError, match="bootstrap cannot be used with imputed gaps"):
        drtl.pool(singly).marginal_effects("z2", bootstrap=10)


# The copies


def test_columns_keep_their_type_and_their_observed_values(frames):
    def typed(frame):
        rank = frame.z2.rank(pct=True)
        columns = {
            "count": (4 * rank).round().astype("Int64"),
            "flag": (frame.z3 > 0).astype("boolean"),
            "text": np.resize(["a", "b", "c"], len(frame)),
            "grade": pd.cut(frame.z3, 3, labels=["low", "mid", "high"]),
        }
        return with_gaps(frame.assign(**columns), "z2", *columns)

    given = [typed(frame) for frame in frames]
    first, second, _ = copies_of("y ~ x + z2 + count + flag + text + grade", *given)
    for frame, filled, other in zip(given, as_frames(first), as_frames(second), strict=True):
        assert len(filled) == len(frame) and filled.grade.cat.ordered and filled.flag.dtype == bool
        for name in ("z2", "count", "flag", "text", "grade"):
            seen = frame[name].notna().to_numpy()
            assert list(filled[name][seen]) == list(frame[name][seen])
            assert set(filled[name]) == set(frame[name][seen])  # so each sample gives its own donors
            assert not filled[name].equals(other[name])


def test_the_seed_decides_the_copies(gapped, pooled):
    assert drtl.fit(FORMULA, *gapped, gaps=drtl.Impute(3)).params.equals(pooled.params)
    assert not drtl.fit(FORMULA, *gapped, gaps=drtl.Impute(3, seed=1)).params.equals(pooled.params)


@pytest.mark.parametrize("kind", ["number", "number with tied predictions", "factor"])
def test_imputations_are_proper(kind):
    """Half of a column is missing at random. Rubin's variance of its mean must be that of the mean over samples."""
    rng = np.random.default_rng(0)
    means, variances = [], []
    for _ in range(300):
        z = rng.integers(0, 2, 200) * 1.0 if "tied" in kind else rng.normal(size=200)
        y = 0.5 * z + rng.normal(size=200)
        y = 1.0 * (y > 0) if kind == "factor" else y
        columns = [Incomplete(y, rng.random(200) < 0.5, kind == "factor"), Incomplete(z, np.ones(200, bool), False)]
        filled = np.array([y[draw_donors(columns, rng)[0]] for _ in range(5)])
        means.append(filled.mean())
        variances.append(filled.var(axis=1, ddof=1).mean() / 200 + 1.2 * filled.mean(axis=1).var(ddof=1))
    assert np.mean(variances) / np.var(means) == pytest.approx(1, abs=0.25)  # three standard errors


def test_gaps_that_depend_on_the_outcome_do_no_harm():
    source, target = drtl.datasets.simulated(rows=4000)
    full = drtl.fit(FORMULA, source, target)
    rng = np.random.default_rng(0)
    given = [f.assign(z3=f.z3.mask(rng.random(len(f)) < 0.7 * f.y * (f.z2 > 0))) for f in (source, target)]
    with pytest.warns(drtl.DrtlWarning, match=r"Dropped .* pass gaps=drtl\.Impute"):
        dropped = drtl.fit(FORMULA, *given)
    imputed = drtl.fit(FORMULA, *given, gaps=drtl.Impute(5))
    assert abs(dropped.params - full.params)["z2"] > 4 * full.bse["z2"]
    assert (abs(imputed.params - full.params) < full.bse).all()


def test_only_a_row_with_some_x_has_the_rest_imputed(frames):
    source, target = frames
    source = source.assign(x2=source.x + source.z2 * source.z3)
    source.iloc[:30, source.columns.get_loc("x2")] = np.nan
    source.iloc[20:50, source.columns.get_loc("x")] = np.nan
    formula = FORMULA + " + x2"
    with pytest.warns(drtl.DrtlWarning, match="Dropped 10 of"):
        assert len(copies_of(formula, source, target)[0].source) == len(source) - 10
    rows = copies_of(formula, pd.concat([source, with_gaps(target, "z2", share=0.2)], ignore_index=True))[0]
    assert rows.missing == ["x", "x2"] and rows.partly_measured == 0
    assert (len(rows.source), len(rows.target)) == (len(source) - 10, len(source) + len(target))


def test_rows_without_the_outcome_help_and_are_dropped(frames):
    source, target = frames
    target = with_gaps(target, "z3")
    far = target.head(200).assign(y=np.nan, z2=target.z2.max() + 1, z3=99.0)
    asks = target.head(1).assign(z2=target.z2.max() + 1, z3=np.nan)
    with pytest.warns(drtl.DrtlWarning, match=r"Dropped 200 of .*\('y' in 200\)\.$"):
        copies = copies_of(FORMULA, source, pd.concat([target, far, asks], ignore_index=True), copies=8)
    assert len(copies[0].target) == len(target) + 1
    assert 99.0 in [rows.target.columns["z3"][-1] for rows in copies]


@pytest.mark.parametrize("helper", ["weights", "strata", "auxiliary", "hazard"])
def test_what_else_helps_to_impute(helper):
    given = []
    for frame in survival_frames():
        frame = frame.assign(h=1 + np.arange(len(frame)) % 4)
        frame["truth"] = frame.time if helper == "hazard" else frame.h + 0.01 * frame.z
        given.append(with_gaps(frame.assign(w=frame.truth), "w"))
    options = {"auxiliary": "h"} if helper == "auxiliary" else {}
    options |= {"survey": drtl.Survey(**{helper: "h"})} if helper in ("weights", "strata") else {}
    gaps = given[1].w.isna().to_numpy()
    filled = copies_of("Surv(time, died) ~ x + z + w", *given, **options)[0].target.columns["w"]
    assert np.corrcoef(filled[gaps], given[1].truth[gaps])[0, 1] > 0.98


def test_one_encoding_serves_all_copies(frames):
    """The level "rare" has no event where it is observed, and could get one by imputation."""

    def with_level(frame):
        frame = frame.assign(g=np.where((frame.y == 0) & (np.arange(len(frame)) % 6 == 0), "rare", "usual"))
        frame["g"] = frame.g.mask((frame.g == "usual") & (frame.z2 > 0), "other")
        return with_gaps(frame, "g", "z3", share=0.3)

    with pytest.warns(drtl.DrtlWarning, match="Set aside .* g = rare") as caught:
        fit = drtl.fit("y ~ x + g + bs(z3, df=4)", *map(with_level, frames), gaps=drtl.Impute(8))
    assert len([warning for warning in caught if "Set aside" in str(warning.message)]) == 1
    first, *others = (copy.prepared for copy in fit._analysis.each_copy)
    for other in others:
        assert np.array_equal(other.study.rows.target.kept, first.study.rows.target.kept)
        assert other.table.regression.encoding.state == first.table.regression.encoding.state


@pytest.mark.exhaustive
@pytest.mark.parametrize("outcome", ["y", "Surv(time, y)"])
def test_the_exact_rule_for_discrete_and_continuous_x_equals_quadrature(frames, outcome):
    source, target = (with_gaps(f.assign(time=1 + np.arange(len(f)) % 50), "z3").head(500) for f in frames)
    noise = np.random.default_rng(0).normal(size=len(source))
    source = source.assign(x=np.exp(source.x / 2), level=pd.cut(source.x + noise, 3, labels=list("abc")).astype(str))
    call = f"{outcome} ~ level + np.log(x) * z2 + z3", source, target
    exact = drtl.fit(*call, gaps=drtl.Impute(2))
    assert "for each of 3 patterns" in flat(exact.summary())
    by_nodes = drtl.fit(*call, gaps=drtl.Impute(2), integration=drtl.Quadrature(24))
    assert_allclose([exact.params, exact.bse], [by_nodes.params, by_nodes.bse], rtol=1e-6)


# What the user sees


def test_the_summary_and_the_report_give_the_gaps(pooled, gapped, tmp_path):
    counts = gapped[1].isna().sum()
    assert f"Gaps in the target imputed: {counts.z2} of z2, {counts.z3} of z3" in flat(pooled.summary())
    assert "fmi" in pooled.summary()
    assert "median of the 3 imputed copies" in flat(pooled.diagnostics())
    pooled.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Not available" not in page and "gaps=drtl.Impute(copies=3)" in page


def test_too_few_copies_are_warned_of(frames):
    with pytest.warns(drtl.DrtlWarning, match=r"4 imputed copies are too few for 'z3'.* Use at least \d+ copies"):
        drtl.fit(FORMULA, *(with_gaps(frame, "z3", share=0.8) for frame in frames), gaps=drtl.Impute(4))


def test_a_column_that_is_nearly_empty_is_not_imputed_in_silence(frames):
    with pytest.raises(drtl.DataError, match="unclear whether 'z3'"):
        copies_of(FORMULA, frames[0], with_gaps(frames[1], "z3", share=0.97))


def test_the_flag(gapped, pooled, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("source.csv", "target.csv")]
    for frame, path in zip(gapped, paths, strict=True):
        frame.to_csv(path, index=False)
    assert main(["fit", FORMULA, *paths, "--impute-gaps", "3", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["copies"] == 3
    assert_allclose([row["estimate"] for row in printed["coefficients"]], pooled.params)
    main(["fit", FORMULA, *paths])
    assert "pass --impute-gaps 20" in capsys.readouterr().err
