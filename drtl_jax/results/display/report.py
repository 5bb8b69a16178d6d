"""One self-contained page about a fit. It holds no individual rows, no scripts, and nothing to fetch."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from drtl_jax.core.equations import COMPARED, DR, Method
from drtl_jax.engine import features
from drtl_jax.engine.analysis import Analysis, by_method
from drtl_jax.engine.derived.survival import censored_outcome
from drtl_jax.engine.refits import complete
from drtl_jax.engine.sampling.units import is_linked
from drtl_jax.engine.stages.regression import belongs_to
from drtl_jax.errors import DataError, DrtlError, Finding, Kind, listed, warn, words_of
from drtl_jax.results.bootstrap import Bootstrap, Interval
from drtl_jax.results.diagnostics import sources
from drtl_jax.results.diagnostics.agreement import read_raking
from drtl_jax.results.diagnostics.result import Diagnostics
from drtl_jax.results.display import canvas, describe, export, markup, paper, provenance, table_one
from drtl_jax.results.display import exposure as exposures
from drtl_jax.results.display.labels import Labels
from drtl_jax.results.display.verdict import Question, verdict
from drtl_jax.results.inference import margins, survival
from drtl_jax.results.inference.coefficients import Coefficients
from drtl_jax.results.inference.terms import side_by_side, terms_in, with_other_reference
from drtl_jax.results.sensitivity import Sensitivity

T = TypeVar("T")
_MOST_ROWS_UP_FRONT = 20


class ReportSection(NamedTuple):
    """Further results, such as marginal effects."""

    title: str
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    draw: Callable[[], Any] | None = None  # a figure

    @property
    def is_long(self) -> bool:
        return self.draw is None and sum(map(len, self.tables.values())) > _MOST_ROWS_UP_FRONT

    def html(self) -> str:
        figure = "" if self.draw is None else markup.figures([markup.image(self.draw(), self.title)])
        return markup.heading(self.title) + figure + markup.tables(self.tables) + markup.facts(self.facts)


def curve_sections(analysis: Analysis, times: Any, at: Mapping[str, Any] | None, alpha: float) -> list[ReportSection]:
    """Survival or the incidences, and the restricted mean at the last of the times, with their contrasts."""
    outcome = censored_outcome(analysis)
    name = "cumulative_incidence" if outcome.causes else "survival"
    times = survival.default_times(analysis) if times is None else np.atleast_1d(times)

    def tables(name: str, times: Any) -> dict[str, pd.DataFrame]:
        found = {"": survival.curves(analysis, name, times, at, None, alpha)}
        if any(len(margins.as_list(values)) > 1 for values in (at or {}).values()):
            found["Differences"] = survival.curves(analysis, name, times, at, "difference", alpha)
            if (found[""]["estimate"] > 0).all():
                found["Ratios"] = survival.curves(analysis, name, times, at, "ratio", alpha)
        return found

    draw = partial(survival.plot, analysis, name, None, at, alpha)
    return [
        ReportSection(survival.TITLES[name], {}, tables(name, times), draw),
        ReportSection(survival.TITLES["restricted_mean"], {}, tables("restricted_mean", max(times))),
    ]


class _Attempt(Generic[T]):
    """A part that this fit may not allow. The page then says why."""

    def __init__(self, part: str, compute: Callable[[], T]) -> None:
        self.result: T | None = None
        try:
            self.result = compute()
        except DrtlError as error:
            warn(Kind.OUTPUT, f"The report has no {part}. {error}")
            self._excuse = markup.paragraph(f"Not available. {error}")

    def html(self, show: Callable[[T], str]) -> str:
        return self._excuse if self.result is None else show(self.result)


class Report(NamedTuple):
    analysis: Analysis
    findings: Sequence[Finding]
    # This is called late, so that the bootstrap can compile while the other parts are worked out.
    get_bootstrap: Callable[[], Bootstrap | None] = lambda: None
    sensitivity: Sensitivity | None = None
    exponentiate: bool = False
    alpha: float = 0.05
    kind: Interval = "normal"
    command: str | None = None  # what was typed, if the report comes from the command line
    inputs: Mapping[str, str] = {}
    sections: Sequence[ReportSection] = ()
    exposure: str | None = None
    labels: Mapping[str, str] | None = None

    @property
    def bootstrap(self) -> Bootstrap | None:
        return self.get_bootstrap()

    def write(self, path: export.Destination) -> None:
        check_destination(path)
        study = self.analysis.prepared.study
        study.check_derived("report")
        if self.exposure is not None:
            exposures.check(self.analysis, self.exposure)
        as_ratios = study.outcome.ratio_name or (self.exposure is not None and paper.ratio_name(self.analysis))
        shown = self._replace(exponentiate=True) if as_ratios else self
        export.write_atomically(path, shown._page(Labels(self.analysis, self.labels)).encode())

    def _page(self, labels: Labels) -> str:
        """What a reader needs first comes first, and what is only looked up comes last."""
        analysis = self.analysis
        missing = analysis.prepared.study.rows.missing
        in_x = terms_in(analysis, missing)
        of_interest = in_x if self.exposure is None else terms_in(analysis, [self.exposure])
        comparison = _Attempt("comparison", self._comparison)
        checks = _Attempt("diagnostics", lambda: Diagnostics(analysis))
        shifts = [_Attempt(f"sensitivity analysis for '{x}'", partial(self._shifted, x)) for x in self._to_shift]
        sensitivities = [result for attempt in shifts for result in attempt.result or ()]
        shifted = [attempt.html(partial(self._sensitivities, of_interest, labels)) for attempt in shifts]
        x_by_method = comparison.html(lambda table: self._by_method(table[table["term"].isin(in_x)], labels))
        diagnosed = checks.html(_diagnostics)

        estimates = self._estimates()
        incidences = ""
        if features.applies("cumulative_incidence", analysis.prepared.study.outcome.name) and not self.sections:
            curves = _Attempt("cumulative incidence", partial(curve_sections, analysis, None, None, self.alpha))
            incidences = curves.html(lambda sections: "".join(section.html() for section in sections))
        findings = [*self.findings, *(self.bootstrap._findings if self.bootstrap else ())]
        overall = verdict(
            Question(analysis, of_interest, labels, self.exponentiate), checks.result, sensitivities, findings
        )
        other_warnings = [words for words in words_of(findings) if words not in overall.reasons]
        judged = markup.box(overall.grade, overall.headline, overall.reasons)
        judged += markup.box("notes", "Notes from the fit", other_warnings) if other_warnings else ""
        raking = checks.result.raking if checks.result else None
        about_x = [
            markup.heading(f"The terms in {labels.joined(missing)}"),
            self._results(estimates[estimates["term"].isin(in_x)], labels),
            x_by_method,
            "" if raking is None else markup.paragraph(read_raking(raking)),
            self._by_source(checks.result, in_x) if checks.result else "",
        ]
        sensitivity = [markup.heading("Sensitivity to the assumption"), *shifted]
        derived = [*(section.html() for section in self.sections if not section.is_long), incidences]
        intervals = paper.about_the_intervals(analysis, self.alpha, self.bootstrap, self.kind)
        methods = paper.methods(analysis, labels, self.exposure, intervals, bool(sensitivities))
        for_the_paper = [
            markup.heading("Table 1: the samples") + markup.paper_table(table_one.table_one(analysis, labels)),
            markup.paragraph(table_one.note(analysis)),
            markup.heading("The regression") + self._results(estimates, labels),
            markup.paragraph(_HOW_TO_READ),
            markup.heading("A draft of the methods") + markup.paragraph(methods),
        ]
        if self.exposure is None:
            leading = [judged, *about_x, *derived, *sensitivity, *for_the_paper]
        else:
            about_exposure = self._about_the_exposure(
                self.exposure, estimates[estimates["term"].isin(of_interest)], labels
            )
            leading = [about_exposure, judged, *sensitivity, *derived, *for_the_paper]
            leading += about_x if in_x != of_interest else [markup.heading("By other methods"), *about_x[2:]]
        support = [
            markup.heading("What this assumes") + self._assumption(),
            markup.heading("Diagnostics") + diagnosed,
            markup.heading("The fit") + markup.facts(self._facts()),
            markup.heading("To repeat this analysis") + self._provenance(),
        ]
        long_tables = [
            markup.heading("All estimates") + self._coefficients(estimates),
            *(section.html() for section in self.sections if section.is_long),
            markup.heading("The methods compared"),
            comparison.html(lambda table: self._coefficients(describe.by_term(table))),
            markup.heading("Tables of the checks") if checks.result or sensitivities else "",
            markup.tables(checks.result._tables() if checks.result else {}),
            markup.tables(_tipping_points(sensitivities)),
        ]
        return markup.page(analysis.prepared.study.formula, [self._title(labels), *leading, *support, *long_tables])

    def _title(self, labels: Labels) -> str:
        outcome = labels.outcome(self.analysis)
        subject = (
            f"Regression of {outcome}" if self.exposure is None else f"{labels.variable(self.exposure)} and {outcome}"
        )
        x = labels.joined(self.analysis.prepared.study.rows.missing)
        how = f"{self.analysis.method.title} estimate, where only {self._who} measured {x}."
        return markup.heading(f"{subject} in the target", 1) + markup.paragraph(how)

    def _about_the_exposure(self, exposure: str, estimates: pd.DataFrame, labels: Labels) -> str:
        rows = self.analysis.prepared.study.rows
        x = labels.joined(rows.missing)
        others = {"Only the rows that have " + x if rows.nested else "The source alone": complete.source_alone}
        if exposure not in rows.missing:
            others = {f"The target, without {x}": complete.without_x} | others
        tables = {f"The target, with {x}": estimates}
        notes = [_HAS_INTERACTIONS] if exposures.has_interactions(self.analysis, exposure) else []
        for name, refit in others.items():
            try:
                tables[name] = self._tidy(refit(self.analysis))
            except DrtlError as error:
                notes.append(f"'{name}' is not available. {error}")
        draw = partial(exposures.forest, tables, exponentiated=self.exponentiate, axis=self._heading)
        terms = estimates["term"][estimates["estimate"].notna()]
        images = [markup.image(draw(term, title=labels.term(term)), f"Estimates of {term}") for term in terms]
        table = markup.paper_table(exposures.side_by_side(tables, labels, self._heading))
        return table + markup.paragraph(" ".join([_WHICH_TO_REPORT, *notes])) + markup.figures(images)

    @property
    def _x(self) -> str:
        return listed(self.analysis.prepared.study.rows.missing)

    @property
    def _who(self) -> str:
        rows = self.analysis.prepared.study.rows
        if rows.nested:
            return "part of the target"
        return "the sources" if rows.sources else "the source"

    @property
    def _to_shift(self) -> list[str]:
        return [self.sensitivity._variable.name] if self.sensitivity else self.analysis.prepared.study.rows.missing

    @property
    def _heading(self) -> str:
        return paper.heading(self.analysis, self.exponentiate, self.alpha)

    def _results(self, table: pd.DataFrame, labels: Labels) -> str:
        return markup.paper_table(paper.results(table, labels, self._heading))

    def _tidy(self, analysis: Analysis) -> pd.DataFrame:
        return Coefficients.of(analysis).tidy(self.exponentiate, self.alpha)

    def _estimates(self) -> pd.DataFrame:
        if self.bootstrap:
            return self.bootstrap.tidy(self.exponentiate, self.alpha, self.kind)
        return self._tidy(self.analysis)

    def _comparison(self) -> pd.DataFrame:
        dr = by_method(self.analysis, DR)
        fitted = {DR: dr, self.analysis.method: self.analysis}
        methods = dict.fromkeys([*COMPARED, self.analysis.method])
        analyses: dict[str, Analysis] = {method.name: fitted.get(method) or by_method(dr, method) for method in methods}
        left_out = with_other_reference(analyses, self.analysis.method.name)
        return side_by_side({method: self._tidy(analysis) for method, analysis in analyses.items()}, left_out)

    @property
    def _to_depart(self) -> Analysis:
        """DR stands in for a method that has no sensitivity analysis."""
        refused = "sensitivity" in features.REFUSED_BY.get(self.analysis.method.name, ())
        return by_method(self.analysis, DR) if refused else self.analysis

    def _shifted(self, covariate: str) -> list[Sensitivity]:
        """With each column of the exposure, and then with the outcome."""
        columns = [] if self.exposure is None else exposures.columns_to_shift_by(self.analysis, self.exposure)
        wanted: list[str | None] = [*columns, None]
        results = []
        if given := self.sensitivity:  # it replaces only the shifts that it has
            results = [given]
            has_outcome_shift = self.exposure is None or given._axes[1] in given._varied
            wanted = [column for column in columns if column not in given._by]
            wanted += [] if has_outcome_shift else [None]
        for column in wanted:
            results.append(Sensitivity(self._to_depart, shift_by=column, covariate=covariate, alpha=self.alpha))
        for result in results:  # the search can fail too, so it runs inside this attempt; its result is cached
            result.tipping_points()
        return results

    def _facts(self) -> dict[str, str]:
        facts = self.bootstrap._facts if self.bootstrap else describe.facts(self.analysis)
        return {**facts, **describe.intervals(self.alpha, self.exponentiate, self.analysis.freedom, self.kind)}

    def _coefficients(self, table: pd.DataFrame) -> str:
        """The interval comes beside the estimate, where a narrow screen still shows it."""
        last = [name for name in ("p_value", "std_error", "df", "fmi") if name in table]
        table = table[[*table.columns.drop(last), *last]]
        table = table.assign(term=table["term"].where(table["estimate"].notna(), table["term"] + " (not estimable)"))
        names = {"estimate": paper.measure(self.analysis, True), "std_error": "SE of log"}
        return markup.table(table.rename(columns=names) if self.exponentiate else table)

    def _by_method(self, table: pd.DataFrame, labels: Labels) -> str:
        images = (
            markup.by_method(rows.assign(term=labels.term(str(term))), self.exponentiate)
            for term, rows in table.groupby("term", sort=False)
            if rows["estimate"].notna().any()
        )
        return _METHODS_NOTE + markup.figures(images, small=True)

    def _by_source(self, checks: Diagnostics, in_x: list[str]) -> str:
        if checks.sources is None:
            return ""
        terms = [term for term in in_x if term in self.analysis.names]
        forest = markup.image(checks.plot_sources(terms, self.exponentiate), "Each source's own estimate")
        reading = sources.reading(checks.sources, self.analysis.prepared.study.rows.missing)
        parts = [markup.paragraph(reading), markup.figures([forest]), markup.table(checks.sources)]
        return markup.heading("The sources") + "".join(parts)

    def _assumption(self) -> str:
        study = self.analysis.prepared.study
        alike = f"People who are alike in {describe.conditioned_on(study)} must have the same distribution of {self._x}"
        if study.rows.nested:
            assumed = f"The values must be {describe.missing_at_random(study)}. The data cannot test this."
            covered = "Every kind of person must have had some chance of being measured."
        elif study.rows.sources:
            assumed = f"{alike} in the target as in every source. Only the sources can be tested against each other."
            covered = "Every kind of person in the target must also occur in each source, and no person in two studies."
        else:
            assumed = (
                f"{alike} in the target as in the source. The data cannot test this: the target never measured it."
            )
            apart = "share nothing but clusters" if is_linked(study.rows) else "be independent"
            covered = (
                f"Every kind of person in the target must also occur in the source, and the two samples must {apart}."
            )
        assumed += " The sensitivity analysis above shows how much it matters."
        imputed = [_GAPS_AT_RANDOM] if len(self.analysis.copies) > 1 else []
        return markup.bullets([assumed, covered, _needs(self.analysis.method), *imputed])

    def _sensitivities(self, terms: list[str], labels: Labels, results: list[Sensitivity]) -> str:
        def image(result: Sensitivity, term: str) -> str:
            figure = result._figure([term], labels)
            (axes,) = figure.axes
            axes.set_title(canvas.wrapped(labels.term(term), 45), fontsize=11)
            axes.set_ylabel(self._heading)
            if self.exponentiate:
                canvas.label_logs_as_ratios(axes.yaxis)
            return markup.image(figure, f"Sensitivity of {term}")

        def shown(result: Sensitivity) -> list[str]:
            if self.exposure is None:
                return result._terms_of_interest()
            estimable = [term for term in terms if term in result._analysis.names]
            return [term for term in estimable if belongs_to(term, result._by)] or estimable

        analysis = results[0]._analysis
        whose = [] if analysis is self.analysis else [f"These estimates are {analysis.method.label}'s."]
        notes = dict.fromkeys(note for result in results for note in (*result.reading[1:], *result.warnings))
        meaning = _A_SHIFT.format(x=labels.in_prose(results[0]._variable.name))
        images = (image(result, term) for result in results for term in shown(result))
        return markup.bullets([meaning, *whose, *notes]) + markup.figures(images)

    def _provenance(self) -> str:
        if self.command:
            lines = [self.command]
        else:
            lines = [f"fit = {provenance.call(self.analysis)}"]
            lines += [f"fit.{part._call}" for part in (self.bootstrap, self.sensitivity) if part]
        seed = f"{self.bootstrap.seed} (bootstrap)" if self.bootstrap else "no bootstrap; any other seed is in the call"
        versions = ", ".join(f"{name} {version}" for name, version in provenance.versions().items())
        files = {name: f"SHA-256 {digest}" for name, digest in self.inputs.items()}
        return markup.code("\n".join(lines)) + markup.facts({"Seed": seed, "Versions": versions, **files})


def _needs(method: Method) -> str:
    ratio = "density ratio, which weights the source to resemble the target"
    model = "covariate model, which predicts what is missing"
    if method.doubly_robust:
        return f"At least one of two working models must be right: the {ratio}, or the {model}."
    if method.uses_ratio and method.uses_covariate_model:
        return f"Both working models must be right: the {ratio}, and the {model}."
    return f"The {ratio if method.uses_ratio else model}, must be right."


_GAPS_AT_RANDOM = (
    "Whether a value that was imputed is missing must depend only on what was observed, and the models that impute it "
    "must be nearly right. Double robustness does not extend to them."
)
_METHODS_NOTE = markup.paragraph(
    "Importance weighting (IW) relies on the weights, or density ratio. Imputation (IMP) relies on the covariate "
    "model, which predicts what is missing. The doubly robust estimate (DR) needs only one of the two to be right. "
    "The intervals drawn here are from the sandwich."
)
_A_SHIFT = (
    "The method assumes that people who are alike in the outcome and the other covariates are alike in {x} too, in "
    "both samples. Each plot refits as if the target's values were higher than that implies, by the shift on its axis."
)
_HOW_TO_READ = "Each term is adjusted for all the others. A continuous variable's is for an increase of one unit."
_WHICH_TO_REPORT = (
    "The first is the estimate to report. The others are ordinary regressions, for comparison. Each is adjusted for "
    "the formula's other covariates."
)
_HAS_INTERACTIONS = (
    "The exposure has interactions, so its own coefficient holds where the variables in them are zero or at their "
    "reference levels. A marginal effect averages over them."
)


def check_destination(path: export.Destination) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):  # so a report cannot overwrite a data file
        raise DataError(f"A report is a web page, and {path} is not named as one. End the name with .html.")


def _tipping_points(sensitivities: Sequence[Sensitivity]) -> dict[str, pd.DataFrame]:
    tables: dict[str, list[pd.DataFrame]] = {}
    for result in sensitivities:
        title = f"Tipping points as {result._variable.name} shifts"
        tables.setdefault(title, []).append(result._tipping_points_with_sizes())
    return {title: pd.concat(parts, ignore_index=True) for title, parts in tables.items()}


def _diagnostics(checks: Diagnostics) -> str:
    parts = [markup.bullets(checks.reading)]
    for advice in checks._advice:
        parts += [markup.paragraph(f"A formula to try for the {advice.model_in_words}:"), markup.code(advice.formula)]
    images = (markup.panel(draw, title, (4.6, 3.6)) for title, draw in checks._panels().items())
    return "".join([*parts, markup.figures(images)])
