"""Each public function and method documents its arguments and its result, and has an example that runs."""

import doctest
import inspect
import pydoc
import re

import jax
import matplotlib.pyplot as plt
import pytest

import drtl_jax as drtl

# These have one example, in the docstring of the class that a user completes.
TO_OVERRIDE = ("CovariateModel.", "DensityRatio.")
# Users receive these, and never construct them.
RESULTS = {"Fit", "Comparison", "Bootstrap", "Diagnostics", "Sensitivity", "Simulation", "Validation", "Estimate"}
RESULTS |= {"Estimates", "SiteFit", "Message"}
# Each of these compiles programs of its own, so it is left to the exhaustive run.
COSTLY = re.compile("|".join([r"scores\.", "[A-Z][A-Za-z]+$", "[Ss]imulat(e$|ion)", ".*(incidence|sources)"]))


def public():
    for prefix, module in [("", drtl), ("scores.", drtl.scores), ("datasets.", drtl.datasets)]:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                methods = {key: own for key, own in vars(value).items() if inspect.isfunction(own) and key[0] != "_"}
                yield from ((f"{prefix}{name}.{key}", method) for key, method in methods.items())
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            if callable(value) and not is_error and name not in RESULTS:
                yield prefix + name, value


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_complete(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    parameters = [key for key in inspect.signature(value).parameters if key != "self" and key[0] != "_"]
    arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
    assert sorted(re.findall(r"^    \**(\w+):", arguments, re.MULTILINE)) == sorted(parameters)
    if inspect.isfunction(value):
        assert ("Returns:" in text) == (value.__annotations__["return"] is not None)
    assert ">>> " in text or name.startswith(TO_OVERRIDE)


def with_examples():
    for name in (name for name in PUBLIC if not name.startswith(TO_OVERRIDE)):
        yield pytest.param(name, marks=[pytest.mark.exhaustive] if COSTLY.match(name) else [])


@pytest.mark.slow
@pytest.mark.parametrize("name", list(with_examples()))
def test_an_example_prints_what_it_shows(name, request, tmp_path, monkeypatch):
    if "nhanes" in name:
        monkeypatch.setenv("DRTL_NHANES_DIR", str(request.getfixturevalue("nhanes_folder").resolve()))
    if name == "enable_compilation_cache":  # which would change the options of every later test
        monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: plt.close("all"))
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {"drtl": drtl}, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert tried and not failed


def test_help_opens_with_a_signature_that_can_be_read():
    signature = pydoc.plain(pydoc.render_doc(drtl.fit)).splitlines()[2]
    assert signature.startswith("fit(formula, source, target=None, *, link=None") and "drtl_jax" not in signature
