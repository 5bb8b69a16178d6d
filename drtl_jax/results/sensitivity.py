"""The result of `fit.sensitivity`."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.encoding.estimability import refuse_not_estimable
from drtl_jax.data.formula import parsing
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.refits import departures
from drtl_jax.engine.sampling.pooling import Combined
from drtl_jax.errors import DataError, Kind, recorded, spelt, suggestion, warn, worded, words_of
from drtl_jax.results.display import canvas, describe, text
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.inference import intervals
from drtl_jax.results.inference.terms import terms_of
from drtl_jax.results.saving.pickling import Packed, pack, unpack

_AXES = ["shift", "outcome_shift"]
_SEARCH_POINTS = 16
_STRIDE = 3
_MOST_POINTS = 100_000


class Sensitivity(Displayed):
    """Estimates when X given (Y, Z) differs in the target by `shift` + `outcome_shift` · Y."""

    def __init__(self, analysis: Analysis, shift: Any, outcome_shift: Any, covariate: str | None, alpha: float) -> None:
        intervals.check_alpha(alpha)
        self._analysis = analysis
        self._alpha = alpha
        self._terms = terms_of(analysis)
        self._variable = departures.departing_covariate(analysis, covariate)
        if shift is None and outcome_shift is None:
            outcome_shift = np.arange(-7, 8) / 7 * self._default_reach()
        self._values = [_grid_values(name, given) for name, given in zip(_AXES, (shift, outcome_shift), strict=True)]
        if len(self._values[0]) * len(self._values[1]) > _MOST_POINTS:
            raise DataError(f"The grid of shifts is too large; the limit is {_MOST_POINTS:,} points. Use fewer.")
        self._call = (
            f"sensitivity({self._values[0].tolist()}, {self._values[1].tolist()}, covariate={self._variable.name!r})"
        )
        self._refits: dict[tuple[float, ...], Combined] = {}  # by point
        self._table = self._evaluate(np.array(list(itertools.product(*self._values))))
        with recorded() as findings:
            if failed := self._table.loc[self._table["term"] == analysis.names[0], "estimate"].isna().sum():
                warn(
                    Kind.FAILED_REFITS,
                    f"{failed} point(s) of the sensitivity grid have no solution and are NaN. A large shift can "
                    "separate the outcome or leave a term undefined. Use a narrower grid.",
                )
        self.warnings = words_of(findings)

    def __getstate__(self) -> Packed:
        return pack(vars(self))

    def __setstate__(self, state: Packed) -> None:
        vars(self).update(unpack(state))

    def _default_reach(self) -> float:
        """The largest `outcome_shift` of the default grid, to two significant digits.

        It moves X by half its standard deviation, or a binary X by one unit of log-odds, for each step in Y. A step
        is the gap between Y's values if it has only two, and otherwise Y's standard deviation.
        """
        outcome = self._analysis.prepared.table.outcome
        reach = 1.0 if self._variable.kind == "binary" else self._variable.values.std() / 2
        outcome_change = (np.ptp(outcome.source) or 1) if outcome.two_valued else outcome.source.std()
        return float(f"{reach / outcome_change:.2g}")

    def _evaluate(self, sizes: np.ndarray) -> pd.DataFrame:
        points = list(map(tuple, sizes.tolist()))
        if new := [point for point in points if point not in self._refits]:
            found = departures.refit(self._analysis, self._variable, np.array(new))
            self._refits |= zip(new, found, strict=True)
        refits = [self._refits[point] for point in points]

        def by_term(values: Sequence[Any]) -> np.ndarray:
            solved = np.isfinite([refit.values for refit in refits])
            return self._terms.spread(np.where(solved, values, np.nan)).ravel()

        estimates = by_term([refit.values for refit in refits])
        errors = by_term([refit.errors for refit in refits])
        freedom = self._analysis.freedom
        df = by_term([refit.df for refit in refits]) if freedom.varies else freedom.design
        names = self._terms.written
        table = intervals.tidy(names * len(sizes), estimates, errors, df, self._alpha)
        return pd.concat([pd.DataFrame(np.repeat(sizes, len(names), axis=0), columns=_AXES), table], axis=1)

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each point of the grid and each coefficient."""
        return intervals.exponentiated(self._table) if exponentiate else self._table.copy()

    def tipping_points(self) -> pd.DataFrame:
        """Where each interval first includes or excludes zero, moving one parameter from zero in each direction.

        The search stops at the grid's edge, `searched_to`; `tipping_point` is NaN if nothing changes by then.
        """
        return self._tipping_points.copy()

    @functools.cached_property
    def _tipping_points(self) -> pd.DataFrame:
        rows = []
        for axis, values in zip(_AXES, self._values, strict=True):
            for edge in [edge for edge in (min(values.min(), 0), max(values.max(), 0)) if edge]:
                for term, path in self._along(axis, 0, edge, _STRIDE, self._terms.written).groupby("term", sort=False):
                    point = np.nan
                    step = _first_crossing(path)
                    if step is not None:
                        before, after = path[axis].iloc[[step[0], step[0] + 1]]
                        finer = self._along(axis, before, after, _SEARCH_POINTS - 1, [term])
                        point = _interpolate(finer[finer["term"] == term], axis)
                    elif path["estimate"].isna().any():
                        edge_reached = path[axis].iloc[max(path["estimate"].isna().argmax() - 1, 0)]
                        rows.append((term, axis, edge_reached, point, _change(path)))
                        continue
                    rows.append((term, axis, edge, point, _change(path)))
        table = pd.DataFrame(rows, columns=["term", "parameter", "searched_to", "tipping_point", "interval_then"])
        table.loc[table["tipping_point"].isna(), "interval_then"] = "unchanged"
        not_estimable = table["term"].isin(self._terms.not_estimable)
        table.loc[not_estimable, "searched_to"] = np.nan
        table.loc[not_estimable, "interval_then"] = text.NOT_ESTIMABLE
        return table.iloc[pd.factorize(table["term"])[0].argsort(kind="stable")].reset_index(drop=True)

    def _along(self, axis: str, start: float, end: float, stride: int, terms: Sequence[Any]) -> pd.DataFrame:
        """The table at evenly spaced points: one in every `stride`, and those near which a term's interval changes."""
        sizes = np.outer(np.linspace(start, end, _SEARCH_POINTS), np.array(_AXES) == axis)
        known = np.arange(0, _SEARCH_POINTS, stride)
        bends = None
        while True:
            table = self._evaluate(sizes[known])
            limits = table.loc[table["term"].isin(terms), ["conf_low", "conf_high"]].to_numpy()
            by_term = limits.reshape(len(known), -1, 2).swapaxes(0, 1)
            if bends is None:
                bends = np.nan_to_num(np.abs(np.diff(by_term, 2, axis=1))).max(axis=1, initial=0)
            wanted = [step for each in zip(by_term, bends, strict=True) for step in _steps_in_doubt(known, *each)]
            if not wanted:
                return table
            known = np.union1d(known, wanted)

    @property
    def reading(self) -> list[str]:
        """What the shift means, in plain words."""
        sentences = self._meaning()
        if any(source.samples.nested for source in self._analysis.prepared.study.rows.each_source):
            sentences.append(f"The target's rows that have '{self._variable.name}' keep their values.")
        return sentences

    def _meaning(self) -> list[str]:
        x = self._variable.name
        y = self._analysis.prepared.table.outcome.name
        if self._variable.kind == "binary":
            level = self._variable.labels[1] if self._variable.labels else f"{self._variable.values.max():g}"
            return [
                f"Among people with the same outcome and other covariates, the log-odds of {x} = {level} in the "
                f"target are taken to be the source's plus shift + outcome_shift * {y}. Zero is the usual assumption.",
                "Away from zero, these estimates lean on the covariate model: they are not doubly robust.",
            ]
        return [
            f"Among people with the same outcome and other covariates, {x} in the target is taken to be the "
            f"source's plus shift + outcome_shift * {y}, in the units of {x} (its standard deviation in the source "
            f"is {self._variable.values.std():.3g}). Zero is the usual assumption."
        ]

    def _terms_in_x(self) -> list[str]:
        layout = self._analysis.prepared.table.regression
        names = self._analysis.names
        columns = layout.encoding.columns
        x_columns = [column.name for column in columns if self._variable.name in parsing.variables(column.term)]
        return [name for name in names if name in x_columns or name.split(": ", 1)[-1] in x_columns] or names

    def summary(self) -> Summary:
        facts = {"Method": self._analysis.method.title, "Shifted covariate": self._variable.name}
        facts |= describe.intervals(self._alpha, False, self._analysis.freedom)
        tables = {
            "Its terms": self._table[self._table["term"].isin(self._terms_in_x())],
            "Tipping points": self.tipping_points(),
        }
        return text.summary("Sensitivity to the assumption", facts, tables, [*self.reading, *self.warnings], digits=4)

    def plot(self, terms: str | Sequence[str] | None = None) -> Any:
        """Estimates and intervals over the grid, as a matplotlib figure. Default: the terms in X."""
        terms = [terms] if isinstance(terms, str) else terms or self._terms_in_x()
        refuse_not_estimable([term for term in terms if term in self._terms.not_estimable])
        for term in terms:
            if term not in self._analysis.names:
                raise DataError(f"There is no coefficient '{term}'. {suggestion(term, self._analysis.names)}")
        across, by_curve = _AXES if len(self._values[0]) > len(self._values[1]) else _AXES[::-1]
        figure, panels = canvas.panels(len(terms), 2, (5.0, 3.3))
        for axes, term in zip(panels, terms, strict=True):
            groups = self._table[self._table["term"] == term].groupby(by_curve)
            for value, rows in groups:
                (curve,) = axes.plot(rows[across], rows["estimate"], ".-", label=f"{by_curve} = {value:.3g}")
                axes.fill_between(
                    rows[across], rows["conf_low"], rows["conf_high"], color=curve.get_color(), alpha=0.2, lw=0
                )
            if 0 in groups.groups:
                tips = self._tipping_points.query("term == @term and parameter == @across")["tipping_point"].dropna()
                axes.plot(tips, 0 * tips, "kD", markersize=5, label="tipping point" if len(tips) else None)
            axes.axhline(0, **canvas.GUIDE)
            axes.axvline(0, **canvas.GUIDE)
            units = "log-odds of" if self._variable.kind == "binary" else "units of"
            axes.set_xlabel(f"{across} ({units} {canvas.literal(self._variable.name)})")
            axes.set_ylabel(self._vertical_label("estimate"))
            axes.set_title(canvas.literal(term), fontsize=11)
            axes.legend(frameon=False, fontsize=8)
        return figure

    def _vertical_label(self, quantity: str) -> str:
        return f"{quantity} and {100 * (1 - self._alpha):g}% interval"


def _grid_values(name: str, given: Any) -> np.ndarray:
    try:
        values = np.unique(np.asarray(0.0 if given is None else given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not len(values) or not np.isfinite(values).all():
        raise DataError(f"{worded(name, spelt(name))} must be a finite number, or a sequence of them.")
    return values


def _steps_in_doubt(known: np.ndarray, limits: np.ndarray, bends: np.ndarray) -> list[int]:
    """The steps still to take before a term's first change of sign, or failure, lies between neighbours.

    A limit can cross zero and come back only if it is nearer to zero than its second differences, the `bends`.
    """
    wanted: list[int] = []
    for (first, last), (before, after) in zip(itertools.pairwise(known), itertools.pairwise(limits), strict=True):
        between = list(range(first + 1, last))
        if np.isnan(before).any():
            break
        if np.isnan(after).any():
            return wanted + between
        if (crosses := before * after <= 0).any():
            share = np.nan_to_num(before[crosses] / (before - after)[crosses]).min()
            return wanted + [step for step in between if abs(step - first - share * (last - first)) <= 1]
        if (np.minimum(abs(before), abs(after)) < bends).any():
            wanted += between
    return wanted


def _first_crossing(path: pd.DataFrame) -> tuple[int, str] | None:
    """The first step over which a limit changes sign, and which limit. The search ends at a failed point."""
    limits = path[["conf_low", "conf_high"]].to_numpy()
    changed = (limits[:-1] * limits[1:] <= 0) & ~np.isnan(limits.cumsum(axis=0))[1:]
    for step in np.flatnonzero(changed.any(axis=1)):
        nearest = np.where(changed[step], np.abs(limits[step]), np.inf).argmin()
        return int(step), ["conf_low", "conf_high"][nearest]
    return None


def _interpolate(path: pd.DataFrame, axis: str) -> float:
    step, limit = _first_crossing(path) or (len(path) - 2, "estimate")
    (left, right), (before, after) = path[[axis, limit]].iloc[[step, step + 1]].to_numpy().T
    return float(left + (right - left) * np.clip(before / (before - after), 0, 1))


def _change(path: pd.DataFrame) -> str:
    return "includes zero" if path["conf_low"].iloc[0] * path["conf_high"].iloc[0] > 0 else "excludes zero"
