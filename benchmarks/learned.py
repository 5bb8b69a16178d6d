"""Parametric, scikit-learn and neural nuisance models on the same samples of 6,000 rows.

python benchmarks/learned.py [replications] [models ...]

Goals for the default learners. In IV: bias on x under 0.04, and coverage of at least 0.90 for every
coefficient. In I: RMSE within 25% of the parametric models'.
"""

import sys
import time

import pandas as pd

import drtl_jax as drtl

MODELS = {
    "parametric": {},
    "learned": {"density_ratio": drtl.LearnedRatio(), "covariate_model": drtl.LearnedCovariates()},
    "neural": {"density_ratio": drtl.NeuralRatio(), "covariate_model": drtl.MixtureDensity()},
}

replications, tables = int(sys.argv[1]) if sys.argv[1:] else 200, {}
for name in sys.argv[2:] or MODELS:
    start = time.perf_counter()
    tables[name] = drtl.simulate(["IV", "I"], 6000, replications, methods=["dr"], **MODELS[name]).tidy()
    print(f"\n{name}: {(time.perf_counter() - start) / replications / 2:.2f} s for each fit")
    columns = ["design", "term", "bias", "bias_mcse", "rmse", "se", "coverage", "failed"]
    print(tables[name][columns].round(3).to_string(index=False), flush=True)

if "parametric" in tables:
    rmse = pd.DataFrame({name: table.query("design == 'I'").set_index("term").rmse for name, table in tables.items()})
    print("\nRMSE in I, relative to the parametric models\n", rmse.div(rmse.parametric, axis=0).round(2))
