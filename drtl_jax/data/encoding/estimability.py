"""What a fit can still answer once it has set rows aside, and dropped the columns that they alone identified.

In the rows that remain, the formula's columns are combinations of the fitted ones: written = fitted @ meaning. The
fit therefore estimates meaning @ β, and a quantity that puts the weights w on β is estimable only if w is a
combination of the rows of `meaning`. That does not depend on how the factors are coded.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drtl_jax.data.columns.frames import Column
from drtl_jax.data.encoding import derivatives
from drtl_jax.data.encoding.codings import Coding, Contrasts, Encoding, Part, learn_encoding
from drtl_jax.data.formula import evaluation, parsing
from drtl_jax.data.formula.parsing import Term
from drtl_jax.data.study import levels
from drtl_jax.data.study.samples import Cell, StudyRows
from drtl_jax.errors import DataError, listed

_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Estimable:
    """The quantities that a fit's coefficients determine."""

    written: list[str]
    fitted: list[str]
    meaning: np.ndarray  # (fitted, written)

    @classmethod
    def as_reported(cls, written: list[str], fitted: list[str]) -> "Estimable":
        """The version for questions about `params`, in which each coefficient stands for itself or is NaN."""
        return cls(written, fitted, np.eye(len(written))[np.isin(written, fitted)])

    def check(self, on_written: np.ndarray, on_fitted: np.ndarray) -> None:
        """Refuse unless each row of weights on the written coefficients is answered by that on the fitted ones."""
        gap = np.abs(on_written - on_fitted @ self.meaning)
        size = np.abs(on_written) + np.abs(on_fitted) @ np.abs(self.meaning)
        unanswered = (gap > 10 * _ROUNDING * size).any(axis=0)
        if unanswered.any():
            lost = [name for name in self.written if name not in self.fitted]
            refuse_not_estimable([name for name in lost if unanswered[self.written.index(name)]] or lost)

    def unlike(self, other: "Estimable") -> list[str]:
        """The coefficients that both fits have, but with different meanings, as under two reference levels."""
        meanings = dict(zip(other.fitted, other.meaning, strict=True))
        return [
            name
            for name, meaning in zip(self.fitted, self.meaning, strict=True)
            if name in meanings and not np.allclose(meaning, meanings[name], rtol=10 * _ROUNDING, atol=0)
        ]


@dataclass(frozen=True, eq=False)
class Reduction:
    """A design as the formula wrote it, and as it is fitted without the `cells` that were set aside."""

    written: Encoding
    fitted: Encoding
    cells: tuple[Cell, ...]
    estimable: Estimable

    def check_rows(self, data: Mapping[str, Column]) -> None:
        """Refuse unless the linear predictor is estimable in each row."""
        for cell in self.cells:
            if _has_rows_in(cell, data, self.written.state):
                raise DataError(
                    f"The fit set aside the rows with {cell}, so what concerns them is not estimable. Leave them "
                    "out, or merge the level with another and refit."
                )
        if self.cells:
            self.estimable.check(self.written.matrix(data), self.fitted.matrix(data))

    def check_slopes(self, data: Mapping[str, Column], variable: str) -> None:
        """Refuse unless the linear predictor's derivative by a variable is estimable in each row."""
        if self.cells:
            on_written = derivatives.design_slopes(self.written, data, variable)
            self.estimable.check(on_written, derivatives.design_slopes(self.fitted, data, variable))


def recoded(encoding: Encoding, samples: StudyRows) -> Encoding:
    """Take sum, polynomial and like contrasts anew among the levels that remain. A column left over is zero."""
    replaced: dict[Coding, Coding] = {}
    for factor in dict.fromkeys(cell.factors[0] for cell in samples.set_aside if len(cell.factors) == 1):
        coding = encoding.factors[factor].reduced if factor in encoding.factors else None
        if isinstance(coding, Contrasts) and levels.is_among_levels(factor):
            replaced[coding] = _among_remaining_levels(coding, samples)
    columns = [
        column._replace(parts=tuple(Part(replaced.get(part.coding, part.coding), part.at) for part in column.parts))
        for column in encoding.columns
    ]
    return dataclasses.replace(encoding, columns=tuple(columns))


def _among_remaining_levels(coding: Contrasts, samples: StudyRows) -> Contrasts:
    terms = [parsing.INTERCEPT, Term((coding.factor,))]
    remaining = learn_encoding(terms, dataclasses.replace(samples, whole=None)).factors[coding.factor].reduced
    assert isinstance(remaining, Contrasts)  # a factor stays categorical when it loses levels
    table = np.zeros_like(coding.table)
    for name, weights in zip(remaining.names, remaining.table, strict=True):
        table[coding.names.index(name), coding.levels.get_indexer(remaining.levels)] = weights
    return dataclasses.replace(coding, table=table)


def meaning_of(written: Sequence[np.ndarray], fitted: Sequence[np.ndarray]) -> np.ndarray:
    """The matrix that takes the fitted columns to the written ones, from their values in the fit's rows."""
    written_scale, fitted_scale = (
        np.array([np.abs(column).max() or 1.0 for column in columns]) for columns in (written, fitted)
    )
    scaled = np.linalg.lstsq(np.column_stack(fitted) / fitted_scale, np.column_stack(written) / written_scale)[0]
    scaled[np.abs(scaled) < _ROUNDING] = 0
    return np.asarray(scaled * written_scale / fitted_scale[:, None])


def refuse_not_estimable(involved: Sequence[str]) -> None:
    if involved:
        raise DataError(
            f"This involves {listed(involved)}, which is not estimable from the rows that the fit kept; its warnings "
            "say which it set aside. Leave that out, or merge the level with another and refit."
        )


def _has_rows_in(cell: Cell, data: Mapping[str, Column], state: evaluation.State) -> bool:
    # A log relative hazard is the same in every stratum, and is asked for without one.
    if not set(parsing.variables(*cell.factors)) <= set(data):
        return False
    values = [evaluation.unwrapped(evaluation.evaluate(factor.syntax(), data, state)) for factor in cell.factors]
    matches = [np.asarray(value == level) for value, level in zip(values, cell.levels, strict=True)]
    return bool(np.all(matches, axis=0).any())
