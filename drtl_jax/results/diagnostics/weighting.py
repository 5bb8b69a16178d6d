"""What the density ratio does to the source."""

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.checks import overlap
from drtl_jax.nuisance.known_ratio import KnownRatio
from drtl_jax.results.diagnostics.products import Span, candidates
from drtl_jax.results.display import text

_SHOWN = 5


def density_ratios(analysis: Analysis) -> np.ndarray:
    """ω̂ for each source row. With several sources, it includes the weight of the row's own."""
    ratio, eta = analysis.solved.problem.density_ratio, analysis.solved.solutions.eta.params
    return analysis.prepared.in_memory("Diagnostics").source.ratios(ratio, eta)


def _by_source(samples: StudyRows, tables: list[pd.DataFrame]) -> pd.DataFrame:
    return text.stacked(dict(zip(samples.sources, tables, strict=True)), "source") if samples.sources else tables[0]


def coverage(analysis: Analysis) -> pd.DataFrame:
    rows, columns = analysis.prepared.study.rows, overlap.Coverage._fields
    return _by_source(rows, [pd.DataFrame(overlap.coverage(own.samples), columns=columns) for own in rows.each_source])


def largest_weights(analysis: Analysis, ratios: np.ndarray) -> pd.DataFrame:
    source = analysis.prepared.study.rows.source
    weights = ratios * source.weights
    top = np.argsort(-weights)[:_SHOWN]
    row = source.index[top].to_flat_index()
    return pd.DataFrame({"row": row, "ratio": ratios[top], "share_of_weight": weights[top] / weights.sum()})


def ratio_fit(analysis: Analysis) -> pd.DataFrame:
    """The ratios' mean, which should be 1, and the chance that a target row has a higher one than a source row."""
    rows, each = analysis.prepared.study.rows, analysis.first.nuisances.models.each_ratio
    etas = np.split(analysis.solved.solutions.eta.params, np.cumsum([len(ratio.labels) for ratio in each])[:-1])
    tables = []
    for own, ratio, eta in zip(rows.each_source, each, etas, strict=True):
        source, target = (sample.ratios(ratio.model, eta) for sample in analysis.prepared.in_memory("Diagnostics"))
        tables.append(_ratio_fit(analysis, own.samples, Pair(source[own.rows], target)))
    return _by_source(rows, tables)


def _ratio_fit(analysis: Analysis, samples: StudyRows, ratios: Pair[np.ndarray]) -> pd.DataFrame:
    study, out_of_fold = analysis.prepared.study, analysis.prepared.cross_fit is not None
    source, target = (rows.weights / rows.weights.sum() for rows in samples.rows)
    order = np.argsort(ratios.source)
    below, ordered = np.r_[0, np.cumsum(source[order])], ratios.source[order]
    ranks = (
        below[np.searchsorted(ordered, ratios.target, "left")] + below[np.searchsorted(ordered, ratios.target, "right")]
    )
    auc = np.nan if isinstance(study.options.density_ratio, KnownRatio) else target @ ranks / 2
    return pd.DataFrame({"mean_ratio": [source @ ratios.source], "auc": auc, "out_of_fold": out_of_fold})


def balance(analysis: Analysis, ratios: np.ndarray) -> pd.DataFrame:
    """Source mean minus target mean, in pooled standard deviations, before and after weighting."""
    prepared, table = analysis.prepared, analysis.prepared.table
    before, target = table.samples.source.weights, table.samples.target.weights
    # Out of fold or under a ridge, no term balances by construction.
    stored = (
        () if prepared.cross_fit or prepared.models.stabilised else prepared.models.each_ratio[0].model.design.stored
    )
    fitted = Span(np.array([prepared.columns[at].source for at in stored]).T) if stored else ()
    rows = []
    for name, own, other in candidates(table):
        goal, means = (
            np.average(other, weights=target),
            [np.average(own, weights=w) for w in (before, before * ratios)],
        )
        variances = np.average((own - means[0]) ** 2, weights=before), np.average((other - goal) ** 2, weights=target)
        rows.append(
            (name, bool(fitted) and own in fitted, *((mean - goal) / np.sqrt(np.mean(variances)) for mean in means))
        )
    return pd.DataFrame(rows, columns=["term", "fitted", "before", "after"])
