"""LaTeX tables compile under pdfLaTeX, whatever their text."""

import shutil
import subprocess

import pandas as pd
import pytest

import drtl_jax as drtl
from drtl_jax.results.display import latex
from drtl_jax.results.display.export import as_latex

needs_tex = pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdfLaTeX")


def printed(body, folder):
    """The text of the compiled page."""
    document = "\\documentclass{article}\\begin{document}\n" + body + "\n\\end{document}\n"
    (folder / "page.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "page.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, timeout=120)
    assert run.returncode == 0, run.stdout[-600:]
    return subprocess.check_output(["pdftotext", "page.pdf", "-"], cwd=folder).decode()


def test_ascii_is_only_escaped():
    table = as_latex(pd.DataFrame({"term": ["[a_b] < 5% * 'c'"]}))
    assert table.splitlines()[4] == r"{[}a\_b] \textless{} 5\% {*} 'c' \\"


def test_equivalent_forms_are_spelt_alike():
    assert latex.escaped("e\u0301") == latex.escaped("é") == r"{\'e}"
    assert latex.escaped("1⅓") == r"1\ensuremath{\frac{1}{3}}"
    assert latex.escaped("％＼") == r"{\%}{\textbackslash{}}"  # full-width signs do not become commands


@needs_tex
def test_symbols_reach_the_page(tmp_path):
    page = printed(as_latex(pd.DataFrame({"β": ["age[T.≥65]", "TNF-α", r"\input{γ}"]})), tmp_path)
    assert all(part in page.replace(" ", "") for part in ["β", "≥65", "TNF-α", "input{γ}"])


@needs_tex
def test_other_scripts_are_shown_as_code_points(tmp_path):
    with pytest.warns(drtl.DrtlWarning, match="no glyph for '男'"):
        table = as_latex(pd.DataFrame({"term": ["男", "ж", "🙂", "a\x00b"]}))
    page = printed(table, tmp_path)
    assert "男" in table and all(f"U+{code}" in page for code in ["7537", "0436", "1F642", "0000"])


@needs_tex
def test_every_spelling_compiles(tmp_path):
    characters = map(chr, [*range(0x21, 0x3400), *range(0xFB00, 0x10000), *range(0x1D400, 0x1D800)])
    spelt = [latex.escaped(character) for character in characters if not latex.unspelt(character)]
    assert len(spelt) > 1000 and "finished" in printed("\n\n".join([*spelt, "finished"]), tmp_path).replace("ﬁ", "fi")
