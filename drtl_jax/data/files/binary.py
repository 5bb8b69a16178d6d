"""The files of SAS, Stata and SPSS."""

import datetime
import io
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from drtl_jax.data.files import columns, xport
from drtl_jax.data.files.guards import chosen, library_call
from drtl_jax.data.files.options import ReadOptions, extra_reader, option
from drtl_jax.errors import Kind, warn


class _Display(NamedTuple):
    """Display formats, which are all that tells a date or a time from another number."""

    names: str  # a regular expression
    kind: columns.TimeKind
    unit: str
    stays_number: bool = False  # fits rely on these as numbers, so they become dates only on request


class _Calendar(NamedTuple):
    origin: datetime.datetime
    displays: list[_Display]


_SAS = _Calendar(
    datetime.datetime(1960, 1, 1),
    [
        _Display("DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY)[BCDNPS]?|YYMMDD[BDNPS]?|(E|B|IS)8601DA", "date", "days"),
        _Display("DATETIME|DATEAMPM|MDYAMPM|DTDATE|(E|B|IS)8601DT|B8601DN", "moment", "seconds"),
        _Display("TIMEAMPM|TOD|(E|B|IS)8601TM", "clock", "seconds"),
        _Display("TIME|HHMM", "duration", "seconds"),
        _Display("MMSS|HOUR", "duration", "seconds", stays_number=True),
        _Display("(E|B|IS)8601(D[NXZ]|LX)|NLDATM[A-Z]*|EURDFDT|DT(MONYY|WKDATX|YEAR|YYQC)", "moment", "seconds", True),
        _Display(
            "WORDDAT[EX]|YYMMDDC|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|JULIAN|JULDAY", "date", "days", True
        ),
        _Display("MONYY|YYMON|(MMYY|YYMM|YYQR?)[CDNPS]?|YEAR|QTRR?|MONTH|MONNAME|DAY", "date", "days", True),
        _Display("WEEK(DAY|[UVW])|DOWNAME", "date", "days", stays_number=True),
    ],
)
_SPSS = _Calendar(
    datetime.datetime(1582, 10, 14),
    [
        _Display("[AEJS]?DATE", "date", "seconds"),
        _Display("DATETIME|YMDHMS", "moment", "seconds"),
        _Display("D?TIME", "duration", "seconds"),
        _Display("MTIME", "duration", "seconds", stays_number=True),
        _Display("QYR|MOYR|WKYR", "date", "seconds", stays_number=True),
    ],
)
# pandas converts the others: %td, %tc, %tw, %tm, %tq, %th and %ty.
_STATA = _Calendar(
    datetime.datetime(1960, 1, 1),
    [
        _Display("%-t?d.*", "date", "days", stays_number=True),
        _Display("%(-tc|-?tC).*", "moment", "milliseconds", stays_number=True),
    ],
)


def read_transport(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    if len(sets := xport.data_sets(content)) > 1:
        _, content = sets[chosen([title for title, _ in sets], "data set", options)]
    if content.startswith(b"HEADER RECORD*******LIBV8"):
        return _by_readstat("read_xport", "SAS transport version 8 files", content, options)
    fields = xport.fields(content, "It")
    names = [field.name for field in fields]
    used = set(columns.in_use(names, options))
    read = [
        _as_displayed(field.values(options.encoding or "UTF-8"), field.display, _SAS, options)
        for field in fields
        if field.name in used
    ]
    table = pd.concat(read, axis=1) if read else pd.DataFrame(index=range(len(fields[0].stored)))
    return columns.tidied(table, names, {}, options, {field.name: field.label for field in fields})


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
            variable_labels = reader.variable_labels()
        names = list(variable_labels)
        label_sets = dict(zip(names, reader._lbllist, strict=False))
        displays = dict(zip(names, reader._fmtlist, strict=True))
        # pandas would leave a %tC column half converted, with a warning that names neither it nor a remedy.
        reader._fmtlist = ["" if display.startswith("%tC") else display for display in reader._fmtlist]
        used = columns.in_use(names, options)
        with library_call():
            table = reader.read(columns=used or names[:1], convert_dates=bool(used))
            sets = reader.value_labels()
    for column in used:
        table[column] = _as_displayed(table[column], displays[column], _STATA, options)
    labels = {column: sets[set_name] for column, set_name in label_sets.items() if set_name in sets}
    return columns.tidied(table, names, labels, options, variable_labels)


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
        with library_call():  # its own conversion drops a duration's whole days, and stops at one impossible date
            table, about = read(str(path), disable_datetime_conversion=True, **settings)
    calendar = _SPSS if function in ("read_sav", "read_por") else _SAS
    for name in used:
        display = about.original_variable_types.get(name) or ""
        table[name] = _as_displayed(table[name], display.upper(), calendar, options)
    return columns.tidied(table, names, about.variable_value_labels, options, about.column_names_to_labels)


def _as_displayed(column: pd.Series, display: str, calendar: _Calendar, options: ReadOptions) -> pd.Series:
    """Numbers as dates, times or durations, if their display format says that they are such."""
    time_format = next((known for known in calendar.displays if re.fullmatch(rf"({known.names})[\d.]*", display)), None)
    if time_format is None or column.dtype.kind not in "fi":
        return column
    wants_dates = time_format.kind != "duration" and options.is_text(str(column.name))
    if wants_dates or not time_format.stays_number:
        return columns.dated(column, time_format.kind, time_format.unit, calendar.origin)
    reading = f"Column '{column.name}' has the format {display}, and is read as a number of {time_format.unit}"
    if time_format.kind == "duration":
        warn(Kind.FILE, f"{reading}. Check that the other sample has the same unit.")
    else:
        warn(
            Kind.FILE,
            f"{reading} since {calendar.origin:%Y-%m-%d}. For ISO dates, pass {option('text', str(column.name))}.",
        )
    return column
