"""The two samples' follow-up side by side."""

import numpy as np
import pandas as pd

from drtl_jax.data.study.follow_up import FollowUp
from drtl_jax.data.study.samples import StudyRows


def summarised(follow_up: FollowUp, samples: StudyRows) -> pd.DataFrame:
    """Unweighted counts and times, after any horizon."""
    named = {source.name or "source": source.samples.source for source in samples.each_source}
    named["the target" if samples.sources else "target"] = samples.target
    exits = follow_up.exits(samples)
    rows = []
    for name, sample in named.items():
        times, events = (sample.columns[factor.expr] for factor in (follow_up.surv.exit, follow_up.surv.event))
        beyond = times > (exits.source if sample is samples.target else exits.target).max()
        rows.append((name, len(times), int(events.sum()), *np.quantile(times, [0.5, 0.9, 1.0]), int(beyond.sum())))
    columns = ["sample", "rows", "events", "median_time", "90th_percentile", "longest", "rows_beyond_the_other"]
    return pd.DataFrame(rows, columns=columns)
