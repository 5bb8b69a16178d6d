"""The result of `drtl.compare`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.core.equations import RANKING, label_of
from drtl_jax.errors import listed
from drtl_jax.results.display import canvas, describe, text
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.fit import Fit
from drtl_jax.results.inference.terms import side_by_side, with_other_reference
from drtl_jax.results.saving.pickling import Packed, pack, unpack


class Comparison(Displayed, Mapping[str, Fit]):
    """A mapping of each method's name, such as "dr", to the fits of one analysis. Made by `drtl.compare`.

    In its tables, the rows of one name have one reference level, which is DR's. A term that IW cannot estimate
    against that level is NaN there.
    """

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        self._fits = dict(fits)

    def __getstate__(self) -> Packed:
        # Packed together, the fits go on sharing one copy of the rows.
        return pack({method: (fit._analysis, fit._findings) for method, fit in self.items()})

    def __setstate__(self, state: Packed) -> None:
        self._fits = {method: Fit(*parts) for method, parts in unpack(state).items()}

    def __getitem__(self, method: str) -> Fit:
        if method not in self._fits:
            raise KeyError(f"'{method}' is not one of {listed(self._fits)}")
        return self._fits[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def _main(self) -> str:
        return max(self, key=RANKING.index)

    @property
    def _left_out(self) -> dict[str, list[str]]:
        analyses = {method: fit._analysis for method, fit in self.items()}
        return with_other_reference(analyses, self._main)

    def _by_method(self, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
        left_out = self._left_out
        return pd.DataFrame(
            {method: values.mask(values.index.isin(left_out[method])) for method, values in columns.items()}
        )

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column for each method."""
        return self._by_method({method: fit.params for method, fit in self.items()})

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, with a column for each method."""
        return self._by_method({method: fit.bse for method, fit in self.items()})

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The fits' coefficients as one table of numbers.

        Args:
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.
            alpha: 0.05 gives 95% intervals.

        Returns:
            The tables of `Fit.tidy`, stacked, with a `method` column.

        Raises:
            DataError: if `alpha` is not between 0 and 1.

        Examples:
            >>> fits = drtl.compare("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fits.tidy().query("term == 'x'").round(2)
              method term  estimate  std_error  p_value  conf_low  conf_high
            1     iw    x      1.71       0.18      0.0      1.36       2.06
            5    imp    x      1.69       0.16      0.0      1.37       2.01
            9     dr    x      1.70       0.18      0.0      1.35       2.06
        """
        return side_by_side({method: fit.tidy(exponentiate, alpha) for method, fit in self.items()}, self._left_out)

    def summary(self, exponentiate: bool = False, alpha: float = 0.05) -> Summary:
        """As `Fit.summary`, with the methods together under each term.

        Args:
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.
            alpha: 0.05 gives 95% intervals.

        Returns:
            Text, which a notebook shows as HTML.

        Raises:
            DataError: if `alpha` is not between 0 and 1.

        Examples:
            >>> fits = drtl.compare("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fits.summary().splitlines()[0]
            'IW, IMP and DR regressions in the target'
        """
        fit = self[self._main]
        facts = describe.facts(*(self[method]._analysis for method in sorted(self, key=RANKING.index)))
        table = describe.by_term(self.tidy(exponentiate, alpha))
        facts |= describe.intervals(alpha, exponentiate, fit._coefficients.freedom)
        if "raking" in self and self._main != "raking":
            facts["Raking"] = f"begins from {self['raking']._facts['Density ratio']}; its intervals are t, on df"
        tables = describe.coefficient_tables(fit._ratio_name, table, exponentiate)
        names = text.joined(map(label_of, self))
        return text.summary(f"{names[0].upper()}{names[1:]} regressions in the target", facts, tables, fit.warnings)

    def plot(self, exponentiate: bool = False, alpha: float = 0.05) -> Any:
        """Draw each coefficient's estimates and intervals, on a scale of its own.

        Args:
            exponentiate: show ratios, on a log axis.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A matplotlib figure.

        Raises:
            DataError: if `alpha` is not between 0 and 1.

        Examples:
            >>> fits = drtl.compare("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fits.plot().savefig("methods.png")
        """
        groups = self.tidy(exponentiate, alpha).groupby("term", sort=False)
        figure, panels = canvas.panels(len(groups), 2 if len(groups) == 4 else 3, (3.2, 1.6))
        for axes, (_, rows) in zip(panels, groups, strict=True):
            canvas.intervals(axes, rows, exponentiate)
            for position in np.flatnonzero(rows["estimate"].isna()):
                axes.text(
                    0.5, -position, text.NOT_ESTIMABLE, transform=axes.get_yaxis_transform(), ha="center", va="center"
                )
        figure.supxlabel(f"{'ratio' if exponentiate else 'estimate'} and {100 * (1 - alpha):g}% interval", fontsize=10)
        return figure
