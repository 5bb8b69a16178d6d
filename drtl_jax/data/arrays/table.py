"""The regression's own columns in both samples: the outcome, the design, the offset and the missing covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data.arrays.layout import REGRESSION, ColumnStore, Encoded, Layout
from drtl_jax.data.columns import frames
from drtl_jax.data.encoding import rank
from drtl_jax.data.encoding.codings import learn_encoding
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor, Formula, Term
from drtl_jax.data.study.outcome import OutcomeValues, read_outcome
from drtl_jax.data.study.samples import Histories, StudyRows
from drtl_jax.errors import DataError, spelt
from drtl_jax.nuisance.binding import Variable


class Offset(NamedTuple):
    factor: Factor
    state: State
    values: Encoded
    position: int


@dataclass(frozen=True, eq=False)
class Table:
    samples: StudyRows
    variables: Mapping[str, Variable]  # the missing covariates
    outcome: OutcomeValues
    regression: Layout
    offset: Offset | None
    columns: tuple[Encoded, ...]
    outcome_column: int
    z_terms: tuple[Term, ...]  # with the outcome's, these are the default terms of the nuisance models
    outcome_variables: tuple[str, ...]
    outcome_terms: tuple[Term, ...]  # for the nuisance models
    auxiliary: tuple[Term, ...] = ()  # those of `z_terms` that the regression lacks

    @property
    def not_estimable(self) -> list[str]:
        estimable = set(self.regression.names)
        return [name for name in self.regression.as_written if name not in estimable]

    @property
    def covariates(self) -> list[str]:
        """The variables of the regression's terms, in the formula's order."""
        return parsing.variables(*self.regression.reduction.written.terms)

    @property
    def x(self) -> list[np.ndarray]:
        return [np.asarray(variable.values) for variable in self.variables.values()]

    def masked_x(self, target: frames.Columns) -> list[np.ndarray]:
        """X in a target that does have it, coded as in the source."""
        columns = []
        for name, variable in self.variables.items():
            values = np.asarray(frames.plain(target[name], "target", as_text=True)[0])
            if name in self.samples.compared:
                values = frames.as_written(values)
            if variable.labels is not None:
                values = pd.Index(variable.labels).get_indexer(values.astype(str))
            values = np.asarray(self.samples.target.in_use(values), float)
            if variable.kind != "continuous" and not np.isin(values, variable.values).all():
                raise DataError(f"'{name}' has a level in the target that the source lacks. Merge it with another.")
            columns.append(values)
        return columns


@dataclass(frozen=True, eq=False)
class OutcomeCoding:
    """What the table must know of a kind of outcome. This one is a single column."""

    formula: Formula  # with the column that stands for the outcome on its left
    classes: bool = False  # whether the outcome's numbers are categories

    def values(self, samples: StudyRows) -> OutcomeValues:
        return read_outcome(self.formula.outcome, samples)

    def regression_layout(self, layout: Layout, samples: StudyRows) -> Layout:
        """The columns that get a coefficient."""
        return layout

    def working_terms(self, z_terms: Sequence[Term]) -> Sequence[Term]:
        """The working models' default terms, beside the outcome's own."""
        return z_terms

    def outcome_terms(self, outcome: OutcomeValues) -> list[Term]:
        """The outcome's, for the working models. There is none if every row is an event, with no censoring."""
        needs_coding = self.classes and outcome.levels is None and not outcome.coded
        term = parsing.coded(self.formula.outcome) if needs_coding else Term((self.formula.outcome,))
        return [term] if outcome.low < outcome.high else []


def tabulate(
    samples: StudyRows, coding: OutcomeCoding, offset: Factor | None = None, auxiliary: Sequence[Term] = ()
) -> Table:
    """Learn the formula's encoding, and apply it."""
    formula = coding.formula
    variables = {name: _variable(name, position, samples) for position, name in enumerate(samples.missing)}
    if len(formula.terms) == 0 or any(formula.outcome in term.factors for term in formula.terms):
        raise DataError(f"The outcome '{formula.outcome.expr}' cannot also be a covariate. Remove it from the terms.")
    outcome = coding.values(samples)
    store = ColumnStore(samples, variables)
    regression = store.lay_out(learn_encoding(formula.terms, samples), REGRESSION, in_both=True)
    recipe = partial(_coded_outcome, formula.outcome, outcome.labels)
    outcome_column = store.follow(recipe, Encoded(outcome.name, outcome.source, outcome.target))
    stored_offset = None if offset is None else _offset(offset, samples, store)

    regression = coding.regression_layout(regression, samples)
    z_terms = coding.working_terms(terms_in_z(formula.terms, stored_offset, samples))
    auxiliary = _new_auxiliary_terms(auxiliary, [*z_terms, formula.outcome], samples)
    outcome_terms = coding.outcome_terms(outcome)
    if samples.histories is not None:
        z_terms, auxiliary, outcome_terms = _by_person(samples, samples.histories, z_terms, auxiliary)
    columns = tuple(store.columns)
    return Table(
        samples,
        variables,
        outcome,
        regression,
        stored_offset,
        columns,
        outcome_column,
        (*z_terms, *auxiliary),
        formula.outcome.variables,
        tuple(outcome_terms),
        tuple(auxiliary),
    )


def _by_person(
    samples: StudyRows, histories: Histories, z_terms: Sequence[Term], auxiliary: Sequence[Term]
) -> tuple[list[Term], list[Term], list[Term]]:
    """The terms in Z, the auxiliary ones and the outcome's, with summaries in place of whatever changes.

    A summary that adds nothing, such as the time of a first visit that is always zero, is left out.
    """

    def summed_up(terms: Sequence[Term]) -> list[Term]:
        steady = [term for term in terms if not histories.changing.keys() & set(parsing.variables(term))]
        lost = [name for name in parsing.variables(*terms) if name not in parsing.variables(*steady)]
        return steady + [parsing.lookup(new) for name in lost for new in histories.changing.get(name, [name])]

    groups = [summed_up(z_terms), summed_up(auxiliary), list(map(parsing.lookup, histories.outcome))]
    in_z, in_auxiliary, of_outcome = groups
    terms = list(dict.fromkeys([*of_outcome, *in_z, *in_auxiliary]))
    encoding = learn_encoding([parsing.INTERCEPT, *terms], samples)
    summaries = [parsing.lookup(name) for name in histories.made]
    suspects = [place for place, column in enumerate(encoding.columns) if column.term in summaries]
    redundant = rank.aliased(list(encoding.matrix(samples.source.columns).T), suspects)
    useful = {column.term for column in encoding.columns} - {encoding.columns[place].term for place in redundant}
    in_z, in_auxiliary = ([term for term in dict.fromkeys(group) if term not in of_outcome] for group in groups[:2])
    in_z, in_auxiliary, of_outcome = (
        [term for term in group if term in useful] for group in (in_z, in_auxiliary, of_outcome)
    )
    return in_z, in_auxiliary, of_outcome


def _new_auxiliary_terms(
    terms: Sequence[Term], present: Sequence[Term | Factor], samples: StudyRows
) -> tuple[Term, ...]:
    for term in filter(samples.involves_x, terms):
        raise DataError(f"{spelt('auxiliary')} names '{term.name}', which is missing in the target. Leave it out.")
    return tuple(parsing.not_yet_in(terms, present)) if terms else ()


def _coded_outcome(factor: Factor, labels: tuple[Any, ...] | None, store: ColumnStore) -> Encoded:
    if labels is None:
        return store.evaluated(factor, {})
    codes = [pd.Categorical(values).set_categories(labels).codes for values in store.samples.evaluate(factor, {})]
    return Encoded(factor.expr, *Pair(*(values.astype(float) for values in codes)))


def _offset(factor: Factor, samples: StudyRows, store: ColumnStore) -> Offset:
    if samples.involves_x(factor):
        raise DataError(f"The offset '{factor.expr}' uses a missing covariate. Make that a term instead.")
    state: State = {}
    source, target = samples.evaluate(factor, state)
    if frames.is_text(source):
        raise DataError(f"The offset '{factor.expr}' holds text. Give a numeric column or expression.")
    values = Encoded(factor.expr, np.asarray(source, float), np.asarray(target, float))
    return Offset(factor, state, values, store.follow(methodcaller("evaluated", factor, state), values))


def terms_in_z(terms: Sequence[Term], offset: Offset | None, samples: StudyRows) -> tuple[Term, ...]:
    """The terms free of X, with one more for any Z that occurs only beside X or in the offset."""
    chosen = [term for term in terms if term != parsing.INTERCEPT and not samples.involves_x(term)]
    extra = [factor for term in terms if samples.involves_x(term) for factor in term.factors]
    if offset and np.ptp(offset.values.source) > 0:
        extra.append(offset.factor)
    for factor in extra:
        if new := [name for name in factor.variables if name not in {*samples.missing, *parsing.variables(*chosen)}]:
            chosen += map(parsing.lookup, new) if samples.involves_x(factor) else [Term((factor,))]
    return tuple(chosen)


def _variable(name: str, position: int, samples: StudyRows) -> Variable:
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
