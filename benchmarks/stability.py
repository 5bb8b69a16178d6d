"""The stability figures in docs/evidence.md: when "DR is unstable" fires, and what stabilise=True gains and costs.

python benchmarks/stability.py [--replications 1000] [--seed 0] [nhefs] [paper]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from analyses import ANALYSES
from evidence import (
    OURS,
    by_drtl,
    by_glm,
    mishaps,
    performance,
    population_of,
    print_table,
    scored,
    truth_and_samples,
)

import drtl_jax as drtl
from drtl_jax.studies.designs import FORMULA, PaperDesign

PAPER_ROWS = 1500


def verdict(goal, met):
    print(f"{goal}: {'met' if met else 'MISSED'}", flush=True)


def with_errors(figures, measure):
    return figures[measure].map("{:.3f}".format) + figures[f"{measure}_error"].map(" ({:.3f})".format)


def real_nhefs():
    analysis = ANALYSES["nhefs"]
    fit = drtl.fit(analysis.formula, *analysis.frames())
    verdict("The warning fires on NHEFS", any(message.startswith("DR is unstable") for message in fit.warnings))


def resampled_nhefs(replications, seed):
    population = population_of(ANALYSES["nhefs"]._replace(masked=["smokeintensity"]))
    truth, samples = truth_and_samples(population, replications, seed)
    answers = {}
    for number, (source, target) in enumerate(samples):
        for method, options in OURS.items():
            answers[number, method] = by_drtl(population.analysis.formula, source, target, truth.index, **options)
        answers[number, "source alone"] = by_glm(population, source, truth.index)
    return scored(answers, truth)


def nhefs(replications, seed):
    real_nhefs()
    table = resampled_nhefs(replications, seed)
    figures = pd.DataFrame({method: performance(table, method) for method in table.method.unique()}).T
    coverage_by_term = table.groupby(["method", "term"]).covered.mean()
    shown = {
        "RMSE over IMP's": with_errors(figures, "rmse"),
        "coverage": with_errors(figures, "coverage"),
        "least coverage of a term": coverage_by_term.groupby("method").min().round(3),
    }
    print_table(f"NHEFS, {replications} resamples (Monte Carlo error)", pd.DataFrame(shown).join(mishaps(table)))
    verdict("Stabilised RMSE at most 1.5 times IMP's", figures.rmse["stabilised DR"] <= 1.5)
    verdict("Stabilised coverage at least 0.92", figures.coverage["stabilised DR"] >= 0.92)


def simulated(configuration, replications, seed):
    """Plain and stabilised DR, on samples of the paper's design."""
    design, answers = PaperDesign(configuration), {}
    truth = design.truth()
    for number in range(replications):
        source, target = design(np.random.default_rng([seed, PAPER_ROWS, number]), PAPER_ROWS)
        for method in ("DR", "stabilised DR"):
            answers[number, method] = by_drtl(FORMULA, source, target.drop(columns="x"), truth.index, **OURS[method])
    return scored(answers, truth)


def paper(replications, seed):
    figures, counts = {}, {}
    for configuration in ("I", "II", "III"):
        table = simulated(configuration, replications, seed)
        counts[configuration] = mishaps(table)
        for term, own in table.groupby("term"):
            plain = {"plain_coverage": own[own.method == "DR"].covered.mean()}
            figures[f"{configuration}, {term}"] = performance(own, "stabilised DR", reference="DR") | plain
    figures, counts = pd.DataFrame(figures).T, pd.concat(counts)
    shown = {
        "stabilised RMSE over plain": with_errors(figures, "rmse"),
        "stabilised coverage": with_errors(figures, "coverage"),
        "plain coverage": figures.plain_coverage.round(3),
    }
    print_table(f"The paper's designs, {replications} replications (Monte Carlo error)", pd.DataFrame(shown))
    print_table("Fits", counts.set_axis(counts.index.map(", ".join)))
    plain_warnings = counts.unstable.xs("DR", level="method")
    verdict("The warning fires in under 1% of plain fits", (plain_warnings < 0.01 * replications).all())
    verdict("Stabilised coverage within 0.93 to 0.965", figures.coverage.between(0.93, 0.965).all())
    verdict("Stabilised RMSE within 5% of plain DR's", figures.rmse.between(0.95, 1.05).all())


if __name__ == "__main__":
    parts = {"nhefs": nhefs, "paper": paper}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drtl.DrtlWarning)  # they are read from each fit
    for name in arguments.parts:
        parts[name](arguments.replications, arguments.seed)
