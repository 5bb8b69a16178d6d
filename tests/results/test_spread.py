"""The warning that a bootstrap and the sandwich disagree."""

import numpy as np
import pytest
from scipy import stats

import drtl_jax as drtl
from drtl_jax.results.inference.spread import disagreement

NORMAL = stats.norm.ppf((np.arange(400) + 0.5) / 400)


def test_each_term_gets_its_own_advice():
    wild = np.r_[NORMAL[:-2], 40, 60]
    draws = np.column_stack([NORMAL, 1.4 * NORMAL, wild, 2 * NORMAL, NORMAL / 2])
    message = disagreement(["same", "near", "wild", "wide", "narrow"], draws, np.ones(5))
    _, first, second, third = message.split(" For ")
    assert first.startswith("'wild', the") and f"{wild.std(ddof=1):.3g} times" in first and "use percentile" in first
    assert second.startswith("'wide', the bootstrap's is 2 times") and "which is the bootstrap" in second
    assert third.startswith("'narrow', the bootstrap's is 0.5 times") and "which is the sandwich" in third


def test_noise_does_not_trigger_it():
    draws = np.random.default_rng(0).normal(size=(100, 1000))
    assert disagreement(list(map(str, range(1000))), draws, np.ones(1000)) is None
    assert disagreement(["a"], 10 * draws[:99, :1], np.ones(1)) is None


@pytest.mark.parametrize("weights", ["multinomial", "multiplier"])
def test_a_well_behaved_fit_is_silent(fit, weights):
    assert [fit.bootstrap(100, seed, weights=weights).warnings for seed in range(10)] == [()] * 10


@pytest.mark.filterwarnings("ignore::drtl_jax.DrtlWarning")
def test_a_small_real_analysis_is_warned_of():
    from benchmarks.analyses import ANALYSES

    analysis = ANALYSES["birthwt"]
    fit = drtl.fit(analysis.formula, *analysis.frames())
    with pytest.warns(drtl.DrtlWarning, match="sandwich disagree"):
        boot = fit.bootstrap()
    ratio, message = boot.bse / fit.bse, boot.warnings[-1]
    assert [name for name in ratio.index if f"'{name}'" in message] == list(ratio.index[~ratio.between(1 / 1.5, 1.5)])
    assert message in " ".join(boot.summary().split())
