"""One self-contained page about a fit. It holds no individual rows, no scripts, and nothing to fetch."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, get_args

import pandas as pd

from drtl_jax.core.equations import Method
from drtl_jax.engine.analysis import Analysis, by_method
from drtl_jax.errors import DataError, DrtlError, listed, warn
from drtl_jax.results.bootstrap import Bootstrap, Interval
from drtl_jax.results.diagnostics.result import Diagnostics
from drtl_jax.results.display import canvas, describe, export, provenance, text
from drtl_jax.results.inference import intervals
from drtl_jax.results.sensitivity import Sensitivity


class Report(NamedTuple):
    analysis: Analysis
    warnings: Sequence[str]
    bootstrap: Bootstrap | None = None
    sensitivity: Sensitivity | None = None
    exponentiate: bool = False
    alpha: float = 0.05
    kind: Interval = "normal"
    command: str | None = None  # of the command line
    inputs: Mapping[str, str] = {}

    def write(self, path: export.Destination) -> None:
        check_destination(path)
        export.write_atomically(path, self._page().encode())

    def _page(self) -> str:
        warnings = list(dict.fromkeys([*self.warnings, *(self.bootstrap.warnings if self.bootstrap else ())]))
        parts = [
            f"<h1>Regression of {escape(self.analysis.prepared.table.outcome.name)} in the target</h1>",
            _paragraph(f"{describe.METHODS[self.analysis.method]} estimate, where only the source measured {self._x}."),
            f'<div class="warnings"><h3>Warnings</h3>{_list(warnings)}</div>' * bool(warnings),
            "<h2>Estimates</h2>" + self._estimates(),
            "<h2>What this assumes</h2>" + self._assumption(),
            "<h2>The three methods compared</h2>" + _if_possible("comparison", self._comparison),
            "<h2>Diagnostics</h2>" + _if_possible("diagnostics", self._diagnostics),
            "<h2>Sensitivity to the assumption</h2>" + self._sensitivities(),
            "<h2>To repeat this analysis</h2>" + self._provenance(),
        ]
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
            "style-src 'unsafe-inline'\">"
            f"<title>{escape(self.analysis.prepared.study.formula)}</title>"
            f"<style>\n{resources.files(__package__).joinpath('report.css').read_text()}</style></head>"
            "<body>\n" + "\n".join(parts) + "\n</body></html>\n"
        )

    @property
    def _x(self) -> str:
        return listed(self.analysis.prepared.study.rows.missing)

    def _tidy(self, analysis: Analysis) -> pd.DataFrame:
        df = analysis.prepared.df
        return intervals.tidy(analysis.names, analysis.beta, analysis.errors, df, self.alpha, self.exponentiate)

    def _estimates(self) -> str:
        facts, table = describe.facts(self.analysis), self._tidy(self.analysis)
        if self.bootstrap:
            facts, table = self.bootstrap._facts, self.bootstrap.tidy(self.exponentiate, self.alpha, self.kind)
        return self._coefficients(table) + _facts(
            {**facts, **describe.intervals(self.alpha, self.exponentiate, self.analysis.prepared.df, self.kind)}
        )

    def _coefficients(self, table: pd.DataFrame) -> str:
        """The interval comes beside the estimate, where a narrow screen still shows it."""
        table = table[[*table.columns.drop(["p_value", "std_error"]), "p_value", "std_error"]]
        odds = self.analysis.prepared.regression.link == "logit"
        names = {"estimate": "odds ratio" if odds else "ratio", "std_error": "SE of log"}
        return _table(table.rename(columns=names) if self.exponentiate else table)

    def _assumption(self) -> str:
        shared = listed(self.analysis.prepared.study.rows.target.columns, 30)
        needs = {
            "dr": "At least one of two working models must be right: the density ratio, which weights the source to "
            "resemble the target, or the covariate model, which predicts what is missing.",
            "iw": "The density ratio, which weights the source to resemble the target, must be right.",
            "imp": "The covariate model, which predicts what is missing, must be right.",
        }
        return _list(
            [
                f"People who are alike in {shared} must have the same distribution of {self._x} in the target as in "
                "the source. The data cannot test this, because the target never measured it. The sensitivity "
                "analysis below shows how much it matters.",
                "Every kind of person in the target must also occur in the source, and the two samples "
                "must be independent.",
                needs[self.analysis.method],
            ]
        )

    def _comparison(self) -> str:
        dr = by_method(self.analysis, "dr")
        table = text.stacked({method: self._tidy(by_method(dr, method)) for method in get_args(Method)}, "method")
        figures = [
            _image(
                partial(canvas.intervals, rows=rows, exponentiated=self.exponentiate),
                f"Estimates of {term}",
                (3.2, 1.6),
            )
            for term, rows in table.groupby("term", sort=False)
        ]
        note = "IW relies on the density ratio, IMP on the covariate model, and DR on either."
        note += " Intervals are from the sandwich."
        return (
            _paragraph(note)
            + f'<div class="figures small">{"".join(figures)}</div>'
            + self._coefficients(describe.by_term(table))
        )

    def _diagnostics(self) -> str:
        checks = Diagnostics(self.analysis)
        figures = "".join(_image(panel, title, (4.6, 3.6)) for title, panel in checks._panels().items())
        tables = "".join(f"<h3>{escape(title)}</h3>{_table(table)}" for title, table in checks._tables().items())
        return _list(checks.reading) + f'<div class="figures">{figures}</div>' + tables

    def _sensitivities(self) -> str:
        def section(name: str) -> str:
            return _sensitivity(Sensitivity(self.analysis, None, None, name, self.alpha))

        if self.sensitivity:
            return _sensitivity(self.sensitivity)
        return "".join(
            _if_possible(f"sensitivity analysis for '{x}'", section, x)
            for x in self.analysis.prepared.study.rows.missing
        )

    def _provenance(self) -> str:
        lines = [self.command] if self.command else [f"fit = {provenance.call(self.analysis)}"]
        if not self.command:
            lines += [f"fit.{part._call}" for part in (self.bootstrap, self.sensitivity) if part]
        seed = f"{self.bootstrap.seed} (bootstrap)" if self.bootstrap else "no bootstrap; any other seed is in the call"
        versions = ", ".join(f"{name} {version}" for name, version in provenance.versions().items())
        files = {name: f"SHA-256 {digest}" for name, digest in self.inputs.items()}
        return f"<pre>{escape(chr(10).join(lines))}</pre>" + _facts({"Seed": seed, "Versions": versions, **files})


def check_destination(path: export.Destination) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):  # which also keeps it off any data file
        raise DataError(f"A report is a web page, and {path} is not named as one. End the name with .html.")


def _sensitivity(result: Sensitivity) -> str:
    figures = "".join(_png(result.plot(term), f"Sensitivity of {term}") for term in result._terms_in_x())
    tips = result.tipping_points()
    return (
        _list([*result.reading, *result.warnings])
        + f'<div class="figures">{figures}</div><h3>Where an interval first includes or excludes zero</h3>'
        + _table(tips)
    )


def _if_possible(part: str, section: Callable[..., str], *arguments: Any) -> str:
    try:
        return section(*arguments)
    except DrtlError as error:
        warn(f"The report has no {part}. {error}")
        return _paragraph(f"Not available. {error}")


def _paragraph(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def _facts(facts: Mapping[str, str]) -> str:
    return f"<dl>{''.join(f'<dt>{escape(name)}</dt><dd>{escape(value)}</dd>' for name, value in facts.items())}</dl>"


def _table(table: pd.DataFrame) -> str:
    return f'<div class="scroll">{text.as_html(table.rename(columns=text.heading), 4)}</div>'


def _image(draw: Callable[[Any], None], title: str, size: tuple[float, float]) -> str:
    figure, (axes,) = canvas.panels(1, size=size)
    draw(axes)
    return _png(figure, title)


def _png(figure: Any, title: str) -> str:
    return (
        f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(canvas.rendered(figure)).decode()}">'
    )
