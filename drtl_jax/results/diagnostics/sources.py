"""Several sources side by side: each one's overlap and own estimate, and a test that they agree on X given (Y, Z)."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from drtl_jax.core.equations import DR
from drtl_jax.engine.analysis import Analysis, by_method
from drtl_jax.engine.checks import overlap
from drtl_jax.engine.refits import sources as refits
from drtl_jax.errors import DrtlError, Kind, about, listed, recorded, warn
from drtl_jax.results.diagnostics.agreement import difference_from_zero, typical
from drtl_jax.results.display import canvas
from drtl_jax.results.inference import intervals
from drtl_jax.results.inference.coefficients import Coefficients

LEVEL = 0.05
TOGETHER = "all sources"


def compared(dr: Analysis) -> pd.DataFrame:
    """A row for each source. Its test is against the others, with a p-value that allows for the number of tests."""
    return typical(dr, _compared, "p_value")


def _compared(dr: Analysis) -> pd.DataFrame:
    sources = dr.prepared.study.rows.each_source
    sizes = np.array(dr.first.nuisances.sizes)
    with jax.enable_x64(True):
        differences = refits.differences(dr)
    # The degrees of freedom follow the smaller effective sample size: this source's, or the others' together.
    dfs = np.minimum(dr.prepared.df, np.maximum(np.minimum(sizes, sizes.sum() - sizes) - 1, 1))
    tests = pd.DataFrame([difference_from_zero(dr, rows, df) for rows, df in zip(differences, dfs, strict=True)])
    tests["p_value"] = np.minimum(1, tests["p_value"] * (len(sources) if len(sources) > 2 else 1))
    coverages = [overlap.coverage(source.samples) for source in sources]
    facts = {
        "source": [source.name for source in sources],
        "rows": [len(source.samples.source) for source in sources],
        "effective_sample_size": sizes,
        "weight": sizes / sizes.sum(),
        "share_outside": [
            max((variable.share_outside for variable in coverage), default=0.0) for coverage in coverages
        ],
    }
    return pd.concat([pd.DataFrame(facts), tests], axis=1)


def reading(table: pd.DataFrame, missing: list[str]) -> str:
    least = table["p_value"].min()
    subject = f"{listed(missing)} given the other variables"
    if not least < LEVEL:
        return f"There is no evidence that the sources differ in {subject} (p {intervals.stated(least)})."
    if len(table) == 2:
        which = f"{listed(table['source'])} differ from each other"
    else:
        which = f"'{table['source'][table['p_value'].idxmin()]}' differs most from the others"
    return (
        f"The sources disagree on {subject} (p {intervals.stated(least)}): {which}. They cannot all be like the "
        "target, unless both working models are wrong. Check how each measured it, and leave out a source that is in "
        "doubt."
    )


def warn_if_unlike(analysis: Analysis) -> None:
    """Warn if the sources disagree. The test uses DR, whichever method was fitted."""
    rows = analysis.prepared.study.rows
    if not rows.sources:
        return
    try:
        table = compared(by_method(analysis, DR))
    except DrtlError as error:
        warn(Kind.OUTPUT, f"The sources could not be tested against each other, as that needs DR. {error}")
        return
    if table["p_value"].min() < LEVEL:
        warn(Kind.SOURCES_DISAGREE, reading(table, rows.missing))


def estimates_by_source(dr: Analysis) -> pd.DataFrame:
    """DR's tidy table from each source alone, and then from all."""

    def tidy(analysis: Analysis, name: str) -> pd.DataFrame:
        return Coefficients.of(analysis).tidy(False, LEVEL).assign(source=name)

    tables = []
    for source in dr.prepared.study.rows.each_source:
        try:
            with jax.enable_x64(True), about(source.prefix), recorded(quiet=True):
                tables.append(tidy(refits.alone(dr, source.name), source.name))
        except DrtlError as error:
            warn(Kind.OUTPUT, f"A source has no estimate of its own. {error}")
            tables.append(tidy(dr, source.name)[["term", "source"]])
    table = pd.concat([*tables, tidy(dr, TOGETHER)], ignore_index=True)
    return table[["source", *(name for name in tidy(dr, "").columns if name != "source")]]


def forest(estimates: pd.DataFrame, weights: pd.Series, exponentiate: bool) -> Any:
    """A panel for each term. A marker's area is its source's weight."""
    shown = intervals.exponentiated(estimates) if exponentiate else estimates
    terms = [(term, rows) for term, rows in shown.groupby("term", sort=False) if rows["estimate"].notna().any()]
    figure, panels = canvas.panels(len(terms), 2, (4.2, 1.1 + 0.3 * (len(weights) + 1)))
    for axes, (term, rows) in zip(panels, terms, strict=True):
        positions = -np.arange(len(rows))
        colours = ["#555555"] * len(weights) + [canvas.COLOURS["dr"]]
        axes.hlines(positions, rows["conf_low"], rows["conf_high"], colours)
        axes.scatter(rows["estimate"][:-1], positions[:-1], 15 + 120 * weights, colours[:-1], marker="s")
        axes.plot(rows["estimate"].iloc[-1], positions[-1], "D", color=colours[-1])
        axes.axvline(rows["estimate"].iloc[-1], linestyle=":", **canvas.GUIDE)
        if exponentiate:
            canvas.log_x_axis(axes)
        labels = [
            canvas.literal(f"{row.source} (no estimate)" if np.isnan(row.estimate) else row.source)
            for row in rows.itertuples()
        ]
        axes.set_yticks(positions, labels)
        axes.set_ylim(0.4 - len(rows), 0.6)
        axes.set_title(canvas.literal(term), fontsize=11)
    figure.supxlabel(f"DR {'ratio' if exponentiate else 'estimate'} and 95% interval", fontsize=10)
    return figure
