"""What the checks come to, in the few sentences that open a report."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from drtl_jax.core.equations import Method
from drtl_jax.errors import listed
from drtl_jax.results.diagnostics.advice import COVARIATE, RATIO
from drtl_jax.results.diagnostics.result import Diagnostics
from drtl_jax.results.diagnostics.sources import DISAGREE
from drtl_jax.results.sensitivity import Sensitivity

Grade = Literal["clear", "caution", "doubt"]
_HEADLINES: dict[Grade, str] = {
    "clear": "The checks found no fault with these estimates.",
    "caution": "Read these estimates with care.",
    "doubt": "Do not rely on these estimates as they stand.",
}
_RESTS_ON: dict[Method, list[str]] = {"dr": [RATIO, COVARIATE], "iw": [RATIO], "imp": [COVARIATE]}


class Finding(NamedTuple):
    grade: Grade
    words: str


class Verdict(NamedTuple):
    grade: Grade
    headline: str
    reasons: list[str]


def verdict(
    method: Method, checks: Diagnostics | None, sensitivities: Sequence[Sensitivity], warnings: Sequence[str]
) -> Verdict:
    """The worst finding sets the grade. Sensitivity has no part in it, as the data cannot say how large a shift is."""
    findings = []
    if method == "dr" and any(warning.startswith("DR is unstable") for warning in warnings):
        findings.append(Finding("doubt", "DR is unstable in these data. The warning below gives the remedies."))
    elif any(warning.startswith(DISAGREE) for warning in warnings):
        findings.append(Finding("doubt", f"{DISAGREE}, so the assumption fails for at least one. See the warning."))
    elif warnings:
        findings.append(Finding("caution", f"The fit gave {len(warnings)} warning{'s' * (len(warnings) > 1)}, below."))
    findings.append(_models(method, checks) if checks else Finding("caution", "The models could not be checked."))
    findings.sort(key=lambda finding: list(_HEADLINES).index(finding.grade), reverse=True)
    grade = findings[0].grade
    reasons = [finding.words for finding in findings] + [_tipping(result) for result in sensitivities]
    return Verdict(grade, _HEADLINES[grade], reasons)


def _models(method: Method, checks: Diagnostics) -> Finding:
    needed, name = _RESTS_ON[method], method.upper()
    doubted = [model for model in needed if model in checks._in_doubt()]
    if not doubted:
        return Finding("clear", f"The checks give no evidence against the {' or the '.join(needed)}.")
    evidence = f"The checks give evidence against the {' and the '.join(doubted)}"
    if doubted == needed:
        needs = "one of them" if method == "dr" else "it"
        return Finding("doubt", f"{evidence}, and {name} needs {needs} to be right. See Diagnostics.")
    (other,) = set(needed) - set(doubted)
    return Finding("caution", f"{evidence}, so {name} rests on the {other}, in which they found no fault.")


def _tipping(result: Sensitivity) -> str:
    x, points = result._variable.name, result.tipping_points()
    tips = points[points["term"].isin(result._terms_in_x())].dropna(subset="tipping_point")
    opening = f"No check can show that '{x}' is distributed alike where it was and was not measured, given the rest."
    if tips.empty:
        return f"{opening} Over the departures tried, none of its intervals changes whether it includes no effect."
    nearest = tips.loc[tips["tipping_point"].abs().idxmin()]
    return (
        f"{opening} Within the departures tried, the conclusion changes for {listed(tips['term'].unique(), 4)}, "
        f"first at {nearest['parameter']} = {nearest['tipping_point']:.3g}."
    )
