"""The contract that every nuisance model keeps, and each model against an independent answer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import FORMULA, as_block, assert_same_fit, mixed

import drtl_jax as drtl
from drtl_jax.core.equations import IMP, IW
from drtl_jax.core.integration import make_rule
from drtl_jax.core.models import Covariates
from drtl_jax.core.solve import block_loss
from drtl_jax.engine.stages.nuisances import fit_nuisances
from drtl_jax.engine.stages.prepare import prepare
from drtl_jax.engine.stages.reading import read_study
from drtl_jax.nuisance.binding import RatioSpec
from drtl_jax.nuisance.compression import compress
from drtl_jax.options import Options


class Poisson(drtl.CovariateModel):
    support = 40

    def start(self, x, features, weights):
        return {"slopes": np.zeros(features.shape[1])}

    def log_density(self, params, x, features):
        return jax.scipy.stats.poisson.logpmf(x[0], jnp.exp(params["slopes"] @ features))

    def nodes(self, params, features, noise):
        counts = jnp.arange(float(self.support))
        return counts[:, None], jax.scipy.stats.poisson.pmf(counts, jnp.exp(params["slopes"] @ features))

    def noise_dimension(self, p):
        return 0


class OwnTilt(drtl.DensityRatio):
    def ratio(self, params, features):
        return jnp.exp(params @ features)

    def source_loss(self, params, features):
        return self.ratio(params, features)

    def target_loss(self, params, features):
        return -params @ features


def poisson_basis(x, y, z):
    return x * jnp.append(z, y)


POISSON_REFERENCE = (np.arange(40.0), 1 / special.factorial(np.arange(40)))
MODELS = {
    "gaussian": ("x + skewed", drtl.Gaussian()),
    "log-gaussian": ("skewed", drtl.Gaussian(log=True)),
    "variance": ("x", drtl.Gaussian(variance="z2")),
    "bernoulli": ("flag", drtl.Bernoulli()),
    "categorical": ("level", drtl.Categorical()),
    "tilting": ("skewed", drtl.Tilting()),
    "tilting-basis": ("visits", drtl.Tilting(poisson_basis, reference=POISSON_REFERENCE)),
    "chain": ("x + flag + level", drtl.Chain()),
    "own-model": ("visits", Poisson()),
    "tilt": ("x", drtl.ExponentialTilt()),
    "logistic": ("x", drtl.LogisticRatio()),
    "known": ("x", drtl.KnownRatio("odds", normalise=True)),
    "own-ratio": ("x", OwnTilt()),
}


@jax.jit
def inspect_fit(models, params, blocks):
    """The equations, and for each row its ratio or the first two moments of its nodes."""
    is_ratio = callable(models[0])
    equations = [
        sum(jax.grad(block_loss, 1)(model, at, block) for block in blocks[: 1 + is_ratio])
        for model, at in zip(models, params, strict=True)
    ]
    if is_ratio:
        return equations, None, models[0](params[0], blocks[0])[:1]
    joint = Covariates(tuple(models))
    x, masses = joint.nodes(params, blocks[1], *make_rule(drtl.Quadrature(6), joint.dimension, 1)(blocks[1]))
    return equations, masses, jnp.stack([(x**power * masses[None]).sum(axis=1) for power in (1, 2)])[..., :200]


def fit_alone(terms, spec, source, target, weights):
    formula, is_ratio = f"y ~ {terms} + z2", isinstance(spec, RatioSpec)
    options = Options(**{"density_ratio" if is_ratio else "covariate_model": spec})
    study = read_study(formula, source, target, options)
    rows = dataclasses.replace(study.rows, source=dataclasses.replace(study.rows.source, weights=weights))
    prepared = prepare(dataclasses.replace(study, rows=rows), [IW if is_ratio else IMP])
    fitted = fit_nuisances(prepared)
    bound, solutions = ([fitted.models.ratio], [fitted.eta]) if is_ratio else (fitted.models.components, fitted.gamma)
    models, params = [part.model for part in bound], [solution.params for solution in solutions]
    return jax.device_get(inspect_fit(models, params, list(map(as_block, prepared.samples))))


@pytest.mark.parametrize("name", MODELS)
def test_contract(name):
    source, target = (frame[:400] for frame in mixed())
    # The counts add up to the number of rows, on which the logistic ratio's prior odds depend.
    counts = np.tile([1, 2, 0, 1], 100)
    repeated = source.loc[source.index.repeat(counts)]
    with jax.enable_x64(True):
        equations, masses, fitted = fit_alone(*MODELS[name], source, target, 1.0 * counts)
        expected = fit_alone(*MODELS[name], repeated, target, np.ones(len(repeated)))[2]
    assert max(np.abs(equation).max() for equation in equations) < 1e-10
    assert_allclose(fitted, expected, rtol=1e-7, atol=1e-9)
    if masses is not None:
        assert masses.min() >= 0
        assert_allclose(masses.sum(axis=0), 1)


def imputed_by_hand(formula, target, nodes):
    """IMP as a weighted fit to the target, once for each (values of X, masses)."""
    stacked = pd.concat([target.assign(**values, mass=mass) for values, mass in nodes], ignore_index=True)
    return smf.glm(formula, stacked, family=sm.families.Binomial(), var_weights=stacked.mass).fit(tol=1e-12).params


def normal_nodes(count=60):
    points, masses = np.polynomial.hermite_e.hermegauss(count)
    return zip(points, masses / masses.sum(), strict=True)


def check_imputation(formula, model, nodes, tolerance=1e-6):
    source, target = mixed()
    fit = drtl.fit(formula, source, target, method="imp", covariate_model=model)
    expected = imputed_by_hand(formula, target, nodes)
    assert_allclose(fit.params[expected.index], expected, atol=tolerance)
    return fit


def test_log_gaussian():
    source, target = mixed()
    line = smf.ols("np.log(skewed) ~ y + z2", source).fit()
    mean, sd = line.predict(target), np.sqrt(line.ssr / len(source))
    nodes = [({"skewed": np.exp(mean + sd * point)}, mass) for point, mass in normal_nodes()]
    check_imputation("y ~ np.log(skewed) + z2", drtl.Gaussian(log=True), nodes)


def test_gaussian_with_a_variance_formula():
    source, target = mixed()

    def moments(p, frame):
        return p[0] + p[1] * frame.y + p[2] * frame.z2, np.exp(p[3] + p[4] * frame.z2)

    best = optimize.minimize(
        lambda p: -stats.norm.logpdf(source.x, *moments(p, source)).mean(), np.zeros(5), jac="3-point", tol=1e-10
    )
    mean, sd = moments(best.x, target)
    nodes = [({"x": mean + sd * point}, mass) for point, mass in normal_nodes()]
    assert "tuned" in check_imputation("y ~ x + z2", drtl.Gaussian(variance="z2"), nodes).summary()


def test_categorical_is_the_default_for_text():
    source, target = mixed()
    codes, levels = pd.factorize(source.level, sort=True)
    shares = smf.mnlogit("code ~ y + z2", source.assign(code=codes)).fit(disp=0).predict(target)
    check_imputation("y ~ level + z2", None, [({"level": name}, shares[at]) for at, name in enumerate(levels)])


def test_a_poisson_model_by_tilting_and_by_subclass():
    source, target = mixed()
    mean = smf.poisson("visits ~ y + z2", source).fit(disp=0).predict(target)
    nodes = [({"visits": count}, stats.poisson.pmf(count, mean)) for count in range(40)]
    tilted = check_imputation("y ~ visits + z2", MODELS["tilting-basis"][1], nodes)
    assert_same_fit(check_imputation("y ~ visits + z2", Poisson(), nodes), tilted, 1e-7)


def test_chain_is_the_default_for_mixed_types():
    source, target = mixed()
    share = smf.logit("flag ~ y + z2", source).fit(disp=0).predict(target)
    line = smf.ols("x ~ y + z2 + flag", source).fit()
    sd, nodes = np.sqrt(line.ssr / len(source)), []
    for flag, chance in [(0, 1 - share), (1, share)]:
        mean = line.predict(target.assign(flag=flag))
        nodes += [({"flag": flag, "x": mean + sd * point}, chance * mass) for point, mass in normal_nodes(30)]
    check_imputation("y ~ x + flag + z2", None, nodes)


@pytest.mark.filterwarnings("ignore:.*working model.* leaves? out")
def test_chain_with_a_discrete_covariate_after_a_continuous_one():
    source, target = mixed()
    line, flags = smf.ols("x ~ y + z2", source).fit(), smf.logit("flag ~ x * y", source).fit(disp=0)
    nodes = []
    for point, mass in normal_nodes():
        x = line.predict(target) + np.sqrt(line.ssr / len(source)) * point
        share = flags.predict(target.assign(x=x))
        nodes += [({"x": x, "flag": 1}, mass * share), ({"x": x, "flag": 0}, mass * (1 - share))]
    check_imputation("y ~ x + flag + z2", drtl.Chain(x=drtl.Gaussian(), flag=drtl.Bernoulli("x * y")), nodes)


@pytest.mark.parametrize("seed", range(4))
def test_compression_keeps_the_mean_and_nearly_the_spread(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.lognormal(size=(3000, 1 + seed % 2)), rng.random(3000)
    points, masses = compress(x, weights, 64)
    assert len(points) == 64
    assert_allclose(masses @ points, np.average(x, 0, weights))
    assert_allclose(masses @ points**2, np.average(x**2, 0, weights), rtol=0.03)


def test_logistic_and_known_ratios(frames):
    source, target = frames
    pooled = pd.concat([source.assign(t=0), target.assign(t=1)])
    odds = np.exp(smf.logit("t ~ y + z2 + z3", pooled).fit(disp=0).predict(source, which="linear"))
    ratios = odds * len(source) / len(target)
    expected = smf.glm(FORMULA, source, family=sm.families.Binomial(), var_weights=ratios).fit(
        cov_type="HC0", tol=1e-12
    )
    for model in (drtl.LogisticRatio(), drtl.KnownRatio(ratios)):
        fit = drtl.fit(FORMULA, *frames, method="iw", density_ratio=model)
        assert_allclose(fit.params, expected.params, atol=1e-7)
    assert_allclose(fit.bse, expected.bse, rtol=1e-5)  # a known ratio adds no uncertainty
    with pytest.warns(drtl.DrtlWarning, match="normalise=True"):
        drtl.fit(FORMULA, source.assign(w=3 * ratios), target, method="iw", density_ratio=drtl.KnownRatio("w"))


def test_an_own_ratio_equals_the_built_in_one(frames):
    own = drtl.fit(FORMULA, *frames, method="iw", density_ratio=OwnTilt())
    assert_same_fit(own, drtl.fit(FORMULA, *frames, method="iw"))


def test_many_dimensions_use_quasi_monte_carlo():
    source, target = (frame[:250] for frame in mixed())
    noise = np.random.default_rng(0).normal(size=(3, len(source)))
    source = source.assign(a=noise[0] + source.y / 2, b=noise[1], c=noise[2] + noise[0])
    exact = drtl.fit("y ~ x + a + b + c", source, target, method="imp")
    general = drtl.fit("y ~ x + a + b + I(np.positive(c))", source, target, method="imp")
    assert "scrambled quasi-Monte Carlo" in general.summary() and general.integration_error.all()
    assert (np.abs(general.params.to_numpy() - exact.params) < 4 * general.integration_error.to_numpy()).all()


class Truncated(Poisson):
    support = 3


class Misshapen(Poisson):
    def nodes(self, params, features, noise):
        return jnp.arange(3.0), jnp.ones(3) / 3


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("level", {"covariate_model": drtl.Gaussian()}, "holds text"),
        ("x", {"covariate_model": drtl.Gaussian(log=True)}, "needs positive values"),
        ("x", {"covariate_model": drtl.Categorical()}, "limit for a categorical model"),
        ("x + flag", {"covariate_model": drtl.Chain(x=drtl.Gaussian())}, "each missing covariate once"),
        ("x + flag", {"covariate_model": drtl.Chain(x=drtl.Gaussian("flag"), flag=drtl.Bernoulli())}, "uses 'flag'"),
        ("x", {"covariate_model": drtl.Tilting(lambda x, y, z: jnp.append(x, y))}, r"'h\[1\]'.*does not vary"),
        ("x", {"covariate_model": drtl.Tilting(reference=[1.0])}, "two or more"),
        ("visits", {"covariate_model": Misshapen()}, r"shapes \(values, 1\)"),
        ("visits", {"covariate_model": Truncated(), "method": "imp"}, "miss a sum of one"),
        ("x", {"density_ratio": drtl.KnownRatio([1, 2])}, "one value for each"),
        ("x", {"density_ratio": drtl.KnownRatio("z2")}, "at least 0"),
    ],
)
def test_misused_models(terms, options, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(f"y ~ {terms} + z2", *mixed(), **options)
