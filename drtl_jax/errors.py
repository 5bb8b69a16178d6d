"""Errors and warnings. A message names the column or model, the cause, and what to change."""

import contextlib
import difflib
import enum
import inspect
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, get_args

MOST_REPLICATES = 10_000_000


class DrtlError(Exception):
    """Base of every error that drtl-jax raises."""


class DataError(DrtlError, ValueError):
    """The data, the formula or an option cannot be used as given."""


class Unavailable(DataError, AttributeError):
    """This result lacks what others have. It is an AttributeError too, so that `hasattr` gives an answer."""


class OverlapError(DrtlError):
    """The target lies where the source has no rows to stand for it."""


class ConvergenceError(DrtlError):
    """An estimating equation could not be brought to zero."""


class DrtlWarning(UserWarning):
    """Base of every warning that drtl-jax gives."""


class Kind(enum.Enum):
    """What a warning is about. Code asks for this, and never reads the words."""

    FILE = enum.auto()  # how a file was read
    FORMULA = enum.auto()  # text that has no effect, or a doubtful term
    GUESS = enum.auto()  # which covariates are X, or which value is the event
    ALLOWED_FOR = enum.auto()  # a change to a default model, which the standard errors include
    ROWS_DROPPED = enum.auto()
    NOT_ESTIMABLE = enum.auto()
    SAMPLES_DIFFER = enum.auto()  # in units or labels
    DEPENDENT_ROWS = enum.auto()  # the same people or clusters, taken as independent
    OVERLAP = enum.auto()
    WORKING_MODEL = enum.auto()
    UNSTABLE = enum.auto()
    SOURCES_DISAGREE = enum.auto()
    FEW_UNITS = enum.auto()
    FEW_COPIES = enum.auto()  # for the share of information that is imputed
    INTEGRATION = enum.auto()
    NO_STANDARD_ERROR = enum.auto()
    FAILED_REFITS = enum.auto()  # replicates, replications or points of a grid
    ERRORS_DISAGREE = enum.auto()  # the bootstrap's and the sandwich's
    INTERPRETATION = enum.auto()  # a number that is right, and easily misread
    OUTPUT = enum.auto()  # a part that could not be made or written


class Finding(NamedTuple):
    """A warning that has been given."""

    kind: Kind
    words: str
    terms: tuple[str, ...] = ()  # the coefficients that it concerns, if not all
    share: float = 0.0  # of a frame's rows, if they are left out before the fit counts them

    def about(self, prefix: str) -> "Finding":
        return self._replace(words=prefix + self.words)


def words_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Each once, in order."""
    return tuple(dict.fromkeys(finding.words for finding in findings))


_RECORDS: ContextVar[tuple[tuple[list[Finding], bool], ...]] = ContextVar("records", default=())


@contextlib.contextmanager
def recorded(quiet: bool = False) -> Iterator[list[Finding]]:
    """Keep the warnings given inside the block, whatever the user's filters do. With `quiet`, only keep them."""
    record: list[Finding] = []
    token = _RECORDS.set(((record, quiet), *_RECORDS.get()))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


def warn(kind: Kind, words: str, terms: tuple[str, ...] = (), share: float = 0.0) -> None:
    """Warn at the first line outside this package, where the user can act on it."""
    finding = Finding(kind, words, terms, share)
    for depth, (record, quiet) in enumerate(_RECORDS.get()):
        if depth == 0 and finding in record:  # several methods, or a second attempt, have met the same thing
            return
        record.append(finding)
        if quiet:
            return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("drtl_jax", "contextlib", "functools")):
        frame = frame.f_back
        level += 1
    warnings.warn(words, DrtlWarning, stacklevel=level)


@contextlib.contextmanager
def about(prefix: str, remedy: str = "") -> Iterator[None]:
    """Put `prefix` before the block's errors and warnings, to say what they concern, and a `remedy` after an error."""
    if not prefix:
        yield
        return
    try:
        with recorded(quiet=True) as findings:
            yield
    except DrtlError as error:
        raise type(error)(prefix + str(error) + remedy) from error
    for finding in findings:
        warn(*finding.about(prefix))


NO_VALUE: Any = object()
Speller = Callable[[str, Any], str]
_SPELLER: ContextVar[Speller | None] = ContextVar("speller", default=None)


@contextlib.contextmanager
def spelling_with(speller: Speller) -> Iterator[None]:
    """Inside the block, messages name arguments as the command line does."""
    token = _SPELLER.set(speller)
    try:
        yield
    finally:
        _SPELLER.reset(token)


def spelt(argument: str, value: Any = NO_VALUE) -> str:
    """An argument as the user would type it: `horizon=2.4` in Python, and `--horizon 2.4` on the command line."""
    if getattr(value, "shape", None) == ():  # a NumPy number, whose repr names its type
        value = value.item()
    if (speller := _SPELLER.get()) is not None:
        return speller(argument, value)
    return f"{argument}=" if value is NO_VALUE else f"{argument}={value!r:.80}"


def worded(in_python: str, on_the_command_line: str) -> str:
    """For a remedy that is not one argument, such as a model or a method of the result."""
    return in_python if _SPELLER.get() is None else on_the_command_line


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
        raise DataError(f"{spelt(option, value)} is not known. Choose from {listed(get_args(choices))}.")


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
    label = worded(f"{type(options).__name__}({field}=)", spelt(field))
    object.__setattr__(options, field, check_count(label, getattr(options, field), least, most))
