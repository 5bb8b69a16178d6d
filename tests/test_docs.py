"""The examples in docs/ run as written, and print what the pages show. The build of the site runs the tutorials."""

import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

from docs import examples

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


PAGES = [page for page in sorted(examples.DOCS.glob("*.md")) if blocks(page, "python")]
PAGES = [page for page in PAGES if page not in examples.IN_THE_BUILD]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples(page, request, tmp_path, monkeypatch):
    if "datasets.nhanes" in "".join(blocks(page, "python")):
        monkeypatch.setenv("DRTL_NHANES_DIR", str(request.getfixturevalue("nhanes_folder").resolve()))
    for owner, name in [(socket, "getaddrinfo"), (socket.socket, "connect")]:
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("an example tried to use the network"))
    request.addfinalizer(lambda: plt.close("all"))
    settings = dict(jax.config.values)
    assert examples.stale_lines(page, examples.run(page, tmp_path)) == []
    assert {name: jax.config.values[name] for name in settings} == settings


def test_a_stale_number_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1 / 4)\n```\n\n```text\n0.5\n```\n\nIt is 0.5.\n")
    fresh = examples.run(page, tmp_path)
    assert examples.stale_lines(page, fresh) == ["0.25"] and examples.unsupported_numbers(fresh) == ["0.5"]


def test_the_readmes_result_is_the_tutorials():
    shown = re.findall(r"\| (\d\S+ \(.*\)) \|", (ROOT / "README.md").read_text("utf-8"))
    printed = re.findall(r"^Nodes \D+(.*)", "".join(blocks(examples.DOCS / "confounder.md", "text")), re.MULTILINE)
    assert len(shown) == 3 and shown == printed


def test_r_examples(tmp_path):
    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(reticulate)"], capture_output=True).returncode:
        pytest.skip("needs R with reticulate")
    claims = """
        stopifnot(
          fit$n_source == 795, fit$n_target == 1197, length(fit$warnings) > 0,
          is.data.frame(odds_ratios), is.numeric(intervals$conf_low), nrow(intervals) == 5,
          identical(odds_ratios$term[4:5], c("smoking[T.former]", "smoking[T.current]")),
          identical(to_r(fit$conf_int()$reset_index())[[1]], odds_ratios$term)
        )
        visits <- data.frame(end = as.Date(c("9999-12-31", NA)), stay = as.difftime(c(1.5, NA), units = "weeks"))
        visits$seen <- as.POSIXct(c("2020-01-02 09:00", NA), tz = "Asia/Tokyo")
        visits$site <- c("north", NA)
        visits$scaled <- scale(c(1, 3), scale = FALSE)
        visits$outcome <- structure(cbind(time = c(5, 7), status = c(1, 0)), class = "Surv")
        left_out <- tryCatch(to_python(visits), warning = conditionMessage)
        sent <- suppressWarnings(to_python(visits))
        stopifnot(
          grepl("row: outcome", left_out),
          identical(reticulate::py_to_r(sent$dtypes$map(reticulate::py_eval("lambda t: t.kind"))$sum()), "MmMOf"),
          identical(
            reticulate::py_to_r(sent$to_csv(index = FALSE, lineterminator = "|")),
            "end,stay,seen,site,scaled|9999-12-31,10 days 12:00:00,2020-01-02,north,-1.0|,,,,1.0|"
          )
        )
    """
    script = tmp_path / "analysis.R"
    script.write_text("".join([*blocks(ROOT / "docs" / "r.md", "r"), claims]), "utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    run = subprocess.run([rscript, script], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
    print(run.stdout, run.stderr)
    assert run.returncode == 0
