"""Frames in; the complete rows of the columns in use out."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column, Columns
from drtl_jax.data.study import gaps, labels, persons, variables
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.samples import OWN_ROWS, Rows, StudyRows
from drtl_jax.data.study.survey import Units
from drtl_jax.data.study.variables import Missing
from drtl_jax.errors import DataError, Kind, listed, warn


class Given(NamedTuple):
    """One of the user's frames."""

    frame: Columns
    design: Units | None

    @classmethod
    def of(cls, data: pd.DataFrame, sample: str, design: Units | None) -> "Given":
        return cls(Columns(data, sample, None if design is None else design.weights > 0), design)


class Frames(NamedTuple):
    sources: dict[str, Given]  # none, if there is one frame
    target: Given

    @property
    def each(self) -> list[Given]:
        return [*self.sources.values(), self.target]

    def find_missing(self, needs: Needs, declared: str | Sequence[str] | None) -> Missing:
        for frame, _ in self.each:
            if len(frame.index) == 0:
                raise DataError(f"The {frame.sample} has no rows. Check the filter or file that produced it.")
        sources = [given.frame for given in self.sources.values()]
        return variables.find_missing(sources, self.target.frame, needs, declared)


def gather(given: Frames, needs: Needs, x: Missing) -> StudyRows:
    """Check the columns and keep the complete rows. Rows of weight zero take no part.

    With no sources, the target's own rows that have X are the source. Otherwise they may be one more.
    """
    sources, target = given
    missing = x.names
    needs = needs._replace(missing=missing)
    for frame, design in given.each if x.in_own_rows else sources.values():
        persons.check_x(frame, design, needs)
    shared = [name for name in needs.names if name not in missing]
    read = {name: complete_rows(source, needs.in_source, needs) for name, source in sources.items()}
    target_rows = complete_rows(target, shared, needs, x.guessed)
    partly_measured = 0
    if x.in_own_rows:
        own_rows, partly_measured = _rows_with_x(target_rows, missing, needs)
        if len(own_rows):
            read[OWN_ROWS] = own_rows
    if not read:
        raise DataError(
            f"No usable row has all of {listed(missing)}, so the data say nothing of how they vary together, and the "
            "regression is not identified. Leave one out of the formula."
        )

    _check_distinct(read)
    for name in sources:
        labels.warn_of_unshared(read[name], target_rows, needs)
    source_rows = _stacked(read) if len(read) > 1 else next(iter(read.values()))
    for name in shared:
        source_rows.columns[name], target_rows.columns[name] = frames.share_levels(
            name, source_rows.columns[name], target_rows.columns[name]
        )
    for name in missing:
        if frames.is_text(source_rows.columns[name]):
            source_rows.columns[name] = source_rows.columns[name].remove_unused_categories()
    for name in needs.names:
        frames.warn_of_similar_levels(name, source_rows.columns[name])
    several = {name: dataclasses.replace(rows, columns={}) for name, rows in read.items()} if len(read) > 1 else {}
    return StudyRows(
        source_rows, target_rows, missing, needs.coded, needs.compared, sources=several, partly_measured=partly_measured
    )


def complete_rows(given: Given, names: list[str], needs: Needs, guessed: bool = False) -> Rows:
    """The frame's complete rows, with a warning if any are dropped.

    For the target, `guessed` says that the user did not name the missing covariates. A covariate that is nearly all
    gaps is then an error, since it may be one of them.
    """
    frame, design = given
    rows, counts = usable_rows(frame, None if design is None else design.weights, names, needs)
    if guessed and counts:
        variables.check_the_rest_are_measured(counts, len(rows) + rows.dropped, needs, list(needs.missing or ()))
    report_gaps(frame.sample, len(rows), rows.dropped, counts, _offer(counts, needs))
    if design is None:
        return rows
    if design.person is None:
        return dataclasses.replace(rows, design=design)
    person = rows.in_use(design.person)
    repeats = 1.0 * np.bincount(person)[person]
    return dataclasses.replace(rows, design=design, weights=rows.weights / repeats, repeats=repeats)


def usable_rows(
    frame: Columns, weights: np.ndarray | None, names: list[str], needs: Needs
) -> tuple[Rows, dict[str, int]]:
    """The complete rows among those that take part, and how many of the others lack each column."""
    columns, lacking, filled = gaps.read(frame, names, needs)
    kept = frame.take_part
    dropped = 0
    if lacking:
        complete = ~functools.reduce(np.logical_or, lacking.values())
        columns = {name: column[complete] for name, column in columns.items()}
        dropped = int((~complete).sum())
        kept = np.ones(len(frame.index), bool) if kept is None else kept.copy()
        kept[kept] = complete
    weights = np.ones(len(frame.index)) if weights is None else weights
    rows = Rows(frame, columns, kept, dropped, weights if kept is None else weights[kept], None, filled=filled)
    return rows, {name: int(where.sum()) for name, where in lacking.items()}


def _offer(counts: Mapping[str, int], needs: Needs) -> str:
    """A lone X is never imputed."""
    x = list(needs.missing or ())
    return needs.offer_to_impute(name for name in counts if [name] != x)


def report_gaps(sample: str, used: int, dropped: int, by_column: Mapping[str, int], offer: str = "") -> None:
    counts = ", ".join(f"'{name}' in {count:,}" for name, count in by_column.items())
    if dropped and not used:
        raise DataError(f"The {sample} has no complete rows (missing: {counts}). Drop a variable or fill it.{offer}")
    if dropped:
        warn(
            Kind.ROWS_DROPPED,
            f"Dropped {dropped:,} of {dropped + used:,} {sample} rows with missing values ({counts}).{offer}",
        )


def _rows_with_x(target: Rows, missing: list[str], needs: Needs) -> tuple[Rows, int]:
    """The target's rows that have every missing covariate, and the number that have only some."""
    frame = target.frame
    names = [*missing, *needs.source_only]
    for name in (name for name in names if name not in frame.names):
        raise DataError(f"The {frame.sample} has no column '{name}', which its own rows with X need. Add it.")
    as_read = gaps.read(frame, names, needs)
    in_use = slice(None) if target.kept is None else target.kept
    if target.kept is not None and frame.take_part is not None:
        in_use = target.kept[frame.take_part]
    columns = target.columns | {name: column[in_use] for name, column in as_read.columns.items()}
    lacks = {
        name: as_read.gaps[name][in_use] if name in as_read.gaps else np.zeros(len(target), bool) for name in names
    }
    has = np.array([~lacks[name] for name in missing])
    measured = has.all(axis=0)
    partly = int((has.any(axis=0) & ~has.all(axis=0)).sum())
    for name in needs.source_only:
        if count := (lacks[name] & measured).sum():
            raise DataError(f"'{name}' is missing in {count:,} of the rows that have {listed(missing)}. Fill it in.")
    if partly and measured.any():
        counts = ", ".join(f"'{name}' in {lacks[name].sum():,}" for name in missing)
        warn(
            Kind.GUESS,
            f"{partly:,} row(s) have only some of the missing covariates (missing: {counts}), and count as having "
            "none. To drop the rows that lack one of them instead, name only the others in "
            f"{variables.missing_option()}.{needs.offer_to_impute(missing)}",
        )
    kept = np.zeros(len(target.frame.index), bool)
    kept[target.positions[measured]] = True
    with_x = dataclasses.replace(target, columns=columns, kept=kept, dropped=0, filled=frozenset())
    return with_x.some(np.asarray(measured)), partly


def _check_distinct(sources: Mapping[str, Rows]) -> None:
    """Refuse identical sources, and warn of overlapping ones: people who count twice narrow the intervals."""
    hashes = {
        name: _row_hashes([rows.columns[key] for key in sorted(rows.columns)])
        for name, rows in sources.items()
        if len(sources) > 1
    }
    for pair in itertools.combinations(hashes, 2):
        smaller, larger = sorted((hashes[name] for name in pair), key=len)
        remedy = "Give each person once. A substudy of the target needs no frame of its own: pass the cohort alone."
        if np.array_equal(smaller, larger):
            raise DataError(f"The sources {listed(pair)} have the same rows, which would count twice. {remedy}")
        # Rows of a few categories match by chance, and then they do so within a source as well.
        if len(np.unique(larger)) > 0.95 * len(larger) and (share := np.isin(smaller, larger).mean()) > 0.3:
            warn(
                Kind.DEPENDENT_ROWS,
                f"{share:.0%} of the rows of one of {listed(pair)} are in the other too, and count twice. {remedy}",
            )


def _row_hashes(columns: Sequence[Column]) -> np.ndarray:
    """The rows' hashes, sorted. They do not depend on how the numbers or the text are stored."""
    plain = {
        position: np.asarray(column, str if frames.is_text(column) else np.float32)
        for position, column in enumerate(columns)
    }
    return np.sort(pd.util.hash_pandas_object(pd.DataFrame(plain), index=False))


def _stacked(sources: Mapping[str, Rows]) -> Rows:
    """The sources' rows, one source after another. Each one's weights are scaled to add up to its effective size."""
    first, *others = each = list(sources.values())
    columns = dict(first.columns)
    for rows in others:
        samples = first.frame.sample, rows.frame.sample
        columns = {
            name: frames.stack(*frames.share_levels(name, column, rows.columns[name], samples))
            for name, column in columns.items()
        }
    index = pd.concat({name: pd.DataFrame(index=rows.frame.index.to_flat_index()) for name, rows in sources.items()})
    kept = np.concatenate([np.ones(len(rows), bool) if rows.kept is None else rows.kept for rows in each])
    weights = np.concatenate([rows.weights * (rows.effective_size() / rows.weights.sum()) for rows in each])
    frame = Columns(index.rename_axis(["source", "row"]), "source")
    filled = frozenset().union(*(rows.filled for rows in each))
    repeats = None if first.repeats is None else np.concatenate([np.asarray(rows.repeats) for rows in each])
    return Rows(frame, columns, kept, sum(rows.dropped for rows in each), weights, None, filled=filled, repeats=repeats)
