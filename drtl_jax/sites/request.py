"""What a site typed: the options that an exchange allows, and their wording, which the two sites compare."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from drtl_jax.core.user_score import call_score
from drtl_jax.data.formula import parsing
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.outcome import OutcomeValues, default_link
from drtl_jax.data.study.survey import Survey
from drtl_jax.engine import features
from drtl_jax.engine.features import refused_between_sites
from drtl_jax.engine.outcomes.outcome import Outcome
from drtl_jax.engine.stages.reading import read_formulas
from drtl_jax.engine.stages.regression import BuiltInScore
from drtl_jax.errors import DataError, check_choice, check_count, spelt, worded
from drtl_jax.nuisance.bernoulli import Bernoulli
from drtl_jax.nuisance.binding import CovariateSpec
from drtl_jax.nuisance.categorical import Categorical
from drtl_jax.nuisance.chain import ByType, Chain
from drtl_jax.nuisance.exponential_tilt import ExponentialTilt
from drtl_jax.nuisance.gaussian import Gaussian
from drtl_jax.nuisance.tilting import Tilting
from drtl_jax.options import OPTIONS, Options
from drtl_jax.sites.disclosure import Cells, Rule
from drtl_jax.sites.message import Role, key_of

_FUNCTION = "a function of the analyst's"
_DEFAULT = "default"


@dataclass(frozen=True, eq=False)
class Request:
    formula: str
    role: Role
    rule: Rule
    options: Options
    needs: Needs
    outcome: Outcome

    @property
    def wording(self) -> dict[str, str]:
        """The formula, and each option that the sites compare. It is the same for two requests that mean the same."""
        outcome, terms = parsing.regression(self.formula)
        written = [term.name if term.scale == 1 else f"{term.scale:g}:{term.name}" for term in terms]
        texts = {name: in_words(getattr(self.options, name)) for name, in_words in _IN_EVERY_MESSAGE.items()}
        for name, value in self.options.chosen.items():
            is_compared = OPTIONS[name].sites_compare and name in features.SITES.allows
            if is_compared and name not in texts and (text := _WITH_SYNONYMS.get(name, _plainly)(value)):
                texts[name] = text
        formula = f"{outcome.expr} ~ {' + '.join(written)}"
        return {"formula": formula} | {key_of(name): text for name, text in texts.items()}

    def function_values(self, parameters: int, columns: int) -> np.ndarray:
        """A user's link or score at a few made-up points. Names would not show that two sites have the same one."""
        link, score = self.options.link, self.options.score
        values = []
        if callable(link):
            values = [link(np.array(index)) for index in (-1.3, 0.4, 2.1)]
        elif score is not None and not isinstance(score, BuiltInScore):
            beta = np.linspace(0.1, 0.3, parameters)
            row = np.linspace(1.0, 0.4, columns)
            offset = None if self.options.offset is None else np.float64(0.2)
            values = [call_score(score, beta, row, np.float64(y), offset) for y in (0, 1, 2.5)]
        return np.nan_to_num(np.ravel(values), posinf=0, neginf=0)


def _worded(option: Any) -> str:
    """As it is typed, less its defaults. Stored messages hold this text, so it must not change."""
    if isinstance(option, Chain):
        return f"Chain({', '.join(f'{list(names)}: {_worded(model)}' for names, model in option._links)})"
    if option is None or isinstance(option, ByType):
        return getattr(option, "formula", None) or _DEFAULT
    values = {field: getattr(option, field.name) for field in dataclasses.fields(option) if field.repr}
    typed = [f"{field.name}={value}" for field, value in values.items() if value != field.default]
    return f"{type(option).__name__}({', '.join(typed)})"


def _plainly(value: Any) -> str:
    """Any option's value. A name is worded as a list of that one name is, and 2 as 2.0 is."""
    if isinstance(value, str | bool | np.bool_):
        return str(value)
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, Mapping):
        return ", ".join(sorted(f"{key}: {_plainly(part)}" for key, part in value.items()))
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(_plainly, value))
    if dataclasses.is_dataclass(value):
        return _worded(value)
    return _FUNCTION if callable(value) else repr(value)


# Every message has these options, with these texts. Any other is there only if it is chosen.
_IN_EVERY_MESSAGE: dict[str, Callable[[Any], str]] = {
    "offset": lambda offset: offset or "none",
    "score": lambda score: _worded(score) if isinstance(score, BuiltInScore | None) else _FUNCTION,
    "density_ratio": lambda ratio: getattr(ratio, "formula", None) or _DEFAULT,
    "covariate_model": _worded,
    "integration": _worded,
}
# An option needs an entry here only if values that `_plainly` tells apart can mean the same.
_WITH_SYNONYMS: dict[str, Callable[[Any], str]] = {
    "auxiliary": lambda entries: _plainly([term.name for term in parsing.auxiliary_terms(entries)]),
}


def link_in_words(options: Options, outcome: OutcomeValues) -> str:
    link = "that of the score" if options.score else options.link or default_link(outcome)
    return link if isinstance(link, str) else _FUNCTION


def read_request(formula: str, role: Role, rule: Rule, given: dict[str, Any]) -> Request:
    check_choice("role", role, Role)
    if "method" in given:
        where = worded("in its comparison()", "under --compare")
        raise DataError(f"An exchange gives DR, with IW and IMP {where}. Leave out {spelt('method')}.")
    options = Options.of(given)
    if parsing.has_dot(formula):
        raise refused_between_sites("A formula with '.'", "their columns differ. Write the terms out")
    outcome, needs = read_formulas(formula, options)
    features.SITES.check([outcome.name, *features.options_in_use(options)])
    if type(options.density_ratio or ExponentialTilt()) is not ExponentialTilt:
        raise refused_between_sites(
            type(options.density_ratio).__name__, "only ExponentialTilt is fitted from the target's means"
        )
    if not isinstance(options.survey, Survey | None):
        remedy = worded("Pass a single drtl.Survey as survey=", "Write its flags without --source- or --target-")
        raise DataError(f"Each site gives its own design alone. {remedy}.")
    if options.survey and options.survey.shared_clusters:
        raise refused_between_sites(spelt("shared_clusters", True), "it needs each cluster's totals from both")
    check_covariate_model(options.covariate_model or ByType())
    check_choice("cells", rule.cells, Cells)
    rule = rule._replace(min_count=check_count(worded("min_count", "--min-count"), rule.min_count, 1))
    return Request(formula, role, rule, options, needs, outcome)


def check_covariate_model(model: CovariateSpec) -> None:
    for part in model._parts():
        if isinstance(part, Tilting):
            remedy = worded("Name another model", "Name another with --covariate-model")
            raise refused_between_sites(
                "Tilting", f"its reference distribution is made of the source's values. {remedy}"
            )
        if type(part) not in (Gaussian, Bernoulli, Categorical):
            raise refused_between_sites(
                type(part).__name__, "what its parameters reveal is not known. Use a built-in model"
            )
