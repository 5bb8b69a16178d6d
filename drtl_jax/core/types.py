"""The arrays of the numerical code, with their axes named. Rows lie along the last axis.

An axis marked # may have length one, and is then the same for all. One marked _ varies between arguments.
"""

from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Integer

T_co = TypeVar("T_co", covariant=True)

Array: TypeAlias = jax.Array | np.ndarray  # NumPy on the host, JAX inside a program
PyTree: TypeAlias = Any  # arrays in a structure of the user's choosing
Scalar: TypeAlias = Float[Array, ""] | float
Count: TypeAlias = Integer[Array, ""] | int | np.integer

Vector: TypeAlias = Float[Array, "parameters"]  # of one model
Matrix: TypeAlias = Float[Array, "parameters parameters"]
Beta: TypeAlias = Float[Array, "coefficients"]
Eta: TypeAlias = Float[Array, "ratio_parameters"]
Gamma: TypeAlias = tuple[Float[Array, "_parameters"], ...]  # a vector for each component of the covariate model
Covariance: TypeAlias = Float[Array, "coefficients coefficients"]

# One observation
FeatureRow: TypeAlias = Float[Array, "features"]
XRow: TypeAlias = Float[Array, "covariates"]
NoiseRow: TypeAlias = Float[Array, "normals"]
Support: TypeAlias = tuple[Float[Array, "patterns covariates"], Float[Array, "patterns"]]  # values and masses

# A block of rows
PerRow: TypeAlias = Float[Array, "#rows"]
TableColumns: TypeAlias = Float[Array, "table_columns #rows"]
Points: TypeAlias = Float[Array, "covariates #nodes #rows"]  # values of X
Masses: TypeAlias = Float[Array, "#nodes #rows"]
Root: TypeAlias = Float[Array, "covariates covariates 1 #rows"]  # of X's covariance
RowTerms: TypeAlias = Float[Array, "coefficients rows"]


class Pair(NamedTuple, Generic[T_co]):
    """One thing for each sample."""

    source: T_co
    target: T_co
