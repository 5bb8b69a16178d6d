"""Runs bootstrap replicates in chunks: on this machine's cores and devices, or on an executor."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from drtl_jax.core import bootstrap
from drtl_jax.core.bootstrap import Task
from drtl_jax.core.integration import short_seed
from drtl_jax.core.tree import Array
from drtl_jax.engine import parallel
from drtl_jax.engine.analysis import Analysis, Solved
from drtl_jax.errors import DataError

Weights = Literal["multinomial", "bayesian", "multiplier"]
MEMORY = 1000  # megabytes
_CPU_LANES, _ACCELERATOR_LANES = 32, 1024
_CPU_BLOCK = 256  # rows; a chunk's share of a block then stays in the cache
_CPU_ROWS_PER_CHUNK = 1 << 21  # keeps the wait after Ctrl-C to about a second


def multiplier_draws(solved: Solved, replicates: int, seed: int) -> np.ndarray:
    """β̂ + Σ ε_i · (unit i's influence) for standard normal ε_i.

    That sum is exactly normal with the sandwich covariance, so it is drawn as such, without visiting the rows.
    """
    scale = solved.errors
    sizes, directions = np.linalg.eigh(solved.covariance / np.outer(scale, scale))
    root = (directions * np.sqrt(np.maximum(sizes, 0))) @ directions.T
    return solved.beta + np.random.default_rng(seed).standard_normal((replicates, len(scale))) @ root * scale


def make_task(analysis: Analysis, solved: Solved, weights: Weights, seed: int) -> Task:
    source, target = (sampling.scheme(weights == "bayesian") for sampling in analysis.sampling)
    samples = analysis.source, analysis.target
    return Task(solved.problem, samples, (source, target), solved.solutions.params, short_seed(seed))


def refits(task: Task, replicates: int, memory: float, executor: Any, progress: bool | None) -> np.ndarray:
    """(replicates, coefficients), NaN where a replicate failed. `memory` is in megabytes."""
    with parallel.progress_bar(replicates, "replicates", progress) as bar:
        if executor is None:
            return _run(task, range(replicates), memory, parallel.cores(), bar.update)
        parts = parallel.distribute(executor, _run_batch, (task, memory), replicates, _CPU_LANES, bar.update)
        return np.concatenate(parts)


def _run_batch(payload: tuple[Task, float], indices: range) -> np.ndarray:
    return _run(payload[0], indices, payload[1], 1, lambda count: None)  # the executor provides the parallelism


def _run(task: Task, indices: range, memory: float, cores: int, done: Callable[[int], Any]) -> np.ndarray:
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    if on_cpu:
        task = task._replace(
            samples=(task.samples[0].in_blocks_of(_CPU_BLOCK), task.samples[1].in_blocks_of(_CPU_BLOCK))
        )
    # A chunk's kernels are too small for XLA to spread over cores, so chunks run side by side.
    lanes, threads = _fit_to_memory(task, memory, max(1, cores // len(devices)) if on_cpu else 1, on_cpu)
    mesh = Mesh(np.array(devices), ("replicates",)) if len(devices) > 1 else None
    task = jax.device_put(task, NamedSharding(mesh, PartitionSpec()) if mesh else None)
    program = bootstrap.chunk_program(lanes, mesh).lower(task, np.int64(0)).compile()  # type: ignore[attr-defined]

    def chunk(batch: range) -> Array:
        with jax.enable_x64(True):
            return program(task, np.int64(batch.start)).block_until_ready()

    with ThreadPoolExecutor(threads) as pool:
        chunks = parallel.gather(pool, chunk, parallel.split(indices, lanes * len(devices)), done)
    return np.concatenate(jax.device_get(chunks))[: len(indices)]


def _fit_to_memory(task: Task, memory: float, threads: int, on_cpu: bool) -> tuple[int, int]:
    """Replicates per chunk, and chunks at a time."""
    rows = sum(sample.capacity for sample in task.samples)
    block = task.problem.fitted_to(task.samples[0]).block
    widest = max(leaf.size for leaf in jax.tree.leaves(task.start))
    megabytes = 8 * (3 * rows + 4 * block * (task.problem.floats_per_row + widest) + 8 * widest**2) / 1e6
    if not memory >= megabytes:
        raise DataError(
            f"One replicate needs about {megabytes:,.1f} MB, and the budget is memory={memory}. Raise it, or use "
            "weights='multiplier', which refits nothing."
        )
    room = int(min(memory / megabytes, 1 << 20))
    threads = min(threads, room)
    wanted = _ACCELERATOR_LANES
    if on_cpu:
        wanted = min(_CPU_LANES, task.problem.lanes_in_cache(task.samples[0]), max(1, _CPU_ROWS_PER_CHUNK // rows))
    return 1 << min(wanted, room // threads).bit_length() - 1, threads
