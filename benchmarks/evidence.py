"""The tables in docs/evidence.md: seven ways to handle the missing covariate, on resamples of ten real analyses.

python benchmarks/evidence.py [--replications 200] [--imputations 10] [--seed 0] [--tables-only] [analysis ...]

Multiple imputation needs Rscript, mice and nnet. Each analysis's estimates are saved in --folder as it ends, and the
tables cover every analysis that is saved there.
"""

import argparse
import re
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from analyses import ANALYSES, Analysis, resampled
from formulaic import ModelSpec, model_matrix
from scipy import stats
from scipy.special import expit

import drtl_jax as drtl

OURS = {"DR": {}, "stabilised DR": {"stabilise": True}, "raking": {"method": "raking"}, "IMP": {"method": "imp"}}
METHODS = [*OURS, "mice", "source alone", "dropping X"]
NORMAL_QUANTILE = stats.norm.ppf(0.975)
# The inverse link, and its slope as a function of the mean.
LINKS = {
    "identity": (lambda index: index, np.ones_like),
    "logit": (expit, lambda mean: mean * (1 - mean)),
    "log": (np.exp, lambda mean: mean),
}
# Each X is imputed from Y, the terms in Z and the X before it. The pattern is monotone, so one pass is enough.
MICE = """
invisible(loadNamespace("mice"))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
imputations <- as.integer(arguments[2])
source_size <- as.integer(arguments[3])
set.seed(as.integer(arguments[4]))
population <- read.csv("population.csv")
masked <- grep("^(number|level)", names(population))
for (column in grep("^level", names(population))) population[[column]] <- factor(population[[column]])
predictors <- 1 * lower.tri(diag(ncol(population)))
dimnames(predictors) <- list(names(population), names(population))
as_numbers <- function(values) if (is.factor(values)) as.numeric(levels(values))[values] else as.numeric(values)
output <- file("imputed.bin", "wb")
for (line in readLines("rows.txt")) {
  sample <- population[scan(text = line, quiet = TRUE) + 1, ]
  rownames(sample) <- NULL
  sample[-seq_len(source_size), masked] <- NA
  sample <- droplevels(sample)
  values <- tryCatch({
    imputed <- mice::mice(sample, imputations, predictorMatrix = predictors, maxit = 1, printFlag = FALSE)$imp[masked]
    unlist(lapply(imputed, function(draws) lapply(draws, as_numbers)), use.names = FALSE)
  }, error = function(error) message(conditionMessage(error)))
  expected <- length(masked) * imputations * (nrow(sample) - source_size)
  writeBin(if (length(values) == expected) values else rep(NaN, expected), output)
}
close(output)
"""


class Population(NamedTuple):
    """An analysis whose columns mean the same in every resample."""

    analysis: Analysis
    encoding: ModelSpec
    design: pd.DataFrame

    @property
    def terms_in_z(self):
        return [term for term in self.encoding.terms if term != "1" and not self.involves_x(term)]

    @property
    def columns_in_x(self):
        return self.columns_of(filter(self.involves_x, self.encoding.terms))

    @property
    def columns_that_x_modifies(self):
        """Main effects that interact with X. Without X they mean something else."""
        beside_x = {factor for term in self.encoding.terms if self.involves_x(term) for factor in term.factors}
        return self.columns_of(term for term in self.terms_in_z if set(term.factors) <= beside_x)

    def involves_x(self, term):
        return not words(str(term)).isdisjoint(self.analysis.masked)

    def columns_of(self, terms):
        return [self.design.columns[at] for term in terms for at in self.encoding.term_indices[term]]


def words(formula):
    return set(re.findall(r"\w+", formula))


def population_of(analysis):
    """The complete rows, with a numeric `outcome`, splines as columns, and each factor's commonest level first."""
    used = [name for name in analysis.data if name in words(analysis.formula)]
    rows = analysis.data[used].assign(split=analysis.data.eval(analysis.target)).dropna().reset_index(drop=True)
    left, right = analysis.formula.split(" ~ ")
    rows["outcome"] = model_matrix(f"0 + {left}", rows).iloc[:, -1].astype(float)
    for spline, variable in re.findall(r"(bs\((\w+), df=\d+\))", right):
        basis = model_matrix(f"0 + {spline}", rows).to_numpy()
        names = [f"{variable}_{number}" for number in range(basis.shape[1])]
        rows[names] = basis
        right = right.replace(spline, " + ".join(names))
    for name in used:
        if f"C({name})" in right or not pd.api.types.is_numeric_dtype(rows[name]):
            labels = rows[name].astype(str)
            rows[name] = pd.Categorical(labels, labels.value_counts().index)
    link = analysis.link or ("logit" if rows.outcome.nunique() == 2 else "identity")
    design = model_matrix(right, rows)
    fixed = Analysis(rows, "split", analysis.masked, f"outcome ~ {right}", link)
    return Population(fixed, design.model_spec, pd.DataFrame(design.to_numpy(float), columns=design.columns))


def truth_and_samples(population, replications, seed):
    """Membership depends on Y and the terms in Z as it does in the real split, so the default tilt is right."""
    membership = " + ".join(["outcome", *map(str, population.terms_in_z)])
    rows, chance, samples = resampled(population.analysis, membership, replications, seed)
    truth, _ = glm(population.design.to_numpy(), rows.outcome.to_numpy(), population.analysis.link, chance)
    return pd.Series(truth, population.design.columns), samples


def glm(design, outcome, link, weights=1.0):
    """Estimates and HC0 variances. A column that is constant, or whose coefficient runs to infinity, gets NaN."""
    inverse_link, slope = LINKS[link]
    usable = design.std(axis=0) > 0
    usable[0] = True  # the intercept
    scale = np.sqrt(np.mean(design[:, usable] ** 2, axis=0))
    columns = design[:, usable] / scale
    beta = np.zeros(len(scale))
    for _ in range(25):  # Newton's method, with the limit of R's glm
        mean = inverse_link(columns @ beta)
        bread = np.linalg.inv(columns.T * (weights * slope(mean)) @ columns)
        scores = columns.T * (weights * (outcome - mean))
        step = bread @ scores.sum(axis=1)
        beta += step
        if np.abs(step).max() < 1e-7:
            break
    settled = np.abs(step) < 1e-3
    estimates, variances = np.full((2, design.shape[1]), np.nan)
    estimates[usable] = np.where(settled, beta / scale, np.nan)
    variances[usable] = np.sum((bread @ scores) ** 2, axis=1) / scale**2
    return estimates, variances


def answer(terms, estimate=np.nan, margin=np.nan, failure="", unstable=False):
    """One fit, with a row for each term. The margin is half the width of the 95% interval."""
    fields = {"estimate": estimate, "margin": margin, "failure": failure, "unstable": unstable}
    return pd.DataFrame(fields, pd.Index(terms, name="term"))


def by_drtl(formula, source, target, terms, **options):
    try:
        fit = drtl.fit(formula, source, target, **options)
    except drtl.DrtlError as error:
        return answer(terms, failure=f"{type(error).__name__}: {error}")
    assert set(fit.params.index) <= set(terms), fit.params.index
    unstable = any(message.startswith("DR is unstable") for message in fit.warnings)
    return answer(terms, fit.params, fit.conf_int().conf_high - fit.params, unstable=unstable)


def by_glm(population, rows, terms):
    design = population.design.loc[rows.index, terms].to_numpy()
    try:
        estimates, variances = glm(design, rows.outcome.to_numpy(), population.analysis.link)
    except np.linalg.LinAlgError as error:
        return answer(terms, failure=str(error))
    return answer(terms, estimates, NORMAL_QUANTILE * np.sqrt(variances))


def by_dropping_x(population, target):
    terms = ["Intercept", *population.columns_of(population.terms_in_z)]
    return by_glm(population, target, terms).drop(population.columns_that_x_modifies)


def impute(population, samples, imputations, seed):
    """mice's draws of the target's X, as (samples, covariates, imputations × rows). Levels are given by their codes."""
    data, masked = population.analysis.data, population.analysis.masked
    in_z = population.design[population.columns_of(population.terms_in_z)]
    table = in_z.set_axis([f"z{number}" for number in range(in_z.shape[1])], axis=1).assign(y=data.outcome)
    for name in masked:
        if data[name].dtype == "category":
            table[f"level_{name}"] = data[name].cat.codes
        else:
            table[f"number_{name}"] = data[name]
    first_source, _ = samples[0]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.to_csv(folder / "population.csv", index=False)
        np.savetxt(folder / "rows.txt", [[*source.index, *target.index] for source, target in samples], "%d")
        (folder / "impute.R").write_text(MICE)
        arguments = map(str, [folder / "impute.R", folder, imputations, len(first_source), seed])
        subprocess.run(["Rscript", *arguments], check=True)
        return np.fromfile(folder / "imputed.bin").reshape(len(samples), len(masked), -1)


def by_mice(population, target, draws):
    """The regression in each completed target, pooled by Rubin's rules."""
    analysis, terms = population.analysis, population.design.columns
    if np.isnan(draws).any():
        return answer(terms, failure="mice gave no imputations")
    imputations = draws.shape[1] // len(target)
    completed = target.iloc[np.tile(np.arange(len(target)), imputations)].reset_index(drop=True)
    for name, values in zip(analysis.masked, draws, strict=True):
        kind = analysis.data[name].dtype
        completed[name] = pd.Categorical.from_codes(values.astype(int), dtype=kind) if kind == "category" else values
    designs = np.split(population.encoding.get_model_matrix(completed).to_numpy(float), imputations)
    try:
        fits = [glm(design, target.outcome.to_numpy(), analysis.link) for design in designs]
    except np.linalg.LinAlgError as error:
        return answer(terms, failure=str(error))
    estimates, variances = np.stack(fits, axis=1)
    within = variances.mean(axis=0)
    between = (1 + 1 / imputations) * estimates.var(axis=0, ddof=1)
    degrees_of_freedom = (imputations - 1) * (1 + within / between) ** 2
    return answer(terms, estimates.mean(axis=0), stats.t.ppf(0.975, degrees_of_freedom) * np.sqrt(within + between))


def scored(answers, truth):
    """A row for each replication, method and term, from answers keyed by (replication, method)."""
    table = pd.concat(answers, names=["replication", "method"]).reset_index()
    error = table.estimate - table.term.map(truth)
    return table.assign(error=error, covered=(error.abs() <= table.margin).astype(float).where(error.notna()))


def study(analysis, replications, imputations, seed):
    population = population_of(analysis)
    truth, samples = truth_and_samples(population, replications, seed)
    formula, link, terms = population.analysis.formula, population.analysis.link, truth.index
    draws, answers = impute(population, samples, imputations, seed), {}
    for number, (source, target) in enumerate(samples):
        for method, options in OURS.items():
            answers[number, method] = by_drtl(formula, source, target, terms, link=link, **options)
        answers[number, "mice"] = by_mice(population, target, draws[number])
        answers[number, "source alone"] = by_glm(population, source, terms)
        answers[number, "dropping X"] = by_dropping_x(population, target)
    table = scored(answers, truth)
    return table.assign(in_x=table.term.isin(population.columns_in_x))


def by_replication(table, method, field):
    return table[table.method == method].pivot(index="replication", columns="term", values=field)


def with_error(statistic, *tables):
    """The statistic of (replications, terms) tables, and its Monte Carlo error by resampling the replications."""
    arrays = [table.to_numpy(float) for table in tables]
    count = len(arrays[0])
    resamples = np.random.default_rng(0).integers(count, size=(400, count))
    return statistic(*arrays), np.nanstd([statistic(*(array[rows] for array in arrays)) for rows in resamples])


def bias_in_sds(errors):
    return np.mean(np.abs(np.nanmean(errors, axis=0)) / np.nanstd(errors, axis=0, ddof=1))


def rmse_ratio(errors, reference):
    """Each term's ratio is over the replications in which both methods estimate it."""
    both = np.isfinite(errors + reference)
    return np.mean(np.sqrt(np.sum(errors**2, axis=0, where=both) / np.sum(reference**2, axis=0, where=both)))


def performance(table, method, reference="IMP"):
    """Means over the table's terms, each with its Monte Carlo error."""
    errors = by_replication(table, method, "error")
    figures = {}
    figures["bias"], figures["bias_error"] = with_error(bias_in_sds, errors)
    reference_errors = by_replication(table, reference, "error")[errors.columns]
    figures["rmse"], figures["rmse_error"] = with_error(rmse_ratio, errors, reference_errors)
    figures["coverage"], figures["coverage_error"] = with_error(np.nanmean, by_replication(table, method, "covered"))
    return figures


def mishaps(table):
    """For each method, the fits that failed, that lack some term, and that warned of instability."""
    flags = table.assign(failed=table.failure != "", incomplete=table.estimate.isna() & (table.failure == ""))
    fits = flags.groupby(["method", "replication"])[["failed", "incomplete", "unstable"]].any()
    return fits.groupby("method").sum()


def print_table(title, table):
    print(f"\n{title}\n")
    for cells in [["", *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]:
        print("|", " | ".join(map(str, cells)), "|")


def print_performance(title, tables):
    figures = pd.DataFrame(
        {"analysis": name, "method": method} | performance(table, method)
        for name, table in tables.items()
        for method in table.method.unique()
    ).set_index(["analysis", "method"])
    methods = [method for method in METHODS if method in figures.index.unique("method")]
    for measure, meaning in [("rmse", "RMSE over IMP's"), ("coverage", "coverage"), ("bias", "|bias| in SDs")]:
        values, errors = (figures[name].unstack().loc[list(tables), methods] for name in (measure, f"{measure}_error"))
        cells = values.map("{:.2f}".format) + errors.map(" ({:.2f})".format)
        cells.loc["median"] = values.median().map("{:.2f}".format)
        print_table(f"{title}: {meaning} (Monte Carlo error)", cells)


def print_tables(tables):
    print_performance("Terms in X", {name: table[table.in_x] for name, table in tables.items()})
    others = {name: table[~table.in_x & (table.term != "Intercept")] for name, table in tables.items()}
    print_performance("Other slopes", others)
    counts = {}
    for name, table in tables.items():
        found = mishaps(table).loc[METHODS].astype(str)
        cells = dict(found.failed + " / " + found.incomplete)
        warned = {f"{method} warns": found.unstable[method] for method in ("DR", "stabilised DR")}
        counts[name] = {"replications": table.replication.nunique()} | cells | warned
    print_table("Fits that failed / that lack a term", pd.DataFrame(counts).T)


def read_saved(file):
    return pd.read_csv(file, dtype={"failure": str}).fillna({"failure": ""})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("analyses", nargs="*", default=list(ANALYSES), help=", ".join(ANALYSES))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--imputations", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path("build/evidence"))
    parser.add_argument("--tables-only", action="store_true", help="fit nothing, and summarise what is saved")
    arguments = parser.parse_args()
    if unknown := set(arguments.analyses) - set(ANALYSES):
        parser.error(f"{', '.join(sorted(unknown))} is not among {', '.join(ANALYSES)}")

    warnings.simplefilter("ignore", drtl.DrtlWarning)  # they are read from each fit
    arguments.folder.mkdir(parents=True, exist_ok=True)
    files = {name: arguments.folder / f"{name}.csv" for name in ANALYSES}
    for name in [] if arguments.tables_only else arguments.analyses:
        start = time.perf_counter()
        table = study(ANALYSES[name], arguments.replications, arguments.imputations, arguments.seed)
        table.to_csv(files[name], index=False)
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    saved = {name: read_saved(file) for name, file in files.items() if file.exists()}
    if not saved:
        parser.error(f"nothing is saved in {arguments.folder}")
    print_tables(saved)


if __name__ == "__main__":
    main()
