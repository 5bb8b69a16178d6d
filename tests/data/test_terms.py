"""Terms that involve a missing covariate."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formulaic import model_matrix
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_same_fit, fit_to_itself, mixed, with_groups

import drtl_jax as drtl
from drtl_jax.data.arrays.table import OutcomeCoding, tabulate
from drtl_jax.data.formula import parsing
from drtl_jax.engine.stages.reading import read_study
from drtl_jax.options import Options

LINEAR = ["x * z2", "x:g + z2", "scale(x) * g", "I(x / 60 - 1) + I(x * z2)", "I(x * (g == 'a')) + 2:x"]
CURVED = [
    "x + I(x**2)",
    "np.log(skewed) * z2",
    "I(np.sqrt(skewed + z2**2))",
    "x:skewed + poly(x, 3)",
    "bs(x, df=5) * g",
    "bs(x, df=3, degree=1, extrapolation='clip')",
    "cr(x, df=3, constraints='center') + cc(skewed, df=3, constraints='center')",
    "level * g",
    "C(level, contr.sum):x + C(flag)",
    "I(level == 'never') + I(x > 1)",
    "C(np.minimum(visits, 2))",
]


@pytest.mark.parametrize("terms", LINEAR + CURVED)
def test_the_design_row_is_formulaics_at_new_values_of_x(terms):
    source = with_groups(mixed())[0]
    target = source[["y", "z2", "g"]]
    samples = read_study(f"y ~ {terms}", source, target, Options()).rows
    spec = model_matrix(terms, source).model_spec
    shuffled = source.assign(**{name: np.roll(source[name], 1) for name in samples.missing})
    with jax.enable_x64(True):
        table = tabulate(samples, OutcomeCoding(parsing.regression(f"y ~ {terms}")))
        layout, x = table.regression, np.roll([v.values for v in table.variables.values()], 1, axis=1)
        row = jax.jit(lambda design, *a: design(*a, standardise=False))(
            layout.features.design, x[:, None], np.array([column.source for column in table.columns])
        )
    assert layout.names == list(spec.column_names) and (layout.features.design.linear or terms in CURVED)
    assert_allclose(np.asarray(row)[list(layout.order), 0].T, spec.get_model_matrix(shuffled), atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "missing", "model"),
    [
        ("x * z2", "x", None),
        ("bs(x, df=4)", "x", None),
        ("np.log(skewed) + z2", "skewed", drtl.Tilting()),
        ("C(level) + flag * z2", ["level", "flag"], None),
    ],
)
def test_target_equal_to_source_gives_the_complete_data_fit(terms, missing, model):
    source = mixed()[0]
    fit = fit_to_itself(f"y ~ {terms}", source, missing, covariate_model=model)
    expected = sm.GLM(source.y, model_matrix(terms, source), sm.families.Binomial()).fit(tol=1e-12)
    assert_allclose(fit.params[expected.params.index], expected.params, atol=1e-7)


def test_an_interaction_stays_on_the_tuned_path(frames):
    tuned = drtl.fit("y ~ x * z2", *frames)
    assert "tuned path" in tuned.summary()
    assert_same_fit(tuned, drtl.fit("y ~ x * z2", *frames, integration=drtl.Quadrature(32)), 1e-6)


def test_a_square_is_integrated_and_not_plugged_in(frames):
    source, target = frames
    line = smf.ols("x ~ y", source).fit()
    normals = [stats.norm(mean, np.sqrt(line.ssr / len(source))) for mean in line.predict(pd.DataFrame({"y": [0, 1]}))]
    moments = np.array([[normal.moment(order) for order in range(5)] for normal in normals])[target.y.astype(int)]
    matrix = moments.mean(axis=0)[np.add.outer(range(3), range(3))]
    fit = drtl.fit("y ~ x + I(x**2)", *frames, method="imp", link="identity")
    assert_allclose(fit.params, np.linalg.solve(matrix, target.y @ moments[:, :3] / len(target)), atol=1e-9)


def test_a_step_in_x_keeps_the_covariate_models_uncertainty(frames):
    """Differentiating through the step would give ξγ = 0, and a standard error far too small."""
    source, target = frames
    fit = drtl.fit("y ~ I(x > 1)", source, target, method="imp", link="identity")

    def slope(rows):
        x, y = source.x.to_numpy()[rows], source.y.to_numpy()[rows].astype(int)
        means = np.bincount(y, x) / np.bincount(y)
        above = stats.norm.sf(1, means, np.std(x - means[y]))[target.y.astype(int)]
        return above @ target.y / above.sum() - (1 - above) @ target.y / (1 - above).sum()

    rows = np.arange(len(source))
    jackknife = np.sqrt(len(source) * np.var([slope(np.delete(rows, at)) for at in rows]))
    assert_allclose(fit.params.iloc[1], slope(rows), atol=1e-3)
    assert_allclose(fit.influence.source.iloc[:, 1].std() / np.sqrt(len(source)), jackknife, rtol=0.02)


def test_a_term_undefined_on_the_models_support():
    with pytest.raises(drtl.DataError, match=r"'np.log\(skewed\)' is undefined.*Gaussian\(log=True\)"):
        drtl.fit("y ~ np.log(skewed) + z2", *mixed(), method="imp", covariate_model=drtl.Gaussian())


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x.rank())", "I(np.cumsum(x))", "I(x * (level == 'never'))"])
def test_a_term_that_is_no_function_of_one_row_is_refused(term):
    with pytest.raises(drtl.DataError, match="cannot be evaluated at the values"):
        drtl.fit(f"y ~ {term}", *mixed())


def test_offset(frames):
    rng = np.random.default_rng(0)
    data = frames[0].assign(years=rng.uniform(1, 9, len(frames[0])))
    data["events"] = rng.poisson(data.years * np.exp(0.3 * data.x - 1))
    expected = smf.glm("events ~ x + z2", data, family=sm.families.Poisson(), offset=np.log(data.years)).fit()
    fit = fit_to_itself("events ~ x + z2", data, link="log", offset="np.log(years)")
    assert_allclose(fit.params, expected.params, atol=1e-7)
    assert_allclose(fit.predict(data), expected.fittedvalues, rtol=1e-6)
    assert "exponential tilt on z2 + np.log(years) + events" in fit.summary()
