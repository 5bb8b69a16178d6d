"""Competing risks, `CompetingRisks(time, cause)`: a Cox model for each cause, with one pair of working models."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from drtl_jax.core import cox
from drtl_jax.core.cox import CoxScore
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.estimand import Contribution, Located, spelled_out
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.newton import Linearised
from drtl_jax.core.risk_sets import Baseline, ByTime, Slots
from drtl_jax.core.sample import Block, Sample
from drtl_jax.core.tree import flatten, pytree
from drtl_jax.core.types import Array, Masses, Pair, Points, Root, Scalar
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import parsing, survival
from drtl_jax.data.formula.parsing import Factor, Formula, Term
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.outcome import OutcomeValues
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.engine.outcomes.cox import COX, Censored
from drtl_jax.engine.stages.regression import Regression, columns_of, start_for
from drtl_jax.errors import DataError, listed
from drtl_jax.options import Options

MOST_CAUSES = 10


@pytree
class CauseSpecific(GlmScore):
    """Cox's score for each cause in turn. A cause's coefficients enter no other's equations."""

    slots: tuple[Pair[Slots], ...]
    trends: tuple[ByTime, ...]

    @property
    def parts(self) -> list[CoxScore]:
        count = len(self.slots)
        size = len(self.scale) // count
        lines = len(self.lines) // count
        return [
            CoxScore(
                design=self.design,
                to_user=self.to_user[:size, :size],
                scale=self.scale[size * cause : size * (cause + 1)],
                outcome=self.outcome,
                offset=self.offset,
                link=self.link,
                slots=self.slots[cause],
                trend=self.trends[cause],
                lines=self.lines[lines * cause : lines * (cause + 1)],
                tables=None if self.tables is None else self.tables[cause],
                person=self.person,
            )
            for cause in range(count)
        ]

    @property
    def table_rows(self) -> int:
        return sum(part.table_rows for part in self.parts)

    def with_source(self, side: Literal["source", "target"]) -> Self:
        return dataclasses.replace(self, slots=tuple(part.with_source(side).slots for part in self.parts))

    def with_trends(self, trends: Sequence[ByTime]) -> Self:
        return dataclasses.replace(self, trends=tuple(trends), tables=None)

    def tables_at(self, problem: Problem, samples: Pair[Sample], params: Params) -> tuple[Baseline, ...]:
        return tuple(one.score.tables_at(one, samples, point) for one, point in cox.by_cause(problem, params))

    def tables_for_any_row(self, problem: Problem, samples: Pair[Sample], params: Params) -> tuple[Baseline, ...]:
        return tuple(one.score.tables_for_any_row(one, samples, point) for one, point in cox.by_cause(problem, params))

    def blank_tables(self) -> tuple[Baseline, ...]:
        return tuple(part.blank_tables() for part in self.parts)

    def locate(self, params: Array, block: Block) -> Located:
        betas = jnp.split(params, len(self.slots))
        return [part.locate(beta, block) for part, beta in zip(self.parts, betas, strict=True)]

    def terms(self, located: Located, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        return _joined([part.terms(index, x, masses, block) for part, index in zip(self.parts, located, strict=True)])

    def normal_terms(
        self, located: Located, mean: Points, root: Root, block: Block, refinement: Scalar
    ) -> list[Contribution]:
        each = zip(self.parts, located, strict=True)
        return _joined([part.normal_terms(index, mean, root, block, refinement) for part, index in each])

    def _of_cause(self, terms: list[Contribution], cause: int) -> list[Contribution]:
        count = len(self.slots)
        return [term._replace(columns=jnp.split(jnp.asarray(term.columns), count)[cause]) for term in terms]

    def rows(self, terms: list[Contribution], block: Block) -> Array:
        return jnp.concatenate(
            [part.rows(self._of_cause(terms, cause), block) for cause, part in enumerate(self.parts)]
        )

    def total(self, terms: list[Contribution], block: Block) -> Array:
        return self.rows(terms, block) @ block.weights

    def linearised_at(self, problem: Problem, samples: Pair[Sample], params: Params) -> Linearised:
        from jax.scipy.linalg import block_diag

        each = [one.score.linearised_at(one, samples, point) for one, point in cox.by_cause(problem, params)]
        values, jacobians, _, references = zip(*each, strict=True)
        return Linearised(jnp.concatenate(values), block_diag(*jacobians), reference=block_diag(*references))


def _joined(by_cause: Sequence[list[Contribution]]) -> list[Contribution]:
    return [Contribution(jnp.concatenate([spelled_out(terms) for terms in by_cause]), np.ones(1))]


@dataclass(frozen=True, eq=False, kw_only=True)
class Competing(Censored):
    """As a censored outcome, its event is that of any cause. The cause's column becomes a factor."""

    cause: Factor
    _causes: tuple[Any, ...] = ()
    ratio_name: ClassVar[str] = "hazard ratio"

    @classmethod
    def recognised(cls, formula: Formula, options: Options) -> Self | None:
        surv = survival.read(formula)
        if surv is None or surv.cause is None:
            return None
        return cls(Formula(Factor(surv.event.expr, True), surv.terms), name="competing", surv=surv, cause=surv.cause)

    @property
    def causes(self) -> list[Any]:
        return list(self._causes)

    @property
    def made_columns(self) -> list[str]:
        return [*super().made_columns, self.cause.expr]

    @property
    def _ending(self) -> str:
        return self.cause.expr

    def read(self, rows: StudyRows, needs: Needs, options: Options) -> tuple[Self, StudyRows]:
        values = pd.Categorical(frames.stack(*rows.evaluate(self.cause, {}))).remove_unused_categories()
        labels = [
            int(label) if isinstance(label, float) and label.is_integer() else label for label in values.categories
        ]
        censored = self.surv.censored
        causes = [label for label in labels if label != censored]
        self._check_labels(labels, causes)
        outcome, rows = super().read(rows, needs, options)
        # The horizon may have censored some events.
        number = np.array([1 + causes.index(label) if label in causes else 0 for label in labels])[values.codes]
        number *= np.concatenate(outcome.follow_up.events(rows)).astype(int)
        endings = pd.Categorical.from_codes(number, ["censored" if censored is None else censored, *causes])
        rows = rows.with_columns({self.cause.expr: endings.remove_unused_categories()})
        for sample, events in zip(("source", "target"), np.split(number, [len(rows.source)]), strict=True):
            if lacking := [cause for place, cause in enumerate(causes, 1) if place not in events]:
                raise DataError(
                    f"The {sample} has no event of the cause {listed(lacking)}. Code '{self.cause.expr}' alike in both "
                    "samples, or merge that cause with another."
                )
        return dataclasses.replace(outcome, _causes=tuple(causes)), rows

    def _check_labels(self, labels: list[Any], causes: list[Any]) -> None:
        if self.surv.censored is not None and len(causes) == len(labels):
            raise DataError(
                f"The cause '{self.cause.expr}' takes the values {listed(labels)}, and none is {self.surv.censored!r}. "
                "Say which means no event, as in CompetingRisks(time, cause, censored=...), or write censored=None if "
                "everyone has one."
            )
        if len(causes) < 2:
            raise DataError(f"'{self.cause.expr}' has fewer than two causes. For one, write Surv(time, event).")
        if len(causes) > MOST_CAUSES:
            raise DataError(
                f"'{self.cause.expr}' has {len(causes):,} causes, and the limit is {MOST_CAUSES}. Merge some. The "
                "cause comes last, as in CompetingRisks(time, cause)."
            )

    def outcome_terms(self, outcome: OutcomeValues) -> list[Term]:
        return [parsing.lookup(self.cause.expr)]

    def for_imputation(self, rows: StudyRows) -> list[Pair[Column]]:
        _any_event, *hazards = super().for_imputation(rows)
        return [Pair(*(sample.columns[self.cause.expr] for sample in rows.rows)), *hazards]

    def for_table_one(self, rows: StudyRows) -> dict[str, Pair[Column]]:
        causes = Pair(*(sample.columns[self.cause.expr] for sample in rows.rows))
        return {self.cause.expr: causes, self.surv.exit.expr: self.follow_up.exits(rows)}

    def _events_of(self, cause: Any, rows: Rows) -> np.ndarray:
        return 1.0 * (rows.columns[self.cause.expr] == cause)

    def regression(self, table: Table, context: TableContext, options: Options) -> Regression:
        each_cause = [Pair(*(self._events_of(cause, rows) for rows in table.samples.rows)) for cause in self.causes]
        parts = [self._score(events, table, context, options) for events in each_cause]
        columns = columns_of(table)
        estimand = CauseSpecific(
            design=columns.design,
            to_user=np.kron(np.eye(len(parts)), columns.to_user),
            scale=np.concatenate([part.scale for part in parts]),
            outcome=columns.outcome,
            offset=columns.offset,
            link="log",
            slots=tuple(part.slots for part in parts),
            trends=tuple(part.trend for part in parts),
            lines=tuple(line for part in parts for line in part.lines),
        )
        names = [f"{cause}: {name}" for cause in self.causes for name in columns.names]
        start: Array = np.zeros(len(names))
        if options.start is not None:
            start = np.linalg.solve(estimand.to_user, flatten(list(start_for(names, options.start, columns).values())))
        return Regression(estimand, names, start, f"{COX} for each cause, {options.ties.capitalize()}'s ties", None)

    def informative(self, y: np.ndarray, rows: Rows, coefficient: str) -> tuple[np.ndarray, str]:
        cause = next(cause for cause in self.causes if coefficient.startswith(f"{cause}: "))
        return self._events_of(cause, rows) == 1, "event(s) of that cause"

    def event_counts(self, table: Table) -> str:
        counts = {
            cause: [int(self._events_of(cause, rows).sum()) for rows in table.samples.rows] for cause in self.causes
        }
        return "; ".join(
            f"{cause}: {source:,} in the source and {target:,} in the target"
            for cause, (source, target) in counts.items()
        )
