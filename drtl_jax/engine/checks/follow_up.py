"""What goes wrong with a Cox fit late in follow-up, and the horizon that avoids it."""

import numpy as np

from drtl_jax.core import risk_sets
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.sample import Sample
from drtl_jax.core.types import Pair
from drtl_jax.data.study.follow_up import FollowUp
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.errors import ConvergenceError
from drtl_jax.speed import programs

_NEARLY_NONE, _ENOUGH = 0.05, 0.5  # of IMP's risk-set sum


def outlasted(follow_up: FollowUp, samples: StudyRows) -> list[str]:
    """A message, if it is called for. By chance, about 1 / n of the target lies beyond the source's last time."""
    source, target = follow_up.exits(samples)
    beyond = np.count_nonzero(target > source.max())
    if beyond < max(5, 8 * len(target) / len(source)):
        return []
    return [
        f"The target's follow-up outlasts the source's: {beyond:,} rows go beyond {source.max():g}, up to "
        f"{target.max():g}. The fit can only extrapolate there. Pass horizon={source.max():g}, or less."
    ]


def check_risk_sets(problem: Problem, samples: Pair[Sample], follow_up: FollowUp, points: list[Params]) -> None:
    """Refuse DR if one of its risk-set sums has vanished at any of these parameters."""
    unsolved = risk_sets.using(problem, None)
    found = [programs.run(risk_sets.shares_of_imputed, unsolved, samples, params, share=True) for params in points]
    times = follow_up.times[risk_sets.counted_slots(problem).time]
    shares = np.min([np.ones(len(times)), *(each.values for each in found)], axis=0)
    if (shares < _NEARLY_NONE).any():
        raise ConvergenceError(
            f"DR's risk-set sum falls to zero or below at time {times[shares < _NEARLY_NONE].min():g}: so few rows "
            "are at risk that the source's correction outweighs the target. Censor both samples before then, as with "
            f"horizon={_just_below(times[shares < _ENOUGH].min()):g}, or use method='imp'."
        )


def _just_below(time: float) -> float:
    """To two digits."""
    unit = 10.0 ** (np.floor(np.log10(time)) - 1) if time > 0 else 0.0
    return float((np.ceil(time / unit) - 1) * unit) if unit else 0.0
