"""Lets formulas share a program, by padding every design to one of a few widths.

A padded column is zero, and its parameter is held at zero, so it changes no sum, and leaves a singular model
singular. Where the columns lie in the table becomes data. All of it is cut off again before a result is returned.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from drtl_jax.core.departures import Shifted
from drtl_jax.core.design import Design, Product
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.estimand import Estimand
from drtl_jax.core.factors import Expression, Lookup
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.integration import Stein
from drtl_jax.core.models import Component, Nuisance, Ratio, Ratios, Weighting
from drtl_jax.core.newton import Limits, Solution
from drtl_jax.core.sandwich import ByNuisance, Expansion, Sandwich, Spread
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import flatten
from drtl_jax.core.types import Array, Pair
from drtl_jax.speed.padding import ONES, ZEROS

SMALLEST_WIDTH = 16
# From the number of terms in X alone, to the columns that each has room for: itself and its interactions.
_SLOTS = {1: 4, 2: 2, 3: 2}


def width_for(columns: int) -> int:
    """16, 24, 32, 48, 64, …"""
    step = max(SMALLEST_WIDTH, 1 << (columns - 1).bit_length()) // 4
    return max(SMALLEST_WIDTH, -(-columns // step) * step)


class Positions(NamedTuple):
    """Where the real entries lie along a padded axis."""

    real: np.ndarray
    size: int

    @classmethod
    def unchanged(cls, size: int) -> "Positions":
        return cls(np.arange(size), size)

    @classmethod
    def end_to_end(cls, parts: Sequence["Positions"]) -> "Positions":
        *starts, size = itertools.accumulate([0, *(part.size for part in parts)])
        return cls(np.concatenate([start + part.real for start, part in zip(starts, parts, strict=True)]), size)

    def vector(self, values: Array, fill: float = 0.0) -> np.ndarray:
        wide = np.full(self.size, fill)
        wide[self.real] = values
        return wide

    def square(self, values: Array) -> np.ndarray:
        wide = np.eye(self.size)
        wide[self.real[:, None], self.real] = values
        return wide

    def by(self, columns: "Positions", values: Array) -> np.ndarray:
        wide = np.zeros((self.size, columns.size))
        wide[self.real[:, None], columns.real] = values
        return wide

    def cut(self, values: Array, columns: "Positions | None" = None) -> Array:
        return values[self.real[:, None], (columns or self).real]

    def solution(self, found: Solution) -> Solution:
        return found._replace(
            params=self.vector(found.params),
            jacobian=self.square(found.jacobian),
            step=self.vector(found.step),
            reference=self.square(found.reference),
        )


class Widened:
    """A problem or a nuisance model in its padded form, with methods to pad its arguments and trim its results."""

    def __init__(self, subject: Problem | Nuisance) -> None:
        self.columns: list[int] = []  # for each column that the padded form reads, its place in the real table
        self.centres: list[float] = []  # these standardise each such column, once for all the passes over it
        self.scales: list[float] = []
        self.subject: Problem | Nuisance
        self.places: Positions  # of β in a problem, or else of the model's parameters
        if not isinstance(subject, Problem):
            self.subject, self.places = self._model(subject)
            return
        score, self.places = self._score(subject.score)
        ratio, self.eta = self._model(subject.density_ratio)
        parts = [self._model(component) for component in subject.covariate_model.components]
        self.gamma = [places for _, places in parts]
        covariates = dataclasses.replace(subject.covariate_model, components=tuple(part for part, _ in parts))
        self.subject = dataclasses.replace(subject, score=score, density_ratio=ratio, covariate_model=covariates)
        if type(subject) is Problem and isinstance(subject.rule, Stein):
            # Written as a departure of zero, the fit shares its programs with a sensitivity analysis.
            none = np.zeros(len(covariates.components[0].covariates))
            self.subject = Shifted.of(self.subject, covariate=none, shift=0.0, outcome_shift=0.0, measured=None)

    def pad(self, value: Any) -> Any:
        """An argument that goes with the subject."""
        if isinstance(value, Params):
            gamma = tuple(map(Positions.vector, self.gamma, value.gamma))
            return Params(self.places.vector(value.beta), self.eta.vector(value.eta), gamma)
        if isinstance(value, Solutions):
            parts = tuple(map(Positions.solution, self.gamma, value.gamma))
            return Solutions(self.places.solution(value.beta), self.eta.solution(value.eta), parts)
        if isinstance(value, ByNuisance):
            return ByNuisance(self.places.by(self.eta, value.eta), tuple(map(self.places.by, self.gamma, value.gamma)))
        if isinstance(value, Limits):
            return value._replace(held=self.places.vector(np.zeros(len(self.places.real)), fill=1.0))
        if isinstance(value, np.ndarray):
            return self.places.vector(value) if value.ndim == 1 else self.places.square(value)
        return value

    def trim(self, value: Any) -> Any:
        """A result, as the subject itself would give it."""
        places = self.places
        if isinstance(value, Solution):
            return value._replace(
                params=value.params[places.real],
                jacobian=places.cut(value.jacobian),
                step=value.step[places.real],
                reference=places.cut(value.reference),
            )
        if isinstance(value, Sandwich):
            bread, xi, effect = value.expansion
            expansion = Expansion(places.cut(bread), self.trim(xi), self.trim(effect))
            return Sandwich(expansion, Pair(*map(self.trim, value.spreads)))
        if isinstance(value, Spread):
            return Spread(places.cut(value.covariance), value.fourth_powers[places.real])
        if isinstance(value, ByNuisance):
            return ByNuisance(places.cut(value.eta, self.eta), tuple(map(places.cut, value.gamma, self.gamma)))
        if isinstance(value, tuple):  # tables, whose matrices have a column for each coefficient
            return jax.tree.map(lambda table: table[:, places.real] if table.ndim == 2 else table, value)
        return value[places.real] if np.ndim(value) and isinstance(self.subject, Problem) else value

    def _take(self, positions: Sequence[int], width: int = 0) -> tuple[int, ...]:
        first = len(self.columns)
        self.columns += [*positions, *[ZEROS] * (width - len(positions))]
        self.centres += [0.0] * (len(self.columns) - first)
        self.scales += [1.0] * (len(self.columns) - first)
        return tuple(range(first, len(self.columns)))

    def _score(self, score: Estimand) -> tuple[Estimand, Positions]:
        design, places = self._design(score.design, pad=isinstance(score, GlmScore))
        (outcome,) = self._take([score.outcome])
        if not isinstance(score, GlmScore):  # a user's score sees the row, so the row stays as it is
            offset = None if score.offset is None else self._take([score.offset])[0]
            moved = dataclasses.replace(score, design=design, outcome=outcome, offset=offset)
            return moved, Positions.unchanged(len(score.scale))
        (offset,) = self._take([ZEROS if score.offset is None else score.offset])
        scale = places.vector(score.scale, fill=float(score.scale[0]))
        wide = dataclasses.replace(
            score, design=design, to_user=places.square(score.to_user), scale=scale, outcome=outcome, offset=offset
        )
        rows = Positions.unchanged(score.table_rows)
        tables = jax.tree.map(lambda table: rows.by(places, table) if table.ndim == 2 else table, score.tables)
        return dataclasses.replace(wide, lines=self._take(score.lines), tables=tables), places

    def _model(self, model: Any) -> tuple[Any, Positions]:
        if isinstance(model, Ratios):
            each, each_places = zip(*map(self._model, model.each), strict=True)
            (column,) = self._take([model.membership])
            return dataclasses.replace(model, each=each, membership=column), Positions.end_to_end(each_places)
        first, *others = model.designs if isinstance(model, Component) else [model.design]
        design, features = self._design(first, pad=model.has_slopes)
        start = model.start
        places = Positions.unchanged(len(flatten(model.start)))
        if model.has_slopes:
            (slopes, *rest), structure = jax.tree.flatten(start)
            wide = np.zeros((*slopes.shape[:-1], features.size))
            wide[..., features.real] = slopes
            offsets = np.arange(0, wide.size, features.size)[:, None]
            size = wide.size + places.size - slopes.size
            start = jax.tree.unflatten(structure, [wide, *rest])
            places = Positions(np.concatenate([(offsets + features.real).ravel(), np.arange(wide.size, size)]), size)
        penalty = places.vector(np.zeros(len(places.real)) if model.penalty is None else model.penalty)
        if isinstance(model, Ratio):
            return dataclasses.replace(model, design=design, start=start, penalty=penalty), places
        weighting = model.weighting
        if weighting is not None:
            ratio, eta = self._model(weighting.ratio)
            weighting = Weighting(ratio, eta.vector(weighting.eta), weighting.strength)
        designs = (design, *(self._design(other, pad=False)[0] for other in others))
        return dataclasses.replace(model, designs=designs, start=start, penalty=penalty, weighting=weighting), places

    def _design(self, design: Design, pad: bool) -> tuple[Design, Positions]:
        stored = self._take(design.stored, width_for(len(design.stored)) if pad else 0)
        if pad:
            real_columns = slice(stored[0], stored[0] + len(design.stored))
            self.centres[real_columns] = design.centre[: len(design.stored)]
            self.scales[real_columns] = design.scale[: len(design.stored)]
        factors = tuple(map(self._factor, design.factors))
        products, slots = self._products(design.products, pad)
        real = np.array([*range(len(design.stored)), *(len(stored) + slot for slot in slots)], int)
        places = Positions(real, len(stored) + len(products))
        uniform = design.uniform and all(product.multiplier is None for product in products)
        centre = places.vector(design.centre)
        scale = places.vector(design.scale, fill=1.0)
        wide = Design(
            centre, scale, stored, products, factors, design.linear, uniform, design.jumps, design.scales, pad
        )
        return wide, places

    def _products(self, products: tuple[Product, ...], pad: bool) -> tuple[tuple[Product, ...], list[int]]:
        """The products, with spare ones for further interactions, and where the real ones went."""
        groups: dict[Any, list[int]] = {}
        for index, product in enumerate(products):
            groups.setdefault(product.parts, []).append(index)
        if not pad or len(groups) not in _SLOTS:
            moved = [p if p.multiplier is None else Product(p.parts, *self._take([p.multiplier])) for p in products]
            return tuple(moved), list(range(len(products)))
        room = max(_SLOTS[len(groups)], 1 << (max(map(len, groups.values())) - 1).bit_length())
        wide: list[Product] = []
        slots = [0] * len(products)
        for parts, members in sorted(groups.items()):
            multipliers = [products[index].multiplier for index in members]
            for slot, index in zip(itertools.count(len(wide)), members):
                slots[index] = slot
            columns = self._take([ONES if multiplier is None else multiplier for multiplier in multipliers], room)
            wide += [Product(parts, column) for column in columns]
        return tuple(wide), slots

    def _factor(self, factor: Any) -> Any:
        if isinstance(factor, Lookup):
            return dataclasses.replace(factor, key=self._factor(factor.key))
        if isinstance(factor, Expression):
            return dataclasses.replace(factor, stored=self._take(factor.stored))
        return factor
