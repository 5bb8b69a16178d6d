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
        """The covariance of the estimates.

        Returns:
            A DataFrame, with a row and a column for each coefficient.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.cov_params().round(3)
                       Intercept      x     z2     z3
            Intercept      0.055 -0.038 -0.024  0.011
            x             -0.038  0.033  0.022 -0.008
            z2            -0.024  0.022  0.027 -0.008
            z3             0.011 -0.008 -0.008  0.014
        """
        return self._coefficients.terms.square(self._coefficients.covariance)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Args:
            alpha: 0.05 gives 95% intervals.

        Returns:
            A DataFrame of `conf_low` and `conf_high`, by coefficient.

        Raises:
            DataError: if `alpha` is not between 0 and 1.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.conf_int().round(2)
                       conf_low  conf_high
            Intercept     -1.56      -0.64
            x              1.35       2.06
            z2             1.52       2.17
            z3            -0.80      -0.33
        """
        return self.tidy(alpha=alpha).set_index("term").rename_axis(None)[["conf_low", "conf_high"]]

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a table of numbers.

        Args:
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A DataFrame of `term`, `estimate`, `std_error`, `p_value`, `conf_low` and `conf_high`. If each term has its
            own degrees of freedom, `df` follows. After imputation, `fmi` is each term's fraction of missing
            information.

        Raises:
            DataError: if `alpha` is not between 0 and 1.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.tidy(exponentiate=True).round(2)
                    term  estimate  std_error  p_value  conf_low  conf_high
            0  Intercept      0.33       0.23      0.0      0.21       0.53
            1          x      5.49       0.18      0.0      3.85       7.83
            2         z2      6.31       0.16      0.0      4.57       8.71
            3         z3      0.57       0.12      0.0      0.45       0.72
        """
        return self._coefficients.tidy(exponentiate, alpha)

    def summary(self, exponentiate: bool = False, alpha: float = 0.05) -> Summary:
        """The fit's facts, table and warnings.

        Args:
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.
            alpha: 0.05 gives 95% intervals.

        Returns:
            Text, which a notebook shows as HTML.

        Raises:
            DataError: if `alpha` is not between 0 and 1.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.summary().splitlines()[0]
            'Doubly robust (DR) regression in the target'
        """
        facts = self._facts | describe.intervals(alpha, exponentiate, self._coefficients.freedom)
        title = f"{METHODS[self.method].title} regression in the target"
        tables = describe.coefficient_tables(self._ratio_name, self.tidy(exponentiate, alpha), exponentiate)
        return text.summary(title, facts, tables, self.warnings)

    def contrast(self, weights: Any, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Linear combinations of the coefficients.

        Args:
            weights: such as "2 * age - energy" or {"age": 2, "energy": -1}; or a matrix with a column for each of
                `params`.
            exponentiate: give odds, rate or hazard ratios. Standard errors stay those of their logs.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A table like that of `tidy`, with a row for each combination.

        Raises:
            DataError: if one is not linear, or names a term that is unknown or not estimable.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.contrast("2 * x").round(2)
                term  estimate  std_error  p_value  conf_low  conf_high
            0  2 * x      3.41       0.36      0.0       2.7       4.12
        """
        coefficients = self._coefficients
        labels, matrix, constants = self._forms(weights)
        errors = intervals.standard_errors(matrix, coefficients.covariance)
        df = coefficients.freedom.of(matrix)
        return intervals.tidy(labels, matrix @ coefficients.beta - constants, errors, df, alpha, exponentiate)

    def wald_test(self, hypotheses: Any) -> WaldTest:
        """A joint test of linear hypotheses.

        Args:
            hypotheses: such as "sleep = 0, age = energy"; a list of names; a matrix; or a term of several columns,
                which stands for those that are estimable.

        Returns:
            A tuple of `statistic`, `df` and `p_value`.

        Raises:
            DataError: if one hypothesis follows from the others, or names a term that is unknown or not estimable.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.wald_test("z2 = 0, z3 = 0").df
            2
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
        """Inference for a smooth function of the coefficients, by the delta method.

        Args:
            function: in JAX. It may index its argument by position or by name, and return a number, a vector or a dict.
            alpha: 0.05 gives 95% intervals.

        Returns:
            A table like that of `tidy`.

        Raises:
            DataError: if JAX cannot differentiate the function, or it needs a term that is not estimable.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.transform(lambda beta: {"ratio": beta["x"] / beta["z2"]}).round(2)
                term  estimate  std_error  p_value  conf_low  conf_high
            0  ratio      0.92       0.07      0.0      0.79       1.06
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
        """Write the estimates, covariance, facts and warnings as JSON, for `drtl.load`. It holds no rows or code.

        Args:
            path: the file.

        Raises:
            DataError: if it cannot be written.

        Examples:
            >>> fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated())
            >>> fit.save("fit.json")
        """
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
