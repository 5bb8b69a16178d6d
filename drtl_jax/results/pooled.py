"""`drtl.pool`: one result from the fits of data sets that were imputed elsewhere."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from drtl_jax.data.formula import syntax
from drtl_jax.engine import analysis
from drtl_jax.engine.checks import information
from drtl_jax.engine.sampling import pooling
from drtl_jax.engine.sampling.pooling import Combined, Freedom
from drtl_jax.errors import DataError, listed, recorded, words_of
from drtl_jax.results.display import describe
from drtl_jax.results.estimates import Estimates
from drtl_jax.results.fit import Fit
from drtl_jax.results.saving.loaded import Loaded


def pool(given: Iterable[Estimates]) -> Estimates:
    fits = _checked(given)
    with_rows = [fit for fit in fits if isinstance(fit, Fit)]
    _check_one_encoding(with_rows)
    if len(with_rows) < len(fits):
        return _from_tables(fits)
    together = analysis.pooled([fit._analysis for fit in with_rows])
    with recorded() as findings:
        information.warn_if_few_copies(together.freedom, together.names)
    return Fit(together, [*analysis.once_each([fit._findings for fit in fits]), *findings])


def _checked(given: Iterable[Estimates]) -> list[Estimates]:
    fits = list(given) if isinstance(given, Iterable) else []
    if len(fits) < 2 or not all(isinstance(fit, Estimates) for fit in fits):
        raise DataError("pool takes a list of two or more results of drtl.fit or drtl.load, one for each imputed copy.")
    for fit in fits:
        if fit._coefficients.freedom.imputed is not None:
            raise DataError("One of the fits is pooled already. Impute in one way only, and pool once.")
        if not fit._coefficients.has_errors:
            raise DataError("Rubin's rules need standard errors, and one of the fits has none. Use method='dr'.")
    descriptions = [_what_must_agree(fit) for fit in fits]
    for number, description in enumerate(descriptions[1:], 2):
        for what, value in description.items():
            if value != descriptions[0][what]:
                raise DataError(
                    f"Fits 1 and {number} cannot be pooled, as they differ in {what}: {descriptions[0][what]} and "
                    f"{value}. Fit every copy in the same way, and give each factor the same levels."
                )
    return fits


def _what_must_agree(fit: Estimates) -> dict[str, Any]:
    return {
        "method": fit.method,
        "formula": "".join(fit.formula.split()),
        "model": fit._facts.get("Model"),
        "missing covariates": listed(fit.missing_covariates, 100),
        "the terms that are estimated": listed(fit._coefficients.terms.estimable, 10_000),
        "small_sample": fit._coefficients.freedom.is_for_a_small_sample,
    }


def _check_one_encoding(fits: Sequence[Fit]) -> None:
    """A spline's coefficients mean something else under other knots, and a centred term's under another centre."""
    states = [fit._analysis.prepared.table.regression.encoding.state for fit in fits]
    for state in states[1:]:
        for call, learnt in state.items():
            one, other = (jax.tree.leaves(each) for each in (learnt, states[0].get(call)))
            if len(one) != len(other) or not all(map(np.array_equal, one, other)):
                term = syntax.restore_names(call).replace("`", "")
                raise DataError(
                    f"The fits cannot be pooled: {term} has other knots or another centre in each, so its "
                    "coefficients differ in meaning. Write those numbers out, as in I(age - 50) or "
                    "bs(age, knots=[40, 60], lower_bound=18, upper_bound=90), or use gaps=drtl.Impute()."
                )


def _from_tables(fits: Sequence[Estimates]) -> Loaded:
    """Without the rows, each fit's own degrees of freedom are those of its terms."""
    copies = []
    for coefficients in (fit._coefficients for fit in fits):
        freedom = coefficients.freedom
        stored = freedom.without_gaps(np.eye(len(coefficients.beta))) if freedom.is_for_a_small_sample else None
        copies.append(Combined(coefficients.beta, coefficients.covariance, Freedom(freedom.design, stored=stored)))
    beta, covariance, freedom = pooling.over_copies(copies)
    first = fits[0]._contents
    with recorded() as findings:
        information.warn_if_few_copies(freedom, first.coefficients.terms.estimable)
    coefficients = first.coefficients._replace(beta=beta, covariance=covariance, freedom=freedom)
    facts = first.facts | describe.pooled(len(fits), None)
    return Loaded(first._replace(coefficients=coefficients, facts=facts, warnings=first.warnings + words_of(findings)))
