"""What the density ratio does to the source."""

import numpy as np
import pandas as pd

from drtl_jax.engine import programs
from drtl_jax.engine.analysis import Analysis
from drtl_jax.nuisance.known_ratio import KnownRatio
from drtl_jax.results.diagnostics.products import Span, candidates

_SHOWN = 5


def largest_weights(analysis: Analysis) -> pd.DataFrame:
    weights = analysis.ratios * analysis.samples.source.weights
    top = np.argsort(-weights)[:_SHOWN]
    row = analysis.samples.source.index[top].to_flat_index()
    return pd.DataFrame({"row": row, "ratio": analysis.ratios[top], "share_of_weight": weights[top] / weights.sum()})


def ratio_fit(analysis: Analysis) -> pd.DataFrame:
    """The ratios' mean, which should be 1, and the chance that a target row has a higher one than a source row."""
    assert analysis.ratio is not None and analysis.eta is not None
    source, target = (weights / weights.sum() for weights in analysis.table.weights)
    others = np.asarray(programs.ratios(analysis.ratio.model, analysis.eta.params, analysis.target))[: len(target)]
    order = np.argsort(analysis.ratios)
    below = np.r_[0, np.cumsum(source[order])]
    ranks = sum(below[np.searchsorted(analysis.ratios[order], others, side)] for side in ("left", "right")) / 2
    auc = np.nan if isinstance(analysis.options.density_ratio, KnownRatio) else target @ ranks
    return pd.DataFrame({"mean_ratio": [source @ analysis.ratios], "auc": auc, "out_of_fold": bool(analysis.cross_fit)})


def balance(analysis: Analysis) -> pd.DataFrame:
    """Source mean minus target mean, in pooled standard deviations, before and after weighting."""
    assert analysis.ratio is not None
    table, (before, target) = analysis.table, analysis.table.weights
    # Out of fold, no term balances by construction.
    stored = () if analysis.cross_fit else analysis.ratio.model.design.stored
    fitted = Span(np.array([table.columns[at].source for at in stored]).T) if stored else ()
    rows = []
    for name, own, other in candidates(table):
        goal, means = (
            np.average(other, weights=target),
            [np.average(own, weights=w) for w in (before, before * analysis.ratios)],
        )
        variances = np.average((own - means[0]) ** 2, weights=before), np.average((other - goal) ** 2, weights=target)
        rows.append(
            (name, bool(fitted) and own in fitted, *((mean - goal) / np.sqrt(np.mean(variances)) for mean in means))
        )
    return pd.DataFrame(rows, columns=["term", "fitted", "before", "after"])
