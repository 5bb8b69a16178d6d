"""Rules of the code base."""

import ast
import graphlib
import inspect
import operator
import re
from pathlib import Path

import drtl_jax as drtl
from drtl_jax.cli.parser import build_parser

ROOT = Path(__file__).parent.parent
LAYERS = ["errors", "options", "cache", "core", "speed", "nuisance", "data", "engine", "results"]
LAYERS += ["sites", "scores", "arrays", "api", "studies", "datasets", "cli", "__main__"]
DATA_PARTS = ["files", "columns", "formula", "study", "encoding", "arrays"]


def imports_of(path):
    """The package's modules, and names in them, that a file imports when it runs."""
    tree = ast.parse(path.read_text("utf-8"))
    tree.body = [
        node for node in tree.body if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    ]
    nodes = [
        node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.module.startswith("drtl_jax.")
    ]
    return [name for node in nodes for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))]


def test_imports_never_point_back_up():
    for path in (ROOT / "drtl_jax").rglob("*.py"):
        layer = Path(path.relative_to(ROOT / "drtl_jax").parts[0]).stem
        for module in imports_of(path):
            assert LAYERS.index(module.split(".")[1]) <= LAYERS.index(layer), f"{path} imports {module}"


def test_the_parts_of_data_lead_one_way():
    for path in (ROOT / "drtl_jax" / "data").glob("*/*.py"):
        for module in (module for module in imports_of(path) if module.startswith("drtl_jax.data.")):
            assert DATA_PARTS.index(module.split(".")[2]) <= DATA_PARTS.index(path.parent.name), f"{path}: {module}"


def test_no_modules_import_each_other():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("drtl_jax/**/*.py")}
    graph = {name: [module for module in imports_of(path) if module in paths] for name, path in paths.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(paths)


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    public = []
    for name in drtl.__all__:
        value = getattr(drtl, name)
        public += [f"{name}.{member}" for member in value.__all__] if inspect.ismodule(value) else [name]
    assert sorted(re.findall(r"^::: drtl_jax\.(\S+)$", reference, re.MULTILINE)) == sorted(public)
    assert [name for name in public if not operator.attrgetter(name)(drtl).__doc__] == []


def test_every_flag_of_fit_is_documented():
    page = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("command-line.md", "files.md"))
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
    files = [path.as_posix() for folder in ("drtl_jax", "tests", "docs") for path in (ROOT / folder).rglob("*.py*")]
    for name in re.findall(r"[\w/]+\.pyi?\b", (ROOT / "CONTRIBUTING.md").read_text("utf-8")):
        assert any(file.endswith(f"/{name}") for file in files), name


def test_the_citation_names_this_version():
    assert f"\nversion: {drtl.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
