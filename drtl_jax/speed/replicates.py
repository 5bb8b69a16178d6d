"""Runs bootstrap replicates in chunks: on this machine's cores and devices, or on an executor."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from drtl_jax.core import bootstrap
from drtl_jax.core.bootstrap import Estimation, Resampled, Resampling, Task
from drtl_jax.core.types import Pair
from drtl_jax.speed import compiler, notice, parallel, plan, tiers
from drtl_jax.speed.compiler import Call, Effort
from drtl_jax.speed.memory import InMemory
from drtl_jax.speed.padding import SMALLEST_CAPACITY, Padded, Read, capacity_for
from drtl_jax.speed.plan import Chunks, Device
from drtl_jax.speed.widths import Widened

Program = Callable[[Any], Any]
MEMORY = 1000  # megabytes
_ALL = slice(None)
_LOST_PER_FLOAT = 1e-8  # seconds for each float of each row of each replicate, in padded and quickly compiled code


class _Form(NamedTuple):
    """A task as it is compiled. If it is padded, each half has its own columns, and only some estimates are real."""

    task: Task
    models_reads: tuple[Read, ...] | None = None
    estimates_reads: tuple[Read, ...] | None = None
    real: np.ndarray | slice = _ALL


class _Half(NamedTuple):
    """One of a replicate's two programs."""

    function: Callable[..., Any]
    task: Any
    reads: tuple[Read, ...] | None  # the columns of a task that is padded, so that formulas share its program
    chunks: Chunks


class _Job(NamedTuple):
    models: _Half
    estimates: _Half
    samples: Pair[InMemory]
    real: np.ndarray | slice  # those of the estimates that are no padding
    effort: Effort
    device: Device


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
        models, estimates = (half._replace(task=jax.device_get(half.task)) for half in (job.models, job.estimates))
        job = job._replace(models=models, estimates=estimates, samples=unpacked)
        return np.concatenate(workers.map(_run, job, parallel.split(range(count), models.chunks.batch), bar.update))


def anticipate(task: Task, samples: Pair[InMemory], count: int) -> None:
    """Begin to compile what `refits` will need, so that other work can go on meanwhile."""
    if len(parallel.devices()) == 1:
        _start(_planned(task, samples, count, MEMORY, None, counts=False))


def _planned(
    task: Task, samples: Pair[InMemory], count: int, memory: float, workers: parallel.Workers | None, counts: bool
) -> _Job:
    # It is the workers' device that matters, and their executor provides the parallelism.
    device = workers.ask(plan.this_device) if workers else plan.this_device()
    size = sum(map(len, samples))
    exact = Call.of(bootstrap.estimate_all, task, [sample.tables.exact for sample in samples])
    lost = _LOST_PER_FLOAT * count * size * (plan.floats_per_row(task.estimation) + len(task.estimation.start.beta))
    effort = compiler.effort_for(exact, lost, counts) if tiers.can_share(size) else Effort.OPTIMISED
    form = _Form(task) if effort is Effort.OPTIMISED else _shared_form(task, lean=device.is_cpu)
    resampling, estimation = form.task

    def chunks(half: Resampling | Estimation, more_rows: int = 0) -> Chunks:
        rows = sum(capacity_for(len(sample)) for sample in samples) + more_rows
        widest = max(leaf.size for leaf in jax.tree.leaves(half.start))
        cores = 1 if workers else parallel.cores()
        return plan.chunks(count, rows, plan.floats_per_row(half), widest, memory, device, cores, bool(workers))

    of_estimates = chunks(estimation, plan.rows_worth_of_tables(estimation.problem))
    of_models = plan.for_the_models(chunks(resampling), of_estimates, device)
    models = _Half(bootstrap.refit_all_models, resampling, form.models_reads, of_models)
    estimates = _Half(bootstrap.estimate_all, estimation, form.estimates_reads, of_estimates)
    return _Job(models, estimates, samples, form.real, effort, device)


def _shared_form(task: Task, lean: bool) -> _Form:
    """Both halves, padded to widths that formulas have in common."""
    resampling, (problem, start, influence, quantity, _) = task
    models = Widened(resampling.models, lean=lean)
    resampling = resampling._replace(models=models.subject, start=models.pad(resampling.start), held=models.held)
    wide = Widened(problem, quantity.score if quantity else None, lean=lean)
    if quantity and wide.derived:
        quantity = dataclasses.replace(wide.subject, score=wide.derived, rule=quantity.rule, method=quantity.method)
    influence = jax.tree.map(wide.places.rows, influence)
    estimation = Estimation(wide.subject, wide.pad(start), influence, quantity, wide.places.spare)
    return _Form(Task(resampling, estimation), models.reads, wide.reads, _ALL if quantity else wide.places.real)


def _tables(job: _Job, half: _Half) -> Pair[Padded]:
    floats = plan.floats_per_row(half.task)
    whole = [
        sample.tables.exact if half.reads is None else sample.tables.arranged(half.reads) for sample in job.samples
    ]
    return Pair(*(plan.in_blocks(table, floats, job.device).in_blocks_of(half.chunks.block) for table in whole))


def _inputs(job: _Job) -> tuple[jax.ShapeDtypeStruct, Resampled]:
    """The shapes that each half takes, on all devices together."""

    def shape(half: _Half, kind: type, *sizes: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((half.chunks.lanes * len(parallel.devices()), *sizes), kind)

    def vectors(size: int) -> Any:
        return shape(job.estimates, np.float64, size)

    start = job.estimates.task.start
    weights = Pair(*(vectors(sample.tables.capacity) for sample in job.samples))
    gamma = tuple(vectors(len(part)) for part in start.gamma)
    status: Any = shape(job.estimates, np.int32)
    return shape(job.models, np.int64), Resampled(weights, vectors(len(start.eta)), gamma, status)


def _start(job: _Job) -> list[Call]:
    """Begin to compile both halves for one device, the slower first."""
    halves = zip((job.models, job.estimates), _inputs(job), strict=True)
    calls = [Call.of(half.function, half.task, _tables(job, half), inputs) for half, inputs in halves]
    for call in reversed(calls):
        compiler.start(call, job.effort)
    return calls


def _run(job: _Job, indices: range, done: Callable[[int], Any] = lambda count: None) -> np.ndarray:
    found = _in_chunks(job, np.array(indices), done)
    # The one-step estimate can lie where the equations are undefined, so a failure is tried again from the fit's own.
    if len(failed := np.flatnonzero(np.isnan(found).any(axis=1))):
        task = job.estimates.task
        task = task._replace(influence=jax.tree.map(np.zeros_like, task.influence))
        again = job._replace(estimates=job.estimates._replace(task=task))
        found[failed] = _in_chunks(again, indices.start + failed, lambda count: None)
    return found


def _in_chunks(job: _Job, indices: np.ndarray, done: Callable[[int], Any]) -> np.ndarray:
    devices = len(parallel.devices())
    refit_models, estimate = _on_one_device(job) if devices == 1 else _sharded(job)
    wide, narrow = (half.chunks.lanes * devices for half in (job.models, job.estimates))
    threads = job.estimates.chunks.threads

    def chunk(batch: range) -> np.ndarray:
        resampled = refit_models(np.resize(indices[batch.start : batch.stop], wide))
        firsts = range(0, len(batch), narrow)
        parts = [resampled] if wide == narrow else [_lanes_of(resampled, first, narrow) for first in firsts]
        return np.concatenate([estimate(part) for part in parts])[: len(batch)]

    calls = threads * math.ceil(len(indices) / (threads * wide))  # as many for each thread
    batches = parallel.split(range(len(indices)), narrow * math.ceil(len(indices) / (calls * narrow)))
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(parallel.gather(pool, chunk, batches, done))[:, job.real]


def _lanes_of(resampled: Resampled, first: int, count: int) -> Any:
    return jax.tree.map(lambda values: np.asarray(values)[first : first + count], resampled)


def _on_one_device(job: _Job) -> list[Program]:
    def on_the_device(leaf: Any) -> Any:
        """The fit may have left its tables on another. Small arrays are quicker sent with each call."""
        is_small = not isinstance(leaf, jax.Array) and leaf.size < SMALLEST_CAPACITY
        return leaf if is_small else jax.device_put(leaf, parallel.devices()[0])

    def given_all_but_inputs(call: Call, inputs: Any) -> Program:
        program = compiler.program_for(call, job.effort)
        fixed = list(map(on_the_device, call.leaves[: -len(jax.tree.leaves(inputs))]))
        return lambda inputs: program(*fixed, *jax.tree.leaves(inputs))

    return list(map(given_all_but_inputs, _start(job), _inputs(job)))


def _sharded(job: _Job) -> list[Program]:
    mesh = Mesh(np.array(parallel.devices()), ("replicates",))

    def given_all_but_inputs(half: _Half, inputs: Any) -> Program:
        fixed = jax.device_put((half.task, _tables(job, half)), NamedSharding(mesh, PartitionSpec()))
        with notice.compiling():
            return functools.partial(_over_mesh(half.function, mesh).lower(*fixed, inputs).compile(), *fixed)

    return list(map(given_all_but_inputs, (job.models, job.estimates), _inputs(job)))


@functools.cache
def _over_mesh(function: Callable[..., Any], mesh: Mesh) -> Any:
    # Unlike automatic sharding, this lets each device's loops end on their own.
    whole = PartitionSpec()
    split = PartitionSpec(*mesh.axis_names)
    shardings = tuple(NamedSharding(mesh, spec) for spec in (whole, whole, split))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
    return jax.jit(mapped, in_shardings=shardings)
