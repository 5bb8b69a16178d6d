"""The entry point for arrays, which works under the caller's `jit`, `vmap` and `grad`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drtl_jax.core import links, solve
from drtl_jax.core.design import Covariate, Design, Product
from drtl_jax.core.equations import METHODS, Params, Problem
from drtl_jax.core.integration import Integration, Rule
from drtl_jax.core.links import Function
from drtl_jax.core.models import Nuisance
from drtl_jax.core.tree import flatten, is_traced
from drtl_jax.core.types import Array, Pair
from drtl_jax.core.user_score import ScoreFunction, UserScore, natural_scale
from drtl_jax.core.whole_fit import whole_fit
from drtl_jax.engine import features
from drtl_jax.engine.checks import accuracy
from drtl_jax.engine.stages import regression
from drtl_jax.engine.stages.prepare import NO_RATIO, Models, bind_ratio
from drtl_jax.errors import DataError, check_choice
from drtl_jax.nuisance.binding import CovariateSpec, Features, RatioSpec, Variable
from drtl_jax.nuisance.gaussian import Gaussian
from drtl_jax.options import LinkName, MethodName, Options
from drtl_jax.speed import compiler, padding, parallel, plan

INVALID_INPUT, INACCURATE = 5, 6  # they continue `newton.Status`


class Estimate(NamedTuple):
    """Coefficients in the order (x, z). Compiled code cannot raise, so a failure gives NaN and a status.

    `status` is 0 on success; 1 equations not finite, 2 singular, 3 diverging (separation or no overlap),
    4 no root found, 5 invalid input, 6 the default quadrature is too coarse.
    """

    params: Array
    cov: Array
    status: Array
    integration_error: Array

    @property
    def bse(self) -> Array:
        with jax.enable_x64(True):
            return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def converged(self) -> Array:
        return self.status == 0


def estimate(
    y_source: Array,
    x_source: Array,
    z_source: Array,
    y_target: Array,
    z_target: Array,
    *,
    link: LinkName | Function | None = None,
    method: MethodName = "dr",
    source_weights: Array | None = None,
    target_weights: Array | None = None,
    density_ratio: RatioSpec | None = None,
    covariate_model: CovariateSpec | None = None,
    score: ScoreFunction | None = None,
    start: Any = None,
    integration: Integration | None = None,
) -> Estimate:
    """As `drtl.fit`, on arrays: y of (rows,), x of (rows,) or (rows, p), and z of (rows, q).

    The first column of z must be ones, as in the paper. Traced values cannot be inspected, so the defaults
    are fixed: the logit link, and `ExponentialTilt()` and `Gaussian()` on (z, y).

    Args:
        y_source: the source's outcome.
        x_source: its missing covariates.
        z_source: its other covariates.
        y_target: the target's outcome.
        z_target: its covariates.
        link: as for `drtl.fit`.
        method: "dr", "iw" or "imp".
        source_weights: a weight for each source row.
        target_weights: a weight for each target row.
        density_ratio: a parametric model, without a formula.
        covariate_model: likewise.
        score: as for `drtl.fit`.
        start: likewise.
        integration: likewise.

    Returns:
        An `Estimate`. If the equations have no root, it holds NaN and a `status`.

    Raises:
        DataError: if the shapes or the options do not fit together.

    Examples:
        >>> import numpy as np
        >>> source, target = drtl.datasets.simulated()
        >>> z, z_target = (np.column_stack([np.ones(len(rows)), rows.z2, rows.z3]) for rows in (source, target))
        >>> found = drtl.estimate(source.y.to_numpy(), source.x.to_numpy(), z, target.y.to_numpy(), z_target)
        >>> np.asarray(found.params).round(2)
        array([ 1.7 , -1.1 ,  1.84, -0.56])
    """
    check_choice("method", method, MethodName)
    estimator = METHODS[method]
    if estimator.steps:
        raise DataError(f"drtl.estimate does not offer {estimator.label}, whose intervals need drtl.fit. Use that.")
    options = Options(
        link=link,
        density_ratio=density_ratio,
        covariate_model=covariate_model,
        score=score,
        start=start,
        integration=integration,
    )
    features.check_options(options, "glm" if score is None else "score")
    given = y_source, x_source, z_source, y_target, z_target
    weights = Pair(source_weights, target_weights)
    if not jax.enable_x64.value and (is_traced((given, weights)) or is_traced(jnp.zeros(()))):
        raise DataError(
            "drtl.estimate needs float64 inside jit, vmap or grad. Call the transformed function, and make its "
            "arrays, within `with jax.enable_x64(True):`, or set jax.config.update('jax_enable_x64', True)."
        )
    with parallel.compiled_in_float64():
        data = _Arrays(given, weights)
        link = link or (None if score else "logit")
        valid = data.check(link or getattr(score, "link", None))
        if isinstance(score, regression.BuiltInScore) and not is_traced(given):
            fitted = regression.built_in(data.setting(), score, start)
        elif isinstance(score, regression.BuiltInScore) and score.categorical:
            raise DataError(f"{score} reads its classes from the data, which are traced here. Write the score out.")
        elif score:
            fitted = regression.user(data.regression, score, start)
        else:
            fitted = regression.glm(data.regression, link, start, data.y)
        ratio = bind_ratio(data, options) if estimator.uses_ratio else NO_RATIO
        model = covariate_model or Gaussian()
        components = model._bind(data, data.variables, ()) if estimator.uses_covariate_model else []
        models = Models(ratio, tuple(components))
        # The rule cannot be refined under jit, so take the second coarsest where there are several.
        chosen = accuracy.plans(integration, fitted.estimand, models.covariates)[:2][-1]
        problem = models.problem(fitted.estimand, chosen.rule, estimator)
        limit = accuracy.MATERIAL if integration is None else np.inf
        arguments = problem, data.rows, fitted.start, valid, chosen.check, limit
        if is_traced(arguments) or is_traced(jnp.zeros(())):
            return jax.jit(_estimate)(*arguments)
        call = compiler.Call.of(_estimate, *arguments)
        rows = sum(len(sample.weights) for sample in data.rows)
        lost = 3 * plan.seconds_lost(rows, plan.floats_per_row(problem))  # it does the work of three programs
        return compiler.run(call, compiler.effort_for(call, lost))


class _Rows(NamedTuple):
    columns: Array  # z's, then y
    x: Array
    weights: Array


def _estimate(
    problem: Problem, rows: Pair[_Rows], start: Array, valid: Any, check: Rule | None, limit: float
) -> Estimate:
    """The last three stages of a fit, in one program that can be differentiated."""
    device = plan.this_device()
    floats = plan.floats_per_row(problem)
    samples = Pair(*(plan.in_blocks(padding.pad(*part, device.is_cpu), floats, device) for part in rows))
    # Centres and scales change no result, so they need no derivatives.
    problem, start, constant_samples = lax.stop_gradient((problem, start, samples))
    if isinstance(problem.score, UserScore):
        scaled = dataclasses.replace(problem.score, scale=natural_scale(problem.score, constant_samples, start))
        problem = dataclasses.replace(problem, score=scaled)

    def first_guess(model: Nuisance) -> Array:
        guess = jnp.asarray(flatten(model.start))
        return guess if model.convex else solve.approach(model, constant_samples, guess)

    guess = Params(
        start, first_guess(problem.density_ratio), tuple(map(first_guess, problem.covariate_model.components))
    )
    solutions, _, (expansion, spreads) = whole_fit(problem, samples, guess, differentiable=True)
    found = lax.stop_gradient(solutions)

    cov = spreads.source.covariance + spreads.target.covariance
    error = jnp.zeros(len(start))
    if check is not None:
        bread = lax.stop_gradient(expansion.bread)
        at_root = jnp.zeros(len(start))
        error = jnp.asarray(accuracy.integration_error(problem, constant_samples, found.params, bread, check, at_root))
    inaccurate = (found.status == 0) & ~jnp.all(error <= limit * jnp.sqrt(jnp.diagonal(cov)))
    status = jnp.where(valid, jnp.where(inaccurate, INACCURATE, found.status), INVALID_INPUT)
    nan_on_failure = jnp.where(status == 0, 1.0, jnp.nan)  # a factor, so that derivatives are NaN as well
    return Estimate(problem.score.to_user @ solutions.beta.params * nan_on_failure, cov * nan_on_failure, status, error)


def _as_floats(values: Any) -> Any:
    return (jnp if is_traced(values) else np).asarray(values, float)


def _variable(index: int, values: Array) -> Variable:
    is_binary = not is_traced(values) and len(np.unique(values)) == 2
    return Variable(f"x{index}", index, values, "binary" if is_binary else "continuous")


class _Arrays:
    """The `Context` that nuisance models bind to. Its table has z's columns, then y."""

    nested = False

    def __init__(self, observed: Sequence[Any], given_weights: Pair[Any]) -> None:
        xp: Any = jnp if is_traced(observed) else np
        self._xp = xp
        y, x, z, y_target, z_target = map(_as_floats, observed)
        x = x[:, None] if x.ndim == 1 else x
        w = xp.ones(y.shape) if given_weights.source is None else _as_floats(given_weights.source)
        w_target = xp.ones(y_target.shape) if given_weights.target is None else _as_floats(given_weights.target)
        shapes = [array.shape for array in (y, x, z, w, y_target, z_target, w_target)]
        n = len(y) if y.ndim else 0
        size = len(y_target) if y_target.ndim else 0
        p = x.shape[-1]
        q = z.shape[-1] if z.ndim else 0
        if shapes != [(n,), (n, p), (n, q), (n,), (size,), (size, q), (size,)] or min(n, p, q, size) == 0:
            raise DataError(
                "Expected y (n,), x (n, p), z (n, q) and weights (n,) for the source, and y (N,), z (N, q) and "
                f"weights (N,) for the target, none empty; got {shapes}."
            )
        self.y = y
        self.weights = Pair(w, w_target)
        self.sizes = Pair(n, size)
        self._columns = xp.vstack([z.T, y[None]])
        self._q = q
        in_target = _Rows(xp.vstack([z_target.T, y_target[None]]), np.zeros((0, size)), w_target)
        self.rows = Pair(_Rows(self._columns, x.T, w), in_target)
        self.variables = [_variable(index, values) for index, values in enumerate(x.T)]
        self._names = ["Intercept", *(f"z{index}" for index in range(1, q)), "y"]
        products = tuple(Product(((index, 0),)) for index in range(p))
        design = Design(
            *self._standardise(xp.vstack([z.T, x.T])), tuple(range(q)), products, tuple(map(Covariate, range(p)))
        )
        names = [variable.name for variable in self.variables] + self._names[:q]
        self.regression = regression.RegressionColumns(design, (*range(q, q + p), *range(q)), names, True, q)

    def setting(self) -> regression.Setting:
        design = self.regression.design
        rows = np.vstack([self._columns[:-1], self.rows.source.x])
        standardised = (rows - design.centre[:, None]) / design.scale[:, None]
        return regression.Setting(self.regression, lambda: standardised, self.y, self.rows.target.columns[-1])

    def _standardise(self, columns: Array) -> tuple[Array, Array]:
        after_intercept = np.arange(len(columns)) > 0
        spread = columns.std(axis=1)
        return columns.mean(axis=1) * after_intercept, self._xp.where(after_intercept & (spread > 0), spread, 1.0)

    def check(self, link: Any) -> Any:
        """Whether the values are usable. Concrete ones that are not raise an error."""
        xp = self._xp
        valid = np.True_
        low, high = links.outcome_range(link)
        for name, (columns, x, weights) in self.rows._asdict().items():
            for holds, message in [
                (xp.isfinite(columns.sum() + x.sum()), "must be finite. Drop other rows"),
                (xp.all(columns[0] == 1), "need ones in the first column of z. Add that column"),
                ((weights >= 0).all() & (weights.sum() > 0), "need weights of at least 0, and not all 0"),
                (xp.all((columns[-1] >= low) & (columns[-1] <= high)), f"need y in [{low:g}, {high:g}]. Set link="),
            ]:
                if not is_traced(holds) and not holds:
                    raise DataError(f"The arrays of the {name} {message}.")
                valid = valid & holds
        return valid

    def features(
        self, formula: str | None, *, ratio: bool = False, given: Sequence[Variable] = (), outcome: bool = True
    ) -> Features:
        if formula is not None or given or not outcome:
            self._needs_frames()
        design = Design(*self._standardise(self._columns), tuple(range(self._q + 1)))
        return Features(design, self._names, lambda: self._columns)

    def _needs_frames(self, *_: Any, **__: Any) -> NoReturn:
        raise DataError("This nuisance model needs formulas or named columns, which arrays lack. Use drtl.fit.")

    feature_values = folds = outcome_feature = source_column = kept = store = variance_features = _needs_frames
