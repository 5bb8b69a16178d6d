"""Formula text in; terms, and the columns that they read, out. No data are seen here."""

import ast
import functools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from drtl_jax.data.formula import algebra
from drtl_jax.data.formula import syntax as code
from drtl_jax.errors import DataError, Kind, warn

_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")


@dataclass(frozen=True)
class Factor:
    """A column, such as `age`, or Python code in columns, such as `bs(age, df=4)`."""

    expr: str
    is_column: bool

    def syntax(self) -> ast.expr:
        return ast.Name(self.expr, ast.Load()) if self.is_column else code.parse(self.expr)

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        return (self.expr,) if self.is_column else tuple(code.names_in(self.syntax()))

    @property
    def is_coded(self) -> bool:
        """Whether it is C(...)."""
        return not self.is_column and self.expr.startswith("C(")

    @property
    def written(self) -> str:
        """The factor as it must be written in a formula."""
        return code.quoted(self.expr) if self.is_column else self.expr


class Term(NamedTuple):
    """A product of factors. The intercept has none."""

    factors: tuple[Factor, ...]
    scale: float = 1.0
    absorbed: bool = False  # by a Cox model's strata: it decides how later terms are coded, and has no columns

    @property
    def name(self) -> str:
        return ":".join(factor.expr for factor in self.factors) or "Intercept"


INTERCEPT = Term(())


class Formula(NamedTuple):
    outcome: Factor
    terms: tuple[Term, ...]


class _Parsed(NamedTuple):
    outcome: Factor | None
    terms: tuple[Term, ...]
    ignored: tuple[str, ...]  # warnings about text that has no effect


def regression(text: str) -> Formula:
    parsed = _parse(_require_text(text))
    if parsed.outcome is None:
        raise DataError(f"The formula '{text}' has no outcome. Write it as 'y ~ x + z'.")
    return Formula(parsed.outcome, parsed.terms)


def right_side(text: str, default: Sequence[Term] = ()) -> tuple[Term, ...]:
    """A nuisance model's terms. '.' stands for its `default` ones."""
    parsed = _parse(_require_text(text), tuple(default))
    if parsed.outcome is not None:
        raise DataError(f"A nuisance formula has no left-hand side. Give only what follows '~' in '{text}'.")
    if INTERCEPT not in parsed.terms:
        raise DataError(f"A nuisance model needs its intercept. Remove the '0' or '- 1' from '{text}'.")
    return parsed.terms


def auxiliary_terms(entries: str | Sequence[str] | None) -> tuple[Term, ...]:
    """Each entry is a column's name as it stands, or a term that calls a function, such as C(ward)."""
    terms: list[Term] = []
    for entry in [entries] if isinstance(entries, str) else entries or ():
        is_term = "`" in entry or re.match(r"[\w.]+\(", entry)
        terms += [term for term in right_side(entry) if term != INTERCEPT] if is_term else [lookup(entry)]
    return tuple(dict.fromkeys(terms))


def warn_of_ignored_text(text: str, default: Sequence[Term] = ()) -> None:
    for message in _parse(text, tuple(default)).ignored:
        warn(Kind.FORMULA, message)


def has_dot(text: str) -> bool:
    return "." in _require_text(text) and any(map(_is_dot, _tokens(text)))


def expand_dot(text: str, columns: Iterable[Any]) -> str:
    """The formula with '.' written out as the columns that neither the outcome nor the strata are."""
    if not has_dot(text):
        return text
    left, tilde, right = code.hide_names(text).rpartition("~")
    in_outcome = regression(f"{code.restore_names(left)}{tilde} 1").outcome.variables
    in_strata = {node.id for call in _strata_calls(text) for node in call.args if isinstance(node, ast.Name)}
    names = [name for name in columns if name not in in_outcome and name not in in_strata]
    for name in names:
        if not isinstance(name, str) or "`" in name:
            raise DataError(f"'.' takes in the column {name!r}, which a formula cannot name. Rename or drop it.")
    others = code.hide_names(" + ".join(map(code.quoted, names)) or "1")
    written_out = _DOT.sub(lambda _: others if right.strip() == "." else f"({others})", right)
    return code.restore_names(re.sub(" +", " ", left + tilde + written_out)).strip()


def _strata_calls(text: str) -> list[ast.Call]:
    trees = [_factor(token).syntax() for token in _tokens(text) if token.kind is Token.Kind.PYTHON]
    return [tree for tree in trees if isinstance(tree, ast.Call) and code.called(tree) == "strata"]


def expression(text: str) -> Factor:
    """A column's name, or Python code in columns."""
    return Factor(text, text.isidentifier())


def lookup(name: str) -> Term:
    return Term((Factor(name, True),))


def coded(factor: Factor) -> Term:
    """The term C(factor)."""
    return Term((Factor(f"C({factor.written})", False),))


def factors_of(items: Sequence[Term | Factor]) -> list[Factor]:
    return list(dict.fromkeys(_every_factor(items)))


def _every_factor(items: Sequence[Term | Factor]) -> list[Factor]:
    return [factor for item in items for factor in (item.factors if isinstance(item, Term) else (item,))]


def variables(*items: Term | Factor) -> list[str]:
    """The columns that terms or factors read, in order of appearance."""
    return list(dict.fromkeys([name for factor in _every_factor(items) for name in factor.variables]))


def not_yet_in(terms: Sequence[Term], present: Sequence[Term | Factor]) -> list[Term]:
    """The terms that are not yet `present`. A bare column counts as present if any term there reads it."""
    in_some_form = [lookup(name) for name in variables(*present)]
    return [term for term in terms if term not in present and term not in in_some_form]


def coded_variables(*items: Term | Factor) -> set[str]:
    """The columns that stand alone inside C(...)."""
    trees = [factor.syntax() for factor in factors_of(items) if factor.is_coded]
    inner = [tree.args[0] for tree in trees if isinstance(tree, ast.Call) and tree.args]
    return {node.id for node in inner if isinstance(node, ast.Name)}


def compared_variables(*items: Term | Factor) -> set[str]:
    """The columns that a comparison or a cut reads, where a value's last digit decides the row's group."""
    nodes = [node for factor in factors_of(items) if not factor.is_column for node in ast.walk(factor.syntax())]
    cuts = [node for node in nodes if isinstance(node, ast.Compare) or code.called(node) in ("digitize", "between")]
    return {name for node in cuts for name in code.names_in(node)}


def _require_text(text: object) -> str:
    if not isinstance(text, str):
        raise DataError(f"A formula must be text, such as 'y ~ x + z', not {type(text).__name__}.")
    return text


def _is_dot(token: Token) -> bool:
    return bool(token.token == ".")


def _unreadable(text: str, error: Exception) -> DataError:
    reason = code.restore_names(str(error).splitlines()[0])
    return DataError(
        f"The formula '{text:.300}' cannot be read: {reason} Write it as 'y ~ x + z', and put a name that has "
        "spaces or symbols in backticks."
    )


def _tokens(text: str) -> list[Token]:
    try:
        return list(tokenize(code.hide_names(text)))
    except FormulaicError as error:
        raise _unreadable(text, error) from error


def _operator(token: Token) -> str:
    """The token's text if it is an operator, and otherwise an empty string."""
    return str(token.token) if token.kind is Token.Kind.OPERATOR else ""


@functools.lru_cache(maxsize=256)
def _parse(text: str, default: tuple[Term, ...] = ()) -> _Parsed:
    code.refuse_other_spellings(text)
    if "|" in text and any("|" in _operator(token) for token in _tokens(text)):
        raise DataError(
            f"The formula '{text}' has a '|', as for a random effect or several parts. Leave it out. To adjust for "
            f"a site, write C(site); for errors that allow for clusters, pass {code.clustered_by_site()}."
        )
    tokens = _tokens(text)
    tilde = next((position for position, token in enumerate(tokens) if "~" in _operator(token)), 0)
    outcome = _outcome(tokens[:tilde], text) if tilde else None
    return _Parsed(outcome, *_terms(tokens[tilde:], text, default))


def _outcome(tokens: Sequence[Token], text: str) -> Factor:
    inner = [token for token in tokens if token.kind is not Token.Kind.CONTEXT]
    if len(inner) != 1 or inner[0].kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
        raise DataError(
            f"The formula '{text}' needs exactly one outcome to the left of '~'. Put any arithmetic inside I(), "
            "as in I(after - before)."
        )
    return _factor(inner[0])


def _factor(token: Token) -> Factor:
    if token.kind is Token.Kind.NAME:
        return Factor(code.restore_names(token.token, backticks=False), True)
    factor = Factor(code.tidied(code.restore_names(token.token)), False)
    tree = factor.syntax()
    is_special = isinstance(tree, ast.Call) and getattr(tree.func, "id", None) in ("Surv", "CompetingRisks", "strata")
    for part in ast.iter_child_nodes(tree) if is_special else [tree]:
        code.check_functions(part)
    return factor


def _terms(tokens: Sequence[Token], text: str, default: Sequence[Term]) -> tuple[tuple[Term, ...], tuple[str, ...]]:
    """The terms, and any warnings. formulaic expands them with each factor called f0, f1, …, as it garbles names."""
    labels: dict[Factor, str] = {}

    def label(factor: Factor) -> str:
        return labels.setdefault(factor, f"f{len(labels)}")

    words = []
    for token in tokens:
        if _is_dot(token):  # before the default is known, a factor that reads no column holds its place
            stands_for = default or [Term((Factor("I(1)", False),))]
            words.append(f"({' + '.join(':'.join(map(label, term.factors)) for term in stands_for)})")
        elif token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            words.append(label(_factor(token)))
        else:
            words.append("%in%" if token.token == "in" else token.token)
    factors = {label: factor for factor, label in labels.items()}

    def spelled(term: Any) -> str:
        return ":".join(factors[part.expr].written if part.expr in factors else part.expr for part in term.factors)

    def converted(term: Any) -> Term:
        numbers = [float(part.expr) for part in term.factors if part.expr not in factors]
        return Term(tuple(factors[part.expr] for part in term.factors if part.expr in factors), math.prod(numbers))

    try:
        terms, ignored = algebra.expand(" ".join(words), spelled)
        if not isinstance(terms, SimpleFormula):
            raise ValueError("It has several parts.")
        return tuple(map(converted, terms)), tuple(ignored)
    except DataError:
        raise
    except Exception as error:  # formulaic passes on Python's own errors too
        reason = re.sub(r"\bf\d+\b", lambda match: factors[match[0]].written, str(error) or "It is incomplete.")
        raise _unreadable(text, ValueError(reason)) from error
