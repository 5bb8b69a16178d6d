"""Solving and the sandwich ask a sample only for sums, so it does not matter where its rows are."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, logistic_score, quick_jit

import drtl_jax as drtl
from drtl_jax.core.equations import DR
from drtl_jax.core.sample import Block
from drtl_jax.core.types import Pair
from drtl_jax.engine.analysis import FittedModels, solve_and_infer
from drtl_jax.engine.stages.nuisances import fit_nuisances
from drtl_jax.engine.stages.prepare import prepare
from drtl_jax.engine.stages.reading import read_study
from drtl_jax.options import Options

_apply = quick_jit(lambda summand, block: summand(block))


class InThreeParts:
    """Rows that are never put together. Each part answers with its own sum."""

    def __init__(self, sample):
        columns, x = np.array(sample.columns), np.reshape(sample.x, (-1, len(sample)))
        weights, parts = sample.weights / sample.weights.sum(), np.array_split(np.arange(len(sample)), 3)
        self._blocks = [Block(columns[:, rows], x[:, rows], weights[rows], rows[0]) for rows in parts]
        self._clusters = sample.clusters

    def _ask(self, function, block):
        with jax.disable_jit(False):
            return jax.device_get(_apply(function, block))

    def sum(self, summand):
        return jax.tree.map(lambda *parts: sum(parts), *(self._ask(summand, block) for block in self._blocks))

    def sum_by_cluster(self, per_row):
        members = np.eye(self._clusters.max() + 1)[self._clusters]
        return sum(self._ask(per_row, b) * b.weights @ members[b.first :][: len(b.weights)] for b in self._blocks)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"score": logistic_score},
        {"survey": drtl.Survey("w", "stratum", "psu", shared_clusters=False)},
    ],
    ids=["tuned", "own score", "survey"],
)
def test_a_sample_in_three_parts_gives_the_same_fit(options):
    frames = [
        frame.assign(w=1 + frame.index % 3, stratum=frame.index % 2, psu=frame.index % 22)
        for frame in drtl.datasets.simulated()
    ]
    whole = drtl.fit(FORMULA, *frames, **options)
    with jax.enable_x64(True):
        prepared = prepare(read_study(FORMULA, *frames, Options(**options)), [DR])
        prepared = dataclasses.replace(prepared, samples=Pair(*map(InThreeParts, prepared.samples)))
        apart = solve_and_infer([FittedModels(prepared, fit_nuisances(prepared))], DR)
    assert_allclose(apart.beta, whole.params, rtol=1e-10)
    assert_allclose(apart.covariance, whole.cov_params(), rtol=1e-9)
    with pytest.raises(drtl.DataError, match="give only sums"):
        _ = drtl.Fit(apart, ()).influence
