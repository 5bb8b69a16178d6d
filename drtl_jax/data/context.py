"""What a nuisance model is given of the data, as it is bound: features from its formula, and room for more columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.core.design import Design
from drtl_jax.core.types import Array, Pair
from drtl_jax.data import frames
from drtl_jax.data.formula import encoding, parsing
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.layout import ColumnStore, Encoded
from drtl_jax.data.samples import Source
from drtl_jax.data.table import Table
from drtl_jax.errors import DataError
from drtl_jax.nuisance.binding import Features, Folds, Variable


class TableContext:
    """The `Context` of a table. Its `columns` are the table's, then those that the models have asked for."""

    def __init__(self, table: Table, folds: Folds | None = None) -> None:
        self._table, self._folds, self._samples = table, folds, table.samples
        self._store = ColumnStore(table.samples, table.variables, table.columns)
        self._known: dict[tuple[tuple[Term, ...], bool], Features] = {}

    @property
    def columns(self) -> tuple[Encoded, ...]:
        return tuple(self._store.columns)

    @property
    def weights(self) -> Pair[Array]:
        return Pair(self._samples.source.weights, self._samples.target.weights)

    @property
    def sizes(self) -> Pair[int]:
        return Pair(*(rows.totals.used for rows in self._samples.rows))

    @property
    def nested(self) -> bool:
        return self._samples.nested

    def features(
        self, formula: str | None, *, ratio: bool = False, given: Sequence[Variable] = (), outcome: bool = True
    ) -> Features:
        role, table = "the density ratio" if ratio else "the covariate model", self._table
        if formula is None:
            terms = (parsing.INTERCEPT, *table.z_terms, *table.outcome_terms * outcome, *map(_term_for, given))
        else:
            terms = parsing.right_side(formula)
            allowed = [variable.name for variable in given]
            for name in parsing.variables(*terms):
                if name in table.variables and name not in allowed:
                    raise DataError(
                        f"The formula of {role} uses '{name}', which is missing in the target. It may use the "
                        "outcome, variables that both samples have and, in a Chain, earlier missing covariates."
                    )
        # What passed the checks for both samples needs none for the source alone.
        for key in [(terms, True), (terms, ratio)]:
            if key in self._known:
                return self._known[key]
        learned = encoding.learn(terms, self._samples, table.regression.encoding)
        self._known[terms, ratio] = self._store.lay_out(learned, role, in_both=ratio).features
        return self._known[terms, ratio]

    def outcome_feature(self) -> Features:
        design, outcome = Design(np.zeros(1), np.ones(1), (self._table.outcome_column,)), self._table.outcome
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
        columns = [self._store.columns[at] for at in design.stored]
        values = Pair(np.array([c.source for c in columns]).T, np.array([c.target for c in columns]).T)
        return Pair(*((own - design.centre) / design.scale for own in values)) if standardise else values

    def folds(self) -> Folds:
        if self._folds is None:
            raise DataError("This model must be cross-fitted. Pass cross_fit=drtl.CrossFit().")
        return self._folds

    def store(self, source: Array, target: Array) -> Design:
        first = len(self._store.columns)
        self._store.columns += map(Encoded, [""] * len(source), np.asarray(source), np.asarray(target))
        return Design(np.zeros(len(source)), np.ones(len(source)), tuple(range(first, first + len(source))))


class SourceContext:
    """The `Context` of one of several sources, for its density ratio. The features are those of all."""

    def __init__(self, whole: TableContext, source: Source) -> None:
        self._whole, self._rows, self.nested = whole, source.rows, source.samples.nested
        self.sizes = Pair(len(source.samples.source), whole.sizes.target)
        self.features, self.outcome_feature = whole.features, whole.outcome_feature

    def _own(self, pair: Pair[Any]) -> Pair[Any]:
        return Pair(pair.source[self._rows], pair.target)

    @property
    def weights(self) -> Pair[Array]:
        return self._own(self._whole.weights)

    def feature_values(self, features: Features, standardise: bool = True) -> Pair[np.ndarray]:
        return self._own(self._whole.feature_values(features, standardise))

    def folds(self) -> Folds:
        folds = self._whole.folds()
        return folds._replace(outer=self._own(folds.outer), inner=self._own(folds.inner))

    def source_column(self, name: str) -> np.ndarray:
        return self._whole.source_column(name)[self._rows]

    def kept(self, values: Any) -> np.ndarray:
        raise DataError("With several sources, known ratios must be a column that each of them has. Pass its name.")

    def store(self, source: Array, target: Array) -> Design:
        of_all = np.ones((len(source), len(self._whole.weights.source)))
        of_all[:, self._rows] = source
        return self._whole.store(of_all, target)


def _term_for(variable: Variable) -> Term:
    if variable.kind == "categorical" and variable.labels is None:
        return parsing.coded(Factor(variable.name, True))
    return parsing.lookup(variable.name)
