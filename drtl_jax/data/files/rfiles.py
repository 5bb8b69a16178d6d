"""R's rds and RData files. rdata parses them, and no R code is run."""

import datetime
import functools
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.files import columns
from drtl_jax.data.files.guards import chosen, decoded, library_call
from drtl_jax.data.files.options import ReadOptions, extra_reader
from drtl_jax.errors import DataError, Kind, warn

_LATIN1, _UTF8 = 4, 8  # flags on a string
_ORIGIN = datetime.datetime(1970, 1, 1)
_NA_MARK = 1954  # the low bits that tell R's NA from other NaNs
_DIFFTIME_UNITS = {"secs": "seconds", "mins": "minutes", "hours": "hours", "days": "days", "weeks": "weeks"}


def read_r(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    parser = extra_reader("rdata", "R files").parser
    is_workspace = content.startswith(b"RD")
    expanders = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": functools.partial(_deferred_text, parser)}
    with library_call("Save the data frame alone, with saveRDS or write.csv."):
        extension = ".rda" if is_workspace else ".rds"
        parsed = parser.parse_data(content, altrep_constructor_dict=expanders, extension=extension)
    native = parsed.extra.encoding or ""
    encoding = options.encoding or (native if native.startswith(("CP", "ISO", "latin")) else "UTF-8")

    # rdata's own conversion reads every object and column, and warns of each class that it does not know.
    objects = _pairs(parsed.object) if is_workspace else {"": parsed.object}
    frames = {
        title: r_object
        for title, r_object in objects.items()
        if "data.frame" in _attribute(r_object, "class", encoding)
    }
    titles = list(frames)
    frame = frames[titles[0 if titles == [""] else chosen(titles, "data frame", options)]]
    names = [title or "" for title in _attribute(frame, "names", encoding)]
    if _kind(frame) != "VEC" or len(names) != len(frame.value):
        raise DataError("Its data frame does not name every column. Name them, and save it again.")

    rows = pd.RangeIndex(_row_count(frame))
    used = set(columns.in_use(names, options))
    read = []
    labels = {}
    variable_labels = {}
    for title, vector in zip(names, frame.value, strict=True):
        if title in used:
            read.append(_column(vector, title, len(rows), encoding))
            variable_labels[title] = " ".join(map(str, filter(None, _attribute(vector, "label", encoding))))
            if (codes := _pairs(vector.attributes).get("labels")) is not None:  # as haven keeps value labels
                words = _attribute(codes, "names", encoding)
                pairs = zip(_values(codes, encoding), words, strict=False) if words else ()
                labels[title] = {code: word for code, word in pairs if word and pd.notna(code)}
    table = pd.concat(read, axis=1) if read else pd.DataFrame(index=rows)
    return columns.tidied(table, names, labels, options, variable_labels)


def _deferred_text(parser: Any, state: Any) -> tuple[Any, list[Any]]:
    """R stores `as.character(numbers)` as the numbers. rdata would spell NA as "nan", and 100000L as "1e+05"."""
    numbers, penalty = state.value
    text, cell = (
        parser.RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)
        for kind in (parser.RObjectType.STR, parser.RObjectType.CHAR)
    )
    values = np.ma.getdata(numbers.value)
    if _kind(numbers) == "REAL":
        values = values.astype(float)
        gaps = np.isnan(values) & (values.view(np.uint64) % 2**32 == _NA_MARK)
        words = [_as_r_spells(value, int(penalty.value[0])) for value in values.tolist()]
    else:
        gaps = np.ma.getmaskarray(numbers.value)
        words = list(map(str, values.tolist()))
    stored = [None if gap else word.encode() for word, gap in zip(words, gaps, strict=True)]
    return text, [parser.RObject(cell, word, attributes=None) for word in stored]


def _as_r_spells(number: float, penalty: int) -> str:
    """To 15 digits, and with an exponent if that saves more characters than the option `scipen`."""
    if not np.isfinite(number):
        return {"inf": "Inf", "-inf": "-Inf", "nan": "NaN"}[str(number)]
    rounded = float(f"{number:.15g}") or 0.0  # R shows no sign on zero
    fixed = f"{number:.0f}" if abs(number) >= 1e15 else np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) - len(scientific) > penalty else fixed


def _column(vector: Any, name: str, rows: int, encoding: str) -> pd.Series:
    classes = _attribute(vector, "class", encoding)
    # Of lubridate's Period, the vector holds only the seconds.
    if _kind(vector) not in ("LGL", "INT", "REAL", "STR") or len(vector.value) != rows or "Period" in classes:
        warn(
            Kind.FILE,
            f"Column '{name}' is a list, matrix or the like, and is left empty. To use it, save it as plain columns.",
        )
        return pd.Series(np.nan, range(rows), name=name)
    column = _values(vector, encoding).rename(name)
    if "factor" in classes:
        levels = _attribute(vector, "levels", encoding)
        declared = [level for level in dict.fromkeys(levels) if level is not None]
        words = column.astype(float).map(dict(enumerate(levels, 1)))
        return words.astype(pd.CategoricalDtype(declared, ordered="ordered" in classes))
    if "integer64" in classes:  # the bits of integers, stored as doubles
        whole = column.to_numpy(float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min), name=name)
    if "Date" in classes:
        return columns.dated(column, "date", "days", _ORIGIN)
    if "POSIXct" in classes:
        return columns.dated(column, "moment", "seconds", _ORIGIN)
    if "difftime" in classes:
        units = "".join(map(str, _attribute(vector, "units", encoding)))
        if units not in _DIFFTIME_UNITS:
            raise DataError(
                f"Column '{name}' is a difftime in the unknown unit '{units}'. Save it as a number of days."
            )
        return columns.dated(column, "duration", _DIFFTIME_UNITS[units], _ORIGIN)
    if {"Duration", "Interval", "ITime"} & set(classes):  # of lubridate and data.table
        return columns.dated(column, "duration", "seconds", _ORIGIN)
    if "haven_labelled_spss" in classes:  # SPSS's own missing codes
        column = column.mask(column.isin(_attribute(vector, "na_values", encoding)))
        if bounds := _attribute(vector, "na_range", encoding):
            column = column.mask(column.astype(float).between(*bounds))
    return column


def _values(vector: Any, encoding: str) -> pd.Series:
    if _kind(vector) == "STR":
        return pd.Series([_text(cell, encoding) for cell in vector.value], dtype=object)
    if _kind(vector) not in ("LGL", "INT", "REAL"):
        return pd.Series([], dtype=object)
    values = np.ma.getdata(vector.value)
    gaps = np.ma.getmaskarray(vector.value)
    if _kind(vector) == "REAL":
        return pd.Series(values.astype(float))
    return pd.Series(values.astype(np.int64)).astype("boolean" if _kind(vector) == "LGL" else float).mask(gaps)


def _text(cell: Any, encoding: str) -> str | None:
    if cell.value is None:
        return None
    return decoded(cell.value, "latin-1" if cell.info.gp & _LATIN1 else "UTF-8" if cell.info.gp & _UTF8 else encoding)


def _row_count(frame: Any) -> int:
    row_names = _pairs(frame.attributes).get("row.names")
    if row_names is None:
        return len(frame.value[0].value) if frame.value else 0
    is_count = _kind(row_names) == "INT" and len(row_names.value) == 2 and np.ma.is_masked(row_names.value[0])
    return abs(int(row_names.value[1])) if is_count else len(row_names.value)


def _attribute(r_object: Any, name: str, encoding: str) -> list[Any]:
    vector = _pairs(r_object.attributes).get(name)
    return [] if vector is None else _values(vector, encoding).tolist()


def _pairs(link: Any) -> dict[str, Any]:
    """R keeps attributes, and a workspace's objects, in a linked list of named values."""
    by_name = {}
    while link is not None and _kind(link) == "LIST":
        tag, (value, link) = link.tag, link.value
        if tag is not None:
            symbol = tag.referenced_object or tag
            by_name[symbol.value.value.decode(errors="replace")] = value
    return by_name


def _kind(r_object: Any) -> str:
    return r_object.info.type.name
