"""Several sources, one at a time: what each would give alone, and how its correction differs from their mix."""

import dataclasses

import numpy as np

from drtl_jax.core.models import Ratios
from drtl_jax.core.types import Pair
from drtl_jax.engine.analysis import Analysis, FittedModels, Split, pooled, solve_and_infer
from drtl_jax.engine.stages.infer import by_row, infer
from drtl_jax.engine.stages.nuisances import fit_nuisances
from drtl_jax.engine.stages.prepare import with_one_source


def alone(dr: Analysis, name: str) -> Analysis:
    """DR from that source only, with a covariate model of its own unless that is a learned one."""
    return pooled(
        [solve_and_infer([_fitted_alone(split, name) for split in splits], dr.method) for splits in dr.copies]
    )


def _fitted_alone(split: Split, name: str) -> FittedModels:
    (source,) = (source for source in split.prepared.study.rows.each_source if source.name == name)
    prepared = with_one_source(split.prepared, source)
    return FittedModels(prepared, fit_nuisances(prepared))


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
