"""The result of `drtl.simulate`."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.results.display import canvas, text
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.inference import intervals

_KEYS = ["design", "rows", "method", "term"]
_PUBLISHED_ROWS = 1500


class Simulation(Displayed):
    """`estimates` has every replication's results, and `tidy()` their performance."""

    def __init__(
        self,
        estimates: pd.DataFrame,
        replications: int,
        as_published: bool,
        facts: Mapping[str, str],
        warnings: Sequence[str],
    ) -> None:
        self.estimates = estimates[[*_KEYS, *(name for name in estimates if name not in _KEYS)]]
        self.warnings = tuple(warnings)
        self._replications = replications
        self._as_published = as_published
        self._facts = facts

    def tidy(self) -> pd.DataFrame:
        """Bias, RMSE, mean standard error and 95% coverage, each with its Monte Carlo error (`_mcse`).

        `boot_` columns are the bootstrap's, and `paper_` columns the published figures where there are any.

        Returns:
            A table with a row for each design, size, method and term.

        Examples:
            >>> result = drtl.simulate("I", replications=5, methods=["dr"])
            >>> list(result.tidy().term)
            ['Intercept', 'x', 'z2', 'z3']
        """
        groups = self.estimates.groupby(_KEYS, sort=False)
        table = pd.DataFrame([dict(zip(_KEYS, key, strict=True)) | self._performance(rows) for key, rows in groups])
        if not self._as_published:
            return table
        with resources.files(__package__).joinpath("published.csv").open() as file:
            published = pd.read_csv(file, comment="#").rename(columns={"configuration": "design"})
        return table.merge(published.assign(rows=_PUBLISHED_ROWS), how="left", on=_KEYS)

    def _performance(self, rows: pd.DataFrame) -> dict[str, Any]:
        error = rows["estimate"] - rows["truth"]
        rmse = np.sqrt((error**2).mean())
        measures = {"truth": rows["truth"].iloc[0], "bias": error.mean(), "bias_mcse": error.sem()}
        measures |= {"rmse": rmse, "rmse_mcse": (error**2).sem() / (2 * rmse)}
        for prefix in ("", "boot_") if "boot_std_error" in rows else ("",):
            se = rows[prefix + "std_error"].dropna()
            covered = 1.0 * (error[se.index].abs() <= intervals.critical_value(0.05, np.inf) * se)
            for name, values in [("se", se), ("coverage", covered)]:
                measures |= {prefix + name: values.mean(), f"{prefix}{name}_mcse": values.sem()}
        if "boot_failed" in rows:
            measures["boot_failed"] = int(rows["boot_failed"].sum())
        return measures | {"failed": self._replications - len(rows)}

    def summary(self) -> Summary:
        """The main columns of `tidy`, with the facts of the study.

        Returns:
            Text, which a notebook shows as HTML.

        Examples:
            >>> result = drtl.simulate("I", replications=5, methods=["dr"])
            >>> "coverage" in result.summary()
            True
        """
        table = self.tidy()
        tables = {}
        for (design, rows), part in table.groupby(["design", "rows"], sort=False):
            shown = {
                "method": part["method"].str.upper(),
                "term": part["term"],
                "truth": part["truth"].map("{: .3f}".format),
            }
            for name in ("bias", "rmse", "se", "coverage", "boot_se", "boot_coverage"):
                if name in part:
                    pairs = zip(part[name], part[name + "_mcse"], strict=True)
                    shown[name] = [f"{value: .3f} ({mcse:.3f})".replace("(0.", "(.") for value, mcse in pairs]
            if "paper_bias" in part and part["paper_bias"].notna().any():
                figures = part[["paper_bias", "paper_rmse", "paper_se", "paper_coverage"]].to_numpy()
                shown["paper: bias, rmse, se, coverage"] = [" ".join(f"{v:7.3f}" for v in row) for row in figures]
            tables[f"Design {design}, {rows:,} rows"] = pd.DataFrame(shown)
        notes = ["Monte Carlo errors are in brackets. Intervals are 95%, from the normal distribution."]
        if lost := table.drop_duplicates(_KEYS[:3]).get("boot_failed", pd.Series([0])).sum():
            notes.append(f"{lost:,} bootstrap replicate(s) failed and are left out.")
        return text.summary("Simulation", self._facts, tables, [*notes, *self.warnings])

    def plot(self) -> Any:
        """Draw bias, RMSE and coverage for each design. Crosses are the paper's figures.

        Returns:
            A matplotlib figure.

        Examples:
            >>> result = drtl.simulate("I", replications=5, methods=["dr"])
            >>> result.plot().savefig("simulation.png")
        """
        groups = self.tidy().groupby(["design", "rows"], sort=False)
        figure, panels = canvas.panels(3 * len(groups), size=(3.4, 2.5))
        for index, ((design, rows), part) in enumerate(groups):
            terms = list(part["term"].unique())
            methods = list(part["method"].unique())
            for axes, metric, guide in zip(
                panels[3 * index :], ["bias", "rmse", "coverage"], [0, 0, 0.95], strict=False
            ):
                for place, method in enumerate(methods):
                    method_rows = part[part["method"] == method]
                    x = method_rows["term"].map(terms.index) + 0.7 * ((place + 0.5) / len(methods) - 0.5)
                    style = {"color": canvas.colour_of(method), "markersize": 4, "linestyle": "none"}
                    margin = 1.96 * method_rows[metric + "_mcse"]
                    marker = canvas.marker_of(method)
                    axes.errorbar(x, method_rows[metric], margin, marker=marker, label=method.upper(), **style)
                    # The paper's figures for IPW and PTD would be off the scale.
                    if method not in ("ipw", "ptd") and f"paper_{metric}" in method_rows:
                        axes.plot(x, method_rows[f"paper_{metric}"], marker="x", **style)
                axes.axhline(guide, **canvas.GUIDE)
                axes.set_xticks(range(len(terms)), map(canvas.literal, terms))
                title = "RMSE" if metric == "rmse" else metric
                axes.set_title(f"{canvas.literal(design)}, {rows:,} rows: {title}", fontsize=10)
        if self._as_published:
            panels[0].plot([], [], "kx", label="paper")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
        return figure
