"""SAS transport files, read by pandas and corrected for its two faults."""

import io

import pandas as pd

from drtl_jax.errors import DataError

_HEADER = b"HEADER RECORD*******LIBRARY HEADER RECORD"
_ROWS = b"HEADER RECORD*******OBS     HEADER RECORD"
_RECORD = 80
_MISREAD_ZERO = 2.0**-260  # what pandas makes of an IBM zero: 5.4e-79


def read_xport(content: bytes, name: str, encoding: str | None = "latin-1") -> pd.DataFrame:
    if not content.startswith(_HEADER):
        kind = "a web page" if content.lstrip()[:1] == b"<" else "something else"
        raise DataError(f"{name} is {kind}, not a SAS transport (version 5) file. Fetch or export it again.")
    cut_off = DataError(f"{name} is cut off. Fetch or export it again.")
    if len(content) % _RECORD or _ROWS not in content:
        raise cut_off
    with pd.read_sas(io.BytesIO(content), format="xport", encoding=encoding, iterator=True) as reader:
        # pandas guesses the row count from blank words in the last record, which text columns upset.
        rows, width = content[content.index(_ROWS) + _RECORD :], reader.record_length
        count = -(-len(rows.rstrip(b" ")) // width)
        if count * width > len(rows):
            raise cut_off
        if count == 0:
            raise DataError(f"{name} has no rows. Export it again.")
        reader.nobs = count
        frame = reader.read()
    return frame.mask(frame.eq(_MISREAD_ZERO), 0.0)
