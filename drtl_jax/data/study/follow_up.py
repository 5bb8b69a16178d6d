"""A censored outcome's times and events: checked, cut at the horizon, and placed among the event times by one sort."""

import ast
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data.columns import frames, times
from drtl_jax.data.columns.times import Measure
from drtl_jax.data.formula import parsing, survival
from drtl_jax.data.formula.evaluation import value_of
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.formula.survival import Surv
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.errors import DataError, Kind, listed, spelt, warn

HAZARD = "nelson_aalen"
HAZARD_AT_ENTRY = "nelson_aalen_at_entry"
_TIED = 1e-12  # times this close, as a share of the longest, differ only by rounding
_OTHER_UNITS = np.array([3, 2])  # ratios of the longest times, and of the time for each event
_MOST_EVENT_CODES = 30
_ZERO_OR_ONE = {"0": 0.0, "0.0": 0.0, "false": 0.0, "1": 1.0, "1.0": 1.0, "true": 1.0}


class Places(NamedTuple):
    """For each row, the number of event times up to its exit and its entry. Strata follow one another."""

    exit: np.ndarray
    entry: np.ndarray
    stratum: np.ndarray


@dataclass(frozen=True, eq=False)
class FollowUp:
    surv: Surv
    horizon: float | None
    times: np.ndarray  # of the events in either sample, after a dummy at place 0
    strata: np.ndarray  # the stratum of each of those times
    hazard: np.ndarray  # Nelson and Aalen's, up to each of those times, through all the strata
    in_frames: Pair[Places]  # for every row of the user's frames
    default_terms: tuple[Term, ...]  # the nuisance models' defaults, beside the event and Z's terms
    in_days: Mapping[str, Measure]  # the columns that held dates or durations
    single_precision: bool  # whether a sample stored its times as float32, so that all are rounded to that
    other_endings: list[str]  # the event's columns in which the censored rows have several values

    def as_measured(self, values: np.ndarray) -> np.ndarray:
        """Round times that a user gives as the rows' times were rounded, so that the two can be compared."""
        return times.to_single_precision(values) if self.single_precision else values

    @property
    def has_entries(self) -> bool:
        return self.surv.entry is not None or bool(self.surv.strata)

    @property
    def columns(self) -> list[str]:
        """The names of the samples' columns that hold the time of exit, in one form or another."""
        inside = [name for name in self.surv.exit.variables if name not in parsing.variables(*self.surv.terms)]
        return [*inside, *self.in_days, *derived_columns(self.surv)]

    def nuisance_terms(self, z_terms: Sequence[Term]) -> tuple[Term, ...]:
        """Z's terms and the default ones, with each variable of the strata in one form only."""
        absorbed = {term.factors[0].variables for term in z_terms if term.absorbed and len(term.factors) == 1}
        in_strata = {(factor.expr,) for factor in self.surv.strata if factor.is_column} - absorbed
        terms = [term for term in z_terms if len(term.factors) > 1 or term.factors[0].variables not in in_strata]
        terms += [term for term in self.default_terms if term.factors[0].variables not in absorbed]
        return tuple(dict.fromkeys(term._replace(absorbed=False) for term in terms))

    def places(self, samples: StudyRows) -> Pair[Places]:
        return Pair(
            *(Places(*map(rows.in_use, in_frame)) for rows, in_frame in zip(samples.rows, self.in_frames, strict=True))
        )

    def exits(self, samples: StudyRows) -> Pair[np.ndarray]:
        return Pair(*(rows.columns[self.surv.exit.expr] for rows in samples.rows))

    def entries(self, samples: StudyRows) -> Pair[np.ndarray]:
        """Zero, without delayed entry."""
        if self.surv.entry is None:
            return Pair(*(np.zeros(len(rows)) for rows in samples.rows))
        return Pair(*(self.as_measured(np.asarray(part, float)) for part in samples.evaluate(self.surv.entry, {})))

    def events(self, samples: StudyRows) -> Pair[np.ndarray]:
        return Pair(*(rows.columns[self.surv.event.expr] for rows in samples.rows))


def derived_columns(surv: Surv) -> list[str]:
    """The columns that a Cox fit computes. A nuisance formula may name them, though the frames lack them."""
    return [HAZARD, HAZARD_AT_ENTRY, *(factor.expr for factor in (surv.exit, surv.event) if not factor.is_column)]


def read(surv: Surv, samples: StudyRows, horizon: float | None) -> tuple[FollowUp, StudyRows]:
    """Check the follow-up, and add the censored time, the event and the pooled Nelson–Aalen hazard as columns."""
    if taken := {HAZARD, HAZARD_AT_ENTRY} & set(samples.source.columns):
        raise DataError(f"A Cox fit makes a column {listed(taken)} of its own. Rename yours.")
    in_days = _dates_and_durations(surv, samples)
    exit_ = _times(surv.exit, samples)
    event = _events(surv, samples)
    entry = None if surv.entry is None else _times(surv.entry, samples)
    other_endings = _other_endings(surv.event, samples, event)
    single_precision = _lost_digits(surv, samples)
    stored_horizon = horizon
    if single_precision:
        exit_ = times.to_single_precision(exit_)
        entry = None if entry is None else times.to_single_precision(entry)
        stored_horizon = None if horizon is None else float(np.float32(horizon))
    _check_order(surv, entry, exit_)
    _warn_of_other_units(surv, samples, exit_ if entry is None else exit_ - entry, event)
    has_persons = samples.target.repeats is not None
    if entry is not None and not has_persons:
        _warn_of_episodes(samples, entry, exit_)
    if stored_horizon is not None:
        exit_, event = _censored(entry, exit_, event, stored_horizon, warns=not has_persons)
    size = len(samples.source)
    for name, events in [("source", event[:size]), ("target", event[size:])]:
        if not events.any():
            remedy = "Check the event's coding." if horizon is None else "Check its coding, and the horizon's units."
            raise DataError(f"The {name} has no event in '{surv.event.expr}'. {remedy}")

    places, event_times, strata = _sorted(entry, exit_, event, _strata(surv, samples))
    weights = np.concatenate([rows.full_weights / (rows.weights.sum() / rows.persons) for rows in samples.rows])
    hazard, hazard_columns = _nelson_aalen(places, strata, event, weights)
    columns = {surv.exit.expr: exit_, surv.event.expr: event, **hazard_columns}
    terms = [parsing.lookup(name) for name in (HAZARD, HAZARD_AT_ENTRY) if np.ptp(columns[name]) > 0]
    terms += [Term((survival.as_categories(factor),)) for factor in surv.strata]
    parts = Pair(slice(size), slice(size, None))
    in_frames = Pair(*(_in_frame(places, rows, part) for rows, part in zip(samples.rows, parts, strict=True)))
    surv = surv._replace(terms=_with_absorbed_terms(surv, samples))
    follow_up = FollowUp(
        surv, horizon, event_times, strata, hazard, in_frames, tuple(terms), in_days, single_precision, other_endings
    )
    return follow_up, samples.with_columns(columns)


def _each_sample(samples: StudyRows) -> list[Rows]:
    return [*(source.samples.source for source in samples.each_source), samples.target]


def _dates_and_durations(surv: Surv, samples: StudyRows) -> dict[str, Measure]:
    """The time columns that held dates or durations, and are now numbers of days.

    A date has no natural zero, so a time is refused if it would change when all the dates move together.
    """
    measures: dict[str, Measure] = {}
    for rows, factor in itertools.product(_each_sample(samples), surv.times):
        kinds = {name: times.kind_of(rows.frame.taking_part(name)) for name in factor.variables}
        measures |= {name: kind for name, kind in kinds.items() if kind != "numbers"}
        if any(getattr(node, "attr", None) in ("dt", "days") for node in ast.walk(factor.syntax())):
            raise DataError(
                f"In '{factor.expr}', dates and durations are numbers of days already. Leave out '.dt.days'."
            )
        dates = [name for name, kind in kinds.items() if kind == "dates"]
        moved = rows.columns | {name: rows.columns[name] + 1000 for name in dates}
        if dates and not np.allclose(value_of(factor, rows.columns, {}), value_of(factor, moved, {})):
            raise DataError(
                f"The time '{factor.expr}' is a date in the {rows.frame.sample}, and not a length of follow-up. "
                "Subtract the date at which the clock starts, as in Surv(end - start, died)."
            )
    return measures


def _lost_digits(surv: Surv, samples: StudyRows) -> bool:
    names = parsing.variables(*surv.times)
    columns = [rows.columns[name] for rows in _each_sample(samples) for name in names]
    return any(times.lost_digits(column) for column in columns if column.dtype.kind == "f")


def _times(factor: Factor, samples: StudyRows) -> np.ndarray:
    source, target = samples.evaluate(factor, {})
    if frames.is_text(source) or source.dtype == bool:
        raise DataError(f"The time '{factor.expr}' must hold numbers. The event comes last, as in Surv(time, event).")
    values = np.concatenate([source, target], dtype=float)
    if (negative := np.count_nonzero(values < 0)) > 0:
        raise DataError(
            f"The time '{factor.expr}' is negative in {negative:,} row(s). If that is a code for missing, blank it; "
            "if not, count from an earlier origin."
        )
    return values


def _events(surv: Surv, samples: StudyRows) -> np.ndarray:
    """The event indicator, as 0 or 1. Other codes are refused, since their order does not say which is the event."""
    factor = surv.event
    values = frames.stack(*samples.evaluate(factor, {}))
    if frames.is_text(values):
        labels = list(values.categories)
        if all(str(label).casefold() in _ZERO_OR_ONE for label in labels):
            return np.array([_ZERO_OR_ONE[str(label).casefold()] for label in labels])[values.codes]
    elif np.all((values == 0) | (values == 1)):
        return values.astype(float)
    else:
        labels = [f"{value:g}" for value in np.unique(values)]
    written = ", ".join(time.written for time in surv.times)
    remedy = (
        "Code it alike in both samples, and blank any code for missing. Then, if need be, say which is the event: "
        f"Surv({written}, {factor.written} == ...)."
    )
    if len(labels) > _MOST_EVENT_CODES:
        remedy = "The event comes last, as in Surv(time, event)."
    raise DataError(
        f"The event '{factor.expr}' takes the values {listed(labels)}, and must be 0/1 or true/false. {remedy}"
    )


def _other_endings(factor: Factor, samples: StudyRows, event: np.ndarray) -> list[str]:
    columns = {} if factor.is_column else samples.stacked(factor.variables)
    return [name for name, values in columns.items() if len(pd.unique(values[event == 0])) > 1]


def _warn_of_other_units(surv: Surv, samples: StudyRows, length: np.ndarray, event: np.ndarray) -> None:
    """Warn if a source's times seem to be in other units than the target's.

    Both the longest times and the time for each event must differ. Shorter follow-up changes only the first, and
    sampling the events changes only the second.
    """

    def longest_and_per_event(rows: slice) -> np.ndarray:
        return np.array([np.quantile(length[rows], 0.95), length[rows].sum() / max(event[rows].sum(), 1)])

    in_target = longest_and_per_event(slice(len(samples.source), None))
    for source in (source for source in samples.each_source if not source.samples.nested):
        in_source = longest_and_per_event(source.rows)
        is_longer = in_source > _OTHER_UNITS * in_target
        is_shorter = in_target > _OTHER_UNITS * in_source
        if is_longer.all() or is_shorter.all():
            warn(
                Kind.SAMPLES_DIFFER,
                f"{source.prefix}The samples' times differ in scale: '{surv.exit.expr}' reaches about "
                f"{in_source[0]:.3g} in the source and {in_target[0]:.3g} in the target, with one event in every "
                f"{in_source[1]:.3g} and {in_target[1]:.3g}. Are they in the same units? If not, convert one.",
            )


def _warn_of_episodes(samples: StudyRows, entry: np.ndarray, exit_: np.ndarray) -> None:
    size = len(samples.source)
    for rows, part in [(samples.target, slice(size, None)), (samples.source, slice(size))]:
        if _are_episodes(rows, entry[part], exit_[part]):
            warn(
                Kind.DEPENDENT_ROWS,
                "Some people seem to have several rows, each beginning where the last ended. The working models "
                "see each episode's outcome and not the person's, which biases the estimates unless every row has "
                f"X; and survival counts a person once for each row. Name their ids' column in {spelt('person')}.",
            )
            return


def _are_episodes(rows: Rows, entry: np.ndarray, exit_: np.ndarray) -> bool:
    """Whether some people seem to have several rows, one for each episode of follow-up.

    If a cluster's intervals hardly ever overlap, the cluster is a person and not, say, a hospital. Failing that, the
    sign is that many late entries fall exactly on another row's exit.
    """
    if rows.design is not None and rows.design.survey.cluster:
        cluster = rows.in_use(rows.design.cluster)
        order = np.lexsort((entry, cluster))
        same_cluster = np.diff(cluster[order]) == 0
        if same_cluster.any() and np.mean((entry[order][1:] >= exit_[order][:-1])[same_cluster]) > 0.95:
            return True
    moments, place = np.unique(np.r_[entry, exit_], return_inverse=True)
    entries, exits = (np.bincount(places, minlength=len(moments)) for places in np.split(place, 2))
    late = entries[1:].sum()
    continued = np.minimum(entries, exits).sum()
    # Rounded times also match by chance. Pairing each time's entries with the next time's exits shows how often.
    by_chance = np.minimum(entries[1:-1], exits[2:]).sum()
    return bool(continued >= 10 and (continued - by_chance > 0.25 * late or continued == late > len(entry) / 2))


def _with_absorbed_terms(surv: Surv, samples: StudyRows) -> tuple[Term, ...]:
    """The regression's terms, preceded by those that the strata absorb.

    Without them, `group:site` would be coded to span the sites' main effects, which the baseline hazards hold.
    """

    def has_levels(factor: Factor) -> bool:
        return factor.is_coded or (factor.is_column and frames.is_text(samples.source.columns[factor.expr]))

    spellings = {*surv.strata, *map(survival.as_categories, surv.strata)}
    absorbed = []
    for term in (term for term in surv.terms if all(map(has_levels, term.factors))):
        of_strata = [factor for factor in term.factors if factor in spellings]
        for count in range(1, len(of_strata) + 1) if len(of_strata) < len(term.factors) else ():
            absorbed += [Term(factors, absorbed=True) for factors in itertools.combinations(of_strata, count)]
    intercept, *others = surv.terms
    return (intercept, *dict.fromkeys(absorbed), *others)


def _check_order(surv: Surv, entry: np.ndarray | None, exit_: np.ndarray) -> None:
    if surv.entry is not None and entry is not None and (count := np.sum(exit_ - entry <= _TIED * exit_.max())):
        raise DataError(
            f"In {count:,} row(s), '{surv.exit.expr}' is not after '{surv.entry.expr}', so they are never at risk. "
            "Correct or drop them. The order is Surv(entry, exit, event)."
        )


def _censored(
    entry: np.ndarray | None, exit_: np.ndarray, event: np.ndarray, horizon: float, warns: bool
) -> tuple[np.ndarray, np.ndarray]:
    beyond = exit_ > horizon + _TIED * exit_.max()
    end: np.ndarray | float = horizon
    if entry is not None and (late := np.count_nonzero(entry >= horizon)):
        end = np.maximum(entry, horizon)
        if warns:
            never = f"{late:,} row(s) enter at or after the horizon, {horizon:g}, and so are never at risk."
            warn(Kind.ROWS_DROPPED, never)
    return np.where(beyond, end, exit_), event * ~beyond


def _strata(surv: Surv, samples: StudyRows) -> np.ndarray | None:
    codes = []
    for factor in surv.strata:
        if samples.involves_x(factor):
            raise DataError(f"strata({factor.expr}) uses a missing covariate. Make that an ordinary term.")
        codes.append(pd.factorize(frames.stack(*samples.evaluate(factor, {})))[0])
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel() if len(codes) > 1 else next(iter(codes), None)


def _sorted(
    entry: np.ndarray | None, exit_: np.ndarray, event: np.ndarray, stratum: np.ndarray | None
) -> tuple[Places, np.ndarray, np.ndarray]:
    """Each row's place among the sorted event times, and the time and stratum of each place."""
    rows = len(exit_)
    if entry is None and stratum is None:
        moments = exit_
        strata = np.zeros(rows, int)
        order = np.argsort(exit_)
    else:
        moments = np.concatenate([exit_, np.full(rows, -1 - exit_.max()) if entry is None else entry])
        strata = np.zeros(2 * rows, int) if stratum is None else np.tile(stratum, 2)
        order = np.lexsort((moments, strata))
    times_in_order = moments[order]
    strata_in_order = strata[order]
    is_new = np.r_[True, (np.diff(times_in_order) > _TIED * exit_.max()) | (np.diff(strata_in_order) > 0)]
    moment = np.empty(len(moments), int)
    moment[order] = np.cumsum(is_new) - 1
    has_event = np.bincount(moment[:rows], event, is_new.sum()) > 0
    place = np.cumsum(has_event)[moment]
    places = Places(place[:rows], place[rows:] if len(moments) > rows else np.zeros(rows, int), strata[:rows])
    return places, np.r_[0.0, times_in_order[is_new][has_event]], np.r_[-1, strata_in_order[is_new][has_event]]


def _nelson_aalen(
    places: Places, strata: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The cumulative hazard at each event time; and at each row's exit and entry, within that row's stratum."""
    count = len(strata)
    leaving = np.bincount(places.exit, weights, count) - np.bincount(places.entry, weights, count)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    hazard = np.r_[0.0, np.cumsum(np.bincount(places.exit, weights * event, count)[1:] / at_risk[1:])]
    earlier_strata = hazard[np.searchsorted(strata, np.arange(places.stratum.max() + 1)) - 1][places.stratum]
    at_exit, at_entry = (hazard[each] - earlier_strata for each in (places.exit, places.entry))
    return hazard, {HAZARD: at_exit, HAZARD_AT_ENTRY: at_entry}


def _in_frame(places: Places, rows: Rows, part: slice) -> Places:
    if rows.kept is None:
        return Places(*(values[part] for values in places))
    spread = np.zeros((len(places), len(rows.kept)), int)
    spread[:, rows.kept] = [values[part] for values in places]
    return Places(*spread)
