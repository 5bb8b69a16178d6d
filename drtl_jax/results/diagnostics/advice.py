"""Terms to add to a working model, written so that they can be pasted into its formula.

The checks name columns, such as `g[T.b]:y` or `I(my age**2)`, and a formula cannot read those.
"""

import ast
import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns import frames
from drtl_jax.data.encoding.codings import Contrasts, DesignColumn, Part, learn_encoding
from drtl_jax.data.formula import parsing, syntax
from drtl_jax.data.formula.parsing import Term
from drtl_jax.engine.checks import omissions
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.engine.stages.reading import Study
from drtl_jax.errors import DataError, recorded
from drtl_jax.nuisance.binding import Variable
from drtl_jax.nuisance.chain import ByType, Chain
from drtl_jax.nuisance.exponential_tilt import ExponentialTilt
from drtl_jax.nuisance.known_ratio import KnownRatio
from drtl_jax.results.diagnostics.products import product_name

RATIO = "density ratio"
COVARIATE = "covariate model"
# If a whole term would add more columns, as a spline by a spline does, only the faulted column is advised.
_MOST_NEW_COLUMNS = 6


class Advice(NamedTuple):
    model: str
    covariate: str | None  # the missing covariate that the model is for, or None for the density ratio
    add: str
    formula: str  # the model's terms with those added
    is_link: bool = False  # whether the model is one link of a chain, which has a formula for each covariate

    @property
    def model_in_words(self) -> str:
        return f"{self.model} of '{self.covariate}'" if self.covariate else self.model


def for_the_ratio(prepared: Prepared, columns: Sequence[str]) -> list[Advice]:
    spec = prepared.study.options.density_ratio
    if not columns or isinstance(spec, KnownRatio):
        return []
    present = getattr(spec, "formula", None) or _default_formula(prepared.table)
    added = _terms_to_add(prepared.table, present, columns, ratio=True)
    return [Advice(RATIO, None, added, f"{present} + {added}")] if added else []


def for_a_covariate(prepared: Prepared, covariate: str, columns: Sequence[str]) -> list[Advice]:
    spec = prepared.study.options.covariate_model
    table = prepared.table
    is_link = len(prepared.models.components) > 1 or isinstance(spec, Chain)
    if isinstance(spec, Chain):
        spec = next((model for names, model in spec._links if covariate in names), None)
    # A link's default terms include the earlier covariates, so they are not written out.
    present = getattr(spec, "formula", None) or ("." if is_link else _default_formula(table))
    earlier = [
        table.variables[name] for name in parsing.variables(*parsing.right_side(present)) if name in table.variables
    ]
    added = _terms_to_add(table, present, columns, ratio=False, given=earlier)
    return [Advice(COVARIATE, covariate, added, f"{present} + {added}", is_link)] if added else []


def followed(study: Study, advice: Sequence[Advice]) -> Study | None:
    """The study with the advised formulas, or None if they cannot simply be put in place of the present ones."""
    options = study.options
    specs: dict[str, Any] = {
        RATIO: options.density_ratio or ExponentialTilt(),
        COVARIATE: options.covariate_model or ByType(),
    }
    if not advice or len({change.model for change in advice}) < len(advice):
        return None
    for change in advice:
        if change.is_link or not dataclasses.is_dataclass(specs[change.model]):
            return None
        specs[change.model] = dataclasses.replace(specs[change.model], formula=change.formula)
    options = dataclasses.replace(options, density_ratio=specs[RATIO], covariate_model=specs[COVARIATE])
    return dataclasses.replace(study, options=options)


def as_table(advice: Sequence[Advice]) -> pd.DataFrame:
    return pd.DataFrame(advice, columns=Advice._fields, dtype=object).drop(columns="is_link")


def _default_terms(table: Table) -> list[Term]:
    return [*table.z_terms, *table.outcome_terms]


def _default_formula(table: Table) -> str:
    return " + ".join(map(_written, _default_terms(table)))


def _written(term: Term) -> str:
    return ":".join(factor.written for factor in term.factors)


@frames.one_thread_at_a_time
def _terms_to_add(
    table: Table, present: str, columns: Sequence[str], ratio: bool, given: Sequence[Variable] = ()
) -> str:
    """The terms that would bring these columns into the `present` formula, joined by "+".

    Default terms that the formula leaves out come first. Each way to write a term is tried on the data, and is kept
    only if the model accepts it and gains a column.
    """
    terms = (parsing.INTERCEPT, *_default_terms(table))
    features = learn_encoding(terms, table.samples, table.regression.encoding).columns
    products: dict[str, Sequence[DesignColumn]] = {feature.name: [feature] for feature in features}
    for first, second in itertools.combinations_with_replacement(features, 2):
        products.setdefault(product_name(first.name, second.name), [first, second])

    added: list[str] = []
    width = _width(table, present, ratio, given)
    for spelling in map(_written, _lost_terms(table, present, ratio, given)):
        if (wider := _width(table, " + ".join([present, *added, spelling]), ratio, given)) > width:
            added = [*added, spelling]
            width = wider
    for name in columns:
        for spelling in _spellings([part for column in products[name] for part in column.parts]):
            wider = _width(table, " + ".join([present, *added, spelling]), ratio, given)
            if width < wider <= width + _MOST_NEW_COLUMNS:
                added = [*added, spelling]
                width = wider
                break
    return " + ".join(added)


def _lost_terms(table: Table, formula: str, ratio: bool, given: Sequence[Variable]) -> list[Term]:
    context = TableContext(table)
    with recorded(quiet=True):
        context.features(formula, ratio=ratio, given=given)
    return omissions.left_out(table, context.written[0], _default_terms(table), by_name=False)


def _width(table: Table, formula: str, ratio: bool, given: Sequence[Variable]) -> int:
    """The formula's number of columns, or 0 if a model would refuse it."""
    context = TableContext(table)
    try:
        with recorded(quiet=True):
            features = context.features(formula, ratio=ratio, given=given)
    except DataError:
        return 0
    if ratio:  # no finite weights match a cell that the target lacks
        target = context.feature_values(features).target
        if np.linalg.matrix_rank(target.T @ target, hermitian=True) < len(features.names):
            return 0
    return len(features.names)


def _spellings(parts: Sequence[Part]) -> Iterator[str]:
    """Ways to write a product of columns: first as the whole term that holds it, and then as that one column."""
    codings = {part.coding.factor: part.coding for part in parts}
    powers = Counter(part.coding.factor for part in parts if not isinstance(part.coding, Contrasts))
    squared = [factor for factor, power in powers.items() if power > 1]
    # A factor of several columns, such as a spline, cannot be squared as a whole.
    if all(codings[factor].names == (factor.expr,) for factor in squared):
        yield ":".join(
            f"I({factor.written}**{powers[factor]})" if factor in squared else factor.written for factor in codings
        )
    alone = [_one_column(part) for part in parts]
    if all(alone):
        yield f"I({' * '.join(alone)})"


def _one_column(part: Part) -> str:
    """Python code that computes this column. It is empty for a contrast that is not one level's indicator."""
    coding = part.coding
    factor = part.coding.factor
    if not isinstance(coding, Contrasts):
        if factor.is_column:
            return factor.written
        # formulaic gives a polynomial as a matrix, and a spline as a dict whose keys end the columns' names.
        return f"{factor.expr}[:, {coding.kept[part.at]}]" if factor.expr.startswith("poly(") else coding.names[part.at]
    values = coding.table[part.at]
    tree = factor.syntax()
    if np.count_nonzero(values) != 1:
        return ""
    inner = syntax.unparse(tree.args[0]) if factor.is_coded and isinstance(tree, ast.Call) else factor.written
    level = coding.levels[np.flatnonzero(values)[0]]
    return f"(({inner}) == {level.item() if isinstance(level, np.generic) else level!r})"
