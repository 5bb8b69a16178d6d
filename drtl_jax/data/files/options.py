"""What a user can say about a file, where it does not speak for itself."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from drtl_jax.errors import DataError, check_count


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
    in_code_order: Callable[[str], bool] = lambda name: False  # else labels sort alphabetically
    in_use: Callable[[str], bool] = bool  # a fault in another column is no reason to stop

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
        if self.header_line is not None:
            check_count("header_line", self.header_line, 1)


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
