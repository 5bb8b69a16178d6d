"""Two sites that exchange only sums reach the pooled fit."""

import dataclasses
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sites.exchanges import assert_pooled, exchanged
from support import FORMULA, NHANES_FORMULA, logistic_score, mixed, with_groups

import drtl_jax as drtl
from drtl_jax.cli.main import main
from drtl_jax.cli.wording import as_flag
from drtl_jax.engine import features
from drtl_jax.errors import spelling_with
from drtl_jax.options import Options
from drtl_jax.sites import conclusion, message, sums
from drtl_jax.sites.disclosure import Rule
from drtl_jax.sites.request import read_request

FIXTURES = Path(__file__).with_name("version-2")
RULE = Rule(11, "pairs")


def numbers_in(value):
    return [leaf for leaf in jax.tree.leaves(dict(value)) if isinstance(leaf, float)]


@pytest.fixture(scope="module")
def steps():
    return exchanged(FORMULA, *drtl.datasets.simulated())


@pytest.mark.parametrize("configuration", ["I", "II", "III", "IV"])
def test_four_messages_give_the_pooled_fits(configuration):
    frames = drtl.datasets.simulated(configuration)
    *messages, result = exchanged(FORMULA, *frames)
    assert len(messages) == 4
    assert_pooled(result.comparison(), drtl.compare(FORMULA, *frames).tidy())


def test_nhanes_with_its_design_in_separate_processes_and_folders(nhanes, tmp_path):
    flags = ["--weights", "WTMEC2YR", "--strata", "SDMVSTRA", "--cluster", "SDMVPSU"]
    for role, rows in zip(["source", "target"], nhanes, strict=True):
        (tmp_path / role).mkdir()
        rows.to_csv(tmp_path / role / "rows.csv", index=False)
    for step, role in enumerate(["target", "source"] * 2 + ["target"], 1):
        files = ["--received", f"{step - 1}.json"] * (step > 1) + (
            ["--send", f"{step}.json"] if step < 5 else ["--json"]
        )
        command = [sys.executable, "-m", "drtl_jax", "exchange", NHANES_FORMULA, "rows.csv", "--role", role]
        run = subprocess.run([*command, *files, *flags], cwd=tmp_path / role, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        if step < 5:
            other = "source" if role == "target" else "target"
            assert f"--role {other} --received {step}.json" in run.stdout
            (tmp_path / role / f"{step}.json").rename(tmp_path / other / f"{step}.json")
    with pytest.warns(drtl.DrtlWarning, match="outside the source's range"):
        pooled = drtl.fit(NHANES_FORMULA, *nhanes, survey=drtl.Survey("WTMEC2YR", "SDMVSTRA", "SDMVPSU"))
    assert_pooled(pd.DataFrame(json.loads(run.stdout)["coefficients"]), pooled.tidy())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ level + np.log(skewed) * g + z2", {"survey": drtl.Survey("w", cluster="psu", shared_clusters=False)}),
        ("z3 ~ flag + z2", {"score": drtl.scores.huber()}),
        ("y ~ score + z2", {"covariate_model": drtl.Categorical()}),
    ],
    ids=["chain, terms in X and a design", "a score with a setting from the source", "a number as a category"],
)
def test_other_models(formula, options):
    source, target = (rows.assign(w=1 + rows.index % 3, psu=rows.index % 40) for rows in with_groups(mixed(), "ab"))
    source["score"] = pd.qcut(source.flag + source.skewed + np.sin(source.index), 3, labels=False)
    assert_pooled(
        exchanged(formula, source, target, **options)[-1].tidy(), drtl.fit(formula, source, target, **options).tidy()
    )


def test_knots_and_centres_are_agreed_without_a_rows_value(frames):
    source, target = frames
    formula = "y ~ center(x) + bs(z2, df=4) + scale(z3)"
    *messages, result = exchanged(formula, source, target)
    values = np.concatenate([source.x, source.z2, source.z3, target.z2, target.z3])
    assert not any(np.isin(numbers_in(sent), values).any() for sent in messages)
    agreed = messages[0]["target"]["transforms"]
    (low, *_, knot, _, _, _, high), scaling = agreed["bs(z2, df=4)"]["knots"], agreed["scale(z3)"]
    assert knot == pytest.approx(target.z2.median(), abs=0.05) and scaling["center"] == pytest.approx(target.z3.mean())
    assert f"{knot:.6g}" in result.summary()
    spelt_out = (
        f"y ~ center(x) + bs(z2, knots=[{knot}], lower_bound={low}, upper_bound={high}) "
        f"+ scale(z3, center={scaling['center']}, scale={scaling['scale']})"
    )
    assert_pooled(result.tidy(), drtl.fit(spelt_out, source, target).tidy().assign(term=result.params.index))


def test_the_result_is_used_like_a_fit(steps, fit, tmp_path):
    result = steps[-1]
    assert result.wald_test("x = z2").p_value == pytest.approx(fit.wald_test("x = z2").p_value, abs=1e-4)
    assert_allclose(result.variance.source, fit._analysis.source_share, atol=1e-4)
    assert result.effective_sample_size == pytest.approx(fit.effective_sample_size)
    result.save(tmp_path / "fit.json")
    assert drtl.load(tmp_path / "fit.json").summary() == result.summary()
    result.report(tmp_path / "page.html")
    assert "The three methods compared" in (tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(drtl.DataError, match="cannot leave it"):
        result.bootstrap()


def test_it_asks_for_another_round_until_it_has_converged(monkeypatch):
    monkeypatch.setattr(conclusion, "CLOSE_ENOUGH", 1e-8)
    monkeypatch.setattr(sums, "MOST_CURVED", 0)
    frames = drtl.datasets.simulated("IV")
    *messages, result = exchanged(FORMULA, *frames)
    assert len(messages) == 6 and "another round" in messages[4].next_step
    assert_allclose(result.cov_params(), drtl.fit(FORMULA, *frames).cov_params(), rtol=1e-5)


def test_a_message_explains_itself_and_does_not_grow(steps, frames):
    for sent in steps[:4]:
        assert next(iter(sent)) == "read_me"
        for side, name in [(site, field) for site in ("source", "target") for field in sent[site]]:
            (line,) = [line for line in sent["read_me"] if re.match(rf"{side}\.{name}\b", line)]
            if name in ("means", "sum", "jacobian", "covariance", "model_parameters"):
                assert f"{len(frames[side == 'target'])} rows" in line
    larger = exchanged(FORMULA, *(pd.concat([rows, rows]) for rows in frames))
    assert [len(numbers_in(sent)) for sent in larger[:4]] == [len(numbers_in(sent)) for sent in steps[:4]]


def test_every_number_has_a_label_and_few_are_sent():
    source, target = (
        rows.assign(a=np.sin(rows.index), b=np.cos(rows.index), c=rows.index % 2) for rows in drtl.datasets.simulated()
    )
    *messages, result = exchanged(FORMULA + " + a + b + c", source, target)
    assert len(result.params) == 7
    assert [len(numbers_in(sent)) < 350 for sent in messages] == [True] * 4
    for sent in messages:
        sender = "target" if sent["step"] % 2 else "source"
        for name, value in sent[sender].items():
            assert not (isinstance(value, list) and any(isinstance(part, float | list) for part in value)), name
            if isinstance(value, dict) and "rows" in value:
                assert all(len(row) <= len(value["columns"]) for row in value["rows"].values())
    last = messages[3]["source"]
    for name in result.params.index[1:]:  # each label is on the right number
        assert last["at"][name] / last["moments"]["rows"][name][1] == pytest.approx(result.params[name], abs=1e-3)


def test_a_message_is_data(steps, frames, tmp_path, monkeypatch):
    source, target = frames
    first, second, third, *_ = steps

    def refused(match, data, role, received, formula=FORMULA, **options):
        with pytest.raises(drtl.DataError, match=match):
            drtl.exchange(formula, data, role, received, **options)

    code = f"y ~ x + I(open('{(tmp_path / 'ran').as_posix()}', 'w'))"
    refused(
        "another analysis: its formula", source, "source", first | {"analysis": first["analysis"] | {"formula": code}}
    )
    assert not (tmp_path / "ran").exists()
    refused("another analysis: its covariate model", source, "source", first, covariate_model=drtl.Gaussian("y"))
    refused("the link 'logit'", source, "source", first, link="probit")
    refused("out of order", target, "target", first)
    refused("first message", source, "source", None)
    refused("Upgrade", source, "source", first | {"format_version": 3})
    refused("checksum", source, "source", first | {"read_me": first["read_me"][:2]})
    refused("checksum", source, "source", first | {"format_version": 1})
    refused("checksum", source, "source", first | {"target": first["target"] | {"means": [1, 0, 0, 0.5]}})
    refused("shape", source, "source", message.compose(1, first["analysis"], first["target"] | {"means": ["a"]}, {}))
    refused("have changed", target.assign(z2=target.z2.round(5)), "target", second)
    refused("have changed", source[1:], "source", third)
    assert drtl.exchange(FORMULA, source[::-1], "source", third)["step"] == 4

    first.save(path := tmp_path / "1.json")
    path.write_bytes(path.read_bytes()[:-40])
    refused("cut off", source, "source", path)
    monkeypatch.setattr(message, "MOST_BYTES", 100)
    refused("over the limit", source, "source", path)


def test_two_functions_of_one_name_are_told_apart():
    def other(beta, y, row):
        return logistic_score(2 * beta, y, row)

    first, second = (read_request(FORMULA, "target", RULE, {"score": score}) for score in (logistic_score, other))
    assert first.wording == second.wording
    assert not np.allclose(first.function_values(4, 4), second.function_values(4, 4))


def test_levels_that_differ_are_named(frames):
    source, target = with_groups(frames)
    first = drtl.exchange(FORMULA + " + g", target)
    with pytest.raises(drtl.DataError, match=r"'g' differ.*only the target has 'c', and only the source has 'C'"):
        drtl.exchange(FORMULA + " + g", source.replace({"c": "C"}), "source", first)
    with pytest.raises(drtl.DataError, match="levels of 'y' differ"):
        drtl.exchange(FORMULA + " + g", source.assign(y=source.y + 1), "source", first)


@pytest.mark.parametrize(
    ("formula", "options", "match"),
    [
        ("Surv(z2, y) ~ x", {}, "A Cox model .* risk sets"),
        (FORMULA, {"density_ratio": drtl.LearnedRatio()}, "learned"),
        (FORMULA, {"density_ratio": drtl.LogisticRatio()}, "LogisticRatio"),
        (FORMULA, {"covariate_model": drtl.Chain(x=drtl.Tilting())}, "reference distribution"),
        (FORMULA, {"stabilise": True}, "stabilise="),
        (FORMULA, {"method": "iw"}, "method="),
        ("y ~ x + I(z2 / z2.max())", {}, "depends on other rows"),
        ("y ~ z2", {}, "has every covariate"),
        (FORMULA, {"offset": "x"}, "offset uses 'x', which the target lacks"),
        (FORMULA, {"auxiliary": "x"}, "auxiliary= uses 'x', which the target lacks"),
        (FORMULA, {"density_ratio": drtl.ExponentialTilt(". + x")}, "ratio uses 'x', which the target lacks"),
    ],
)
def test_refusals(frames, formula, options, match):
    with pytest.raises(drtl.DataError, match=match):
        drtl.exchange(formula, frames[1], **options)


def test_the_command_writes_nothing_unless_told_where(frames, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames[1].to_csv("rows.csv", index=False)
    command = ["exchange", FORMULA, "rows.csv", "--role", "target"]
    for flags, words in [([], "--send FILE"), (["--send", "rows.csv"], "overwritten"), (["--bootstrap", "9"], "refit")]:
        assert main([*command, *flags]) == 1 and words in capsys.readouterr().err
    assert main([*command, "--received", str(FIXTURES / "2.json")]) == 1 and "--send 3.json" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["rows.csv"]


@pytest.mark.parametrize(
    ("changes", "options", "match"),
    [
        ({"y": 1}, {}, "one value in every row of the target"),
        ({"z2": 1.5}, {}, "'z2' in the formula is constant in the target"),
        ({"the source": 1.5}, {"auxiliary": "the source"}, "the source.* density ratio is constant in the target"),
        (
            {"k": lambda rows: 2 * rows.z3},
            {"density_ratio": drtl.ExponentialTilt("z3 + k")},
            "density ratio are collinear in the target",
        ),
    ],
)
def test_the_first_steps_errors_name_the_target(frames, changes, options, match):
    with pytest.raises(drtl.DataError, match=match):
        drtl.exchange(FORMULA, frames[1].assign(**changes), **options)


def wording(**options):
    return read_request(FORMULA, "target", RULE, options).wording


def test_an_option_has_a_key_only_if_it_is_chosen():
    stored = json.loads((FIXTURES / "1.json").read_text("utf-8"))["analysis"]
    assert list(wording().items()) == list(stored.items())
    assert wording(auxiliary=[], link="probit", missing_covariates="x") == stored
    assert wording(auxiliary="ward") == wording(auxiliary=["ward", "ward"]) == stored | {"auxiliary": "ward"}


@pytest.mark.parametrize(
    ("name", "value", "key", "text"),
    [
        ("stabilise", True, "stabilise", "True"),
        ("ties", "breslow", "ties", "breslow"),
        ("horizon", 2, "horizon", "2"),
        ("horizon", 2.0, "horizon", "2"),
        ("cross_fit", drtl.CrossFit(folds=3), "cross fit", "CrossFit(folds=3)"),
    ],
)
def test_an_option_is_compared_once_the_sites_allow_it(monkeypatch, name, value, key, text):
    request = dataclasses.replace(read_request(FORMULA, "target", RULE, {}), options=Options(**{name: value}))
    monkeypatch.setattr(features, "SITES", features.SITES._replace(allows=features.SITES.allows | {name}))
    assert request.wording == wording() | {key: text}


def test_an_option_that_only_one_site_has_is_a_mismatch(frames):
    source, target = (rows.assign(ward=rows.index % 7, bed=rows.index % 5) for rows in frames)
    plain = drtl.exchange(FORMULA, target)
    with_ward = drtl.exchange(FORMULA, target, auxiliary="ward")
    newer = message.compose(1, plain["analysis"] | {"novelty": "True"}, plain["target"], {})
    for received, options, match in [
        (plain, {"auxiliary": "ward"}, "you give auxiliary= as 'ward', and it was made without"),
        (with_ward, {}, "made with auxiliary= as 'ward', and you leave that out"),
        (with_ward, {"auxiliary": "bed"}, "its auxiliary is 'ward', and yours is 'bed'"),
        (with_ward | {"analysis": plain["analysis"]}, {"auxiliary": "ward"}, "checksum"),
        (newer, {}, "'novelty', which this drtl-jax lacks"),
    ]:
        with pytest.raises(drtl.DataError, match=match):
            drtl.exchange(FORMULA, source, "source", received, **options)
    *_, result = exchanged(FORMULA, source, target, auxiliary=["ward"])
    assert_pooled(result.tidy(), drtl.fit(FORMULA, source, target, auxiliary="ward").tidy())


@pytest.mark.parametrize(
    ("arguments", "in_python", "as_flags"),
    [
        ({"min_count": 10**6}, "and min_count is 1000000", "and --min-count is 1000000"),
        ({"cells": "triples"}, "^cells='triples' is not known", "^--cells triples is not known"),
        ({"min_count": 0}, "^min_count must", "^--min-count must"),
        ({"role": "source"}, "as received=", "as --received"),
        ({"received": FIXTURES / "1.json"}, "check role=", "check --role"),
        ({"method": "iw"}, "Leave out method=", "--compare. Leave out --method"),
        ({"formula": "y ~ z2"}, "role=, .* in missing_covariates", "--role, .* in --missing"),
        ({"covariate_model": drtl.Tilting()}, "Name another model", "--covariate-model"),
        (
            {"survey": drtl.Survey(cluster="psu", shared_clusters=True)},
            "^shared_clusters=True cannot",
            "^--shared-clusters yes cannot",
        ),
    ],
)
def test_errors_name_arguments_as_the_user_types_them(frames, arguments, in_python, as_flags):
    arguments = {"formula": FORMULA, "data": frames[1]} | arguments
    with pytest.raises(drtl.DataError, match=in_python):
        drtl.exchange(**arguments)
    with spelling_with(as_flag), pytest.raises(drtl.DataError, match=as_flags):
        drtl.exchange(**arguments)


def test_a_message_is_the_same_from_the_command_line(steps, frames):
    with spelling_with(as_flag):
        assert exchanged(FORMULA, *frames)[:4] == steps[:4]
