"""What all plots share."""

import io
import math
import textwrap
from typing import Any

import numpy as np

from drtl_jax.core.equations import label_of

COLOURS = {"iw": "#0072B2", "imp": "#E69F00", "dr": "#009E73", "raking": "#D55E00", "ipw": "#CC79A7", "ptd": "#777777"}
MARKERS = {"iw": "s", "imp": "^", "dr": "o", "raking": "X", "ipw": "D", "ptd": "v"}
GUIDE: dict[str, Any] = {"color": "#999999", "linewidth": 0.8, "zorder": 0}
_DPI = 140
_LARGEST_RATIO = 1e30  # that an axis shows


def colour_of(method: str) -> str:
    return COLOURS.get(method, "black")


def marker_of(method: str) -> str:
    return MARKERS.get(method, "P")


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.3, 2.6), **options: Any
) -> tuple[Any, list[Any]]:
    """A figure with `count` axes, each of `size` inches."""
    from matplotlib import pyplot  # slow to import

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", squeeze=False, **options
    )
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid.flat[count:]:
        axes.remove()
    return figure, list(grid.flat[:count])


def literal(name: object) -> str:
    """A user's name as a label. matplotlib would typeset what lies between dollar signs."""
    return str(name).replace("$", r"\$")


def wrapped(words: object, width: int) -> str:
    """The same, in lines of at most so many characters."""
    return textwrap.fill(literal(words), width, break_long_words=False)


def rendered(figure: Any, format: str = "png") -> bytes:
    """Close the figure, and return it as the content of an image file."""
    from matplotlib import pyplot
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    buffer = io.BytesIO()
    if format == "png":  # savefig would draw it twice
        figure.set_dpi(_DPI)
        FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    else:
        figure.savefig(buffer, format=format, dpi=_DPI)
    pyplot.close(figure)
    return buffer.getvalue()


def log_x_axis(axes: Any) -> None:
    """Put ratios that are already drawn on a log scale, so that a half and a double lie equally far from 1."""
    with np.errstate(over="ignore"):
        axes.set_xscale("log")
        low, high = np.clip(axes.get_xlim(), 1 / _LARGEST_RATIO, _LARGEST_RATIO)
    axes.set_xlim(low, high)
    ticks = _round_ratios(low, high)
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)


def label_logs_as_ratios(axis: Any) -> None:
    """On an axis where log ratios are drawn, label the ticks with the ratios themselves."""
    limit = math.log(_LARGEST_RATIO)
    ticks = _round_ratios(*np.exp(np.clip(axis.get_view_interval(), -limit, limit)))
    axis.set_ticks(np.log(ticks), [f"{tick:g}" for tick in ticks])


def _round_ratios(low: float, high: float) -> list[float]:
    """A few ticks. matplotlib's own are powers of ten in slow mathtext, and most intervals hold only one of those."""
    from matplotlib.ticker import MaxNLocator

    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    if high / low < 5:
        ticks = list(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    elif high / low < 1000:
        ticks = [step * 10.0**power for power in powers for step in ((1, 2, 5) if high / low < 60 else (1, 3))]
    else:
        ticks = [10.0**power for power in powers if power % math.ceil(len(powers) / 5) == 0]
    return [tick for tick in ticks if low <= tick <= high]


def intervals(axes: Any, rows: Any, exponentiated: bool) -> None:
    """One coefficient's estimate and interval by each method, from rows of a tidy table."""
    for position, row in enumerate(rows.itertuples()):
        colour = colour_of(row.method)
        axes.plot([row.conf_low, row.conf_high], [-position, -position], color=colour)
        axes.plot(row.estimate, -position, marker_of(row.method), color=colour)
    axes.axvline(1 if exponentiated else 0, **GUIDE)
    if exponentiated:
        log_x_axis(axes)
    axes.set_yticks(range(0, -len(rows), -1), rows["method"].map(label_of))
    axes.set_ylim(0.4 - len(rows), 0.6)
    axes.set_title(literal(rows["term"].iloc[0]), fontsize=11, y=1)
