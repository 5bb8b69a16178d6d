"""The report's pieces of HTML. Whatever they are given as text is escaped."""

import base64
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib import resources
from typing import Any

import pandas as pd

from drtl_jax.results.display import canvas, text
from drtl_jax.speed import parallel

_WIDEST_IN_A_COLUMN = 7  # inches; a figure of several panels takes the whole page


def page(title: str, parts: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title>"
        f"<style>\n{resources.files(__package__).joinpath('report.css').read_text()}</style></head>"
        "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def heading(words: str, level: int = 2) -> str:
    return f"<h{level}>{escape(words)}</h{level}>"


def paragraph(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def code(words: str) -> str:
    return f"<pre>{escape(words)}</pre>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def box(style: str, title: str, items: Iterable[str]) -> str:
    return f'<div class="box {style}">{heading(title)}{bullets(items)}</div>'


def facts(pairs: Mapping[str, str]) -> str:
    return f"<dl>{''.join(f'<dt>{escape(name)}</dt><dd>{escape(value)}</dd>' for name, value in pairs.items())}</dl>"


def table(rows: pd.DataFrame) -> str:
    return f'<div class="scroll">{text.as_html(rows.rename(columns=text.heading), 4)}</div>'


def paper_table(rows: pd.DataFrame) -> str:
    """One whose cells are text already."""
    return f'<div class="scroll paper">{text.as_html(rows)}</div>'


def tables(by_title: Mapping[str, pd.DataFrame]) -> str:
    parts = []
    for title, rows in by_title.items():
        if title:
            parts.append(heading(title, 3))
        parts.append(table(rows))
    return "".join(parts)


def figures(images: Iterable[str], small: bool = False) -> str:
    style = "figures small" if small else "figures"
    with parallel.without_collections():
        return f'<div class="{style}">{"".join(images)}</div>'


def panel(draw: Callable[[Any], None], title: str, size: tuple[float, float]) -> str:
    figure, (axes,) = canvas.panels(1, size=size)
    figure.set_layout_engine("tight", pad=0.8)  # which measures the labels once, and not twice
    draw(axes)
    return image(figure, title)


def by_method(rows: pd.DataFrame, exponentiated: bool) -> str:
    """One coefficient's intervals. Its margins are fixed, as working them out takes longer than the drawing."""
    figure, (axes,) = canvas.panels(1, size=(3.2, 1.6))
    figure.set_layout_engine("none")
    axes.set_position((0.19, 0.19, 0.74, 0.62))
    canvas.intervals(axes, rows, exponentiated)
    return image(figure, f"Estimates of {rows['term'].iloc[0]}")


def image(figure: Any, title: str) -> str:
    style = ' class="wide"' if figure.get_figwidth() > _WIDEST_IN_A_COLUMN else ""
    content = base64.b64encode(canvas.rendered(figure)).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{content}"{style}>'
