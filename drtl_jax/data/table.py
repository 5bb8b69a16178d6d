"""The numeric columns of an analysis, each stored once however many models read it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from drtl_jax.core import rows
from drtl_jax.core.design import Design, Product
from drtl_jax.core.rows import Sample
from drtl_jax.data import frames, parsing, rank
from drtl_jax.data.encoding import Encoded, Encoder, Matrix
from drtl_jax.data.lifting import Lifted, Lifter
from drtl_jax.data.outcome import read_outcome
from drtl_jax.data.samples import Samples
from drtl_jax.errors import DataError
from drtl_jax.nuisance.binding import Features, Folds, Variable

_REGRESSION = "the formula"


class Layout(NamedTuple):
    """A formula's design, whose columns free of X come first."""

    features: Features
    order: tuple[int, ...]  # the design's position of each of formulaic's columns
    matrix: Matrix
    intercept: bool

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.matrix.columns]


class Table:
    """Builds designs over the two samples. It is the `Context` that nuisance models bind to."""

    def __init__(
        self,
        samples: Samples,
        outcome: Factor,
        terms: Sequence[Term],
        offset: Factor | None,
        folds: Folds | None = None,
    ) -> None:
        self._folds = folds
        self.samples, self.encoder = samples, Encoder(samples)
        self.columns: list[Encoded] = []
        self.variables = {name: _variable(name, at, samples) for at, name in enumerate(samples.missing)}
        self._layouts: dict[tuple[tuple[Term, ...], bool], Layout] = {}
        self._outcome_term = Term([outcome])

        if len(terms) == 0 or any(outcome in term.factors for term in terms):
            raise DataError(f"The outcome '{outcome.expr}' cannot also be a covariate. Remove it from the terms.")
        self.outcome = read_outcome(outcome.expr, *self.encoder.evaluate(outcome))
        self.regression = self._layout(terms, _REGRESSION, in_both=True)
        self.outcome_column = self._add(Encoded(outcome.expr, self.outcome.source, self.outcome.target))
        self.offset_column = None if offset is None else self._add(self._offset(offset))
        self.z_terms = self._terms_in_z(terms, offset)

    @property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        return self.samples.source.weights, self.samples.target.weights

    def treat_outcome_as_categories(self) -> None:
        if self.outcome.levels is None:
            (factor,) = self._outcome_term.factors
            self._outcome_term = parsing.coded(factor)

    def features(
        self, formula: str | None, *, ratio: bool = False, given: Sequence[Variable] = (), outcome: bool = True
    ) -> Features:
        role = "the density ratio" if ratio else "the covariate model"
        if formula is None:
            terms = [parsing.INTERCEPT, *self.z_terms, *[self._outcome_term] * outcome, *map(_term_for, given)]
        else:
            terms = list(parsing.right_side(formula))
            allowed = [variable.name for variable in given]
            for name in parsing.variables(*terms):
                if name in self.variables and name not in allowed:
                    raise DataError(
                        f"The formula of {role} uses '{name}', which is missing in the target. It may use the "
                        "outcome, variables that both samples have and, in a Chain, earlier missing covariates."
                    )
        # What passed the checks for both samples needs none for the source alone.
        layout = self._layouts.get((tuple(terms), True)) or self._layout(terms, role, in_both=ratio)
        return layout.features

    def outcome_feature(self) -> Features:
        design = Design(np.zeros(1), np.ones(1), (self.outcome_column,))
        return Features(design, [self.outcome.name], lambda: self.outcome.source[None])

    def source_column(self, name: str) -> np.ndarray:
        column = self.samples.source.columns[name]
        if frames.is_text(column):
            raise DataError(f"Column '{name}' of the source holds text. Convert it to numbers.")
        return np.asarray(column, float)

    def kept(self, values: Any) -> np.ndarray:
        source = self.samples.source
        index = source.frame.index
        if np.shape(values) != index.shape or (isinstance(values, pd.Series) and not values.index.equals(index)):
            raise DataError(
                f"Expected one value for each of the {len(index):,} source rows, in their order. Pass the name of "
                "a source column to keep them aligned."
            )
        return source.in_use(np.asarray(values, float))

    def feature_values(self, features: Features, standardise: bool = True) -> tuple[np.ndarray, np.ndarray]:
        design = features.design
        source, target = (np.array([self.columns[at][side] for at in design.stored]).T for side in (1, 2))
        if not standardise:
            return source, target
        return (source - design.centre) / design.scale, (target - design.centre) / design.scale

    def folds(self) -> Folds:
        assert self._folds is not None
        return self._folds

    def masked_x(self, target: frames.Columns) -> np.ndarray:
        """X in a target that does have it, coded as in the source, (p, rows)."""
        lines = []
        for name, variable in self.variables.items():
            values = np.asarray(frames.plain(target[name], "target", as_text=True)[0])
            if variable.labels is not None:
                values = pd.Index(variable.labels).get_indexer(values.astype(str))
            values = np.asarray(self.samples.target.in_use(values), float)
            if variable.kind != "continuous" and not np.isin(values, variable.values).all():
                raise DataError(f"'{name}' has a level in the target that the source lacks. Merge it with another.")
            lines.append(values)
        return np.array(lines)

    def store(self, source: np.ndarray, target: np.ndarray) -> Design:
        first = len(self.columns)
        self.columns += [Encoded("", *pair) for pair in zip(source, target, strict=True)]
        return Design(np.zeros(len(source)), np.ones(len(source)), tuple(range(first, len(self.columns))))

    def pack(self) -> tuple[Sample, Sample]:
        x = [variable.values for variable in self.variables.values()]
        return (
            rows.pack([column.source for column in self.columns], x, self.weights[0]),
            rows.pack([column.target for column in self.columns], None, self.weights[1]),
        )

    def _add(self, column: Encoded) -> int:
        for at, known in enumerate(self.columns):
            if known.name == column.name and all(map(_same, known[1:], column[1:])):
                return at
        self.columns.append(column)
        return len(self.columns) - 1

    def _offset(self, offset: Factor) -> Encoded:
        if self.encoder.involves_x(offset):
            raise DataError(f"The offset '{offset.expr}' uses a missing covariate. Make that a term instead.")
        source, target = self.encoder.evaluate(offset)
        if frames.is_text(source):
            raise DataError(f"The offset '{offset.expr}' holds text. Give a numeric column or expression.")
        return Encoded(offset.expr, np.asarray(source, float), np.asarray(target, float))

    def _terms_in_z(self, terms: Sequence[Term], offset: Factor | None) -> list[Term]:
        """The default nuisance terms. They cover every Z, also one that occurs only beside X."""
        chosen = [term for term in terms if term != parsing.INTERCEPT and not self.encoder.involves_x(term)]
        extra = [factor for term in terms if self.encoder.involves_x(term) for factor in term.factors]
        if self.offset_column is not None and np.ptp(self.columns[self.offset_column].source) > 0:
            extra.append(offset)
        for factor in extra:
            covered = {*parsing.variables(*chosen), *self.variables}
            if new := [name for name in parsing.variables(factor) if name not in covered]:
                chosen += map(parsing.lookup, new) if self.encoder.involves_x(factor) else [Term([factor])]
        return chosen

    def _layout(self, terms: Sequence[Term], role: str, in_both: bool) -> Layout:
        key = (tuple(terms), in_both)
        if key not in self._layouts:
            self._layouts[key] = self._build(self.encoder.matrix(terms, in_both), role, in_both)
        return self._layouts[key]

    def _build(self, matrix: Matrix, role: str, in_both: bool) -> Layout:
        has_x = [self.encoder.involves_x(term) for term, (_, count) in matrix.pieces.items() for _ in range(count)]
        by_position = np.argsort(has_x, kind="stable")
        columns = [matrix.columns[at] for at in by_position]
        free, names = columns[: has_x.count(False)], [column.name for column in columns]
        intercept = parsing.INTERCEPT in matrix.terms

        centre, scale = rank.standardise([c.source for c in columns], names, intercept, role, "source")
        if free and role == _REGRESSION:
            rank.standardise([c.target for c in free], names, intercept, role, "target")
        stored = tuple(self._add(column) for column in free)

        lifted: dict[tuple[Factor, bool], Lifted] = {}
        products: list[Product] = []
        degree, uniform = 1.0, True
        for piece in (p for t, (pieces, _) in matrix.pieces.items() if self.encoder.involves_x(t) for p in pieces):
            products += self._products(piece.factors, piece.scale, lifted)
            own = [lifted[key] for key in piece.factors if key in lifted]
            degree = max(degree, sum(factor.degree for factor in own))
            uniform = uniform and all(factor.uniform for factor in own)
        design = Design(
            centre,
            scale,
            stored,
            tuple(products),
            tuple(factor.function for factor in lifted.values()),
            linear=degree <= 1,
            uniform=uniform and all(product.multiplier is None for product in products),
            jumps=any(factor.jumps for factor in lifted.values()),
        )
        features = Features(design, names, lambda: np.array([column.source for column in columns]))
        return Layout(features, tuple(np.argsort(by_position).tolist()), matrix, intercept)

    def _products(
        self, factors: list[tuple[Factor, bool]], scale: float, lifted: dict[tuple[Factor, bool], Lifted]
    ) -> list[Product]:
        """One piece's columns, each split into its factors in X and a stored multiplier."""
        choices: list[Sequence[tuple[int, int] | Encoded]] = []
        for key in factors:
            if not self.encoder.involves_x(key[0]):
                choices.append(self.encoder.factor_columns(*key))
                continue
            if key not in lifted:
                lifted[key] = Lifter(self.encoder, self.variables, self._add).lift(*key)
            choices.append([(list(lifted).index(key), at) for at in range(lifted[key].width)])
        products = []
        for combination in itertools.product(*reversed(choices)):
            free = [part for part in combination if isinstance(part, Encoded)]
            parts = tuple(part for part in combination if not isinstance(part, Encoded))
            multiplier = None
            if free or scale != 1 or not parts:
                values = (
                    math.prod((getattr(part, side) for part in free), start=np.full(len(weights), float(scale)))
                    for side, weights in zip(["source", "target"], self.weights, strict=True)
                )
                multiplier = self._add(Encoded(":".join(part.name for part in free), *values))
            products.append(Product(parts, multiplier))
        return products


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one is other or np.array_equal(one, other)


def _variable(name: str, position: int, samples: Samples) -> Variable:
    column = samples.source.columns[name]
    labels = tuple(map(str, column.categories)) if frames.is_text(column) else None
    values = np.asarray(column if labels is None else column.codes, float)
    low, high = values.min(), values.max()
    if low == high:
        raise DataError(f"The missing covariate '{name}' is constant in the source. Remove it from the formula.")
    if all(np.all((part == low) | (part == high)) for part in (values[:64], values)):
        return Variable(name, position, values, "binary", labels)
    discrete = labels is not None or name in samples.coded
    return Variable(name, position, values, "categorical" if discrete else "continuous", labels)


def _term_for(variable: Variable) -> Term:
    if variable.kind == "categorical" and variable.labels is None:
        return parsing.coded(parsing.lookup(variable.name).factors[0])
    return parsing.lookup(variable.name)
