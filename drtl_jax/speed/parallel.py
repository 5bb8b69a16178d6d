"""Batches of work on an executor, with a progress bar and a prompt Ctrl-C."""

import concurrent.futures
import functools
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import jax

from drtl_jax.errors import DataError

T = TypeVar("T")
PROGRESS_DELAY = 2.0  # seconds
_MOST_BATCHES = 64


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split(indices: range, size: int) -> list[range]:
    return [indices[at : at + size] for at in range(0, len(indices), size)]


def progress_bar(total: int, unit: str, progress: bool | None) -> Any:
    from tqdm import tqdm

    shown = sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
    return tqdm(total=total, unit=f" {unit}", delay=PROGRESS_DELAY, leave=False, disable=not shown)


def gather(
    executor: Executor, work: Callable[[range], T], batches: Sequence[range], done: Callable[[int], Any]
) -> list[T]:
    """Each batch's result, in order. An error or an interrupt cancels what has not started."""
    futures = {}
    try:
        for batch in batches:
            futures[executor.submit(work, batch)] = batch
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


def distribute(
    executor: Any, work: Callable[[Any, range], T], payload: Any, count: int, step: int, done: Callable[[int], Any]
) -> list[T]:
    """Run `work(payload, batch)` on the user's executor, over batches of `range(count)` in multiples of `step`."""
    import cloudpickle  # unlike pickle, it carries lambdas and a notebook's functions

    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if not isinstance(executor, Executor):
        raise DataError(f"executor= must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise DataError(
            "A process forked after JAX has started can hang. Make the pool with "
            "mp_context=multiprocessing.get_context('spawn')."
        )
    packed = cloudpickle.dumps(jax.device_get(payload))
    batches = split(range(count), step * -(-count // (step * _MOST_BATCHES)))
    return gather(executor, functools.partial(_on_worker, work, packed), batches, done)


def _on_worker(work: Callable[[Any, range], T], packed: bytes, batch: range) -> T:
    with jax.enable_x64(True):  # it is thread-local
        return work(_unpack(packed), batch)


# Unpacked afresh, a user's function would be a new object, and compile again for every batch.
_unpack = functools.lru_cache(maxsize=1)(pickle.loads)
