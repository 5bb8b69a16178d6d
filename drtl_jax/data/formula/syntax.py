"""The Python code inside a formula, as syntax trees in which each column goes by its own name."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Collection

from formulaic.transforms import TRANSFORMS

from drtl_jax.errors import DataError, spelt, suggestion, worded

_MODULES = {"np", "contr"}
_CONTRASTS_AND_TYPES = {"Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "str", "bool"}
_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_WORD = re.compile(rf"(?P<string>{_STRING})|`(?P<quoted>[^`]*)`|(?P<bare>\w+)")
_ALIAS = re.compile(r"_(quoted|bare)_([0-9a-f]*)_")
_CATEGORIES = "C(g), or C(g, contr.treatment('a')) to choose the reference level"
_NATURAL_SPLINE = "cr(age, df=3, constraints='center') for a natural spline, or bs(age, df=4)"
_OUR_SPELLING = {
    **dict.fromkeys(["factor", "as.factor", "as_factor", "relevel", "ordered", "Factor"], _CATEGORIES),
    **dict.fromkeys(["ns", "rcs", "s", "pspline", "splines::ns"], _NATURAL_SPLINE),
    **dict.fromkeys(["as.numeric", "as.integer"], "I(1 * (condition)), or convert the column beforehand"),
    **{name: f"np.{name}(z)" for name in ("sqrt", "log1p", "expm1", "floor", "sin", "cos", "tanh")},
    "splines::bs": "bs(age, df=4)",
    "survival::Surv": "Surv(time, event)",
    "ifelse": "np.where(condition, a, b)",
    "cut": "C(np.digitize(age, [40, 60], right=True))",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "c": "a list, [1, 2, 3]",
}
NO_FINE_AND_GRAY = (
    "Fine and Gray's model of the subdistribution hazard is not offered. Write CompetingRisks(time, cause) for the "
    "cause-specific hazards. Its cumulative incidences, and their contrasts, give a covariate's effect on the risk."
)


def alias(name: str, kind: str = "quoted") -> str:
    """An identifier that stands for one name and no other."""
    return f"_{kind}_{name.encode(errors='surrogatepass').hex()}_"


def hide_names(text: str) -> str:
    """Put aliases for the names that Python cannot read, or would respell, as it does µg."""

    def hidden(match: re.Match[str]) -> str:
        if match["quoted"] is not None:
            return f" {alias(match['quoted'])} "
        if match["bare"] and not unicodedata.is_normalized("NFKC", match["bare"]):
            return alias(match["bare"], "bare")
        return match[0]

    return _WORD.sub(hidden, text)


def restore_names(text: str, backticks: bool = True) -> str:
    def restored(match: re.Match[str]) -> str:
        name = bytes.fromhex(match[2]).decode(errors="surrogatepass")
        return f"`{name}`" if backticks and match[1] == "quoted" else name

    return _ALIAS.sub(restored, text)


def quoted(name: str) -> str:
    """A column's name as it must be written in a formula."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def tidied(code: str) -> str:
    """Code with standard spacing, so that two spellings of one factor get one name."""
    return restore_names(ast.unparse(_parse_hidden(code)).replace("\n", " "))


def parse(code: str) -> ast.expr:
    tree: ast.expr = _NameColumns().visit(_parse_hidden(code))
    return tree


def unparse(tree: ast.AST) -> str:
    return restore_names(ast.unparse(_Respelt().visit(with_aliases(tree))))


def _parse_hidden(code: str) -> ast.expr:
    hidden = hide_names(code).strip()
    try:
        return ast.parse(hidden, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        refuse_other_spellings(code)
        remedy = "Correct the expression, and put a name that has spaces or symbols in backticks."
        if words := [
            word for word in re.findall(r"\w+", hidden) if word in ("lambda", "class", "yield", "from", "return")
        ]:
            remedy = f"'{words[0]}' is a word of Python's, so write the column as `{words[0]}`, in backticks."
        raise DataError(f"'{code:.200}' cannot be read: {getattr(error, 'msg', 'it is too deep')}. {remedy}") from error


class _NameColumns(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(restore_names(node.id, backticks=False), node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value), ast.Load())
        return self.generic_visit(node)


class _Respelt(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = restore_names(node.id, backticks=False)
        return ast.Name(name, ast.Load()) if quoted(name) == name else node


def with_aliases(tree: ast.AST) -> ast.AST:
    """A copy in which no column can be taken for a function, a keyword or another column."""
    columns = set(column_nodes(tree))

    def copied(node: object) -> object:
        if isinstance(node, list):
            return list(map(copied, node))
        if isinstance(node, ast.Name) and node in columns:
            return ast.Name(alias(node.id), ast.Load())
        if isinstance(node, ast.AST):
            return type(node)(**{field: copied(value) for field, value in ast.iter_fields(node)})
        return node

    return copied(tree)  # type: ignore[return-value]


def called(node: ast.AST) -> str | None:
    """The name of the function that `node` calls, without its module."""
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", None) or getattr(node.func, "attr", None)
    return None


def column_nodes(tree: ast.AST) -> list[ast.Name]:
    code: set[ast.AST] = set()  # a column may be called Treatment too, so position decides
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in _MODULES:
            code.add(node.value)
        elif isinstance(node, ast.Call):
            settings = [keyword.value for keyword in node.keywords]
            settings += {"C": node.args[1:], "astype": node.args}.get(called(node) or "", [])
            code |= {node.func, *(value for value in settings if getattr(value, "id", None) in _CONTRASTS_AND_TYPES)}
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in code]


def names_in(tree: ast.AST) -> list[str]:
    return list(dict.fromkeys(node.id for node in column_nodes(tree)))


def clustered_by_site() -> str:
    """An example, for a message, of how clusters are declared."""
    return worded("survey=drtl.Survey(cluster='site')", "--cluster site")


def _written_as_options() -> dict[str, str]:
    """What to write for the functions of R's formulas that are options of the fit here."""
    offset = worded("offset='np.log(years)'", '--offset "np.log(years)"')
    weights = worded("survey=drtl.Survey(weights='trials')", "--weights trials")
    return {
        "offset": f"the offset outside the formula, as {offset}",
        "cbind": f"the share, I(successes / trials) ~ ..., with {spelt('link', 'logit')} and {weights}",
        "cluster": f"the clusters outside the formula, as {clustered_by_site()}",
    }


def refuse_other_spellings(code: str) -> None:
    """Refuse a function of R's formulas, and say what to write in its place."""
    spellings = _OUR_SPELLING | _written_as_options()
    without_strings = re.sub(_STRING, "", hide_names(code))
    for name in re.findall(r"(?<![\w.])((?:splines::|survival::)?[\w.]+)\(", without_strings):
        if re.sub(r"[._]", "", name).casefold() in ("finegray", "crr", "fgr"):
            raise DataError(NO_FINE_AND_GRAY)
        if name in spellings:
            raise DataError(f"'{name}(...)' is not a function of these formulas. Write {spellings[name]}.")


def check_functions(tree: ast.AST) -> None:
    for node in ast.walk(tree):
        is_plain_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        if is_plain_call and (name := str(called(node))) not in TRANSFORMS and not hasattr(builtins, name):
            raise DataError(
                f"'{name}(...)' is not a function of these formulas, which cannot see your own. NumPy's are written "
                f"as np.sqrt(z). {suggestion(name, TRANSFORMS)}"
            )


def check_arithmetic(tree: ast.AST, booleans: Collection[str]) -> None:
    """Refuse what means one thing in R and, without an error, another in Python."""

    def is_boolean(node: ast.AST) -> bool:
        return isinstance(node, ast.Compare) or getattr(node, "id", None) in booleans

    for node in (node for node in ast.walk(tree) if isinstance(node, ast.BinOp)):
        if isinstance(node.op, ast.BitXor):
            raise DataError(f"In '{unparse(tree)}', ^ is Python's exclusive or. For a power, write **.")
        if isinstance(node.op, ast.Add) and is_boolean(node.left) and is_boolean(node.right):
            raise DataError(
                f"In '{unparse(tree)}', adding true and false gives 'or'. To count, write 1 * (a) + 1 * (b)."
            )
    for chain in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        inner = chain.comparators[:-1]
        if any(isinstance(part, ast.BinOp) and isinstance(part.op, ast.BitAnd | ast.BitOr) for part in inner):
            raise DataError(f"In '{unparse(tree)}', & and | bind before a comparison. Write (a > 1) & (b == 2).")
