"""A censored outcome, `Surv(time, event)`, which gives Cox's regression."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from drtl_jax.core import cox
from drtl_jax.core.cox import CoxScore
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.risk_sets import Slots
from drtl_jax.core.sample import Sample
from drtl_jax.core.types import Pair
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.layout import Layout
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.encoding import rank
from drtl_jax.data.formula import parsing, survival
from drtl_jax.data.formula.parsing import Factor, Formula, Term
from drtl_jax.data.formula.survival import Surv
from drtl_jax.data.study import follow_up as follow_ups
from drtl_jax.data.study.follow_up import FollowUp
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.outcome import OutcomeValues, events_as_outcome
from drtl_jax.data.study.persons import Persons
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.engine.outcomes.outcome import Outcome, check_is_no_covariate
from drtl_jax.engine.stages.regression import Regression, columns_of, start_from
from drtl_jax.errors import ConvergenceError, DataError, spelt
from drtl_jax.options import Options, Ties
from drtl_jax.speed import programs
from drtl_jax.speed.padding import capacity_for

COX = "Cox proportional hazards"
_NEARLY_NONE, _ENOUGH = 0.05, 0.5  # of IMP's risk-set sum


@dataclass(frozen=True, eq=False, kw_only=True)
class Censored(Outcome):
    """In the table, the event is the outcome's column."""

    surv: Surv
    _follow_up: FollowUp | None = None
    ratio_name: ClassVar[str] = "hazard ratio"
    no_mean: ClassVar[str] = (
        "A Cox fit predicts no mean. Use fit.survival, or scale='link' for the log relative hazard."
    )

    @property
    def follow_up(self) -> FollowUp:
        if self._follow_up is None:
            raise TypeError("The rows have not been read yet.")
        return self._follow_up

    @classmethod
    def recognised(cls, formula: Formula, options: Options) -> Self | None:
        surv = survival.read(formula)
        return (
            None
            if surv is None or surv.cause is not None
            else cls(Formula(Factor(surv.event.expr, True), surv.terms), name="cox", surv=surv)
        )

    def check_terms(self, terms: Sequence[Term], offsets: Sequence[Term]) -> None:
        for part in (self.surv.exit, self.surv.event):
            check_is_no_covariate(part, [*terms, *offsets], self.surv.entry, warns=True)

    def with_its_needs(self, needs: Needs) -> Needs:
        return needs._replace(
            other=[name for name in needs.other if name not in self.made_columns],
            times=frozenset(parsing.variables(*self.surv.times)),
            never_x=needs.never_x | frozenset(parsing.variables(*self.surv.strata)),
        )

    def read(self, rows: StudyRows, needs: Needs, options: Options) -> tuple[Self, StudyRows]:
        if options.horizon is not None:
            _refuse_uncensored_columns(self.surv, needs)
        follow_up, rows = follow_ups.read(self.surv, rows, options.horizon)
        formula = self.formula._replace(terms=follow_up.surv.terms)  # now with the terms that the strata absorb
        return dataclasses.replace(self, formula=formula, surv=follow_up.surv, _follow_up=follow_up), rows

    @property
    def made_columns(self) -> list[str]:
        return follow_ups.derived_columns(self.surv)

    @property
    def time_columns(self) -> list[str]:
        return self.follow_up.columns

    @property
    def strata_terms(self) -> list[Term]:
        return [term for term in self.follow_up.default_terms if term.factors[0].is_coded]

    def values(self, samples: StudyRows) -> OutcomeValues:
        return events_as_outcome(self.formula.outcome, samples)

    def values_and_ends(self, rows: StudyRows, options: Options) -> tuple[Pair[np.ndarray], list[float]]:
        return self.follow_up.events(rows), [0.0]

    def for_imputation(self, rows: StudyRows) -> list[Pair[Column]]:
        """The event and the cumulative hazard, after White and Royston."""
        names = [follow_ups.HAZARD, follow_ups.HAZARD_AT_ENTRY]
        hazards = [Pair(rows.source.columns[name], rows.target.columns[name]) for name in names]
        return [*super().for_imputation(rows), *hazards]

    def episodes(self, rows: StudyRows) -> tuple[np.ndarray, np.ndarray]:
        return np.concatenate(self.follow_up.entries(rows)), np.concatenate(self.follow_up.exits(rows))

    @property
    def history_names(self) -> list[str]:
        return ["last_time", "last_event", "events"]

    def history(self, rows: StudyRows, persons: Persons) -> tuple[dict[str, Column], list[str]]:
        """The hazards are now those at the person's last exit and first entry."""
        at_exit, at_entry = follow_ups.HAZARD, follow_ups.HAZARD_AT_ENTRY
        by_row = rows.stacked([self.surv.exit.expr, self.surv.event.expr, self._ending, at_exit, at_entry])
        columns = {
            "events": persons.total(by_row[self.surv.event.expr]),
            "last_event": by_row[self._ending][persons.last_row],
            "last_time": by_row[self.surv.exit.expr][persons.last_row],
            at_exit: by_row[at_exit][persons.last_row],
            at_entry: by_row[at_entry][persons.first_row],
        }
        return columns, ["last_event", "events"]

    @property
    def _ending(self) -> str:
        """The column that says how a row's follow-up ended."""
        return self.surv.event.expr

    def regression_layout(self, layout: Layout, samples: StudyRows) -> Layout:
        layout = layout.without_intercept()
        if self.surv.strata:
            rank.check_within_strata(layout.source, layout.names, self.follow_up.places(samples).source.stratum)
        return layout

    def working_terms(self, z_terms: Sequence[Term]) -> Sequence[Term]:
        return self.follow_up.nuisance_terms(z_terms)

    def regression(self, table: Table, context: TableContext, options: Options) -> Regression:
        columns = columns_of(table)
        estimand = self._score(self.follow_up.events(table.samples), table, context, options)
        start = np.zeros(len(columns.names)) if options.start is None else start_from(options.start, columns)
        return Regression(estimand, columns.names, start, f"{COX}, {options.ties.capitalize()}'s ties", None)

    def _score(self, events: Pair[np.ndarray], table: Table, context: TableContext, options: Options) -> CoxScore:
        """For these events, with any others as censored."""
        places = self.follow_up.places(table.samples)
        # There is room for the event times and for either sample's events, in the buckets that programs share.
        most_events = max(int(each.sum()) for each in self.follow_up.events(table.samples))
        capacity = capacity_for(max(len(self.follow_up.times), most_events))
        slots = []
        cells = []
        for place, event in zip(places, events, strict=True):
            slots.append(_slots(place.exit[event == 1], options.ties, capacity))
            at_entry = [place.entry + 2.0 * capacity] if self.follow_up.has_entries else []
            cells.append(np.array([place.exit + event * capacity, *at_entry]))  # as `CoxScore` lays them out
        columns = columns_of(table)
        return CoxScore(
            design=columns.design,
            to_user=columns.to_user,
            scale=np.full(len(columns.names), events.source.sum() / table.samples.source.persons),
            outcome=columns.outcome,
            offset=columns.offset,
            link="log",
            slots=Pair(*slots),
            trend=np.ones(capacity),
            lines=context.store(*cells).stored,
        )

    def parts_left_out(self, names: list[str], named: set[str], lacks: Callable[[Sequence[Term]], bool]) -> list[str]:
        """There are two parts: the event, and the time in any form."""
        has_event = set(self.surv.event.variables) <= named or named & {"events", "last_event"}
        parts = [] if has_event else list(names)
        hazard = self.follow_up.default_terms[:1]
        if not named & {*self.time_columns, "last_time"} and lacks(hazard):
            parts.append(self.surv.exit.expr)
        return parts

    def beyond_the_source(self, rows: StudyRows) -> list[str]:
        """By chance, about 1 / n of the target lies beyond the source's last time."""
        source, target = self.follow_up.exits(rows)
        beyond = np.count_nonzero(target > source.max())
        if beyond < max(5, 8 * len(target) / len(source)):
            return []
        return [
            f"The target's follow-up outlasts the source's: {beyond:,} rows go beyond {source.max():g}, up to "
            f"{target.max():g}. The fit can only extrapolate there. Pass {_horizon(source.max())}, or less."
        ]

    def check_solution(self, problem: Problem, samples: Pair[Sample], points: Callable[[], list[Params]]) -> None:
        """DR's risk-set sums have terms of both signs, and so can vanish."""
        if not problem.method.has_signed_sums:
            return
        for params in points():
            for of_a_cause, its_params in cox.by_cause(problem.with_tables(None), params):
                self._check_risk_sets(of_a_cause, samples, its_params)

    def _check_risk_sets(self, problem: Problem, samples: Pair[Sample], params: Params) -> None:
        shares = programs.run(cox.risk_sets_at, problem, samples, params, share=True, once=True).shares
        times = self.follow_up.times[cox.counted_slots(problem).time]
        if (shares < _NEARLY_NONE).any():
            raise ConvergenceError(
                f"DR's risk-set sum falls to zero or below at time {times[shares < _NEARLY_NONE].min():g}: so few rows "
                "are at risk that the source's correction outweighs the target. Censor both samples before then, as "
                f"with {_horizon(_just_below(times[shares < _ENOUGH].min()))}, or use {spelt('method', 'imp')}."
            )

    @property
    def causes(self) -> list[Any]:
        """Their labels, if there are several."""
        return []

    def informative(self, y: np.ndarray, rows: Rows, coefficient: str) -> tuple[np.ndarray, str]:
        return y == 1, "event(s)"

    def most_units_in_source(self, table: Table) -> float:
        """The working models' terms for the event and the hazard may be fitted to the events alone.

        That costs two of them, and evens out the others' shares. A product of two residuals is worth about half a unit.
        """
        events = self.follow_up.events(table.samples).source.sum()
        return max(float(events - 2) / 2, 1.0)

    @property
    def subject(self) -> Factor:
        return self.surv.cause or self.surv.event

    def for_table_one(self, rows: StudyRows) -> dict[str, Pair[Column]]:
        return super().for_table_one(rows) | {self.surv.exit.expr: self.follow_up.exits(rows)}

    def in_words(self, table: Table) -> str:
        follow_up = self.follow_up
        source, target = (int(events.sum()) for events in follow_up.events(table.samples))
        cut = "" if follow_up.horizon is None else f", censored at {follow_up.horizon:g}"
        unit = f"; dates and durations ({', '.join(follow_up.in_days)}) count in days" if follow_up.in_days else ""
        return f"{source:,} events in the source and {target:,} in the target{cut}{unit}"

    def event_counts(self, table: Table) -> str | None:
        return None  # `in_words` has them


def _refuse_uncensored_columns(surv: Surv, needs: Needs) -> None:
    """The horizon censors the time and the event, and cannot reach the columns inside an expression for either."""
    at_baseline = [*needs.regression, *(surv.entry.variables if surv.entry else ())]
    for factor in (surv.exit, surv.event):
        for name in () if factor.is_column else factor.variables:
            if name in needs.other and name not in at_baseline:
                raise DataError(
                    f"A nuisance formula names '{name}', which the horizon does not censor. Write `{factor.expr}`, "
                    "with its backticks, for the censored values."
                )


def _slots(places: np.ndarray, ties: Ties, capacity: int) -> Slots:
    """For a sample whose events are at these places."""
    tied = np.bincount(places)
    counts = tied if ties == "efron" else np.minimum(tied, 1)
    time = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    earlier = np.arange(len(time)) - (np.cumsum(counts) - counts)[time]
    parts = time, earlier / counts[time], 1 / counts[time]
    time, fraction, share = (np.pad(part, (0, capacity - len(time))) for part in parts)
    return Slots(time, fraction, share, np.cumsum(np.pad(counts, (0, capacity - len(counts))), dtype=np.int32))


def _horizon(time: float) -> str:
    rounded = float(f"{time:g}")
    return spelt("horizon", int(rounded) if rounded.is_integer() else rounded)


def _just_below(time: float) -> float:
    """To two digits."""
    unit = 10.0 ** (np.floor(np.log10(time)) - 1) if time > 0 else 0.0
    return float((np.ceil(time / unit) - 1) * unit) if unit else 0.0
