"""Stage 4: the influence function, and the covariance that each sample's design gives it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from drtl_jax.core.equations import Method
from drtl_jax.core.sample import Block, ClusteredSample, Sample
from drtl_jax.core.sandwich import Expansion, RowInfluence, Sandwich, Spread
from drtl_jax.core.types import Pair, RowTerms
from drtl_jax.engine.sampling.pooling import Errors, Shares
from drtl_jax.engine.sampling.units import LinkedParts, UnitDesign, covariances_of_shares, shares_of_error
from drtl_jax.engine.sampling.variance import Clustered, Independent
from drtl_jax.engine.stages.prepare import Prepared
from drtl_jax.engine.stages.solve import Solved
from drtl_jax.errors import DataError
from drtl_jax.speed import parallel, programs

PerRowInfluence = Callable[[Block], RowTerms]


class Inference(NamedTuple):
    expansion: Expansion
    influence: RowInfluence
    under_the_design: Errors

    @property
    def covariances(self) -> Pair[np.ndarray]:
        return self.under_the_design.covariances

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.under_the_design.covariance))

    @property
    def effective_units(self) -> np.ndarray:
        """For each coefficient, (Σu²)² / Σu⁴: so many units with equal shares u would estimate its variance as well."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.errors**4 / self.under_the_design.fourth_powers


def infer(prepared: Prepared, solved: Solved, known: Sandwich | None = None) -> Inference:
    expansion, if_independent = known or programs.sandwich(solved.problem, prepared.samples, solved.solutions)
    influence = RowInfluence(solved.problem, solved.solutions.params, expansion.bread, expansion.effect)
    return Inference(expansion, influence, under_the_design(prepared, influence, if_independent, solved.problem.method))


def under_the_design(
    prepared: Prepared, influence: PerRowInfluence, if_independent: Pair[Spread] | None, method: Method
) -> Errors:
    """From the sums for independent rows where those suffice, and otherwise from each row's influence."""
    is_linked = isinstance(prepared.sampling.source, LinkedParts)
    if if_independent is None or is_linked or prepared.study.counts_units(method):
        return errors_of_rows(prepared, by_row(prepared, influence), method)
    parts = zip(prepared.sampling, prepared.samples, if_independent, strict=True)
    source, target = (_spread(influence, *part) for part in parts)
    covariances = Pair(np.asarray(source.covariance), np.asarray(target.covariance))
    return Errors(covariances, np.asarray(source.fourth_powers + target.fourth_powers))


def errors_of_rows(prepared: Prepared, rows: Pair[np.ndarray], method: Method) -> Errors:
    shares = shares_of_error(prepared.sampling, rows)
    by_unit = shares.source + shares.target if isinstance(prepared.sampling.source, LinkedParts) else np.hstack(shares)
    covariances = covariances_of_shares(prepared.sampling, shares)
    errors = Errors(covariances, np.square(np.square(by_unit)).sum(axis=1))
    if not prepared.study.counts_units(method):
        return errors
    most_in_source = prepared.study.outcome.most_units_in_source(prepared.table)
    return errors._replace(shares=Shares(by_unit, covariances.source, most_in_source))


def by_row(prepared: Prepared, influence: PerRowInfluence) -> Pair[np.ndarray]:
    """(coefficients, rows) for each sample."""
    samples = prepared.in_memory("Each row's influence")
    return Pair(*parallel.on_threads(lambda sample: sample.collect(influence), samples))


def _spread(influence: PerRowInfluence, sampling: UnitDesign, sample: Sample, if_independent: Spread) -> Spread:
    if isinstance(sampling, Independent):
        covariance, fourth_powers = if_independent
        return Spread(sampling.inflation * covariance, sampling.inflation**2 * fourth_powers)
    if not (isinstance(sampling, Clustered) and isinstance(sample, ClusteredSample)):
        raise DataError("A survey design needs each cluster's sum, and this sample gives none. Hold it in memory.")
    shares = sampling.terms_of_totals(np.asarray(sample.sum_by_cluster(influence)))
    return Spread(shares @ shares.T, (shares**4).sum(axis=1))
