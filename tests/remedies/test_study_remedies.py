"""Remedies for mistakes in a study's data and design, on Dask, and between two sites.

Each row makes a mistake, reads the remedy in the error, follows it to the letter, and gets the right answer.
"""

import itertools
import json
from typing import NamedTuple

import dask
import dask.dataframe as dd
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import FORMULA, assert_same_fit, followed_pair, logistic_score, resample_counts

import drtl_jax as drtl
from drtl_jax import Survey

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*[Dd]ropped:drtl_jax.DrtlWarning")]

S, T = drtl.datasets.simulated()
PLAIN = {"formula": FORMULA, "source": S, "target": T}
OUT = object()  # in a mended call, an argument that is left out, or is back as in the plain call


class Row(NamedTuple):
    """Calls, as differences from the plain one. Without `mended`, the remedy leads straight back to the plain call."""

    remedy: str
    refused: dict
    mended: dict | None = None  # applied on top of `refused`
    right: dict | None = None  # by default the plain call; it is fitted in memory, with the rows in reverse

    @property
    def followed(self):
        changes = {} if self.mended is None else self.refused | self.mended
        return {name: value for name, value in changes.items() if value is not OUT}


def table(rows):
    return pytest.mark.parametrize("row", rows, ids=[row.remedy for row in rows])


def both(change, call=PLAIN):
    return {sample: change(call[sample]) for sample in ("source", "target")}


def columns(call=PLAIN, /, **new):
    return both(lambda frame: frame.assign(**new), call)


def formula(text):
    return {"formula": text}


def third(term):
    return formula(f"y ~ x + z2 + {term}")


def design(**options):
    return {"survey": Survey(**options)}


def plus(frame, rows=1, **values):
    """With further rows, which hold these values."""
    return pd.concat([frame, frame.iloc[np.arange(rows) % len(frame)].assign(**values)], ignore_index=True)


def cycle(*values):
    return lambda frame: np.resize(values, len(frame))


def number(frame):
    return np.arange(len(frame))


def twice(name):
    return lambda frame: pd.concat([frame, frame[name]], axis=1)


_right_fits = {}


def right_fit(right=None):
    key = id(right)  # the tables keep it alive
    if key not in _right_fits:
        call = PLAIN | (right or {})
        reverse = {name: frame.iloc[::-1] for name, frame in call.items() if isinstance(frame, pd.DataFrame)}
        _right_fits[key] = drtl.fit(**call | reverse)
    return _right_fits[key]


def follow(row, run=drtl.fit):
    """The mended fit and the right one."""
    with pytest.raises(drtl.DrtlError, match=row.remedy):
        run(**PLAIN | row.refused)
    return run(**PLAIN | row.followed), right_fit(row.right)


GROUPED = columns(g=cycle("a", "b"))
GS, GT = GROUPED.values()
BY_GROUP = GROUPED | third("g")
INDICATOR = columns(z3=cycle(0.0, 1.0))
CENTRED = columns(z3=lambda frame: frame.z3 - 0.25)
NOISE = columns(w=lambda frame: np.sin(number(frame)))
WITH_W = S.assign(w=np.sin(number(S)))
COHORT = pd.concat([S, T], ignore_index=True)
ONE_FRAME = {"source": COHORT, "target": None}
WIDE = columns(**{f"w{k}": lambda frame, k=k: np.random.default_rng(k).normal(size=len(frame)) for k in range(12)})
SHARES = columns(y=lambda frame: frame.y.mask(number(frame) % 3 == 0, 0.5)) | {"link": "logit"}
CENTRED_SPLINE = third("cr(z3, df=3, constraints='center')")
TIED = columns(z3=lambda frame: (1 + number(frame) % 7 / 2) * (number(frame) % 4 == 0))
EVERY_W = " + ".join(f"w{k}" for k in range(12))

DATA = [
    Row("collect a lazy frame, or pass arrays", {"source": "source.csv"}),
    Row("cannot name. Rename or drop it", both(lambda f: f.rename(columns={"z3": 3})) | third("."), both(lambda f: f)),
    Row("Use fewer interactions", WIDE | third(f"z3 + ({EVERY_W})**12"), formula(FORMULA)),
    Row("Correct the expression", third("I(z3 +* 1)"), third("I(z3 * 1)")),
    Row("one value for each row. Simplify it", formula("I(y[:5]) ~ x + z2 + z3"), formula("I(y) ~ x + z2 + z3")),
    Row("one number for each row. Simplify it", third("I(z3[:5])"), third("I(z3)")),
    Row("convert it to numbers if it is a measurement", third("C(z3)"), third("z3")),
    Row("Use more rows or fewer terms", {"target": T.groupby("y").head(2).head(3)}, {"target": T}),
    Row("Drop a variable or fill it", {"source": S.assign(z2=S.z2[::2], z3=S.z3[1::2])}, {"source": S}),
    Row("The source must measure every variable", {"source": S.assign(x=np.nan)}, {"source": S}),
    Row(
        "can use only variables that both samples have",
        {"source": WITH_W, "density_ratio": drtl.ExponentialTilt("y + z2 + z3 + w")},
        {"density_ratio": drtl.ExponentialTilt("y + z2 + z3")},
    ),
    Row("constant in the source. Remove it", {"source": S.assign(w=1.0)} | third("z3 + w"), formula(FORMULA)),
    Row(
        "Fit each covariate in a model of its own",
        {"source": [S, WITH_W.drop(columns="x")]} | third("z3 + w"),
        {"source": [S]} | formula(FORMULA),
    ),
    Row("Give from 1 to 20", {"source": [S[k::21] for k in range(21)]}, {"source": [S]}),
    Row("a name of its own.*Rename them", {"source": {"own rows": S}}, {"source": {"survey": S}}),
    Row(
        "or None, for each of the sources", {"source": [S], "survey": ([None, None], None)}, {"survey": ([None], None)}
    ),
    Row(
        "Leave that source out",
        BY_GROUP | {"source": {"one": GS, "two": GS.head(90).assign(g="c", x=S.x + 1)}},
        {"source": {"one": GS}},
        INDICATOR,
    ),
    Row(
        "Drop those source rows, or merge",
        GROUPED | {"source": plus(GS, 30, g="c"), "density_ratio": drtl.ExponentialTilt("y + z2 + g")},
        GROUPED,
        columns(b=cycle(0.0, 1.0)) | {"density_ratio": drtl.ExponentialTilt("y + z2 + b")},
    ),
    Row(
        "compute it as a column of the source",
        {"source": S.assign(x=S.x / 2)} | formula("y ~ I(x.rmul(2)) + z2 + z3"),
        {"source": S.assign(x=S.x / 2, doubled=S.x)} | formula("y ~ doubled + z2 + z3"),
    ),
    Row("Make that a term instead", {"offset": "0.5 * x"}),
    Row("Give a numeric column", columns(o="0 years") | {"offset": "o"}, columns(o=0.0)),
    Row(r"Leave out the C\(\)", SHARES | formula("C(y) ~ x + z2 + z3"), formula(FORMULA), SHARES),
    Row(
        "or remove the interaction",
        columns(GROUPED, h=cycle("c", "c", "d", "c")) | {"density_ratio": drtl.ExponentialTilt("y + g * h")},
        {"density_ratio": drtl.ExponentialTilt("y + g + h")},
        columns(g=cycle(0.0, 1.0), h=cycle(0.0, 0.0, 1.0, 0.0)) | {"density_ratio": drtl.ExponentialTilt("y + g + h")},
    ),
    Row(
        r"add up to one. Write cr\(z3, df=3, constraints='center'\)",
        third("cr(z3, df=3)"),
        CENTRED_SPLINE,
        CENTRED_SPLINE,
    ),
    Row(
        "place them yourself",
        TIED | third("bs(z3, df=3, degree=1)"),
        third("bs(z3, knots=[2], degree=1)"),
        TIED | third("bs(z3, knots=[2], degree=1)"),
    ),
    Row("parametric models.* Leave one out", {"stabilise": True, "cross_fit": drtl.CrossFit()}),
    Row("names of columns, as in", formula(FORMULA) | {"auxiliary": 3}, {"auxiliary": ["z3"]}),
    Row("that could be missing. Add one", ONE_FRAME | formula("y ~ 1"), formula(FORMULA), ONE_FRAME),
    Row(
        "Leave one out of the formula",
        ONE_FRAME | {"source": COHORT.assign(w=COHORT.z2.where(COHORT.x.isna()) ** 2)} | third("z3 + w"),
        formula(FORMULA),
        ONE_FRAME,
    ),
]

WARDS = columns(ward=lambda f: number(f) % 40, area=lambda f: number(f) % 40 // 10)
OWN_WARDS = columns(WARDS, ward=lambda f: f.ward + 100 * ("x" in f))
STRATIFIED = {"cluster": "ward", "strata": "area"}
BY_AREA = OWN_WARDS | design(**STRATIFIED)
SHARING = Survey(cluster="ward", shared_clusters=True)
SHARED = WARDS | {"survey": SHARING}
SHARED_BY_AREA = WARDS | design(**STRATIFIED, shared_clusters=True)
LONE = columns(OWN_WARDS, area=lambda f: f.area.mask(f.ward % 100 == 0, 9))
WEIGHTS = columns(w=cycle(1.0, 2.0, 3.0))
WEIGHTED = columns(w=cycle(10.0, 20.0, 30.0)) | design(weights="w")

DESIGNS = [
    Row("Check the design", WEIGHTS | design(weights="w", subpopulation="w > 5"), design(weights="w"), WEIGHTED),
    Row(
        "merge it with another stratum", LONE | design(**STRATIFIED), columns(LONE, area=lambda f: f.area % 9), BY_AREA
    ),
    Row(
        "pass them all with subpopulation",
        both(lambda f: f[f.ward % 100 < 31], OWN_WARDS) | design(**STRATIFIED),
        OWN_WARDS | design(**STRATIFIED, subpopulation="area < 3 | ward in [30, 130]"),
        columns(OWN_WARDS, w=lambda f: 1.0 * (f.ward % 100 < 31)) | design(**STRATIFIED, weights="w"),
    ),
    Row(
        "Merge strata",
        columns(OWN_WARDS, area=lambda f: f.ward % 100) | design(**STRATIFIED, single_cluster="adjust"),
        columns(OWN_WARDS, area=lambda f: f.ward % 100 // 10),
        BY_AREA,
    ),
    Row(
        "Set it for each sample",
        WARDS | {"survey": (SHARING, Survey(cluster="ward", shared_clusters=False))},
        {"survey": (SHARING, SHARING)},
        SHARED,
    ),
    Row(
        "Give each the same",
        WARDS | {"survey": (SHARING, SHARED_BY_AREA["survey"])},
        {"survey": (SHARED_BY_AREA["survey"],) * 2},
        SHARED_BY_AREA,
    ),
    Row(
        "the same strata, or none",
        SHARED_BY_AREA | {"target": WARDS["target"].eval("area = 3 - area")},
        {"survey": SHARING},
        SHARED,
    ),
]

MARKED = columns(
    keep=lambda f: f.z2 > -1,
    side=lambda f: np.where(f.z2 > -1, "in", "out"),
    day=lambda f: pd.to_datetime(np.where(f.z2 > -1, "2021-01-01", "2019-01-01")),
    seen=lambda f: f.z2.where(f.z2 > -1),
    least="minus one",
    **{"z2.b": lambda f: f.z2},
)
SELECTED = design(subpopulation=lambda frame: frame.z2 > -1)


def condition(remedy, refused, mended, **changes):
    return Row(remedy, MARKED | design(subpopulation=refused), design(subpopulation=mended) | changes, SELECTED)


CONDITIONS = [
    condition("for each row, as", lambda frame: [True], "z2 > -1"),
    condition("too deeply. Compute it as a column", "z2" + " + 0" * 700 + " > -1", "keep"),
    condition("comparisons. Compute it as a column", "(z2 > -1)[0]", "keep"),
    condition("in this way. Compute it as a column", "above(z2, -1)", "keep"),
    condition("Correct the condition", "z2.between(-1)", "z2.between(-1, 99)"),
    condition("Use numbers", "z2 + '1' > 0", "z2 + 1 > 0"),
    condition("Recode one", "z2 > least", "z2 > least", **columns(least=-1)),
    condition("Use a date, such as", "day > 2020", "day > '2020-01-31'"),
    condition("has a dot in backticks", "z2.b() > -1", "`z2.b` > -1"),
    condition(r"Write x\.notna\(\)", "!missing(seen)", "seen.notna()"),
    Row("Rename all but one", both(twice("side"), MARKED) | design(subpopulation="side == 'in'"), MARKED, SELECTED),
]


@pytest.mark.filterwarnings("ignore:.*that the subpopulation needs:drtl_jax.DrtlWarning")
@table(DATA + DESIGNS + CONDITIONS)
def test_a_remedy_gives_the_right_regression(row):
    assert_same_fit(*follow(row))


def with_survey(options, **call):
    return drtl.fit(**call, survey=Survey(**options))


@table(
    [
        Row(
            "Add the values to the frame",
            {"options": {"weights": [1.0, 2.0]}},
            WEIGHTS | {"options": {"weights": "w"}},
            WEIGHTED,
        ),
        Row(
            "must be True or False",
            WARDS | {"options": {"cluster": "ward", "shared_clusters": "yes"}},
            {"options": {"cluster": "ward", "shared_clusters": True}},
            SHARED,
        ),
        Row(
            "Name it in cluster",
            WARDS | {"options": {"shared_clusters": True}},
            {"options": {"cluster": "ward", "shared_clusters": True}},
            SHARED,
        ),
    ]
)
def test_a_remedy_gives_the_right_design(row):
    assert_same_fit(*follow(row, with_survey))


def test_fit_takes_the_method_that_compare_refuses():
    with pytest.raises(drtl.DataError, match=r"or use drtl\.fit"):
        drtl.compare(**PLAIN, method="dr")
    assert_same_fit(drtl.fit(**PLAIN, method="dr"), right_fit())


def test_a_recoded_level_gives_the_right_prediction():
    fit, rows = drtl.fit(**PLAIN | BY_GROUP), GS.replace({"g": {"b": "second"}})
    with pytest.raises(drtl.DataError, match=r"never saw\. Recode it"):
        fit.predict(rows)
    right = right_fit(INDICATOR).params
    linear = right["Intercept"] + INDICATOR["source"][["x", "z2", "z3"]] @ right.iloc[1:]
    assert_allclose(fit.predict(rows.replace({"g": {"second": "b"}}), scale="link"), linear, rtol=1e-9, atol=1e-9)


def lazy(frame):
    return dd.from_pandas(frame, npartitions=2, sort=False)


@pytest.fixture
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def sampled(seeds):
    """The target, thinned by a random step that is run again at every pass."""
    return lazy(T).map_partitions(lambda rows: rows[np.random.default_rng(next(seeds)).random(len(rows)) < 0.9], meta=T)


def x_in(rows):
    return T.assign(x=T.z2.where(number(T) < rows))


ON_DASK = {"target": lazy(T)}
LAZY_WEIGHTS = WEIGHTS | {"target": lazy(WEIGHTS["target"])}
ONLY_X = {"missing_covariates": ["x"]}

DASK = [
    Row("Cross-fitting.* Leave it out", ON_DASK | {"cross_fit": drtl.CrossFit()}, {"cross_fit": OUT}),
    Row(
        "clusters .* or collect the frame",
        BY_AREA | {"target": lazy(BY_AREA["target"])},
        {"target": BY_AREA["target"]},
        BY_AREA,
    ),
    Row("Give one source and a target", {"source": lazy(COHORT), "target": None}, {"source": S, "target": lazy(T)}),
    Row("Write it as text", ON_DASK | SELECTED, design(subpopulation="z2 > -1"), SELECTED),
    Row(
        "Write the number out",
        ON_DASK | design(subpopulation="z2 > z2.mean() - 1"),
        design(subpopulation="z2 > -1"),
        SELECTED,
    ),
    Row(
        r"constraints='center'. Use bs\(\)",
        ON_DASK | CENTRED_SPLINE,
        third("bs(z3, df=1, degree=1)"),
        third("bs(z3, df=1, degree=1)"),
    ),
    Row("Name it in missing_covariates", {"target": lazy(x_in(len(T) // 2))}, ONLY_X),
    Row(r"\)\. Pass missing_covariates=\['x'\] to take it as missing", {"target": lazy(x_in(3))}, ONLY_X),
    Row("Did you mean 'w'", LAZY_WEIGHTS | design(weights="ww"), design(weights="w"), WEIGHTED),
    Row("Check its filter and its design", {"target": lazy(T).query("y == 2")}, ON_DASK),
    Row(
        "any random step needs a seed",
        {"target": sampled(itertools.count())},
        {"target": sampled(itertools.repeat(0))},
        {"target": sampled(itertools.repeat(0)).compute(scheduler="synchronous")},
    ),
    Row(
        "Filter those rows out of both",
        third("g") | {"source": plus(GS, 30, g="c"), "target": lazy(GT)},
        {"source": GS},
        INDICATOR,
    ),
]


def assert_close(found, right, share):
    """To this share of a standard error."""
    assert_allclose(found.params.to_numpy() / right.bse.to_numpy(), right.params / right.bse, rtol=0, atol=share)
    assert_allclose(found.bse, right.bse, rtol=share)


@pytest.mark.usefixtures("synchronous")
@table(DASK)
def test_a_remedy_gives_the_right_fit_on_dask(row):
    assert_close(*follow(row), share=1e-6)


@pytest.mark.usefixtures("synchronous")
def test_arrows_reader_keeps_a_partition_column_of_codes(tmp_path):
    call = PLAIN | columns(g=cycle("10", "9")) | third("g")
    call["target"].to_parquet(tmp_path, partition_cols=["g"])
    with pytest.raises(drtl.DataError, match=r"Pass filesystem='arrow' to dd\.read_parquet"):
        drtl.fit(**call | {"target": dd.read_parquet(tmp_path)})
    mended = drtl.fit(**call | {"target": dd.read_parquet(tmp_path, filesystem="arrow")})
    assert_close(mended, right_fit(INDICATOR), share=1e-6)


@pytest.mark.usefixtures("synchronous")
def test_a_collected_frame_gives_each_rows_influence(fit):
    with pytest.raises(drtl.DataError, match="or collect the frame"):
        drtl.fit(**PLAIN | ON_DASK).influence  # noqa: B018
    collected = drtl.fit(FORMULA, S, ON_DASK["target"].compute())
    assert_allclose(collected.influence.target, fit.influence.target, rtol=1e-9, atol=1e-12)


def exchanged(source, target, **call):
    """The result of a whole exchange. `step2` holds what is typed otherwise at the second step, and so on."""
    slips = {step: call.pop(f"step{step}", {}) for step in range(1, 6)}
    last = None
    for step in itertools.count(1):
        role, data = ("target", target) if step % 2 else ("source", source)
        typed = call | {"data": data, "role": role, "received": last} | slips.get(step, {})
        if callable(typed["received"]):
            typed["received"] = typed["received"](last)
        last = drtl.exchange(**typed)
        if not isinstance(last, drtl.Message):
            return last


def edited(message):
    return message | {"target": message["target"] | {"rows": 100}}


def ranks(counts):
    """The first rows have the value 2, and then 1. The rest have 0."""
    return lambda f: 1.0 * (number(f) < counts[0]) + (number(f) < sum(counts))


THREE_VALUES = columns(z3=ranks((4, 300)))
TWO_VALUES = columns(THREE_VALUES, z3=lambda f: f.z3.clip(upper=1))
LEFT_OUT = formula(FORMULA)

SITES = [
    Row("Give the source that one, as received", {"step2": {"received": None}}),
    Row("takes the last message, or the name of its file", {"step2": {"received": lambda message: [message]}}),
    Row(
        "Ask for it again",
        {"step2": {"received": edited}},
        {"step2": {"received": lambda m: json.loads(json.dumps(m))}},
    ),
    Row("or check role", {"step2": {"role": "target"}}, {"step2": {"role": "source"}}),
    Row("its formula is .* must type the same", {"step2": formula("y ~ x + z2")}, {"step2": formula("y~x+z2+z3")}),
    Row(
        "made without that. Both sites must type the same",
        {"step2": {"auxiliary": "z3"}},
        {"step2": OUT, "auxiliary": "z3"},
    ),
    Row("Restore them, or start again", {"step3": {"data": T[1:]}}, {"step3": OUT, "target": T[1:]}, {"target": T[1:]}),
    Row("the link .* Name the same", {"step2": {"link": "probit"}}, {"step2": {"link": "logit"}}),
    Row("Name the same in missing_covariates", {"step2": {"missing_covariates": "z2"}}, {"step2": ONLY_X}),
    Row("name those to set aside", {"target": T.assign(x=T.z2**2)}, ONLY_X),
    Row("Check the filter or file", {"target": T[T.y == 2]}),
    Row("source has no values for 'z3'. Did you mean", {"source": S.rename(columns={"z3": "z33"})}),
    Row("Check its coding", formula("I(y == 2) ~ x + z2 + z3"), formula("I(y == 1) ~ x + z2 + z3")),
    Row("which the target lacks. Leave it out", {"offset": "x"}, {"offset": OUT}),
    Row("or write the number out", third("I(z3 - z3.mean())"), third("I(z3 - 0.25)"), CENTRED),
    Row("Leave out method", {"method": "dr"}),
    Row("Write the terms out", formula("y ~ ."), formula(FORMULA)),
    Row("Use fewer terms instead", NOISE | third("z3 + w") | {"stabilise": True}, LEFT_OUT | {"stabilise": OUT}),
    Row("Pass a single drtl.Survey", WEIGHTS | {"survey": (Survey(weights="w"),) * 2}, design(weights="w"), WEIGHTED),
    Row("Name another model", {"covariate_model": drtl.Tilting()}, {"covariate_model": drtl.Gaussian()}),
    Row(
        "Use a built-in model",
        {"covariate_model": type("Own", (drtl.Gaussian,), {})()},
        {"covariate_model": drtl.Gaussian()},
    ),
    Row(
        "number at the target. Code it alike", BY_GROUP | {"target": T.assign(g=np.sin(number(T)))}, GROUPED, INDICATOR
    ),
    Row("or leave those rows out\\.", BY_GROUP | {"source": plus(GS, 30, g="c")}, GROUPED, INDICATOR),
    Row(
        "Merge levels of 'g'",
        third("g") | both(lambda f: f.assign(g=f.g.mask(number(f) == 1, "c")), GROUPED),
        both(lambda f: f.assign(g=f.g.mask(number(f) == 1, "c").replace("c", "b")), GROUPED),
        INDICATOR,
    ),
    Row(
        "pass cells='levels'",
        columns(g=lambda f: 1 * (number(f) % 3 == 0), w=lambda f: 1 * ((number(f) % 3 == 1) | (number(f) == 0)))
        | third("g + w"),
        {"cells": "levels"},
        columns(g=lambda f: 1 * (number(f) % 3 == 0), w=lambda f: 1 * ((number(f) % 3 == 1) | (number(f) == 0)))
        | third("g + w"),
    ),
    Row("Group the values of 'z3'", THREE_VALUES, TWO_VALUES, TWO_VALUES),
    Row("Drop the terms in 'w'", columns(w=lambda f: f.z2 * (number(f) < 5)) | third("z3 + w"), LEFT_OUT),
    Row(
        "could reveal rows. Use fewer terms",
        WIDE | {"target": WIDE["target"].head(200)} | third(f"z3 + ({EVERY_W})**2"),
        LEFT_OUT,
        {"target": T.head(200)},
    ),
    Row("Compute it", ON_DASK, {"target": ON_DASK["target"].compute(scheduler="synchronous")}),
    Row("no option lnk=. Did you mean 'link'", {"lnk": "logit"}, {"lnk": OUT, "link": "logit"}),
    Row("a whole number of at least 1", {"min_count": 0}, {"min_count": 1}),
]


@table(SITES)
def test_a_remedy_gives_the_pooled_fit_between_two_sites(row):
    assert_close(*follow(row, exchanged), share=1e-4)


IW = {"method": "iw"}
SIGNED = columns(y=lambda f: f.y + np.sin(number(f))) | IW
WITHOUT_Z3 = {"target": T.drop(columns="z3")} | IW
BOTH_OPTIONS = {"stabilise": True, "cross_fit": drtl.CrossFit(2)}
RATIOS = 2.0 + number(COHORT) % 3
BY_RATIOS = IW | {"density_ratio": drtl.KnownRatio("w", normalise=True)}
WITH_OWN_ROWS = {"source": S[::2], "target": pd.concat([S[1::2], T], ignore_index=True)}


def ratio(text):
    return {"density_ratio": drtl.ExponentialTilt(text)}


COSTLY = [
    Row("Use another link", SIGNED | {"link": "log"}, {"link": "identity"}, SIGNED),
    Row(
        "cannot be combined with a missing covariate. Use ':'",
        GROUPED | IW | third("I(1.0 * (np.where(x > 1, g, 'a') == 'b'))"),
        third("I(1.0 * (x > 1)):I(1.0 * (g == 'b'))"),
        GROUPED | IW | third("w") | {"source": GS.assign(w=1.0 * (GS.x > 1) * (GS.g == "b")), "auxiliary": "g"},
    ),
    Row("Add it to missing_covariates", WITHOUT_Z3 | ONLY_X, {"missing_covariates": ["x", "z3"]}, WITHOUT_Z3),
    Row("is for parametric models.* Leave one out", BOTH_OPTIONS, {"cross_fit": OUT}, {"stabilise": True}),
    Row(
        "or cross-fitted ones. Leave one out",
        BOTH_OPTIONS,
        {"stabilise": OUT},
        # The folds follow the rows' order, which a second reversal restores.
        both(lambda f: f.iloc[::-1])
        | ratio("z3 + z2 + y")
        | {"covariate_model": drtl.Gaussian("z3 + z2 + y"), "cross_fit": drtl.CrossFit(2)},
    ),
    Row(
        "which its own rows with X need. Add it",
        columns(WITH_OWN_ROWS, w=cycle(2.0, 3.0, 4.0)) | BY_RATIOS | {"target": WITH_OWN_ROWS["target"]},
        columns(WITH_OWN_ROWS, w=cycle(2.0, 3.0, 4.0)),
        columns(WITH_OWN_ROWS, w=cycle(20.0, 30.0, 40.0)) | BY_RATIOS,
    ),
    Row(
        "of the rows that have 'x'. Fill it in",
        ONE_FRAME | BY_RATIOS | {"source": COHORT.assign(w=np.where(number(COHORT) < 3, np.nan, RATIOS))},
        {"source": COHORT.assign(w=np.where(COHORT.x.isna(), np.nan, RATIOS))},
        ONE_FRAME | IW | {"density_ratio": drtl.KnownRatio(RATIOS[::-1])},
    ),
]


def cox(terms, outcome="Surv(time, died)"):
    return formula(f"{outcome} ~ {terms}")


COX = dict(zip(("source", "target"), followed_pair(), strict=True)) | cox("x + age") | IW
DAY = pd.Timestamp("2020-01-01")
IN_DAYS = cox("x + age", "Surv(end - start, died)")
DATED = COX | IN_DAYS | columns(COX, start=DAY, end=lambda f: DAY + pd.to_timedelta(f.time, unit="D"))
AS_TEXT = DATED["target"].astype({"start": str, "end": str})
ENTERED = COX | columns(COX, entry=0.0) | cox("x + age", "Surv(entry, time, died)")
NORTH = COX | columns(COX, north=lambda f: 1.0 * (f.site == "n"))
BY_SITE = cox("x + age + strata(site)")
BY_NORTH = NORTH | cox("x + age + strata(north)")


def age_as(name):
    return both(lambda f: f.rename(columns={"age": name}), COX) | cox(f"x + {name}")


SURVIVAL = [
    Row(
        "Correct the cell",
        DATED | {"target": AS_TEXT.assign(end=AS_TEXT.end.mask(number(AS_TEXT) == 7, "2020-02-30"))},
        {"target": AS_TEXT},
        COX,
    ),
    Row("or blank it", DATED | {"target": plus(AS_TEXT, end="unknown")}, {"target": plus(AS_TEXT, end=None)}, COX),
    Row(r"Leave out '\.dt\.days'", DATED | cox("x + age", "Surv((end - start).dt.days, died)"), IN_DAYS, COX),
    Row("Rename yours", COX | age_as("nelson_aalen"), age_as("mine"), COX),
    Row("at risk. Correct", ENTERED | {"source": ENTERED["source"].eval("entry = time * (index == 7)")}, ENTERED, COX),
    Row("or drop them", ENTERED | {"target": plus(ENTERED["target"], entry=5000.0)}, ENTERED, COX),
    Row(r"The order is Surv\(entry, exit, event\)", ENTERED | cox("x + age", "Surv(time, entry, died)"), ENTERED, COX),
    Row(r"Write strata\(site\)", COX | cox("x + age + strata(by=site)"), BY_SITE, BY_NORTH),
    Row("absorb it. Remove the term", NORTH | cox("x + age + north + strata(site)"), BY_SITE, BY_NORTH),
    Row(
        "Name the columns",
        COX | ratio("Surv(time, died) + age"),
        ratio("time + died + age"),
        COX | columns(COX, years=lambda f: f.time / 365) | ratio("years + died + age"),
    ),
    Row(
        r"and strata as C\(site\)",
        COX | BY_SITE | ratio("died + nelson_aalen + age + strata(site)"),
        ratio("died + nelson_aalen + age + C(site)"),
        BY_NORTH,
    ),
]


@table(COSTLY + SURVIVAL)
def test_a_costly_remedy_gives_the_right_regression(row):
    assert_same_fit(*follow(row))


def test_a_word_for_missing_blanks_a_date_in_a_file(tmp_path):
    plus(AS_TEXT, end="pending").to_csv(path := tmp_path / "target.csv", index=False)
    with pytest.raises(drtl.DataError, match="In a file, na_values names a word for missing"):
        drtl.fit(**DATED | {"target": drtl.read_table(path)})
    assert_same_fit(drtl.fit(**DATED | {"target": drtl.read_table(path, na_values=["pending"])}), right_fit(COX))


def test_a_merged_level_gives_the_right_benchmark():
    merged = S.assign(x=np.where(S.x > 1, "high", "low"), later=number(S) % 2 == 1)
    apart = merged.assign(x=merged.x.mask(merged.later & (S.x > 2), "highest"))
    with pytest.raises(drtl.DataError, match=r"that the source lacks\. Merge it with another"):
        drtl.validate(FORMULA, apart, target="later", mask="x")
    found = drtl.validate(FORMULA, apart.replace({"x": {"highest": "high"}}), target="later", mask="x").tidy()
    right = smf.logit(FORMULA, merged[merged.later]).fit(disp=0, tol=1e-12)
    assert_allclose(found.benchmark[found.method == "dr"], right.params, rtol=1e-7)


SOURCE_ON_DASK = {"source": lazy(S)}
ROBUST = formula("z3 ~ x + z2") | IW | {"score": drtl.scores.huber(1.0)}

COSTLY_ON_DASK = [
    Row("Give the threshold", SOURCE_ON_DASK | ROBUST | {"score": drtl.scores.huber()}, ROBUST, ROBUST),
    Row(
        "Choose another covariate_model",
        SOURCE_ON_DASK | {"covariate_model": drtl.Tilting()},
        {"covariate_model": drtl.Gaussian()},
    ),
]


@pytest.mark.usefixtures("synchronous")
@table(COSTLY_ON_DASK)
def test_a_costly_remedy_gives_the_right_fit_on_dask(row):
    assert_close(*follow(row), share=1e-6)


def assert_is_the_weighted_fit(draw, counts):
    """A replicate is IW with each row weighted by how often it was drawn."""
    source, target = (frame.assign(w=weights) for frame, weights in zip((S, T), counts, strict=True))
    assert_allclose(draw, drtl.fit(FORMULA, source, target, **IW | design(weights="w")).params, rtol=0, atol=1e-6)


@pytest.mark.usefixtures("synchronous")
def test_collected_rows_can_be_refitted_in_a_bootstrap():
    with pytest.raises(drtl.DataError, match="Collect them into memory"):
        drtl.fit(**PLAIN | IW | ON_DASK).bootstrap(20, weights="multinomial")
    collected = drtl.fit(FORMULA, S, ON_DASK["target"].compute(), **IW)
    assert_is_the_weighted_fit(
        collected.bootstrap(20, weights="multinomial").draws.loc[0], resample_counts(collected, 0)
    )


def test_the_default_weights_resample_whole_clusters():
    fit = drtl.fit(**PLAIN | IW | BY_AREA)
    with pytest.raises(drtl.DataError, match="Use the default weights"):
        fit.bootstrap(20, weights="bayesian")
    counts = resample_counts(fit, 0)
    for weights, frame in zip(counts, OWN_WARDS.values(), strict=True):
        assert frame.assign(w=weights).groupby("ward").w.nunique().eq(1).all()
    assert_is_the_weighted_fit(fit.bootstrap(20).draws.loc[0], counts)


def test_fewer_replicates_give_the_sandwichs_errors(fit):
    with pytest.raises(drtl.DataError, match=r"the limit is 10,000,000\. Use fewer"):
        fit.bootstrap(20_000_000, weights="multiplier")
    replicates = 20_000
    monte_carlo_error = (2 * replicates) ** -0.5
    assert_allclose(fit.bootstrap(replicates, weights="multiplier").bse, fit.bse, rtol=4 * monte_carlo_error)


HIGHEST_X = S.x.max() + 0.01


def without_a_slope(beta, y, row):
    """The logistic score where the source has x. Above that it is the square root of zero, whose slope is NaN."""
    residual = logistic_score(beta, y, row)[0] * (row[1] < HIGHEST_X)
    return row * jnp.sign(residual) * jnp.sqrt(residual**2)


def doubled(beta, y, row):
    return logistic_score(2 * beta, y, row)


OWN_SCORE = {"score": logistic_score}
TAILED = columns(z3=lambda f: np.where(number(f) % 25 == 0, 4, np.sin(number(f))))
ABOVE_Z2 = S.assign(x=S.x + 8 + 10 * S.z2)  # the target's made-up values of x do not keep above 10 * z2
ZERO_OR_ONE = columns(g=cycle(0, 1))

COSTLY_BETWEEN_SITES = [
    Row(
        "lies in a tail. Give lower_bound and upper_bound",
        TAILED | third("bs(z3, knots=[3.8], degree=1)") | {"min_count": 1},
        third("bs(z3, knots=[3.8], degree=1, lower_bound=-1, upper_bound=4)"),
        columns(TAILED, rise=lambda f: (f.z3 < 4) * (f.z3 + 1) / 4.8, top=lambda f: 1.0 * (f.z3 == 4))
        | third("rise + top"),
    ),
    Row("Check the terms and the score", {"score": without_a_slope}, OWN_SCORE),
    Row("functions give different values. Use the same", OWN_SCORE | {"step2": {"score": doubled}}, {"step2": OUT}),
    Row("cannot lay out .* Check start", OWN_SCORE | {"step2": {"start": dict.fromkeys("abcd", 0.0)}}, {"step2": OUT}),
    Row(
        "or compute a term in X as a column of the source",
        {"source": ABOVE_Z2, "covariate_model": drtl.Gaussian()} | formula("y ~ np.log(x - 10 * z2) + z2 + z3"),
        {"source": ABOVE_Z2.eval("logged = log(x - 10 * z2)")} | formula("y ~ logged + z2 + z3"),
        {"source": S.assign(x=np.log(S.x + 8))},
    ),
    Row(
        "Code the variables alike",
        ZERO_OR_ONE | third("g") | {"source": ZERO_OR_ONE["source"].astype({"g": "category"})},
        ZERO_OR_ONE,
        INDICATOR,
    ),
]


@table(COSTLY_BETWEEN_SITES)
def test_a_costly_remedy_gives_the_pooled_fit_between_two_sites(row):
    assert_close(*follow(row, exchanged), share=1e-4)


def test_fewer_terms_keep_a_message_within_its_limit(monkeypatch, tmp_path):
    def as_file(message):
        message.save(path := tmp_path / f"{message['step']}.json")
        return path

    monkeypatch.setattr("drtl_jax.sites.message.MOST_BYTES", 30_000)
    by_file = {f"step{step}": {"received": as_file} for step in range(2, 6)}
    row = Row("30,000 bytes. Use fewer terms", WIDE | by_file | third(f"z3 + {EVERY_W}"), LEFT_OUT)
    assert_close(*follow(row, exchanged), share=1e-4)


def test_fewer_terms_let_an_exchange_converge(monkeypatch):
    monkeypatch.setattr("drtl_jax.sites.target.MOST_MESSAGES", 4)
    shifted = WIDE["target"].assign(**{f"w{k}": WIDE["target"][f"w{k}"] + 0.35 for k in range(12)})
    row = Row("weak overlap. Use fewer terms", WIDE | {"target": shifted} | third(f"z3 + {EVERY_W}"), LEFT_OUT)
    assert_close(*follow(row, exchanged), share=1e-4)
