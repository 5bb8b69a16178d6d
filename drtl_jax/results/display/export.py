"""Tables as CSV, LaTeX and Markdown, and files that are never left half-written."""

import os
import re
import secrets
from pathlib import Path
from typing import Literal

import pandas as pd

from drtl_jax.errors import DataError, Kind, check_choice, listed, printable, warn
from drtl_jax.results.display import latex, text

Format = Literal["csv", "latex", "markdown"]
Destination = str | os.PathLike[str]
_SUFFIXES: dict[str, Format] = {".csv": "csv", ".tex": "latex", ".md": "markdown"}


def write_table(table: pd.DataFrame, path: Destination, format: Format | None = None) -> None:
    r"""Write a table such as `fit.tidy()` as .csv, .tex or .md. Names stay text, and the write is atomic.

    CSV keeps every digit, and puts an apostrophe before text that a spreadsheet would take for a formula.

    Args:
        table: a DataFrame.
        path: the file.
        format: "csv", "latex" or "markdown". Default: by the file's suffix.

    Raises:
        DataError: if the format is not known, or the file cannot be written.

    Examples:
        >>> from pathlib import Path
        >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
        >>> drtl.write_table(fit.table(), "results.md")
        >>> print(Path("results.md").read_text("utf-8").splitlines()[2])
        | x | 5.49 (3.85 to 7.83) | \<0.001 |
    """
    format = format or format_of(path)
    check_choice("format", format, Format)
    if not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index(names=[name or "term" for name in table.index.names])
    write_atomically(path, {"csv": as_csv, "latex": as_latex, "markdown": as_markdown}[format](table).encode())


def format_of(path: Destination) -> Format:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise DataError(f"The format of {path} is not known. End its name with one of {listed(_SUFFIXES)}.")
    return _SUFFIXES[Path(path).suffix.lower()]


def as_csv(table: pd.DataFrame) -> str:
    def defused(cell: object) -> object:
        return "'" + cell if isinstance(cell, str) and re.match(r"[\t\r]|\s*[=+\-@]", cell) else cell

    return str(table.astype(object).map(defused).rename(columns=defused).to_csv(index=False, lineterminator="\n"))


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [table.columns, *text.formatted(table, 4).itertuples(index=False)]
    return [[" ".join(str(cell).split()) for cell in row] for row in rows]


def as_latex(table: pd.DataFrame) -> str:
    cells = _cells(table)
    if unspelt := latex.unspelt("".join(cell for row in cells for cell in row)):
        warn(
            Kind.OUTPUT,
            f"pdfLaTeX has no glyph for {printable(listed(unspelt))}, and will print code points such as "
            f"[U+{ord(unspelt[0]):04X}]. Rename these, or use XeLaTeX or LuaLaTeX with a font that has them.",
        )
    header, *rows = (" & ".join(map(latex.escaped, row)) + r" \\" for row in cells)
    sides = "".join("r" if text.is_numeric(column) else "l" for _, column in table.items())
    return "\n".join(
        [rf"\begin{{tabular}}{{{sides}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""]
    )


def as_markdown(table: pd.DataFrame) -> str:
    header, *rows = ([re.sub(r"([\\`*_\[\]<>|&~$!#])", r"\\\1", cell) for cell in row] for row in _cells(table))
    sides = ["---:" if text.is_numeric(column) else "---" for _, column in table.items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, sides, *rows])


def write_atomically(path: Destination, content: bytes) -> None:
    """Write beside the destination, then rename, so that a failure leaves any earlier file as it was."""
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise DataError(f"{path} is not a regular file. Give the name of a file to write.")
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with open(partial, "xb") as file:
            if path.exists():
                partial.chmod(path.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror}. Choose another place.") from error
    finally:
        if partial.exists():
            partial.unlink()
