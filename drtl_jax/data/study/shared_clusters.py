"""Clusters that several samples have in common, and that make them dependent."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.study.survey import Units, check_strata
from drtl_jax.errors import DataError, Kind, listed, spelt, warn


def linked(designs: Mapping[str, Units | None]) -> dict[str, Units | None]:
    """The samples' designs, in which those that declare shared clusters have one numbering of them."""
    clustered = {sample: design for sample, design in designs.items() if design and design.survey.cluster}
    for (one, first), (other, second) in itertools.combinations(clustered.items(), 2):
        declared = {first.survey.shared_clusters, second.survey.shared_clusters}
        if declared <= {None, True} and None in declared and (count := _count_in_common(first, second)):
            warn(
                Kind.DEPENDENT_ROWS,
                f"The {one} and the {other} have {count:,} id(s) of '{second.survey.cluster}' in common, and are "
                "treated as independent. If those are the same clusters, the standard errors are wrong: pass "
                f"{spelt('shared_clusters', True)}. If they are not, pass {spelt('shared_clusters', False)}.",
            )
    sharing = {sample: design for sample, design in clustered.items() if design.survey.shared_clusters}
    if len(sharing) == 1 and len(designs) > 1:
        raise DataError(
            f"Only the {next(iter(sharing))} has {spelt('shared_clusters', True)}. Set it for each sample that has "
            "these clusters."
        )
    return {**designs, **(_numbered_together(sharing) if sharing else {})}


def _as_text(names: Iterable[Any]) -> list[str]:
    """The ids as text, so that 7, 7.0, "7" and "07" are one id, unless one file tells the last two apart."""
    texts = [str(int(name)) if isinstance(name, float) and name.is_integer() else str(name).strip() for name in names]
    unpadded = [re.sub(r"^0+(?=[0-9]+$)", "", text) for text in texts]
    return unpadded if len(set(unpadded)) == len(set(texts)) else texts


def _numbered_within_strata(design: Units) -> bool:
    return len(set(design.cluster_names)) < len(design.cluster_names)


def _count_in_common(first: Units, second: Units) -> int:
    if _numbered_within_strata(first) or _numbered_within_strata(second):
        return 0
    return len(set(_as_text(first.cluster_names)) & set(_as_text(second.cluster_names)))


def _numbered_together(designs: Mapping[str, Units]) -> dict[str, Units]:
    if len({(design.survey.strata is None, design.survey.single_cluster) for design in designs.values()}) > 1:
        raise DataError(
            f"Samples that share clusters share their strata and {spelt('single_cluster')}. Give each the same."
        )
    clusters_by_sample = {
        sample: pd.DataFrame(
            {
                "stratum": np.array(_as_text(design.stratum_names))[design.stratum],
                "cluster": _as_text(design.cluster_names),
            }
        )
        for sample, design in designs.items()
    }
    clusters = pd.concat(clusters_by_sample.values()).drop_duplicates().sort_values(["stratum", "cluster"])
    moved = clusters["cluster"][clusters["cluster"].duplicated()]
    if len(moved) and not any(map(_numbered_within_strata, designs.values())):
        raise DataError(
            f"Cluster {listed(moved.unique(), 4)} lies in different strata in different samples. Give shared "
            "clusters the same strata, or none."
        )
    if len(designs) > 1 and len(clusters) == sum(map(len, clusters_by_sample.values())):
        raise DataError(
            f"{spelt('shared_clusters', True)}, but the samples have no cluster in common. Spell the ids of clusters "
            "and strata alike in each, or leave it out."
        )
    stratum, stratum_names = pd.factorize(clusters["stratum"])
    index = pd.MultiIndex.from_frame(clusters)
    renumbered = {}
    for sample, design in designs.items():
        number = index.get_indexer(pd.MultiIndex.from_frame(clusters_by_sample[sample]))
        renumbered[sample] = design._replace(
            cluster=number[design.cluster],
            stratum=stratum,
            stratum_names=stratum_names,
            cluster_names=clusters["cluster"],
        )
        check_strata(renumbered[sample], "shared design")
    return renumbered
