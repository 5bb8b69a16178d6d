"""Runs a function on each partition of a Dask frame where it lies: on the current client, or else on local threads."""

import functools
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from drtl_jax.core.sample import Block
from drtl_jax.core.types import Array, Count
from drtl_jax.speed import compiler, parallel, plan
from drtl_jax.speed.compiler import Call, Effort
from drtl_jax.speed.padding import Padded, capacity_for, pack

T = TypeVar("T")
CHUNK = 1 << 17  # rows that are encoded and summed at a time
_WORTH_OPTIMISING = 1 << 21  # rows in all


class Partitions:
    """A Dask frame, with a count of the passes over it and of the bytes that go to and from the workers."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame.optimize()  # once, because optimising may merge partitions
        self.count = self._frame.npartitions
        self.passes = 0
        self.bytes_moved = 0

    def map(self, work: Callable[[int, pd.DataFrame], T]) -> list[T]:
        """`work(number, rows)` for each partition, in order. Dask repeats what a lost worker had done."""
        import cloudpickle

        packed = cloudpickle.dumps(work)
        settings = pickle.dumps(parallel.Settings.of_this_thread())
        self.passes += 1
        # The work joins the reading as one step, so that no partition is moved or kept.
        answers = self._frame.map_partitions(_answer, packed, settings, meta=("answer", object), enforce_metadata=False)
        with parallel.progress_bar(self.count, f"partitions, pass {self.passes}", None) as bar:
            found = [answer.iloc[0] for answer in _computed(answers.to_delayed(), bar.update)]
        self.bytes_moved += (len(packed) + len(settings)) * self.count + sum(map(len, found))
        return [pickle.loads(answer) for answer in found]


def _answer(rows: pd.DataFrame, packed: bytes, settings: bytes, partition_info: Any = None) -> pd.Series:
    def answer() -> bytes:
        work = pickle.loads(packed)
        return pickle.dumps(work(partition_info["number"], rows))

    return pd.Series([pickle.loads(settings).run(answer)], dtype=object)


def _computed(tasks: Sequence[Any], done: Callable[[int], Any]) -> Sequence[Any]:
    import dask
    from dask.callbacks import Callback

    try:
        client = sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        with Callback(posttask=lambda *_: done(1)):
            return dask.compute(*tasks)
    futures = client.compute(list(tasks))
    try:
        for _ in sys.modules["distributed"].as_completed(futures, with_results=True):
            done(1)
        return client.gather(futures)
    finally:
        client.cancel(futures)


@functools.lru_cache(maxsize=64)
def _pickled(structure: Any) -> bytes:
    import cloudpickle  # unlike pickle, it carries lambdas and a notebook's functions

    return cloudpickle.dumps(jax.tree.unflatten(structure, range(structure.num_leaves)))


@functools.lru_cache(maxsize=64)
def _structure(pickled: bytes) -> Any:
    # Unpickled afresh, a user's function would be a new object, and compile again for every partition.
    return jax.tree.structure(pickle.loads(pickled))


class Summand(NamedTuple):
    """A function of a block on its way to the workers. All chunks have one capacity, so each compiles it once."""

    structure: bytes
    leaves: list[np.ndarray]
    total_weight: float
    capacity: int
    effort: Effort

    @classmethod
    def of(cls, summand: Callable[[Block], Any], sizes: Sequence[int], total_weight: float) -> "Summand":
        leaves, structure = jax.tree.flatten(summand)
        effort = Effort.OPTIMISED if sum(sizes) > _WORTH_OPTIMISING else Effort.VECTORISED
        capacity = capacity_for(min(max(sizes), CHUNK))
        return cls(_pickled(structure), list(map(np.asarray, leaves)), total_weight, capacity, effort)

    def over(self, columns: Sequence[Array], x: Sequence[Array], weights: np.ndarray, first: int) -> Any:
        """Its sum over a chunk that begins at row `first` of the sample."""
        summand = jax.tree.unflatten(_structure(self.structure), self.leaves)
        table = pack(columns, x, weights, self.total_weight, self.capacity)
        table = plan.in_blocks(table, plan.floats_per_row(summand), plan.this_device())
        return jax.device_get(compiler.run(Call.of(_sum_from, summand, table, np.int64(first)), self.effort))


def _sum_from(summand: Callable[[Block], T], table: Padded, first: Count) -> T:
    return table.sum(lambda block: summand(block._replace(first=first + block.first)))
