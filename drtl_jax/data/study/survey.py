"""Survey designs: columns in; weights, clusters and strata out."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.conditions import rows_where
from drtl_jax.errors import DataError, Kind, check_choice, listed, spelt, suggestion, warn, worded

SingleCluster = Literal["error", "adjust", "certainty"]


@dataclass(frozen=True, eq=False)
class Survey:
    """A complex survey's design, by the names of its columns. Clusters are taken as drawn with replacement.

    Args:
        weights: sampling weights. Rows of weight zero take no part in the fit, and stay in the design.
        strata: strata. Cluster labels need be unique only within one.
        cluster: primary sampling units. Default: each row is its own.
        subpopulation: the rows to analyse, such as "age >= 16". Unlike filtering the frame, this keeps the clusters
            that have none of them, which the variance needs.
        single_cluster: for a stratum with one cluster: "error"; "adjust", which measures it from the grand mean and is
            conservative; or "certainty", under which it adds no variance.
        shared_clusters: True if a cluster's id means the same hospital or district in each sample that says so, which
            makes them dependent. False if ids coincide only by chance. Default: False, with a warning if they do.

    Examples:
        >>> source, target = (rows.assign(clinic=rows.index % 20) for rows in drtl.datasets.simulated())
        >>> design = drtl.Survey(cluster="clinic", shared_clusters=False)
        >>> drtl.fit("y ~ x + z2 + z3", source, target, survey=design).df
        19.0
    """

    weights: str | None = None
    strata: str | None = None
    cluster: str | None = None
    subpopulation: Any = None
    single_cluster: SingleCluster = "error"
    shared_clusters: bool | None = None

    def __post_init__(self) -> None:
        check_choice("single_cluster", self.single_cluster, SingleCluster)
        for option in ("weights", "strata", "cluster"):
            if not isinstance(getattr(self, option), str | None):
                raise DataError(f"Survey's {option} must be the name of a column. Add the values to the frame.")
        if self.shared_clusters not in (True, False, None):
            raise DataError(f"{spelt('shared_clusters', self.shared_clusters)} must be True or False.")
        if self.shared_clusters and self.cluster is None:
            raise DataError(
                f"{spelt('shared_clusters', True)} needs the column of their ids. Name it in {spelt('cluster')}."
            )


Surveys = Survey | Sequence[Survey | Sequence[Survey | None] | Mapping[Any, Survey | None] | None] | None


class Units(NamedTuple):
    """A design over all of the user's rows. Clusters are numbered stratum by stratum."""

    survey: Survey
    weights: np.ndarray  # zero outside the subpopulation
    cluster: np.ndarray  # of each row
    stratum: np.ndarray  # of each cluster
    stratum_names: Any  # as the user wrote them, for each stratum
    cluster_names: Any  # as the user wrote them, for each cluster; None without a cluster column
    person: np.ndarray | None = None  # of each row, if a person may have several
    is_a_survey: bool = True  # if not, the clusters are just persons, drawn independently


def design_of_persons(survey: Survey | None, data: Any, sample: str, column: str) -> Units:
    """Persons are the clusters, unless the survey has clusters that hold them."""
    frame = frames.as_frame(data, sample)
    columns = frames.Columns(frame, sample)
    if column not in columns.names:
        raise DataError(f"The {sample} has no column '{column}' of persons' ids. {suggestion(column, columns.names)}")
    person, ids = _codes(columns[column], sample)
    given = survey or Survey()
    design = read_design(given if given.cluster else dataclasses.replace(given, cluster=column), frame, sample)
    used = design.weights > 0
    for values, what in [(design.weights, "weight"), (design.cluster, "stratum or cluster")]:
        if len(unlike := persons_with_several(person[used], values[used])):
            raise DataError(
                f"In the {sample}, the rows of {column} = {ids[unlike[0]]} differ in their {what}. Give all of a "
                "person's rows the same, or give each person an id of their own."
            )
    return design._replace(survey=given, person=person, is_a_survey=survey is not None)


def persons_with_several(person: np.ndarray, values: Any) -> np.ndarray:
    """Those whose rows do not all have one value."""
    _, first, place = np.unique(person, return_index=True, return_inverse=True)
    return np.unique(person[np.asarray(values != values[first[place]])])


def read_design(survey: Survey, data: Any, sample: str) -> Units:
    frame = frames.as_frame(data, sample)
    columns = frames.Columns(frame, sample)
    weights = read_weights(survey, frame, sample)
    if len(frame) and not weights.any():
        raise DataError(f"No {sample} row is in the subpopulation with a positive weight. Check the design.")

    strata, names = (
        (np.zeros(len(frame), int), ["all rows"]) if survey.strata is None else _codes(columns[survey.strata], sample)
    )
    within, ids = (np.arange(len(frame)), None) if survey.cluster is None else _codes(columns[survey.cluster], sample)
    _, first, cluster = np.unique(strata * len(frame) + within, return_index=True, return_inverse=True)
    design = Units(survey, weights, cluster, strata[first], names, None if ids is None else ids[within[first]])
    if not survey.shared_clusters:  # shared strata are checked later, with the clusters of all samples
        check_strata(design, sample)
    return design


def read_weights(survey: Survey, frame: pd.DataFrame, sample: str) -> np.ndarray:
    """Each row's sampling weight, which is zero outside the subpopulation."""
    columns = frames.Columns(frame, sample)
    for name in (survey.weights, survey.strata, survey.cluster):
        if name is not None and name not in columns.names:
            raise DataError(f"The {sample} has no design column '{name}'. {suggestion(name, columns.names)}")
    inside = np.ones(len(frame), bool)
    if survey.subpopulation is not None:
        inside, known = rows_where(frame, survey.subpopulation, f"The {sample}'s subpopulation")
        if not known.all():
            warn(
                Kind.ROWS_DROPPED,
                f"{(~known).sum():,} {sample} rows lack a value that the subpopulation needs, and are left out.",
                share=float(np.mean(~known)),
            )
    return 1.0 * inside if survey.weights is None else _weights(columns[survey.weights], inside, sample)


def check_strata(design: Units, sample: str) -> None:
    single = np.flatnonzero(np.bincount(design.stratum) == 1)
    if len(single) and design.survey.single_cluster == "error":
        names = listed(design.stratum_names[stratum] for stratum in single)
        raise DataError(
            f"Stratum {names} of the {sample} has only one cluster, so its variance cannot be estimated. If you "
            f"filtered the rows, pass them all with {spelt('subpopulation')}. Otherwise merge it with another "
            f"stratum, or set {spelt('single_cluster', 'adjust')} or {worded(repr('certainty'), 'certainty')}."
        )


def _weights(series: pd.Series, inside: np.ndarray, sample: str) -> np.ndarray:
    values, missing = frames.plain(series, sample)
    if frames.is_text(values):
        raise DataError(f"The weights '{series.name}' of the {sample} hold text. Convert them to numbers.")
    for kind, bad in [("missing", False if missing is None else missing), ("negative", values < 0)]:
        if (bad := bad & inside).any():
            raise DataError(
                f"The weights '{series.name}' are {kind} in {bad.sum():,} {sample} row(s), the first at "
                f"{series.index.name or 'row'} {series.index[bad.argmax()]}. Correct them, or give weight 0 to "
                "rows that were not sampled."
            )
    return np.where(inside, values, 0).astype(float)


def _codes(series: pd.Series, sample: str) -> tuple[np.ndarray, Any]:
    codes, names = pd.factorize(series, sort=True)
    blank = [code for code, name in enumerate(names) if not str(name).strip()] if names.dtype.kind == "O" else []
    codes[np.isin(codes, blank)] = -1
    if (codes < 0).any():
        raise DataError(
            f"The design column '{series.name}' is missing in {(codes < 0).sum():,} {sample} row(s). "
            "Fill it in, or drop those rows."
        )
    return codes, names
