"""The paper's simulation designs, and a fourth in which both working models are wrong."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from drtl_jax.errors import check_choice, check_count, worded

Configuration = Literal["I", "II", "III", "IV"]
Membership = Literal["tables", "printed"]
FORMULA = "y ~ x + z2 + z3"
MOST_ROWS = 200_000_000
_CORRELATION = 0.2
_NOISE = 0.5


@dataclass(frozen=True)
class PaperDesign:
    configuration: Configuration = "I"
    membership: Membership = "tables"

    def __post_init__(self) -> None:
        check_choice("configuration", self.configuration, Configuration)
        check_choice("membership", self.membership, Membership)

    def _outcome_probability(self, z2: np.ndarray, z3: np.ndarray) -> np.ndarray:
        return expit(0.5 + 0.8 * z2 - 0.3 * z3)

    def _x(self, y: np.ndarray, z2: np.ndarray, z3: np.ndarray, noise: np.ndarray) -> np.ndarray:
        curvature = z2**2 if self.configuration in ("II", "IV") else 0.0
        return 1 + 0.4 * y - 0.6 * z2 + 0.2 * z3 + curvature + _NOISE * noise

    def _source_probability(self, y: np.ndarray, z2: np.ndarray, z3: np.ndarray) -> np.ndarray:
        # The paper prints −0.8 + 0.8 Y, and its tables follow from the opposite sign.
        sign = 1 if self.membership == "tables" else -1
        extra = {"III": -0.3 * y * z3, "IV": 0.5 * y * z2**2}.get(self.configuration, 0.0)
        return expit(sign * 0.8 * (1 - y) - 0.2 * z2 + 0.3 * z3 + extra)

    def __call__(self, rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A source and a target of `rows` in all, both with x."""
        z2, other, noise = rng.standard_normal((3, rows))
        z3 = _correlated(z2, other)
        y = 1.0 * (rng.random(rows) < self._outcome_probability(z2, z3))
        columns = {"y": y, "x": self._x(y, z2, z3, noise), "z2": z2, "z3": z3}
        in_source = rng.random(rows) < self._source_probability(y, z2, z3)
        source, target = (
            pd.DataFrame({name: values[side] for name, values in columns.items()}) for side in (in_source, ~in_source)
        )
        return source, target

    def truth(self) -> pd.Series:
        """β0: the root of the target's logistic score, integrated by Gauss–Hermite quadrature."""
        points, masses = np.polynomial.hermite_e.hermegauss(48)
        y, *index = np.indices((2, 48, 48, 48)).reshape(4, -1)
        z2, other, noise = points[index]
        z3 = _correlated(z2, other)
        event = self._outcome_probability(z2, z3)
        weights = masses[index].prod(axis=0) * np.where(y, event, 1 - event) * (1 - self._source_probability(y, z2, z3))
        rows = np.array([np.ones(len(y)), self._x(y, z2, z3, noise), z2, z3])
        beta = np.zeros(4)
        for _ in range(10):  # Newton's method, which is at rounding error by the seventh step
            mean = expit(beta @ rows)
            beta += np.linalg.solve(rows * (weights * mean * (1 - mean)) @ rows.T, rows @ (weights * (y - mean)))
        return pd.Series(beta, ["Intercept", "x", "z2", "z3"])


def _correlated(z2: np.ndarray, other: np.ndarray) -> np.ndarray:
    return _CORRELATION * z2 + np.sqrt(1 - _CORRELATION**2) * other


def simulated(
    configuration: Configuration = "I", rows: int = 1500, seed: int = 0, membership: Membership = "tables"
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """(source, target) from the paper's simulation, for "y ~ x + z2 + z3". The target lacks x.

    With the default models, both are right in I; the covariate model is wrong in II, the density ratio
    in III, and both in IV.

    Args:
        configuration: "I", "II", "III" or "IV".
        rows: of the source and the target together.
        seed: the same seed gives the same rows.
        membership: "tables" gives the paper's tables; "printed" is the model as the paper prints it.

    Returns:
        The source and the target, as DataFrames.

    Raises:
        DataError: if an argument is not one of its choices.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> list(source.columns), list(target.columns)
        (['y', 'x', 'z2', 'z3'], ['y', 'z2', 'z3'])
    """
    rows = check_count("rows", rows, 1, MOST_ROWS)
    seed = check_count(worded("seed", "--seed"), seed, 0)
    source, target = PaperDesign(configuration, membership)(np.random.default_rng(seed), rows)
    return source, target.drop(columns="x")
