"""Runs bootstrap replicates in chunks: on this machine's cores and devices, or on an executor."""

import dataclasses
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
from drtl_jax.speed import compiler, notice, parallel, plan
from drtl_jax.speed.compiler import Call, Effort
from drtl_jax.speed.memory import InMemory
from drtl_jax.speed.padding import Padded, capacity_for
from drtl_jax.speed.plan import Chunks, Device

MEMORY = 1000  # megabytes
_LOST_PER_FLOAT = 2e-8  # seconds for each float of each row of each replicate, in quickly compiled code


class _Job(NamedTuple):
    task: Task
    samples: Pair[InMemory]
    device: Device
    chunks: Chunks
    replicates: int


def refits(
    task: Task, samples: Pair[InMemory], count: int, memory: float, executor: Any, progress: bool | None
) -> np.ndarray:
    """(replicates, coefficients), NaN where a replicate failed. `memory` is in megabytes."""
    workers = None if executor is None else parallel.Workers(executor)
    job = _planned(task, samples, count, memory, workers)
    with parallel.compiled_in_float64(), parallel.progress_bar(count, "replicates", progress) as bar:
        if workers is None:
            return _run(job, range(count), bar.update)
        unpacked = Pair(*map(dataclasses.replace, samples))  # without their padded copies
        job = job._replace(task=jax.device_get(task), samples=unpacked)
        return np.concatenate(workers.map(_run, job, parallel.split(range(count), job.chunks.batch), bar.update))


def anticipate(task: Task, samples: Pair[InMemory], count: int) -> None:
    """Begin to compile what `refits` will need, so that other work can go on meanwhile."""
    if len(parallel.devices()) == 1:
        job = _planned(task, samples, count, MEMORY, None)
        compiler.start(*_call_and_effort(job, _tables(job), np.arange(job.chunks.lanes), counts=False))


def _planned(task: Task, samples: Pair[InMemory], count: int, memory: float, workers: parallel.Workers | None) -> _Job:
    # It is the workers' device that matters, and their executor provides the parallelism.
    device = workers.ask(plan.this_device) if workers else plan.this_device()
    cores = 1 if workers else parallel.cores()
    rows = sum(capacity_for(len(sample)) for sample in samples) + plan.rows_worth_of_tables(task.problem)
    widest = max(leaf.size for leaf in jax.tree.leaves(task.start))
    chunks = plan.chunks(count, rows, plan.floats_per_row(task), widest, memory, device, cores, bool(workers))
    return _Job(task, samples, device, chunks, count)


def _tables(job: _Job) -> Pair[Padded]:
    floats = plan.floats_per_row(job.task)
    in_blocks = (plan.in_blocks(sample.tables.exact, floats, job.device) for sample in job.samples)
    return Pair(*(table.in_blocks_of(job.chunks.block) for table in in_blocks))


def _run(job: _Job, indices: range, done: Callable[[int], Any] = lambda count: None) -> np.ndarray:
    tables = _tables(job)
    devices = parallel.devices()
    offsets = np.arange(job.chunks.lanes * len(devices))
    program = (
        _on_one_device(job, tables, offsets, len(indices)) if len(devices) == 1 else _sharded(job.task, tables, offsets)
    )

    def chunk(batch: range) -> Array:
        return program(batch.start + offsets).block_until_ready()

    with ThreadPoolExecutor(job.chunks.threads) as pool:
        found = parallel.gather(pool, chunk, parallel.split(indices, len(offsets)), done)
    return np.concatenate(jax.device_get(found))[: len(indices)]


def _call_and_effort(job: _Job, tables: Pair[Padded], offsets: np.ndarray, counts: bool) -> tuple[Call, Effort]:
    call = Call.of(bootstrap.replicates, job.task, tables, offsets)
    each = _LOST_PER_FLOAT * sum(map(len, job.samples)) * (plan.floats_per_row(job.task) + len(job.task.start.beta))
    return call, compiler.effort_for(call, each * job.replicates, counts)


def _on_one_device(job: _Job, tables: Pair[Padded], offsets: np.ndarray, count: int) -> Callable[[Array], jax.Array]:
    # A worker sees one batch at a time, and should choose as it would for all of them.
    call, effort = _call_and_effort(job, tables, offsets, counts=count == job.replicates)
    program = compiler.program_for(call, effort)
    fixed = jax.device_put(call.leaves[:-1], parallel.devices()[0])  # the fit may have left its tables on another
    return lambda indices: program(*fixed, indices)


def _sharded(task: Task, tables: Pair[Padded], offsets: np.ndarray) -> Callable[[Array], jax.Array]:
    mesh = Mesh(np.array(parallel.devices()), ("replicates",))
    task, tables = jax.device_put((task, tables), NamedSharding(mesh, PartitionSpec()))
    with notice.compiling():
        return functools.partial(_over_mesh(mesh).lower(task, tables, offsets).compile(), task, tables)


@functools.cache
def _over_mesh(mesh: Mesh) -> Any:
    # Unlike automatic sharding, this lets each device's loops end on their own.
    whole = PartitionSpec()
    split = PartitionSpec(*mesh.axis_names)
    return jax.jit(
        jax.shard_map(bootstrap.replicates, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
    )
