"""The covariance of a further mean D[f], with β, η and γ held at a fit's estimates and their errors passed on."""

import numpy as np
from jax.tree_util import Partial

from drtl_jax.core import sandwich
from drtl_jax.core.equations import Problem
from drtl_jax.core.newton import Linearised
from drtl_jax.core.sample import Sample, total
from drtl_jax.core.sandwich import ByNuisance, RowInfluence
from drtl_jax.core.solve import Solutions
from drtl_jax.core.types import Pair
from drtl_jax.engine.analysis import Split
from drtl_jax.engine.sampling.units import covariance_of_sum
from drtl_jax.engine.stages.infer import by_row
from drtl_jax.speed import plan, programs
from drtl_jax.speed.memory import InMemory


def mean_and_covariance(split: Split, problem: Problem, samples: Pair[InMemory]) -> tuple[np.ndarray, np.ndarray]:
    """`problem` has f as its score. The `samples` are the split's, perhaps with more columns."""
    solutions = split.solved.solutions
    linearised, effect = programs.run(_expanded, problem, Pair[Sample](*samples), solutions)
    by_beta = linearised.jacobian @ np.linalg.inv(split.solved.problem.score.to_user)
    count = len(linearised.value)
    direct = Partial(RowInfluence.__call__, RowInfluence(problem, solutions.params, np.eye(count), effect))
    through_beta = by_row(split.prepared, split.inference.influence)
    rows = [
        sample.collect(direct, plan.floats_per_row(problem)) + by_beta @ own
        for sample, own in zip(samples, through_beta, strict=True)
    ]
    return np.asarray(linearised.value), covariance_of_sum(split.prepared.sampling, Pair(*rows))


def _expanded(problem: Problem, samples: Pair[Sample], solutions: Solutions) -> tuple[Linearised, ByNuisance]:
    linearised = total(problem.samples(samples), Problem.linearised, problem, solutions.params)
    return linearised, sandwich.expand_along(problem, samples, solutions, np.eye(len(linearised.value))).effect
