"""A study's independent units, when its samples are not simply two independent ones.

A row may be in both samples, a cluster may be, and the source may be several. The units of all lie along one axis, and
whatever a unit adds to an error through any sample is summed there before it is squared.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drtl_jax.core import bootstrap
from drtl_jax.core.types import Pair
from drtl_jax.data.study.samples import Rows, Source, StudyRows
from drtl_jax.engine.sampling.variance import Clustered, Independent, Strata, padded, sampling_of
from drtl_jax.errors import Kind, about, listed, warn

_FEW_CLUSTERS = 10  # degrees of freedom


class SamplePart(NamedTuple):
    """The target, or one source."""

    sampling: Independent | Clustered
    rows: slice  # in its sample
    share: float  # of that sample's weight
    unit: np.ndarray  # each row's
    places: np.ndarray  # the units of its sampling's terms


@dataclass(frozen=True, eq=False)
class LinkedParts:
    """A sample's parts among the study's units."""

    parts: list[SamplePart]
    layout: Strata  # of all the units
    cluster = None  # no sum by cluster serves; it takes the rows

    @property
    def df(self) -> float:
        return min(part.sampling.df for part in self.parts)

    @property
    def unit(self) -> np.ndarray:
        return np.concatenate([part.unit for part in self.parts])

    def terms(self, values: np.ndarray) -> np.ndarray:
        """Each unit's share of the error of a mean. Every part is centred at its own mean."""
        terms = np.zeros((len(values), self.layout.sizes.sum()))
        for part in self.parts:
            terms[:, part.places] += part.share * part.sampling.terms(values[:, part.rows])
        return terms

    def scheme(self, bayesian: bool) -> bootstrap.Scheme:
        for part in self.parts:
            part.sampling.scheme(bayesian)  # which refuses weights that its design cannot take
        units = bootstrap.Bayesian(padded(self.unit)) if bayesian else self.layout.scheme(self.unit)
        part_of_row = np.repeat(np.arange(len(self.parts)), [len(part.unit) for part in self.parts])
        return bootstrap.SharedUnits(units, padded(part_of_row), np.array([part.share for part in self.parts]))


UnitDesign = Independent | Clustered | LinkedParts


def _shares_clusters(rows: Rows) -> bool:
    return rows.design is not None and bool(rows.design.survey.shared_clusters)


def is_linked(samples: StudyRows) -> bool:
    return bool(samples.sources) or samples.nested or all(map(_shares_clusters, samples.rows))


def samplings_of(samples: StudyRows) -> Pair[UnitDesign]:
    if not is_linked(samples):
        return Pair(sampling_of(samples.source), sampling_of(samples.target))
    pools: dict[object, Strata] = {}  # each is one draw of units, independent of the others

    def part(sample: Rows, rows: slice, share: float) -> SamplePart:
        sampling = sampling_of(sample)
        in_target = sample.frame is samples.target.frame
        if isinstance(sampling, Clustered):
            layout = sampling.layout
            unit = sampling.cluster
            places = np.arange(sampling.layout.sizes.sum())
        else:
            drawn = samples.target if in_target else sample
            layout = Strata(np.array([len(drawn)]), np.array([len(drawn)]))
            unit = places = np.searchsorted(drawn.positions, sample.positions)
        pool = "shared" if _shares_clusters(sample) else "target" if in_target else rows.start
        pools.setdefault(pool, layout)
        first = sum(earlier.sizes.sum() for earlier in list(pools.values())[: list(pools).index(pool)])
        return SamplePart(sampling, rows, share, first + unit, first + places)

    target = [part(samples.target, slice(0, len(samples.target)), 1.0)]
    sources = []
    for source, share in zip(samples.each_source, samples.shares, strict=True):
        with about_source(source):
            sources.append(part(source.samples.source, source.rows, share))
    layout = Strata.end_to_end(list(pools.values()))
    return Pair(LinkedParts(sources, layout), LinkedParts(target, layout))


def about_source(source: Source) -> AbstractContextManager[None]:
    """For errors and warnings. If a few stray values of X have made a source of the target's rows, the usual remedies
    would not help."""
    if not (source.name and source.samples.nested):
        return about(source.prefix)
    return about(source.prefix, f" But that source is only {_own_rows(source)}.")


def _own_rows(source: Source) -> str:
    missing = listed(source.samples.missing)
    return (
        f"the {len(source.samples.source):,} target row(s) that have {missing}: to set those values aside, drop "
        f"{missing} from the target"
    )


def warn_of_few_clusters(samples: StudyRows, samplings: Pair[UnitDesign]) -> None:
    """The intervals take the least degrees of freedom of any source, however little it counts."""
    if not isinstance(samplings.source, LinkedParts):
        return
    for source, part in zip(samples.each_source, samplings.source.parts, strict=True):
        others = min(
            [samplings.target.df, *(other.sampling.df for other in samplings.source.parts if other is not part)]
        )
        if part.sampling.df < min(_FEW_CLUSTERS, others / 2):
            remedy = "Leave that source out, if the others suffice."
            if source.samples.nested:
                remedy = f"It is {_own_rows(source)}." if source.name else "Too few clusters have X."
            warn(
                Kind.FEW_UNITS,
                f"{source.prefix}The source lies in so few clusters that the intervals have {part.sampling.df:g} "
                f"degrees of freedom, and not {others:g}. {remedy}",
            )


def covariance_of_mean(sampling: UnitDesign, values: np.ndarray) -> np.ndarray:
    """For one sample's (values, rows)."""
    terms = sampling.terms(values)
    return terms @ terms.T


def shares_of_error(samplings: Pair[UnitDesign], values: Pair[np.ndarray]) -> Pair[np.ndarray]:
    """Each unit's share of the error of mean_source + mean_target, through either sample."""
    return Pair(samplings.source.terms(values.source), samplings.target.terms(values.target))


def covariances_of_shares(samplings: Pair[UnitDesign], shares: Pair[np.ndarray]) -> Pair[np.ndarray]:
    """Each sample's part of the covariance. What they have in common is split evenly."""
    source, target = shares
    if not isinstance(samplings.source, LinkedParts):
        return Pair(source @ source.T, target @ target.T)
    common = (source @ target.T + target @ source.T) / 2
    return Pair(source @ source.T + common, target @ target.T + common)


def covariance_of_sum(samplings: Pair[UnitDesign], values: Pair[np.ndarray]) -> np.ndarray:
    source, target = covariances_of_shares(samplings, shares_of_error(samplings, values))
    return source + target
