"""A sample whose rows are in this process's memory. Besides sums, it can give a value for each row."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from drtl_jax.core.sample import Block
from drtl_jax.core.types import Array
from drtl_jax.speed import padding, plan
from drtl_jax.speed.padding import Padded

T = TypeVar("T")

_sum, _collect = jax.jit(Padded.sum), jax.jit(Padded.collect)


@dataclasses.dataclass(frozen=True, eq=False)
class InMemory:
    columns: Sequence[Array]
    x: Sequence[Array]  # none in the target
    weights: np.ndarray  # on any scale
    clusters: np.ndarray | None = None  # each row's, numbered from zero

    def __len__(self) -> int:
        return len(self.weights)

    @functools.cached_property
    def table(self) -> Padded:
        return padding.pack(self.columns, self.x, self.weights)

    def sum(self, summand: Callable[[Block], T]) -> T:
        with jax.enable_x64(True):
            total: T = jax.device_get(_sum(plan.in_blocks(self.table, plan.floats_per_row(summand)), summand))
        return total

    def collect(self, per_row: Callable[[Block], Array], floats: int | None = None) -> np.ndarray:
        """The values of `per_row`, with the rows along the last axis."""
        with jax.enable_x64(True):
            values = _collect(plan.in_blocks(self.table, floats or plan.floats_per_row(per_row)), per_row)
        return np.asarray(values)[..., : len(self)]

    def sum_by_cluster(self, per_row: Callable[[Block], Array]) -> np.ndarray:
        clusters = np.arange(len(self)) if self.clusters is None else self.clusters
        return (
            np.array([np.bincount(clusters, line) for line in self.collect(per_row) * self.weights])
            / self.weights.sum()
        )
