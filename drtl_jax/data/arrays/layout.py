"""An encoding and the rows in; numeric columns out, each stored once however many models read it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from drtl_jax.core import scales
from drtl_jax.core.design import Design, Product
from drtl_jax.data.encoding import lifting, rank
from drtl_jax.data.encoding.codings import Coding, DesignColumn, Encoding, Part, product
from drtl_jax.data.encoding.estimability import Estimable, Reduction, meaning_of, recoded
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.errors import DataError, listed
from drtl_jax.nuisance.binding import Features, Variable

REGRESSION = "the formula"


class Encoded(NamedTuple):
    name: str
    source: np.ndarray
    target: np.ndarray
    recipe: "Recipe | None" = None  # how to compute it for other rows


class Layout(NamedTuple):
    """A formula's design, whose columns free of X come first."""

    features: Features
    order: tuple[int, ...]  # the design's position of each of the encoding's columns
    encoding: Encoding
    source: list[np.ndarray]  # the encoding's columns in the source
    as_written: list[str]  # the columns' names, with those that are not estimable for want of rows set aside
    reduction: Reduction  # it keeps the intercept, for which a Cox model's baseline hazard stands

    @property
    def names(self) -> list[str]:
        return self.encoding.names

    @property
    def intercept(self) -> bool:
        return self.encoding.intercept

    def without_intercept(self) -> "Layout":
        """Drop the intercept, which is the first column. The others stay coded and centred as they were beside it."""
        design, names, values = self.features
        rest = dataclasses.replace(design, centre=design.centre[1:], scale=design.scale[1:], stored=design.stored[1:])
        encoding = dataclasses.replace(self.encoding, terms=self.encoding.terms[1:], columns=self.encoding.columns[1:])
        features = Features(rest, names[1:], lambda: values()[1:])
        order = tuple(position - 1 for position in self.order[1:])
        return Layout(features, order, encoding, self.source[1:], self.as_written[1:], self.reduction)


Recipe = Callable[["ColumnStore"], Encoded]


class ColumnStore:
    """Collects the columns of an analysis. A design refers to them by position."""

    def __init__(self, samples: StudyRows, variables: Mapping[str, Variable], columns: Sequence[Encoded] = ()) -> None:
        self.samples = samples
        self.variables = variables
        self.columns = list(columns)
        self._applied: dict[Coding, list[Encoded]] = {}

    def add(self, column: Encoded) -> int:
        for position, known in enumerate(self.columns):
            if known.name == column.name and _same(known.source, column.source) and _same(known.target, column.target):
                return position
        self.columns.append(column)
        return len(self.columns) - 1

    def follow(self, recipe: Recipe, result: Encoded | None = None) -> int:
        """Store a recipe's column with the recipe, and return its position. Pass `result` if it is computed already."""
        return self.add((result or recipe(self))._replace(recipe=recipe))

    def evaluated(self, factor: Factor, state: State) -> Encoded:
        source, target = self.samples.evaluate(factor, state)
        return Encoded(factor.expr, np.asarray(source, float), np.asarray(target, float))

    def lay_out(self, encoding: Encoding, role: str, in_both: bool) -> Layout:
        _check_encoding(encoding, role, in_both, self.samples.thinned)
        written = encoding
        if self.samples.set_aside:
            encoding = self._without_aliased(recoded(written, self.samples))
        values = self._values(encoding)
        has_x = [len(column.target) == 0 for column in values]
        by_position = sorted(range(len(values)), key=has_x.__getitem__)
        columns = [values[index] for index in by_position]
        free = columns[: has_x.count(False)]
        names = [column.name for column in columns]

        centre, scale = self._standardisation(columns, free, encoding, role)
        recipes = [methodcaller("product", column.parts, column.term.scale, encoding) for column in encoding.columns]
        stored = tuple(self.follow(recipes[index], values[index]) for index in by_position[: len(free)])
        design = self._design(
            centre, scale, stored, [encoding.columns[index] for index in by_position[len(free) :]], encoding
        )
        features = Features(design, names, lambda: np.array([column.source for column in columns]))
        order = tuple(sorted(range(len(values)), key=by_position.__getitem__))
        in_source = [column.source for column in values]
        return Layout(features, order, encoding, in_source, written.names, self._reduction(written, encoding))

    def _reduction(self, written: Encoding, fitted: Encoding) -> Reduction:
        meaning = np.eye(len(written.columns))
        if self.samples.set_aside:
            in_source = ([column.source for column in self._values(encoding)] for encoding in (written, fitted))
            meaning = meaning_of(*in_source)
        return Reduction(written, fitted, self.samples.set_aside, Estimable(written.names, fitted.names, meaning))

    def _values(self, encoding: Encoding) -> list[Encoded]:
        return [self.product(column.parts, column.term.scale, encoding) for column in encoding.columns]

    def _standardisation(
        self, columns: list[Encoded], free: list[Encoded], encoding: Encoding, role: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Centres and scales, once the columns have passed the check of their rank. Two sites must use the same."""
        names = [column.name for column in columns]
        fixed_moments = self.samples.fixed.moments
        if fixed_moments is None or not set(names) <= set(fixed_moments):
            cause = functools.partial(rank.likely_cause, encoding, self.samples)
            # A working model's ridge acts on this scale, which must not depend on how many rows a person has.
            rows = slice(None) if role == REGRESSION else self.samples.one_row_of_each_person
            centre_and_scale = rank.standardise(
                [column.source[rows] for column in columns], names, encoding.intercept, role, "source", cause
            )
            if free and role == REGRESSION:
                rank.standardise([column.target for column in free], names, encoding.intercept, role, "target", cause)
            if fixed_moments is None:
                return centre_and_scale
            fixed_moments.update(
                {column.name: mean_and_sd(column.source, self.samples.source.weights) for column in columns}
            )
        mean, sd = np.array([fixed_moments[name] for name in names]).T
        centre = mean * (encoding.intercept & (np.arange(len(names)) > 0))
        return centre, np.hypot(sd, mean - centre)

    def _without_aliased(self, encoding: Encoding) -> Encoding:
        """Drop the columns that lost their rows. If a reference level went, the next level takes its place."""
        values = self._values(encoding)
        suspects = _suspects(encoding, self.samples.thinned)
        gone = rank.aliased([column.source for column in values], suspects)

        # A column that the target still needs must stay, for the check of rank to refuse. Without it, the target's
        # rows would borrow the coefficient of whichever level is the reference.
        free = [index for index, column in enumerate(values) if len(column.target)]
        if gone & set(free):
            in_both = [np.concatenate([values[index].source, values[index].target]) for index in free]
            redundant = rank.aliased(in_both, [free.index(index) for index in suspects if index in free])
            gone -= {index for place, index in enumerate(free) if place not in redundant}
        kept = tuple(column for index, column in enumerate(encoding.columns) if index not in gone)
        return dataclasses.replace(encoding, columns=kept)

    def _apply(self, coding: Coding, encoding: Encoding) -> list[Encoded]:
        """A factor's columns. Those of a factor in X are empty in the target."""
        if coding not in self._applied:
            samples = self.samples
            size = len(self.samples.source)
            if samples.involves_x(coding.factor):
                source = encoding.apply(coding, samples.source.columns)
                target = [np.zeros(0)] * len(source)
            elif coding.factor.is_column:
                source, target = (encoding.apply(coding, rows.columns) for rows in (samples.source, samples.target))
            else:  # together, so that `age - age.mean()` has one meaning
                both = encoding.apply(coding, samples.stacked(coding.factor.variables))
                source, target = [column[:size] for column in both], [column[size:] for column in both]
            self._applied[coding] = list(map(Encoded, coding.names, source, target))
        return self._applied[coding]

    def product(self, parts: Sequence[Part], scale: float, encoding: Encoding) -> Encoded:
        columns = [self._apply(part.coding, encoding)[part.at] for part in parts]
        if len(columns) == 1 and scale == 1:
            return columns[0]
        with_x = any(len(column.target) == 0 for column in columns)
        return Encoded(
            ":".join(column.name for column in columns) or "Intercept",
            product([column.source for column in columns], scale, len(self.samples.source)),
            np.zeros(0) if with_x else product([column.target for column in columns], scale, len(self.samples.target)),
        )

    def _design(
        self,
        centre: np.ndarray,
        scale: np.ndarray,
        stored: tuple[int, ...],
        with_x: Sequence[DesignColumn],
        encoding: Encoding,
    ) -> Design:
        """Split each column in X into its lifted factors and a stored multiplier."""
        involves_x = self.samples.involves_x
        codings = dict.fromkeys(
            part.coding for column in with_x for part in column.parts if involves_x(part.coding.factor)
        )
        lifted = {coding: lifting.lift(coding, encoding, self.samples, self.variables) for coding in codings}
        products = []
        for column in with_x:
            free = [part for part in column.parts if part.coding not in lifted]
            multiplier = None
            if free or column.term.scale != 1:
                multiplier = self.follow(methodcaller("product", free, column.term.scale, encoding))
            parts = [(list(lifted).index(part.coding), part.at) for part in column.parts if part.coding in lifted]
            products.append(Product(tuple(parts), multiplier))

        def stored_input(factor: Factor) -> int:
            return self.follow(methodcaller("evaluated", factor, encoding.state))

        occurrences = {pair for factor in lifted.values() for pair in factor.scales}
        scale_of = dict(sorted(occurrences))
        one_scale_each = len(scale_of) == len(occurrences)
        curved = parsing.variables(*(column.term for column in with_x if _degree(column, lifted) > 1))
        return Design(
            centre,
            scale,
            stored,
            tuple(products),
            tuple(factor.reading(tuple(map(stored_input, factor.inputs))) for factor in lifted.values()),
            linear=one_scale_each and not curved,
            linear_by_pattern=one_scale_each
            and not any(variable.kind == "continuous" and name in curved for name, variable in self.variables.items()),
            scales=scales.simplest([scale_of.get(name, "identity") for name in self.variables]),
            uniform=all(p.multiplier is None for p in products) and not any(f.inputs for f in lifted.values()),
            jumps=any(factor.jumps for factor in lifted.values()),
        )


def mean_and_sd(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def _suspects(encoding: Encoding, thinned: set[str]) -> list[int]:
    """The columns that may have lost their rows. Of those that repeat each other, the earliest here is kept."""
    affected = [term for term in encoding.terms if thinned & set(parsing.variables(term))]
    # `dose` in g * dose is the reference level's column of g:dose.
    within = [
        term
        for term in encoding.terms
        if term.factors and term not in affected and any(set(term.factors) < set(other.factors) for other in affected)
    ]
    backwards = list(enumerate(encoding.columns))[::-1]
    return [index for term in [*within, *affected] for index, column in backwards if column.term == term]


def _degree(column: DesignColumn, lifted: Mapping[Coding, lifting.Lifted]) -> float:
    return sum(lifted[part.coding].degree for part in column.parts if part.coding in lifted)


def _check_encoding(encoding: Encoding, role: str, in_both: bool, thinned: set[str]) -> None:
    names = encoding.names
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two columns of {role} would both be called '{twice}'. Rename that column in the data.")
    for factor in parsing.factors_of(encoding.terms) if in_both else ():
        if (unseen := encoding.factors[factor].only_in_source) and not thinned & set(factor.variables):
            raise DataError(
                f"The source has level {listed(unseen)} of '{factor.expr}', and no target row does, so its "
                "coefficient has no meaning there. Drop those source rows, or merge the level with another."
            )


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one is other or np.array_equal(one, other)
