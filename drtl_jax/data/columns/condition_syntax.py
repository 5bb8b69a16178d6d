"""A condition as pandas, R or Stata would write it, rewritten as a Python syntax tree."""

import ast
import re

from drtl_jax.errors import DataError

_MOST_CHARACTERS = 100_000
_TOKEN = re.compile(
    r"""(?P<text>[rR]?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))
    |`(?P<quoted>[^`]*)`
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<method>\.[^\W\d]\w*)
    |(?P<word>(?:np\.(?=\w+\()|is\.(?=na\())?[^\W\d]\w*)
    |%in%|%%|&&|\|\||\*\*|//|[<>=!~]=|\S""",
    re.VERBOSE,
)
# As `and` and `or`, & and | bind less tightly than a comparison, which is how pandas, R and Stata read them.
_SPELLINGS = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "~", "~=": "!=", "=": "==", "^": "**"}
_SPELLINGS |= {"%in%": "in", "%%": "%", "TRUE": "True", "FALSE": "False"}
_KEYWORDS = {"and", "or", "not", "in", "True", "False", "TRUE", "FALSE"}
_SYMBOLS = {*"+-*/%~<>()[],", "**", "//", "==", "!=", "<=", ">="}


def parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The tree, and the column behind each of its names. Aliases let a column have any name, even `class`."""
    if len(text) > _MOST_CHARACTERS:
        raise _unreadable(text, f"it has more than {_MOST_CHARACTERS:,} characters")
    tokens = list(_TOKEN.finditer(text))
    aliases: dict[str, str] = {}
    code: list[str] = []
    in_method = [False]  # for each open bracket; only a method takes settings such as case=False
    for position, token in enumerate(tokens):
        previous = tokens[position - 1] if position else None
        following = tokens[position + 1][0] if position + 1 < len(tokens) else ""
        piece = token[0]
        kind = token.lastgroup
        if kind == "word" and piece not in _KEYWORDS and following == "(":
            piece = piece.removeprefix("np.").replace(".", "")
        elif in_method[-1] and ((kind == "word" and following == "=") or piece == "="):
            pass
        elif kind == "quoted" or (kind == "word" and piece not in _KEYWORDS):
            piece = aliases.setdefault(token[kind], f"_{len(aliases)}")
        elif piece in _SPELLINGS:
            piece = _SPELLINGS[piece]
        elif kind is None and piece not in _SYMBOLS:
            raise _unreadable(text, f"'{piece}' has no meaning here")
        elif kind == "text" and previous and previous.lastgroup == "text":
            raise _unreadable(text, f"a comma is missing before {piece}")
        elif piece in ("(", "["):
            in_method.append(previous is not None and previous.lastgroup == "method")
        elif piece in (")", "]") and len(in_method) > 1:
            in_method.pop()
        code.append(piece)
    try:
        tree = ast.parse(" ".join(code), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise _unreadable(text, str(getattr(error, "msg", error))) from error
    except (RecursionError, MemoryError) as error:  # how Python's parser reports depth
        raise _unreadable(text, "it is nested too deeply") from error
    return tree, {alias: column for column, alias in aliases.items()}


def _unreadable(text: str, cause: str) -> DataError:
    return DataError(
        f"The condition {text[:200]!r} cannot be read: {cause}. Write it as \"age > 50 & site in ['a', 'b']\", "
        "with backticks around a name that has spaces or symbols."
    )
