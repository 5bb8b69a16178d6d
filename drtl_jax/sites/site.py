"""One site's rows, encoded as the other site encodes its own."""

import ast
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.arrays.table import terms_in_z
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column, Columns
from drtl_jax.data.formula import parsing, syntax, transforms
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study import discrete
from drtl_jax.data.study.gathering import Given, complete_rows
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.data.study.survey import read_design
from drtl_jax.engine.stages.reading import offset_of
from drtl_jax.errors import DataError, listed, suggestion
from drtl_jax.nuisance.binding import CovariateSpec
from drtl_jax.nuisance.categorical import Categorical
from drtl_jax.nuisance.chain import Chain
from drtl_jax.sites.disclosure import Review, Summed
from drtl_jax.sites.fields import Section
from drtl_jax.sites.products import SiteColumns
from drtl_jax.sites.request import Request

MOMENTS = ["mean", "sd"]
SIZES = ["before weighting", "after weighting"]


def with_design(request: Request, data: pd.DataFrame) -> Given:
    survey, _ = request.options.surveys
    return Given.of(data, request.role, survey and read_design(survey, data, request.role))


def read_rows(request: Request, given: Given, names: list[str], missing: list[str]) -> Rows:
    frame = given.frame
    for name in filter(frame.lacks, names):
        raise DataError(f"The {request.role} has no values for '{name}'. {suggestion(name, frame.names)}")
    guessed = request.role == "target" and request.options.missing_covariates is None
    rows = complete_rows(given, names, request.needs._replace(missing=missing), guessed)
    for name in (name for name in names if frames.is_text(rows.columns[name])):
        rows.columns[name] = rows.columns[name].remove_unused_categories()
    return rows


def standing_in(rows: Rows, columns: dict[str, Column]) -> Rows:
    """Rows in the place of the other site's, so that the models can be laid out. No sum is taken over them."""
    frame = Columns(pd.DataFrame(index=rows.index), rows.frame.sample)
    return Rows(frame, columns, None, 0, rows.weights, None)


def checksum(rows: Rows) -> str:
    """Of the values, the weights and the design, in whatever order the rows come. Stored messages hold it.

    It is in single precision, because two readers of one file can differ in a number's last bit.
    """
    parts = [*rows.columns.values(), rows.weights]
    if design := rows.design:
        cluster = rows.in_use(design.cluster)
        parts += [design.stratum[cluster], cluster * bool(design.survey.cluster)]
    numbers = [
        np.unique(np.asarray(part, str), return_inverse=True)[1] if frames.is_text(part) else part for part in parts
    ]
    table = np.array(numbers, "<f4") + np.float32(0)  # which makes −0 zero
    return hashlib.sha256(table[:, np.lexsort(table)].tobytes()).hexdigest()[:8]


def check_unchanged(rows: Rows, earlier: Section) -> None:
    if (earlier.count("rows"), earlier.text("data_checksum")) != (len(rows), checksum(rows)):
        raise DataError(
            f"The message was made for other data: the {rows.frame.sample}'s rows or design have changed since its "
            "last message. Restore them, or start again from the first message."
        )


def read_moments(source: Section) -> dict[str, tuple[float, float]]:
    names = list(source.section("moments").section("rows").fields)
    return {name: (mean, sd) for name, (mean, sd) in zip(names, source.table("moments", names, MOMENTS), strict=True)}


def _categories(
    request: Request, rows: Rows, missing: list[str], terms: Sequence[Term], state: State
) -> dict[str, pd.Categorical]:
    """The site's discrete columns, and the discrete factors of these terms."""
    coded = request.needs.coded | _enumerated(request.options.covariate_model, missing)
    if request.outcome.classes:
        coded |= {request.outcome.formula.outcome.expr}
    return discrete.few_valued(rows.columns, request.needs._replace(coded=coded, terms=list(terms)), state, most=2)


def _enumerated(model: CovariateSpec | None, names: Sequence[str]) -> set[str]:
    """The covariates whose model has a parameter for each value."""
    if isinstance(model, Chain):
        return {name for linked, part in model._links for name in _enumerated(part, linked)}
    return set(names) if isinstance(model, Categorical) else set()


def levels_of(request: Request, rows: Rows, missing: list[str], state: State) -> dict[str, list[Any]]:
    found = _categories(request, rows, missing, request.needs.terms, state)
    return {name: _plain_levels(values) for name, values in found.items()}


def decimal(levels: Mapping[str, list[Any]]) -> list[str]:
    return [name for name, values in levels.items() if isinstance(values[0], float)]


def default_terms(request: Request, samples: StudyRows) -> list[Term]:
    """What '.' stands for in a working model's formula."""
    outcome, terms = request.outcome.formula
    auxiliary = parsing.auxiliary_terms(request.options.auxiliary)
    return [*terms_in_z(terms, None, samples), *auxiliary, Term((outcome,))]


def review(request: Request, rows: Rows, samples: StudyRows) -> Review:
    """Of all that this site will send, at any step."""
    state = dict(samples.fixed.state)
    multiplied = [_as_this_site_has_it(term, rows) for term in _terms_of_the_models(request, samples)]
    calls = transforms.learning_calls(parsing.factors_of(request.needs.terms))
    learned_from = [Factor(syntax.unparse(call.args[0]), isinstance(call.args[0], ast.Name)) for call in calls]
    alone = [Term((factor,)) for factor in learned_from if set(factor.variables) <= set(rows.columns)]
    categories = _categories(request, rows, samples.missing, [*multiplied, *alone], state)
    alone += [parsing.lookup(name) for name in rows.columns if name in categories and name not in samples.coded]

    columns = SiteColumns(rows, parsing.factors_of([*multiplied, *alone]), categories, state)
    summed = Summed(columns, list(dict.fromkeys(multiplied)), alone)
    return Review(request.rule, rows, summed, request.needs.outcome, samples.missing)


def _terms_of_the_models(request: Request, samples: StudyRows) -> list[Term]:
    options = request.options
    offset = offset_of(options)
    default = default_terms(request, samples) + ([Term((offset,))] if offset else [])
    x = [parsing.lookup(name) for name in samples.missing if name not in samples.coded]  # or else C(x) is a term
    terms = [parsing.INTERCEPT, *request.needs.terms, *default, *x]
    for model in filter(None, (options.density_ratio, options.covariate_model)):
        in_dot = [*default, *x] if isinstance(model, Chain) else default
        terms += [term for formula in model._formulas() for term in parsing.right_side(formula, in_dot)]
    return terms


def _as_this_site_has_it(term: Term, rows: Rows) -> Term:
    """The target integrates X out, so of a factor in X there remain its other variables."""
    factors = []
    for factor in term.factors:
        here = [name for name in factor.variables if name in rows.columns]
        factors += [factor] if here and len(here) == len(factor.variables) else [Factor(name, True) for name in here]
    return Term(tuple(factors))


def _plain_levels(values: Column) -> list[Any]:
    levels = pd.Categorical(values).remove_unused_categories().categories
    return list(levels.tolist() if levels.dtype.kind in "fiub" else map(str, levels))


def adopt_levels(request: Request, rows: Rows, missing: list[str], target: Section, state: State) -> None:
    """Give the source's columns the target's order of levels, and refuse levels that only one site has."""
    theirs = target.section("levels")
    factors = [*(Factor(name, True) for name in rows.columns), *parsing.factors_of(request.needs.terms)]
    for factor in dict.fromkeys(factor for factor in factors if not set(factor.variables) & set(missing)):
        name = factor.expr
        values = discrete.one_value_each(factor, rows.columns, state)
        if values is None or not (name in theirs.fields or frames.is_text(values)):
            continue
        if name not in theirs.fields:
            raise DataError(f"'{name}' has categories at the source and is a number at the target. Code it alike.")
        in_source = _plain_levels(values)
        in_target = theirs.levels(name, name in target.texts("decimal_levels"))
        only = {
            "target": [level for level in in_target if level not in in_source],
            "source": [level for level in in_source if level not in in_target],
        }
        if differences := [f"only the {site} has {listed(levels)}" for site, levels in only.items() if levels]:
            raise DataError(
                f"The levels of '{name}' differ between the sites: {', and '.join(differences)}. Code it alike, "
                "merge levels, or leave those rows out."
            )
        if factor.is_column and frames.is_text(values):
            rows.columns[name] = values.reorder_categories(values.categories[list(map(in_source.index, in_target))])
        elif factor.is_column:
            rows.columns[name] = values.astype(np.array(in_target).dtype)
