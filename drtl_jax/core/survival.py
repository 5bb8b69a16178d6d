"""Standardised curves: the target's mean of a function of the baseline hazards Λ and of each row's risks exp(row·β).

There is a hazard and a risk for each cause. A kind of curve says what it needs of the hazards (`path`), and what it
makes of that and the risks (`value`). Each row's effect on the hazards then follows by autodiff.
"""

import abc
import dataclasses
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from drtl_jax.core import cox, risk_sets
from drtl_jax.core.design import take
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.estimand import Contribution, Estimand
from drtl_jax.core.means import Outputs, Standardised
from drtl_jax.core.risk_sets import Slots
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import exp, pytree, static
from drtl_jax.core.types import Array, Beta, Masses, Pair, Points, PyTree, TableColumns

# An integral over time is summed over so many stretches of equal hazard, each with a second-order correction.
STRETCHES = 24
Running = Float[Array, "causes times"]  # each cause's hazard, summed up to each event time through all the strata
Risks = Float[Array, "causes #nodes #rows"]


class Window(NamedTuple):
    """The time from zero to a moment, in each stratum. A `Curve` has these with a first axis of moments."""

    edges: Integer[Array, "... edges strata"]  # places among the event times, from before the first to the last passed
    cause: Float[Array, "... causes"] | None = None  # one for the cause that is asked for
    durations: Float[Array, "... times"] | None = None  # from each event time to the next, or to the moment
    lead: Float[Array, "... strata"] | None = None  # the time before the first event


class Hazards(NamedTuple):
    """The paths, and the first-order effect of a row's risk and event on the curves' sums through them."""

    paths: PyTree
    by_risk: Float[Array, "causes cells points"] | None = None
    by_mass: Float[Array, "causes cells points"] | None = None


@pytree
class Curve(Standardised):
    """Its points are in order of scenario, and within that of moment.

    The `lines` are each row's stratum, and then for each cause its cells as `CoxScore` has them.
    """

    risk: Float[Array, "causes cells"]  # these two are the sums of the fit, at its estimates
    mass: Float[Array, "causes cells"]
    slots: tuple[Slots, ...]
    windows: Window
    strata: int = static()

    @abc.abstractmethod
    def path(self, running: Running, window: Window) -> PyTree:
        """Arrays whose last axis is the strata."""

    @abc.abstractmethod
    def value(self, path: PyTree, risks: Risks) -> Float[Array, "#nodes #rows"]:
        """The path's arrays now end with two axes, of nodes and of rows."""

    @property
    def coefficients_per_column(self) -> int:
        return len(self.risk)

    @property
    def table_rows(self) -> int:
        return int(self.risk.size)

    @property
    def floats_per_node(self) -> int:
        return int(self.windows.edges.shape[1])

    def index(self, beta: Beta, x: Points, columns: TableColumns) -> Risks:
        one_cause = super().index
        return jnp.stack([one_cause(part, x, columns) for part in jnp.split(beta, len(self.risk))])

    def h(self, index: Risks, block: Block) -> Outputs:
        stratum = block.columns[self.lines[0]].astype(jnp.int32)

        def for_each_row(part: Array) -> Array:
            return (part if self.strata == 1 else jnp.asarray(part)[..., stratum])[..., None, :]

        return jax.vmap(self.value, (0, None))(jax.tree.map(for_each_row, self.tables.paths), exp(index))

    def terms(self, beta: Beta, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        """The effects through the hazards sum to zero, so they change the errors and not the curves."""
        terms = super().terms(beta, x, masses, block)
        if self.tables.by_risk is None:
            return terms
        cells = take(block.columns, self.lines[1:]).astype(jnp.int32).reshape(len(self.risk), -1, len(block.weights))
        risks = (masses[None] * exp(self.index(beta, x, block.columns))).sum(axis=1)
        mass = masses.sum(axis=0, keepdims=True)
        effect = sum(
            cox.looked_up(by_risk, its_cells) * risk[None] + cox.looked_up(by_mass, its_cells) * mass
            for by_risk, by_mass, its_cells, risk in zip(*self.tables[1:], cells, risks, strict=True)
        )
        on_the_sums = Contribution(jnp.pad(effect, [(0, 1), (0, 0)]), np.ones(1))  # none on the denominator
        return terms + Estimand.in_full(self, [on_the_sums], block)

    def _paths(self, risk: Array, mass: Array) -> PyTree:
        running = jnp.stack([risk_sets.running_hazard(*each) for each in zip(risk, mass, self.slots, strict=True)])
        return jax.vmap(self.path, (None, 0))(running, self.windows)

    def tables_at(self, problem: Problem, samples: Pair[Sample], params: Params) -> Hazards:
        paths, through_paths = jax.vjp(self._paths, self.risk, self.mass)
        slopes = total(problem.samples(samples), _slopes_by_path, problem.with_tables(Hazards(paths)), params)
        moments = len(self.windows.edges)

        def for_each_point(by_scenario: Array) -> Array:
            """A point depends only on its own moment's path."""
            is_its_moment = np.eye(moments).reshape(1, moments, moments, *[1] * (by_scenario.ndim - 2))
            return (by_scenario[:, None] * is_its_moment).reshape(-1, *by_scenario.shape[1:])

        return Hazards(paths, *jax.vmap(through_paths, out_axes=-1)(jax.tree.map(for_each_point, slopes)))

    def blank_tables(self) -> Hazards:
        paths = jax.tree.map(
            lambda part: np.zeros(part.shape), jax.eval_shape(type(self)._paths, self, self.risk, self.mass)
        )
        by_cell = np.zeros((*self.risk.shape, len(self.scale) - 1))
        return Hazards(paths, by_cell, by_cell)

    def one_by_one(self) -> list[Self]:
        """One for each scenario and moment."""
        moments = range(len(self.windows.edges))
        each = [jax.tree.map(operator.itemgetter([moment]), self.windows) for moment in moments]
        return [dataclasses.replace(one, windows=window) for one in super().one_by_one() for window in each]


def _slopes_by_path(problem: Problem, params: Params, block: Block) -> PyTree:
    """A block's share of the derivatives of each scenario's sums by the paths."""
    score = problem.score
    if not isinstance(score, Curve):
        raise TypeError("Only curves have slopes by the hazards.")

    def by_scenario(paths: PyTree) -> Array:
        sums = problem.with_tables(Hazards(paths)).equation(params, block)[:-1]
        return sums.reshape(len(score.scenarios.columns), -1).sum(axis=1)

    return jax.jacrev(by_scenario)(score.tables.paths)


def _over_causes(by_cause: Array, risks: Risks) -> Array:
    """Σ by_cause · risk, where `by_cause` may have further axes between the causes and the nodes."""
    spread = (None,) * (by_cause.ndim - 3)
    return jnp.asarray(sum(part * risk[spread] for part, risk in zip(by_cause, risks, strict=True)))


def _in_stretches(by_time: Array, edges: Array) -> Array:
    """The sums over each stretch, along the last axis, which becomes stretches by strata."""
    return jnp.diff(risk_sets.running_sum(by_time)[..., edges], axis=-2)


@pytree
class Survival(Curve):
    """exp(−Σ Λ · risk): the chance of no event of any cause."""

    def path(self, running: Running, window: Window) -> Array:
        return running[:, window.edges[-1]] - running[:, window.edges[0]]

    def value(self, path: Array, risks: Risks) -> Array:
        return exp(-_over_causes(path, risks))


@pytree
class Incidence(Curve):
    """∫ survival · risk dΛ, for one cause. Within a stretch, survival's fall is shared out as the hazards are.

    That is exact if the hazards rise in proportion. If one rises earlier, `areas` corrects for it. The corrections
    add up to zero, so the incidences and survival add up to one.
    """

    def path(self, running: Running, window: Window) -> PyTree:
        assert window.cause is not None
        at_edges = running[:, window.edges]
        rises = jnp.diff(at_edges, axis=1)
        own_rise = jnp.tensordot(window.cause, rises, 1)
        steps = jnp.diff(running, axis=1, prepend=0.0)
        along_the_path = _in_stretches((running - steps / 2) * (window.cause @ steps)[None], window.edges)
        areas = along_the_path - (at_edges[:, :-1] + rises / 2) * own_rise[None]
        is_its_cause = window.cause[:, None] * jnp.ones((1, self.strata))
        return at_edges - at_edges[:, :1], own_rise, areas, is_its_cause

    def value(self, path: PyTree, risks: Risks) -> Array:
        at_edges, own_rise, areas, is_its_cause = path
        hazard = _over_causes(at_edges, risks)
        survival = exp(-hazard)
        rise = hazard[1:] - hazard[:-1]
        fall_per_hazard = (survival[:-1] - survival[1:]) / jnp.where(rise > 0, rise, 1.0)
        correction = (survival[:-1] + survival[1:]) / 2 * _over_causes(areas, risks)
        return _over_causes(is_its_cause, risks) * (fall_per_hazard * own_rise - correction).sum(axis=0)


@pytree
class RestrictedMean(Curve):
    """∫ survival dt. Within a stretch it follows from the hazards' means and covariances over time."""

    def path(self, running: Running, window: Window) -> PyTree:
        assert window.durations is not None
        lengths = _in_stretches(window.durations, window.edges)
        shares = 1 / jnp.where(lengths > 0, lengths, 1.0)
        weighted = running * window.durations[None]
        means = _in_stretches(weighted, window.edges) * shares[None]
        products = _in_stretches(weighted[:, None] * running[None], window.edges) * shares[None, None]
        since_zero = jnp.where(lengths[None] > 0, means - running[:, window.edges[:1]], 0.0)
        return window.lead, lengths, since_zero, products - means[:, None] * means[None]

    def value(self, path: PyTree, risks: Risks) -> Array:
        lead, lengths, means, covariances = path
        variance = _over_causes(_over_causes(covariances, risks), risks)
        return lead + (lengths * exp(-_over_causes(means, risks)) * (1 + variance / 2)).sum(axis=0)
