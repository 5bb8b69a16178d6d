"""The diagnostics' plots. Each shows summaries, never single rows.

Titles are given their height, which matplotlib would find by measuring every label again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.results.display import canvas

Panel = Callable[[Any], None]
_SOURCE = "#0072B2"
_TARGET = "#E69F00"
_LEAST_RATIO = 1e-3
_LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": 8,
    "ncols": 3,
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.2),
}


def combined(panels: Sequence[Panel]) -> Any:
    figure, all_axes = canvas.panels(len(panels), 2, (4.8, 3.8))
    for panel, axes in zip(panels, all_axes, strict=True):
        panel(axes)
    return figure


def _shortened(term: str) -> str:
    """A long name would squeeze the plot. Its two ends tell most, and the tables have it whole."""
    return canvas.literal(term if len(term) <= 32 else f"{term[:10]}…{term[-21:]}")


def ratios(axes: Any, values: np.ndarray) -> None:
    shown = np.maximum(values, _LEAST_RATIO)  # negligible ratios, zeros included, go in the first bar
    edges = np.geomspace(shown.min() / 1.02, 1.02 * shown.max(), 31)
    axes.hist(shown, edges, color=_SOURCE, histtype="stepfilled")
    axes.axvline(1, **canvas.GUIDE | {"zorder": 2})
    canvas.log_x_axis(axes)
    axes.set_title("Density ratios", y=1)
    axes.set(xlabel="ratio (1 leaves a row as it is)", ylabel="source rows")


def balance(axes: Any, table: pd.DataFrame) -> None:
    positions = np.arange(len(table))[::-1]
    axes.axvspan(-0.1, 0.1, color="#eeeeee", zorder=0)
    axes.plot(table["before"], positions, "o", markerfacecolor="none", color="#777777", label="before")
    axes.plot(table["after"], positions, "o", color=_SOURCE, markersize=4, label="after weighting")
    labels = [
        _shortened(term) + (" (fitted)" if fitted else "")
        for term, fitted in zip(table["term"], table["fitted"], strict=True)
    ]
    axes.set_yticks(positions, labels, fontsize=8)
    axes.set_title("Balance", y=1)
    axes.set_xlabel("standardised difference")
    axes.legend(**_LEGEND)


def calibration(axes: Any, table: pd.DataFrame) -> None:
    groups = table.groupby("covariate", sort=False)
    error_bars: list[Any] = []
    for _, rows in groups:
        # Several covariates have several units, so they share the axes in relative terms.
        x = rows["predicted"] if len(groups) == 1 else np.arange(len(rows)) + 1 + 0.5 * len(error_bars) / len(groups)
        unit = 1 if len(groups) == 1 else rows["std_error"].mean()
        error_bars.append(
            axes.errorbar(x, rows["residual"] / unit, 1.96 * rows["std_error"] / unit, fmt="o", markersize=4)
        )
    axes.axhline(0, **canvas.GUIDE)
    if len(groups) == 1:
        axes.set(xlabel=f"predicted {canvas.literal(table['covariate'].iloc[0])}", ylabel="mean residual")
    else:
        axes.set(xlabel="group, by prediction", ylabel="mean residual / standard error")
        axes.legend(error_bars, map(canvas.literal, table["covariate"].unique()), **_LEGEND)
    axes.set_title("Covariate model", y=1)


def variance(axes: Any, table: pd.DataFrame) -> None:
    positions = np.arange(len(table))[::-1]
    axes.barh(positions, table["source"], color=_SOURCE, label="source")
    axes.barh(positions, table["target"], left=table["source"], color=_TARGET, label="target")
    axes.set_yticks(positions, map(_shortened, table["term"]), fontsize=8)
    axes.set_title("Variance by sample", y=1)
    axes.set(xlabel="share", xlim=(0, 1))
    axes.legend(**_LEGEND)
