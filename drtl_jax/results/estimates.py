"""What follows from a fit's estimates and their covariance, without its rows."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.core.equations import METHODS
from drtl_jax.engine.sampling.crossfit import NO_STANDARD_ERROR
from drtl_jax.errors import DataError, Finding
from drtl_jax.options import MethodName
from drtl_jax.results.display import describe, export, text
from drtl_jax.results.display.tabled import Tabled
from drtl_jax.results.display.text import Displayed, Summary
from drtl_jax.results.inference import intervals, transforms
from drtl_jax.results.inference.coefficients import Coefficients
from drtl_jax.results.inference.hypotheses import LinearForms, linear_forms
from drtl_jax.results.inference.intervals import WaldTest
from drtl_jax.results.saving import document


@functools.lru_cache(maxsize=16)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)  # cached, because building an index takes a twentieth of a small fit's time


class Estimates(Displayed, Tabled):
    """The tables and tests of a regression in the target. A `Fit` has them all, and `drtl.load` returns just these.

    A term that is not estimable keeps its place in every table, as NaN.

    Attributes:
        method: "dr", "raking", "iw" or "imp".
        formula: with any "." written out.
        missing_covariates: the names of X.
        n_source (int): the source's rows in the fit.
        n_target (int): the target's rows in the fit.
        df: a survey design's degrees of freedom; infinite without one. If each term has its own, they are
            in `tidy()`.
        warnings: the text of each warning that the fit gave.
    """

    method: MethodName
    formula: str
    missing_covariates: tuple[str, ...]
    n_source: int
    n_target: int
    df: float
    warnings: tuple[str, ...]
    _findings: tuple[Finding, ...] = ()  # the warnings with their kinds, which a file does not keep
    _ratio_name: str | None = None

    @property
    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    @property
    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    @property
    def effective_sample_size(self) -> float | None:
        """Kish's effective size of the weighted source; None for IMP, which does not weight it."""
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The estimates, as a Series by coefficient."""
        return self._series(self._coefficients.beta, "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors, as a Series by coefficient."""
        return self._series(self._coefficients.errors, "std_error")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, as a Series by coefficient."""
        coefficients = self._coefficients
        df = coefficients.freedom.of(np.eye(len(coefficients.beta)))
        return self._series(intervals.p_values(coefficients.beta, coefficients.errors, df), "p_value")

    @property
    def integration_error(self) -> pd.Series:
        """Each coefficient's estimated error from integrating over X; zero where that is exact or negligible."""
        return self._series(self._coefficients.integration_error, "integration_error")

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return (self.params / self.bse).rename("statistic")

    @property
    def nobs(self) -> int:
        """`n_target`, under statsmodels' name."""
        return self.n_target

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: "sandwich", "survey" or "none"."""
        if not self._coefficients.has_errors:
            return "none"
        return "survey" if np.isfinite(self.df) else "sandwich"

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        terms = self._coefficients.terms
        return pd.Series(terms.spread(values), _index(tuple(terms.written)).view(), name=name, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, as a DataFrame."""
        return self._coefficients.terms.square(self._coefficients.covariance)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """A DataFrame of `conf_low` and `conf_high` by coefficient, at the level 1 − alpha."""
        return self.tidy(alpha=alpha).set_index("term").rename_axis(None)[["conf_low", "conf_high"]]

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each coefficient. `exponentiate` gives odds, rate or hazard ratios, and leaves `std_error`.

        The columns are `term`, `estimate`, `std_error`, `p_value`, `conf_low` and `conf_high`. If each term has its own
        degrees of freedom, `df` follows. After imputation, `fmi` is each term's fraction of missing information.
        """
        return self._coefficients.tidy(exponentiate, alpha)

    def summary(self, exponentiate: bool = False, alpha: float = 0.05) -> Summary:
        """The fit's facts, table and warnings as text, shown as HTML in a notebook."""
        facts = self._facts | describe.intervals(alpha, exponentiate, self._coefficients.freedom)
        title = f"{METHODS[self.method].title} regression in the target"
        tables = describe.coefficient_tables(self._ratio_name, self.tidy(exponentiate, alpha), exponentiate)
        return text.summary(title, facts, tables, self.warnings)

    def contrast(self, weights: Any, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Linear combinations, as a tidy table: "2 * age - energy", {"age": 2, "energy": -1}, or a matrix.

        A matrix has a column for each entry of `params`.
        """
        coefficients = self._coefficients
        labels, matrix, constants = self._forms(weights)
        errors = intervals.standard_errors(matrix, coefficients.covariance)
        df = coefficients.freedom.of(matrix)
        return intervals.tidy(labels, matrix @ coefficients.beta - constants, errors, df, alpha, exponentiate)

    def wald_test(self, hypotheses: Any) -> WaldTest:
        """A joint test of "sleep = 0, age = energy", a list of names, a term of several columns, or a matrix.

        A term stands for those of its columns that are estimable. The result has `statistic`, `df` and `p_value`.
        """
        coefficients = self._coefficients
        if not coefficients.has_errors:
            raise DataError(NO_STANDARD_ERROR.format(method=self.method.upper()))
        _, matrix, constants = self._forms(hypotheses)
        return intervals.wald(
            matrix @ coefficients.beta - constants,
            matrix @ coefficients.covariance @ matrix.T,
            coefficients.freedom.of(matrix),
        )

    def _forms(self, spec: Any) -> LinearForms:
        """Read `spec` as linear forms whose matrix has a column for each estimable coefficient."""
        terms = self._coefficients.terms
        forms = linear_forms(spec, terms.written, terms.not_estimable)
        return forms._replace(matrix=terms.narrowed(forms.matrix))

    def transform(self, function: Callable[[Any], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Delta-method inference for a JAX function of the coefficients, as a tidy table.

        It may index its argument by position or by name, and return a number, a vector or a dict of them.
        """
        coefficients = self._coefficients
        labels, values, jacobian = transforms.linearised(function, coefficients.terms, coefficients.beta)
        return intervals.tidy(
            labels,
            values,
            intervals.standard_errors(jacobian, coefficients.covariance),
            coefficients.freedom.of(jacobian),
            alpha,
        )

    def save(self, path: export.Destination) -> None:
        """Write the estimates, covariance, facts and warnings as JSON, for `drtl.load`. It holds no rows or code."""
        document.write(self._contents, path)

    @property
    def _contents(self) -> document.Contents:
        return document.Contents(
            method=self.method,
            formula=self.formula,
            outcome=self.endog_names,
            missing_covariates=self.missing_covariates,
            n_source=self.n_source,
            n_target=self.n_target,
            effective_sample_size=self.effective_sample_size,
            facts=self._facts,
            warnings=self.warnings,
            coefficients=self._coefficients,
        )
