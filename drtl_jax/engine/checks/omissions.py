"""Working models whose formulas leave out what DR needs. A formula replaces the default terms."""

from collections.abc import Sequence

import numpy as np

from drtl_jax.data.arrays.context import TableContext, Written
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.encoding.codings import learn_encoding
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.parsing import Term
from drtl_jax.engine.stages.reading import Study
from drtl_jax.errors import Kind, listed, spelt, warn

_EXPLAINED = 0.95  # of a column's variance, by a model's features, for the model to have that column in effect
_PROBE_ROWS = 4000


def warn_of_omissions(study: Study, context: TableContext, table: Table, uses_ratio: bool, uses_model: bool) -> None:
    """Without Y, a model is wrong unless Y is irrelevant. Without a term of Z, it leaves DR to rest on the other."""
    if not context.written:
        return
    remedy = f"A formula replaces the default terms. To add to them, begin it with '. +', or use {spelt('auxiliary')}."
    options, without = study.options, {True: set[Term](), False: set[Term]()}  # by whether it is the ratio
    for model in context.written:
        spec = options.density_ratio if model.of_ratio else options.covariate_model
        is_flexible = spec is not None and spec._is_learned()
        if model.needs_outcome and (parts := _parts_of_outcome_left_out(study, table, model)):
            role = "density ratio" if model.of_ratio else "covariate model"
            warn(
                Kind.WORKING_MODEL,
                f"The {role} ('{model.formula}') leaves out the outcome, {listed(parts)}, and so is unlikely to be "
                f"right. {remedy}",
            )
        without[model.of_ratio] |= set(left_out(table, model, _terms_of_z(study, table), by_name=is_flexible))
    used = [without[of_ratio] for of_ratio, is_used in [(True, uses_ratio), (False, uses_model)] if is_used]
    if by_all := [term.name for term in table.z_terms if all(term in terms for terms in used)]:
        subject = "Both working models leave" if len(used) == 2 else "The working model leaves"
        warn(
            Kind.WORKING_MODEL,
            f"{subject} out {listed(by_all)}, which the regression has, so the estimates may be biased. {remedy}",
        )


def _terms_of_z(study: Study, table: Table) -> list[Term]:
    of_time = study.outcome.time_columns
    return [term for term in table.z_terms if term not in table.auxiliary and term.name not in of_time]


def _parts_of_outcome_left_out(study: Study, table: Table, model: Written) -> list[str]:
    def lacks(terms: Sequence[Term]) -> bool:
        return bool(left_out(table, model, terms, by_name=False))

    names = [term.name for term in left_out(table, model, table.outcome_terms, by_name=True)]
    return study.outcome.parts_left_out(names, set(parsing.variables(*model.terms)), lacks)


def left_out(table: Table, model: Written, terms: Sequence[Term], by_name: bool) -> list[Term]:
    """The terms that the model's features do not nearly span. `by_name`, it is enough that it has their variables."""
    named = set(parsing.variables(*model.terms))
    suspects = [term for term in terms if term not in model.terms]
    suspects = [term for term in suspects if not (by_name and set(parsing.variables(term)) <= named)]
    if not suspects:
        return []
    source = table.samples.source
    step = 1 + len(source) // _PROBE_ROWS
    basis, _ = np.linalg.qr(np.asarray(model.features.standardised())[:, ::step].T)
    found = []
    for term in suspects:
        alone = learn_encoding([parsing.INTERCEPT, term], table.samples, table.regression.encoding)
        columns = alone.matrix(source.columns)[::step]
        residuals = columns - basis @ (basis.T @ columns)
        if (residuals.var(axis=0) > (1 - _EXPLAINED) * columns.var(axis=0) + 1e-20).any():
            found.append(term)
    return found
