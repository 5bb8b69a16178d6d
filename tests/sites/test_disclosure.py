"""What a site refuses to send, and that what it sends keeps the promises in it."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from sites.exchanges import assert_pooled, exchanged
from support import FORMULA

import drtl_jax as drtl
from drtl_jax.cli.main import main

BY_PERSON = drtl.Survey(cluster="id")
NINE = "y ~ x + age + female + smoke + bmi + race + edu + diab + chf"


def refusal(formula, rows, role="target", received=None, **options):
    with pytest.raises(drtl.DataError, match=f"Nothing is sent. Keep this refusal at the {role} site") as caught:
        drtl.exchange(formula, rows, role, received, **options)
    return str(caught.value)


def clinic(seed, rows=2000):
    """Nine ordinary covariates, two of them rare."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": np.clip(rng.normal(50, 17, rows).round(), 18, 80), "female": rng.integers(0, 2, rows)})
    data["race"] = rng.choice(list("abcde"), rows, p=[0.6, 0.14, 0.16, 0.06, 0.04])
    data["smoke"] = rng.choice(["never", "former", "current"], rows, p=[0.55, 0.27, 0.18])
    data["edu"] = rng.choice(["none", "school", "college", "graduate"], rows, p=[0.12, 0.3, 0.43, 0.15])
    data["diab"], data["chf"] = 1 * (rng.random(rows) < 0.1), 1 * (rng.random(rows) < 0.04)
    data["bmi"] = rng.normal(28, 5, rows).round(1)
    data["x"] = (rng.normal(size=rows) + 0.01 * data.age + 0.2 * data.female).round(2)
    return data.assign(y=1 * (rng.logistic(size=rows) < -2.5 + 0.4 * data.x + 0.02 * data.age + 0.3 * data.diab))


def first_of(rows, count, **equal):
    """Marks the first rows that have these values."""
    matches = (rows[list(equal)] == pd.Series(equal)).all(axis=1)
    return matches & (matches.cumsum() <= count)


T = drtl.datasets.simulated()[1].reset_index(drop=True).assign(half=lambda rows: rows.index % 2)
FEW_EVENTS = 1 * (first_of(T, 10, y=1) | first_of(T, 30, y=0))
ONE_DOSED_WOMAN_WITH_EVENT = (T.half == 0) | first_of(T, 1, half=1, y=1) | first_of(T, 30, half=1, y=0)


@pytest.mark.parametrize(
    ("terms", "columns", "words", "at_levels_too"),
    [
        ("g", {"g": np.where(T.index < 10, "rare", "usual")}, r"10 target row.s. have g = rare\n", True),
        ("g", {"g": FEW_EVENTS}, "10 target row.s. have y = 1.0 and g = 1", False),
        ("I(k > 3)", {"k": np.where(T.index < 2, 4, T.z2.clip(upper=2.9))}, "2 target row", True),
        ("dose", {"dose": T.index * (T.index < 6)}, "5 target row.s. have dose other than 0", True),
        ("dose", {"dose": 9 + T.index * (T.index < 6)}, "5 .* dose other than its usual value", True),
        (f"np.maximum(z2 - {T.z2.nlargest(5).min()}, 0)", {}, "4 target row", True),
        ("I(x * dose)", {"dose": T.index * (T.index < 6)}, "5 .* dose other than 0", True),
        (
            "half * dose",
            {"dose": T.z2**2 * ONE_DOSED_WOMAN_WITH_EVENT},
            "1 target row.s. have y = 1.0 and half = 1 and dose other than 0",
            True,
        ),
        (
            "a + b",
            {"a": T.z2 * (T.index < 103), "b": T.z3 * (T.index >= 100)},
            "3 .* a other than 0 and b other than 0",
            False,
        ),
        ("k", {"k": T.half + 2 * (T.index == 0)}, "1 .* one value of k, whose count", True),
        ("k * half", {"k": np.where(T.index < 4, 2, T.index // 2 % (3 - T.half))}, "2 .* half = 1 and one val", True),
        ("k + I(k**2)", {"k": np.where(T.index < 3, 4, T.index % 4)}, "3 .* one value of k", True),
        ("I(center(k) > 0)", {"k": T.half + 2 * (T.index == 0)}, "1 .* one value of k", True),
    ],
)
def test_a_sum_over_few_rows_is_refused(terms, columns, words, at_levels_too):
    formula, rows = f"{FORMULA} + {terms}", T.assign(**columns)
    text = refusal(formula, rows)
    assert re.search(words, text), text
    assert ("cells='levels'" in text) != at_levels_too
    if at_levels_too:
        assert re.search(words, refusal(formula, rows, cells="levels"))
    else:
        assert drtl.exchange(formula, rows, cells="levels")["target"]["cells"] == "levels"


def test_what_the_sums_do_not_give_is_not_refused():
    assert drtl.exchange(FORMULA + " + g", T.assign(g=FEW_EVENTS), min_count=10)["target"]["min_count"] == 10
    five_values = T.assign(k=np.where(T.index < 3, 4, T.index % 4))
    assert drtl.exchange(FORMULA + " + k", five_values)["step"] == 1
    only_compared = T.assign(dose=np.where(T.index < 3, 9, T.half))
    assert drtl.exchange(FORMULA + " + I(dose > 0)", only_compared)["step"] == 1


def test_the_terms_that_a_dot_stands_for_are_checked():
    rows = T.assign(
        g=1 * (first_of(T, 3, half=1, y=1) | (T.half == 0) & (T.index < 200) | first_of(T, 30, half=1, y=0))
    )
    assert drtl.exchange(FORMULA + " + g + half", rows)["step"] == 1
    ratio = drtl.ExponentialTilt(". * y")
    assert "3 target row(s) have y = 1.0 and g = 1 and half = 1" in refusal(
        FORMULA + " + g + half", rows, density_ratio=ratio
    )


def test_a_dot_stands_for_the_offset_too():
    rows = T.assign(exposure=T.z2**2 * ONE_DOSED_WOMAN_WITH_EVENT)
    options = {"offset": "exposure", "auxiliary": "half"}
    assert drtl.exchange(FORMULA, rows, **options)["step"] == 1
    text = refusal(FORMULA, rows, density_ratio=drtl.ExponentialTilt(". * half"), **options)
    assert "1 target row(s) have y = 1.0 and half = 1 and exposure other than 0" in text


def test_the_source_checks_x_at_its_first_step(frames):
    source, target = frames
    first = drtl.exchange(FORMULA, target)
    assert "3 source row(s) have x = 1" in refusal(FORMULA, source.assign(x=1 * (source.index < 3)), "source", first)
    options = {"covariate_model": drtl.Categorical()}
    scored = source.assign(x=np.where(source.index < 3, 9, source.index % 6))
    first = drtl.exchange(FORMULA, target, **options)
    assert "3 source row(s) have x = 9" in refusal(FORMULA, scored, "source", first, **options)


def test_units_are_the_declared_clusters():
    visits = T.assign(id=[f"MRN{row // 12}" for row in T.index], transplant=1 * (T.index // 12 == 3))
    assert drtl.exchange("z3 ~ x + transplant", visits)["target"]["units"] == "rows"
    for cells in ("pairs", "levels"):
        options = {"survey": BY_PERSON, "cells": cells}
        assert "1 target cluster(s) have transplant = 1" in refusal("z3 ~ x + transplant", visits, **options)
        assert "and so for 34 more" in refusal("z3 ~ x + id", visits, **options)


@pytest.mark.parametrize(
    ("clusters", "survey", "words"),
    [
        (lambda row: row == 0, BY_PERSON, "has 2 usable cluster"),
        (lambda row: np.where(row < 3, -1, row % 20), BY_PERSON, "small cluster.s. '-1'. Merge"),
        (lambda row: np.where(row < 1, -1, row % 70), BY_PERSON, "small cluster.s. '-1'. Merge"),
        (
            lambda row: np.where(row < 3, -1, row % 20),
            drtl.Survey(None, "half", "id"),
            "small cluster.s. '-1' of stratum 'False'. Merge",
        ),
        (lambda row: row % 20, drtl.Survey(None, "stratum", "id", single_cluster="certainty"), "be over 5 cluster"),
    ],
)
def test_a_covariance_needs_enough_clusters_and_no_small_one(frames, clusters, survey, words):
    source, target = frames
    source = source.assign(id=clusters(np.arange(len(source))), stratum=lambda rows: rows.id.clip(upper=15))
    source["half"] = source.id >= 10
    assert re.search(words, refusal(FORMULA, source, "source", drtl.exchange(FORMULA, target), survey=survey))


def test_too_many_parameters_are_refused_at_each_sites_first_step(frames):
    source, target = frames
    formula = "z3 ~ x + z2"  # 3 coefficients, 3 for the ratio and 4 for X
    assert "10 parameters, over a third of the target's 29 rows" in refusal(formula, target[:29])
    assert drtl.exchange(formula, target[:30])["target"]["parameters"] == 10
    with pytest.raises(drtl.DataError, match=r"as the target could not answer\. The models have 13 parameters"):
        drtl.exchange(
            formula, source.assign(x=list("abcdefghi") * 95 + ["a"] * 5), "source", drtl.exchange(formula, target[:30])
        )


@pytest.mark.parametrize("share", [0.04, 0.1, 0.6])
@pytest.mark.parametrize("side", [1, -1])
def test_no_knot_follows_from_a_top_code(share, side):
    """Moving the code moves a knot only through the SD, which is in every knot with a known factor."""
    age = side * T.z2
    code = age.quantile(1 - share)
    found = []
    for top in (code, code + 1):
        rows = T.assign(age=side * age.where(age < code, top))
        knots = np.unique(
            drtl.exchange("y ~ x + bs(age, df=4)", rows)["target"]["transforms"]["bs(age, df=4)"]["knots"]
        )
        found.append(knots - rows.age.std(ddof=0) * (np.array([0, 0.5, 1]) - 0.49) / 5)
    assert found[0] == pytest.approx(found[1], abs=1e-12)


def test_second_derivatives_are_left_out_if_three_columns_single_out_rows(frames):
    source, target = (rows.assign(**{name: rows.index // 2**k % 2 for k, name in enumerate("abc")}) for rows in frames)
    formula = "z3 ~ x + a + b + c"
    first = drtl.exchange(formula, target)
    assert "curvature" in drtl.exchange(formula, source, "source", first)["source"]
    all_three = source.a * source.b * source.c == 1
    assert (
        "curvature"
        not in drtl.exchange(formula, source[~all_three | (all_three.cumsum() <= 2)], "source", first)["source"]
    )


def test_one_refusal_has_every_small_cell_and_remedies_that_work():
    target = clinic(2).drop(columns="x")
    text = refusal(NINE, target)
    small = {
        frozenset([f"{one} = {levels[0]}", f"{other} = {levels[1]}"]): count
        for one, other in itertools.combinations(["y", "female", "smoke", "race", "edu", "diab", "chf"], 2)
        for levels, count in target.groupby([one, other]).size().items()
        if count < 11
    }
    named = {
        frozenset(cell.split(" and ")): int(count) for count, cell in re.findall(r"(\d+) target row.s. have (.*)", text)
    }
    assert named == small and len(small) > 5
    assert re.search(
        r"1\. Merge levels of 'race', 'edu'.*\n.*2\. Drop the terms in 'chf', 'race'.*\n.*3\. .*'levels'", text
    )
    assert "rows out" not in text
    assert drtl.exchange(NINE.replace(" + race", "").replace(" + chf", ""), target)["step"] == 1


def test_nine_ordinary_covariates_reach_the_pooled_fit_when_levels_are_checked():
    source, target = clinic(1), clinic(2).drop(columns="x")
    *messages, result = exchanged(NINE, source, target, cells="levels")
    assert_pooled(result.comparison(), drtl.compare(NINE, source, target).tidy())
    for sent in messages:
        assert "the rule 'levels'" in sent["read_me"][2]
        assert any(line.startswith("Left open: a cell of two levels") for line in sent["read_me"])


def test_the_command_takes_the_rule(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    clinic(2).drop(columns="x").to_csv("rows.csv", index=False)
    command = ["exchange", NINE, "rows.csv", "--role", "target", "--send", "1.json"]
    assert main(command) == 1 and "pass --cells levels" in capsys.readouterr().err
    assert not (tmp_path / "1.json").exists()
    assert main([*command, "--cells", "levels"]) == 0 and '"cells": "levels"' in (tmp_path / "1.json").read_text()


# The promises, counted afresh from the rows.

TERMS = [["y"], ["x"], ["g"], ["flag"], ["dose"], ["snp"], ["flag", "dose"], ["flag", "snp"]]
GENERATED = "y ~ x + g + flag * dose + flag * snp"
CATEGORIES = {"y", "g", "flag"}


def generated(rng):
    """With a rare level, a dose that is mostly zero, a genotype, and perhaps clusters."""
    rows = int(rng.integers(600, 1500))
    rare, dosed, allele = rng.uniform([0.005, 0.05, 0.05], [0.15, 0.6, 0.45])
    data = pd.DataFrame(
        {"x": rng.normal(size=rows), "y": rng.integers(0, 2, rows), "flag": 1 * (rng.random(rows) < 0.4)}
    )
    data["g"] = rng.choice(list("abc"), rows, p=[0.6, 0.4 - rare, rare])
    data["dose"] = rng.gamma(4, 9, rows) * (rng.random(rows) < dosed)
    data["snp"] = rng.binomial(2, allele, rows)
    data["id"] = rng.integers(0, rng.choice([12, 40, 400]), rows)
    return data


def sums_of(data, *terms):
    """The rows in each cell of the terms' categories, and the numbers that are multiplied there."""
    names = [name for term in terms for name in term if name in data]
    categories = sorted(CATEGORIES & set(names))
    for _, cell in data.groupby(categories) if categories else [((), data)]:
        yield cell, [name for name in names if name not in CATEGORIES]


def check_promises(data, said):
    least = said["min_count"]

    def units(rows):
        return rows.id.nunique() if said["units"] == "clusters" else len(rows)

    assert said["rows"] == len(data) >= 3 * said["parameters"]
    for one, other in itertools.combinations_with_replacement([[], *TERMS], 2):
        is_checked = said["cells"] == "pairs" or not one or one == other
        for cell, numbers in sums_of(data, one, other):
            bound = least if is_checked else 2 if numbers else 0
            contributing = cell[(cell[numbers] != 0).all(axis=1)]
            assert units(cell) >= bound and (units(contributing) >= bound or contributing.empty)
            for name in numbers:
                counts = cell[name].value_counts()
                others = cell[cell[name] != counts.index[0]]
                assert 2 * counts.iloc[0] <= len(cell) or others.empty or units(others) >= bound
            if is_checked and numbers == ["snp", "snp"]:  # a count, a sum and a sum of squares give three counts
                assert all(units(rows) >= least for _, rows in cell.groupby("snp"))


def check_clusters(data, said):
    sizes = data.groupby("id").size()
    least = said["min_count"]
    assert len(sizes) >= least
    if sizes.min() < least:
        assert len(sizes) - 1 >= 3 * said["parameters"]
        assert not 0 < (sizes == 1).sum() < least


def test_whatever_is_sent_keeps_its_promises():
    rng = np.random.default_rng(0)
    opening = drtl.exchange(GENERATED, generated(rng).drop(columns="x"), min_count=1)
    outcomes = []
    for role, cells, survey, _ in itertools.product(
        ["target", "source"], ["pairs", "levels"], [None, BY_PERSON], range(12)
    ):
        data = generated(rng)
        data = data if role == "source" else data.drop(columns="x")
        options = {"min_count": int(rng.choice([5, 11])), "cells": cells, "survey": survey}
        try:
            said = drtl.exchange(GENERATED, data, role, opening if role == "source" else None, **options)[role]
        except drtl.DataError as error:
            assert str(error).startswith("Nothing is sent")
            outcomes.append((role, cells, survey, False))
            continue
        assert (said["cells"], said["min_count"]) == (cells, options["min_count"])
        assert said["units"] == ("clusters" if survey else "rows")
        check_promises(data, said)
        if role == "source" and survey:
            check_clusters(data, said)
        outcomes.append((role, cells, survey, True))
    assert len(set(outcomes)) == 16  # each kind of case was both sent and refused
