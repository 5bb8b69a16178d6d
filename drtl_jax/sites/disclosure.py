"""The rules that a site's rows must meet before sums over them may leave it."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from drtl_jax.data import discrete
from drtl_jax.data.formula.parsing import Term
from drtl_jax.data.samples import Rows
from drtl_jax.errors import DataError

_REFUSAL = "Nothing is sent, because"


def check_counts(rows: Rows, found: Mapping[str, pd.Categorical], terms: Sequence[Term], min_count: int) -> None:
    """Sums of products show the cells of any two columns, and so of any two of the formulas' categorical terms."""
    site = rows.frame.sample
    if len(rows) < min_count:
        raise DataError(f"{_REFUSAL} the {site} has {len(rows)} usable row(s), and min_count is {min_count}.")
    groups = discrete.groupings(found, terms)
    pairs = (tuple(dict.fromkeys(one + other)) for one, other in itertools.combinations(groups, 2))
    for names in dict.fromkeys([*groups, *pairs]):
        first_rows, counts = discrete.cells([found[name] for name in names])
        if counts.min() < min_count:
            cell = " and ".join(f"{name} = {found[name][first_rows[counts.argmin()]]}" for name in names)
            raise DataError(
                f"{_REFUSAL} the sums would reveal a small count: {counts.min()} {site} row(s) have {cell}, and "
                f"min_count is {min_count}. Merge levels, drop a term, or leave those rows out at both sites."
            )
    for name in rows.columns.keys() - found.keys():
        if 0 < (unusual := np.count_nonzero(rows.columns[name] != np.median(rows.columns[name]))) < min_count:
            raise DataError(
                f"{_REFUSAL} '{name}' has one value in all but {unusual} {site} row(s), which its mean would reveal, "
                f"and min_count is {min_count}. Drop the term."
            )


def check_parameters(count: int, rows: Rows) -> None:
    if 3 * count > len(rows):
        raise DataError(
            f"{_REFUSAL} the models have {count:,} parameters, over a third of the {rows.frame.sample}'s "
            f"{len(rows):,} rows, and so many sums could reveal rows. Use fewer terms."
        )
