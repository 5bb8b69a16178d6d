"""Summaries that read well in a terminal and in a notebook."""

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.errors import printable

WIDTH = 100
NOT_ESTIMABLE = "not estimable"


class Summary(str):
    """Text that shows itself as HTML in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Displayed:
    """A result that shows its summary at a prompt and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def heading(name: str) -> str:
    """A column's name, for a page."""
    return {"conf_low": "lower", "conf_high": "upper", "std_error": "SE"}.get(name, name.replace("_", " "))


def stacked(tables: Mapping[Any, pd.DataFrame], *keys: str) -> pd.DataFrame:
    """One table from several, with their keys as its first columns."""
    return pd.concat(tables, names=keys).reset_index(list(keys)).reset_index(drop=True)


def number(value: float, digits: int = 6) -> str:
    """Fixed decimals, except where they would hide a value or run long."""
    if np.isnan(value):
        return ""
    readable = abs(value) >= 10 ** (1 - digits) or value == round(value, digits)
    return f"{value + 0.0:.{digits}f}" if readable and abs(value) < 1e7 else f"{value:.2e}"


def rounded(value: float, digits: int) -> str:
    """For a paper, with a true minus sign. A value that would round to zero shows its first digit."""
    if value and np.isfinite(value) and round(value, digits) == 0:
        digits = -math.floor(math.log10(abs(value)))
    is_long = digits > 6 or abs(value) >= 1e7
    return (f"{value:.2e}" if is_long else f"{value + 0.0:,.{digits}f}").replace("-", "−")


def joined(words: Iterable[str]) -> str:
    """As in "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def p_value(value: float) -> str:
    if np.isnan(value):
        return ""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _df_or_fraction(name: str, value: float) -> str:
    if name == "fmi":
        return f"{value:.3f}"
    return f"{value:.1f}" if value < 10_000 else ">9999"


def formatted(table: pd.DataFrame, digits: int = 6) -> pd.DataFrame:
    """The table with every cell as text."""

    def cells(name: str, column: pd.Series) -> list[str]:
        if column.dtype.kind in "iu":
            return [f"{value:,}" for value in column]
        if column.dtype.kind != "f":
            return [str(value) for value in column]
        if name in ("df", "fmi"):
            return ["" if np.isnan(value) else _df_or_fraction(name, value) for value in column]
        if name == "estimate" and "term" in table:
            return [NOT_ESTIMABLE if np.isnan(value) else number(value, digits) for value in column]
        return [p_value(value) if name.endswith(("p_value", "p value")) else number(value, digits) for value in column]

    return pd.DataFrame({name: cells(str(name), column) for name, column in table.items()})


def as_text(table: pd.DataFrame, digits: int = 6) -> str:
    columns = []
    for name, cells in formatted(table, digits).items():
        width = max(map(len, [str(name), *cells]))
        align = str.rjust if is_numeric(table[name]) else str.ljust
        columns.append([align(cell, width) for cell in [str(name), "-" * width, *cells]])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def as_html(table: pd.DataFrame, digits: int = 6) -> str:
    sides = ["right" if is_numeric(column) else "left" for _, column in table.items()]

    def row(tag: str, cells: Sequence[object]) -> str:
        parts = (
            f'<{tag} style="text-align:{side}">{html.escape(str(cell))}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "".join(row("td", cells) for cells in formatted(table, digits).itertuples(index=False))
    return f"<table><thead>{row('th', table.columns)}</thead><tbody>{body}</tbody></table>"


def facts_html(facts: Mapping[str, str]) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (
        f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(value))}</tr>" for name, value in facts.items()
    )
    return f"<table>{''.join(rows)}</table>"


def summary(
    title: str,
    facts: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[str] = (),
    digits: int = 6,
) -> Summary:
    """A title, labelled facts, tables under optional headings, then notes."""
    indent = max(map(len, facts), default=0) + 2
    lines = [_wrap(value, name.ljust(indent), indent) for name, value in facts.items()]
    text = [title, "\n".join(lines)]
    text += [f"{heading}\n{as_text(table, digits)}".lstrip("\n") for heading, table in tables.items()]
    text.append("\n".join(_wrap(note, "* ", 2) for note in notes))
    page = [f"<p><strong>{html.escape(title)}</strong></p>", facts_html(facts)]
    for heading, table in tables.items():
        if heading:
            page.append(f"<p><em>{html.escape(heading)}</em></p>")
        page.append(as_html(table, digits))
    page += [f"<p>{html.escape(note)}</p>" for note in notes]
    result = Summary(printable("\n\n".join(part for part in text if part)))
    result._html = f"<div>{''.join(page)}</div>"
    return result


def _wrap(text: str, first: str, indent: int) -> str:
    return textwrap.fill(text, WIDTH, initial_indent=first, subsequent_indent=" " * indent, break_on_hyphens=False)


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu"
