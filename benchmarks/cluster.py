"""A target that is larger than memory: its time, passes, traffic and memory on two Dask workers of 1.5 GB each.

    python benchmarks/cluster.py [ROWS ...]

It writes each target as Parquet, in files of 1,000,000 rows with Y and ten covariates. Each fit has a new client
process, a new cluster and an empty cache.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

NAMES = [f"z{at}" for at in range(10)]
FORMULA = "y ~ x + " + " + ".join(NAMES)
FILE_ROWS, SOURCE_ROWS = 1_000_000, 50_000


def drawn(seed, rows, shift=0.0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(len(NAMES), rows)) + shift
    y = 1.0 * (rng.logistic(size=rows) < 0.3 * z[0] - 0.2 * z[1])
    return pd.DataFrame({"y": y, "x": 0.7 * y + 0.3 * z[0] + rng.normal(size=rows), **dict(zip(NAMES, z, strict=True))})


def megabytes():
    """This process's peak."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def one_fit(files):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    import drtl_jax as drtl

    source = drawn(0, SOURCE_ROWS, shift=0.1)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit="1.5GB", host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        workers, start = client.run(os.getpid), time.perf_counter()
        fit = drtl.fit(FORMULA, source, dd.read_parquet(files))
        seconds, counts = time.perf_counter() - start, fit._analysis.prepared.samples.target.frame.partitions
        return {
            "rows": fit.n_target,
            "seconds": round(seconds, 1),
            "passes": counts.passes,
            "MB moved": round(counts.bytes_moved / 1e6, 2),
            "MB between workers": sum(
                client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
            )
            / 1e6,
            "client MB": round(megabytes()),
            "worker MB": round(max(client.run(megabytes).values())),
            "workers restarted": client.run(os.getpid) != workers,
            "x": [round(fit.params["x"], 4), round(fit.bse["x"], 4)],
        }


def main(sizes):
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / f"part-{at}.parquet") for at in range(max(sizes) // FILE_ROWS)]
        for seed, file in enumerate(files, 1):
            drawn(seed, FILE_ROWS).drop(columns="x").to_parquet(file, index=False, use_dictionary=False)
        for rows in sizes:
            command = [sys.executable, __file__, "--fit", *files[: rows // FILE_ROWS]]
            environment = os.environ | {"DRTL_CACHE_DIR": str(Path(folder) / f"cache-{rows}")}
            found = json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
            print(found, flush=True)
            seconds.append(found["seconds"])
    print(f"{sizes[-1] / sizes[0]:g} times the rows: {seconds[-1] / seconds[0]:.1f} times as long (at most 12 for 10)")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--fit"]:
        print(json.dumps(one_fit(sys.argv[2:])))
    else:
        main([int(rows) for rows in sys.argv[1:]] or [5_000_000, 50_000_000])
