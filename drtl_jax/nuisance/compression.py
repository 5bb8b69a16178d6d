"""A distribution on many points, as one on few."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from drtl_jax.core.types import Array, Support, XRow


class _Cell(NamedTuple):
    members: Integer[np.ndarray, "members"]
    mean: XRow
    spread: XRow  # its share of each covariate's variance


def compress(x: Float[Array, "rows covariates"], weights: Float[Array, "rows"], most: int) -> Support:
    """At most `most` points with x's weighted mean: the means of cells, made by halving the widest cell."""
    values, inverse = np.unique(x, axis=0, return_inverse=True)
    masses = np.bincount(inverse.ravel(), weights) / weights.sum()
    values, masses = values[masses > 0], masses[masses > 0]
    if len(values) <= most:
        return values, masses
    variance = masses @ (values - masses @ values) ** 2

    def cell_of(members: Integer[np.ndarray, "members"]) -> _Cell:
        mean = np.average(values[members], 0, masses[members])
        spread = masses[members] @ (values[members] - mean) ** 2 / variance
        if len(members) == 1:
            spread *= 0  # rounding must not make one point look divisible
        return _Cell(members, mean, spread)

    cells = [cell_of(np.arange(len(values)))]
    while len(cells) < most:
        members, mean, spread = cells.pop(int(np.argmax([cell.spread.max() for cell in cells])))
        lower = values[members, spread.argmax()] <= mean[spread.argmax()]
        cells += [cell_of(members[lower]), cell_of(members[~lower])]
    return np.array([cell.mean for cell in cells]), np.array([masses[cell.members].sum() for cell in cells])
