"""Analyses as papers write them, on public data, with the defaults."""

import warnings

import numpy as np
import pytest

import drtl_jax as drtl
from benchmarks.analyses import ANALYSES

pytestmark = pytest.mark.filterwarnings("ignore::drtl_jax.DrtlWarning")


def fitted(name, **options):
    analysis = ANALYSES[name]
    return drtl.fit(analysis.formula, *analysis.frames(), link=analysis.link, **options)


@pytest.mark.parametrize("name", sorted(set(ANALYSES) - {"nhefs"}))
def test_it_runs_with_the_defaults(name):
    fit = fitted(name)
    assert np.isfinite(fit.params).all() and (fit.bse > 0).all()
    assert any("unstable" in warning for warning in fit.warnings) == (name == "birthwt")


def test_nhefs_is_called_unstable_and_stabilise_mends_it():
    plain, stable = fitted("nhefs"), fitted("nhefs", stabilise=True)
    assert plain.params["qsmk"] == pytest.approx(-58.8, abs=0.05)
    assert any("unstable" in warning and "stabilise=True" in warning for warning in plain.warnings)
    low, high = stable.conf_int().loc["qsmk"]
    assert low < 2.04 < high and high - low < 10  # the complete data's estimate
    assert not any("unstable" in warning for warning in stable.warnings)


def test_small_targets_with_rare_levels():
    colon = ANALYSES["colon"]
    source, target = colon.frames()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drtl.DrtlWarning)
        fits = [drtl.fit(colon.formula, source, target.sample(130, random_state=seed)) for seed in range(30)]
    assert all(0 < fit.bse["nodes"] < 0.2 for fit in fits)
    assert sum(any("Set aside" in warning for warning in fit.warnings) for fit in fits) > 10
