"""What the readers of binary formats share: blame for a library's errors, and the choice among a file's tables."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.errors import DataError, listed


@contextmanager
def library_call(remedy: str = "Export it again.") -> Iterator[None]:
    """Blame the file for what a library raises. Keep our own code outside, so that its faults show as ours."""
    try:
        yield
    except (DataError, Warning):
        raise
    except MemoryError as error:
        raise DataError("It needs more memory than is free, or is damaged. Export only the columns you use.") from error
    except BaseException as error:
        # Each library has errors of its own, and those of one written in Rust are not even an `Exception`.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise DataError(
            f"It is damaged, cut off, or not a data file ({type(error).__name__}: {error}). {remedy}"
        ) from error


def chosen(names: Sequence[str], kind: str, options: ReadOptions) -> int:
    """The position of the sheet, file or data set that `sheet=` asks for, or of the only one."""
    sheet = options.sheet
    if not names:
        raise DataError(f"It holds no {kind}. Save the table again, as this format or as CSV.")
    if sheet is None:
        if len(names) > 1:
            raise DataError(f"It has the {kind}s {listed(names)}. Choose one with {option('sheet', 'NAME')}.")
        return 0
    if sheet in names:
        return names.index(sheet)
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return int(sheet) - 1
    raise DataError(f"It has no {kind} '{sheet}'. Choose from {listed(names)}, or count from 1.")


def decoded(text: bytes, encoding: str) -> str:
    try:
        return text.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"Its text {text[:60]!r} is not {encoding}. Name its encoding with {option('encoding', 'cp1252')}."
        ) from error
