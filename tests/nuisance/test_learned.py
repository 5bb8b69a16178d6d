"""Cross-fitted, learned nuisance models."""

import sys

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.svm import LinearSVC
from support import FORMULA, blocks_of, logistic_score, mixed, ratios_of

import drtl_jax as drtl
from drtl_jax.cli.main import main
from drtl_jax.studies.designs import PaperDesign

UNPENALISED = {"alpha": 1e-9} if "alpha" in LogisticRegression().get_params() else {"C": 1e9}
LINEAR = {
    "density_ratio": drtl.LearnedRatio(LogisticRegression(**UNPENALISED, tol=1e-10, solver="newton-cholesky")),
    "covariate_model": drtl.LearnedCovariates(LinearRegression()),
}
NEURAL = {"density_ratio": drtl.NeuralRatio(), "covariate_model": drtl.MixtureDensity()}
_nodes = jax.jit(lambda problem, gamma, block: problem.nodes(gamma, block))


def nuisance_values(fit):
    """Each source row's fold, ratio, nodes and masses."""
    analysis, solved = fit._analysis, fit._analysis.solved
    with jax.enable_x64(True):
        x, masses = jax.device_get(_nodes(solved.problem, solved.solutions.params.gamma, blocks_of(fit).source))
    return analysis.prepared.cross_fit.folds.outer.source, ratios_of(fit), x, masses


@pytest.mark.parametrize(
    "options",
    [
        {**LINEAR, "covariate_model": drtl.LearnedCovariates(KNeighborsRegressor(), scale=LinearRegression())},
        NEURAL,
        {"cross_fit": drtl.CrossFit(), "integration": drtl.Quadrature(32)},
    ],
    ids=["scikit-learn", "neural", "parametric"],
)
def test_no_rows_value_comes_from_a_model_that_saw_it(frames, options):
    """Scramble one fold, except for a single row. That row's values must stay, and other folds' must move."""
    source, target = frames
    folds, ratios, x, masses = nuisance_values(drtl.fit(FORMULA, source, target, **options))
    witness, *others = np.flatnonzero(folds == 2)
    changed = source.copy()
    changed.loc[others, "z2"] = np.roll(source.z2[others], 1)  # which keeps the pooled centres and scales
    changed.loc[folds == 2, "x"] += 1
    _, new_ratios, new_x, new_masses = nuisance_values(drtl.fit(FORMULA, changed, target, **options))
    for old, new in [(ratios, new_ratios), (x, new_x), (masses, new_masses)]:
        assert_allclose(new[..., witness], old[..., witness], rtol=1e-9, atol=1e-9)
    assert (new_ratios != ratios)[folds != 2].all() and (new_x != x).any(axis=(0, 1))[folds != 2].all()
    assert_allclose(masses.sum(axis=0), 1)


def test_the_estimate_and_its_errors_by_hand(frames):
    source, target = frames
    fit = drtl.fit(
        FORMULA, source, target, link="identity", cross_fit=drtl.CrossFit(3), density_ratio=drtl.LogisticRatio()
    )
    folds = fit._analysis.prepared.cross_fit.folds.outer
    source, target = source.assign(fold=folds[0], t=0), target.assign(fold=folds[1], t=1)
    rows = pd.concat([source, target], ignore_index=True)
    for fold in range(3):
        held, training = rows.fold == fold, rows[rows.fold != fold]
        shares = np.where(training.t, len(target) / training.t.sum(), len(source) / (1 - training.t).sum())
        membership = smf.glm("t ~ y + z2 + z3", training, family=sm.families.Binomial(), var_weights=shares).fit()
        line = smf.ols("x ~ y + z2 + z3", training).fit()
        rows.loc[held, "ratio"] = np.exp(membership.predict(rows[held], which="linear")) * len(source) / len(target)
        rows.loc[held, "mean"], rows.loc[held, "variance"] = line.predict(rows[held]), line.ssr / line.nobs

    def score(x, variance):
        design = np.column_stack([np.ones(len(rows)), x, rows.z2, rows.z3])
        return design * (rows.y - design @ fit.params).to_numpy()[:, None] - np.outer(
            variance, [0, fit.params["x"], 0, 0]
        )

    expected = score(rows["mean"], rows.variance)
    parts = [
        (rows.ratio.to_numpy()[:, None] * (score(rows.x, 0 * rows.y) - expected))[rows.t == 0],
        expected[rows.t == 1],
    ]
    assert_allclose(parts[0].mean(axis=0) + parts[1].mean(axis=0), 0, atol=1e-8)
    meat = sum(np.cov(part.T, ddof=0) / len(part) for part in parts)
    assert_allclose(fit.cov_params(), fit.influence.J0 @ meat @ fit.influence.J0.T.to_numpy(), rtol=1e-6)


def test_linear_learners_come_close_to_the_parametric_fit(fit, frames):
    for options in (LINEAR, {**LINEAR, "score": logistic_score}):
        learned = drtl.fit(FORMULA, *frames, **options)
        assert (abs(learned.params - fit.params) < 0.3 * fit.bse).all()
        assert_allclose(learned.bse, fit.bse, rtol=0.1)
    assert_allclose(learned.bootstrap(4000).bse, learned.bse, rtol=0.05)
    with pytest.raises(drtl.DataError, match="multiplier"):
        learned.bootstrap(weights="multinomial")


def test_the_defaults_repair_two_wrong_models(tmp_path, capsys):
    frames, truth = drtl.datasets.simulated("IV", 3000), PaperDesign("IV").truth()["x"]
    wrong = drtl.fit(FORMULA, *frames)
    assert abs(wrong.params["x"] - truth) > 3 * wrong.bse["x"]
    for options in (NEURAL, {"density_ratio": drtl.LearnedRatio(), "covariate_model": drtl.LearnedCovariates()}):
        fit = drtl.fit(FORMULA, *frames, **options)
        assert abs(fit.params["x"] - truth) < 2 * fit.bse["x"]
    paths = [str(tmp_path / name) for name in ("a.parquet", "b.parquet")]
    for frame, path in zip(frames, paths, strict=True):
        frame.to_parquet(path)
    assert main(["fit", FORMULA, *paths, "--learned"]) == 0 and fit.summary() in capsys.readouterr().out

    checks = fit.diagnostics()
    assert checks.ratio_fit.out_of_fold.item() and not checks.balance.fitted.any() and checks.tests.p_value.isna().all()
    assert checks.covariate_fit.r_squared.item() > wrong.diagnostics().covariate_fit.r_squared.item() + 0.2
    assert checks.balance.after.abs().max() < 0.15


def test_a_mixture_finds_two_modes(frames):
    rng, (source, target) = np.random.default_rng(0), frames
    high = rng.random(len(source)) < special.expit(2 * source.y - 1)
    source = source.assign(x=np.where(high, 3, -3) + rng.normal(scale=0.5, size=len(source)))
    _, _, x, masses = nuisance_values(drtl.fit(FORMULA, source, target, **NEURAL))
    assert (masses * (abs(x[0]) < 1)).sum(axis=0).mean() < 0.03  # a normal would put 0.26 between the modes
    assert_allclose((masses * (x[0] > 0)).sum(axis=0)[source.y == 1].mean(), special.expit(1), atol=0.06)


def test_discrete_and_mixed_covariates():
    source, target = mixed()
    for formula, estimator in [("y ~ level + z2", LogisticRegression()), ("y ~ flag + x + z2", LinearRegression())]:
        fit = drtl.fit(formula, source, target, covariate_model=drtl.LearnedCovariates(estimator, nodes=8))
        by_weighting = drtl.fit(formula, source, target, method="iw")
        assert (abs(fit.params - by_weighting.params) < fit.bse).all()


def test_repeats_follow_the_median_rule(frames):
    fit = drtl.fit(FORMULA, *frames, **LINEAR, cross_fit=drtl.CrossFit(repeats=3))
    parts = fit._analysis.copies[0]
    assert len({part.solved.beta[1] for part in parts}) == 3
    assert_allclose(fit.params, np.median([part.solved.beta for part in parts], axis=0))
    assert_allclose(
        fit.bse**2,
        np.median([part.inference.errors**2 + (part.solved.beta - fit.params) ** 2 for part in parts], axis=0),
    )
    assert_allclose(fit.sensitivity(0).tidy()[["estimate", "std_error"]].T, [fit.params, fit.bse], rtol=1e-6)


def test_clusters_stay_whole_and_weights_reach_the_learners(frames):
    seen = []

    class Spy(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            seen.append(np.corrcoef(sample_weight, X[:, -1])[0, 1])
            return super().fit(X, y, sample_weight)

    frames = [frame.assign(psu=frame.index % 30, w=1 + frame.y) for frame in frames]
    options = {**LINEAR, "covariate_model": drtl.LearnedCovariates(Spy())}
    fit = drtl.fit(FORMULA, *frames, survey=drtl.Survey("w", cluster="psu", shared_clusters=False), **options)
    assert_allclose(seen, 1)
    for frame, folds in zip(frames, fit._analysis.prepared.cross_fit.folds.outer, strict=True):
        assert pd.Series(folds).groupby(frame.psu).nunique().eq(1).all() and len(set(folds)) == 5
    with pytest.raises(drtl.DataError, match="no sample weights"):
        drtl.fit(FORMULA, *frames, survey=drtl.Survey("w"), density_ratio=drtl.LearnedRatio(KNeighborsClassifier()))


def test_a_single_learned_model_gets_no_standard_error(frames):
    with pytest.warns(drtl.DrtlWarning, match="IW with a cross-fitted model has no valid standard error"):
        fits = drtl.compare(FORMULA, *frames, density_ratio=LINEAR["density_ratio"])
    assert fits["iw"].tidy().iloc[:, 2:].isna().all().all() and "none is valid" in fits["iw"].summary()
    assert fits["imp"].bse.equals(drtl.fit(FORMULA, *frames, method="imp").bse) and fits["dr"].bse.all()
    for call in (fits["iw"].bootstrap, fits["iw"].sensitivity, lambda: fits["iw"].wald_test("x")):
        with pytest.raises(drtl.DataError, match="no valid standard error"):
            call()


def test_clipping_is_reported(frames):
    options = {**LINEAR, "density_ratio": drtl.LearnedRatio(LogisticRegression(), clip=2)}
    with pytest.warns(drtl.DrtlWarning, match="ratios were clipped at 2"):
        fit = drtl.fit(FORMULA, *frames, **options)
    assert f"{np.sum(ratios_of(fit) == 2)} ratio(s) clipped" in " ".join(fit.summary().split())
    with pytest.raises(drtl.OverlapError, match="infinite"):
        drtl.fit(FORMULA, *frames, method="iw", density_ratio=drtl.LearnedRatio(DummyClassifier(strategy="stratified")))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("x", {"density_ratio": drtl.LearnedRatio(LinearSVC())}, "no probabilities"),
        ("x", {"density_ratio": drtl.LearnedRatio(LinearRegression())}, "needs a classifier"),
        ("x", {"covariate_model": drtl.LearnedCovariates("forest")}, "not a scikit-learn estimator"),
        ("level", {"covariate_model": drtl.LearnedCovariates(LinearRegression())}, "needs a classifier"),
        ("flag", {"covariate_model": drtl.MixtureDensity()}, "continuous"),
        ("x", {"cross_fit": drtl.CrossFit(folds=500)}, "too few"),
    ],
)
def test_misuse(terms, options, message):
    with pytest.raises(drtl.DataError, match=message):
        drtl.fit(f"y ~ {terms} + z2", *mixed(), **options)


def test_a_missing_extra_gives_the_install_command(frames, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(drtl.DataError, match="pip install"):
        drtl.fit(FORMULA, *frames, density_ratio=drtl.LearnedRatio())
