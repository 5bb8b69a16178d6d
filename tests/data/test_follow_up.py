"""Times and events as people store them, and as two studies may differ in them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, flat, followed, followed_pair

import drtl_jax as drtl
from drtl_jax.cli.main import main

COX, DATED = "Surv(time, died) ~ x + age", "Surv(end - start, died) ~ x + age"


@pytest.fixture(scope="module")
def in_days():
    return drtl.fit(COX, *followed_pair())


def dated(rows, year):
    start = pd.Timestamp(year, 1, 1) + pd.to_timedelta(rows.index % 300, unit="D")
    return rows.assign(start=start, end=start + pd.to_timedelta(rows.time, unit="D"))


@pytest.mark.parametrize(
    "stored",
    [
        lambda dates: dates,
        lambda dates: dates.astype("datetime64[s]").dt.tz_localize("Europe/London"),
        lambda dates: dates.dt.date,
        lambda dates: dates.astype(str),
        lambda dates: dates.dt.strftime("%Y-%m-%dT%H:%M:%SZ").astype("category"),
        lambda dates: dates.astype("date32[pyarrow]"),
    ],
)
def test_dates_count_in_days(in_days, stored):
    frames = [dated(rows, year) for rows, year in zip(followed_pair(), (1965, 2010), strict=True)]
    fit = drtl.fit(DATED, *(rows.assign(start=stored(rows.start), end=stored(rows.end)) for rows in frames))
    assert_same_fit(fit, in_days)
    assert "count in days" in flat(fit.summary())


@pytest.mark.parametrize("stored", ["timedelta64[s]", "timedelta64[ms]", str])
def test_durations_are_converted(in_days, stored):
    source, target = followed_pair()
    assert_same_fit(
        drtl.fit(COX, source, target.assign(time=pd.to_timedelta(target.time, "D").astype(stored))), in_days
    )


def test_dates_from_a_csv_on_the_command_line(in_days, tmp_path):
    paths = [str(tmp_path / name) for name in ("source.csv", "target.csv", "fit.json")]
    for rows, path in zip(followed_pair(), paths, strict=False):
        dated(rows, 2010).to_csv(path, index=False)
    assert main(["fit", DATED, *paths[:2], "--save", paths[2]]) == 0
    assert_same_fit(drtl.load(paths[2]), in_days)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("Surv(end, died) ~ x", {}, "is a date.*Surv.end - start"),
        ("Surv(end - time, died) ~ x", {}, "is a date"),
        ("Surv((end - start).dt.days, died) ~ x", {}, "Leave out '.dt.days'"),
        (DATED, {"end": lambda rows: rows.end.dt.strftime("%d/%m/%Y")}, "Write them as 2020-01-31"),
        (DATED, {"end": lambda rows: rows.end.astype(str).mask(rows.index == 7, "2011-02-30")}, "row 7 holds"),
        ("Surv(end - start, died) ~ x + end", {}, "'end' is part of the outcome"),
        ("Surv(time / 365.25, died) ~ x + age:np.log(time)", {}, "'time' is part of the outcome"),
        ("Surv(time, died == 1) ~ x + died", {}, "'died' is part of the outcome"),
        ("np.log(time) ~ x + time", {}, "'time' is part of the outcome"),
    ],
)
def test_refusals(formula, change, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(formula, *(dated(rows, 2010).assign(**change) for rows in followed_pair()))


def test_what_is_subtracted_may_be_a_covariate(in_days):
    frames = [rows.assign(last=rows.age + rows.time) for rows in followed_pair()]
    assert_same_fit(drtl.fit("Surv(last - age, died) ~ x + age", *frames), in_days)


@pytest.mark.parametrize("days", [7, 1 / 7])
def test_other_units_are_asked_about(days):
    source, target = followed_pair()
    with pytest.warns(drtl.DrtlWarning) as given:
        drtl.fit(COX, source, target.assign(time=target.time / days), method="imp")
    assert "same units?" in str(given[0].message)


def test_shorter_follow_up_is_not_other_units():
    source, target = followed_pair()
    assert (
        drtl.fit(
            COX,
            source,
            target.assign(died=target.died * (target.time < 150), time=target.time.clip(upper=150)),
            method="imp",
        ).warnings
        == ()
    )


@pytest.mark.parametrize("per_year", [10, 3])
@pytest.mark.parametrize(
    "stored",
    [
        lambda time: time.astype("float32"),
        lambda time: time.astype("float32").astype(float),
        lambda time: time.astype("float32").astype(str).astype(float),
    ],
)
def test_times_in_single_precision_keep_their_ties(per_year, stored):
    source, target = (rows.assign(time=np.ceil(rows.time / 120) / per_year) for rows in followed_pair())
    horizon = 4 / per_year
    fit = drtl.fit(COX, source, target.assign(time=stored(target.time)), horizon=horizon)
    assert_same_fit(fit, drtl.fit(COX, source, target, horizon=horizon))


@pytest.mark.parametrize(("event", "other"), [("DECEASED", "LIVING"), ("Died", "Survived"), (1, 2)])
def test_no_event_is_guessed(in_days, event, other):
    frames = [rows.assign(died=np.where(rows.died, event, other)) for rows in followed_pair()]
    with pytest.raises(drtl.DataError, match=rf"values '{event}', '{other}'.*died == \.\.\.\)\.$"):
        drtl.fit(COX, *frames)
    assert_same_fit(drtl.fit(f"Surv(time, died == {event!r}) ~ x + age", *frames), in_days)


def test_zeros_and_ones_may_be_a_factor(in_days):
    assert_same_fit(drtl.fit(COX, *(rows.astype({"died": "category"}) for rows in followed_pair())), in_days)


@pytest.mark.parametrize(
    "terms", ["group * strata(site)", "group:site + strata(site)", "group + group:C(site) + strata(site)"]
)
def test_a_factor_by_stratum(terms):
    frames = [rows.assign(b=1 * (rows.group == "b"), c=1 * (rows.group == "c")) for rows in followed_pair()]
    by_hand = drtl.fit("Surv(time, died) ~ x + b:C(site) + c:C(site) + strata(site)", *frames)
    fit = drtl.fit(f"Surv(time, died) ~ x + {terms}", *frames)
    assert len(fit.params) == 5
    assert_allclose(*(each.predict(frames[0], "link", alpha=0.05) for each in (fit, by_hand)), atol=1e-8)


def episodes(rows, cuts):
    return pd.concat(
        rows[rows.time > low].assign(start=low, died=rows.died * (rows.time <= high), time=rows.time.clip(upper=high))
        for low, high in zip([0, *cuts], [*cuts, np.inf], strict=True)
    )


@pytest.mark.parametrize("survey", [None, drtl.Survey(cluster="id", shared_clusters=False)])
def test_several_rows_for_a_person_are_warned_of(survey):
    frames = [episodes(rows.assign(id=rows.index), [365, 730]) for rows in followed_pair()]
    with pytest.warns(drtl.DrtlWarning, match="several rows.*column in person="):
        drtl.fit("Surv(start, time, died) ~ x + age", *frames, survey=survey, method="imp")


@pytest.mark.parametrize("survey", [None, drtl.Survey(cluster="clinic")])
def test_delayed_entry_at_whole_ages_is_not_taken_for_episodes(survey):
    rows = followed(900, 3).assign(x=lambda rows: rows.x[::2], clinic=np.arange(900) % 40)
    fit = drtl.fit("Surv(age, age + np.ceil(time / 100), died) ~ x", rows, survey=survey, method="imp")
    assert fit.warnings == ()
