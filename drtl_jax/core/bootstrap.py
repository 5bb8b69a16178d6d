"""The bootstrap: the same solve, under resample weights.

A replicate's weights depend on the seed and its index alone, so chunks, devices and workers cannot change it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer, Real

from drtl_jax.core.derived import value_of
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.integration import random_key
from drtl_jax.core.newton import Limits
from drtl_jax.core.sample import Block, Sample
from drtl_jax.core.solve import solve_all
from drtl_jax.core.tree import pytree, stored
from drtl_jax.core.types import Array, Beta, Count, Pair, PerRow, RowTerms

T = TypeVar("T")
Multipliers = Real[Array, "rows"]

# Replicates start near their root, and a failing one holds up its whole chunk.
LIMITS = Limits(tolerance=1e-5, steps=40)
_STREAM = 1 << 30  # apart from the streams of Monte Carlo integration, which may have the same seed


@runtime_checkable
class Resamplable(Sample, Protocol):
    """A sample whose rows can be visited and reweighted. Beyond the first `size`, its weights are zero."""

    @property
    def weights(self) -> PerRow: ...

    @property
    def size(self) -> Count: ...

    def reweighted(self, weights: PerRow) -> Self: ...

    def visit(self, body: Callable[[Block, T], T], state: T) -> T: ...

    def collect(self, per_row: Callable[[Block], Array]) -> Array: ...


@runtime_checkable
class Scheme(Protocol):
    def __call__(self, key: jax.Array, sample: Resamplable) -> Multipliers:
        """What each row's weight is multiplied by."""


@pytree
class Multinomial:
    """As many rows as the sample has, drawn with replacement."""

    def __call__(self, key: jax.Array, sample: Resamplable) -> Multipliers:
        def draw(block: Block, counts: jax.Array) -> jax.Array:
            picks = stored((_uniform(key, block.positions) * sample.size).astype(jnp.int32))
            return counts.at[picks].add((block.positions < sample.size).astype(jnp.int32), mode="promise_in_bounds")

        return sample.visit(draw, jnp.zeros(len(sample.weights), jnp.int32))


@pytree
class Bayesian:
    """Dirichlet weights, which leave no row out."""

    unit: Integer[Array, "rows"] | None = None  # rows of one unit get one weight; by default, a row is a unit

    def __call__(self, key: jax.Array, sample: Resamplable) -> Multipliers:
        if self.unit is not None:
            return -jnp.log(_uniform(key, self.unit))
        return sample.collect(lambda block: -jnp.log(_uniform(key, block.positions)))


@pytree
class RaoWu:
    """In a stratum of n clusters, n − 1 drawn with replacement, and weights rescaled by n / (n − 1)."""

    cluster: Integer[Array, "rows"]
    first: Integer[Array, "draws"]  # the first cluster of each draw's stratum
    count: Integer[Array, "draws"]  # the number of clusters in each draw's stratum
    inflation: Float[Array, "clusters"]
    certain: Integer[Array, "clusters"]  # 1 for a cluster that is always in the sample

    def __call__(self, key: jax.Array, sample: Resamplable) -> Multipliers:
        picks = self.first + (_uniform(key, jnp.arange(len(self.first))) * self.count).astype(int)
        return (jnp.asarray(self.certain).at[picks].add(1) * self.inflation)[self.cluster]


@pytree
class SharedUnits:
    """A sample whose units are drawn once for the whole study, because the other sample may hold them too."""

    units: RaoWu | Bayesian
    part: Integer[Array, "rows"]  # which of several sources a row is from
    shares: Float[Array, "parts"]  # each source's share of the weight, which every resample keeps

    def __call__(self, key: jax.Array, sample: Resamplable) -> Multipliers:
        multipliers = self.units(key, sample)
        drawn = jnp.zeros(len(self.shares)).at[self.part].add(sample.weights * multipliers)
        return multipliers * (self.shares / drawn)[self.part]


def _uniform(key: jax.Array, positions: Integer[Array, "draws"]) -> Float[Array, "draws"]:
    """One number strictly inside (0, 1) for each position, whatever the block size."""
    high, low = folded_in(key, positions)
    return (high.astype(float) + ((low >> 16).astype(float) + 0.5) / 2**16) / 2**32


def folded_in(key: jax.Array, positions: Integer[Array, "draws"]) -> tuple[jax.Array, jax.Array]:
    """The two words of `jax.random.fold_in(key, position)`, which is the Threefry cipher.

    On a CPU, JAX runs its rounds as a loop over whole arrays. Written out, they fuse, and take a sixth of the time.
    """
    first, second = jax.random.key_data(key)
    keys = [first, second, first ^ second ^ np.uint32(0x1BD11BDA)]
    high = jnp.broadcast_to(first, positions.shape)
    low = second + positions.astype(jnp.uint32)
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            high += low
            low = high ^ (low << turn | low >> 32 - turn)
        high += keys[group % 3]
        low += keys[(group + 1) % 3] + np.uint32(group)
    return high, low


class Task(NamedTuple):
    problem: Problem
    schemes: Pair[Scheme]
    start: Params
    seed: Count
    influence: Pair[RowTerms] | None = None  # each row's on β̂, in the solver's units, for a nearer start
    quantity: Problem | None = None  # a derived quantity to report in place of β
    held: Params | None = None  # as in `Limits`, for each model


def resample(task: Task, samples: Pair[Resamplable], index: Count) -> Pair[Resamplable]:
    key = jax.random.fold_in(jax.random.fold_in(random_key(task.seed), _STREAM), index)
    drawn = []
    for side, (sample, scheme) in enumerate(zip(samples, task.schemes, strict=True)):
        sample_key = key if isinstance(scheme, SharedUnits) else jax.random.fold_in(key, side)
        weights = sample.weights * scheme(sample_key, sample)
        drawn.append(sample.reweighted(weights * (1 / (weights @ jnp.ones_like(weights)))))
    return Pair(*drawn)


def replicate(task: Task, samples: Pair[Resamplable], index: Count) -> Float[Array, "_estimates"]:
    """The estimates from one resample, with η and γ fitted anew; NaN if any solve fails."""
    resampled = resample(task, samples, index)
    start = task.start
    if task.influence is not None:  # the one-step estimate saves one of Newton's three or four steps
        moves = map(_mean_of, task.influence, resampled)
        centres = map(_mean_of, task.influence, samples)
        start = start._replace(beta=start.beta + sum(moves) - sum(centres))
    solutions = solve_all(task.problem, resampled, start, LIMITS, task.held)
    estimates = task.problem.score.to_user @ solutions.beta.params
    if task.quantity is not None:
        estimates = value_of(task.quantity, resampled, solutions.params)
    return jnp.where(solutions.status == 0, estimates, jnp.nan)


def _mean_of(values: RowTerms, sample: Resamplable) -> Beta:
    """By blocks, which spares the padding."""
    return sample.sum(
        lambda block: lax.dynamic_slice_in_dim(values, block.first, len(block.weights), -1) @ block.weights
    )


def replicates(task: Task, samples: Pair[Resamplable], indices: Integer[Array, "lanes"]) -> Float[Array, "lanes _beta"]:
    return jax.vmap(replicate, (None, None, 0))(task, samples, indices)
