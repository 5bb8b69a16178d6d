"""How a single cell spells a number or a missing value."""

import functools
import itertools
import re
import string
import unicodedata
from collections.abc import Iterable

from drtl_jax.data.files.options import ReadOptions

MISSING = ["", ".", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "#NULL!"]
# These could be categories, so they mean missing only among numbers.
MISSING_NUMBER = [
    *("-" * length for length in range(1, 11)),
    *("–", "—", "?", "missing", "Missing", "MISSING", "n.a.", "N.A.", "n.a", "N.A", "na.", "NA.", "Na", "._"),
    *("." + letter for letter in string.ascii_letters),
]
_ANY_MISSING = frozenset(MISSING + MISSING_NUMBER)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_GROUPS = {".": ", '’\u00a0\u202f", ",": ". '’\u00a0\u202f"}
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+−]?[0-9]+)?"
    )
    for mark, groups in _GROUPS.items()
}
_TO_PYTHON = {mark: str.maketrans({**dict.fromkeys(groups), mark: ".", "−": "-"}) for mark, groups in _GROUPS.items()}
_PLAIN_DECIMAL = re.compile(r"-?[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,})")
INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
LEADING_ZERO = re.compile(r"0[0-9]")


def clean(text: str) -> str:
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()


@functools.lru_cache(maxsize=4096)
def marks(cell: str) -> str:
    """The decimal marks under which a cell is a number."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Marks that some cell leaves no doubt of, as 0,5 does and 1,234 does not."""
    marked = {cell for cell in cells if "." in cell or "," in cell}
    others = set(itertools.filterfalse(_PLAIN_DECIMAL.fullmatch, marked))  # most files have few, or none
    return {possible for cell in others if len(possible := marks(cell)) == 1} | ({"."} if others != marked else set())


def as_number(cell: str, mark: str) -> float:
    return float(cell.translate(_TO_PYTHON[mark]))


def is_missing(cell: str, options: ReadOptions) -> bool:
    """Whether a cell means missing, if it stands among numbers."""
    return cell in _ANY_MISSING or cell in options.na_values or not cell.strip("-")
