"""What the checks come to: findings, ranked by how far each could move the estimates that a report is about."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
import pandas as pd

from drtl_jax.core.equations import DR
from drtl_jax.engine.analysis import Analysis, analyse, by_method
from drtl_jax.errors import DrtlError, Finding, Kind, recorded
from drtl_jax.results.diagnostics import advice
from drtl_jax.results.diagnostics.advice import COVARIATE, RATIO
from drtl_jax.results.diagnostics.agreement import SUSPECTS, materially_apart
from drtl_jax.results.diagnostics.result import Diagnostics
from drtl_jax.results.display.labels import Labels
from drtl_jax.results.sensitivity import Sensitivity

Grade = Literal["clear", "caution", "doubt"]
_HEADLINES: dict[Grade, str] = {
    "clear": "The checks found nothing that would change the answer materially.",
    "caution": "Read these estimates with care.",
    "doubt": "Do not rely on these estimates as they stand.",
}
# In standard errors. A bias of the first leaves a 95% interval covering 92% of the time, and one of the second, 48%.
_MATERIAL, _GRAVE = 0.5, 2.0
_DROPPED_ROWS_DIFFER_BY = 0.2  # standard deviations of a row's influence
_MANY_ROWS = 0.05  # of a frame
_PLAINLY = {RATIO: "the model for the weights", COVARIATE: "the model for the missing covariate"}
_HARMLESS = {Kind.FILE, Kind.NOT_ESTIMABLE, Kind.ALLOWED_FOR, Kind.INTERPRETATION, Kind.OUTPUT, Kind.ROWS_DROPPED}


class Move(NamedTuple):
    size: float  # in standard errors
    term: str  # in a reader's words


class Reason(NamedTuple):
    grade: Grade
    words: str
    size: float = 0.0  # infinite if it cannot be told


class Verdict(NamedTuple):
    grade: Grade
    headline: str
    reasons: list[str]


class Question(NamedTuple):
    """The estimates that the verdict is on."""

    analysis: Analysis
    terms: list[str]
    labels: Labels
    exponentiate: bool = False

    def largest(self, in_errors: pd.Series) -> Move:
        """From each coefficient's change, in standard errors."""
        sizes = in_errors.reindex(self.terms).abs().fillna(0.0)
        return Move(float(sizes.max()), self.labels.term(sizes.idxmax()))

    def between(self, one: Analysis, other: Analysis) -> Move:
        first, second = (pd.Series(each.beta, each.names) for each in (one, other))
        return self.largest((first - second) / pd.Series(self.analysis.errors, self.analysis.names))


def verdict(
    question: Question, checks: Diagnostics | None, sensitivities: Sequence[Sensitivity], findings: Sequence[Finding]
) -> Verdict:
    """The worst reason sets the grade. Sensitivity has no part in it, as the data cannot say how large a shift is."""
    reasons = [*_of_warnings(question, findings), *_of_dropped_rows(question)]
    if checks:
        reasons += [_of_models(question, checks), *_of_raking(question, checks)]
    else:
        reasons.append(Reason("caution", "The working models could not be checked.", np.inf))
    reasons.sort(key=lambda reason: (get_args(Grade).index(reason.grade), reason.size), reverse=True)
    grade = reasons[0].grade
    words = [reason.words for reason in reasons] + _of_the_assumption(question, sensitivities)
    return Verdict(grade, _HEADLINES[grade], words)


def _sized(words: str, move: Move, may_be_grave: bool = False) -> Reason:
    """`words` has a {} for the term and its distance."""
    grade: Grade = "clear" if move.size < _MATERIAL else "doubt" if may_be_grave and move.size >= _GRAVE else "caution"
    distance = f"{move.size:.1f}" if move.size >= 0.1 else "less than 0.1"
    opening = "Minor: " if grade == "clear" else ""
    return Reason(grade, opening + words.replace("{}", f"'{move.term}' by {distance} standard errors"), move.size)


def _of_warnings(question: Question, findings: Sequence[Finding]) -> Iterator[Reason]:
    """Those whose effect cannot be measured come first, unless they are harmless, or are about other terms."""
    for finding in dict.fromkeys(findings):
        if finding.kind is Kind.UNSTABLE and not question.analysis.method.has_signed_sums:
            continue  # it is DR's, from a comparison
        if finding.terms and not set(finding.terms) & set(question.terms):
            continue
        if finding.kind in (Kind.UNSTABLE, Kind.SOURCES_DISAGREE):
            yield Reason("doubt", finding.words, np.inf)
        elif finding.kind not in _HARMLESS or finding.share > _MANY_ROWS:
            yield Reason("caution", finding.words, np.inf)


def _of_dropped_rows(question: Question) -> Iterator[Reason]:
    """If m of n rows have a mean influence of d standard deviations, losing them is worth d m / √n errors."""
    analysis = question.analysis
    rows = analysis.prepared.study.rows
    source, target = (sample.totals for sample in rows.rows)
    if not (source.dropped or target.dropped):
        return
    from_source = 0 * analysis.source_share if rows.nested else analysis.source_share
    in_errors = sum(
        _DROPPED_ROWS_DIFFER_BY * totals.dropped * np.sqrt(np.clip(share, 0, 1) / (totals.used + totals.dropped))
        for totals, share in [(source, from_source), (target, 1 - from_source)]
    )
    words = (
        f"{source.dropped + target.dropped:,} row(s) with missing values were left out. If they differ even modestly "
        "from the rest, that could move {}."
    )
    yield _sized(words, question.largest(pd.Series(in_errors, analysis.names)))


def _of_models(question: Question, checks: Diagnostics) -> Reason:
    analysis = question.analysis
    method = analysis.method
    needed = [model for model, used in [(RATIO, method.uses_ratio), (COVARIATE, method.uses_covariate_model)] if used]
    doubted = [model for model in needed if model in checks._in_doubt()]
    if not doubted:
        return Reason(
            "clear", f"The checks give no evidence against {' or '.join(_PLAINLY[model] for model in needed)}."
        )
    evidence = f"{' and '.join(_PLAINLY[model] for model in doubted).capitalize()} could fit better"
    has_no_other = doubted == needed
    if not analysis.has_errors:
        return Reason("caution", f"{evidence}. See Diagnostics.", np.inf)
    if not method.doubly_robust:
        words = f"{evidence}, and {method.label} rests on that. DR does not need it, and moves {{}}."
        return _sized(words, question.between(by_method(analysis, DR), analysis), may_be_grave=True)
    if has_no_other:
        evidence += ", and the method needs one of them to be right."
    else:
        evidence += f", but the method can rest on {_PLAINLY[COVARIATE if RATIO in doubted else RATIO]}."
    if (move := _by_following_the_advice(question, checks)) is not None:
        return _sized(f"{evidence} Adding the terms that Diagnostics suggests moves {{}}.", move, has_no_other)
    alone = [by_method(analysis, other) for other, model in SUSPECTS.items() if model in doubted]
    move = max(question.between(other, analysis) for other in alone)
    return _sized(f"{evidence} Trusting the weaker model alone would move {{}}.", move, has_no_other)


def _by_following_the_advice(question: Question, checks: Diagnostics) -> Move | None:
    """It is measured on DR, for which the advice is written, and in the first imputed copy."""
    first = question.analysis.each_copy[0]
    study = advice.followed(first.prepared.study, checks._advice)
    if study is not None and first.prepared.cross_fit is None:
        with contextlib.suppress(DrtlError), jax.enable_x64(True), recorded(quiet=True):
            return question.between(analyse(study, [DR])[DR], by_method(first, DR))
    return None


def _of_raking(question: Question, checks: Diagnostics) -> Iterator[Reason]:
    if checks.raking is not None and materially_apart(checks.raking):
        words = "Raking, a second method, disagrees, which is a sign that both working models are wrong. It moves {}."
        yield _sized(words, question.largest(checks.raking.set_index("term")["difference"]))


def _of_a_sensitivity(question: Question, result: Sensitivity) -> Iterator[str]:
    """How far the term that moves most does so, and the nearest tipping point."""
    labels = question.labels
    grid = result.tidy().dropna(subset="estimate")
    grid = grid[grid["term"].isin(question.terms)]
    if grid.empty:
        return
    by_term = grid.groupby("term")["estimate"]
    term = ((by_term.max() - by_term.min()) / pd.Series(question.analysis.errors, question.analysis.names)).idxmax()
    ends = by_term.get_group(term).agg(["min", "max"])
    low, high = (f"{end:.3g}" for end in (np.exp(ends) if question.exponentiate else ends))
    reaches = [
        f"{grid[axis.name].min():.3g} to {result._size_in_words(axis.name, grid[axis.name].max(), labels)}"
        for axis in result._varied
    ]
    yield f"Over shifts from {' and from '.join(reaches)}, '{labels.term(term)}' runs from {low} to {high}."
    points = result.tipping_points()
    tips = points[points["term"].isin(question.terms)].dropna(subset="tipping_point")
    if len(tips):
        nearest = tips.loc[tips["tipping_point"].abs().idxmin()]
        subject = "It" if nearest["term"] == term else f"'{labels.term(nearest['term'])}'"
        change = "stops being" if nearest["interval_then"] == "includes zero" else "becomes"
        which = f"{nearest['parameter']} =" if len(reaches) > 1 else "a shift of"
        yield f"{subject} {change} significant at {which} {nearest['tipping_point']:.2g}."


def _of_the_assumption(question: Question, sensitivities: Sequence[Sensitivity]) -> list[str]:
    x = question.labels.joined(question.analysis.prepared.study.rows.missing)
    untestable = f"No check can show that the distribution of {x} is alike where it was and was not measured."
    return [untestable, *filter(None, (" ".join(_of_a_sensitivity(question, result)) for result in sensitivities))]
