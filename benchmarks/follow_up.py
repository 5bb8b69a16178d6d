"""Coverage with competing risks and with several rows for a person, when one working model is wrong.

    python benchmarks/follow_up.py [competing] [episodes] [visits] [--replications 1000]

Each study is one frame of 1,000 persons. X is measured with a chance that is log-linear in the person's outcome and in
z, and is binary and logistic given them, so both working models can be right. A wrong one leaves out z. The truth is
the fit with X for all of 100,000 persons.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import drtl_jax as drtl

PERSONS, AT = 1000, {"x": [0, 1]}


def with_x(people, outcome, rng):
    """`outcome` is a number from 0 to 1 that the default terms of the working models span."""
    people["x"] = 1 * (rng.random(len(people)) < expit(-0.5 + 1.2 * outcome + 0.8 * people.z))
    people["measured"] = rng.random(len(people)) < np.exp(-1.2 + 0.8 * outcome - 0.35 * people.z)
    return people


def followed(persons, rng):
    z = rng.uniform(-1, 1, persons)
    times = rng.exponential(size=(3, persons)) / [0.4 * np.exp(0.5 * z), 0.5 * np.exp(-0.3 * z), 0.3 + 0 * z]
    time = np.minimum(times.min(axis=0), 2)
    cause = np.where(time < 2, (times.argmin(axis=0) + 1) % 3, 0)
    return pd.DataFrame({"id": np.arange(persons), "z": z, "time": time, "cause": cause})


def competing(persons, rng):
    people = followed(persons, rng)
    return with_x(people, np.array([0, 1, 0.4])[people.cause], rng)


def episodes(persons, rng):
    people = followed(persons, rng)
    people = with_x(people, 1 * (people.cause > 0), rng)
    first = people.assign(start=0.0, time=people.time.clip(upper=0.7), died=(people.cause > 0) & (people.time <= 0.7))
    return pd.concat([first, people[people.time > 0.7].assign(start=0.7, died=people.cause > 0)], ignore_index=True)


def visits(persons, rng):
    people = pd.DataFrame({"id": np.arange(persons), "z": rng.uniform(-1, 1, persons), "u": rng.normal(size=persons)})
    rows = people.loc[people.index.repeat(rng.integers(1, 5, persons))].reset_index(drop=True)
    rows["visit"] = rows.groupby("id").cumcount()
    rows["y"] = 1 * (rng.logistic(size=len(rows)) < 0.5 * rows.z + 0.2 * rows.visit + rows.u - 0.3)
    return rows.merge(with_x(people, rows.groupby("id").y.mean(), rng)[["id", "x", "measured"]])


def labelled(table, prefix):
    keys = [name for name in ("term", "x", "cause") if name in table]
    return table.set_index(prefix + table[keys].astype(str).agg(", ".join, axis=1) if keys else pd.Index([prefix]))


def of_competing(fit):
    yield labelled(fit.cumulative_incidence(1.0), "incidence: ")
    yield labelled(fit.cumulative_incidence(1.0, AT, contrast="difference"), "contrast: ")


def of_episodes(fit):
    yield labelled(fit.survival(1.0), "survival")
    yield labelled(fit.survival(1.0, AT, contrast="ratio"), "contrast: ")


def of_visits(fit):
    yield labelled(fit.marginal_effects("x"), "contrast: ")


# The data, the formula, the options, what else is scored, and the working models' terms without z.
STUDIES = {
    "competing": (competing, "CompetingRisks(time, cause) ~ x + z", {}, of_competing, "cause + nelson_aalen"),
    "episodes": (episodes, "Surv(start, time, died) ~ x + z", {"person": "id"}, of_episodes, "events + nelson_aalen"),
    "visits": (visits, "y ~ x + z + visit", {"person": "id"}, of_visits, "y_mean + visits"),
}


def study(name, replications):
    draw, formula, options, derived, without_z = STUDIES[name]

    def results(data, **more):
        fit = drtl.fit(formula, data, missing_covariates="x", **options, **more)
        return pd.concat([labelled(fit.tidy(), "coefficient: "), *derived(fit)])[["estimate", "conf_low", "conf_high"]]

    truth = results(draw(100_000, np.random.default_rng(0)), method="iw").estimate
    wrong = {
        "density ratio": {"density_ratio": drtl.ExponentialTilt(without_z)},
        "covariate model": {"covariate_model": drtl.Bernoulli(without_z)},
    }
    covers = {model: [] for model in wrong}
    for replication in range(replications):
        data = draw(PERSONS, np.random.default_rng([1, replication]))
        for model, choice in wrong.items():
            try:
                found = results(data.assign(x=data.x.where(data.measured)), **choice)
            except drtl.DrtlError:
                continue
            covers[model].append((found.conf_low <= truth) & (truth <= found.conf_high))
    return pd.DataFrame(
        {f"{model} wrong, {len(each)} fits": pd.DataFrame(each).mean() for model, each in covers.items()}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--replications", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drtl.DrtlWarning)
    for name in arguments.studies:
        print(f"\n{name}\n{study(name, arguments.replications).round(3).to_string()}", flush=True)
