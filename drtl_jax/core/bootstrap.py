"""The bootstrap: the same solve, mapped over resample weights.

A replicate's weights depend on the seed and its index alone, so chunks, devices and workers cannot change it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.integration import random_key
from drtl_jax.core.newton import Limits
from drtl_jax.core.rows import Block, Sample
from drtl_jax.core.solve import solve_all
from drtl_jax.core.tree import Array, pytree

# Replicates start near their root, and a failing one holds up its whole chunk.
LIMITS = Limits(tolerance=1e-5, steps=40)
_STREAM = 1 << 30  # apart from the streams of Monte Carlo integration, which may have the same seed


class Scheme(Protocol):
    def __call__(self, key: Array, sample: Sample) -> Array:
        """What each row's weight is multiplied by."""


@pytree
class Multinomial:
    """As many rows as the sample has, drawn with replacement."""

    def __call__(self, key: Array, sample: Sample) -> Array:
        def draw(block: Block, counts: Array) -> Array:
            positions = block.first + jnp.arange(sample.block)
            picks = (_uniform(key, positions) * sample.size).astype(jnp.int32)
            return counts.at[picks].add((positions < sample.size).astype(jnp.int32), mode="promise_in_bounds")

        return sample.visit(draw, jnp.zeros(sample.capacity, jnp.int32))


@pytree
class Bayesian:
    """Dirichlet weights, which leave no row out."""

    def __call__(self, key: Array, sample: Sample) -> Array:
        return sample.collect(lambda block: -jnp.log(_uniform(key, block.first + jnp.arange(sample.block))))


@pytree
class RaoWu:
    """In a stratum of n clusters, n − 1 drawn with replacement, and weights rescaled by n / (n − 1)."""

    cluster: Array  # of each row
    first: Array  # for each draw: its stratum's first cluster
    count: Array  # and its stratum's number of clusters
    inflation: Array  # for each cluster
    certain: Array  # for each cluster: 1 if it is always in the sample

    def __call__(self, key: Array, sample: Sample) -> Array:
        picks = self.first + (_uniform(key, jnp.arange(len(self.first))) * self.count).astype(int)
        return (jnp.asarray(self.certain).at[picks].add(1) * self.inflation)[self.cluster]


def _uniform(key: Array, positions: Array) -> Array:
    """One number strictly inside (0, 1) for each position, whatever the block size."""
    words = jax.vmap(lambda at: jax.random.key_data(jax.random.fold_in(key, at)), out_axes=1)(positions)
    return (words[0].astype(float) + ((words[1] >> 16).astype(float) + 0.5) / 2**16) / 2**32


class Task(NamedTuple):
    problem: Problem
    samples: tuple[Sample, Sample]
    schemes: tuple[Scheme, Scheme]
    start: Params
    seed: Array


def resample(task: Task, index: Array) -> list[Sample]:
    key = jax.random.fold_in(jax.random.fold_in(random_key(task.seed), _STREAM), index)
    samples = []
    for side, (sample, scheme) in enumerate(zip(task.samples, task.schemes, strict=True)):
        weights = sample.weights * scheme(jax.random.fold_in(key, side), sample)
        samples.append(sample.reweighted(weights * (1 / (weights @ jnp.ones_like(weights)))))
    return samples


def replicate(task: Task, index: Array) -> Array:
    """β from one resample, with η and γ fitted anew; NaN if any solve fails."""
    source, target = resample(task, index)
    solutions = solve_all(task.problem, source, target, task.start, LIMITS)
    return jnp.where(solutions.status == 0, task.problem.score.to_user @ solutions.beta.params, jnp.nan)


@functools.cache
def chunk_program(lanes: int, mesh: Mesh | None) -> Callable[[Task, Array], Array]:
    """Compute `lanes` replicates on each device, from index `first` on."""

    def chunk(task: Task, indices: Array) -> Array:
        return jax.vmap(replicate, (None, 0))(task, indices)

    if mesh is not None:
        # Unlike automatic sharding, this lets each device's loops end on their own.
        split = PartitionSpec(*mesh.axis_names)
        chunk = jax.shard_map(chunk, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return jax.jit(lambda task, first: chunk(task, first + np.arange(lanes * (mesh.size if mesh else 1))))
