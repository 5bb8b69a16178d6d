"""The source site's steps. It fits both working models, and answers with its sum and its parts of the sandwich."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from drtl_jax.core import sandwich
from drtl_jax.core.equations import DR, IW
from drtl_jax.core.tree import flatten
from drtl_jax.core.types import Pair
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.layout import mean_and_sd
from drtl_jax.data.study.samples import FixedEncoding, StudyRows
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
from drtl_jax.sites import disclosure, message, site, sums
from drtl_jax.sites.message import Message, Received, Section
from drtl_jax.sites.request import Request, check_covariate_model, link_in_words

_OF_THE_LAST_ROUND = ("at", "sum", "jacobian")


def answer(request: Request, data: pd.DataFrame, received: Received) -> Message:
    study, about = _read(request, data, received)
    found = within_support(study, lambda attempt: _sums(request, attempt, received))
    theirs = {name: value for name, value in received.target.fields.items() if name not in _OF_THE_LAST_ROUND}
    return message.compose(received.step + 1, request.wording, message.known(theirs), about | found)


def _read(request: Request, data: pd.DataFrame, received: Received) -> tuple[Study, dict[str, Any]]:
    """The study, with the source's own rows standing in for the target's, and what the message says of them."""
    needs = request.needs
    theirs = received.target
    declared = request.options.missing_covariates
    missing = checked_declaration(theirs.texts("missing_covariates"), needs)
    if declared is not None and checked_declaration(declared, needs) != missing:
        argument = worded("missing_covariates", "--missing")
        raise DataError(f"The target lacks {listed(missing)}. Name the same in {argument}, or leave it out.")
    rows = site.read_rows(request, site.with_design(request, data), needs.names, missing)
    about = {"rows": len(rows), "min_count": request.min_count, "data_checksum": site.checksum(rows)}
    if received.step > 1:
        site.check_unchanged(rows, received.source)

    def shared() -> dict[str, Any]:
        return {name: column for name, column in rows.columns.items() if name not in missing}

    in_z = site.transform_state(request, shared(), {}, theirs.section("transforms"))
    site.adopt_levels(request, rows, missing, theirs.section("levels"), in_z)
    earlier = received.source.section("transforms") if received.step > 1 else None
    state = site.transform_state(request, rows.columns, in_z, earlier)
    levels = site.checked_levels(request, rows, state)
    about["transforms"] = site.transforms_as_data(request, state, in_z)
    about["covariates"] = {
        name: {"levels": levels[name]}
        if name in levels
        else {"mean_and_sd": mean_and_sd(rows.columns[name], rows.weights)}
        for name in missing
    }
    fixed = FixedEncoding(state, moments={}, stand_in="target")
    samples = StudyRows(rows, site.standing_in(rows, shared()), missing, needs.coded, needs.compared, fixed=fixed)
    return Study(request.formula, request.options, samples, request.outcome, features.SITES), about


def _sums(request: Request, study: Study, received: Received) -> dict[str, Any]:
    prepared = _with_the_targets_means(request, prepare(study, [IW, DR]), received.target)
    chosen = defaults.covariate_model(study, prepared.table, TableContext(prepared.table))
    check_covariate_model(chosen)
    disclosure.check_parameters(sums.count_parameters(prepared), study.rows.source)
    nuisances = fit_nuisances(prepared)
    prepared = dataclasses.replace(prepared, models=nuisances.models)
    iw = solve(sums.problem_for(prepared, IW), prepared, nuisances, prepared.regression.start)
    dr = sums.problem_for(prepared, DR)
    params = iw.solutions.params._replace(gamma=tuple(solution.params for solution in nuisances.gamma))
    sample = prepared.samples.source

    # The first answer is at IW's estimate, and each later one starts from the target's.
    of_target = sums.read_tangent(received.target, len(params.beta)) if received.step > 1 else None
    start = params if of_target is None else params._replace(beta=of_target.at)
    of_source = sums.tangent(dr, sample, start, curved=of_target is None)
    if not np.isfinite(of_source.value).all():
        raise failures.undefined(dr, prepared.table, prepared.samples, params)
    found = _models(request, prepared, nuisances) | {"log_scales": dict(getattr(chosen, "supports", ()))}
    if of_target is None:
        return found | sums.as_data(of_source)

    of_psi = of_source.plus(of_target)
    of_iw = sums.tangent(iw.problem, sample, iw.solutions.params._replace(beta=of_target.at))
    params = params._replace(beta=sums.step(iw.problem, prepared, iw.solutions.params, of_iw, of_psi))
    found |= sums.as_data(sums.tangent(dr, sample, params))
    found |= sums.parts(dr, prepared, "source", params)._asdict()
    bread = sandwich.bread_of(dr, of_psi.jacobian)
    found["integration_error"] = sums.integration_error(dr, prepared, "source", params, bread)
    return found | _for_the_result(prepared, nuisances, iw)


def _with_the_targets_means(request: Request, prepared: Prepared, theirs: Section) -> Prepared:
    (ratio,) = prepared.models.each_ratio
    if (link := link_in_words(request.options, prepared.table.outcome)) != theirs.text("link"):
        raise DataError(f"The target has the link {theirs.text('link')!r:.80}, and the source {link!r}. Name the same.")
    if ratio.labels != theirs.texts("features"):
        raise DataError(
            f"The sites' columns differ: the target has {listed(theirs.texts('features'), 30)}, and the source "
            f"{listed(ratio.labels, 30)}. Code the variables alike."
        )
    means = np.array([column.source.mean() for column in prepared.columns])
    means[list(ratio.model.design.stored)] = theirs.array("means", len(ratio.labels))
    pairs = zip(prepared.columns, means, strict=True)
    columns = tuple(column._replace(target=np.broadcast_to(mean, len(column.target))) for column, mean in pairs)
    return dataclasses.replace(prepared, columns=columns, samples=Pair(prepared.samples.source, as_one_row(means)))


def _models(request: Request, prepared: Prepared, nuisances: Nuisances) -> dict[str, Any]:
    """What the target needs to lay out the same equations."""
    regression = prepared.regression
    score = request.options.score
    components = nuisances.models.components
    settings: list[str] = score._left_to_the_data() if isinstance(score, BuiltInScore) else []
    return {
        "coefficients": regression.names,
        "moments": prepared.study.rows.fixed.moments,
        "score_settings": {name: getattr(regression.score, name) for name in settings},
        "function_values": request.function_values(len(regression.names), len(prepared.table.regression.names)),
        "scales": regression.estimand.scale,
        "model_constants": flatten([component.model.model for component in components]),
        "model_parameters": flatten([solution.params for solution in nuisances.gamma]),
        "ridge": any(component.model.penalty is not None for component in components),
    }


def _for_the_result(prepared: Prepared, nuisances: Nuisances, iw: Solved) -> dict[str, Any]:
    rows = prepared.study.rows.source
    (ratio,) = nuisances.models.each_ratio
    weights = rows.weights * prepared.in_memory("An exchange").source.ratios(ratio.model, nuisances.eta.params)
    features = [prepared.columns[position].source for position in ratio.model.design.stored]
    of_iw = sums.parts(iw.problem, prepared, "source", iw.solutions.params)
    df = prepared.sampling.source.df
    return {
        "hessian": block_diag(nuisances.eta.jacobian, *(solution.jacobian for solution in nuisances.gamma)),
        "degrees_of_freedom": df if np.isfinite(df) else 0,
        "effective_sizes": [rows.totals.effective, nuisances.effective_sample_size],
        "weighted_sds": [mean_and_sd(feature, weights)[1] for feature in features],
        "iw_at": iw.solutions.beta.params,
        "iw_jacobian": iw.solutions.beta.jacobian,
        "iw_slopes": of_iw.slopes,
        "iw_covariance": of_iw.covariance,
    }
