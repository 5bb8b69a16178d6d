"""Whether DR can be trusted. Its sums have signs, so with widely varying weights they can nearly cancel."""

import numpy as np

from drtl_jax.core.types import Covariance
from drtl_jax.errors import Kind, spelt, warn

LEAST_CURVATURE = 0.25  # of IMP's, in any direction
FEWEST_ROWS = 10  # effective source rows for each coefficient


def _too_little_curvature(jacobian: Covariance, imputed: Covariance) -> float | None:
    """The least ratio of DR's Jacobian to IMP's over all directions, if it is too small.

    It tends to 1 if the covariate model is right.
    """
    try:
        ratio = np.linalg.solve(imputed, jacobian)
        if (2 * ratio.diagonal() - abs(ratio).sum(axis=1)).min() >= LEAST_CURVATURE:  # Gershgorin's bound
            return None
        least = float(np.linalg.eigvals(ratio).real.min())
    except np.linalg.LinAlgError:
        return None
    return least if least < LEAST_CURVATURE else None


def warn_if_unstable(
    jacobian: Covariance, imputed: Covariance, effective_rows: float, stabilised: bool, can_stabilise: bool
) -> None:
    count = len(jacobian)
    if (least := _too_little_curvature(jacobian, imputed)) is not None:
        cause = f"its Jacobian is nearly singular, at {least:.2g} times IMP's in one direction"
    elif effective_rows < FEWEST_ROWS * count and not stabilised:
        cause = f"after weighting, the source counts as {effective_rows:,.0f} rows, for {count} coefficients"
    else:
        return
    remedy = f"Pass {spelt('stabilise', True)}, or use" if can_stabilise and not stabilised else "Use"
    warn(
        Kind.UNSTABLE,
        f"DR is unstable here: {cause}. Its estimates and errors can be far off. {remedy} fewer terms, or "
        f"{spelt('method', 'imp')}, which rests on the covariate model.",
    )
