"""CSV and its relatives. pandas parses; this works out the encoding, separator, header and decimal mark."""

import codecs
import csv
import io
import itertools
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from drtl_jax.data.files import cells
from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.errors import DataError, warn

_SEPARATORS = "\t;|, "  # where two fit equally, the earlier is the likelier: commas also occur inside numbers
_HEAD_ROWS = 100
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}


def read_delimited(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    """The table, indexed by line."""
    original, content = content, _as_utf8(content, name, options.encoding)
    unchanged = content == original and os.path.isfile(name) and os.path.getsize(name) == len(content)
    hint = re.match(rb'"?sep=([ -~\t])"?[\r\n]', content)  # Excel's way of naming the separator
    separator = options.separator or (hint[1].decode() if hint else _find_separator(content))
    head, ends = zip(
        *itertools.islice(_records(content, separator), _HEAD_ROWS + (options.header_line or 0)), strict=True
    )
    at = cells.find_header(head, options)
    header, body = list(head[at]), [row for row in head[at + 1 :] if any(row)]
    if not body:
        raise DataError("It has no rows under its header. Check that it was saved in full.")
    start = next(itertools.islice(re.finditer(rb"\r\n|\r|\n", content), ends[at] - 1, None)).end()
    width = max(len(header), Counter(map(len, body)).most_common(1)[0][0])
    if any(cell for row in body if len(row) == width for cell in row[len(header) :]):
        _check_row_names(name, body, len(header), width, separator, quoted=content.startswith(b'"', start))
        header.insert(0, "")

    padded = separator == " " or f"{separator} ".encode() in content[: start + 65536]
    has_quotes = b'"' in content

    def parse(**settings: Any) -> pd.DataFrame:
        # Given a path, pandas can parse on several cores.
        path = os.path.abspath(name) if unchanged and ends[at] == 1 and not name.lower().endswith(".gz") else None
        # Skipping padding slows the parser by a third. Any that is met later sends the file to the careful path.
        settings["skipinitialspace"] = "dtype" in settings or padded
        settings["na_values"] = [*cells.MISSING, *options.na_values]
        table = _parse(content, path, start, separator, width, ends[at], settings)
        for column, values in table.items():
            if not pd.api.types.is_numeric_dtype(values):
                if has_quotes:
                    _check_quotes(values, separator, width)
                table[column] = cells.tidy_text(values, options)
        return cells.with_header(table, header)

    # Semicolons suggest a locale in which 1.234 may be a thousand, so there nothing is assumed.
    default_mark = None if separator == ";" else "."
    proven = cells.proven_marks(cell for row in body for cell in row)
    mark = options.decimal or (proven.pop() if len(proven) == 1 else None if proven else default_mark)
    if mark == "." and not options.decimal:
        _check_thousands(header, body, options)
    table = parse(decimal=mark) if mark not in (None, separator) and not options.text else None
    if table is None or any(_needs_care(column) for _, column in table.items()):
        default_mark = None if _commas_in_numbers(body) else default_mark
        table = cells.typed(parse(dtype=object), options, default_mark, dots=separator == ",")
    elif options.na_values or table.index[-1] - ends[at] != len(table) or content.endswith((b"\n\n", b"\n\r\n")):
        table = table.apply(_restored, options=options)
    if table.iloc[:, -1].hasnans:
        _warn_of_short_lines(content, start, name, separator, len(header), ends[at])
    return cells.check_last_row(table)


def _check_row_names(name: str, body: list[list[str]], header: int, width: int, separator: str, quoted: bool) -> None:
    """R's write.table gives its row names no heading. Any other short header would shift every column."""
    if width > header + 1 or len({row[0] for row in body}) < len(body) or not (quoted or separator in "\t "):
        raise DataError(
            f"Its header has {header} cells and its rows have {width}. Name every column; if decimal commas clash "
            f"with the separator, save it with semicolons; or set {option('separator', ';')} or "
            f"{option('header_line', 'N')}."
        )
    if not quoted:
        warn(f"The header of {name} is one cell short, so its first column is taken for row names. Check that it is.")


def _check_thousands(header: list[str], body: list[list[str]], options: ReadOptions) -> None:
    """No program writes 950 beside 2.150 for a decimal: it would write 950.000, or 2.15."""
    for name, column in zip(header, itertools.zip_longest(*body, fillvalue=""), strict=False):
        pointed = [cell for cell in column if "." in cell and cells.marks(cell)]
        padded = next((cell for cell in pointed if cell.endswith("0")), None)
        hundreds = any(len(cell) == 3 and cell.isdigit() for cell in column)
        if padded and hundreds and not cells.proven_marks(pointed) and options.in_use(name):
            raise DataError(
                f"In column '{name}', the point in '{padded}' may separate thousands. Name the decimal mark with "
                f"{option('decimal', '. or ,')}."
            )


def _check_quotes(column: pd.Series, separator: str, width: int) -> None:
    """Two stray quotes, such as ditto marks, would fold the rows between them into one cell."""
    if pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer"):
        for line, cell in column[column.str.contains("\n", regex=False, na=False)].items():
            if any(part.count(separator) >= max(width - 1, 2) for part in cell.splitlines()[1:]):
                raise DataError(f"A quote on line {line} takes in the rows below it. Remove the stray quote.")


def _commas_in_numbers(body: list[list[str]]) -> bool:
    return any("," in cell and cells.marks(cell) for row in body for cell in row)


def _needs_care(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) and (column.isna().all() or cells.looks_numeric(column))


def _restored(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Apply declared codes, and undo empty lines, which turn whole numbers into floats and booleans into objects."""
    if column.dtype.kind not in "fi":
        return column.infer_objects()
    return pd.Series(cells.whole_if_possible(cells.without_codes(column.to_numpy(), options)), column.index)


def _as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    encoding = encoding or next((name for name, marks in _MARKS.items() if content.startswith(marks)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) / 8:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        if encoding is not None:
            content = content.decode(encoding).encode()
        elif not content.isascii():
            content = _utf8_or_windows(content, name)
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"It is not text in the encoding {encoding or 'UTF-8 or Windows-1252'}, nor a format that is known. "
            f"Name its encoding with {option('encoding', 'NAME')}, or save it as UTF-8."
        ) from error
    content = content.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(0)) + 1
        raise DataError(f"It is in no known format, or damaged: line {line} holds a NUL byte. Export it again.")
    if not content or content.isspace():
        raise DataError("It is empty. Check that it was saved in full.")
    return content


def _utf8_or_windows(content: bytes, name: str) -> bytes:
    try:
        content.decode()
    except UnicodeDecodeError as error:
        mostly = content.decode(errors="replace")
        if len(re.findall("[^\0-\x7f]", mostly)) > 2 * mostly.count("\ufffd"):
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(f"It is UTF-8, except on line {line}. Correct that line, or export it again.") from error
        word = re.split(rb"[\s,;\"]", content[error.start : error.start + 20])[0]
        word = re.split(rb"[\s,;\"]", content[max(error.start - 20, 0) : error.start])[-1] + word
        text = content.decode("cp1252")
        warn(
            f"{name} is not UTF-8, and is read as Windows-1252. If '{word.decode('cp1252')}' is misspelt, name "
            f"its encoding with {option('encoding', 'NAME')}."
        )
        return text.encode()
    return content


def _records(content: bytes, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each record's trimmed cells, and the line that it ends on."""
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""), delimiter=separator, skipinitialspace=True
    )
    try:
        for row in reader:
            yield [cells.clean(cell) for cell in row], reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be read ({error}). Look for a quote that is never closed."
        ) from error


def _find_separator(content: bytes) -> str:
    def regularity(separator: str) -> float:
        try:
            widths = [len(row) for row, _ in itertools.islice(_records(content, separator), _HEAD_ROWS) if any(row)]
        except DataError:
            return 0
        width, count = Counter(widths or [1]).most_common(1)[0]
        return (width > 1) * count / len(widths or [1])

    scores = {separator: regularity(separator) for separator in _SEPARATORS}
    best = max(scores[separator] for separator in _SEPARATORS[:-1])
    if best == 0:  # spaces also occur inside names, so they are the last resort
        return " " if scores[" "] > 0.9 else ","
    return next(separator for separator in _SEPARATORS if scores[separator] >= 0.8 * best)


def _parse(
    content: bytes, path: str | None, start: int, separator: str, width: int, above: int, settings: dict[str, Any]
) -> pd.DataFrame:
    stream = io.BytesIO(content)
    stream.seek(start)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # it would cut a long line short
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            table = pd.read_csv(
                path or stream,
                skiprows=1 if path else 0,
                compression=None,
                sep=separator,
                names=range(width),
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                **settings,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        for row, line in _records(content, separator):
            if line > above and len(row) > width:
                raise DataError(
                    f"Line {line} has {len(row)} cells where the others have {width}. Put quotes around a value "
                    f"that holds the separator, or set {option('separator', 'CHARACTER')}."
                ) from error
        raise DataError(f"It cannot be parsed ({error}). Look for a quote that is never closed.") from error
    return table.set_axis(pd.RangeIndex(above + 1, above + 1 + len(table), name="line"))


def _warn_of_short_lines(content: bytes, start: int, name: str, separator: str, width: int, above: int) -> None:
    lines = content.count(b"\n", start) + (not content.endswith(b"\n"))
    if content.count(separator.encode(), start) == lines * (width - 1):
        return
    reader = csv.reader(io.StringIO(content.decode(), newline=""), delimiter=separator, skipinitialspace=True)
    if short := [reader.line_num for row in reader if 1 < len(row) < width and reader.line_num > above and any(row)]:
        warn(
            f"{len(short):,} line(s) of {name} have fewer cells than the header, the first being line {short[0]}. "
            "Their last columns are taken as missing. Check that no cell was lost or shifted."
        )
