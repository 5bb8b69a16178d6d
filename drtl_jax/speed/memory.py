"""A sample whose rows are in this process's memory. Besides sums, it can give a value for each row."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from drtl_jax.core.derived import JointInfluence
from drtl_jax.core.models import Ratio, Ratios
from drtl_jax.core.sample import Block
from drtl_jax.core.types import Array, Eta
from drtl_jax.speed import parallel, tiers
from drtl_jax.speed.padding import Padded, Tables
from drtl_jax.speed.tiers import Work

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class InMemory:
    columns: Sequence[Array]
    x: Sequence[Array]  # none in the target
    weights: np.ndarray  # on any scale
    clusters: np.ndarray | None = None  # each row's cluster, numbered from zero

    def __len__(self) -> int:
        return len(self.weights)

    def __reduce__(self) -> tuple[Any, ...]:
        # Without `tables`, which belong to this process's device and are soon made again.
        return InMemory, (self.columns, self.x, self.weights, self.clusters)

    @functools.cached_property
    def tables(self) -> Tables:
        return Tables(self.columns, self.x, self.weights)

    def sum(self, summand: Callable[[Block], T]) -> T:
        work = Work(_sum, summand, [self.tables], share=False)
        with jax.disable_jit(False):  # the caller has turned jit off, as it runs in Python
            parts = tiers.run_in_parts(work) if tiers.repays_parts(work.samples) else [tiers.run(work)]
        total: T = jax.tree.map(lambda *sums: np.sum(sums, axis=0), *parts)
        return total

    def collect(self, per_row: Callable[[Block], Any], floats: int | None = None) -> Any:
        """The values of `per_row`, with the rows along the last axis."""
        if isinstance(per_row, JointInfluence):  # each part has a program that other quantities share
            return per_row.joined(parallel.on_threads(self.collect, per_row.parts))
        return jax.tree.map(lambda values: values[..., : len(self)], tiers.run(self._collecting(per_row, floats)))

    def anticipate(self, per_row: Callable[[Block], Any]) -> None:
        """Begin to compile what `collect` will need."""
        tiers.start(self._collecting(per_row, None))

    def _collecting(self, per_row: Any, floats: int | None) -> Work:
        """Formulas share the program if `per_row` is a dataclass of a problem, and arguments that go with one."""
        if not hasattr(per_row, "problem"):
            return Work(_collect, per_row, [self.tables], share=False, floats=floats)
        problem, *rest = (getattr(per_row, field.name) for field in dataclasses.fields(per_row))
        return Work(_collect_for, problem, [self.tables], (Partial(type(per_row)), *rest), floats=floats, once=True)

    def ratios(self, ratio: Ratio | Ratios, eta: Eta) -> np.ndarray:
        return np.asarray(tiers.run(Work(_ratios, ratio, [self.tables], (eta,))))[: len(self)]

    def sum_by_cluster(self, per_row: Callable[[Block], Array]) -> np.ndarray:
        clusters = np.arange(len(self)) if self.clusters is None else self.clusters
        shares = self.collect(per_row) * (self.weights / self.weights.sum())
        return np.array([np.bincount(clusters, values) for values in shares])


def _sum(summand: Callable[[Block], T], table: Padded) -> T:
    return table.sum(summand)


def _collect(per_row: Callable[[Block], Array], table: Padded) -> Array:
    return table.collect(per_row)


def _collect_for(problem: Any, table: Padded, kind: Callable[..., Any], *rest: Any) -> Any:
    return table.collect(kind(problem, *rest))


def _ratios(ratio: Ratio | Ratios, table: Padded, eta: Eta) -> Array:
    return table.collect(Partial(type(ratio).__call__, ratio, eta))
