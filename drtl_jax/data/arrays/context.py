"""What a nuisance model is given of the data, as it is bound: features from its formula, and room for more columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core.design import Design
from drtl_jax.core.types import Array, Pair
from drtl_jax.data.arrays.layout import ColumnStore, Encoded
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns import frames
from drtl_jax.data.encoding import rank
from drtl_jax.data.encoding.codings import learn_encoding
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study.samples import Source
from drtl_jax.errors import DataError, listed, worded
from drtl_jax.nuisance.binding import Features, Folds, Variable

_TO_COVER = (
    "Each source must cover the whole target, and this one lacks a level or a value that the others have. Merge that "
    "level with another, leave this source out, or join it to another source's frame."
)


class Written(NamedTuple):
    """A formula that the user gave a working model."""

    formula: str
    of_ratio: bool
    terms: tuple[Term, ...]
    features: Features
    needs_outcome: bool  # false if the model takes Y in another way than through this formula


class TableContext:
    """The `Context` of a table. Its `columns` are the table's, then those that the models have asked for."""

    def __init__(self, table: Table, folds: Folds | None = None) -> None:
        self._table = table
        self._folds = folds
        self._samples = table.samples
        self._store = ColumnStore(table.samples, table.variables, table.columns)
        self._known: dict[tuple[tuple[Term, ...], bool], Features] = {}
        self.written: list[Written] = []

    @property
    def columns(self) -> tuple[Encoded, ...]:
        return tuple(self._store.columns)

    @property
    def weights(self) -> Pair[Array]:
        return Pair(self._samples.source.weights, self._samples.target.weights)

    @property
    def sizes(self) -> Pair[int]:
        return Pair(*(rows.persons for rows in self._samples.rows))

    @property
    def nested(self) -> bool:
        return self._samples.nested

    def features(
        self, formula: str | None, *, ratio: bool = False, given: Sequence[Variable] = (), outcome: bool = True
    ) -> Features:
        table = self._table
        default = (*table.z_terms, *(table.outcome_terms if outcome else ()), *map(_term_for, given))
        if formula is None:
            return self._encoded((parsing.INTERCEPT, *default), ratio)
        terms = self._terms_of(formula, default, given, ratio)
        if not parsing.has_dot(formula):
            terms += tuple(parsing.not_yet_in(table.auxiliary, terms))
        features = self._encoded(terms, ratio)
        self.written.append(Written(formula, ratio, terms, features, outcome))
        return features

    def variance_features(self, formula: str, given: Sequence[Variable]) -> Features:
        default = (*self._table.z_terms, *self._table.outcome_terms, *map(_term_for, given))
        return self._encoded(self._terms_of(formula, default, given, ratio=False), ratio=False)

    def _terms_of(
        self, formula: str, default: Sequence[Term], given: Sequence[Variable], ratio: bool
    ) -> tuple[Term, ...]:
        terms = parsing.right_side(formula, default)
        parsing.warn_of_ignored_text(formula, default)
        allowed = [variable.name for variable in given]
        for name in parsing.variables(*terms):
            if name in self._table.variables and name not in allowed:
                raise DataError(
                    f"The formula of {_role(ratio)} uses '{name}', which is missing in the target. It may use the "
                    "outcome, variables that both samples have and, in a Chain, earlier missing covariates."
                )
            if (histories := self._samples.histories) and name in histories.changing:
                raise DataError(
                    f"The formula of {_role(ratio)} uses '{name}', which changes between a person's rows. That model "
                    f"sees each person once: use {listed(histories.changing[name])} in its place."
                )
        return terms

    def _encoded(self, terms: tuple[Term, ...], ratio: bool) -> Features:
        # What passed the checks for both samples needs none for the source alone.
        for key in [(terms, True), (terms, ratio)]:
            if key in self._known:
                return self._known[key]
        learned = learn_encoding(terms, self._samples, self._table.regression.encoding)
        self._known[terms, ratio] = self._store.lay_out(learned, _role(ratio), in_both=ratio).features
        return self._known[terms, ratio]

    def outcome_feature(self) -> Features:
        if histories := self._samples.histories:
            source, target = (rows.columns[histories.numeric_outcome][None] for rows in self._samples.rows)
            return Features(self.store(source, target), [histories.numeric_outcome], lambda: source)
        design = Design(np.zeros(1), np.ones(1), (self._table.outcome_column,))
        outcome = self._table.outcome
        return Features(design, [outcome.name], lambda: outcome.source[None])

    def source_column(self, name: str) -> np.ndarray:
        column = self._samples.source.columns[name]
        if frames.is_text(column):
            raise DataError(f"Column '{name}' of the source holds text. Convert it to numbers.")
        return np.asarray(column, float)

    def kept(self, values: Any) -> np.ndarray:
        source = self._samples.source
        index = source.frame.index
        if np.shape(values) != index.shape or (isinstance(values, pd.Series) and not values.index.equals(index)):
            raise DataError(
                f"Expected one value for each of the {len(index):,} source rows, in their order. Pass the name of "
                "a source column to keep them aligned."
            )
        return source.in_use(np.asarray(values, float))

    def feature_values(self, features: Features, standardise: bool = True) -> Pair[np.ndarray]:
        design = features.design
        columns = [self._store.columns[position] for position in design.stored]
        values = Pair(
            np.array([column.source for column in columns]).T, np.array([column.target for column in columns]).T
        )
        return Pair(*((matrix - design.centre) / design.scale for matrix in values)) if standardise else values

    def folds(self) -> Folds:
        if self._folds is None:
            cross_fitting = worded("cross_fit=drtl.CrossFit()", "--folds 5")
            raise DataError(f"This model must be cross-fitted. Pass {cross_fitting}.")
        return self._folds

    def store(self, source: Array, target: Array) -> Design:
        first = len(self._store.columns)
        self._store.columns += map(Encoded, [""] * len(source), np.asarray(source), np.asarray(target))
        return Design(np.zeros(len(source)), np.ones(len(source)), tuple(range(first, first + len(source))))


class SourceContext:
    """The `Context` of one of several sources, for its density ratio. The features are those of all."""

    def __init__(self, whole: TableContext, source: Source) -> None:
        self._whole = whole
        self._rows = source.rows
        self.nested = source.samples.nested
        self.sizes = Pair(source.samples.source.persons, whole.sizes.target)
        self.variance_features = whole.variance_features
        self.outcome_feature = whole.outcome_feature

    def features(
        self, formula: str | None, *, ratio: bool = False, given: Sequence[Variable] = (), outcome: bool = True
    ) -> Features:
        """The sources together have passed the check of their rank, and one alone may not."""
        features = self._whole.features(formula, ratio=ratio, given=given, outcome=outcome)
        values = np.asarray(features.source_values())[:, self._rows]
        rank.standardise(list(values), features.names, True, _role(ratio), "source", lambda *_: _TO_COVER)
        return features

    def _for_this_source(self, pair: Pair[Any]) -> Pair[Any]:
        return Pair(pair.source[self._rows], pair.target)

    @property
    def weights(self) -> Pair[Array]:
        return self._for_this_source(self._whole.weights)

    def feature_values(self, features: Features, standardise: bool = True) -> Pair[np.ndarray]:
        return self._for_this_source(self._whole.feature_values(features, standardise))

    def folds(self) -> Folds:
        folds = self._whole.folds()
        return folds._replace(outer=self._for_this_source(folds.outer), inner=self._for_this_source(folds.inner))

    def source_column(self, name: str) -> np.ndarray:
        return self._whole.source_column(name)[self._rows]

    def kept(self, values: Any) -> np.ndarray:
        raise DataError("With several sources, known ratios must be a column that each of them has. Pass its name.")

    def store(self, source: Array, target: Array) -> Design:
        of_all = np.ones((len(source), len(self._whole.weights.source)))
        of_all[:, self._rows] = source
        return self._whole.store(of_all, target)


def _role(ratio: bool) -> str:
    return "the density ratio" if ratio else "the covariate model"


def _term_for(variable: Variable) -> Term:
    if variable.kind == "categorical" and variable.labels is None:
        return parsing.coded(Factor(variable.name, True))
    return parsing.lookup(variable.name)
