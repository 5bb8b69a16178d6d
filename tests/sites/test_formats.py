"""An exchange can be finished from any stored message, of any version. The files are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest
from sites.exchanges import assert_pooled, exchanged
from support import FORMULA

import drtl_jax as drtl

WITH_LEVELS = "y ~ C(flag) + C(k) + z2"


def with_levels():
    """Levels that are named 1.0 and 2.0, in Z and in X."""
    source, target = (rows.assign(k=1.0 + rows.index % 3) for rows in drtl.datasets.simulated())
    return source.assign(flag=1.0 + (source.x > source.x.median())), target


ANALYSES = {".": (FORMULA, drtl.datasets.simulated), "levels": (WITH_LEVELS, with_levels)}


def stored(version, analysis, step):
    path = Path(__file__).with_name(f"version-{version}") / analysis / f"{step}.json"
    return json.loads(path.read_text("utf-8"))


def as_javascript_writes(text):
    return json.loads(text, parse_float=lambda number: int(float(number)) if float(number) % 1 == 0 else float(number))


def sorted_with_decimals(text):
    return json.loads(json.dumps(json.loads(text, parse_int=float), sort_keys=True))


@pytest.mark.parametrize("step", [1, 2, 3, 4])
@pytest.mark.parametrize(("version", "analysis"), [(1, "."), (1, "levels"), (2, "."), (2, "levels")])
def test_a_stored_message_leads_to_the_pooled_fits(version, analysis, step):
    formula, frames = ANALYSES[analysis]
    *messages, result = exchanged(formula, *frames(), stored(version, analysis, step), as_javascript_writes)
    assert [sent["format_version"] for sent in messages] == [2] * (4 - step)
    assert_pooled(result.comparison(), drtl.compare(formula, *frames()).tidy())


def test_both_versions_give_the_same_diagnostics(frames):
    old, new = (drtl.exchange(FORMULA, frames[1], received=stored(version, ".", 4)) for version in (1, 2))
    assert np.allclose(old.balance.iloc[:, 1:], new.balance.iloc[:, 1:])
    assert np.allclose(old.variance.source, new.variance.source)


def test_whole_numbers_stay_whole_if_a_tool_writes_decimals_and_sorts_the_fields():
    source, target = (rows.astype({"k": int}) for rows in with_levels())
    *_, result = exchanged(WITH_LEVELS, source, target, carried=sorted_with_decimals)
    assert "C(k)[T.2]" in result.params
    assert_pooled(result.tidy(), drtl.fit(WITH_LEVELS, source, target).tidy())
