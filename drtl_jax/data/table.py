"""Encodings and rows in; the numeric columns of an analysis out, each stored once however many models read it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core import rows
from drtl_jax.core.design import Design, Product
from drtl_jax.core.rows import Sample
from drtl_jax.data import encoding as encodings
from drtl_jax.data import frames, lifting, parsing, rank
from drtl_jax.data.encoding import Coding, DesignColumn, Encoding, Part
from drtl_jax.data.outcome import read_outcome
from drtl_jax.data.parsing import Factor, Term
from drtl_jax.data.samples import Samples
from drtl_jax.errors import DataError, listed
from drtl_jax.nuisance.binding import Features, Folds, Variable

_REGRESSION = "the formula"


class Encoded(NamedTuple):
    name: str
    source: np.ndarray
    target: np.ndarray


class Layout(NamedTuple):
    """A formula's design, whose columns free of X come first."""

    features: Features
    order: tuple[int, ...]  # the design's position of each of the encoding's columns
    encoding: Encoding
    source: list[np.ndarray]  # the encoding's columns in the source

    @property
    def names(self) -> list[str]:
        return self.encoding.names

    @property
    def intercept(self) -> bool:
        return self.encoding.intercept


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
        self.samples = samples
        self.columns: list[Encoded] = []
        self.variables = {name: _variable(name, at, samples) for at, name in enumerate(samples.missing)}
        self._layouts: dict[tuple[tuple[Term, ...], bool], Layout] = {}
        self._applied: dict[Coding, list[Encoded]] = {}
        self._outcome_term = Term((outcome,))

        if len(terms) == 0 or any(outcome in term.factors for term in terms):
            raise DataError(f"The outcome '{outcome.expr}' cannot also be a covariate. Remove it from the terms.")
        self.outcome = read_outcome(outcome, samples)
        self.regression = self._build(encodings.learn(terms, samples), _REGRESSION, in_both=True)
        self.outcome_column = self._add(Encoded(outcome.expr, self.outcome.source, self.outcome.target))
        self.offset_state: dict[str, Any] = {}
        self.offset_column = None if offset is None else self._add(self._offset(offset))
        self.z_terms = self._terms_in_z(terms, offset)

    @property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        return self.samples.source.weights, self.samples.target.weights

    def treat_outcome_as_categories(self) -> None:
        (factor,) = self._outcome_term.factors
        if self.outcome.levels is None and not factor.is_coded:
            self._outcome_term = parsing.coded(factor)

    def features(
        self, formula: str | None, *, ratio: bool = False, given: Sequence[Variable] = (), outcome: bool = True
    ) -> Features:
        role = "the density ratio" if ratio else "the covariate model"
        if formula is None:
            terms = (parsing.INTERCEPT, *self.z_terms, *[self._outcome_term] * outcome, *map(_term_for, given))
        else:
            terms = parsing.right_side(formula)
            allowed = [variable.name for variable in given]
            for name in parsing.variables(*terms):
                if name in self.variables and name not in allowed:
                    raise DataError(
                        f"The formula of {role} uses '{name}', which is missing in the target. It may use the "
                        "outcome, variables that both samples have and, in a Chain, earlier missing covariates."
                    )
        # What passed the checks for both samples needs none for the source alone.
        for key in [(terms, True), (terms, ratio)]:
            if key in self._layouts:
                return self._layouts[key].features
        encoding = encodings.learn(terms, self.samples, self.regression.encoding)
        self._layouts[terms, ratio] = self._build(encoding, role, in_both=ratio)
        return self._layouts[terms, ratio].features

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
            if name in self.samples.compared:
                values = frames.as_written(values)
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
            if known.name == column.name and _same(known.source, column.source) and _same(known.target, column.target):
                return at
        self.columns.append(column)
        return len(self.columns) - 1

    def _offset(self, offset: Factor) -> Encoded:
        if self.samples.involves_x(offset):
            raise DataError(f"The offset '{offset.expr}' uses a missing covariate. Make that a term instead.")
        source, target = self.samples.evaluate(offset, self.offset_state)
        if frames.is_text(source) or offset.is_coded:
            raise DataError(f"The offset '{offset.expr}' holds text. Give a numeric column or expression.")
        return Encoded(offset.expr, np.asarray(source, float), np.asarray(target, float))

    def _terms_in_z(self, terms: Sequence[Term], offset: Factor | None) -> list[Term]:
        """The default nuisance terms. They cover every Z, also one that occurs only beside X."""
        involves_x = self.samples.involves_x
        chosen = [term for term in terms if term != parsing.INTERCEPT and not involves_x(term)]
        extra = [factor for term in terms if involves_x(term) for factor in term.factors]
        if offset and self.offset_column is not None and np.ptp(self.columns[self.offset_column].source) > 0:
            extra.append(offset)
        for factor in extra:
            covered = {*parsing.variables(*chosen), *self.variables}
            if new := [name for name in factor.variables if name not in covered]:
                chosen += map(parsing.lookup, new) if involves_x(factor) else [Term((factor,))]
        return chosen

    def _apply(self, coding: Coding, encoding: Encoding) -> list[Encoded]:
        """A factor's columns. Those of a factor in X are empty in the target."""
        if coding not in self._applied:
            samples, size = self.samples, len(self.samples.source)
            if samples.involves_x(coding.factor):
                source = encoding.apply(coding, samples.source.columns)
                target = [np.zeros(0)] * len(source)
            elif coding.factor.is_column:
                source, target = (encoding.apply(coding, own.columns) for own in (samples.source, samples.target))
            else:  # together, so that `age - age.mean()` has one meaning
                both = encoding.apply(coding, samples.stacked(coding.factor.variables))
                source, target = [line[:size] for line in both], [line[size:] for line in both]
            self._applied[coding] = list(map(Encoded, coding.names, source, target))
        return self._applied[coding]

    def _product(self, parts: Sequence[Part], scale: float, encoding: Encoding) -> Encoded:
        columns = [self._apply(part.coding, encoding)[part.at] for part in parts]
        with_x = any(len(column.target) == 0 for column in columns)
        return Encoded(
            ":".join(column.name for column in columns) or "Intercept",
            encodings.product([column.source for column in columns], scale, len(self.samples.source)),
            np.zeros(0) if with_x else encodings.product([c.target for c in columns], scale, len(self.samples.target)),
        )

    def _build(self, encoding: Encoding, role: str, in_both: bool) -> Layout:
        _check_encoding(encoding, role, in_both)
        values = [self._product(column.parts, column.term.scale, encoding) for column in encoding.columns]
        has_x = [len(column.target) == 0 for column in values]
        by_position = sorted(range(len(values)), key=has_x.__getitem__)
        columns = [values[at] for at in by_position]
        free, names = columns[: has_x.count(False)], [column.name for column in columns]

        cause = functools.partial(rank.likely_cause, encoding, self.samples)
        centre, scale = rank.standardise([c.source for c in columns], names, encoding.intercept, role, "source", cause)
        if free and role == _REGRESSION:
            rank.standardise([c.target for c in free], names, encoding.intercept, role, "target", cause)
        stored = tuple(self._add(column) for column in free)
        design = self._design(
            centre, scale, stored, [encoding.columns[at] for at in by_position[len(free) :]], encoding
        )
        features = Features(design, names, lambda: np.array([column.source for column in columns]))
        return Layout(features, tuple(np.argsort(by_position).tolist()), encoding, [c.source for c in values])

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
        codings = dict.fromkeys(part.coding for c in with_x for part in c.parts if involves_x(part.coding.factor))
        lifted = {coding: lifting.lift(coding, encoding, self.samples, self.variables) for coding in codings}
        products = []
        for column in with_x:
            free = [part for part in column.parts if part.coding not in lifted]
            multiplier = None
            if free or column.term.scale != 1:
                multiplier = self._add(self._product(free, column.term.scale, encoding))
            parts = [(list(lifted).index(part.coding), part.at) for part in column.parts if part.coding in lifted]
            products.append(Product(tuple(parts), multiplier))

        def stored_input(factor: Factor) -> int:
            source, target = self.samples.evaluate(factor, encoding.state)
            return self._add(Encoded(factor.expr, np.asarray(source, float), np.asarray(target, float)))

        return Design(
            centre,
            scale,
            stored,
            tuple(products),
            tuple(factor.reading(tuple(map(stored_input, factor.inputs))) for factor in lifted.values()),
            linear=all(_degree(column, lifted) <= 1 for column in with_x),
            uniform=all(p.multiplier is None for p in products) and not any(f.inputs for f in lifted.values()),
            jumps=any(factor.jumps for factor in lifted.values()),
        )


def _degree(column: DesignColumn, lifted: Mapping[Coding, lifting.Lifted]) -> float:
    return sum(lifted[part.coding].degree for part in column.parts if part.coding in lifted)


def _check_encoding(encoding: Encoding, role: str, in_both: bool) -> None:
    names = encoding.names
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two columns of {role} would both be called '{twice}'. Rename that column in the data.")
    for factor in parsing.factors_of(encoding.terms) if in_both else ():
        if unseen := encoding.factors[factor].only_in_source:
            raise DataError(
                f"The source has level {listed(unseen)} of '{factor.expr}', and no target row does, so its "
                "coefficient has no meaning there. Drop those source rows, or merge the level with another."
            )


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
        return parsing.coded(Factor(variable.name, True))
    return parsing.lookup(variable.name)
