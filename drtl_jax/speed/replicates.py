"""Runs bootstrap replicates in chunks: on this machine's cores and devices, or on an executor."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from drtl_jax.core import bootstrap
from drtl_jax.core.bootstrap import Task
from drtl_jax.core.equations import Problem
from drtl_jax.core.types import Array, Pair
from drtl_jax.speed import compiler, notice, parallel, plan, tiers
from drtl_jax.speed.compiler import Call, Effort
from drtl_jax.speed.memory import InMemory
from drtl_jax.speed.padding import Padded, Read, capacity_for
from drtl_jax.speed.plan import Chunks, Device
from drtl_jax.speed.widths import Widened

MEMORY = 1000  # megabytes
_LOST_PER_FLOAT = 1e-8  # seconds for each float of each row of each replicate, in padded and quickly compiled code


class _Job(NamedTuple):
    task: Task
    samples: Pair[InMemory]
    reads: tuple[Read, ...] | None  # the columns of a task that is padded, so that formulas share its program
    estimates: np.ndarray | slice  # those of its results that are no padding
    effort: Effort
    device: Device
    chunks: Chunks


def refits(
    task: Task, samples: Pair[InMemory], count: int, memory: float, executor: Any, progress: bool | None
) -> np.ndarray:
    """(replicates, coefficients), NaN where a replicate failed. `memory` is in megabytes."""
    workers = None if executor is None else parallel.Workers(executor)
    job = _planned(task, samples, count, memory, workers, counts=True)
    with parallel.compiled_in_float64(), parallel.progress_bar(count, "replicates", progress) as bar:
        if workers is None:
            return _run(job, range(count), bar.update)
        unpacked = Pair(*map(dataclasses.replace, samples))  # without their padded copies
        job = job._replace(task=jax.device_get(job.task), samples=unpacked)
        return np.concatenate(workers.map(_run, job, parallel.split(range(count), job.chunks.batch), bar.update))


def anticipate(task: Task, samples: Pair[InMemory], count: int) -> None:
    """Begin to compile what `refits` will need, so that other work can go on meanwhile."""
    if len(parallel.devices()) == 1:
        job = _planned(task, samples, count, MEMORY, None, counts=False)
        compiler.start(Call.of(bootstrap.replicates, job.task, _tables(job), np.arange(job.chunks.lanes)), job.effort)


def _planned(
    task: Task, samples: Pair[InMemory], count: int, memory: float, workers: parallel.Workers | None, counts: bool
) -> _Job:
    # It is the workers' device that matters, and their executor provides the parallelism.
    device = workers.ask(plan.this_device) if workers else plan.this_device()
    exact = Call.of(bootstrap.replicates, task, [sample.tables.exact for sample in samples])
    lost = _LOST_PER_FLOAT * count * sum(map(len, samples)) * (plan.floats_per_row(task) + len(task.start.beta))
    reads = None
    estimates: np.ndarray | slice = slice(None)
    effort = compiler.effort_for(exact, lost, counts) if tiers.can_share(sum(map(len, samples))) else Effort.OPTIMISED
    if effort is not Effort.OPTIMISED:
        widened = Widened(task.problem, task.quantity.score if task.quantity else None, lean=device.is_cpu)
        task = _padded(task, widened)
        reads = widened.reads
        estimates = estimates if task.quantity else widened.places.real

    cores = 1 if workers else parallel.cores()
    rows = sum(capacity_for(len(sample)) for sample in samples) + plan.rows_worth_of_tables(task.problem)
    widest = max(leaf.size for leaf in jax.tree.leaves(task.start))
    chunks = plan.chunks(count, rows, plan.floats_per_row(task), widest, memory, device, cores, bool(workers))
    return _Job(task, samples, reads, estimates, effort, device, chunks)


def _padded(task: Task, widened: Widened) -> Task:
    problem = cast(Problem, widened.subject)
    quantity = None
    if task.quantity and widened.derived:
        quantity = dataclasses.replace(
            problem, score=widened.derived, rule=task.quantity.rule, method=task.quantity.method
        )
    influence = jax.tree.map(widened.places.rows, task.influence)
    return Task(problem, task.schemes, widened.pad(task.start), task.seed, influence, quantity, widened.held)


def _tables(job: _Job) -> Pair[Padded]:
    floats = plan.floats_per_row(job.task)
    whole = [sample.tables.exact if job.reads is None else sample.tables.arranged(job.reads) for sample in job.samples]
    return Pair(*(plan.in_blocks(table, floats, job.device).in_blocks_of(job.chunks.block) for table in whole))


def _run(job: _Job, indices: range, done: Callable[[int], Any] = lambda count: None) -> np.ndarray:
    found = _in_chunks(job, np.array(indices), done)
    # The one-step estimate can lie where the equations are undefined, so a failure is tried again from the fit's own.
    if len(failed := np.flatnonzero(np.isnan(found).any(axis=1))):
        task = job.task._replace(influence=jax.tree.map(np.zeros_like, job.task.influence))
        found[failed] = _in_chunks(job._replace(task=task), indices.start + failed, lambda count: None)
    return found


def _in_chunks(job: _Job, indices: np.ndarray, done: Callable[[int], Any]) -> np.ndarray:
    tables = _tables(job)
    devices = parallel.devices()
    lanes = np.arange(job.chunks.lanes * len(devices))
    program = _on_one_device(job, tables, lanes) if len(devices) == 1 else _sharded(job.task, tables, lanes)

    def chunk(batch: range) -> Array:
        return program(np.resize(indices[batch.start : batch.stop], len(lanes))).block_until_ready()

    with ThreadPoolExecutor(job.chunks.threads) as pool:
        found = parallel.gather(pool, chunk, parallel.split(range(len(indices)), len(lanes)), done)
    return np.concatenate(jax.device_get(found))[: len(indices), job.estimates]


def _on_one_device(job: _Job, tables: Pair[Padded], lanes: np.ndarray) -> Callable[[Array], jax.Array]:
    call = Call.of(bootstrap.replicates, job.task, tables, lanes)
    program = compiler.program_for(call, job.effort)
    fixed = jax.device_put(call.leaves[:-1], parallel.devices()[0])  # the fit may have left its tables on another
    return lambda indices: program(*fixed, indices)


def _sharded(task: Task, tables: Pair[Padded], lanes: np.ndarray) -> Callable[[Array], jax.Array]:
    mesh = Mesh(np.array(parallel.devices()), ("replicates",))
    task, tables = jax.device_put((task, tables), NamedSharding(mesh, PartitionSpec()))
    with notice.compiling():
        return functools.partial(_over_mesh(mesh).lower(task, tables, lanes).compile(), task, tables)


@functools.cache
def _over_mesh(mesh: Mesh) -> Any:
    # Unlike automatic sharding, this lets each device's loops end on their own.
    whole = PartitionSpec()
    split = PartitionSpec(*mesh.axis_names)
    return jax.jit(
        jax.shard_map(bootstrap.replicates, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
    )
