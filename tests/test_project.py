"""Rules of the code base."""

import ast
import inspect
import operator
import re
from pathlib import Path

import drtl_jax as drtl
from drtl_jax.cli.parser import build_parser

ROOT = Path(__file__).parent.parent
LAYERS = ["errors", "cache", "core", "speed", "nuisance", "data", "engine", "results"]
LAYERS += ["sites", "scores", "arrays", "api", "studies", "datasets", "cli", "__main__"]


def test_imports_never_point_back_up():
    for path in (ROOT / "drtl_jax").rglob("*.py"):
        layer = Path(path.relative_to(ROOT / "drtl_jax").parts[0]).stem
        modules = [
            node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        for module in (module for module in modules if module.startswith("drtl_jax.")):
            assert LAYERS.index(module.split(".")[1]) <= LAYERS.index(layer), f"{path} imports {module}"


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = []
    for name in drtl.__all__:
        value = getattr(drtl, name)
        public += [f"{name}.{member}" for member in value.__all__] if inspect.ismodule(value) else [name]
    assert sorted(re.findall(r"^::: drtl_jax\.(\S+)$", reference, re.MULTILINE)) == sorted(public)
    assert [name for name in public if not operator.attrgetter(name)(drtl).__doc__] == []


def test_every_flag_of_fit_is_documented():
    page = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    fit = build_parser()._subparsers._group_actions[0].choices["fit"]
    flags = [action.option_strings[0] for action in fit._actions if action.option_strings]
    assert [flag for flag in flags if flag not in page and not re.match("--(source|target)-|-h", flag)] == []


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_page_is_in_the_readme():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_the_files_that_contributing_names_exist():
    files = [path.as_posix() for folder in ("drtl_jax", "tests") for path in (ROOT / folder).rglob("*.py*")]
    for name in re.findall(r"[\w/]+\.pyi?\b", (ROOT / "CONTRIBUTING.md").read_text("utf-8")):
        assert any(file.endswith(f"/{name}") for file in files), name


def test_the_citation_names_this_version():
    assert f"\nversion: {drtl.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
