"""How well the source covers the target."""

from typing import NamedTuple

import numpy as np

from drtl_jax.data.columns import frames
from drtl_jax.data.study.samples import StudyRows, Totals
from drtl_jax.engine.outcomes.outcome import Outcome
from drtl_jax.engine.stages.reading import Study
from drtl_jax.errors import Kind, warn

_REMEDY = "Restrict the target to the range that the source covers."


class Coverage(NamedTuple):
    variable: str
    source_min: float
    source_max: float
    rows_below: int
    rows_above: int
    share_outside: float  # of the target's weight


def coverage(samples: StudyRows) -> list[Coverage]:
    """For each numeric variable that both samples have, the target's rows beyond the source's range."""
    found = []
    weights = samples.target.weights
    for name, values in samples.target.columns.items():
        if not frames.is_text(values) and name not in samples.filled:
            low, high = samples.source.columns[name].min(), samples.source.columns[name].max()
            outside = np.flatnonzero((values < low) | (values > high))
            below = int(np.count_nonzero(values[outside] < low))
            share = weights[outside].sum() / weights.sum() if len(outside) else 0.0
            found.append(Coverage(name, float(low), float(high), below, len(outside) - below, float(share)))
    return found


def uncovered(study: Study) -> list[str]:
    """A message for each variable with a material share outside.

    Two samples of one distribution leave about 2 / n outside by chance, so small sources get more room.
    """
    each = study.rows.each_source
    seen_in = "In the pilot: " if study.rows.is_pilot else ""
    return [
        seen_in + source.prefix + message for source in each for message in _uncovered(source.samples, study.outcome)
    ]


def _uncovered(samples: StudyRows, outcome: Outcome) -> list[str]:
    material = min(max(20 / len(samples.source), 0.05), 0.5)
    messages = outcome.beyond_the_source(samples)
    for name, low, high, below, above, share in coverage(samples):
        if share > material and below + above >= 5 and name not in (*outcome.time_columns, "last_time"):
            sides = [(below, f"below its lowest value, {low:g}"), (above, f"above its highest value, {high:g}")]
            where = ", and ".join(f"{count:,} rows lie {side}" for count, side in sides if count)
            messages.append(
                f"For '{name}', {share:.0%} of the target is outside the source's range: {where}. The method "
                f"assumes overlap, and can only extrapolate to them. {_REMEDY}"
            )
    return messages


def warn_of_few_effective_rows(source: Totals, size: float) -> None:
    if size < 0.1 * source.effective:
        warn(
            Kind.OVERLAP,
            f"The samples overlap poorly: after weighting, the source's {source.used:,} rows have an effective "
            f"sample size of {size:,.1f}. Estimates rest on a few rows, and intervals may be too narrow. {_REMEDY}",
        )
