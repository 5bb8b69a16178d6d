"""Coverage with scattered gaps: imputing them and carrying X by DR, beside mice for everything, and dropping rows.

    python benchmarks/gaps.py [logistic] [linear] [cox] [mice] [cost] [tables] [--replications 1500]

`mice` needs R with mice, nnet and survival. Results are saved in build/gaps, and `tables` covers all that is there.

Each study has about 500 source and 500 target rows. Four of its five covariates have gaps, whose chance rises with Y
and with Y · z. The source is chosen by a logistic model in Y and Z, and X is normal given them, so both working
models can be right. A wrong one leaves out terms.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import drtl_jax as drtl

TERMS = "x + z + number + count + flag + group"
FORMULAS = {"logistic": f"y ~ {TERMS}", "linear": f"y ~ {TERMS}", "cox": f"Surv(time, y) ~ {TERMS}"}
WITH_GAPS = ["number", "count", "flag", "group"]
ROWS, COPIES = 1000, 5
FOLDER = Path("build/gaps")

MICE = """
suppressMessages({library(mice); library(survival)})
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(0)
studies <- read.csv(arguments[1], na.strings = "", colClasses = c(flag = "factor", group = "factor"))
formula <- as.formula(arguments[2])
one <- function(study) {
  kept <- study[setdiff(names(study), c("replication", "time"))]
  if ("time" %in% names(study)) kept$hazard <- nelsonaalen(study, time, y)
  copies <- complete(mice(kept, as.integer(arguments[4]), printFlag = FALSE), "all")
  fits <- lapply(copies, function(copy) {
    copy$time <- study$time
    target <- copy[copy$in_target == 1, ]
    switch(arguments[3], cox = coxph(formula, target), logistic = glm(formula, binomial, target), lm(formula, target))
  })
  estimates <- sapply(fits, coef)
  variances <- sapply(fits, function(fit) diag(vcov(fit)))
  pooled <- lapply(seq_len(nrow(estimates)), function(term) pool.scalar(estimates[term, ], variances[term, ]))
  margin <- sapply(pooled, function(term) qt(0.975, term$df) * sqrt(term$t))
  data.frame(replication = study$replication[1], term = rownames(estimates), estimate = rowMeans(estimates), margin)
}
write.csv(do.call(rbind, lapply(split(studies, studies$replication), one)), arguments[5], row.names = FALSE)
"""


def cohort(model, rows, rng):
    z = rng.normal(size=rows)
    number = 0.4 * z + rng.normal(size=rows)
    count = rng.poisson(np.exp(0.6 + 0.2 * z))
    flag = 1 * (rng.random(rows) < expit(0.5 * number))
    group = np.array(list("abc"))[np.argmax(rng.gumbel(size=(rows, 3)) + np.outer(z, [0, 0.4, -0.3]), axis=1)]
    index = 0.4 * z + 0.4 * number - 0.15 * count + 0.4 * flag + 0.4 * (group == "b") - 0.3 * (group == "c")
    data = pd.DataFrame({"z": z, "number": number, "count": count, "flag": flag, "group": group})
    if model == "linear":
        data["y"] = (index + rng.normal(size=rows)) / 2
    elif model == "logistic":
        data["y"] = 1 * (rng.random(rows) < expit(index))
    else:
        event, end = rng.exponential(np.exp(-index)), np.minimum(rng.exponential(2, rows), 1.5)
        data["time"], data["y"] = np.minimum(event, end), 1 * (event < end)
    data["x"] = 0.6 * data.y + 0.3 * z + 0.3 * number + 0.3 * flag + rng.normal(size=rows)
    data["in_target"] = 1 * (rng.random(rows) < expit(-0.1 + 0.4 * data.y - 0.3 * z + 0.3 * number - 0.3 * flag))
    return data


def with_gaps(model, replication):
    rng = np.random.default_rng([list(FORMULAS).index(model), replication])
    data = cohort(model, ROWS, rng)
    chance = expit(-2.6 + 0.7 * data.y + 0.9 * data.y * data.z)
    for name in WITH_GAPS:
        data[name] = data[name].mask(rng.random(ROWS) < chance)
    return data.assign(x=data.x.where(data.in_target == 0))


def truth(model):
    """The ordinary regression in a target of some 250,000 rows."""
    target = cohort(model, 500_000, np.random.default_rng(99)).query("in_target == 1")
    return drtl.fit(FORMULAS[model], target, missing_covariates="x", method="iw").params


def ours(model, replications):
    wrong_ratio = {"density_ratio": drtl.ExponentialTilt("y + count")}
    wrong_model = {"covariate_model": drtl.Gaussian("y + count")}
    tables = []
    for replication in range(replications):
        data = with_gaps(model, replication)
        frames = data.query("in_target == 0"), data.query("in_target == 1").drop(columns="x")
        impute = {"gaps": drtl.Impute(COPIES, seed=replication)}
        for method, options in {
            "imputed, density ratio wrong": wrong_ratio | impute,
            "imputed, covariate model wrong": wrong_model | impute,
            "rows dropped, default models": {},
        }.items():
            try:
                table = drtl.fit(FORMULAS[model], *frames, **options).tidy()
            except drtl.DrtlError:  # the table counts the replications that gave a fit
                continue
            table["margin"] = table.conf_high - table.estimate
            tables.append(table[["term", "estimate", "margin"]].assign(method=method, replication=replication))
    return pd.concat(tables)


def by_mice(model, replications):
    """Both samples are stacked, and X is imputed with the gaps. The regression is fitted in the target."""
    studies = pd.concat(with_gaps(model, number).assign(replication=number) for number in range(replications))
    with tempfile.TemporaryDirectory() as name:
        script, data, results = (Path(name) / file for file in ("mice.R", "data.csv", "results.csv"))
        script.write_text(MICE)
        studies.astype({"flag": "Int64"}).to_csv(data, index=False)
        subprocess.run(["Rscript", script, data, FORMULAS[model], model, str(COPIES), results], check=True)
        table = pd.read_csv(results)
    names = {"(Intercept)": "Intercept", "flag1": "flag", "groupb": "group[T.b]", "groupc": "group[T.c]"}
    return table.assign(term=table.term.replace(names), method="mice for everything")


def summarised(model):
    table = pd.concat(map(pd.read_csv, sorted(FOLDER.glob(f"{model}-*.csv"))))
    table["error"] = table.estimate - table.term.map(truth(model))
    table["covers"] = table.error.abs() <= table.margin
    rows = {}
    for method, found in table.groupby("method"):
        coverage = found.groupby("term").covers.mean()
        x, z = (found.error[found.term == term] for term in "xz")
        rows[method] = {
            "replications": len(x),
            "bias, z": round(z.mean(), 3),
            "RMSE, z": round(np.sqrt(np.mean(z**2)), 3),
            "RMSE, x": round(np.sqrt(np.mean(x**2)), 3),
            "coverage, each term": f"{coverage.min():.3f} to {coverage.max():.3f}",
            "mean": round(coverage.mean(), 3),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def cost():
    """Twenty copies against one compiled fit of the same rows, with and without the time to impute."""
    from drtl_jax.core.equations import DR
    from drtl_jax.engine.stages.copies import read_copies
    from drtl_jax.options import Options

    data = with_gaps("logistic", 0).drop(columns="in_target")
    filled = data.assign(**{name: data[name].bfill().ffill() for name in WITH_GAPS})
    formula, options = FORMULAS["logistic"], {"missing_covariates": "x", "gaps": drtl.Impute(20)}
    works = {
        "one fit": lambda: drtl.fit(formula, filled, missing_covariates="x").bse,
        "twenty copies": lambda: drtl.fit(formula, data, **options).bse,
        "imputing": lambda: read_copies(formula, data, None, Options(**options), [DR]),
    }
    seconds = {name: [] for name in works}
    for _ in range(6):
        for name, work in works.items():
            start = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - start)
    one, twenty, imputing = (np.median(times[1:]) for times in seconds.values())
    print(f"One fit takes {1e3 * one:.0f} ms. Twenty copies cost {twenty / one:.0f} such fits in all,")
    print(f"and {(twenty - imputing) / one:.0f} beside the imputing.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=[*FORMULAS, "mice", "cost", "tables"])
    parser.add_argument("--replications", type=int, default=1500)
    parser.add_argument("--mice-replications", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drtl.DrtlWarning)
    FOLDER.mkdir(parents=True, exist_ok=True)
    for model in FORMULAS:
        if model in arguments.parts:
            ours(model, arguments.replications).to_csv(FOLDER / f"{model}-ours.csv", index=False)
        if "mice" in arguments.parts:
            by_mice(model, arguments.mice_replications).to_csv(FOLDER / f"{model}-mice.csv", index=False)
    if "cost" in arguments.parts:
        cost()
    for model in FORMULAS:
        if "tables" in arguments.parts:
            print(f"\n{model}\n{summarised(model).to_string()}")
