"""A text file's encoding and separator, and the checks that go through it line by line."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.data.files.spelling import is_missing, marks
from drtl_jax.errors import DataError, Kind, warn

MOST_COLUMNS = 100_000
LONGEST_LINE = 10_000_000
_SAMPLE_CELLS = 200_000
_SEPARATORS = "\t;|, "  # where two fit equally, the earlier is the likelier: commas also occur inside numbers
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}


def as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    encoding = encoding or next((name for name, starts in _MARKS.items() if content.startswith(starts)), None)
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
    _check_line_lengths(content)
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
            Kind.FILE,
            f"{name} is not UTF-8, and is read as Windows-1252. If '{word.decode('cp1252')}' is misspelt, name "
            f"its encoding with {option('encoding', 'NAME')}.",
        )
        return text.encode()
    return content


def _check_line_lengths(content: bytes) -> None:
    start = 0
    while (end := start + LONGEST_LINE + 1) <= len(content):
        start = content.rfind(b"\n", start, end) + 1 or content.rfind(b"\r", start, end) + 1
        if not start:
            raise DataError(
                f"It has a line longer than the limit of {LONGEST_LINE:,} bytes. Save it with one row on each line, "
                f"and at most {MOST_COLUMNS:,} columns."
            )


def records(content: bytes, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each record's cells, and the line that it ends on."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield row, reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be read ({error}). Look for a quote that is never closed."
        ) from error


def first_records(content: bytes, separator: str, most: int, least: int = 0) -> list[tuple[list[str], int]]:
    """A sample to make guesses from: `most` records, or fewer of a wide file, after the first `least`."""
    sample = []
    cells = 0
    for row, line in records(content, separator):
        sample.append((row, line))
        if len(sample) > least:
            cells += len(row)
        if len(sample) >= least + most or cells > _SAMPLE_CELLS or len(row) > MOST_COLUMNS:
            break
    return sample


def find_separator(content: bytes) -> str:
    if hint := re.match(rb'"?sep=([ -!#-~\t])"?[\r\n]', content):  # Excel's way of naming it
        return hint[1].decode()

    scores = {}
    widths = {}
    for separator in _SEPARATORS:
        scores[separator], widths[separator] = _regularity(content, separator)
    best = max(_SEPARATORS[:-1], key=lambda separator: (scores[separator], widths[separator]))
    if scores[best] == 0:  # spaces also occur inside names, so they are the last resort
        return " " if scores[" "] > 0.9 else ","
    # In a file of few lines, a character that each line holds once looks as regular as the true separator.
    likely = [separator for separator in _SEPARATORS if scores[separator] >= 0.8 * scores[best]]
    return next(separator for separator in likely if 3 * widths[separator] > widths[best])


def _regularity(content: bytes, separator: str) -> tuple[float, int]:
    """The share of the first lines that have the usual number of cells, and that number."""
    try:
        widths = [len(row) for row, _ in first_records(content, separator, 100) if any(map(str.strip, row))]
    except DataError:
        return 0, 1
    width, count = Counter(widths or [1]).most_common(1)[0]
    return (width > 1) * count / len(widths or [1]), width


def count_lines(content: bytes, start: int) -> int:
    ending = b"\n" if b"\n" in content else b"\r"
    return content.count(ending, start) + (not content.endswith(ending))


def check_lines(
    content: bytes,
    name: str,
    separator: str,
    above: int,
    named: int,
    width: int,
    numeric: list[int],
    options: ReadOptions,
) -> None:
    """Refuse long lines and stray quotes, and warn of short lines.

    The data follow `above` lines. Of their `width` columns, `named` have a name, and the `numeric` hold numbers.
    """
    short = []
    previous = above
    for row, line in records(content, separator):
        if line <= above:
            continue
        if len(row) > width:
            raise DataError(
                f"Line {line} has {len(row):,} cells where the others have {width}. Put quotes around a value "
                f"that holds the separator, or set {option('separator', 'CHARACTER')}."
            )
        if 1 < len(row) < named and any(row):
            short.append(line)
        if line > previous + 1 and _folds_rows(row, separator, named, numeric, options):
            stray = f"A quote on line {previous + 1} takes in the rows below it. Remove the stray quote"
            if numeric and options.separator is None:
                raise DataError(f"{stray}. If the quotes are right, confirm the {option('separator', 'CHARACTER')}.")
            warn(Kind.FILE, f"{stray}, unless they are one cell of {name}.")
        previous = line
    if short:
        warn(
            Kind.FILE,
            f"{len(short):,} line(s) of {name} have fewer cells than the header, the first being line {short[0]}. "
            "Their last columns are taken as missing. Check that no cell was lost or shifted.",
        )


def _folds_rows(row: list[str], separator: str, width: int, numeric: list[int], options: ReadOptions) -> bool:
    """Two stray quotes, such as ditto marks, fold rows into one cell. Unlike a note's lines, those hold numbers."""
    for cell in row:
        for line in cell.splitlines()[1:]:
            parts = [part.strip() for part in line.split(separator)]
            fits = all(
                marks(parts[index]) or is_missing(parts[index], options) for index in numeric if index < len(parts)
            )
            if len(parts) >= max(width, 3) and fits:
                return True
    return False
