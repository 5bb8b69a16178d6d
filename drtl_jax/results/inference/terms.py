"""The coefficients as the formula wrote them. The engine holds only those that are estimable; results list all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.engine.analysis import Analysis
from drtl_jax.errors import DataError, listed


class Terms(NamedTuple):
    written: list[str]
    estimable: list[str]  # in the same order

    @property
    def not_estimable(self) -> list[str]:
        estimable = set(self.estimable)
        return [name for name in self.written if name not in estimable]

    @property
    def is_estimable(self) -> np.ndarray:
        """For each written term."""
        return np.isin(self.written, self.estimable)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each estimable term, along the last axis, to one for each written term."""
        if len(self.written) == len(self.estimable):
            return values
        full = np.full((*values.shape[:-1], len(self.written)), np.nan)
        full[..., self.is_estimable] = values
        return full

    def square(self, matrix: np.ndarray) -> pd.DataFrame:
        """A matrix such as the covariance, labelled."""
        return pd.DataFrame(self.spread(self.spread(matrix).T).T, self.written, self.written, copy=True)

    def narrowed(self, weights: np.ndarray) -> np.ndarray:
        """From rows of weights on the written terms to those on the estimable ones. The others must be zero."""
        used = {name: column.any() for name, column in zip(self.written, weights.T, strict=True)}
        refuse_not_estimable([name for name in self.not_estimable if used[name]])
        return weights[:, self.is_estimable]


def terms_of(analysis: Analysis) -> Terms:
    layout, names = analysis.prepared.table.regression, analysis.names
    if len(layout.as_written) == len(layout.encoding.columns):
        return Terms(names, names)
    return Terms(_written(names, layout.names, layout.as_written), names)


def as_written(analysis: Analysis, tidy_table: pd.DataFrame) -> pd.DataFrame:
    """A table with one row for each `term`, with a row of NaN in the place of each that is not estimable."""
    terms = terms_of(analysis)
    if not terms.not_estimable:
        return tidy_table
    return tidy_table.set_index("term").reindex(terms.written).reset_index()[tidy_table.columns]


def refuse_not_estimable(involved: Sequence[str]) -> None:
    if involved:
        raise DataError(
            f"This involves {listed(involved)}, which is not estimable: the fit set aside the rows of a level, as "
            "its warnings say. Leave that out, or merge the level with another and refit."
        )


def _written(names: list[str], columns: list[str], written_columns: list[str]) -> list[str]:
    """The coefficients' names, had the design kept every column. A score need not have one for each column."""
    # A multinomial score repeats the columns, as "level: column".
    prefixes = [name.removesuffix(columns[0]) for name in names[:: len(columns)]]
    if names == [prefix + column for prefix in prefixes for column in columns]:
        return [prefix + column for prefix in prefixes for column in written_columns]
    if not set(columns) - {"Intercept"} <= set(names):  # the user's own names, which say nothing of columns
        return names
    # Some parameters are not columns, as an ordinal score's cuts: each lost column follows its neighbour.
    written, place = list(names), 0
    for column in written_columns:
        if column not in columns and column not in written:
            written.insert(place, column)
        if column in written:
            place = written.index(column) + 1
    return written
