"""Ψ is a sum over the source plus a sum over the target. A site has one of them, and a tangent to the other."""

from typing import NamedTuple

import jax
from jaxtyping import Float

from drtl_jax.core import linalg, newton
from drtl_jax.core.equations import Params, Problem
from drtl_jax.core.newton import Limits, Linearised, Solution
from drtl_jax.core.sample import Block, Sample, total
from drtl_jax.core.types import Array, Beta, Covariance, Pair, Vector

Curvature = Float[Array, "coefficients coefficients coefficients"]  # the Jacobian's derivatives


class Tangent(NamedTuple):
    at: Beta
    value: Beta
    jacobian: Covariance
    curvature: Curvature | None = None

    def plus(self, other: "Tangent") -> "Tangent":
        """The tangent to the sum of two equations, whose tangents must be taken at the same β."""
        curvature = None if self.curvature is None or other.curvature is None else self.curvature + other.curvature
        return Tangent(self.at, self.value + other.value, self.jacobian + other.jacobian, curvature)


def curvature(problem: Problem, params: Params, block: Block) -> Curvature:
    return jax.jacfwd(lambda beta: problem.linearised(params._replace(beta=beta), block).jacobian)(params.beta)


def curved_step(
    local: Problem, samples: Pair[Sample], params: Params, of_local: Tangent, of_psi: Tangent, limits: Limits
) -> Solution:
    """Newton's step for Ψ, bent as the site's `local` equation is: IMP's at the target, IW's at the source.

    The local equation estimates what Ψ does, so Ψ is nearly linear in its value, and the step is taken on that scale.
    If both curvatures are known, it also allows for their difference.
    """
    to_local = of_local.jacobian @ linalg.inverse(of_psi.jacobian)
    goal = of_local.value - to_local @ of_psi.value

    def evaluate(beta: Vector) -> Linearised:
        found = total(local.samples(samples), Problem.linearised, local, params._replace(beta=beta))
        if of_psi.curvature is None or of_local.curvature is None:
            return Linearised(found.value - goal, found.jacobian)
        move = beta - of_psi.at
        bend = to_local @ (of_psi.curvature @ move) - of_local.curvature @ move
        return Linearised(found.value - goal + bend @ move / 2, found.jacobian + bend)

    return newton.newton(evaluate, of_psi.at, limits)
