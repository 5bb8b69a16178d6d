"""Which frame has which of the variables, and so which covariates are the missing ones."""

import difflib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from drtl_jax.data import frames
from drtl_jax.data.formula.parsing import Term
from drtl_jax.data.frames import Columns
from drtl_jax.errors import DataError, listed, suggestion, warn


class Needs(NamedTuple):
    """The columns that an analysis reads."""

    outcome: list[str]
    regression: list[str]
    other: list[str]  # in nuisance formulas and the offset
    source_only: list[str]
    coded: set[str]  # inside C(...)
    compared: set[str]  # with a number
    terms: list[Term]  # of all the formulas; the first is the outcome

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.outcome + self.regression + self.other))

    @property
    def in_source(self) -> list[str]:
        return list(dict.fromkeys(self.names + self.source_only))

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.regression if name not in self.outcome]


class Missing(NamedTuple):
    names: list[str]
    in_own_rows: bool  # the target's own rows that have them are a source


def find_missing(
    sources: Sequence[Columns], target: Columns, needs: Needs, declared: str | Sequence[str] | None
) -> Missing:
    """The covariates that the target lacks or, if there is none, those that it has in only some rows."""
    if not sources:
        return Missing(_in_one_frame(target, needs, declared), True)
    if len(sources) > 1:
        _check_one_has_all(sources, target, needs)
    for source in sources:
        _check_source(source, target, needs.in_source)
    if declared is not None:
        names = checked_declaration(declared, needs)
        in_part = not any(map(target.lacks, names)) and bool(set(names) & set(_with_gaps(target, needs)))
        found = Missing(names, len(sources) > 1 and in_part)  # with one source, naming them sets their values aside
    elif names := wholly_missing(sources[0], target, needs):
        found = Missing(names, False)
    else:
        found = Missing(_with_gaps(target, needs), True)
    if not found.names:
        raise DataError(
            "No covariate is missing: the target has every variable in the formula. Fit an ordinary regression "
            "to it, or name the covariates to set aside in missing_covariates."
        )
    check_target(target, [name for name in needs.names if name not in found.names], needs)
    return found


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
    if names := _with_gaps(data, needs):
        return names
    if not needs.covariates:
        raise DataError("The formula has no covariate, so none can be missing. Add one.")
    warn(
        "No covariate has a missing value, so DR and IW are the ordinary regression, with "
        f"'{needs.covariates[0]}' standing as X. If a code such as -99 marks missing values, blank it."
    )
    return needs.covariates[:1]


def _with_gaps(target: Columns, needs: Needs) -> list[str]:
    """The covariates that are missing in some row that has the outcome."""

    def gaps(name: str) -> np.ndarray:
        missing = None if target.lacks(name) else frames.plain(target[name], target.sample, as_text=True)[1]
        return np.zeros(len(target.index), bool) if missing is None else missing

    has_outcome = ~np.any([gaps(name) for name in needs.outcome], axis=0)
    return [name for name in needs.covariates if (gaps(name) & has_outcome).any()]


def _check_one_has_all(sources: Sequence[Columns], target: Columns, needs: Needs) -> None:
    wanted = [name for name in needs.covariates if target.lacks(name)]
    measured = {own.sample: [name for name in wanted if not own.lacks(name)] for own in sources}
    if wanted not in measured.values() and {name for own in measured.values() for name in own} == set(wanted):
        each = "; ".join(f"{sample} has {listed(own) or 'none'}" for sample, own in measured.items())
        raise DataError(
            f"No source measured all of {listed(wanted)}: {each}. Their joint distribution is then never seen, and a "
            "coefficient adjusted for the others depends on it, so the regression is not identified. Fit each "
            "covariate in a model of its own, with the sources that have it."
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
                f"name. If '{name}' is truly missing in the target, list it in missing_covariates."
            )
        folded = {_fold(other): other for other in unmatched}
        for close in difflib.get_close_matches(_fold(name), folded, n=1, cutoff=0.8):
            warn(
                f"'{name}' is taken to be missing in the target, which has a column '{folded[close]}'. If they "
                "are one variable, give them one name; if not, list the missing ones in missing_covariates."
            )
    return missing


def checked_declaration(missing: str | Sequence[str], needs: Needs) -> list[str]:
    missing = [missing] if isinstance(missing, str) else list(missing)
    covariates = needs.covariates
    if not missing:
        raise DataError("missing_covariates is empty. Name at least one, or leave the option out.")
    for name in missing:
        if name not in covariates:
            raise DataError(
                f"missing_covariates names '{name}', which is not a covariate in the formula. "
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
            remedy = "Add it to missing_covariates if the target never measured it."
        else:
            remedy = "Nuisance formulas and the offset can use only variables that both samples have."
        twin = _twin(name, target)
        hint = "" if twin is None else f" Did you mean '{twin}'?"
        raise DataError(f"The target has no values for '{name}'.{hint} {remedy}")
