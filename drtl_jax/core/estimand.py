"""The regression to estimate: its score φ, for each row of a block.

The solver sees parameters and equations of order one: β = to_user · params, and the equations are
to_userᵀ · Σ φ / scale. An estimand works in three steps, so that the GLM can leave Z out of the middle one:

    locate     from the parameters to what a row's score depends on
    terms      from there to per-row terms, which may be weighted and added
    total      from the terms to the block's share of the equations (`rows` keeps the rows apart)
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core import newton
from drtl_jax.core.design import Design
from drtl_jax.core.newton import Linearised
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, Covariance, Masses, Pair, PerRow, Points, PyTree, RowTerms

Located: TypeAlias = PyTree  # what an estimand's `locate` returns, and its `terms` takes


class Contribution(NamedTuple):
    """columns · factor for each row. Kept apart, their sum over rows is a matrix product."""

    columns: Float[Array, "_equations #rows"] | None  # None stands for Z's columns
    factor: PerRow


def times(weight: PerRow, terms: list[Contribution]) -> list[Contribution]:
    return [Contribution(columns, weight * factor) for columns, factor in terms]


def spelled_out(terms: list[Contribution]) -> Float[Array, "_equations #rows"]:
    """The sum of the terms, leaving out those that stand for Z's columns."""
    return jnp.asarray(sum(columns * factor[None] for columns, factor in terms if columns is not None))


@pytree
class Estimand(abc.ABC):
    design: Design
    to_user: Covariance
    scale: Beta
    outcome: int = static()  # this and the offset are indices of the table's columns
    offset: int | None = static()
    _: dataclasses.KW_ONLY
    # A score may depend on all the rows at once, as Cox's does on the risk sets. It then has `tables`, which are made
    # anew for each β, and each row looks itself up in them by the columns in `lines`.
    lines: tuple[int, ...] = static(default=())
    tables: PyTree = None  # each matrix in the tables has a column for each of the design's
    # If a person has several rows, the table's columns of their number and of the person's outcome. Those rows share
    # the person's weight, so that the working models see each person once.
    person: tuple[int, ...] = static(default=())

    @property
    def parts(self) -> Sequence["Estimand"]:
        """Regressions on one design whose coefficients, end to end, are this one's."""
        return [self]

    @property
    def coefficients_per_column(self) -> int:
        return len(self.parts)

    @property
    def persons_outcome(self) -> int:
        """The column of an outcome that is the same in all of a person's rows."""
        return self.person[1] if self.person else self.outcome

    def in_full(self, terms: list[Contribution], block: Block) -> list[Contribution]:
        """A person's score is the sum of their rows' scores, so each row counts in full."""
        return times(block.columns[self.person[0]], terms) if self.person else terms

    @property
    def table_rows(self) -> int:
        return 0

    def tables_at(self, problem: Any, samples: Pair[Sample], params: Any) -> PyTree:
        """The tables at the `Params`, for a `Problem` that has this score."""
        return None

    def tables_for_any_row(self, problem: Any, samples: Pair[Sample], params: Any) -> PyTree:
        """The same, but fit to give the score of a row whose outcome the method does not count."""
        return self.tables_at(problem, samples, params)

    def blank_tables(self) -> PyTree:
        """Zeros of the same shapes, to compile with."""
        return None

    def with_source(self, side: Literal["source", "target"]) -> Self:
        """For a fit in which that sample stands as the source."""
        return self

    def from_sums(self, sums: Float[Array, "_sums"]) -> Float[Array, "_values"]:
        """For a derived quantity: its values, from the method's estimates of the terms' means."""
        return sums

    def one_by_one(self) -> list[Self]:
        """For a derived quantity: estimands of one shape whose values, end to end, are this one's."""
        return [self]

    @abc.abstractmethod
    def locate(self, params: Beta, block: Block) -> Located: ...

    @abc.abstractmethod
    def terms(self, located: Located, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        """Σ mass · φ(y, x, z; β) over each row's nodes."""

    @abc.abstractmethod
    def rows(self, terms: list[Contribution], block: Block) -> RowTerms: ...

    @abc.abstractmethod
    def total(self, terms: list[Contribution], block: Block) -> Beta: ...

    def linearise(self, terms: Callable[[Located], list[Contribution]], params: Beta, block: Block) -> Linearised:
        """The total, with its Jacobian by the parameters."""
        return newton.linearise(lambda beta: self.total(terms(self.locate(beta, block)), block), params)

    def linearised_at(self, problem: Any, samples: Pair[Sample], params: Any) -> Linearised:
        """Ψ and its Jacobian by β, for a `Problem` that has this score. The reference is the last sample's part."""
        parts = [total([sample], type(problem).linearised, problem, params) for sample in problem.samples(samples)]
        value = sum(part.value for part in parts)
        jacobian = sum(part.jacobian for part in parts)
        return Linearised(jnp.asarray(value), jnp.asarray(jacobian), reference=parts[-1].jacobian)

    def observed(self, located: Located, block: Block) -> list[Contribution]:
        """The terms of φ(y, x, z; β) in a source block."""
        return self.terms(located, block.x[:, None], np.ones((1, 1)), block)
