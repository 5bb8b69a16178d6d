"""Several sources, one at a time: what each would give alone, and how its correction differs from their mix."""

import dataclasses

import numpy as np

from drtl_jax.core.models import Ratios
from drtl_jax.core.types import Pair
from drtl_jax.data.study.samples import Source
from drtl_jax.engine.analysis import Analysis, FittedModels, solve_and_infer
from drtl_jax.engine.stages.infer import by_row, infer
from drtl_jax.engine.stages.nuisances import fit_nuisances
from drtl_jax.engine.stages.prepare import with_one_source


def alone(dr: Analysis, source: Source) -> Analysis:
    """DR from that source only, with a covariate model of its own unless that is a learned one."""
    each_split = [with_one_source(split.prepared, source) for split in dr.splits]
    return solve_and_infer([FittedModels(prepared, fit_nuisances(prepared)) for prepared in each_split], dr.method)


def differences(dr: Analysis) -> list[Pair[np.ndarray]]:
    """For each source, the rows' influence on the step that β would take if only its correction counted.

    All the corrections have one limit if X given (Y, Z) is alike in the sources and either working model is right.
    """
    prepared = dr.prepared
    solved = dr.solved
    ratios = dr.solved.problem.density_ratio
    if not isinstance(ratios, Ratios):
        return []
    mixed = by_row(prepared, dr.first.inference.influence)
    found = []
    for only in np.eye(len(ratios.each)):
        problem = dataclasses.replace(solved.problem, density_ratio=dataclasses.replace(ratios, mix=only))
        alone = by_row(prepared, infer(prepared, solved._replace(problem=problem)).influence)
        found.append(Pair(alone.source - mixed.source, alone.target - mixed.target))
    return found
