"""Masking validation: hide a measured covariate in part of a data set, and see how well it is recovered."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack, get_args

import jax
import numpy as np
import pandas as pd

from drtl_jax.core.equations import COMPARED, DR, IW
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.conditions import rows_where
from drtl_jax.data.formula import parsing
from drtl_jax.engine.analysis import Analysis, analyse
from drtl_jax.engine.refits.complete import Side, complete_data
from drtl_jax.engine.sampling.units import covariance_of_sum
from drtl_jax.engine.stages.infer import by_row
from drtl_jax.engine.stages.reading import read_study
from drtl_jax.errors import (
    MOST_REPLICATES,
    DataError,
    Kind,
    check_count,
    recorded,
    spelt,
    suggestion,
    warn,
    worded,
    words_of,
)
from drtl_jax.options import FitOptions, Options
from drtl_jax.results.comparison import Comparison
from drtl_jax.results.display import describe, text
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.fit import Fit
from drtl_jax.results.inference import intervals


class _Checks(NamedTuple):
    regressions: pd.DataFrame
    tests: pd.DataFrame


class Validation(Displayed):
    """IW, IMP and DR with X masked in the target, against the target's complete-data fit.

    Attributes:
        fits: the three masked fits, as from `drtl.compare`.
        complete: the complete-data regression in each population.
        regressions: X's regression on (Y, Z) in each population.
        tests: the checks of the assumption, for each masked covariate.
    """

    def __init__(
        self,
        fits: Comparison,
        complete: pd.DataFrame,
        table: pd.DataFrame,
        checks: _Checks,
        facts: dict[str, str],
        warnings: Sequence[str],
    ) -> None:
        self.fits = fits
        self.complete = complete
        self.regressions, self.tests = checks
        self.warnings = tuple(dict.fromkeys(warnings))
        self._table = table
        self._facts = facts

    def tidy(self) -> pd.DataFrame:
        """Each method's estimates, against the complete-data ones.

        Returns:
            The methods' tidy tables, with each `difference` from the `benchmark` and a test of it.

        Examples:
            >>> complete, _ = drtl.datasets.simulated()
            >>> result = drtl.validate("y ~ x + z2 + z3", complete, target=complete.index % 2 == 0, mask="x")
            >>> result.tidy().query("term == 'x'")[["method", "estimate", "benchmark"]].round(2)
              method  estimate  benchmark
            1     iw      1.62       1.79
            5    imp      1.63       1.79
            9     dr      1.62       1.79
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The complete-data fits, the masked fits and the checks of the assumption.

        Returns:
            Text, which a notebook shows as HTML.

        Examples:
            >>> complete, _ = drtl.datasets.simulated()
            >>> result = drtl.validate("y ~ x + z2 + z3", complete, target=complete.index % 2 == 0, mask="x")
            >>> result.summary().splitlines()[0]
            'Masking validation'
        """
        masked = self.tidy().drop(columns="benchmark").assign(method=lambda table: table["method"].str.upper())
        tables = {
            "Complete-data fits": self.complete,
            "With the covariate masked in the target": masked,
            "The masked covariate's regression in each population": self.regressions,
            "Checks of the assumption": self.tests,
        }
        verdict = (
            "A check rejects at the 5% level: the covariate's distribution given Y and Z seems to differ between "
            "the populations, which would bias all three methods."
            if (self.tests["p_value"] < 0.05).any()
            else "No check rejects at the 5% level. They see only some features of the distribution, so they do "
            "not prove the assumption."
        )
        return text.summary("Masking validation", self._facts, tables, [verdict, *self.warnings], digits=4)


def validate(
    formula: str,
    data: Any,
    *,
    target: Any,
    mask: str | Sequence[str],
    bootstrap: int = 0,
    seed: int = 0,
    **options: Unpack[FitOptions],
) -> Validation:
    """Split complete data in two, mask a covariate in the target, and compare with the answer it hides.

    Args:
        formula: as for `drtl.fit`.
        data: one frame in which every variable is measured.
        target: the target's rows: an expression such as "age >= 65", a column of true and false, an array, or a
            function of the frame. The other rows are the source.
        mask: the covariate or covariates to hide.
        bootstrap: replicates for the methods' standard errors; 0 uses the sandwich.
        seed: of the bootstrap.
        **options: as for `drtl.fit`, except `missing_covariates`, `survey` and `gaps`.

    Returns:
        A `Validation`.

    Raises:
        DrtlError: as `drtl.fit` does, or if `target` or `mask` cannot be read.

    Examples:
        >>> complete, _ = drtl.datasets.simulated()
        >>> result = drtl.validate("y ~ x + z2 + z3", complete, target=complete.index % 2 == 0, mask="x")
        >>> result.fits.params.round(2)
                     iw   imp    dr
        Intercept -1.70 -1.74 -1.73
        x          1.62  1.63  1.62
        z2         1.83  1.65  1.64
        z3        -0.63 -0.53 -0.55
    """
    if options.keys() & {"survey", "missing_covariates"}:
        raise DataError("validate takes mask= for the missing covariates, and no survey design. Leave that out.")
    for name in (name for name in ("gaps", "person") if options.get(name) is not None):
        raise DataError(f"validate needs one complete row for each person, and takes no {spelt(name)}. Leave it out.")
    bootstrap = check_count(worded("bootstrap", "--bootstrap"), bootstrap, 0, MOST_REPLICATES)
    seed = check_count(worded("seed", "--seed"), seed, 0)
    with jax.enable_x64(True), recorded() as findings:
        settings = Options.of({"missing_covariates": mask, **options})
        source, masked = _split(frames.as_frame(data, "data"), target, [mask] if isinstance(mask, str) else list(mask))
        if isinstance(target, str) and parsing.has_dot(formula):  # the column that splits the rows is no covariate
            formula = parsing.expand_dot(formula, source.columns.drop(target, errors="ignore"))
        analyses = analyse(read_study(formula, source, masked, settings), COMPARED)
        prepared = analyses[DR].prepared
        x: dict[Side, list[np.ndarray]] = {
            "target": prepared.table.masked_x(frames.Columns(masked, "target")),
            "source": prepared.table.x,
        }
        # A fit to the source alone needs the outcome to vary there at every level. IW keeps just those levels.
        for_source = prepared if _same_rows(analyses[IW], analyses[DR]) else analyses[IW].prepared
        complete = {
            "target": Fit(complete_data(prepared, "target", x["target"]), ()),
            "source": Fit(complete_data(for_source, "source", for_source.table.x), ()),
        }
        fits = Comparison({method.name: Fit(analysis, findings) for method, analysis in analyses.items()})

    tables = []
    for method, fit in fits.items():
        with recorded() as method_findings:
            table = (fit.bootstrap(bootstrap, seed) if bootstrap and fit._analysis.has_errors else fit).tidy()
            table.insert(0, "method", method)
            tables.append(table.assign(**_against(complete["target"], fit)))
        findings += [finding.about(f"{method.upper()}: ") for finding in method_findings]
    facts = describe.facts(*analyses.values())
    if isinstance(target, str):
        facts["Target"] += f"; the rows with {target}"
    if bootstrap:
        facts["Standard errors"] = f"bootstrap, {bootstrap:,} replicates, seed {seed}"
    both = text.stacked({side: fit.tidy() for side, fit in complete.items()}, "population")
    checks = _check_assumption(prepared.table, x)
    return Validation(fits, both, pd.concat(tables, ignore_index=True), checks, facts, words_of(findings))


def _same_rows(one: Analysis, other: Analysis) -> bool:
    first, second = (set(map(str, analysis.prepared.study.rows.set_aside)) for analysis in (one, other))
    return first == second


def _against(benchmark: Fit, fit: Fit) -> dict[str, Any]:
    """The columns that compare a masked fit with the complete one."""
    if not _same_rows(fit._analysis, benchmark._analysis):
        warn(
            Kind.NOT_ESTIMABLE,
            "This method sets aside other levels than the complete-data fit does, so the two are not compared: "
            "their rows, and perhaps their reference levels, differ. Merge those levels to compare them.",
        )
        return dict.fromkeys(["benchmark", "difference", "difference_p_value"], np.nan)
    difference = (fit.params - benchmark.params).to_numpy()
    error = fit._coefficients.terms.spread(_error_of_difference(fit._analysis, benchmark._analysis))
    p_values = intervals.p_values(difference, error, fit.df)
    return {"benchmark": benchmark.params.to_numpy(), "difference": difference, "difference_p_value": p_values}


def _error_of_difference(masked: Analysis, complete: Analysis) -> np.ndarray:
    """The two share the target's rows, so their influences are subtracted row by row."""
    masked_influence = by_row(masked.prepared, masked.first.inference.influence)
    complete_influence = complete.prepared.in_memory("validate").source.collect(complete.first.inference.influence)
    difference = masked_influence._replace(target=masked_influence.target - complete_influence)
    return np.sqrt(np.diagonal(covariance_of_sum(masked.prepared.sampling, difference)))


def _split(frame: pd.DataFrame, target: Any, mask: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    for name in mask:
        if name not in frame.columns:
            option = worded("mask", "--mask")
            raise DataError(f"{option} names '{name}', which is not a column. {suggestion(name, frame.columns)}")
    chosen, known = rows_where(frame, target, "target")
    usable = known & frame[mask].notna().all(axis=1).to_numpy()
    if not usable.all():
        warn(
            Kind.ROWS_DROPPED,
            f"Dropped {(~usable).sum():,} of {len(frame):,} rows that lack the masked covariate or a population.",
        )
    return frame[usable & ~chosen], frame[usable & chosen]


def _check_assumption(table: Table, x: dict[Side, list[np.ndarray]]) -> _Checks:
    from scipy import stats  # slow to import

    context = TableContext(table)
    regressions = {}
    tests = []
    features = context.features(None)
    rows: dict[Side, np.ndarray] = dict(zip(get_args(Side), context.feature_values(features), strict=True))
    to_user = np.asarray(features.to_user)
    for variable in table.variables.values():
        for name, level in variable.indicators().items():
            values = {side: np.asarray(variable.measure(x[side][variable.position], level)) for side in rows}
            fits = {side: _least_squares(rows[side], values[side]) for side in rows}
            for side, (slopes, covariance) in fits.items():
                errors = intervals.standard_errors(to_user, covariance)
                regressions[name, side] = intervals.tidy(features.names, to_user @ slopes, errors, np.inf, 0.05)
            (first, first_covariance), (second, second_covariance) = fits.values()
            wald = intervals.wald(first - second, first_covariance + second_covariance, np.inf)
            pooled = _least_squares(np.vstack(list(rows.values())), np.concatenate(list(values.values())))[0]
            if variable.kind == "continuous":  # an indicator's residuals differ whenever (Y, Z) does
                smirnov = stats.ks_2samp(*(values[side] - rows[side] @ pooled for side in rows))
                tests.append((name, "Kolmogorov-Smirnov on pooled residuals", smirnov.statistic, smirnov.pvalue))
            tests.append((name, f"Wald, equal regressions, {wald.df} df", wald.statistic, wald.p_value))
    return _Checks(
        text.stacked(regressions, "covariate", "population"),
        pd.DataFrame(tests, columns=["covariate", "test", "statistic", "p_value"]),
    )


def _least_squares(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and their heteroscedasticity-robust covariance."""
    projection = np.linalg.solve(rows.T @ rows, rows.T)
    slopes = projection @ values
    terms = projection * (values - rows @ slopes)
    return slopes, terms @ terms.T
