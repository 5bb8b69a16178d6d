"""What a user can say about a file, where it does not speak for itself."""

import importlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from drtl_jax.errors import DataError, check_count, suggestion


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `drtl.read_table`, which documents them."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    na_values: Sequence[str] = ()
    text: Sequence[str] = ()
    codes: bool = False
    skip_rows: int | None = None  # under the header; None guesses
    in_code_order: Callable[[str], bool] = lambda name: False  # else labels sort alphabetically
    in_use: Callable[[str], bool] = lambda name: True  # a fault in another column is no reason to stop
    is_category: Callable[[str], bool] = lambda name: False  # so 1.1 and 1.10 would be two levels
    shared_text: Sequence[str] = ()  # those of `text` that may be another file's columns

    def __post_init__(self) -> None:
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator or "", self.separator)
        object.__setattr__(self, "separator", separator)
        for name in ("na_values", "text"):
            given = getattr(self, name)
            if isinstance(given, Mapping):
                raise DataError(f"{name} takes a list, for all columns alike. Recode single columns after reading.")
            given = [] if given is None else [given] if isinstance(given, str | int | float) else given
            object.__setattr__(self, name, list(map(str, given)))
        if separator is not None and (len(separator) != 1 or separator in '"\r\n' or not separator.isascii()):
            raise DataError(f"The separator must be one character, 'tab' or 'space', not {separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        for name, least in (("header_line", 1), ("skip_rows", 0)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name), least))

    def is_text(self, name: str) -> bool:
        """Whether a column is to be kept as text. Letter case is ignored, as SAS and its like ignore it."""
        return any(name.casefold() == given.casefold() for given in self.text)

    def check_names(self, names: Iterable[Any]) -> None:
        """Refuse a `text` column that the file lacks."""
        check_text([name for name in self.text if name not in self.shared_text], names)


def check_text(text: Iterable[str], columns: Iterable[Any]) -> None:
    known = {str(name).casefold(): name for name in columns}
    for name in text:
        if name.casefold() not in known:
            raise DataError(f"There is no column '{name}' to keep as text. {suggestion(name, known.values())}")


def option(name: str, example: str) -> str:
    """An option, spelt for both the command line and Python."""
    return f"--{name.replace('_', '-')} {example} (in Python, {name}=)".replace("  ", " ")


def extra_reader(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {kind} needs {module}. Install it with `pip install {module}`, or all readers with "
            '`pip install ".[files]"` in a clone of drtl-jax.'
        ) from error
