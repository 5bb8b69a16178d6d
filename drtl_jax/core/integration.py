"""Rules for the standard normal noise that a covariate model turns into values of X."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Count, Masses, Scalar
from drtl_jax.errors import DataError, settle_count, worded

Noise = Float[Array, "normals #nodes #rows"]

MOST_NODES = 1 << 17  # per row
MOST_HERMITE_NODES = 32


@dataclass(frozen=True)
class Quadrature:
    """A product rule with `nodes` points for each continuous missing covariate.

    It is Gauss–Hermite up to 32 nodes. Beyond that it is the trapezoid rule, which is the more accurate
    of the two on a steep integrand.

    Args:
        nodes: how many.

    Raises:
        DataError: if that is not a positive whole number.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, integration=drtl.Quadrature(16)).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.8
        z3          -0.6
        Name: estimate, dtype: float64
    """

    nodes: int = 32

    def __post_init__(self) -> None:
        settle_count(self, "nodes", 1)


@dataclass(frozen=True)
class MonteCarlo:
    """The paper's rule for integrating over X: independent draws for each row, the same at every Newton step.

    Args:
        draws: how many, for each row.
        seed: the same seed gives the same draws.
        quasi: use scrambled Sobol' points. `draws` must then be a power of two.

    Raises:
        DataError: if a count is out of its range.

    Examples:
        >>> source, target = drtl.datasets.simulated()
        >>> drtl.fit("y ~ x + z2 + z3", source, target, integration=drtl.MonteCarlo(64, quasi=True)).params.round(1)
        Intercept   -1.1
        x            1.7
        z2           1.8
        z3          -0.6
        Name: estimate, dtype: float64
    """

    draws: int = 1000
    seed: int = 0
    quasi: bool = False

    def __post_init__(self) -> None:
        settle_count(self, "draws", 1)
        settle_count(self, "seed", 0)
        if self.quasi and self.draws & (self.draws - 1):
            raise DataError(f"Quasi-Monte Carlo needs a power of two for draws, such as 256, not {self.draws}.")


Integration = Quadrature | MonteCarlo


@pytree
class Stein:
    """The tuned path, which needs no nodes for X. `refinement` multiplies its nodes for the index."""

    refinement: Scalar = 1.0
    dimension: int = static(default=0)  # of the normal, if it is the last of a chain of models

    @property
    def size(self) -> int:
        return 1

    def __call__(self, block: Block) -> tuple[Noise, Masses]:
        """One node, at the centre. In a chain, it gives the normal's mean for each pattern of the discrete X."""
        return np.zeros((self.dimension, 1, 1)), np.ones((1, 1))


@pytree
class Grid:
    """The same points for every row."""

    points: Float[Array, "normals nodes"]
    masses: Float[Array, "nodes"]

    @property
    def size(self) -> int:
        return len(self.masses)

    def __call__(self, block: Block) -> tuple[Noise, Masses]:
        return self.points[:, :, None], self.masses[:, None]

    def without_tails(self, mass: float) -> "Grid":
        """Without the lightest nodes, which have at most this `mass` in all. It suits a bounded function."""
        lightest_first = np.sort(self.masses)
        kept = self.masses >= lightest_first[np.searchsorted(np.cumsum(lightest_first), mass)]
        return Grid(self.points[:, kept], self.masses[kept] / self.masses[kept].sum())


@pytree
class Draws:
    """Different points for each row. They depend on the seed and the row's position alone, so none is stored."""

    seed: Count
    stream: Count  # another value gives an independent set, to measure the error
    sobol: UInt32[Array, "normals nodes"] | None  # None for independent draws
    dimension: int = static()
    size: int = static()

    def __call__(self, block: Block) -> tuple[Noise, Masses]:
        side = 0 if block.in_source else 1
        key = jax.random.fold_in(random_key(self.seed), 2 * self.stream + side)

        def noise(position: Array) -> Array:
            row_key = jax.random.fold_in(key, position)
            if self.sobol is None:
                return jax.random.normal(row_key, (self.dimension, self.size))
            # A digital shift for each row keeps the net's balance and makes rows' errors independent.
            bits = self.sobol ^ jax.random.bits(row_key, (self.dimension, 1), jnp.uint32)
            return np.sqrt(2) * lax.erf_inv((bits.astype(float) + 0.5) / 2**31 - 1)

        return jax.vmap(noise, out_axes=-1)(block.positions), jnp.full((self.size, 1), 1 / self.size)


Rule = Stein | Grid | Draws
NO_RULE = Grid(np.zeros((0, 1)), np.ones(1))  # one node of no dimensions


def random_key(seed: Count) -> jax.Array:
    # The generator is named, so that the user's choice of default generator changes no result.
    return jax.random.key(seed, impl="threefry2x32")


def short_seed(seed: int) -> np.int64:
    """A seed of any length as 63 bits, which is what a key holds. One that fits stays as it is."""
    return np.int64(seed if seed < 1 << 63 else np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] >> 1)


def node_count(integration: Integration, dimension: int) -> int:
    if dimension == 0:
        return 1
    return int(integration.nodes) ** dimension if isinstance(integration, Quadrature) else integration.draws


def make_rule(integration: Integration, dimension: int, patterns: int) -> Grid | Draws:
    """The rule for `dimension` normals, to be crossed with `patterns` enumerated values."""
    count = node_count(integration, dimension) * patterns
    if count > MOST_NODES:
        flag = f"--nodes {integration.nodes}" if isinstance(integration, Quadrature) else f"--draws {integration.draws}"
        raise DataError(
            f"{worded(str(integration), flag)} over {dimension} continuous dimension(s) and {patterns:,} "
            f"enumerated pattern(s) needs {count:,} nodes per row; the limit is {MOST_NODES:,}. Use fewer nodes, "
            f"{worded('integration=MonteCarlo(256, quasi=True)', '--draws 256')}, or a model with fewer patterns."
        )
    if dimension == 0:
        return NO_RULE
    if isinstance(integration, Quadrature):
        return _product_rule(integration.nodes, dimension)
    sobol = None
    if integration.quasi:
        from scipy.stats import qmc  # slow to import, and seldom needed

        points = qmc.Sobol(dimension, bits=32, rng=integration.seed).random(integration.draws)
        sobol = (points.T * 2**32).astype(np.uint32)
    return Draws(short_seed(integration.seed), np.int64(0), sobol, dimension, integration.draws)


@functools.lru_cache(maxsize=32)
def _product_rule(nodes: int, dimension: int) -> Grid:
    if nodes <= MOST_HERMITE_NODES:
        points, masses = np.polynomial.hermite_e.hermegauss(nodes)
    else:
        points = np.linspace(-1, 1, nodes) * min(7 + np.log2(nodes / MOST_HERMITE_NODES), 10)
        masses = np.exp(-(points**2) / 2)
    index = np.indices((nodes,) * dimension).reshape(dimension, -1)
    return Grid(points[index], (masses / masses.sum())[index].prod(axis=0))
