"""A censored outcome's times and events: checked, cut at the horizon, and placed among the event times by one sort."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data import frames
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.formula.survival import Surv
from drtl_jax.data.samples import Rows, Samples
from drtl_jax.errors import DataError, listed, warn

HAZARD, HAZARD_AT_ENTRY = "nelson_aalen", "nelson_aalen_at_entry"
_TIED = 1e-12  # times this close, as a share of the longest, differ only by rounding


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
    strata: np.ndarray  # and the stratum of each
    in_frames: Pair[Places]  # for every row of the user's frames
    default_terms: tuple[Term, ...]  # of the nuisance models, beside the event and Z's

    @property
    def has_entries(self) -> bool:
        return self.surv.entry is not None or bool(self.surv.strata)

    @property
    def columns(self) -> list[str]:
        """Those of the samples that hold the time of exit, in one form or another."""
        inside = [name for name in self.surv.exit.variables if name not in parsing.variables(*self.surv.terms)]
        return [*inside, *derived_columns(self.surv)]

    def nuisance_terms(self, z_terms: Sequence[Term]) -> tuple[Term, ...]:
        """Z's terms, less those that the strata's own terms span, and then the default ones."""
        in_strata = {(factor.expr,) for factor in self.surv.strata if factor.is_column}
        alone = [term for term in z_terms if len(term.factors) == 1 and term.factors[0].variables in in_strata]
        return tuple(dict.fromkeys([*(term for term in z_terms if term not in alone), *self.default_terms]))

    def places(self, samples: Samples) -> Pair[Places]:
        return Pair(*(Places(*map(r.in_use, own)) for r, own in zip(samples.rows, self.in_frames, strict=True)))

    def exits(self, samples: Samples) -> Pair[np.ndarray]:
        return Pair(*(rows.columns[self.surv.exit.expr] for rows in samples.rows))

    def events(self, samples: Samples) -> Pair[np.ndarray]:
        return Pair(*(rows.columns[self.surv.event.expr] for rows in samples.rows))


def derived_columns(surv: Surv) -> list[str]:
    """What a nuisance formula may name, though the frames lack it."""
    return [HAZARD, HAZARD_AT_ENTRY, *(factor.expr for factor in (surv.exit, surv.event) if not factor.is_column)]


def read(surv: Surv, samples: Samples, horizon: float | None) -> tuple[FollowUp, Samples]:
    """The samples gain the censored time and event as columns, and the pooled Nelson–Aalen hazard."""
    if taken := {HAZARD, HAZARD_AT_ENTRY} & set(samples.source.columns):
        raise DataError(f"A Cox fit makes a column {listed(taken)} of its own. Rename yours.")
    exit_, event = _times(surv.exit, samples), _events(surv.event, samples)
    entry = None if surv.entry is None else _times(surv.entry, samples)
    _check_order(surv, entry, exit_)
    if horizon is not None:
        exit_, event = _censored(entry, exit_, event, horizon)
    size = len(samples.source)
    for name, own in [("source", event[:size]), ("target", event[size:])]:
        if not own.any():
            remedy = "Check the event's coding." if horizon is None else "Check its coding, and the horizon's units."
            raise DataError(f"The {name} has no event in '{surv.event.expr}'. {remedy}")

    places, times, strata = _sorted(entry, exit_, event, _strata(surv, samples))
    weights = np.concatenate([rows.weights / rows.weights.mean() for rows in samples.rows])
    columns = {surv.exit.expr: exit_, surv.event.expr: event, **_nelson_aalen(places, strata, event, weights)}
    terms = [parsing.lookup(name) for name in (HAZARD, HAZARD_AT_ENTRY) if np.ptp(columns[name]) > 0]
    terms += [Term((factor,)) if factor.is_coded else parsing.coded(factor) for factor in surv.strata]
    parts = Pair(slice(size), slice(size, None))
    in_frames = Pair(*(_in_frame(places, rows, part) for rows, part in zip(samples.rows, parts, strict=True)))
    source, target = (_with_columns(rows, columns, part) for rows, part in zip(samples.rows, parts, strict=True))
    follow_up = FollowUp(surv, horizon, times, strata, in_frames, tuple(terms))
    return follow_up, dataclasses.replace(samples, source=source, target=target)


def _times(factor: Factor, samples: Samples) -> np.ndarray:
    source, target = samples.evaluate(factor, {})
    if frames.is_text(source) or source.dtype == bool:
        raise DataError(f"The time '{factor.expr}' must hold numbers. The event comes last, as in Surv(time, event).")
    times = np.concatenate([source, target], dtype=float)
    if (negative := np.count_nonzero(times < 0)) > 0:
        raise DataError(
            f"The time '{factor.expr}' is negative in {negative:,} row(s). If that is a code for missing, blank it; "
            "if not, count from an earlier origin."
        )
    return times


def _events(factor: Factor, samples: Samples) -> np.ndarray:
    source, target = samples.evaluate(factor, {})
    if frames.is_text(source):
        found = list(source.categories)
    else:
        events = np.concatenate([source, target], dtype=float)
        if np.all((events == 0) | (events == 1)):
            return events
        found = [int(value) if value == int(value) else float(value) for value in np.unique(events)[:12]]
    raise DataError(
        f"The event '{factor.expr}' takes the values {listed(found)}, and must be 0/1 or true/false. Say which is the "
        f"event, as in Surv(time, {factor.written} == {found[-1]!r})."
    )


def _check_order(surv: Surv, entry: np.ndarray | None, exit_: np.ndarray) -> None:
    if surv.entry is not None and entry is not None and (count := np.sum(exit_ - entry <= _TIED * exit_.max())):
        raise DataError(
            f"In {count:,} row(s), '{surv.exit.expr}' is not after '{surv.entry.expr}', so they are never at risk. "
            "Correct or drop them. The order is Surv(entry, exit, event)."
        )


def _censored(
    entry: np.ndarray | None, exit_: np.ndarray, event: np.ndarray, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    beyond = exit_ > horizon + _TIED * exit_.max()
    end: np.ndarray | float = horizon
    if entry is not None and (late := np.count_nonzero(entry >= horizon)):
        warn(f"{late:,} row(s) enter at or after the horizon, {horizon:g}, and so are never at risk.")
        end = np.maximum(entry, horizon)
    return np.where(beyond, end, exit_), event * ~beyond


def _strata(surv: Surv, samples: Samples) -> np.ndarray | None:
    codes = []
    for factor in surv.strata:
        if samples.involves_x(factor):
            raise DataError(f"strata({factor.expr}) uses a missing covariate. Make that an ordinary term.")
        codes.append(pd.factorize(frames.stack(*samples.evaluate(factor, {})))[0])
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel() if len(codes) > 1 else next(iter(codes), None)


def _sorted(
    entry: np.ndarray | None, exit_: np.ndarray, event: np.ndarray, stratum: np.ndarray | None
) -> tuple[Places, np.ndarray, np.ndarray]:
    """The rows' places, and each place's time and stratum."""
    rows = len(exit_)
    if entry is None and stratum is None:
        times, strata, order = exit_, np.zeros(rows, int), np.argsort(exit_)
    else:
        times = np.concatenate([exit_, np.full(rows, -1 - exit_.max()) if entry is None else entry])
        strata = np.zeros(2 * rows, int) if stratum is None else np.tile(stratum, 2)
        order = np.lexsort((times, strata))
    times_in_order, strata_in_order = times[order], strata[order]
    is_new = np.r_[True, (np.diff(times_in_order) > _TIED * exit_.max()) | (np.diff(strata_in_order) > 0)]
    moment = np.empty(len(times), int)
    moment[order] = np.cumsum(is_new) - 1
    has_event = np.bincount(moment[:rows], event, is_new.sum()) > 0
    place = np.cumsum(has_event)[moment]
    places = Places(place[:rows], place[rows:] if len(times) > rows else np.zeros(rows, int), strata[:rows])
    return places, np.r_[0.0, times_in_order[is_new][has_event]], np.r_[-1, strata_in_order[is_new][has_event]]


def _nelson_aalen(places: Places, strata: np.ndarray, event: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Within each row's stratum."""
    count = len(strata)
    leaving = np.bincount(places.exit, weights, count) - np.bincount(places.entry, weights, count)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    hazard = np.r_[0.0, np.cumsum(np.bincount(places.exit, weights * event, count)[1:] / at_risk[1:])]
    earlier_strata = hazard[np.searchsorted(strata, np.arange(places.stratum.max() + 1)) - 1][places.stratum]
    return {HAZARD: hazard[places.exit] - earlier_strata, HAZARD_AT_ENTRY: hazard[places.entry] - earlier_strata}


def _in_frame(places: Places, rows: Rows, part: slice) -> Places:
    if rows.kept is None:
        return Places(*(values[part] for values in places))
    spread = np.zeros((len(places), len(rows.kept)), int)
    spread[:, rows.kept] = [values[part] for values in places]
    return Places(*spread)


def _with_columns(rows: Rows, columns: Mapping[str, np.ndarray], part: slice) -> Rows:
    return dataclasses.replace(rows, columns=rows.columns | {name: both[part] for name, both in columns.items()})
