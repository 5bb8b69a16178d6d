"""formulaic's operators on sets of terms, bounded in size, and with a note of whatever they would ignore."""

from collections.abc import Callable
from typing import Any

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from drtl_jax.errors import DataError

MOST_TERMS = 2000
_MOST_PAIRS = 100_000

Terms = Any  # formulaic's ordered set of terms


def expand(text: str, spelled: Callable[[Any], str]) -> tuple[Any, list[str]]:
    """The terms of a right-hand side, and warnings. `spelled` gives a term as the user wrote it."""
    operators = _Operators()
    operators.notes = []
    operators.spelled = spelled
    return Formula(text, _parser=DefaultFormulaParser(operators)), operators.notes


class _Operators(DefaultOperatorResolver):
    notes: list[str]
    spelled: Callable[[Any], str]

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for operator in operators:
            if operator.symbol in ("**", "^"):
                operator._to_terms = self._power
            elif operator.symbol in ("+", "-", "*", ":", "/", "in") and operator.arity == 2:
                operator._to_terms = self._watched(operator.symbol, operator._to_terms)
        return list(operators)

    def _watched(self, symbol: str, combine: Callable[[Terms, Terms], Terms]) -> Callable[[Terms, Terms], Terms]:
        def watched(left: Terms, right: Terms) -> Terms:
            if symbol in "*:":
                _check_size(len(left) * len(right), _MOST_PAIRS)
                if len(left) == 1 and list(left) == list(right):
                    self._note_lost_power(next(iter(left)), 2)
            if symbol == "-":
                for name in (self.spelled(term) for term in right if term not in left and term.degree):
                    self.notes.append(
                        f"'- {name}' has no effect: in a formula, minus removes a term, and this one is not there. "
                        f"For a difference, write I(a - {name})."
                    )
            result = combine(left, right)
            _check_size(len(result), MOST_TERMS)
            return result

        return watched

    def _power(self, terms: Terms, exponent: Terms) -> Terms:
        written = " + ".join(map(self.spelled, exponent))
        if not written.isdecimal():
            raise DataError(
                "In a formula, a power expands interactions, and must be a whole number. For arithmetic, "
                "write it inside I(), as in I(z**0.5)."
            )
        if len(terms) == 1 and int(written) > 1:
            self._note_lost_power(next(iter(terms)), int(written))
        result = terms
        for _ in range(min(int(written), len(terms)) - 1):
            _check_size(len(result) * len(terms), _MOST_PAIRS)
            result = OrderedSet(left * right for left in result for right in terms)
            _check_size(len(result), MOST_TERMS)
        return result

    def _note_lost_power(self, term: Any, power: int) -> None:
        if term.degree:
            name = self.spelled(term)
            self.notes.append(
                f"In a formula, '{name}' times itself is '{name}' again, so the power adds no term. "
                f"For the power, write I({name}**{power})."
            )


def _check_size(count: int, limit: int) -> None:
    if count > limit:
        raise DataError(f"The formula expands to too many terms; the limit is {MOST_TERMS:,}. Use fewer interactions.")
