"""What `Surv(...)` and `strata(...)` say in a formula. No data are seen here."""

import ast
from typing import NamedTuple

from drtl_jax.data.formula import parsing, syntax
from drtl_jax.data.formula.parsing import Factor, Formula, Term
from drtl_jax.errors import DataError

_FORMS = "Write Surv(time, event), or Surv(entry, exit, event)."


class Surv(NamedTuple):
    entry: Factor | None
    exit: Factor
    event: Factor
    strata: tuple[Factor, ...]
    terms: tuple[Term, ...]  # the others, after an intercept that the baseline hazard will absorb


def read(formula: Formula) -> Surv | None:
    """None for any other kind of outcome."""
    with_strata = [term for term in formula.terms if any(_calls(factor, "strata") for factor in term.factors)]
    if not _calls(formula.outcome, "Surv"):
        if with_strata:
            raise DataError("strata(...) belongs to a Cox model. Write the outcome as Surv(time, event), or use C().")
        return None
    strata: list[Factor] = []
    for term in with_strata:
        call = term.factors[0].syntax()
        if len(term.factors) > 1 or term.scale != 1 or not isinstance(call, ast.Call) or call.keywords or not call.args:
            raise DataError(
                f"'{term.name}' cannot be read. Write strata(site) or strata(site, sex) as a term of its own, and "
                "x:C(site) for an effect that differs by stratum."
            )
        strata += map(_as_factor, call.args)
    others = [term for term in formula.terms if term not in (*with_strata, parsing.INTERCEPT)]
    *entry, exit_, event = _arguments(formula.outcome)
    for own in (exit_, event):
        if own.is_column and own.expr in parsing.variables(*others, *strata):
            raise DataError(f"'{own.expr}' is part of the outcome, and cannot also be a covariate. Remove that term.")
    return Surv(entry[0] if entry else None, exit_, event, tuple(dict.fromkeys(strata)), (parsing.INTERCEPT, *others))


def refuse_in_nuisance_formula(terms: list[Term]) -> None:
    for factor in parsing.factors_of(terms):
        if _calls(factor, "strata") or _calls(factor, "Surv"):
            raise DataError(f"A nuisance formula takes no '{factor.expr}'. Name the columns, and strata as C(site).")


def _calls(factor: Factor, name: str) -> bool:
    return not factor.is_column and factor.expr.startswith(f"{name}(") and syntax.called(factor.syntax()) == name


def _call(factor: Factor) -> ast.Call:
    tree = factor.syntax()
    if not isinstance(tree, ast.Call):
        raise DataError(f"'{factor.expr}' cannot be read. {_FORMS}")
    return tree


def _arguments(outcome: Factor) -> list[Factor]:
    """In order. They may have R's names."""
    call = _call(outcome)
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    count = len(call.args) + len(named)
    expected = (["time", "event"] if count == 2 else ["time", "time2", "event"])[len(call.args) :]
    if count not in (2, 3) or set(named) != set(expected):
        raise DataError(f"'{outcome.expr}' cannot be read: only right-censored times are supported. {_FORMS}")
    return [_as_factor(node) for node in (*call.args, *(named[name] for name in expected))]


def _as_factor(node: ast.expr) -> Factor:
    return Factor(node.id, True) if isinstance(node, ast.Name) else Factor(syntax.unparse(node), False)
