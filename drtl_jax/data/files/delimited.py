"""CSV and its relatives. The first rows show what each column holds, and pandas then parses the file."""

import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.files import cells, dialect, layout, spelling
from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.errors import DataError, Kind, recorded, warn

_SAMPLE_ROWS = 1000
_MOST_ABSENT_CELLS = 50_000_000


@dataclass(frozen=True)
class _Text:
    """A file in UTF-8, and where its data lie."""

    content: bytes
    name: str
    path: str | None  # if the file on disk is `content`; given a path, pandas can parse on several cores
    separator: str
    above: int  # lines above the data
    start: int  # and bytes
    names: list[str]
    named: int  # columns that the header covers
    sample: list[Sequence[str]]  # each column's first cells


def read_delimited(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    """The table, indexed by line."""
    text = _survey(content, name, options)
    wanted = cells.columns_to_read(text.names, options)
    in_use = [index for index in wanted if options.in_use(cells.name_at(text.names, index))]
    mark, default_mark = _decimal_marks(text, in_use, options)
    plain = [
        index for index in wanted if mark not in (None, text.separator) and _is_plain(text, index, str(mark), options)
    ]
    table = _read_cells(text, wanted, plain, mark or ".", options)
    if _may_be_ragged(text, table):
        _check_lines(text, options)

    other_mark = "," if mark == "." else "."
    as_text = [
        table[index] for index in in_use if table[index].dtype.kind not in "fi" and cells.looks_numeric(table[index])
    ]
    if plain and not options.decimal and any(_has_number_with(other_mark, column.dropna()) for column in as_text):
        plain, table = [], _read_cells(text, wanted, [], ".", options)  # every cell must have its say on the mark
    table = table if table.shape[1] == len(wanted) else table[wanted]
    decimals = {index for index in plain if _has_number_with(str(mark), text.sample[index])}
    return cells.finished(table, text.names, options, default_mark, dots=text.separator == ",", decimals=decimals)


def _survey(original: bytes, name: str, options: ReadOptions) -> _Text:
    content = dialect.as_utf8(original, name, options.encoding)
    separator = options.separator or dialect.find_separator(content)
    skipped = (options.header_line or 0) + (options.skip_rows or 0)
    records = dialect.first_records(content, separator, _SAMPLE_ROWS, least=skipped)
    if any(len(row) > dialect.MOST_COLUMNS for row, _ in records):
        raise DataError(f"It has more than the limit of {dialect.MOST_COLUMNS:,} columns. Save only those you need.")
    head = [list(map(spelling.clean, row)) for row, _ in records]
    header_row = layout.find_header(head, options)
    first = header_row + 1 + layout.extra_headers(head, header_row, options)
    while first < len(head) and not any(head[first]):
        first += 1
    header = head[header_row]
    body = [row for row in head[first:] if any(row)]
    if not body:
        raise DataError(cells.NO_ROWS)
    _, above = records[first - 1]
    start = next(itertools.islice(re.finditer(rb"\r\n|\r|\n", content), above - 1, None)).end()

    width = max(len(header), Counter(map(len, body)).most_common(1)[0][0])
    if any(cell for row in body if len(row) == width for cell in row[len(header) :]):
        _check_row_names(name, body, len(header), width, separator, quoted=content.startswith(b'"', start))
        header = ["", *header]
    width = max(width, *(len(row) for row in body if not any(row[width:])), 0)  # trailing separators
    if len(body[0]) > width:  # pandas would take the extra cells for an index
        dialect.check_lines(content, name, separator, above, len(header), width, [], options)
    if width > 50 and dialect.count_lines(content, start) * width > len(content) + _MOST_ABSENT_CELLS:
        raise DataError(
            f"Its lines lack more than the limit of {_MOST_ABSENT_CELLS:,} of the cells that {width:,} columns call "
            f"for. Delete the empty lines, or name the header with {option('header_line', 'N')}."
        )
    sample: list[Sequence[str]] = list(itertools.islice(itertools.zip_longest(*body, fillvalue=""), width))
    sample += [()] * (width - len(sample))
    on_disk = content == original and os.path.isfile(name) and os.path.getsize(name) == len(content)
    is_packed = name.lower().endswith((".gz", ".bz2", ".xz", ".zip"))
    # If the line that pandas skips ends in a bare CR, it also skips a separator after it, and shifts that row.
    can_skip_header = above == 1 and content.endswith(b"\n", 0, start)
    path = os.path.abspath(name) if on_disk and can_skip_header and name != "-" and not is_packed else None
    names = cells.column_names(header, width, options)
    return _Text(content, name, path, separator, above, start, names, len(header), sample)


def _check_row_names(name: str, body: list[list[str]], header: int, width: int, separator: str, quoted: bool) -> None:
    """R's write.table gives its row names no heading. Any other short header would shift every column."""
    if width > header + 1 or len({row[0] for row in body}) < len(body) or not (quoted or separator in "\t "):
        raise DataError(
            f"Its header has {header} cells and its rows have {width}. Name every column; if decimal commas clash "
            f"with the separator, save it with semicolons; or set {option('separator', ';')} or "
            f"{option('header_line', 'N')}."
        )
    if not quoted:
        warn(
            Kind.FILE,
            f"The header of {name} is one cell short, so its first column is taken for row names. Check that it is.",
        )


def _decimal_marks(text: _Text, in_use: list[int], options: ReadOptions) -> tuple[str | None, str | None]:
    """The mark that the first rows point to, and the mark for a column that nothing settles."""
    if options.decimal:
        return options.decimal, options.decimal
    used = [cell for index in in_use for cell in text.sample[index]]
    proven = spelling.proven_marks(set(used)) or spelling.proven_marks(set().union(*text.sample))
    # Semicolons suggest a locale in which 1.234 may be a thousand, so there nothing is assumed.
    usual = None if text.separator == ";" else "."
    mark = next(iter(proven)) if len(proven) == 1 else None if proven else usual
    if mark == ".":
        for index in in_use:
            _check_thousands(cells.name_at(text.names, index), text.sample[index], options)
    return mark, None if not proven and _has_number_with(",", used) else mark


def _check_thousands(name: str, column: Sequence[str], options: ReadOptions) -> None:
    """No program writes 950 beside 2.150 for a decimal: it would write 950.000, or 2.15."""
    if not any(len(cell) == 3 and cell.isdigit() for cell in column):
        return
    pointed = [cell for cell in column if "." in cell and spelling.marks(cell)]
    padded = next((cell for cell in pointed if cell.endswith("0")), None)
    if padded and not spelling.proven_marks(pointed) and not options.is_text(name):
        raise DataError(
            f"In column '{name}', the point in '{padded}' may separate thousands. Name the decimal mark with "
            f"{option('decimal', '. or ,')}."
        )


def _has_number_with(mark: str, column: Iterable[str]) -> bool:
    return any(mark in cell and spelling.marks(cell.strip()) for cell in column)


def _is_plain(text: _Text, index: int, mark: str, options: ReadOptions) -> bool:
    """Whether a column begins with numbers that pandas can parse, and whose spelling does not matter."""
    name = cells.name_at(text.names, index)
    plain = re.compile(rf"[-+]?(?!0[0-9])(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")
    distinct = {cell for cell in set(text.sample[index]) if not spelling.is_missing(cell, options)}
    if options.is_text(name) or options.is_category(name) or not all(map(plain.fullmatch, distinct)):
        return False
    # A few cells, of which some would merge as numbers, are codes.
    return len(distinct) > 100 or len({spelling.as_number(cell, mark) for cell in distinct}) == len(distinct)


def _read_cells(text: _Text, wanted: list[int], plain: list[int], mark: str, options: ReadOptions) -> pd.DataFrame:
    """At least the wanted columns: the plain ones as floats where all their cells allow it, and the others as text."""
    numbers = set(plain)
    gaps = [*spelling.MISSING, *spelling.MISSING_NUMBER, *options.na_values]
    settings: dict[str, Any] = {
        "decimal": mark,
        "na_values": {index: gaps if index in numbers else [""] for index in wanted},
    }
    words: dict[int, Any] = {index: str for index in wanted if index not in numbers}
    # Leaving columns out costs a pass of our own, as pandas then no longer counts each line's cells.
    is_narrowed = len(text.names) > len(wanted) + 10
    if is_narrowed:
        settings["usecols"] = wanted
    else:
        words |= dict.fromkeys(set(range(len(text.names))) - set(wanted), "S1")  # the cheapest type
    try:
        try:
            table = _parse(text, dtype=words | dict.fromkeys(plain, np.float64), **settings)
        except ValueError:  # a word among the numbers; parsing in one piece gives each column a single type
            table = _parse(text, dtype=words, low_memory=False, skipinitialspace=True, **settings)
        if again := [index for index in plain if _lost_something(table[index], text.sample[index])]:
            reread = _parse(text, dtype=str, usecols=again, na_values=[""], low_memory=False, skipinitialspace=True)
            table[again] = reread
    except (ValueError, OverflowError) as error:
        if plain or is_narrowed:
            return _read_cells(text, list(range(len(text.names))), [], ".", options)
        with recorded(quiet=True):  # an open quote also makes its line look short
            _check_lines(text, options)
        raise DataError(f"It cannot be parsed ({error}). Look for a quote that is never closed.") from error
    return table


def _parse(text: _Text, **settings: Any) -> pd.DataFrame:
    stream = io.BytesIO(text.content)
    stream.seek(text.start)
    # Skipping padding slows the parser by a third, so it is done only where some is seen.
    padded = text.separator == " " or f"{text.separator} ".encode() in text.content[: text.start + 65536]
    table = pd.read_csv(
        text.path or stream,
        skiprows=1 if text.path else 0,
        compression=None,
        sep=text.separator,
        names=range(len(text.names)),
        index_col=False if "usecols" in settings else None,
        keep_default_na=False,
        skip_blank_lines=False,
        **{"skipinitialspace": padded} | settings,
    )
    if not isinstance(table.index, pd.RangeIndex):
        raise pd.errors.ParserError("a line has more cells than the header")
    table.index = pd.RangeIndex(text.above + 1, text.above + 1 + len(table), name="line")
    return table


def _lost_something(column: pd.Series, sample: Sequence[str]) -> bool:
    """Whether a column that began as plain numbers may go on to hold words, long ids or leading zeros."""
    if column.dtype.kind not in "fi":
        return True
    values = column.to_numpy()
    if max(np.fmax.reduce(values), -float(np.fmin.reduce(values))) >= cells.EXACT_FLOATS:
        return True
    numbers = (cell for cell in sample if cell[-1:].isdigit())
    first = next(numbers, "")
    are_codes = (
        len(first) > 2 and first.isdigit() and all(len(cell) == len(first) and cell.isdigit() for cell in numbers)
    )
    return are_codes and bool((values < 10.0 ** (len(first) - 1)).any())  # codes of one length, then a shorter number


def _may_be_ragged(text: _Text, table: pd.DataFrame) -> bool:
    """Cheap counts that spare most files the pass line by line."""
    content = text.content
    separator = text.separator.encode()
    width = len(text.names)
    has_quotes = content.find(b'"', text.start) >= 0
    is_narrowed = table.shape[1] < width
    if has_quotes and (is_narrowed or dialect.count_lines(content, text.start) != len(table)):
        return True
    if is_narrowed:
        lines = itertools.islice(io.BytesIO(content), text.above, None)
        return {line.count(separator) for line in lines} != {width - 1}
    last = table.iloc[:, -1]
    has_gaps = last.hasnans or isinstance(last.iloc[0], bytes)  # an unused column does not show its gaps
    return has_gaps and content.count(separator, text.start) != len(table) * (width - 1)


def _check_lines(text: _Text, options: ReadOptions) -> None:
    filled = [[cell for cell in column if not spelling.is_missing(cell, options)] for column in text.sample[:50]]
    numeric = [index for index, column in enumerate(filled) if column and all(map(spelling.marks, column))]
    dialect.check_lines(
        text.content, text.name, text.separator, text.above, text.named, len(text.names), numeric, options
    )
