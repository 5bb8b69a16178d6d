"""A study's imputed copies: which gaps are filled, from which columns, and the one encoding that serves all."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.core.equations import Method
from drtl_jax.core.types import Pair
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.study import gaps, levels, variables
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.gathering import Frames, Given, gather
from drtl_jax.data.study.imputation import Incomplete, draw_donors
from drtl_jax.data.study.samples import FixedEncoding, StudyRows
from drtl_jax.data.study.variables import Missing
from drtl_jax.engine.stages import defaults
from drtl_jax.engine.stages.frames import read_frames
from drtl_jax.engine.stages.reading import Request, Study, read_request, read_study
from drtl_jax.errors import DataError, check_count, listed, recorded, settle_count, worded
from drtl_jax.options import Options

Donors = dict[str, np.ndarray]  # for each column with gaps, the row of the frame whose value each row takes


@dataclasses.dataclass(frozen=True)
class Impute:
    """Keep the rows that have scattered gaps: impute those, fit each copy, and pool by Rubin's rules.

    Gaps are imputed within each sample. X is not imputed, unless a row has some of several X and lacks the rest.

    Args:
        copies: how many imputed copies to fit. The fit warns if they are too few.
        seed: the same seed gives the same copies.

    Raises:
        DataError: if a count is out of its range.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> source.loc[source.index[::20], "z2"] = None
        >>> drtl.fit("y ~ x + z2 + z3", source, target, gaps=drtl.Impute(5)).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.8
        z3          -0.6
        Name: estimate, dtype: float64
    """

    copies: int = 20
    seed: int = 0

    def __post_init__(self) -> None:
        copies = check_count(worded("Impute(copies=)", "--impute-gaps"), self.copies, 2, 1000)
        object.__setattr__(self, "copies", copies)
        settle_count(self, "seed", 0)


@frames.one_thread_at_a_time
def read_copies(formula: str, source: Any, target: Any, options: Options, methods: Sequence[Method]) -> list[Study]:
    """A study for each imputed copy, or just one if nothing is to be imputed."""
    if options.gaps is None:
        return [read_study(formula, source, target, options)]
    request = read_request(formula, source, target, options)
    given = read_frames(source, target, options)
    x = given.find_missing(request.needs, options.missing_covariates)
    needs = request.needs._replace(missing=x.names)
    each_frame = [_FrameGaps.of(frame, needs, x, is_target=frame is given.target) for frame in given.each]
    copier = _Copier(request, list(given.sources), [frame.given for frame in each_frame], x)
    if not any(frame.counts for frame in each_frame):
        return [copier.study([{} for _ in each_frame])]

    # With any value in each gap, the rows can be read, which checks the outcome and says which rows have it.
    with recorded(quiet=True):
        rough = copier.study([frame.stand_ins() for frame in each_frame])
    outcome = [_by_frame(rough.rows, column) for column in rough.outcome.for_imputation(rough.rows)]
    each_frame = [frame.with_outcome([column[place] for column in outcome]) for place, frame in enumerate(each_frame)]
    seeds = np.random.SeedSequence(options.gaps.seed).spawn(options.gaps.copies)
    drawn = [[frame.draw(rng) for frame in each_frame] for rng in map(np.random.default_rng, seeds)]

    with recorded(quiet=True):
        copies = [copier.study(donors) for donors in drawn]
        if _keep_out_of_lost_levels(copies, drawn, methods):
            copies = [copier.study(donors) for donors in drawn]
    fixed = FixedEncoding(copier.study(drawn[0]).rows.learnt_state(needs.terms[1:]))  # this reading gives the warnings
    counts = {frame.given.frame.sample: frame.counts for frame in each_frame if frame.counts}
    return [
        dataclasses.replace(study, rows=dataclasses.replace(study.rows, fixed=fixed), imputed=counts)
        for study in copies
    ]


class _Copier(NamedTuple):
    request: Request
    sources: list[str]
    each_frame: list[Given]
    x: Missing

    def study(self, donors: Sequence[Donors]) -> Study:
        *sources, target = (
            given._replace(frame=given.frame.with_donors(its_donors))
            for given, its_donors in zip(self.each_frame, donors, strict=True)
        )
        filled = Frames(dict(zip(self.sources, sources, strict=True)), target)
        return self.request.study_of(gather(filled, self.request.needs, self.x))


class _FrameGaps(NamedTuple):
    """One frame's columns, in the rows that take part."""

    given: Given
    rows: np.ndarray  # their positions in the frame
    columns: Mapping[str, Incomplete]  # the covariates and auxiliary columns
    x: list[str]  # those of them that are X
    fixed: list[str]  # those that are part of the outcome too, and so are never filled in
    helpers: list[Incomplete]  # the design and the outcome, which only predict
    has_x: np.ndarray  # any of it
    is_target: bool
    counts: dict[str, int]  # of the gaps that are filled in, by column

    @classmethod
    def of(cls, given: Given, needs: Needs, missing: Missing, is_target: bool) -> "_FrameGaps":
        frame = given.frame
        x = missing.names if missing.in_own_rows or not is_target else []
        names = [name for name in dict.fromkeys(needs.regression + needs.other) if name not in missing.names] + x
        # A working model's formula may name the outcome's raw columns. They predict only through the outcome.
        names = [name for name in names if name in needs.regression or name not in needs.outcome]
        rows = np.arange(len(frame.index)) if frame.take_part is None else np.flatnonzero(frame.take_part)
        raw = gaps.read(frame, names, needs._replace(terms=[]))
        observed = {name: ~raw.gaps.get(name, np.zeros(len(rows), bool)) for name in names}
        columns = {name: _incomplete(raw.columns[name], observed[name], name in needs.coded) for name in names}
        has_x = np.any([np.zeros(len(rows), bool), *(observed[name] for name in x)], axis=0)

        lacking = gaps.read(frame, [*needs.outcome, *names], needs).gaps  # without those that change no term
        has_outcome = ~np.any([np.zeros(len(rows), bool), *(lacking.get(name, 0 * has_x) for name in needs.outcome)], 0)
        used = has_outcome & (has_x | is_target)
        counts = {
            name: int((lacking[name] & used & (has_x | (name not in x))).sum()) for name in names if name in lacking
        }
        counts = {name: count for name, count in counts.items() if count}
        if is_target and missing.guessed:
            in_z = {name: count for name, count in counts.items() if name not in x}
            variables.check_the_rest_are_measured(in_z, int(used.sum()), needs, missing.names)
        fixed = [name for name in names if name in needs.outcome]
        texts = [name for name in names if frames.is_text(raw.columns[name])]
        given = given._replace(frame=frame.with_text_as_levels(texts))
        return cls(given, rows, columns, x, fixed, _design_columns(given, rows), has_x, is_target, counts)

    def with_outcome(self, outcome: Sequence[pd.Series]) -> "_FrameGaps":
        """`outcome` has a value for each position in the frame that the fit uses."""
        used = np.isin(self.rows, outcome[0].index)
        helpers = [_incomplete(frames.plain(part.reindex(self.rows), "")[0], used, False) for part in outcome]
        # A level that only unused rows have must not be given to a row that is used.
        columns = {
            name: column._replace(
                observed=column.observed & np.isin(column.values, column.values[column.observed & used])
            )
            if column.is_factor
            else column
            for name, column in self.columns.items()
        }
        return self._replace(columns=columns, helpers=[*self.helpers, *helpers])

    def stand_ins(self) -> Donors:
        everyone = np.arange(len(self.rows))
        donors = {}
        for name, column in self.columns.items():
            donors[name] = np.where(column.observed, everyone, column.observed.argmax())
        return self._in_the_frame(donors)

    def draw(self, rng: np.random.Generator) -> Donors:
        """First among the rows that have X, with its help. Then, in a target, among all rows without it."""
        donors = {name: np.arange(len(self.rows)) for name in self.columns}
        if not self.counts:
            return {}
        if self.has_x.any():
            donors = self._drawn_among(np.flatnonzero(self.has_x), self.columns, self.helpers, donors, rng)
        if self.is_target and not self.has_x.all():
            so_far = {
                name: column._replace(values=column.values[donors[name]], observed=column.observed | self.has_x)
                for name, column in self.columns.items()
                if name not in self.x
            }
            helpers = [*self.helpers, Incomplete(1.0 * self.has_x, np.ones(len(self.rows), bool), True)]
            donors = self._drawn_among(np.arange(len(self.rows)), so_far, helpers, donors, rng)
        return self._in_the_frame(donors)

    def _drawn_among(
        self,
        rows: np.ndarray,
        columns: Mapping[str, Incomplete],
        helpers: Sequence[Incomplete],
        earlier: Donors,
        rng: np.random.Generator,
    ) -> Donors:
        among = {name: column.of_rows(rows) for name, column in columns.items()}
        if empty := [name for name, column in among.items() if not column.observed.any()]:
            raise DataError(
                f"{listed(empty)} cannot be imputed: no row of the {self.given.frame.sample} has it together with "
                f"{listed(self.x)}. Leave one of them out of the formula."
            )
        donors = {name: found.copy() for name, found in earlier.items()}
        if any(not column.observed.all() for column in among.values()):
            drawn = draw_donors([*among.values(), *(helper.of_rows(rows) for helper in helpers)], rng)
            for name, chosen in zip(among, drawn, strict=False):
                donors[name][rows] = earlier[name][rows[chosen]]
        return donors

    def _in_the_frame(self, donors: Donors) -> Donors:
        found = {}
        for name, column in self.columns.items():
            if name not in self.fixed and not column.observed.all():
                is_filled = self.has_x | (name not in self.x and self.is_target)
                found[name] = np.arange(len(self.given.frame.index))
                found[name][self.rows[is_filled]] = self.rows[donors[name][is_filled]]
        return found


def _incomplete(column: Column, observed: np.ndarray, coded: bool) -> Incomplete:
    """Unordered levels are numbered from the commonest down, so that each is set against as many rows as can be."""
    if not (frames.is_text(column) or coded or len(np.unique(column[observed])) <= 2):
        return Incomplete(np.where(observed, column, 0).astype(float), observed, is_factor=False)
    factor = pd.Categorical(column)
    codes = np.maximum(factor.codes, 0)
    if not factor.ordered:
        counts = np.bincount(codes[observed], minlength=codes.max() + 1)
        codes = np.argsort(np.argsort(-counts, kind="stable"))[codes]
    return Incomplete(codes.astype(float), observed, is_factor=True)


def _design_columns(given: Given, rows: np.ndarray) -> list[Incomplete]:
    """A survey's weight and strata."""
    if given.design is None:
        return []
    complete = np.ones(len(rows), bool)
    stratum = given.design.stratum[given.design.cluster[rows]]
    return [Incomplete(given.design.weights[rows], complete, False), Incomplete(1.0 * stratum, complete, True)]


def _by_frame(rows: StudyRows, values: Pair[Column]) -> list[pd.Series]:
    """Values for the rows in use, as a Series for each frame, indexed by position in it."""
    sources = [source for source in rows.each_source if not source.samples.nested]
    parts = [pd.Series(values.source[source.rows], source.samples.source.positions) for source in sources]
    return [*parts, pd.Series(values.target, rows.target.positions)]


def _keep_out_of_lost_levels(copies: Sequence[Study], drawn: list[list[Donors]], methods: Sequence[Method]) -> bool:
    """If any copy sets a level aside, no gap is filled with it, so that every copy sets aside the same rows.

    A row that was drawn into such a level takes its values from another copy. This changes `drawn`, and says if it has.
    """
    by_side = {method.judged_in: method for method in methods}.values()
    usable = [defaults.without_inestimable_levels(study, method) for study in copies for method in by_side]
    cells = list({str(cell): cell for study in usable for cell in study.rows.set_aside}.values())
    if not cells:
        return False
    terms = [*copies[0].outcome.formula.terms, *copies[0].outcome.strata_terms]
    inside = [_by_frame(study.rows, levels.in_cells(study.rows, terms, cells)) for study in copies]
    for place in range(len(drawn[0])):
        is_inside = pd.concat([of_a_copy[place] for of_a_copy in inside], axis=1)
        for row, in_each_copy in is_inside[is_inside.any(axis=1) & ~is_inside.all(axis=1)].iterrows():
            others = np.flatnonzero(~in_each_copy)
            for copy, other in zip(np.flatnonzero(in_each_copy), np.resize(others, len(copies)), strict=False):
                for name, donors in drawn[copy][place].items():
                    donors[row] = drawn[other][place][name][row]
    return True
