"""Ordinary regressions on one sample with X filled in, in an analysis's own encoding."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from drtl_jax.core import rows
from drtl_jax.core.design import Design
from drtl_jax.core.models import Ratio
from drtl_jax.core.tree import Array, pytree
from drtl_jax.engine.analysis import Analysis
from drtl_jax.nuisance.binding import BoundRatio


@pytree
class _One:
    def ratio(self, params: Array, features: Array) -> Array:
        return jnp.ones(())

    source_loss = target_loss = ratio


def complete_data(analysis: Analysis, side: str, x: Array) -> Analysis:
    """An analysis whose IW fit is the regression within the "source" or "target", given its x of (p, rows)."""
    own, sampling = getattr(analysis.samples, side), analysis.sampling[side == "target"]
    sample = rows.pack([getattr(column, side) for column in analysis.table.columns], x, own.weights)
    unit = BoundRatio(Ratio(_One(), Design(np.zeros(0), np.zeros(0), ()), np.zeros(0)), "none", [])
    return analysis.reweighted(
        unit,
        samples=dataclasses.replace(analysis.samples, source=own),
        source=sample,
        sampling=(sampling, analysis.sampling[1]),
    )
