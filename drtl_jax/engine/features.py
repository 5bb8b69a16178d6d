"""What works with what. Each place of the rows lists what it allows, so a new feature is refused until it is listed."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, get_args

from drtl_jax.core.equations import DR, METHODS, Method
from drtl_jax.engine.sampling import crossfit
from drtl_jax.errors import DataError, Unavailable, spelt, worded
from drtl_jax.options import OPTIONS, MethodName, Options

OutcomeName = Literal["glm", "score", "cox", "competing"]
DesignName = Literal["two samples", "one frame", "several sources"]


class Derived(NamedTuple):
    """Something that a fit can give after its coefficients. It is named for the method of `Fit` that gives it."""

    title: str
    outcomes: tuple[OutcomeName, ...] = get_args(OutcomeName)
    misuse: str = ""  # what to say with another outcome
    method: MethodName | None = None  # the only one that gives it, if not all do
    if_pooled: str = ""  # why it is refused for imputed copies, if it is


_MEANS = Derived(
    "A marginal effect or mean",
    ("glm", "score"),
    "Marginal effects and means do not apply to a Cox fit. In Python, fit.survival gives standardised survival.",
)
_CENSORED: tuple[OutcomeName, ...] = ("cox", "competing")
_NEEDS_COX = "needs a Cox fit. Write the outcome as Surv(time, event)."

DERIVED = {
    "predict": Derived(
        "A prediction",
        ("glm", "score", "cox"),
        "A fit of competing risks has no one prediction. Use cumulative_incidence, with the values in at=.",
    ),
    "marginal_effects": _MEANS,
    "marginal_means": _MEANS,
    "survival": Derived("Survival", _CENSORED, f"Survival {_NEEDS_COX}"),
    "restricted_mean": Derived("A restricted mean", _CENSORED, f"A restricted mean {_NEEDS_COX}"),
    "cumulative_incidence": Derived(
        "Cumulative incidence",
        ("competing",),
        "Cumulative incidence needs competing risks. Write the outcome as CompetingRisks(time, cause). With one cause, "
        "it is one minus survival.",
    ),
    "proportional_hazards": Derived(
        "A test of proportional hazards", _CENSORED, f"A test of proportional hazards {_NEEDS_COX}"
    ),
    "efficiency_bound": Derived(
        "The efficiency bound",
        ("glm", "score"),
        "The efficiency bound is the paper's, and does not cover a Cox fit. Use cov_params().",
        if_pooled="the paper's bound is for data without gaps. Use cov_params()",
    ),
    "influence": Derived("Each row's influence", if_pooled="a row has other values in each copy. Use cov_params()"),
    "raked_weights": Derived(
        "raked_weights", method="raking", if_pooled="each copy has weights of its own. Fit one copy at a time"
    ),
    "bootstrap": Derived(
        "A bootstrap", if_pooled="each resample would have to be imputed anew. Use the pooled intervals"
    ),
    "describe": Derived("describe()"),
    "diagnostics": Derived("diagnostics()"),
    "sensitivity": Derived("A sensitivity analysis"),
    "report": Derived("The report"),
}

FEATURES = (*get_args(OutcomeName), *METHODS, *get_args(DesignName), *OPTIONS, *DERIVED)
_TITLES = {
    "glm": "A generalised linear model",
    "cox": "A Cox model",
    "competing": "A model of competing risks",
    "one frame": "X in part of one frame",
    "several sources": "A fit of several sources",
    "cross_fit": "Cross-fitting, or a learned model,",
}


class Place(NamedTuple):
    """Where the rows are."""

    name: str
    allows: frozenset[str]
    refusal: Callable[[str, str], DataError]  # from a feature's title and its entry in `reasons`
    reasons: Mapping[str, str] = {}

    def check(self, features: Iterable[str]) -> None:
        for feature in features:
            if feature not in self.allows:
                raise self.refusal(title_of(feature), self.reasons.get(feature, ""))


def title_of(feature: str) -> str:
    if feature in _TITLES:
        return _TITLES[feature]
    if feature in DERIVED:
        return DERIVED[feature].title
    return METHODS[feature].label if feature in METHODS else spelt(feature)


def _unknown(what: str, reason: str) -> DataError:
    return DataError(f"{what} is not a feature of drtl-jax.")


def refused_on_dask(what: str, remedy: str = "") -> DataError:
    remedy = remedy or "Leave it out"
    in_memory = worded("collect the frame", "fit from Python with the rows in memory")
    return DataError(f"{what} needs the rows in memory, and a Dask frame gives only sums. {remedy}, or {in_memory}.")


def refused_between_sites(what: str, reason: str = "") -> DataError:
    reason = reason or "the messages do not hold what it needs. Leave it out"
    return DataError(f"{what} cannot be used between two sites: {reason}.")


_FROM_SUMS = frozenset(
    {"glm", "score", "two samples", "dr", "iw", "imp"}
    | {"link", "missing_covariates", "start", "offset", "survey", "auxiliary"}
    | {"density_ratio", "covariate_model", "integration"}
)
_ONE_OF_EACH = "Give one source and a target"

MEMORY = Place("memory", frozenset(FEATURES), _unknown)
DASK = Place(
    "Dask",
    _FROM_SUMS | {"predict", "marginal_effects", "marginal_means", "bootstrap"},
    refused_on_dask,
    {"one frame": _ONE_OF_EACH, "several sources": _ONE_OF_EACH},
)
SITES = Place(
    "two sites",
    _FROM_SUMS | {"diagnostics", "report"},
    refused_between_sites,
    {
        "cox": "its risk sets would reveal each event's time",
        "competing": "its risk sets would reveal each event's time",
        "cross_fit": "it needs the other site's rows, and can hold one's own",
        "stabilise": "its errors need sums that the messages do not hold. Use fewer terms instead",
    },
)
PLACES = (MEMORY, DASK, SITES)


# What a method cannot do, and why. One that is not listed here does whatever the outcome and the place allow.
REFUSED_BY: Mapping[str, Mapping[str, str]] = {
    "raking": {
        "several sources": "it calibrates one source. Join them into one frame",
        "cross_fit": "its errors are for parametric models. Leave that out",
        "person": "its weights are calibrated row by row",
        "sensitivity": "its weights are calibrated under the assumption",
    },
}


def check_allowed_by(methods: Sequence[Method], in_use: Iterable[str]) -> None:
    for method, feature in itertools.product(methods, in_use):
        if reason := REFUSED_BY.get(method.name, {}).get(feature):
            remedy = f"{', or use' if '. ' in reason else '. Use'} {spelt('method', 'dr')}"
            raise DataError(f"{title_of(feature)} cannot be used with {method.label}: {reason}{remedy}.")


def check_derived_by(method: Method, name: str) -> None:
    check_allowed_by([method], [name])
    if (needed := DERIVED[name].method) not in (None, method.name):
        raise Unavailable(f"{title_of(name)} needs {spelt('method', needed)}, and this fit is by {method.label}.")


def options_in_use(options: Options) -> list[str]:
    """A learned model brings cross-fitting with it."""
    implied = ["cross_fit"] if crossfit.plan_for(options, [DR]) else []
    return [*options.chosen, *implied]


def check_options(options: Options, outcome: OutcomeName) -> None:
    """Refuse an option that does not go with the outcome, or with another option."""
    for name in options.chosen:
        option = OPTIONS[name]
        if option.outcomes is not None and outcome not in option.outcomes:
            raise DataError(f"{spelt(name)} {option.misuse}.")
    if options.person is not None and options.gaps is not None:
        raise DataError(
            f"{spelt('gaps')} takes each row as a person, and so cannot be used with {spelt('person')}. Impute with a "
            "tool for repeated rows, and pool the fits with drtl.pool."
        )
    if options.stabilise and crossfit.plan_for(options, [DR]):
        raise DataError(
            f"{spelt('stabilise')} is for parametric models, not learned or cross-fitted ones. Leave one out."
        )


def check_methods(options: Options, methods: Sequence[Method]) -> None:
    """Refuse an option that would have no effect on any of the methods."""
    for name in options.chosen:
        option = OPTIONS[name]
        if option.methods is not None and not any(method.name in option.methods for method in methods):
            raise DataError(f"{spelt(name)} {option.misuse}.")


def applies(name: str, outcome: OutcomeName) -> bool:
    return outcome in DERIVED[name].outcomes


def check_pooled(name: str) -> None:
    if reason := DERIVED[name].if_pooled:
        raise DataError(f"{DERIVED[name].title} cannot be used with imputed gaps: {reason}.")


def check_derived(name: str, outcome: OutcomeName, place: Place) -> None:
    if not applies(name, outcome):
        raise DataError(DERIVED[name].misuse)
    place.check([name])
