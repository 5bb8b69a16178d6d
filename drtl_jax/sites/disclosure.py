"""The rules that a site's rows must meet before sums over them may leave it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from drtl_jax.data.formula import parsing, transforms
from drtl_jax.data.formula.evaluation import State, value_of
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study import discrete
from drtl_jax.data.study.samples import Rows
from drtl_jax.errors import DataError, worded

_REFUSAL = "Nothing is sent, because"


def _limit(min_count: int) -> str:
    return f"{worded('min_count', '--min-count')} is {min_count}"


def check_counts(rows: Rows, found: Mapping[str, pd.Categorical], terms: Sequence[Term], min_count: int) -> None:
    """Sums of products show the cells of any two columns, and so of any two of the formulas' categorical terms."""
    site = rows.frame.sample
    if len(rows) < min_count:
        raise DataError(f"{_REFUSAL} the {site} has {len(rows)} usable row(s), and {_limit(min_count)}.")
    groups = discrete.groupings(found, terms)
    pairs = (tuple(dict.fromkeys(one + other)) for one, other in itertools.combinations(groups, 2))
    for names in dict.fromkeys([*groups, *pairs]):
        first_rows, counts = discrete.cells([found[name] for name in names])
        if counts.min() < min_count:
            cell = " and ".join(f"{name} = {found[name][first_rows[counts.argmin()]]}" for name in names)
            raise DataError(
                f"{_REFUSAL} the sums would reveal a small count: {counts.min()} {site} row(s) have {cell}, and "
                f"{_limit(min_count)}. Merge levels, drop a term, or leave those rows out at both sites."
            )


def check_numbers(
    rows: Rows, found: Mapping[str, pd.Categorical], terms: Sequence[Term], state: State, min_count: int
) -> None:
    """A sum over rows that nearly all have one value is a sum over the few others, in all or within a group."""
    site = rows.frame.sample
    columns = dict(_numeric_columns(rows, found, terms, state))
    groups = {"": np.zeros(len(rows), int)}
    groups |= {
        f" at one level of {':'.join(names)}": discrete.cell_numbers([found[name] for name in names])
        for names in discrete.groupings(found, terms)
    }
    unusual = {name: values != np.median(values) for name, values in columns.items()}
    groups |= {
        f" among those with an unusual '{name}'": mask.astype(int)
        for name, mask in unusual.items()
        if 0 < mask.mean() < 0.5
    }
    for name, values in columns.items():
        _, counts = np.unique(values, return_counts=True)
        if len(counts) == 3 and counts.min() < min_count:  # a mean and an SD then give all three counts
            raise DataError(
                f"{_REFUSAL} '{name}' has three values, one of them in {counts.min()} {site} row(s), and "
                f"{_limit(min_count)}. Merge that value with another."
            )
        for where, group in groups.items() if counts.max() > min_count / 2 else ():
            others = np.bincount(group, values != pd.Series(values).groupby(group).transform("median"))
            if len(few := others[(others > 0) & (others < np.minimum(min_count, np.bincount(group) / 2))]):
                raise DataError(
                    f"{_REFUSAL} '{name}' has one value in all but {few.min():g} {site} row(s){where}, whose values "
                    f"its sums would reveal, and {_limit(min_count)}. Drop or change the term."
                )


def _numeric_columns(
    rows: Rows, found: Mapping[str, pd.Categorical], terms: Sequence[Term], state: State
) -> Iterator[tuple[str, np.ndarray]]:
    """The site's numeric columns, and each column of the factors that are computed from them."""
    for factor in dict.fromkeys([*(Factor(name, True) for name in rows.columns), *parsing.factors_of(terms)]):
        if factor.expr not in found and factor.variables and set(factor.variables) <= set(rows.columns):
            columns = transforms.as_lines(value_of(factor, rows.columns, dict(state))).astype(float)
            for number, column in enumerate(columns, 1):
                yield (f"{factor.expr}, column {number}" if len(columns) > 1 else factor.expr), column


def check_parameters(count: int, rows: Rows) -> None:
    if 3 * count > len(rows):
        raise DataError(
            f"{_REFUSAL} the models have {count:,} parameters, over a third of the {rows.frame.sample}'s "
            f"{len(rows):,} rows, and so many sums could reveal rows. Use fewer terms."
        )
