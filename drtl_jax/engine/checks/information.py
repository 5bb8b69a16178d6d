"""Coefficients that rest on too little: a few units, or a few imputed copies.

For units, two things must both be so. A few carry the coefficient's variance; and few could have, because events, or
rows at some level, are rare. The first alone happens by chance in large samples, when a row has a long-tailed error.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drtl_jax.data.arrays.table import Table
from drtl_jax.data.study.samples import Rows
from drtl_jax.engine.sampling.pooling import Freedom
from drtl_jax.engine.stages.infer import Inference
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.errors import Kind, listed, spelt, warn

FEW_EFFECTIVE_UNITS = 10
FEW_INFORMATIVE_UNITS = 20


class _Scarcity(NamedTuple):
    units: int
    words: str


def warn_if_few_units(prepared: Prepared, inference: Inference) -> None:
    names = prepared.regression.names
    units = inference.effective_units
    mostly_source = np.diagonal(inference.covariances.source) > np.diagonal(inference.covariances.target)
    found = {}
    for index in np.flatnonzero(units < FEW_EFFECTIVE_UNITS):
        if scarcity := _scarcity(prepared, names[index], in_source=bool(mostly_source[index])):
            found[index] = scarcity
    if found:
        worst = min(found, key=lambda index: (found[index].units, units[index]))
        remedy = "Merge"
        if "small_sample" in prepared.study.place.allows:
            remedy = f"Pass {spelt('small_sample', True)} to allow for that. Or merge"
        warn(
            Kind.FEW_UNITS,
            f"Few units carry the estimate of {listed(names[index] for index in found)}: for '{names[worst]}', about "
            f"{units[worst]:.0f} in effect, as {found[worst].words}. Intervals are then too narrow, and p-values too "
            f"small. {remedy} rare levels, or add rows or events.",
            terms=tuple(names[index] for index in found),
        )


def warn_if_few_copies(freedom: Freedom, names: Sequence[str]) -> None:
    """By von Hippel's rule, 1 + (fraction / 0.05)² / 2 copies keep a standard error's chance variation to 5%."""
    if freedom.imputed is None:
        return
    fractions = freedom.missing_information(np.eye(len(names)))
    shares = freedom.imputed.share(np.eye(len(names)))
    worst = int(shares.argmax())
    needed = 1 + (shares / 0.05) ** 2 / 2
    if needed[worst] > freedom.imputed.copies:
        warn(
            Kind.FEW_COPIES,
            f"{freedom.imputed.copies} imputed copies are too few for '{names[worst]}', of which "
            f"{fractions[worst]:.0%} of the information is missing: other imputations would change its standard error "
            f"by over 5%. Use at least {10 * math.ceil(needed[worst] / 10)} copies.",
            terms=tuple(name for name, count in zip(names, needed, strict=True) if count > freedom.imputed.copies),
        )


def _scarcity(prepared: Prepared, name: str, in_source: bool) -> _Scarcity | None:
    """The fewest informative units at any level of the coefficient's term, if they are few."""
    table = prepared.table
    columns, in_source = _columns_of_term(table, name, in_source)
    rows, y = (
        (table.samples.source, table.outcome.source) if in_source else (table.samples.target, table.outcome.target)
    )
    is_informative, kind = prepared.study.outcome.informative(y, rows, name)
    unit, limit = _units(rows)
    level = np.zeros(len(y), int)
    for column in columns:  # a column that is nowhere zero, as a measurement's is, divides nothing
        level = np.unique(2 * level + (column != 0), return_inverse=True)[1]
    if any(len(np.unique(column)) > 2 for column in columns):
        level = np.where(np.any(columns, axis=0), 0, -1)
    counts = [len(np.unique(unit[is_informative & (level == each)])) for each in range(level.max() + 1)]
    if min(counts) >= limit:
        return None
    amount = "few" if rows.pilot_of else f"only {min(counts)}"
    kind = kind if len(np.unique(unit)) == len(unit) else f"cluster(s) with {kind}"
    where = " at one level of its term" if (level != 0).any() else ""
    return _Scarcity(min(counts), f"the {'source' if in_source else 'target'} has {amount} {kind}{where}")


def _columns_of_term(table: Table, name: str, in_source: bool) -> tuple[list[np.ndarray], bool]:
    """In that sample or, for a term in X, in the source; and whether that is the source."""
    layout = table.regression
    name = name if name in layout.names else name.split(": ", 1)[-1]  # of a multinomial outcome
    if name not in layout.names or name == "Intercept":
        return [], in_source
    term = layout.encoding.columns[layout.names.index(name)].term
    places = [place for place, column in enumerate(layout.encoding.columns) if column.term == term]
    if in_source or table.samples.involves_x(term):
        return [layout.source[place] for place in places], True
    return [table.columns[layout.features.design.stored[layout.order[place]]].target for place in places], False


def _units(rows: Rows) -> tuple[np.ndarray, float]:
    """Each row's unit, and how many are few. A design's t interval already allows for its own number of clusters."""
    if rows.design is None or (rows.design.survey.cluster is None and rows.design.person is None):
        return np.arange(len(rows)), FEW_INFORMATIVE_UNITS
    cluster = rows.in_use(rows.design.cluster)
    return cluster, min(FEW_INFORMATIVE_UNITS, len(np.unique(cluster)) / 3)
