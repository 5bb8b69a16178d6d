"""The target site's steps. It opens the exchange, adds its sum to the source's, and ends with the result."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.core.equations import DR, IMP, Params
from drtl_jax.core.tree import flatten, unflatten
from drtl_jax.data.arrays import table as tables
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.layout import REGRESSION
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.encoding import rank
from drtl_jax.data.encoding.codings import learn_encoding
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study.outcome import check_range
from drtl_jax.data.study.samples import FixedEncoding, Rows, StudyRows
from drtl_jax.data.study.variables import check_target, checked_declaration
from drtl_jax.engine import features
from drtl_jax.engine.checks import failures
from drtl_jax.engine.stages.prepare import Prepared, bind_ratio, prepare
from drtl_jax.engine.stages.reading import Study, offset_of
from drtl_jax.engine.stages.regression import BuiltInScore
from drtl_jax.errors import ConvergenceError, DataError, listed, recorded, spelt, worded
from drtl_jax.nuisance.chain import ByType, Chain
from drtl_jax.options import Options
from drtl_jax.results.saving.json_fields import Damaged
from drtl_jax.sites import conclusion, fields, knots, message, site, sums
from drtl_jax.sites.conclusion import SiteAnalysis
from drtl_jax.sites.fields import Section
from drtl_jax.sites.message import Message, Received
from drtl_jax.sites.request import Request, link_in_words

MOST_MESSAGES = 20
# Made-up values of X from its mean and SD, for u in [−1, 1]. The first at which the terms exist is taken.
_SPREADS: list[Callable[[float, float, np.ndarray], np.ndarray]] = [
    lambda mean, sd, u: mean + 4 * sd * u,
    lambda mean, sd, u: mean * np.exp(3 * u),
    lambda mean, sd, u: mean + sd * u / 100,
]


def _read(request: Request, data: pd.DataFrame) -> tuple[Rows, list[str]]:
    needs = request.needs
    declared = request.options.missing_covariates
    if not len(data):
        raise DataError("The target has no rows. Check the filter or file that produced it.")
    given = site.with_design(request, data)
    frame = given.frame
    missing = list(filter(frame.lacks, needs.covariates)) if declared is None else checked_declaration(declared, needs)
    if not missing:
        raise DataError(
            f"The target has every covariate. Check {spelt('role')}, or name those to set aside in "
            f"{worded('missing_covariates', '--missing')}."
        )
    shared = [name for name in needs.names if name not in missing]
    check_target(frame, shared, needs)
    return site.read_rows(request, given, shared, missing), missing


def opening(request: Request, data: pd.DataFrame) -> Message:
    rows, missing = _read(request, data)
    return message.compose(1, request.wording, _about(request, rows, missing, knots.learned(request, rows, {})), {})


def _about(request: Request, rows: Rows, missing: list[str], state: State) -> dict[str, Any]:
    """The encoding of Y and Z, and the means of the density ratio's features, once the rows have passed the rule."""
    needs = request.needs
    fixed = FixedEncoding(state, stand_in="source")
    samples = StudyRows(site.standing_in(rows, rows.columns), rows, missing, needs.coded, needs.compared, fixed=fixed)
    review = site.review(request, rows, samples)
    with review.ahead_of_other_errors():
        of_features = _features(request, samples)
    checked = review.passed(len(of_features["features"]) + _parameters_beside_the_ratio(request, samples))
    levels = site.levels_of(request, rows, missing, state)
    return {
        "rows": len(rows),
        "data_checksum": site.checksum(rows),
        **checked,
        "missing_covariates": missing,
        "levels": levels,
        "decimal_levels": site.decimal(levels),
        "transforms": knots.as_data(request, state, {}),
        **of_features,
    }


def _parameters_beside_the_ratio(request: Request, samples: StudyRows) -> int:
    """Nothing is known of X yet, so each covariate counts as one number, with a mean and a variance."""

    def width(terms: Sequence[Term]) -> int:
        in_z = [term for term in terms if not samples.involves_x(term)]
        return len(learn_encoding(in_z, samples).columns) + len(terms) - len(in_z)

    formulas = (request.options.covariate_model or ByType())._formulas() or ["."]
    of_x = min(width(parsing.right_side(formula, site.default_terms(request, samples))) for formula in formulas)
    return width(request.outcome.formula.terms) + len(samples.missing) * (of_x + 1)


def _features(request: Request, samples: StudyRows) -> dict[str, Any]:
    """From the regression's terms without X, since nothing is known of X yet.

    The target's rows stand in for the source's, which are checked first when a table is made. So they are checked here
    beforehand, under their right name.
    """
    options = request.options
    outcome, terms = parsing.regression(request.formula)
    in_z = parsing.Formula(outcome, (parsing.INTERCEPT, *tables.terms_in_z(terms, None, samples)))
    offset = offset_of(options)
    auxiliary = parsing.auxiliary_terms(options.auxiliary)
    _check_free_of_x([offset] if offset else [], "The offset", samples)
    _check_free_of_x(auxiliary, spelt("auxiliary"), samples)
    _check_outcome_varies(outcome, samples)
    _check_rank(in_z.terms, REGRESSION, samples)
    without_x = dataclasses.replace(samples, missing=[])
    table = tables.tabulate(without_x, dataclasses.replace(request.outcome, formula=in_z), offset, auxiliary)
    link = link_in_words(options, table.outcome)
    if options.score is None:
        check_range(table.outcome, link)
    failures.check_separation(table, getattr(options.score, "link", link), DR)
    ratio_terms = _ratio_terms(options, table)
    _check_free_of_x(ratio_terms, "The formula of the density ratio", samples)
    _check_rank(ratio_terms, "the density ratio", samples)
    context = TableContext(table)
    ratio = bind_ratio(context, options)
    columns = [context.columns[position].target for position in ratio.model.design.stored]
    means = [np.average(column, weights=samples.target.weights) for column in columns]
    return {"link": link, "features": ratio.labels, "means": fields.vector(means, ratio.labels)}


def _ratio_terms(options: Options, table: Table) -> Sequence[Term]:
    formula = getattr(options.density_ratio, "formula", None) or "."
    terms = parsing.right_side(formula, (*table.z_terms, *table.outcome_terms))
    return terms if parsing.has_dot(formula) else [*terms, *parsing.not_yet_in(table.auxiliary, terms)]


def _check_free_of_x(terms: Sequence[Term | Factor], subject: str, samples: StudyRows) -> None:
    if used := [name for name in parsing.variables(*terms) if name in samples.missing]:
        raise DataError(f"{subject} uses {listed(used)}, which the target lacks. Leave it out.")


def _check_outcome_varies(outcome: Factor, samples: StudyRows) -> None:
    if pd.Series(samples.evaluate(outcome, {}).target).nunique() == 1:
        raise DataError(
            f"The outcome '{outcome.expr}' has one value in every row of the target, so there is nothing to regress. "
            "Check its coding, and how the sample was chosen."
        )


def _check_rank(terms: Sequence[Term], model: str, samples: StudyRows) -> None:
    encoding = learn_encoding(terms, samples)
    columns = list(encoding.matrix(samples.target.columns).T)
    cause = partial(rank.likely_cause, encoding, samples)
    rank.standardise(columns, encoding.names, encoding.intercept, model, "target", cause)


def answer(request: Request, data: pd.DataFrame, received: Received) -> Message | SiteAnalysis:
    """The result, if the source's last estimate was close enough to the root; or else the target's sum there."""
    rows, missing = _read(request, data)
    site.check_unchanged(rows, received.target)
    in_z = knots.as_agreed(request, rows.columns, {}, received.target)
    laid_out = _laid_out(request, rows, missing, in_z, received.source)
    prepared, params = _as_the_source_has_it(request, laid_out, received.source)
    names = sums.beta_labels(prepared)
    imp = sums.problem_for(prepared, IMP)  # its equation is DR's sum over the target
    of_source = sums.read_tangent(received.source, names)
    params = params._replace(beta=of_source.at)
    of_target = sums.tangent(imp, prepared.samples.target, params, curved=of_source.curvature is not None)
    if not np.isfinite(of_target.value).all():
        raise failures.undefined(imp, prepared.table, prepared.samples, params)
    if received.step > 2 and (result := conclusion.if_converged(prepared, params, of_target, received.source)):
        return result
    if received.step >= MOST_MESSAGES:
        raise ConvergenceError(
            f"{MOST_MESSAGES} messages have not converged. The usual cause is weak overlap. Use fewer terms."
        )
    about = _about(request, rows, missing, in_z)
    params = params._replace(beta=sums.step(imp, prepared, params, of_target, of_target.plus(of_source)))
    about |= sums.as_data(sums.tangent(imp, prepared.samples.target, params), names)
    return message.compose(received.step + 1, request.wording, about, message.sent_back(received.source))


def _as_the_source_has_it(request: Request, prepared: Prepared, theirs: Section) -> tuple[Prepared, Params]:
    """The models as they are laid out, with the source's numbers."""
    regression = prepared.regression
    components = prepared.models.components
    values_here = request.function_values(len(regression.names), len(prepared.table.regression.names))
    if not np.allclose(values_here, theirs.array("function_values", len(values_here)), rtol=1e-8, atol=1e-12):
        raise DataError(
            "The message is from another analysis: the sites' functions give different values. Use the same."
        )

    constants = theirs.vector("model_constants", sums.constant_labels(prepared))
    conditionals = unflatten(constants, [component.model.model for component in components])
    components = tuple(
        component._replace(model=dataclasses.replace(component.model, model=conditional))
        for component, conditional in zip(components, conditionals, strict=True)
    )
    estimand = dataclasses.replace(regression.estimand, scale=theirs.vector("scales", sums.beta_labels(prepared)))
    prepared = dataclasses.replace(
        prepared,
        regression=regression._replace(estimand=estimand),
        models=prepared.models._replace(components=components),
    )
    starts = tuple(flatten(component.model.start) for component in components)
    gamma = unflatten(theirs.vector("model_parameters", prepared.models.gamma_labels), starts)
    return prepared, Params(regression.start, np.zeros(0), gamma)


def _laid_out(request: Request, rows: Rows, missing: list[str], in_z: State, theirs: Section) -> Prepared:
    """A term names its columns only when it is run, so those in X are run on a spread of values. No sum uses them."""
    needs = request.needs
    options = _with_the_sources_choices(request.options, missing, theirs)
    moments = site.read_moments(theirs)
    reason = ""
    for spread in _SPREADS:
        columns = rows.columns | _made_up(theirs, missing, spread, len(rows))
        agreed = dict(moments)
        try:
            with recorded(quiet=True), np.errstate(all="ignore"):
                state = knots.as_agreed(request, columns, in_z, theirs)
                fixed = FixedEncoding(state, agreed, stand_in="source")
                source = site.standing_in(rows, columns)
                samples = StudyRows(source, rows, missing, needs.coded, needs.compared, fixed=fixed)
                prepared = prepare(Study(request.formula, options, samples, request.outcome, features.SITES), [DR])
        except (DataError, np.linalg.LinAlgError) as error:
            reason = reason or str(error)
            continue
        if prepared.regression.names == theirs.texts("coefficients") and agreed.keys() == moments.keys():
            return prepared
        reason = reason or f"Its coefficients would be {listed(prepared.regression.names, 30)}."
    raise DataError(
        f"The target cannot lay out the source's terms, {listed(theirs.texts('coefficients'), 30)}. {reason} Check "
        f"{spelt('start')}, or compute a term in X as a column of the source, and use that as the missing covariate."
    )


def _with_the_sources_choices(options: Options, missing: list[str], theirs: Section) -> Options:
    """The options, with the score's settings and X's scales that the source chose from its rows."""
    score = options.score
    model = options.covariate_model or ByType()
    scales = theirs.section("log_scales").fields
    if isinstance(score, BuiltInScore) and (names := score._left_to_the_data()):
        settings = {name: float(theirs.section("score_settings").array(name)) for name in names}
        score = dataclasses.replace(score, **settings)
    if not all(name in missing and scale in ("log", "log1p") for name, scale in scales.items()):
        raise Damaged("'log_scales' must give 'log' or 'log1p' for missing covariates")
    if isinstance(model, ByType):  # inside a chain, it is not chosen afresh from the made-up values
        model = Chain({tuple(missing): dataclasses.replace(model, supports=tuple(scales.items()))})
    return dataclasses.replace(options, score=score, covariate_model=model)


def _made_up(theirs: Section, missing: list[str], spread: Callable[..., np.ndarray], rows: int) -> dict[str, Column]:
    rng = np.random.default_rng(0)
    columns = {}
    for name in missing:
        covariate = theirs.section("covariates").section(name)
        order = rng.permutation(rows)
        if "levels" not in covariate.fields:
            columns[name] = spread(*covariate.array("mean_and_sd", 2), np.linspace(-1, 1, rows)[order])
            continue
        levels = covariate.levels("levels", name in theirs.texts("decimal_levels"))
        values = pd.Categorical.from_codes(order % len(levels), levels)
        columns[name] = values if isinstance(levels[0], str) else np.asarray(values)
    return columns
