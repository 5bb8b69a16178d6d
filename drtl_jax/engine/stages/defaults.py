"""What a fit does by itself where the plain defaults would be refused. It never acts where they work."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from drtl_jax.core.equations import Method
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.table import Table, tabulate
from drtl_jax.data.columns import frames
from drtl_jax.data.encoding.estimability import Estimable
from drtl_jax.data.formula import parsing
from drtl_jax.data.study import levels
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.engine.stages import partitioned
from drtl_jax.engine.stages.reading import Study
from drtl_jax.errors import DataError, Kind, listed, recorded, warn
from drtl_jax.nuisance.binding import CovariateSpec, Variable
from drtl_jax.nuisance.chain import ByType, Support
from drtl_jax.nuisance.known_ratio import KnownRatio

# In residual standard deviations: how far every default rule reaches, and how far that for a single covariate does.
_REACH, _REACH_ALONE = 2.5, 7.0


def without_inestimable_levels(study: Study, method: Method) -> Study:
    """The levels are judged in the sample whose outcomes the method uses."""
    return _without_levels(study, method.judged_in)


def for_comparison(study: Study, method: Method) -> Study:
    """The method's rows for a comparison with another, which uses those of this study.

    If they have lost a reference level that this one would keep, it gives that up too, so that the coefficients agree.
    """
    alone = without_inestimable_levels(study, method)
    if "target" in method.judged_in or same_rows(alone, study) or not (unlike := unlike_terms(alone, study)):
        return alone
    with contextlib.suppress(DataError):  # too little is left, so the comparison leaves those terms out
        narrower = _without_levels(study, ["source", "target"])
        if len(unlike_terms(narrower, study)) < len(unlike):
            return narrower
    return alone


def same_rows(one: Study, other: Study) -> bool:
    return set(map(str, one.rows.set_aside)) == set(map(str, other.rows.set_aside))


@frames.one_thread_at_a_time
def unlike_terms(one: Study, other: Study) -> list[str]:
    """The columns whose coefficients have different meanings in the two."""

    def estimable(study: Study) -> Estimable:
        with recorded(quiet=True):  # the fit will give these warnings
            table = tabulate(study.rows, study.outcome)
        return table.regression.reduction.estimable

    return estimable(one).unlike(estimable(other))


@frames.one_thread_at_a_time
def _without_levels(study: Study, judged_in: Sequence[levels.Side]) -> Study:
    options = study.options
    formula = study.outcome.formula
    study = dataclasses.replace(study, rows=study.rows.whole) if study.rows.whole else study
    if isinstance(options.density_ratio, KnownRatio) and not options.density_ratio._is_normalised(study.rows.nested):
        return study  # the known ratios would no longer have mean one
    discrete = levels.discrete_factors([*formula.terms, *study.outcome.strata_terms], study.rows)
    if not discrete:
        return study
    y, ends = study.outcome.values_and_ends(study.rows, options)
    rows = levels.set_aside(study.rows, formula.terms, discrete, y, ends, judged_in)
    partitioned.refuse_setting_aside(rows)
    return study if rows is study.rows else dataclasses.replace(study, rows=rows)


def warn_of_rows_set_aside(rows: StudyRows, not_estimable: list[str]) -> None:
    if rows.set_aside:
        cells = "; ".join(f"{cell}, as {cell.reason}" for cell in rows.set_aside)
        recoded = [cell.factors[0] for cell in rows.set_aside if len(cell.factors) == 1]
        recoded = list(filter(levels.is_among_levels, dict.fromkeys(recoded)))
        contrasts = "".join(f" The contrasts of '{factor.expr}' are among the other levels." for factor in recoded)
        warn(
            Kind.NOT_ESTIMABLE,
            f"Set aside {rows.source.set_aside:,} source and {rows.target.set_aside:,} target row(s), with {cells}. "
            f"The fit is for the other rows, and {listed(not_estimable) or 'nothing'} is not estimable. If a reference "
            "level went, the level that is not estimable has taken its place. To keep the rows, merge levels."
            f"{contrasts}",
        )


def default_covariate_model(study: Study) -> ByType | None:
    """The model, if the user left it to us."""
    chosen = study.options.covariate_model or ByType()
    return chosen if isinstance(chosen, ByType) else None


def covariate_model(study: Study, table: Table, context: TableContext) -> CovariateSpec:
    """The default, kept to where the terms are defined if a plain Gaussian has left that range, or surely would."""
    default = default_covariate_model(study)
    if default is None:
        return study.options.covariate_model or ByType()
    supports = supports_needed(table)
    if not study.keep_to_support and not any(_surely_leaves(table, name, context, study) for name in supports):
        return default
    return dataclasses.replace(default, supports=tuple(supports.items()))


def supports_needed(table: Table) -> dict[str, Support]:
    """For each continuous covariate whose terms are undefined somewhere, the model that avoids those values."""
    design = table.regression.features.design
    found = dict[str, Support]()
    if design.linear and not design.scales:
        return found
    for name, variable in table.variables.items():
        low = variable.values.min()
        far = np.abs(variable.values).max() + 30 * variable.values.std()
        if variable.kind != "continuous" or _defined(table, name, np.linspace(-far, far, 61)):
            continue
        written_as_log1p = design.scales and design.scales[variable.position] == "log1p"
        if low > 0 and not written_as_log1p and _defined(table, name, np.geomspace(low / 1e6, far * 1e6, 61)):
            found[name] = "log"
        elif low > -1 and _defined(table, name, np.geomspace(1e-9, far * 1e6, 61) - 1):
            found[name] = "log1p"
        else:
            found[name] = "observed"
    return found


def _defined(table: Table, name: str, values: np.ndarray) -> bool:
    """Whether the formula's columns exist when a covariate takes these values, in any rows of the source."""
    source = table.samples.source.columns
    some_rows = np.arange(len(values)) % len(table.samples.source)
    data: Mapping[str, frames.Column] = {other: column[some_rows] for other, column in source.items()} | {name: values}
    encoding = table.regression.encoding
    try:
        for factor in parsing.factors_of(encoding.terms):
            if name in factor.variables:
                encoding.apply(encoding.factors[factor].full, data)
    except DataError:
        return False
    return True


def _surely_leaves(table: Table, name: str, context: TableContext, study: Study) -> bool:
    """A cheap forecast of the Gaussian's nodes, which spares the compilation of a fit that would be refused."""
    default = default_covariate_model(study)
    variables = list[Variable](table.variables.values())
    if default is None or study.options.integration is not None:
        return False
    discrete = [variable for variable in variables if variable.kind != "continuous"]
    features = np.asarray(context.features(default.formula, given=discrete).standardised())
    x = table.variables[name].values
    weights = table.samples.source.weights / table.samples.source.weights.sum()
    fitted = np.linalg.solve(features * weights @ features.T, features * weights @ x) @ features
    reach = _REACH_ALONE if len(variables) == 1 and not table.regression.features.design.jumps else _REACH
    spread = reach * np.sqrt(weights @ (x - fitted) ** 2)
    return not _defined(table, name, np.median(fitted) + np.array([-spread, spread]))
