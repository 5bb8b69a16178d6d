"""The result of `drtl.load`."""

from typing import NoReturn

from drtl_jax.errors import Unavailable
from drtl_jax.results.estimates import Estimates
from drtl_jax.results.fit import Fit
from drtl_jax.results.inference.coefficients import Coefficients
from drtl_jax.results.saving.document import Contents


class Loaded(Estimates):
    """A saved fit's tables and tests."""

    _WHY = "a loaded result has none. Refit with drtl.fit. To keep a fit with its rows, pickle it."

    def __init__(self, contents: Contents) -> None:
        self._stored = contents
        self.method = contents.method
        self.formula = contents.formula
        self.df = contents.coefficients.freedom.design
        self.n_source = contents.n_source
        self.n_target = contents.n_target
        self.missing_covariates = contents.missing_covariates
        self.warnings = contents.warnings
        self._ratio_name = contents.ratio_name

    @property
    def _coefficients(self) -> Coefficients:
        return self._stored.coefficients

    @property
    def _facts(self) -> dict[str, str]:
        return self._stored.facts

    @property
    def endog_names(self) -> str:
        return self._stored.outcome

    @property
    def effective_sample_size(self) -> float | None:
        return self._stored.effective_sample_size

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and hasattr(Fit, name):
            raise Unavailable(f"{name} needs the rows of the fit, and {self._WHY}")
        raise AttributeError(f"This result has no attribute '{name}'.")
