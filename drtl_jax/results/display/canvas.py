"""What all plots share."""

import io
import math
from typing import Any

COLOURS = {"iw": "#0072B2", "imp": "#E69F00", "dr": "#009E73", "ipw": "#CC79A7", "ptd": "#777777"}
MARKERS = {"iw": "s", "imp": "^", "dr": "o", "ipw": "D", "ptd": "v"}
GUIDE: dict[str, Any] = {"color": "#999999", "linewidth": 0.8, "zorder": 0}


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


def rendered(figure: Any, format: str = "png") -> bytes:
    """The figure as a file's content. It is closed."""
    from matplotlib import pyplot

    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, dpi=140)
    pyplot.close(figure)
    return buffer.getvalue()


def intervals(axes: Any, rows: Any, exponentiated: bool) -> None:
    """One coefficient's estimate and interval by each method, from rows of a tidy table."""
    for at, row in enumerate(rows.itertuples()):
        axes.plot([row.conf_low, row.conf_high], [-at, -at], color=COLOURS[row.method])
        axes.plot(row.estimate, -at, MARKERS[row.method], color=COLOURS[row.method])
    axes.axvline(1 * exponentiated, **GUIDE)
    axes.set_yticks(range(0, -len(rows), -1), rows["method"].str.upper())
    axes.set_ylim(0.4 - len(rows), 0.6)
    axes.set_title(literal(rows["term"].iloc[0]), fontsize=11)
