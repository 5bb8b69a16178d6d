"""Batches of work on an executor, with a progress bar and a prompt Ctrl-C."""

import concurrent.futures
import functools
import os
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import jax

from drtl_jax.errors import DataError
from drtl_jax.speed import notice

T = TypeVar("T")
PROGRESS_DELAY = 2.0  # seconds
_MOST_THREADS = 4


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split(indices: range, size: int) -> list[range]:
    return [indices[at : at + size] for at in range(0, len(indices), size)]


def progress_bar(total: int, unit: str, progress: bool | None) -> Any:
    from tqdm import tqdm

    shown = notice.someone_is_watching() if progress is None else progress
    return tqdm(total=total, unit=f" {unit}", delay=PROGRESS_DELAY, leave=False, disable=not shown)


def gather(
    executor: Executor, work: Callable[..., T], batches: Sequence[range], done: Callable[[int], Any], *first: Any
) -> list[T]:
    """`work(*first, batch)` for each batch, in order. An error or an interrupt cancels what has not started."""
    futures = {}
    try:
        for batch in batches:
            futures[executor.submit(work, *first, batch)] = batch
        pending = set(futures)
        while pending:
            # Without a timeout, some systems deliver no Ctrl-C during the wait.
            finished, pending = concurrent.futures.wait(pending, 0.2, concurrent.futures.FIRST_COMPLETED)
            for future in finished:
                future.result()
                done(len(futures[future]))
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def on_threads(work: Callable[[Any], T], items: Any) -> list[T]:
    """`work(item)` for each item, in order. It is for compiled work, which does not hold Python's lock."""

    def one(batch: range) -> T:
        with jax.enable_x64(True):  # it is thread-local
            return work(items[batch.start])

    with concurrent.futures.ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        return gather(pool, one, split(range(len(items)), 1), lambda count: None)


class Workers:
    """The user's executor, or Dask client."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        if not isinstance(self._executor, Executor):
            raise DataError(f"executor= must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
        context = getattr(self._executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise DataError(
                "A process forked after JAX has started can hang. Make the pool with "
                "mp_context=multiprocessing.get_context('spawn')."
            )

    def ask(self, question: Callable[[], T]) -> T:
        answer: T = self._executor.submit(question).result()
        return answer

    def map(
        self, work: Callable[[Any, range], T], payload: Any, batches: Sequence[range], done: Callable[[int], Any]
    ) -> list[T]:
        """`work(payload, batch)` for each batch, in order."""
        import cloudpickle  # unlike pickle, it carries lambdas and a notebook's functions

        packed = cloudpickle.dumps(payload)
        if client := getattr(self._executor, "_client", None):
            # Dask sends a task's result once to each worker. Unlike scattered data, it outlives any worker.
            packed = client.submit(bytes, packed, pure=False)
        return gather(self._executor, _on_worker, batches, done, work, packed)


def _on_worker(work: Callable[[Any, range], T], packed: bytes, batch: range) -> T:
    with jax.enable_x64(True):  # it is thread-local
        return work(_unpack(packed), batch)


# Unpacked afresh, a user's function would be a new object, and compile again for every batch.
_unpack = functools.lru_cache(maxsize=1)(pickle.loads)
