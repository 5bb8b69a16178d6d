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
from drtl_jax.results.display import text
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
    return Reason(grade, words.replace("{}", f"'{move.term}' by {move.size:.1f} standard errors"), move.size)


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
        f"{source.dropped + target.dropped:,} row(s) with missing values were left out. If their pull on the estimate "
        "differs from the others' by a fifth of a standard deviation, that moves {}."
    )
    yield _sized(words, question.largest(pd.Series(in_errors, analysis.names)))


def _of_models(question: Question, checks: Diagnostics) -> Reason:
    analysis = question.analysis
    method = analysis.method
    needed = [model for model, used in [(RATIO, method.uses_ratio), (COVARIATE, method.uses_covariate_model)] if used]
    doubted = [model for model in needed if model in checks._in_doubt()]
    if not doubted:
        return Reason("clear", f"The checks give no evidence against the {' or the '.join(needed)}.")
    evidence = f"The checks find fault with the {' and the '.join(doubted)}"
    has_no_other = doubted == needed
    if not analysis.has_errors:
        return Reason("caution", f"{evidence}. See Diagnostics.", np.inf)
    if not method.doubly_robust:
        words = f"{evidence}, on which {method.label} rests. DR does not need it, and moves {{}}."
        return _sized(words, question.between(by_method(analysis, DR), analysis), may_be_grave=True)
    if has_no_other:
        evidence += f", and {method.label} needs one of them."
    else:
        evidence += f", so {method.label} rests on the {COVARIATE if RATIO in doubted else RATIO}."
    if (move := _by_following_the_advice(question, checks)) is not None:
        return _sized(f"{evidence} Adding the terms that Diagnostics suggests moves {{}}.", move, has_no_other)
    alone = [by_method(analysis, other) for other, model in SUSPECTS.items() if model in doubted]
    move = max(question.between(other, analysis) for other in alone)
    return _sized(f"{evidence} Trusting a faulted model alone would move {{}}.", move, has_no_other)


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
        words = "Raking and DR differ, which is a sign that both working models are wrong. They differ for {}."
        yield _sized(words, question.largest(checks.raking.set_index("term")["difference"]))


def _of_the_assumption(question: Question, sensitivities: Sequence[Sensitivity]) -> list[str]:
    """The nearest tipping point of each analysis."""
    sentences = []
    for result in sensitivities:
        points = result.tipping_points()
        points = points[points["term"].isin(question.terms)].dropna(subset="searched_to")
        tips = points.dropna(subset="tipping_point")
        if len(tips):
            nearest = tips.loc[tips["tipping_point"].abs().idxmin()]
            change = "no longer be" if nearest["interval_then"] == "includes zero" else "become"
            size = result._size_in_words(nearest["parameter"], nearest["tipping_point"])
            term = question.labels.term(nearest["term"])
            sentences.append(f"'{term}' would {change} significant at a shift of {size}.")
            continue
        for name, edges in points.groupby("parameter")["searched_to"]:
            # Each direction is as far as the search got for every term.
            down, up = (edges[sign * edges >= 0].abs().min() for sign in (-1, 1))
            reach = result._size_in_words(str(name), np.nanmin([down, up]))
            way = "either way" if np.isfinite(down + up) else "upwards" if np.isfinite(up) else "downwards"
            sentences.append(f"No conclusion changes with a shift of up to {reach}, {way}.")
    x = text.joined(map(question.labels.variable, question.analysis.prepared.study.rows.missing))
    untestable = f"No check can show that the distribution of {x} is alike where it was and was not measured."
    return [" ".join([untestable, *sentences])]
