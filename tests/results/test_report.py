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
from drtl_jax.core.equations import DR, IMP, IW
from drtl_jax.data.arrays.context import TableContext
from drtl_jax.engine.stages.prepare import prepare
from drtl_jax.engine.stages.reading import read_study
from drtl_jax.errors import Finding, Kind
from drtl_jax.options import Options
from drtl_jax.results.diagnostics import advice
from drtl_jax.results.diagnostics.products import Span, candidates
from drtl_jax.results.display import canvas
from drtl_jax.results.display.verdict import verdict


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
    first, *_ = tables = re.findall("<tbody>.*?</tbody>", page)
    assert re.findall(r"<tr><td[^>]*>([^<]*)", first) == ["x", "x:g[T.b]", "x:g[T.rare] (not estimable)"]
    assert ">g[T.rare] (not estimable)" in tables[1] and page[: page.index("All estimates")].count("<table") == 1

    by_method, sensitivity = drawn["x"]
    assert by_method.get_xscale() == drawn["Density ratios"][0].get_xscale() == "log"
    labels = [float(label.get_text()) for label in sensitivity.get_yticklabels()]
    assert len(labels) > 1 and "odds ratio" in sensitivity.get_ylabel()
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


def test_the_verdict_follows_what_the_method_rests_on(fit):
    assert verdict(DR, fit.diagnostics(), [], []).grade == "clear"
    assert verdict(DR, fit.diagnostics(), [], [Finding(Kind.ROWS_DROPPED, "Dropped 3 rows.")]).grade == "caution"
    assert verdict(DR, None, [], []).grade == "caution"
    wrong_covariate_model = drtl.fit(FORMULA, *drtl.datasets.simulated("II")).diagnostics()
    grades = [verdict(method, wrong_covariate_model, [], []).grade for method in (IW, DR, IMP)]
    assert grades == ["clear", "caution", "doubt"]


def test_an_unstable_fit_is_not_to_be_relied_on(frames):
    with pytest.warns(drtl.DrtlWarning):
        fit = drtl.fit(FORMULA, frames[0][:40], frames[1])
    assert verdict(DR, None, [], fit._findings).grade == "doubt"


def test_the_reports_formulas_mend_the_models_when_pasted(frames, tmp_path):
    source, target = (f.rename(columns={"z2": "<a> & b"}) for f in with_groups(frames, ["it's", "no"]))
    source["x"] += 2 * source["<a> & b"] ** 2
    target = target[(target.g == "no") == (target.y == 1)].pipe(lambda alike: pd.concat([alike, alike, target[::3]]))
    formula = "y ~ x + `<a> & b` + g"
    page = page_of(drtl.fit(formula, source, target, method="imp"), tmp_path)
    ratio, covariate, _ = map(html.unescape, re.findall("<pre>(.*?)</pre>", page, re.DOTALL))
    assert "g:y" in ratio and covariate.endswith("I(`<a> & b`**2)") and "Do not rely" in page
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
