"""Spreadsheets, Parquet, and the files of SAS, Stata and SPSS."""

import io
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.files import cells
from drtl_jax.data.files.options import ReadOptions, extra_reader, option
from drtl_jax.data.files.xport import read_xport
from drtl_jax.errors import DataError, listed


def read_excel(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    extra_reader("openpyxl", "xlsx files")
    with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
        names, sheet = book.sheet_names, options.sheet
        if sheet is not None and sheet not in names:
            if not (str(sheet).isdigit() and 1 <= int(sheet) <= len(names)):
                raise DataError(f"It has no sheet '{sheet}'. Choose from {listed(names)}, or count from 1.")
            sheet = names[int(sheet) - 1]
        grids = pd.read_excel(
            book, names if sheet is None else [sheet], header=None, dtype=object, keep_default_na=False
        )
    tables = {title: grid for title, grid in grids.items() if min(grid.shape) > 1 or len(grids) == 1}
    if len(tables) != 1:
        raise DataError(f"It has the sheets {listed(tables or names)}. Choose one with {option('sheet', 'NAME')}.")
    (grid,) = tables.values()
    head = [[cells.clean(str(cell)) for cell in row] for row in grid.head(200 + (options.header_line or 0)).to_numpy()]
    at = cells.find_header(head, options)
    table = grid.set_axis(pd.RangeIndex(1, len(grid) + 1, name="row")).iloc[at + 1 :]
    if table.empty:
        raise DataError("It has no rows under its header. Check that it was saved in full.")
    table = cells.with_header(table.apply(cells.tidy_text, options=options), head[at])
    return cells.check_last_row(cells.typed(table, options, "."))


def read_parquet(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    extra_reader("pyarrow", "Parquet files")
    table = pd.read_parquet(io.BytesIO(content))
    return _tidied(table.reset_index() if any(table.index.names) else table, {}, options)


def read_transport(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    if content.startswith(b"HEADER RECORD*******LIBV8"):
        return _by_readstat("read_xport", "SAS transport version 8 files", content, options)
    return _tidied(_decoded(read_xport(content, "It", None), options), {}, options)


def read_sas(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    return _by_readstat("read_sas7bdat", "SAS files", content, options)


def read_spss(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    return _by_readstat("read_sav", "SPSS files", content, options)


def read_stata(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    # pandas's own labelling refuses two codes with one label.
    with pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as reader:
        table, sets = reader.read(), reader.value_labels()
        labels = {column: sets[own] for column, own in zip(table, reader._lbllist, strict=True) if own in sets}
    return _tidied(table, labels, options)


def _by_readstat(function: str, kind: str, content: bytes, options: ReadOptions) -> pd.DataFrame:
    read = getattr(extra_reader("pyreadstat", kind), function)
    with tempfile.TemporaryDirectory() as folder:  # the content may have come from a gzip file
        (path := Path(folder) / "data").write_bytes(content)
        table, about = read(str(path), encoding=options.encoding)
    return _tidied(table, about.variable_value_labels, options)


def _decoded(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """A transport file does not name its encoding."""

    def decode(cell: Any) -> Any:
        try:
            return cell.decode(options.encoding or "utf-8") if isinstance(cell, bytes) else cell
        except UnicodeDecodeError as error:
            raise DataError(
                f"Its text {cell!r} is not UTF-8. Name its encoding with {option('encoding', 'cp1252')}."
            ) from error

    return table.apply(lambda column: column.map(decode) if column.dtype == object else column)


def _tidied(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], options: ReadOptions) -> pd.DataFrame:
    table = table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))
    columns = []
    for name, column in table.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
            column = pd.Series(cells.without_codes(column.to_numpy(), options), column.index, name=name)
        if name in labels and not options.codes:
            column = _labelled(column, labels[name], options)
        if pd.api.types.is_object_dtype(column) or isinstance(column.dtype, pd.StringDtype):
            column = cells.tidy_text(column, options).infer_objects()
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
            values = column.to_numpy(float if column.dtype.kind == "f" else np.int64)
            column = pd.Series(cells.whole_if_possible(values), column.index)
        columns.append(column)
    return pd.concat(columns, axis=1).set_axis([cells.clean(str(name)) for name in table], axis=1)


def _labelled(column: pd.Series, labels: Mapping[Any, str], options: ReadOptions) -> pd.Series:
    """Labels in place of codes, so that two files match by meaning whatever their codes."""
    named = column.map({code: cells.clean(label) for code, label in labels.items()})
    gone = named.isin([*cells.MISSING, *options.na_values])
    column, named = column.mask(gone), named.mask(gone)
    if named.isna().all():
        return column
    unlabelled = column.notna() & named.isna()
    if not unlabelled.any() and options.in_code_order(str(column.name)):
        return named.astype(pd.CategoricalDtype(named[column.sort_values().index].dropna().unique(), ordered=True))
    if not unlabelled.any():
        return named.astype(object)
    if options.in_use(str(column.name)):
        row = named.first_valid_index()
        raise DataError(
            f"In column '{column.name}', row {row} holds {column[row]}, labelled '{named[row]}', while other values "
            f"such as {column[unlabelled].iloc[0]} have no label. If that label means missing, say so with "
            f"{option('na_values', 'LABEL')}; to use the numbers as they are, pass {option('codes', '')}."
        )
    return column
