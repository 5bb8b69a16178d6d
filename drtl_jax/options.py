"""A fit's options, each declared once. Its check, its flag and the sites' comparison follow from the declaration.

Nothing heavy is imported here, so that the command line can read the declarations and still answer --help at once.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypedDict, get_args

from drtl_jax.errors import DataError, check_choice, spelt, suggestion

if TYPE_CHECKING:
    from drtl_jax.core.integration import Integration
    from drtl_jax.core.links import Function
    from drtl_jax.core.user_score import ScoreFunction
    from drtl_jax.data.study.survey import Survey, Surveys
    from drtl_jax.engine.sampling.crossfit import CrossFit
    from drtl_jax.engine.stages.copies import Impute
    from drtl_jax.nuisance.binding import CovariateSpec, RatioSpec

MethodName = Literal["dr", "iw", "imp", "raking"]
LinkName = Literal["identity", "logit", "probit", "log", "cloglog"]
Ties = Literal["efron", "breslow"]
Names: TypeAlias = str | Sequence[str]
Check: TypeAlias = Callable[[str, Any], None]


class Option(NamedTuple):
    check: Check  # of a value other than the default
    flag: str  # as a message names it on the command line
    argument: Mapping[str, Any] | None = None  # for argparse, if that flag gives the value as it is
    outcomes: tuple[str, ...] | None = None  # those that it applies to, if not all
    methods: tuple[MethodName, ...] | None = None
    misuse: str = ""  # what to say if it is given with another outcome or method
    sites_compare: bool = True  # whether two sites must type the same


def _declared(default: Any, check: Check, flag: str, argument: Mapping[str, Any] | None = None, **rest: Any) -> Any:
    return dataclasses.field(default=default, metadata={"option": Option(check, flag, argument, **rest)})


def _such_as(example: str, is_valid: Callable[[Any], bool]) -> Check:
    def check(name: str, value: Any) -> None:
        if not is_valid(value):
            raise DataError(f"{spelt(name, value)} {example}.")

    return check


def _instance_of(class_name: str, example: str) -> Check:
    """The class is imported only when a value is checked."""
    return _such_as(
        f"is of the wrong kind. Pass something like {example}",
        lambda value: isinstance(value, pkgutil.resolve_name(class_name)),
    )


def _one_of(choices: Any) -> Check:
    return lambda name, value: check_choice(name, value, choices)


def _check_link(name: str, value: Any) -> None:
    if not callable(value):
        check_choice(name, value, LinkName)


def _checked_against_the_data(name: str, value: Any) -> None:
    pass


def _are_names(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list | tuple) and all(isinstance(name, str) for name in value))


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def _check_surveys(name: str, value: Any) -> None:
    pair = _as_pair(value)
    survey_class = pkgutil.resolve_name("drtl_jax:Survey")
    if len(pair) != 2 or not all(isinstance(survey, survey_class | None) for survey in _each_survey(pair)):
        raise DataError(
            "survey= must be a drtl.Survey for all samples, or a (source, target) pair of them. For several "
            "sources, the pair's first may be a list or a mapping, as they are."
        )


def _as_pair(survey: Surveys) -> Sequence[Any]:
    return survey if isinstance(survey, tuple | list) else (survey, survey)


def _each_survey(pair: Sequence[Any]) -> list[Survey | None]:
    sources, target = pair
    if isinstance(sources, Mapping):
        sources = list(sources.values())
    return [*sources, target] if isinstance(sources, tuple | list) else [sources, target]


_TRUE_OR_FALSE = _such_as("must be True or False", lambda value: value in (True, False))
_SEVERAL = {"action": "extend", "nargs": "+"}
_FOR_COX = {"outcomes": ("cox", "competing"), "misuse": "is for a Cox model. Write the outcome as Surv(time, event)"}
_HAS_COXS_SCORE = "does not apply to a Surv(...) outcome, which has Cox's score. Leave it out"


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of `drtl.fit`, which documents them."""

    link: LinkName | Function | None = _declared(
        None,
        _check_link,
        "--link",
        {
            "choices": list(get_args(LinkName)),
            "help": "for the score row * (y - g(u)), the likelihood's only if canonical; "
            "default: logit for two values, else identity",
        },
        outcomes=("glm",),
        misuse="belongs to the default score, and has no effect on another score or on a Cox model. Leave one out",
        sites_compare=False,  # they compare the link in use, which may be a default
    )
    missing_covariates: Names | None = _declared(
        None,
        _checked_against_the_data,
        "--missing",
        _SEVERAL | {"metavar": "X", "help": "default: those that the target lacks"},
        sites_compare=False,  # the target says which they are
    )
    density_ratio: RatioSpec | None = _declared(
        None, _instance_of("drtl_jax.nuisance.binding:RatioSpec", "drtl.ExponentialTilt('y + age')"), "--ratio-formula"
    )
    covariate_model: CovariateSpec | None = _declared(
        None,
        _instance_of("drtl_jax.nuisance.binding:CovariateSpec", "drtl.Gaussian('y + age')"),
        "--covariate-formula",
    )
    score: ScoreFunction | None = _declared(
        None,
        _instance_of("collections.abc:Callable", "a function score(beta, y, row)"),
        "--score",
        outcomes=("score",),
        misuse=_HAS_COXS_SCORE,
    )
    start: Any = _declared(None, _checked_against_the_data, "start= in Python", sites_compare=False)
    offset: str | None = _declared(
        None,
        _instance_of("builtins:str", "'np.log(years)'"),
        "--offset",
        {"metavar": "EXPRESSION", "help": 'such as "np.log(years)"'},
    )
    integration: Integration | None = _declared(
        None,
        _instance_of("drtl_jax.core.integration:Integration", "drtl.Quadrature(32) or drtl.MonteCarlo(1000)"),
        "--nodes or --draws",
    )
    survey: Surveys = _declared(None, _check_surveys, "--weights, --strata or --cluster", sites_compare=False)
    cross_fit: CrossFit | None = _declared(None, _instance_of("drtl_jax:CrossFit", "drtl.CrossFit(folds=5)"), "--folds")
    stabilise: bool = _declared(
        False,
        _TRUE_OR_FALSE,
        "--stabilise",
        {"action": "store_true", "help": "steady DR when the samples overlap weakly"},
        methods=("dr",),
        misuse="is for DR, and has no effect on another method. Leave one out",
    )
    ties: Ties = _declared(
        "efron",
        _one_of(Ties),
        "--ties",
        {"choices": list(get_args(Ties)), "help": "for a Surv(time, event) outcome; default: efron"},
        **_FOR_COX,
    )
    horizon: float | None = _declared(
        None,
        _such_as("must be a positive number, in the units of the time", _is_positive),
        "--horizon",
        {"type": float, "metavar": "TIME", "help": "for such an outcome, censor both samples at this time"},
        **_FOR_COX,
    )
    auxiliary: Names | None = _declared(
        None,
        _such_as("must be the names of columns, as in ['ward']", _are_names),
        "--auxiliary",
        _SEVERAL | {"metavar": "COLUMN", "help": "for both working models, and not the regression"},
    )
    gaps: Impute | None = _declared(None, _instance_of("drtl_jax:Impute", "drtl.Impute(20)"), "--impute-gaps")
    small_sample: bool = _declared(
        False,
        _TRUE_OR_FALSE,
        "--small-sample",
        {"action": "store_true", "help": "t intervals, on the units that carry each estimate; for few events"},
    )
    person: str | None = _declared(
        None,
        _instance_of("builtins:str", "'id', the name of a column"),
        "--person",
        {"metavar": "COLUMN", "help": "the id of the person, if one may have several rows"},
    )

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """From a caller's `**options`."""
        for name in (name for name in given if name not in OPTIONS):
            raise DataError(f"There is no option {name}=. {suggestion(name, OPTIONS)}")
        return cls(**given)

    def __post_init__(self) -> None:
        for name, value in self.chosen.items():
            OPTIONS[name].check(name, value)

    @functools.cached_property
    def chosen(self) -> Mapping[str, Any]:
        """Those that differ from their defaults."""
        values = {name: value for name, default in _DEFAULTS.items() if (value := getattr(self, name)) is not default}
        return {name: value for name, value in values.items() if not _is_default(value, _DEFAULTS[name])}

    @property
    def surveys(self) -> Sequence[Any]:
        """The source's design and the target's."""
        return _as_pair(self.survey)

    @property
    def every_survey(self) -> list[Survey | None]:
        """Each source's, and then the target's."""
        return _each_survey(self.surveys)


def _is_default(value: Any, default: Any) -> bool:
    """An array, as `start` may be, cannot simply be compared."""
    return default is not None and getattr(value, "ndim", 0) == 0 and bool(value == default)


_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)}
OPTIONS: dict[str, Option] = {field.name: field.metadata["option"] for field in dataclasses.fields(Options)}


class FitOptions(TypedDict, total=False):
    """The same, for a type checker to read in `**options`."""

    link: LinkName | Function | None
    missing_covariates: Names | None
    density_ratio: RatioSpec | None
    covariate_model: CovariateSpec | None
    score: ScoreFunction | None
    start: Any
    offset: str | None
    integration: Integration | None
    survey: Surveys
    cross_fit: CrossFit | None
    stabilise: bool
    ties: Ties
    horizon: float | None
    auxiliary: Names | None
    gaps: Impute | None
    small_sample: bool
    person: str | None
