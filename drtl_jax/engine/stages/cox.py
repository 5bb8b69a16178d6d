"""From a table with a censored outcome to the estimand that the solver sees."""

import dataclasses
from typing import Literal

import numpy as np

from drtl_jax.core.cox import CoxScore, Slots
from drtl_jax.core.types import Pair
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.study.follow_up import FollowUp
from drtl_jax.engine.options import Options, Ties
from drtl_jax.engine.stages.regression import Regression, columns_of, start_from
from drtl_jax.speed.padding import capacity_for

COX = "Cox proportional hazards"


def times_capacity(follow_up: FollowUp, table: Table) -> int:
    """Room for the event times and for either sample's events, in the buckets that programs share."""
    return capacity_for(max(len(follow_up.times), *(int(events.sum()) for events in follow_up.events(table.samples))))


def regression(table: Table, follow_up: FollowUp, options: Options, cells: tuple[int, ...]) -> Regression:
    columns, capacity = columns_of(table), times_capacity(follow_up, table)
    samples = zip(follow_up.places(table.samples), follow_up.events(table.samples), strict=True)
    slots = Pair(*(_slots(places.exit[events == 1], options.ties, capacity) for places, events in samples))
    scale = np.full(len(columns.names), table.outcome.source.mean())
    estimand = CoxScore(columns.design, columns.to_user, scale, columns.outcome, columns.offset, "log", cells, slots)
    start = np.zeros(len(scale)) if options.start is None else start_from(options.start, columns)
    title = f"{COX}, {options.ties.capitalize()}'s ties"
    return Regression(estimand, columns.names, start, title, None)


def cell_columns(follow_up: FollowUp, table: Table) -> Pair[np.ndarray]:
    """Each row's cells, as `CoxScore` lays them out."""
    capacity, found = times_capacity(follow_up, table), []
    for places, events in zip(follow_up.places(table.samples), follow_up.events(table.samples), strict=True):
        at_entry = [places.entry + 2.0 * capacity] if follow_up.has_entries else []
        found.append(np.array([places.exit + events * capacity, *at_entry]))
    return Pair(*found)


def _slots(places: np.ndarray, ties: Ties, capacity: int) -> Slots:
    """For a sample whose events are at these places."""
    tied = np.bincount(places)
    counts = tied if ties == "efron" else np.minimum(tied, 1)
    time = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    earlier = np.arange(len(time)) - (np.cumsum(counts) - counts)[time]
    parts = time, earlier / counts[time], 1 / counts[time]
    return Slots(*(np.pad(part, (0, capacity - len(time))) for part in parts))


def with_source(regression: Regression, side: Literal["source", "target"]) -> Regression:
    """For a fit in which that sample stands as the source."""
    score = regression.estimand
    if not isinstance(score, CoxScore):
        return regression
    slots = Pair(getattr(score.slots, side), score.slots.target)
    return regression._replace(estimand=dataclasses.replace(score, slots=slots))
