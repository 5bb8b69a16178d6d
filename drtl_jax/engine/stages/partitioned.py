"""A study with a Dask frame. It is read and prepared on a pilot, and then every sum is taken over all partitions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from drtl_jax.core.sample import Block
from drtl_jax.data.arrays.layout import ColumnStore, Recipe
from drtl_jax.data.columns import frames
from drtl_jax.data.formula import parsing
from drtl_jax.data.study import partition_transforms
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.gathering import gather
from drtl_jax.data.study.partitions import Partitioned, Reader, scan
from drtl_jax.data.study.samples import AllRows, FixedEncoding, Rows, StudyRows
from drtl_jax.data.study.variables import checked_declaration
from drtl_jax.engine.features import refused_on_dask
from drtl_jax.engine.stages.frames import each_source, read_frames
from drtl_jax.engine.stages.regression import BuiltInScore
from drtl_jax.errors import DataError, listed, worded
from drtl_jax.nuisance.binding import CovariateSpec
from drtl_jax.nuisance.known_ratio import KnownRatio
from drtl_jax.nuisance.tilting import Tilting
from drtl_jax.options import Options
from drtl_jax.speed.cluster import CHUNK, Summand
from drtl_jax.speed.memory import InMemory

T = TypeVar("T")


def any_dask(source: Any, target: Any) -> bool:
    return any(map(frames.is_dask, [*each_source(source).values(), target]))


def _check_values(source: Any, target: Any, options: Options) -> None:
    """Options that `features.DASK` allows can still have a value that needs the rows."""
    surveys = [
        survey
        for survey, frame in zip(options.every_survey, _pair(source, target), strict=False)
        if survey and frames.is_dask(frame)
    ]
    for what, is_asked_for in {
        "KnownRatio": isinstance(options.density_ratio, KnownRatio),
        "A design with strata or clusters": any(survey.strata or survey.cluster for survey in surveys),
    }.items():
        if is_asked_for:
            raise refused_on_dask(what)
    if any(not isinstance(survey.subpopulation, str | None) for survey in surveys):
        raise refused_on_dask("A subpopulation that is not written as text", 'Write it as text, such as "age >= 65"')
    if frames.is_dask(_pair(source, target)[0]) and isinstance(options.score, BuiltInScore):
        for name in options.score._left_to_the_data():
            raise refused_on_dask(f"The score's default {name}", f"Give the {name}")


def check_covariate_model(model: CovariateSpec, rows: StudyRows) -> None:
    if rows.source.pilot_of and any(isinstance(part, Tilting) for part in model._parts()):
        raise refused_on_dask(
            "Tilting, which keeps X to its observed values,",
            "Choose another " + worded("covariate_model", "--covariate-model"),
        )


def _pair(source: Any, target: Any) -> tuple[Any, Any]:
    return next(iter(each_source(source).values())), target


def read(source: Any, target: Any, needs: Needs, options: Options) -> StudyRows:
    """The pilots, which know the frames that they are of."""
    _check_values(source, target, options)
    declared = [] if options.missing_covariates is None else checked_declaration(options.missing_covariates, needs)
    (source_frame, target) = _pair(source, target)
    (source_survey, target_survey) = options.every_survey
    for_target = Reader(
        "target", [name for name in needs.names if name not in declared], needs._replace(missing=()), target_survey
    )
    whole_target, second = _scanned(target, for_target, may_lack=[] if declared else needs.covariates)
    missing = declared or list(filter(frames.Columns(second, "target").lacks, needs.covariates))
    for_source = Reader("source", needs.names, needs._replace(missing=missing), source_survey)
    whole_source, first = _scanned(source_frame, for_source, may_lack=[])
    whole = whole_source, whole_target
    x_in_part = refused_on_dask(
        "X in part of the target", f"Name it in {worded('missing_covariates', '--missing')}, to set those values aside"
    )
    if whole_target and whole_target.totals.dropped and set(needs.covariates) <= set(whole_target.reader.names):
        raise x_in_part
    sources = dict.fromkeys(each_source(source), first) if whole_source else source
    given = read_frames(sources, second, options)
    pilots = gather(given, needs, given.find_missing(needs, options.missing_covariates))
    if pilots.sources:
        raise x_in_part
    first, second = (
        dataclasses.replace(rows, pilot_of=frame.read_as(rows)) if frame else rows
        for rows, frame in zip(pilots.rows, whole, strict=True)
    )
    pilots = dataclasses.replace(pilots, source=first, target=second)
    state = partition_transforms.learn(parsing.factors_of(needs.terms), pilots)
    return dataclasses.replace(pilots, fixed=FixedEncoding(state))


def _scanned(frame: Any, reader: Reader, may_lack: list[str]) -> tuple[Partitioned | None, Any]:
    """A Dask frame and its pilot. A frame in memory is its own."""
    if not frames.is_dask(frame):
        return None, frame
    frame = frames.with_index_as_columns(frame)
    return scan(frame, reader._replace(names=[name for name in reader.names if name in frame.columns]), may_lack)


def refuse_setting_aside(rows: StudyRows) -> None:
    if rows.is_pilot and rows.set_aside:
        cells = listed(f"{cell}, as {cell.reason}" for cell in rows.set_aside)
        raise DataError(f"A level has no coefficient: {cells}. Filter those rows out of both samples, or merge levels.")


@dataclasses.dataclass(frozen=True, eq=False)
class OnDask:
    """A `Sample`. Each partition is encoded and summed where it lies."""

    frame: AllRows
    pilot: InMemory
    recipes: Sequence[Recipe]  # of the table's columns
    missing: list[str]
    fixed: FixedEncoding

    def sum(self, summand: Callable[[Block], T]) -> T:
        packed = Summand.of(summand, self.frame.sizes, self.frame.weight)
        each = self.frame.map(functools.partial(_sum_of_partition, packed, self.recipes, self.missing, self.fixed))
        total: T = _added(each)
        return total


def _sum_of_partition(
    summand: Summand, recipes: Sequence[Recipe], missing: list[str], fixed: FixedEncoding, rows: Rows, first: int
) -> Any:
    sums = []
    for start in range(0, len(rows), CHUNK):
        chunk = rows.some(slice(start, start + CHUNK))
        # Recipes encode a source and a target together. Here one row stands for the second.
        store = ColumnStore(StudyRows(chunk, chunk.some(slice(1)), missing, set(), set(), fixed=fixed), {})
        x = [chunk.columns[name] for name in missing if name in chunk.columns]
        x = [column.codes if frames.is_text(column) else column for column in x]
        sums.append(summand.over([recipe(store).source for recipe in recipes], x, chunk.weights, first + start))
    return _added(sums)


def _added(sums: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.sum(parts, axis=0), *sums)
