"""Parquet files and folders, and Feather files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from drtl_jax.data.files import columns
from drtl_jax.data.files.guards import library_call
from drtl_jax.data.files.options import ReadOptions, extra_reader
from drtl_jax.errors import DataError

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_MOST_PARTITION_ROWS = 2_000_000


def read_parquet(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    pyarrow = extra_reader("pyarrow", "Parquet files")
    parquet = extra_reader("pyarrow.parquet", "Parquet files")
    with library_call():
        file = parquet.ParquetFile(pyarrow.BufferReader(content))
        schema = file.schema_arrow
    return _frame(schema, file.read, options)


def read_feather(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    pyarrow = extra_reader("pyarrow", "Feather files")
    feather = extra_reader("pyarrow.feather", "Feather files")

    def read(columns: list[str] | None) -> Any:
        return feather.read_table(pyarrow.BufferReader(content), columns=columns or None)

    with library_call():
        schema = read(None).schema if content.startswith(b"FEA1") else pyarrow.ipc.open_file(content).schema
    return _frame(schema, read, options)


def read_folder(folder: Path, options: ReadOptions) -> pd.DataFrame:
    parts = as_dataset(folder)
    return _frame(parts.schema, parts.to_table, options)


def as_dataset(folder: Path) -> Any:
    """One table in many files. A subfolder named `site=north` gives its rows that column."""
    pyarrow = extra_reader("pyarrow", "Parquet folders")
    dataset = extra_reader("pyarrow.dataset", "Parquet folders").dataset
    files = [file.as_posix() for file in parquet_files(folder)]
    layout = {"format": "parquet", "partitioning": "hive", "partition_base_dir": folder.as_posix()}
    with library_call():
        parts = dataset(files, **layout)
        schemas = [part.physical_schema for part in parts.get_fragments()]
    for file, schema in zip(files, schemas, strict=True):
        if set(schema.names) != set(schemas[0].names):
            raise DataError(f"Its files {files[0]} and {file} have different columns. Give one file, or move one out.")
    with library_call("Export its files again, with the same column types."):
        # The first file's types need not fit the rest: a column may be empty there.
        schema = pyarrow.unify_schemas([parts.schema, *schemas], promote_options="permissive")
        return dataset(files, schema, **layout)


def as_partitions(folder: Path, dask_frames: Any) -> Any:
    """The same table as a Dask frame: a partition for each file, or for each row group of a large one."""
    whole, pieces = as_dataset(folder), list[Any]()
    with library_call():
        for file in whole.get_fragments():
            pieces += file.split_by_row_group() if file.metadata.num_rows > _MOST_PARTITION_ROWS else [file]
    empty = whole.schema.empty_table().to_pandas(ignore_metadata=True)
    return dask_frames.from_map(_piece, pieces, schema=whole.schema, meta=empty, enforce_metadata=False)


def _piece(fragment: Any, schema: Any, columns: list[str] | None = None) -> pd.DataFrame:
    with library_call():
        return fragment.to_table(schema, columns).to_pandas(ignore_metadata=True)


def parquet_files(folder: Path) -> list[Path]:
    if (folder / "_delta_log").exists():
        raise DataError(f"{folder} is a Delta table, whose files include deleted rows. Export it as plain Parquet.")
    files = []
    for file in sorted(folder.rglob("*"), key=_in_counting_order):
        # Writers keep their notes and unfinished work under such names.
        hidden = any(part.startswith((".", "_")) and "=" not in part for part in file.relative_to(folder).parts)
        if file.is_file() and not hidden:
            with file.open("rb") as stream:
                if file.suffix == ".parquet" or stream.read(4) == b"PAR1":
                    files.append(file)
    if not files:
        raise DataError(f"{folder} is a folder with no Parquet files. Give the path of a data file.")
    return files


def _in_counting_order(file: Path) -> str:
    """Put part-2 before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.as_posix())


def _frame(schema: Any, read: Callable[..., Any], options: ReadOptions) -> pd.DataFrame:
    # pandas's index is a column if it has a name. One that only counts is described, not stored.
    with library_call():
        index, stored = (schema.pandas_metadata or {}).get("index_columns", []), schema.names
    names = sorted((name for name in stored if not _UNNAMED_INDEX.fullmatch(name)), key=lambda name: name not in index)
    used = columns.in_use(names, options)
    with library_call():
        found = read(columns=None if len(used) == len(stored) else used)
        table = found.to_pandas(ignore_metadata=True, types_mapper=_exact_integers)
    for counter in index:
        if isinstance(counter, dict) and counter["name"] is not None and str(counter["name"]) not in names:
            counts = range(counter["start"], counter["stop"], counter["step"])
            if len(counts) == len(table):
                names.insert(0, str(counter["name"]))
                table[names[0]] = counts
    return columns.tidied(table, names, {}, options)


def _exact_integers(arrow_type: Any) -> Any:
    """By default, integers with gaps would pass through floats."""
    return {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}.get(str(arrow_type))
