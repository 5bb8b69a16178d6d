"""Errors and warnings. A message names the column or model, the cause, and what to change."""

import contextlib
import difflib
import inspect
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any, get_args

MOST_REPLICATES = 10_000_000


class DrtlError(Exception):
    """Base of every error that drtl-jax raises."""


class DataError(DrtlError, ValueError):
    """The data, the formula or an option cannot be used as given."""


class OverlapError(DrtlError):
    """The target lies where the source has no rows to stand for it."""


class ConvergenceError(DrtlError):
    """An estimating equation could not be brought to zero."""


class DrtlWarning(UserWarning):
    """Base of every warning that drtl-jax gives."""


_RECORDS: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("records", default=())


@contextlib.contextmanager
def recorded(quiet: bool = False) -> Iterator[list[str]]:
    """Keep the warnings given inside the block, whatever the user's filters do. With `quiet`, only keep them."""
    record: list[str] = []
    token = _RECORDS.set(((record, quiet), *_RECORDS.get()))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


def warn(message: str) -> None:
    """Warn at the first line outside this package, where the user can act on it."""
    for depth, (record, quiet) in enumerate(_RECORDS.get()):
        if depth == 0 and message in record:  # several methods, or a second attempt, have met the same thing
            return
        record.append(message)
        if quiet:
            return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("drtl_jax", "contextlib", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DrtlWarning, stacklevel=level)


@contextlib.contextmanager
def about(prefix: str, remedy: str = "") -> Iterator[None]:
    """Put `prefix` before the block's errors and warnings, to say what they concern, and a `remedy` after an error."""
    if not prefix:
        yield
        return
    try:
        with recorded(quiet=True) as messages:
            yield
    except DrtlError as error:
        raise type(error)(prefix + str(error) + remedy) from error
    for message in messages:
        warn(prefix + message)


def listed(names: Iterable[Any], most: int = 8) -> str:
    """Quote names for a message."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def printable(text: str) -> str:
    """Spell out control characters, which in a name from a file could take over a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def suggestion(name: str, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    folded = {str(other).casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f"Did you mean '{folded[close[0]]}'?" if close else f"Choose from {listed(folded.values(), 15)}."


def check_choice(option: str, value: Any, choices: Any) -> None:
    """Refuse a value that is not one of the `Literal` type's."""
    if not isinstance(value, str) or value not in get_args(choices):
        raise DataError(f"{option}={value!r} is not known. Choose from {listed(get_args(choices))}.")


def check_count(option: str, value: Any, least: int, most: float = math.inf) -> int:
    """A whole number within its limits. It may come as 500.0, which is how R passes 500."""
    whole = hasattr(value, "__index__") or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise DataError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    if value > most:
        raise DataError(f"{option} is {int(value):,}, and the limit is {most:,}. Use fewer.")
    return int(value)


def settle_count(options: object, field: str, least: int, most: float = math.inf) -> None:
    """Check a count among a frozen dataclass's fields, and keep it as an integer."""
    label = f"{type(options).__name__}({field}=)"
    object.__setattr__(options, field, check_count(label, getattr(options, field), least, most))
