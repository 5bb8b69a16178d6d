"""The tuned score and the sandwich by sums, each against the few lines that the paper writes."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, blocks_of, mixed

import drtl_jax as drtl
from drtl_jax.core import glm, links, sandwich
from drtl_jax.core.integration import make_rule


@pytest.mark.parametrize("link", ["logit", "log"])
def test_the_tuned_score_is_the_plain_one(link):
    source, target = drtl.datasets.simulated()
    fit = drtl.fit("y ~ x * z2 + z3", source, target, link=link, method="imp")
    problem, params = fit._analysis.solved.problem, fit._analysis.solved.solutions.params
    block, beta = blocks_of(fit).source, fit.params.to_numpy()

    def plain_sum(beta, x, masses):
        """Σ w Σ mass · φ, in the user's units."""
        row = np.ones_like(x), x, source.z2.to_numpy() + 0 * x, source.z3.to_numpy() + 0 * x, x * source.z2.to_numpy()
        phi = functools.partial(glm.plain_score, links.inverse(link), beta)
        values = jax.vmap(phi)(np.tile(source.y, len(x)), np.reshape(row, (5, -1)).T)
        return (masses * block.weights).ravel() @ values

    with jax.enable_x64(True):
        nodes = problem.covariate_model.nodes(params.gamma, block, *make_rule(drtl.Quadrature(30), 1, 1)(block))
        (x,), masses = jax.device_get(nodes)
        for terms, points in [
            (lambda at: problem.observed(at, block), (block.x, np.ones((1, 1)))),
            (lambda at: problem.imputed(at, params.gamma, block), (x, masses)),
        ]:
            tuned = jax.device_get(
                jax.jit(lambda at, terms=terms: problem.score.linearise(terms, at, block))(params.beta)
            )
            to_user, scale = problem.score.to_user, problem.score.scale
            jacobian = np.asarray(jax.jacfwd(plain_sum)(beta, *points))
            assert_allclose(tuned.value * scale, to_user.T @ np.asarray(plain_sum(beta, *points)), atol=1e-8)
            assert_allclose(tuned.jacobian * scale[:, None], to_user.T @ jacobian @ to_user, atol=1e-8)


@pytest.mark.parametrize(("formula", "method"), [(FORMULA, "dr"), (FORMULA, "iw"), ("y ~ flag + x + z2", "imp")])
def test_the_sandwich_by_sums_is_the_plain_one(formula, method):
    fit = drtl.fit(formula, *mixed(), method=method)
    solved = fit._analysis.solved
    with jax.enable_x64(True):
        plain = jax.jit(sandwich.plain_covariance)(solved.problem, solved.solutions.params, blocks_of(fit))
    assert_allclose(fit.cov_params(), plain, rtol=1e-6, atol=1e-9)
