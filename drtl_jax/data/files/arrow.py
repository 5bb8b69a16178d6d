"""Parquet files and folders, and Feather files."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from drtl_jax.data.files import archives, cells, columns
from drtl_jax.data.files.guards import library_call
from drtl_jax.data.files.options import ReadOptions, extra_reader
from drtl_jax.errors import DataError

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_MOST_PARTITION_ROWS = 2_000_000
_BATCH_ROWS = 1024
_MOST_EXPANSION = 100  # a large file may unpack to this many times its size, whatever the limit in bytes
_MOST_RESPELT = 10_000  # distinct float32 values of a partition; more are measurements, and slow to respell


def read_parquet(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    pyarrow = extra_reader("pyarrow", "Parquet files")
    parquet = extra_reader("pyarrow.parquet", "Parquet files")
    with library_call():
        file = parquet.ParquetFile(pyarrow.BufferReader(content))
        schema = file.schema_arrow
    batches = functools.partial(file.iter_batches, _BATCH_ROWS)
    _check_size(schema, file.metadata.num_rows, batches, len(content), options)
    return _frame(schema, file.read, options)


def read_feather(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    pyarrow = extra_reader("pyarrow", "Feather files")
    feather = extra_reader("pyarrow.feather", "Feather files")
    datasets = extra_reader("pyarrow.dataset", "Feather files")

    def read(columns: list[str] | None) -> Any:
        return feather.read_table(pyarrow.BufferReader(content), columns=columns or None)

    def batches(columns: list[str]) -> Iterator[Any]:
        wanted = pyarrow.ipc.IpcReadOptions(
            included_fields=[position for position, name in enumerate(schema.names) if name in columns]
        )
        file = pyarrow.ipc.open_file(content, options=wanted)
        return map(file.get_batch, range(file.num_record_batches))

    if content.startswith(b"FEA1"):  # the first version is never compressed
        with library_call():
            schema = read(None).schema
        return _frame(schema, read, options)
    with library_call():
        schema = pyarrow.ipc.open_file(content).schema
        # As a data set of no columns, the file is counted without being unpacked.
        layout = datasets.IpcFileFormat()
        fragment = layout.make_fragment(pyarrow.py_buffer(content))
        rows = datasets.FileSystemDataset([fragment], pyarrow.schema([]), layout).count_rows()
    _check_size(schema, rows, batches, len(content), options)
    return _frame(schema, read, options)


def read_folder(folder: Path, options: ReadOptions) -> pd.DataFrame:
    parts = as_dataset(folder)
    with library_call():
        rows = parts.count_rows()
    batches = functools.partial(parts.to_batches, batch_size=_BATCH_ROWS, batch_readahead=1, use_threads=False)
    _check_size(parts.schema, rows, batches, sum(Path(file).stat().st_size for file in parts.files), options)
    return _frame(parts.schema, lambda columns: _with_merged_levels(parts.to_table(columns)), options)


def _with_merged_levels(table: Any) -> Any:
    """Where files list different levels, Arrow would order them by the file in which each first appears."""
    pyarrow = extra_reader("pyarrow", "Parquet folders")
    for position, field in enumerate(table.schema):
        if pyarrow.types.is_dictionary(field.type) and (chunks := table.column(position).chunks):
            levels = columns.merged_levels([chunk.dictionary.to_pylist() for chunk in chunks])
            # A first chunk without rows sets the order.
            first = pyarrow.DictionaryArray.from_arrays(
                chunks[0].indices[:0], pyarrow.array(levels, field.type.value_type), ordered=field.type.ordered
            )
            table = table.set_column(position, field, pyarrow.chunked_array([first, *chunks]))
    return table


def _check_size(schema: Any, rows: int, batches: Callable[..., Any], stored_bytes: int, options: ReadOptions) -> None:
    """Hold the columns in use to the limit, before they are unpacked as a whole."""
    types = extra_reader("pyarrow", "Parquet and Feather files").types
    limit = max(archives.MOST_BYTES, _MOST_EXPANSION * stored_bytes)
    used = set(columns.in_use(schema.names, options))
    size = 8 * rows * max(len(used), 1)
    # A file does not state the full size of text or lists: a repeated cell is stored once. So they are measured.
    sized = {field.name for field in schema if types.is_primitive(field.type) or types.is_dictionary(field.type)}
    if used - sized and size <= limit:
        with library_call():
            for batch in batches(columns=sorted(used - sized)):
                if (size := size + batch.nbytes) > limit:
                    break
    if size > limit:
        raise DataError(
            f"It unpacks to more than the limit of {limit / 1e9:.3g} GB. If it really is that large, save it as CSV "
            "or as uncompressed Feather: plain files have no such limit."
        )


def as_dataset(folder: Path) -> Any:
    """One table in many files. A subfolder named `site=north` gives its rows that column."""
    pyarrow = extra_reader("pyarrow", "Parquet folders")
    datasets = extra_reader("pyarrow.dataset", "Parquet folders")
    paths = parquet_files(folder)
    files = [file.as_posix() for file in paths]
    with library_call():
        schemas = [part.physical_schema for part in datasets.dataset(files, format="parquet").get_fragments()]
    for file, schema in zip(files, schemas, strict=True):
        if set(schema.names) != set(schemas[0].names):
            raise DataError(f"Its files {files[0]} and {file} have different columns. Give one file, or move one out.")
    spellings: dict[str, list[str]] = {}
    for subfolder in (part for file in paths for part in file.relative_to(folder).parent.parts if "=" in part):
        name, value = map(unquote, subfolder.split("=", 1))
        spellings.setdefault(name, []).extend([] if value == _NO_VALUE else [value])
    with library_call("Export its files again, with the same column types."):
        # The first file's types need not fit the rest: a column may be empty there.
        stored = pyarrow.unify_schemas(schemas, promote_options="permissive")
        keys = pyarrow.schema({name: partition_values(name, values, stored).type for name, values in spellings.items()})
        layout = {"partitioning": datasets.partitioning(keys, flavor="hive"), "partition_base_dir": folder.as_posix()}
        schema = pyarrow.unify_schemas([stored, keys], promote_options="permissive")
        return datasets.dataset(files, schema, format="parquet", **layout)


def partition_values(name: str, spellings: Sequence[str], schema: Any) -> Any:
    """The values that subfolders spell, as an Arrow array: of the type that the files state, or else that fits all."""
    pyarrow = extra_reader("pyarrow", "Parquet folders")
    text = pyarrow.array(spellings, pyarrow.string())
    # pandas describes a partition column in each file, and Polars stores it there. Spark and Hive do neither.
    stated = {column["name"]: column for column in (schema.pandas_metadata or {}).get("columns", [])}.get(name, {})
    kind = stated.get("pandas_type", "")
    numpy_type = stated.get("numpy_type", "")
    candidates = [pyarrow.int64(), pyarrow.float64(), pyarrow.bool_()]
    if name in schema.names and not pyarrow.types.is_dictionary(schema.field(name).type):
        candidates = [schema.field(name).type]
    elif unit := re.fullmatch(r"timedelta64\[(\w+)\]", numpy_type):
        return text.cast(pyarrow.int64()).cast(pyarrow.duration(unit[1]))
    elif kind == "unicode" or numpy_type in ("str", "string"):
        candidates = []
    elif kind in ("date", "datetime"):
        candidates = [pyarrow.date32() if kind == "date" else pyarrow.timestamp("us")]
    elif any(re.fullmatch("-?[0-9]{16,}", value) for value in spellings):  # floats would merge long ids
        candidates = [pyarrow.int64()]
    for candidate in candidates:
        with contextlib.suppress(ValueError, NotImplementedError):
            return text.cast(candidate)
    return text


def as_partitions(folder: Path, dask_frames: Any) -> Any:
    """The same table as a Dask frame: a partition for each file, or for each row group of a large one."""
    import dask

    whole = as_dataset(folder)
    pieces = list[Any]()
    with library_call():
        for file in whole.get_fragments():
            pieces += file.split_by_row_group() if file.metadata.num_rows > _MOST_PARTITION_ROWS else [file]
    names = [name for name in whole.schema.names if not _UNNAMED_INDEX.fullmatch(name)]
    empty = whole.schema.empty_table().select(names).to_pandas(ignore_metadata=True)
    # By default Dask makes text of every column of objects: decimals, dates, and booleans with a gap.
    with dask.config.set({"dataframe.convert-string": False}):
        return dask_frames.from_map(_piece, pieces, schema=whole.schema, meta=empty, enforce_metadata=False)


def _piece(fragment: Any, schema: Any, columns: list[str] | None = None) -> pd.DataFrame:
    with library_call():
        table = fragment.to_table(schema, columns).to_pandas(ignore_metadata=True, types_mapper=_exact_integers)
    return pd.DataFrame({name: _as_in_memory(column) for name, column in table.items()}, table.index, copy=False)


def _as_in_memory(column: pd.Series) -> pd.Series:
    """A partition's numbers, in the types that `columns.tidied` gives those of a whole file."""
    if column.dtype == np.float32 and column.nunique() > _MOST_RESPELT:
        return column
    column = columns.plain(column)
    if column.dtype.kind != "f":
        return column
    with np.errstate(invalid="ignore"):  # infinities are reported by the fit
        return pd.Series(cells.whole_if_possible(column.to_numpy()), column.index, copy=False)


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
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        stored = schema.names
    names = sorted((name for name in stored if not _UNNAMED_INDEX.fullmatch(name)), key=lambda name: name not in index)
    used = columns.in_use(names, options)
    with library_call():
        arrow_table = read(columns=None if len(used) == len(stored) else used)
        table = arrow_table.to_pandas(ignore_metadata=True, types_mapper=_exact_integers)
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
