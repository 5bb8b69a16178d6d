"""Repeats the kind of bootstrap that deadlocks batched LAPACK calls on JAX 0.10: many replicates, 30 coefficients.

python benchmarks/stress.py [runs]
"""

import faulthandler
import sys

import jax
from speed import make, timed

import drtl_jax as drtl

fit = drtl.fit(*make(1500, 30))
print(f"JAX {jax.__version__}, {len(fit.params)} coefficients")
for seed in range(int(sys.argv[1]) if sys.argv[1:] else 10):
    faulthandler.dump_traceback_later(300, exit=True)
    seconds, boot = timed(lambda seed=seed: fit.bootstrap(2000, seed, progress=False))
    print(f"run {seed + 1}: 2,000 replicates in {seconds:.1f} s, {boot.failed} failed", flush=True)
faulthandler.cancel_dump_traceback_later()
