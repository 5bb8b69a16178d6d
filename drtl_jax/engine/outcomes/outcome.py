"""What the stages ask of an outcome, with the answers for one that is a single column: a GLM's or a score's."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from drtl_jax.core import links
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.sample import Sample
from drtl_jax.core.types import Pair
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.table import OutcomeCoding, Table
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import parsing, syntax
from drtl_jax.data.formula.parsing import Factor, Formula, Term
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.outcome import default_link
from drtl_jax.data.study.persons import MEAN, Persons
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.engine.features import OutcomeName
from drtl_jax.engine.stages import regression as regressions
from drtl_jax.engine.stages.regression import BuiltInScore, Regression
from drtl_jax.errors import DataError, Kind, listed, warn
from drtl_jax.options import Options


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome(OutcomeCoding):
    name: OutcomeName
    ratio_name: ClassVar[str | None] = None  # of exp(β), if summaries always show that
    no_mean: ClassVar[str] = "The link of a user's score is not known. Pass scale='link' for the linear predictor."

    # Reading

    @classmethod
    def recognised(cls, formula: Formula, options: Options) -> Self | None:
        """None if the formula's left side is of another kind."""
        classes = isinstance(options.score, BuiltInScore) and options.score.categorical
        return cls(formula, classes, name="glm" if options.score is None else "score")

    def check_terms(self, terms: Sequence[Term], offsets: Sequence[Term]) -> None:
        check_is_no_covariate(self.formula.outcome, terms, None, warns=False)

    def with_its_needs(self, needs: Needs) -> Needs:
        return needs

    def read(self, rows: StudyRows, needs: Needs, options: Options) -> tuple[Self, StudyRows]:
        """The outcome with what it has learnt from the rows, and the rows with any columns that it makes."""
        return self, rows

    @property
    def made_columns(self) -> list[str]:
        """Those that `read` adds to the rows."""
        return []

    @property
    def time_columns(self) -> list[str]:
        """Those that hold a time of the outcome's, and so are no covariates."""
        return []

    @property
    def strata_terms(self) -> list[Term]:
        """Terms whose levels each need outcomes that vary, though they have no coefficient."""
        return []

    def values_and_ends(self, rows: StudyRows, options: Options) -> tuple[Pair[np.ndarray], list[float]]:
        """The outcome, and the values at which a group that never leaves them has an infinite coefficient."""
        values = self.values(rows)
        link = getattr(options.score, "link", None) if options.score else options.link or default_link(values)
        return Pair(values.source, values.target), [end for end in links.outcome_range(link) if np.isfinite(end)]

    def for_imputation(self, rows: StudyRows) -> list[Pair[Column]]:
        """The columns by which the outcome helps to impute a covariate."""
        values = self.values(rows)
        codes = Pair(values.source, values.target)
        return [Pair(*frames.share_levels("", *map(pd.Categorical, codes))) if self.classes else codes]

    # Persons with several rows

    def episodes(self, rows: StudyRows) -> tuple[np.ndarray, np.ndarray] | None:
        """The entries and exits of the source's rows and then the target's, if they are stretches of time."""
        return None

    @property
    def history_names(self) -> list[str]:
        """The columns of `history` that a working model's formula may name."""
        return [MEAN.format(self._name_in_a_history), "visits"]

    @property
    def _name_in_a_history(self) -> str:
        return self.formula.outcome.expr if self.formula.outcome.is_column else "outcome"

    def history(self, rows: StudyRows, persons: Persons) -> tuple[dict[str, Column], list[str]]:
        """What a person's rows show of their outcome, and which of those columns the working models see by default."""
        (values,) = Outcome.for_imputation(self, rows)
        columns = persons.means(self._name_in_a_history, frames.stack(*values))
        columns["visits"] = persons.total(np.ones(len(persons.person)))
        return dict(columns), list(columns)

    # The estimand

    def regression(self, table: Table, context: TableContext, options: Options) -> Regression:
        return regressions.from_table(table, options)

    # Checks

    def parts_left_out(self, names: list[str], named: set[str], lacks: Callable[[Sequence[Term]], bool]) -> list[str]:
        """What a working model leaves out of the outcome.

        It has the variables `named`, and of the outcome's own column it leaves out `names`.
        """
        return names

    def beyond_the_source(self, rows: StudyRows) -> list[str]:
        """Warnings that the target's outcomes go where the source's do not."""
        return []

    def check_solution(self, problem: Problem, samples: Pair[Sample], points: Callable[[], list[Params]]) -> None:
        """Refuse an equation that means nothing at one of the `points`, which are near its root."""

    def informative(self, y: np.ndarray, rows: Rows, coefficient: str) -> tuple[np.ndarray, str]:
        """The rows that tell most, and a word for them. If most rows have one outcome, they are the others."""
        values, counts = np.unique(y, return_counts=True)
        if 2 * counts.max() < len(y):
            return np.ones(len(y), bool), "row(s)"
        usual = values[counts.argmax()]
        return y != usual, "event(s)" if usual == 0 else "row(s) without the usual outcome"

    def most_units_in_source(self, table: Table) -> float:
        """A limit on the degrees of freedom that a small sample gives the source's part of a variance."""
        return np.inf

    # Facts for a summary

    @property
    def subject(self) -> Factor:
        """What a title calls the outcome."""
        return self.formula.outcome

    def for_table_one(self, rows: StudyRows) -> dict[str, Pair[Column]]:
        """The outcome's columns to describe, by name."""
        values = self.values(rows)
        codes = Pair(values.source, values.target)
        if values.levels is None:
            return {values.name: Pair(*(part == 1 for part in codes)) if values.is_binary else codes}
        return {values.name: Pair(*(pd.Categorical.from_codes(part.astype(int), values.levels) for part in codes))}

    def in_words(self, table: Table) -> str | None:
        levels = table.outcome.levels
        if levels and len(levels) == 2:
            reference, event = levels
            return f"the event is {table.outcome.name} = {event}, against {reference}"
        return ", ".join(f"{level} = {code}" for code, level in enumerate(levels)) if levels else None

    def event_counts(self, table: Table) -> str | None:
        if not table.outcome.is_binary:
            return None
        _, event = table.outcome.labels or (0, 1)
        source, target = (
            int(values.sum()) if rows.pilot_of is None else rows.pilot_of.outcomes[event]
            for rows, values in zip(table.samples.rows, (table.outcome.source, table.outcome.target), strict=True)
        )
        return f"{source:,} in the source and {target:,} in the target"


def check_is_no_covariate(outcome: Factor, terms: Sequence[Term], entry: Factor | None, warns: bool) -> None:
    """What is subtracted, as in `end - start`, is known at the outset, and so is the time of entry."""
    differences = (
        [] if outcome.is_column else [part for part in ast.walk(outcome.syntax()) if isinstance(part, ast.BinOp)]
    )
    subtracted = [name for node in differences if isinstance(node.op, ast.Sub) for name in syntax.names_in(node.right)]
    later = [name for name in outcome.variables if name not in subtracted] or list(outcome.variables)
    later = [name for name in later if entry is None or name not in entry.variables]
    in_both = [name for name in later if name in parsing.variables(*terms)]
    if in_both and in_both == later:
        raise DataError(f"{listed(in_both)} is part of the outcome, and cannot also be a covariate. Remove that term.")
    if in_both and warns:
        warn(
            Kind.FORMULA,
            f"{listed(in_both)} is part of the outcome, '{outcome.expr}', and a covariate too. Unless it was known "
            "when follow-up began, the estimates are wrong: remove that term.",
        )
