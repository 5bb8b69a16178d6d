"""For each covariate model: is DR consistent with either nuisance model wrong, and do its standard errors agree?

python benchmarks/models.py [replications]
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from scipy.special import expit, factorial, softmax

import drtl_jax as drtl

ROWS = 6000


def levels(rng, m):
    shares = softmax(np.c_[0 * m, m, -m / 2], axis=1).cumsum(axis=1)
    return np.array(list("abc"))[(rng.random((len(m), 1)) > shares).sum(axis=1)]


def chained(rng, m, z2):
    flag = 1 * (rng.random(len(m)) < expit(m))
    return {"flag": flag, "x": m + flag / 2 + rng.normal(size=len(m))}


def poisson(rng, m, z2):
    return {"x": rng.poisson(np.exp(m / 2))}


counts = np.arange(32.0)
# The terms in X, the model, and how X is drawn around the mean m.
MODELS = {
    "Gaussian": ("x", drtl.Gaussian(), lambda rng, m, z2: {"x": rng.normal(m)}),
    "Gaussian, log": ("np.log(x)", drtl.Gaussian(log=True), lambda rng, m, z2: {"x": rng.lognormal(m)}),
    "Gaussian, variance": ("x", drtl.Gaussian(variance="z2"), lambda rng, m, z2: {"x": rng.normal(m, np.exp(z2 / 4))}),
    "Bernoulli": ("x", drtl.Bernoulli(), lambda rng, m, z2: {"x": 1 * (rng.random(len(m)) < expit(2 * m))}),
    "Categorical": ("x", drtl.Categorical(), lambda rng, m, z2: {"x": levels(rng, m)}),
    "Tilting, Poisson reference": (
        "x",
        drtl.Tilting(lambda x, y, z: x * jnp.append(z, y), reference=(counts, 1 / factorial(counts))),
        poisson,
    ),
    "Tilting, defaults": ("x", drtl.Tilting(points=32), lambda rng, m, z2: {"x": rng.normal(m)}),
    "Chain": ("x + flag", drtl.Chain(), chained),
}


def sample(rng, rows, draw, wrong):
    z2, z3 = rng.uniform(-1.7, 1.7, (2, rows))
    y = 1 * (rng.random(rows) < expit(0.5 + 0.8 * z2 - 0.3 * z3))
    mean = 0.6 * y - 0.6 * z2 + 0.2 * z3 + (wrong == "covariate model") * (z2**2 - 1 + y * z2) * 0.7
    in_source = rng.random(rows) < expit(0.8 - 0.8 * y - 0.6 * z2 + 0.3 * z3 - (wrong == "ratio") * 0.4 * y * z3)
    data = pd.DataFrame({"y": y, "z2": z2, "z3": z3} | draw(rng, mean, z2))
    return data[in_source], data[~in_source]


def study(name, wrong, replications):
    terms, model, draw = MODELS[name]
    formula, rng = f"y ~ {terms} + z2 + z3", np.random.default_rng(0)
    truth = sm.Logit(*model_matrix(formula, sample(rng, 1_000_000, draw, wrong)[1])).fit(disp=0).params
    alone, estimates, errors, ratios = "iw" if wrong == "ratio" else "imp", [], [], []
    for replication in range(replications):
        source, target = sample(rng, ROWS, draw, wrong)
        frames = source, target[["y", "z2", "z3"]]
        fit, single = (drtl.fit(formula, *frames, method=m, covariate_model=model) for m in ("dr", alone))
        estimates.append([fit.params - truth, single.params - truth])
        errors.append(fit.bse)
        if replication == 0:
            ratios = fit.bootstrap(500, progress=False).bse / fit.bse
    estimates, errors = np.array(estimates), np.array(errors)
    bias = np.abs(estimates.mean(axis=0) / estimates.std(axis=0)).max(axis=1)
    coverage = np.mean(np.abs(estimates[:, 0]) < 1.96 * errors)
    agreement = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"| {name} | {wrong} | {bias[1]:.2f} | {bias[0]:.2f} | {coverage:.3f} | {agreement} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("once", drtl.DrtlWarning)
    print("| model | wrong | bias of that model's own method | bias of DR | DR coverage | bootstrap / sandwich SE |")
    print("| --- " * 6 + "|")
    for name in MODELS:
        for wrong in ("ratio", "covariate model"):
            study(name, wrong, int(sys.argv[1]) if sys.argv[1:] else 100)
