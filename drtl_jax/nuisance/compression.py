"""A distribution on many points, as one on few."""

import numpy as np

from drtl_jax.core.types import Array


def compress(x: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """At most `most` points with x's weighted mean: the means of cells, made by halving the widest cell."""
    values, inverse = np.unique(x, axis=0, return_inverse=True)
    masses = np.bincount(inverse.ravel(), weights) / weights.sum()
    values, masses = values[masses > 0], masses[masses > 0]
    if len(values) <= most:
        return values, masses
    variance = masses @ (values - masses @ values) ** 2

    def cell(members: Array) -> tuple[Array, Array, Array]:
        mean = np.average(values[members], 0, masses[members])
        return members, mean, masses[members] @ (values[members] - mean) ** 2 / variance * (len(members) > 1)

    cells = [cell(np.arange(len(values)))]
    while len(cells) < most:
        members, mean, spread = cells.pop(int(np.argmax([spread.max() for *_, spread in cells])))
        lower = values[members, spread.argmax()] <= mean[spread.argmax()]
        cells += [cell(members[lower]), cell(members[~lower])]
    return np.array([mean for _, mean, _ in cells]), np.array([masses[members].sum() for members, *_ in cells])
