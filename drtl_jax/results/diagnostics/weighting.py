"""What the density ratio does to the source."""

import numpy as np
import pandas as pd

from drtl_jax.engine.analysis import Analysis
from drtl_jax.results.diagnostics.products import Span, candidates

_SHOWN = 5


def largest_weights(analysis: Analysis) -> pd.DataFrame:
    weights = analysis.ratios * analysis.samples.source.weights
    top = np.argsort(-weights)[:_SHOWN]
    row = analysis.samples.source.index[top].to_flat_index()
    return pd.DataFrame({"row": row, "ratio": analysis.ratios[top], "share_of_weight": weights[top] / weights.sum()})


def balance(analysis: Analysis) -> pd.DataFrame:
    """Source mean minus target mean, in pooled standard deviations, before and after weighting."""
    assert analysis.ratio is not None
    table, (before, target) = analysis.table, analysis.table.weights
    fitted = Span(np.array([table.columns[at].source for at in analysis.ratio.model.design.stored]).T)
    rows = []
    for name, own, other in candidates(table):
        goal, means = (
            np.average(other, weights=target),
            [np.average(own, weights=w) for w in (before, before * analysis.ratios)],
        )
        variances = np.average((own - means[0]) ** 2, weights=before), np.average((other - goal) ** 2, weights=target)
        rows.append((name, own in fitted, *((mean - goal) / np.sqrt(np.mean(variances)) for mean in means)))
    return pd.DataFrame(rows, columns=["term", "fitted", "before", "after"])
