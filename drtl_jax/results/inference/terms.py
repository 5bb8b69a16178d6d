"""The coefficients as the formula wrote them. The engine holds only those that are estimable; results list all."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.encoding.estimability import Estimable
from drtl_jax.data.formula import parsing
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.stages.regression import belongs_to, written_names
from drtl_jax.results.display import text


class TermNames(NamedTuple):
    written: list[str]
    estimable: list[str]  # in the same order

    @property
    def not_estimable(self) -> list[str]:
        estimable = set(self.estimable)
        return [name for name in self.written if name not in estimable]

    @property
    def is_estimable(self) -> np.ndarray:
        """Whether each written term is estimable."""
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

    def check(self, weights: np.ndarray) -> None:
        """Refuse rows of weights on the written terms that involve one that is not estimable."""
        Estimable.as_reported(self.written, self.estimable).check(weights, weights[:, self.is_estimable])

    def narrowed(self, weights: np.ndarray) -> np.ndarray:
        """From rows of weights on the written terms to those on the estimable ones. The others must be zero."""
        self.check(weights)
        return weights[:, self.is_estimable]


def terms_of(analysis: Analysis) -> TermNames:
    layout = analysis.prepared.table.regression
    written = analysis.prepared.regression.written or written_names(analysis.names, layout.names, layout.as_written)
    return TermNames(written, analysis.names)


def terms_in(analysis: Analysis, variables: Sequence[str]) -> list[str]:
    """The coefficients that involve any of these, estimable or not. If a user's score names its own, all."""
    columns = analysis.prepared.table.regression.reduction.written.columns
    theirs = [column.name for column in columns if set(variables) & set(parsing.variables(column.term))]
    written = terms_of(analysis).written
    return [name for name in written if belongs_to(name, theirs)] or written


def with_other_reference(analyses: Mapping[str, Analysis], main: str) -> dict[str, list[str]]:
    """For each method, the coefficients that mean something else than those of the same name in the `main` one."""
    estimable = analyses[main].prepared.table.regression.reduction.estimable
    by_method = {}
    for method, analysis in analyses.items():
        layout = analysis.prepared.table.regression
        unlike = layout.reduction.estimable.unlike(estimable)
        alike = [column for column in layout.names if column not in unlike]
        # A parameter without a design column, such as an ordinal cut point, may change with any reference level.
        by_method[method] = [name for name in analysis.names if unlike and not belongs_to(name, alike)]
    return by_method


def side_by_side(tables: Mapping[str, pd.DataFrame], left_out: Mapping[str, list[str]]) -> pd.DataFrame:
    """The methods' tidy tables, stacked, with NaN for the terms that each has `left_out`."""
    stacked = text.stacked(tables, "method")
    is_left_out = [term in left_out[method] for method, term in zip(stacked["method"], stacked["term"], strict=True)]
    stacked.loc[is_left_out, stacked.columns.drop(["method", "term"])] = np.nan
    return stacked
