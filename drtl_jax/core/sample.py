"""A sample is something that returns sums.

Every equation, Jacobian and piece of the sandwich is a sum over the source plus a sum over the target, so the core
never asks where the rows are. It passes a function of one `Block` of rows, and gets the total back.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Float, Integer

from drtl_jax.core.types import Array, Count, PerRow, TableColumns

T = TypeVar("T")


class Block(NamedTuple):
    columns: TableColumns  # everything observed in both samples, in the user's units
    x: Float[Array, "covariates rows"]  # the missing covariates; the target has none
    weights: PerRow  # they sum to one over the sample
    first: Count  # the position of the first row in its sample

    @property
    def in_source(self) -> bool:
        return len(self.x) > 0

    @property
    def positions(self) -> Integer[Array, "rows"]:
        return self.first + jnp.arange(len(self.weights))


@runtime_checkable
class Sample(Protocol):
    def sum(self, summand: Callable[[Block], T]) -> T:
        """The total of `summand` over blocks that hold each row once. The summand is a pytree, so it can be sent."""


@runtime_checkable
class ClusteredSample(Sample, Protocol):
    def sum_by_cluster(self, per_row: Callable[[Block], Array]) -> Float[Array, "values clusters"]:
        """Each cluster's weighted sum of `per_row`, for a survey's variance."""


def total(samples: Iterable[Sample], function: Callable[..., T], *arguments: Any) -> T:
    """The sum of `function(*arguments, block)` over all rows of the samples."""
    first, *others = (sample.sum(Partial(function, *arguments)) for sample in samples)
    result: T = jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), first, *others)
    return result


def column_means(sample: Sample) -> Float[Array, "table_columns"]:
    return total([sample], _weighted_columns)


def _weighted_columns(block: Block) -> Float[Array, "table_columns"]:
    return block.columns @ block.weights


def per_point(function: Callable[..., Any], *arrays: Float[Array, "... _nodes _rows"]) -> Any:
    """Apply a function of one observation over the last two axes of its arguments.

    An axis of length one is broadcast, so what does not vary over it is computed once.
    """

    def over_last(inner: Callable[..., Any]) -> Callable[..., Any]:
        def mapped(*args: Array) -> Any:
            length = max(array.shape[-1] for array in args)
            axes = [-1 if array.shape[-1] == length else None for array in args]
            args = tuple(array if axis else array[..., 0] for array, axis in zip(args, axes, strict=True))
            return jax.vmap(inner, axes, -1)(*args)

        return mapped

    return over_last(over_last(function))(*arrays)
