"""The one solver: Newton's method, damped by backtracking."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drtl_jax.core import linalg
from drtl_jax.core.tree import in_one_piece, is_traced
from drtl_jax.core.types import Array, Count, Matrix, Scalar, Vector


class Status(enum.IntEnum):
    RUNNING = -1
    CONVERGED = 0
    NOT_FINITE = 1  # the equations are undefined at the start
    SINGULAR = 2
    DIVERGING = 3  # the equations approach zero only as the parameters run off to infinity
    STALLED = 4


class Limits(NamedTuple):
    # The last step is applied as well, so the error left is about the square of the tolerance.
    tolerance: float = 1e-7
    steps: int = 100
    held: Vector | None = None  # 1 for a parameter that no equation involves, which then stays where it starts

    def holding(self, held: Vector) -> "Limits":
        return self._replace(held=held)


class Linearised(NamedTuple):
    value: Vector
    jacobian: Matrix
    loss: Scalar | None = None  # if the equations are its gradient, progress is measured by it
    reference: Matrix | None = None  # what the stability check compares the Jacobian with; by default, the Jacobian


class Solution(NamedTuple):
    params: Vector
    jacobian: Matrix
    step: Vector  # the last direction, which names the terms at fault after a failure
    status: Count
    evaluations: Count
    reference: Matrix

    @property
    def converged(self) -> bool:
        """For a solution on the host."""
        return int(self.status) == Status.CONVERGED


NOTHING_TO_SOLVE = Solution(
    np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.int32(Status.CONVERGED), np.int32(0), np.zeros((0, 0))
)


class _State(NamedTuple):
    best: Solution
    merit: Scalar
    damping: Scalar
    units: Vector
    flat_steps: Count


def linearise(equation: Callable[[Vector], Vector], params: Vector) -> Linearised:
    """The value and its Jacobian, in one forward pass."""
    jacobian, value = jax.jacfwd(lambda point: (equation(point),) * 2, has_aux=True)(params)
    return Linearised(value, jacobian)


def linearise_gradient(loss: Callable[[Vector], Scalar], params: Vector) -> Linearised:
    """The same for the equation that sets the gradient of `loss` to zero."""

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(loss)(point)
        return slope, (slope, value)

    hessian, (slope, value) = jax.jacfwd(gradient, has_aux=True)(params)
    return Linearised(slope, hessian, value)


def newton(evaluate: Callable[[Vector], Linearised], start: Vector, limits: Limits) -> Solution:
    """Find a root of equations that are scaled to order one.

    Success needs both the equations and the step to be near zero. Under separation only the equations are.
    """
    size = len(start)
    if size == 0:
        return NOTHING_TO_SOLVE

    def advance(state: _State) -> _State:
        trial = state.best.params + state.damping * state.best.step
        return _accept_or_damp(state, trial, evaluate(trial), limits)

    still = jnp.zeros(size)
    unsolved = Solution(
        start, jnp.zeros((size, size)), still, jnp.int32(Status.RUNNING), jnp.int32(0), jnp.zeros((size, size))
    )
    state = _State(unsolved, jnp.float64(jnp.inf), jnp.float64(1), still, jnp.int32(0))
    return lax.while_loop(lambda state: state.best.status == Status.RUNNING.value, advance, state).best


def is_a_root(params: Vector, value: Vector, step: Vector, units: Vector, tolerance: Scalar) -> Array:
    """Whether both the equations and Newton's step are near zero. `units` are the sizes of the Jacobian's columns."""
    xp: Any = jnp if is_traced(step) else np
    settled = xp.abs(step * units).max() <= tolerance * (1 + xp.abs(params * units).max())
    return settled & (xp.abs(value).max() <= tolerance)


@in_one_piece
def _accept_or_damp(state: _State, trial: Vector, found: Linearised, limits: Limits) -> _State:
    """Accept the trial point or damp the step, and see whether the search is over."""
    best = state.best
    first = best.evaluations == 0
    value, jacobian, loss, reference = found
    if limits.held is not None:
        jacobian += jnp.diag(limits.held)
    merit = jnp.sqrt(value @ value) if loss is None else loss
    finite = jnp.isfinite(merit + jacobian.sum())
    step = -linalg.solve(jacobian, value, limits.held)
    solvable = jnp.isfinite(step.sum())
    accepted = finite & solvable & (merit <= state.merit + 1e-10 * (1 + jnp.abs(merit)))

    units = jnp.where(first, jnp.abs(jacobian).max(axis=0), state.units)
    residual = jnp.abs(value).max()
    converged = accepted & is_a_root(trial, value, step, units, limits.tolerance)
    flat_steps = state.flat_steps + (finite & (residual < 1e-11))
    damping = jnp.where(accepted, 1.0, state.damping * jnp.where(finite & (state.damping == 1), 0.5, 0.2))

    status: Array = jnp.int32(Status.RUNNING)
    for happened, code in [  # later entries win
        ((best.evaluations + 1 >= limits.steps) | (damping < 1e-12), Status.STALLED),
        (flat_steps >= 4, Status.DIVERGING),
        (first & ~solvable, Status.SINGULAR),
        (first & ~finite, Status.NOT_FINITE),
        (converged, Status.CONVERGED),
    ]:
        status = lax.select(happened, jnp.int32(code), status)
    best = Solution(
        jnp.where(converged, trial + step, jnp.where(accepted, trial, best.params)),
        jnp.where(accepted | first, jacobian, best.jacobian),
        jnp.where(accepted, step, best.step),
        status,
        best.evaluations + 1,
        jnp.where(accepted | first, jacobian if reference is None else reference, best.reference),
    )
    return _State(best, jnp.where(accepted, merit, state.merit), damping, units, flat_steps)


def differentiable(equation: Callable[[Vector], Vector], root: Vector) -> Vector:
    """Give a root its derivatives, of any order, by the implicit function theorem."""
    if len(root) == 0:
        return root

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        return linalg.inverse(jax.jacfwd(linear)(jnp.zeros(right.shape))) @ right

    return lax.custom_root(equation, lax.stop_gradient(root), lambda _, known: known, tangent_solve)
