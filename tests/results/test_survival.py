"""What follows from a Cox fit: survival, the test of proportional hazards, diagnostics, the report and the flags."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from support import fit_to_itself, survival_frames

import drtl_jax as drtl
from drtl_jax.cli.main import main

FORMULA = "Surv(time, died) ~ x + z"
TIMES, AT = [0.5, 1.5], {"x": [0.0, 1.0]}


@pytest.fixture(scope="module")
def cox():
    return drtl.fit(FORMULA, *survival_frames())


def breslow_survival(rows, beta, x, time):
    risk = np.exp(rows[["x", "z"]] @ beta)
    steps = [1 / risk[rows.time >= t].sum() for t in rows.time[(rows.died == 1) & (rows.time <= time)]]
    return np.exp(-sum(steps) * np.exp(beta[0] * x + beta[1] * rows.z)).mean()


def test_with_the_target_equal_to_the_source_survival_is_breslows():
    rows, _ = survival_frames()
    beta = PHReg(rows.time, rows[["x", "z"]], rows.died).fit().params
    expected = [breslow_survival(rows, beta, x, time) for x in AT["x"] for time in TIMES]
    assert_allclose(fit_to_itself(FORMULA, rows).survival(TIMES, AT).estimate, expected, atol=1e-7)


@pytest.mark.parametrize("method", ["dr", "iw"])
def test_survivals_error_is_the_jackknifes_over_clusters(method):
    """Each cluster's weight is nudged, and the fit made anew."""
    frames = [frame.assign(site=np.arange(len(frame)) % 3, g=frame.index % 2, w=1.0) for frame in survival_frames()]
    terms = "died + time + z + g"
    models = {"density_ratio": drtl.LogisticRatio(terms), "covariate_model": drtl.Gaussian(terms)}

    def survival(frames):
        design = drtl.Survey("w", cluster="site", shared_clusters=False)
        return drtl.fit(FORMULA + " + strata(g)", *frames, method=method, survey=design, **models).survival(TIMES, AT)

    table, step, variance = survival(frames), 1e-5, 0
    for side, frame in enumerate(frames):
        nudged = [frame.assign(w=1 + step * (frame.site == site)) for site in range(3)]
        moves = [survival([own, frames[1]] if side == 0 else [frames[0], own]).estimate for own in nudged]
        variance += 3 * np.var((np.array(moves) - table.estimate.to_numpy()) / step, axis=0, ddof=1)
    assert_allclose(table.std_error, np.sqrt(variance), rtol=2e-3)


def test_survival_starts_at_one_and_is_plotted(cox):
    table = cox.survival([0, 2], AT)
    assert_allclose(table.loc[0, ["estimate", "conf_low", "conf_high"]].astype(float), 1)
    assert (table.conf_low[1] < table.estimate[1] < table.conf_high[1]) and table.estimate[3] < table.estimate[1]
    (axes,) = cox.plot_survival([0, 2], AT).axes
    assert_allclose(axes.lines[1].get_ydata(), table.estimate[2:])


def test_the_test_of_proportional_hazards_has_its_size_and_power():
    p_values = [
        drtl.fit(FORMULA, *survival_frames(seed=seed)).proportional_hazards().p_value.iloc[-1] for seed in range(60)
    ]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    # Squaring the times of half the rows makes the hazards cross.
    frames = [frame.assign(time=frame.time.where(frame.z < 0, frame.time**2 / 2)) for frame in survival_frames()]
    tests = drtl.fit(FORMULA, *frames).proportional_hazards().set_index("term")
    assert tests.p_value["z"] < 1e-3 and tests.df["all terms"] == 2


def test_what_does_not_apply_is_refused_by_name(cox, fit):
    source, _ = survival_frames()
    for call, message in [
        (lambda: cox.marginal_effects("x"), "Marginal effects.*Cox"),
        (lambda: cox.predict(source), "Cox fit predicts no mean"),
        (cox.efficiency_bound, "Cox"),
        (lambda: cox.survival([5]), "end of follow-up, 2"),
        (lambda: cox.survival([1], {"age": 1}), "not a covariate"),
        (lambda: fit.survival([1]), "needs a Cox fit"),
        (fit.proportional_hazards, "needs a Cox fit"),
    ]:
        with pytest.raises(drtl.DataError, match=message):
            call()
    assert_allclose(cox.predict(source, scale="link"), source[["x", "z"]] @ cox.params)


def test_it_is_saved_and_pickled(cox, tmp_path):
    cox.save(tmp_path / "fit.json")
    assert str(drtl.load(tmp_path / "fit.json").summary()) == str(cox.summary())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(cox)).survival(TIMES, AT), cox.survival(TIMES, AT))


def test_validate_compares_with_the_targets_own_cox_fit():
    rows, _ = survival_frames(3000)
    rows = rows.assign(time=rows.time.round(1) + 0.1, later=rows.index % 2 == 0)
    found = drtl.validate(FORMULA, rows, target="later", mask="x").complete.query("population == 'target'")
    target = rows[rows.later]
    assert_allclose(found.estimate, PHReg(target.time, target[["x", "z"]], target.died, ties="efron").fit().params)


def test_the_command_line(cox, tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("source.csv", "target.csv")]
    for frame, name in zip(survival_frames(), files, strict=True):
        frame.to_csv(name, index=False)
    flags = ["--hazard-ratios", "--horizon", "2", "--diagnostics", "--json", "--report", str(tmp_path / "report.html")]
    assert main(["fit", FORMULA, *files, *flags]) == 0
    found, page = json.loads(capsys.readouterr().out), (tmp_path / "report.html").read_text("utf-8")
    assert_allclose([row["estimate"] for row in found["coefficients"]], np.exp(cox.params))
    assert [row["events"] for row in found["diagnostics"]["follow_up"]] == [f.died.sum() for f in survival_frames()]
    assert "hazard ratio" in page and "Tests of proportional hazards" in page and "Not available" not in page
    assert main(["fit", "died ~ x + z", *files, "--hazard-ratios"]) == 1
    assert "needs a Cox model" in capsys.readouterr().err


def test_one_cause_among_several_gives_net_survival(cox):
    frames = [rows.assign(cause=np.where(rows.died, 1, 2 * (rows.index % 2))) for rows in survival_frames()]
    with pytest.warns(drtl.DrtlWarning, match="net survival.*not the risk"):
        table = drtl.fit("Surv(time, cause == 1) ~ x + z", *frames).survival(TIMES, AT)
    assert_allclose(table, cox.survival(TIMES, AT))
    assert_allclose(drtl.fit("Surv(time, died == 1) ~ x + z", *frames).survival(TIMES, AT), table)
