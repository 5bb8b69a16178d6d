"""Programs written against a release keep working, and keep their numbers. Things may be added; none may go."""

import observe
import pytest

RELEASES = observe.releases()
RESULTS = {case: then for release in RELEASES.values() for case, then in release["results"].items()}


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


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_still_binds(release):
    current = observe.signatures()
    for name, parameters in RELEASES[release]["signatures"].items():
        now = {parameter: (at, kind, default) for at, (parameter, kind, default) in enumerate(current[name])}
        for position, (parameter, kind, default) in enumerate(parameters):
            at, kind_now, default_now = now.pop(parameter)
            assert kind_now == kind and (at == position or "POSITIONAL" not in kind), f"{name}({parameter})"
            assert default in (None, default_now), f"{name}({parameter})"
        assert all(default is not None or "VAR" in kind for _, kind, default in now.values()), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_still_parses(release):
    current = observe.plain(observe.flags())
    for flag, (default, choices, required) in RELEASES[release]["flags"].items():
        default_now, choices_now, required_now = current[flag]
        assert default_now == default and set(choices) <= set(choices_now) and required_now <= required, flag


@pytest.mark.filterwarnings("ignore::drtl_jax.DrtlWarning")
@pytest.mark.parametrize("case", RESULTS)
def test_released_results(case):
    assert_contains(observe.plain(observe.CASES[case]()), RESULTS[case], case)
