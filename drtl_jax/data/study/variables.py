"""Which frame has which of the variables, and so which covariates are the missing ones."""

import difflib
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drtl_jax.data.columns.frames import Columns
from drtl_jax.data.study import gaps
from drtl_jax.data.study.gaps import Needs
from drtl_jax.errors import DataError, Kind, listed, suggestion, warn, worded

# Shares of the target's rows that lack a covariate. With few gaps it is a Z, and with many an X. In between, the user
# must say which, so that one more gap never changes the estimates in silence.
_FEW_GAPS, _MANY_GAPS, _NEARLY_ALL_GAPS = 0.05, 0.2, 0.9
_STRAY_GAPS = 5  # rows


class Missing(NamedTuple):
    names: list[str]
    in_own_rows: bool  # the target's own rows that have them are a source
    guessed: bool = True  # the user did not name them


def missing_option() -> str:
    """The name, for a message, of the option that lists the missing covariates."""
    return worded("missing_covariates", "--missing")


def _declaring(names: list[str]) -> str:
    """What the user would type to declare these covariates missing."""
    return worded(f"missing_covariates={names}", f"--missing {shlex.join(names)}")


def find_missing(
    sources: Sequence[Columns], target: Columns, needs: Needs, declared: str | Sequence[str] | None
) -> Missing:
    """The covariates that the target lacks or, if there is none, those that it has in only some rows."""
    if not sources:
        return Missing(_in_one_frame(target, needs, declared), True, guessed=declared is None)
    if len(sources) > 1:
        _check_each_has_all(sources, target, needs)
    for source in sources:
        _check_source(source, target, needs.in_source)
    if declared is not None:
        names = checked_declaration(declared, needs)
        # With one source, the target's values of a covariate that is declared missing go unused.
        may_be_a_source = len(sources) > 1 and not any(map(target.lacks, names))
        missing = Missing(names, may_be_a_source and bool(set(names) & set(_gaps(target, needs))), guessed=False)
    elif names := wholly_missing(sources[0], target, needs):
        missing = Missing(names, False)
    else:
        missing = Missing(_by_their_gaps(target, needs), True)
    if not missing.names:
        raise DataError(
            "No covariate is missing: the target has every variable in the formula, in all or nearly all rows. Fit an "
            f"ordinary regression to it, or name the covariates to set aside in {missing_option()}."
        )
    check_target(target, [name for name in needs.names if name not in missing.names], needs)
    return missing


def _in_one_frame(data: Columns, needs: Needs, declared: str | Sequence[str] | None) -> list[str]:
    for name in filter(data.lacks, needs.in_source):
        if name in data.names:
            raise DataError(
                f"Column '{name}' is empty. Some rows must have it; or give a source that measured it first."
            )
        raise DataError(
            f"The data have no column '{name}'. {suggestion(name, data.names)} If another study measured it, give that "
            "first, as the source."
        )
    if declared is not None:
        return checked_declaration(declared, needs)
    if names := _by_their_gaps(data, needs):
        return names
    candidates = [name for name in needs.covariates if name not in needs.never_x]
    if not candidates:
        raise DataError("The formula has no covariate that could be missing. Add one.")
    with_gaps = _gaps(data, needs)
    stand_in = min(candidates, key=lambda name: (name in needs.other, name in with_gaps))
    warn(
        Kind.GUESS,
        "No covariate has more than a few missing values, so DR and IW are the ordinary regression, with "
        f"'{stand_in}' standing as X. If a code such as -99 marks missing values, blank it.",
    )
    return [stand_in]


def _gaps(target: Columns, needs: Needs) -> dict[str, np.ndarray]:
    """The covariates' gaps, among the rows that take part and have the outcome."""
    present = [name for name in (*needs.outcome, *needs.covariates) if not target.lacks(name)]
    lacking = gaps.read(target, present, needs._replace(coded=set(present), compared=set(), missing=())).gaps
    without_outcome = [lacking[name] for name in needs.outcome if name in lacking]
    if without_outcome:
        has_outcome = ~np.any(without_outcome, axis=0)
        lacking = {name: rows[has_outcome] for name, rows in lacking.items()}
    return {name: lacking[name] for name in needs.covariates if name in lacking and lacking[name].any()}


def _by_their_gaps(target: Columns, needs: Needs) -> list[str]:
    """Choose X by the target's gaps: the covariate with most, and any that has many, or has them in the same rows.

    A covariate with only a few gaps is never chosen.
    """
    lacking = {name: rows for name, rows in _gaps(target, needs).items() if name not in needs.never_x}
    lacking = {name: rows for name, rows in lacking.items() if rows.sum() > _STRAY_GAPS or rows.mean() > _FEW_GAPS}
    if not lacking:
        return []
    most = max(sorted(lacking), key=lambda name: lacking[name].sum())
    missing = [name for name, rows in lacking.items() if rows.mean() >= _MANY_GAPS or rows[lacking[most]].mean() >= 0.5]
    unclear = [name for name, rows in lacking.items() if name not in missing and rows.mean() > _FEW_GAPS]
    if unclear and needs.scattered != "impute":  # imputed, they lose no row, whichever they are taken for
        counts = {name: int(rows.sum()) for name, rows in lacking.items()}
        raise _unclear(counts, len(lacking[most]), missing, unclear, needs.offer_to_impute(unclear))
    return missing


def check_the_rest_are_measured(counts: Mapping[str, int], rows: int, needs: Needs, missing: list[str]) -> None:
    """Refuse a covariate taken as measured if the target's `counts` of gaps show that nearly all rows lack it.

    Otherwise one stray value would turn an X into a Z, and every row without a value would be dropped.
    """
    if unclear := [name for name in needs.covariates if _NEARLY_ALL_GAPS * rows <= counts.get(name, -1)]:
        raise _unclear(counts, rows, missing, unclear)


def _unclear(
    counts: Mapping[str, int], rows: int, missing: list[str], unclear: list[str], offer: str = ""
) -> DataError:
    each = ", ".join(f"'{name}' in {count:,}" for name, count in counts.items())
    remedy = (
        f"Pass {_declaring(missing)} to drop the rows that lack it, or {_declaring(missing + unclear)} to take it as "
        "missing too."
        if missing
        else f"Pass {_declaring(unclear)} to take it as missing, and set its few values aside."
    )
    return DataError(
        f"It is unclear whether {listed(unclear)} is one of the missing covariates (gaps among {rows:,} rows: {each}). "
        + remedy
        + offer
    )


def unused_values(target: Columns, missing: list[str]) -> dict[str, int]:
    """How many of the target's rows have each missing covariate."""
    return {name: int(target.taking_part(name).notna().sum()) for name in missing if not target.lacks(name)}


def _check_each_has_all(sources: Sequence[Columns], target: Columns, needs: Needs) -> None:
    wanted = [name for name in needs.covariates if target.lacks(name)]
    measured = {source.sample: [name for name in wanted if not source.lacks(name)] for source in sources}
    if {name for names in measured.values() for name in names} != set(wanted):
        return  # a name that nobody has is more likely misspelt
    if wanted not in measured.values():
        each = "; ".join(f"{sample} has {listed(names) or 'none'}" for sample, names in measured.items())
        raise DataError(
            f"No source measured all of {listed(wanted)}: {each}. Their joint distribution is then never seen, and a "
            "coefficient adjusted for the others depends on it, so the regression is not identified. Fit each "
            "covariate in a model of its own, with the sources that have it."
        )
    lacking = {
        source.sample: names
        for source in sources
        if (names := [name for name in wanted if source.lacks(name) and _twin(name, source) is None])
    }
    if lacking:
        each = "; ".join(f"{sample} lacks {listed(names)}" for sample, names in lacking.items())
        raise DataError(
            f"A source needs all of the missing covariates, {listed(wanted)}, and {each}. Leave out a source that "
            "lacks one, or take that covariate out of the formula."
        )


def _check_source(source: Columns, target: Columns, names: list[str]) -> None:
    subject = f"The {source.sample}"
    for name in filter(source.lacks, names):
        if (twin := _twin(name, source)) is not None:
            raise DataError(f"{subject} has no column '{name}'. Did you mean '{twin}'? Rename it to match.")
        if not target.lacks(name):
            raise DataError(
                f"'{name}' is measured in the target but not in the {source.sample}. Are the two swapped? The source "
                "comes first, and is the sample that has every variable."
            )
        if name in source.names:
            raise DataError(f"Column '{name}' of the {source.sample} is empty. The source must measure every variable.")
        if dotted := [other for other in source.names if str(other).startswith(f"{name}.")]:
            raise DataError(f"{subject} has no column '{name}'. Inside a function, write `{dotted[0]}` in backticks.")
        raise DataError(f"{subject} has no column '{name}'. {suggestion(name, source.names)}")


def _fold(name: Any) -> str:
    return "".join(letter for letter in str(name).casefold() if letter.isalnum())


def _twin(name: str, frame: Columns) -> Any:
    """Another column whose name differs only in case, spaces or punctuation."""
    return next((other for other in frame.names if other != name and _fold(other) == _fold(name)), None)


def wholly_missing(source: Columns, target: Columns, needs: Needs) -> list[str]:
    missing = [name for name in needs.covariates if target.lacks(name)]
    unmatched = sorted(set(target.names) - set(source.names), key=str)
    for name in (name for name in missing if unmatched and name not in target.names):
        if (twin := _twin(name, target)) in unmatched:
            raise DataError(
                f"The source has '{name}' and the target has '{twin}'. If they are one variable, give them one "
                f"name. If '{name}' is truly missing in the target, list it in {missing_option()}."
            )
        folded = {_fold(other): other for other in unmatched}
        for close in difflib.get_close_matches(_fold(name), folded, n=1, cutoff=0.8):
            warn(
                Kind.GUESS,
                f"'{name}' is taken to be missing in the target, which has a column '{folded[close]}'. If they "
                f"are one variable, give them one name; if not, list the missing ones in {missing_option()}.",
            )
    return missing


def checked_declaration(missing: str | Sequence[str], needs: Needs) -> list[str]:
    missing = [missing] if isinstance(missing, str) else list(missing)
    covariates = needs.covariates
    if not missing:
        raise DataError(f"{missing_option()} is empty. Name at least one, or leave the option out.")
    for name in missing:
        if name not in covariates:
            raise DataError(
                f"{missing_option()} names '{name}', which is not a covariate in the formula. "
                + suggestion(str(name), covariates)
            )
    return [name for name in covariates if name in missing]


def check_target(target: Columns, shared: list[str], needs: Needs) -> None:
    for name in shared:
        if not target.lacks(name):
            continue
        if name in needs.outcome:
            remedy = "The outcome must be measured in both samples."
        elif name in needs.regression:
            remedy = f"Add it to {missing_option()} if the target never measured it."
        else:
            remedy = "Nuisance formulas and the offset can use only variables that both samples have."
        twin = _twin(name, target)
        hint = "" if twin is None else f" Did you mean '{twin}'?"
        raise DataError(f"The target has no values for '{name}'.{hint} {remedy}")
