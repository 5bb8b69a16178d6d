"""Parquet folders that stay on disk, and are summed by Dask."""

import contextlib
import hashlib
import importlib
import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from drtl_jax.data.columns import frames
from drtl_jax.data.files import arrow
from drtl_jax.data.files.options import extra_reader
from drtl_jax.engine.features import refused_on_dask
from drtl_jax.errors import DataError, about

MOST_CELLS = 100_000_000  # of the columns in use; a folder with more is not read into memory
_NEED_ROWS = [
    "report",
    "describe",
    "shift_by",
    "diagnostics",
    "sensitivity",
    "shift",
    "outcome_shift",
    "shifted_covariate",
]


def stays_on_disk(path: str, scheduler: str | None, in_use: Callable[[str], bool]) -> bool:
    folder = Path(path).expanduser()
    if not folder.is_dir() or scheduler is not None:
        return folder.is_dir()
    parquet = extra_reader("pyarrow.parquet", "Parquet folders")
    files = arrow.parquet_files(folder)
    with contextlib.suppress(OSError, ValueError):  # the reader will say what is wrong
        footers = map(parquet.read_metadata, files)
        return bool(sum(footer.num_rows * sum(map(in_use, footer.schema.names)) for footer in footers) > MOST_CELLS)
    return False


def _module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise DataError("A folder that stays on disk needs Dask. Install drtl-jax with its cluster extra.") from error


def opened(path: str) -> tuple[Any, str]:
    """A Dask frame, and a checksum of its files' names and sizes."""
    folder = Path(path).expanduser().resolve()
    dask_frames = _module("dask.dataframe")
    files = arrow.parquet_files(folder)
    listing = "".join(f"{file.stat().st_size}  {file.relative_to(folder).as_posix()}\n" for file in files)
    with about(f"{path}: "):
        return arrow.as_partitions(folder, dask_frames), hashlib.sha256(os.fsencode(listing)).hexdigest()


def cluster(scheduler: str | None, data: Sequence[Any]) -> contextlib.AbstractContextManager[Any]:
    if scheduler is not None and not any(map(frames.is_dask, data)):
        raise DataError("--scheduler is for a folder of Parquet files. Give one, or leave it out.")
    if scheduler in (None, "local"):
        return contextlib.nullcontext()
    try:
        client: contextlib.AbstractContextManager[Any] = _module("distributed").Client(scheduler, timeout=15)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {scheduler}. Check the address, or give 'local'.") from error
    return client


def check_flags(arguments: Namespace, data: Sequence[Any]) -> None:
    """Refuse before the fit what would be refused after it."""
    if any(map(frames.is_dask, data)):
        for name in (name for name in _NEED_ROWS if getattr(arguments, name)):
            raise refused_on_dask("--" + name.replace("_", "-"))
        if arguments.bootstrap_weights not in (None, "multiplier"):
            raise refused_on_dask("A bootstrap that refits", "Use --bootstrap-weights multiplier")
