"""Scales on which a covariate may be normal. A formula that is linear on the model's scale stays on the tuned path."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.types import Array

Scale = Literal["identity", "log", "log1p"]
Scales = tuple[Scale, ...]  # one for each covariate, or none if all are the identity
Values = Float[Array, "covariates *points"]
_INVERSE = {"log": "exp", "log1p": "expm1"}


def simplest(scales: Sequence[Scale]) -> Scales:
    return tuple(scales) if set(scales) - {"identity"} else ()


def onto(scales: Scales, x: Values) -> Values:
    return _each(scales, x)


def back_from(scales: Scales, values: Values) -> Values:
    return _each([_INVERSE.get(scale, scale) for scale in scales], values)


def _each(functions: Sequence[str], values: Values) -> Values:
    if not functions:
        return values
    xp = np if isinstance(values, np.ndarray) else jnp
    columns = [
        column if name == "identity" else getattr(xp, name)(column)
        for name, column in zip(functions, values, strict=True)
    ]
    return xp.stack(columns)
