"""From the source's last message and the target's own sums to the three methods' estimates and their checks."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core import sandwich
from drtl_jax.core.equations import DR, IMP, IW, Method, Params
from drtl_jax.core.newton import NOTHING_TO_SOLVE
from drtl_jax.core.two_sites import Tangent
from drtl_jax.core.types import Array, Pair
from drtl_jax.data.arrays.layout import mean_and_sd
from drtl_jax.data.formula import evaluation, parsing, syntax, transforms
from drtl_jax.data.study.samples import Totals
from drtl_jax.engine.checks import accuracy, overlap, stability
from drtl_jax.engine.sampling.pooling import Freedom
from drtl_jax.engine.stages.nuisances import Nuisances
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.engine.stages.reading import Study
from drtl_jax.engine.stages.solve import solve
from drtl_jax.errors import ConvergenceError, Kind, warn
from drtl_jax.results.display import describe
from drtl_jax.results.inference.coefficients import Coefficients
from drtl_jax.results.inference.terms import TermNames
from drtl_jax.results.saving.document import Contents
from drtl_jax.sites import site, sums
from drtl_jax.sites.fields import Section
from drtl_jax.sites.sums import Parts, Share

# The sandwich is taken at the source's last estimate, so the root must be this near to it, in standard errors.
# The errors are then off by up to a third as much.
CLOSE_ENOUGH = 3e-4


class SiteAnalysis(NamedTuple):
    contents: Contents  # DR's, as yet without the warnings
    by_method: dict[Method, Coefficients]
    balance: pd.DataFrame
    variance: pd.DataFrame


class _Estimate(NamedTuple):
    beta: Array  # in the solver's units
    covariances: Pair[np.ndarray]

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariances.source + self.covariances.target))


def if_converged(prepared: Prepared, params: Params, of_target: Tangent, theirs: Section) -> SiteAnalysis | None:
    """`params` and the target's tangent are at the source's last estimate, from which one step is left."""
    names = prepared.regression.names
    problem = sums.problem_for(prepared, DR)
    # The tilt's loss is linear in η at the target, so the value of η does not matter.
    params = params._replace(eta=problem.density_ratio.start)
    labels = sums.beta_labels(prepared)
    of_psi = of_target.plus(sums.read_tangent(theirs, labels))
    source = sums.read_share(theirs, "", labels, prepared.models.gamma_labels, prepared.models.ratio.labels)
    target = sums.parts(problem, prepared, "target", params)
    bread = sandwich.bread_of(problem, of_psi.jacobian)
    root = of_psi.at - np.linalg.solve(of_psi.jacobian, of_psi.value)
    dr = _Estimate(root, sums.projected(DR, bread, source, target))
    if not (np.abs(bread @ of_psi.value) <= CLOSE_ENOUGH * dr.errors).all():
        return None

    error = theirs.vector("integration_error", names)
    error += sums.integration_error(problem, prepared, "target", params, bread, of_target.value)
    accuracy.warn_if_material(sums.plan_for(prepared), error / dr.errors, names, DR)
    estimates = {IW: _weighted(prepared, target, theirs)}
    try:
        estimates[IMP] = _imputed(prepared, params, source)
    except ConvergenceError as failure:
        warn(Kind.OUTPUT, f"The comparison has no {IMP.label}. {failure}")
    estimates[DR] = dr
    by_method = {method: _coefficients(prepared, method, estimate, error) for method, estimate in estimates.items()}

    before, after = theirs.vector("effective_sizes", site.SIZES)
    overlap.warn_of_few_effective_rows(Totals(0, theirs.count("rows"), 0, before), after)
    stability.warn_if_unstable(of_psi.jacobian, of_target.jacobian, after, stabilised=False, can_stabilise=False)
    share = np.diagonal(dr.covariances.source) / dr.errors**2
    variance = pd.DataFrame({"term": names, "source": share, "target": 1 - share})
    contents = _contents(prepared, theirs, by_method[DR], after)
    return SiteAnalysis(contents, by_method, _balance(prepared, theirs), variance)


def _weighted(prepared: Prepared, target: Parts, theirs: Section) -> _Estimate:
    """IW, which the source has solved. Its share is already of the estimates, in the solver's units."""
    names = sums.beta_labels(prepared)
    source = sums.read_share(theirs, "iw_", names, [], prepared.models.ratio.labels)
    covariances = sums.projected(IW, prepared.regression.estimand.to_user, source, target)
    return _Estimate(theirs.vector("iw_at", names), covariances)


def _imputed(prepared: Prepared, params: Params, source: Share) -> _Estimate:
    """IMP, which the target solves alone."""
    problem = sums.problem_for(prepared, IMP)
    gamma = tuple(NOTHING_TO_SOLVE._replace(params=part) for part in params.gamma)  # as the source solved them
    root = solve(problem, prepared, Nuisances(prepared.models, NOTHING_TO_SOLVE, gamma, ()), params.beta).solutions.beta
    # DR's sum over the target is IMP's, and its parts have the place for η that `projected` expects.
    target = sums.parts(sums.problem_for(prepared, DR), prepared, "target", params._replace(beta=root.params))
    bread = sandwich.bread_of(problem, root.jacobian)
    return _Estimate(root.params, sums.projected(IMP, bread, source, target))


def _coefficients(prepared: Prepared, method: Method, estimate: _Estimate, error: np.ndarray) -> Coefficients:
    """DR's integration `error` serves for every method that integrates over X."""
    regression = prepared.regression
    return Coefficients(
        TermNames(regression.names, regression.names),
        np.asarray(regression.estimand.to_user @ estimate.beta),
        estimate.covariances.source + estimate.covariances.target,
        error if method.uses_covariate_model else np.zeros_like(error),
    )


def _balance(prepared: Prepared, theirs: Section) -> pd.DataFrame:
    """Weighting matches the means by construction, so the spreads are the check."""
    (ratio,) = prepared.models.each_ratio
    moments = site.read_moments(theirs)
    weighted_sds = theirs.vector("weighted_sds", ratio.labels)
    _intercept, *terms = zip(ratio.labels, ratio.model.design.stored, weighted_sds, strict=True)
    rows = []
    for name, position, weighted_sd in terms:
        source_mean, source_sd = moments[name]
        target_mean, target_sd = mean_and_sd(prepared.columns[position].target, prepared.study.rows.target.weights)
        difference = (source_mean - target_mean) / np.sqrt((source_sd**2 + target_sd**2) / 2)
        rows.append((name, source_mean, target_mean, difference, source_sd / target_sd, weighted_sd / target_sd))
    columns = ["term", "source_mean", "target_mean", "standardised_difference", "sd_ratio_before", "sd_ratio_after"]
    return pd.DataFrame(rows, columns=columns)


def _knots_and_centres(study: Study) -> str:
    """The sites' differ from those that a pooled fit would choose, and the coefficients' meaning depends on them."""
    outcome, terms = study.outcome.formula
    found = []
    for call in transforms.learning_calls(parsing.factors_of([outcome, *terms])):
        learned = study.rows.fixed.state[evaluation.runnable(call)]
        numbers = {name: np.unique(learned[name]) for name in ("knots", "center", "scale") if learned.get(name)}
        words = [f"{name} {' '.join(f'{value:.6g}' for value in values)}" for name, values in numbers.items()]
        if words:
            found.append(f"{syntax.unparse(call)}: {', '.join(words)}")
    return "; ".join(found)


def _contents(prepared: Prepared, theirs: Section, dr: Coefficients, effective: float) -> Contents:
    study, models = prepared.study, prepared.models
    rows = theirs.count("rows")
    df = float(theirs.array("degrees_of_freedom")) or math.inf
    covariate_model = [component.title for component in models.components]
    if theirs.get("ridge", "true or false", lambda value: isinstance(value, bool)):
        covariate_model.append("with a slight ridge")
    facts = describe.regression(prepared) | {
        "Source": f"{rows:,} rows at another site; effective sample size {effective:,.0f} after weighting",
        "Target": describe.counted(study.rows.target),
        "Density ratio": models.ratio.title,
        "Covariate model": "; ".join(covariate_model),
        "Integration": sums.plan_for(prepared).title,
        "Standard errors": "sandwich from both sites' sums, with the nuisance estimates' uncertainty",
    }
    if agreed := _knots_and_centres(study):
        facts["Knots and centres"] = agreed
    if math.isfinite(df):
        facts["Source design"] = f"a survey with {df:g} degrees of freedom"
    if design := study.rows.target.design:
        facts["Target design"] = describe.design(design.survey, study.rows.target)
    return Contents(
        method=DR.name,
        formula=study.formula,
        outcome=prepared.table.outcome.name,
        missing_covariates=tuple(study.rows.missing),
        n_source=rows,
        n_target=len(study.rows.target),
        effective_sample_size=float(effective),
        facts=facts,
        warnings=(),
        coefficients=dr._replace(freedom=Freedom(min(df, prepared.sampling.target.df))),
    )
