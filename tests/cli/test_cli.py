"""The command line and the report."""

import hashlib
import json
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, ratios_of, with_groups

import drtl_jax as drtl
from drtl_jax.cli.main import main

FILES = ["source.csv", "target.csv"]


@pytest.fixture(autouse=True)
def files(frames, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for frame, path in zip(frames, FILES, strict=True):
        frame.to_csv(path, index=False)


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main([*arguments, "--json"])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out)

    return run


def assert_reports(result, expected):
    pd.testing.assert_frame_equal(pd.DataFrame(result["coefficients"]), expected, rtol=1e-7)


def test_json(fit, run):
    result = run("fit", FORMULA, *FILES)
    assert_reports(result, fit.tidy())
    assert (result["format_version"], result["warnings"], result["df"]) == (1, [], None)
    assert result["provenance"]["inputs"][0]["sha256"] == hashlib.sha256(Path(FILES[0]).read_bytes()).hexdigest()
    assert result["provenance"]["command"] == "drtl fit 'y ~ x + z2 + z3' source.csv target.csv --json"


def test_demo(fit, capsys):
    assert main(["demo"]) == 0
    assert fit.summary() in capsys.readouterr().out


def test_analysis_flags(fit, frames, run):
    flags = "--compare --bootstrap 50 --seed 3 --interval basic --odds-ratios --alpha 0.1 --diagnostics"
    result = run("fit", FORMULA, *FILES, *flags.split(), "--outcome-shift", "-0.2", "0", "-o", "table.csv")
    assert_reports(result, fit.bootstrap(50, 3).tidy(True, 0.1, "basic"))
    assert_reports(result, pd.read_csv("table.csv"))
    assert_allclose(pd.DataFrame(result["comparison"]).estimate, drtl.compare(FORMULA, *frames).tidy(True).estimate)
    assert_allclose(pd.DataFrame(result["diagnostics"]["tests"]).p_value, fit.diagnostics().tests.p_value)
    assert_allclose(pd.DataFrame(result["sensitivity"]["grid"]).estimate[4:], np.exp(fit.params))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--link identity --method imp", {"link": "identity", "method": "imp"}),
        ("--ratio-model logistic --method iw", {"density_ratio": drtl.LogisticRatio(), "method": "iw"}),
        ("--ratio-formula y*z3+z2 --method iw", {"density_ratio": drtl.ExponentialTilt("y*z3+z2"), "method": "iw"}),
        ("--covariate-formula y*z3+z2 --method imp", {"covariate_model": drtl.Gaussian("y*z3+z2"), "method": "imp"}),
        ("--nodes 32 --missing x", {"integration": drtl.Quadrature(32)}),
        ("--source-weights w --source-cluster psu", {"survey": (drtl.Survey("w", cluster="psu"), None)}),
    ],
)
def test_model_flags(frames, run, flags, options):
    source = frames[0].assign(w=1 + frames[0].index % 3, psu=frames[0].index % 40)
    source.to_csv(FILES[0])
    assert_reports(run("fit", FORMULA, *FILES, *flags.split()), drtl.fit(FORMULA, source, frames[1], **options).tidy())


def test_one_file_with_a_column_that_marks_the_target(fit, frames, run):
    pd.concat([frames[0].assign(wave="new"), frames[1].assign(wave="old")]).to_parquet("both.parquet")
    assert_reports(run("fit", FORMULA, "both.parquet", "--target-rows", "wave == 'old'"), fit.tidy())


def test_a_labelled_outcome_keeps_its_event_and_declared_codes_add_up(frames, run, capsys):
    labels = {"y": {0: "Well", 1: "Ill"}, "site": {0: "No", 1: "Yes"}}
    for frame, path in zip(frames, ["a.dta", "b.dta"], strict=True):
        frame.assign(site=1, z2=frame.z2.mask(frame.index == 0, -99)).astype({"y": int}).to_stata(
            path, value_labels=labels
        )
    result = run("fit", FORMULA, "a.dta", "b.dta", "--na-values=-99", "--target-na-values", "999")
    assert_reports(result, drtl.fit(FORMULA, frames[0][1:], frames[1][1:]).tidy())
    assert result["event"] == "Ill"
    assert main(["fit", FORMULA, "a.dta", "b.dta", "--subpopulation", "site != 1"]) == 1
    assert "Use one of its values: 'Yes'" in capsys.readouterr().err


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + " "


def test_from_a_windows_csv_and_a_stata_file_to_a_report(frames, run):
    source, target = with_groups(frames, ["früh", "spät"])
    expected = drtl.fit("y ~ x + z2 + g", source, target)
    shouted = source.rename(columns=str.upper).assign(NOTES=["1", "2"] * 5 + ["see file"] + ["3"] * (len(source) - 11))
    Path("a.csv").write_bytes(("Export\r\n" + shouted.to_csv(sep=";", decimal=",", index=False)).encode("cp1252"))
    labels = {"g": {1: "SPÄT", 2: "FRÜH"}}
    target.assign(g=1 + (target.g == "früh")).to_stata("b.dta", version=118, value_labels=labels)
    result = run("fit", "y ~ x + z2 + g", "a.csv", "b.dta", "--report", "report.html")
    assert_reports(result, expected.tidy())
    page = Page("report.html")
    for words in (f"{expected.params['x']:.4f}", "g[T.spät]", "read as 'früh'", "drtl fit 'y ~", "jax ", "cannot test"):
        assert words in page.text


def test_a_report_is_inert_and_holds_no_rows(frames):
    name = "<script>alert(1)</script>"
    source, target = (f.rename(columns={"z3": name}).set_axis([f"person{at}" for at in f.index]) for f in frames)
    fit = drtl.fit(f"y ~ x + z2 + `{name}`", source, target, survey=drtl.Survey(subpopulation=lambda f: f.y >= 0))
    fit.report("r.html", bootstrap=fit.bootstrap(20, seed=7, weights="multiplier"), kind="percentile")
    page = Page("r.html")
    assert name in page.text and "person0" not in page.text.replace("person in", "") and "seed=7" in page.text
    assert not {tag for tag, _ in page.tags} & {"script", "link", "a", "iframe"}
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 6 and all(address.startswith("data:image/png") for address in images)
    assert f"person{ratios_of(fit).argmax()}" not in page.text


def test_a_report_shifts_the_covariates_that_can_be_shifted(frames):
    source, target = frames
    source = source.assign(grade=np.random.default_rng(0).choice(["a", "b", "c"], len(source)))
    fit = drtl.fit("y ~ x + grade + z2 + z3", source, target)
    with pytest.warns(drtl.DrtlWarning, match="no sensitivity analysis for 'grade'"):
        fit.report("r.html")
    titles = [attributes["alt"] for tag, attributes in Page("r.html").tags if tag == "img"]
    assert [title for title in titles if title.startswith("Sensitivity")] == ["Sensitivity of x"]


def test_simulate(run):
    result = run(
        "simulate",
        *[
            "--configurations",
            "II",
            "--rows",
            "1500",
            "--replications",
            "3",
            "--methods",
            "dr",
            "-o",
            "s.csv",
            "--plot",
            "s.png",
        ],
    )
    expected = drtl.simulate("II", 1500, 3, methods=["dr"]).tidy()
    assert_allclose([pd.DataFrame(result["results"]).rmse, pd.read_csv("s.csv").rmse], [expected.rmse] * 2)
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")


def test_validate(frames, run):
    data = frames[0].assign(site=frames[0].index % 2)
    data.to_excel("data.xlsx", index=False)
    result = run("validate", FORMULA, "data.xlsx", "--target", "site", "--mask", "x")
    assert_reports(result, drtl.validate(FORMULA, data, target="site", mask="x").tidy())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("target.csv source.csv", "swapped"),
        ("source.csv source.csv", "--missing"),
        ("source.csv targte.csv", "Did you mean 'target.csv'"),
        ("source.csv target.csv --target-rows y", "--target-rows"),
        ("source.csv .", "folder with no Parquet files"),
        ("source.csv target.csv -o ./target.csv", "would be overwritten"),
        ("source.csv target.csv -o link.csv", "would be overwritten"),
        ("source.csv target.csv -o table.doc", "'.tex'"),
        ("source.csv target.csv --report nowhere/r.html", "does not exist"),
        ("source.csv target.csv --interval basic", "needs --bootstrap"),
        ("source.csv target.csv --nodes 3 --draws 3", "cannot be used together"),
        ("source.csv target.csv --weights wt", "no design column 'wt'"),
        ("source.csv target.csv --alpha 95", "between 0 and 1"),
        ("stray.csv target.csv", "line 6 holds 'refused'"),
        ("cases.csv target.csv", "--letter-case"),
    ],
)
def test_a_mistake_gives_one_short_message(frames, capsys, arguments, message):
    Path("link.csv").hardlink_to("source.csv")
    frames[0].assign(z2=frames[0].z2.astype(str).mask(frames[0].index == 4, "refused")).to_csv("stray.csv")
    frames[0].assign(z3=np.resize(["Male", "male", "Female"], len(frames[0]))).to_csv("cases.csv")
    before = Path("target.csv").read_bytes()
    assert main(["fit", FORMULA, *arguments.split()]) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and message in printed.err and printed.err.count("\n") == 1
    assert Path("target.csv").read_bytes() == before


def test_help_has_examples_and_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "drtl_jax", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "examples:" in done.stdout and "drtl_jax" in imported and not imported & {"jax", "pandas", "numpy"}


def test_a_cache_that_others_can_write_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(drtl.DataError, match="Other users"):
        drtl.enable_compilation_cache(tmp_path)


def test_one_file_and_several_sources(run, frames):
    source, target = frames
    cohort = source.assign(x=source.x.where(source.index % 3 > 0))
    halves = {"a.csv": source[::2].assign(w=1 + source.index[::2] % 3), "b.csv": source[1::2]}
    for name, rows in (halves | {"cohort.csv": cohort}).items():
        rows.to_csv(name, index=False)
    assert_reports(run("fit", FORMULA, "cohort.csv"), drtl.fit(FORMULA, cohort).tidy())
    expected = drtl.fit(FORMULA, halves, target, survey=([drtl.Survey("w"), None], None))
    found = run("fit", FORMULA, *halves, "target.csv", "--source-design", "a.csv", "weights=w")
    assert_reports(found, expected.tidy())
    assert [own["name"] for own in found["sources"]] == list(halves)
