"""What `Surv(...)`, `CompetingRisks(...)` and `strata(...)` say in a formula. No data are seen here."""

import ast
from typing import Any, NamedTuple

from drtl_jax.data.formula import parsing, syntax
from drtl_jax.data.formula.parsing import Factor, Formula, Term
from drtl_jax.errors import DataError

_FORMS = "Write Surv(time, event), or Surv(entry, exit, event)."


class Surv(NamedTuple):
    entry: Factor | None
    exit: Factor
    event: Factor
    strata: tuple[Factor, ...]
    terms: tuple[Term, ...]  # the terms other than strata, after an intercept that the baseline hazard will absorb
    cause: Factor | None = None  # of competing risks; the event is then that of any cause
    censored: Any = None  # the cause's value for no event

    @property
    def times(self) -> tuple[Factor, ...]:
        return (self.exit,) if self.entry is None else (self.entry, self.exit)


def read(formula: Formula) -> Surv | None:
    """The parts of a Cox model's formula, or None if the outcome is not Surv(...)."""
    strata_calls = [factor for term in formula.terms for factor in term.factors if _calls(factor, "strata")]
    is_competing = _calls(formula.outcome, "CompetingRisks")
    if not (is_competing or _calls(formula.outcome, "Surv")):
        if strata_calls:
            raise DataError("strata(...) belongs to a Cox model. Write the outcome as Surv(time, event), or use C().")
        return None
    strata = tuple(dict.fromkeys(factor for call in strata_calls for factor in _strata_of(call)))
    others = [_with_strata_as_factors(term) for term in formula.terms if not set(term.factors) <= set(strata_calls)]
    terms = (parsing.INTERCEPT, *dict.fromkeys(others))
    if not is_competing:
        *entry, exit_, event = _arguments(formula.outcome)
        return Surv(entry[0] if entry else None, exit_, event, strata, terms)
    (*entry, exit_, cause), censored = _competing_arguments(formula.outcome)
    any_event = _as_factor(ast.Compare(cause.syntax(), [ast.NotEq()], [ast.Constant(censored)]))
    return Surv(entry[0] if entry else None, exit_, any_event, strata, terms, cause, censored)


def _competing_arguments(outcome: Factor) -> tuple[list[Factor], Any]:
    call = _call(outcome)
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    forms = "Write CompetingRisks(time, cause, censored=0), or CompetingRisks(entry, exit, cause, censored=0)."
    if any("gray" in ast.dump(value).casefold() for name, value in named.items() if name != "censored"):
        raise DataError(syntax.NO_FINE_AND_GRAY)
    if len(call.args) not in (2, 3) or set(named) - {"censored"}:
        raise DataError(f"'{outcome.expr}' cannot be read. {forms}")
    try:
        censored = ast.literal_eval(named["censored"]) if named else 0
    except ValueError as error:
        raise DataError(f"In '{outcome.expr}', censored= must be a number, or text in quotes.") from error
    return list(map(_as_factor, call.args)), censored


def _strata_of(factor: Factor) -> list[Factor]:
    call = _call(factor)
    if call.keywords or not call.args:
        raise DataError(f"'{factor.expr}' cannot be read. Write strata(site), or strata(site, sex).")
    return list(map(_as_factor, call.args))


def as_categories(stratum: Factor) -> Factor:
    return stratum if stratum.is_coded else parsing.coded(stratum).factors[0]


def _with_strata_as_factors(term: Term) -> Term:
    """As in R, `x:strata(site)` stratifies, and gives x an effect for each site."""
    factors: list[Factor] = []
    for factor in term.factors:
        factors += map(as_categories, _strata_of(factor)) if _calls(factor, "strata") else [factor]
    return term._replace(factors=tuple(dict.fromkeys(factors)))


def refuse_in_nuisance_formula(terms: list[Term]) -> None:
    for factor in parsing.factors_of(terms):
        if any(_calls(factor, name) for name in ("strata", "Surv", "CompetingRisks")):
            raise DataError(f"A nuisance formula takes no '{factor.expr}'. Name the columns, and strata as C(site).")


def _calls(factor: Factor, name: str) -> bool:
    return not factor.is_column and factor.expr.startswith(f"{name}(") and syntax.called(factor.syntax()) == name


def _call(factor: Factor) -> ast.Call:
    tree = factor.syntax()
    if not isinstance(tree, ast.Call):
        raise DataError(f"'{factor.expr}' cannot be read. {_FORMS}")
    return tree


def _arguments(outcome: Factor) -> list[Factor]:
    """The arguments of Surv(...), in order. They may be given by R's names: time, time2 and event."""
    call = _call(outcome)
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    if getattr(named.get("type"), "value", "right") not in ("right", "counting"):
        raise DataError(f"'{outcome.expr}' cannot be fitted: only right-censored times are supported.")
    count = len(call.args) + len(named)
    expected = (["time", "event"] if count == 2 else ["time", "time2", "event"])[len(call.args) :]
    if count not in (2, 3) or set(named) != set(expected):
        raise DataError(f"'{outcome.expr}' cannot be read: only right-censored times are supported. {_FORMS}")
    return [_as_factor(node) for node in (*call.args, *(named[name] for name in expected))]


def _as_factor(node: ast.expr) -> Factor:
    return Factor(node.id, True) if isinstance(node, ast.Name) else Factor(syntax.unparse(node), False)
