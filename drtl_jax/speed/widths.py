"""Lets formulas share a program, by padding every design to one of a few widths.

A padded column is zero, and its parameter is held at zero, so it changes no sum, and leaves a singular model
singular. The table's columns are copied to where the padded form reads them. All of it is cut off
again before a result is returned.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

from drtl_jax.core.derived import Derivation
from drtl_jax.core.design import Design, Product
from drtl_jax.core.equations import Params, Problem, Raking
from drtl_jax.core.estimand import Estimand
from drtl_jax.core.factors import Expression, Held, Lookup
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.means import Standardised
from drtl_jax.core.models import Component, Nuisance, Ratio, Ratios, Weighting, WithSlopes, WorkingModels
from drtl_jax.core.newton import Limits, Solution
from drtl_jax.core.raking import Calibrated
from drtl_jax.core.sandwich import ByNuisance, Expansion, Sandwich, Spread
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import flatten
from drtl_jax.core.types import Array, Pair
from drtl_jax.speed.padding import ONES, ZEROS, Read

T = TypeVar("T")
SMALLEST_WIDTH = 16
# From the number of terms in X alone, to the columns that each has room for: itself and its interactions.
_SLOTS = {1: 4, 2: 2, 3: 2}
_known: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()  # padded parts, while the parts themselves last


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

    @property
    def spare(self) -> np.ndarray:
        """1 for each entry that is padding."""
        return self.vector(np.zeros(len(self.real)), fill=1.0)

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

    def rows(self, values: Array) -> np.ndarray:
        wide = np.zeros((self.size, values.shape[1]))
        wide[self.real] = values
        return wide

    def columns(self, values: Array) -> np.ndarray:
        wide = np.zeros((len(values), self.size))
        wide[:, self.real] = values
        return wide

    def cut(self, values: Array, columns: "Positions | None" = None) -> Array:
        return values[self.real[:, None], (columns or self).real]

    def real_part(self, found: Solution) -> Solution:
        return found._replace(
            params=found.params[self.real],
            jacobian=self.cut(found.jacobian),
            step=found.step[self.real],
            reference=self.cut(found.reference),
        )

    def solution(self, found: Solution) -> Solution:
        return found._replace(
            params=self.vector(found.params),
            jacobian=self.square(found.jacobian),
            step=self.vector(found.step),
            reference=self.square(found.reference),
        )


class Widened:
    """A problem or a nuisance model in its padded form, with methods to pad its arguments and trim its results."""

    def __init__(
        self, subject: Problem | WorkingModels | Nuisance, derived: Estimand | None = None, lean: bool = False
    ) -> None:
        """A quantity that is `derived` from the problem reads the same table.

        A `lean` form is for work that a CPU does many times over. It has no room for interactions with X unless it has
        some, as that would double its time, and its matrix products skip padding that fills half of a design.
        """
        self._lean = lean
        self._reads: list[Read] = []
        self.subject: Any
        self.places: Positions  # of β in a problem, or else of the model's parameters
        self._pads_equations = not isinstance(subject, Problem) or isinstance(subject.score, GlmScore)
        self.steps: list[Positions] = []
        if isinstance(subject, WorkingModels):
            self.subject, self.places = self._models(subject), Positions.unchanged(0)
            return
        if not isinstance(subject, Problem):
            self.subject, self.places = self._model(subject)
            return
        self.derived = None if derived is None else self._score(derived)[0]
        score, self.places = self._score(subject.score)
        ratio, covariates = self._models(subject.working_models)
        raking, self.steps = (None, []) if subject.raking is None else self._raking(subject.raking)
        self.subject = dataclasses.replace(
            subject, score=score, density_ratio=ratio, covariate_model=covariates, raking=raking
        )

    @property
    def reads(self) -> tuple[Read, ...]:
        """The columns of the padded form's table."""
        return tuple(self._reads)

    @property
    def held(self) -> Params:
        return Params(self.places.spare, self.eta.spare, tuple(places.spare for places in self.gamma))

    def _equations(self, size: int) -> Positions:
        """A GLM has an equation for each column. Any other score, and a derived mean, keeps as many as it has."""
        return self.places if self._pads_equations else Positions.unchanged(size)

    def pad(self, value: Any) -> Any:
        """An argument that goes with the subject."""
        if isinstance(value, Params):
            gamma = tuple(map(Positions.vector, self.gamma, value.gamma))
            steps = tuple(map(Positions.vector, self.steps, value.steps))
            return Params(self.places.vector(value.beta), self.eta.vector(value.eta), gamma, steps)
        if isinstance(value, Solutions):
            parts = tuple(map(Positions.solution, self.gamma, value.gamma))
            solved = tuple(map(Positions.solution, self.steps, value.steps))
            return Solutions(self.places.solution(value.beta), self.eta.solution(value.eta), parts, solved)
        if isinstance(value, ByNuisance):
            rows = self._equations(len(value.eta))
            by_gamma = tuple(map(rows.by, self.gamma, value.gamma))
            return ByNuisance(rows.by(self.eta, value.eta), by_gamma, tuple(map(rows.by, self.steps, value.steps)))
        if isinstance(value, Limits):
            return value.holding(self.places.spare)
        if isinstance(value, np.ndarray) and self._pads_equations:
            return self.places.vector(value) if value.ndim == 1 else self.places.square(value)
        return value

    def trim(self, value: Any) -> Any:
        """A result, as the subject itself would give it."""
        places = self.places
        if isinstance(value, Solution):
            return places.real_part(value)
        if isinstance(value, ByNuisance):
            rows = self._equations(len(value.eta))
            by_gamma = tuple(map(rows.cut, value.gamma, self.gamma))
            return ByNuisance(rows.cut(value.eta, self.eta), by_gamma, tuple(map(rows.cut, value.steps, self.steps)))
        if isinstance(value, Calibrated):
            _, lambdas = self.steps
            return value._replace(
                solution=lambdas.real_part(value.solution),
                tables=value.tables and self.trim(value.tables),
                ridge=value.ridge[lambdas.real],
                inverse=lambdas.cut(value.inverse),
            )
        if isinstance(value, WithSlopes):
            slopes = (part[:, its.real] for part, its in zip(value.by_gamma, self.gamma, strict=True))
            return value._replace(by_gamma=tuple(slopes))
        if isinstance(value, Derivation):
            by_beta = self._equations(len(value.by_beta)).cut(value.by_beta, places)
            return Derivation(self.trim(value.values), self.trim(value.sums), self.trim(value.expansion), by_beta)
        if isinstance(value, Sandwich | Pair):
            return type(value)(*map(self.trim, value))
        if isinstance(value, Expansion):
            bread = places.cut(value.bread) if self._pads_equations else value.bread
            return Expansion(bread, self.trim(value.xi), self.trim(value.effect))
        if not self._pads_equations:
            return value
        if isinstance(value, Spread):
            return Spread(places.cut(value.covariance), value.fourth_powers[places.real])
        if isinstance(value, tuple):  # tables, whose matrices have a column for each of the design's
            return jax.tree.map(lambda table: table[:, self._columns.real] if table.ndim == 2 else table, value)
        return value[places.real] if np.ndim(value) and isinstance(self.subject, Problem) else value

    def _add(self, reads: Sequence[Read], width: int = 0) -> tuple[int, ...]:
        first = len(self._reads)
        self._reads += [*reads, *[ZEROS] * (width - len(reads))]
        return tuple(range(first, len(self._reads)))

    def _once(self, widen: Callable[..., T], part: Any, *options: bool) -> T:
        """`widen(part, *options)`, worked out once for a part that many refits have in common."""
        known = _known.setdefault(part, {})
        first = len(self._reads)
        key = first, self._lean, options
        if key not in known:
            known[key] = widen(part, *options), self._reads[first:]
        result: T
        result, self._reads[first:] = known[key]
        return result

    def _take(self, positions: Iterable[int]) -> tuple[int, ...]:
        return self._add([Read(int(position)) for position in positions])

    def _score(self, score: Estimand) -> tuple[Estimand, Positions]:
        # A user's score sees the row, so the row stays as it is.
        design, columns = self._once(self._design, score.design, isinstance(score, GlmScore | Standardised))
        (outcome,) = self._take([score.outcome])
        if not isinstance(score, GlmScore | Standardised):
            offset = None if score.offset is None else self._take([score.offset])[0]
            person = self._take(score.person)
            moved = dataclasses.replace(score, design=design, outcome=outcome, offset=offset, person=person)
            return moved, Positions.unchanged(len(score.scale))
        (offset,) = self._add([ZEROS if score.offset is None else Read(score.offset)])
        places = Positions.end_to_end([columns] * score.coefficients_per_column)
        self._columns = columns
        to_user = places.square(score.to_user)
        wide = dataclasses.replace(score, design=design, to_user=to_user, outcome=outcome, offset=offset)
        if isinstance(wide, Standardised):
            wide = self._in_scenarios(wide)
        else:
            tables = jax.tree.map(lambda table: columns.columns(table) if table.ndim == 2 else table, score.tables)
            wide = dataclasses.replace(wide, scale=places.vector(score.scale, float(score.scale[0])), tables=tables)
        return dataclasses.replace(wide, lines=self._take(score.lines), person=self._take(score.person)), places

    def _raking(self, raking: Raking) -> tuple[Raking, list[Positions]]:
        """With the places of IMP's β and of λ."""
        score, places = self._score(raking.score)
        lambdas = Positions.end_to_end([Positions.unchanged(1), places])
        ridge = lambdas.vector(raking.ridge)
        wide = dataclasses.replace(raking, score=score, ridge=ridge, inverse=lambdas.by(lambdas, raking.inverse))
        return wide, [places, lambdas]

    def _in_scenarios(self, mean: Standardised) -> Standardised:
        """The regression's columns are the first to be read. Each scenario reads its own version of them all."""
        regression = self.reads

        def version(places: Array) -> tuple[int, ...]:
            return self._add(
                [read if read.place is None else read._replace(place=int(places[read.place])) for read in regression]
            )

        def slopes(places: Array) -> tuple[int, ...]:
            return self._add(
                [ZEROS if place is None else Read(int(places[place]), 0.0, scale) for place, _, scale in regression]
            )

        scenarios = mean.scenarios._replace(columns=np.array([version(places) for places in mean.scenarios.columns]))
        direction = mean.direction and mean.direction._replace(columns=np.array(slopes(mean.direction.columns)))
        return dataclasses.replace(
            mean, scenarios=scenarios, direction=direction, groups=np.array(self._take(mean.groups))
        )

    def _models(self, models: WorkingModels) -> WorkingModels:
        ratio, self.eta = self._once(self._model, models.density_ratio)
        parts = [self._once(self._model, component) for component in models.covariate_model.components]
        self.gamma = [places for _, places in parts]
        components = tuple(part for part, _ in parts)
        return WorkingModels(ratio, dataclasses.replace(models.covariate_model, components=components))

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
        if pad:  # each column is then standardised once, for all the passes over it
            reads = list(map(Read, design.stored, map(float, design.centre), map(float, design.scale)))
            stored = self._add(reads, width_for(len(design.stored)))
        else:
            stored = self._take(design.stored)
        factors = tuple(map(self._factor, design.factors))
        products, slots = self._products(design.products, pad)
        real = np.array([*range(len(design.stored)), *(len(stored) + slot for slot in slots)], int)
        places = Positions(real, len(stored) + len(products))
        uniform = design.uniform and all(product.multiplier is None for product in products)
        centre = places.vector(design.centre)
        scale = places.vector(design.scale, fill=1.0)
        half_empty = np.array(2 * len(design.stored) <= len(stored)) if pad and self._lean else None
        wide = dataclasses.replace(
            design, centre=centre, scale=scale, stored=stored, products=products, factors=factors
        )
        wide = dataclasses.replace(wide, uniform=uniform, standardised=pad, half_empty=half_empty)
        return wide, places

    def _products(self, products: tuple[Product, ...], pad: bool) -> tuple[tuple[Product, ...], list[int]]:
        """The products, with spare ones for further interactions, and where the real ones went."""
        groups: dict[Any, list[int]] = {}
        for index, product in enumerate(products):
            groups.setdefault(product.parts, []).append(index)
        has_interactions = any(product.multiplier is not None for product in products)
        if not pad or len(groups) not in _SLOTS or (self._lean and not has_interactions):
            moved = [p if p.multiplier is None else Product(p.parts, *self._take([p.multiplier])) for p in products]
            return tuple(moved), list(range(len(products)))
        room = max(_SLOTS[len(groups)], 1 << (max(map(len, groups.values())) - 1).bit_length())
        wide: list[Product] = []
        slots = [0] * len(products)
        for parts, members in sorted(groups.items()):
            multipliers = [products[index].multiplier for index in members]
            for slot, index in zip(itertools.count(len(wide)), members):
                slots[index] = slot
            columns = self._add([ONES if multiplier is None else Read(multiplier) for multiplier in multipliers], room)
            wide += [Product(parts, column) for column in columns]
        return tuple(wide), slots

    def _factor(self, factor: Any) -> Any:
        if isinstance(factor, Lookup):
            return dataclasses.replace(factor, key=self._factor(factor.key))
        if isinstance(factor, Held):
            return Held(self._factor(factor.factor))
        if isinstance(factor, Expression):
            return dataclasses.replace(factor, stored=self._take(factor.stored))
        return factor
