"""Variables and coefficients in a reader's words: "Race: black vs white" for `C(race)[T.black]`."""

import ast
import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from drtl_jax.data.encoding.codings import Contrasts, DesignColumn, Part
from drtl_jax.data.formula import syntax
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.engine.analysis import Analysis
from drtl_jax.errors import DataError, spelt, suggestion
from drtl_jax.results.display import text


class Labels:
    """The user's labels come first, then the target file's, then the sources'."""

    def __init__(self, analysis: Analysis, given: Mapping[str, str] | None = None) -> None:
        table = analysis.prepared.table
        self._rows = table.samples
        self._layout = table.regression
        self._columns = {column.name: column for column in self._layout.reduction.written.columns}
        frames = [*(source.samples.source.frame for source in self._rows.each_source), self._rows.target.frame]
        known = [name for frame in frames for name in frame.names]
        known += [factor.expr for factor in self._layout.encoding.factors]
        known += [*self._rows.target.columns, table.outcome.name]
        if not isinstance(given, Mapping | None):
            raise DataError("labels takes a text for each name, as in {'bmi': 'Body mass index'}.")
        for name in (name for name in given or () if name not in known):
            raise DataError(f"{spelt('labels')} names '{name}', which is no column. {suggestion(str(name), known)}")
        sources = [*(frame.labels for frame in frames), given or {}]
        self._labels = {name: str(label) for labels in sources for name, label in labels.items()}

    def variable(self, name: str) -> str:
        return self._labels.get(name, name)

    def in_prose(self, name: str) -> str:
        """A comma would break up a list, so "Age, years" becomes "Age (years)"."""
        label, comma, unit = self.variable(name).partition(", ")
        return f"{label} ({unit})" if comma else label

    def joined(self, names: Iterable[str]) -> str:
        return text.joined(map(self.in_prose, names))

    def term(self, coefficient: str) -> str:
        """A parameter that has no column, such as an ordinal cut point, keeps its name."""
        prefix, column = self._split(coefficient)
        if column is None or not column.parts:
            return coefficient
        return prefix + " × ".join(self._part(part, column) for part in column.parts)

    def reference(self, coefficient: str) -> str | None:
        """For a main effect of a factor, the level that it is compared with."""
        prefix, column = self._split(coefficient)
        if column is None or len(column.parts) != 1:
            return None
        level = self._reference_level(column.parts[0], column)
        return None if level is None else f"{prefix}{self.factor(column.parts[0].coding.factor)}: {level}"

    def factor(self, factor: Factor) -> str:
        if factor.is_column or factor.expr in self._labels:
            return self.variable(factor.expr)
        tree = copy.deepcopy(factor.syntax())
        if isinstance(tree, ast.Call) and syntax.called(tree) in ("C", "I") and tree.args:
            tree = tree.args[0]
        match tree:
            case ast.BinOp(ast.Name(name), ast.Div(), ast.Constant(int() | float() as step)):
                return f"{self.variable(name)}, per {step:g}"
        # A label is any text, so it goes in only once the code has been written out.
        labels = []
        for number, node in enumerate(syntax.column_nodes(tree)):
            labels.append(self.variable(node.id))
            node.id = f"\0{number}\0"
        pieces = ast.unparse(tree).replace("np.", "").replace(" ** ", "^").split("\0")
        return "".join(labels[int(piece)] if place % 2 else piece for place, piece in enumerate(pieces))

    def _split(self, coefficient: str) -> tuple[str, DesignColumn | None]:
        """A cause's or a class's coefficients are named "cause: column"."""
        if coefficient in self._columns:
            return "", self._columns[coefficient]
        for name in sorted(self._columns, key=len, reverse=True):
            if coefficient.endswith(f": {name}"):
                return coefficient.removesuffix(name), self._columns[name]
        return "", None

    def _part(self, part: Part, column: DesignColumn) -> str:
        coding = part.coding
        label = self.factor(coding.factor)
        if not (isinstance(coding, Contrasts) and _are_indicators(coding)):
            return label + coding.names[part.at].removeprefix(coding.factor.expr) + self._two_values(coding.factor)
        level = level_in_words(coding.levels[coding.table[part.at].argmax()])
        reference = self._reference_level(part, column)
        return f"{label}: {level}" if reference in (None, level) else f"{label}: {level} vs {reference}"

    def _two_values(self, factor: Factor) -> str:
        """For a column of two numbers that lie one apart, its coefficient compares them."""
        values = self._rows.source.columns.get(factor.expr) if factor.is_column else None
        if not isinstance(values, np.ndarray):
            return ""
        low, high = values.min(), values.max()
        if float(high) - float(low) != 1 or not np.isin(values, [low, high]).all():
            return ""
        return f": {level_in_words(high)} vs {level_in_words(low)}"

    def _reference_level(self, part: Part, column: DesignColumn) -> str | None:
        """The one level that has rows and no coefficient. It is not the first if that has been set aside."""
        coding = part.coding
        if not (isinstance(coding, Contrasts) and _are_indicators(coding)):
            return None
        siblings = [other for other in self._columns.values() if other.term == column.term]
        estimated = [other for other in siblings if other.name in self._layout.names]
        places = [each.at for other in estimated for each in other.parts if each.coding is coding]
        gone = [cell.levels[0] for cell in self._rows.set_aside if cell.factors == (coding.factor,)]
        left = [level for level in coding.levels[~coding.table[places].any(axis=0)] if level not in gone]
        return level_in_words(left[0]) if len(left) == 1 else None

    def outcome(self, analysis: Analysis) -> str:
        """For a censored outcome, its event."""
        return self.factor(analysis.prepared.study.outcome.subject)


def _are_indicators(coding: Contrasts) -> bool:
    return bool(np.isin(coding.table, [0, 1]).all() and (coding.table.sum(axis=1) == 1).all())


def level_in_words(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)
