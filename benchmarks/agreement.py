"""Size and power of the diagnostics' tests at the 5% level, on the paper's simulation.

python benchmarks/agreement.py [replications]
"""

import sys

import numpy as np

import drtl_jax as drtl

replications = int(sys.argv[1]) if sys.argv[1:] else 1000
print("| configuration | rows | IW against DR | IMP against DR | omitted term | range warnings |")
print("| --- " * 6 + "|")
for configuration, rows in [("I", 1500), ("II", 1500), ("III", 1500), ("III", 3000)]:
    rejected, warned = [], 0
    for seed in range(replications):
        fit = drtl.fit("y ~ x + z2 + z3", *drtl.datasets.simulated(configuration, rows, seed))
        checks = fit.diagnostics()
        rejected.append(np.r_[checks.tests.p_value, checks.covariate_fit.p_value] < 0.05)
        warned += any("outside the source's range" in message for message in fit.warnings)
    shares = " | ".join(f"{share:.3f}" for share in np.mean(rejected, axis=0))
    print(f"| {configuration} | {rows:,} | {shares} | {warned} |", flush=True)
