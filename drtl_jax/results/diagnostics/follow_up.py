"""The two samples' follow-up side by side."""

import numpy as np
import pandas as pd

from drtl_jax.data.follow_up import FollowUp
from drtl_jax.data.samples import Samples


def summarised(follow_up: FollowUp, samples: Samples) -> pd.DataFrame:
    """Unweighted counts and times, after any horizon."""
    exits, events = follow_up.exits(samples), follow_up.events(samples)
    rows = [
        (name, len(own), int(happened.sum()), *np.quantile(own, [0.5, 0.9, 1.0]), int((own > other.max()).sum()))
        for name, own, other, happened in zip(exits._fields, exits, exits[::-1], events, strict=True)
    ]
    columns = ["sample", "rows", "events", "median_time", "90th_percentile", "longest", "rows_beyond_the_other"]
    return pd.DataFrame(rows, columns=columns)
