"""What the checks come to, in the few sentences that open a report."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from drtl_jax.core.equations import Method
from drtl_jax.errors import Finding, Kind, listed, words_of
from drtl_jax.results.diagnostics.advice import COVARIATE, RATIO
from drtl_jax.results.diagnostics.agreement import materially_apart
from drtl_jax.results.diagnostics.result import Diagnostics
from drtl_jax.results.sensitivity import Sensitivity

Grade = Literal["clear", "caution", "doubt"]
_HEADLINES: dict[Grade, str] = {
    "clear": "The checks found no fault with these estimates.",
    "caution": "Read these estimates with care.",
    "doubt": "Do not rely on these estimates as they stand.",
}


class Reason(NamedTuple):
    grade: Grade
    words: str


class Verdict(NamedTuple):
    grade: Grade
    headline: str
    reasons: list[str]


def verdict(
    method: Method, checks: Diagnostics | None, sensitivities: Sequence[Sensitivity], findings: Sequence[Finding]
) -> Verdict:
    """The worst reason sets the grade. Sensitivity has no part in it, as the data cannot say how large a shift is."""
    kinds = {finding.kind for finding in findings}
    warnings = words_of(findings)
    reasons = []
    if method.has_signed_sums and Kind.UNSTABLE in kinds:
        reasons.append(Reason("doubt", "DR is unstable in these data. The warning below gives the remedies."))
    elif Kind.SOURCES_DISAGREE in kinds:
        reasons.append(
            Reason("doubt", "The sources disagree, so the assumption fails for at least one. See the warning.")
        )
    elif warnings:
        noun = "warnings" if len(warnings) > 1 else "warning"
        reasons.append(Reason("caution", f"The fit gave {len(warnings)} {noun}, below."))
    reasons.append(_models(method, checks) if checks else Reason("caution", "The models could not be checked."))
    if checks and (apart := materially_apart(checks.raking)):
        both = "which is a sign that both working models are wrong"
        reasons.append(Reason("caution", f"Raking and DR differ for {listed(apart, 4)}, {both}. See Diagnostics."))
    reasons.sort(key=lambda reason: list(_HEADLINES).index(reason.grade), reverse=True)
    grade = reasons[0].grade
    words = [reason.words for reason in reasons] + [_tipping(result) for result in sensitivities]
    return Verdict(grade, _HEADLINES[grade], words)


def _models(method: Method, checks: Diagnostics) -> Reason:
    uses = {RATIO: method.uses_ratio, COVARIATE: method.uses_covariate_model}
    needed = [model for model in uses if uses[model]]
    name = method.label
    doubted = [model for model in needed if model in checks._in_doubt()]
    if not doubted:
        return Reason("clear", f"The checks give no evidence against the {' or the '.join(needed)}.")
    evidence = f"The checks give evidence against the {' and the '.join(doubted)}"
    if doubted == needed or not method.doubly_robust:
        needs = "one of them" if method.doubly_robust else "it" if len(doubted) == 1 else "both"
        return Reason("doubt", f"{evidence}, and {name} needs {needs} to be right. See Diagnostics.")
    (other,) = set(needed) - set(doubted)
    return Reason("caution", f"{evidence}, so {name} rests on the {other}, in which they found no fault.")


def _tipping(result: Sensitivity) -> str:
    x = result._variable.name
    points = result.tipping_points()
    tips = points[points["term"].isin(result._terms_in_x())].dropna(subset="tipping_point")
    opening = f"No check can show that '{x}' is distributed alike where it was and was not measured, given the rest."
    if tips.empty:
        return f"{opening} Over the departures tried, none of its intervals changes whether it includes no effect."
    nearest = tips.loc[tips["tipping_point"].abs().idxmin()]
    return (
        f"{opening} Within the departures tried, the conclusion changes for {listed(tips['term'].unique(), 4)}, "
        f"first at {nearest['parameter']} = {nearest['tipping_point']:.3g}."
    )
