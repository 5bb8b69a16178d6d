"""Each pair of features is refused by name, or is part of a case that meets an identity.

On Dask or at two sites, every number equals that of the same fit in memory. In memory:

- always, every number, standard errors too, is the same with z in another unit;
- if `weights_repeat`, integer weights give the estimates and derived values of repeated rows;
- if `is_ordinary`, a fit in which every row has X has the coefficients of statsmodels;
- with `person`, each row is a person here; `engine/test_persons.py` splits them into episodes;
- if an option is said to have no effect on the method, the coefficients and their errors are the same without it.

A report is rounded and slow to draw, so it is written once, and must print the estimate that met the identities.
"""

import functools
import re

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pairs import features_table as table
from pairs.covering import CASES, idle_options, is_allowed, pairs_in
from pairs.features_table import AXES, DESIGNS, OUTCOMES, PAIRS, PLACES, REFUSED, TABLE, Fitted, in_order

import drtl_jax as drtl
from drtl_jax.core.equations import METHODS
from drtl_jax.data.study import partitions
from drtl_jax.engine import features

ROWS = 600
TOLERANCE = 1e-6
TOLERANCE_OF_AN_EXCHANGE = 1e-5


pytestmark = pytest.mark.filterwarnings("ignore:2 imputed copies are too few")


@pytest.fixture(autouse=True)
def dask_in_this_thread(monkeypatch):
    monkeypatch.setattr(partitions, "PILOT_ROWS", 200)  # or the pilot would be the whole sample
    with dask.config.set(scheduler="synchronous"):
        yield


def cohort():
    """Every row has x, and `measured` says which keep it. x is continuous, as IW cannot shift a binary one."""
    rng = np.random.default_rng(0)
    z, ward, exposure = rng.uniform(-1.5, 1.5, ROWS), rng.uniform(-1, 1, ROWS), rng.uniform(-0.2, 0.2, ROWS)
    x = 0.3 * z + 0.2 * ward + rng.normal(size=ROWS)
    index = 0.4 * x - 0.4 * z + exposure
    event, censoring = rng.exponential(2 / np.exp(index)), np.minimum(rng.exponential(5, ROWS), 2)
    measured = np.argsort(np.argsort(0.3 * z + rng.logistic(size=ROWS))) < ROWS // 2
    columns = {"x": x, "z": z, "ward": ward, "exposure": exposure, "measured": measured}
    columns["y"] = 1 * (rng.logistic(size=ROWS) < index - 0.7)
    columns["time"] = np.ceil(20 * np.minimum(event, censoring)) / 20  # with ties
    columns["died"] = 1 * (event < censoring)
    # A Cox fit's default term `nelson_aalen` pools the samples by their numbers of rows. Weights equal repeated rows
    # exactly only if both samples grow by the same factor, so each has the same weights.
    columns["w"] = np.empty(ROWS, int)
    for sample in (measured, ~measured):
        columns["w"][sample] = rng.permutation(1 + np.arange(ROWS // 2) % 2)
    columns["treated"] = rng.integers(0, 2, ROWS)
    columns["cause"] = columns["died"] * rng.integers(1, 3, ROWS)
    columns["early"] = np.cumsum(measured) % 2 == 0
    return pd.DataFrame(columns)


def repeated(rows):
    return rows.loc[rows.index.repeat(rows.w)]


def one_of(axis, case):
    (name,) = case & set(axis)
    return name


def fit_of(case, rows, place=None):
    if "gaps" in case:
        rows = rows.assign(treated=rows.treated.mask(rows.index % 23 == 0))
    frames = TABLE[one_of(DESIGNS, case)].call(rows.assign(id=np.arange(len(rows))))
    return TABLE[place or one_of(PLACES, case)].call(frames, **table.arguments_of(case))


def derived_in(case):
    return [name for name in in_order(case) if name in features.DERIVED]


def without_derived(case):
    return case.difference(features.DERIVED)


@functools.cache
def shared_fit(case):
    return fit_of(case, cohort())


def name_of(group):
    return "+".join(in_order(group)).replace(" ", "_")


# The table against the declarations.


def test_the_table_has_every_feature_and_no_other():
    assert set(TABLE) == {*features.FEATURES, *(place.name for place in features.PLACES)}
    assert sorted(TABLE) == sorted(table.NAMES)
    assert [name for name, feature in TABLE.items() if not (feature.arguments or feature.call)] == []


def test_each_pair_is_refused_or_in_a_case():
    covered = set().union(*map(pairs_in, CASES))
    assert sorted(map(name_of, PAIRS - REFUSED - covered)) == []
    assert REFUSED | covered == PAIRS
    assert all(map(is_allowed, CASES))
    assert all(len(case & set(axis)) == 1 for case in CASES for axis in AXES)


def test_the_page_has_the_current_table():
    page = table.PAGE.read_text("utf-8")
    assert page == table.with_current_tables(page), "Run python tests/pairs/features_table.py"


# The refusals.

NOT_IN_AN_EXCHANGE = {pair for pair in REFUSED if "two sites" in pair and pair & {*DESIGNS, "raking"}}


def plainest_case_with(group):
    """The group, with the first of each axis that it leaves open. The outcome is one that its options allow, if any."""
    case = set(group)
    if not case & set(OUTCOMES):
        allowed = [table.outcomes_of(name) for name in in_order(group)]
        case.add(in_order(set.intersection(*allowed) or allowed[0])[0])
    for axis in AXES:
        if not case & set(axis):
            case.add(axis[0])
    return frozenset(case)


def needs_a_costly_fit(group):
    """A whole exchange."""
    return "two sites" in group and bool(derived_in(group))


def case_to_ask(group):
    """One whose fit is cheap, by IW, or else is made anyway for the identities."""
    of_the_fit = without_derived(group)
    if needs_a_costly_fit(group):
        return next(case for case in CASES if of_the_fit <= case and "cox" not in case)
    method = (
        set()
        if group & set(METHODS)
        else {"raking"}
        if "raked_weights" in group and not group & set(PLACES)
        else {"iw"}
    )
    return without_derived(plainest_case_with(group | method))


def ask_for(group):
    if not derived_in(group):
        fit_of(plainest_case_with(group), cohort())
        return
    case = case_to_ask(group)
    fitted = Fitted(shared_fit(case), case)
    outcome = one_of(OUTCOMES, case)
    for name in sorted(derived_in(group), key=lambda name: features.applies(name, outcome)):
        TABLE[name].call(fitted)


def refusals():
    for group in sorted((REFUSED - NOT_IN_AN_EXCHANGE) | table.REFUSED_TRIPLES, key=name_of):
        yield pytest.param(group, id=name_of(group), marks=[pytest.mark.slow] if needs_a_costly_fit(group) else [])


@pytest.mark.parametrize("group", list(refusals()))
def test_a_refusal_names_one_of_the_features(group):
    names = "|".join(TABLE[name].named for name in in_order(group))
    with pytest.raises(drtl.DrtlError, match=re.compile(names, re.IGNORECASE)):
        ask_for(group)


def test_the_result_of_an_exchange_has_just_what_is_not_refused():
    for name in features.DERIVED:
        assert hasattr(drtl.Fit, name)
        assert hasattr(drtl.SiteFit, name) == ({"two sites", name} not in REFUSED), name


def test_an_exchange_cannot_be_asked_for_another_design_or_one_method():
    assert {name for pair in NOT_IN_AN_EXCHANGE for name in pair if name in DESIGNS} == {"one frame", "several sources"}
    sources, target = table.several_sources(cohort())
    opening = drtl.exchange("y ~ x + z", target)
    with pytest.raises(drtl.DataError, match=r"The source must be a .* data frame, not list"):
        drtl.exchange("y ~ x + z", list(sources.values()), "source", opening)
    with pytest.raises(drtl.DataError, match="The target has every covariate"):
        drtl.exchange("y ~ x + z", *table.one_frame(cohort()))
    with pytest.raises(drtl.DataError, match="method="):
        drtl.exchange("y ~ x + z", target, method="raking")


# The identities.


def numbers_of(fitted):
    found = {"coefficients": table.coefficients(fitted)}
    for name in derived_in(fitted.case - {"report"}):
        found[name] = TABLE[name].call(fitted)
    return found


def assert_same(found, expected, identity, parts=("values", "errors"), tolerance=TOLERANCE):
    for name in found:
        assert np.size(found[name].values) + np.size(found[name].errors) > 0, name
        for part in parts:
            one, other = (np.asarray(getattr(numbers[name], part), float) for numbers in (found, expected))
            assert np.isfinite(one).all(), name
            assert_allclose(one, other, rtol=tolerance, atol=tolerance / 10, err_msg=f"{identity}: {part} of {name}")


def is_cross_fitted(case):
    return {"cross_fit", "dr"} <= case


def has_efrons_ties(case):
    return bool(case & table.CENSORED) and "ties" not in case


def weights_repeat(case):
    """Not where rows are counted: by folds, Efron's rule, a ridge, the sources' shares, or imputation."""
    return not (
        is_cross_fitted(case) or has_efrons_ties(case) or case & {"stabilise", "several sources", "gaps", "raking"}
    )


def is_ordinary(case):
    """Whether a source that is the whole target has weights of 1, which leave the ordinary regression.

    IMP still imputes. Several sources cannot each be the target, and two samples are dealt into different folds.
    statsmodels has no weights for Efron's rule.
    """
    other_folds = is_cross_fitted(case) and "two samples" in case
    weighted_efron = has_efrons_ties(case) and "survey" in case
    return not (case & {"imp", "several sources"} or other_folds or weighted_efron)


def ordinary_coefficients(case, rows):
    rows = repeated(rows) if "survey" in case else rows
    covariates = rows[["x", "z", "treated"]].to_numpy()
    offset = rows.exposure.to_numpy() if "offset" in case else None
    if case & table.CENSORED:
        end = table.HORIZON if "horizon" in case else np.inf
        time = np.minimum(rows.time, end).to_numpy()
        events = [rows.died] if "cox" in case else [rows.cause == 1, rows.cause == 2]
        ties = "efron" if has_efrons_ties(case) else "breslow"
        models = [
            sm.PHReg(time, covariates, np.array(e * (rows.time <= end)), offset=offset, ties=ties) for e in events
        ]
        return np.concatenate([model.fit().params for model in models])
    family = sm.families.Binomial()
    if "score" in case:
        family = sm.families.Binomial(sm.families.links.Probit())
    if "link" in case:
        family = sm.families.Poisson()
    return sm.GLM(rows.y.to_numpy(), sm.add_constant(covariates), family, offset=offset).fit(tol=1e-13).params


def check_against_memory(case, rows, found):
    expected = numbers_of(Fitted(fit_of(case, rows, "memory"), case))
    tolerance = TOLERANCE_OF_AN_EXCHANGE if "two sites" in case else TOLERANCE
    assert_same(found, expected, "in memory", tolerance=tolerance)


def check_another_unit(case, rows, found):
    rescaled = fit_of(case, rows.assign(z=10 * rows.z))
    assert_same(found, numbers_of(Fitted(rescaled, case, z_factor=10)), "in another unit")


def check_repeated_rows(case, rows, found):
    """One side is the case itself. If it has no survey, that is the side with the repeated rows."""
    compared = case - {name for name, numbers in found.items() if not np.size(numbers.values)}
    weighted = numbers_of(Fitted(fit_of(case | {"survey"}, rows), compared))
    unweighted = numbers_of(Fitted(fit_of(case - {"survey"}, repeated(rows)), compared))
    assert_same(weighted, unweighted, "with repeated rows", parts=["values"])


def check_complete_data(case, rows):
    rows = (rows if "one frame" in case else rows[rows.measured]).assign(id=lambda rows: rows.index)
    frames = [rows] if "one frame" in case else [rows, rows.drop(columns="x")]
    result = table.in_memory(frames, **table.arguments_of(case | {"missing_covariates"}))
    assert_allclose(result.params, ordinary_coefficients(case, rows), rtol=TOLERANCE, err_msg="with complete data")


def check_idle_options(case, rows, found):
    plainer = Fitted(fit_of(case - idle_options(case), rows), case)
    assert_same({"coefficients": table.coefficients(plainer)}, found, "without the options that have no effect")


def check_report(fitted):
    printed, estimate = table.report(fitted), fitted.result.params.filter(regex="x$").iloc[0]
    if "score" not in fitted.case:
        estimate = np.exp(estimate)
    decimals = len(printed.partition(".")[2])
    assert decimals >= 2 and printed == f"{estimate:.{decimals}f}"


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: name_of(case - set(table.EXTRAS)))
def test_a_case_meets_its_identities(case):
    print("The case:", *in_order(case), sep="\n  ")
    rows = cohort()
    fitted = Fitted(shared_fit(case), case)
    found = numbers_of(fitted)
    if "memory" in case:
        check_another_unit(case, rows, found)
        if weights_repeat(case):
            check_repeated_rows(case, rows, found)
        if is_ordinary(case):
            check_complete_data(case, rows)
        if idle_options(case):
            check_idle_options(case, rows, found)
    else:
        check_against_memory(case, rows, found)
    if "report" in case:
        check_report(fitted)
