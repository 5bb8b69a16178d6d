"""The variable that a report is about: its coefficients, beside those of the two regressions that need no method."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from drtl_jax.data.encoding.codings import Contrasts
from drtl_jax.data.formula import parsing
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.refits import departures
from drtl_jax.errors import DataError, spelt, suggestion
from drtl_jax.results.display import canvas, paper
from drtl_jax.results.display.labels import Labels


def check(analysis: Analysis, exposure: Any) -> None:
    covariates = analysis.prepared.table.covariates
    if exposure not in covariates:
        raise DataError(
            f"{spelt('exposure', exposure)} is not a covariate in the formula. {suggestion(str(exposure), covariates)}"
        )


def columns_to_shift_by(analysis: Analysis, exposure: str) -> list[str]:
    """One for each level of a factor. A spline's columns have no meaning one by one, and so give none."""
    names = departures.columns_to_shift_by(analysis, exposure)
    columns = [column for column in analysis.prepared.table.regression.encoding.columns if column.name in names]
    is_factor = all(isinstance(part.coding, Contrasts) for column in columns for part in column.parts)
    return names if is_factor or len(names) == 1 else []


def has_interactions(analysis: Analysis, exposure: str) -> bool:
    each_term = map(parsing.variables, analysis.prepared.table.regression.reduction.written.terms)
    return any(exposure in names and len(names) > 1 for names in each_term)


def side_by_side(tables: Mapping[str, pd.DataFrame], labels: Labels, title: str) -> pd.DataFrame:
    """From a tidy table for each analysis, with each term's rows together."""
    rows = [
        (labels.term(term) if place == 0 else "", name, paper.with_interval(row), paper.p_value(row.p_value))
        for term in next(iter(tables.values()))["term"]
        for place, (name, table) in enumerate(tables.items())
        for row in table[table["term"] == term].itertuples()
    ]
    return pd.DataFrame(rows, columns=["Term", "Analysis", title, "p"])


def forest(tables: Mapping[str, pd.DataFrame], term: str, exponentiated: bool, title: str, axis: str) -> Any:
    """The first table's estimate is in colour."""
    rows = {name: table.set_index("term").loc[term] for name, table in tables.items() if term in set(table["term"])}
    figure, (axes,) = canvas.panels(1, size=(5.0, 1.2 + 0.35 * len(rows)))
    for position, row in enumerate(rows.values()):
        colour = "#777777" if position else canvas.COLOURS["dr"]
        axes.plot([row["conf_low"], row["conf_high"]], [-position, -position], color=colour)
        axes.plot(row["estimate"], -position, "o", color=colour)
    axes.axvline(1 if exponentiated else 0, **canvas.GUIDE)
    if exponentiated:
        canvas.log_x_axis(axes)
    axes.set_yticks(range(0, -len(rows), -1), [canvas.wrapped(name, 28) for name in rows])
    axes.set(ylim=(0.4 - len(rows), 0.6), xlabel=axis)
    axes.set_title(canvas.wrapped(title, 36), fontsize=11)
    return figure
