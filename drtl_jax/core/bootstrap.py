"""The bootstrap: the same solve, under resample weights.

A replicate's weights depend on the seed and its index alone, so chunks, devices and workers cannot change it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, Real

from drtl_jax.core.derived import value_of
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.integration import random_key
from drtl_jax.core.models import WorkingModels
from drtl_jax.core.newton import Limits
from drtl_jax.core.sample import Block, Sample
from drtl_jax.core.solve import first_failure, solve_models, solve_regression
from drtl_jax.core.tree import pytree, stored
from drtl_jax.core.types import Array, Count, Pair, PerRow, RowTerms, Vector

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


class Resampling(NamedTuple):
    """The first half of a replicate. It knows nothing of the score, so all kinds of regression share its program."""

    schemes: Pair[Scheme]
    seed: Count
    models: WorkingModels
    start: Params
    held: Params | None = None  # as in `Limits`, for each model


class Resampled(NamedTuple):
    weights: Pair[Float[Array, "*lanes _rows"]]
    eta: Float[Array, "*lanes _eta"]
    gamma: tuple[Float[Array, "*lanes _gamma"], ...]
    status: Integer[Array, "*lanes"] | Count


class Estimation(NamedTuple):
    """The second half."""

    problem: Problem
    start: Params
    influence: Pair[RowTerms]  # each row's on β̂, centred and in the solver's units
    quantity: Problem | None = None  # a derived quantity to report in place of β
    held: Vector | None = None


class Task(NamedTuple):
    resampling: Resampling
    estimation: Estimation


def resample(task: Resampling, samples: Pair[Resamplable], index: Count) -> Pair[Resamplable]:
    key = jax.random.fold_in(jax.random.fold_in(random_key(task.seed), _STREAM), index)
    drawn = []
    for side, (sample, scheme) in enumerate(zip(samples, task.schemes, strict=True)):
        sample_key = key if isinstance(scheme, SharedUnits) else jax.random.fold_in(key, side)
        weights = sample.weights * scheme(sample_key, sample)
        drawn.append(sample.reweighted(weights * (1 / (weights @ jnp.ones_like(weights)))))
    return Pair(*drawn)


def refit_models(task: Resampling, samples: Pair[Resamplable], index: Count) -> Resampled:
    """One resample's weights, with η and γ fitted anew."""
    drawn = resample(task, samples, index)
    solutions = solve_models(task.models, drawn, task.start, LIMITS, task.held)
    eta, *gamma = (solution.params for solution in solutions)
    return Resampled(Pair(drawn.source.weights, drawn.target.weights), eta, tuple(gamma), first_failure(solutions))


def estimate(task: Estimation, samples: Pair[Resamplable], resampled: Resampled) -> Float[Array, "_estimates"]:
    """The estimates from one resample; NaN if any solve fails."""
    drawn = Pair(*(sample.reweighted(weights) for sample, weights in zip(samples, resampled.weights, strict=True)))
    # The one-step estimate saves one of Newton's three or four steps.
    one_step = task.start.beta + sum(rows @ sample.weights for rows, sample in zip(task.influence, drawn, strict=True))
    start = Params(one_step, resampled.eta, resampled.gamma, task.start.steps)
    solutions = solve_regression(task.problem, drawn, start, LIMITS._replace(held=task.held))
    *steps, beta = (solution.params for solution in solutions)
    estimates = task.problem.score.to_user @ beta
    if task.quantity is not None:
        estimates = value_of(task.quantity, drawn, start._replace(beta=beta, steps=tuple(steps)))
    return jnp.where((resampled.status == 0) & (first_failure(solutions) == 0), estimates, jnp.nan)


def refit_all_models(task: Resampling, samples: Pair[Resamplable], indices: Integer[Array, "lanes"]) -> Resampled:
    return jax.vmap(refit_models, (None, None, 0))(task, samples, indices)


def estimate_all(task: Estimation, samples: Pair[Resamplable], resampled: Resampled) -> Float[Array, "lanes _beta"]:
    return jax.vmap(estimate, (None, None, 0))(task, samples, resampled)
