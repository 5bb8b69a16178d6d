"""The report's order, verdict, axes and advice."""

import html
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from support import FORMULA, with_groups

import drtl_jax as drtl
from drtl_jax.core.equations import DR
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.engine.stages.prepare import prepare
from drtl_jax.engine.stages.reading import read_study
from drtl_jax.errors import Finding, Kind
from drtl_jax.options import Options
from drtl_jax.results.diagnostics import advice
from drtl_jax.results.diagnostics.products import Span, candidates
from drtl_jax.results.display import canvas
from drtl_jax.results.display.labels import Labels
from drtl_jax.results.display.verdict import Question, verdict


def page_of(fit, folder, **options):
    fit.report(folder / "r.html", **options)
    return (folder / "r.html").read_text("utf-8")


def test_order_log_axes_and_terms_that_are_not_estimable(frames, tmp_path, monkeypatch):
    source, target = with_groups(frames, "ab")
    with pytest.warns(drtl.DrtlWarning, match="Set aside"):
        fit = drtl.fit("y ~ z2 + x * g", source.assign(g=source.g.mask(source.index < 7, "rare")), target)
    drawn, render = {}, canvas.rendered

    def keep(figure):
        (axes,) = figure.axes
        drawn.setdefault(axes.get_title(), []).append(axes)
        return render(figure)

    monkeypatch.setattr(canvas, "rendered", keep)
    page = page_of(fit, tmp_path, exponentiate=True)

    marks = ['class="box ', "Set aside 7", "The terms in", "<td", "What this assumes", "To repeat", "All estimates"]
    assert sorted(marks, key=page.index) == marks
    first, *_, every, _ = re.findall("<tbody>.*?</tbody>", page[: page.index("Tables of the checks")])
    assert re.findall(r"<tr><td[^>]*>([^<]*)", first) == ["x", "x × g: b vs a", "x × g: rare vs a"]
    assert ">not estimable<" in first and ">g[T.rare] (not estimable)" in every

    sensitivity, by_method = drawn["x"]
    assert by_method.get_xscale() == drawn["Density ratios"][0].get_xscale() == "log"
    labels = [float(label.get_text()) for label in sensitivity.get_yticklabels()]
    assert len(labels) > 1 and "Odds ratio" in sensitivity.get_ylabel()
    assert_allclose(np.exp(sensitivity.get_yticks()), labels)


@pytest.mark.parametrize(("low", "high"), [(0.999, 1.002), (0.5, 1.4), (1.1, 9), (0.01, 4), (1e-9, 1e12), (0, np.inf)])
def test_a_log_axis_has_a_few_plain_ticks(low, high):
    figure, (axes,) = canvas.panels(1)
    rows = pd.DataFrame({"term": ["x"], "method": "dr", "estimate": 1.2, "conf_low": low, "conf_high": high})
    canvas.intervals(axes, rows, True)
    figure.canvas.draw()
    assert 2 <= len(axes.get_xticks()) <= 7
    assert_allclose([float(label.get_text()) for label in axes.get_xticklabels()], axes.get_xticks())
    pyplot.close(figure)


def test_a_comparisons_panels_lie_apart(frames):
    figure = drtl.compare("y ~ x + z2 + z3", *frames).plot()
    figure.canvas.draw()
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert len(boxes) == 4 and not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    pyplot.close(figure)


def judged(fit, terms=("x",), findings=(), checked=True):
    question = Question(fit._analysis, list(terms), Labels(fit._analysis))
    return verdict(question, fit.diagnostics() if checked else None, [], [*fit._findings, *findings])


def test_the_verdict_goes_by_how_far_a_fault_moves_the_answer(fit):
    assert judged(fit).grade == "clear" and judged(fit, checked=False).grade == "caution"
    wrong_ratio = drtl.compare(FORMULA, *drtl.datasets.simulated("III", rows=4000))
    iw, dr = wrong_ratio["iw"], wrong_ratio["dr"]
    distances = abs(iw.params - dr.params) / iw.bse
    assert distances["x"] < 0.5 and distances["z3"] > 2
    assert [judged(iw).grade, judged(iw, ["x", "z3"]).grade, judged(dr, ["z3"]).grade] == ["clear", "doubt", "clear"]
    assert f"'z3' by {distances['z3']:.1f} standard errors" in judged(iw, ["x", "z3"]).reasons[0]
    assert judged(drtl.fit(FORMULA, *drtl.datasets.simulated("IV", rows=4000))).grade == "doubt"


def test_only_warnings_that_bear_on_the_answer_earn_a_caution(fit, frames):
    source, target = frames
    for dropped, grade in [(5, "clear"), (200, "caution")]:
        with pytest.warns(drtl.DrtlWarning, match=f"Dropped {dropped}"):
            found = judged(drtl.fit(FORMULA, source.assign(z2=source.z2[dropped:]), target))
        assert found.grade == grade and f"{dropped} row(s)" in found.reasons[0]
    few = [Finding(Kind.FEW_UNITS, "Few units carry z2.", terms=("z2",))]
    assert [judged(fit, [term], few).grade for term in ("x", "z2")] == ["clear", "caution"]


def test_an_unstable_fit_is_not_to_be_relied_on(frames):
    with pytest.warns(drtl.DrtlWarning):
        fit = drtl.fit(FORMULA, frames[0][:40], frames[1])
    assert judged(fit, checked=False).grade == "doubt"


def test_the_reports_formulas_mend_the_models_when_pasted(frames, tmp_path):
    source, target = (f.rename(columns={"z2": "<a> & b"}) for f in with_groups(frames, ["it's", "no"]))
    source["x"] += 2 * source["<a> & b"] ** 2
    target = target[(target.g == "no") == (target.y == 1)].pipe(lambda alike: pd.concat([alike, alike, target[::3]]))
    formula = "y ~ x + `<a> & b` + g"
    page = page_of(drtl.fit(formula, source, target, method="imp"), tmp_path)
    ratio, covariate, _ = map(html.unescape, re.findall("<pre>(.*?)</pre>", page, re.DOTALL))
    assert "g:y" in ratio and covariate.endswith("I(`<a> & b`**2)") and "DR does not need it" in page
    models = {"density_ratio": drtl.ExponentialTilt(ratio), "covariate_model": drtl.Gaussian(covariate)}
    checks = drtl.fit(formula, source, target, method="imp", **models).diagnostics()
    assert abs(checks.balance.set_index("term").after["g[T.no]:y"]) < 1e-8
    assert checks.covariate_fit.worst_term[0] != "I(<a> & b**2)"


@pytest.mark.parametrize(
    "terms",
    ["bs(`my z`, df=4) + g", "poly(z3, 2) + C(`class`, contr.treatment(2))", "g * z3 + np.exp(`my z`) + I(z3 > 1)"],
)
def test_advice_on_any_column_can_be_pasted_and_holds_that_column(frames, terms):
    samples = [
        frame.rename(columns={"z2": "my z"}).assign(**{"class": frame.index % 3})
        for frame in with_groups(frames, ["a]", "it's", 'b:"c"'])
    ]
    prepared = prepare(read_study(f"y ~ x + {terms}", *samples, Options()), [DR])
    context = TableContext(prepared.table)
    present = Span(context.feature_values(context.features(None)).source)
    omitted = [column for column in candidates(prepared.table) if column.source not in present]
    assert len(omitted) > 8
    for column in omitted:
        (found,) = advice.for_a_covariate(prepared, "x", [column.name])
        pasted = context.feature_values(context.features(found.formula)).source
        assert column.source in Span(pasted), (column.name, found.add)
