"""Persons who have several rows. X is a fact about the person, so the working models see a summary of the rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column, Columns
from drtl_jax.data.study import gaps
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.samples import Histories, StudyRows
from drtl_jax.data.study.survey import Units, persons_with_several
from drtl_jax.errors import DataError, listed, spelt

AT_ENTRY, MEAN = "{}_at_entry", "{}_mean"
_TIED = 1e-12


class Persons(NamedTuple):
    """For the source's rows and then the target's. A person who is in both counts as two here."""

    person: np.ndarray  # each row's
    first_row: np.ndarray  # of each row's person
    last_row: np.ndarray
    lengths: np.ndarray  # by which a person's rows are averaged

    @classmethod
    def of(cls, rows: StudyRows, episodes: tuple[np.ndarray, np.ndarray] | None) -> "Persons":
        """Episodes are in order of time, and count by their lengths. Other rows are in the frame's order."""
        each: list[np.ndarray] = []
        for sample in [*(source.samples.source for source in rows.each_source), rows.target]:
            assert sample.design is not None
            _, numbers = np.unique(sample.in_use(sample.design.person), return_inverse=True)
            each.append(numbers + (each[-1].max() + 1 if each else 0))
        person = np.concatenate(each)
        entry, exit_ = episodes or (np.arange(len(person)), 1 + np.arange(len(person)))
        order = np.lexsort((entry, person))
        _check_no_overlap(rows, order, person, entry, exit_)
        first = order[np.searchsorted(person[order], person, "left")]
        # An episode after the horizon has no length, and is the last only of a person who has no other.
        order = np.lexsort((entry, exit_ > entry, person))
        last = order[np.searchsorted(person[order], person, "right") - 1]
        lengths = np.where(np.bincount(person, exit_ - entry)[person] > 0, exit_ - entry, 1.0)
        return cls(person, first, last, lengths)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.person, values)[self.person]

    def means(self, name: str, column: Column) -> dict[str, np.ndarray]:
        """A number's mean, or the share at each of a factor's levels but the first."""
        if not frames.is_text(column):
            return {MEAN.format(name): self.total(column * self.lengths) / self.total(self.lengths)}
        shares = {level: self.means(name, column == level)[MEAN.format(name)] for level in column.categories[1:]}
        return {MEAN.format(name) + (f"_{level}" if len(shares) > 1 else ""): share for level, share in shares.items()}

    def changes(self, column: Column) -> bool:
        return bool(np.any(column != column[self.first_row]))


def _check_no_overlap(
    rows: StudyRows, order: np.ndarray, person: np.ndarray, entry: np.ndarray, exit_: np.ndarray
) -> None:
    overlaps = (np.diff(person[order]) == 0) & (entry[order][1:] < exit_[order][:-1] - _TIED * exit_.max())
    if overlaps.any():
        row = order[1:][overlaps][0]
        sample, place = (rows.source, row) if row < len(rows.source) else (rows.target, row - len(rows.source))
        raise DataError(
            f"Episodes of one person overlap, first in row {sample.index[place]} of the {sample.frame.sample}, so that "
            "time would count twice. Write Surv(entry, exit, event), with each episode beginning no sooner than the "
            f"last ended. If the rows are different people in a group, name that as the {spelt('cluster')} of a survey."
        )


def check_x(frame: Columns, design: Units | None, needs: Needs) -> None:
    """Refuse an X that is measured in only some of a person's rows, or that changes between them."""
    if design is None or design.person is None:
        return
    positions = np.flatnonzero(design.weights > 0)
    person = design.person[positions]
    names = [name for name in [*(needs.missing or ()), *needs.source_only] if name in frame.names]
    columns, lacking, _ = gaps.read(frame, names, needs)
    for name, column in columns.items():
        is_gap = lacking.get(name, np.zeros(len(person), bool))
        for unlike, fault, remedy in [
            (persons_with_several(person, is_gap), "is measured in only some of the rows", "Copy it to all their rows"),
            (persons_with_several(person[~is_gap], column[~is_gap]), "changes between the rows", "Use its first value"),
        ]:
            if len(unlike):
                row = frame.index[positions[np.argmax(person == unlike[0])]]
                raise DataError(
                    f"'{name}' {fault} of {len(unlike):,} person(s) in the {frame.sample}, as in row {row}. "
                    "It must be a fact about the person: the working models give each person one weight, and one "
                    f"distribution of it. {remedy}."
                )


def possible_names(names: Sequence[str]) -> list[str]:
    """Of the summaries of these columns."""
    return [pattern.format(name) for name in names for pattern in (AT_ENTRY, MEAN)]


def with_histories(
    rows: StudyRows, persons: Persons, outcome: Mapping[str, Column], default: Sequence[str], needs: Needs
) -> StudyRows:
    """With the summaries of the `outcome`, and of each column that changes within a person.

    The working models see the outcome's `default` summaries. The first of all its summaries is a number.
    """
    made: dict[str, Column] = {}
    changing = {}
    for name, column in rows.stacked([name for name in rows.target.columns if name not in outcome]).items():
        if name not in needs.regression and (name in needs.outcome or name not in needs.names):
            changing[name] = list(default)
            continue
        column = pd.Categorical(column) if name in needs.coded else column
        summaries = {AT_ENTRY.format(name): column[persons.first_row]} | persons.means(name, column)
        if persons.changes(column):
            changing[name] = list(summaries)
        if name in changing or summaries.keys() & set(needs.made):
            made |= summaries
    stacked = rows.stacked(list(changing)) if changing else {}
    changing = {name: summaries for name, summaries in changing.items() if persons.changes(stacked[name])}
    made |= outcome
    own = [name for name in made if name in needs.names or (name in needs.made and name in rows.target.frame.names)]
    if own:
        raise DataError(f"With {spelt('person')}, the fit makes a column {listed(own)} of its own. Rename yours.")
    rows = rows.with_columns(made)
    if unknown := [name for name in needs.made if name not in rows.target.columns]:
        raise DataError(f"The fit makes no column {listed(unknown)}. Choose from {listed(made, 20)}.")
    fixed = rows.fixed._replace(state=rows.learnt_state(needs.terms[1:], persons.person))
    histories = Histories(changing, list(default), next(iter(outcome)), list(made))
    return dataclasses.replace(rows, fixed=fixed, histories=histories)
