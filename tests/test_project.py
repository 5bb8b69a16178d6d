"""Rules of the code base."""

import ast
import re
from pathlib import Path

import drtl_jax as drtl
from drtl_jax.cli.parser import build_parser

ROOT = Path(__file__).parent.parent
LAYERS = ["errors", "cache", "core", "speed", "nuisance", "data", "engine", "results"]
LAYERS += ["scores", "arrays", "api", "studies", "datasets", "cli", "__main__"]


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
    for name in drtl.__all__:
        assert getattr(drtl, name) is not None and re.search(rf"[`.]{name}\b", reference), name


def test_every_flag_of_fit_is_documented():
    page = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    fit = build_parser()._subparsers._group_actions[0].choices["fit"]
    flags = [action.option_strings[0] for action in fit._actions if action.option_strings]
    assert [flag for flag in flags if flag not in page and not re.match("--(source|target)-|-h", flag)] == []


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
