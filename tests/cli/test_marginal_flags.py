"""The flags for marginal effects, stabilising and saving."""

import json
from pathlib import Path

import pandas as pd
import pytest
from support import FORMULA, with_groups

import drtl_jax as drtl
from drtl_jax import api
from drtl_jax.cli.main import main

FILES = ["source.csv", "target.csv"]


@pytest.fixture(autouse=True)
def samples(frames, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples = with_groups(frames, ["a, b", "1 + 1"])
    for frame, path in zip(samples, FILES, strict=True):
        frame.to_csv(path, index=False)
    return samples


def run(capsys, *arguments, formula=FORMULA):
    status = main(["fit", formula, *FILES, *arguments])
    printed = capsys.readouterr()
    assert status == 0, printed.err
    return json.loads(printed.out) if "--json" in arguments else printed


def assert_same(records, expected):
    pd.testing.assert_frame_equal(pd.DataFrame(records), expected, rtol=1e-7, check_dtype=False)


def test_effects_with_a_bootstrap_and_a_comparison(fit, frames, capsys):
    flags = "--marginal-effects x --scale ratio --bootstrap 20 --seed 2 --alpha 0.1 --compare --json -o t.csv"
    found = run(capsys, *flags.split())["marginal_effects"]
    assert (found["scale"], found["by"], found["standard_errors"]) == ("ratio", None, "bootstrap")
    assert_same(found["table"], fit.marginal_effects("x", "ratio", alpha=0.1, bootstrap=20, seed=2))
    by_method = {row.pop("method"): [row] for row in found["comparison"]}
    assert list(by_method) == ["iw", "imp", "dr"]
    assert_same(by_method["iw"], drtl.fit(FORMULA, *frames, method="iw").marginal_effects("x", "ratio", alpha=0.1))
    written = pd.read_csv("t-marginal-effects.csv").drop(columns="contrast")
    assert_same(written, pd.DataFrame(found["table"]).drop(columns="contrast"))


def test_means_are_crossed_and_never_evaluated(samples, capsys):
    formula = "y ~ x + z2 + g"
    flags = ["--method", "iw", "--marginal-means", "x=-1,1e0", "--marginal-means", 'g="a, b",1 + 1', "--json"]
    expected = drtl.fit(formula, *samples, method="iw").marginal_means({"x": [-1, 1], "g": ["a, b", "1 + 1"]})
    assert_same(run(capsys, *flags, formula=formula)["marginal_means"]["table"], expected)


def test_groups_in_text_a_plot_and_a_report(samples, capsys):
    formula = "y ~ x + z2 + g"
    flags = "--method iw --marginal-effects x --marginal-effects z2 --by g --plot p.png --report r.html"
    printed, fit = run(capsys, *flags.split(), formula=formula), drtl.fit(formula, *samples, method="iw")
    for estimate in [*fit.marginal_effects("x", by="g").estimate, *fit.marginal_effects("z2", by="g").estimate]:
        assert f"{estimate:.6f}" in printed.out and f"{estimate:.4f}" in Path("r.html").read_text()
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_stabilise_and_save(frames, capsys):
    result, expected = (
        run(capsys, "--stabilise", "--save", "fit.json", "--json"),
        drtl.fit(FORMULA, *frames, stabilise=True),
    )
    assert result["stabilised"] is True and run(capsys, "--json")["stabilised"] is False
    assert_same(result["coefficients"], expected.tidy())
    assert_same(drtl.load("fit.json").tidy(), expected.tidy())


def test_the_remedy_is_a_flag_in_every_output(samples, capsys):
    samples[0][:40].to_csv(FILES[0], index=False)
    printed = run(capsys, "--report", "r.html")
    in_json = " ".join(run(capsys, "--json")["warnings"])
    for words in (printed.out, printed.err, in_json, Path("r.html").read_text()):
        assert "--stabilise" in words and "stabilise=" not in words


def test_a_term_that_is_not_estimable_is_null(samples, capsys):
    samples[0].assign(g=samples[0].g.mask(samples[0].index < 7, "rare")).to_csv(FILES[0], index=False)
    result = run(capsys, "--compare", "--json", formula="y ~ x + z2 + g")
    assert result["not_estimable"] == ["g[T.rare]"]
    levels = [{"level": "g = rare", "reason": "the target has no such row"}]
    assert result["set_aside"] == {"source": 7, "target": 0, "levels": levels}
    for row in (result["coefficients"][-1], result["comparison"][-1]):
        assert (row["term"], row["estimate"], row["conf_low"]) == ("g[T.rare]", None, None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--marginal-effects z22", "Did you mean 'z2'"),
        ("--marginal-effects x --by z3", "--by 'z3' must be one covariate"),
        ("--marginal-effects g --by g", "cannot be both"),
        ("--marginal-means g=c", "no level 'c'"),
        ("--marginal-means x=1+1", "holds numbers"),
        ("--marginal-means x=nan", "finite number"),
        (f"--marginal-means x={'1,' * 200}1", "the limit is 200"),
        ("--marginal-effects x --score quantile", "the quantile score"),
        ("--marginal-effects x --bootstrap 9 --interval basic", "only normal intervals"),
        ("--marginal-means x=1 --scale ratio", "--scale needs --marginal-effects"),
        ("--by g", "--by needs --marginal-effects or"),
        ("--plot p.gif", ".png"),
        ("--plot p.png --missing x z2", "--plot-against"),
        ("--plot p.png --plot-against y", "not a covariate"),
        ("--save source.csv", "would be overwritten"),
        ("--save .", "not a regular file"),
        ("--marginal-effects x -o t.csv -o t-marginal-effects.csv", "would be overwritten"),
        ("--stabilise --learned", "--stabilise and --learned"),
        ("--stabilise --method iw", "--stabilise is for DR"),
    ],
    ids=lambda value: value[:40],
)
def test_a_mistake_is_reported_before_the_fit(capsys, monkeypatch, flags, message):
    monkeypatch.setattr(api, "analyse_copies", lambda *_: pytest.fail("the fit began"))
    assert main(["fit", "y ~ x + z2 + g", *FILES, *flags.split()]) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and message in printed.err and printed.err.count("\n") == 1


@pytest.mark.parametrize("value", ["x", "x=", "=1", "x=1,,2", 'x="1'])
def test_means_need_a_name_and_values(capsys, value):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--marginal-means", value])
    assert "is not NAME=V1,V2" in capsys.readouterr().err
