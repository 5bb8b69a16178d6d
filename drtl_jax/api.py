"""The entry points for data frames."""

import inspect
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, Unpack, overload

import jax

from drtl_jax.core.equations import METHODS, RANKING, Method
from drtl_jax.core.integration import Integration
from drtl_jax.core.links import Function
from drtl_jax.core.user_score import ScoreFunction
from drtl_jax.data.study.survey import Surveys
from drtl_jax.engine import features
from drtl_jax.engine.analysis import analyse_copies
from drtl_jax.engine.sampling.crossfit import CrossFit
from drtl_jax.engine.stages.copies import Impute, read_copies
from drtl_jax.errors import DataError, check_choice, recorded
from drtl_jax.nuisance.binding import CovariateSpec, RatioSpec
from drtl_jax.options import FitOptions, LinkName, MethodName, Options, Ties
from drtl_jax.results import pooled
from drtl_jax.results.comparison import Comparison
from drtl_jax.results.diagnostics.sources import warn_if_unlike
from drtl_jax.results.display.export import Destination
from drtl_jax.results.estimates import Estimates
from drtl_jax.results.fit import Fit
from drtl_jax.results.saving import document
from drtl_jax.results.saving.loaded import Loaded
from drtl_jax.sites.disclosure import Cells, Rule
from drtl_jax.sites.message import Message, Role
from drtl_jax.sites.result import SiteFit
from drtl_jax.sites.steps import take_step

F = TypeVar("F", bound=Callable[..., Any])


def _readable_in_help(function: F) -> F:
    """`help` would spell out each type with its modules, over a screen or more. The docstring says what they are."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    vars(function)["__signature__"] = inspect.Signature(bare)
    return function


@_readable_in_help
def fit(
    formula: str,
    source: Any,
    target: Any = None,
    *,
    link: LinkName | Function | None = None,
    method: MethodName = "dr",
    missing_covariates: str | Sequence[str] | None = None,
    density_ratio: RatioSpec | None = None,
    covariate_model: CovariateSpec | None = None,
    score: ScoreFunction | None = None,
    start: Any = None,
    offset: str | None = None,
    integration: Integration | None = None,
    survey: Surveys = None,
    cross_fit: CrossFit | None = None,
    stabilise: bool = False,
    ties: Ties = "efron",
    horizon: float | None = None,
    auxiliary: str | Sequence[str] | None = None,
    gaps: Impute | None = None,
    small_sample: bool = False,
    person: str | None = None,
) -> Fit:
    """Estimate the target's regression of Y on (X, Z), where only the source measured X.

    Most calls need only `fit(formula, source, target)`. Add `gaps=drtl.Impute()` if other covariates have gaps.

    It assumes that X given (Y, Z) is distributed alike in both samples. The default method is then consistent if
    either of two working models is right: the density ratio, which weights the source to resemble the target, or the
    covariate model, which predicts X.

    Args:
        formula: such as "obese ~ sleep + age". It is Python code, so take it only from someone you trust.
        source: a pandas, Polars or Arrow frame with Y, X and Z; or a list or a mapping of several.
        target: a frame with Y and Z. If some of its rows have X, they are one more source. Without a target, `source`
            is the whole cohort, and its rows that have X are the source. Either sample may be a Dask DataFrame.
        link: "identity", "logit", "probit", "log", "cloglog", or the inverse link as a JAX function. Default: logit
            for a two-valued outcome, else identity.
        method: "dr" (doubly robust), "raking" (doubly robust, with positive weights), "iw" (importance weighting) or
            "imp" (imputation).
        missing_covariates: default: the formula's covariates absent from, or empty in, the target; if there is none,
            those with more than a few gaps there. With one source, naming them sets the target's own values aside.
        density_ratio: the model of ω(y, z). Default: `ExponentialTilt()`; for raking, a logistic regression.
        covariate_model: the model of q(x | y, z). Default: by the type of X.
        score: `score(beta, y, row)` for one observation, in JAX, in place of the GLM score.
        start: starting values: a sequence, or a mapping that also names the parameters.
        offset: a column or expression added to the linear predictor, such as "np.log(years)".
        integration: `Quadrature` or `MonteCarlo`. Default: the best exact way.
        survey: a `Survey` for all samples, or a (source, target) pair in which either may be None. For several sources,
            the pair's first may be a list or a mapping, as they are.
        cross_fit: the folds for cross-fitting. Default: `CrossFit()` with a learned model, else none.
        stabilise: for DR under weak overlap: shrink the density ratio slightly, and fit the covariate model with its
            weights.
        ties: for a `Surv(time, event)` outcome, which gives Cox's regression: "efron" or "breslow".
        horizon: for such an outcome, a time at which both samples are censored.
        auxiliary: columns that join both working models and not the regression, such as one that decided who was
            measured.
        gaps: `Impute()` keeps the rows that have scattered gaps in other covariates than X, by multiple imputation.
            Default: they are dropped, with a warning.
        small_sample: give each estimate a t interval, whose degrees of freedom count the rows or clusters that carry
            its variance. Use it with few events. Raking always does.
        person: the column of ids, if a person may have several rows: episodes of follow-up, or repeated measures.

    Returns:
        A `Fit`, with the estimates, their tables and tests, and the checks.

    Raises:
        DataError: if the data, the formula or an option cannot be used. The message gives the remedy.
        OverlapError: if no weighting of the source can match the target.
        ConvergenceError: if the equations have no root, as under separation.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> fit = drtl.fit("y ~ x + z2 + z3", source, target)
        >>> fit.table()
          Term  Odds ratio (95% CI)       p
        0    x  5.49 (3.85 to 7.83)  <0.001
        1   z2  6.31 (4.57 to 8.71)  <0.001
        2   z3  0.57 (0.45 to 0.72)  <0.001
    """
    check_choice("method", method, MethodName)
    options = Options(
        link=link,
        missing_covariates=missing_covariates,
        density_ratio=density_ratio,
        covariate_model=covariate_model,
        score=score,
        start=start,
        offset=offset,
        integration=integration,
        survey=survey,
        cross_fit=cross_fit,
        stabilise=stabilise,
        ties=ties,
        horizon=horizon,
        auxiliary=auxiliary,
        gaps=gaps,
        small_sample=small_sample,
        person=person,
    )
    return _fit(formula, source, target, options, [METHODS[method]])[method]


@_readable_in_help
def compare(
    formula: str,
    source: Any,
    target: Any = None,
    *,
    methods: Sequence[MethodName] = ("iw", "imp", "dr"),
    **options: Unpack[FitOptions],
) -> Comparison:
    """Fit several `methods`, with each working model fitted once. It takes `fit`'s other options.

    Args:
        formula: as for `drtl.fit`.
        source: likewise.
        target: likewise.
        methods: any of "iw", "imp", "dr" and "raking".
        **options: those of `drtl.fit`, except `method`.

    Returns:
        A `Comparison`, which maps each method's name to its `Fit`.

    Raises:
        DrtlError: as `drtl.fit` does, if any of the methods fails.

    Examples:
        >>> fits = drtl.compare("y ~ x + z2 + z3", *drtl.datasets.simulated())
        >>> fits.params.round(2)
                     iw   imp    dr
        Intercept -1.12 -1.08 -1.10
        x          1.71  1.69  1.70
        z2         1.83  1.84  1.84
        z3        -0.65 -0.54 -0.56
    """
    if "method" in options:
        raise DataError("compare fits several methods. Leave out method=, name them in methods=, or use drtl.fit.")
    names = [methods] if isinstance(methods, str) else list(methods)
    for name in names or [None]:
        check_choice("methods", name, MethodName)
    in_order = sorted(dict.fromkeys(names), key=RANKING.index)
    fits = _fit(formula, source, target, Options.of(options), [METHODS[name] for name in in_order])
    return Comparison({name: fits[name] for name in names})


@overload
def pool(fits: Iterable[Fit]) -> Fit: ...
@overload
def pool(fits: Iterable[Estimates]) -> Estimates: ...
def pool(fits: Iterable[Estimates]) -> Estimates:
    """Pool the fits of data sets that were imputed elsewhere, by Rubin's rules.

    Args:
        fits: two or more, of one formula by one method. X should be left missing in the imputed data.

    Returns:
        A `Fit`, as from `gaps=Impute()`. If some of the fits were loaded from files, just the tables and tests.

    Raises:
        DataError: if the fits' coefficients do not have one meaning, as when a spline's knots differ.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> copies = [source.assign(z3=source.z3 + error) for error in (-0.1, 0, 0.1)]  # as if imputed
        >>> drtl.pool([drtl.fit("y ~ x + z2 + z3", copy, target) for copy in copies]).params.round(2)
        Intercept   -1.10
        x            1.70
        z2           1.84
        z3          -0.56
        Name: estimate, dtype: float64
    """
    return pooled.pool(fits)


@_readable_in_help
def exchange(
    formula: str,
    data: Any,
    role: Role = "target",
    received: Any = None,
    min_count: int = 11,
    *,
    cells: Cells = "pairs",
    **options: Unpack[FitOptions],
) -> Message | SiteFit:
    """One site's step in a DR fit of two sites whose rows cannot meet. It prints what to do next.

    The target begins, and each site answers the other's last message. The fourth gives the target a `SiteFit`, or, if
    that has not converged, a message for another round.

    Args:
        formula: each site types the same one, with the same options. The message's copy is only compared.
        data: this site's frame.
        role: "target" or "source".
        received: the last message, or the name of its file. The target's first step has none.
        min_count: nothing is sent if a sum would rest on fewer rows, other than none; or on fewer clusters, if `survey`
            declares them.
        cells: "pairs" checks each column and each product of two. "levels" checks each column, and refuses a product
            only if it is one unit's value of a number. Each site chooses its own, as it does `min_count`.
        **options: those of `fit`, with parametric models. `survey` is this site's own design.

    Returns:
        A `Message` to send to the other site or, at the target's last step, a `SiteFit`.

    Raises:
        DataError: if a sum would single out few rows, or the message is damaged or out of order.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> first = drtl.exchange("y ~ x + z2 + z3", target, role="target")
        >>> second = drtl.exchange("y ~ x + z2 + z3", source, role="source", received=first)
        >>> second["step"], second["to"]
        (2, 'target')
    """
    found = take_step(formula, data, role, received, Rule(min_count, cells), dict(options))
    print(found.next_step if isinstance(found, Message) else "The exchange is complete.", file=sys.stderr)
    return found


def load(path: Destination) -> Estimates:
    """Read what `Fit.save` wrote: the fit's tables and tests, without its rows. Nothing in the file is evaluated.

    Args:
        path: the file.

    Returns:
        An `Estimates`, whose numbers equal the fit's to the last bit.

    Raises:
        DataError: if the file is damaged, of another kind, or from a newer version.

    Examples:
        >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
        >>> fit.save("fit.json")
        >>> drtl.load("fit.json").params.equals(fit.params)
        True
    """
    return Loaded(document.read(path))


def _fit(formula: str, source: Any, target: Any, options: Options, methods: Sequence[Method]) -> dict[str, Fit]:
    features.check_methods(options, methods)
    with jax.enable_x64(True), recorded() as findings:
        analyses = analyse_copies(read_copies(formula, source, target, options, methods), methods)
        warn_if_unlike(analyses[methods[-1]])
    return {method.name: Fit(analysis, findings) for method, analysis in analyses.items()}
