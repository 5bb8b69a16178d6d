"""The source site's steps. It fits both working models, and answers with its sum and its parts of the sandwich."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from drtl_jax.core import sandwich
from drtl_jax.core.equations import DR, IW, Params
from drtl_jax.core.tree import flatten
from drtl_jax.core.types import Pair
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.layout import mean_and_sd
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.study.samples import FixedEncoding, Rows, StudyRows
from drtl_jax.data.study.variables import checked_declaration
from drtl_jax.engine import features
from drtl_jax.engine.analysis import within_support
from drtl_jax.engine.checks import failures
from drtl_jax.engine.stages import defaults
from drtl_jax.engine.stages.nuisances import Nuisances, as_one_row, fit_nuisances
from drtl_jax.engine.stages.prepare import Prepared, prepare
from drtl_jax.engine.stages.reading import Study
from drtl_jax.engine.stages.regression import BuiltInScore
from drtl_jax.engine.stages.solve import Solved, solve
from drtl_jax.errors import DataError, listed, worded
from drtl_jax.sites import disclosure, fields, knots, message, site, sums
from drtl_jax.sites.disclosure import Review
from drtl_jax.sites.fields import Section
from drtl_jax.sites.message import Message, Received
from drtl_jax.sites.request import Request, check_covariate_model, link_in_words


def answer(request: Request, data: pd.DataFrame, received: Received) -> Message:
    study = _read(request, data, received)
    review = site.review(request, study.rows.source, study.rows)
    found = within_support(study, lambda attempt: _sums(request, attempt, received, review))
    about = _about(request, study, received)
    return message.compose(received.step + 1, request.wording, message.sent_back(received.target), about | found)


def _read(request: Request, data: pd.DataFrame, received: Received) -> Study:
    """The study, with the source's own rows standing in for the target's."""
    needs = request.needs
    theirs = received.target
    declared = request.options.missing_covariates
    missing = checked_declaration(theirs.texts("missing_covariates"), needs)
    if declared is not None and checked_declaration(declared, needs) != missing:
        argument = worded("missing_covariates", "--missing")
        raise DataError(f"The target lacks {listed(missing)}. Name the same in {argument}, or leave it out.")
    rows = site.read_rows(request, site.with_design(request, data), needs.names, missing)
    if received.step > 1:
        site.check_unchanged(rows, received.source)

    in_z = knots.as_agreed(request, _shared(rows, missing), {}, theirs)
    site.adopt_levels(request, rows, missing, theirs, in_z)
    if received.step == 1:
        state = knots.learned(request, rows, in_z)
    else:
        state = knots.as_agreed(request, rows.columns, in_z, received.source)
    fixed = FixedEncoding(state, moments={}, stand_in="target")
    target = site.standing_in(rows, _shared(rows, missing))
    samples = StudyRows(rows, target, missing, needs.coded, needs.compared, fixed=fixed)
    return Study(request.formula, request.options, samples, request.outcome, features.SITES)


def _shared(rows: Rows, missing: list[str]) -> dict[str, Column]:
    return {name: column for name, column in rows.columns.items() if name not in missing}


def _about(request: Request, study: Study, received: Received) -> dict[str, Any]:
    """What the message says of the rows, and of X."""
    rows = study.rows.source
    missing = study.rows.missing
    state = dict(study.rows.fixed.state)
    in_z = knots.as_agreed(request, _shared(rows, missing), {}, received.target)
    levels = {name: found for name, found in site.levels_of(request, rows, missing, state).items() if name in missing}
    covariates = {
        name: {"levels": levels[name]}
        if name in levels
        else {"mean_and_sd": mean_and_sd(rows.columns[name], rows.weights)}
        for name in missing
    }
    return {
        "rows": len(rows),
        "data_checksum": site.checksum(rows),
        "transforms": knots.as_data(request, state, in_z),
        "covariates": covariates,
        "decimal_levels": site.decimal(levels),
    }


def _sums(request: Request, study: Study, received: Received, review: Review) -> dict[str, Any]:
    with review.ahead_of_other_errors():
        prepared = prepare(study, [IW, DR])
    checked = review.passed(sums.count_parameters(prepared))
    prepared = _with_the_targets_means(request, prepared, received.target)
    chosen = defaults.covariate_model(study, prepared.table, TableContext(prepared.table))
    check_covariate_model(chosen)
    nuisances = fit_nuisances(prepared)
    prepared = dataclasses.replace(prepared, models=nuisances.models)
    iw = solve(sums.problem_for(prepared, IW), prepared, nuisances, prepared.regression.start)
    dr = sums.problem_for(prepared, DR)
    params = iw.solutions.params._replace(gamma=tuple(solution.params for solution in nuisances.gamma))
    sample = prepared.samples.source
    names = sums.beta_labels(prepared)

    # The first answer is at IW's estimate, and each later one starts from the target's.
    of_target = sums.read_tangent(received.target, names) if received.step > 1 else None
    start = params if of_target is None else params._replace(beta=of_target.at)
    curved = of_target is None and len(names) <= sums.MOST_CURVED and review.allows_triples(study.outcome.formula.terms)
    of_source = sums.tangent(dr, sample, start, curved)
    if not np.isfinite(of_source.value).all():
        raise failures.undefined(dr, prepared.table, prepared.samples, params)
    found = checked | _models(request, prepared, nuisances) | {"log_scales": dict(getattr(chosen, "supports", ()))}
    if of_target is None:
        return found | sums.as_data(of_source, names)

    of_psi = of_source.plus(of_target)
    of_iw = sums.tangent(iw.problem, sample, iw.solutions.params._replace(beta=of_target.at))
    params = params._replace(beta=sums.step(iw.problem, prepared, iw.solutions.params, of_iw, of_psi))
    of_source = sums.tangent(dr, sample, params)
    found |= sums.as_data(of_source, names)
    bread = sandwich.bread_of(dr, of_psi.jacobian)
    error = sums.integration_error(dr, prepared, "source", params, bread, of_source.value)
    found["integration_error"] = fields.vector(error, prepared.regression.names)
    return found | _shares(prepared, nuisances, params, iw) | _for_the_diagnostics(prepared, nuisances)


def _with_the_targets_means(request: Request, prepared: Prepared, theirs: Section) -> Prepared:
    (ratio,) = prepared.models.each_ratio
    if (link := link_in_words(request.options, prepared.table.outcome)) != theirs.text("link"):
        raise DataError(f"The target has the link {theirs.text('link')!r:.80}, and the source {link!r}. Name the same.")
    if ratio.labels != theirs.texts("features"):
        raise DataError(
            f"The sites' columns differ: the target has {listed(theirs.texts('features'), 30)}, and the source "
            f"{listed(ratio.labels, 30)}. Code the variables alike."
        )
    # The target counted each term in X as one column, which it need not be.
    in_targets_sums = len(prepared.regression.names) + len(ratio.labels)
    for fault in disclosure.too_many_parameters(in_targets_sums, theirs.count("rows"), "target"):
        raise DataError(f"Nothing is sent, as the target could not answer. {fault}")
    means = np.array([column.source.mean() for column in prepared.columns])
    means[list(ratio.model.design.stored)] = theirs.vector("means", ratio.labels)
    pairs = zip(prepared.columns, means, strict=True)
    columns = tuple(column._replace(target=np.broadcast_to(mean, len(column.target))) for column, mean in pairs)
    return dataclasses.replace(prepared, columns=columns, samples=Pair(prepared.samples.source, as_one_row(means)))


def _models(request: Request, prepared: Prepared, nuisances: Nuisances) -> dict[str, Any]:
    """What the target needs to lay out the same equations."""
    regression = prepared.regression
    score = request.options.score
    components = nuisances.models.components
    settings: list[str] = score._left_to_the_data() if isinstance(score, BuiltInScore) else []
    moments = prepared.study.rows.fixed.moments or {}
    constants = flatten([component.model.model for component in components])
    gamma = flatten([solution.params for solution in nuisances.gamma])
    return {
        "coefficients": regression.names,
        "moments": fields.table(np.array(list(moments.values())), list(moments), site.MOMENTS),
        "score_settings": {name: getattr(regression.score, name) for name in settings},
        "function_values": request.function_values(len(regression.names), len(prepared.table.regression.names)),
        "scales": fields.vector(regression.estimand.scale, sums.beta_labels(prepared)),
        "model_constants": fields.vector(constants, sums.constant_labels(prepared)),
        "model_parameters": fields.vector(gamma, prepared.models.gamma_labels),
        "ridge": any(component.model.penalty is not None for component in components),
    }


def _shares(prepared: Prepared, nuisances: Nuisances, params: Params, iw: Solved) -> dict[str, Any]:
    """Of DR's sandwich, which serves IMP too, and of IW's. The source solves IW alone, so it has IW's bread."""
    names = sums.beta_labels(prepared)
    features = prepared.models.ratio.labels
    hessian = block_diag(nuisances.eta.jacobian, *(solution.jacobian for solution in nuisances.gamma))
    dr_parts = sums.parts(sums.problem_for(prepared, DR), prepared, "source", params)
    of_dr = sums.share_of(dr_parts, hessian, len(features), np.eye(len(names)))
    iw_parts = sums.parts(iw.problem, prepared, "source", iw.solutions.params)
    iw_bread = -np.linalg.inv(iw.solutions.beta.jacobian)
    of_iw = sums.share_of(iw_parts, np.asarray(nuisances.eta.jacobian), len(features), iw_bread)
    return {
        **sums.share_as_data(of_dr, "", names, prepared.models.gamma_labels, features),
        "iw_at": fields.vector(iw.solutions.beta.params, names),
        **sums.share_as_data(of_iw, "iw_", names, [], features),
    }


def _for_the_diagnostics(prepared: Prepared, nuisances: Nuisances) -> dict[str, Any]:
    rows = prepared.study.rows.source
    (ratio,) = nuisances.models.each_ratio
    weights = rows.weights * prepared.in_memory("An exchange").source.ratios(ratio.model, nuisances.eta.params)
    sds = [mean_and_sd(prepared.columns[position].source, weights)[1] for position in ratio.model.design.stored]
    df = prepared.sampling.source.df
    return {
        "degrees_of_freedom": df if np.isfinite(df) else 0,
        "effective_sizes": fields.vector([rows.totals.effective, nuisances.effective_sample_size], site.SIZES),
        "weighted_sds": fields.vector(sds, ratio.labels),
    }
