"""From file names and flags to frames whose names and levels agree."""

import hashlib
from argparse import Namespace
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from drtl_jax.cli import folders
from drtl_jax.cli.parser import FILE_FLAGS, SURVEY_FLAGS
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.conditions import columns_of, rows_where
from drtl_jax.data.files import reader
from drtl_jax.data.files.options import ReadOptions, check_text
from drtl_jax.data.formula import parsing
from drtl_jax.errors import DataError, Kind, listed, warn

_SAMPLES = ("source", "target")


def per_sample(arguments: Namespace, flags: Iterable[str], sample: str) -> dict[str, Any]:
    """The flags that were given for one sample, or else for both. Repeatable ones add up."""
    values = {}
    for name in flags:
        both = getattr(arguments, name, None)
        for_sample = getattr(arguments, f"{sample}_{name}", None)
        if isinstance(for_sample, list):
            for_sample = for_sample + (both or [])
        values[name] = both if for_sample is None else for_sample
    return {name: value for name, value in values.items() if value is not None}


def source_designs(arguments: Namespace) -> dict[str, dict[str, str]]:
    """By file, the survey flags of --source-design."""
    designs: dict[str, dict[str, str]] = {}
    for path, *settings in getattr(arguments, "source_design", None) or ():
        design = designs.setdefault(path, {})
        for setting in settings:
            flag, _, value = setting.partition("=")
            if (name := flag.replace("-", "_")) not in SURVEY_FLAGS or not value:
                raise DataError(
                    f"--source-design takes a file and then such as weights=WT, not '{setting}'. Correct it."
                )
            design[name] = value
    return designs


def files_of(arguments: Namespace) -> list[str]:
    """Those of `drtl fit`. The last is the target."""
    return [path for path in (arguments.source, arguments.target, *arguments.more) if path is not None]


class Data(NamedTuple):
    sources: dict[str, pd.DataFrame]  # none, if only some of the target's rows have X
    target: pd.DataFrame

    @property
    def arguments(self) -> tuple[Any, pd.DataFrame | None]:
        """As `drtl.fit` takes them."""
        return (self.sources, self.target) if self.sources else (self.target, None)

    @property
    def columns(self) -> pd.Index:
        return next(iter(self.sources.values()), self.target).columns


class Inputs:
    """Reads a command's files, and keeps their checksums."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self.checksums: dict[str, str] = {}
        self._has_dot = parsing.has_dot(arguments.formula)
        self._find_names(columns=["stand_in"])  # what a dot stands for is known once the source is read

    def _find_names(self, columns: Iterable[str]) -> None:
        """Which columns the formulas and flags use."""
        arguments = self._arguments
        given = [pair for sample in _SAMPLES for pair in per_sample(arguments, SURVEY_FLAGS, sample).items()]
        given += [pair for design in source_designs(arguments).values() for pair in design.items()]
        design = [value for flag, value in given if flag in ("weights", "strata", "cluster")]
        design += filter(None, [arguments.known_ratio])
        formula = arguments.formula
        if self._has_dot:
            taken = design + parsing.variables(*parsing.auxiliary_terms(arguments.auxiliary))
            formula = parsing.expand_dot(formula, [name for name in columns if name not in taken])
        self._outcome, terms = parsing.regression(formula)
        items: list[parsing.Term | parsing.Factor] = [self._outcome, *terms, *_other_terms(arguments)]
        conditions = [value for flag, value in given if flag == "subpopulation"]
        conditions += filter(None, [arguments.target if arguments.command == "validate" else arguments.target_rows])
        self._variables = parsing.variables(*items) + [name for text in conditions for name in columns_of(text)]
        self._names = self._variables + design + conditions  # a condition may be a column's name
        self._categories = parsing.variables(*(factor for factor in parsing.factors_of(items) if factor.is_coded))
        self._categories += [value for flag, value in given if flag in ("strata", "cluster")]

    def read(self, path: str, sample: str = "") -> pd.DataFrame:
        arguments = self._arguments
        used, categories = ({name.casefold() for name in names} for names in (self._names, self._categories))
        outcome = self._outcome.expr.casefold()
        options = ReadOptions(
            **per_sample(arguments, FILE_FLAGS, sample),
            in_use=lambda name: self._has_dot or name.casefold() in used,
            in_code_order=lambda name: name.casefold() == outcome,  # so that code 1 is still the event
            is_category=lambda name: name.casefold() in categories,
            shared_text=(arguments.text or ()) if sample and arguments.target else (),
        )
        if arguments.command == "fit" and folders.stays_on_disk(path, arguments.scheduler, options.in_use):
            for flag in per_sample(arguments, ["na_values", "text"], sample) | per_sample(
                arguments, ["target_rows"], ""
            ):
                raise DataError(
                    f"--{flag.replace('_', '-')} does not reach {path}, which stays on disk. Recode or split its "
                    "files instead, and leave the flag out."
                )
            frame, self.checksums[path] = folders.opened(path)
        else:
            content = reader.load(path)
            frame = reader.parse(content, path, options)
            self.checksums[path] = hashlib.sha256(content).hexdigest()
        frame = self._with_names_as_typed(frame, path)
        if self._has_dot and len(self.checksums) == 1:
            self._find_names(frame.columns)
        for name in self._text_variables(frame):
            frame[name] = self._with_one_case(frame[name], path)
        return frame

    def samples(self) -> Data:
        arguments = self._arguments
        *paths, last = files = files_of(arguments)
        if paths and arguments.target_rows is not None:
            raise DataError(
                "Give either a TARGET file, or one file and --target-rows to say which rows are the target."
            )
        if files.count("-") > 1:
            raise DataError("Only one file can come from stdin. Give the other's path, or use --target-rows.")
        if not paths:
            both = self.read(last, "source")
            return Data({}, both) if arguments.target_rows is None else self._split(both, last)
        sources = {path: self.read(path, "source") for path in paths}
        if len(sources) < len(paths):
            raise DataError("A file is given as two sources, and would count twice. Give it once.")
        first, *others = every = [*sources.values(), self.read(last, "target")]
        check_text(arguments.text or (), [name for frame in every for name in frame.columns])
        for sample, frame in zip([*paths[1:], "the target"], others, strict=True):
            for name in set(self._text_variables(first)) & set(self._text_variables(frame)):
                frame[name] = self._with_the_sources_case(first[name], frame[name], sample)
        return Data(sources, others[-1])

    def _split(self, both: pd.DataFrame, path: str) -> Data:
        arguments = self._arguments
        chosen, known = rows_where(both, arguments.target_rows, "--target-rows")
        if not known.all():
            warn(
                Kind.ROWS_DROPPED,
                f"Dropped {(~known).sum():,} of {len(both):,} rows for which --target-rows has a missing value.",
                share=float((~known).mean()),
            )
        source, target = both[known & ~chosen], both[chosen]
        # Any fit warns of ids in common, unless they are numbered within strata. In one file, those count too.
        if arguments.shared_clusters is None and {arguments.strata, arguments.cluster} <= set(both.columns):
            ids = [
                set(zip(frame[arguments.strata], frame[arguments.cluster], strict=True)) for frame in (source, target)
            ]
            if set.intersection(*ids) and both.groupby(arguments.cluster)[arguments.strata].nunique().max() > 1:
                warn(
                    Kind.DEPENDENT_ROWS,
                    f"The source and target share values of '{arguments.cluster}'. They are treated as independent "
                    "surveys; if they are parts of one survey, pass shared_clusters=True.",
                )
        return Data({path: source}, target)

    def _text_variables(self, frame: pd.DataFrame) -> list[str]:
        if frames.is_dask(frame):  # its text is taken as it is stored
            return []
        present = [name for name in self._variables if list(frame.columns).count(name) == 1]
        return [name for name in present if pd.api.types.infer_dtype(frame[name]) == "string"]

    def _with_names_as_typed(self, frame: pd.DataFrame, path: str) -> pd.DataFrame:
        """SAS and its like ignore letter case, and export names in capitals."""
        renamed = {}
        for name in dict.fromkeys(name for name in self._names if name not in frame.columns):
            twins = [
                other for other in frame.columns if other.casefold() == name.casefold() and other not in self._names
            ]
            if len(twins) == 1:
                renamed[twins[0]] = name
        if renamed:
            warn(Kind.FILE, f"In {path}, {listed(renamed)} is read as {listed(renamed.values())}.")
            frame = frame.rename(columns=renamed)
        if labels := getattr(frame, "attrs", {}).get("labels"):
            frame.attrs["labels"] = {renamed.get(name, name): label for name, label in labels.items()}
        return frame

    def _with_one_case(self, column: pd.Series, path: str) -> pd.Series:
        spellings: dict[str, list[str]] = {}
        for level in column.value_counts().index:
            spellings.setdefault(level.casefold(), []).append(level)
        clash = next((levels for levels in spellings.values() if len(levels) > 1), None)
        if clash is None or self._arguments.letter_case == "keep":
            return column
        if self._arguments.letter_case is None:
            raise DataError(
                f"{path}: Column '{column.name}' has {listed(clash)}, which differ only in letter case. Pass "
                "--letter-case ignore if they are one level, or --letter-case keep if they are not."
            )
        return column.map({level: levels[0] for levels in spellings.values() for level in levels})

    def _with_the_sources_case(self, source: pd.Series, target: pd.Series, sample: str) -> pd.Series:
        spelling = {level.casefold(): level for level in source.dropna().unique()}
        changed = {
            level: spelling[level.casefold()] for level in target.dropna().unique() if level.casefold() in spelling
        }
        changed = {old: new for old, new in changed.items() if old != new}
        if not changed or self._arguments.letter_case == "keep":
            return target
        warn(Kind.FILE, f"In {sample}'s '{target.name}', {listed(changed)} is read as {listed(changed.values())}.")
        return target.astype(object).replace(changed)


def _other_terms(arguments: Namespace) -> list[Any]:
    """The terms of the nuisance models, and the offset."""
    formulas = [arguments.ratio_formula, arguments.covariate_formula, arguments.variance_formula]
    terms = [term for formula in formulas if formula for term in parsing.right_side(formula)]
    terms += parsing.auxiliary_terms(arguments.auxiliary)
    return [*terms, *([parsing.expression(arguments.offset)] if arguments.offset else [])]
