"""What the density ratio does to the source."""

import jax
import numpy as np
import pandas as pd

from drtl_jax.core.raking import RakedWeights
from drtl_jax.core.types import Pair
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.engine.analysis import Analysis
from drtl_jax.engine.checks import overlap
from drtl_jax.nuisance.known_ratio import KnownRatio
from drtl_jax.results.diagnostics.products import Span, candidates
from drtl_jax.results.display import text

_SHOWN = 5


def density_ratios(analysis: Analysis) -> np.ndarray:
    """ω̂ for each source row. With several sources, it includes the weight of the source that the row is from."""
    ratio = analysis.solved.problem.density_ratio
    eta = analysis.solved.solutions.eta.params
    return analysis.prepared.in_memory("Diagnostics").source.ratios(ratio, eta)


def final_ratios(analysis: Analysis) -> np.ndarray:
    """The same or, under raking, the calibrated ones."""
    if analysis.solved.problem.raking is None:
        return density_ratios(analysis)
    raked = RakedWeights(analysis.solved.problem, analysis.solved.solutions.params)
    with jax.enable_x64(True):
        (ratios,) = analysis.prepared.in_memory("Raking").source.collect(raked)
    return np.asarray(ratios)


def _by_source(samples: StudyRows, tables: list[pd.DataFrame]) -> pd.DataFrame:
    return text.stacked(dict(zip(samples.sources, tables, strict=True)), "source") if samples.sources else tables[0]


def coverage(analysis: Analysis) -> pd.DataFrame:
    rows = analysis.prepared.study.rows
    columns = overlap.Coverage._fields
    return _by_source(
        rows, [pd.DataFrame(overlap.coverage(source.samples), columns=columns) for source in rows.each_source]
    )


def largest_weights(analysis: Analysis, ratios: np.ndarray) -> pd.DataFrame:
    source = analysis.prepared.study.rows.source
    weights = ratios * source.weights
    top = np.argsort(-weights)[:_SHOWN]
    row = source.index[top].to_flat_index()
    return pd.DataFrame({"row": row, "ratio": ratios[top], "share_of_weight": weights[top] / weights.sum()})


def ratio_fit(analysis: Analysis) -> pd.DataFrame:
    """The ratios' mean, which should be 1, and the chance that a target row has a higher one than a source row."""
    rows = analysis.prepared.study.rows
    ratios = analysis.first.nuisances.models.each_ratio
    etas = np.split(analysis.solved.solutions.eta.params, np.cumsum([len(ratio.labels) for ratio in ratios])[:-1])
    tables = []
    for source, ratio, eta in zip(rows.each_source, ratios, etas, strict=True):
        in_source, in_target = (
            sample.ratios(ratio.model, eta) for sample in analysis.prepared.in_memory("Diagnostics")
        )
        tables.append(_ratio_fit(analysis, source.samples, Pair(in_source[source.rows], in_target)))
    return _by_source(rows, tables)


def _ratio_fit(analysis: Analysis, samples: StudyRows, ratios: Pair[np.ndarray]) -> pd.DataFrame:
    study = analysis.prepared.study
    out_of_fold = analysis.prepared.cross_fit is not None
    source, target = (rows.weights / rows.weights.sum() for rows in samples.rows)
    order = np.argsort(ratios.source)
    below = np.r_[0, np.cumsum(source[order])]
    ordered = ratios.source[order]
    ranks = (
        below[np.searchsorted(ordered, ratios.target, "left")] + below[np.searchsorted(ordered, ratios.target, "right")]
    )
    auc = np.nan if isinstance(study.options.density_ratio, KnownRatio) else target @ ranks / 2
    return pd.DataFrame({"mean_ratio": [source @ ratios.source], "auc": auc, "out_of_fold": out_of_fold})


def balance(analysis: Analysis) -> pd.DataFrame:
    """Source mean minus target mean, in pooled standard deviations, before and after weighting."""
    prepared = analysis.prepared
    table = analysis.prepared.table
    ratios = density_ratios(analysis)
    source_weights = table.samples.source.weights
    target_weights = table.samples.target.weights
    # Out of fold or under a ridge, no term balances by construction.
    balances_exactly = not (prepared.cross_fit or prepared.models.stabilised)
    stored = prepared.models.each_ratio[0].model.design.stored if balances_exactly else ()
    fitted = Span(np.array([prepared.columns[index].source for index in stored]).T) if stored else None
    rows = []
    for term in candidates(table):
        target_mean = np.average(term.target, weights=target_weights)
        mean_before = np.average(term.source, weights=source_weights)
        mean_after = np.average(term.source, weights=source_weights * ratios)
        source_variance = np.average((term.source - mean_before) ** 2, weights=source_weights)
        target_variance = np.average((term.target - target_mean) ** 2, weights=target_weights)
        pooled_sd = np.sqrt((source_variance + target_variance) / 2)
        is_fitted = fitted is not None and term.source in fitted
        rows.append(
            (term.name, is_fitted, (mean_before - target_mean) / pooled_sd, (mean_after - target_mean) / pooled_sd)
        )
    return pd.DataFrame(rows, columns=["term", "fitted", "before", "after"])
