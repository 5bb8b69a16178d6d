"""Raking, DR and cross-fitted learners on the sixteen scenarios of confounders.py; and intervals with few events.

    python benchmarks/raking.py [parametric] [learners] [events] [tables] [--replications 1000] [--share K N]

Results are saved in build/raking, and `tables` covers all that is there. With --share, this process takes the K-th of
every N scenarios. Figures are for the coefficient of `treated`.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import confounders
import numpy as np
import pandas as pd
from scipy.special import expit

import drtl_jax as drtl
from drtl_jax.results.diagnostics.agreement import MATERIAL

FOLDER = Path("build/raking")
KINDS = ("simple", "complex")
SCENARIOS = [
    (outcome, events, missingness, missing)
    for events, missing, missingness, outcome in itertools.product((12, 5), (40, 80), KINDS, KINDS)
]
# Raking's bias, RMSE and coverage, then mice's, in the order of SCENARIOS. They are from the tables of Williamson
# et al. (arXiv:2412.15012), of 2,500 samples each. The RMSE is worked out from their bias and empirical SD.
PUBLISHED = [
    (0.000, 0.082, 0.938, 0.001, 0.079, 0.939),
    (0.001, 0.081, 0.950, 0.075, 0.112, 0.860),
    (0.000, 0.077, 0.939, -0.002, 0.075, 0.944),
    (0.007, 0.075, 0.946, 0.054, 0.093, 0.899),
    (0.002, 0.109, 0.944, 0.005, 0.095, 0.948),
    (-0.003, 0.121, 0.945, 0.102, 0.161, 0.878),
    (0.004, 0.098, 0.957, 0.003, 0.085, 0.954),
    (0.029, 0.112, 0.951, 0.185, 0.213, 0.541),
    (0.007, 0.116, 0.949, 0.008, 0.112, 0.946),
    (-0.007, 0.113, 0.954, 0.093, 0.147, 0.878),
    (-0.001, 0.107, 0.949, -0.001, 0.104, 0.956),
    (0.007, 0.103, 0.950, 0.071, 0.125, 0.906),
    (-0.001, 0.165, 0.974, 0.006, 0.142, 0.939),
    (-0.006, 0.184, 0.964, 0.140, 0.228, 0.849),
    (0.008, 0.142, 0.965, 0.006, 0.120, 0.948),
    (0.038, 0.158, 0.948, 0.244, 0.281, 0.545),
]
PARAMETRIC = {"DR": {}, "raking": {"method": "raking"}}
LEARNERS = {"learners": {"density_ratio": drtl.LearnedRatio(), "covariate_model": drtl.LearnedCovariates()}}


def answer(fit, term):
    low, high = fit.conf_int().loc[term]
    return {"estimate": fit.params[term], "low": low, "high": high}


def run(scenario, methods, replications):
    rows = []
    for replication in range(replications):
        data = confounders.cohort(*scenario, seed=[SCENARIOS.index(scenario), replication])
        fits = {}
        for name, options in methods.items():
            try:
                fits[name] = drtl.fit(confounders.FORMULA, data, missing_covariates=["w1", "w2"], **options)
                rows.append({"method": name} | answer(fits[name], "treated"))
            except drtl.DrtlError:
                rows.append({"method": name})
        if set(fits) == set(PARAMETRIC):  # what the diagnostics judge: the largest distance between two slopes
            distances = (fits["raking"].params - fits["DR"].params) / fits["DR"].bse
            rows[-1]["distance"] = distances.drop("Intercept").abs().max()
    return pd.DataFrame(rows)


def figures(bias, rmse, coverage):
    return f"{bias:.3f}, {rmse:.3f}, {coverage:.3f}"


def file_of(scenario, part):
    return FOLDER / ("-".join(map(str, scenario)) + f"-{part}.csv")


def table():
    rows = {}
    for scenario, published in zip(SCENARIOS, PUBLISHED, strict=True):
        outcome, events, missingness, missing = scenario
        files = [file for part in ("parametric", "learners") if (file := file_of(scenario, part)).exists()]
        if not files:
            continue
        truth = confounders.TRUTH[outcome, events]
        row = {"published raking": figures(*published[:3]), "published mice": figures(*published[3:])}
        found = pd.concat(map(pd.read_csv, files))
        for method, all_fits in found.groupby("method", sort=False):
            fits = all_fits.dropna(subset="estimate")
            error = fits.estimate - truth
            rmse = np.sqrt(np.mean(error**2))
            row[method] = figures(error.mean(), rmse, np.mean((fits.low <= truth) & (truth <= fits.high)))
            row[f"{method}: fits"] = f"{len(fits)}/{len(all_fits)}"
            if method == "raking":
                row["RMSE / published"] = round(rmse / published[1], 3)
                row["they differ"] = round(np.mean(fits.distance > MATERIAL), 3)
        rows[f"{outcome}, {missingness}, {events}, {missing}"] = row
    return pd.DataFrame.from_dict(rows, orient="index")


def few_events(model, events, rng):
    """400 source rows with so many events on average, and 2,000 target rows of the same population. x has 0.5."""
    z = rng.normal(size=2400)
    x = 0.4 * z + rng.normal(size=2400)
    index = 0.5 * x - 0.3 * z + np.log(events / 400 / 1.14)
    if model == "logistic":
        data = pd.DataFrame({"x": x, "z": z, "y": 1 * (rng.random(2400) < expit(index))})
    else:
        time = rng.exponential(np.exp(-index))
        data = pd.DataFrame({"x": x, "z": z, "time": np.minimum(time, 1), "y": 1 * (time < 1)})
    return data[:400], data[400:].drop(columns="x")


def with_few_events(replications):
    """Studies with 5, 10 and 30 events on average, by the number that the source turns out to have."""
    found = []
    for (model, outcome), events in itertools.product({"logistic": "y", "Cox": "Surv(time, y)"}.items(), (5, 10, 30)):
        rng = np.random.default_rng(events)
        for _ in range(replications):
            source, target = few_events(model, events, rng)
            try:
                fit = drtl.fit(f"{outcome} ~ x + z", source, target, small_sample=True)
            except drtl.DrtlError:
                continue
            found.append({"model": model, "events": source.y.sum(), **fit.tidy().set_index("term").loc["x"]})
    table = pd.DataFrame(found)
    table["normal"] = abs(table.estimate - 0.5) <= 1.959964 * table.std_error
    table["t"] = (table.conf_low <= 0.5) & (table.conf_high >= 0.5)
    groups = table.groupby(["model", pd.cut(table.events, [0, 4, 9, 19, 30, 99])], observed=True)
    return groups.agg(fits=("t", "size"), df=("df", "median"), normal=("normal", "mean"), t=("t", "mean")).round(3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["parametric", "learners", "events", "tables"])
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--learner-replications", type=int, default=20)
    parser.add_argument("--share", type=int, nargs=2, default=[1, 1], metavar=("K", "N"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drtl.DrtlWarning)
    FOLDER.mkdir(parents=True, exist_ok=True)
    position, processes = arguments.share
    for part, methods, replications in [
        ("parametric", PARAMETRIC, arguments.replications),
        ("learners", LEARNERS, arguments.learner_replications),
    ]:
        for scenario in SCENARIOS[position - 1 :: processes] if part in arguments.parts else ():
            run(scenario, methods, replications).to_csv(file_of(scenario, part), index=False)
    if "events" in arguments.parts:
        print(with_few_events(arguments.replications).to_string())
    if "tables" in arguments.parts:
        print(table().to_string())
