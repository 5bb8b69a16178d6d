"""Formula text in; terms, and the variables that they read, out."""

import ast
import functools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from formulaic import Formula
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from drtl_jax.errors import DataError

INTERCEPT = Term([Factor("1", eval_method="literal")])
_MODULES = {"np", "contr"}
_CONTRASTS_AND_TYPES = {"Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "str", "bool"}
_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


class Parsed(NamedTuple):
    outcome: Factor | None
    terms: tuple[Term, ...]


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Parsed:
    try:
        formula = Formula(text)
        left, right = (None, formula) if isinstance(formula, SimpleFormula) else (formula.lhs, formula.rhs)
    except Exception as error:  # formulaic passes on Python's own errors too
        reason = str(error).splitlines()[0]
        raise DataError(
            f"The formula '{text}' cannot be read: {reason} Write it as 'y ~ x + z', and put a name that has "
            "spaces or symbols in backticks."
        ) from error
    if not isinstance(right, SimpleFormula):
        raise DataError(f"The formula '{text}' has several parts. Leave out the '|'.")
    if left is not None and (not isinstance(left, SimpleFormula) or len(left) != 1 or left[0].degree != 1):
        raise DataError(f"The formula '{text}' needs exactly one outcome to the left of '~'.")
    return Parsed(None if left is None else left[0].factors[0], tuple(right))


def _parse_text(text: object) -> Parsed:
    if not isinstance(text, str):
        raise DataError(f"A formula must be text, such as 'y ~ x + z', not {type(text).__name__}.")
    return _parse(text)


def regression(text: str) -> tuple[Factor, tuple[Term, ...]]:
    outcome, terms = _parse_text(text)
    if outcome is None:
        raise DataError(f"The formula '{text}' has no outcome. Write it as 'y ~ x + z'.")
    return outcome, terms


def right_side(text: str) -> tuple[Term, ...]:
    """A nuisance model's terms."""
    outcome, terms = _parse_text(text)
    if outcome is not None:
        raise DataError(f"A nuisance formula has no left-hand side. Give only what follows '~' in '{text}'.")
    if INTERCEPT not in terms:
        raise DataError(f"A nuisance model needs its intercept. Remove the '0' or '- 1' from '{text}'.")
    return terms


def expression(text: str) -> Factor:
    """A column's name, or Python code in columns."""
    return Factor(text, eval_method="lookup" if text.isidentifier() else "python")


def lookup(name: str) -> Term:
    return Term([Factor(name, eval_method="lookup")])


def coded(factor: Factor) -> Term:
    """The term C(factor)."""
    quoted = is_lookup(factor) and not factor.expr.isidentifier()
    return Term([Factor(f"C(`{factor.expr}`)" if quoted else f"C({factor.expr})", eval_method="python")])


def is_lookup(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def syntax(factor: Factor) -> ast.expr:
    """A factor's syntax tree, with each column as a `Name` whose id is the column's own name."""
    if is_lookup(factor):
        return ast.Name(factor.expr, ast.Load())
    code = _BACKTICKS.sub(lambda match: match[1] or f"Q({match[2]!r})", factor.expr)
    try:
        return _Unquote().visit(ast.parse(code.strip(), mode="eval").body)
    except SyntaxError as error:
        raise DataError(f"'{factor.expr}' cannot be read: {error.msg}. Correct the expression.") from error


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        return self.generic_visit(node)


def called(node: ast.AST) -> str | None:
    """The name of the function that `node` calls, without its module."""
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", None) or getattr(node.func, "attr", None)
    return None


def column_nodes(tree: ast.AST) -> list[ast.Name]:
    if isinstance(tree, ast.Name):
        return [tree]
    code: set[ast.AST] = set()  # a column may be called Treatment too, so position decides
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in _MODULES:
            code.add(node.value)
        elif isinstance(node, ast.Call):
            settings = [keyword.value for keyword in node.keywords]
            settings += {"C": node.args[1:], "astype": node.args}.get(called(node) or "", [])
            code |= {node.func, *(value for value in settings if getattr(value, "id", None) in _CONTRASTS_AND_TYPES)}
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in code]


def check_arithmetic(factor: Factor, booleans: Collection[str]) -> None:
    """Refuse what means one thing in R and, without an error, another in Python."""

    def is_boolean(node: ast.AST) -> bool:
        return isinstance(node, ast.Compare) or getattr(node, "id", None) in booleans

    for node in ast.walk(syntax(factor)) if variables(factor) else ():
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise DataError(f"In '{factor.expr}', ^ is Python's exclusive or. For a power, write **.")
        if (
            isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.Add)
            and is_boolean(node.left)
            and is_boolean(node.right)
        ):
            raise DataError(f"In '{factor.expr}', adding true and false gives 'or'. To count, write 1 * (a) + 1 * (b).")


def names_in(tree: ast.AST) -> list[str]:
    return list(dict.fromkeys(node.id for node in column_nodes(tree)))


@functools.lru_cache(maxsize=1024)
def _variables(text: str, looked_up: bool) -> tuple[str, ...]:
    return (text,) if looked_up else tuple(names_in(syntax(Factor(text, eval_method="python"))))


def factors_of(items: Sequence[Term | Factor]) -> list[Factor]:
    return [factor for item in items for factor in (item.factors if isinstance(item, Term) else [item])]


def variables(*items: Term | Factor) -> list[str]:
    """The columns that terms or factors read, in order of appearance."""
    return list(dict.fromkeys(name for f in factors_of(items) for name in _variables(f.expr, is_lookup(f))))


def is_coded(factor: Factor) -> bool:
    """Whether the factor is C(...)."""
    return not is_lookup(factor) and factor.expr.startswith("C(")


def inside_coding(*items: Term | Factor) -> list[str]:
    """The columns that C(...) reads."""
    return variables(*filter(is_coded, factors_of(items)))


def coded_variables(*terms: Term) -> set[str]:
    """The columns that stand alone inside C(...)."""
    trees = [syntax(factor) for term in terms for factor in term.factors if is_coded(factor)]
    inner = [tree.args[0] for tree in trees if isinstance(tree, ast.Call) and tree.args]
    return {node.id for node in inner if isinstance(node, ast.Name)}
