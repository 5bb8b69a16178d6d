import pickle

import jax
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FORMULA

import drtl_jax as drtl
from drtl_jax.results.saving import pickling

CASES = {
    "score": (FORMULA, {"score": lambda beta, y, row: row * (y - jax.nn.sigmoid(row @ beta))}),
    "link": (FORMULA, {"link": lambda index: jax.nn.sigmoid(index)}),
    "terms and design": (
        "y ~ np.log(crp) + bs(z2, df=3)",
        {"survey": drtl.Survey("w", cluster="psu", shared_clusters=False)},
    ),
    "cross-fitted": (FORMULA, {"cross_fit": drtl.CrossFit(3)}),
}


def copied(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("case", CASES)
def test_an_unpickled_fit_goes_on_working(case, frames):
    formula, options = CASES[case]
    source, target = (frame.assign(w=1 + frame.index % 3, psu=frame.index % 40) for frame in frames)
    source["crp"] = np.exp(source.x / 3)
    fit = drtl.fit(formula, source, target, **options)
    again = copied(fit)
    assert again.tidy().equals(fit.tidy()) and again.summary() == fit.summary()
    assert again.predict(source, "link", 0.05).equals(fit.predict(source, "link", 0.05))
    assert_allclose(again.bootstrap(4).draws, fit.bootstrap(4).draws, atol=1e-12, rtol=0)


def test_what_a_fit_has_cached_stays_behind(frames):
    fit = drtl.fit(FORMULA, *frames)
    influence, content = fit.influence, pickle.dumps(fit)
    assert b"Tables" not in content and b"Padded" not in content
    assert_allclose(pickle.loads(content).influence.source, influence.source, atol=1e-12, rtol=0)


def test_arrays_on_the_device_keep_double_precision():
    with jax.enable_x64(True):
        packed = pickling.pack(jax.numpy.array(0.1))
    assert np.asarray(pickling.unpack(packed)).item() == 0.1


def test_other_results(frames):
    fits = drtl.compare(FORMULA, *frames)
    for result in (fits, fits["dr"].bootstrap(4), fits["dr"].sensitivity(0.5)):
        assert copied(result).tidy().equals(result.tidy())
    assert copied(fits).summary() == fits.summary()
    assert len(pickle.dumps(fits)) < 1.5 * len(pickle.dumps(fits["dr"]))


def test_a_round_trip_through_another_process(fit):
    def work(fit):
        return fit, fit.bootstrap(4)

    with joblib.parallel_config("loky", idle_worker_timeout=1):
        ((again, boot),) = joblib.Parallel(2)([joblib.delayed(work)(fit)])
    assert again.summary() == fit.summary()
    assert_allclose(boot.draws, again.bootstrap(4).draws, atol=1e-12, rtol=0)


def test_another_version_is_refused(fit, monkeypatch):
    content = pickle.dumps(fit)
    monkeypatch.setattr(pickling, "__version__", "99")
    with pytest.raises(drtl.DataError, match="Install that version, or refit"):
        pickle.loads(content)
