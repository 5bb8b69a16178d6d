"""Runs bootstrap replicates in chunks: on this machine's cores and devices, or on an executor."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from drtl_jax.core import bootstrap
from drtl_jax.core.bootstrap import Task
from drtl_jax.core.types import Array, Pair
from drtl_jax.errors import DataError
from drtl_jax.speed import parallel, plan
from drtl_jax.speed.memory import InMemory
from drtl_jax.speed.padding import Padded

MEMORY = 1000  # megabytes
_CPU_LANES, _ACCELERATOR_LANES = 32, 1024
_CPU_BLOCK = 256  # rows; a chunk's share of a block then stays in the cache
_CPU_ROWS_PER_CHUNK = 1 << 21  # keeps the wait after Ctrl-C to about a second


class _Job(NamedTuple):
    task: Task
    tables: Pair[Padded]
    memory: float


def refits(
    task: Task, samples: Pair[InMemory], count: int, memory: float, executor: Any, progress: bool | None
) -> np.ndarray:
    """(replicates, coefficients), NaN where a replicate failed. `memory` is in megabytes."""
    with jax.enable_x64(True), parallel.progress_bar(count, "replicates", progress) as bar:
        job = _Job(task, Pair(samples.source.table, samples.target.table), memory)
        if executor is None:
            return _run(job, range(count), parallel.cores(), bar.update)
        return np.concatenate(parallel.distribute(executor, _run_batch, job, count, _CPU_LANES, bar.update))


def _run_batch(job: _Job, indices: range) -> np.ndarray:
    return _run(job, indices, 1, lambda count: None)  # the executor provides the parallelism


@functools.cache
def chunk_program(mesh: Mesh | None) -> Any:
    if mesh is None:
        return jax.jit(bootstrap.replicates)
    # Unlike automatic sharding, this lets each device's loops end on their own.
    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    return jax.jit(
        jax.shard_map(bootstrap.replicates, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
    )


def _run(job: _Job, indices: range, cores: int, done: Callable[[int], Any]) -> np.ndarray:
    devices, floats = jax.local_devices(), plan.floats_per_row(job.task)
    on_cpu = devices[0].platform == "cpu"
    tables = Pair(*(plan.in_blocks(t.in_blocks_of(_CPU_BLOCK) if on_cpu else t, floats) for t in job.tables))
    # A chunk's kernels are too small for XLA to spread over cores, so chunks run side by side.
    threads = max(1, cores // len(devices)) if on_cpu else 1
    lanes, threads = _fit_to_memory(job._replace(tables=tables), floats, threads, on_cpu)
    mesh = Mesh(np.array(devices), ("replicates",)) if len(devices) > 1 else None
    task, tables = jax.device_put((job.task, tables), NamedSharding(mesh, PartitionSpec()) if mesh else None)
    offsets = np.arange(lanes * len(devices))
    program = chunk_program(mesh).lower(task, tables, offsets).compile()

    def chunk(batch: range) -> Array:
        with jax.enable_x64(True):
            return program(task, tables, batch.start + offsets).block_until_ready()

    with ThreadPoolExecutor(threads) as pool:
        chunks = parallel.gather(pool, chunk, parallel.split(indices, len(offsets)), done)
    return np.concatenate(jax.device_get(chunks))[: len(indices)]


def _fit_to_memory(job: _Job, floats: int, threads: int, on_cpu: bool) -> tuple[int, int]:
    """Replicates per chunk, and chunks at a time."""
    rows, block = sum(table.capacity for table in job.tables), job.tables.source.block
    widest = max(leaf.size for leaf in jax.tree.leaves(job.task.start))
    megabytes = 8 * (3 * rows + 4 * block * (floats + widest) + 8 * widest**2) / 1e6
    if not job.memory >= megabytes:
        raise DataError(
            f"One replicate needs about {megabytes:,.1f} MB, and the budget is memory={job.memory}. Raise it, or use "
            "weights='multiplier', which refits nothing."
        )
    room = int(min(job.memory / megabytes, 1 << 20))
    threads = min(threads, room)
    wanted = _ACCELERATOR_LANES
    if on_cpu:
        wanted = min(_CPU_LANES, plan.lanes_in_cache(job.tables.source, floats), max(1, _CPU_ROWS_PER_CHUNK // rows))
    return 1 << min(wanted, room // threads).bit_length() - 1, threads
