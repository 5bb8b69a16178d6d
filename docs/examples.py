"""Runs a page's Python examples, so that the output printed under each cannot go stale.

    python docs/examples.py PAGE...      # rewrites those outputs, and the pictures in docs/pictures

A ```text block straight after an example is what it prints.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

import drtl_jax as drtl

DOCS = Path(__file__).resolve().parent
# The build of the site runs these. The tests run the others.
IN_THE_BUILD = [DOCS.parent / "README.md", DOCS / "tutorial.md", DOCS / "confounder.md"]
EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.MULTILINE | re.DOTALL)
# These calls are only parsed: the first needs a cluster, and the second sets JAX's global options.
NOT_RUN = ("Client(", "enable_compilation_cache(")


def run(page: Path, folder: Path) -> str:
    """The page with its outputs as they are now. The examples run in order, and write their files in `folder`."""
    text = page.read_text("utf-8")
    namespace = {"__name__": "example"}

    def with_output(example: re.Match[str]) -> str:
        blank_lines = "\n" * text.count("\n", 0, example.start("code"))  # so that a traceback gives the page's line
        code = compile(blank_lines + example["code"], str(page), "exec")
        if any(call in example["code"] for call in NOT_RUN):
            return example[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        if example["output"] is None:
            return example[0]
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example['code']}```\n\n```text\n{output}```\n"

    matplotlib.use("Agg")
    wide = pd.option_context("display.width", 120, "display.max_columns", 20)
    with contextlib.chdir(folder), wide, warnings.catch_warnings():
        warnings.simplefilter("error", drtl.DrtlWarning)
        return EXAMPLE.sub(with_output, text)


def stale_lines(page: Path, fresh: str) -> list[str]:
    """The lines that the examples now print and the page lacks. Spacing does not count."""
    known = {tuple(line.split()) for line in page.read_text("utf-8").splitlines()}
    return [line for line in fresh.splitlines() if tuple(line.split()) not in known]


def unsupported_numbers(text: str) -> list[str]:
    """The decimals in a page's prose that none of its examples holds or prints."""
    decimal = r"\d+\.\d+"
    shown = set(re.findall(decimal, " ".join(example[0] for example in EXAMPLE.finditer(text))))
    prose = re.sub(r"```.*?```|`.*?`", "", text, flags=re.DOTALL)
    return [number for number in re.findall(decimal, prose) if number not in shown]


if __name__ == "__main__":
    for page in (Path(name).resolve() for name in sys.argv[1:]):
        with tempfile.TemporaryDirectory() as scratch:
            page.write_text(run(page, Path(scratch)), "utf-8")
            for picture in Path(scratch).glob("*.png"):
                shutil.copy(picture, DOCS / "pictures")
