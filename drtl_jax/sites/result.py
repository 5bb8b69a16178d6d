"""The result of the last step of `drtl.exchange`."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from drtl_jax.errors import listed
from drtl_jax.results.diagnostics import plots
from drtl_jax.results.display import describe, export, markup, provenance, report, text
from drtl_jax.results.display.text import Summary
from drtl_jax.results.inference import intervals
from drtl_jax.results.saving.loaded import Loaded
from drtl_jax.sites.conclusion import SiteAnalysis

_UNLIKE = 1.25  # a ratio of standard deviations beyond this, or its inverse


class SiteFit(Loaded):
    """The DR fit of two sites, from `drtl.exchange`. It has the attributes, tables, tests and `save` of `Estimates`.

    Attributes:
        balance (pd.DataFrame): for each term of the density ratio, the sites' means, and the source's standard
            deviation over the target's, before and after weighting.
        variance (pd.DataFrame): the share of each coefficient's variance that comes from each site.
    """

    _WHY = "those of one site cannot leave it. This result has the sandwich's intervals, and comparison()."

    def __init__(self, analysis: SiteAnalysis, warnings: Sequence[str]) -> None:
        super().__init__(analysis.contents._replace(warnings=tuple(dict.fromkeys(warnings))))
        self._by_method = analysis.by_method
        self.balance = analysis.balance
        self.variance = analysis.variance

    def comparison(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates of IW, IMP and DR.

        Args:
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.
            alpha: 0.05 gives 95% intervals.

        Returns:
            Their tidy tables, stacked, with a `method` column.

        Raises:
            DataError: if `alpha` is not between 0 and 1.

        Examples:
            >>> rows = dict(zip(["source", "target"], drtl.datasets.simulated()))
            >>> step = drtl.exchange("y ~ x + z2 + z3", rows["target"])
            >>> while isinstance(step, drtl.Message):
            ...     step = drtl.exchange("y ~ x + z2 + z3", rows[step["to"]], step["to"], step)
            >>> step.comparison().query("term == 'x'").round(2)
              method term  estimate  std_error  p_value  conf_low  conf_high
            1     iw    x      1.71       0.18      0.0      1.36       2.06
            5    imp    x      1.69       0.16      0.0      1.37       2.01
            9     dr    x      1.70       0.18      0.0      1.35       2.06
        """
        tables = {
            method.name: intervals.tidy(found.terms.written, found.beta, found.errors, self.df, alpha, exponentiate)
            for method, found in self._by_method.items()
        }
        return text.stacked(tables, "method")

    def diagnostics(self) -> Summary:
        """The checks that sums allow.

        Returns:
            Text, which a notebook shows as HTML.

        Examples:
            >>> rows = dict(zip(["source", "target"], drtl.datasets.simulated()))
            >>> step = drtl.exchange("y ~ x + z2 + z3", rows["target"])
            >>> while isinstance(step, drtl.Message):
            ...     step = drtl.exchange("y ~ x + z2 + z3", rows[step["to"]], step["to"], step)
            >>> step.diagnostics().splitlines()[0]
            'Diagnostics'
        """
        return text.summary("Diagnostics", {}, self._tables(), self._reading(), digits=4)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Balance, source against target": self.balance, "Share of each coefficient's variance": self.variance}

    def _reading(self) -> list[str]:
        unlike = self.balance["term"][~self.balance["sd_ratio_after"].between(1 / _UNLIKE, _UNLIKE)]
        spreads = (
            f"It leaves the spread of {listed(unlike)} unlike the target's. Check the overlap there, or add a square "
            "to the density ratio."
            if len(unlike)
            else "Their spreads are then near the target's too."
        )
        return [
            f"After weighting, the source's {self.n_source:,} rows count as {self.effective_sample_size:,.0f}.",
            f"Weighting matches the means of the density ratio's terms. {spreads}",
            "No smallest or largest value passes between the sites, so nothing here shows that the source covers the "
            "target's range. Compare the studies' criteria for entry.",
        ]

    def report(self, path: export.Destination, *, exponentiate: bool = False, alpha: float = 0.05) -> None:
        """Write one self-contained HTML page: estimates, the comparison, the diagnostics and provenance.

        Args:
            path: a name that ends in .html.
            exponentiate: show ratios.
            alpha: 0.05 gives 95% intervals.

        Raises:
            DataError: if the file cannot be written.

        Examples:
            >>> rows = dict(zip(["source", "target"], drtl.datasets.simulated()))
            >>> step = drtl.exchange("y ~ x + z2 + z3", rows["target"])
            >>> while isinstance(step, drtl.Message):
            ...     step = drtl.exchange("y ~ x + z2 + z3", rows[step["to"]], step["to"], step)
            >>> step.report("report.html")
        """
        report.check_destination(path)
        compared = self.comparison(exponentiate, alpha)
        x = listed(self.missing_covariates)
        names = {"estimate": "ratio", "std_error": "SE of log"} if exponentiate else {}
        panels = (markup.by_method(rows, exponentiate) for _, rows in compared.groupby("term", sort=False))
        split = markup.panel(partial(plots.variance, table=self.variance), "Variance by sample", (4.6, 3.6))
        assumed = [
            f"People who are alike in the outcome and the other covariates must have the same distribution of {x} at "
            "both sites. The data cannot test this.",
            "Every kind of person in the target must occur in the source, and the two samples must be independent.",
            "The density ratio or the covariate model must be right. IW relies on the first, and IMP on the second.",
        ]
        versions = ", ".join(f"{name} {version}" for name, version in provenance.versions().items())
        facts = (
            self._facts
            | describe.intervals(alpha, exponentiate, self._coefficients.freedom)
            | {"Versions at the target": versions}
        )
        parts = [
            markup.heading(f"Regression of {self.endog_names} in the target", 1),
            markup.paragraph(f"Doubly robust estimate from two sites' sums, where only the source measured {x}."),
            markup.box("warnings", "Warnings", self.warnings) if self.warnings else "",
            markup.heading("Estimates") + markup.table(self.tidy(exponentiate, alpha).rename(columns=names)),
            markup.heading("What this assumes") + markup.bullets(assumed),
            markup.heading("Diagnostics") + markup.bullets(self._reading()),
            markup.tables(self._tables()) + markup.figures([split]),
            markup.heading("The three methods compared") + markup.figures(panels, small=True),
            markup.table(describe.by_term(compared).rename(columns=names)),
            markup.heading("The fit") + markup.facts(facts),
        ]
        export.write_atomically(path, markup.page(self.formula, parts).encode())
