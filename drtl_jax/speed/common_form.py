"""Writes related problems in one form, so that they share their programs.

A fit is a sensitivity analysis with a departure of zero. IW is DR with E_q φ switched off, and IMP is DR with ω
switched off.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core.departures import BY_NO_COLUMN, Shifted
from drtl_jax.core.equations import COMPARED, DR, Params, Problem
from drtl_jax.core.estimand import Contribution, Located, times
from drtl_jax.core.integration import Stein
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree
from drtl_jax.core.types import Gamma, Pair, PerRow, Scalar

T = TypeVar("T")
_PLAIN = {method.with_both_models: method for method in COMPARED}


@pytree
class _Switched(Problem):
    weighs: Scalar  # each is 1 or 0
    imputes: Scalar

    def omega(self, params: Params, block: Block) -> PerRow:
        return self.weighs * super().omega(params, block)

    def imputed(self, beta: Located, gamma: Gamma, block: Block) -> list[Contribution]:
        return times(self.imputes * jnp.ones(1), super().imputed(beta, gamma, block))

    def of_counted_sample(self, pair: Pair[T]) -> T:
        chosen: T = jax.tree.map(lambda source, target: jnp.where(self.imputes == 1, target, source), *pair)
        return chosen


@pytree
class _SwitchedAndShifted(_Switched, Shifted):
    pass


def in_common_form(subject: Any) -> Any:
    if type(subject) is Problem and isinstance(subject.rule, Stein) and subject.raking is None:
        none = np.zeros(sum(len(component.covariates) for component in subject.covariate_model.components))
        subject = Shifted.of(
            subject, covariate=none, shift=0.0, outcome_shift=0.0, by_columns=BY_NO_COLUMN, measured=None
        )
    if type(subject) not in (Problem, Shifted) or subject.method not in _PLAIN:
        return subject
    method = _PLAIN[subject.method]
    fields: dict[str, Any] = {field.name: getattr(subject, field.name) for field in dataclasses.fields(subject)}
    fields["method"] = DR
    kind = _Switched if type(subject) is Problem else _SwitchedAndShifted
    return kind(**fields, weighs=float(method.uses_ratio), imputes=float(method.uses_covariate_model))
