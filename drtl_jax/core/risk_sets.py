"""Cox's risk sets: S0(t) = D[1(at risk at t) · exp(row·β)], where D is the method's estimate of a target mean.

Nothing here reads a row. `cox.py` adds the rows into cells: one for each event time among the censored, one among the
events and, with delayed entry or strata, one among the entries. A cumulative sum over the cells gives S0, and all that
the score needs is then a derivative of one function, `log_denominators`. Strata lie end to end on the axis of time, and
a row enters where its stratum begins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from drtl_jax.core.types import Array, Scalar

ByCell = Float[Array, "cells"]
ByTime = Float[Array, "times"]
_RUN = 32  # steps of a running sum that one product takes


class Slots(NamedTuple):
    """A slot is one denominator of the partial likelihood. Efron's rule gives d tied events d slots, Breslow's one."""

    time: Integer[Array, "times"]  # the slot's place among the event times
    fraction: Float[Array, "times"]  # of the tied events' risk, which is taken out of the risk set
    share: Float[Array, "times"]  # of the tied events' weight; zero for padding
    ends: Integer[Array, "times"]  # for each event time, the number of slots up to and including its own


class Baseline(NamedTuple):
    """A row adds up these tables' entries for its cells."""

    event: ByCell  # δ
    hazard: ByCell  # Λ
    by_risk: Float[Array, "cells coefficients"]  # A
    by_mass: Float[Array, "cells coefficients"]  # B


class RiskSums(NamedTuple):
    mass: ByCell  # of the sample whose events count: the target, or for IW the weighted source
    risk: ByCell
    slopes: Float[Array, "cells coefficients"]  # of the risk, by β


def running_sum(values: Float[Array, "*others steps"], reverse: bool = False) -> Float[Array, "*others steps"]:
    """The cumulative sum along the last axis, as products with triangles of ones.

    XLA turns `cumsum` into a dozen loops, which take several times as long to compile and to run.
    """
    *others, steps = values.shape
    if steps <= 2 * _RUN:
        return jnp.asarray(values) @ (np.tri(steps) if reverse else np.tri(steps).T)
    whole = [(0, 0)] * len(others)
    runs = jnp.pad(values, [*whole, (0, -steps % _RUN)]).reshape(*others, -1, _RUN)
    within = running_sum(runs, reverse)
    # Each run starts from the totals of those that come before it.
    if reverse:
        before = jnp.pad(within[..., 1:, 0], [*whole, (0, 1)])
    else:
        before = jnp.pad(within[..., :-1, -1], [*whole, (1, 0)])
    return (within + running_sum(before, reverse)[..., None]).reshape(*others, -1)[..., :steps]


@jax.custom_vjp
def _in_slots(by_time: ByTime, slots: Slots) -> ByTime:
    """Each slot's value. Autodiff would transpose this to a scatter, which is slow; a cumulative sum does the same."""
    return jnp.asarray(by_time)[slots.time]


def _summed_by_time(slots: Slots, by_slot: ByTime) -> tuple[ByTime, None]:
    running = jnp.pad(running_sum(by_slot), (1, 0))
    return jnp.diff(running[jnp.pad(slots.ends, (1, 0))]), None


_in_slots.defvjp(lambda by_time, slots: (jnp.asarray(by_time)[slots.time], slots), _summed_by_time)


def denominators(risk: ByCell, slots: Slots) -> ByTime:
    censored, events, *entered = risk.reshape(-1, len(slots.time))
    at_risk = running_sum(censored + events - sum(entered), reverse=True)
    return _in_slots(at_risk, slots) - slots.fraction * _in_slots(events, slots)


def event_weights(mass: ByCell, slots: Slots) -> ByTime:
    return slots.share * _in_slots(mass.reshape(-1, len(slots.time))[1], slots)


def _usable_denominators(risk: ByCell, mass: ByCell, slots: Slots) -> ByTime:
    """A denominator is 1 if no event needs it, and NaN if it is not positive, so that the solver shortens its step."""
    values = jnp.where(event_weights(mass, slots) == 0, 1.0, denominators(risk, slots))
    return values * jnp.where(values > 0, 1.0, jnp.nan)


def log_denominators(risk: ByCell, mass: ByCell, slots: Slots) -> Scalar:
    """The log partial likelihood is D[δ · row·β] less this."""
    return event_weights(mass, slots) @ jnp.log(_usable_denominators(risk, mass, slots))


def hazard_steps(risk: ByCell, mass: ByCell, slots: Slots) -> ByTime:
    """The baseline hazard's step in each slot."""
    return event_weights(mass, slots) / _usable_denominators(risk, mass, slots)


def running_hazard(risk: ByCell, mass: ByCell, slots: Slots) -> ByTime:
    """The sum of the steps up to each event time, through all the strata."""
    return jnp.pad(running_sum(hazard_steps(risk, mass, slots)), (1, 0))[slots.ends]


def baseline(sums: RiskSums, slots: Slots, trend: ByTime) -> Baseline:
    """The tables of the score for row · trend(t). The model's own score has a trend of ones."""
    times = len(slots.time)
    event = jnp.zeros(len(sums.risk)).at[times : 2 * times].set(trend)

    def of_the_events(risk: Array, mass: Array) -> Scalar:
        return log_denominators(risk, mass * event, slots)

    def gradient(risk: Array) -> tuple[Array, Array]:
        by_risk, by_mass = jax.grad(of_the_events, (0, 1))(risk, sums.mass)
        return by_risk, by_mass

    (hazard, _), along = jax.linearize(gradient, sums.risk)
    return Baseline(event, hazard, *jax.vmap(along, 1, 1)(sums.slopes))


def risk_set_means(
    slopes: Float[Array, "cells coefficients"], sums: RiskSums, slots: Slots
) -> Float[Array, "coefficients times"]:
    """S1/S0 in each slot, for the S1 of these `slopes`."""
    return (
        jax.vmap(denominators, (1, None))(slopes, slots) * (1 / _usable_denominators(sums.risk, sums.mass, slots))[None]
    )


def with_other_events(tables: Baseline, sums: RiskSums, slots: Slots) -> Baseline:
    """With B = S1/S0 at the event times that have no slot, too. An event with no one at risk adds nothing."""
    times = len(slots.time)
    both = jnp.column_stack([sums.risk, sums.slopes])
    censored, events, *entered = both.reshape(-1, times, both.shape[1])
    at_risk = running_sum((censored + events - sum(entered)).T, reverse=True).T
    is_empty = at_risk[:, 0] < 1e-12 * at_risk[:, 0].max()
    means = jnp.where(is_empty[:, None], 0.0, at_risk[:, 1:] / jnp.where(is_empty, 1.0, at_risk[:, 0])[:, None])
    has_slot = jnp.diff(jnp.pad(slots.ends, (1, 0))) > 0
    of_events = slice(times, 2 * times)
    by_mass = jnp.where(has_slot[:, None], tables.by_mass[of_events], means)
    return tables._replace(
        event=jnp.asarray(tables.event).at[of_events].set(jnp.where(is_empty, 0.0, 1.0)),
        by_mass=jnp.asarray(tables.by_mass).at[of_events].set(by_mass),
    )
