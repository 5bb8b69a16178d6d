"""A message's fields: numbers are written with their labels, and checked as they are read."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from drtl_jax.core.types import Array
from drtl_jax.results.saving import json_fields
from drtl_jax.results.saving.json_fields import Damaged, field, is_count, is_number

Labels = Sequence[str]


def vector(values: Any, labels: Labels) -> dict[str, Any]:
    return dict(zip(_distinct(labels), values, strict=True))


def table(values: Array, rows: Labels, columns: Labels) -> dict[str, Any]:
    """Of a symmetric one, each row stops at the diagonal."""
    lines = list(np.asarray(values))
    if list(rows) == list(columns) and are_equal(values, values.T):
        lines = [line[: place + 1] for place, line in enumerate(lines)]
    return {"columns": list(columns), "rows": vector(lines, rows)}


def are_equal(one: Array, other: Array) -> bool:
    """Up to rounding."""
    return bool(np.abs(one - other).max(initial=0) <= 1e-12 * np.abs(one).max(initial=0))


def _distinct(labels: Labels) -> list[str]:
    seen = collections.Counter[str]()
    distinct = []
    for label in labels:
        seen[label] += 1
        distinct.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return distinct


class Section(NamedTuple):
    """Part of a message. Version 1 has bare lists in the place of labelled numbers, and they are read in order."""

    fields: dict[str, Any]

    def get(self, name: str, expected: str, is_valid: Callable[[Any], bool]) -> Any:
        return field(self.fields, name, expected, is_valid)

    def section(self, name: str) -> "Section":
        return Section(self.get(name, "an object", lambda value: isinstance(value, dict)))

    def count(self, name: str) -> int:
        return int(self.get(name, "a positive whole number", _is_whole))

    def text(self, name: str) -> str:
        return str(self.get(name, "text", json_fields.is_text))

    def texts(self, name: str) -> list[str]:
        return list(self.get(name, "a list of texts", json_fields.is_texts))

    def array(self, name: str, *shape: int) -> np.ndarray:
        return np.array(self.get(name, f"numbers of shape {shape}", lambda value: _has_shape(value, shape)), float)

    def levels(self, name: str, decimal: bool) -> list[Any]:
        """JSON does not tell 1 from 1.0, and the names of coefficients do."""
        levels = self.get(name, "a list of distinct levels", _are_levels)
        if all(map(is_number, levels)):
            return [float(level) if decimal or level % 1 else int(level) for level in levels]
        return list(levels)

    def vector(self, name: str, labels: Labels) -> np.ndarray:
        if isinstance(self.fields.get(name), list):
            return self.array(name, len(labels))
        numbers = self.section(name)
        return np.array([numbers.array(label) for label in _distinct(labels)])

    def table(self, name: str, rows: Labels, columns: Labels) -> np.ndarray:
        if isinstance(self.fields.get(name), list):
            return self.array(name, len(rows), len(columns))
        whole = self.section(name)
        if whole.texts("columns") != list(columns):
            raise Damaged(f"'{name}' has other columns than this site's models")
        lines = whole.section("rows")
        labels = _distinct(rows)
        if list(rows) != list(columns) or not _has_shape(lines.fields.get(labels[0]), (1,)):
            return np.array([lines.array(label, len(columns)) for label in labels])
        lower = np.zeros((len(rows), len(rows)))
        for place, label in enumerate(labels):
            lower[place, : place + 1] = lines.array(label, place + 1)
        return lower + np.tril(lower, -1).T


def _is_whole(value: Any) -> bool:
    return is_number(value) and value % 1 == 0 and is_count(int(value))


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return is_number(value)
    return isinstance(value, list) and len(value) == shape[0] and all(_has_shape(part, shape[1:]) for part in value)


def _are_levels(value: Any) -> bool:
    are_numbers = isinstance(value, list) and all(isinstance(level, bool) or is_number(level) for level in value)
    return (are_numbers or json_fields.is_texts(value)) and 0 < len(set(value)) == len(value)
