"""Coverage for X in part of a cohort, several sources and shared clusters, and the size and power of the sources' test.

    python benchmarks/designs.py [one_frame] [several] [power] [shared]

(Y, Z) come first, then X given them. A source keeps each row with a chance that is log-linear in (Y, Z). A wrong
model misses an interaction of y and z3.
"""

import functools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import drtl_jax as drtl

FORMULA, TERMS = "y ~ x + z2 + z3", ["Intercept", "x", "z2", "z3"]
REPLICATIONS, IMPUTATIONS, HOSPITALS = 1000, 20, 60
WRONG = ["density ratio", "covariate model"]
SOURCES = {"a": (1000, [0.6, 0.2, -0.2]), "b": (700, [-0.5, -0.3, 0.1]), "c": (500, [0.3, 0.0, 0.4])}


def population(rng, rows, wrong, effects=None):
    """With `effects`, each row is in a hospital that moves both its y and its x."""
    z2, z3 = rng.uniform(-1.7, 1.7, (2, rows))
    site = np.zeros(rows, int) if effects is None else rng.integers(len(effects), size=rows)
    effect = 0.0 if effects is None else effects[site]
    y = 1 * (rng.random(rows) < expit(-0.3 + 0.3 * z2 + effect))
    x = 0.7 * y + 0.3 * z2 + 0.8 * y * z3 * (wrong == "covariate model") + 0.5 * effect + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "x": x, "z2": z2, "z3": z3, "site": site})


def chosen(rng, rows, slopes, wrong):
    def index(y, z2, z3):
        return slopes[0] * y + slopes[1] * z2 + slopes[2] * z3 - 0.5 * y * z3 * (wrong == "density ratio")

    highest = max(index(y, z2, z3) for y in (0, 1) for z2 in (-1.7, 1.7) for z3 in (-1.7, 1.7))
    return rng.random(len(rows)) < np.exp(index(*(rows[name].to_numpy() for name in ("y", "z2", "z3"))) - highest)


def source(rng, size, slopes, wrong, effects=None):
    rows = population(rng, 8 * size, wrong, effects)
    return rows[chosen(rng, rows, slopes, wrong)][:size]


def logistic(design, y):
    beta = np.zeros(design.shape[1])
    for _ in range(6):
        p = expit(design @ beta)
        information = design.T * (p * (1 - p)) @ design
        beta += np.linalg.solve(information, design.T @ (y - p))
    return beta, np.diagonal(np.linalg.inv(information))


def design_of(rows):
    return np.column_stack([np.ones(len(rows)), rows.x, rows.z2, rows.z3])


@functools.cache
def truth(wrong, in_hospitals=False):
    rng = np.random.default_rng(0)
    rows = population(rng, 4_000_000, wrong, 0.5 * rng.normal(size=4_000_000) if in_hospitals else None)
    return logistic(design_of(rows), rows.y.to_numpy())[0]


def imputed(rng, rows):
    """Proper imputation from the normal linear model, as mice's "norm", with Rubin's rules."""
    features, design = np.column_stack([np.ones(len(rows)), rows.y, rows.z2, rows.z3]), design_of(rows)
    has, y = rows.x.notna().to_numpy(), rows.y.to_numpy()
    slopes, (squares,), *_ = np.linalg.lstsq(features[has], design[has, 1])
    root, fits = np.linalg.cholesky(np.linalg.inv(features[has].T @ features[has])), []
    for _ in range(IMPUTATIONS):
        sd = np.sqrt(squares / rng.chisquare(has.sum() - 4))
        design[~has, 1] = features[~has] @ (slopes + sd * root @ rng.normal(size=4)) + sd * rng.normal(
            size=(~has).sum()
        )
        fits.append(logistic(design, y))
    estimates, variances = np.array(fits).transpose(1, 0, 2)
    between = (1 + 1 / IMPUTATIONS) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    return estimates.mean(axis=0), stats.t.ppf(0.975, (IMPUTATIONS - 1) * (total / between) ** 2) * np.sqrt(total)


def with_margin(fit):
    return fit.params.to_numpy(), stats.t.ppf(0.975, fit.df) * fit.bse.to_numpy()


def show(title, results, true):
    for method in results[0]:
        estimates, margins = np.array([own[method] for own in results]).transpose(1, 0, 2)
        errors = estimates - true
        covered = " ".join(f"{share:.3f}" for share in (np.abs(errors) < margins).mean(axis=0))
        rmse = np.sqrt(np.mean(errors[:, 1] ** 2))
        print(
            f"{title}; {method}: on x, bias {errors[:, 1].mean():.3f}, RMSE {rmse:.3f}; coverage {covered}", flush=True
        )


def generators(*key):
    return (np.random.default_rng([*key, replication]) for replication in range(REPLICATIONS))


def one_frame():
    for at, wrong in enumerate(WRONG):
        results = []
        for rng in generators(1, at):
            rows = population(rng, 3000, wrong)
            rows["x"] = rows.x.where(chosen(rng, rows, SOURCES["a"][1], wrong))
            results.append({"DR": with_margin(drtl.fit(FORMULA, rows)), "imputation": imputed(rng, rows)})
        show(f"one frame, wrong {wrong}", results, truth(wrong))


def three(rng, wrong):
    return {name: source(rng, *own, wrong) for name, own in SOURCES.items()}, population(rng, 2000, wrong).drop(
        columns="x"
    )


def disagreement(fit):
    return next((warning for warning in fit.warnings if warning.startswith("The sources disagree")), "")


def several():
    for at, wrong in enumerate(WRONG):
        results, rejected = [], 0
        for rng in generators(2, at):
            sources, target = three(rng, wrong)
            fits = {"all three": drtl.fit(FORMULA, sources, target)}
            fits |= {f"{name} alone": drtl.fit(FORMULA, own, target) for name, own in sources.items()}
            results.append({name: with_margin(fit) for name, fit in fits.items()})
            rejected += bool(disagreement(fits["all three"]))
        show(f"several sources, wrong {wrong}", results, truth(wrong))
        print(f"size of the test, wrong {wrong}: {rejected / REPLICATIONS:.3f}", flush=True)


def power():
    for at, (shift, outcome_shift) in enumerate([(0.2, 0.0), (0.0, 0.3)]):
        messages = []
        for rng in generators(3, at):
            sources, target = three(rng, None)
            sources["b"] = sources["b"].assign(x=lambda rows: rows.x + shift + outcome_shift * rows.y)  # noqa: B023
            messages.append(disagreement(drtl.fit(FORMULA, sources, target)))
        rejected, named = np.mean(list(map(bool, messages))), np.mean(["'b' differs" in own for own in messages])
        print(f"b's x moved by {shift} + {outcome_shift} y: rejected {rejected:.3f}, naming b {named:.3f}", flush=True)


def shared():
    for at, wrong in enumerate(WRONG):
        results = []
        for rng in generators(4, at):
            effects = 0.5 * rng.normal(size=HOSPITALS)
            frames = source(rng, *SOURCES["a"], wrong, effects), population(rng, 2000, wrong, effects).drop(columns="x")
            surveys = {
                f"shared_clusters={is_so}": drtl.Survey(cluster="site", shared_clusters=is_so)
                for is_so in (True, False)
            }
            results.append({name: with_margin(drtl.fit(FORMULA, *frames, survey=own)) for name, own in surveys.items()})
        show(f"shared clusters, wrong {wrong}", results, truth(wrong, True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", drtl.DrtlWarning)
    print("coverage is of", ", ".join(TERMS))
    parts = {"one_frame": one_frame, "several": several, "power": power, "shared": shared}
    for name in sys.argv[1:] or parts:
        parts[name]()
