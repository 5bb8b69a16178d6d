"""Linear forms in the coefficients, from text, weights by name, or numbers."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.errors import DataError, suggestion

_MOST_CHARACTERS = 100_000
_MOST_NESTING = 50
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SYMBOL = re.compile(r"==|\*\*|[<>!~]=|[-+*/=,()\[\]^<>≤≥≠]")
_WORD = re.compile(r"`[^`]*`|[\w.]+(\[[^\]]*\])?|.", re.DOTALL)
_CLOSING = {"(": ")", "[": "]"}


class LinearForms(NamedTuple):
    """The forms L β − c."""

    labels: list[str]
    matrix: np.ndarray
    constants: np.ndarray


def linear_forms(spec: Any, names: Sequence[str], not_estimable: Sequence[str] = ()) -> LinearForms:
    """Read text, several texts, weights by name, a table of such weights, or rows of numbers.

    A whole term leaves out those of its coefficients that are `not_estimable`, unless they all are.
    """
    names = list(names)
    if isinstance(spec, pd.DataFrame) and not isinstance(spec.columns, pd.RangeIndex) and len(spec):
        matrix = np.array([_weights(row, names) for _, row in spec.iterrows()])
        return LinearForms(list(map(str, spec.index)), matrix, np.zeros(len(matrix)))
    if isinstance(spec, Mapping | pd.Series):
        matrix = np.array([_weights(spec, names)])
        label = " + ".join(f"{float(weight):g} * {name}" for name, weight in spec.items()).replace("+ -", "- ")
        return LinearForms([label], matrix, np.zeros(1))
    texts = spec.tolist() if isinstance(spec, pd.Index | np.ndarray) else spec
    texts = [texts] if isinstance(texts, str) else texts
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        terms = _terms(names)
        forms = [form for text in texts for form in _HypothesisParser(text, names, terms, not_estimable).forms()]
        return LinearForms(
            [form.label for form in forms],
            np.array([form.weights for form in forms]),
            np.array([form.constant for form in forms]),
        )
    matrix = _matrix(spec, names)
    return LinearForms([f"contrast {index + 1}" for index in range(len(matrix))], matrix, np.zeros(len(matrix)))


def _weights(by_name: Any, names: list[str]) -> np.ndarray:
    weights: dict[str, float] = {}
    for name, weight in by_name.items():
        if name not in names:
            raise DataError(f"There is no coefficient '{name}'. {suggestion(str(name), names)}")
        if name in weights:
            raise DataError(f"The weights name '{name}' twice. Give each coefficient one weight.")
        try:
            is_number = np.isrealobj(weight) and not isinstance(weight, str | bytes) and math.isfinite(weight)
        except (TypeError, ValueError, OverflowError):
            is_number = False
        if not is_number:
            raise DataError(f"The weight of '{name}' is not a finite number. Give one, or 0 to leave it out.")
        weights[name] = float(weight)
    if not weights:
        raise DataError(f"The weights name no coefficient. Give some, such as {{'{names[-1]}': 1}}.")
    return np.array([weights.get(name, 0.0) for name in names])


def _matrix(spec: Any, names: list[str]) -> np.ndarray:
    try:
        matrix = np.atleast_2d(np.asarray(spec, float)) if np.isrealobj(spec) else np.zeros((0, 0))
    except (TypeError, ValueError, OverflowError):
        matrix = np.zeros((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix) or not np.isfinite(matrix).all():
        raise DataError(
            f"Give text such as '{names[-1]} - {names[0]}', weights by name, or rows of {len(names)} numbers."
        )
    return matrix


def _terms(names: list[str]) -> dict[str, list[str]]:
    """The coefficients that each name stands for: a coefficient for itself, and a term for all of its own."""
    terms: dict[str, list[str]] = {}
    for name in names:
        # A factor ends at "]:", unless that lies inside a level, which then closes before the next one opens.
        factors = re.split(r"(?<=\]):(?![^\[]*\])", name)
        terms.setdefault(":".join(map(_without_level, factors)), []).append(name)
    return terms | {name: [name] for name in names}


def _without_level(factor: str) -> str:
    """`g` from `g[T.(0, 5]]`, and `C(g, levels=[1, 2])` from `C(g, levels=[1, 2])[1]`."""
    if not factor.endswith("]"):
        return factor
    if "[T." in factor:
        return factor[: factor.index("[T.")]
    for bracket in re.finditer(r"(?<=\S)\[", factor):
        before = factor[: bracket.start()]
        if before.count("(") <= before.count(")"):
            return before
    return factor


class _Token(NamedTuple):
    kind: str  # "name", "number", "end", or the symbol itself
    text: str
    spaces: str  # the white space before the token, which a label keeps


class _Value(NamedTuple):
    """weights · β + number. A plain number has no weights."""

    weights: np.ndarray | None
    number: float

    def times(self, factor: float) -> "_Value":
        return _Value(None if self.weights is None else self.weights * factor, self.number * factor)

    def over(self, divisor: float) -> "_Value":
        return _Value(None if self.weights is None else self.weights / divisor, self.number / divisor)

    def plus(self, other: "_Value") -> "_Value":
        weights = [value.weights for value in (self, other) if value.weights is not None]
        return _Value(np.sum(weights, axis=0) if weights else None, self.number + other.number)


class _Form(NamedTuple):
    label: str
    weights: np.ndarray
    constant: float


class _EquationSide(NamedTuple):
    tokens: list[_Token]
    value: _Value


class _HypothesisParser:
    """Reads one text by recursive descent: a list, of chains of '=', of sums, of products, of factors."""

    def __init__(self, text: str, names: list[str], terms: dict[str, list[str]], not_estimable: Sequence[str]) -> None:
        if len(text) > _MOST_CHARACTERS:
            raise DataError(f"A hypothesis may have {_MOST_CHARACTERS:,} characters. Give a list of them, or a matrix.")
        self.text = text
        self.names = names
        self.terms = terms
        self.not_estimable = not_estimable
        self.shown = text if len(text) <= 200 else text[:200] + "…"
        self.tokens = self._tokens()
        self.position = 0

    def _refusal(self, cause: str, remedy: str = "Write it as '2 * a - b = 0'.") -> DataError:
        return DataError(f"'{self.shown}' {cause}. {remedy}")

    def _tokens(self) -> list[_Token]:
        # Names hold commas, brackets and signs, so the longest known name is tried before anything else.
        known = "|".join(map(re.escape, sorted(filter(None, self.terms), key=len, reverse=True)))
        names = re.compile(rf"`({known})`|({known})(?:(?<=[\])])|(?!\w))")
        tokens: list[_Token] = []
        spaces = ""
        offset = 0
        while offset < len(self.text):
            name, number, symbol = (pattern.match(self.text, offset) for pattern in (names, _NUMBER, _SYMBOL))
            if name and not (number and number.end() > name.end()):
                if number and number.end() == name.end() and tokens and tokens[-1].kind == "=":
                    remedy = f"Write `{name[0]}` for the coefficient, or {name[0]}e0 for the number."
                    raise self._refusal(f"is ambiguous, as a coefficient is called {name[0]}", remedy)
                token = _Token("name", name[1] or name[2], spaces)
                offset = name.end()
            elif self.text[offset].isspace():
                spaces = spaces + self.text[offset]
                offset = offset + 1
                continue
            elif number:
                token = _Token("number", number[0], spaces)
                offset = number.end()
            elif symbol:
                token = _Token("=" if symbol[0] == "==" else symbol[0], symbol[0], spaces)
                offset = symbol.end()
            else:
                word = next(_WORD.finditer(self.text, offset))[0][:200]
                raise DataError(f"There is no coefficient '{word}' in '{self.shown}'. {suggestion(word, self.names)}")
            tokens.append(token)
            spaces = ""
        return [*tokens, _Token("end", "", "")]

    def _take(self, *kinds: str) -> _Token | None:
        token = self.tokens[self.position]
        if token.kind not in kinds:
            return None
        self.position += 1
        return token

    def _unexpected(self) -> DataError:
        token = self.tokens[self.position]
        if token.kind in ("<", ">", "<=", ">=", "!=", "~=", "≤", "≥", "≠"):
            return self._refusal("is an inequality", "Write the null hypothesis with '='; the test is two-sided.")
        if token.kind in ("**", "^"):
            return self._not_linear()
        return self._refusal("ends too early" if token.kind == "end" else f"cannot be read at '{token.text[:50]}'")

    def _not_linear(self) -> DataError:
        return self._refusal("is not linear in the coefficients", "Write it as '2 * a - b = 0', or use transform.")

    def forms(self) -> list[_Form]:
        with np.errstate(all="ignore"):  # overflow is refused below
            forms = self._whole_term() or self._chain()
            while self._take(","):
                forms += self._whole_term() or self._chain()
        if not self._take("end"):
            raise self._unexpected()
        if not all(np.isfinite(form.weights).all() and math.isfinite(form.constant) for form in forms):
            raise self._refusal("has a number that is too large", "Rescale it.")
        return forms

    def _whole_term(self) -> list[_Form]:
        """`g` or `g = 0` stands for each of the term's coefficients."""
        ahead = self.tokens[self.position : self.position + 4]
        item = list(itertools.takewhile(lambda token: token.kind not in (",", "end"), ahead))
        kinds = [token.kind for token in item]
        if kinds != ["name"] and not (kinds == ["name", "=", "number"] and float(item[-1].text) == 0):
            return []
        term, *rest = item
        self.position += len(item)
        coefficients = self.terms[term.text]
        tested = [name for name in coefficients if name not in self.not_estimable] or coefficients
        return [_Form(_label([term._replace(text=name), *rest]), self._unit(name), 0.0) for name in tested]

    def _chain(self) -> list[_Form]:
        """`a = b = c` is a = b and b = c."""
        left = self._side()
        if self.tokens[self.position].kind != "=":
            return [self._form(left.tokens, left.value)]
        forms = []
        while equals := self._take("="):
            right = self._side()
            forms.append(self._form([*left.tokens, equals, *right.tokens], left.value.plus(right.value.times(-1))))
            left = right
        return forms

    def _form(self, tokens: list[_Token], value: _Value) -> _Form:
        if value.weights is not None:
            return _Form(_label(tokens), value.weights + 0.0, 0.0 - value.number)
        if self.tokens[self.position].kind not in (",", "=", "end"):
            raise self._unexpected()
        raise self._refusal("has a part that names no coefficient")

    def _side(self) -> _EquationSide:
        start = self.position
        value = self._sum(0)
        return _EquationSide(self.tokens[start : self.position], value)

    def _sum(self, depth: int) -> _Value:
        value = self._product(depth)
        while self.tokens[self.position].kind in ("+", "-"):  # the next factor takes the sign
            value = value.plus(self._product(depth))
        return value

    def _product(self, depth: int) -> _Value:
        value = self._factor(depth)
        while operator := self._take("*", "/"):
            other = self._factor(depth)
            if operator.kind == "*" and value.weights is None:
                value, other = other, value
            if other.weights is not None:
                raise self._not_linear()
            if operator.kind == "/" and other.number == 0:
                raise self._refusal("divides by zero", "Correct the divisor.")
            value = value.times(other.number) if operator.kind == "*" else value.over(other.number)
        return value

    def _factor(self, depth: int) -> _Value:
        sign = 1.0
        while token := self._take("+", "-"):
            sign = -sign if token.kind == "-" else sign
        if token := self._take("number"):
            if math.isinf(float(token.text)):
                raise self._refusal("has a number that is too large", "Rescale it.")
            return _Value(None, sign * float(token.text))
        if token := self._take("name"):
            first, *others = self.terms[token.text]
            if others:
                remedy = f"Test the term on its own, or name one coefficient, such as '{first}'."
                raise self._refusal(f"uses '{token.text}', which has {1 + len(others)} coefficients, as one", remedy)
            return _Value(sign * self._unit(first), 0.0)
        if token := self._take(*_CLOSING):
            if depth == _MOST_NESTING:
                raise self._refusal(f"nests brackets more than {_MOST_NESTING} deep", "Multiply them out.")
            value = self._sum(depth + 1)
            if self._take(_CLOSING[token.kind]):
                return value.times(sign)
        raise self._unexpected()

    def _unit(self, name: str) -> np.ndarray:
        weights = np.zeros(len(self.names))
        weights[self.names.index(name)] = 1
        return weights


def _label(tokens: list[_Token]) -> str:
    return "".join(token.spaces + token.text for token in tokens).strip()
