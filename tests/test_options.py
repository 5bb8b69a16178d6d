"""An option is declared once. Whatever must repeat it is held to the declaration here."""

import dataclasses
import inspect
import re
import subprocess
import sys

import pytest
from support import FORMULA

import drtl_jax as drtl
from drtl_jax.cli import wording
from drtl_jax.cli.parser import build_parser
from drtl_jax.core.equations import METHODS
from drtl_jax.engine import features
from drtl_jax.errors import spelling_with, spelt
from drtl_jax.options import OPTIONS, FitOptions, MethodName, Options
from drtl_jax.results.estimates import Estimates

FIELDS = {field.name: field for field in dataclasses.fields(Options)}


def test_the_signature_and_its_docstring_have_each_option():
    parameters = inspect.signature(drtl.fit).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
    assert defaults == {"method": "dr"} | {name: field.default for name, field in FIELDS.items()}
    assert set(OPTIONS) <= set(re.findall(r"^\s+(\w+): ", drtl.fit.__doc__, re.MULTILINE))


@pytest.mark.parametrize("name", OPTIONS)
def test_fit_passes_each_option_on(monkeypatch, name):
    given = {}
    monkeypatch.setattr("drtl_jax.api.Options", lambda **options: given.update(options))
    monkeypatch.setattr("drtl_jax.api._fit", lambda *_: {"dr": None})
    drtl.fit(FORMULA, None, **{name: "a value"})
    assert given[name] == "a value"


def test_the_typed_options_are_the_declared_ones():
    typed = {name: annotation.__forward_arg__ for name, annotation in FitOptions.__annotations__.items()}
    assert typed == {name: field.type for name, field in FIELDS.items()}


def test_each_flag_that_an_option_names_exists():
    fit = build_parser()._subparsers._group_actions[0].choices["fit"]
    named = {flag for option in OPTIONS.values() for flag in re.findall(r"--[\w-]+", option.flag)}
    assert named <= set(fit._option_string_actions)


def test_help_does_not_wait_for_jax():
    script = "import sys; from drtl_jax.cli.main import build_parser; build_parser(); assert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_each_method_has_a_record():
    assert set(MethodName.__args__) == set(METHODS)


def test_each_thing_that_a_fit_derives_is_declared():
    own_members = {name for name in vars(drtl.Fit) if not name.startswith(("_", "plot_"))}
    own_members.remove("table")  # which only words the numbers of `tidy`
    assert own_members - set(dir(Estimates)) - set(Estimates.__annotations__) == set(features.DERIVED)


@pytest.mark.parametrize("call", [drtl.compare, drtl.exchange])
def test_a_misspelt_option_gets_the_nearest_name(frames, call):
    with pytest.raises(drtl.DataError, match=r"no option stabilize=\. Did you mean 'stabilise'"):
        call(FORMULA, frames[0], stabilize=True)


@pytest.mark.parametrize("place", [features.DASK, features.SITES])
def test_a_new_option_is_refused_until_a_place_lists_it(place):
    with pytest.raises(drtl.DataError, match=r"^trim= "):
        place.check(["trim"])


@pytest.mark.parametrize(
    ("argument", "in_python", "as_a_flag"),
    [
        (("stabilise", True), "stabilise=True", "--stabilise"),
        (("horizon", 2.5), "horizon=2.5", "--horizon 2.5"),
        (("method", "imp"), "method='imp'", "--method imp"),
        (("shared_clusters", False), "shared_clusters=False", "--shared-clusters no"),
        (("missing_covariates",), "missing_covariates=", "--missing"),
    ],
)
def test_an_argument_is_spelt_as_its_user_types_it(argument, in_python, as_a_flag):
    with spelling_with(wording.as_flag):
        assert spelt(*argument) == as_a_flag
    assert spelt(*argument) == in_python
