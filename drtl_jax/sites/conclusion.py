"""From the source's last message and the target's own sums to the three methods' estimates and their checks."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core.equations import DR, IMP, Params, Problem
from drtl_jax.core.newton import Status
from drtl_jax.core.two_sites import Tangent
from drtl_jax.core.types import Array, Pair
from drtl_jax.data.arrays.layout import mean_and_sd
from drtl_jax.data.formula import evaluation, parsing, syntax, transforms
from drtl_jax.data.study.samples import Totals
from drtl_jax.engine.checks import accuracy, failures, overlap, stability
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.engine.stages.reading import Study
from drtl_jax.errors import ConvergenceError, Kind, warn
from drtl_jax.results.display import describe
from drtl_jax.results.inference.coefficients import Coefficients
from drtl_jax.results.inference.terms import TermNames
from drtl_jax.results.saving.document import Contents
from drtl_jax.sites import sums
from drtl_jax.sites.message import Section
from drtl_jax.sites.sums import Parts
from drtl_jax.speed import programs

# The sandwich is taken at the source's last estimate, so the root must be this near to it, in standard errors.
# The errors are then off by up to a third as much.
CLOSE_ENOUGH = 3e-4


class Concluded(NamedTuple):
    contents: Contents  # DR's, as yet without the warnings
    by_method: dict[str, Coefficients]
    balance: pd.DataFrame
    variance: pd.DataFrame


def if_converged(prepared: Prepared, params: Params, own: Tangent, theirs: Section) -> Concluded | None:
    """`params` and the target's `own` tangent are at the source's last estimate, from which one step is left."""
    names, plan, estimand = prepared.regression.names, sums.plan_for(prepared), prepared.regression.estimand
    dr, size, stacked = prepared.models.problem(estimand, plan.rule, DR), len(names), sums.count_parameters(prepared)
    # The tilt's loss is linear in η at the target, so its value does not matter.
    params, of_psi = params._replace(eta=dr.density_ratio.start), own.plus(sums.read_tangent(theirs, size))
    hessian = theirs.array("hessian", stacked - size, stacked - size)
    source = Parts(theirs.array("slopes", size, stacked - size), theirs.array("covariance", stacked, stacked))
    both, bread = Pair(source, sums.parts(dr, prepared, "target", params)), sums.bread_of(dr, of_psi.jacobian)
    covariances = sums.covariances(bread, hessian, both)
    errors = np.sqrt(np.diagonal(covariances.source + covariances.target))
    if not (np.abs(bread @ of_psi.value) <= CLOSE_ENOUGH * errors).all():
        return None

    def coefficients(beta: Array, own: Pair[np.ndarray], error: np.ndarray) -> Coefficients:
        return Coefficients(
            TermNames(names, names), np.asarray(estimand.to_user @ beta), own.source + own.target, error
        )

    error = theirs.array("integration_error", size) + sums.integration_error(dr, prepared, "target", params, bread)
    accuracy.warn_if_material(plan, error / errors, names, DR)
    found: dict[str, Coefficients] = {"iw": coefficients(*_weighted(dr, hessian, both.target, theirs), 0 * error)}
    try:
        found["imp"] = coefficients(*_imputed(dr, prepared, params, hessian, source), error)
    except ConvergenceError as failure:
        warn(Kind.OUTPUT, f"The comparison has no IMP. {failure}")
    found["dr"] = coefficients(of_psi.at - np.linalg.solve(of_psi.jacobian, of_psi.value), covariances, error)

    before, after = theirs.array("effective_sizes", 2)
    overlap.warn_of_few_effective_rows(Totals(0, theirs.count("rows"), 0, before), after)
    stability.warn_if_unstable(of_psi.jacobian, own.jacobian, after, stabilised=False, can_stabilise=False)
    share = np.diagonal(covariances.source) / errors**2
    variance = pd.DataFrame({"term": names, "source": share, "target": 1 - share})
    return Concluded(_contents(prepared, theirs, found["dr"], after), found, _balance(prepared, theirs), variance)


def _weighted(dr: Problem, hessian: np.ndarray, target: Parts, theirs: Section) -> tuple[Array, Pair[np.ndarray]]:
    """IW, whose parts leave γ out."""
    size, width = len(target.slopes), len(dr.density_ratio.start)
    slopes, covariance = theirs.array("iw_slopes", size, width), theirs.array("iw_covariance", *[size + width] * 2)
    unused = len(hessian) - width
    source = Parts(np.pad(slopes, [(0, 0), (0, unused)]), np.pad(covariance, (0, unused)))
    bread = sums.bread_of(dr, theirs.array("iw_jacobian", size, size))
    return theirs.array("iw_at", size), sums.covariances(
        bread, hessian, Pair(source, sums.only_through_the_models(target))
    )


def _imputed(
    dr: Problem, prepared: Prepared, params: Params, hessian: np.ndarray, source: Parts
) -> tuple[Array, Pair[np.ndarray]]:
    imp, start = prepared.models.problem(dr.score, dr.rule, IMP), params._replace(eta=np.zeros(0))
    root = programs.solve_beta(imp, prepared.samples, start)
    if root.status != Status.CONVERGED:
        raise failures.regression_failure(imp, prepared.regression, prepared.table, prepared.samples, start, root)
    target = sums.parts(dr, prepared, "target", params._replace(beta=root.params))
    both = Pair(sums.only_through_the_models(source), target)
    return root.params, sums.covariances(sums.bread_of(dr, root.jacobian), hessian, both)


def _balance(prepared: Prepared, theirs: Section) -> pd.DataFrame:
    """Weighting matches the means by construction, so the spreads are the check."""
    (ratio,), moments, rows = prepared.models.each_ratio, theirs.section("moments"), []
    after = theirs.array("weighted_sds", len(ratio.labels))
    for name, at, weighted_sd in list(zip(ratio.labels, ratio.model.design.stored, after, strict=True))[1:]:
        mean, sd = moments.array(name, 2)
        goal, spread = mean_and_sd(prepared.columns[at].target, prepared.study.rows.target.weights)
        rows.append(
            (name, mean, goal, (mean - goal) / np.sqrt((sd**2 + spread**2) / 2), sd / spread, weighted_sd / spread)
        )
    columns = ["term", "source_mean", "target_mean", "standardised_difference", "sd_ratio_before", "sd_ratio_after"]
    return pd.DataFrame(rows, columns=columns)


def _agreed(study: Study) -> str:
    """They are not those that a pooled fit would choose, and the coefficients' meaning depends on them."""
    outcome, terms = study.outcome.formula
    found = []
    for call in transforms.learning_calls(parsing.factors_of([outcome, *terms])):
        learned = study.rows.fixed.state[evaluation.runnable(call)]
        numbers = {name: np.unique(learned[name]) for name in ("knots", "center", "scale") if learned.get(name)}
        words = [f"{name} {' '.join(f'{value:.6g}' for value in own)}" for name, own in numbers.items()]
        found += [f"{syntax.unparse(call)}: {', '.join(words)}"] * bool(words)
    return "; ".join(found)


def _contents(prepared: Prepared, theirs: Section, dr: Coefficients, effective: float) -> Contents:
    study, models, rows = prepared.study, prepared.models, theirs.count("rows")
    df = float(theirs.array("degrees_of_freedom")) or math.inf
    ridge = "; with a slight ridge" * theirs.get("ridge", "true or false", lambda value: isinstance(value, bool))
    facts = describe.regression(prepared) | {
        "Source": f"{rows:,} rows at another site; effective sample size {effective:,.0f} after weighting",
        "Target": describe.counted(study.rows.target),
        "Density ratio": models.ratio.title,
        "Covariate model": "; ".join(own.title for own in models.components) + ridge,
        "Integration": sums.plan_for(prepared).title,
        "Standard errors": "sandwich from both sites' sums, with the nuisance estimates' uncertainty",
    }
    if agreed := _agreed(study):
        facts["Knots and centres"] = agreed
    if math.isfinite(df):
        facts["Source design"] = f"a survey with {df:g} degrees of freedom"
    if design := study.rows.target.design:
        facts["Target design"] = describe.design(design.survey, study.rows.target)
    return Contents(
        method="dr",
        formula=study.formula,
        outcome=prepared.table.outcome.name,
        missing_covariates=tuple(study.rows.missing),
        n_source=rows,
        n_target=len(study.rows.target),
        effective_sample_size=float(effective),
        df=min(df, prepared.sampling.target.df),
        facts=facts,
        warnings=(),
        coefficients=dr,
    )
