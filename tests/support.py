"""Data and independent answers that several test files use."""

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import drtl_jax as drtl
from drtl_jax.core import bootstrap
from drtl_jax.core.sample import Block
from drtl_jax.core.types import Pair
from drtl_jax.engine.sampling import resampling
from drtl_jax.results.diagnostics import weighting
from drtl_jax.speed import compiler

FORMULA = "y ~ x + z2 + z3"
NHANES_FORMULA = "obese ~ sleep + energy + female + age"


def logistic_score(beta, y, row):
    return row * (y - jax.nn.sigmoid(row @ beta))


def assert_same_fit(one, other, tolerance=1e-9):
    assert_allclose(one.params, other.params, rtol=tolerance, atol=tolerance)
    assert_allclose(one.bse, other.bse, rtol=100 * tolerance, atol=tolerance)


def as_arrays(source, target):
    def z(frame):
        return np.column_stack([np.ones(len(frame)), frame.z2, frame.z3])

    return source.y.to_numpy(), source.x.to_numpy(), z(source), target.y.to_numpy(), z(target)


def pooled_arrays(source, target):
    """The arguments of the functions in benchmarks/baselines.py."""
    y, x, z, y_target, z_target = as_arrays(source, target)
    in_source = np.arange(len(y) + len(y_target)) < len(y)
    return np.r_[y, y_target], np.r_[x, 0 * y_target], np.r_[z, z_target], in_source


def with_groups(frames, levels="abc", seed=1):
    rng = np.random.default_rng(seed)
    return [frame.assign(g=rng.choice(list(levels), len(frame))) for frame in frames]


def fit_to_itself(formula, data, missing="x", **options):
    """With the target equal to the source, ω is 1 and DR is the complete-data fit."""
    return drtl.fit(formula, data, data.drop(columns=missing), **options)


def three_covariates(rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    source, target = drtl.datasets.simulated(rows=rows, seed=seed)
    noise = rng.normal(size=(2, len(source)))
    extra = {"x2": 0.5 * source.x - 0.3 * source.y + noise[0], "x3": 0.2 * source.y + 0.4 * noise[0] + noise[1]}
    return pd.concat([source, pd.DataFrame(extra)], axis=1), target


def tables_of(fit):
    return Pair(*(sample.tables.exact for sample in fit._analysis.prepared.samples))


def as_block(sample):
    return Block(
        np.array(sample.columns), np.reshape(sample.x, (-1, len(sample))), sample.weights / sample.weights.sum(), 0
    )


def blocks_of(fit):
    """Each sample's rows as one block."""
    return Pair(*map(as_block, fit._analysis.prepared.samples))


def ratios_of(fit):
    return weighting.density_ratios(fit._analysis)


_resample = jax.jit(bootstrap.resample)


def resample_counts(fit, index, seed=0):
    """How often a bootstrap replicate drew each row of the source and of the target."""
    with jax.enable_x64(True):
        samples = _resample(resampling.make_task(fit._analysis, "multinomial", seed).resampling, tables_of(fit), index)
    return [n * np.asarray(s.weights)[:n] for s, n in zip(samples, (fit.n_source, fit.n_target), strict=True)]


def mixed():
    """The simulated samples, with missing covariates of every type."""
    rng = np.random.default_rng(2)
    source, target = drtl.datasets.simulated()
    noise = rng.normal(size=(3, len(source)))
    return source.assign(
        skewed=np.exp(0.3 * source.y + 0.2 * source.z2 + 0.5 * noise[0]),
        flag=1 * (source.x + noise[1] > 1),
        level=np.array(["former", "never", "current"])[np.digitize(source.y / 2 + noise[2], [-0.3, 0.8])],
        visits=rng.poisson(np.exp(0.3 + 0.4 * source.y)),
        odds=np.exp(0.8 * source.y),
    ), target


def survival_frames(rows=1500, seed=0):
    """Times from a Cox model, censored at random and at 2. The samples differ in z."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=rows)
    x = 0.4 * z + rng.normal(size=rows)
    event, censoring = rng.exponential(2 / np.exp(0.5 * x - 0.4 * z)), np.minimum(rng.exponential(5, rows), 2)
    rows = pd.DataFrame({"time": np.minimum(event, censoring), "died": 1 * (event < censoring), "x": x, "z": z})
    in_target = rng.random(len(rows)) < 1 / (1 + np.exp(-0.5 * z))
    return rows[~in_target].copy(), rows[in_target].drop(columns="x")


def followed(rows, seed):
    """Cox coefficients of 0.5 for x and 0.03 for age, with times in whole days."""
    rng = np.random.default_rng(seed)
    age, x = rng.normal(60, 8, rows).round(), rng.normal(size=rows)
    event = np.ceil(rng.exponential(600 * np.exp(-0.5 * x - 0.03 * (age - 60))))
    end = np.ceil(rng.uniform(100, 1200, rows))
    factors = {"group": rng.choice(list("abc"), rows), "site": rng.choice(list("ns"), rows)}
    return pd.DataFrame({"time": np.minimum(event, end), "died": 1 * (event <= end), "x": x, "age": age, **factors})


def followed_pair():
    return followed(400, 1), followed(500, 2).drop(columns="x")


def flat(summary):
    return " ".join(str(summary).split())


def quick_jit(function):
    """`jax.jit` for a program that runs once or twice, and so is not worth optimising."""
    return jax.jit(function, compiler_options=compiler._options(compiler.Effort.LEAST))
