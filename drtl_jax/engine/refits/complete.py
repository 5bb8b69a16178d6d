"""Weighted and unweighted regressions on one sample with X filled in, in a study's own encoding."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np

from drtl_jax.core.equations import IW
from drtl_jax.core.types import Pair
from drtl_jax.engine.analysis import Analysis, FittedModels, solve_and_infer
from drtl_jax.engine.stages.nuisances import fit_nuisances
from drtl_jax.engine.stages.prepare import NO_RATIO, Models, Prepared
from drtl_jax.nuisance.binding import BoundRatio

Side = Literal["source", "target"]


def reweighted(prepared: Prepared, ratio: BoundRatio) -> Analysis:
    """IW under another density ratio."""
    prepared = dataclasses.replace(prepared, models=Models(ratio), cross_fit=None)
    return solve_and_infer([FittedModels(prepared, fit_nuisances(prepared))], IW)


def complete_data(prepared: Prepared, side: Side, x: Sequence[np.ndarray]) -> Analysis:
    """The ordinary regression within one sample, given its x. It is IW with that sample as source, and ω = 1."""
    samples = prepared.in_memory("A complete-data fit")
    as_source = dataclasses.replace(getattr(samples, side), x=x)
    sampling = Pair(getattr(prepared.sampling, side), prepared.sampling.target)
    regression = prepared.regression._replace(estimand=prepared.regression.estimand.with_source(side))
    both = Pair(as_source, samples.target)
    return reweighted(dataclasses.replace(prepared, regression=regression, samples=both, sampling=sampling), NO_RATIO)
