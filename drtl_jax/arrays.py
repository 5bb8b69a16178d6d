"""The entry point for arrays, which works under the caller's `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drtl_jax.core import newton, rows, sandwich, solve
from drtl_jax.core.design import Covariate, Design, Product
from drtl_jax.core.equations import Method, Params, Problem
from drtl_jax.core.estimands import UserScore
from drtl_jax.core.integration import Integration, Rule
from drtl_jax.core.links import Function, LinkName
from drtl_jax.core.models import Component, Covariates, Ratio
from drtl_jax.core.newton import Limits, Solution
from drtl_jax.core.rows import Sample
from drtl_jax.core.solve import Solutions
from drtl_jax.core.tree import Array, flatten, is_traced
from drtl_jax.engine import accuracy, regression
from drtl_jax.engine.options import Options, ScoreFunction
from drtl_jax.errors import DataError, check_choice
from drtl_jax.nuisance.binding import CovariateSpec, Features, RatioSpec, Variable
from drtl_jax.nuisance.exponential_tilt import ExponentialTilt
from drtl_jax.nuisance.gaussian import Gaussian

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
    method: Method = "dr",
    source_weights: Array = None,
    target_weights: Array = None,
    density_ratio: RatioSpec | None = None,
    covariate_model: CovariateSpec | None = None,
    score: ScoreFunction | None = None,
    start: Any = None,
    integration: Integration | None = None,
) -> Estimate:
    """As `drtl.fit`, on arrays: y of (rows,), x of (rows,) or (rows, p), and z of (rows, q).

    The first column of z must be ones, as in the paper. Traced values cannot be inspected, so the defaults
    are fixed: the logit link, and `ExponentialTilt()` and `Gaussian()` on (z, y).
    """
    check_choice("method", method, Method)
    options = Options(link, None, density_ratio, covariate_model, score, start, None, integration)
    given = (y_source, x_source, z_source, y_target, z_target, source_weights, target_weights)
    if not jax.enable_x64.value and (is_traced(given) or is_traced(jnp.zeros(()))):
        raise DataError(
            "drtl.estimate needs float64 inside jit, vmap or grad. Call the transformed function, and make its "
            "arrays, within `with jax.enable_x64(True):`, or set jax.config.update('jax_enable_x64', True)."
        )
    with jax.enable_x64(True):
        data = _Arrays(*given)
        link = link or (None if score else "logit")
        valid = data.check(link or getattr(score, "link", None))
        if isinstance(score, regression.BuiltInScore) and not is_traced(given[:5]):
            fitted = regression.built_in(data.setting(), score, start)
        elif isinstance(score, regression.BuiltInScore) and score.categorical:
            raise DataError(f"{score} reads its classes from the data, which are traced here. Write the score out.")
        elif score:
            fitted = regression.user(data.regression, score, start)
        else:
            fitted = regression.glm(data.regression, link, start, data.y)
        ratio, covariates, plan = None, None, None
        if method != "imp":
            ratio = (options.density_ratio or ExponentialTilt())._bind(data).model
        if method != "iw":
            bound = (options.covariate_model or Gaussian())._bind(data, data.variables, ())
            covariates = Covariates(tuple(part.model for part in bound))
            # The rule cannot be refined under jit, so it is the second of the ladder where there is one.
            plan = accuracy.plans(integration, fitted.estimand, covariates)[:2][-1]
        problem = Problem(fitted.estimand, ratio, covariates, plan.rule if plan else None, method)
        checked = plan is not None and accuracy.has_error(plan)
        limit = accuracy.MATERIAL if integration is None else np.inf
        return _estimate(problem, data.samples, fitted.start, valid, plan and plan.check, limit, checked)


@functools.partial(jax.jit, static_argnames="checked")
def _estimate(
    problem: Problem, samples: Array, start: Array, valid: Array, check: Rule | None, limit: Array, checked: bool
) -> Estimate:
    source, target = (rows.pad(*sample) for sample in samples)
    # Centres and scales change no result, so they need no derivatives.
    problem, start, *still = lax.stop_gradient((problem, start, source, target))
    if isinstance(problem.score, UserScore):
        scaled = lax.stop_gradient(regression.with_scale(problem.score, start, still[0]))
        problem = dataclasses.replace(problem, score=scaled)

    def first_guess(model: Ratio | Component) -> Array:
        guess = flatten(model.start)
        return guess if model.convex else solve.approach(model, still[0], still[1], jnp.asarray(guess))

    components = problem.components
    guess = Params(
        start, problem.density_ratio and first_guess(problem.density_ratio), tuple(map(first_guess, components))
    )
    found = lax.stop_gradient(solve.solve_all(problem, still[0], still[1], guess, Limits()))
    solutions = _with_derivatives(problem, source, target, found)

    expansion = sandwich.expand(problem, source, target, solutions)
    terms = [sandwich.weighted_terms(part, s.weights) for part, s in zip(expansion, (source, target), strict=False)]
    cov = terms[0] @ terms[0].T + terms[1] @ terms[1].T
    error = jnp.zeros(len(start))
    if checked:
        error = accuracy.integration_error(problem, check, *still, found.params, lax.stop_gradient(expansion.bread))
    status = jnp.where(
        (found.status == 0) & ~jnp.all(error <= limit * jnp.sqrt(jnp.diagonal(cov))), INACCURATE, found.status
    )
    status = jnp.where(valid, status, INVALID_INPUT)
    poison = jnp.where(status == 0, 1.0, jnp.nan)  # a product, so that derivatives are NaN as well
    return Estimate(problem.score.to_user @ solutions.beta.params * poison, cov * poison, status, error)


def _with_derivatives(problem: Problem, source: Sample, target: Sample, found: Solutions) -> Solutions:
    """The same roots and Jacobians, as differentiable functions of the data."""

    def attach(equation: Any, solution: Solution) -> Solution:
        root = newton.differentiable(equation, solution.params)
        return solution._replace(params=root, jacobian=jax.jacfwd(equation)(root)) if len(root) else solution

    def nuisance(model: Any, solution: Solution) -> Solution:
        def equation(at: Array) -> Array:
            total = jnp.zeros_like(at)
            for sample in solve.nuisance_samples(model, source, target, len(at)):
                total = sample.sum(lambda block: jax.grad(solve.block_loss(model, block))(at), total)
            return total

        return attach(equation, solution)

    components = problem.components
    eta = found.eta and nuisance(problem.density_ratio, found.eta)
    found = Solutions(found.beta, eta, tuple(map(nuisance, components, found.gamma)))
    beta = attach(lambda at: problem.total(found.params._replace(beta=at), source, target), found.beta)
    return found._replace(beta=beta)


class _Arrays:
    """The `Context` that nuisance models bind to. Its table has z's columns, then y."""

    def __init__(self, *given: Array) -> None:
        self._xp = xp = jnp if is_traced(given[:5]) else np
        y, x, z, y_target, z_target, *weights = (
            None if a is None else (jnp if is_traced(a) else np).asarray(a, float) for a in given
        )
        assert y is not None and x is not None and z is not None and y_target is not None and z_target is not None
        x = x[:, None] if x.ndim == 1 else x
        w, w_target = (xp.ones(b.shape) if a is None else a for a, b in zip(weights, (y, y_target), strict=True))
        shapes = [a.shape for a in (y, x, z, w, y_target, z_target, w_target)]
        n, p, q, size = (*y.shape, 0)[0], x.shape[-1], (0, *z.shape)[-1], (*y_target.shape, 0)[0]
        if shapes != [(n,), (n, p), (n, q), (n,), (size,), (size, q), (size,)] or min(n, p, q, size) == 0:
            raise DataError(
                "Expected y (n,), x (n, p), z (n, q) and weights (n,) for the source, and y (N,), z (N, q) and "
                f"weights (N,) for the target, none empty; got {shapes}."
            )
        self.y, self.weights = y, (w, w_target)
        self._columns, self._q = xp.vstack([z.T, y[None]]), q
        self.samples = ((self._columns, x.T, w), (xp.vstack([z_target.T, y_target[None]]), None, w_target))
        self.variables = [
            Variable(f"x{at}", at, v, "binary" if not is_traced(v) and len(np.unique(v)) == 2 else "continuous")
            for at, v in enumerate(x.T)
        ]
        self._names = ["Intercept", *(f"z{at}" for at in range(1, q)), "y"]
        products = tuple(Product(((at, 0),)) for at in range(p))
        design = Design(
            *self._standardise(xp.vstack([z.T, x.T])), tuple(range(q)), products, tuple(map(Covariate, range(p)))
        )
        names = [variable.name for variable in self.variables] + self._names[:q]
        self.regression = regression.Columns(design, (*range(q, q + p), *range(q)), names, True, q)

    def setting(self) -> regression.Setting:
        design, rows = self.regression.design, np.vstack([self._columns[:-1], self.samples[0][1]])
        standardised = (rows - design.centre[:, None]) / design.scale[:, None]
        return regression.Setting(self.regression, lambda: standardised, self.y, self.samples[1][0][-1])

    def _standardise(self, columns: Array) -> tuple[Array, Array]:
        later, spread = np.arange(len(columns)) > 0, columns.std(axis=1)
        return columns.mean(axis=1) * later, self._xp.where(later & (spread > 0), spread, 1.0)

    def check(self, link: Any) -> Array:
        """Whether the values are usable. Concrete ones that are not raise an error."""
        xp, valid = self._xp, True
        low, high = (0, 1) if link in ("logit", "probit", "cloglog") else (0 if link == "log" else -np.inf, np.inf)
        for columns, x, weights in self.samples:
            for holds, message in [
                (xp.isfinite(columns.sum() + (0 if x is None else x.sum())), "must be finite. Drop other rows"),
                (xp.all(columns[0] == 1), "need ones in the first column of z. Add that column"),
                ((weights >= 0).all() & (weights.sum() > 0), "need weights of at least 0, and not all 0"),
                (xp.all((columns[-1] >= low) & (columns[-1] <= high)), f"need y in [{low}, {high}]. Set link="),
            ]:
                if not is_traced(holds) and not holds:
                    raise DataError(f"The arrays of the {'target' if x is None else 'source'} {message}.")
                valid = valid & holds
        return valid

    def features(
        self, formula: str | None, *, ratio: bool = False, given: Sequence[Variable] = (), outcome: bool = True
    ) -> Features:
        if formula is not None or given or not outcome:
            self._needs_frames()
        design = Design(*self._standardise(self._columns), tuple(range(self._q + 1)))
        return Features(design, self._names, lambda: self._columns)

    def _needs_frames(self, *_: Any) -> NoReturn:
        raise DataError("This nuisance model needs formulas or named columns, which arrays lack. Use drtl.fit.")

    feature_values = folds = outcome_feature = source_column = kept = store = _needs_frames
