"""Centres and scales for a set of columns, and the refusal of redundant ones."""

from collections.abc import Sequence

import numpy as np

from drtl_jax.errors import DataError, listed

COLLINEAR = 1e-11  # the smallest eigenvalue of a correlation matrix that leaves five good digits
_PROBE_ROWS = 4096


def standardise(
    columns: Sequence[np.ndarray], names: Sequence[str], intercept: bool, role: str, sample: str
) -> tuple[np.ndarray, np.ndarray]:
    """Centres and scales. An intercept comes first; without one, columns are only scaled.

    The results do not depend on the values chosen, and rows can only add rank, so a subsample is tried first.
    """
    size = len(columns[0])
    if size <= len(columns):
        raise DataError(
            f"The {sample} has {size} usable row(s), too few for the {len(columns)} columns of {role}. "
            "Use more rows or fewer terms."
        )
    for stride in dict.fromkeys([-(-size // _PROBE_ROWS), 1]):
        values = np.array([column[::stride] for column in columns])
        centre = values.sum(axis=1) * (intercept / values.shape[1])
        centre[0] = 0
        values -= centre[:, None]
        moments = values @ values.T / values.shape[1]
        scale = np.sqrt(np.diagonal(moments))
        constant = scale <= 1e-13 * np.abs(centre)
        if not constant.any():
            correlation = moments / np.outer(scale, scale)
            if np.linalg.eigvalsh(correlation)[0] > COLLINEAR:
                return centre, scale
    if constant.any():
        raise DataError(
            f"{listed(np.array(names)[np.flatnonzero(constant)])} in {role} is constant in the {sample}. Remove "
            "the term; if it varies in the other sample, restrict that one to the same value."
        )
    sizes, directions = np.linalg.eigh(correlation)
    loadings = np.abs(directions[:, sizes <= max(COLLINEAR, sizes[0])]).max(axis=1)
    raise DataError(
        f"The terms {listed(np.array(names)[np.flatnonzero(loadings > 1e-3)])} in {role} are collinear in the "
        f"{sample}: one is a combination of the others. Remove one, or centre a variable before taking powers."
    )
