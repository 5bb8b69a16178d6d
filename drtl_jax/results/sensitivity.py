"""The result of `fit.sensitivity`."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.encoding.estimability import refuse_not_estimable
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.refits import departures
from drtl_jax.engine.sampling.pooling import Combined
from drtl_jax.engine.stages.regression import belongs_to
from drtl_jax.errors import DataError, Kind, recorded, spelt, suggestion, warn, worded, words_of
from drtl_jax.results.display import canvas, describe, text
from drtl_jax.results.display.labels import Labels
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.inference import intervals, tipping
from drtl_jax.results.inference.terms import terms_in, terms_of
from drtl_jax.results.saving.pickling import Packed, pack, unpack

_MOST_POINTS = 100_000


class Axis(NamedTuple):
    """One way for X to depart: by a constant, with the outcome, or with a column of the regression."""

    name: str
    multiplies: str | None = None
    step: float = 1.0  # of that: the gap between its values if it has only two, and otherwise its standard deviation
    two_valued: bool = True

    @classmethod
    def along(cls, name: str, multiplies: str, values: np.ndarray) -> "Axis":
        two_valued = bool(np.isin(values, [values.min(), values.max()]).all())
        return cls(name, multiplies, float((np.ptp(values) or 1) if two_valued else values.std()), two_valued)


def _axes(analysis: Analysis, shift_by: Mapping[str, str]) -> list[Axis]:
    """`shift_by` has the column for each name that the user gave."""
    table = analysis.prepared.table
    outcome, values = table.outcome.name, table.outcome.source
    if histories := table.samples.histories:
        outcome, values = histories.numeric_outcome, table.samples.source.columns[histories.numeric_outcome]
    in_source = dict(zip(table.regression.names, table.regression.source, strict=True))
    by_columns = [Axis.along(f"shift_by_{name}", column, in_source[column]) for name, column in shift_by.items()]
    return [Axis("shift"), Axis.along("outcome_shift", outcome, values), *by_columns]


class Sensitivity(Displayed):
    """Estimates when X given (Y, Z) differs in the target by `shift` + `outcome_shift` · Y + `shift_by` · Z."""

    def __init__(
        self,
        analysis: Analysis,
        shift: Any = None,
        outcome_shift: Any = None,
        shift_by: str | Mapping[str, Any] | None = None,
        covariate: str | None = None,
        alpha: float = 0.05,
    ) -> None:
        intervals.check_alpha(alpha)
        self._analysis = analysis
        self._alpha = alpha
        self._terms = terms_of(analysis)
        self._variable = departures.departing_covariate(analysis, covariate)
        by_name = _by_name(shift_by)
        self._axes = _axes(analysis, {name: departures.column_to_shift_by(analysis, name) for name in by_name})
        self._by = [str(axis.multiplies) for axis in self._axes[2:]]
        if shift is None and outcome_shift is None and not by_name:
            outcome_shift = self._default_values(self._axes[1])
        self._values = [_grid_values("shift", shift), _grid_values("outcome_shift", outcome_shift)]
        for axis, given in zip(self._axes[2:], by_name.values(), strict=True):
            self._values.append(self._default_values(axis) if given is None else _grid_values("shift_by", given))
        if math.prod(map(len, self._values)) > _MOST_POINTS:
            raise DataError(f"The grid of shifts is too large; the limit is {_MOST_POINTS:,} points. Use fewer.")
        shifts, outcome_shifts, *by_values = (values.tolist() for values in self._values)
        by = f", shift_by={dict(zip(by_name, by_values, strict=True))}" if by_name else ""
        self._call = f"sensitivity({shifts}, {outcome_shifts}{by}, covariate={self._variable.name!r})"
        self._refits: dict[tuple[float, ...], Combined] = {}  # by point
        self._table = self._evaluate(np.array(list(itertools.product(*self._values))))
        with recorded() as findings:
            if failed := self._table.loc[self._table["term"] == analysis.names[0], "estimate"].isna().sum():
                warn(
                    Kind.FAILED_REFITS,
                    f"{failed} point(s) of the sensitivity grid have no solution and are NaN. A large shift can "
                    "separate the outcome or leave a term undefined. Use a narrower grid. If the formula takes the log "
                    "of a missing covariate, make that log a column, so that it is the log that shifts.",
                )
        self.warnings = words_of(findings)

    def __getstate__(self) -> Packed:
        return pack(vars(self))

    def __setstate__(self, state: Packed) -> None:
        vars(self).update(unpack(state))

    @property
    def _names(self) -> list[str]:
        return [axis.name for axis in self._axes]

    @property
    def _varied(self) -> list[Axis]:
        return [axis for axis, values in zip(self._axes, self._values, strict=True) if values.any()] or self._axes[:1]

    def _default_values(self, axis: Axis) -> np.ndarray:
        """They reach half of X's standard deviation, or for a binary X one unit of log-odds, for each step."""
        reach = 1.0 if self._variable.kind == "binary" else self._variable.values.std() / 2
        return np.arange(-7, 8) / 7 * float(f"{reach / axis.step:.2g}")

    def _evaluate(self, sizes: np.ndarray) -> pd.DataFrame:
        points = list(map(tuple, sizes.tolist()))
        if new := [point for point in points if point not in self._refits]:
            found = departures.refit(self._analysis, self._variable, self._by, np.array(new))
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
        return pd.concat([pd.DataFrame(np.repeat(sizes, len(names), axis=0), columns=self._names), table], axis=1)

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates over the grid.

        Args:
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.

        Returns:
            A table like that of `Fit.tidy`, with a column for each shift, and a row for each point and coefficient.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> result = fit.sensitivity(outcome_shift=[-0.5, 0, 0.5])
            >>> result.tidy().query("term == 'x'")[["outcome_shift", "estimate"]].round(2)
               outcome_shift  estimate
            1           -0.5     -0.34
            5            0.0      1.70
            9            0.5      3.82
        """
        return intervals.exponentiated(self._table) if exponentiate else self._table.copy()

    def tipping_points(self) -> pd.DataFrame:
        """Where each interval first includes or excludes zero, moving one shift from zero in each direction.

        Returns:
            A table. The search stops at the grid's edge, `searched_to`; `tipping_point` is NaN if nothing changes by
            then.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> result = fit.sensitivity(outcome_shift=[-0.5, 0, 0.5])
            >>> result.tipping_points().query("term == 'x'").round(2)
              term      parameter  searched_to  tipping_point  interval_then
            2    x  outcome_shift         -0.5          -0.34  includes zero
            3    x  outcome_shift          0.5            NaN      unchanged
        """
        return self._tipping_points.copy()

    @functools.cached_property
    def _tipping_points(self) -> pd.DataFrame:
        rows: list[tipping.Found] = []
        for axis, values in zip(self._names, self._values, strict=True):
            for edge in [edge for edge in (min(values.min(), 0), max(values.max(), 0)) if edge]:
                rows += tipping.search(functools.partial(self._along, axis), axis, edge, self._terms.written)
        table = pd.DataFrame(rows, columns=list(tipping.Found._fields))
        table.loc[table["tipping_point"].isna(), "interval_then"] = "unchanged"
        not_estimable = table["term"].isin(self._terms.not_estimable)
        table.loc[not_estimable, "searched_to"] = np.nan
        table.loc[not_estimable, "interval_then"] = text.NOT_ESTIMABLE
        return table.iloc[pd.factorize(table["term"])[0].argsort(kind="stable")].reset_index(drop=True)

    def _along(self, axis: str, sizes: np.ndarray) -> pd.DataFrame:
        """The table with the other shifts at zero."""
        return self._evaluate(np.outer(sizes, np.array(self._names) == axis))

    @property
    def reading(self) -> list[str]:
        """What the shift means, in plain words."""
        sentences = self._meaning()
        if any(source.samples.nested for source in self._analysis.prepared.study.rows.each_source):
            sentences.append(f"The target's rows that have '{self._variable.name}' keep their values.")
        return sentences

    def _meaning(self) -> list[str]:
        x = self._variable.name
        amount = " + ".join(
            f"{axis.name} * {axis.multiplies}" if axis.multiplies else axis.name for axis in self._varied
        )
        alike = "Among people with the same outcome and other covariates"
        if self._variable.kind == "binary":
            level = self._variable.labels[1] if self._variable.labels else f"{self._variable.values.max():g}"
            return [
                f"{alike}, the log-odds of {x} = {level} in the target are taken to be the source's plus {amount}. "
                "Zero is the usual assumption.",
                "Away from zero, these estimates lean on the covariate model: they are not doubly robust.",
            ]
        return [
            f"{alike}, {x} in the target is taken to be the source's plus {amount}. That sum is in the units of {x}, "
            f"whose standard deviation (SD) in the source is {self._variable.values.std():.3g}. Zero is the usual "
            "assumption."
        ]

    def _units(self, axis: Axis, labels: Labels) -> str:
        units = (
            f"{'log-odds' if self._variable.kind == 'binary' else 'units'} of {labels.in_prose(self._variable.name)}"
        )
        if axis.multiplies is None:
            return units
        is_outcome = axis is self._axes[1]
        name = labels.variable(axis.multiplies) if is_outcome else labels.term(axis.multiplies)
        if axis.two_valued and axis.step == 1:
            return f"{units} per event" if is_outcome else f"{units} for '{name}'"
        return f"{units} per unit of {name}"

    def _in_spreads(self, axis: Axis) -> tuple[float, str]:
        """The factor that takes a shift to standard deviations of X for each step, and the name of that unit."""
        is_binary = self._variable.kind == "binary"
        spread = np.pi / np.sqrt(3) if is_binary else self._variable.values.std()  # the first is the logistic's
        unit = "logistic SD" if is_binary else "SD"
        return float(axis.step / spread), unit if axis.two_valued else f"{unit} per SD"

    def _size_in_words(self, name: str, value: float, labels: Labels) -> str:
        axis = self._axes[self._names.index(name)]
        factor, unit = self._in_spreads(axis)
        return f"{value:.3g} {self._units(axis, labels)} ({factor * value:.2g} {unit})"

    def _tipping_points_with_sizes(self) -> pd.DataFrame:
        table = self.tipping_points()
        factors = table["parameter"].map({axis.name: self._in_spreads(axis)[0] for axis in self._axes})
        table.insert(4, "in_SDs", (table["tipping_point"] * factors).astype(float))
        return table

    def _terms_of_interest(self) -> list[str]:
        """Those that X is shifted by, if any; and otherwise X's own."""
        names = self._analysis.names
        in_x = [name for name in terms_in(self._analysis, [self._variable.name]) if name in names]
        return [name for name in names if belongs_to(name, self._by)] or in_x

    def summary(self) -> Summary:
        """The estimates, and the tipping points in their own units and in standard deviations of X.

        Returns:
            Text, which a notebook shows as HTML.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> result = fit.sensitivity(outcome_shift=[-0.5, 0, 0.5])
            >>> result.summary().splitlines()[0]
            'Sensitivity to the assumption'
        """
        facts = {"Method": self._analysis.method.title, "Shifted covariate": self._variable.name}
        facts |= describe.intervals(self._alpha, False, self._analysis.freedom)
        facts["Estimates"] = "coefficients, not exponentiated"
        labels = Labels(self._analysis)
        for axis in self._varied:
            facts[axis.name] = f"in {self._units(axis, labels)}; in_SDs gives it in {self._in_spreads(axis)[1]}"
        tables = {
            "Estimates": self._table[self._table["term"].isin(self._terms_of_interest())],
            "Tipping points": self._tipping_points_with_sizes(),
        }
        return text.summary("Sensitivity to the assumption", facts, tables, [*self.reading, *self.warnings], digits=4)

    def plot(self, terms: str | Sequence[str] | None = None) -> Any:
        """Draw the estimates and intervals over the grid.

        Args:
            terms: a coefficient's name, or several. Default: those in `shift_by`, or else those in X.

        Returns:
            A matplotlib figure.

        Raises:
            DataError: if a term is unknown or not estimable.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> result = fit.sensitivity(outcome_shift=[-0.5, 0, 0.5])
            >>> result.plot().savefig("sensitivity.png")
        """
        terms = [terms] if isinstance(terms, str) else terms or self._terms_of_interest()
        refuse_not_estimable([term for term in terms if term in self._terms.not_estimable])
        for term in terms:
            if term not in self._analysis.names:
                raise DataError(f"There is no coefficient '{term}'. {suggestion(term, self._analysis.names)}")
        return self._figure(terms, Labels(self._analysis))

    def _figure(self, terms: Sequence[str], labels: Labels) -> Any:
        longest = max(reversed(range(len(self._axes))), key=lambda place: len(self._values[place]))
        across = self._axes[longest]
        figure, panels = canvas.panels(len(terms), 2, (5.0, 3.8))
        for axes, term in zip(panels, terms, strict=True):
            self._draw(axes, term, across)
            axes.set_xlabel(canvas.wrapped(f"shift, in {self._units(across, labels)}", 55))
        return figure

    def _draw(self, axes: Any, term: str, across: Axis) -> None:
        """A curve for each value of the other shifts."""
        others = [name for name in self._names if name != across.name]
        for point, rows in self._table[self._table["term"] == term].groupby(others):
            named = [
                f"{name} = {value:.3g}" for name, value in zip(others, point, strict=True) if self._table[name].any()
            ]
            shifts = rows[across.name]
            (curve,) = axes.plot(shifts, rows["estimate"], ".-", label=canvas.literal(", ".join(named)))
            axes.fill_between(shifts, rows["conf_low"], rows["conf_high"], color=curve.get_color(), alpha=0.2, lw=0)
            if not any(point):
                tips = self._tipping_points.query("term == @term and parameter == @across.name")[
                    "tipping_point"
                ].dropna()
                axes.plot(tips, 0 * tips, "kD", markersize=5, label="tipping point" if len(tips) else None)
        axes.axhline(0, **canvas.GUIDE)
        axes.axvline(0, **canvas.GUIDE)
        factor, spreads = self._in_spreads(across)
        above = axes.secondary_xaxis("top", (lambda shift: shift * factor, lambda spread: spread / factor))
        above.set_xlabel(f"shift, in {spreads}", fontsize=8)
        above.tick_params(labelsize=8)
        axes.set_ylabel(self._vertical_label("estimate"))
        axes.set_title(canvas.literal(term), fontsize=11)
        if axes.get_legend_handles_labels()[1]:
            axes.legend(frameon=False, fontsize=8)

    def _vertical_label(self, quantity: str) -> str:
        return f"{quantity} and {100 * (1 - self._alpha):g}% interval"


def _by_name(shift_by: str | Mapping[str, Any] | None) -> Mapping[str, Any]:
    """A name alone asks for the default grid."""
    if isinstance(shift_by, str):
        return {shift_by: None}
    if not isinstance(shift_by, Mapping | None):
        raise DataError("shift_by takes a covariate's name, or its shifts by name, as in {'smoking': [-1, 0, 1]}.")
    return shift_by or {}


def _grid_values(name: str, given: Any) -> np.ndarray:
    try:
        values = np.unique(np.asarray(0.0 if given is None else given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not len(values) or not np.isfinite(values).all():
        raise DataError(f"{worded(name, spelt(name))} must be a finite number, or a sequence of them.")
    return values
