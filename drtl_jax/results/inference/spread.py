"""Whether a bootstrap and the sandwich agree on the standard errors, and which to trust if not."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from drtl_jax.errors import listed

FACTOR = 1.5
# With fewer replicates, chance alone could reach that factor. With 100, a standard error is known to about 7%.
LEAST_REPLICATES = 100


def disagreement(names: Sequence[str], draws: np.ndarray, sandwich: np.ndarray) -> str | None:
    """The text of a warning, or None if the two agree. `draws` holds only the replicates that succeeded."""
    if len(draws) < LEAST_REPLICATES:
        return None
    # The width of the 95% percentile interval, as the standard error that a normal would have.
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = draws.std(axis=0, ddof=1) / sandwich
        central = (high - low) / (2 * special.ndtri(0.975)) / sandwich
    wild = (ratio > FACTOR) & (central <= FACTOR) & (central >= 1 / FACTOR)
    findings = [
        (
            wild,
            "A few wild replicates inflate it, and the central 95% of the draws agrees with the sandwich: use "
            "percentile intervals, and not the bootstrap's standard errors or p-values.",
        ),
        (
            (ratio > FACTOR) & ~wild,
            "Wild replicates alone do not explain that: trust the wider, which is the bootstrap, and prefer its "
            "percentile intervals.",
        ),
        (ratio < 1 / FACTOR, "Trust the wider, which is the sandwich."),
    ]
    sentences = [
        f"For {listed(np.array(names)[chosen], 20)}, the bootstrap's is {_range(ratio[chosen])} times the "
        f"sandwich's. {advice}"
        for chosen, advice in findings
        if chosen.any()
    ]
    if not sentences:
        return None
    return " ".join(["The bootstrap and the sandwich disagree on the standard errors.", *sentences])


def _range(ratios: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{ratio:.3g}" for ratio in (ratios.min(), ratios.max())))
