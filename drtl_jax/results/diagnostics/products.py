"""The terms that checks look at: the default features, their squares and their interactions."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.table import Table

_MOST_FEATURES = 30  # beyond this, only squares and interactions with the outcome are formed
_PROBE_ROWS = 4000


class Candidate(NamedTuple):
    name: str
    source: np.ndarray
    target: np.ndarray


class Span:
    """Tells whether a source column is a linear combination of some others."""

    def __init__(self, columns: np.ndarray) -> None:
        spread = np.linspace(0, len(columns) - 1, min(len(columns), _PROBE_ROWS)).astype(int)
        self._rows = np.r_[spread, columns.argmin(axis=0), columns.argmax(axis=0)]
        self._basis = np.linalg.qr(columns[self._rows])[0]

    def __contains__(self, column: np.ndarray) -> bool:
        values = column[self._rows]
        return bool(np.linalg.norm(values - self._basis @ (values @ self._basis)) <= 1e-7 * np.linalg.norm(values))


def product_name(first: str, second: str) -> str:
    return f"I({first}**2)" if first == second else f"{first}:{second}"


def candidates(table: Table) -> Iterator[Candidate]:
    """Yield the terms singly, as there are many. Products are of centred features; redundant ones are left out."""
    context = TableContext(table)
    features = context.features(None)
    source, target = context.feature_values(features)
    names = features.names
    linear = Span(source)
    for index in range(1, len(names)):
        yield Candidate(names[index], source[:, index], target[:, index])
    for i, j in itertools.combinations_with_replacement(range(1, len(names)), 2):
        if len(names) <= _MOST_FEATURES or j in (i, len(names) - 1):
            product = source[:, i] * source[:, j]
            if product not in linear:
                yield Candidate(product_name(names[i], names[j]), product, target[:, i] * target[:, j])
