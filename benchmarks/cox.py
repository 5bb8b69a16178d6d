"""Cox regression: double robustness, the defaults under a true Cox model, and speed.

    python benchmarks/cox.py [robustness] [defaults] [speed]

`speed` needs R with its survival package, or lifelines, and takes the quicker of those that it finds.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import drtl_jax as drtl

REPLICATIONS, ROWS = 1000, 2000
FORMULA = "Surv(time, died) ~ x + z"


def ordinary(formula, rows):
    """Cox's regression in one sample, with robust errors. The tests hold it to R's coxph."""
    options = {"method": "iw", "density_ratio": drtl.KnownRatio("one"), "missing_covariates": "z"}
    return drtl.fit(formula, rows.assign(one=1.0), rows, **options)


def outcome_first(rng, rows):
    """X given (T, δ, Z) is normal, and the log density ratio linear, each with the term died:z."""
    z = rng.normal(size=rows)
    event, censoring = rng.exponential(2 * np.exp(0.4 * z)), np.minimum(rng.exponential(5, rows), 2)
    time, died = np.minimum(event, censoring), 1 * (event < censoring)
    x = 0.4 * died - 0.2 * time + 0.3 * z - 0.6 * died * z + rng.normal(size=rows)
    in_target = rng.random(rows) < expit(0.3 * died - 0.2 * time - 0.2 * z + 0.7 * died * z)
    table = pd.DataFrame({"time": time, "died": died, "x": x, "z": z})
    return table[~in_target], table[in_target]


def covariate_first(rng, rows):
    """Times from a Cox model with coefficients 0.5 and −0.4. The target has other z, and is censored sooner."""
    z = rng.normal(size=rows)
    x, in_target = 0.4 * z + rng.normal(size=rows), rng.random(rows) < expit(0.5 * z)
    event = 2 * (rng.exponential(size=rows) / np.exp(0.5 * x - 0.4 * z)) ** (1 / 1.5)
    censoring = np.where(in_target, np.minimum(rng.exponential(3, rows), 2), np.minimum(rng.exponential(10, rows), 3))
    table = pd.DataFrame({"time": np.minimum(event, censoring), "died": 1 * (event < censoring), "x": x, "z": z})
    return table[~in_target], table[in_target]


def study(draw, methods, truth):
    """`methods` maps each name to a function of (source, target)."""
    rng, found, failed = np.random.default_rng(0), [], dict.fromkeys(methods, 0)
    for _ in range(REPLICATIONS):
        source, target = draw(rng, ROWS)
        for name, method in methods.items():
            try:
                found.append(method(source, target.drop(columns="x")).tidy().assign(method=name))
            except drtl.DrtlError:
                failed[name] += 1
    table = pd.concat(found).assign(truth=lambda rows: rows.term.map(truth)).eval("error = estimate - truth")
    groups = table.eval("covers = conf_low < truth < conf_high").groupby(["method", "term"], sort=False)
    summary = groups.agg(bias=("error", "mean"), sd=("error", "std"), coverage=("covers", "mean")).reset_index()
    print(summary.assign(failed=summary.method.map(failed)).round(3).to_string(index=False), flush=True)


def robustness():
    right, wrong = "died * z + time", "died + z + time"

    def method(name, ratio, covariate):
        models = {"density_ratio": drtl.ExponentialTilt(ratio), "covariate_model": drtl.Gaussian(covariate)}
        return lambda *frames: drtl.fit(FORMULA, *frames, method=name, **models)

    methods = {
        "DR, ratio wrong": method("dr", wrong, right),
        "IW, ratio wrong": method("iw", wrong, right),
        "DR, covariate model wrong": method("dr", right, wrong),
        "IMP, covariate model wrong": method("imp", right, wrong),
    }
    _, population = outcome_first(np.random.default_rng(1), 2_000_000)
    study(outcome_first, methods, ordinary(FORMULA, population).params)


def defaults():
    methods = {
        "DR": lambda *frames: drtl.fit(FORMULA, *frames),
        "DR, horizon=2": lambda *frames: drtl.fit(FORMULA, *frames, horizon=2),
        "dropping X": lambda _, target: ordinary("Surv(time, died) ~ z", target),
        "source alone": lambda source, _: ordinary(FORMULA, source),
    }
    study(covariate_first, methods, {"x": 0.5, "z": -0.4})


def wide(rows):
    rng = np.random.default_rng(2)
    frames = [frame.copy() for frame in covariate_first(rng, rows)]
    for frame in frames:
        for at in range(2, 10):
            frame[f"z{at}"] = rng.normal(size=len(frame))
    return frames


def timed(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_r(table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_numpy(float).T.tofile(path := Path(folder) / "table")
        script = f"""
            library(survival)
            rows <- as.data.frame(matrix(readBin("{path.as_posix()}", "double", {table.size}), {len(table)}))
            cat(system.time(coxph(Surv(V1, V2) ~ ., rows))[["elapsed"]])"""
        return float(subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout)


def in_lifelines(table):
    from lifelines import CoxPHFitter

    return timed(lambda: CoxPHFitter().fit(table, "time", "died"))


def speed():
    seconds = {}
    for rows in (100_000, 1_000_000):
        source, target = wide(rows)
        formula, masked = "Surv(time, died) ~ " + " + ".join(source.columns[2:]), target.drop(columns="x")
        first, *_, a, b, c = (
            timed(lambda: drtl.fit(formula, source, masked, horizon=2).bse)  # noqa: B023
            for _ in range(4 if rows > 100_000 else 36)  # until the optimised programs have taken over
        )
        seconds[rows] = np.median([a, b, c])
        print(f"{rows:,} rows: {seconds[rows]:.2f} s; first call {first:.1f} s", flush=True)
    print(f"ten times the rows: {seconds[1_000_000] / seconds[100_000]:.1f} times as long (at most 13)")
    peers = {"R's coxph": in_r} if shutil.which("Rscript") else {}
    peers |= {"lifelines": in_lifelines} if importlib.util.find_spec("lifelines") else {}
    complete = pd.concat([source, target]).assign(died=lambda rows: rows.died * (rows.time <= 2))
    for name, peer in peers.items():
        theirs = peer(complete.assign(time=complete.time.clip(upper=2)))
        print(f"{name}: {theirs:.1f} s, {theirs / seconds[1_000_000]:.2f} times ours (at least 1)", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", drtl.DrtlWarning)
    for part in sys.argv[1:] or ["robustness", "defaults", "speed"]:
        {"robustness": robustness, "defaults": defaults, "speed": speed}[part]()
