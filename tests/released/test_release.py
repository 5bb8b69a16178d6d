"""Programs written against a release keep working, and keep their numbers. Things may be added; none may go."""

import json
from pathlib import Path

import observe
import pytest

RELEASED = json.loads(Path(__file__).with_name("release-0.1.0.json").read_text("utf-8"))


def assert_contains(now, then, where):
    if isinstance(then, dict):
        for key in then:
            assert key in now, f"{where} has lost {key}"
            assert_contains(now[key], then[key], f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for at, pair in enumerate(zip(now, then, strict=True)):
            assert_contains(*pair, f"{where}/{at}")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-6, abs=1e-8), where
    else:
        assert now == then, where


def test_every_released_call_still_binds():
    current = observe.signatures()
    for name, parameters in RELEASED["signatures"].items():
        now = {parameter: (at, kind, default) for at, (parameter, kind, default) in enumerate(current[name])}
        for position, (parameter, kind, default) in enumerate(parameters):
            at, kind_now, default_now = now.pop(parameter)
            assert kind_now == kind and (at == position or "POSITIONAL" not in kind), f"{name}({parameter})"
            assert default in (None, default_now), f"{name}({parameter})"
        assert all(default is not None or "VAR" in kind for _, kind, default in now.values()), name


def test_every_released_flag_still_parses():
    current = observe.plain(observe.flags())
    for flag, (default, choices, required) in RELEASED["flags"].items():
        default_now, choices_now, required_now = current[flag]
        assert default_now == default and set(choices) <= set(choices_now) and required_now <= required, flag


@pytest.mark.filterwarnings("ignore::drtl_jax.DrtlWarning")
@pytest.mark.parametrize("case", RELEASED["results"])
def test_released_results(case):
    assert_contains(observe.plain(observe.CASES[case]()), RELEASED["results"][case], case)
