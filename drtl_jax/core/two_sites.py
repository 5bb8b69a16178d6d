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
        """Both are taken at one point."""
        curvature = None if self.curvature is None or other.curvature is None else self.curvature + other.curvature
        return Tangent(self.at, self.value + other.value, self.jacobian + other.jacobian, curvature)


def curvature(problem: Problem, params: Params, block: Block) -> Curvature:
    return jax.jacfwd(lambda beta: problem.linearised(params._replace(beta=beta), block).jacobian)(params.beta)


def curved_step(
    own: Problem, samples: Pair[Sample], params: Params, of_own: Tangent, of_psi: Tangent, limits: Limits
) -> Solution:
    """Newton's step for Ψ, bent as the site's `own` equation is: IMP's at the target, and IW's at the source.

    They estimate what Ψ does, so Ψ is nearly a straight line in their values, and the step is taken in those.
    If both curvatures are known, it also allows for their difference.
    """
    to_own = of_own.jacobian @ linalg.inverse(of_psi.jacobian)
    goal = of_own.value - to_own @ of_psi.value

    def evaluate(beta: Vector) -> Linearised:
        found = total(own.samples(samples), Problem.linearised, own, params._replace(beta=beta))
        if of_psi.curvature is None or of_own.curvature is None:
            return Linearised(found.value - goal, found.jacobian)
        move = beta - of_psi.at
        bend = to_own @ (of_psi.curvature @ move) - of_own.curvature @ move
        return Linearised(found.value - goal + bend @ move / 2, found.jacobian + bend)

    return newton.newton(evaluate, of_psi.at, limits)
