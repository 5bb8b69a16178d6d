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
_SLOTS = {1: 4, 2: 2, 3: 2}  # by the number of terms in X alone: how many columns each has room for, interactions too


def width_for(columns: int) -> int:
    """16, 24, 32, 48, 64, …"""
    step = max(SMALLEST_WIDTH, 1 << (columns - 1).bit_length()) // 4
    return max(SMALLEST_WIDTH, -(-columns // step) * step)


class Places(NamedTuple):
    """Where the real entries lie along a padded axis."""

    real: np.ndarray
    size: int

    @classmethod
    def unchanged(cls, size: int) -> "Places":
        return cls(np.arange(size), size)

    @classmethod
    def end_to_end(cls, parts: Sequence["Places"]) -> "Places":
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

    def by(self, columns: "Places", values: Array) -> np.ndarray:
        wide = np.zeros((self.size, columns.size))
        wide[self.real[:, None], columns.real] = values
        return wide

    def cut(self, values: Array, columns: "Places | None" = None) -> Array:
        return values[self.real[:, None], (columns or self).real]

    def solution(self, found: Solution) -> Solution:
        return found._replace(
            params=self.vector(found.params),
            jacobian=self.square(found.jacobian),
            step=self.vector(found.step),
            reference=self.square(found.reference),
        )


class Widened:
    """A problem or a nuisance model in its padded form, and the way there and back for what goes with it."""

    def __init__(self, subject: Problem | Nuisance) -> None:
        self.lines: list[int] = []  # for each line that the padded form reads, its place in the real table
        self.centres: list[float] = []  # and what it is standardised by, once for all the passes over it
        self.scales: list[float] = []
        self.subject: Problem | Nuisance
        if not isinstance(subject, Problem):
            self.subject, self.own = self._model(subject)
            return
        score, self.own = self._score(subject.score)
        ratio, self.eta = self._model(subject.density_ratio)
        parts = [self._model(component) for component in subject.covariate_model.components]
        self.gamma = [places for _, places in parts]
        covariates = dataclasses.replace(subject.covariate_model, components=tuple(part for part, _ in parts))
        self.subject = dataclasses.replace(subject, score=score, density_ratio=ratio, covariate_model=covariates)
        if type(subject) is Problem and isinstance(subject.rule, Stein):  # a sensitivity analysis then shares it too
            none = np.zeros(len(covariates.components[0].covariates))
            self.subject = Shifted.of(self.subject, covariate=none, shift=0.0, outcome_shift=0.0, measured=None)

    def pad(self, value: Any) -> Any:
        """An argument that goes with the subject."""
        if isinstance(value, Params):
            gamma = tuple(map(Places.vector, self.gamma, value.gamma))
            return Params(self.own.vector(value.beta), self.eta.vector(value.eta), gamma)
        if isinstance(value, Solutions):
            parts = tuple(map(Places.solution, self.gamma, value.gamma))
            return Solutions(self.own.solution(value.beta), self.eta.solution(value.eta), parts)
        if isinstance(value, ByNuisance):
            return ByNuisance(self.own.by(self.eta, value.eta), tuple(map(self.own.by, self.gamma, value.gamma)))
        if isinstance(value, Limits):
            return value._replace(held=self.own.vector(np.zeros(len(self.own.real)), fill=1.0))
        if isinstance(value, np.ndarray):
            return self.own.vector(value) if value.ndim == 1 else self.own.square(value)
        return value

    def trim(self, value: Any) -> Any:
        """A result, as the subject itself would give it."""
        own = self.own
        if isinstance(value, Solution):
            return value._replace(
                params=value.params[own.real],
                jacobian=own.cut(value.jacobian),
                step=value.step[own.real],
                reference=own.cut(value.reference),
            )
        if isinstance(value, Sandwich):
            bread, xi, effect = value.expansion
            expansion = Expansion(own.cut(bread), self.trim(xi), self.trim(effect))
            return Sandwich(expansion, Pair(*map(self.trim, value.spreads)))
        if isinstance(value, Spread):
            return Spread(own.cut(value.covariance), value.fourth_powers[own.real])
        if isinstance(value, ByNuisance):
            return ByNuisance(own.cut(value.eta, self.eta), tuple(map(own.cut, value.gamma, self.gamma)))
        if isinstance(value, tuple):  # tables, whose matrices have a column for each coefficient
            return jax.tree.map(lambda table: table[:, own.real] if table.ndim == 2 else table, value)
        return value[own.real] if np.ndim(value) and isinstance(self.subject, Problem) else value

    def _take(self, positions: Sequence[int], width: int = 0) -> tuple[int, ...]:
        first = len(self.lines)
        self.lines += [*positions, *[ZEROS] * (width - len(positions))]
        self.centres += [0.0] * (len(self.lines) - first)
        self.scales += [1.0] * (len(self.lines) - first)
        return tuple(range(first, len(self.lines)))

    def _score(self, score: Estimand) -> tuple[Estimand, Places]:
        design, places = self._design(score.design, pad=isinstance(score, GlmScore))
        (outcome,) = self._take([score.outcome])
        if not isinstance(score, GlmScore):  # a user's score sees the row, so the row stays as it is
            offset = None if score.offset is None else self._take([score.offset])[0]
            moved = dataclasses.replace(score, design=design, outcome=outcome, offset=offset)
            return moved, Places.unchanged(len(score.scale))
        (offset,) = self._take([ZEROS if score.offset is None else score.offset])
        scale = places.vector(score.scale, fill=float(score.scale[0]))
        wide = dataclasses.replace(
            score, design=design, to_user=places.square(score.to_user), scale=scale, outcome=outcome, offset=offset
        )
        rows = Places.unchanged(score.table_rows)
        tables = jax.tree.map(lambda table: rows.by(places, table) if table.ndim == 2 else table, score.tables)
        return dataclasses.replace(wide, lines=self._take(score.lines), tables=tables), places

    def _model(self, model: Any) -> tuple[Any, Places]:
        if isinstance(model, Ratios):
            each, own_places = zip(*map(self._model, model.each), strict=True)
            (line,) = self._take([model.line])
            return dataclasses.replace(model, each=each, line=line), Places.end_to_end(own_places)
        first, *others = model.designs if isinstance(model, Component) else [model.design]
        design, features = self._design(first, pad=model.has_slopes)
        start, places = model.start, Places.unchanged(len(flatten(model.start)))
        if model.has_slopes:
            (slopes, *rest), structure = jax.tree.flatten(start)
            wide = np.zeros((*slopes.shape[:-1], features.size))
            wide[..., features.real] = slopes
            offsets = np.arange(0, wide.size, features.size)[:, None]
            size = wide.size + places.size - slopes.size
            start = jax.tree.unflatten(structure, [wide, *rest])
            places = Places(np.concatenate([(offsets + features.real).ravel(), np.arange(wide.size, size)]), size)
        penalty = places.vector(np.zeros(len(places.real)) if model.penalty is None else model.penalty)
        if isinstance(model, Ratio):
            return dataclasses.replace(model, design=design, start=start, penalty=penalty), places
        weighting = model.weighting
        if weighting is not None:
            ratio, eta = self._model(weighting.ratio)
            weighting = Weighting(ratio, eta.vector(weighting.eta), weighting.strength)
        designs = (design, *(self._design(other, pad=False)[0] for other in others))
        return dataclasses.replace(model, designs=designs, start=start, penalty=penalty, weighting=weighting), places

    def _design(self, design: Design, pad: bool) -> tuple[Design, Places]:
        stored = self._take(design.stored, width_for(len(design.stored)) if pad else 0)
        if pad:
            real_lines = slice(stored[0], stored[0] + len(design.stored))
            self.centres[real_lines] = design.centre[: len(design.stored)]
            self.scales[real_lines] = design.scale[: len(design.stored)]
        factors = tuple(map(self._factor, design.factors))
        products, slots = self._products(design.products, pad)
        real = np.array([*range(len(design.stored)), *(len(stored) + slot for slot in slots)], int)
        places = Places(real, len(stored) + len(products))
        uniform = design.uniform and all(product.multiplier is None for product in products)
        centre, scale = places.vector(design.centre), places.vector(design.scale, fill=1.0)
        return Design(
            centre, scale, stored, products, factors, design.linear, uniform, design.jumps, design.scales, pad
        ), places

    def _products(self, products: tuple[Product, ...], pad: bool) -> tuple[tuple[Product, ...], list[int]]:
        """The products, with spare ones for further interactions, and where the real ones went."""
        groups: dict[Any, list[int]] = {}
        for at, product in enumerate(products):
            groups.setdefault(product.parts, []).append(at)
        if not pad or len(groups) not in _SLOTS:
            moved = [p if p.multiplier is None else Product(p.parts, *self._take([p.multiplier])) for p in products]
            return tuple(moved), list(range(len(products)))
        room = max(_SLOTS[len(groups)], 1 << (max(map(len, groups.values())) - 1).bit_length())
        wide, slots = list[Product](), [0] * len(products)
        for parts, members in sorted(groups.items()):
            multipliers = [products[at].multiplier for at in members]
            for slot, at in zip(itertools.count(len(wide)), members):
                slots[at] = slot
            wide += [Product(parts, line) for line in self._take([ONES if m is None else m for m in multipliers], room)]
        return tuple(wide), slots

    def _factor(self, factor: Any) -> Any:
        if isinstance(factor, Lookup):
            return dataclasses.replace(factor, key=self._factor(factor.key))
        return (
            dataclasses.replace(factor, stored=self._take(factor.stored)) if isinstance(factor, Expression) else factor
        )
