"""The estimating equations when X given (Y, Z) differs in the target by a known amount."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.estimand import Contribution, Located, times
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Array, Count, Gamma, Masses, PerRow, Points, Root, Scalar, XRow


class Measured(NamedTuple):
    """The target's own rows that have X, which come last in the source. Their X is known, so it does not depart."""

    first: Count
    weight: Scalar  # the factor that turns their weights in the source into their weights in the target


class ByColumns(NamedTuple):
    """A shift for each unit of some of the regression's columns in Z, as standardised."""

    places: Integer[Array, "shifts"]  # among the design's stored columns
    shifts: Float[Array, "shifts"]


# One shift of zero, and not none, so that a shift by one column shares the programs of the others.
BY_NO_COLUMN = ByColumns(np.zeros(1, int), np.zeros(1))


@pytree
class Departure(Problem):
    covariate: XRow  # one for the covariate that departs, and zero for the others
    shift: Scalar
    outcome_shift: Scalar
    by_columns: ByColumns
    measured: Measured | None

    @classmethod
    def of(cls, problem: Problem, **departure: Any) -> Self:
        return cls(**{field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}, **departure)

    def amount(self, block: Block) -> PerRow:
        """shift + outcome_shift · Y + shift_by · Z."""
        amount = self.shift + self.outcome_shift * block.columns[self.score.persons_outcome]
        z = jnp.asarray(self.score.design.z_part(block.columns))
        for place, shift in zip(*self.by_columns, strict=True) if len(z) else ():
            amount += shift * z[place]
        return amount

    def reweighting(self, params: Params, block: Block) -> PerRow:
        """How much likelier the departure makes a source row's X."""
        return jnp.ones(1)

    def omega(self, params: Params, block: Block) -> PerRow:
        return super().omega(params, block) * self.reweighting(params, block)

    def terms(self, beta: Located, params: Params, block: Block) -> list[Contribution]:
        """As if every target row departed, and then put back as observed for those that have X."""
        terms = super().terms(beta, params, block)
        if self.measured is None or not block.in_source:
            return terms
        weight = self.measured.weight * (block.positions >= self.measured.first)
        departed = times(-weight * self.reweighting(params, block), self.observed(beta, block))
        return terms + departed + times(weight, Problem.observed(self, beta, block))


@pytree
class Shifted(Departure):
    """The target's X is the source's plus the `amount`. Only the score changes, so DR stays robust."""

    def _moved(self, x: Points, block: Block) -> Points:
        return x + self.covariate[:, None, None] * self.amount(block)[None, None]

    def observed(self, beta: Located, block: Block) -> list[Contribution]:
        return super().observed(beta, block._replace(x=self._moved(block.x[:, None], block)[:, 0]))

    def mean_and_root(self, gamma: Gamma, block: Block) -> tuple[Points, Root]:
        mean, root = super().mean_and_root(gamma, block)
        return self._moved(mean, block), root

    def nodes(self, gamma: Gamma, block: Block) -> tuple[Points, Masses]:
        x, masses = super().nodes(gamma, block)
        return self._moved(x, block), masses


@pytree
class Tilted(Departure):
    """A binary X's log-odds in the target are the source's plus the `amount`.

    The target's q is the source's times r = exp(amount · X) / E_q exp(amount · X), and source rows are weighted
    by ω r. The denominator comes from the covariate model, which must therefore be right.
    """

    high: Scalar

    def _tilt(self, x: Points, block: Block) -> Masses:
        departing = (x * self.covariate[:, None, None]).sum(axis=0)
        return jnp.where(departing == self.high, jnp.exp(self.amount(block))[None], 1.0)

    def _tilted(self, gamma: Gamma, block: Block) -> tuple[Points, Masses]:
        x, masses = super().nodes(gamma, block)
        return x, masses * self._tilt(x, block)

    def nodes(self, gamma: Gamma, block: Block) -> tuple[Points, Masses]:
        x, masses = self._tilted(gamma, block)
        return x, masses / masses.sum(axis=0, keepdims=True)

    def reweighting(self, params: Params, block: Block) -> PerRow:
        _, masses = self._tilted(params.gamma, block)
        (observed,) = self._tilt(block.x[:, None], block)
        return observed / masses.sum(axis=0)
