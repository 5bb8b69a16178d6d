"""The files of SAS, Stata and SPSS."""

import datetime
import io
import tempfile
from pathlib import Path

import pandas as pd

from drtl_jax.data.files import columns, xport
from drtl_jax.data.files.guards import chosen, library_call
from drtl_jax.data.files.options import ReadOptions, extra_reader

_SAS_ORIGIN, _SPSS_ORIGIN = datetime.datetime(1960, 1, 1), datetime.datetime(1582, 10, 14)


def read_transport(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    if len(sets := xport.data_sets(content)) > 1:
        _, content = sets[chosen([title for title, _ in sets], "data set", options)]
    if content.startswith(b"HEADER RECORD*******LIBV8"):
        return _by_readstat("read_xport", "SAS transport version 8 files", content, options)
    fields = xport.fields(content, "It")
    names = [field.name for field in fields]
    used = set(columns.in_use(names, options))
    read = [
        columns.dated(field.values(options.encoding or "UTF-8"), field.display, _SAS_ORIGIN)
        for field in fields
        if field.name in used
    ]
    table = pd.concat(read, axis=1) if read else pd.DataFrame(index=range(len(fields[0].stored)))
    return columns.tidied(table, names, {}, options)


def read_sas(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    return _by_readstat("read_sas7bdat", "SAS files", content, options)


def read_spss(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    return _by_readstat("read_sav", "SPSS files", content, options)


def read_portable(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    return _by_readstat("read_por", "SPSS portable files", content, options)


def read_stata(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    # pandas's own labelling refuses two codes with one label.
    with pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as reader:
        with library_call():
            names = list(reader.variable_labels())
        label_sets = dict(zip(names, reader._lbllist, strict=False))
        used = columns.in_use(names, options)
        with library_call():
            table = reader.read(columns=used or names[:1], convert_dates=bool(used))
            sets = reader.value_labels()
    labels = {column: sets[own] for column, own in label_sets.items() if own in sets}
    return columns.tidied(table, names, labels, options)


def _by_readstat(function: str, kind: str, content: bytes, options: ReadOptions) -> pd.DataFrame:
    read = getattr(extra_reader("pyreadstat", kind), function)
    settings: dict[str, object] = {} if function == "read_por" else {"encoding": options.encoding}
    with tempfile.TemporaryDirectory() as folder:  # the content may have come from an archive
        (path := Path(folder) / "data").write_bytes(content)
        with library_call():
            _, about = read(str(path), metadataonly=True, **settings)
        names = about.column_names
        used = columns.in_use(names, options)
        if function != "read_por":  # whose reader cannot skip a column
            settings["usecols"] = used or names[:1]  # one column at least, to count the rows
        with library_call():
            try:
                table, about = read(str(path), **settings)
                undated = []
            except (OverflowError, ValueError):  # one impossible date stops the library
                table, about = read(str(path), disable_datetime_conversion=True, **settings)
                undated = used
    for name in undated:
        display = about.original_variable_types.get(name) or ""
        if function in ("read_sav", "read_por"):
            table[name] = columns.dated(table[name], display, _SPSS_ORIGIN, seconds_per_date=1)
        else:
            table[name] = columns.dated(table[name], display, _SAS_ORIGIN)
    return columns.tidied(table, names, about.variable_value_labels, options)
