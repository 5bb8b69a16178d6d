"""From flags to the library's options."""

from argparse import Namespace
from typing import Any

from drtl_jax.cli.inputs import per_sample, source_designs
from drtl_jax.cli.parser import MODEL_OPTIONS, SURVEY_FLAGS
from drtl_jax.core.integration import MonteCarlo, Quadrature
from drtl_jax.data.study.survey import Survey
from drtl_jax.engine.sampling.crossfit import CrossFit
from drtl_jax.engine.stages.copies import Impute
from drtl_jax.errors import DataError, listed
from drtl_jax.nuisance.bernoulli import Bernoulli
from drtl_jax.nuisance.categorical import Categorical
from drtl_jax.nuisance.chain import ByType, Chain
from drtl_jax.nuisance.exponential_tilt import ExponentialTilt
from drtl_jax.nuisance.gaussian import Gaussian
from drtl_jax.nuisance.known_ratio import KnownRatio
from drtl_jax.nuisance.learned.covariates import LearnedCovariates
from drtl_jax.nuisance.learned.mixture_density import MixtureDensity
from drtl_jax.nuisance.learned.neural_ratio import NeuralRatio
from drtl_jax.nuisance.learned.ratio import LearnedRatio
from drtl_jax.nuisance.logistic_ratio import LogisticRatio, RakingStart
from drtl_jax.nuisance.tilting import Tilting

# A flag that would have no effect is refused, so that nobody believes that it had one.
_MARGINAL = ["marginal_effects", "marginal_means", "plot"]
_CURVES = ["survival", "cumulative_incidence", "restricted_mean"]
_NEEDS = {
    "tau": ["score"],
    "interval": ["bootstrap"],
    "bootstrap_weights": ["bootstrap"],
    "scale": ["marginal_effects"],
    "by": _MARGINAL,
    "plot_against": ["plot"],
    "at": [*_CURVES, "plot"],
    "contrast": _CURVES,
    "exposure": ["report"],
    "labels": ["report", "describe", "table"],
}
_CLASHES = [
    ("impute_gaps", "bootstrap"),
    ("impute_gaps", "write_weights"),
    ("learned", "neural"),
    ("nodes", "draws"),
    ("link", "score"),
    ("known_ratio", "ratio_model"),
    ("known_ratio", "ratio_formula"),
    *(("stabilise", other) for other in ("learned", "neural", "folds", "repeats")),
]


def check_flags(arguments: Namespace) -> None:
    def given(name: str) -> bool:
        value = getattr(arguments, name, None)
        return value is not None and value is not False

    def flag(name: str) -> str:
        return "--" + name.replace("_", "-")

    for name, needed in _NEEDS.items():
        if given(name) and not any(map(given, needed)):
            raise DataError(f"{flag(name)} needs {' or '.join(map(flag, needed))}. Add it, or leave both out.")
    for pair in _CLASHES:
        if all(map(given, pair)):
            raise DataError(f"{flag(pair[0])} and {flag(pair[1])} cannot be used together. Leave one out.")
    if given("write_weights") and arguments.method != "raking":
        raise DataError("--write-weights needs --method raking. Add it, or leave both out.")
    for name in filter(given, _MARGINAL):
        if given("interval") and arguments.interval != "normal":
            raise DataError(f"{flag(name)} has only normal intervals. Leave out --interval {arguments.interval}.")


def model_options(arguments: Namespace) -> dict[str, Any]:
    options = {
        "score": _score(arguments),
        "density_ratio": _density_ratio(arguments),
        "covariate_model": _covariate_model(arguments),
        "integration": integration(arguments),
        "cross_fit": _cross_fit(arguments),
        "gaps": None if arguments.impute_gaps is None else Impute(arguments.impute_gaps, arguments.seed),
    }
    options |= {name: getattr(arguments, name) for name in MODEL_OPTIONS}
    return {name: value for name, value in options.items() if value is not None and value is not False}


def integration(arguments: Namespace) -> MonteCarlo | Quadrature | None:
    if arguments.draws is not None:
        return MonteCarlo(arguments.draws, arguments.seed)
    return None if getattr(arguments, "nodes", None) is None else Quadrature(arguments.nodes)


def surveys(arguments: Namespace, sources: list[str]) -> Any:
    """For these sources, by their files' names. With none, there is one frame."""
    for_sources, for_target = (per_sample(arguments, SURVEY_FLAGS, sample) for sample in ("source", "target"))
    by_file = source_designs(arguments)
    if unknown := set(by_file) - set(sources):
        raise DataError(f"--source-design names {listed(unknown)}, which is not among the source files. Give its path.")
    if not sources and for_sources != for_target:
        raise DataError("One file has one design. Write its flags without --source- or --target-.")
    if not sources:
        return _survey(for_target)
    each = [_survey(by_file.get(path, for_sources)) for path in sources]
    return [each if len(each) > 1 else each[0], _survey(for_target)] if for_target or any(each) else None


def _survey(flags: dict[str, Any]) -> Survey | None:
    if flags.get("shared_clusters") in ("yes", "no"):
        flags = flags | {"shared_clusters": flags["shared_clusters"] == "yes"}
    return Survey(**flags) if flags else None


def _score(arguments: Namespace) -> Any:
    if arguments.score is None:
        return None
    from drtl_jax import scores

    if arguments.tau is not None and arguments.score not in ("expectile", "quantile"):
        raise DataError("--tau is for --score expectile or quantile. Leave it out.")
    return getattr(scores, arguments.score)(*[] if arguments.tau is None else [arguments.tau])


def _cross_fit(arguments: Namespace) -> CrossFit | None:
    given = per_sample(arguments, ["folds", "repeats"], "")
    return CrossFit(**given, seed=arguments.seed) if given or arguments.learned or arguments.neural else None


def _density_ratio(arguments: Namespace) -> Any:
    """A model named by its own flag takes the place of a learned one, here and for the covariates."""
    if arguments.known_ratio:
        return KnownRatio(arguments.known_ratio)
    if arguments.ratio_model is None and (arguments.learned or arguments.neural):
        return (LearnedRatio if arguments.learned else NeuralRatio)(formula=arguments.ratio_formula)
    if arguments.ratio_model is None and arguments.command in ("fit", "demo"):  # the default depends on the method
        if arguments.ratio_formula is None:
            return None
        if arguments.method == "raking":
            return RakingStart(arguments.ratio_formula)
    return (LogisticRatio if arguments.ratio_model == "logistic" else ExponentialTilt)(arguments.ratio_formula)


def _covariate_model(arguments: Namespace) -> Any:
    name = arguments.covariate_model
    formula = arguments.covariate_formula
    variance = arguments.variance_formula
    if name in ("gaussian", "log-gaussian") or (name is None and variance):
        return Gaussian(formula, name == "log-gaussian", variance)
    if variance:
        raise DataError("--variance-formula is for a Gaussian model. Leave it out.")
    if name is None and (arguments.learned or arguments.neural):
        return (LearnedCovariates if arguments.learned else MixtureDensity)(formula=formula)
    if name == "chain":
        if formula:
            raise DataError(
                "A chain has a formula for each covariate, which only Python can give. Leave out --covariate-formula."
            )
        return Chain()
    return {None: ByType, "bernoulli": Bernoulli, "categorical": Categorical, "tilting": Tilting}[name](formula=formula)
