"""The examples in the README and docs/ run as written: each page's blocks in order, in one namespace."""

import os
import re
import shutil
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import FORMULA, survival_frames

import drtl_jax as drtl

ROOT = Path(__file__).parent.parent
# Blocks with these calls are only parsed: the first needs a cluster, and the second sets JAX's global options.
NOT_RUN = ("Client(", "enable_compilation_cache(")
EXPECTED_WARNINGS = {"guide.md": "For 'age', .* outside the source's range"}


def blocks(page, language):
    """Each block, after enough empty lines that a traceback gives its line in the page."""
    text = page.read_text("utf-8")
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if blocks(page, "python")]


def with_crp_and_smoking():
    rng, rows = np.random.default_rng(0), 1500
    age, smoking = rng.normal(5, 1, rows), rng.choice(["never", "former", "current"], rows)
    log_crp = rng.normal(0.1 * age + 0.3 * (smoking == "current"), 0.5)
    event = rng.logistic(size=rows) < 0.5 * log_crp + 0.2 * age - 1.5
    frame = pd.DataFrame({"event": event, "crp": np.exp(log_crp), "smoking": smoking, "age": age})
    return frame[:700], frame[700:][["event", "age"]]


def assumed_by(page, request):
    """The names that a page uses without defining them. The pages that a reader starts from get none."""
    if page.name in ("README.md", "guide.md"):
        return {}
    source, target = {"models.md": with_crp_and_smoking, "cox.md": survival_frames}.get(
        page.name, drtl.datasets.simulated
    )()
    names = {"drtl": drtl, "formula": FORMULA, "source": source, "target": target}
    if page.name in ("bootstrap.md", "diagnostics.md"):
        names["fit"] = request.getfixturevalue("fit")
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples(page, request, tmp_path, monkeypatch):
    examples = blocks(page, "python")
    if any("datasets.nhanes" in example for example in examples):
        monkeypatch.setenv("DRTL_NHANES_DIR", str(request.getfixturevalue("nhanes_folder").resolve()))
    monkeypatch.chdir(tmp_path)
    for owner, name in [(socket, "getaddrinfo"), (socket.socket, "connect")]:
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("an example tried to use the network"))
    request.addfinalizer(lambda: plt.close("all"))
    if page.name in EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", EXPECTED_WARNINGS[page.name], drtl.DrtlWarning)

    namespace, settings = {"__name__": "example", **assumed_by(page, request)}, dict(jax.config.values)
    for example in examples:
        code = compile(example, str(page), "exec")
        if not any(call in example for call in NOT_RUN):
            exec(code, namespace)
    assert {name: jax.config.values[name] for name in settings} == settings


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
